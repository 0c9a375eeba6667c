"""Recording the operations of a function once, and replaying them without the Python that chose them.

On a small model nearly all of a gradient's time goes to Pyro's handlers, ``vmap`` and autograd. A replay
keeps the recorded tensors as fixed buffers and only writes to them again, as a CUDA graph does. So views, and
whatever does not depend on the input, cost nothing. The same record can be given to ``torch.compile``.
"""

import inspect
import math
import operator
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from ...data import OperationWatcher, modified_arguments

Function = Callable[[Tensor], tuple[Tensor, ...]]

# Torch's sum has an overhead for each row, which outweighs the work in one of up to this many numbers.
_SHORT_ROW = 8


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
        """Its name, without that of its overload."""
        return self.function.__name__.partition(".")[0]


class Tape(NamedTuple):
    """The operations that one call of a function made, from the tensor ``source`` to its ``outputs``.

    Attributes:
        varying: the addresses of the storages whose contents depend on the source.
    """

    operations: list[_Operation]
    source: Tensor
    outputs: tuple[Tensor, ...]
    varying: set[int]

    def needed(self) -> list[_Operation]:
        """The operations that write to a varying storage which an output depends on."""
        wanted = _storages(self.outputs)
        kept = []
        for operation in reversed(self.operations):
            if operation.writes & self.varying & wanted:
                wanted |= operation.reads
                kept.append(operation)
        return kept[::-1]


def record(function: Function, example: Tensor) -> Tape:
    """Call the function on a copy of the example. It raises a ``ValueError`` if a replay could be wrong."""
    source = example.clone()
    operations: list[_Operation] = []

    def note(operation: Any, args: tuple, kwargs: dict, result: Any) -> None:
        """Keep one operation."""
        reads = _storages([args, [*kwargs.values()]])
        writes = _storages(result) - reads | _storages(modified_arguments(operation, args, kwargs))
        operations.append(_Operation(operation, args, kwargs, result, reads, writes))

    with OperationWatcher(note):
        outputs = function(source)
    varying = _varying(operations, source)
    if any(operation.reads & varying and isinstance(operation.result, Number) for operation in operations):
        raise ValueError("A value that depends on the input was read into Python, which may branch on it.")
    return Tape(operations, source, outputs, varying)


def _varying(operations: list[_Operation], source: Tensor) -> set[int]:
    """The storages that depend on the source. A constant that is later overwritten counts as one."""
    varying = _storages(source)
    count = 0
    while count < len(varying):
        count = len(varying)
        for operation in operations:
            reads_shape_only = operation.name.endswith("_like") or operation.name.startswith("new_")
            if operation.reads & varying and not reads_shape_only:
                varying |= operation.writes
    return varying


def replayed(function: Function, example: Tensor, other: Tensor) -> Function | None:
    """A faster equal of ``function`` for inputs shaped like ``example``, or None if it cannot be recorded.

    The function must draw no random numbers, and no shape in it may depend on the input's values, which is
    so if it runs under ``vmap``. The replay is checked against it at ``other``.
    """

    def replay(x: Tensor) -> tuple[Tensor, ...]:
        """Repeat the operations on a new input."""
        with torch.inference_mode():
            source.copy_(x)
            for call in calls:
                call()
        return tuple(output.clone() for output in outputs)

    try:
        tape = record(function, example)
        source = tape.source
        outputs = tape.outputs
        with torch.no_grad(), warnings.catch_warnings(action="error"):
            calls = [call for operation in tape.needed() for call in _calls(operation)]
        if _agree(replay(other), function(other)):
            return replay
    except (RuntimeError, TypeError, ValueError, IndexError):  # Such as a sparse tensor, with no storage.
        pass
    return None


def compiled(function: Function, example: Tensor, other: Tensor) -> Function:
    """Like ``replayed``, with the operations fused by ``torch.compile``. It raises whatever that raises."""
    module, constants = _as_graph(record(function, example))
    fused = torch.compile(module.forward, fullgraph=True, dynamic=False, options={"size_asserts": False})

    def call(x: Tensor) -> tuple[Tensor, ...]:
        """Run the compiled graph on a new input."""
        with torch.no_grad():
            return fused(x.contiguous(), *constants)  # Other strides would be compiled afresh.

    if not _agree(call(other), function(other)):
        raise RuntimeError("The compiled function does not agree with the original.")
    return call


def _as_graph(tape: Tape) -> tuple[fx.GraphModule, list[Tensor]]:
    """The needed operations and the views between them, and the constants that follow the source as inputs.

    As the data are inputs, torch's cache of compiled code serves any other data of the same shapes.
    """
    graph = fx.Graph()
    constants: list[Tensor] = []
    inputs = [graph.placeholder("source")]
    nodes = {id(tape.source): inputs[0]}

    def node_of(value: Any) -> Any:
        """The node that stands for a tensor. One that no kept operation made becomes an input."""
        if not isinstance(value, Tensor):
            return value
        if id(value) not in nodes:
            # A scalar goes in as a vector, or it would be read into Python at every call.
            constants.append(torch.atleast_1d(value.detach()))
            with graph.inserting_after(inputs[-1]):
                inputs.append(graph.placeholder(f"constant_{len(constants)}"))
            nodes[id(value)] = inputs[-1]
            if not value.dim():
                nodes[id(value)] = graph.call_method("squeeze", (inputs[-1],))
        return nodes[id(value)]

    needed = {id(operation) for operation in tape.needed()}
    for operation in tape.operations:
        is_view = not operation.writes and _storages(operation.result) & tape.varying
        if not (is_view or id(operation) in needed):
            continue
        args = fx.node.map_aggregate(operation.args, node_of)
        kwargs = fx.node.map_aggregate(operation.kwargs, node_of)
        node = graph.call_function(operation.function, args, kwargs)
        if isinstance(operation.result, Tensor):
            nodes[id(operation.result)] = node
            continue
        for index, result in enumerate(operation.result or ()):
            nodes[id(result)] = graph.call_function(operator.getitem, (node, index))
        if operation.name == "linalg_cholesky_ex":
            factor, info = operation.result
            nodes[id(factor)] = graph.call_function(_blank_failures, (node_of(factor), node_of(info)))
    graph.output(tuple(node_of(output) for output in tape.outputs))
    return fx.GraphModule({}, graph), constants


