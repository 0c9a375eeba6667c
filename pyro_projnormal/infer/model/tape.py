"""A record of the primitive operations that one call of a function makes, and of which feed which."""

from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any, NamedTuple

from torch import Tensor

from ...data import OperationWatcher, modified_arguments

Function = Callable[[Tensor], tuple[Tensor, ...]]


class Operation(NamedTuple):
    """One primitive operation, with the addresses of the storages that it reads and writes."""

    function: Any
    args: tuple
    kwargs: dict
    result: Any
    reads: set[int]
    writes: set[int]

    @property
    def name(self) -> str:
        """Its name, without that of its overload."""
        return self.function.__name__.partition(".")[0]


class Tape(NamedTuple):
    """The operations that one call of a function made, from the tensor ``source`` to its ``outputs``.

    Attributes:
        varying: the addresses of the storages whose contents depend on the source.
    """

    operations: list[Operation]
    source: Tensor
    outputs: tuple[Tensor, ...]
    varying: set[int]

    def needed(self) -> list[Operation]:
        """The operations that write to a varying storage which an output depends on."""
        wanted = storages(self.outputs)
        kept = []
        for operation in reversed(self.operations):
            if operation.writes & self.varying & wanted:
                wanted |= operation.reads
                kept.append(operation)
        return kept[::-1]


def record(function: Function, example: Tensor, allows_opaque: bool = False) -> Tape:
    """Call the function on a copy of the example. It raises a ``ValueError`` if a replay could be wrong.

    Args:
        allows_opaque: whether a call that adapts to its input, such as a quadrature, may be one operation.
    """
    source = example.clone()
    operations: list[Operation] = []

    def note(operation: Any, args: tuple, kwargs: dict, result: Any) -> None:
        """Keep one operation."""
        reads = storages([args, [*kwargs.values()]])
        writes = storages(result) - reads | storages(modified_arguments(operation, args, kwargs))
        operations.append(Operation(operation, args, kwargs, result, reads, writes))

    with OperationWatcher(note, allows_opaque):
        outputs = function(source)
    varying = _varying(operations, source)
    if any(operation.reads & varying and isinstance(operation.result, Number) for operation in operations):
        raise ValueError("A value that depends on the input was read into Python, which may branch on it.")
    return Tape(operations, source, outputs, varying)


def _varying(operations: list[Operation], source: Tensor) -> set[int]:
    """The storages that depend on the source. A constant that is later overwritten counts as one."""
    varying = storages(source)
    count = 0
    while count < len(varying):
        count = len(varying)
        for operation in operations:
            reads_shape_only = operation.name.endswith("_like") or operation.name.startswith("new_")
            if operation.reads & varying and not reads_shape_only:
                varying |= operation.writes
    return varying


def tensors_in(value: object) -> Iterator[Tensor]:
    """The tensors in nested lists and tuples."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)


def storages(value: object) -> set[int]:
    """The addresses of the memory behind the tensors in nested lists and tuples."""
    return {tensor.untyped_storage().data_ptr() for tensor in tensors_in(value) if tensor.numel()}
