"""The maximum a posteriori."""

import math
from collections.abc import Callable

from torch import Tensor

from ...optimise import Minimum
from ..model import FlatLoss, Run
from .descent import PointDescent
from .warm_start import Start

# Nats: the mode is then within about a hundredth of a standard deviation. float32 cannot resolve that.
_GAIN, _COARSE_GAIN = 1e-4, 1e-2
# A scale whose mode is this factor from its posterior centre has collapsed or exploded.
_RUNAWAY = 30.0


def find_mode(start: Start, max_steps: int, tick: Callable[[], object], watch_scales: bool) -> Minimum:
    """The mode of the density of the sites' values, as ``MLEGuide(use_prior=True)`` defines it."""
    program, before = start.program, dict(start.state)

    def loss(run: Run) -> Tensor:
        tick()
        return program.negative_log_joint(run)

    energy = FlatLoss(program, start.state, start.potential.names, loss)
    gain = (_COARSE_GAIN if energy.coarse else _GAIN) * max(1.0, energy.latents / 30)
    end = PointDescent(start.roles, True)(energy, gain, sure=True, max_steps=max_steps)
    if not math.isfinite(end.value):
        raise ValueError(
            "The model's log density is not finite at the start. Check that the priors allow it."
        )
    runaway = [
        name
        for name in start.roles.hyperparameters
        if watch_scales
        and name in start.roles.scales
        and (start.state[name] - before[name]).abs().max() > math.log(_RUNAWAY)
    ]
    message = f"Converged in {end.steps} step{'s' * (end.steps != 1)}."
    if runaway:
        message = (
            f"The joint mode is degenerate: the scales {runaway} ran far from "
            "where the posterior has its mass, as happens with many latents. Use method='svi' or 'nuts'."
        )
    elif not end.converged:
        message = f"The fit had not converged in {end.steps} steps. Raise max_steps."
    converged = end.converged and not runaway
    return Minimum(end.x, end.value, converged, end.steps, message)
