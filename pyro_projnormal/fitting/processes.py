"""Working in step with the other processes of a ``torch.distributed`` group, each with rows of its own."""

import io
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, distributed

T = TypeVar("T")

# The kinds of error that callers catch. Any other reaches the other processes as the last.
_KINDS = (torch.linalg.LinAlgError, ValueError, TypeError, MemoryError, RuntimeError)


class _Failure(NamedTuple):
    """An exception, in a form that can always be sent."""

    kind: int
    message: str

    @staticmethod
    def of(error: Exception, rank: int | None = None) -> "_Failure":
        kind = next((i for i, kind in enumerate(_KINDS) if isinstance(error, kind)), None)
        message = f"{type(error).__name__}: {error}" if kind is None else str(error)
        return _Failure(
            -1 if kind is None else kind, message if rank is None else f"On rank {rank}: {message}"
        )


class Processes:
    """The processes of a group, or with None this one alone, where nothing is sent.

    Every process must make the same calls in the same order.
    """

    def __init__(self, group: "distributed.ProcessGroup | None" = None) -> None:
        if group is not None and not (
            distributed.is_available() and isinstance(group, distributed.ProcessGroup)
        ):
            raise ValueError(
                "process_group must be None or a torch.distributed group that this process is in, such as "
                f"torch.distributed.group.WORLD, not {group!r}."
            )
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())
        self.group = group if self.size > 1 else None

    def gather(self, value: T) -> list[T]:
        """Every process's value, in order of rank. Values are pickled, so keep them small."""
        if self.group is None:
            return [value]
        messages = [b""] * self.size
        distributed.all_gather_object(messages, self._pack(lambda: value), self.group)
        return [_unpack(message, torch.device("cpu")) for message in messages]

    @contextmanager
    def together(self) -> Iterator[None]:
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
        message, messages = self._pack(lambda: function(own, *arguments)), [b""] * self.size
        distributed.gather_object(message, None if self.rank else messages, self._leader(), self.group)
        return messages

    def _broadcast(self, message: bytes) -> bytes:
        box = [message]
        distributed.broadcast_object_list(box, self._leader(), self.group)
        return box[0]

    def _leader(self) -> int:
        assert self.group is not None
        return distributed.get_global_rank(self.group, 0)

    def _pack(self, compute: Callable[[], object], blame: bool = True) -> bytes:
        """The result as a message. If there is none the others must still get one, or they would wait."""
        try:
            return _dumps(compute())
        except Exception as error:
            return _dumps(_Failure.of(error, self.rank if blame else None))


class _Pickler(pickle.Pickler):
    """Sends a tensor as a bare array: torch's own format names a device, and holds the whole storage."""

    def persistent_id(self, value: object) -> object:
        return value.numpy(force=True) if isinstance(value, Tensor) else None


class _Unpickler(pickle.Unpickler):
    device: torch.device

    def persistent_load(self, array: object) -> Tensor:
        return torch.tensor(array, device=self.device)


def _dumps(value: object) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def _unpack(message: bytes, device: torch.device) -> Any:
    reader = _Unpickler(io.BytesIO(message))
    reader.device = device
    if isinstance(value := reader.load(), _Failure):
        raise _KINDS[value.kind](value.message)
    return value


def _agree(first: object, second: object) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        # Each process may have computed its own, in float32.
        gap = (first.double() - second.double()).norm() if first.shape == second.shape else torch.inf
        return bool(gap <= 1e-6 * first.double().norm())
    return not isinstance(first, Tensor) and not isinstance(second, Tensor) and first == second
