"""The integrand of P(k), for counts k of total N with rates x² / (b‖x‖² + c), times a gain of variance v.

x = μ + Wz + σε, for standard normal factors z and private noise ε. A Laplace transform in t removes the
denominator (see ``totals``), and given w = log t and z the neurons are then independent. With
m = (μ + Wz)/σ, β = 2tσ², h = 1 + β and a = m²/h, the log of the integrand is

    f(w, z) = weight(w) − ½‖z‖² + Σ_i [G_i(a_i) − (k_i + ½) log h_i − ½ a_i β_i],

less terms that depend on neither. G is in ``EvenMoments``. Nothing here records a gradient.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data import widen
from ..linalg import dot
from .totals import PoolParameters, Weight, approximate_weight, gamma_given_norm, unrecorded_moments

# Pieces per unit of ξ. The error is then about 1e-9 of G.
_DENSITY = 16
# Beyond ξ = 40, G is a straight line.
_PIECES = 40 * _DENSITY
# Counts below this share one table, which spares a search for the distinct ones.
_COMMON = 256


class EvenMoments(NamedTuple):
    """Tables of G = log E(α + Z)^(2k) − log(2ᵏ k!) for a standard normal Z, at one cost for every k.

    G is a constant plus k terms log(1 + α²/r²), over the roots r of a Hermite polynomial, and the least r² is
    about 1/k. So in ξ = log(1 + kα²) it is equally smooth for every k, and one grid of cubics serves all.

    Attributes:
        table: the four coefficients of every piece, one count after another.
        offsets: where each element's count starts in the table.
    """

    table: Tensor
    offsets: Tensor

    @classmethod
    def of(cls, counts: Tensor) -> "EvenMoments":
        """The tables for these whole numbers."""
        largest = int(counts.max())
        if largest < _COMMON:
            distinct = tuple(range(2 ** largest.bit_length()))
            rows = counts
        else:
            values, rows = counts.long().unique(return_inverse=True)
            distinct = tuple(values.tolist())
        table = torch.as_tensor(_joined_pieces(distinct, counts.element_size()), device=counts.device)
        return cls(table, rows.int() * (_PIECES + 1))

    def at(self, xi: Tensor, order: int) -> list[Tensor]:
        """G and its first ``order`` derivatives in ξ. ``xi`` broadcasts the offsets, and is overwritten."""
        position = xi.mul_(_DENSITY)
        piece = position.int().clamp_(0, _PIECES)  # NaN casts to an arbitrary integer.
        t = position.sub_(piece)
        index = piece.add_(self.offsets).flatten()
        c0, c1, c2, c3 = (row.index_select(0, index).view_as(t) for row in self.table)
        inner = c2.addcmul_(c3, t)
        middle = c1.addcmul_(inner, t)
        results = [c0.addcmul_(middle, t)]
        if order >= 1:
            results.append(middle.addcmul_(inner.addcmul_(c3, t), t).mul_(_DENSITY))
        if order >= 2:
            results.append(inner.addcmul_(c3, t).mul_(2 * _DENSITY**2))
        return results


@lru_cache(maxsize=8)
def _joined_pieces(counts: tuple[int, ...], width: int) -> np.ndarray:
    """The cubics of these counts side by side, as floats of ``width`` bytes."""
    return np.concatenate([_pieces(k) for k in counts], axis=1, dtype=f"f{width}")


@lru_cache(maxsize=4096)
def _pieces(k: int) -> np.ndarray:
    """Cubics that match G and its slope at the knots, and a last straight piece."""
    if k == 0:
        return np.zeros((4, _PIECES + 1))
    growth = np.expm1(np.arange(_PIECES + 1) / _DENSITY)
    alpha = np.sqrt(growth / k)[:, None]
    # The trapezoid rule over |x| = |α + Z|. The peak is 0.7 to 1 wide, so these steps reach rounding error.
    x = (np.round(alpha + np.sqrt(alpha**2 + 8 * k)) + np.arange(-16, 17)) / 2
    positive = x > 0
    x = np.maximum(x, 0.5)
    exponent = 2 * k * np.log(x) - (x - alpha) ** 2 / 2
    weights = np.exp(exponent - exponent[:, 16:17]) * (1 + np.exp(-2 * alpha * x)) * positive
    value = exponent[:, 16] + np.log(weights.sum(1))
    # By Stein's identity dG/dα = 2k E[tanh(αx)/x], which does not cancel at large α.
    product = np.maximum(alpha * x, 1e-100)
    slope = (1 + growth) * (weights * np.tanh(product) / product).sum(1) / weights.sum(1) / _DENSITY
    rise = np.diff(value)
    square = np.append(3 * rise - 2 * slope[:-1] - slope[1:], 0)
    cube = np.append(slope[:-1] + slope[1:] - 2 * rise, 0)
    at_zero = math.lgamma(k + 0.5) - math.lgamma(k + 1) - math.lgamma(0.5)
    return np.stack([value - value[0] + at_zero, slope, square, cube])


class Gamma(NamedTuple):
    """A gamma law for t, and the ‖x‖² that it is given. Near its mean, weight(w) ≈ shape · w − γt.

    That is the multinomial's with one more neuron, whose count is shape − N and whose x² is γ.
    """

    mean: Tensor
    shape: Tensor
    squared_norm: Tensor  # shape / mean − γ


class CountRows(NamedTuple):
    """Rows of counts with their parameters.

    Attributes:
        loc: μ/σ, as rows x 1 x n. The middle axis is for the nodes of a quadrature.
        twice_variance: 2σ², likewise. It is 0 for an unrecorded neuron, which then drops out of the sum.
        factor: W'/σ, as rows x rank x n.
        counts: k, as rows x 1 x n, with 0 for an unrecorded neuron.
        total: N, as rows x 1. Where that is 0, the positive number that gives the weight a similar shape.
        moments: the tables of G.
        pool: the parameters of the weight, or None for the multinomial.
    """

    loc: Tensor
    twice_variance: Tensor
    factor: Tensor
    counts: Tensor
    total: Tensor
    moments: EvenMoments
    pool: PoolParameters | None

    @classmethod
    def of(
        cls,
        loc: Tensor,
        twice_variance: Tensor,
        factor: Tensor,
        counts: Tensor,
        poisson: tuple[Tensor, Tensor, Tensor] | None,
    ) -> "CountRows":
        """From rows x n counts, which may hold NaN, and for Poisson counts from b, c and v."""
        k = counts.unsqueeze(1)
        unrecorded = None
        pool = None
        gaps = k.isnan()
        if gaps.any():
            k = k.nan_to_num(0)
            unrecorded = twice_variance * gaps
            twice_variance = twice_variance * ~gaps
        total = k.sum(-1)
        if poisson is not None:
            b, c, v = poisson
            pool = PoolParameters(widen(total), b, c, v, unrecorded)
            if not total.all():
                # Without a spike the weight rises like that of N = 1, until the unseen count is large.
                # That is the count of the unrecorded neurons, and of a fictitious one whose x² is c/b.
                recorded = dot(twice_variance, loc.square() + 1) / 2
                unseen = (1 - b * recorded).relu() / (b * (1 + v * recorded))
                total = torch.where(total > 0, total, (1 / (1 + unseen)).clamp(min=1e-3).to(total))
        return cls(loc, twice_variance, factor, k, total, EvenMoments.of(k), pool)

    def select(self, rows: Tensor | slice) -> "CountRows":
        """Some of the rows."""
        loc, twice_variance, factor, counts, total = (tensor[rows] for tensor in self[:5])
        moments = self.moments._replace(offsets=self.moments.offsets[rows])
        pool = None
        if self.pool is not None:
            pool = self.pool.select(rows)
        return CountRows(loc, twice_variance, factor, counts, total, moments, pool)

    def drives(self, z: Tensor) -> Tensor:
        """m at factors of shape rows x nodes x rank."""
        return torch.baddbmm(self.loc, z, self.factor)

    def gamma(self, m: Tensor) -> "Gamma":
        """The law of t, if ‖x‖² were at its mean given m."""
        squared_norm = dot(m.square().add_(1), self.twice_variance) / 2
        if self.pool is None:
            return Gamma(self.total / squared_norm, self.total, squared_norm)
        pool = self.pool._replace(total=self.total)
        if pool.unrecorded is not None:
            pool = pool._replace(c=pool.c + pool.b * unrecorded_moments(pool.unrecorded, m)[0])
        mean, shape = gamma_given_norm(pool, squared_norm)
        return Gamma(mean.to(m.dtype), shape.to(m.dtype), squared_norm)

    def weight(self, w: Tensor, m: Tensor) -> Weight:
        """An approximation to the weight and its derivatives, which is good enough to place the nodes."""
        if self.pool is None:
            zero = torch.zeros_like(w)
            return Weight(self.total * w, self.total, zero, zero)
        weight = approximate_weight(self.pool._replace(total=widen(self.total)), w, m)
        return Weight(*(tensor.to(w.dtype) for tensor in weight))


class Evaluation(NamedTuple):
    """f without the weight, at rows x nodes points, and each neuron's part in its derivatives.

    Attributes:
        value: its value.
        slopes: if asked for, ∂f/∂m and h/β · ∂f/∂ log β.
        curvatures: if asked for, ∂²f/∂m², ∂²f/∂m ∂ log β and ∂²f/(∂ log β)².
        h: 1 + β.
    """

    value: Tensor
    slopes: tuple[Tensor, ...]
    curvatures: tuple[Tensor, ...]
    h: Tensor


def evaluate(trials: CountRows, points: Tensor, order: int) -> Evaluation:
    """Evaluate with derivatives up to ``order``, at ``points`` of shape rows x nodes x (1 + rank)."""
    w = points[..., 0]
    z = points[..., 1:]
    k = trials.counts
    m = trials.drives(z)
    beta = w.exp().unsqueeze(-1) * trials.twice_variance
    h = beta + 1
    half = k + 0.5
    m_over_h = m / h
    a = m.mul_(m_over_h)
    q = (a * k).add_(1)
    g, *derivatives = trials.moments.at(q.log(), order)
    terms = g.addcmul_(half, h.log(), value=-1).addcmul_(a, beta, value=-0.5)
    value = terms.sum(-1) - 0.5 * z.square().sum(-1)
    if order == 0:
        return Evaluation(value, (), (), h)

    xi_a = torch.div(k, q, out=q)
    g_aa = None
    if order == 2:
        g_aa = (derivatives[1] - derivatives[0]).mul_(xi_a).mul_(xi_a)
    g_a = derivatives[0].mul_(xi_a)
    pull = torch.sub(g_a, beta, alpha=0.5).mul_(2)  # 2G' − β
    lift = g_a.add_(0.5)  # G' + ½
    slopes = pull * m_over_h, torch.addcmul(-half, a, lift, value=-1)
    if g_aa is None:
        return Evaluation(value, slopes, (), h)

    p = beta.div_(h)
    bend = lift.addcmul_(a, g_aa).mul_(p)
    in_m = pull.addcmul_(a, g_aa, value=4).div_(h)
    in_w = (slopes[1] / h).addcmul_(a, bend).mul_(p)
    return Evaluation(value, slopes, (in_m, bend.mul_(m_over_h).mul_(-2), in_w), h)


def newton_terms(trials: CountRows, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """f, its gradient, and the negative of its Hessian, at one point per row."""
    value, (by_m, by_beta), (in_m, mixed, in_w), h = evaluate(trials, point.unsqueeze(1), 2)
    factor = trials.factor
    products = torch.cat([by_m, mixed, in_m * factor], 1) @ factor.mT
    by_w = by_beta.addcdiv_(by_beta, h, value=-1).sum(-1)
    gradient = torch.cat([by_w, products[:, 0] - point[:, 1:]], -1)
    precision = _precision(-in_w.sum(-1), -products[:, 1:])
    return value[:, 0] + _add_weight(trials, point, gradient, precision), gradient, precision


def _add_weight(trials: CountRows, point: Tensor, gradient: Tensor, precision: Tensor) -> Tensor:
    """Add the weight's gradient and Gauss-Newton matrix in place, and return its value."""
    pool = trials.pool
    if pool is not None and pool.unrecorded is not None:
        m = trials.drives(point[:, None, 1:])
    else:
        m = trials.loc
    value, slope, curvature, constant = trials.weight(point[:, :1], m)
    gradient[:, :1] += slope
    if pool is None or pool.unrecorded is None:
        precision[:, 0, :1] += curvature
        return value[:, 0]
    # The weight less Nw is a function of w + log(constant), and z moves the constant.
    scale = (1 - pool.c / constant) / unrecorded_moments(pool.unrecorded, m)[0]
    by_z = scale.to(m.dtype) * ((pool.unrecorded * m) @ trials.factor.mT)[:, 0]
    gradient[:, 1:] += (slope - trials.total) * by_z
    direction = torch.cat([torch.ones_like(slope), by_z], -1)
    precision.baddbmm_((curvature * direction).unsqueeze(-1), direction.unsqueeze(1))
    return value[:, 0]


