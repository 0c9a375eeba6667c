"""Descent along noisy gradients, with its own learning rates and stopping rule."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .lbfgs import Minimum

# Learning rates, for coordinates where the curvature is near 1. The first moves a few units in a window, and
# the last leaves a jitter of a few hundredths.
_RATES = (0.08, 0.03, 0.01)
# Adam's β₁ and β₂. The second is low, because the gradients shrink fast as the minimum nears.
_MOMENTUM, _VARIANCE_MEMORY = 0.8, 0.98
# Gradients are clipped at this many root mean squares, or one outlier would shrink the next hundred steps.
_LARGEST_GRADIENT = 5.0
# The objective is itself an estimate, so the later of two averages wins unless it is this many gains worse.
_SETBACK = 20


def minimise_noisily(
    gradient: Callable[[Tensor], Tensor],
    value: Callable[[Tensor], float],
    start: Tensor,
    *,
    window: int,
    gain: float,
    max_iterations: int,
) -> Minimum:
    """Minimise by Adam, averaging the steps of each window. It never ends above its start.

    The rate falls whenever a window's average gains less than ``gain``, and it has converged when that
    happens at the last rate.

    Args:
        gradient: an unbiased estimate. A step is skipped if it is not finite.
        value: the objective, with the same noise at every call, so that small gains show.
    """
    first = value(start)
    best, lowest = start, first
    x, steps, skipped = start, 0, 0
    mean, square = torch.zeros_like(x), torch.zeros_like(x)
    for rate in _RATES:
        while True:
            length, total = min(window, max_iterations - steps), torch.zeros_like(x)
            for _ in range(length):
                new, steps = gradient(x), steps + 1
                if math.isfinite(new.sum()):
                    taken = steps - skipped
                    if taken > 10:
                        limit = _LARGEST_GRADIENT * (square / (1 - _VARIANCE_MEMORY**taken)).sqrt() + 1
                        new = new.clamp(-limit, limit)
                    mean, square = mean.lerp(new, 1 - _MOMENTUM), square.lerp(new * new, 1 - _VARIANCE_MEMORY)
                    size = rate * math.sqrt(1 - _VARIANCE_MEMORY**taken) / (1 - _MOMENTUM**taken)
                    x = torch.addcdiv(x, mean, square.sqrt() + 1e-8, value=-size)
                else:
                    skipped += 1
                total += x
            reached = value(total / length) if length else math.inf
            gained = lowest - reached
            if gained > -_SETBACK * gain and reached < first:
                best, lowest = total / length, reached
            if length < window:
                return Minimum(best, lowest, False, steps, "reached max_iterations")
            if not gained > gain:
                x = best
                break
    if not math.isfinite(lowest) or skipped > steps / 4:
        return Minimum(best, lowest, False, steps, "met a value that is not finite at many of its steps")
    return Minimum(best, lowest, True, steps, "converged")
