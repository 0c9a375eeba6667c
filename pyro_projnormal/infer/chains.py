"""The fourth step of ``posterior``: lockstep HMC on a model, from its approximation onwards."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..data import warn_caller
from .algorithms import DIAGNOSED, grouped, grouped_statistics, sample
from .cost import InferencePlan, diagnosis_seconds
from .inference import ChainReport, Inference, as_columns, kept_diagnostics
from .init import Start
from .model import Coordinates, Program, site_values
from .settings import Settings
from .space import SamplingSpace
from .target import Target
from .variational import Approximation, importance_check

# The draws of the approximation that give the first metric.
_STARTS = 128
# method="hmc" starts its chains this many times wider than the approximation, for R-hat to have more to see.
_DISPERSION = 2.0
# The draws of the approximation that are set beside the chains' draws, and that estimate its Pareto k.
_COMPARED = 256


def run_hmc(
    target: Target,
    start: Start,
    approximation: Approximation,
    plan: InferencePlan,
    settings: Settings,
    generator: torch.Generator,
    tick: Callable[[], object],
) -> Inference | None:
    """Run the chains. None means that they were in doubt, and proved more than the budget allows."""
    count = plan.cost.chains()
    space = SamplingSpace(start, approximation.sample(math.ceil(_STARTS / count) * count), generator)
    starts = space.draws
    if settings.method == "hmc":
        starts = starts.mean(0).lerp(starts, _DISPERSION)
    scouts = None
    if settings.init is None:
        scouts = space.prior_draws(count)

    gradient = space.gradient(count, settings.compile)
    if gradient.caution:
        warn_caller(gradient.caution)
    step_seconds = plan.cost.leapfrog(count, gradient.is_replayed, gradient.is_compiled)
    _, labels = as_columns(site_values(*space.coordinates(starts[:1]), 1, target.watched))
    # The last diagnosis, and that of the draws that are returned, must fit in the budget too.
    reserve = 2 * diagnosis_seconds(DIAGNOSED, len(labels))

    def potential(positions: Tensor) -> tuple[Tensor, Tensor]:
        """The potential and its gradient, charged to the budget."""
        result = gradient.potential(positions)
        plan.budget.spend(step_seconds)
        return result

    def monitor(positions: Tensor) -> Tensor:
        """The watched sites as columns, with their diagnosis charged to the budget."""
        values = site_values(*space.coordinates(positions), len(positions), target.watched)
        plan.budget.spend(diagnosis_seconds(len(positions), len(labels)))
        return as_columns(values)[0]

    chains = sample(
        potential,
        starts,
        num_chains=count,
        generator=generator,
        num_samples=settings.num_samples,
        scouts=scouts,
        monitor=monitor,
        max_iterations=settings.max_steps,
        gradients_left=lambda: (plan.budget.left() - reserve) / step_seconds,
        may_give_up=plan.is_variational,
        has_walls=target.wall is not None,
        tick=tick,
    )
    if chains is None:
        return None

    program, draws = space.coordinates(grouped(chains.draws, settings.num_chains, settings.num_samples))
    diagnostics = kept_diagnostics(program, draws, settings.num_samples, settings.num_chains, target.watched)
    diagnostics["divergences"] = chains.diagnosis.divergences
    if settings.method == "svi":
        diagnostics |= importance_check(approximation, start.potential, plan.cost, _COMPARED)
        diagnostics["escaped"] = _escaped(program, draws, settings.num_samples, start, approximation)
    return Inference(
        ran="hmc",
        program=program,
        draws=draws,
        num_samples=settings.num_samples,
        num_chains=settings.num_chains,
        steps=count * chains.iterations,
        diagnostics=diagnostics,
        sample_stats=grouped_statistics(chains, settings.num_chains, settings.num_samples),
        chains=ChainReport(
            chains.diagnosis,
            labels,
            count,
            chains.iterations,
            is_relabelled=space.symmetry is not None,
            is_out_of_budget=chains.is_out_of_budget,
        ),
    )


def _escaped(
    program: Program, draws: Coordinates, count: int, start: Start, approximation: Approximation
) -> float:
    """The share of the chains' draws that lie outside the approximation's 90% intervals."""
    approximate = start.potential.unflatten(approximation.sample(_COMPARED))
    inside = site_values(start.program, approximate, _COMPARED, draws)
    ordered = as_columns(inside)[0].sort(0).values
    found, _ = as_columns(site_values(program, draws, count, inside))
    tail = round(0.05 * _COMPARED)
    return float(((found < ordered[tail]) | (found > ordered[-1 - tail])).float().mean())
