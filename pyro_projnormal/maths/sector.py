"""The mass of a plane Gaussian between two rays from the origin.

After whitening, x ~ N(w, I). Take a ray at the angle φ from w, and let h = ‖w‖ |sin φ| and k = ‖w‖ cos φ. The
mass between that ray and the one opposite w is a bivariate normal orthant (Owen 1956):

    G = U(h, −k) for k ≤ 0,  G = Q(h) − U(h, k) for k > 0,
    U(h, k) = T(h, ∞) − T(h, k/h) = h/2π ∫ₖ^∞ exp(−(h² + s²)/2) / (h² + s²) ds,

with Q the normal tail and T Owen's function. A sector's mass is a sum of two such terms and 0 or 1. U is
integrated as it stands, since the difference of two values of T has no digits left in the tails.
"""

import math
from typing import Any

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from ..data import in_forward_mode

# Gauss-Legendre's rule on [0, 1], as plain numbers. With the two limits below, U is right to 1e-11 of itself.
_RULE = roots_sh_legendre(16)
_NODES = _RULE[0].tolist()
_WEIGHTS = _RULE[1].tolist()
# The integral stops where its integrand has fallen by this many nats.
_CUTOFF = 26.0
# Below this ‖w‖ the poles at s = ±ih are too near the path, and U comes from T, which then hardly cancels.
_NEAR = 3.0


def sector_mass(loc: Tensor, lower: Tensor | None, start: Tensor | float, width: Tensor | float) -> Tensor:
    """P(``start`` ≤ the angle of x ≤ ``start`` + ``width``), for x ~ N(loc, lower lower'), or N(loc, I).

    Angles are in radians, and ``width`` runs from 0 to 2π. It has derivatives of every order, and takes no
    branch on a value, so it runs under ``torch.func.vmap``.
    """
    scaled, exponent = _scaled_mass(*_whiten(loc, lower, start, width))
    return (scaled * (-exponent).exp()).clamp(0, 1)


def log_sector_mass(
    loc: Tensor, lower: Tensor | None, start: Tensor | float, width: Tensor | float
) -> Tensor:
    """The log of ``sector_mass``, which keeps its digits where the mass itself underflows."""
    scaled, exponent = _scaled_mass(*_whiten(loc, lower, start, width))
    return scaled.log() - exponent


def _whiten(
    loc: Tensor, lower: Tensor | None, start: Tensor | float, width: Tensor | float
) -> tuple[Tensor, ...]:
    """The two coordinates of w and the angles of the two edges. A triangular factor keeps rays in order."""
    first, second = loc.unbind(-1)
    start = torch.as_tensor(start, dtype=loc.dtype, device=loc.device)
    width = torch.as_tensor(width, dtype=loc.dtype, device=loc.device)
    if lower is not None:
        a = lower[..., 0, 0]
        b = lower[..., 1, 0]
        c = lower[..., 1, 1]
        first = first / a
        second = (second - b * first) / c
        # The direction of each edge after whitening, times the determinant ac.
        end = start + width
        start_x = c * start.cos()
        start_y = a * start.sin() - b * start.cos()
        end_x = c * end.cos()
        end_y = a * end.sin() - b * end.cos()
        # The edges' cross product has the sign of this sine, so rounding cannot make a sliver a whole turn.
        sin = width.sin()
        width = torch.atan2(a * c * sin, start_x * end_x + start_y * end_y)
        width = width + math.tau * (sin < 0).to(sin.dtype)
        start = torch.atan2(start_y, start_x)
    return torch.broadcast_tensors(first, second, start, start + width)


def _scaled_mass(*arguments: Tensor) -> tuple[Tensor, Tensor]:
    """``_ScaledMass``, or the same in plain operations where a custom backward pass cannot be used.

    That is so in forward mode, where torch would take a ``jvp`` rule's own derivative for 0, and for a tensor
    subclass, such as ``TraceGraph_ELBO``'s, which would lose its gradient. There the gradient is integrated
    along a step of length 0, which adds no mass but has its derivatives.
    """
    if not in_forward_mode() and all(type(x) is Tensor for x in arguments):
        return _ScaledMass.apply(*arguments)
    fixed = [x.detach() for x in arguments]
    scaled, exponent = _ScaledMass.forward(*fixed)
    origin = torch.stack(fixed).unsqueeze(-1)
    steps = torch.stack(arguments).unsqueeze(-1) - origin
    nodes, weights = torch.tensor([_NODES, _WEIGHTS], dtype=steps.dtype, device=steps.device)
    first, second, start, end = (origin + steps * nodes).unbind()
    slopes = torch.stack(_slopes(first, second, start, end, exponent.unsqueeze(-1)))
    return scaled + (slopes * steps).sum(0) @ weights, exponent


