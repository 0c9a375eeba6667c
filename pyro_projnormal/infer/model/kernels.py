"""The quickest calls that repeat a recorded operation, into the tensors that it wrote before.

On small tensors a call's overhead outweighs its arithmetic. So each rule below looks for an equal of the
operation that has less of it, and returns None if it has none.
"""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tape import Operation, storages, tensors_in

Calls = list[Callable[[], object]]

# NumPy's equals of torch's elementwise operations. A call of one has about a quarter of the overhead.
_UFUNCS: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.absolute,
    "copysign": np.copysign,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "clone": np.positive,
}
# The same for powers, by the exponent.
_POWERS: dict[float, np.ufunc] = {1: np.positive, 2: np.square}
# Given a number as their second argument, these make a tensor of it.
_BINARY = ("add", "sub", "mul", "div", "ge", "gt", "le", "lt")
# These take longer for each number than a copy does.
_COSTLY = ("log", "exp", "sqrt", "pow", "reciprocal", "lgamma")
# Torch shares an operation on more numbers than this among its threads, which NumPy cannot do.
_GRAIN_SIZE = 32_768
# Torch's sum has an overhead for each row, which outweighs the work in one of up to this many numbers.
_SHORT_ROW = 8
# The gradients of these views are zeros, with the view's own gradient copied into its place.
_VIEWS = {f"{name}_backward": getattr(torch.ops.aten, name) for name in ("slice", "select", "diagonal")}


def calls_for(operation: Operation, varying: set[int]) -> Calls:
    """The calls that repeat an operation. ``varying`` holds the storages that differ between replays."""
    calls = (
        _in_numpy(operation)
        or _once_for_repeats(operation, varying)
        or _as_fill(operation)
        or _short_sum(operation)
        or _shared_product(operation)
        or _lookup(operation, varying)
        or _in_torch(operation)
    )
    if operation.name == "linalg_cholesky_ex":
        factor, info = operation.result
        calls.append(lambda: factor.copy_(blank_failures(factor, info)))
    return calls


def blank_failures(factor: Tensor, info: Tensor) -> Tensor:
    """Cholesky factors, with NaN for any that failed. One point's failure must not raise for all."""
    return factor.masked_fill(info[..., None, None] != 0, math.nan)


def _in_numpy(operation: Operation) -> Calls | None:
    """An elementwise operation, as a ufunc on arrays that share the tensors' memory."""
    name = operation.name.removesuffix("_")
    operands = operation.args
    ufunc = _UFUNCS.get(name)
    if name == "pow" and isinstance(operands[1], int | float):
        ufunc = _POWERS.get(operands[1])
        operands = operands[:1]
    if name == "rsub":
        ufunc = np.subtract
        operands = operands[::-1]
    if ufunc is None or ufunc.nin != len(operands) or operation.kwargs.keys() - {"memory_format"}:
        return None
    return _ufunc_call(ufunc, operands, operation.result)


def _ufunc_call(ufunc: np.ufunc, operands: tuple, result: Tensor) -> Calls | None:
    """A ufunc's call, if each operand is one number or lies in memory as the result does.

    NumPy is no faster than torch where it must broadcast or convert.
    """
    if not (result.is_cpu and result.dtype in (torch.float32, torch.float64)) or result.numel() > _GRAIN_SIZE:
        return None
    # In this order of the axes, the result is contiguous if it has no gaps.
    order = np.argsort(result.stride())[::-1].tolist()
    output = result.detach().numpy().transpose(order)
    inputs = []
    for operand in operands:
        if isinstance(operand, int | float):
            inputs.append(np.array(operand, output.dtype))
        elif operand.dtype != result.dtype:
            return None
        elif operand.shape == result.shape:
            inputs.append(operand.detach().numpy().transpose(order))
        elif operand.numel() == 1:
            inputs.append(operand.detach().numpy().reshape(()))
        else:
            return None
    if not all(array.flags.c_contiguous or array.ndim == 1 for array in (*inputs, output)):
        return None
    return [partial(ufunc, *inputs, output)]


def _once_for_repeats(operation: Operation, varying: set[int]) -> Calls | None:
    """An elementwise function of an expanded tensor, such as the log of one scale that many rows share."""
    if operation.name not in _COSTLY:
        return None
    x, *rest = operation.args
    if not isinstance(x, Tensor) or storages(rest):
        return None
    distinct = x
    for dim, stride in enumerate(x.stride()):
        if stride == 0:
            distinct = distinct.narrow(dim, 0, min(x.shape[dim], 1))
    if distinct.shape == x.shape:
        return None
    values = operation.function(distinct, *rest)
    smaller = operation._replace(args=(distinct, *rest), result=values)
    return [*calls_for(smaller, varying), partial(operation.result.copy_, values)]


