"""The optimiser: L-BFGS on a flat tensor, and Levenberg-Marquardt steps for badly conditioned least squares.

torch's L-BFGS does not back away from an infinite value, and SciPy's works on the CPU only.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Tensor]]
Residuals = Callable[[Tensor], Tensor]

_MEMORY = 40
_MEMORY_ELEMENTS = 2**23
_TRIALS = 40
# When no step lowers the value, a predicted gain below this fraction of it is put down to rounding.
_ROUNDING = 1e-7
# A search is given up once this many iterations at its present pace would not reach its rival.
_PATIENCE = 100


class Minimum(NamedTuple):
    """Where a search ended, and why."""

    x: Tensor
    value: float
    converged: bool
    iterations: int
    message: str


def minimise(
    objective: Objective,
    start: Tensor,
    *,
    tolerance: float,
    max_iterations: int,
    relative: float = 0.0,
    rival: float = math.inf,
) -> Minimum:
    """Minimise by L-BFGS. It never ends above its start, and backs away from infinite and NaN values.

    Args:
        objective: maps x to the value and its gradient. It works best with curvature near 1.
        start: a flat tensor.
        tolerance: it has converged once the last gain, and the gain predicted next, are both below
            ``tolerance + relative * |value|``.
        max_iterations: the most steps to take.
        relative: see ``tolerance``.
        rival: a value that the search is only of use if it beats.
    """
    x = start
    value, gradient = objective(x)
    if not _finite(value, gradient):
        return Minimum(x, value, False, 0, "the objective is not finite at the start")
    memory, gain, pace = _Memory(x), 0.0, math.inf
    for iteration in range(max_iterations + 1):
        direction = memory.direction(gradient)
        slope = float(direction @ gradient)
        enough = tolerance + relative * abs(value)
        # Before the first step the curvature is unknown, so a small gradient proves nothing.
        if slope == 0 or (iteration and max(gain, abs(slope) / 2) <= enough):
            return Minimum(x, value, True, iteration, "converged")
        if iteration == max_iterations:
            break
        if value - rival > _PATIENCE * max(pace, abs(slope)):
            return Minimum(x, value, True, iteration, "fell behind its rival")
        found = _line_search(objective, x, value, direction, slope, enough) if slope < 0 else None
        if found is None and memory.size:
            memory = _Memory(x)
            direction = memory.direction(gradient)
            found = _line_search(objective, x, value, direction, float(direction @ gradient), enough)
        if found is None:
            if abs(slope) / 2 <= max(enough, _ROUNDING * max(abs(value), 1)):
                return Minimum(x, value, True, iteration, "converged to rounding error")
            return Minimum(x, value, False, iteration, "no step lowers the objective")
        memory.add(found[0] - x, found[2] - gradient)
        pace, gain = max(gain, value - found[1]), value - found[1]
        x, value, gradient = found
    return Minimum(x, value, False, max_iterations, "reached max_iterations")


def _finite(value: float, gradient: Tensor) -> bool:
    return math.isfinite(value) and math.isfinite(gradient.sum())


def _line_search(
    objective: Objective, x: Tensor, value: float, direction: Tensor, slope: float, enough: float
) -> tuple[Tensor, float, Tensor] | None:
    """A point that meets the weak Wolfe conditions, or else the best that lowers the value, or None."""
    low, high, step, best = 0.0, math.inf, 1.0, None
    for _ in range(_TRIALS):
        point = torch.add(x, direction, alpha=step)
        new, gradient = objective(point)
        finite = _finite(new, gradient)
        if finite and new < min(value + 1e-4 * step * slope, best[1] if best else value):
            best, low = (point, new, gradient), step
            if high < math.inf or float(gradient @ direction) >= 0.9 * slope:
                break
            step *= 4
            continue
        high = step
        if low or -slope * step <= max(1e-3 * enough, 1e-16 * abs(value)):
            break
        parabola = -slope * step / (2 * (new - value - slope * step)) if finite else 0.25
        step *= min(max(parabola, 0.1), 0.5)
    return best


class _Memory:
    """The latest steps and changes of gradient, applied in the compact form of Byrd, Nocedal and Schnabel."""

    def __init__(self, like: Tensor) -> None:
        self._limit = max(5, min(_MEMORY, _MEMORY_ELEMENTS // max(len(like), 1)))
        self._steps = self._changes = like.new_zeros(0, len(like))
        self._products = like.new_zeros(0, 0)  # The upper triangle of steps @ changes'.
        self._scale = 1.0

    @property
    def size(self) -> int:
        return len(self._steps)

    def add(self, step: Tensor, change: Tensor) -> None:
        curvature, square = float(step @ change), float(change @ change)
        if not curvature > 1e-12 * math.sqrt(square * float(step @ step)):
            return
        first = int(self.size == self._limit)
        self._steps = torch.cat([self._steps[first:], step[None]])
        self._changes = torch.cat([self._changes[first:], change[None]])
        self._products = torch.nn.functional.pad(self._products[first:, first:], (0, 1, 0, 1))
        self._products[:, -1] = self._steps @ change
        self._scale = curvature / square

    def direction(self, gradient: Tensor) -> Tensor:
        if not self.size:
            return -gradient / max(float(gradient.norm()), 1.0)
        steps, changes, products = self._steps, self._changes, self._products
        first = torch.linalg.solve_triangular(products, (steps @ gradient)[:, None], upper=True)[:, 0]
        inner = (gradient - first @ changes) * self._scale
        right = products.diagonal() * first - changes @ inner
        second = torch.linalg.solve_triangular(products.T, right[:, None], upper=False)[:, 0]
        return -(inner + second @ steps)


def jacobian(function: Residuals, x: Tensor, batch: int, step: float = 1e-6) -> Tensor:
    """Forward differences, one row per entry of x. ``function`` takes ``batch`` points at a time."""
    points = torch.cat([x[None], x + step * torch.eye(len(x), dtype=x.dtype, device=x.device)])
    values = torch.cat([function(chunk) for chunk in points.split(batch)])
    return (values[1:] - values[0]) / step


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
