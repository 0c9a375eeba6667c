"""Whether shortcuts that depend on the values in a tensor are allowed."""

import torch
from torch.autograd import forward_ad


def is_eager() -> bool:
    """False under ``torch.func``, forward-mode differentiation, ``torch.jit.trace`` and ``torch.compile``.

    Those record or batch the operations, so they can follow neither a branch on a tensor's value nor a
    hand-written backward pass.
    """
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch.jit.is_tracing()
    )
