"""Working in step with the other processes of a ``torch.distributed`` group, each with rows of its own."""

import io
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor, distributed

from ..data import Data, Labels, Rows, column_order, merge_levels, read_labels, read_rows, warn_caller

T = TypeVar("T")
# The argument ``process_group``. Its default, ``...``, tells it from a None that was passed.
ProcessGroup: TypeAlias = "distributed.ProcessGroup | EllipsisType | None"

# The kinds of error that callers catch. Any other reaches the other processes as the last.
_KINDS = (torch.linalg.LinAlgError, ValueError, TypeError, MemoryError, RuntimeError)


class _Failure(NamedTuple):
    """An exception, in a form that can always be sent."""

    kind: int
    message: str

    @staticmethod
    def of(error: Exception, rank: int | None = None) -> "_Failure":
        """The failure that stands for this error. Its message names ``rank``, if that is given."""
        kind = next((i for i, kind in enumerate(_KINDS) if isinstance(error, kind)), None)
        if kind is None:
            message = f"{type(error).__name__}: {error}"
        else:
            message = str(error)
        if rank is not None:
            message = f"On rank {rank}: {message}"
        if kind is None:
            kind = len(_KINDS) - 1
        return _Failure(kind, message)


class Processes:
    """The processes of a group, or by default this one alone, where nothing is sent.

    Every process must make the same calls in the same order. None also means this one alone, but it is what
    ``torch.distributed.group.WORLD`` is before that group exists, so it then gets a warning.
    """

    def __init__(self, group: ProcessGroup = ...) -> None:
        if group is None and not (distributed.is_available() and distributed.is_initialized()):
            warn_caller(
                "process_group is None, as torch.distributed.group.WORLD is until init_process_group has "
                "run, so this process fits its own rows alone. Initialise the group first, or leave the "
                "argument out."
            )
        if group is ...:
            group = None
        if group is not None and not (
            distributed.is_available() and isinstance(group, distributed.ProcessGroup)
        ):
            raise ValueError(
                "process_group must be None or a torch.distributed group that this process is in, such as "
                f"torch.distributed.group.WORLD, not {group!r}."
            )
        if group is None:
            self.rank = 0
            self.size = 1
        else:
            self.rank = group.rank()
            self.size = group.size()
        if self.size > 1:
            self.group = group
        else:
            self.group = None

    def gather(self, value: T) -> list[T]:
        """Every process's value, in order of rank. Values are pickled, so keep them small."""
        if self.group is None:
            return [value]
        messages = [b""] * self.size
        distributed.all_gather_object(messages, self._pack(lambda: value), self.group)
        return [_unpack(message, torch.device("cpu")) for message in messages]

    @contextmanager
    def raise_on_all(self) -> Iterator[None]:
        """Raise on every process what the block raises on any. The block itself must not communicate."""
        try:
            yield
        except Exception as error:
            if self.group is not None:
                self.gather(_Failure.of(error, self.rank))
            raise
        self.gather(None)

    def require_same(self, **options: object) -> None:
        """Refuse options that differ between the processes."""
        first, *others = self.gather(options)
        for rank, other in enumerate(others, 1):
            for name, value in first.items():
                if not _agree(value, other.get(name)):
                    raise ValueError(
                        f"{name} is {value!r} on rank 0, but {other.get(name)!r} on rank {rank}. "
                        "Give every process the same options."
                    )

    def lead(self, work: Callable[[], T], own: object, device: torch.device) -> T:
        """Run ``work`` on rank 0 while the others answer its calls of ``ask``. All return or raise the same.

        As one process takes every decision, machines that round differently cannot fall out of step.
        """
        if self.group is None:
            return work()
        if self.rank == 0:
            return _unpack(self._broadcast(self._pack(lambda: (None, work()), blame=False)), device)[1]
        while True:
            function, arguments = _unpack(self._broadcast(b""), device)
            if function is None:
                return arguments
            self._answer(function, own, arguments)

    def ask(
        self, function: Callable[..., T], own: object, device: torch.device, *arguments: object
    ) -> list[T]:
        """Within ``lead``, each process's ``function(own, *arguments)``. It must be importable by name."""
        if self.group is None:
            return [function(own, *arguments)]
        self._broadcast(_dumps((function, arguments)))
        return [_unpack(message, device) for message in self._answer(function, own, arguments)]

    def _answer(self, function: Callable[..., object], own: object, arguments: tuple) -> list[bytes]:
        """Run the function on this process's own data. Rank 0 gets every process's message."""
        message = self._pack(lambda: function(own, *arguments))
        messages = [b""] * self.size
        if self.rank == 0:
            distributed.gather_object(message, messages, self._leader(), self.group)
        else:
            distributed.gather_object(message, None, self._leader(), self.group)
        return messages

    def _broadcast(self, message: bytes) -> bytes:
        """Rank 0's message, on every process."""
        box = [message]
        distributed.broadcast_object_list(box, self._leader(), self.group)
        return box[0]

    def _leader(self) -> int:
        """The global rank of this group's rank 0."""
        assert self.group is not None
        return distributed.get_global_rank(self.group, 0)

    def _pack(self, compute: Callable[[], object], blame: bool = True) -> bytes:
        """The result as a message. If there is none the others must still get one, or they would wait."""
        try:
            return _dumps(compute())
        except Exception as error:
            if blame:
                return _dumps(_Failure.of(error, self.rank))
            return _dumps(_Failure.of(error))


