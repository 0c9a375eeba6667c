"""Minimising a model's loss in rounds, each a measurement of the curvature and then a run of L-BFGS."""

import math
from collections.abc import Callable

from torch import Tensor

from .curvature import Spread, descend, equilibrate, softest
from .program import Objective

_ROUNDS = 12
_STEPS = 20
# The whole Hessian sees through collinear or unscaled covariates. Up to the first count of coordinates it is
# cheap, and up to the second it is worth its cost once a round has run out of steps.
_CHEAP_NEWTON, _LARGEST_NEWTON = 40, 200
_NEWTON_BUDGET = 600  # Runs of the model, over all rounds.
_DAMPING = 1e-4


class Rounds:
    """The optimiser of one warm start, whose losses are sums over this many rows."""

    def __init__(self, rows: float) -> None:
        self._rows = rows
        self._newton_limit, self._newton_budget = _CHEAP_NEWTON, _NEWTON_BUDGET

    def minimise(
        self,
        objective: Objective,
        gain: float,
        *,
        unit: Tensor | None = None,
        rough: bool = False,
        reached: Callable[[], bool] = lambda: False,
    ) -> Tensor:
        """Run rounds until one gains less than ``gain`` nats a row, and commit the result.

        Args:
            unit: the coordinates' units, as an earlier call returned them.
            rough: stop instead at the first round that converges.
            reached: whether the committed point is known to be good enough. If not, a Newton round checks
                it, since a soft direction can pass for convergence.
        """
        x, enough = objective.start, gain * self._rows
        value = objective(x)[0]
        if not math.isfinite(value):
            raise ValueError(
                "The model's log density is not finite at the middle of its priors, so no start can be "
                "found. Check the data and the covariates for NaN, and the priors' supports."
            )
        for done in range(_ROUNDS):
            if done or unit is None:
                unit = equilibrate(objective, x, objective.sizes, 3, unit)
            spread, small = Spread.diagonal(x, unit), len(x) <= min(self._newton_limit, self._newton_budget)
            if done and small:
                curvatures, directions = softest(objective, x, unit, len(x))
                spread = Spread(x, unit, directions, (curvatures + _DAMPING).rsqrt())
                self._newton_budget -= len(x)
            end = descend(objective, spread, _STEPS, enough / _STEPS, max(self._rows, 1) ** 0.5)
            x, value, stalled = end.x, end.value, value - end.value < enough
            objective.commit(x)
            if end.iterations == _STEPS:
                self._newton_limit = _LARGEST_NEWTON
            if (rough and end.converged) or (stalled and (done or not small or reached())):
                break
        assert unit is not None
        return unit
