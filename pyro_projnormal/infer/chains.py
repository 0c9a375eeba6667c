"""Lockstep HMC on a model: its coordinates, how many chains it can afford, their starts, and the verdict."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor

from .algorithms import BatchPotential, Chains, Mixing, grouped, random_like, sample
from .init import Start
from .model import (
    Coordinates,
    FlatLoss,
    GaussianLikelihood,
    Program,
    Run,
    count_work,
    find_label_symmetry,
    log_volume,
    replayed,
    scale_of,
    site_values,
)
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
# One group of chains in four, in a mode of its own, gives an R-hat of about 1.5.
APART = 1.3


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
    program, names = start.program, start.roles.order
    count, work = _affordable_chains(start)
    if _FEWEST_GRADIENTS * work > max_work:
        return None

    draws = approximation.sample(math.ceil(_STARTS / count) * count)
    pivot = site_values(program, start.potential.unflatten(draws), len(draws), names)
    symmetry = find_label_symmetry(program, pivot)
    loss = _noncentred(start, draws.std(0), generator)
    standard = loss.marks(loss.program.noncentred)
    centre = draws.mean(0).masked_fill(standard, 0)
    starts = centre + dispersion * (draws - centre).where(
        ~standard, random_like(torch.randn, draws, generator)
    )
    scouts = None
    if explore and symmetry is None:  # A mixture's other modes are the warm start's to search.
        middle, width = (
            loss.flatten({k: getattr(program.ranges[k], part) for k in names}) for part in ("median", "width")
        )
        scouts = (middle + width * random_like(torch.randn, starts[: count // 4], generator)).where(
            ~standard, 0.0
        )

    def coordinates(positions: Tensor) -> tuple[Program, Coordinates]:
        if symmetry is None:
            return loss.program, loss.unflatten(positions)
        values = site_values(loss.program, loss.unflatten(positions), len(positions), names)
        return program, symmetry.relabelled(values, pivot)

    labels: list[str] = []

    def monitor(positions: Tensor) -> Tensor:
        columns, labels[:] = as_columns(site_values(*coordinates(positions), len(positions), watched))
        return columns

    chains = sample(
        _potential(loss, centre, starts[:count]),
        starts,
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
    if symmetry is not None:
        message += " The mixture's components were put in one order in every draw."
    kept = coordinates(grouped(chains.draws, num_groups, num_samples))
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


def _noncentred(start: Start, widths: Tensor, generator: torch.Generator) -> FlatLoss:
    """The potential of the latents, with each location-scale site that has a latent scale non-centred.

    The likelihood that a site feels is measured at the start, the deepest sites first, so that an upper level
    feels the data through the levels below it.
    """
    program, names, state = start.program, start.roles.order, dict(start.state)
    scales = {name: scale_of(latent.site) for name, latent in program.first.latents.items() if name in names}
    chosen = [k for k, scale in scales.items() if scale is not None and program.parents([scale]) & {*names}]
    likelihoods: dict[str, GaussianLikelihood] = {}
    # Probes in the pattern of a Hadamard matrix find a Hessian's diagonal (Bekas, Kokiopoulou and Saad 2007).
    pattern = torch.as_tensor(hadamard(16)).to(widths)[:, torch.arange(len(widths)) % 16]
    signs = pattern * random_like(torch.randn, widths, generator).sign()
    for level in np.array_split(chosen[::-1], min(len(chosen), 8)) if chosen else ():
        skipped = {*level.tolist(), *program.missing}
        rest = FlatLoss(
            program.with_noncentred(dict(likelihoods)), state, names, partial(_without, program, skipped)
        )
        x, probes = rest.flatten(), signs * widths * rest.marks(skipped)
        up, down = rest.around(x, torch.cat([probes, -probes]))[1].chunk(2)
        precision = (((up - down) * signs).nanmean(0) / (2 * widths)).nan_to_num(0, 0, 0).clamp(min=0)
        information = precision * x - ((up + down).nanmean(0) / 2).nan_to_num(0, 0, 0)
        for name in level.tolist():
            likelihoods[name] = GaussianLikelihood(
                *(rest.unflatten(v)[name] for v in (precision, information))
            )
            state[name] = torch.zeros_like(state[name])
    program = program.with_noncentred(likelihoods)
    return FlatLoss(program, state, names, program.potential)


def _without(program: Program, skipped: Collection[str], run: Run) -> Tensor:
    """The potential without these sites' priors."""
    return program.negative_log_joint(run, skipped) - log_volume(run, skipped)


def _potential(loss: FlatLoss, centre: Tensor, starts: Tensor) -> BatchPotential:
    """The batched potential and gradient, by replay if the model allows that."""
    origin = torch.zeros_like(centre)

    def direct(positions: Tensor) -> tuple[Tensor, Tensor]:
        return loss.around(origin, positions)[:2]

    example = centre.expand_as(starts).contiguous()
    direct(example)  # This finds out whether the model vectorises, and fills any cache.
    replay = replayed(direct, example, starts) if loss.program.vectorises else None

    def potential(positions: Tensor) -> tuple[Tensor, Tensor]:
        try:
            values, gradients = replay(positions) if replay else direct(positions)
        except (RuntimeError, IndexError):  # A chain has diverged to where an operation refuses to go.
            return direct(positions)
        return values, gradients

    return potential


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
    if worst(chains.mixing)["r_hat"] > APART:
        return MODES_REMEDY
    if chains.diverges:
        return DIVERGENCE_REMEDY
    return f"Run them for longer, with method='hmc' and max_steps={max(4 * chains.iterations, max_steps)}."
