"""Least squares: Levenberg-Marquardt, and Broyden's method for residuals that can be made to vanish."""

import torch
from torch import Tensor

from .curvature import Residuals, jacobian
from .lbfgs import Minimum

# The damping, as a part of the largest curvature. It starts at Marquardt's usual value. Below the least it
# is lost in rounding, and above the most a step is too short to gain anything.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-15, 1e6
# The acceleration is measured over this part of a step. Beyond this multiple of the step, the parabola that
# it describes is not to be trusted.
_PROBE, _LARGEST_BEND = 0.1, 1.5
# Three steps in a row that each gain less than this part of the value show a residual that will not vanish.
_SLOW = 1e-3
# A Broyden step makes progress if it leaves less than this part of the value. Near a root it leaves far less.
_PROGRESS = 0.7
# The Jacobian is measured again after this many steps without progress, and at most this often in all.
_MISSES = 2
_JACOBIANS = 3
# Added to J'J, relative to its largest entry, so that a direction that changes nothing is not taken.
_RIDGE = 1e-8


def least_squares(
    residuals: Residuals, start: Tensor, *, batch: int, tolerance: float, max_iterations: int
) -> tuple[Minimum, Tensor]:
    """Lower ½‖r‖² by Levenberg-Marquardt steps with geodesic acceleration, which follow a curved valley.

    It has converged if the value falls below ``tolerance``. With a residual that cannot vanish it slows down
    and stops, for ``minimise`` to finish. To that end it also returns a matrix M such that the curvature
    in z, where x = Mz, is near 1.
    """
    x, residual = start, residuals(start)
    value, damping, slow, iteration = float(residual @ residual) / 2, _FIRST_DAMPING, 0, 0
    preconditioner = torch.eye(len(x), dtype=x.dtype, device=x.device)
    while value > tolerance and slow < 3 and iteration < max_iterations:
        rows = jacobian(residuals, x, batch)
        if not rows.isfinite().all():
            break
        iteration += 1
        values, basis = torch.linalg.eigh(rows @ rows.T)
        values, rows = values.clamp(min=0), basis.T @ rows
        before, top = value, float(values[-1])
        while damping < _MOST_DAMPING:
            inverse = (values + damping * top).reciprocal()
            velocity = -inverse * (rows @ residual)
            probes = residuals(x + torch.outer(x.new_tensor([_PROBE, -_PROBE]), basis @ velocity))
            acceleration = -inverse * (rows @ (probes.sum(0) - 2 * residual)) / _PROBE**2
            if acceleration.norm() <= _LARGEST_BEND * velocity.norm() or velocity.norm() < 1e-6:
                point = x + basis @ (velocity + acceleration / 2)
                new = residuals(point)
                if float(new @ new) / 2 < value:
                    x, residual, value = point, new, float(new @ new) / 2
                    damping = max(damping / 10, _LEAST_DAMPING)
                    break
            damping *= 3
        preconditioner = basis * (values + max(min(damping, _FIRST_DAMPING), 1e-10) * top).rsqrt()
        slow = 3 if value == before else slow + 1 if before - value < _SLOW * before else 0
    message = "converged" if value <= tolerance else "slowed down" if slow >= 3 else "reached max_iterations"
    return Minimum(x, value, value <= tolerance, iteration, message), preconditioner


def find_root(
    residuals: Residuals, start: Tensor, *, batch: int, tolerance: float, max_iterations: int
) -> Minimum:
    """Drive ½‖r‖² below ``tolerance`` by Broyden's method, which takes one value of r a step.

    A step moves no entry of x by more than 1. It stops once its progress slows, as it will if there is no
    root, and never ends above its start.
    """
    x, residual = start, residuals(start)
    value, iteration = float(residual @ residual) / 2, 0
    for _ in range(_JACOBIANS):
        if not value > tolerance or iteration == max_iterations:
            break
        rows, before, misses, reach = jacobian(residuals, x, batch), value, 0, 1.0
        gram = rows @ rows.T
        lower, failed = torch.linalg.cholesky_ex(gram + (_RIDGE * gram.max()).expand_as(x).diag())
        if failed:
            break
        inverse = torch.cholesky_solve(rows, lower)
        while value > tolerance and misses < _MISSES and iteration < max_iterations:
            step = -inverse @ residual
            step = step * (reach / step.abs().max()).clamp(max=1)
            new, iteration = residuals(x + step), iteration + 1
            reached = float(new @ new) / 2
            misses = 0 if reached < _PROGRESS * value else misses + 1
            if new.isfinite().all():
                image = inverse @ (new - residual)
                inverse = inverse + torch.outer(step - image, step @ inverse) / (step @ image)
            if reached < value:
                x, residual, value = x + step, new, reached
            else:
                reach = float(step.abs().max()) / 2
        if not value < 0.1 * before:  # A whole Jacobian did not buy one digit.
            break
    return Minimum(
        x, value, value <= tolerance, iteration, "converged" if value <= tolerance else "slowed down"
    )
