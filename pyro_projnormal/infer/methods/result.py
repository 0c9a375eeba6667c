"""What each method of inference hands back."""

from typing import NamedTuple

from torch import Tensor


class Inference(NamedTuple):
    """Draws of a start's vector of coordinates, one to a row, and how far they can be trusted."""

    draws: Tensor
    converged: bool
    message: str
    steps: int
    diagnostics: dict[str, float]
