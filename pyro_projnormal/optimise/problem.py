"""What every method takes, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

# Maps x to the value and its gradient.
Objective = Callable[[Tensor], tuple[float, Tensor]]
# Maps x, which may have a batch dimension, to the r of the value ½‖r‖².
Residuals = Callable[[Tensor], Tensor]


class Minimum(NamedTuple):
    """Where a search ended, and why."""

    x: Tensor
    value: float
    converged: bool
    iterations: int
    message: str
