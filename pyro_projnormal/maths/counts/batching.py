"""For the ``vmap`` rule of a ``torch.autograd.Function``."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from torch import Tensor

T = TypeVar("T")


class Batching(Protocol):
    """The ``info`` that such a rule is given."""

    batch_size: int


def batch_first(info: Batching, dims: Sequence[int | None], arguments: Sequence[T]) -> list[T]:
    """The arguments of a call under ``vmap``, as those of a plain call with one more batch dimension."""

    def moved(tensor: Tensor, dim: int | None) -> Tensor:
        return tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

    pairs = zip(arguments, dims, strict=True)
    return [moved(value, dim) if isinstance(value, Tensor) else value for value, dim in pairs]  # type: ignore[misc]
