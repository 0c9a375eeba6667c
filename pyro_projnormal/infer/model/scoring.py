"""The log density of one site, as ``poutine.trace`` gives it, in a form that autograd and ``vmap`` can take.

Pyro scores a masked value and then discards the result, so a NaN there spoils the gradient. Here such a gap
is first filled with a valid value. And where Pyro's validation would refuse an observation that lies beyond
a bound, the density is 0.
"""

import math
from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask, sum_rightmost
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, TransformedDistribution

from ...data import mask_of
from ...maths import diagonal
from . import sites
from .sites import Mask, Site

# Up to this many states of a hidden chain, broadcasting beats products of matrices.
_FEW_STATES = 8
# Stands for the log of 0, whose sums have no gradient.
_IMPOSSIBLE = -1e20
_NAN_MASKED = (dist.NanMaskedNormal, dist.NanMaskedMultivariateNormal)
_PLAINLY_TRANSFORMED = (TransformedDistribution, dist.TransformedDistribution)


def site_log_prob(site: Site) -> Tensor:
    """The log density of each batch element of a site, with its masks and without its scale."""
    value = filled_value(site)
    term = _log_prob(site["fn"], value)
    if site["is_observed"]:
        for distance in distances_to_bounds(site, value):
            is_outside = sum_rightmost(distance < 0, site["fn"].event_dim) > 0
            term = term.where(~is_outside, -math.inf)
    return scale_and_mask(term, mask=site["mask"])


def _log_prob(fn: Any, value: Tensor) -> Tensor:
    """``fn.log_prob``. Those of Pyro's classes that cannot run under ``vmap`` are written out here."""
    kind = type(fn)
    if kind is dist.NanMaskedNormal:
        is_seen = value.isfinite()
        return dist.Normal(fn.loc, fn.scale).log_prob(value.where(is_seen, 0.0)).where(is_seen, 0.0)
    if kind is dist.NanMaskedMultivariateNormal:
        return _marginal_normal_log_prob(fn, value)
    if kind is dist.DiscreteHMM and fn.initial_logits.shape[-1] <= _FEW_STATES:
        return _hidden_markov_log_prob(fn, value)
    if kind in (Independent, dist.Independent):
        return sum_rightmost(_log_prob(fn.base_dist, value), fn.reinterpreted_batch_ndims)
    if kind is dist.MaskedDistribution and mask_of(fn) is not False:
        return scale_and_mask(_log_prob(fn.base_dist, value), mask=mask_of(fn))
    return fn.log_prob(value)


def _marginal_normal_log_prob(fn: dist.MultivariateNormal, value: Tensor) -> Tensor:
    """The log density of the finite entries of each row. The others become independent, and add nothing."""
    is_seen = value.isfinite()
    identity = torch.eye(value.shape[-1], dtype=fn.loc.dtype, device=value.device)
    lower = torch.linalg.cholesky(
        fn.covariance_matrix.where(is_seen[..., None] & is_seen[..., None, :], identity)
    )
    errors = (value.where(is_seen, 0.0) - fn.loc).where(is_seen, 0.0)
    whitened = torch.linalg.solve_triangular(lower, errors.unsqueeze(-1), upper=False).squeeze(-1)
    terms = -whitened.square() / 2 - diagonal(lower).log() - math.log(2 * math.pi) / 2
    return terms.where(is_seen, 0.0).sum(-1)


def _hidden_markov_log_prob(fn: dist.DiscreteHMM, value: Tensor) -> Tensor:
    """The forward algorithm, as a product of the steps' matrices in pairs."""
    emission = fn.observation_dist
    emitted = _log_prob(emission, value.unsqueeze(-1 - emission.event_dim))
    steps = (fn.transition_logits + emitted.unsqueeze(-2)).clamp(min=_IMPOSSIBLE)
    while steps.shape[-3] > 1:  # Multiply neighbours, and so halve the chain.
        count = steps.shape[-3]
        first = steps[..., 0 : count - 1 : 2, :, :]
        second = steps[..., 1::2, :, :]
        products = (first.unsqueeze(-1) + second.unsqueeze(-3)).logsumexp(-2)
        if count % 2:
            products = torch.cat([products, steps[..., -1:, :, :]], -3)
        steps = products
    return (fn.initial_logits + steps.squeeze(-3).logsumexp(-1)).logsumexp(-1)


# Gaps.


def innermost(fn: Any) -> Distribution:
    """The distribution that scores a value, inside any masks, events, mixtures and hidden chains."""
    inner = sites.emission(fn)[0]
    if inner is fn:
        return fn
    return innermost(inner)


