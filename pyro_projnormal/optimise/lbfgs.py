"""L-BFGS on a flat tensor.

torch's L-BFGS does not back away from an infinite value, and SciPy's works on the CPU only.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .root import Root

# Maps x to the value and its gradient.
Objective = Callable[[Tensor], tuple[float, Tensor]]

# Steps remembered. A gradient costs far more than applying them, so it keeps more than the usual 10,
# but no more than fit in 64 MB each for the steps and for the changes of gradient.
_MEMORY = 40
_MEMORY_ELEMENTS = 2**23
# Each failed trial at least halves the step, so this many span 12 orders of magnitude.
_TRIALS = 40
# When no step lowers the value, a predicted gain below this fraction of it is put down to rounding.
_ROUNDING = 1e-7
# A search is given up once this many iterations at its present pace would not reach its rival.
_PATIENCE = 100
# The constants c₁ and c₂ of the Wolfe conditions, at their usual values (Nocedal and Wright 2006).
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE_CONDITION = 0.9


class Minimum(NamedTuple):
    """Where a search ended, and why."""

    x: Tensor
    value: float
    converged: bool
    iterations: int
    message: str


class _Iterate(NamedTuple):
    """A point at which the objective has been evaluated."""

    x: Tensor
    value: float
    gradient: Tensor


def objective_of(loss: Callable[[Tensor], Tensor], *out_of_bounds: type[Exception]) -> Objective:
    """A loss with its gradient by autograd. It is infinite where it is NaN, or raises one of these errors."""

    @torch.enable_grad()
    def objective(x: Tensor) -> tuple[float, Tensor]:
        """The loss and its gradient at x."""
        x = x.detach().requires_grad_()
        with suppress(*out_of_bounds):
            value = loss(x)
            if value.isfinite():
                return float(value.detach()), torch.autograd.grad(value, x)[0]
        return math.inf, torch.zeros_like(x)

    return objective


def minimise(
    objective: Objective,
    start: Tensor,
    *,
    tolerance: float,
    max_iterations: int,
    relative: float = 0.0,
    rival: float = math.inf,
    preconditioner: Tensor | Root | None = None,
    first_step: float = 1.0,
) -> Minimum:
    """Minimise by L-BFGS. It never ends above its start, and backs away from infinite and NaN values.

    Args:
        objective: maps x to the value and its gradient. It works best with curvature near 1.
        start: a flat tensor.
        tolerance: it has converged once the last gain, and the gain predicted next, are both below
            ``tolerance + relative * |value|``.
        max_iterations: the most steps to take.
        relative: see ``tolerance``.
        rival: the best value of another search. This one stops once it is too slow to get below that.
        preconditioner: M, as a square matrix, the vector of its diagonal, or a ``Root``. The search
            is over z in ``start + Mz``, so MM' should be near the inverse Hessian.
        first_step: the greatest length of the first trial step, in z.
    """
    search = partial(
        _lbfgs,
        tolerance=tolerance,
        max_iterations=max_iterations,
        relative=relative,
        rival=rival,
        first_step=first_step,
    )
    if preconditioner is None:
        return search(objective, start)
    if isinstance(preconditioner, Root):
        root = preconditioner
    elif preconditioner.dim() == 1:
        root = Root.of_diagonal(preconditioner)
    else:
        root = Root((), preconditioner)

    def preconditioned(z: Tensor) -> tuple[float, Tensor]:
        """The objective at start + Mz, with its gradient in z."""
        value, gradient = objective(start + root.matvec(z))
        return value, root.rmatvec(gradient)

    end = search(preconditioned, torch.zeros_like(start))
    return end._replace(x=start + root.matvec(end.x))


def _lbfgs(
    objective: Objective,
    start: Tensor,
    *,
    tolerance: float,
    max_iterations: int,
    relative: float,
    rival: float,
    first_step: float,
) -> Minimum:
    """The iterations of ``minimise``, without a preconditioner."""
    x = start
    value, gradient = objective(x)
    if not _finite(value, gradient):
        return Minimum(x, value, False, 0, "the objective is not finite at the start")
    memory = _Memory(x, first_step)
    gain = 0.0
    pace = math.inf  # The larger of the last two gains.
    for iteration in range(max_iterations + 1):
        direction = memory.direction(gradient)
        slope = float(direction @ gradient)
        predicted_gain = abs(slope) / 2
        enough = tolerance + relative * abs(value)
        # Before the first step the curvature is unknown, so a small gradient proves nothing.
        if slope == 0 or (iteration > 0 and max(gain, predicted_gain) <= enough):
            return Minimum(x, value, True, iteration, "converged")
        if iteration == max_iterations:
            break
        if value - rival > _PATIENCE * max(pace, abs(slope)):
            return Minimum(x, value, True, iteration, "fell behind its rival")

        found = None
        if slope < 0:
            found = _line_search(objective, x, value, direction, slope, enough)
        if found is None and memory.size:  # Forget the curvature, and try steepest descent.
            memory = _Memory(x, first_step)
            direction = memory.direction(gradient)
            found = _line_search(objective, x, value, direction, float(direction @ gradient), enough)
        if found is None:
            if predicted_gain <= max(enough, _ROUNDING * max(abs(value), 1)):
                return Minimum(x, value, True, iteration, "converged to rounding error")
            return Minimum(x, value, False, iteration, "no step lowers the objective")

        memory.add(found.x - x, found.gradient - gradient)
        pace = max(gain, value - found.value)
        gain = value - found.value
        x, value, gradient = found
    return Minimum(x, value, False, max_iterations, "reached max_iterations")


def _finite(value: float, gradient: Tensor) -> bool:
    """Whether a value and its gradient are both finite."""
    return math.isfinite(value) and math.isfinite(gradient.sum())


def _line_search(
    objective: Objective, x: Tensor, value: float, direction: Tensor, slope: float, enough: float
) -> _Iterate | None:
    """A point that meets the weak Wolfe conditions, or else the best that lowers the value, or None.

    ``slope`` is the derivative along ``direction`` at x. It gives up on steps too short to gain ``enough``.
    """
    step = 1.0
    best = None
    lowest = value
    has_overshot = False
    for _ in range(_TRIALS):
        point = torch.add(x, direction, alpha=step)
        reached, gradient = objective(point)
        finite = _finite(reached, gradient)
        if finite and reached < min(value + _SUFFICIENT_DECREASE * step * slope, lowest):
            best = _Iterate(point, reached, gradient)
            lowest = reached
            if has_overshot or float(gradient @ direction) >= _CURVATURE_CONDITION * slope:
                break
            step *= 4
            continue
        has_overshot = True
        if best is not None or -slope * step <= max(1e-3 * enough, 1e-16 * abs(value)):
            break
        if finite:  # Go back to the minimum of the parabola through both values and the slope.
            shrinkage = -slope * step / (2 * (reached - value - slope * step))
        else:
            shrinkage = 0.25
        step *= min(max(shrinkage, 0.1), 0.5)
    return best


class _Memory:
    """The latest steps and changes of gradient, applied in the compact form of Byrd, Nocedal and Schnabel."""

    def __init__(self, like: Tensor, first_step: float) -> None:
        self._limit = max(5, min(_MEMORY, _MEMORY_ELEMENTS // max(len(like), 1)))
        self._steps = like.new_zeros(0, len(like))
        self._changes = like.new_zeros(0, len(like))
        self._products = like.new_zeros(0, 0)  # The upper triangle of steps @ changes'.
        self._scale = 1.0
        self._first_step = first_step

    @property
    def size(self) -> int:
        """How many steps are remembered."""
        return len(self._steps)

    def add(self, step: Tensor, change: Tensor) -> None:
        """Remember a step and its change of gradient, if they show positive curvature. The oldest may go."""
        curvature = float(step @ change)
        square = float(change @ change)
        if not curvature > 1e-12 * math.sqrt(square * float(step @ step)):
            return
        first = int(self.size == self._limit)
        self._steps = torch.cat([self._steps[first:], step[None]])
        self._changes = torch.cat([self._changes[first:], change[None]])
        self._products = torch.nn.functional.pad(self._products[first:, first:], (0, 1, 0, 1))
        self._products[:, -1] = self._steps @ change
        self._scale = curvature / square

    def direction(self, gradient: Tensor) -> Tensor:
        """The quasi-Newton step. With no memory it is steepest descent, no longer than the first step."""
        if not self.size:
            return -gradient / max(float(gradient.norm()) / self._first_step, 1.0)
        steps = self._steps
        changes = self._changes
        products = self._products
        first = torch.linalg.solve_triangular(products, (steps @ gradient)[:, None], upper=True)[:, 0]
        inner = (gradient - first @ changes) * self._scale
        right = products.diagonal() * first - changes @ inner
        second = torch.linalg.solve_triangular(products.T, right[:, None], upper=False)[:, 0]
        return -(inner + second @ steps)
