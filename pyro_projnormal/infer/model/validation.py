"""Catching the slips that Pyro's validation would, since a fit runs with it off."""

from collections.abc import Mapping

import numpy as np
import pyro
import torch
from torch import Tensor

from . import sites
from .loss import CHUNK
from .program import Program
from .run import Coordinates, Run
from .scoring import scored_elements

# The draws that are checked one by one, where the checks cannot run under vmap.
_FEW_DRAWS = 20


def require_shapes(program: Program) -> None:
    """Raise a ``ValueError`` if observations broadcast, outside any plate, so as to count many times each.

    Pyro's SVI refuses every batch dimension outside a plate. One that merely runs along the data is harmless,
    and Pyro's MCMC allows it, so that passes.
    """
    with torch.no_grad():
        run = Run(program.coordinates, batch=program.batches[0], original=program.original)
        run.call(program.model, program.args, program.kwargs)
    for name, site in run.sites.items():
        fn = site["fn"]
        value = site["value"]
        is_data = site["is_observed"] and name not in program.coordinates and not sites.is_factor(site)
        if not is_data or sites.site_mask(site) is False:
            continue
        scored = torch.Size(np.broadcast_shapes(fn.shape(), value.shape))  # torch's is slow to import.
        plates = {frame.dim - fn.event_dim for frame in site["cond_indep_stack"] if frame.vectorized}
        given = (1,) * (len(scored) - value.dim()) + tuple(value.shape)
        repeated = {dim for dim in range(-len(scored), 0) if given[dim] < scored[dim]}
        along = {dim for dim in range(-len(scored), -fn.event_dim) if given[dim] > 1}
        if repeated and value.numel() > 1 and (repeated | along) - plates:
            raise ValueError(
                f"At the site {name!r}, observations of shape {tuple(value.shape)} broadcast against a "
                f"distribution of shape {tuple(fn.shape())}, so each would count "
                f"{scored.numel() // value.numel()} times. Give both the same shape, as with squeeze(-1), or "
                "declare each dimension with a pyro.plate."
            )


def first_invalid(program: Program, draws: Mapping[str, Tensor]) -> str | None:
    """What Pyro's validation says of the first of these coordinates that it refuses, draws first."""

    def check(draw: Coordinates) -> Tensor:
        """Run the model at one draw, and score its sites."""
        with torch.no_grad():
            for site in program.run(draw).sites.values():
                if scored_elements(site) is None:
                    site["fn"].log_prob(site["value"])
        return torch.zeros(())

    total = min(map(len, draws.values()), default=0)
    few = range(0, total, total // _FEW_DRAWS + 1)
    many = range(0, total, total * program.cost // (4 * CHUNK) + 1)
    with pyro.settings.context(validate_distributions_torch=True, validate_distributions_pyro=True):
        try:
            torch.func.vmap(check, randomness="same")({name: x[:: many.step] for name, x in draws.items()})
            suspects = range(0, total, total or 1)  # This package's own checks do not run under vmap.
        except ValueError:
            suspects = many
        except Exception:  # The model is the user's, so it can raise anything under vmap.
            suspects = max(few, many, key=lambda indices: indices.step)
        for index in suspects:
            try:
                check({name: x[index] for name, x in draws.items()})
            except ValueError as error:
                return " ".join(str(error).split("but found invalid values")[0].split()).rstrip(",.") + "."
    return None