def unmasked_elements(site: Site) -> Mask:
    """Which elements of a site's value no mask leaves out, or None if there is no mask."""
    return sites.both(sites.pad(site["mask"], site["fn"].event_dim), _unmasked_by(site["fn"]))


def _unmasked_by(fn: Any) -> Mask:
    """``unmasked_elements``, for the masks inside a distribution."""
    base, _, mask = sites.unwrap(fn)
    mask = sites.pad(mask, len(base.event_shape))
    if isinstance(base, MixtureSameFamily):
        components = base.component_distribution
    elif isinstance(base, dist.DiscreteHMM):
        components = base.observation_dist
    else:
        return mask
    by_component = _unmasked_by(components)
    if isinstance(by_component, Tensor):
        by_component = by_component.any(-1 - len(components.event_shape))
    return sites.both(mask, by_component)


def scored_elements(site: Site) -> Mask:
    """``unmasked_elements``, less any NaN that the distribution takes for a gap."""
    if isinstance(innermost(site["fn"]), _NAN_MASKED):
        return sites.both(unmasked_elements(site), site["value"].isfinite())
    return unmasked_elements(site)


def filled_value(site: Site) -> Tensor:
    """A site's value, with a point of the support in place of each masked observation."""
    value = site["value"]
    # A reparameterised site knows its own value by identity, and holds no data.
    if not site["is_observed"] or sites.is_factor(site) or getattr(site["fn"], "is_determined", False):
        return value
    mask = unmasked_elements(site)
    if not isinstance(mask, Tensor):
        return value
    inner = innermost(site["fn"])
    filler = _point_of_support(inner, value)
    if inner is not sites.unwrap(site["fn"])[0] and filler.dim() > len(inner.event_shape):
        filler = filler.flatten(0, -1 - len(inner.event_shape))[0]  # The components have bounds of their own.
    return value.where(mask, filler)


def _point_of_support(fn: Any, like: Tensor) -> Tensor:
    """A value that a distribution can score. It is 0 if the support is not stated."""
    try:
        support = sites.base_support(fn.support)
        if support.is_discrete:
            return like.new_zeros(()) + getattr(support, "lower_bound", 0)
        transform = sites.transform_onto(support)
    except (NotImplementedError, AttributeError):
        return like.new_zeros(())
    event_shape = fn.event_shape[len(fn.event_shape) - support.event_dim :]
    return transform(like.new_ones(transform.inverse_shape(event_shape))).detach()


# Bounds.


def distances_to_bounds(site: Site, value: Tensor) -> Iterator[Tensor]:
    """For each bound that a latent could move, how far inside it each element lies. A masked one is at 1.

    Those bounds are the tensors in its support, and what the maps of a ``TransformedDistribution``
    make of its base's support, as when a log-normal is shifted.
    """
    fn = sites.unwrap(site["fn"])[0]
    distances: list[Tensor] = []
    if type(fn) in _PLAINLY_TRANSFORMED:
        for transform in reversed(fn.transforms):
            value = _measure(value, transform.codomain, distances)
            value = transform.inv(value)
        _measure(value, fn.base_dist.support, distances)
    elif innermost(fn) is fn and _has_tensor_bounds(fn):
        _measure(value, fn.support, distances)
    for distance in distances:
        mask = unmasked_elements(site)
        if isinstance(mask, Tensor):
            distance = distance.where(mask, 1.0)
        yield distance


def _has_tensor_bounds(fn: Any) -> bool:
    """Whether a support is defined by tensors."""
    try:
        return bool(sites.support_tensors(fn.support))
    except (NotImplementedError, TypeError):  # A distribution need not state its support.
        return False


def _measure(value: Tensor, support: Any, distances: list[Tensor]) -> Tensor:
    """Add the distances to an interval's ends to a list, and return the value moved inside them."""
    support = sites.base_support(support)
    if support.event_dim:  # A multinomial's bound is on the sum, and not on each element.
        return value
    tiny = 0.0
    if value.is_floating_point():
        tiny = torch.finfo(value.dtype).eps
    inside = value
    if hasattr(support, "lower_bound"):
        distances.append(value - support.lower_bound)
        inside = inside.where(distances[-1] >= 0, support.lower_bound + tiny)
    if hasattr(support, "upper_bound"):
        distances.append(support.upper_bound - value)
        inside = inside.where(distances[-1] >= 0, support.upper_bound - tiny)
    return inside
