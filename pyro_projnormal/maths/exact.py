"""Exact moments of y = x / sqrt(q), q = x'Bx + c, as Laplace integrals.

For B = I, with K = (I + 2tΣ)⁻¹, m = Kμ and Z = E exp(−tq) = det(K)^(1/2) exp(−t μ'm − tc),

    E[y] = π^(−1/2) ∫ t^(−1/2) Z m dt,    E[yy'] = ∫ Z (KΣ + mm') dt.

A Cholesky factor of B reduces the general case to this one, and one ``eigh`` serves every t.

The covariance of a concentrated y is a small difference of these two. So the integrals of the limit Σ → 0,
where Z = exp(−t E[q]) and m = μ, are taken by hand, and only the departure from them goes to the quadrature.

``eigh`` has no derivative at tied eigenvalues. So the eigenbasis is held constant, Σ is written in it as
Λ + Δ with Δ = 0, and K is expanded in Δ, which divides by no gap. First and second derivatives are exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data import is_eager, widen
from .laplace import root_weights, rule
from .linalg import diagonal, dot, invert_lower, matvec
from .moments import Moments

# A node is dropped once log(Z t E[q]) is below this for the whole batch.
_NEGLIGIBLE = -45.0


def exact_moments(
    loc: Tensor, covariance: Tensor, B: Tensor | None = None, c: Tensor | None = None
) -> Moments:
    """The mean and covariance of y."""
    return Moments(*_evaluate(_moments, loc, covariance, B, c))


def exact_mean(loc: Tensor, covariance: Tensor, B: Tensor | None = None, c: Tensor | None = None) -> Tensor:
    """E[y], with no n x n matrix per ``loc``."""
    return _evaluate(_mean, loc, covariance, B, c)[0]


def expected_log_denominator(loc: Tensor, covariance: Tensor, B: Tensor | None, c: Tensor | None) -> Tensor:
    """E log(x'Bx + c)."""
    return _evaluate(_log_denominator, loc, covariance, B, c)[0]


def moments_to_fit(
    loc: Tensor, covariance: Tensor, B: Tensor | None, c: Tensor | None, shares: Tensor | None
) -> Moments:
    """``exact_moments`` for an optimiser: float64, and with first derivatives only.

    With ``shares``, the covariances are averaged over the last batch dimension, which Σ and B must not vary
    along. It stays, with size 1.
    """
    order = int(torch.is_grad_enabled())
    return Moments(*_moments(_nodes(loc, covariance, B, c, order), shares))


class _Nodes(NamedTuple):
    """The integrand in the eigenbasis. Scalars are ``(..., nodes)`` and vectors ``(..., nodes, n)``."""

    order: int
    back: Tensor  # from the eigenbasis to y
    loc: Tensor
    values: Tensor
    change: Tensor  # Δ
    mean_q: Tensor
    t: Tensor
    mass: Tensor  # Z times the weight of the node
    excess: Tensor  # log Z + t E[q], which is at least 0
    k: Tensor  # the diagonal of K
    m: Tensor
    shift: Tensor  # m − μ


def _nodes(loc: Tensor, covariance: Tensor, B: Tensor | None, c: Tensor | None, order: int) -> _Nodes:
    """Evaluate the integrand, correct to the given order in Δ."""
    if B is not None:
        root = torch.linalg.cholesky((B + B.mT) / 2)
        loc, covariance = matvec(root.mT, loc), root.mT @ covariance @ root
    covariance = (covariance + covariance.mT) / 2
    values, basis = torch.linalg.eigh(covariance.detach())
    values = values.clamp(min=0)
    back = basis if B is None else invert_lower(root).mT @ basis
    loc = matvec(basis.mT, loc)
    change = basis.mT @ (covariance - covariance.detach()) @ basis if order else covariance
    constant = loc.new_zeros(()) if c is None else c
    mean_q = dot(loc, loc) + constant + (values + diagonal(change) if order else values).sum(-1)

    t, weights = rule(mean_q)
    mu, constant, rates = loc.unsqueeze(-2), constant.unsqueeze(-1), 2 * values.unsqueeze(-2)
    if is_eager() and t.numel():
        count = _nodes_needed(t, mu.detach(), rates, constant.detach(), mean_q.detach())
        t, weights = t[..., :count], weights[:count]
    column = t.unsqueeze(-1)
    a = column * rates
    k = (1 + a).reciprocal()
    log_det = a.log1p().sum(-1)
    m = unperturbed = k * mu
    shift = -a * m
    excess = (a.sum(-1) - log_det) / 2
    if order:
        gain, entries = -2 * column * k, diagonal(change).unsqueeze(-2)
        for _ in range(order):
            correction = gain * _times(m, change)
            m = unperturbed + correction
        shift = shift + correction
        log_det = log_det - dot(gain, entries)
        excess = excess + t * dot(a * k, entries)
        if order == 2:
            curvature = dot(_times(gain, change.square()), gain) / 2
            log_det, excess = log_det - curvature, excess + curvature / 2
    mass = weights * (-0.5 * log_det - t * (dot(m, mu) + constant)).exp()
    return _Nodes(order, back, loc, values, change, mean_q, t, mass, excess - t * dot(shift, mu), k, m, shift)


def _nodes_needed(t: Tensor, mu: Tensor, rates: Tensor, constant: Tensor, mean_q: Tensor) -> int:
    """How many nodes matter. Z falls with t, so every sixth node is enough to tell."""
    stride = 6
    coarse = t[..., ::stride]
    growth = 1 + coarse.unsqueeze(-1) * rates
    log_z = -0.5 * growth.log().sum(-1) - coarse * ((mu * mu / growth).sum(-1) + constant)
    gone = log_z + (coarse * mean_q.unsqueeze(-1)).log() < _NEGLIGIBLE
    matters = (~gone).reshape(-1, gone.shape[-1]).any(0).nonzero()
    return stride * (int(matters[-1]) + 1) if len(matters) else t.shape[-1]


def _times(rows: Tensor, symmetric: Tensor) -> Tensor:
    return torch.einsum("...ti,...ij->...tj", rows, symmetric)


def _mean_parts(nodes: _Nodes) -> tuple[Tensor, Tensor]:
    """E[y] in the eigenbasis, as its limit μ / sqrt(E[q]) and the departure from that."""
    weights = nodes.mass * root_weights(nodes.t)
    of_loc = dot(weights, -torch.expm1(-nodes.excess)).unsqueeze(-1)
    departure = (weights.unsqueeze(-1) * nodes.shift).sum(-2) + of_loc * nodes.loc
    return nodes.loc * nodes.mean_q.rsqrt().unsqueeze(-1), departure


def _mean(nodes: _Nodes) -> tuple[Tensor]:
    limit, departure = _mean_parts(nodes)
    return (matvec(nodes.back, limit + departure),)


def _moments(nodes: _Nodes, shares: Tensor | None = None) -> tuple[Tensor, Tensor]:
    def outer_sum(a: Tensor, b: Tensor) -> Tensor:
        if shares is None:
            return a.mT @ b
        return ((a * shares[:, None, None]).flatten(-3, -2).mT @ b.flatten(-3, -2)).unsqueeze(-3)

    limit, departure = _mean_parts(nodes)
    weights, mu, k = (nodes.mass * nodes.t).unsqueeze(-1), nodes.loc.unsqueeze(-2), nodes.k
    # Both aa' − bb' below are taken as the symmetric part of (a − b)(a + b)'.
    lost = -torch.expm1(-0.5 * nodes.excess).unsqueeze(-1) * mu
    result = outer_sum(weights * (nodes.shift + lost), nodes.m + (mu - lost))
    result = result - outer_sum(departure.unsqueeze(-2), (2 * limit + departure).unsqueeze(-2))

    weighted = weights * k
    spread = weighted.sum(-2) * nodes.values
    if shares is not None:
        spread = (spread * shares[:, None]).sum(-2, keepdim=True)
    result = result + torch.diag_embed(spread)
    if nodes.order:
        result = result + nodes.change * outer_sum(weighted, k)
    if nodes.order == 2:
        scaled = k.unsqueeze(-1) * nodes.change.unsqueeze(-3)
        inner = (2 * nodes.t.unsqueeze(-1) * weighted).unsqueeze(-2)
        result = result - torch.einsum("...til,...tjl->...ij", scaled * inner, scaled)
    result = nodes.back @ result @ nodes.back.mT
    return matvec(nodes.back, limit + departure), (result + result.mT) / 2


def _log_denominator(nodes: _Nodes) -> tuple[Tensor]:
    """Frullani's integral: log q = log d + ∫ (exp(−td) − exp(−tq)) dt/t, here with d = E[q]."""
    return (nodes.mean_q.log() + dot(nodes.mass, torch.expm1(-nodes.excess)),)


def _evaluate(
    quantity: Callable[[_Nodes], tuple[Tensor, ...]],
    loc: Tensor,
    covariance: Tensor,
    B: Tensor | None,
    c: Tensor | None,
) -> tuple[Tensor, ...]:
    """Compute ``quantity`` in float64, to no higher an order in Δ than the derivatives asked for need."""
    arguments = [None if tensor is None else widen(tensor) for tensor in (loc, covariance, B, c)]
    function = partial(_compose, quantity)
    if not is_eager(*arguments):
        results = function(2, *arguments)
    elif torch.is_grad_enabled() and (covariance.requires_grad or (B is not None and B.requires_grad)):
        results = _OrderOnDemand.apply(function, *arguments)
    else:
        results = function(0, *arguments)
    dtype = torch.promote_types(loc.dtype, covariance.dtype)
    return tuple(result.to(dtype) for result in results)


def _compose(quantity: Callable[[_Nodes], Any], order: int, *arguments: Any) -> tuple[Tensor, ...]:
    loc, covariance, B, c = arguments
    return quantity(_nodes(loc, covariance, B, c, order))


class _OrderOnDemand(torch.autograd.Function):
    """Order 0 for the value, 1 for a gradient, and 2, which costs n times more, for a gradient's graph."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *arguments: Tensor | None) -> tuple[Tensor, ...]:
        ctx.function = function
        ctx.save_for_backward(*arguments)
        return function(0, *arguments)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        again, needed = torch.is_grad_enabled(), ctx.needs_input_grad[1:]
        with torch.enable_grad():
            # Views keep the arguments apart, where one was computed from another.
            arguments = [None if tensor is None else tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            results = ctx.function(2 if again else 1, *arguments)
        wanted: list[Any] = [tensor for tensor, need in zip(arguments, needed, strict=True) if need]
        found = iter(torch.autograd.grad(results, wanted, grads, create_graph=again))
        return None, *(next(found) if need else None for need in needed)
