"""Exact moments of the shares p = y² = x² / ‖x‖², in time linear in n for Σ = D + WW'.

With Z = E exp(−t‖x‖²), E[p_i] = ∫ Z E_t[x_i²] dt and E[p_i p_j] = ∫ t Z E_t[x_i² x_j²] dt. E_t is under the
Gaussian tilted by exp(−t‖x‖²), which again has a diagonal plus low-rank covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...data import is_eager
from ..laplace import rule
from ..linalg import diagonal, dot, identity, invert_lower

# A node is dropped once a bound on log(Z t²) is below this for the whole batch.
_NEGLIGIBLE = -40.0


class Shares(NamedTuple):
    """The mean and the variance of each share."""

    mean: Tensor
    variance: Tensor


class _Tilted(NamedTuple):
    """x √t under E_t, whose covariance is diag + factor' factor. Vectors are ``(..., nodes, n)``."""

    mass: Tensor  # Z times the weight of the node, as (..., nodes, 1)
    loc: Tensor
    diag: Tensor
    factor: Tensor  # (..., nodes, rank, n)
    variance: Tensor
    power: Tensor  # E_t[t x²]


def _count_nodes(t: Tensor, loc: Tensor, diag: Tensor, factor: Tensor, mean_q: Tensor) -> int:
    """How many nodes matter, by a bound on Z from the least and the greatest variance of x."""
    least, greatest = (
        diag.amin(-1, keepdim=True),
        (diag.amax(-1) + factor.square().sum((-2, -1))).unsqueeze(-1),
    )
    bound = -loc.shape[-1] / 2 * (2 * t * least).log1p() - t * dot(loc, loc).unsqueeze(-1) / (
        1 + 2 * t * greatest
    )
    gone = bound + 2 * (t * mean_q.unsqueeze(-1)).log() < _NEGLIGIBLE
    return int((~gone).reshape(-1, t.shape[-1]).any(0).nonzero().max()) + 1


def _tilt(loc: Tensor, diag: Tensor, factor: Tensor) -> _Tilted:
    mean_q = (loc.square() + diag + factor.square().sum(-1)).sum(-1)
    t, weights = rule(mean_q)
    if is_eager() and t.numel():
        count = _count_nodes(t, *(tensor.detach() for tensor in (loc, diag, factor, mean_q)))
        t, weights = t[..., :count], weights[:count]
    t, loc, factor = t.unsqueeze(-1), loc.unsqueeze(-2), factor.mT.unsqueeze(-3)
    b = 2 * t * diag.unsqueeze(-2)
    h = 1 + b
    gain = 2 * t / h
    weighted = factor * gain.unsqueeze(-2)
    lower = torch.linalg.cholesky(identity(factor.shape[-2], loc) + weighted @ factor.mT)
    inverse = invert_lower(lower)
    z = -(inverse.mT @ (inverse @ dot(weighted, loc.unsqueeze(-2)).unsqueeze(-1)))
    m = loc + (z * factor).sum(-2)
    log_z = -0.5 * (b.log1p().sum(-1) + dot(gain * m, m) + z.square().sum((-2, -1))) - diagonal(
        lower
    ).log().sum(-1)
    scale = t.sqrt() / h
    m, diag, factor = m * scale, b / (2 * h), (inverse @ factor) * scale.unsqueeze(-2)
    variance = diag + factor.square().sum(-2)
    return _Tilted((weights * log_z.exp()).unsqueeze(-1), m, diag, factor, variance, m.square() + variance)


def _shares(x: _Tilted) -> Shares:
    mean = (x.mass * x.power).sum(-2)
    fourth = x.power.square() + x.variance * (4 * x.power - 2 * x.variance)
    return Shares(mean, ((x.mass * fourth).sum(-2) - mean.square()).clamp(min=0))


def share_moments(loc: Tensor, diag: Tensor, factor: Tensor) -> Shares:
    """The mean and variance of each share. ``factor`` is ``(..., n, rank)``, and the rank may be 0."""
    return _shares(_tilt(loc, diag, factor))


def share_covariance(loc: Tensor, diag: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the shares, and their covariance matrix."""
    x = _tilt(loc, diag, factor)
    mean, variance = _shares(x)
    # Off the diagonal E_t[x_i² x_j²] is power_i power_j + 4 m_i m_j C_ij + 2 C_ij²: a sum of outer products.
    pairs = (x.factor.unsqueeze(-2) * x.factor.unsqueeze(-3)).flatten(-3, -2)
    terms = torch.cat([x.power.unsqueeze(-2), 2 * x.loc.unsqueeze(-2) * x.factor, 2**0.5 * pairs], -2)
    second = (terms * x.mass.unsqueeze(-1)).flatten(-3, -2).mT @ terms.flatten(-3, -2)
    covariance = second - mean.unsqueeze(-1) * mean.unsqueeze(-2)
    return mean, covariance.diagonal_scatter(variance, dim1=-2, dim2=-1)
