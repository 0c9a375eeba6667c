"""Where to evaluate the integrand of P(k): its peaks, and Gauss-Hermite rules placed around them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data import widen
from ..linalg import diagonal, dot, invert_lower
from .integrand import CountRows, expected_curvature, newton_terms, regress_on_factors

# In place of an order: the rule whose nodes are the two ends of each axis, with no grid between them.
SIGMA_POINTS = 0
# The most steps of Newton's method toward a peak.
_MOST_STEPS = 60
# The longest step, in log t or in prior standard deviations: the integrand is far from quadratic beyond.
_LONGEST_STEP = 2.0
# A flatter Hessian would spread the nodes far wider than the prior, so the expected curvature stands in.
_LEAST_CURVATURE = 0.3
# Peaks within this many standard deviations of a higher one are left to its nodes.
_APART = 4.0
# A peak that is this many nats lighter than the heaviest adds nothing.
_NEGLIGIBLE = 18.0
# A smaller c, over the mean denominator, stands for 0.
_LEAST_CONSTANT = 1e-13
# The law of w is a ratio of two gammas. Its curvature is at most this fraction of the first one's shape.
_MOST_CURVATURE = 0.99


class Peaks(NamedTuple):
    """Gaussian approximations in (w, z), as rows x peaks. The first of each row is its heaviest.

    Attributes:
        point: the mode.
        lower: the Cholesky factor of the precision.
        height: f at the mode, or −inf where a row has fewer peaks than others.
    """

    point: Tensor
    lower: Tensor
    height: Tensor

    @property
    def log_mass(self) -> Tensor:
        """Laplace's approximation to log ∫ exp f, less (1 + rank)/2 · log 2π."""
        return self.height - diagonal(self.lower).log().sum(-1)

    def select(self, rows: Tensor | slice | tuple[Tensor, Tensor]) -> "Peaks":
        """Index every tensor alike."""
        return Peaks(*(tensor[rows] for tensor in self))


def nearest_peak(trials: CountRows) -> Peaks:
    """The peak that is uphill from a linear estimate of z, to within a fraction of its width."""
    z = regress_on_factors(trials)
    start = _with_w(trials, z.unsqueeze(1))[:, 0]
    peak = _newton(trials, start, tolerance=0.3)
    return Peaks(*(tensor.unsqueeze(1) for tensor in peak))


def all_peaks(trials: CountRows) -> Peaks:
    """The distinct peaks that are uphill from z = 0 and from both ends of each principal axis of W.

    Only x² is seen, so where the factors can change the sign of x there can be several. And under a
    strong pool, a total below 1/b can also mean that x was near 0, where t is far larger.
    """
    count, rank = trials.factor.shape[:2]
    axes = 1.5 * torch.linalg.eigh(trials.factor @ trials.factor.mT).eigenvectors.mT
    starts = _with_w(trials, torch.cat([axes.new_zeros(count, 1, rank), axes, -axes], 1))
    pool = trials.pool
    if pool is not None:
        w = ((1 - pool.b * pool.total) / pool.c).log()  # The unseen count then makes up the total.
        far = (w > starts[:, :1, 0] + 1) & (pool.c > _LEAST_CONSTANT)
        if far.any():
            extra = starts[:, :1].clone()
            extra[..., 0] = w.where(far, extra[..., 0])
            starts = torch.cat([starts, extra], 1)
    rows = torch.arange(count, device=axes.device).unsqueeze(-1)
    found = _newton(trials.select(rows.expand(starts.shape[:2]).flatten()), starts.flatten(0, 1), 1e-3)
    peaks = Peaks(*(tensor.unflatten(0, starts.shape[:2]) for tensor in found))
    peaks = peaks.select((rows, peaks.height.argsort(dim=-1, descending=True)))

    # Entry (i, j) is the distance of peak j from peak i, in the standard deviations of peak i.
    distance = ((peaks.point.unsqueeze(1) - peaks.point.unsqueeze(2)) @ peaks.lower).norm(dim=-1)
    if pool is not None:  # The far peak in w is narrow, and a wide neighbour's nodes would step over it.
        distance = distance.maximum(distance.mT)
    mass = peaks.log_mass
    dropped = mass < mass.amax(-1, keepdim=True) - _NEGLIGIBLE
    for j in range(1, dropped.shape[1]):
        dropped[:, j] |= ((distance[:, :j, j] < _APART) & ~dropped[:, :j]).any(-1)
    peaks = peaks._replace(height=peaks.height.masked_fill(dropped, -torch.inf))
    order = peaks.log_mass.argsort(dim=-1, descending=True)
    return peaks.select((rows, order[:, : int((~dropped).sum(-1).max())]))


