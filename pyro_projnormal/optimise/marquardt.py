"""Levenberg-Marquardt steps, for badly conditioned least squares."""

import torch
from torch import Tensor

from .differences import jacobian
from .problem import Minimum, Residuals


def least_squares(
    residuals: Residuals, start: Tensor, *, batch: int, tolerance: float, max_iterations: int
) -> tuple[Minimum, Tensor]:
    """Lower ½‖r‖² by Levenberg-Marquardt steps with geodesic acceleration, which follow a curved valley.

    It has converged if the value falls below ``tolerance``. With a residual that cannot vanish it slows down
    and stops, for ``minimise`` to finish. To that end it also returns a matrix M such that the curvature
    in z, where x = Mz, is near 1.
    """
    x, residual = start, residuals(start)
    value, damping, slow, iteration = float(residual @ residual) / 2, 1e-3, 0, 0
    stretch = torch.eye(len(x), dtype=x.dtype, device=x.device)
    while value > tolerance and slow < 3 and iteration < max_iterations:
        rows = jacobian(residuals, x, batch)
        if not rows.isfinite().all():
            break
        iteration += 1
        values, basis = torch.linalg.eigh(rows @ rows.T)
        values, rows = values.clamp(min=0), basis.T @ rows
        before, top = value, float(values[-1])
        while damping < 1e6:
            inverse = (values + damping * top).reciprocal()
            velocity = -inverse * (rows @ residual)
            probes = residuals(x + torch.outer(x.new_tensor([0.1, -0.1]), basis @ velocity))
            acceleration = -inverse * (rows @ (probes.sum(0) - 2 * residual)) / 0.1**2
            if acceleration.norm() <= 1.5 * velocity.norm() or velocity.norm() < 1e-6:
                point = x + basis @ (velocity + acceleration / 2)
                new = residuals(point)
                if float(new @ new) / 2 < value:
                    x, residual, value = point, new, float(new @ new) / 2
                    damping = max(damping / 10, 1e-15)
                    break
            damping *= 3
        stretch = basis * (values + max(min(damping, 1e-3), 1e-10) * top).rsqrt()
        slow = 3 if value == before else slow + 1 if before - value < 1e-3 * before else 0
    message = "converged" if value <= tolerance else "slowed down" if slow >= 3 else "reached max_iterations"
    return Minimum(x, value, value <= tolerance, iteration, message), stretch
