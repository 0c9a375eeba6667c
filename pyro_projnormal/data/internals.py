"""Every private API of torch and Pyro that the package uses, each with its reason.

These may change in any release of either, so ``tests/data/test_internals.py`` guards them. Pyro is not
imported here: its objects are passed in. What torch gives a subclass to use, such as ``_validate_args``,
``_batch_shape`` and a ``Transform``'s ``_call``, does not count as private, nor do a ``Messenger``'s hooks,
or an ``AutoGuide``'s ``_setup_prototype``, ``_create_plates``, ``_prototype_frames`` and ``_pyro_name``.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_pop_interpreter_stack
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, _get_current_dispatch_mode

_Function = TypeVar("_Function", bound=Callable[..., object])
_Result = TypeVar("_Result")

# The types whose operations are exactly torch's own.
_PLAIN = frozenset({torch.Tensor, torch.nn.Parameter})
_MODE = torch._C._TorchDispatchModeKey


def in_func_transform() -> bool:
    """Whether the caller runs under a ``torch.func`` transform. torch has no public way to ask."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    """Whether forward-mode differentiation is on. The public API can only ask about one tensor."""
    return forward_ad._current_level >= 0


def is_recording() -> bool:
    """Whether ``OperationWatcher``, ``make_fx`` or the like may be recording, to replay at other values."""
    return torch._C._len_torch_dispatch_stack() > 0


def outside_recording() -> AbstractContextManager[object]:
    """Hide operations from whatever is recording, so that their results enter its graph as constants."""
    return _disable_current_modes()


def allows_custom_backward(*inputs: object) -> bool:
    """Whether a ``torch.autograd.Function`` that has only a ``backward`` can be applied to these ``inputs``.

    It cannot under ``torch.func``, forward-mode differentiation, ``torch.jit.trace`` or ``torch.compile``.
    Nor can it take a tensor subclass: ``Function.apply`` bypasses ``__torch_function__``, so a subclass that
    wraps another tensor, as ``TraceGraph_ELBO``'s does, would come out of it with no gradient.
    """
    for value in inputs:
        if type(value) not in _PLAIN and isinstance(value, torch.Tensor):
            return False
    if torch.compiler.is_compiling() or in_func_transform() or in_forward_mode() or torch._C._is_tracing():
        return False
    return not torch._C._len_torch_dispatch_stack() or torch._C._get_dispatch_mode(_MODE.FAKE) is None


def is_eager(*inputs: object) -> bool:
    """Whether code may branch on a tensor's value, and ``allows_custom_backward`` as well."""
    return allows_custom_backward(*inputs) and not is_recording()


def in_vmap() -> bool:
    """Whether the innermost ``torch.func`` transform around the caller is ``vmap``."""
    if torch.compiler.is_compiling() or not in_func_transform():
        return False
    return _functorch.peek_interpreter_stack().key() == _functorch.TransformType.Vmap


def call_outside_vmap(
    function: Callable[[Callable[[Tensor, int], Tensor]], Tensor], result_dim: int
) -> Tensor:
    """Run a function that broadcasts once, on plain tensors, in place of the innermost ``vmap``'s batching.

    ``function`` is passed ``unwrap(tensor, dim)``, and must apply it to every tensor it uses. That pads a
    mapped tensor to ``dim`` dimensions and puts the mapped dimension in front of them. The public way, a
    ``torch.autograd.Function`` with a ``vmap`` rule, takes only a flat list of tensors and is much slower.
    """
    level = _functorch.peek_interpreter_stack().level()

    def unwrap(tensor: Tensor, dim: int) -> Tensor:
        """The plain tensor behind one that may be mapped."""
        plain, mapped = _functorch._unwrap_batched(tensor, level)
        if mapped is None:
            return tensor
        if mapped:
            plain = plain.movedim(mapped, 0)
        for _ in range(dim + 1 - plain.dim()):
            plain = plain.unsqueeze(1)
        return plain

    with temporarily_pop_interpreter_stack():
        result = function(unwrap)
    if result.dim() > result_dim:
        return _functorch._add_batch_dim(result, 0, level)
    return result


