"""Tuning HMC from the draws of many chains: the metric, the length of a path, and the step size."""

import math

import torch
from torch import Tensor

from .hmc import Metric, Transition

# The most dimensions in which correlations are estimated. The cost is cubic in it.
_LARGEST_SUBSPACE = 256
# A direction is corrected only if its variance is off by more than this factor, as in nutpie.
_CUTOFF = 2.0
# Adam's learning rate for the log of the path length, and its β₂. It has no momentum, as in Hoffman, Radul
# and Sountsov (2021). Their rate is a quarter of this, for a warm-up that is ten times as long.
_LEARNING_RATE = 0.1
_VARIANCE_MEMORY = 0.95


def estimate_metric(positions: Tensor, gradients: Tensor) -> Metric:
    """The diagonal plus low-rank metric that best whitens both the draws and their gradients, one to a row.

    It is the geometric mean of the draws' covariance and the inverse of the gradients' (Seyboldt, Carlson and
    Carpenter 2026). For a Gaussian that is exact once there are more draws than dimensions.
    """
    x = positions - positions.mean(0)
    g = gradients - gradients.mean(0)
    scale = (x.norm(dim=0) / g.norm(dim=0)).sqrt()
    scale = scale.where(scale.isfinite() & (scale > 0), 1.0)
    x = x / scale
    g = g * scale
    basis = torch.eye(min(x.shape[1], _LARGEST_SUBSPACE), dtype=x.dtype, device=x.device)
    if x.shape[1] > _LARGEST_SUBSPACE:  # The widest directions of each: the softest and the stiffest.
        widest = [_principal_directions(rows, _LARGEST_SUBSPACE // 2) for rows in (x, g)]
        basis = torch.linalg.qr(torch.cat(widest, 1)).Q
    x = x @ basis
    g = g @ basis
    # Where the draws say nothing, this leaves the diagonal as it is.
    ridge = torch.eye(basis.shape[1]).to(x) * (1e-5 * len(x) + 1e-12 * (x.square().sum() + g.square().sum()))
    root = torch.linalg.cholesky(g.T @ g + ridge)
    values, vectors = torch.linalg.eigh(root.T @ (x.T @ x + ridge) @ root)
    half = torch.linalg.solve_triangular(root.T, vectors * values.clamp(min=0) ** 0.25, upper=True)
    variances, vectors = torch.linalg.eigh(half @ half.T)
    kept = (variances > 0) & (variances.log().abs() > math.log(_CUTOFF))
    return Metric(scale, (basis @ vectors[:, kept]).T, variances[kept].sqrt())


def _principal_directions(rows: Tensor, count: int) -> Tensor:
    """Orthonormal columns that about span the widest directions of centred rows, by subspace iteration."""
    basis = rows[:: max(len(rows) // count, 1)][:count].T
    for _ in range(2):
        basis = torch.linalg.qr(rows.T @ (rows @ basis)).Q
    return basis


class PathLength:
    """The mean length of a path in time, adapted by SNAPER (Sountsov and Hoffman 2021).

    Let s be a position's squared distance from the centre, along the widest direction that the metric leaves.
    SNAPER climbs E (s′ − s)² / length, the mean squared jump in s for each gradient that it costs.

    Args:
        positions: ``(draws, chains, size)``, which give the centre, the direction and a first length.

    Attributes:
        quarter_period: of that direction. After so long, a Gaussian has forgotten its start.
    """

    def __init__(self, positions: Tensor, metric: Metric) -> None:
        self._metric = metric
        self._centre = positions.mean((0, 1))
        self._direction, variance = _widest_direction(metric.whiten(positions - self._centre))
        self.quarter_period = math.pi / 2 * math.sqrt(max(variance, 1.0))
        self.length = self.quarter_period
        self._mean_square = 0.0
        self._updates = 0

    def update(self, before: Tensor, transition: Transition, durations: Tensor) -> None:
        """One step of Adam, from the chains' paths: where each began, how it ended and how long it took."""
        start = self._metric.whiten(before - self._centre) @ self._direction
        end = self._metric.whiten(transition.proposal - self._centre) @ self._direction
        speed = transition.velocity @ self._direction
        jump = end.square() - start.square()
        # The derivative of jump² / length in the log of the length, times the length.
        slopes = 4 * jump * end * speed * durations - jump.square()
        slope = float((transition.acceptance * slopes).nan_to_num(0.0, 0.0, 0.0).mean()) / self.length
        self._updates += 1
        self._mean_square += (1 - _VARIANCE_MEMORY) * (slope**2 - self._mean_square)
        size = math.sqrt(self._mean_square / (1 - _VARIANCE_MEMORY**self._updates))
        if size > 0:
            self.length *= math.exp(_LEARNING_RATE * slope / size)


def _widest_direction(z: Tensor) -> tuple[Tensor, float]:
    """The unit vector along which centred ``(draws, chains, size)`` vary most, and their variance along it.

    Principal directions are found on half of the chains and measured on the others, since with few draws in
    many dimensions some direction is always wide by chance. A coordinate is taken if it is wider than those.
    """
    even = z[:, ::2].flatten(0, 1)
    odd = z[:, 1::2].flatten(0, 1)
    by_coordinate = z.square().mean((0, 1))
    direction = torch.zeros_like(by_coordinate)
    direction[by_coordinate.argmax()] = 1.0
    variance = float(by_coordinate.max())
    if not len(odd):
        return direction, variance
    from_even = _principal_directions(even, 4)
    from_odd = _principal_directions(odd, 4)
    held_out = ((odd @ from_even[:, 0]).square().mean() + (even @ from_odd[:, 0]).square().mean()) / 2
    if held_out > variance:
        return _principal_directions(z.flatten(0, 1), 4)[:, 0], float(held_out)
    return direction, variance


def adapted_step_size(step_size: float, acceptance: float, target: float, iteration: int) -> float:
    """A Robbins-Monro update towards the target acceptance, at the ``iteration``, from 1, of a window."""
    surplus = max((acceptance - target) / (1 - target), -3.0)
    return step_size * math.exp(0.5 * surplus / math.sqrt(iteration))
