"""Working precision."""

import torch
from torch import Tensor


def widen(tensor: Tensor) -> Tensor:
    """Cast to float64, on every device that has it."""
    if tensor.dtype == torch.float64 or tensor.device.type == "mps":
        return tensor
    return tensor.double()
