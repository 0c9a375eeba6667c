"""Recording the operations of a function once, and replaying them without the Python that chose them.

On a small model nearly all of a gradient's time goes to Pyro's handlers, ``vmap`` and autograd. A replay
keeps the recorded tensors as fixed buffers and only writes to them again, as a CUDA graph does. So views, and
whatever does not depend on the input, cost nothing.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data import OperationWatcher, modified_arguments

Function = Callable[[Tensor], tuple[Tensor, ...]]


class _Operation(NamedTuple):
    """One primitive operation, with the addresses of the storages that it reads and writes."""

    function: Any
    args: tuple
    kwargs: dict
    result: Any
    reads: set[int]
    writes: set[int]

    @property
    def name(self) -> str:
        return self.function.__name__.partition(".")[0]


def replayed(function: Function, example: Tensor, other: Tensor) -> Function | None:
    """A faster equal of ``function`` for inputs shaped like ``example``, or None if it cannot be recorded.

    The function must draw no random numbers, and no shape in it may depend on the input's values, which is
    so if it runs under ``vmap``. The replay is checked against it at ``other``.
    """
    buffer = example.clone()
    operations: list[_Operation] = []

    def record(operation: Any, args: tuple, kwargs: dict, result: Any) -> None:
        reads = _storages([args, [*kwargs.values()]])
        writes = _storages(result) - reads | _storages(modified_arguments(operation, args, kwargs))
        operations.append(_Operation(operation, args, kwargs, result, reads, writes))

    def replay(x: Tensor) -> tuple[Tensor, ...]:
        with torch.inference_mode():
            buffer.copy_(x)
            for call in calls:
                call()
        return tuple(output.clone() for output in outputs)

    try:
        with OperationWatcher(record):
            outputs = function(buffer)
        with torch.no_grad(), warnings.catch_warnings(action="error"):
            calls = [call for step in _needed(operations, buffer, outputs) for call in _calls(step)]
        pairs = zip(replay(other), function(other), strict=True)
    except (RuntimeError, TypeError, ValueError, IndexError):  # Such as a sparse tensor, with no storage.
        return None
    return replay if all(_agree(*pair) for pair in pairs) else None


def replayed_with_gradient(
    function: Callable[[Tensor], Tensor], example: Tensor, other: Tensor
) -> Callable[[Tensor], Tensor]:
    """Like ``replayed``, for a map from rows to rows that autograd can differentiate once.

    It falls back on ``function`` if that cannot be recorded, and for inputs of another shape.
    """

    def pull_back(joined: Tensor) -> tuple[Tensor, ...]:
        x, cotangent = joined[:, : example.shape[1]].detach().requires_grad_(), joined[:, example.shape[1] :]
        return torch.autograd.grad(function(x), x, cotangent)

    ones = torch.ones_like(function(example))
    value = replayed(lambda x: (function(x),), example, other)
    gradient = replayed(pull_back, torch.cat([example, ones], 1), torch.cat([other, ones], 1))
    if value is None or gradient is None:
        return function
    forward, backward = value, gradient

    class Replay(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, x: Tensor) -> Tensor:
            ctx.save_for_backward(x)
            return forward(x)[0]

        @staticmethod
        def backward(ctx: Any, cotangent: Tensor) -> Tensor:
            return backward(torch.cat([*ctx.saved_tensors, cotangent], 1))[0]

    return lambda x: Replay.apply(x) if x.shape == example.shape else function(x)


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Whether two results are equal, up to float32's rounding, in each row where the second is finite."""
    errors, sizes = (x.reshape(len(x), -1).norm(dim=1) for x in (found - expected, expected))
    return bool(sizes.isfinite().any() and (errors <= 1e-4 * sizes)[sizes.isfinite()].all())


def tensors_in(value: object) -> Iterator[Tensor]:
    """The tensors in nested lists and tuples."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)


def _storages(value: object) -> set[int]:
    return {tensor.untyped_storage().data_ptr() for tensor in tensors_in(value) if tensor.numel()}


def _needed(operations: list[_Operation], source: Tensor, outputs: tuple[Tensor, ...]) -> list[_Operation]:
    """The operations that write to a storage which depends on the input, and which an output depends on."""
    varying, count = _storages(source), 0
    while count < (count := len(varying)):  # A constant that is later overwritten must be made afresh.
        for operation in operations:
            reads_shape_only = operation.name.endswith("_like") or operation.name.startswith("new_")
            if operation.reads & varying and not reads_shape_only:
                varying |= operation.writes
    if any(operation.reads & varying and isinstance(operation.result, Number) for operation in operations):
        raise ValueError("A value that depends on the input was read into Python, which may branch on it.")
    wanted, kept = _storages(outputs), []
    for operation in reversed(operations):
        if operation.writes & varying & wanted:
            wanted |= operation.reads
            kept.append(operation)
    return kept[::-1]


def _calls(operation: _Operation) -> list[Callable[[], object]]:
    """Calls that repeat an operation, into the tensors that it wrote before."""
    function, args, kwargs, result, reads, writes = operation
    if writes <= reads:
        return [partial(function, *args, **kwargs)]

    def copied() -> None:
        for old, new in zip(tensors_in(result), tensors_in(function(*args, **kwargs)), strict=True):
            old.copy_(new)

    calls: list[Callable[[], object]] = [copied]
    name = operation.name
    if name in ("add", "sub", "mul", "div"):  # A Python number would be made into a tensor at every call.
        args = (args[0], result.new_tensor(args[1]) if isinstance(args[1], Number) else args[1], *args[2:])
    if name in ("clone", "_to_copy"):
        return [partial(result.copy_, args[0])]
    for module, prefix in (torch, ""), (torch.special, "special_"), (torch.linalg, "linalg_"):
        direct = getattr(module, name.removeprefix(prefix), None) if name.startswith(prefix) else None
        if inspect.isbuiltin(direct):  # These take half the time of an operator, and can write in place.
            with suppress(TypeError, RuntimeError, UserWarning):
                (call := partial(direct, *args, **kwargs, out=result))()
                calls = [call]
    if name == "linalg_cholesky_ex":  # One point's failure must not raise for all, nor pass for a factor.
        factor, info = result
        calls.append(lambda: factor.masked_fill_(info[..., None, None] != 0, math.nan))
    return calls
