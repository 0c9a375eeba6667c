"""Where a site's prior puts its unconstrained coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from ...distributions import ProjectedNormalBase, parts_of
from . import sites
from .sites import Site

# Enough that the deciles of a symmetric prior straddle its centre in all but one case in a million.
_DRAWS = 32


class PriorRange(NamedTuple):
    """The bulk of a prior, per coordinate.

    Attributes:
        middle: 0 if the prior allows it, and the median otherwise.
        width: the interquartile range.
    """

    middle: Tensor
    median: Tensor
    width: Tensor


def draw_coordinates(fn: Distribution, transform: Transform, count: int) -> Tensor:
    """Draws from a prior, as coordinates. An improper prior gives standard normal ones."""
    try:
        with torch.no_grad():
            return transform.inv(fn.sample(torch.Size([count]))).nan_to_num(0.0, 0.0, 0.0)
    except NotImplementedError:
        draws = torch.randn(count, *transform.inverse_shape(fn.batch_shape + fn.event_shape))
        parameters = sites.parameters_of(fn)
        if parameters:
            return draws.to(parameters[0].device)
        return draws


def prior_range(fn: Distribution, transform: Transform) -> PriorRange:
    """Estimate it from a few draws."""
    draws = draw_coordinates(fn, transform, _DRAWS).sort(0).values
    median = draws[_DRAWS // 2]
    width = draws[-1 - _DRAWS // 4] - draws[_DRAWS // 4]
    if fn.support and sites.is_surface(fn.support):
        median = torch.nn.functional.normalize(median, dim=-1)
        return PriorRange(median, median, width)
    zero = torch.zeros_like(median)
    middle = torch.where((draws[_DRAWS // 10] < 0) & (draws[-1 - _DRAWS // 10] > 0), zero, median)

    def log_prior(x: Tensor) -> Tensor:
        """The prior's log density at these coordinates."""
        return fn.log_prob(transform(x)).sum() + transform.log_abs_det_jacobian(x, transform(x)).sum()

    # The median of a prior like Gamma(0.001, 0.001) is 1e-300, though it has nothing against 1.
    if middle.abs().gt(5).any() and log_prior(zero) > log_prior(middle) - zero.numel():
        return PriorRange(zero, median, width.clamp(min=1))
    return PriorRange(middle, median, width)


def typical_value(site: Site) -> Tensor | None:
    """A value in the middle of a continuous site's prior."""
    fn = site["fn"]
    base = sites.unwrap(fn)[0]
    if isinstance(base, ProjectedNormalBase):
        return parts_of(base).from_noise(torch.zeros_like(base.loc)).detach()
    if fn.support.is_discrete:
        return None
    transform = sites.transform_onto(fn.support)
    return transform(prior_range(fn, transform).median)
