"""The KL divergence between two members with c > 0 and the same B.

There y is a bijection of x / sqrt(c), so the divergence is that of two Gaussians. On a surface the
Gaussian divergence is only an upper bound, so none is registered.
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
from ..maths import Diagonal, LowRank, identity
from .core import ProjectedNormalBase
from .families import ProjectedNormalBc, ProjectedNormalC


@register_kl(ProjectedNormalC, ProjectedNormalC)
@register_kl(ProjectedNormalC, ProjectedNormalBc)
@register_kl(ProjectedNormalBc, ProjectedNormalC)
@register_kl(ProjectedNormalBc, ProjectedNormalBc)
def _kl_interior(p: ProjectedNormalBase, q: ProjectedNormalBase) -> Tensor:
    if p.event_shape != q.event_shape:
        raise ValueError(f"KL needs equal dimensions, not {p.event_shape[0]} and {q.event_shape[0]}.")
    if not _same_B(p, q):
        # TraceMeanField_ELBO takes this error as its cue to estimate the divergence by sampling.
        raise NotImplementedError("The KL divergence has a closed form only between members with the same B.")
    divergence = kl_divergence(_gaussian(p), _gaussian(q))
    return divergence.expand(torch.broadcast_shapes(p.batch_shape, q.batch_shape))


def _same_B(p: ProjectedNormalBase, q: ProjectedNormalBase) -> bool:
    if p._B is q._B:
        return True
    first, second = (identity(d.event_shape[0], d._loc) if d._B is None else d._B for d in (p, q))
    return is_eager() and bool((first == second).all())


def _gaussian(d: ProjectedNormalBase) -> Distribution:
    """The law of x / sqrt(c)."""
    assert d._c is not None
    form, unit = d._covariance, d._c.rsqrt().unsqueeze(-1)
    if isinstance(form, Diagonal):
        form = LowRank(form.scale.new_zeros(d.event_shape[0], 1), form.scale.square())
    if isinstance(form, LowRank):
        factor, diag = form.factor * unit.unsqueeze(-1), form.diag * unit.square()
        return LowRankMultivariateNormal(d._loc * unit, factor, diag, validate_args=False)
    return MultivariateNormal(d._loc * unit, scale_tril=d._lower() * unit.unsqueeze(-1), validate_args=False)
