"""Exact moments of y = x / sqrt(q), q = x'Bx + c, as Laplace integrals.

For B = I, with K = (I + 2tΣ)⁻¹, m = Kμ and Z = E exp(−tq) = det(K)^(1/2) exp(−t μ'm − tc),

    E[y] = π^(−1/2) ∫ t^(−1/2) Z m dt,    E[yy'] = ∫ Z (KΣ + mm') dt.

One ``eigh`` serves every t. A Cholesky factor of B reduces the general case to this one.

The covariance of a concentrated y is a small difference of these two. So the integrals of the limit Σ → 0,
where Z = exp(−t E[q]) and m = μ, are taken by hand, and only the departure from them goes to the quadrature.

``eigh`` has no derivative at tied eigenvalues. So for autograd the eigenbasis is held constant, Σ is written
in it as Λ + Δ with Δ = 0, and K is expanded in Δ, which divides by no gap. First and second derivatives are
exact.
"""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data import is_eager, widen
from .context import Context, Gradients, spread_gradients
from .linalg import diagonal, dot, invert_lower, matvec, row_sums
from .moments import Moments

# A node is dropped once log(Z t E[q]) is below this for the whole batch: e⁻⁴⁵ is far below rounding.
_NEGLIGIBLE = -45.0
# Below this many entries in m, finding the nodes to drop takes longer than evaluating them.
_WORTH_DROPPING = 4000

# The quadrature is the trapezoid rule in u, where log(t E[q]) = u − exp(−u − 2) + exp((u − 10)/4). The first
# exponential shortens the tail toward t = 0. The second widens the steps where only a nearly singular Σ adds.
# The error falls as exp(−π²/step), and is about 1e-13 at 0.3. The nodes take t E[q] from 1e-17 to 1e22.
_STEP = 0.25
_U = _STEP * np.arange(-22, 95)
_LEFT = np.exp(-_U - 2)
_RIGHT = np.exp((_U - 10) / 4)
_NODES = np.exp(_U - _LEFT + _RIGHT)
_WEIGHTS = _STEP * (1 + _LEFT + _RIGHT / 4)

NODE_COUNT = len(_NODES)


