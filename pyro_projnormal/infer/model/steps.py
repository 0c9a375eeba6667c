"""Finding the latents that act through a step, where the gradient does not show how the density changes."""

import math
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .isolation import seeded
from .loss import FlatLoss
from .program import Program

# A line is cut into this many intervals, and the worst is cut again, so many times: to 1/65,536 of the line.
_INTERVALS = 16
_ZOOMS = 4
# A kink lies in one interval, so the gradient misses at most about 1/16 of the change. A jump is all of it.
_MISSED_SHARE = 0.3
# What the gradient misses must also be above this many roundings of the density.
_ROUNDINGS = 200
# The line runs this many interquartile ranges each way from the middle of the prior, and so over most of it.
_REACH = 1.5
# The start and the verdict both ask, and each answer costs dozens of gradients.
_FOUND: WeakKeyDictionary[Program, set[str]] = WeakKeyDictionary()


def stepwise_sites(program: Program) -> set[str]:
    """The latent sites and params along which the density has a jump, or a slope that autograd misses.

    Only those that go through a comparison, a rounding or the like are tried, each along one random line.
    """
    if program not in _FOUND:
        _FOUND[program] = _find_steps(program)
    return _FOUND[program]


def _find_steps(program: Program) -> set[str]:
    """``stepwise_sites``, afresh. Many suspects are first tried together."""
    suspects = [name for name in program.coordinates if name in program.stepped - program.missing]
    if program.moves_params:
        suspects += [name for name in program.params if name in program.stepped]
    with seeded(0):
        if len(suspects) > 2 and not _has_step(program, suspects):
            return set()
        return {name for name in suspects if _has_step(program, [name])}


def _has_step(program: Program, names: list[str]) -> bool:
    """Whether the gradient fails to account for the change in the density as these sites move together."""
    loss = FlatLoss(program, program.point_near_start(), names, program.potential, program.batches[:1])
    widths = {name: torch.ones_like(program.params[name]) for name in names if name in program.params}
    widths |= {name: program.ranges[name].width for name in names if name in program.ranges}
    x = loss.flatten()
    direction = _REACH * loss.flatten(widths) * torch.randn_like(x).sign()
    low = -1.0
    high = 1.0
    with program.params_at({}):
        for _ in range(_ZOOMS):
            places = torch.linspace(low, high, _INTERVALS + 1).to(x)
            values, changes, missed = _along(loss, x, direction, places)
            worst = int(missed.argmax())
            low = float(places[worst])
            high = float(places[worst + 1])
    precision = torch.finfo(torch.float64)
    if loss.low_precision:
        precision = torch.finfo(torch.float32)
    rounding = _ROUNDINGS * precision.eps * (1 + values[worst].abs())
    return bool(missed.sum() > _MISSED_SHARE * changes.sum() + rounding)


def _along(loss: FlatLoss, x: Tensor, direction: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The loss at places on a line, the size of each change, and what the trapezoid rule misses of each."""
    values, gradients, _ = loss.around(x, places[:, None] * direction)
    slopes = gradients @ direction
    changes = values.diff()
    missed = changes - (slopes[1:] + slopes[:-1]) / 2 * places.diff()
    is_wall = values[1:].isfinite() != values[:-1].isfinite()  # A jump to no density at all.
    missed = missed.abs().nan_to_num(0, 0, 0).masked_fill(is_wall, math.inf)
    return values.nan_to_num(0, 0, 0), changes.abs().nan_to_num(0, 0, 0), missed
