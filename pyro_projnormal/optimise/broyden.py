"""Broyden's method, for residuals that can be made to vanish."""

import torch
from torch import Tensor

from .differences import jacobian
from .problem import Minimum, Residuals

# A step counts as progress if it leaves less than this part of the value. Near a root it leaves far less.
_PROGRESS = 0.7
# The Jacobian is measured again after this many steps without progress, and at most this often in all.
_MISSES = 2
_JACOBIANS = 3
# Added to J'J, relative to its largest entry, so that a direction that changes nothing is not taken.
_RIDGE = 1e-8


def find_root(
    residuals: Residuals, start: Tensor, *, batch: int, tolerance: float, max_iterations: int
) -> Minimum:
    """Drive ½‖r‖² below ``tolerance``, at one value of r a step and no gradient.

    A step moves no entry of x by more than 1. It stops as soon as it loses its pace, as it will if there is
    no root, and never ends above its start.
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
