"""Reading one sample site: its distribution under any wrappers, its support, its plates and its weight."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    Transform,
    biject_to,
    constraints,
    transform_to,
)
from torch.distributions.transforms import IndependentTransform

from ...data import enumeration_ids, mask_of
from ...distributions import ProjectedNormalBase, parts_of
from ...distributions import constraints as supports
from ...maths import diagonal

# A Pyro message of type "sample".
Site = Any
Mask = Tensor | bool | None
# Older versions of torch give a mixture the support of its components.
_WRAPPERS: tuple[Any, ...] = (
    constraints.independent,
    getattr(constraints, "MixtureSameFamilyConstraint", ()),
)


def unwrap(fn: Distribution) -> tuple[Any, int, Mask]:
    """Strip ``to_event`` and ``mask``: the distribution, how many batch dimensions became events, the mask.

    The mask is aligned with the batch shape of the distribution returned.
    """
    if isinstance(fn, Independent):
        base, extra, mask = unwrap(fn.base_dist)
        return base, extra + fn.reinterpreted_batch_ndims, mask
    if isinstance(fn, dist.MaskedDistribution):
        base, extra, mask = unwrap(fn.base_dist)
        return base, extra, both(mask, pad(mask_of(fn), extra))
    return fn, 0, None


def emission(fn: Distribution) -> tuple[Distribution, int | None]:
    """The unwrapped distribution of one row, and which of its batch dimensions runs over components.

    For a mixture or a hidden Markov model that is the distribution inside. Any other has no such dimension.
    """
    fn = unwrap(fn)[0]
    if isinstance(fn, MixtureSameFamily | dist.DiscreteHMM):
        if isinstance(fn, MixtureSameFamily):
            inner = fn.component_distribution
        else:
            inner = fn.observation_dist
        base, extra, _ = unwrap(inner)
        return base, -1 - extra
    return fn, None


def parameters_of(fn: Distribution | Transform, *, with_loc: bool = True) -> list[Tensor]:
    """The tensors that a distribution was built from, with those of the distributions and maps inside it."""
    found: list[Tensor] = []

    def keep(tensor: Tensor) -> Tensor:
        """Note a tensor, and return it."""
        found.append(tensor)
        return tensor

    if isinstance(fn, ProjectedNormalBase):
        parts = parts_of(fn)
        parts.map(keep)
        return [tensor for tensor in found if with_loc or tensor is not parts.loc]
    for name, held in vars(fn).items():
        if isinstance(fn, Transform) and name.startswith("_"):  # Its inverse points back at it.
            continue
        if not isinstance(held, list):
            held = [held]
        for value in held:
            if isinstance(value, Distribution | Transform):
                found += parameters_of(value, with_loc=with_loc)
            elif isinstance(value, Tensor) and (with_loc or name != "loc"):
                keep(value)
    return found


def element_weights(site: Site) -> Tensor:
    """The weight in the log density of each batch element of the unwrapped distribution; 0 where masked."""
    _, extra, mask = unwrap(site["fn"])
    mask = both(mask, pad(site["mask"], extra))
    scale = torch.as_tensor(pad(site["scale"], extra), device=site["value"].device).detach()
    if mask is None:
        return scale
    return scale * mask


def site_mask(site: Site) -> Mask:
    """Which batch elements of a site count at all, or None if all do."""
    _, extra, mask = unwrap(site["fn"])
    if isinstance(mask, Tensor) and extra:
        mask = mask.flatten(-extra).any(-1)
    return both(mask, site["mask"])


def is_factor(site: Site) -> bool:
    """Whether a site is a ``pyro.factor``, which has no value to speak of."""
    return isinstance(unwrap(site["fn"])[0], dist.Unit)


def wide_sum(tensor: Tensor) -> Tensor:
    """A sum in float64, where the device has it."""
    if tensor.device.type == "mps":
        return tensor.sum()
    return tensor.sum(dtype=torch.float64)


def pad(value: Any, dims: int) -> Any:
    """A mask or a scale with so many more dimensions on its right, if it is a tensor."""
    if isinstance(value, Tensor):
        return value.reshape(value.shape + (1,) * dims)
    return value


def both(first: Mask, second: Mask) -> Mask:
    """The mask that keeps what both keep, or None if they keep all."""
    if first is False or second is False:
        return False
    masks = [mask for mask in (first, second) if isinstance(mask, Tensor)]
    if not masks:
        return None
    return masks[0] & masks[-1]


def plate_scale(site: Site) -> float:
    """The factor by which subsampling scales a site."""
    return math.prod((frame.full_size or frame.size) / frame.size for frame in site["cond_indep_stack"])


def shared_scale(found: Iterable[Site]) -> float | None:
    """The one number by which ``poutine.scale`` weights all the rows of all these sites, if there is one."""
    ends = []
    for site in found:
        scale = torch.as_tensor(site["scale"], dtype=torch.float64, device="cpu").detach() / plate_scale(site)
        ends += [float(scale.min()), float(scale.max())]
    if ends and math.isclose(min(ends), max(ends), rel_tol=1e-6):
        return ends[0]
    return None


def is_scaled(site: Site) -> bool:
    """Whether ``poutine.scale`` gives any row of a site a weight other than 1."""
    scale = shared_scale([site])
    return scale is None or not math.isclose(scale, 1, rel_tol=1e-6)


def in_subsampled_loop(site: Site) -> bool:
    """Whether a site is in a sequential plate that subsamples, so that only some runs have it."""
    loops = (frame for frame in site["cond_indep_stack"] if not frame.vectorized)
    return any(frame.size != (frame.full_size or frame.size) for frame in loops)


def enumerated_dims(site: Site, shape: torch.Size | None = None) -> dict[int, int]:
    """The dimensions of ``shape`` that enumerate a discrete latent, each with that latent's id.

    The default is the batch shape of the site's distribution.
    """
    if shape is None:
        shape = site["fn"].batch_shape
    return {dim: id_ for dim, id_ in enumeration_ids(site).items() if len(shape) >= -dim and shape[dim] > 1}


def subsampled_dims(site: Site, event_dim: int) -> list[tuple[CondIndepStackFrame, int]]:
    """The subsampled plates around a site, each with its dimension in a tensor of that ``event_dim``."""
    frames = (frame for frame in site["cond_indep_stack"] if frame.vectorized)
    return [
        (frame, frame.dim - event_dim) for frame in frames if (frame.full_size or frame.size) != frame.size
    ]


def take_subsample(tensor: Tensor, site: Site, event_dim: int, indices: Mapping[str, Tensor]) -> Tensor:
    """Cut a tensor that spans whole plates down to the current minibatch."""
    for frame, dim in subsampled_dims(site, event_dim):
        tensor = tensor.index_select(dim, indices[frame.name].to(tensor.device))
    return tensor


def subsampled_value_dims(site: Site) -> dict[int, CondIndepStackFrame]:
    """The dimensions of a site's value that run along a minibatch, each with its plate."""
    value = site["value"]
    found = {}
    for frame, dim in subsampled_dims(site, site["fn"].event_dim):
        if value.dim() >= -dim and value.shape[dim] == frame.size:
            found[dim] = frame
    return found


