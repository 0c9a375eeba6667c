"""The types of a hand-written backward pass."""

from typing import Protocol

from torch import Tensor

Gradients = tuple[Tensor | None, ...]


class Context(Protocol):
    """The ``ctx`` of a ``torch.autograd.Function``, which torch's own class does not describe in full."""

    needs_input_grad: tuple[bool, ...]
    saved_tensors: tuple[Tensor, ...]  # None, where None was saved

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...

    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...
