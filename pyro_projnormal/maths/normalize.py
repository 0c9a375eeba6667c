"""The map y = x / sqrt(x'Bx + c), and for c > 0 its inverse. ``B=None`` stands for the identity."""

import math
from typing import Any

import torch
from torch import Tensor

from ..data import is_eager, widen
from .linalg import diagonal, dot, matvec, outer_sum, quadratic
from .precision import one_minus_quadratic

# Below this, 1 − y'By has lost more than four digits.
_NEAR_EDGE = 1e-4


def to_surface(x: Tensor, B: Tensor | None) -> Tensor:
    """Scale x onto y'By = 1.

    The origin goes to the diagonal direction with zero gradient. It does come up: a pair of float32
    normal draws is exactly (0, 0) about once in 2²⁴.
    """
    dtype = x.dtype
    if B is not None:  # x'Bx can cancel, by as much as the condition number of B.
        dtype, x, B = torch.result_type(x, B), widen(x), widen(B)
    if is_eager() and x.numel():
        y, factor = _divide(x, B, None)
        low, high = factor.detach().aminmax() if y.numel() else (1.0, 1.0)
        if float(low) > 1e-9 and float(high) < 1e9:  # Its cube, in the gradient, is in range too.
            return y.to(dtype)
    size = x.detach().abs().amax(-1, keepdim=True)
    origin = size == 0
    return _divide(torch.where(origin, 1.0, x) / torch.where(origin, 1.0, size), B, None)[0].to(dtype)


def to_interior(x: Tensor, B: Tensor | None, c: Tensor | float) -> Tensor:
    """Map x into y'By < 1, and strictly so after rounding, however small c is."""
    if _known_clear_of_edge(x, B, c):
        return _divide(x, B, c)[0]
    size = x.detach().abs().amax(-1).clamp(min=1)  # Dividing by it keeps x'Bx from overflowing.
    x = x / size.unsqueeze(-1)
    return _divide(x, B, edge_margin(x, B).clamp(min=c / size / size))[0]


def _divide(x: Tensor, B: Tensor | None, c: Tensor | float | None) -> tuple[Tensor, Tensor]:
    """y, and the factor that x was multiplied by. Only y is sure to be differentiable."""
    if is_eager(x, B, c) and (B is None or (B.dim() == 2 and B.dtype == x.dtype)):
        return _Divide.apply(x, B, c)
    factor = _factor(x, B, c)[0]
    return x * factor, factor


def _factor(x: Tensor, B: Tensor | None, c: Tensor | float | None) -> tuple[Tensor, Tensor]:
    """1 / sqrt(x'Bx + c), with a last dimension of size 1, and Bx."""
    normal = x if B is None else matvec(B, x)
    square = dot(x, normal)
    return (square if c is None else square + c).rsqrt().unsqueeze(-1), normal


class _Divide(torch.autograd.Function):
    """``_divide`` with its gradient written out, which reuses Bx where autograd would multiply again."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, B: Tensor | None, c: Tensor | float | None) -> tuple[Tensor, Tensor]:
        factor, normal = _factor(x, B, c)
        tensor_c, ctx.number_c = (c, None) if isinstance(c, Tensor) else (None, c)
        ctx.save_for_backward(x, B, tensor_c, factor, normal)
        ctx.mark_non_differentiable(factor)
        return x * factor, factor

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        x, B, c, factor, normal = ctx.saved_tensors
        if torch.is_grad_enabled():  # For a second derivative, these need a graph of their own.
            factor, normal = _factor(
                x, None if B is None else (B + B.T) / 2, ctx.number_c if c is None else c
            )
        weight = dot(grad, x).unsqueeze(-1) * factor.pow(3)
        needs_x, needs_B, needs_c = ctx.needs_input_grad
        return (
            (grad * factor).addcmul_(normal, weight, value=-1) if needs_x else None,
            outer_sum(x * weight, x.expand_as(grad)) * -0.5 if needs_B else None,
            weight.squeeze(-1) * -0.5 if needs_c else None,
        )


def _known_clear_of_edge(x: Tensor, B: Tensor | None, c: Tensor | float) -> bool:
    """Whether every c exceeds a quick bound on the rounding error of every x'Bx."""
    if not is_eager() or x.numel() == 0 or (isinstance(c, Tensor) and c.numel() == 0):
        return False
    low, high = x.detach().aminmax()
    largest = max(-float(low), float(high))
    size = largest * largest * (x.shape[-1] if B is None else float(B.detach().abs().sum()))
    least = float(c.detach().min()) if isinstance(c, Tensor) else c
    return size < 1e18 and size * _relative_error(x) < least


def edge_margin(x: Tensor, B: Tensor | None, square: Tensor | None = None) -> Tensor:
    """A constant that exceeds the rounding error of ``square`` = x'Bx, which grows with |x|'|B||x|."""
    x = x.detach()
    if B is None:
        size = dot(x, x) if square is None else square.detach()
    else:
        B = B.detach()
        root = diagonal(B).clamp(min=torch.finfo(B.dtype).tiny).sqrt()
        weights = root * dot(B.abs(), root.reciprocal().unsqueeze(-2))
        size = matvec(weights.unsqueeze(-2), x * x).squeeze(-1)
    return size * _relative_error(x)


def _relative_error(x: Tensor) -> float:
    """A generous bound for y'By after normalising. The error of a pairwise sum grows as log n."""
    return (7 + math.log2(x.shape[-1])) * torch.finfo(x.dtype).eps


def slack(y: Tensor, B: Tensor | None) -> Tensor:
    """1 − y'By. It cancels near the edge, so it is taken, and returned, in float64.

    Float64 rows that are very near are done again in extended precision, wherever values can be read.
    """
    B = None if B is None else widen(B)
    s = 1 - quadratic(widen(y), B)
    if y.dtype != torch.float64 or not is_eager():
        return s
    near = s.detach().abs() < _NEAR_EDGE
    if not near.any():
        return s
    if B is None or B.dim() == 2:
        finer = s.detach().masked_scatter(near, one_minus_quadratic(y[near], B))
    else:
        finer = one_minus_quadratic(y, B)
    return s + torch.where(near, finer - s.detach(), 0.0)


def from_interior(y: Tensor, B: Tensor | None, c: Tensor | float) -> Tensor:
    """The x that ``to_interior`` maps to y."""
    return y * (c / slack(y, B)).sqrt().to(y.dtype).unsqueeze(-1)