def _with_w(trials: CountRows, z: Tensor) -> Tensor:
    """Points (w, z) from rows x starts x rank factors, each with a typical w."""
    return torch.cat([trials.gamma(trials.drives(z)).mean.log().unsqueeze(-1), z], -1)


def _newton(trials: CountRows, anchor: Tensor, tolerance: float) -> Peaks:
    """Newton's method from each row's ``anchor``. The last step gains less than ``tolerance``."""
    anchor = anchor.clone()
    count, size = anchor.shape
    floor = _LEAST_CURVATURE * torch.eye(size, dtype=anchor.dtype, device=anchor.device)
    step = torch.zeros_like(anchor)
    best = anchor.new_full((count,), -torch.inf)
    gain = anchor.new_zeros(count)
    lower = floor.repeat(count, 1, 1)
    active = torch.arange(count, device=anchor.device)
    for _ in range(_MOST_STEPS):
        point = anchor[active] + step[active]
        value, gradient, precision = newton_terms(trials, point)
        flat = torch.linalg.cholesky_ex(precision - floor).info.nonzero()[:, 0]
        if len(flat):
            precision[flat] = expected_curvature(trials.select(flat), point[flat]) + floor / 10
        root = torch.linalg.cholesky_ex(precision).L
        move = torch.cholesky_solve(gradient.unsqueeze(-1), root)[..., 0]
        move /= (move.abs().amax(-1, keepdim=True) / _LONGEST_STEP).clamp_(min=1)

        better = value >= best[active]
        if not better.all():
            worse = active[~better]
            step[worse] = step[worse] / 3
            gain[worse] = gain[worse] / 3
            point, value, root, move, gradient = (v[better] for v in (point, value, root, move, gradient))
        rows = active[better]
        anchor[rows] = point
        best[rows] = value
        lower[rows] = root
        step[rows] = move
        gain[rows] = dot(gradient, move) / 2

        going = (gain[active] > tolerance).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(active):
            active = active[going]
            trials = trials.select(going)
    return Peaks(anchor + step, lower, best + gain)


class QuadratureRule(NamedTuple):
    """Nodes u and weights, with ∫ g(u) du ≈ (2π)^(d/2) Σ weight · g(u).

    Attributes:
        levels: the distinct values of the first coordinate.
        level: each node's index into them.
        rest: the other coordinates, as nodes x (d − 1).
        log_weight: one per node.
    """

    levels: Tensor
    level: Tensor
    rest: Tensor
    log_weight: Tensor


def gaussian_rule(order: int, size: int, like: Tensor) -> QuadratureRule:
    """Gauss-Hermite with ``order`` nodes on each of ``size`` axes, or else ``SIGMA_POINTS``."""
    levels, level, rest, log_weight = (torch.as_tensor(v, device=like.device) for v in _rule(order, size))
    return QuadratureRule(levels.to(like), level, rest.to(like), log_weight.to(like))


@lru_cache(maxsize=64)
def _rule(order: int, size: int) -> tuple[np.ndarray, ...]:
    """The fields of a ``QuadratureRule`` as arrays, which are made once for each order and size."""
    if order == SIGMA_POINTS:
        nodes = math.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
        log_weight = np.zeros(2 * size)
    else:
        axis, weights = np.polynomial.hermite_e.hermegauss(order)
        axis = (axis - axis[::-1]) / 2
        nodes = np.zeros((1, 0))
        log_weight = np.zeros(1)
        for _ in range(size):
            # The corners of the grid hold most of its nodes, and less mass than the rule's own error.
            i, j = np.nonzero((nodes**2).sum(1)[:, None] + axis**2 < min(14 + 2 * size + order, 42))
            nodes = np.column_stack([nodes[i], axis[j]])
            log_weight = log_weight[i] + np.log(weights[j])
    log_weight += (nodes**2).sum(1) / 2
    if order > 4:
        # An integrand that needs many nodes has heavy tails. A sinh takes the outer nodes twice as far.
        rate = min(order / 40, 0.45)
        log_weight = log_weight + np.log(np.cosh(rate * nodes)).sum(1)
        nodes = np.sinh(rate * nodes) / rate
    log_weight -= np.log(np.exp(log_weight - (nodes**2).sum(1) / 2).sum())
    return *np.unique(nodes[:, 0], return_inverse=True), nodes[:, 1:], log_weight


