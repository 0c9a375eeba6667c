"""Exact moments of the shares p = y² = x² / q, with q = b‖x‖² + c, in time linear in n for Σ = D + WW'.

With Z = E exp(−tq), E[p_i] = ∫ Z E_t[x_i²] dt and E[p_i p_j] = ∫ t Z E_t[x_i² x_j²] dt. E_t is under the
Gaussian tilted by exp(−tq), which again has a diagonal plus low-rank covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...data import is_eager
from ..exact import rule
from ..linalg import diagonal, dot, identity, invert_lower

# A node is dropped once log(Z t²) is below this for the whole batch.
_NEGLIGIBLE = -40.0
# One set of nodes keeps its accuracy over this range of E q.
_WIDEST_RATIO = 1000.0


class Shares(NamedTuple):
    """The mean and the variance of each share."""

    mean: Tensor
    variance: Tensor


class _Tilted(NamedTuple):
    """x √t under E_t, whose covariance is a diagonal + factor' factor. Vectors are ``(..., nodes, n)``."""

    mass: Tensor  # Z times the weight of the node, as (..., 1, nodes)
    loc: Tensor
    factor: Tensor  # (..., nodes, rank, n)
    variance: Tensor
    power: Tensor  # E_t[t x²]


def _nodes(
    loc: Tensor, diag: Tensor, factor: Tensor, pool: Tensor, c: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes t, their weights, and E q. Means that share a covariance share nodes too, if they can.

    The tilted covariance is then worked out once for all of them.
    """
    trace = pool * (diag.sum(-1) + factor.square().sum((-2, -1)))
    mean_q = (pool * dot(loc, loc) + trace + c).detach()
    scale = mean_q
    if is_eager():
        shape = (1,) * (mean_q.dim() - trace.dim()) + trace.shape
        shared_dims = [dim for dim, size in enumerate(shape) if size < mean_q.shape[dim]]
        if shared_dims:
            largest = mean_q.amax(shared_dims, keepdim=True)
            if (largest < _WIDEST_RATIO * mean_q).all():
                scale = largest
    t, weights = rule(scale)
    return t, weights, mean_q


def _tilt(loc: Tensor, diag: Tensor, factor: Tensor, pool: Tensor | float, c: Tensor | float) -> _Tilted:
    """The tilted Gaussian at each node that matters, by the Woodbury identity."""
    if not isinstance(pool, Tensor):
        pool = loc.new_tensor(pool)
    if not isinstance(c, Tensor):
        c = loc.new_tensor(c)
    t, weights, mean_q = _nodes(loc, diag, factor, pool, c)
    t = t.unsqueeze(-1)
    rate = 2 * t * pool[..., None, None]
    b = rate * diag.unsqueeze(-2)
    h = 1 + b
    gain = rate / h
    columns = factor.mT.unsqueeze(-3)
    weighted = columns * gain.unsqueeze(-2)
    lower = torch.linalg.cholesky(identity(factor.shape[-1], loc) + weighted @ columns.mT)
    inverse = invert_lower(lower)
    whitened = torch.einsum("...trn,...n->...tr", inverse @ weighted, loc)
    exponent = torch.einsum("...tn,...n->...t", gain, loc.square()) - dot(whitened, whitened)
    log_z = -(b.log1p().sum(-1) + exponent.clamp(min=0)) / 2 - diagonal(lower).log().sum(-1)
    log_z = log_z - t[..., 0] * c.unsqueeze(-1)
    count = len(weights)
    if is_eager() and log_z.numel():
        gone = log_z + 2 * (t[..., 0] * mean_q.unsqueeze(-1)).log() < _NEGLIGIBLE
        count = int((~gone).reshape(-1, count).any(0).nonzero().max()) + 1
    t = t[..., :count, :]
    h = h[..., :count, :]
    scale = t.sqrt() / h
    factor = (inverse[..., :count, :, :] @ columns) * scale.unsqueeze(-2)
    m = loc.unsqueeze(-2) * scale
    for column, weight in zip(factor.unbind(-2), whitened[..., :count, :, None].unbind(-2), strict=True):
        m = torch.addcmul(m, column, weight, value=-1)
    variance = t * diag.unsqueeze(-2) / h + factor.square().sum(-2)
    mass = (weights * log_z.exp())[..., None, :count]
    return _Tilted(mass, m, factor, variance, torch.addcmul(variance, m, m))


def _with_variance(x: _Tilted) -> Shares:
    """The mean and variance of each share, from the second and fourth moments of the tilted Gaussian."""
    mean = (x.mass @ x.power)[..., 0, :]
    fourth = torch.addcmul(-2 * x.variance.square(), x.power, torch.add(x.power, x.variance, alpha=4))
    return Shares(mean, ((x.mass @ fourth)[..., 0, :] - mean.square()).clamp(min=0))


def share_mean(
    loc: Tensor, diag: Tensor, factor: Tensor, pool: Tensor | float = 1.0, c: Tensor | float = 0.0
) -> Tensor:
    """The mean of each share. ``factor`` is ``(..., n, rank)``, and the rank may be 0."""
    x = _tilt(loc, diag, factor, pool, c)
    return (x.mass @ x.power)[..., 0, :]


def share_moments(
    loc: Tensor, diag: Tensor, factor: Tensor, pool: Tensor | float = 1.0, c: Tensor | float = 0.0
) -> Shares:
    """The mean and variance of each share."""
    return _with_variance(_tilt(loc, diag, factor, pool, c))


def share_covariance(
    loc: Tensor, diag: Tensor, factor: Tensor, pool: Tensor | float = 1.0, c: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """The mean of the shares, and their covariance matrix."""
    x = _tilt(loc, diag, factor, pool, c)
    mean, variance = _with_variance(x)
    # Off the diagonal E_t[x_i² x_j²] is power_i power_j + 4 m_i m_j C_ij + 2 C_ij²: a sum of outer products.
    pairs = (x.factor.unsqueeze(-2) * x.factor.unsqueeze(-3)).flatten(-3, -2)
    pairs = 2**0.5 * pairs.expand(*x.loc.shape[:-1], -1, -1)
    terms = torch.cat([x.power.unsqueeze(-2), 2 * x.loc.unsqueeze(-2) * x.factor, pairs], -2)
    second = (terms * x.mass.mT.unsqueeze(-1)).flatten(-3, -2).mT @ terms.flatten(-3, -2)
    covariance = second - mean.unsqueeze(-1) * mean.unsqueeze(-2)
    return mean, covariance.diagonal_scatter(variance, dim1=-2, dim2=-1)
