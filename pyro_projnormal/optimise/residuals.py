"""Least squares: Levenberg-Marquardt, and Broyden's method for residuals that can be made to vanish."""

import torch
from torch import Tensor

from .curvature import Residuals, jacobian
from .lbfgs import Minimum

# The damping, as a part of the largest curvature. It starts at Marquardt's usual value. Below the least it
# is lost in rounding, and above the most a step is too short to gain anything.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-15
_MOST_DAMPING = 1e6
# Geodesic acceleration (Transtrum and Sethna 2012) is measured over this part of a step.
_PROBE = 0.1
# If it exceeds this multiple of the step, the parabola that it describes is not to be trusted.
_LARGEST_BEND = 1.5
# So many steps in a row that each gain less than this part of the value show a residual that will not vanish.
_SLOW_STEPS = 3
_SLOW_GAIN = 1e-3
# A Broyden step makes progress if it leaves less than this part of the value. Near a root it leaves far less.
_PROGRESS = 0.7
# The Jacobian is measured again after this many steps without progress, and at most this often in all.
_MISSES = 2
_JACOBIANS = 3
# Added to J'J, relative to its largest entry, so that a direction that changes nothing is not taken.
_RIDGE = 1e-8


def _half_square(residual: Tensor) -> float:
    """½‖r‖², the value that is minimised."""
    return float(residual @ residual) / 2


def least_squares(
    residuals: Residuals, start: Tensor, *, batch: int, tolerance: float, max_iterations: int
) -> tuple[Minimum, Tensor]:
    """Lower ½‖r‖² by Levenberg-Marquardt steps with geodesic acceleration, which follow a curved valley.

    It has converged if the value falls below ``tolerance``. With a residual that cannot vanish it slows down
    and stops, for ``minimise`` to finish. To that end it also returns a matrix M such that the curvature
    in z, where x = Mz, is near 1.
    """
    x = start
    residual = residuals(start)
    value = _half_square(residual)
    damping = _FIRST_DAMPING
    slow_steps = 0
    iteration = 0
    preconditioner = torch.eye(len(x), dtype=x.dtype, device=x.device)
    while value > tolerance and slow_steps < _SLOW_STEPS and iteration < max_iterations:
        rows = jacobian(residuals, x, batch)
        if not rows.isfinite().all():
            break
        iteration += 1

        # In the eigenvectors of J'J, each trial of another damping costs only a division.
        curvatures, basis = torch.linalg.eigh(rows @ rows.T)
        curvatures = curvatures.clamp(min=0)
        rows = basis.T @ rows
        largest = float(curvatures[-1])
        before = value
        while damping < _MOST_DAMPING:
            inverse = (curvatures + damping * largest).reciprocal()
            velocity = -inverse * (rows @ residual)
            probes = residuals(x + torch.outer(x.new_tensor([_PROBE, -_PROBE]), basis @ velocity))
            acceleration = -inverse * (rows @ (probes.sum(0) - 2 * residual)) / _PROBE**2
            if acceleration.norm() <= _LARGEST_BEND * velocity.norm() or velocity.norm() < 1e-6:
                point = x + basis @ (velocity + acceleration / 2)
                new_residual = residuals(point)
                reached = _half_square(new_residual)
                if reached < value:
                    x = point
                    residual = new_residual
                    value = reached
                    damping = max(damping / 10, _LEAST_DAMPING)
                    break
            damping *= 3
        ridge = max(min(damping, _FIRST_DAMPING), 1e-10) * largest
        preconditioner = basis * (curvatures + ridge).rsqrt()

        if value == before:  # No damping gave a step that gains, so there is no point in another try.
            slow_steps = _SLOW_STEPS
        elif before - value < _SLOW_GAIN * before:
            slow_steps += 1
        else:
            slow_steps = 0

    if value <= tolerance:
        message = "converged"
    elif slow_steps >= _SLOW_STEPS:
        message = "slowed down"
    else:
        message = "reached max_iterations"
    return Minimum(x, value, value <= tolerance, iteration, message), preconditioner


def find_root(
    residuals: Residuals, start: Tensor, *, batch: int, tolerance: float, max_iterations: int
) -> Minimum:
    """Drive ½‖r‖² below ``tolerance`` by Broyden's method, which takes one value of r a step.

    A step moves no entry of x by more than 1. It stops once its progress slows, as it will if there is no
    root, and never ends above its start.
    """
    x = start
    residual = residuals(start)
    value = _half_square(residual)
    iteration = 0
    for _ in range(_JACOBIANS):
        if not value > tolerance or iteration == max_iterations:
            break
        rows = jacobian(residuals, x, batch)
        gram = rows @ rows.T
        lower, failed = torch.linalg.cholesky_ex(gram + (_RIDGE * gram.max()).expand_as(x).diag())
        if failed:
            break
        inverse = torch.cholesky_solve(rows, lower)  # The pseudo-inverse of the Jacobian.

        before = value
        misses = 0
        longest = 1.0
        while value > tolerance and misses < _MISSES and iteration < max_iterations:
            step = -inverse @ residual
            step = step * (longest / step.abs().max()).clamp(max=1)
            new_residual = residuals(x + step)
            iteration += 1
            reached = _half_square(new_residual)
            if reached < _PROGRESS * value:
                misses = 0
            else:
                misses += 1
            if new_residual.isfinite().all():  # Broyden's update, by the Sherman-Morrison formula.
                image = inverse @ (new_residual - residual)
                inverse = inverse + torch.outer(step - image, step @ inverse) / (step @ image)
            if reached < value:
                x = x + step
                residual = new_residual
                value = reached
            else:
                longest = float(step.abs().max()) / 2
        if not value < 0.1 * before:  # Another Jacobian is worth its cost only if this one gained tenfold.
            break
    if value <= tolerance:
        return Minimum(x, value, True, iteration, "converged")
    return Minimum(x, value, False, iteration, "slowed down")
