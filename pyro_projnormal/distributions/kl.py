"""The exact KL divergences: to the uniform law, and between two members with c > 0 and the same B.

With c > 0, y is a bijection of x / sqrt(c), so the divergence is that of two Gaussians. Between two members
on a surface the Gaussian divergence is only an upper bound, so none is registered.
"""

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    LowRankMultivariateNormal,
    MultivariateNormal,
    kl_divergence,
    register_kl,
)

from ..data import is_eager
from ..maths import Dense, Diagonal, LowRank, identity, without_autocast
from .core import ProjectedNormalBase, parts_of
from .families import ProjectedNormal, ProjectedNormalBc, ProjectedNormalC, SphericalUniform
from .parts import Parts


@register_kl(ProjectedNormal, SphericalUniform)
def _kl_to_uniform(p: ProjectedNormal, q: SphericalUniform) -> Tensor:
    shape, parts = _batch_shape(p, q), parts_of(p)
    return parts.divergence_from_uniform().to(parts.loc.dtype).expand(shape)


@register_kl(ProjectedNormalC, ProjectedNormalC)
@register_kl(ProjectedNormalC, ProjectedNormalBc)
@register_kl(ProjectedNormalBc, ProjectedNormalC)
@register_kl(ProjectedNormalBc, ProjectedNormalBc)
def _kl_interior(p: ProjectedNormalBase, q: ProjectedNormalBase) -> Tensor:
    shape = _batch_shape(p, q)
    if not _same_B(parts_of(p), parts_of(q)):
        # TraceMeanField_ELBO takes this error as its cue to estimate the divergence by sampling.
        raise NotImplementedError("The KL divergence has a closed form only between members with the same B.")
    with without_autocast(parts_of(p).loc):
        return kl_divergence(_gaussian(parts_of(p)), _gaussian(parts_of(q))).expand(shape)


def _batch_shape(p: ProjectedNormalBase, q: ProjectedNormalBase) -> torch.Size:
    if p.event_shape != q.event_shape:
        raise ValueError(f"KL needs equal dimensions, not {p.event_shape[0]} and {q.event_shape[0]}.")
    return torch.broadcast_shapes(p.batch_shape, q.batch_shape) if q.batch_shape else p.batch_shape


def _same_B(p: Parts, q: Parts) -> bool:
    if p.B is q.B:
        return True
    first, second = (identity(d.loc.shape[-1], d.loc) if d.B is None else d.B for d in (p, q))
    return is_eager() and bool((first == second).all())


def _gaussian(parts: Parts) -> Distribution:
    """The law of x / sqrt(c)."""
    loc, form, _, c = parts
    assert c is not None
    unit = c.rsqrt().unsqueeze(-1)
    if isinstance(form, Diagonal):
        form = LowRank(form.scale.new_zeros(loc.shape[-1], 1), form.scale.square())
    if isinstance(form, LowRank):
        factor, diag = form.factor * unit.unsqueeze(-1), form.diag * unit.square()
        return LowRankMultivariateNormal(loc * unit, factor, diag, validate_args=False)
    assert isinstance(form, Dense)
    return MultivariateNormal(loc * unit, scale_tril=form.lower * unit.unsqueeze(-1), validate_args=False)
