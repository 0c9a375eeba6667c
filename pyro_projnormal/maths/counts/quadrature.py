"""The integral over (w, z) for each row of counts, and its gradient.

Each peak of the integrand gets a Gauss-Hermite rule, whose order rises until two in a row agree. The
gradient is the mean, over the same nodes, of the gradient of the log integrand.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...data import warn_caller, widen
from ..linalg import diagonal
from .integrand import CountRows, evaluate
from .nodes import SIGMA_POINTS, NodeMap, Peaks, all_peaks, gaussian_rule, nearest_peak
from .totals import PoolParameters, log_silence, log_weight

# Every integral here leaves out this constant.
LOG_ROOT_TAU = math.log(math.tau) / 2
# The nodes on each axis of the rules that are tried in turn. Each has about half as many again as the last.
_ORDERS = (2, 3, 4, 6, 9, 14, 21, 32, 48, 72, 108, 162)
# Elements in one pass over the integrand: its temporaries then stay in the cache.
_BLOCK = 1 << 16
# How closely two orders must agree. The higher is then several times closer to the truth.
_USUAL = 2e-3
_FINE = 2e-7
# From one order to the next, the error is taken to fall to no less than this fraction.
_FASTEST_FALL = 0.2
# Where there are so few outcomes and neurons, probabilities get added up, so the fine tolerance holds.
_FEW_OUTCOMES = 10_000
_FEW_NEURONS = 10
# In float64 any row goes on toward the fine tolerance while nodes x neurons is below this, as it is cheap.
_CHEAP = 3000
# Factors that rival loc fold the integrand into lobes, which rules below this order agree in missing.
_LEAST_FOLDED = 14
# Below this ‖μ/σ‖², x can be near 0 and escape the pool, which makes a lobe too.
_WEAK_DRIVE = 30
# No rule is larger than this, and a result that is still this unsure comes with a warning.
_MOST_NODES = 500_000
_DOUBTFUL = 0.02


class Integral(NamedTuple):
    """The log integral of each row, and, if asked for, its gradient in loc, variance, factor, b, c and v."""

    value: Tensor
    gradient: Tensor | None


class NodesUsed(NamedTuple):
    """The nodes that were used: the peaks, and each row's order."""

    peaks: Peaks
    orders: Tensor


def integrate_fast(trials: CountRows, gradient: bool) -> Integral:
    """One peak, and 2 + 2 · rank sigma points."""
    return integrate(trials, trials, nearest_peak(trials), SIGMA_POINTS, gradient)


def integrate_adaptively(trials: CountRows, gradient: bool, precise: bool) -> tuple[Integral, NodesUsed]:
    """Every peak, to a tolerance. ``precise`` says that the result is wanted in float64."""
    peaks = all_peaks(trials)
    count, rank, n = trials.factor.shape
    total = trials.total[:, 0]
    pool = trials.pool
    log_outcomes = (total + n).lgamma() - (total + 1).lgamma() - math.lgamma(n)
    few = (log_outcomes < math.log(_FEW_OUTCOMES)) & (n <= _FEW_NEURONS)
    folded = 2 * trials.factor.square().sum(-1).sum(-1) > trials.loc.square().sum((1, 2))
    if pool is not None:
        fine = _USUAL / 4
    elif precise:
        fine = _FINE
    else:
        fine = 500 * _FINE
    # For a silent trial the integral is added to this chance. Its error counts by its part in the sum.
    log_silent = torch.full_like(total, -math.inf)
    if pool is not None:
        folded |= (pool.b[:, 0] > 0) & (trials.loc.square().sum((1, 2)) < _WEAK_DRIVE)
        log_silent = torch.where(pool.total > 0, -math.inf, log_silence(pool.b, pool.v) - LOG_ROOT_TAU)[:, 0]

    value = integrate(trials, trials, peaks, _ORDERS[0], False).value
    # Low orders can agree by chance, so the first pair must also agree with Laplace's approximation.
    change = (value - peaks.log_mass.logsumexp(-1)).abs()
    gradients = None
    if gradient:
        gradients = _empty_gradient(trials)
    active = torch.arange(count, device=value.device)
    orders = torch.zeros_like(active)
    for order in _ORDERS[1:]:
        if order > _ORDERS[1]:
            nodes = len(gaussian_rule(order, 1 + rank, value).level)
            if precise and nodes * n <= _CHEAP:
                usual = fine
            else:
                usual = _USUAL
            unsettled = change[active] > torch.where(few[active], fine, usual)
            active = active[unsettled | (folded[active] & (order <= _LEAST_FOLDED))]
            if not len(active) or nodes > _MOST_NODES:
                break
        rows = trials.select(active)
        result = integrate(rows, rows, peaks.select(active), order, gradient)
        gap = (result.value.logaddexp(log_silent[active]) - value[active].logaddexp(log_silent[active])).abs()
        if order == _ORDERS[1]:
            carried_fraction = 1.0
        elif pool is None:
            carried_fraction = 0.0
        else:  # The weight of Poisson counts can have a shoulder, so a sudden agreement is never trusted.
            carried_fraction = _FASTEST_FALL
        change[active] = torch.maximum(gap, carried_fraction * change[active])
        value[active] = result.value
        orders[active] = order
        if gradients is not None and result.gradient is not None:
            gradients[active] = result.gradient
    if (change > _DOUBTFUL).any():
        warn_caller(
            f"The log probability of some counts is unsure by {float(change.nan_to_num().max()):.2g} nats. "
            "Usually the factors outweigh both loc and cov_diag: lower the rank, or raise cov_diag.",
            RuntimeWarning,
        )
    return Integral(value, gradients), NodesUsed(peaks, orders)


