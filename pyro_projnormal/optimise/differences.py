"""Derivatives by finite differences, which ask for no second derivative of the function."""

import torch
from torch import Tensor

from .problem import Objective, Residuals

# No direction counts as flatter than this part of the median curvature, or a step along it would be huge.
_FLATTEST = 1e-4


def jacobian(function: Residuals, x: Tensor, batch: int, step: float = 1e-6) -> Tensor:
    """Forward differences, one row per entry of x. ``function`` takes ``batch`` points at a time."""
    points = torch.cat([x[None], x + step * torch.eye(len(x), dtype=x.dtype, device=x.device)])
    values = torch.cat([function(chunk) for chunk in points.split(batch)])
    return (values[1:] - values[0]) / step


def newton_stretch(objective: Objective, x: Tensor) -> Tensor | None:
    """The matrix M that takes the curvature in z, at x + Mz, to 1. It costs a gradient per entry of x."""
    hessian = jacobian(lambda points: objective(points[0])[1][None], x, 1)
    if not hessian.isfinite().all() or not hessian.any():
        return None
    values, basis = torch.linalg.eigh((hessian + hessian.T) / 2)
    return basis * (values.abs() + _FLATTEST * values.abs().median()).rsqrt()