class _Pickler(pickle.Pickler):
    """Sends a tensor as a bare array: torch's own format names a device, and holds a view's base too."""

    def persistent_id(self, value: object) -> object:
        """A tensor's array, or None for anything that is pickled as usual."""
        if isinstance(value, Tensor):
            return value.numpy(force=True)
        return None


class _Unpickler(pickle.Unpickler):
    """Reads what ``_Pickler`` wrote, and puts the tensors on ``device``."""

    device: torch.device

    def persistent_load(self, array: object) -> Tensor:
        """The tensor that was sent as this array."""
        return torch.tensor(array, device=self.device)


def _dumps(value: object) -> bytes:
    """A value as a message."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


def _unpack(message: bytes, device: torch.device) -> Any:
    """The value in a message. If that is a failure, it is raised."""
    reader = _Unpickler(io.BytesIO(message))
    reader.device = device
    value = reader.load()
    if isinstance(value, _Failure):
        raise _KINDS[value.kind](value.message)
    return value


def _agree(first: object, second: object) -> bool:
    """Whether two processes' values of an option are the same."""
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        # Each process may have computed its own, in float32.
        if first.shape == second.shape:
            gap = (first.double() - second.double()).norm()
        else:
            gap = torch.inf
        return bool(gap <= 1e-6 * first.double().norm())
    return not isinstance(first, Tensor) and not isinstance(second, Tensor) and first == second


def read_own_rows(
    processes: Processes,
    data: Data,
    name: str = "data",
    *,
    row: str = "row",
    column: str = "column",
    beside: Data = None,
    missing: bool = False,
    distinct: bool = False,
) -> Rows:
    """``read_rows``, with the columns in the order of the first process that names them.

    A process may have no rows, so long as one has some.
    """
    rows = None
    with processes.raise_on_all():
        if processes.size == 1 or not _is_empty(data):
            rows = read_rows(
                data, name, row=row, column=column, beside=beside, missing=missing, distinct=distinct
            )
    if rows is not None and processes.size == 1:
        return rows
    own_head = None
    if rows is not None:
        own_head = (rows.values.shape[1], rows.dtype, rows.columns)
    heads = processes.gather(own_head)
    widths = {rank: head[0] for rank, head in enumerate(heads) if head}
    if not widths:
        raise ValueError(f"{name} is empty on every process. Give at least one {row}.")
    if len(set(widths.values())) > 1:
        raise ValueError(f"{name} must have the same {column}s on every process, but by rank has {widths}.")
    dtype = reduce(torch.promote_types, (head[1] for head in heads if head))
    columns = next((head[2] for head in heads if head and head[2] is not None), None)
    if rows is None:
        values = torch.zeros(0, max(widths.values()), dtype=torch.float64)
        if isinstance(data, Tensor):
            values = values.to(data.device)
        rows = Rows(values, dtype, columns)
    with processes.raise_on_all():
        order = column_order(rows.columns, columns, name, column)
    if order is None:
        return Rows(rows.values, dtype, columns, rows.index)
    return Rows(rows.values[:, order], dtype, columns, rows.index)


def read_own_labels(
    processes: Processes, labels: Data, rows: Rows, name: str = "groups", *, row: str = "row"
) -> Labels | None:
    """``read_labels``, with the levels of every process. None if those that have rows all gave None."""
    own = None
    count = len(rows.values)
    with processes.raise_on_all():
        if labels is not None and (count or not _is_empty(labels)):
            own = read_labels(labels, rows, name, row=row)
    if processes.size == 1:
        return own
    heads = [head for has_rows, head in processes.gather((count, _without_codes(own))) if has_rows]
    named = [head for head in heads if head is not None]
    if not named:
        return None
    if len(named) < len(heads) or len({head.columns is None for head in named}) > 1:
        raise ValueError(f"{name} must be of one kind on every process: None, a column, or a table.")
    with processes.raise_on_all():
        if own is not None and own.columns != named[0].columns:
            own = read_labels(labels, rows, name, row=row, columns=named[0].columns)
    levels = merge_levels([head for head in processes.gather(_without_codes(own)) if head is not None], name)
    if own is None:
        return replace(named[0], levels=levels)
    return replace(named[0], levels=levels, codes=own.among(levels))


def _is_empty(data: Data) -> bool:
    """Whether this is a list or an array with no rows."""
    return (isinstance(data, list | tuple) and not data) or tuple(getattr(data, "shape", ()))[:1] == (0,)


def _without_codes(labels: Labels | None) -> Labels | None:
    """The labels without each row's code, to be sent to the other processes."""
    if labels is None:
        return None
    return replace(labels, codes=labels.codes[:0])
