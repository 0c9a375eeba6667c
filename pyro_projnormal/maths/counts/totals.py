"""The weight on t, which is where the law of a trial's total count enters.

Both laws of counts have P(k) ∝ E_x F(S) ∏ x_i^(2k_i), where S is ‖x‖² over the recorded neurons. Writing
F(S) = ∫ exp(W(w) − tS) dw, with w = log t, makes the neurons independent. This module evaluates W.

For the multinomial, F = S^(−N) and W = Nw. For Poisson counts with a pool b, a constant c and a gamma gain
of variance v = 1/a, F = D^(−N) (1 + vS/D)^(−N−a) with D = bS + c. Unrecorded neurons add to c. W then has
two forms: an exact sum over an unseen count, and a saddlepoint approximation that replaces a long sum.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...data import widen

# The saddlepoint approximation is off by at most this over the square of the recorded and unseen counts.
_SADDLEPOINT_ERROR = 0.04
# With no spike it leaves out the chance of no unseen count either, so that count must be this large.
_LARGE_UNSEEN = 100
# The error in the integral, in nats, that approximating W may bring.
_TOLERANCE = 3e-4
# Laplace's method takes at most this many steps. The fast form stops at one that gains less than this.
_NEWTON_STEPS = 12
_SMALL_GAIN = 0.1
# The log of the factor by which aliases of the unseen count are damped. Rounding grows by as much.
_DAMPING = 10
# The most terms in one sum, and the most terms x unrecorded neurons held at a time.
_MOST_TERMS = 1 << 16
_BLOCK = 1 << 18


class PoolParameters(NamedTuple):
    """The parameters of W, each with a leading axis of rows and an axis for nodes.

    Attributes:
        total: N.
        b, c, v: the pool, the constant, and the gain's variance, which must be positive.
        unrecorded: 2σ² of each unrecorded neuron and 0 for the others, or None if all were recorded.
    """

    total: Tensor
    b: Tensor
    c: Tensor
    v: Tensor
    unrecorded: Tensor | None

    def select(self, rows: Tensor | slice | tuple[Tensor, ...]) -> "PoolParameters":
        """Index every tensor alike."""
        total, b, c, v = (tensor[rows] for tensor in self[:4])
        if self.unrecorded is None:
            return PoolParameters(total, b, c, v, None)
        return PoolParameters(total, b, c, v, self.unrecorded[rows])

    def at_each_node(self, shape: torch.Size) -> "PoolParameters":
        """The same parameters, expanded to rows x nodes."""
        total, b, c, v = (tensor.expand(shape) for tensor in self[:4])
        if self.unrecorded is None:
            return PoolParameters(total, b, c, v, None)
        return PoolParameters(total, b, c, v, self.unrecorded.expand(*shape, -1))


class Weight(NamedTuple):
    """W, and its shape nearby.

    Attributes:
        value, slope, curvature: W, dW/dw and −d²W/dw².
        constant: c, plus b times the most probable ‖x‖² of the unrecorded neurons.
    """

    value: Tensor
    slope: Tensor
    curvature: Tensor
    constant: Tensor


def log_gain_moment(order: Tensor, v: Tensor) -> Tensor:
    """log E gᴺ for a gamma g of mean 1 and variance v. Unlike log gammas, this keeps its digits as v → 0."""
    a = 1 / v
    return (order + a - 0.5) * (order * v).log1p() - order + _stirling_error(a + order) - _stirling_error(a)


def _stirling_error(x: Tensor) -> Tensor:
    """log Γ(x) less Stirling's formula."""
    series = 1 / (12 * x + 0.4 / x)  # Within 1e-9 from x = 10.
    if (x >= 10).all():
        return series
    small = x.clamp(max=10)
    direct = small.lgamma() - (small - 0.5) * small.log() + (small - math.log(math.tau) / 2)
    return torch.where(x < 10, direct, series)


def log_silence(b: Tensor, v: Tensor) -> Tensor:
    """log F(∞) for N = 0: the chance that the unseen count is 0 too, which the integral leaves out."""
    pooled = b > 0
    return torch.where(pooled, -(v / torch.where(pooled, b, 1.0)).log1p() / v, -math.inf)


