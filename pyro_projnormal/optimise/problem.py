"""What every method takes, and what it returns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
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


def objective_of(loss: Callable[[Tensor], Tensor], *out_of_bounds: type[Exception]) -> Objective:
    """A loss with its gradient by autograd. It is infinite where it raises one of these errors."""

    @torch.enable_grad()
    def objective(x: Tensor) -> tuple[float, Tensor]:
        x = x.detach().requires_grad_()
        try:
            value = loss(x)
        except out_of_bounds:
            return math.inf, torch.zeros_like(x)
        return float(value.detach()), torch.autograd.grad(value, x)[0]

    return objective