class NodeMap(NamedTuple):
    """The map from u to (w, z) under which the integrand near one peak per row is nearly Gaussian.

    z is linear in u. Given z, t E‖x‖² is nearly a ratio of two gamma variables, so w follows that law's
    signed root deviance, and bends with log E‖x‖².

    Attributes:
        centre: the peak, as rows x 1 x (1 + rank).
        axes: how the coordinates of u after the first move (w, z).
        slope, curve: E‖x‖² at a distance δ from the peak is 1 + slope · δ + δ' curve δ times that at it.
        shift: how each level of the first coordinate moves w.
        log_volume: the log of the Jacobian at each level.
    """

    centre: Tensor
    axes: Tensor
    slope: Tensor
    curve: Tensor
    shift: Tensor
    log_volume: Tensor

    @classmethod
    def around(cls, trials: CountRows, peak: Peaks, levels: Tensor) -> "NodeMap":
        """The map about one peak for each row."""
        centre = peak.point.unsqueeze(1)
        factor = trials.factor
        scales = diagonal(peak.lower)
        m = trials.drives(centre[..., 1:])
        power = m.square() + 1
        weight = trials.twice_variance / dot(power, trials.twice_variance).unsqueeze(-1)
        shape = trials.total
        if trials.pool is not None:  # w follows ‖x‖² only as far as the counts outweigh the weight on t.
            _, slope, of_weight, _ = trials.weight(centre[..., 0], m)
            beta = centre[..., :1].exp() * trials.twice_variance
            of_counts = dot(power, beta / (2 + 4 * beta))
            shape = (slope + of_weight).maximum(shape)
            weight *= (of_counts / (of_counts + of_weight.relu())).unsqueeze(-1)
        products = torch.cat([2 * m, factor], 1).mul_(weight) @ factor.mT
        shape = widen(shape)
        curvature = widen(scales[:, :1]).square()
        if trials.pool is not None:  # That shape is only an estimate, and must leave room for the curvature.
            shape = shape.maximum(curvature / _MOST_CURVATURE)
        inverse = _invert_deviance(widen(levels), shape, curvature)
        shift, log_slope = (tensor.to(m.dtype) for tensor in inverse)
        log_volume = log_slope - scales[:, 1:].log().sum(-1, keepdim=True)
        return cls(
            centre, invert_lower(peak.lower)[:, 1:], products[:, :1], products[:, 1:], shift, log_volume
        )

    def nodes(self, rule: QuadratureRule, which: slice) -> tuple[Tensor, Tensor]:
        """Some nodes of the rule, as rows x nodes x (1 + rank), and their log weights."""
        points = rule.rest[which] @ self.axes
        level = rule.level[which]
        delta = points[..., 1:]
        linear = dot(delta, self.slope)
        points[..., 0] += self.shift[:, level] + linear - (linear + dot(delta @ self.curve, delta)).log1p()
        return points.add_(self.centre), self.log_volume[:, level] + rule.log_weight[which]


def _invert_deviance(u: Tensor, total: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The w at which N/p · log(1 − p + p eʷ) − Nw = u²/2, and log dw/du. The curvature at 0 is N(1 − p)."""
    rest = (curvature / total).clamp(max=_MOST_CURVATURE)
    p = 1 - rest
    scale = (total * rest).rsqrt()
    middle = u == 0
    u = torch.where(middle, 1.0, u)
    w = scale * u
    for _ in range(5):  # The function is convex, and nearly straight where this start is poor.
        growth = w.expm1()
        excess = ((p * growth).log1p() / p - w) - u.square() / (2 * total)
        w = (w - excess * (1 / growth + p) / rest).clamp(-60, 60)
    slope = u * (1 / w.expm1() + p) / (total * rest)
    return torch.where(middle, 0.0, w), torch.where(middle, scale, slope).log()
