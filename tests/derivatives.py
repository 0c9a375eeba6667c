"""Derivatives against finite differences."""

import torch
from torch.autograd import gradcheck, gradgradcheck


def check_derivatives(function, inputs, **options):
    """torch's checks of the first and second derivatives, as all the inputs move along random directions.

    They cost in proportion to the number of arguments, so the steps along those directions are one argument.
    An error in one input's derivative is then a part of a sum, which the tighter tolerances allow for.
    """
    origins = [value.detach() for value in inputs]
    directions = [torch.randn_like(value) for value in origins]

    def moved(steps):
        return function(*map(torch.addcmul, origins, directions, steps.unbind()))

    steps = torch.zeros(len(inputs), dtype=torch.float64, requires_grad=True)
    tolerances = {"rtol": 1e-5, "atol": 1e-6, "fast_mode": True}
    assert gradcheck(moved, steps, **tolerances, **options)
    assert gradgradcheck(moved, steps, **tolerances)
