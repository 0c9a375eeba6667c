"""Jacobians and Hessians by finite differences, which ask for no second derivative of the function."""

from collections.abc import Callable

import torch
from torch import Tensor

from .problem import Objective, Residuals

# No direction counts as flatter than this part of the median curvature, or a step along it would be huge.
_FLATTEST = 1e-4


def directional_derivatives(
    function: Callable[[Tensor], Tensor], directions: Tensor, step: float, central: bool = False
) -> Tensor:
    """The derivative along each row of ``directions``. ``function`` maps a batch of offsets to values."""
    if central:
        ahead, behind = function(step * torch.cat([directions, -directions])).chunk(2)
        return (ahead - behind) / (2 * step)
    values = function(torch.cat([torch.zeros_like(directions[:1]), step * directions]))
    return (values[1:] - values[0]) / step


def jacobian(function: Residuals, x: Tensor, batch: int, step: float = 1e-6, central: bool = False) -> Tensor:
    """The transposed Jacobian: one row per entry of x. ``function`` takes ``batch`` points at a time."""

    def values(offsets: Tensor) -> Tensor:
        return torch.cat([function(points) for points in (x + offsets).split(batch)])

    return directional_derivatives(values, torch.eye(len(x), dtype=x.dtype, device=x.device), step, central)


def hessian(objective: Objective, x: Tensor, *, step: float = 1e-5, central: bool = True) -> Tensor:
    """The symmetric Hessian at x, from differences of the gradient, with NaN where there is no gradient.

    Central differences cost two gradients per entry of x, and forward ones cost one. The default step, the
    cube root of float64's precision, suits central differences in entries whose scale is near 1.
    """
    rows = jacobian(lambda points: objective(points[0])[1][None], x, 1, step, central)
    return (rows + rows.T) / 2


def newton_stretch(objective: Objective, x: Tensor) -> Tensor | None:
    """The preconditioner M that takes the curvature in z, at x + Mz, to 1; None if there is no curvature."""
    matrix = hessian(objective, x, step=1e-6, central=False)
    if not matrix.isfinite().all() or not matrix.any():
        return None
    values, basis = torch.linalg.eigh(matrix)
    return basis * (values.abs() + _FLATTEST * values.abs().median()).rsqrt()
