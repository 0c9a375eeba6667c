"""The posterior density of a model's unconstrained coordinates."""

import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor

from . import sites
from .substitute import Placed, Substitute

# A surface site does not depend on the length of its coordinates, which is held near 1 with this spread.
_RADIAL_SD = 0.2


def log_volume(placed: Placed) -> Tensor:
    """What turns a site's density on its support into a density on its coordinates."""
    term = placed.log_jacobian
    if term is None:
        error = (torch.linalg.vector_norm(placed.coordinate, dim=-1) - 1) / _RADIAL_SD
        term = -0.5 * sum_rightmost(error.square(), placed.event_dim - 1)
    return sites.total(placed.where_counted(term)) * sites.plate_scale(placed.site)


def potential(run: Substitute) -> Tensor:
    """The negative log posterior density, up to a constant. Latent sites that were not set are left out."""
    counted = (site for name, site in run.sites.items() if site["is_observed"] or name in run.placed)
    terms = [sites.log_density(site) for site in counted if sites.site_mask(site) is not False]
    return -torch.stack(terms + [log_volume(placed) for placed in run.placed.values()]).sum()