def _as_fill(operation: Operation) -> Calls | None:
    """An operation that fills a tensor, or part of one, with a single number."""
    result = operation.result
    if operation.name in ("zeros", "zeros_like", "new_zeros"):
        return [result.zero_]
    if operation.name in _VIEWS:
        gradient, _, *place = operation.args
        return [result.zero_, partial(_VIEWS[operation.name](result, *place).copy_, gradient)]
    if operation.name == "constant_pad_nd" and min(operation.args[1]) >= 0:
        x, widths, *value = operation.args
        inside = result
        for dim, before in zip(reversed(range(x.dim())), widths[::2], strict=False):
            inside = inside.narrow(dim, before, x.shape[dim])
        return [partial(result.fill_, *(value or [0])), partial(inside.copy_, x)]
    if operation.name == "masked_fill":
        x, mask, value = operation.args
        return [partial(result.copy_, x), partial(result.masked_fill_, mask, value)]
    return None


def _short_sum(operation: Operation) -> Calls | None:
    """A sum along one short dimension: of one term, of two, or as a product with ones."""
    if operation.name != "sum" or len(operation.args) < 2 or len(operation.args[1] or ()) != 1:
        return None
    x, (dim,), *_ = operation.args
    result = operation.result
    if not (x.dim() and x.is_floating_point() and x.dtype == result.dtype):
        return None
    length = x.shape[dim]
    if length == 1:
        term = x.view(result.shape)
        return _ufunc_call(np.positive, (term,), result) or [partial(result.copy_, term)]
    is_last = dim in (-1, x.dim() - 1)
    if is_last and 0 < length <= _SHORT_ROW and x.is_contiguous() and result.is_contiguous():
        return [partial(torch.mv, x.view(-1, length), x.new_ones(length), out=result.view(-1))]
    if length == 2:
        first, second = (term.view(result.shape) for term in x.unbind(dim))
        return [partial(torch.add, first, second, out=result)]
    return None


def _shared_product(operation: Operation) -> Calls | None:
    """One matrix times each of a batch, as in ``X @ slopes`` under ``vmap``, by a single product."""
    if operation.name != "bmm":
        return None
    shared, batch = operation.args
    if shared.stride(0) != 0 or not shared.numel():
        return None
    rows = batch.mT.clone(memory_format=torch.contiguous_format)
    products = rows.new_empty(operation.result.mT.shape)
    return [
        partial(rows.copy_, batch.mT),
        partial(torch.mm, rows.flatten(0, 1), shared[0].T, out=products.flatten(0, 1)),
        partial(operation.result.copy_, products.mT),
    ]


def _lookup(operation: Operation, varying: set[int]) -> Calls | None:
    """Indexing one dimension by fixed integers, as in ``effects[group]``, and the gradient of that."""
    if operation.name not in ("index", "index_put"):
        return None
    x, indices, *rest = operation.args
    *skipped, index = indices
    if index is None or any(each is not None for each in skipped) or storages(index) & varying:
        return None
    if not (index.dtype == torch.long and index.dim() == 1 and x.is_cpu):
        return None
    dim = len(skipped)
    positions = index % x.shape[dim]  # Unlike indexing, these functions take no negative ones.
    if operation.name == "index":
        return [partial(torch.index_select, x, dim, positions, out=operation.result)]
    values, *accumulates = rest
    if accumulates != [True] or values.shape != x.index_select(dim, positions).shape:
        return None
    return [partial(torch.index_add, x, dim, positions, values, out=operation.result)]


def _in_torch(operation: Operation) -> Calls:
    """Any operation: in place if it was, or else with ``out``, or else made afresh and copied."""
    function, args, kwargs, result, reads, writes = operation
    name = operation.name
    if writes <= reads:
        return [partial(function, *args, **kwargs)]
    if name in ("clone", "_to_copy"):
        return [partial(result.copy_, args[0])]
    if name in _BINARY and isinstance(args[1], Number) and args[0].is_floating_point():
        args = (args[0], args[0].new_tensor(args[1]), *args[2:])  # It would be made afresh at every call.
    for module, prefix in (torch, ""), (torch.special, "special_"), (torch.linalg, "linalg_"):
        direct: Any = getattr(module, name.removeprefix(prefix), None)
        # These take half the time of an operator, and can write in place.
        if name.startswith(prefix) and inspect.isbuiltin(direct):
            with suppress(TypeError, RuntimeError, UserWarning):
                call = partial(direct, *args, **kwargs, out=result)
                call()
                return [call]

    def copied() -> None:
        """Make the results afresh, and copy them into the recorded tensors."""
        for old, new in zip(tensors_in(result), tensors_in(function(*args, **kwargs)), strict=True):
            old.copy_(new)

    return [copied]