def _blank_failures(factor: Tensor, info: Tensor) -> Tensor:
    """Cholesky factors, with NaN for any that failed. One point's failure must not raise for all."""
    return factor.masked_fill(info[..., None, None] != 0, math.nan)


def replayed_with_gradient(
    function: Callable[[Tensor], Tensor], example: Tensor, other: Tensor
) -> Callable[[Tensor], Tensor]:
    """Like ``replayed``, for a map from rows to rows that autograd can differentiate once.

    It falls back on ``function`` if that cannot be recorded, and for inputs of another shape.
    """

    def pull_back(joined: Tensor) -> tuple[Tensor, ...]:
        """The gradient in x, from x and the cotangent side by side."""
        x = joined[:, : example.shape[1]].detach().requires_grad_()
        cotangent = joined[:, example.shape[1] :]
        return torch.autograd.grad(function(x), x, cotangent)

    ones = torch.ones_like(function(example))
    value = replayed(lambda x: (function(x),), example, other)
    gradient = replayed(pull_back, torch.cat([example, ones], 1), torch.cat([other, ones], 1))
    if value is None or gradient is None:
        return function
    forward = value
    backward = gradient

    class Replay(torch.autograd.Function):
        """The function, with both of its passes replayed."""

        @staticmethod
        def forward(ctx: Any, x: Tensor) -> Tensor:
            """The function's value."""
            ctx.save_for_backward(x)
            return forward(x)[0]

        @staticmethod
        def backward(ctx: Any, cotangent: Tensor) -> Tensor:
            """The gradient in its input."""
            return backward(torch.cat([*ctx.saved_tensors, cotangent], 1))[0]

    def call(x: Tensor) -> Tensor:
        """The replay for the recorded shape, and the function itself for any other."""
        if x.shape == example.shape:
            return Replay.apply(x)
        return function(x)

    return call


def _agree(found: tuple[Tensor, ...], expected: tuple[Tensor, ...]) -> bool:
    """Whether two results are equal, up to float32's rounding, in each row where the second is finite."""
    for ours, theirs in zip(found, expected, strict=True):
        errors = (ours - theirs).reshape(len(theirs), -1).norm(dim=1)
        sizes = theirs.reshape(len(theirs), -1).norm(dim=1)
        if not (sizes.isfinite().any() and (errors <= 1e-4 * sizes)[sizes.isfinite()].all()):
            return False
    return True


def tensors_in(value: object) -> Iterator[Tensor]:
    """The tensors in nested lists and tuples."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)


def _storages(value: object) -> set[int]:
    """The addresses of the memory behind the tensors in nested lists and tuples."""
    return {tensor.untyped_storage().data_ptr() for tensor in tensors_in(value) if tensor.numel()}


def _sums_short_rows(args: tuple, result: Tensor) -> bool:
    """Whether a sum runs along a short last dimension, where a product with ones is many times faster."""
    x = args[0]
    if len(args) < 2 or not x.dim() or args[1] not in ([-1], [x.dim() - 1]):
        return False
    is_plain = (
        x.is_floating_point() and x.dtype == result.dtype and x.is_contiguous() and result.is_contiguous()
    )
    return is_plain and 0 < x.shape[-1] <= _SHORT_ROW


def _calls(operation: _Operation) -> list[Callable[[], object]]:
    """Calls that repeat an operation, into the tensors that it wrote before."""
    function, args, kwargs, result, reads, writes = operation
    if writes <= reads:
        return [partial(function, *args, **kwargs)]

    def copied() -> None:
        """Make the results afresh, and copy them into the recorded tensors."""
        for old, new in zip(tensors_in(result), tensors_in(function(*args, **kwargs)), strict=True):
            old.copy_(new)

    calls: list[Callable[[], object]] = [copied]
    name = operation.name
    if name in ("add", "sub", "mul", "div") and isinstance(args[1], Number):
        args = (args[0], result.new_tensor(args[1]), *args[2:])  # It would be made afresh at every call.
    if name in ("clone", "_to_copy"):
        return [partial(result.copy_, args[0])]
    if name == "sum" and _sums_short_rows(args, result):
        rows = args[0].view(-1, args[0].shape[-1])
        return [partial(torch.mv, rows, rows.new_ones(rows.shape[1]), out=result.view(-1))]
    for module, prefix in (torch, ""), (torch.special, "special_"), (torch.linalg, "linalg_"):
        direct: Any = getattr(module, name.removeprefix(prefix), None)
        # These take half the time of an operator, and can write in place.
        if name.startswith(prefix) and inspect.isbuiltin(direct):
            with suppress(TypeError, RuntimeError, UserWarning):
                call = partial(direct, *args, **kwargs, out=result)
                call()
                calls = [call]
    if name == "linalg_cholesky_ex":
        factor, info = result
        calls.append(lambda: factor.copy_(_blank_failures(factor, info)))
    return calls
