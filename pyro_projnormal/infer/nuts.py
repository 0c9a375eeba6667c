"""Pyro's NUTS, in the coordinates that each chain's own warm start whitened."""

import math
from collections.abc import Callable, Collection, Sequence

import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from ..results import by_chain
from .algorithms import mixing
from .chains import DIVERGENCE_REMEDY, MODES_REMEDY, Sampled, as_columns, describe, worst
from .init import Start
from .model import site_values

# Whitened chains need 3 to 5 doublings. One that needs more than this is in trouble that R-hat will show.
_TREE_DEPTH = 8
# A run of a few hundred draws a chain, well mixed, stays within these in every one of many coordinates.
_R_HAT, _DRAWS_PER_EFFECTIVE, _DIVERGENT_SHARE = 1.05, 20, 0.01
# One chain of four in a mode of its own gives about 1.5.
_APART = 1.3


def run_nuts(
    starts: Sequence[Start],
    watched: Collection[str],
    num_samples: int,
    warmup: int,
    tick: Callable[[], object],
) -> Sampled:
    """Run one chain from each start, and judge whether the ``watched`` sites have mixed."""
    lengths = [len(rows) for rows in torch.empty(num_samples, 0).tensor_split(len(starts))]
    chains = [_run_chain(start, length, warmup, tick) for start, length in zip(starts, lengths, strict=True)]
    parts = [start.potential.unflatten(draws) for start, (draws, _) in zip(starts, chains, strict=True)]
    program, divergences = starts[0].program, sum(diverged for _, diverged in chains)
    draws = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    columns, labels = as_columns(site_values(program, draws, num_samples, watched))
    found = mixing(by_chain(columns, len(starts)))
    r_hat, *sizes = worst(found).values()
    remedy = ""
    if r_hat > _APART:
        remedy = MODES_REMEDY
    elif divergences > _DIVERGENT_SHARE * num_samples:
        remedy = f"{DIVERGENCE_REMEDY} method='hmc' non-centres effects by itself."
    elif r_hat > _R_HAT or min(sizes) < num_samples / _DRAWS_PER_EFFECTIVE:
        remedy = "Raise num_samples and max_steps."
    facts = describe(found, labels, divergences, num_samples)
    message = f"NUTS has not converged: {facts}. {remedy}" if remedy else f"Converged: {facts}."
    return Sampled(program, draws, not remedy, message, len(starts) * warmup + num_samples, divergences)


def _run_chain(start: Start, count: int, warmup: int, tick: Callable[[], object]) -> tuple[Tensor, int]:
    """Draws of the start's coordinates, and how many of them diverged."""
    loss, gaussian = start.potential, start.gaussian
    assert gaussian is not None
    size, offsets, divergences = loss.latents, gaussian.whitening(), 0

    def potential(position: dict[str, Tensor]) -> Tensor:
        x = gaussian.loc + torch.nn.functional.pad(offsets(position["z"]), (0, len(gaussian.loc) - size))
        value, gradient = loss(x.detach())
        return value + (x - x.detach()) @ gradient

    def after_step(kernel: NUTS, _: object, stage: str, index: int) -> None:
        nonlocal divergences
        tick()
        if stage.startswith("Sample"):
            divergences = len(kernel.diagnostics()["divergences"])

    first = torch.randn(size).to(gaussian.loc)
    first = first * math.isfinite(potential({"z": first}))
    # Pyro's acceptance of 0.8 diverges in the mild funnels that most hierarchies have.
    kernel = NUTS(potential_fn=potential, max_tree_depth=_TREE_DEPTH, target_accept_prob=0.85, step_size=0.5)
    mcmc = MCMC(kernel, count, warmup, {"z": first}, disable_progbar=True, hook_fn=after_step)
    mcmc.run()
    return gaussian.loc[:size] + offsets(mcmc.get_samples()["z"]), divergences
