"""Recording the operations of a function once, and replaying them without the Python that chose them.

On a small model nearly all of a gradient's time goes to Pyro's handlers, ``vmap`` and autograd. A replay
keeps the recorded tensors as fixed buffers and only writes to them again, as a CUDA graph does. So views, and
whatever does not depend on the input, cost nothing. The same record can be given to ``torch.compile``.
"""

import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx

from ...data import is_recording
from .kernels import blank_failures, calls_for
from .tape import Function, Tape, record, storages


def replayed(
    function: Function, example: Tensor, other: Tensor, allows_opaque: bool = False
) -> Function | None:
    """A faster equal of ``function`` for inputs shaped like ``example``, or None if it cannot be recorded.

    The function must draw no random numbers, and no shape in it may depend on the input's values, which is
    so if it runs under ``vmap``. The replay is checked against it at ``other``. For ``allows_opaque``, see
    ``record``. Such an operation cannot be compiled, and takes as long as it did.
    """

    def replay(x: Tensor) -> tuple[Tensor, ...]:
        """Repeat the operations on a new input."""
        with torch.inference_mode(), np.errstate(all="ignore"):
            source.copy_(x)
            for call in calls:
                call()
        return tuple(output.clone() for output in outputs)

    try:
        tape = record(function, example, allows_opaque)
        source = tape.source
        outputs = tape.outputs
        with torch.no_grad(), warnings.catch_warnings(action="error"):
            calls = [call for operation in tape.needed() for call in calls_for(operation, tape.varying)]
        if _agree(replay(other), function(other)):
            return replay
    except (RuntimeError, TypeError, ValueError, IndexError):  # Such as a sparse tensor, with no storage.
        pass
    return None


def guarded(fast: Function, function: Function) -> Function:
    """``fast``, or ``function`` at an input so wild that one of the operations refuses it."""

    def call(x: Tensor) -> tuple[Tensor, ...]:
        """The result of whichever can give one."""
        try:
            return fast(x)
        except (RuntimeError, IndexError):
            return function(x)

    return call


def replayed_if_possible(function: Function, example: Tensor, other: Tensor) -> Function:
    """Like ``replayed``, with opaque operations allowed. It falls back on the function itself."""
    replay = replayed(function, example, other, allows_opaque=True)
    if replay is None:
        return function
    return guarded(replay, function)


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
            # A scalar goes in as a vector, or it would be read into Python at every call. It may have lain
            # on the CPU beside a GPU's tensors, as a vector may not.
            constants.append(torch.atleast_1d(value.detach()).to(tape.source.device))
            with graph.inserting_after(inputs[-1]):
                inputs.append(graph.placeholder(f"constant_{len(constants)}"))
            nodes[id(value)] = inputs[-1]
            if not value.dim():
                nodes[id(value)] = graph.call_method("squeeze", (inputs[-1],))
        return nodes[id(value)]

    needed = {id(operation) for operation in tape.needed()}
    for operation in tape.operations:
        is_view = not operation.writes and storages(operation.result) & tape.varying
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
            nodes[id(factor)] = graph.call_function(blank_failures, (node_of(factor), node_of(info)))
    graph.output(tuple(node_of(output) for output in tape.outputs))
    return fx.GraphModule({}, graph), constants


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
        """The replay for the recorded shape, and the function itself for any other or within a record."""
        if x.shape == example.shape and not is_recording():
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
