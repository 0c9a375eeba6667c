"""Directions, concentrations, their differences and predictions, as tables with intervals."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data import few
from ...fitting import TableColumns, as_frame, estimate_names, interval_columns
from ...formula import (
    MOST_AVERAGED,
    Matrices,
    averaged_matrices,
    crossed_matrices,
    other_covariates,
    subsample,
)
from ...maths import dot, to_surface
from ...results import interval_levels
from .estimate import FittedRegression
from .model import RegressionParameters

if TYPE_CHECKING:
    from pandas import DataFrame

# An average of vectors that is shorter than this part of their mean length says little of any of them.
_SHORT = 0.5
# How many combinations of a grid's rows with fitted rows are evaluated: at the point estimate, and at each
# draw for n = 2 and Σ = I. Another Σ costs a quadrature each, and gets an eighth of that.
_AT_POINT = 20_000
_AT_DRAWS = 1024
# The fewest fitted rows that an average is taken over, and the number that a predictive band mixes.
_LEAST_AVERAGED = 8
_MIXED = 256
_MIXED_TURNS = (
    "The rows turn by such different amounts, with their other covariates, that the mean turn describes few "
    "of them. Hold those covariates with `at`."
)


class _RowMeans(NamedTuple):
    """A grid crossed with a subsample of the fitted rows.

    Attributes:
        direction: the unit vector along E[y], of shape ``(draws, grid, subsample, n)``.
        shares: what each row of the subsample stands for.
        concentration, resultant_length: ‖loc‖ and ‖E[y]‖, averaged over the subsample.
    """

    direction: Tensor
    shares: Tensor
    concentration: Tensor
    resultant_length: Tensor


class Tables:
    """Makes the tables of one fit, with central intervals that hold the probability ``prob``.

    A tensor of values has the point estimate first, and then any draws.

    Attributes:
        cautions: what the reader of the tables made so far should be told.
    """

    def __init__(self, estimate: FittedRegression, prob: float) -> None:
        self._estimate = estimate
        self._design = estimate.design
        self._response = estimate.response
        self._prob = prob
        self._levels = interval_levels(prob)
        self.cautions: list[str] = []

    def effects(self, grid: "DataFrame", shown: Sequence[str], predictive: bool = False) -> "DataFrame":
        """The direction and concentration of the mean loc, at each row of the grid."""
        averaged = averaged_matrices(self._design, grid)
        direction, concentration, resultant_length = self._means(averaged, self._estimate.point_and_draws)
        columns = self._direction(direction)
        if direction.shape[-1] > 2 and len(direction) > 1:
            columns["cone"] = self._cone(direction)
        columns |= self.scalar("concentration", concentration)
        columns |= self.scalar("resultant_length", resultant_length)
        others = other_covariates(self._design, grid)
        if others:
            own = self._row_means(grid, _AT_DRAWS, [self._estimate.point])
            ratio = (concentration[0] / own.concentration[0]).min()
            if ratio < _SHORT:
                self.cautions.append(
                    f"The direction turns so far with {few(others)} that the average of loc over them keeps "
                    f"only {ratio:.0%} of its length, and describes no row. Hold them with `at`, or see "
                    "`differences`."
                )
        self._check_typical_level(grid)
        if predictive:
            rows = subsample(self._design, others, _MIXED, merge=False).rows
            band = self._predictions(crossed_matrices(self._design, grid, rows), direction[0], len(rows))
            ends = [name for name in band if name not in estimate_names(band)]
            columns |= {"{}_predictive_{}".format(*name.rsplit("_", 1)): band[name] for name in ends}
        return as_frame(columns, {name: grid[name].tolist() for name in shown})

    def prediction_intervals(self, rows: Matrices) -> TableColumns:
        """The mean direction of each row, and the arc or the cone about it that holds a new response."""
        columns = self._predictions(rows, to_surface(self._estimate.directions(rows), None), 1)
        if self._response.n == 2:
            return {name.removeprefix("direction_"): values for name, values in columns.items()}
        return {name: columns[name] for name in estimate_names(columns)}

    def differences(self, grid: "DataFrame", column: str, from_first: bool = False) -> "DataFrame":
        """The mean of the fitted rows' own changes, between each two rows of the grid or from its first.

        The estimate averages over many rows. The draws' departures from it come from fewer, which is what
        bounds the cost, and the pairs are summarised a few at a time, which bounds the memory.
        """
        self._check_typical_level(grid)
        estimate = self._estimate
        budget = _AT_DRAWS * 2 // self._response.n
        if estimate.noise.size:
            budget //= 8
        point = self._row_means(grid, _AT_POINT, [estimate.point])
        draws = self._row_means(grid, budget, estimate.point_and_draws)
        sizes = {
            "concentration": draws.concentration + (point.concentration - draws.concentration[0]),
            "resultant_length": draws.resultant_length + (point.resultant_length - draws.resultant_length[0]),
        }
        if self._response.n == 2:
            changes = self._turns(point, draws)
        else:
            changes = self._angles(point, draws)
        if from_first:
            count = 1
        else:
            count = len(grid) - 1
        parts = []
        for first, columns in zip(range(count), changes, strict=False):
            for name, values in sizes.items():
                columns |= self.scalar(name, values[:, first + 1 :] - values[:, first, None])
            parts.append(columns)
        pairs = np.triu_indices(count, 1, len(grid))
        labels = {
            f"{column} {end}": grid[column].iloc[rows].tolist()
            for end, rows in zip(("from", "to"), pairs, strict=True)
        }
        return as_frame(_joined(parts), labels)

    def coefficients(self) -> "DataFrame":
        """The estimate, interval and sd of each fixed column, on each axis of loc."""
        values = torch.cat([at.coefficients.flatten(1) for at in self._estimate.point_and_draws])
        names, axes = zip(*itertools.product(self._design.fixed.names, self._response.axes), strict=True)
        columns = {
            name.removeprefix("estimate_"): v for name, v in self._interval("estimate", values).items()
        }
        if len(values) > 1:
            columns["sd"] = values[1:].std(0)
        return as_frame(columns, {"term": list(names), "axis": list(axes)})

    def scalar(self, name: str, values: Tensor) -> TableColumns:
        """The value at a mode, or else the posterior median, and the interval."""
        columns = self._interval(name, values)
        if self._estimate.is_mode:
            return columns
        return columns | {name: _quantile(values[1:], 0.5)}

    def _check_typical_level(self, grid: "DataFrame") -> None:
        """Add a caution if the groups that the grid leaves out carry most of the fitted rows' loc."""
        design = self._design
        names = dict.fromkeys(one.group for one in design.groupings if not one.is_named_in(grid))
        if not names:
            return
        rows, shares = subsample(design, design.formula.right_columns, MOST_AVERAGED)
        own = design.matrices(rows)
        groups = []
        for (columns, codes), grouping in zip(own.groups, design.groupings, strict=True):
            if not grouping.is_named_in(grid):
                codes = torch.full_like(codes, -1)  # The typical level.
            groups.append((columns, codes))
        typical, fitted = (
            self._estimate.means(at, self._estimate.point)[1][0] @ shares
            for at in (own._replace(groups=groups), own)
        )
        text = (
            f"The levels of {few(names)} point such different ways that a typical one keeps only "
            f"{typical / fitted:.0%} of the length of loc, and describes no row. Choose a level with `at`, "
            "or measure each angle from its level's own bearing, as in I(heading - home)."
        )
        if typical < _SHORT * fitted and text not in self.cautions:
            self.cautions.append(text)

    def _interval(self, name: str, values: Tensor) -> TableColumns:
        """The point estimate, and the central interval if there are draws."""
        point = values[0].clone()  # A view would keep all the draws in memory.
        if len(values) == 1:
            return {name: point}
        low, high = _quantile(values[1:], self._levels)
        return interval_columns(name, point, low, high)

    def _arc(self, name: str, radians: Tensor, centre: Tensor) -> TableColumns:
        """An interval of angles about ``centre``. It is cut opposite that, so an end may pass a turn."""
        offsets = (radians - radians[0] + math.pi).remainder(math.tau) - math.pi
        return self._interval(name, centre + self._response.in_unit(offsets))

    def _direction(self, vectors: Tensor) -> TableColumns:
        """Intervals for unit vectors: of the angle, of latitude and longitude, or of each coordinate."""
        response = self._response
        if response.n > 2 and response.form == "direction":
            parts = map(self._interval, response.axes, vectors.unbind(-1))
            return {name: values for part in parts for name, values in part.items()}
        angle = torch.atan2(vectors[..., 1], vectors[..., 0])
        if response.n == 2:
            return self._arc("direction", angle, response.angle(vectors[0]))
        latitude = self._interval("lat", response.lat_lon(vectors)[..., 0])
        return latitude | self._arc("lon", angle, response.angle(vectors[0]))

    def _cone(self, vectors: Tensor) -> Tensor:
        """The angle about the point estimate that holds the share ``prob`` of the draws."""
        return self._chord_angle(_quantile((vectors[1:] - vectors[0]).norm(dim=-1), self._prob))

    def _chord_angle(self, chord: Tensor) -> Tensor:
        """The angle, in the user's unit, between two unit vectors that are this far apart."""
        return self._response.in_unit(2 * (chord / 2).clamp(0, 1).asin())

    def _predictions(self, rows: Matrices, centres: Tensor, pooled: int) -> TableColumns:
        """Intervals and cones for new responses about ``centres``, each mixing ``pooled`` of the rows."""
        parts = []
        done = 0
        for points in self._estimate.quantile_points(rows, self._prob, pooled):
            vectors = torch.cat([centres[None, done : done + points.shape[1]], points])
            columns = self._direction(vectors)
            if points.shape[2] > 2:
                columns["cone"] = self._cone(vectors)
            parts.append(columns)
            done += points.shape[1]
        return _joined(parts)

    def _turns(self, point: _RowMeans, draws: _RowMeans) -> Iterator[TableColumns]:
        """The circular mean of the rows' turns, from each row of the grid in turn to the later ones."""
        both = [(torch.view_as_complex(means.direction), means.shares) for means in (point, draws)]
        for first in itertools.count():
            mean, drawn = (
                (z[:, first + 1 :] @ (shares * z[:, first].conj())[..., None])[..., 0] for z, shares in both
            )
            if mean.abs().min() < _SHORT and _MIXED_TURNS not in self.cautions:
                self.cautions.append(_MIXED_TURNS)
            yield self._arc("turn", drawn.angle(), self._response.in_unit(mean[0].angle()))

    def _angles(self, point: _RowMeans, draws: _RowMeans) -> Iterator[TableColumns]:
        """As ``_turns``, beyond the circle: the mean angle between two directions.

        Its own quantiles would always exclude 0° and 180°. So its ends come from a ball about the difference
        of the two directions, or about their sum if that is shorter, and reach 0° or 180° when the ball holds
        0. The ball's radius is a root mean square over the rows.
        """
        errors = ((draws.direction[1:] - draws.direction[0]) * draws.shares.sqrt()[:, None]).flatten(2)
        squares = dot(errors, errors)
        half = self._response.turn / 2
        for first in itertools.count():
            before = point.direction[0, first]
            after = point.direction[0, first + 1 :]
            radians = 2 * torch.atan2((after - before).norm(dim=-1), (after + before).norm(dim=-1))
            angle = self._response.in_unit(radians @ point.shares)
            columns = {"angle": angle}
            if len(errors):
                products = (errors[:, first + 1 :] @ errors[:, first, :, None])[..., 0]
                square = squares[:, first + 1 :] + squares[:, first, None]
                square = square + 2 * torch.where(angle > half / 2, products, -products)
                reach = self._chord_angle(_quantile(square.clamp(min=0).sqrt(), self._prob))
                columns |= {
                    "angle_low": (angle - reach).clamp(min=0),
                    "angle_high": (angle + reach).clamp(max=half),
                }
            yield columns

    def _means(self, rows: Matrices, stages: Sequence[RegressionParameters]) -> tuple[Tensor, Tensor, Tensor]:
        """The unit vector along E[y], ‖loc‖ and ‖E[y]‖, for each draw of these stages and each row."""
        parts = [self._estimate.means(rows, at) for at in stages]
        means, lengths = (torch.cat(part) for part in zip(*parts, strict=True))
        return to_surface(means, None), lengths, means.norm(dim=-1)

    def _row_means(self, grid: "DataFrame", budget: int, stages: Sequence[RegressionParameters]) -> _RowMeans:
        """Cross the grid with a subsample of the fitted rows, sized for about ``budget`` combinations."""
        count = min(max(budget // len(grid), _LEAST_AVERAGED), MOST_AVERAGED)
        rows, shares = subsample(self._design, other_covariates(self._design, grid), count)
        parts = []
        step = max(1, _AT_DRAWS // len(rows))
        for start in range(0, len(grid), step):
            means = self._means(crossed_matrices(self._design, grid.iloc[start : start + step], rows), stages)
            direction, *lengths = (values.unflatten(1, (-1, len(rows))) for values in means)
            parts.append([direction, *(values @ shares for values in lengths)])
        direction, concentration, resultant_length = (torch.cat(part, 1) for part in zip(*parts, strict=True))
        return _RowMeans(direction, shares, concentration, resultant_length)


def _joined(parts: Sequence[TableColumns]) -> TableColumns:
    """Tables with the same columns, one below another."""
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _quantile(values: Tensor, levels: float | Sequence[float]) -> Tensor:
    """Quantiles along the first dimension. torch's own function limits the size of its input."""
    return torch.as_tensor(np.quantile(values.numpy(), levels, axis=0))