def gamma_given_norm(pool: PoolParameters, squared_norm: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the shape of the gamma law that has the mean and variance of t given S."""
    total, b, c, v, _ = pool
    d = torch.addcmul(c, b, squared_norm)
    e = torch.addcmul(d, v, squared_norm)
    b_over_d = b / d
    rest = (1 + total * v) * c / (d * e)
    mean = torch.addcmul(rest, total, b_over_d)
    return mean, mean.square() / (mean * b_over_d + rest * (b + v) / e)


def _saddlepoint(t: Tensor, total: Tensor, b: Tensor, c: Tensor, v: Tensor) -> Weight:
    """Invert the Laplace transform F at the S where −d log F/dS = t, which solves a quadratic.

    With Stirling's error taken out, this is exact where exp W is a gamma density: at b = 0 and at c = 0.
    """
    both = b + v
    shape = 1 + total * v
    lead = shape * c
    scaled = t / both
    square = scaled * b
    linear = scaled * v * c - total * b
    size = linear.abs() + torch.addcmul(linear.square(), square, lead, value=4).sqrt()
    positive = linear > 0
    e = torch.where(positive, 2 * lead, size) / torch.where(positive, size, 2 * square)  # D + vS
    s = (e - c) / both
    d = torch.addcmul(c, b, s)
    kappa = t.square() * d / torch.addcmul(t * b, lead, both / e.square())
    log_f = -(total * d.log() + shape / v * (v * s / d).clamp(min=1e-15 - 1).log1p())
    slope = t * s
    value = log_f + slope + (kappa / math.tau).log() / 2 - _stirling_error(kappa)
    return Weight(value, slope, kappa - slope, c)


def unrecorded_moments(unrecorded: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the unrecorded neurons' ‖x‖² given m = E x/σ, and its squared coefficient of variation."""
    squares = m.square()
    tiny = torch.finfo(unrecorded.dtype).tiny ** 0.25
    mean = widen((unrecorded * (squares + 1)).sum(-1)) / 2 + tiny
    return mean, (widen((unrecorded.square() * (squares + 0.5)).sum(-1)) / mean.square()).clamp(min=1e-12)


def approximate_weight(pool: PoolParameters, w: Tensor, m: Tensor, fast: bool = True) -> Weight:
    """W by the saddlepoint, and by Laplace's method over a gamma law for the unrecorded neurons' ‖x‖²."""
    total, b, c, v, unrecorded = pool
    t = widen(w).exp()
    if unrecorded is None:
        return _saddlepoint(t, total, b, c, v)

    if fast:
        enough = _SMALL_GAIN
    else:
        enough = _TOLERANCE
    mean, variation = unrecorded_moments(unrecorded, m)
    added = b * mean
    log_ratio = torch.zeros_like(t)
    for left in reversed(range(_NEWTON_STEPS)):  # On the log of that ‖x‖² over its mean.
        ratio = log_ratio.exp()
        found = _saddlepoint(t, total, b, torch.addcmul(c, added, ratio), v)
        slope, curvature = _by_unrecorded(found, pool)
        gradient = slope + (1 - ratio) / variation
        step = (gradient / (curvature + slope.neg().relu() + ratio / variation)).clamp(-2, 1)
        gain = gradient * step / 2
        if not left or not (gain > enough).any():
            break
        log_ratio = log_ratio + step.detach()
    widening = variation * curvature
    value = found.value + gain + (log_ratio - log_ratio.expm1()) / variation - widening.log1p() / 2
    # The weight's slope at the end of the last step, to first order.
    slope = found.slope - found.curvature * (1 - c / found.constant) * step
    return Weight(value, slope, found.curvature / (1 + widening), found.constant)


def _by_unrecorded(weight: Weight, pool: PoolParameters) -> tuple[Tensor, Tensor]:
    """W's slope and curvature in a relative change of the unrecorded ‖x‖². W − Nw is a function of tc."""
    part = 1 - pool.c / weight.constant
    slope = weight.slope - pool.total
    return part * slope, part.square() * (weight.curvature + slope).relu()


def log_weight(
    pool: PoolParameters, w: Tensor, m: Tensor, log_rest: Tensor | None, gradient: bool
) -> tuple[Tensor, list[Tensor]]:
    """W at rows x nodes points, and if asked its derivatives there: see ``_with_gradient``.

    Args:
        m: E x/σ at each point. It is read only if a neuron is unrecorded.
        log_rest: exp(W + log_rest) is each node's part in the integral, over that of an average node. W is
            summed exactly where its error would matter. With None, that is only in rows without a spike.
    """
    fast = log_rest is None
    with torch.set_grad_enabled(gradient):
        leaves, at, w, m = _leaves(pool, w, m, gradient)
        weight = approximate_weight(at, w, m, fast)
        value, derivatives = _with_gradient(weight.value, leaves)
    if fast and bool((pool.total > 0).all()):
        return value, derivatives

    w = w.detach()
    m = m.detach()
    weight = Weight(*(tensor.detach() for tensor in weight))
    pool = pool.at_each_node(w.shape)
    unseen_rate = w.exp() * weight.constant / pool.b
    unseen = (weight.slope - pool.total + unseen_rate).relu()
    error = ((pool.total == 0) & (unseen < _LARGE_UNSEEN)).to(w)
    if log_rest is not None:
        error += _SADDLEPOINT_ERROR / (pool.total + unseen).clamp(min=1).square()
        if pool.unrecorded is not None:
            error += _gamma_error(pool, m, weight)
        error *= (value + log_rest).exp()
    inexact = (error > _TOLERANCE) & (pool.b > 0)
    points = inexact.nonzero(as_tuple=True)
    if not len(points[0]):
        return value, derivatives

    if pool.unrecorded is None:
        m = w.unsqueeze(-1)  # Any tensor that can be indexed by point.
    tilt = (unseen + 0.5) / unseen_rate
    tilt, first, terms = _window(pool.select(points), *(x[points] for x in (w, m, unseen, tilt)))
    if pool.unrecorded is None:
        width = 1
    else:
        width = max(int((pool.unrecorded[:, 0] > 0).sum(-1).max()), 1)
    for count in terms[terms <= _MOST_TERMS].unique().long().tolist():
        for chosen in (terms == count).nonzero()[:, 0].split(max(_BLOCK // (count * width), 1)):
            here = points[0][chosen], points[1][chosen]
            with torch.set_grad_enabled(gradient):
                leaves, at, w_here, m_here = _leaves(pool.select(here), w[here], m[here], gradient)
                exact = _sum_over_unseen(at, w_here, m_here, tilt[chosen], first[chosen], count)
                value[here], parts = _with_gradient(exact, leaves)
            for whole, part in zip(derivatives, parts, strict=True):
                whole[here] = part
    return value, derivatives


def _leaves(
    pool: PoolParameters, w: Tensor, m: Tensor, gradient: bool
) -> tuple[list[Tensor], PoolParameters, Tensor, Tensor]:
    """Give each point its own copy of the arguments, so that one backward pass differentiates them all."""
    if not gradient:
        return [], pool, widen(w), m
    leaves = [x.detach().expand(w.shape).requires_grad_() for x in (widen(w), pool.b, pool.c, pool.v)]
    unrecorded = pool.unrecorded
    if unrecorded is not None:
        m, unrecorded = (x.detach().expand(m.shape).requires_grad_() for x in (m, unrecorded))
        leaves += [m, unrecorded]
    return leaves, PoolParameters(pool.total, leaves[1], leaves[2], leaves[3], unrecorded), leaves[0], m


def _with_gradient(value: Tensor, leaves: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The value, and its derivatives in w, b, c and v; then in m and ``unrecorded``, if there is one."""
    if not leaves:
        return value.detach(), []
    derivatives = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
    return value.detach(), [derivative.contiguous() for derivative in derivatives]


def _gamma_error(pool: PoolParameters, m: Tensor, weight: Weight) -> Tensor:
    """The Edgeworth term for the skewness that a gamma law gets wrong, which is about half its variation."""
    assert pool.unrecorded is not None
    variation = unrecorded_moments(pool.unrecorded, m)[1]
    slope, curvature = _by_unrecorded(weight, pool)
    score = (slope.abs() + curvature.sqrt()) * (variation / (1 + variation * curvature)).sqrt()
    return variation.sqrt() * score**3 / 12


def _window(
    pool: PoolParameters, w: Tensor, m: Tensor, unseen: Tensor, tilt: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The tilt, the first count and the number of terms for ``_sum_over_unseen``.

    ``tilt`` moves the law of the unseen count to about ``unseen``, where the terms peak. Above that, either
    factor of a term can end the sum. The rest of that law would alias, so a further tilt damps it (Abate &
    Whitt 1992).
    """
    t = w.exp()
    if pool.unrecorded is None:
        mean = tilt * t * pool.c / pool.b
        variance = mean
        tail = torch.zeros_like(t)
    else:
        burst = t.unsqueeze(-1) * pool.unrecorded
        tilt = tilt.minimum(1 + 0.75 / burst.amax(-1))  # Short of the generating function's pole.
        h = 1 + burst * (1 - tilt.unsqueeze(-1))
        burst = tilt.unsqueeze(-1) * burst / h
        a = m.square() / h
        mean = tilt * t * pool.c / pool.b + (burst * (1 + a)).sum(-1) / 2
        variance = mean + (burst.square() * (0.5 + a)).sum(-1)
        tail = burst.amax(-1)
    first = (mean.minimum(unseen) - 7.5 * variance.sqrt()).floor().relu()
    total = pool.total + unseen + 1
    by_law = mean + 6 * variance.sqrt() + 12 * tail
    by_total = unseen + 8 * (total * (1 + pool.v * total)).sqrt() + 12 * pool.v * total
    terms = (by_law.minimum(by_total) + 8 - first).log2().ceil().exp2()
    return tilt * (-_DAMPING / terms).exp(), first, terms


def _sum_over_unseen(
    pool: PoolParameters, w: Tensor, m: Tensor, tilt: Tensor, first: Tensor, terms: int
) -> Tensor:
    """W exactly: exp(W − Nw) E gᴺ = Σ_j P(j) M NB(M), where M = N + j, and NB has mean 1/b and shape 1/v.

    j is the count of the unrecorded neurons plus that of one more, whose x² is c/b. Its law is the inverse
    Fourier transform of its generating function, on a circle of radius ``tilt``, which keeps the digits of
    the terms that matter.
    """
    total, b, c, v, t, tilt, first = (x.unsqueeze(-1) for x in (*pool[:4], w.exp(), tilt, first))
    steps = torch.arange(terms, dtype=w.dtype, device=w.device)
    # The Poisson count of c/b alone takes the transform below exp(-30) beyond this angle.
    widest = math.acos(max(1 - 30 / max(float((tilt * t * c / b).detach().min()), 15), -1))
    angle = steps[: int(widest / math.tau * terms) + 1] * (math.tau / terms)
    gap = 1 - tilt * torch.complex(angle.cos(), -angle.sin())
    log_pgf = -(t * c / b) * gap
    if pool.unrecorded is not None:
        width = int((pool.unrecorded > 0).sum(-1).max())
        unrecorded, columns = pool.unrecorded.topk(width)
        bursts = (t * unrecorded).T
        squares = widen(m.gather(-1, columns)).square().T
        for burst, square in zip(bursts.unsqueeze(-1), squares.unsqueeze(-1), strict=True):
            real = 1 + burst * gap.real
            imaginary = burst * gap.imag
            size = real.square() + imaginary.square()
            log_modulus = size.log() / 2 + square * (1 - real / size)
            phase = (imaginary / real).atan() + square * imaginary / size
            log_pgf = log_pgf - torch.complex(log_modulus, phase) / 2
    log_scale = log_pgf[:, :1].real.detach()
    tilted = torch.fft.irfft((log_pgf + torch.complex(-log_scale, angle * first)).exp(), terms)

    counts = total + first + steps
    start = counts[:, :1].clamp(min=1)
    log_start = log_gain_moment(start, v) - start * (b + v).log() + log_silence(b, v) - start.lgamma()
    ratios = torch.where(counts > 0, (1 / counts.clamp(min=1) + v) / (b + v), 1.0).log()
    log_terms = ratios.cumsum(-1) - ratios - (first + steps) * tilt.log()
    log_terms = log_terms.masked_fill(counts == 0, -math.inf)
    largest = log_terms.detach().amax(-1, keepdim=True)
    log_sum = (tilted * (log_terms - largest).exp()).sum(-1, keepdim=True).clamp(min=1e-15).log()
    return (log_sum + largest + log_scale + log_start - log_gain_moment(total, v))[:, 0] + pool.total * w
