"""Checking that a model can be run at all the values of its discrete latents at once."""

import torch
from torch import Tensor

from ...data import is_enumerated
from . import sites
from .run import Run
from .scoring import site_log_prob

# Two log densities of one row agree if they are this near, which allows for float32's rounding.
_TOLERANCE = 1e-3


def require_broadcast(plain: Run, enumerated: Run, compare_values: bool) -> None:
    """Raise a ``ValueError`` unless each site of an enumerated run holds the scores of a plain one.

    Args:
        plain: a run at one value of each discrete latent, and at the same continuous ones.
        compare_values: if not, only shapes are compared, as they must be for a model that does not repeat.
    """
    choices = _choices(plain, enumerated)
    for name, site in enumerated.sites.items():
        if name not in plain.sites or sites.site_mask(site) is False:
            continue
        if name in plain.latents and site["value"].numel() != plain.sites[name]["value"].numel():
            raise ValueError(f"the support of the site {name!r} depends on it")
        wanted = site_log_prob(plain.sites[name])
        term = site_log_prob(site)
        if is_enumerated(site):
            plates = torch.Size(frame.size for frame in site["cond_indep_stack"] if frame.vectorized)
            if wanted.numel() != plates.numel():
                raise ValueError(f"the site {name!r} has batch dimensions outside any pyro.plate")
        chosen = term
        for dim, variable in sites.enumerated_dims(site, term.shape).items():
            choice = choices[variable]
            chosen = chosen.take_along_dim(
                choice.view(*[1] * (chosen.dim() - choice.dim()), *choice.shape), dim
            )
        if chosen.numel() != wanted.numel():
            raise ValueError(f"the site {name!r} takes the shape {tuple(term.shape)}")
        if compare_values and not chosen.flatten().allclose(wanted.flatten(), _TOLERANCE, _TOLERANCE, True):
            raise ValueError(f"the site {name!r} then has another density, as when rows are summed or sorted")


def _choices(plain: Run, enumerated: Run) -> dict[int, Tensor]:
    """By each enumerated latent's id, the position in its support of each value in the plain run."""
    choices = {}
    for name, site in enumerated.sites.items():
        if not is_enumerated(site):
            continue
        event_shape = site["fn"].event_shape
        shape = site["value"].shape[: site["value"].dim() - len(event_shape)]
        for dim, variable in sites.enumerated_dims(site, shape).items():
            support = site["value"].reshape(shape[dim], event_shape.numel())
            drawn = plain.sites[name]["value"]
            drawn = drawn.reshape(*drawn.shape[: drawn.dim() - len(event_shape)], 1, event_shape.numel())
            choices[variable] = (drawn == support).all(-1).int().argmax(-1)
    return choices