def rule(mean: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes t, of shape ``(..., nodes)``, for E[q] = ``mean``; and the weights of ∫ f(t) dt/t."""
    nodes, weights = (torch.as_tensor(v, dtype=mean.dtype, device=mean.device) for v in (_NODES, _WEIGHTS))
    return nodes / mean.detach().unsqueeze(-1), weights


def root_weights(t: Tensor) -> Tensor:
    """The factor in 1/sqrt(q) = ∫ sqrt(t/π) exp(−tq) dt/t."""
    return (t / math.pi).sqrt()


def exact_moments(
    loc: Tensor, covariance: Tensor, B: Tensor | None = None, c: Tensor | None = None
) -> Moments:
    """The mean and covariance of y."""
    dtype = torch.promote_types(loc.dtype, covariance.dtype)
    return Moments(*(moment.to(dtype) for moment in moments_to_fit(loc, covariance, B, c, None)))


def exact_mean(loc: Tensor, covariance: Tensor, B: Tensor | None = None, c: Tensor | None = None) -> Tensor:
    """E[y], with no n x n matrix per ``loc``."""
    dtype = torch.promote_types(loc.dtype, covariance.dtype)
    root, loc, covariance, c = _without_B(loc, covariance, B, c)
    nodes = integrand(loc, covariance, c)
    mean = matvec(nodes.basis, _mean(nodes).whole)
    if root is not None:
        mean = matvec(invert_lower(root).mT, mean)
    return mean.to(dtype)


def expected_log_denominator(loc: Tensor, covariance: Tensor, B: Tensor | None, c: Tensor | None) -> Tensor:
    """E log q, by Frullani's integral: log q = log d + ∫ (exp(−td) − exp(−tq)) dt/t, with d = E[q]."""
    nodes = integrand(*_without_B(loc, covariance, B, c)[1:])
    result = nodes.mean_q.log() + dot(nodes.mass, torch.expm1(-nodes.excess))
    return result.to(torch.promote_types(loc.dtype, covariance.dtype))


def moments_to_fit(
    loc: Tensor, covariance: Tensor, B: Tensor | None, c: Tensor | None, shares: Tensor | None
) -> Moments:
    """``exact_moments``, left in float64.

    With ``shares``, which are constants, the covariances are averaged over the last batch dimension, which Σ
    and B must not vary along. It stays, with size 1.
    """
    root, loc, covariance, c = _without_B(loc, covariance, B, c)
    if is_eager(loc, covariance, c) and torch.is_grad_enabled():
        mean, result = _ExactMoments.apply(loc, covariance, c, shares)
    else:
        nodes = integrand(loc, covariance, c)
        mean, result = _moments(nodes, _mean(nodes), shares)
    if root is None:
        return Moments(mean, result)
    back = invert_lower(root).mT
    return Moments(matvec(back, mean), _congruent(back, result))


def _without_B(
    loc: Tensor, covariance: Tensor, B: Tensor | None, c: Tensor | None
) -> tuple[Tensor | None, Tensor, Tensor, Tensor | None]:
    """The R in B = RR', the mean and covariance of R'x, and c, all in float64."""
    loc = widen(loc)
    covariance = widen(covariance)
    if c is not None:
        c = widen(c)
    if B is None:
        return None, loc, covariance, c
    B = widen(B)
    root = torch.linalg.cholesky((B + B.mT) / 2)
    return root, matvec(root.mT, loc), root.mT @ covariance @ root, c


def _congruent(basis: Tensor, matrix: Tensor) -> Tensor:
    """The symmetric part of basis · matrix · basis'."""
    product = basis @ matrix @ basis.mT
    return (product + product.mT) * 0.5


def _outer_sum(a: Tensor, b: Tensor, pooled: bool) -> Tensor:
    """The sum of ab' over the nodes, and if ``pooled`` over the last batch dimension too."""
    if pooled:
        return (a.flatten(-3, -2).mT @ b.flatten(-3, -2)).unsqueeze(-3)
    return a.mT @ b


class Integrand(NamedTuple):
    """The integrand in the eigenbasis. Scalars are ``(..., nodes)`` and vectors ``(..., nodes, n)``."""

    basis: Tensor
    loc: Tensor
    values: Tensor
    change: Tensor | None  # Δ
    mean_q: Tensor
    t: Tensor
    mass: Tensor  # Z times the weight of the node
    excess: Tensor  # log Z + t E[q], which is at least 0
    a: Tensor  # 2tΛ
    k: Tensor  # the diagonal of K
    m: Tensor
    shift: Tensor  # m − μ


def integrand(loc: Tensor, covariance: Tensor, c: Tensor | None) -> Integrand:
    """Evaluate the integrand, with the expansion in Δ wherever Σ may be differentiated."""
    covariance = torch.lerp(covariance, covariance.mT, 0.5)
    values, basis = torch.linalg.eigh(covariance.detach())
    values = values.clamp(min=0)
    loc = matvec(basis.mT, loc)
    change = None
    variances = values
    if covariance.requires_grad or not is_eager():
        change = basis.mT @ (covariance - covariance.detach()) @ basis
        variances = values + diagonal(change)
    mean_q = torch.addcmul(variances, loc, loc).sum(-1)
    if c is not None:
        mean_q = mean_q + c

    t, weights = rule(mean_q)
    mu = loc.unsqueeze(-2)
    rates = (values + values).unsqueeze(-2)
    if is_eager() and t.numel() * loc.shape[-1] > _WORTH_DROPPING:
        with torch.no_grad():
            count = _nodes_needed(t, mu, rates, c, mean_q)
        t = t[..., :count]
        weights = weights[:count]
    column = t.unsqueeze(-1)
    a = column * rates
    k = (1 + a).reciprocal()
    log_det = row_sums(a.log1p())
    m = k * mu
    shift = -(a * m)
    twice_excess = row_sums(a) - log_det
    if change is not None:
        gain = -2 * column * k
        entries = diagonal(change).unsqueeze(-2)
        correction = gain * times(m + gain * times(m, change), change)
        m = m + correction
        shift = shift + correction
        curvature = dot(times(gain, change.square()), gain) / 2
        log_det = log_det - dot(gain, entries) - curvature
        twice_excess = twice_excess + 2 * t * dot(a * k, entries) + curvature
    exponent = dot(m, mu)
    if c is not None:
        exponent = exponent + c.unsqueeze(-1)
    mass = weights * torch.addcmul(log_det * -0.5, t, exponent, value=-1).exp()
    excess = torch.addcmul(twice_excess * 0.5, t, dot(shift, mu), value=-1)
    return Integrand(basis, loc, values, change, mean_q, t, mass, excess, a, k, m, shift)


def _nodes_needed(t: Tensor, mu: Tensor, rates: Tensor, c: Tensor | None, mean_q: Tensor) -> int:
    """How many nodes matter. Z falls with t, so every sixth node is enough to tell."""
    stride = 6
    coarse = t[..., ::stride]
    growth = 1 + coarse.unsqueeze(-1) * rates
    exponent = row_sums(mu * mu / growth)
    if c is not None:
        exponent = exponent + c.unsqueeze(-1)
    log_z = -0.5 * row_sums(growth.log()) - coarse * exponent
    gone = log_z + (coarse * mean_q.unsqueeze(-1)).log() < _NEGLIGIBLE
    matters = (~gone).reshape(-1, gone.shape[-1]).any(0).nonzero()
    if len(matters):
        return stride * (int(matters[-1]) + 1)
    return t.shape[-1]


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix``, with no copy of a matrix that the batch shares."""
    if matrix.dim() == 2:
        return rows @ matrix
    return torch.einsum("...ti,...ij->...tj", rows, matrix)


class _Mean(NamedTuple):
    """E[y] in the eigenbasis."""

    whole: Tensor
    limit: Tensor  # μ / sqrt(E[q])
    departure: Tensor
    weights: Tensor  # of m, a column
    lost: Tensor  # 1 − exp(−t E[q]) / Z, a column


def _mean(nodes: Integrand) -> _Mean:
    """E[y] in the eigenbasis: its limit as Σ → 0, plus the departure from that by quadrature."""
    weights = (nodes.mass * root_weights(nodes.t)).unsqueeze(-1)
    lost = -torch.expm1(-nodes.excess).unsqueeze(-1)
    departure = (weights.mT @ torch.addcmul(nodes.shift, lost, nodes.loc.unsqueeze(-2))).squeeze(-2)
    limit = nodes.loc * nodes.mean_q.rsqrt().unsqueeze(-1)
    return _Mean(limit + departure, limit, departure, weights, lost)


def _moments(nodes: Integrand, mean: _Mean, shares: Tensor | None) -> tuple[Tensor, Tensor]:
    """E[y] and the covariance of y, in the original basis. ``shares`` is as in ``moments_to_fit``."""
    pooled = shares is not None
    mu = nodes.loc.unsqueeze(-2)
    k = nodes.k
    weights = (nodes.mass * nodes.t).unsqueeze(-1)
    departure = mean.departure.unsqueeze(-2)
    if shares is not None:
        weights = weights * shares[:, None, None]
        departure = departure * shares[:, None, None]
    # Both aa' − bb' below are taken as the symmetric part of (a − b)(a + b)'.
    drop = torch.expm1(nodes.excess * -0.5).unsqueeze(-1) * mu
    result = _outer_sum(weights * (nodes.shift - drop), nodes.m + (mu + drop), pooled)
    result = result - _outer_sum(departure, (mean.limit + mean.whole).unsqueeze(-2), pooled)

    variances = (weights.mT @ k).squeeze(-2) * nodes.values
    if pooled:
        variances = variances.sum(-2, keepdim=True)
    result = result + torch.diag_embed(variances)
    if nodes.change is not None:
        weighted = weights * k
        scaled = k.unsqueeze(-1) * nodes.change.unsqueeze(-3)
        inner = (2 * nodes.t.unsqueeze(-1) * weighted).unsqueeze(-2)
        second = torch.einsum("...til,...tjl->...ij", scaled * inner, scaled)
        if pooled:
            second = second.sum(-3, keepdim=True)
        result = result + nodes.change * _outer_sum(weighted, k, pooled) - second
    return matvec(nodes.basis, mean.whole), _congruent(nodes.basis, result)


class _ExactMoments(torch.autograd.Function):
    """The moments for B = I, with a hand-written gradient.

    The expansion in Δ costs n times more, and is used only when a second derivative is wanted.
    """

    @staticmethod
    def forward(
        ctx: Context, loc: Tensor, covariance: Tensor, c: Tensor | None, shares: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """E[y] and the covariance of y."""
        nodes = integrand(loc, covariance, c)
        mean = _mean(nodes)
        ctx.save_for_backward(loc, covariance, c, shares, *mean, *nodes)
        return _moments(nodes, mean, shares)

    @staticmethod
    def backward(ctx: Context, of_mean: Tensor, of_covariance: Tensor) -> Gradients:
        """The gradients in μ, Σ and c."""
        loc, covariance, c, shares, *saved = ctx.saved_tensors
        needed = ctx.needs_input_grad[:3]
        if not torch.is_grad_enabled():
            mean = _Mean(*saved[: len(_Mean._fields)])
            nodes = Integrand(*saved[len(_Mean._fields) :])
            found = _pull_back(nodes, mean, shares, of_mean, of_covariance)
            return *spread_gradients(compress(found, needed), needed), None
        # Views keep the arguments apart, where one was computed from another.
        loc = loc.view_as(loc)
        covariance = covariance.view_as(covariance)
        if c is not None:
            c = c.view_as(c)
        nodes = integrand(loc, covariance, c)
        wanted = list(compress((loc, covariance, c), needed))
        results = _moments(nodes, _mean(nodes), shares)
        grads = torch.autograd.grad(results, wanted, (of_mean, of_covariance), create_graph=True)
        return *spread_gradients(grads, needed), None


def _pull_back(
    nodes: Integrand, mean: _Mean, shares: Tensor | None, of_mean: Tensor, of_covariance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients in μ, Σ and c, given g in E[y] and G in the covariance.

    They follow from d log Z = 2t² m'dΣ m − t (tr(K dΣ) + 2 m'dμ + dc), dm = K (dμ − 2t dΣ m) and
    d(KΣ) = K dΣ K. Those in μ and c vanish with Σ, so like the moments they are summed as departures.
    """
    pooled = shares is not None
    k = nodes.k
    m = nodes.m
    shift = nodes.shift
    t = nodes.t.unsqueeze(-1)
    g = matvec(nodes.basis.mT, of_mean)
    G = _congruent(nodes.basis.mT, of_covariance)
    weights = nodes.mass.unsqueeze(-1) * t
    whole = mean.whole
    departure = mean.departure
    if shares is not None:
        weights = weights * shares[:, None, None]
        whole = whole * shares[:, None]
        departure = departure * shares[:, None]
    of_limit = g.sub(matvec(G, departure), alpha=2)
    linear = mean.weights * g.sub(matvec(G, whole), alpha=2).unsqueeze(-2)

    # For each node: the gradients in m and in log Z, and how far each is from its limit.
    square = weights * times(m, G)
    bend = weights * times(shift, G)
    of_m = linear.add(square, alpha=2)
    through_m = dot(linear + square, m).unsqueeze(-1)
    of_variances = weights * dot(k, (diagonal(G) * nodes.values).unsqueeze(-2)).unsqueeze(-1)
    kept = 1 - mean.lost
    moved = dot(of_m - bend, shift).unsqueeze(-1)
    of_log_z = t * (through_m + of_variances)
    beyond_limit = t * of_variances.addcmul(kept, moved).addcmul(mean.lost, through_m)
    in_limit = t * kept * (through_m - moved)

    terms = (mean.lost.addcmul(nodes.a, k, value=-1) * of_m).addcmul(kept, bend, value=2)
    terms = terms.addcmul(beyond_limit, m, value=-2).addcmul(in_limit, shift, value=-2)
    radial = dot(of_limit, mean.limit).unsqueeze(-1)
    inverse_root_q = nodes.mean_q.rsqrt().unsqueeze(-1)
    grad_loc = terms.sum(-2).addcmul(of_limit.addcmul(mean.limit, radial, value=-1), inverse_root_q)
    grad_c = -beyond_limit.sum(-2).addcmul(radial, inverse_root_q * inverse_root_q, value=0.5).squeeze(-1)

    pull = t * (of_log_z * m).addcmul(k, of_m, value=-1)
    grad = (G * _outer_sum(weights * k, k, pooled)).add(_outer_sum(pull, m, pooled), alpha=2)
    trace = (of_log_z.mT @ k).squeeze(-2)
    if pooled:
        trace = trace.sum(-2, keepdim=True)
    grad = grad - torch.diag_embed(trace)
    return matvec(nodes.basis, grad_loc), _congruent(nodes.basis, grad), grad_c