def put_subsample(
    whole: Tensor | None, site: Site, indices: Mapping[str, Tensor], in_place: bool = False
) -> Tensor:
    """Write a site's value for one minibatch into a tensor that spans whole plates, or begin one."""
    value = site["value"]
    frames = subsampled_value_dims(site)
    if not frames:
        if whole is None:
            return value
        return whole
    if whole is None:
        sizes = list(value.shape)
        for dim, frame in frames.items():
            sizes[dim] = frame.full_size
        whole = value.new_zeros(*sizes)
    last = max(frames)
    grid = []
    for dim in range(-value.dim(), last + 1):
        if dim in frames:
            positions = indices[frames[dim].name].to(value.device)
        else:
            positions = torch.arange(value.shape[dim], device=value.device)
        grid.append(positions.reshape(-1, *[1] * (last - dim)))
    if in_place:  # vmap does not allow it, but it saves a copy of all the rows for each minibatch.
        return whole.index_put_(tuple(grid), value)
    return whole.index_put(tuple(grid), value)


def base_support(support: constraints.Constraint) -> constraints.Constraint:
    """A support, without the wrappers that only regroup its dimensions."""
    while isinstance(support, _WRAPPERS):
        support = support.base_constraint
    return support


def is_surface(support: constraints.Constraint) -> bool:
    """Whether a support is a sphere or an ellipsoid, which no bijection reaches."""
    support = base_support(support)
    return isinstance(support, supports.ellipsoid) or support is dist.constraints.sphere


def is_elementwise(support: constraints.Constraint) -> bool:
    """Whether a support constrains each element alone."""
    return base_support(support).event_dim == 0


def support_tensors(support: constraints.Constraint) -> list[Tensor]:
    """The tensors that define a support, such as the ends of an interval or the B of an ellipsoid."""
    return [value for value in vars(base_support(support)).values() if isinstance(value, Tensor)]


def transform_onto(support: constraints.Constraint) -> Transform:
    """A map onto a support from unconstrained coordinates. It is a bijection except onto a surface."""
    base = base_support(support)
    if base is not support:
        return IndependentTransform(transform_onto(base), support.event_dim - base.event_dim)
    if support is constraints.positive_definite:
        return _PositiveDefinite()
    if is_surface(support):
        return transform_to(support)
    return biject_to(support)


class _PositiveDefinite(Transform):
    """From the log-diagonal and lower triangle of L to LL'. Pyro has no bijection for a Wishart site."""

    domain = constraints.real_vector
    codomain = constraints.positive_definite
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        """The matrix with these coordinates."""
        n = math.isqrt(2 * x.shape[-1])
        lower = torch.diag_embed(x[..., :n].exp())
        rows, columns = torch.tril_indices(n, n, -1, device=x.device)
        lower[..., rows, columns] = x[..., n:]
        return lower @ lower.mT

    def _inverse(self, y: Tensor) -> Tensor:
        """The coordinates of a matrix."""
        lower = torch.linalg.cholesky(y)
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([diagonal(lower).log(), lower[..., rows, columns]], dim=-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """That of L to LL', with that of the diagonal's exponential."""
        n = y.shape[-1]
        return n * math.log(2) + (x[..., :n] * torch.arange(n + 1, 1, -1, device=x.device)).sum(-1)