def expected_curvature(trials: CountRows, point: Tensor) -> Tensor:
    """The Gauss-Newton matrix from each count's mean and variance. It is positive definite everywhere."""
    factor = trials.factor
    m = trials.drives(point[:, None, 1:])
    beta = point[:, :1, None].exp() * trials.twice_variance
    power = m.square() + 1
    weight = beta / (power / 2 + beta * (power - 0.5))  # β² over the variance of the count
    products = torch.cat([weight * m * power / 2, weight * m.square() * factor], 1) @ factor.mT
    by_total = trials.weight(point[:, :1], m).curvature.relu()
    return _precision((weight * power.square()).sum(-1) / 4 + by_total, products)


def regress_on_factors(trials: CountRows) -> Tensor:
    """A rough z: one Gauss-Newton step from 0, on residuals that are compressed to the scale of √k."""
    loc = trials.loc
    factor = trials.factor
    power = loc.square().add_(1)
    t, shape, squared_norm = trials.gamma(loc)
    mean = power * trials.twice_variance * (t / 2).unsqueeze(-1)
    slope = 2 * loc / power
    weight = mean / (mean * slope.square()).add_(1)  # The precision of the log of a count.
    residual = ((trials.counts + 1) / (mean + 1)).sqrt_().sub_(1).mul_(2).mul_(mean + 1).div_(mean + 1e-9)
    columns = torch.cat([torch.ones_like(loc), slope * factor, residual], 1)
    products = (columns[:, :-1] * weight) @ columns.mT
    if trials.pool is not None:  # The intercept is w, on which the weight is a prior.
        products[:, 0, :1] += (shape - t * squared_norm).relu()
        products[:, 0, -1:] += t * squared_norm - trials.total
    precision = products[..., :-1].contiguous()
    precision.diagonal(dim1=1, dim2=2)[:, 1:] += 1
    z = torch.linalg.solve_ex(precision, products[..., -1]).result[:, 1:].nan_to_num(0, 0, 0)
    # A step that took x through 0 would land by the mirror image of the peak, which is far lighter.
    shrinkage = -dot(z, (loc @ factor.mT)[:, 0]) / power.sum((1, 2))
    return z / (2 * shrinkage).clamp(min=1).unsqueeze(-1)


def _precision(corner: Tensor, rest: Tensor) -> Tensor:
    """The symmetric matrix with this entry for w and these columns for z, plus the prior's precision."""
    matrix = torch.cat([torch.cat([corner, rest[:, 0]], -1).unsqueeze(-1), rest], -1)
    matrix.diagonal(dim1=1, dim2=2)[:, 1:] += 1
    return matrix
