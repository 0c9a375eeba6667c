"""The integrand of the exact moments, for B = I, at the nodes of the quadrature.

With q = x'x + c, it is made of K = (I + 2tΣ)⁻¹, m = Kμ and Z = E exp(−tq) = det(K)^(1/2) exp(−t μ'm − tc).
One ``eigh`` serves every t.

``eigh`` has no derivative at tied eigenvalues. So for autograd the eigenbasis is held constant, Σ is written
in it as Λ + Δ with Δ = 0, and K is expanded in Δ, which divides by no gap. First and second derivatives are
exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..data import is_eager
from .laplace import rule
from .linalg import diagonal, dot, matvec, row_sums

# A node is dropped once log(Z t E[q]) is below this for the whole batch: e⁻⁴⁵ is far below rounding.
_NEGLIGIBLE = -45.0
# Below this many entries in m, finding the nodes to drop takes longer than evaluating them.
_WORTH_DROPPING = 4000


class Integrand(NamedTuple):
    """The integrand in the eigenbasis. Scalars are ``(..., nodes)`` and vectors ``(..., nodes, n)``."""

    basis: Tensor
    loc: Tensor
    values: Tensor
    change: Tensor | None  # Δ
    mean_q: Tensor
    t: Tensor
    mass: Tensor  # Z times the weight of the node
    excess: Tensor  # log Z + t E[q], which is at least 0
    a: Tensor  # 2tΛ
    k: Tensor  # the diagonal of K
    m: Tensor
    shift: Tensor  # m − μ


def integrand(loc: Tensor, covariance: Tensor, c: Tensor | None) -> Integrand:
    """Evaluate the integrand, with the expansion in Δ wherever Σ may be differentiated."""
    covariance = torch.lerp(covariance, covariance.mT, 0.5)
    values, basis = torch.linalg.eigh(covariance.detach())
    values = values.clamp(min=0)
    loc = matvec(basis.mT, loc)
    change = None
    if covariance.requires_grad or not is_eager():
        change = basis.mT @ (covariance - covariance.detach()) @ basis
    mean_q = torch.addcmul(values if change is None else values + diagonal(change), loc, loc).sum(-1)
    if c is not None:
        mean_q = mean_q + c

    t, weights = rule(mean_q)
    mu, rates = loc.unsqueeze(-2), (values + values).unsqueeze(-2)
    if is_eager() and t.numel() * loc.shape[-1] > _WORTH_DROPPING:
        with torch.no_grad():
            count = _nodes_needed(t, mu, rates, c, mean_q)
        t, weights = t[..., :count], weights[:count]
    column = t.unsqueeze(-1)
    a = column * rates
    k = (1 + a).reciprocal()
    log_det = row_sums(a.log1p())
    m = unperturbed = k * mu
    shift = -(a * m)
    twice_excess = row_sums(a) - log_det
    if change is not None:
        gain, entries = -2 * column * k, diagonal(change).unsqueeze(-2)
        correction = gain * times(unperturbed + gain * times(m, change), change)
        m, shift = m + correction, shift + correction
        curvature = dot(times(gain, change.square()), gain) / 2
        log_det = log_det - dot(gain, entries) - curvature
        twice_excess = twice_excess + 2 * t * dot(a * k, entries) + curvature
    exponent = dot(m, mu) if c is None else dot(m, mu) + c.unsqueeze(-1)
    mass = weights * torch.addcmul(log_det * -0.5, t, exponent, value=-1).exp()
    excess = torch.addcmul(twice_excess * 0.5, t, dot(shift, mu), value=-1)
    return Integrand(basis, loc, values, change, mean_q, t, mass, excess, a, k, m, shift)


def _nodes_needed(t: Tensor, mu: Tensor, rates: Tensor, c: Tensor | None, mean_q: Tensor) -> int:
    """How many nodes matter. Z falls with t, so every sixth node is enough to tell."""
    stride = 6
    coarse = t[..., ::stride]
    growth = 1 + coarse.unsqueeze(-1) * rates
    exponent = row_sums(mu * mu / growth) + (0 if c is None else c.unsqueeze(-1))
    log_z = -0.5 * row_sums(growth.log()) - coarse * exponent
    gone = log_z + (coarse * mean_q.unsqueeze(-1)).log() < _NEGLIGIBLE
    matters = (~gone).reshape(-1, gone.shape[-1]).any(0).nonzero()
    return stride * (int(matters[-1]) + 1) if len(matters) else t.shape[-1]


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix``, with no copy of a matrix that the batch shares."""
    return rows @ matrix if matrix.dim() == 2 else torch.einsum("...ti,...ij->...tj", rows, matrix)
