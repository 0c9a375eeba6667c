"""Finding where the integrand of P(k) has its mass."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import diagonal, dot
from .integrand import Trials, expected_curvature, newton_terms, regress_on_factors

_MOST_STEPS = 60
# The longest step, in log t or in prior standard deviations: the integrand is far from quadratic beyond.
_LONGEST_STEP = 2.0
# A flatter Hessian would spread the nodes far wider than the prior, so the expected curvature stands in.
_LEAST_CURVATURE = 0.3
# Peaks within this many standard deviations of a higher one are left to its nodes.
_APART = 4.0
# A peak that is this many nats lighter than the heaviest adds nothing.
_NEGLIGIBLE = 18.0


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

    def select(self, rows: Tensor | tuple[Tensor, Tensor]) -> "Peaks":
        """Index every tensor alike."""
        return Peaks(*(tensor[rows] for tensor in self))


def nearest_peak(trials: Trials) -> Peaks:
    """The peak that is uphill from a linear estimate of z, to within a fraction of its width."""
    start = regress_on_factors(trials)
    return Peaks(*(tensor.unsqueeze(1) for tensor in _newton(trials, start, 0.3)))


def all_peaks(trials: Trials) -> Peaks:
    """The distinct peaks that are uphill from z = 0 and from both ends of each principal axis of W.

    Only x² is seen, so where the factors can change the sign of x there can be several.
    """
    count, rank = trials.factor.shape[:2]
    axes = 1.5 * torch.linalg.eigh(trials.factor @ trials.factor.mT).eigenvectors.mT
    starts = torch.cat([axes.new_zeros(count, 1, rank), axes, -axes], 1)
    rows = torch.arange(count, device=axes.device).unsqueeze(-1)
    found = _newton(trials.select(rows.expand(starts.shape[:2]).flatten()), starts.flatten(0, 1), 1e-3)
    peaks = Peaks(*(tensor.unflatten(0, starts.shape[:2]) for tensor in found))
    peaks = peaks.select((rows, peaks.height.argsort(dim=-1, descending=True)))

    # Entry (i, j) is the distance of peak j from peak i, in the standard deviations of peak i.
    distance = ((peaks.point.unsqueeze(1) - peaks.point.unsqueeze(2)) @ peaks.lower).norm(dim=-1)
    mass = peaks.log_mass
    dropped = mass < mass.amax(-1, keepdim=True) - _NEGLIGIBLE
    for j in range(1, dropped.shape[1]):
        dropped[:, j] |= ((distance[:, :j, j] < _APART) & ~dropped[:, :j]).any(-1)
    peaks = peaks._replace(height=peaks.height.masked_fill(dropped, -torch.inf))
    order = peaks.log_mass.argsort(dim=-1, descending=True)
    return peaks.select((rows, order[:, : int((~dropped).sum(-1).max())]))


def _newton(trials: Trials, z: Tensor, tolerance: float) -> Peaks:
    """Newton's method on each row, until its next step would gain less than ``tolerance``. That is taken."""
    anchor = torch.cat([trials.gamma(trials.drives(z.unsqueeze(1))).mean.log(), z], -1)
    count, size = anchor.shape
    floor = _LEAST_CURVATURE * torch.eye(size, dtype=z.dtype, device=z.device)
    step, best, gain = (
        torch.zeros_like(anchor),
        anchor.new_full((count,), -torch.inf),
        anchor.new_zeros(count),
    )
    lower, active = floor.repeat(count, 1, 1), torch.arange(count, device=z.device)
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
            step[worse], gain[worse] = step[worse] / 3, gain[worse] / 3
            point, value, root, move, gradient = (v[better] for v in (point, value, root, move, gradient))
        rows = active[better]
        anchor[rows], best[rows], lower[rows], step[rows] = point, value, root, move
        gain[rows] = dot(gradient, move) / 2

        going = (gain[active] > tolerance).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(active):
            active, trials = active[going], trials.select(going)
    return Peaks(anchor + step, lower, best + gain)
