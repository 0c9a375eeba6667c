"""Working precision."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps

import torch
from torch import Tensor

from .context import Context, Gradients
from .linalg import dot, matvec, quadratic


def under_autocast(like: Tensor) -> bool:
    """Whether ``torch.autocast`` is on for the device of ``like``."""
    device = "cpu" if like.is_cpu else like.device.type  # Building a ``torch.device`` takes far longer.
    return (device == "cpu" or torch.amp.is_autocast_available(device)) and torch.is_autocast_enabled(device)


def without_autocast(like: Tensor) -> AbstractContextManager[object]:
    """Suspend ``torch.autocast``, whose half-precision products would put draws off their support."""
    return torch.autocast(like.device.type, enabled=False) if under_autocast(like) else nullcontext()


def in_full_precision(backward: Callable[..., Gradients]) -> Callable[..., Gradients]:
    """Suspend autocast in a written backward pass. ``SVI.step`` runs one inside the caller's block."""

    @wraps(backward)
    def run(ctx: Context, grad: Tensor, *rest: Tensor) -> Gradients:
        with without_autocast(grad):
            return backward(ctx, grad, *rest)

    return run


def one_minus_quadratic(y: Tensor, B: Tensor | None) -> Tensor:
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
