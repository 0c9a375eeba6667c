"""The map y = x / sqrt(x'Bx + c), and for c > 0 its inverse. ``B=None`` stands for the identity."""

import math

import torch
from torch import Tensor

from ..data import is_eager, widen
from .context import Context, Gradients, in_full_precision
from .linalg import diagonal, dot, extremes, matvec, outer_sum, quadratic, quadratic_and_normal, row_sums

# Below this, 1 − y'By has lost more than four digits.
_NEAR_EDGE = 1e-4
# Within this of 1, the power −3/2 of x'Bx that the gradient takes is in the range of float32.
_LARGEST_SQUARE = 1e18
# With fewer entries in x, calling back into Python costs more than a written backward pass saves.
_WORTH_A_WRITTEN_PASS = 5000


def to_surface(x: Tensor, B: Tensor | None) -> Tensor:
    """Scale x onto y'By = 1.

    The origin goes to the diagonal direction with zero gradient. It does come up: a pair of float32
    normal draws is exactly (0, 0) about once in 2²⁴.
    """
    dtype = x.dtype
    if B is not None:  # x'Bx can cancel, by as much as the condition number of B.
        dtype = torch.promote_types(x.dtype, B.dtype)
        x = widen(x)
        B = widen(B)
    if is_eager():
        y, square = _divide(x, B, None)
        low, high = extremes(square)
        if low > 1 / _LARGEST_SQUARE and high < _LARGEST_SQUARE:
            if B is None:
                return y
            return y.to(dtype)
    size = x.detach().abs().amax(-1, keepdim=True)
    origin = size == 0
    return _divide(torch.where(origin, 1.0, x) / torch.where(origin, 1.0, size), B, None)[0].to(dtype)


def to_interior(x: Tensor, B: Tensor | None, c: Tensor | float) -> Tensor:
    """Map x into y'By < 1, and strictly so after rounding, however small c is."""
    if not isinstance(c, Tensor):
        c = x.new_full((), c)
    if is_eager():
        y, square = _divide(x, B, c)
        if B is None:
            size = extremes(square)[1]
        else:  # A quick bound on |x|'|B||x|.
            largest_square = max(value * value for value in extremes(x))
            size = largest_square * torch.linalg.vector_norm(B.detach(), 1).item()
        if size < _LARGEST_SQUARE and size * _relative_error(x) < extremes(c)[0]:
            return y
    divisor = x.detach().abs().amax(-1).clamp(min=1)  # Dividing by it keeps x'Bx from overflowing.
    x = x / divisor.unsqueeze(-1)
    return _divide(x, B, edge_margin(x, B).clamp(min=c / divisor / divisor))[0]


def _divide(x: Tensor, B: Tensor | None, c: Tensor | None) -> tuple[Tensor, Tensor]:
    """y and x'Bx. Only y is sure to be differentiable."""
    shared = B is None or (B.dim() == 2 and B.dtype == x.dtype)
    if shared and is_eager(x, B, c) and x.numel() > _WORTH_A_WRITTEN_PASS:
        return _Divide.apply(x, B, c)
    if B is None:
        square = (x * x).sum(-1, keepdim=True)
    else:
        square = (x * matvec(B, x)).sum(-1, keepdim=True)
    if c is None:
        return x * square.rsqrt(), square
    if c.dim():
        c = c.unsqueeze(-1)
    return x * (square + c).rsqrt(), square


def _factor(square: Tensor, c: Tensor | None) -> Tensor:
    """1 / sqrt(x'Bx + c) as a column, given x'Bx."""
    if c is not None:
        square = square + c
    return square.rsqrt().unsqueeze(-1)


