"""Telling whether a model leaves the common scale of loc and Σ, which no row can show, to its priors."""

import torch
from torch import Tensor

from ...distributions import parts_of
from .observed import projected_normal_in
from .warm_start import Start

# The common scale is free if it varies this many times as much as the ratio of loc to Σ^(1/2) does. Where
# either is held, or the two are told apart, that is 1 or less.
_FREE = 1.5


@torch.no_grad()
def has_free_gauge(start: Start, draws: Tensor) -> bool:
    """Whether loc and Σ^(1/2) of some observed site grow together over these draws of the coordinates."""
    sizes: dict[str, list[Tensor]] = {}
    for draw in draws:
        run = start.program.run(start.state | start.potential.unflatten(draw), start.program.batches[0])
        for name, site in run.sites.items():
            if site["is_observed"] and (fn := projected_normal_in(site["fn"])) is not None:
                loc, covariance, _, _ = parts_of(fn)
                pair = [x.square().mean().log() for x in (loc, covariance.scales())]
                sizes.setdefault(name, []).append(torch.stack(pair))
    pairs = (torch.stack(pair).T for pair in sizes.values())
    return any(noise.std() > _FREE * (loc - noise).std() for loc, noise in pairs)
