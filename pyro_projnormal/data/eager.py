"""Whether shortcuts that depend on the values in a tensor are allowed."""

import torch
from torch.autograd import forward_ad

# The types whose operations are exactly torch's own.
_PLAIN = frozenset({torch.Tensor, torch.nn.Parameter})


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
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch.jit.is_tracing()
    )