class _Divide(torch.autograd.Function):
    """``_divide`` with its gradient written out, which reuses Bx and each temporary of the data's size."""

    @staticmethod
    def forward(ctx: Context, x: Tensor, B: Tensor | None, c: Tensor | None) -> tuple[Tensor, Tensor]:
        """y and x'Bx."""
        if B is None:
            normal = x
        else:
            normal = matvec(B, x)
        products = x * normal
        square = row_sums(products)
        factor = _factor(square, c)
        ctx.save_for_backward(x, B, c, factor, normal)
        ctx.mark_non_differentiable(square)
        if factor.shape[:-1] == square.shape:  # Then y has the shape of the products, and takes their memory.
            return torch.mul(x, factor, out=products), square
        return x * factor, square

    @staticmethod
    @in_full_precision
    def backward(ctx: Context, grad: Tensor, _: Tensor) -> Gradients:
        """The gradients in x, B and c."""
        x, B, c, factor, normal = ctx.saved_tensors
        recording = torch.is_grad_enabled()
        if recording:  # For a second derivative, these need a graph of their own.
            if B is not None:
                B = (B + B.T) / 2
            square, normal = quadratic_and_normal(x, B)
            factor = _factor(square, c)
        weight = dot(grad, x).unsqueeze(-1) * factor.pow(3)

        needs_x, needs_B, needs_c = ctx.needs_input_grad
        grad_x = None
        grad_B = None
        grad_c = None
        if needs_x and recording:
            grad_x = (grad * factor).addcmul(normal, weight, value=-1)
        elif needs_x:
            grad_x = (grad * factor).addcmul_(normal, weight, value=-1)
        if needs_B:
            grad_B = outer_sum(x * weight, x.expand_as(grad)) * -0.5
        if needs_c:
            grad_c = weight.squeeze(-1) * -0.5
        return grad_x, grad_B, grad_c


def edge_margin(x: Tensor, B: Tensor | None) -> Tensor:
    """A constant that exceeds the rounding error of x'Bx, which grows with |x|'|B||x|."""
    x = x.detach()
    if B is None:
        size = dot(x, x)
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
    return slack_and_clearance(y, B)[0]


def slack_and_clearance(y: Tensor, B: Tensor | None) -> tuple[Tensor, bool]:
    """``slack``, and whether every row is known to lie well inside."""
    if B is not None:
        B = widen(B)
    s = 1 - quadratic(widen(y), B)
    if not is_eager():
        return s, False
    low, high = extremes(s)
    if low >= _NEAR_EDGE and high < math.inf:
        return s, True
    if y.dtype == torch.float64:
        s = _refined(s, y, B)
    return s, False


def _refined(s: Tensor, y: Tensor, B: Tensor | None) -> Tensor:
    """The slack s, with the rows near the edge done again in extended precision."""
    near = s.detach().abs() < _NEAR_EDGE
    if not near.any():
        return s
    if B is None or B.dim() == 2:
        finer = s.detach().masked_scatter(near, _one_minus_quadratic(y[near], B))
    else:
        finer = _one_minus_quadratic(y, B)
    return s + torch.where(near, finer - s.detach(), 0.0)


def _one_minus_quadratic(y: Tensor, B: Tensor | None) -> Tensor:
    """1 − y'By for float64 input, to some four more digits than float64 gives, and with no gradient.

    y and B are each split into a head on a coarse binary grid and a small tail. The three grids use 51 bits
    between them, so every product and sum of heads is exact, and only the terms with a tail are rounded.
    """
    y = y.detach()
    head = _head(y, y.norm(dim=-1, keepdim=True))
    tail = y - head
    if B is None:
        return (1 - dot(head, head)) - dot(tail, y + head)
    B = B.detach()
    B_head = _head(B, B.abs().sum(-1, keepdim=True).amax(-2, keepdim=True))
    of_head = matvec(B_head, head)
    return (1 - dot(head, of_head)) - (
        dot(tail, of_head) + dot(y, matvec(B_head, tail)) + quadratic(y, B - B_head)
    )


def _head(tensor: Tensor, bound: Tensor) -> Tensor:
    """Round to 17 bits below the power of two that exceeds ``bound``."""
    step = torch.ldexp(torch.ones_like(bound), torch.frexp(bound).exponent - 17)
    return (tensor / step).round() * step


def from_interior(y: Tensor, B: Tensor | None, c: Tensor | float) -> Tensor:
    """The x that ``to_interior`` maps to y."""
    return y * (c / slack(y, B)).sqrt().to(y.dtype).unsqueeze(-1)
