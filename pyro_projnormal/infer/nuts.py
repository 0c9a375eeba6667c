"""Pyro's NUTS, in the coordinates that each chain's own warm start whitened."""

import math
from collections.abc import Callable

import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from ..results import by_chain
from .algorithms import Diagnosis, Limits, mixing
from .cost import Cost
from .inference import ChainReport, Inference, as_columns, worst
from .init import Start, gaussian_start
from .model import Program, replayed_if_possible, site_values
from .settings import Settings
from .target import Target

# Whitened chains need 3 to 5 doublings. One that needs more than this is in trouble that R-hat will show.
_TREE_DEPTH = 8
# Pyro's acceptance of 0.8 diverges in the mild funnels that most hierarchies have.
_ACCEPTANCE = 0.85
# A run of a few hundred draws a chain, well mixed, stays within these in every one of many coordinates.
_R_HAT = 1.05
_DRAWS_PER_EFFECTIVE = 20
_DIVERGENT_SHARE = 0.01
# One chain of four in a mode of its own gives an R-hat of about 1.5.
_APART = 1.3


def run_nuts(
    target: Target, first: Start, cost: Cost, settings: Settings, tick: Callable[[], object]
) -> Inference:
    """Run the chains in turn. Each searches for its own start, so that a second mode can show."""
    count = settings.num_samples
    parts = []
    diverging = []
    for chain, rows in enumerate(torch.arange(count, device="cpu").tensor_split(settings.num_chains)):
        start = first
        if chain and settings.init is None:
            own = Program(target.program.model, target.program.args, target.program.kwargs, original=True)
            start = gaussian_start(own, settings.rank, auxiliary=True, dispersed=True)
        positions, diverged = _run_chain(start, cost, len(rows), settings.max_steps, tick)
        parts.append(start.potential.unflatten(positions))
        diverging.append(diverged)
    draws = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    sample_stats = {"diverging": torch.cat(diverging)}
    divergences = int(sample_stats["diverging"].sum())

    columns, labels = as_columns(site_values(first.program, draws, count, target.watched))
    found = mixing(by_chain(columns, settings.num_chains))
    figures = worst(found)
    limits = Limits(_R_HAT, count / _DRAWS_PER_EFFECTIVE, _DIVERGENT_SHARE)
    diagnosis = Diagnosis(found, figures["r_hat"] > _APART, divergences, count, True, limits)
    iterations = settings.max_steps + len(diverging[0])
    return Inference(
        ran="nuts",
        program=first.program,
        draws=draws,
        num_samples=count,
        num_chains=settings.num_chains,
        steps=settings.num_chains * settings.max_steps + count,
        diagnostics=figures | {"divergences": divergences},
        sample_stats=sample_stats,
        chains=ChainReport(diagnosis, labels, settings.num_chains, iterations),
    )


def _run_chain(
    start: Start, cost: Cost, count: int, warmup: int, tick: Callable[[], object]
) -> tuple[Tensor, Tensor]:
    """Draws of the start's coordinates, and whether the transition into each diverged."""
    gaussian = start.gaussian
    assert gaussian is not None
    size = start.potential.latents
    offsets = gaussian.whitening()
    diverging = torch.zeros(count, dtype=torch.bool, device=gaussian.loc.device)

    first = torch.randn(size).to(gaussian.loc)
    evaluate = _evaluator(start, cost, offsets(first))

    def potential(position: dict[str, Tensor]) -> Tensor:
        """The potential in whitened coordinates, with a gradient that autograd can follow."""
        move = offsets(position["z"])
        value, gradient = evaluate(move.detach())
        if not math.isfinite(value + gradient.sum()):
            return math.inf + 0 * move.sum()
        return value + (move - move.detach()) @ gradient

    def after_step(kernel: NUTS, _: object, stage: str, index: int) -> None:
        """Advance the bar, and note whether the transition diverged."""
        tick()
        if stage.startswith("Sample"):
            diverging[index] = len(kernel.diagnostics()["divergences"]) > int(diverging.sum())

    if not math.isfinite(potential({"z": first})):
        first = torch.zeros_like(first)
    kernel = NUTS(
        potential_fn=potential, max_tree_depth=_TREE_DEPTH, target_accept_prob=_ACCEPTANCE, step_size=0.5
    )
    mcmc = MCMC(kernel, count, warmup, {"z": first}, disable_progbar=True, hook_fn=after_step)
    mcmc.run()
    return gaussian.loc[:size] + offsets(mcmc.get_samples()["z"]), diverging


def _evaluator(start: Start, cost: Cost, example: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """The potential and its gradient, as a function of an offset such as ``example`` from the start's mean.

    It is replayed where that pays. A record needs ``vmap``, which proves that the model does not branch, and
    ``vmap`` needs two points. So the one point is then given twice.
    """
    assert start.gaussian is not None
    mean = start.gaussian.loc

    def at_rows(moves: Tensor) -> tuple[Tensor, ...]:
        """The potential and its gradient at each row."""
        return start.potential.around(mean, moves)[:2]

    pair = torch.stack([example, -example])
    at_rows(pair)  # This finds out whether the model vectorises.
    copies = 1
    evaluate: Callable[[Tensor], tuple[Tensor, ...]] = at_rows
    if start.program.vectorises and cost.free_points() >= len(pair):
        copies = len(pair)
        evaluate = replayed_if_possible(at_rows, torch.zeros_like(pair), pair)

    def at_point(move: Tensor) -> tuple[Tensor, Tensor]:
        """The same at one point."""
        values, gradients = evaluate(move.expand(copies, -1))
        return values[0], gradients[0]

    return at_point
