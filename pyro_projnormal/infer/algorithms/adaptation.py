"""Tuning HMC from the draws of many chains: the metric, the length of a trajectory, and the step size."""

import math

import torch
from torch import Tensor

from .hmc import Metric

# The most dimensions in which correlations are estimated. The cost is cubic in it.
_LARGEST_SUBSPACE = 256
# A direction is corrected only if its variance is off by more than this factor, as in nutpie.
_CUTOFF = 2.0


def estimate_metric(positions: Tensor, gradients: Tensor) -> Metric:
    """The diagonal plus low-rank metric that best whitens both the draws and their gradients, one to a row.

    It is the geometric mean of the draws' covariance and the inverse of the gradients' (Seyboldt, Carlson and
    Carpenter 2026). For a Gaussian that is exact once there are more draws than dimensions.
    """
    x, g = positions - positions.mean(0), gradients - gradients.mean(0)
    scale = (x.norm(dim=0) / g.norm(dim=0)).sqrt()
    scale = scale.where(scale.isfinite() & (scale > 0), 1.0)
    x, g = x / scale, g * scale
    basis = torch.eye(min(x.shape[1], _LARGEST_SUBSPACE), dtype=x.dtype, device=x.device)
    if x.shape[1] > _LARGEST_SUBSPACE:  # The widest directions of each: the softest and the stiffest.
        widest = [_principal_directions(rows, _LARGEST_SUBSPACE // 2) for rows in (x, g)]
        basis = torch.linalg.qr(torch.cat(widest, 1)).Q
    x, g = x @ basis, g @ basis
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


def trajectory_length(positions: Tensor, metric: Metric) -> float:
    """A quarter of the period of the widest direction that whitening leaves, from ``(draws, chains, size)``.

    The direction is found on half of the chains and measured on the others, since with few draws in many
    dimensions some direction is always wide by chance.
    """
    z = metric.whiten(positions - positions.mean((0, 1)))
    first, second = z[:, ::2].flatten(0, 1), z[:, 1::2].flatten(0, 1)
    principal = [
        (b @ _principal_directions(a, 4)).square().mean(0) for a, b in ((first, second), (second, first))
    ]
    variance = max(float(torch.stack(principal).mean(0).max()), float(z.square().mean((0, 1)).max()), 1.0)
    return math.pi / 2 * math.sqrt(variance)


def adapted_step_size(step_size: float, acceptance: float, target: float, iteration: int) -> float:
    """A Robbins-Monro update towards the target acceptance, at the ``iteration``, from 1, of a window."""
    surplus = max((acceptance - target) / (1 - target), -3.0)
    return step_size * math.exp(0.5 * surplus / math.sqrt(iteration))