def constant_when_compiled(function: _Function) -> _Function:
    """``torch.compiler.assume_constant_result``, without the second that it takes to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


class OperationWatcher(TorchDispatchMode):
    """A context that reports each of torch's primitive operations, those of backward passes included.

    Dispatch modes are the documented way to see below autograd and ``vmap``, but live in a private module.

    Args:
        report: called with the operation, its arguments, its keyword arguments and its result.
        allows_opaque: whether a call of ``call_opaquely`` is reported as one operation, and not as its parts.
    """

    def __init__(self, report: Callable[[Any, tuple, dict, Any], None], allows_opaque: bool = False) -> None:
        super().__init__()
        self.report = report
        self.allows_opaque = allows_opaque

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Whether to keep the compiler out of ``__torch_dispatch__``."""
        return False  # Otherwise the first operation imports the compiler, which takes a second.

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.report(func, args, kwargs or {}, result)
        return result


def call_opaquely(function: Callable[..., _Result], *args: object) -> _Result:
    """Call a function that branches on its tensors' values, so that a replay can call it again as a whole.

    It must leave its arguments unchanged, return new tensors, and record no gradient.
    """
    watcher = _get_current_dispatch_mode()
    if not (isinstance(watcher, OperationWatcher) and watcher.allows_opaque):
        return function(*args)

    def opaque(*args: object) -> _Result:
        """The function, out of a replay's inference mode, in which it could not use autograd itself."""
        with torch.inference_mode(False), torch.no_grad():
            return function(*args)

    with outside_recording():
        result = opaque(*args)
    watcher.report(opaque, args, {}, result)
    return result


def modified_arguments(operation: Any, args: tuple, kwargs: dict) -> list[object]:
    """The arguments that an operation writes to. Only a primitive's schema says so."""
    if not hasattr(operation, "_schema"):  # It is opaque.
        return []
    formals = operation._schema.arguments
    given = dict(zip((formal.name for formal in formals), args, strict=False)) | kwargs
    return [given.get(formal.name) for formal in formals if formal.alias_info and formal.alias_info.is_write]


def is_batched_gradient(grad: Tensor) -> bool:
    """Whether this stands for many gradients, under ``is_grads_batched``. Nothing public tells them apart."""
    return _functorch.is_legacy_batchedtensor(grad)


def mask_of(masked: Any) -> Tensor | bool:
    """The mask of one of Pyro's ``MaskedDistribution``s, which has no public accessor."""
    return masked._mask


def is_deterministic(site: Any) -> bool:
    """Whether a sample site is a ``pyro.deterministic``. Otherwise it looks like a masked observation."""
    return bool(site["infer"].get("_deterministic"))


def is_enumerated(site: Any) -> bool:
    """Whether Pyro is enumerating a sample site itself, as opposed to one that it depends on."""
    return "_enumerate_dim" in site["infer"]


def enumeration_ids(site: Any) -> dict[int, int]:
    """The enumerated latent that each dimension stands for at a site. Pyro reuses dimensions in a chain."""
    return site["infer"].get("_dim_to_id", {})


def packed_dims(tensor: Any) -> str:
    """The letters that name the dimensions of a tensor in Pyro's contractions, kept on the tensor itself."""
    return tensor._pyro_dims


def with_packed_dims(tensor: Any, dims: str) -> Tensor:
    """Set those letters, and return the tensor."""
    tensor._pyro_dims = dims
    return tensor


def ambient_scale(runtime: Any) -> Tensor | float:
    """The scale that the active handlers would give a site. ``runtime`` has a public query only for masks."""
    return runtime._inspect()["scale"]


def active_handlers(runtime: Any) -> list[Any]:
    """The handlers that are in force, from the outermost in. Pyro has no public way to list them."""
    return list(runtime._PYRO_STACK)
