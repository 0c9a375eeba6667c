"""The map y = x / sqrt(x'Bx + c), and for c > 0 its inverse. ``B=None`` stands for the identity."""

import torch
from torch import Tensor

from .eager import is_eager
from .linalg import diagonal, dot, matvec, quadratic
from .precision import widen

# How many rounding errors of y'By a point of an open support is kept from the edge.
_EDGE_ROUNDINGS = 8


def to_surface(x: Tensor, B: Tensor | None) -> Tensor:
    """Scale x onto y'By = 1.

    The origin goes to the diagonal direction with zero gradient. It does come up: a pair of float32
    normal draws is exactly (0, 0) about once in 2²⁴.
    """
    square = quadratic(x, B)
    origin = square < torch.finfo(square.dtype).tiny
    if not is_eager() or origin.any():
        x = torch.where(origin.unsqueeze(-1), 1.0, x)
        square = quadratic(x, B)
    return x * square.rsqrt().unsqueeze(-1)


def to_interior(x: Tensor, B: Tensor | None, c: Tensor | float) -> Tensor:
    """Map x into y'By < 1, and strictly so after rounding, however small c is."""
    square = quadratic(x, B)
    floor = edge_margin(x, B, square)
    return x * (square + floor.clamp(min=c)).rsqrt().unsqueeze(-1)


def edge_margin(x: Tensor, B: Tensor | None, square: Tensor) -> Tensor:
    """A constant that exceeds the rounding error of ``square`` = x'Bx, which grows with |x|'|B||x|."""
    size = square.detach()
    if B is not None:
        x, B = x.detach(), B.detach()
        root = diagonal(B).clamp(min=torch.finfo(B.dtype).tiny).sqrt()
        weights = root * dot(B.abs(), root.reciprocal().unsqueeze(-2))
        size = matvec(weights.unsqueeze(-2), x * x).squeeze(-1)
    return size * (_EDGE_ROUNDINGS * torch.finfo(size.dtype).eps)


def slack(y: Tensor, B: Tensor | None) -> Tensor:
    """1 − y'By. It cancels near the edge, so it is taken, and returned, in float64."""
    return 1 - quadratic(widen(y), None if B is None else widen(B))


def from_interior(y: Tensor, B: Tensor | None, c: Tensor | float) -> Tensor:
    """The x that ``to_interior`` maps to y."""
    return y * (c / slack(y, B)).sqrt().to(y.dtype).unsqueeze(-1)
