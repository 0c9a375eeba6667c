"""The tables of ``Fit.direction`` and ``Fit.differences``, in the user's unit."""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import torch

from ...data import AngleUnit, few, full_turn
from ...distributions import ProjectedNormalBase, parts_of
from ...maths import exact_mean
from ...results import interval_levels
from ..sample import Sample
from .columns import estimate_names, interval_columns
from .comparison import compare
from .concentration import concentration, resultant_length
from .means import MeanDirection, Weights, mean_direction, opposite_mode_pvalue, principal_axis, upper_end

# One row of a table, by column.
TableRow = dict[str, float]
Table = dict[str, list[float]]

# The false-alarm rate of the caution that a group has a second mode.
_SECOND_MODE_LEVEL = 0.01
# Every pair of groups is compared in turn. This many make 20,000 pairs, which take some seconds.
_MOST_COMPARED = 200
# A fitted E[y] shorter than this is 0 as far as the search can tell.
_NO_MEAN = 1e-7


class DirectionTables:
    """Makes the tables of one fit, with intervals and cones of confidence ``prob``.

    They are found from each group's own rows, so they hold if the groups do not share a covariance, if the
    fitted one is singular, and if the rows are not of the fitted family.

    Attributes:
        cautions: what the reader of the tables made so far should be told.
    """

    def __init__(
        self, n: int, axial: bool, columns: Sequence[Hashable] | None, unit: AngleUnit, prob: float
    ) -> None:
        interval_levels(prob)  # This refuses a prob outside (0, 1).
        turn = full_turn(unit)
        if (axial or n > 2) and (turn == 180 or math.isclose(turn, math.pi, rel_tol=1e-3)):
            raise ValueError(
                f"unit={unit!r} stands for doubled angles on the circle, and this fit is not to those. Use "
                "unit='deg' or 'rad', and fit axes with axial=True."
            )
        self._n = n
        self._axial = axial
        self._prob = float(prob)
        self._per_radian = turn / math.tau
        self._coordinates = [str(name) for name in columns or ()]
        if len(set(self._coordinates)) < n:
            self._coordinates = [f"y{j}" for j in range(n)]
        self.cautions: list[str] = []

    def estimates(self, sample: Sample, girdle: bool = False, most: int | None = None) -> list[MeanDirection]:
        """The direction or the axis of each group, or of the first ``most``. All rows must be at hand."""
        # In every family y / ‖y‖ is x / ‖x‖.
        rows = torch.nn.functional.normalize(sample.shard.rows, dim=-1, eps=1e-300).cpu().numpy()
        weights = sample.shard.weights.cpu().numpy() * sample.total
        are_counts = np.allclose(weights, weights.round(), rtol=1e-6, atol=0)
        if are_counts:
            weights = weights.round()
        else:
            self.cautions.append(
                "The weights are not whole numbers, so they are taken as relative, and a row counts once."
            )
        order = sample.shard.codes.argsort(stable=True).cpu().numpy()
        members = np.split(order, sample.counts.cumsum(0)[:-1].tolist())

        estimates = []
        two_modes = []
        for index in members[:most]:
            own_weights = Weights.of(weights[index], are_counts)
            if self._axial:
                estimate = principal_axis(rows[index], own_weights, girdle)
            else:
                estimate = mean_direction(rows[index], own_weights)
                pvalue = opposite_mode_pvalue(rows[index], own_weights, estimate.vector)
                two_modes.append(pvalue < _SECOND_MODE_LEVEL)
            estimates.append(estimate)
        self._add_cautions(estimates, two_modes, sample.labels, girdle)
        return estimates

    def directions(self, estimates: Sequence[MeanDirection], girdle: bool = False) -> Table:
        """A row for each estimate. The pole of a girdle has no rows about it, and so no concentration."""
        records = []
        for estimate in estimates:
            record = self._direction(estimate.vector, estimate)
            if self._n > 2:
                record["cone"] = estimate.cone(self._prob) * self._per_radian
            if not girdle:
                record |= self._concentration(estimate)
            records.append(record)
        return _as_table(records)

    def fitted_directions(self, distribution: ProjectedNormalBase) -> Table:
        """For a fit without its rows: the direction of the fitted distribution, with no interval."""
        loc, form, _, _ = parts_of(distribution).widened()
        if self._axial:
            leading = torch.linalg.eigh(form.dense()).eigenvectors[..., -1].reshape(-1, self._n)
            vectors = [upper_end(axis) for axis in leading.cpu().numpy()]
        else:
            means = exact_mean(loc, form.dense()).reshape(-1, self._n)
            if means.norm(dim=-1).min() < _NO_MEAN:
                self.cautions.append(
                    "The fitted distribution has a mean of 0, so its direction means nothing."
                )
            vectors = list(torch.nn.functional.normalize(means, dim=-1).cpu().numpy())
        table = _as_table([self._direction(vector, None) for vector in vectors])
        return {name: table[name] for name in estimate_names(table)}

    def differences(self, sample: Sample, antipodal: bool) -> tuple[Table, dict[str, list[Hashable]]]:
        """A row for each pair of groups, and the labels of the pairs."""
        labels = sample.labels or []
        if not 2 <= len(labels) <= _MOST_COMPARED:
            raise ValueError(
                f"differences compares 2 to {_MOST_COMPARED} groups, and this fit has {sample.groups}. "
                "Fit the rows that are to be compared, with a label for each in groups."
            )
        estimates = self.estimates(sample)
        records = []
        for first, second in itertools.combinations(estimates, 2):
            if antipodal:
                second = replace(second, vector=-second.vector)
            records.append(self._difference(first, second))
        pairs = list(itertools.combinations(labels, 2))
        index = {"group from": [pair[0] for pair in pairs], "group to": [pair[1] for pair in pairs]}
        return _as_table(records), index

    def _add_cautions(
        self,
        estimates: Sequence[MeanDirection],
        two_modes: Sequence[bool],
        labels: Sequence[Hashable] | None,
        girdle: bool,
    ) -> None:
        """Name the groups that determine no direction, and those with a second mode opposite the first."""
        unbounded = [estimate.cone(self._prob) == estimate.largest_angle for estimate in estimates]
        if any(unbounded):
            kind = "mean direction"
            if self._axial:
                kind = "axis"
            caution = (
                f"The rows{_of_groups(labels, unbounded)} determine no {kind}: the cone holds every one."
            )
            if self._axial and self._n > 2 and not girdle:
                caution += " If they lie along a great circle, direction(girdle=True) gives its pole."
            self.cautions.append(caution)
        if any(two_modes):
            self.cautions.append(
                f"The rows{_of_groups(labels, two_modes)} have a second mode opposite their mean. If the two "
                "ends are one thing, fit with axial=True; if not, use groups or pn.fit_mixture."
            )

    def _direction(self, vector: np.ndarray, estimate: MeanDirection | None) -> TableRow:
        """The angle, the latitude and longitude, or each coordinate. With no estimate the margins are 0."""
        if self._n > 3:
            return self._each_coordinate(vector, estimate)
        longitude = math.atan2(vector[1], vector[0]) % math.tau
        if math.isclose(longitude, math.tau, rel_tol=1e-14):
            longitude = 0.0
        if self._n == 3:
            return self._latitude_and_longitude(vector, longitude, estimate)
        margin = 0.0
        if estimate is not None:
            margin = estimate.cone(self._prob)
        return self._angles("direction", longitude, longitude - margin, longitude + margin)

    def _latitude_and_longitude(
        self, vector: np.ndarray, longitude: float, estimate: MeanDirection | None
    ) -> TableRow:
        """Each with its own interval. A cone that holds a pole reaches it, and holds every longitude."""
        pole = math.pi / 2
        latitude = math.atan2(vector[2], math.hypot(vector[0], vector[1]))
        east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
        low = latitude
        high = latitude
        sweep = math.pi
        if estimate is not None:
            cone = estimate.cone(self._prob)
            northward = estimate.margin(np.cross(vector, east), self._prob)
            eastward = estimate.margin(east, self._prob)
            low = max(latitude - northward, -pole)
            high = min(latitude + northward, pole)
            unbounded = cone == estimate.largest_angle
            if unbounded or latitude - cone <= -pole:
                low = -pole
            if unbounded or latitude + cone >= pole:
                high = pole
            if abs(latitude) + max(cone, eastward) < pole:
                sweep = math.asin(math.sin(eastward) / math.cos(latitude))
        record = self._angles("lat", latitude, low, high)
        return record | self._angles("lon", longitude, longitude - sweep, longitude + sweep)

    def _each_coordinate(self, vector: np.ndarray, estimate: MeanDirection | None) -> TableRow:
        """The coordinates of the unit vector, each with its own interval."""
        margins = np.full(self._n, 2.0)
        if estimate is not None and estimate.cone(self._prob) < estimate.largest_angle:
            margins = estimate.error.margins(np.square(estimate.error.factor).sum(0), self._prob)
        record: TableRow = {}
        for name, value, margin in zip(self._coordinates, vector, margins, strict=True):
            record |= interval_columns(name, value, max(value - margin, -1.0), min(value + margin, 1.0))
        return record

    def _concentration(self, estimate: MeanDirection) -> TableRow:
        """The concentration and the resultant length. Both fall as the dispersion grows."""
        least, most = estimate.dispersion_interval(self._prob)
        record: TableRow = {}
        for name, measure in (("concentration", concentration), ("resultant_length", resultant_length)):
            values = [measure(value, self._n, self._axial) for value in (estimate.dispersion, most, least)]
            record |= interval_columns(name, *values)
        return record

    def _difference(self, first: MeanDirection, second: MeanDirection) -> TableRow:
        """The angle between two estimates and its test. On the circle it is also given with a sign."""
        angle, low, high, pvalue = compare(first, second, self._prob)
        record = self._angles("angle", angle, low, high)
        if self._n == 2:
            ratio = complex(*second.vector) / complex(*first.vector)
            turn = float(np.angle(ratio**first.folds)) / first.folds
            margin = max(angle - low, high - angle)
            if low == 0 and high == first.largest_angle:
                margin = first.largest_angle
            record |= self._angles("turn", turn, turn - margin, turn + margin)
        return record | {"pvalue": pvalue}

    def _angles(self, name: str, estimate: float, low: float, high: float) -> TableRow:
        """An angle and its interval, from radians to the user's unit."""
        return interval_columns(name, *(angle * self._per_radian for angle in (estimate, low, high)))


def _as_table(records: Sequence[TableRow]) -> Table:
    """Rows turned into columns."""
    return {name: [float(record[name]) for record in records] for name in records[0]}


def _of_groups(labels: Sequence[Hashable] | None, chosen: Sequence[bool]) -> str:
    """' of' and the chosen labels, for a message. It is empty for a fit without groups."""
    if labels is None:
        return ""
    return f" of {few(itertools.compress(labels, chosen))}"
