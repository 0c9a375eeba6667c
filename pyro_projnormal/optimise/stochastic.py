"""Stochastic gradient descent by Adam, with iterate averaging and a falling learning rate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .lbfgs import Minimum

# Learning rates, for coordinates where the curvature is near 1. The first moves a few units in a window, and
# the last leaves a jitter of a few hundredths.
_RATES = (0.08, 0.03, 0.01)
# Adam's β₁ and β₂ (Kingma and Ba 2015). β₂ is low, because the gradients shrink fast as the minimum nears.
_MOMENTUM = 0.8
_VARIANCE_MEMORY = 0.98
# Gradients are clipped at this many root mean squares, or one outlier would shrink the next hundred steps.
_LARGEST_GRADIENT = 5.0
# Clipping begins after this many steps, once there are enough gradients to estimate that root mean square.
_STEPS_UNCLIPPED = 10
# The objective is itself an estimate, so the later of two averages wins unless it is this many gains worse.
_SETBACK = 20


class _Adam:
    """Adam's running means of the gradient and of its square."""

    def __init__(self, like: Tensor) -> None:
        self.mean = torch.zeros_like(like)
        self.square = torch.zeros_like(like)
        self.steps = 0

    def step(self, x: Tensor, gradient: Tensor, rate: float) -> Tensor:
        """Update the running means with a clipped gradient, and return x after one step."""
        self.steps += 1
        mean_correction = 1 - _MOMENTUM**self.steps
        square_correction = 1 - _VARIANCE_MEMORY**self.steps
        if self.steps > _STEPS_UNCLIPPED:
            limit = _LARGEST_GRADIENT * (self.square / square_correction).sqrt() + 1
            gradient = gradient.clamp(-limit, limit)
        self.mean = self.mean.lerp(gradient, 1 - _MOMENTUM)
        self.square = self.square.lerp(gradient * gradient, 1 - _VARIANCE_MEMORY)
        size = rate * math.sqrt(square_correction) / mean_correction
        return torch.addcdiv(x, self.mean, self.square.sqrt() + 1e-8, value=-size)


def minimise_noisily(
    gradient: Callable[[Tensor], Tensor],
    value: Callable[[Tensor], float],
    start: Tensor,
    *,
    window: int,
    gain: float,
    max_iterations: int,
    stop: Callable[[], bool] = lambda: False,
) -> Minimum:
    """Minimise by Adam, averaging the iterates of each window of steps. It never ends above its start.

    The learning rate falls whenever a window's average lowers the value by less than ``gain``. It has
    converged when that happens at the last rate.

    Args:
        gradient: an unbiased estimate. A step is skipped if it is not finite.
        value: the objective, with the same noise at every call, so that small gains show.
        stop: asked before each step. Once it is true, the present window is cut short and is the last.
    """
    first = value(start)
    best = start
    lowest = first
    x = start
    steps = 0
    adam = _Adam(start)
    for rate in _RATES:
        while True:
            length = 0
            total = torch.zeros_like(x)
            while length < window and steps < max_iterations and not stop():
                estimate = gradient(x)
                if math.isfinite(estimate.sum()):
                    x = adam.step(x, estimate, rate)
                total += x
                length += 1
                steps += 1

            reached = math.inf
            if length:
                reached = value(total / length)
            gained = lowest - reached
            if gained > -_SETBACK * gain and reached < first:
                best = total / length
                lowest = reached

            if length < window and steps >= max_iterations:
                return Minimum(best, lowest, False, steps, "reached max_iterations")
            if length < window:
                return Minimum(best, lowest, False, steps, "was stopped")
            if not gained > gain:
                x = best
                break
    skipped = steps - adam.steps
    if not math.isfinite(lowest) or skipped > steps / 4:
        return Minimum(best, lowest, False, steps, "met a value that is not finite at many of its steps")
    return Minimum(best, lowest, True, steps, "converged")
