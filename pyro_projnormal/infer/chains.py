"""Lockstep HMC on a model: its coordinates, how many chains it can afford, their starts, and the verdict."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .algorithms import Chains, Mixing, grouped, sample
from .init import Start
from .model import (
    Coordinates,
    Program,
    count_work,
    site_values,
)
from .space import SamplingSpace
from .variational import Approximation

# Work is counted in numbers passed over, of which a core handles about 10⁹ a second. So this is a minute.
MINUTE = 6e10
# What an operation costs beyond its numbers: in a replay, and through Pyro's handlers and autograd.
_REPLAYED, _INTERPRETED = 2000, 15_000
# The gradients that even a Gaussian target needs, with the fewest chains.
_FEWEST_GRADIENTS = 1000
_FEWEST_CHAINS, _MOST_CHAINS = 4, 64
# The draws of the approximation that give the first metric.
_STARTS = 128


class Sampled(NamedTuple):
    """What chains found: the coordinates of ``program`` by site, draws first and chains end to end."""

    program: Program
    draws: Coordinates
    converged: bool
    message: str
    steps: int
    divergences: int


def run_hmc(
    approximation: Approximation,
    watched: Collection[str],
    *,
    num_samples: int,
    num_groups: int,
    max_steps: int,
    max_work: float,
    dispersion: float,
    explore: bool,
    generator: torch.Generator,
    tick: Callable[[], object],
) -> Sampled | None:
    """Sample from the approximation onwards. Return None if that would take more than ``max_work``.

    Args:
        watched: the sites that must mix.
        dispersion: how many times wider than the approximation the starts lie.
        explore: whether a quarter of the chains start from the priors, to look for another mode.
    """
    start = approximation.start
    count, work = _affordable_chains(start)
    if _FEWEST_GRADIENTS * work > max_work:
        return None

    space = SamplingSpace(start, approximation.sample(math.ceil(_STARTS / count) * count), generator)
    # A mixture's other modes are the warm start's to search.
    scouts = space.prior_draws(count // 4) if explore and space.symmetry is None else None
    labels: list[str] = []

    def monitor(positions: Tensor) -> Tensor:
        columns, labels[:] = as_columns(site_values(*space.coordinates(positions), len(positions), watched))
        return columns

    chains = sample(
        space.potential(count),
        space.draws.mean(0).lerp(space.draws, dispersion),
        num_chains=count,
        generator=generator,
        num_samples=num_samples,
        scouts=scouts,
        monitor=monitor,
        max_iterations=max_steps,
        max_gradients=max_work / work,
        tick=tick,
    )
    if chains is None:
        return None
    facts = describe(chains.mixing, labels, chains.divergences, chains.transitions)
    message = f"Converged: over {count} chains, {facts}."
    if not chains.converged:
        message = f"The chains have not converged: {facts}. {_remedy(chains, max_steps)}"
    if space.symmetry is not None:
        message += " The mixture's components were put in one order in every draw."
    kept = space.coordinates(grouped(chains.draws, num_groups, num_samples))
    return Sampled(*kept, chains.converged, message, count * chains.iterations, chains.divergences)


def _affordable_chains(start: Start) -> tuple[int, float]:
    """How many chains to run, and the work of one gradient for all of them."""
    loss = start.potential
    x, first = loss.flatten(), loss.over(loss.batches[:1])
    operations, elements = count_work(lambda: first.around(x, x.new_zeros(1, 0)))
    elements *= len(loss.batches)
    if not start.program.vectorises:
        return _FEWEST_CHAINS, _FEWEST_CHAINS * (operations * len(loss.batches) * _INTERPRETED + elements)
    # Every chain must warm up, but they share the draws and the overhead. The draws come to some 32 warm-ups.
    best = math.sqrt(32 * operations * _REPLAYED / elements)
    count = min(max(4 * round(best / 4), _FEWEST_CHAINS), _MOST_CHAINS)
    return count, operations * _REPLAYED + count * elements


def as_columns(values: Mapping[str, Tensor]) -> tuple[Tensor, list[str]]:
    """Sites' draws as one matrix, draws first, with the site of each column."""
    parts = [value.reshape(len(value), -1) for value in values.values()]
    labels = [name for name, part in zip(values, parts, strict=True) for _ in range(part.shape[1])]
    return torch.cat(parts, 1), labels


def worst(found: Mixing) -> dict[str, float]:
    """The largest R-hat and the least effective sizes. If nothing moved, they are as bad as can be."""
    moved = ~found.ess.isnan()
    if not moved.any():
        return {"r_hat": math.inf, "ess": 0.0, "ess_tail": 0.0}
    r_hat, ess, ess_tail = (column[moved] for column in found)
    return {"r_hat": float(r_hat.max()), "ess": float(ess.min()), "ess_tail": float(ess_tail.min())}


def describe(found: Mixing, labels: list[str], divergences: int, transitions: int) -> str:
    """The diagnostics, as part of a sentence."""
    figures, site = worst(found), labels[int(found.r_hat.nan_to_num(0).argmax())]
    return (
        f"the largest R-hat is {figures['r_hat']:.3f}, at {site!r}, the least effective sample size "
        f"is {figures['ess']:.0f} in the bulk and {figures['ess_tail']:.0f} in the tails, and {divergences} "
        f"of {transitions} transitions diverged"
    )


MODES_REMEDY = (
    "They are in different modes, or far apart along a ridge. Fix what the data do not identify, start in "
    "one mode with init, or name the identified sites in monitor."
)
DIVERGENCE_REMEDY = "The posterior has a funnel or a cliff. Tighten the scales' priors, or reparameterise."


def _remedy(chains: Chains, max_steps: int) -> str:
    if not chains.warmed_up:
        return "Their warm-up was cut short. Raise max_steps."
    if chains.apart:
        return MODES_REMEDY
    if chains.diverges:
        return DIVERGENCE_REMEDY
    return f"Run them for longer, with method='hmc' and max_steps={max(4 * chains.iterations, max_steps)}."
