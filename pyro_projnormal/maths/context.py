"""What surrounds a computation: autocast, the default device, and a hand-written backward pass."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from typing import Protocol

import torch
from torch import Tensor

Gradients = tuple[Tensor | None, ...]


class Context(Protocol):
    """The ``ctx`` of a ``torch.autograd.Function``, which torch's own class does not describe in full."""

    needs_input_grad: tuple[bool, ...]
    saved_tensors: tuple[Tensor, ...]  # None, where None was saved

    def save_for_backward(self, *tensors: Tensor | None) -> None:
        """Keep these tensors, as ``saved_tensors``."""

    def mark_non_differentiable(self, *tensors: Tensor) -> None:
        """Say that these outputs have no gradient."""


@contextmanager
def default_device(device: torch.device | str) -> Iterator[None]:
    """Make new tensors on this device, in a block or a decorated function that runs no model of a user's.

    If that is torch's default already it does nothing, since ``with torch.device`` slows every operation.
    """
    if torch.empty(0).device == torch.device(device):
        yield
    else:
        with torch.device(device):
            yield


def as_scalar(value: Tensor | float) -> Tensor:
    """A sum as a tensor, even if it had no terms. A tensor stays on its device.

    ``torch.as_tensor`` would move it to the default device. A scalar on the CPU can meet a tensor on any.
    """
    if isinstance(value, Tensor):
        return value
    return torch.tensor(value, device="cpu")


def under_autocast(like: Tensor) -> bool:
    """Whether ``torch.autocast`` is on for the device of ``like``."""
    if like.is_cpu:  # Building a ``torch.device`` takes far longer than this test.
        return torch.is_autocast_enabled("cpu")
    device = like.device.type
    return torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)


def without_autocast(like: Tensor) -> AbstractContextManager[object]:
    """Suspend ``torch.autocast``, whose half-precision products would put draws off their support."""
    if under_autocast(like):
        return torch.autocast(like.device.type, enabled=False)
    return nullcontext()


def at_least_float32(tensor: Tensor) -> Tensor:
    """Under autocast, half precision is taken as float32. Anything else is left as it is."""
    if tensor.element_size() < 4 and under_autocast(tensor):
        return tensor.float()
    return tensor


def spread_gradients(gradients: Iterable[Tensor | None], needed: Iterable[bool]) -> list[Tensor | None]:
    """Spread the gradients of the ``needed`` inputs over all the inputs, with None for each of the others."""
    remaining = iter(gradients)
    spread: list[Tensor | None] = []
    for need in needed:
        if need:
            spread.append(next(remaining))
        else:
            spread.append(None)
    return spread


def in_full_precision(backward: Callable[..., Gradients]) -> Callable[..., Gradients]:
    """Suspend autocast in a written backward pass. ``SVI.step`` runs one inside the caller's block."""

    @wraps(backward)
    def run(ctx: Context, grad: Tensor, *rest: Tensor) -> Gradients:
        """The backward pass, with autocast off."""
        if not under_autocast(grad):
            return backward(ctx, grad, *rest)
        with without_autocast(grad):
            return backward(ctx, grad, *rest)

    return run
