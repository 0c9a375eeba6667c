"""Directions, concentrations and their differences, as tables with intervals."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data import full_turn, import_extra
from ...maths import dot, to_surface
from .estimate import Findings
from .grid import averaged_predictors

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = dict[str, Tensor]


class _Means(NamedTuple):
    """Rows of a grid, with the point estimate first along the draws."""

    direction: Tensor
    concentration: Tensor
    resultant_length: Tensor


class Intervals:
    """Makes the tables of one fit, with central intervals that hold the probability ``prob``."""

    def __init__(self, estimate: Findings, prob: float) -> None:
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, as 0.9 does, not {prob!r}.")
        self._estimate, self._response, self._prob = estimate, estimate.response, prob

    def effects(self, grid: "DataFrame", shown: Sequence[str]) -> "DataFrame":
        means, response = self._means(grid), self._response
        direction = means.direction
        columns: Columns = {}
        if direction.shape[-1] == 2:
            columns |= self._circular("direction", _angle(direction), response.angle(direction[0]))
        elif response.form == "lat_lon":
            latitude = torch.atan2(direction[..., 2], direction[..., :2].norm(dim=-1))
            columns |= self._about("lat", response.in_unit(latitude))
            columns |= self._circular("lon", _angle(direction), response.angle(direction[0]))
        else:
            for axis, values in zip(response.axes, direction.unbind(-1), strict=True):
                columns |= self._about(axis, values)
        if direction.shape[-1] > 2 and len(direction) > 1:
            columns["cone"] = self._arc(self._radius(direction))
        columns |= self.scalar("concentration", means.concentration)
        columns |= self.scalar("resultant_length", means.resultant_length)
        return as_frame(columns, {name: grid[name].tolist() for name in shown})

    def differences(self, grid: "DataFrame", column: str, first: Tensor, second: Tensor) -> "DataFrame":
        """From the rows ``first`` of the grid to the rows ``second``."""
        means = self._means(grid)
        before, after = means.direction[:, first], means.direction[:, second]
        if before.shape[-1] == 2:
            turn = _wrapped(_angle(after) - _angle(before))
            columns = self._circular("turn", turn, self._response.in_unit(turn[0]))
        else:
            columns = self._separation(before, after)
        for name, values in zip(means._fields[1:], means[1:], strict=True):
            columns |= self.scalar(name, values[:, second] - values[:, first])
        labels = {
            f"{column} {end}": grid[column].iloc[rows.numpy()].tolist()
            for end, rows in (("from", first), ("to", second))
        }
        return as_frame(columns, labels)

    def coefficients(self) -> "DataFrame":
        design = self._estimate.design
        values = torch.cat([at.coefficients.flatten(1) for at in self._estimate.stages])
        names, axes = zip(*itertools.product(design.fixed.names, self._response.axes), strict=True)
        columns = {name.removeprefix("estimate_"): v for name, v in self._about("estimate", values).items()}
        columns |= {"sd": values[1:].std(0)} if len(values) > 1 else {}
        return as_frame(columns, {"term": list(names), "axis": list(axes)})

    def scalar(self, name: str, values: Tensor) -> Columns:
        """The value at a mode, or else the posterior median, and the interval."""
        columns = self._about(name, values)
        return columns if self._estimate.is_mode else columns | {name: _quantile(values[1:], 0.5)}

    def _about(self, name: str, values: Tensor) -> Columns:
        if len(values) == 1:
            return {name: values[0]}
        low, high = (_quantile(values[1:], (1 + side * self._prob) / 2) for side in (-1, 1))
        return {name: values[0], f"{name}_low": low, f"{name}_high": high}

    def _circular(self, name: str, radians: Tensor, centre: Tensor) -> Columns:
        """The circle is cut opposite the estimate, so an end may lie outside the usual range of angles."""
        return self._about(name, centre + self._response.in_unit(_wrapped(radians - radians[0])))

    def _separation(self, before: Tensor, after: Tensor) -> Columns:
        """The angle between directions, whose own quantiles would always exclude both 0° and 180°.

        So its ends come from a ball about the difference of the two, or about their sum if that is shorter,
        and reach 0° or 180° just when the ball holds 0.
        """
        half, obtuse = full_turn(self._response.unit) / 2, dot(before[0], after[0]) < 0
        gap = torch.where(obtuse[:, None], after + before, after - before)
        angle = self._arc(gap[0].norm(dim=-1))
        angle = torch.where(obtuse, half - angle, angle)
        if len(gap) == 1:
            return {"angle": angle}
        reach = self._arc(self._radius(gap))
        low, high = (angle - reach).clamp(min=0), (angle + reach).clamp(max=half)
        return {"angle": angle, "angle_low": low, "angle_high": high}

    def _radius(self, vectors: Tensor) -> Tensor:
        return _quantile((vectors[1:] - vectors[0]).norm(dim=-1), self._prob)

    def _arc(self, chord: Tensor) -> Tensor:
        return self._response.in_unit(2 * (chord / 2).clamp(0, 1).asin())

    def _means(self, grid: "DataFrame") -> _Means:
        estimate = self._estimate
        rows = averaged_predictors(estimate.design, grid)
        parts = [estimate.means(rows, at, False) for at in estimate.stages]
        means, lengths = (torch.cat(part) for part in zip(*parts, strict=True))
        return _Means(to_surface(means, None), lengths, means.norm(dim=-1))


def as_frame(columns: Columns, index: dict[str, list]) -> "DataFrame":
    pandas = import_extra("pandas", "regression", "pn.Regression")
    frame = pandas.DataFrame({name: values.numpy() for name, values in columns.items()})
    keys = [pandas.Index(labels, name=name, tupleize_cols=False) for name, labels in index.items()]
    return frame.set_index(keys) if keys else frame


def _angle(vectors: Tensor) -> Tensor:
    return torch.atan2(vectors[..., 1], vectors[..., 0])


def _wrapped(radians: Tensor) -> Tensor:
    return (radians + math.pi).remainder(math.tau) - math.pi


def _quantile(values: Tensor, level: float) -> Tensor:
    return torch.as_tensor(np.quantile(values.numpy(), level, axis=0))
