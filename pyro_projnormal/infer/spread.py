"""The starting mean and spread of a Gaussian posterior, from the curvature near the warm start."""

import math

from torch import Tensor

from .curvature import Spread, descend, equilibrate, signs, softest
from .program import Objective

_ROUNDS = 6
_STEPS = 25
_DAMPINGS = (1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)


def find_spread(potential: Objective, count: int) -> Spread:
    """Fit a Gaussian to exp(−potential), with correlations along its ``count`` softest directions."""
    x, unit = potential.start, None
    if not math.isfinite(potential.value(x)):
        raise ValueError(
            "The model's log density is not finite at the start. Check the data and the covariates for NaN, "
            "and that every observed value is in its site's support."
        )
    for _ in range(_ROUNDS):
        unit = equilibrate(potential, x, potential.sizes, 6, unit)
        x, gain = _centre(potential, Spread.diagonal(x, unit))
        if gain < 0.5 + len(x) / 50:
            break
    unit = equilibrate(potential, x, potential.sizes, 10, unit)
    if count == 0:
        return Spread.diagonal(x, unit)
    curvatures, directions = softest(potential, x, unit, count)
    spread = _damp(potential, x, unit, directions, curvatures)
    return spread._replace(mean=_centre(potential, spread)[0]) if count == len(x) else spread


def _centre(potential: Objective, spread: Spread) -> tuple[Tensor, float]:
    """Move the mean to the minimum of the potential blurred by the spread, and return what that gained.

    The mode itself is a poor centre: in a hierarchical model it lies in the neck of a funnel. The blur is a
    pair of opposite offsets, which is exact for a quadratic.
    """
    offset = spread.unit * signs(spread.mean)

    def blurred(x: Tensor) -> tuple[float, Tensor]:
        (a, grad_a), (b, grad_b) = potential(x + offset), potential(x - offset)
        return (a + b) / 2, (grad_a + grad_b) / 2

    for _ in range(20):
        if math.isfinite(before := blurred(spread.mean)[0]):
            break
        offset = offset / 4
    end = descend(blurred, spread, _STEPS, 0.01 + len(offset) / 2000)
    return end.x, before - end.value


def _damp(potential: Objective, x: Tensor, unit: Tensor, directions: Tensor, curvatures: Tensor) -> Spread:
    """Add to the curvatures the constant that gives the best ELBO.

    The gauge is a curved valley. A Gaussian as long as the curvature along it suggests would leave it.
    """
    noise = [signs(curvatures) for _ in range(4)]
    best, best_elbo = None, -math.inf
    for damping in _DAMPINGS:
        widths = (curvatures + damping).rsqrt()
        offsets = [unit * (directions @ (widths * z)) for z in noise]
        energy = sum(potential.value(x + sign * offset) for offset in offsets for sign in (1, -1))
        elbo = float(widths.log().sum()) - energy / (2 * len(noise))
        if best is not None and elbo < best_elbo:
            break
        best, best_elbo = widths, elbo
    assert best is not None
    return Spread(x, unit, directions, best)
