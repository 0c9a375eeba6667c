"""Pyro's NUTS, in the coordinates that each chain's own warm start whitened."""

import math
from collections.abc import Callable, Mapping

import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from ..init import Start

# Whitened chains need 3 to 5 doublings. One that needs more than this is in trouble that R-hat will show.
_TREE_DEPTH = 8
# A little above Pyro's 0.8, which diverges in the mild funnels that most hierarchies have.
_ACCEPTANCE = 0.85
# A run of a few hundred draws a chain, well mixed, stays within these in every one of many coordinates.
_R_HAT, _DRAWS_PER_EFFECTIVE, _DIVERGENT_SHARE = 1.05, 20, 0.01
# One chain of four in a mode of its own gives about 1.5, on ranks.
_APART = 1.3


def run_chain(start: Start, count: int, warmup: int, tick: Callable[[], object]) -> tuple[Tensor, int]:
    """Draws of the start's coordinates, and how many of them diverged."""
    energy, spread = start.potential, start.gaussian
    assert spread is not None
    size, offsets = energy.latents, spread.whitening()

    def potential(position: dict[str, Tensor]) -> Tensor:
        x = spread.loc + torch.nn.functional.pad(offsets(position["z"]), (0, len(spread.loc) - size))
        value, gradient = energy(x.detach())
        return value + (x - x.detach()) @ gradient

    first = torch.randn(size).to(spread.loc)
    first = first * math.isfinite(potential({"z": first}))
    kernel = NUTS(
        potential_fn=potential, max_tree_depth=_TREE_DEPTH, target_accept_prob=_ACCEPTANCE, step_size=0.5
    )
    mcmc = MCMC(kernel, count, warmup, {"z": first}, disable_progbar=True, hook_fn=lambda *_: tick())
    mcmc.run()
    divergences = len(mcmc._diagnostics[0]["divergences"])
    return spread.loc[:size] + offsets(mcmc.get_samples()["z"]), divergences


def mixing(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Split R-hat and the effective sample size of chains x draws x ..., on ranks. NaN for a constant."""
    flat = draws.flatten(0, 1).double()
    ranks = flat.argsort(0).argsort(0).double()
    scores = torch.special.ndtri((ranks + 0.625) / (len(flat) + 0.25)).view(draws.shape)
    constant = (flat - flat[0]).abs().amax(0) <= 4 * torch.finfo(draws.dtype).eps * flat[0].abs()
    r_hat, effective = split_gelman_rubin(scores), effective_sample_size(scores)
    effective = effective.where(effective > 0, len(flat)).clamp(max=len(flat) * math.log10(len(flat)))
    return r_hat.masked_fill(constant, math.nan), effective.masked_fill(constant, math.nan)


def judge(chains: Mapping[str, Tensor], divergences: int) -> tuple[bool, str, dict[str, float]]:
    """Whether these sites' chains have mixed, a message, and the worst of each diagnostic."""
    r_hat, effective, worst, total = 1.0, math.inf, "", 1
    for name, draws in chains.items():
        total = draws.shape[:2].numel()
        if draws.numel():
            r_hats, sizes = mixing(draws)
            if (largest := float(r_hats.nan_to_num(1.0).max())) > r_hat:
                r_hat, worst = largest, f", at {name!r}"
            effective = min(effective, float(sizes.nan_to_num(math.inf).min()))
    if effective == math.inf:  # Nothing moved.
        r_hat, effective = math.inf, 0.0
    diagnostics = {"r_hat": r_hat, "ess": effective, "divergences": divergences}
    facts = (
        f"the largest split R-hat is {r_hat:.3f}{worst}, the least effective sample size is {effective:.0f}, "
        f"and {divergences} of {total} draws diverged"
    )
    if r_hat > _APART:
        remedy = (
            "The chains are in different modes. If those only swap a mixture's labels, order the components; "
            "otherwise raise max_steps, or fix what the data do not identify."
        )
    elif divergences > _DIVERGENT_SHARE * total:
        remedy = (
            "Write each effect as its scale times a standard normal site, or give the scales tighter priors."
        )
    elif r_hat > _R_HAT or effective < total / _DRAWS_PER_EFFECTIVE:
        remedy = "Raise num_samples and max_steps."
    else:
        return True, f"Converged: {facts}.", diagnostics
    return False, f"NUTS has not converged: {facts}. {remedy}", diagnostics
