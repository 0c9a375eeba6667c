"""Every private API of torch and Pyro that the package uses, each with its reason.

These may change in any release of either, so ``tests/data/test_internals.py`` guards them. Pyro is not
imported here: its objects are passed in. What torch gives a subclass to use, such as ``_validate_args``,
``_batch_shape`` and a ``Transform``'s ``_call``, does not count as private.
"""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch.autograd import forward_ad

_Function = TypeVar("_Function", bound=Callable[..., object])

# The types whose operations are exactly torch's own.
_PLAIN = frozenset({torch.Tensor, torch.nn.Parameter})


def in_func_transform() -> bool:
    """Whether the caller runs under a ``torch.func`` transform. torch has no public way to ask."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    """Whether forward-mode differentiation is on. The public API can only ask about one tensor."""
    return forward_ad._current_level >= 0


def is_eager(*inputs: object) -> bool:
    """False under ``torch.func``, forward-mode differentiation, ``torch.jit.trace`` and ``torch.compile``.

    Those record or batch the operations, so they can follow neither a branch on a tensor's value nor a
    hand-written backward pass.

    Before applying a ``torch.autograd.Function``, pass its ``inputs``: the answer is then also False if one
    is of a tensor subclass. ``Function.apply`` bypasses ``__torch_function__``, so a subclass that wraps
    another tensor, as ``TraceGraph_ELBO``'s does, would come out of it with no gradient.
    """
    for value in inputs:
        if type(value) not in _PLAIN and isinstance(value, torch.Tensor):
            return False
    return not (
        torch.compiler.is_compiling() or in_func_transform() or in_forward_mode() or torch.jit.is_tracing()
    )


def constant_when_compiled(function: _Function) -> _Function:
    """``torch.compiler.assume_constant_result``, without the second that it takes to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function
