"""The exact KL divergences: to the uniform law, and between two members with c > 0 and the same B.

With c > 0, y is a bijection of x / sqrt(c), so the divergence is that of two Gaussians. Between two members
on a surface the Gaussian divergence is only an upper bound, so none is registered.
"""

import torch
from torch import Tensor
from torch.distributions import register_kl

from ..data import is_eager
from ..maths import Dense, Diagonal, LowRank, dot, identity
from .core import ProjectedNormalBase, parts_of
from .families import ProjectedNormal, ProjectedNormalBc, ProjectedNormalC, SphericalUniform
from .parts import Parts


@register_kl(ProjectedNormal, SphericalUniform)
def _kl_to_uniform(p: ProjectedNormal, q: SphericalUniform) -> Tensor:
    """KL(p ‖ uniform), where p has one scale a row."""
    shape = _batch_shape(p, q)
    parts = parts_of(p)
    return parts.divergence_from_uniform().to(parts.loc.dtype).expand(shape)


@register_kl(ProjectedNormalC, ProjectedNormalC)
@register_kl(ProjectedNormalC, ProjectedNormalBc)
@register_kl(ProjectedNormalBc, ProjectedNormalC)
@register_kl(ProjectedNormalBc, ProjectedNormalBc)
def _kl_interior(p: ProjectedNormalBase, q: ProjectedNormalBase) -> Tensor:
    """KL(p ‖ q), for two members with c > 0 and the same B."""
    shape = _batch_shape(p, q)
    if not _same_B(parts_of(p), parts_of(q)):
        # TraceMeanField_ELBO takes this error as its cue to estimate the divergence by sampling.
        raise NotImplementedError("The KL divergence has a closed form only between members with the same B.")
    dtype = torch.promote_types(parts_of(p).loc.dtype, parts_of(q).loc.dtype)
    return _kl_gaussians(parts_of(p).widened(), parts_of(q).widened(), len(shape)).to(dtype).expand(shape)


def _batch_shape(p: ProjectedNormalBase, q: ProjectedNormalBase) -> torch.Size:
    """The batch shape of a divergence. The two distributions must have the same dimension."""
    if p.event_shape != q.event_shape:
        raise ValueError(f"KL needs equal dimensions, not {p.event_shape[0]} and {q.event_shape[0]}.")
    if q.batch_shape:
        return torch.broadcast_shapes(p.batch_shape, q.batch_shape)
    return p.batch_shape


def _same_B(p: Parts, q: Parts) -> bool:
    """Whether the two are known to have the same B. A tracer cannot compare values."""
    if p.B is q.B:
        return True
    return is_eager() and bool((_full_B(p) == _full_B(q)).all())


def _full_B(parts: Parts) -> Tensor:
    """B as a matrix, even where it is the identity."""
    if parts.B is None:
        return identity(parts.loc.shape[-1], parts.loc)
    return parts.B


def _kl_gaussians(p: Parts, q: Parts, batch_dim: int) -> Tensor:
    """The divergence between the laws of x / sqrt(c). Its terms cancel, so they should be in float64."""
    assert p.c is not None and q.c is not None
    n = p.loc.shape[-1]
    ratio = q.c / p.c
    form = p.covariance
    (gap,), half_log_det = q.covariance.whiten(p.loc * ratio.sqrt().unsqueeze(-1) - q.loc)
    # The trace of Σq⁻¹Σp, for Σp = D + WW'. A dense form has no D, and a diagonal one no W.
    if isinstance(form, Dense):
        trace: Tensor | float = 0.0
    else:
        trace = dot(form.scales().square(), q.covariance.precisions())
    if not isinstance(form, Diagonal):
        if isinstance(form, LowRank):
            factor = form.factor
        else:
            factor = form.cholesky()
        columns = factor[(None,) * (batch_dim + 2 - factor.dim())].movedim(-1, 0)
        (whitened,), _ = q.covariance.whiten(columns)
        trace = trace + whitened.square().sum((0, -1))
    return (ratio * trace + dot(gap, gap) - n * (1 + ratio.log())) / 2 + half_log_det - form.half_log_det()
