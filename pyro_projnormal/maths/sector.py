"""The mass of a plane Gaussian between two rays from the origin."""

import math

import torch
from scipy.special import owens_t
from torch import Tensor

from .context import Context


def sector_mass(loc: Tensor, lower: Tensor, angle: Tensor) -> Tensor:
    """P(0 ≤ the angle of x ≤ ``angle``), for x ~ N(loc, lower lower') and ``angle`` from 0 to 2π.

    Whitening by a lower-triangular factor keeps the order of rays, so the sector stays a sector.
    """
    a, b, c = lower[..., 0, 0], lower[..., 1, 0], lower[..., 1, 1]
    first = loc[..., 0] / a
    second = (loc[..., 1] - b * first) / c
    # The whitened edges are along (c, −b) and (c cos θ, a sin θ − b cos θ). Their cross product has the very
    # sign of sin θ, so rounding cannot turn a sliver into a whole turn.
    cos, sin = angle.cos(), angle.sin()
    sweep = torch.atan2(a * c * sin, (b * b + c * c) * cos - a * b * sin)
    sweep = sweep + math.tau * (sin < 0).to(sweep.dtype)
    start = torch.atan2(-b, c)
    edges = (_Swept.apply(*torch.broadcast_tensors(first, second, edge)) for edge in (start + sweep, start))
    return torch.sub(*edges).clamp(0, 1)


class _Swept(torch.autograd.Function):
    """The mass of N(w, I) that a ray sweeps as it turns from the direction of w to the angle ``edge``.

    For a turn φ below π it is a bivariate normal orthant, ½Φ(‖w‖ sin φ) − T(‖w‖ sin φ, cot φ), with Owen's T.
    The gradient leaves out what crosses the ray through w, which cancels between the two edges of a sector.
    """

    @staticmethod
    def forward(ctx: Context, first: Tensor, second: Tensor, edge: Tensor) -> Tensor:
        ctx.save_for_backward(first, second, edge)
        turn = edge - torch.atan2(second, first)
        whole = (turn / math.tau).round()
        turn = turn - math.tau * whole
        sin = turn.sin().abs()
        across = torch.hypot(first, second) * sin
        owen = torch.as_tensor(owens_t(across.cpu().numpy(), (turn.cos() / sin).cpu().numpy())).to(edge)
        return whole + turn.sign() * (torch.special.ndtr(across) / 2 - owen)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        first, second, edge = ctx.saved_tensors
        cos, sin = edge.cos(), edge.sin()
        across, along = first * sin - second * cos, first * cos + second * sin
        height = grad * (-across.square() / 2).exp() / math.sqrt(math.tau)
        flux = height * torch.special.ndtr(along)
        density = flux * along + height * (-along.square() / 2).exp() / math.sqrt(math.tau)
        return flux * sin, -flux * cos, density