class _ScaledMass(torch.autograd.Function):
    """The mass of N(w, I) between two edges, as m and e in m exp(−e). The exponent e counts as a constant.

    The derivatives are in closed form: they are the mass that crosses the edges as w or an edge moves.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(first: Tensor, second: Tensor, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """The two edges' orthants, combined under the smaller of their exponents."""
        angles = torch.stack([start, end]) - torch.atan2(second, first)
        turns = (angles / math.tau).floor()
        # From w round to an edge, the mass is G short of a half, or G beyond it.
        angles = angles - math.tau * turns - math.pi
        scaled, exponents = _orthant(torch.hypot(first, second).clamp(min=1e-100), angles)
        holds_w = turns[1] - turns[0]
        exponent = exponents.amin(0) * (holds_w == 0)
        terms = angles.sign() * scaled * (exponent - exponents).exp()
        return holds_w + terms[1] - terms[0], exponent

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
        """Keep the inputs and the exponent for the backward pass."""
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(*inputs, output[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor, ...]:
        """The gradient of the scaled mass."""
        return tuple(grad * slope for slope in _slopes(*ctx.saved_tensors))


def _orthant(length: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    """G as g and e in g exp(−e), for a ray at ``angle`` from the one opposite w."""
    h = length * angle.sin().abs()
    along = -length * angle.cos()
    k = along.abs()
    # Near the origin, U = Q(h)/2 − T(h, k/h), or if h < k, U = T(k, h/k) − Q(k)(½ − Q(h)).
    far = length > _NEAR
    pole = torch.where(far, h, torch.maximum(h, k))
    low = k * far
    span = torch.where(far, 2 * _CUTOFF / (k + (k * k + 2 * _CUTOFF).sqrt()), torch.minimum(h, k))
    # At s = low + span x, both (low² − s²)/2 and pole² + s² are quadratics in the node x.
    terms = torch.stack([span * span, 2 * low * span, pole * pole + low * low], -1)
    nodes = torch.tensor(_NODES, dtype=h.dtype, device=h.device)
    powers = torch.stack([nodes * nodes, nodes, torch.ones_like(nodes)])
    integrand = (terms[..., :2] @ (-0.5 * powers[:2])).exp_().div_(terms @ powers)
    weights = torch.tensor(_WEIGHTS, dtype=h.dtype, device=h.device)
    integral = pole * span / math.tau * (integrand @ weights)
    # These two are scaled by exp(pole²/2), and then by exp(‖w‖²/2), as the integral from k is.
    tail_h = torch.special.erfcx(h / math.sqrt(2)) / 2
    tail_k = torch.special.erfcx(k / math.sqrt(2)) / 2
    near = torch.where(h < k, integral - tail_k * torch.erf(h / math.sqrt(2)) / 2, tail_h / 2 - integral)
    u = torch.where(far, integral, near * (span.square() / 2).exp())
    front = along > 0
    scaled = torch.where(front, tail_h - u * (-k * k / 2).exp(), u)
    exponent = torch.where(front, h * h / 2, length.square() / 2)
    return scaled, exponent


def _slopes(first: Tensor, second: Tensor, start: Tensor, end: Tensor, exponent: Tensor) -> list[Tensor]:
    """The derivatives of the scaled mass in the first four arguments."""
    edges = torch.stack([start, end])
    cos = edges.cos()
    sin = edges.sin()
    across = first * sin - second * cos
    along = first * cos + second * sin
    front = along > 0
    # The flux is x's density integrated along an edge, φ(across) Φ(along). With a factor r it is the angle's.
    at_origin = (exponent - (first * first + second * second) / 2).exp() / math.tau
    whole_line = torch.where(front, exponent - across * across / 2, -math.inf).exp() / math.sqrt(math.tau)
    side = 1 - 2 * front.to(along.dtype)
    mills = math.sqrt(math.pi / 2) * torch.special.erfcx(-side * along / math.sqrt(2))
    flux = whole_line + side * at_origin * mills
    density = flux * along + at_origin
    right = flux * sin
    up = flux * cos
    return [right[1] - right[0], up[0] - up[1], -density[0], density[1]]