def integrate(trials: CountRows, anchor: CountRows, peaks: Peaks, order: int, gradient: bool) -> Integral:
    """Apply one rule to ``trials``, at nodes placed around the ``peaks`` of ``anchor``.

    The two differ only in finite differences of the gradient, where the nodes must stay fixed.
    """
    result = _over_one_peak(trials, anchor, peaks, 0, order, gradient)
    for index in range(1, peaks.height.shape[1]):
        rows = peaks.height[:, index].isfinite().nonzero()[:, 0]
        if len(rows):
            part = _over_one_peak(
                trials.select(rows), anchor.select(rows), peaks.select(rows), index, order, gradient
            )
            _absorb(result, rows, part)
    return result


def _over_one_peak(
    trials: CountRows, anchor: CountRows, peaks: Peaks, index: int, order: int, gradient: bool
) -> Integral:
    """The part of the integral that belongs to each row's peak of this index, a block at a time."""
    count, rank, n = trials.factor.shape
    rule = gaussian_rule(order, 1 + rank, trials.loc)
    node_map = NodeMap.around(anchor, Peaks(*(tensor[:, index] for tensor in peaks)), rule.levels)
    shared = bool(peaks.height[:, 1:].isfinite().any())
    log_mass = peaks.log_mass.logsumexp(-1, keepdim=True)
    width = min(len(rule.level), max(_BLOCK // n, 1))
    height = max(_BLOCK // (width * n), 1)
    result = Integral(trials.loc.new_empty(count), None)
    if gradient:
        result = Integral(result.value, _empty_gradient(trials))
    # Placing the nodes does not cost by the neuron, so it takes more rows at a time.
    for group in _slices(count, height * max(n // 4, 1)):
        for nodes in _slices(len(rule.level), width):
            points, offset = NodeMap(*(tensor[group] for tensor in node_map)).nodes(rule, nodes)
            if shared:
                offset += _log_share(peaks.select(group), points, trials.pool is not None)[:, index]
            if order == SIGMA_POINTS:
                scale = None
            else:
                scale = offset + (math.log(len(rule.level)) - log_mass[group])
            weight, by_weight = _weight(trials.select(group), points, scale, gradient)
            offset += weight
            for block in _slices(len(points), height):
                rows = slice(group.start + block.start, group.start + block.stop)
                if gradient:
                    derivatives = [tensor[block] for tensor in by_weight]
                else:
                    derivatives = None
                centre = peaks.point[rows, :1]  # One for all the peaks, whose control variates then add up.
                part = _sum(trials.select(rows), points[block], offset[block], centre, derivatives)
                if nodes.start:
                    _absorb(result, rows, part)
                    continue
                for whole, piece in zip(result, part, strict=True):
                    if whole is not None and piece is not None:
                        whole[rows] = piece
    return result


def _slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most this size, which cover ``range(count)``."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _log_share(peaks: Peaks, points: Tensor, by_w: bool) -> Tensor:
    """A smooth division of the integrand among the peaks, by z and perhaps w, as rows x peaks x nodes.

    Its tails are a Student's, so that a narrow peak beside a wide one hands over gradually.
    """
    if by_w:
        first = 0
        height = peaks.height
    else:  # Leave out the first coordinate, w, and integrate over it.
        first = 1
        height = peaks.height - diagonal(peaks.lower)[..., 0].log()
    delta = points[:, None, :, first:] - peaks.point[:, :, None, first:]
    distance = (delta @ peaks.lower[..., first:, first:]).square().sum(-1)
    return (height.unsqueeze(-1) - 10 * (distance / 20).log1p()).log_softmax(1)


def _empty_gradient(trials: CountRows) -> Tensor:
    """Room for each row's gradient: in μ, D and W, and for Poisson counts in b, c and v."""
    count, rank, n = trials.factor.shape
    width = (2 + rank) * n
    if trials.pool is not None:
        width += 3
    return trials.loc.new_empty(count, width)


def _weight(
    trials: CountRows, points: Tensor, scale: Tensor | None, gradient: bool
) -> tuple[Tensor, list[Tensor]]:
    """The weight on t at each node, and the derivatives that ``log_weight`` gives.

    exp(f + scale) is a node's part in the integral, over that of an average node. The fast rule has none.
    """
    if trials.pool is None:
        return trials.total * points[..., 0], []
    if trials.pool.unrecorded is None:
        m = trials.loc
    else:
        m = trials.drives(points[..., 1:])
    if scale is None:
        log_rest = None
    else:
        log_rest = evaluate(trials, points, 0).value + scale
    return log_weight(trials.pool, points[..., 0], m, log_rest, gradient)


def _sum(
    trials: CountRows, points: Tensor, offset: Tensor, centre: Tensor, by_weight: list[Tensor] | None
) -> Integral:
    """Add up the nodes, whose log weights are ``offset``. Without ``by_weight`` there is no gradient."""
    found = evaluate(trials, points, int(by_weight is not None))
    terms = found.value.add_(offset)
    value = terms.logsumexp(-1)
    if by_weight is None:
        return Integral(value, None)
    by_m, by_beta = found.slopes
    pool = trials.pool
    weights = terms.softmax(-1).unsqueeze(1)
    t = points[..., 0].exp().unsqueeze(1)
    by_variance = (weights * t) @ by_beta.div_(found.h) * (trials.twice_variance > 0)
    by_pool = []
    if pool is not None:
        by_w = by_weight[0] + (t * (trials.twice_variance @ by_beta.mT))[:, 0]
        by_pool = [_pool_gradient(pool, weights, points[..., 0] - centre[..., 0], by_w, by_weight[1:4])]
        if pool.unrecorded is not None:
            by_m += by_weight[4]
            by_variance += weights @ by_weight[5] * (pool.unrecorded > 0)
    by_gaussian = torch.cat([weights @ by_m, by_variance, (weights * points[..., 1:].mT) @ by_m], 1)
    return Integral(value, torch.cat([by_gaussian.flatten(1), *by_pool], 1))


def _pool_gradient(
    pool: PoolParameters, weights: Tensor, delta: Tensor, by_w: Tensor, scores: list[Tensor]
) -> Tensor:
    """The gradient in b, c and v, from their ``scores`` at nodes that are ``delta`` from the peak in w.

    As b and v go to 0 the weight narrows to a variance of 2b + v, and their scores grow like its inverse
    while their means stay finite. By Stein's identity 1 + δ ∂f/∂w has mean 0, and it cancels that growth.
    """
    variance = 2 * pool.b + pool.v
    control = (1 + delta * by_w) / (variance * (1 + variance * pool.total).square())
    by_b, by_c, by_v = scores
    columns = torch.stack([by_b + control, by_c, by_v + control / 2], -1)
    return (widen(weights) @ columns)[:, 0].to(weights.dtype)


def _absorb(whole: Integral, rows: Tensor | slice, part: Integral) -> None:
    """Add a part of the integral to some rows of the whole."""
    value = torch.logaddexp(whole.value[rows], part.value)
    if whole.gradient is not None and part.gradient is not None:
        whole.gradient[rows] = whole.gradient[rows].lerp(part.gradient, (part.value - value).exp()[:, None])
    whole.value[rows] = value
