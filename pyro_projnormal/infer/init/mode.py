"""The maximum a posteriori, and checks for a scale that collapses there or that the data do not set."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...distributions import parts_of
from ...optimise import Minimum
from ..model import FlatLoss, Run
from .descent import conditional_widths, descend
from .observed import projected_normal_in
from .start import Start

# In nats. It finds the mode to about 0.01 standard deviations.
_TOLERANCE = 1e-4
# Rounding in float32 hides smaller gains than this.
_FLOAT32_TOLERANCE = 1e-2
# A mode is degenerate if a site's width there is this factor from its width at the posterior's centre.
_DEGENERATE = 30.0
# The common scale of loc and Σ^(1/2) is unidentified if it varies this many times as much as their ratio.
# Where the model fixes either, or the data identify both, it varies no more than the ratio.
_FREE = 1.5


def find_mode(start: Start, max_steps: int, tick: Callable[[], object], watch_scales: bool) -> Minimum:
    """The mode of the density of the sites' values, as ``MLEGuide(use_prior=True)`` defines it.

    Args:
        tick: called at each run of the model.
        watch_scales: whether the start is the posterior's centre. From any other, only a collapse of
            several orders of magnitude counts as degenerate.
    """

    def negative_log_joint(run: Run) -> Tensor:
        """The loss, with a tick for the run."""
        tick()
        return start.program.negative_log_joint(run)

    loss = FlatLoss(start.program, start.state, start.potential.names, negative_log_joint)
    tolerance = _TOLERANCE
    if loss.low_precision:
        tolerance = _FLOAT32_TOLERANCE
    tolerance *= max(1.0, loss.latents / 30)
    first = loss.flatten()
    root = None
    steps = 0
    while True:  # A collapse goes on without end, so it is looked for whenever the steps have doubled.
        limit = min(steps + 40, max_steps - steps)
        end = descend(loss, start.roles, tolerance, root=root, confirm=True, max_steps=limit)
        if not math.isfinite(end.value):
            raise ValueError(
                "The model's log density is not finite at the start. Check that the priors allow it."
            )
        root = end.root
        steps = steps + end.steps
        degenerate = bool(start.roles.scales) and _is_degenerate(loss, start, first, end.x, watch_scales)
        if degenerate or end.converged or end.steps < limit or steps == max_steps:
            break
    converged = end.converged
    message = f"Converged in {steps} step{'s' * (steps != 1)}."
    if degenerate:
        converged = False
        message = (
            f"The joint mode is degenerate: a scale among {sorted(start.roles.scales)} ran far from where "
            "the posterior has its mass, as happens with many latents. Use method='svi' or 'hmc'."
        )
    elif not converged:
        message = f"The fit had not converged in {steps} steps. Raise max_steps."
    loss.commit(end.x)
    return Minimum(end.x, end.value, converged, steps, message)


def _is_degenerate(loss: FlatLoss, start: Start, first: Tensor, mode: Tensor, from_centre: bool) -> bool:
    """Whether a scale went toward 0 or infinity between two points.

    It is judged by each site's conditional standard deviation, which does not depend on the scale's link.
    """
    before, after = (conditional_widths(loss, start.roles, x).log() for x in (first, mode))
    changes = torch.stack([part.median() for part in (after - before).split(loss.sizes) if len(part)])
    limit = math.log(_DEGENERATE)
    if from_centre:
        return not changes.abs().max() < limit
    return not changes.min() > -3 * limit


@torch.no_grad()
def has_free_gauge(start: Start, draws: Tensor) -> bool:
    """Whether loc and Σ^(1/2) of some observed site grow together over these draws of the coordinates."""
    sizes: dict[str, list[Tensor]] = {}
    for draw in draws:
        run = start.program.run(start.state | start.potential.unflatten(draw), start.program.batches[0])
        for name, site in run.sites.items():
            fn = projected_normal_in(site["fn"])
            if site["is_observed"] and fn is not None:
                loc, covariance, _, _ = parts_of(fn)
                pair = [x.square().mean().log() for x in (loc, covariance.scales())]
                sizes.setdefault(name, []).append(torch.stack(pair))
    pairs = (torch.stack(pair).T for pair in sizes.values())
    return any(noise.std() > _FREE * (loc - noise).std() for loc, noise in pairs)
