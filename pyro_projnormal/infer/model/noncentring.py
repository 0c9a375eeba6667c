"""Partial non-centring: coordinates in which an effect no longer makes a funnel with its scale.

Let a site have the prior N(μ, σ²), and let the rest of the model weigh on it about as exp(hx − dx²/2) does.
Given μ and σ it is then near N(m, s²), with s = (σ⁻² + d)^(−1/2) and m = s²(μ/σ² + h). So it is written as
x = m + sz. With d = 0 that is the non-centred form, and with a large d the centred one (Papaspiliopoulos,
Roberts and Sköld 2007; Tan 2021). Any d and h give an exact change of variables, whatever the prior is.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import LogNormal, constraints

from ...maths import diagonal
from . import sites
from .sites import Site


class GaussianLikelihood(NamedTuple):
    """The d and h of each of a site's coordinates."""

    precision: Tensor
    information: Tensor


def scale_of(site: Site) -> Tensor | None:
    """The scale or the Cholesky factor of a site whose coordinates are of a location-scale family."""
    base = sites.unwrap(site["fn"])[0]
    is_real = sites.base_support(base.support) is constraints.real or isinstance(base, LogNormal)
    if not (is_real and hasattr(base, "loc")) or sites.enumerated_dims(site, site["fn"].batch_shape):
        return None
    if base.event_shape:
        return getattr(base, "scale_tril", None)
    return getattr(base, "scale", None)


def from_standard(site: Site, z: Tensor, likelihood: GaussianLikelihood) -> tuple[Tensor, Tensor]:
    """The site's usual coordinates x, and log |dx/dz| for each element of z."""
    base: Any = sites.unwrap(site["fn"])[0]
    precision, information = (part.to(z.dtype) for part in likelihood)
    loc = base.loc
    pull = information - precision * loc
    if not base.event_shape:
        scale = base.scale
        width = scale * (1 + precision * scale.square()).rsqrt()
        return loc + width * (z + width * pull), width.log().expand(z.shape)
    # With the prior's covariance LL' and CC' = I + L' diag(d) L, the conditional one has the root LC'⁻¹.
    prior = base.scale_tril
    identity = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    inner = torch.linalg.cholesky(identity + prior.mT @ (precision.unsqueeze(-1) * prior))
    mean = torch.linalg.solve_triangular(inner, prior.mT @ pull.unsqueeze(-1), upper=False)
    whitened = torch.linalg.solve_triangular(inner.mT, mean + z.unsqueeze(-1), upper=True)
    return loc + (prior @ whitened).squeeze(-1), (diagonal(prior) / diagonal(inner)).log().expand(z.shape)
