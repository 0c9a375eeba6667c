"""Angles that were recorded to the nearest 5°, say. Replicates that were not would reject a right model."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# From the eight points of the compass to half degrees.
_PARTS = (8, 720)
# In radians: what is left of a whole number of degrees, once it is written as radians to four decimals.
_OFF_GRID = 2e-4


class Rounding(NamedTuple):
    """The angles ``origin`` + k ``step``, in radians."""

    origin: float
    step: float

    def __call__(self, rows: Tensor) -> Tensor:
        return self._rows(self._steps(rows))

    def spread(self, rows: Tensor) -> Tensor:
        """Tied rows, spaced evenly over their bin. The steps of their cdf would swamp any real misfit."""
        steps, order = self._steps(rows).remainder(round(math.tau / self.step)).sort(stable=True)
        first, end = (torch.searchsorted(steps, steps, side=side) for side in ("left", "right"))
        within = (torch.arange(len(steps)).to(steps) - first + 0.5) / (end - first) - 0.5
        return self._rows((steps + within)[order.argsort()])

    def _steps(self, rows: Tensor) -> Tensor:
        return ((torch.atan2(rows[:, 1], rows[:, 0]) - self.origin) / self.step).round()

    def _rows(self, steps: Tensor) -> Tensor:
        angles = self.origin + self.step * steps
        return torch.stack([angles.cos(), angles.sin()], -1)


def find_rounding(rows: Tensor) -> Rounding | None:
    """The coarsest even division of the circle that holds these unit vectors, if some of them are tied."""
    angles = torch.atan2(rows[:, 1], rows[:, 0]).unique()
    if len(angles) == len(rows) or len(angles) > 2 * _PARTS[1]:
        return None
    steps = math.tau / torch.arange(_PARTS[0], _PARTS[1] + 1).to(angles)
    places = (angles - angles[0]) / steps[:, None]
    fits = (places - places.round()).abs().amax(1) * steps < _OFF_GRID
    # Rows that lie within one step of each other are on every coarse grid.
    fits &= places[:, -1].round() > 1
    return Rounding(float(angles[0]), float(steps[fits][0])) if fits.any() else None
