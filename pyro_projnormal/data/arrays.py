"""Reading numbers as tensors, and pointing at an element in a message."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .eager import is_eager


def as_float(value: Any, name: str) -> Tensor:
    """A floating tensor. Integers and plain Python numbers take torch's default dtype.

    The masked entries of a masked array become NaN.
    """
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        value = np.where(value.mask, np.nan, value.data)
    if not isinstance(value, Tensor):
        try:
            # The copy serves read-only and reversed arrays, and keeps the caller's memory apart from ours.
            value = torch.tensor(np.array(value, order="C") if hasattr(value, "__array__") else value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be a tensor or a regular array of numbers: {error}") from None
    if value.is_complex():
        raise ValueError(f"{name} must be real, not {value.dtype}. Pass real coordinates.")
    return value if value.is_floating_point() else value.to(torch.get_default_dtype())


def widen(tensor: Tensor) -> Tensor:
    """Cast to float64, on every device that has it."""
    if tensor.dtype == torch.float64 or tensor.device.type == "mps":
        return tensor
    return tensor.double()


def first_index(mask: Tensor) -> tuple[int, ...]:
    """The index of the first true element."""
    return tuple(mask.nonzero()[0].tolist())


def place(name: str, index: tuple[int, ...], word: str = "row") -> str:
    """'row 3 of name', or just the name where there are no batch dimensions."""
    if not index:
        return name
    return f"{word} {index[0] if len(index) == 1 else index} of {name}"


def refuse_rows(bad: Tensor, name: str, fault: str) -> None:
    """Raise a ``ValueError`` that names the first bad row, wherever values can be read."""
    if is_eager() and bad.any():
        raise ValueError(f"{place(name, first_index(bad))} {fault}")
