"""The left side of a formula: unit vectors from the table, and angles back in the user's terms."""

import math
from numbers import Real
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ... import angles
from ...data import AngleUnit, divides_turn, full_turn, require_period, warn_caller
from ...formula import Design, Formula, parse_formula
from ...maths import to_surface

if TYPE_CHECKING:
    from pandas import DataFrame

# Radians stray past one turn when noise is added to them, but not past two.
MOST_RADIANS = 2 * math.tau
# 2π, as a table that is rounded to one decimal has it.
_ONE_TURN = 6.3
# The calls that join several columns into a response.
FORMS = {"direction": "direction(x, y, ...)", "lat_lon": "lat_lon(lat, lon)"}


def read_formula(text: str) -> Formula:
    """Parse a formula whose left side is a column of angles, or one of ``FORMS``."""
    formula = parse_formula(text, FORMS)
    form = formula.response_function
    count = len(formula.response)
    if form is not None and (count < 2 or (form == "lat_lon" and count > 2)):
        raise ValueError(f"Write the response as {' or as '.join(FORMS.values())}.")
    return formula


def require_unit(unit: AngleUnit | None, formula: Formula) -> None:
    """Refuse a unit for axes, such as 180, unless the response lies on the circle."""
    if unit is not None and _is_spherical(formula):
        angles.require_whole_turn(unit)


def _is_spherical(formula: Formula) -> bool:
    """Whether the response has more than two coordinates."""
    return formula.response_function == "lat_lon" or len(formula.response) > 2


def read_resolution(resolution: object, unit: AngleUnit | None, formula: Formula) -> float | None:
    """A checked ``resolution``, as a plain number."""
    if resolution is None:
        return None
    if _is_spherical(formula):
        raise ValueError("resolution is for angles on the circle. Leave it out for points on a sphere.")
    turn = full_turn(unit or "deg")
    if (
        isinstance(resolution, bool)
        or not isinstance(resolution, Real)
        or not 0 < float(resolution) < turn / 2
    ):
        raise ValueError(
            f"resolution must be the width that angles were rounded to, above 0 and below half a turn "
            f"({turn / 2:.6g}), not {resolution!r}. For the 16 points of the compass it is {turn / 16:.6g}."
        )
    return float(resolution)


class Response:
    """How the user writes directions: their form, unit and range, as the fitted table shows them.

    Without a ``unit`` the angles are degrees, and are refused if they are small enough to be radians.

    Attributes:
        form: "angle", "lat_lon" or "direction".
        y, n: the unit vector of each fitted row, and its number of coordinates.
        weights, shares: how often each row was seen, and the same over their sum.
        turn: the length of one turn in ``unit``.
        signed: whether angles run from minus half a turn, and not from 0.
        resolution, sector: the width that an angle stands for, in ``unit`` and in radians; or None.
    """

    def __init__(self, design: Design, unit: AngleUnit | None, resolution: float | None) -> None:
        self._design = design
        self.form = design.formula.response_function or "angle"
        self.unit: AngleUnit = unit or "deg"
        self.turn = full_turn(self.unit)
        self.resolution = resolution
        self.sector: float | None = None
        if resolution is not None:
            self.sector = resolution * math.tau / self.turn
        self.title = ", ".join(map(str, design.formula.response))
        values = design.response(design.table)
        self.signed = self.form != "direction" and bool(values[:, -1].min() < 0)
        if unit is None and self.form != "direction" and values.abs().max() <= MOST_RADIANS:
            raise ValueError(
                f"The angles in {self.title} reach only {values.abs().max():.3g}, so they may be radians or "
                "degrees. Pass unit='rad' or unit='deg' to pn.Regression, or unit=24 if they are hours."
            )
        self.y = self.vectors(design.table)
        self.n = self.y.shape[1]
        if design.weights is None:
            self.weights = torch.ones_like(self.y[:, 0])
        else:
            self.weights = design.weights
        self.shares = self.weights / self.weights.sum()

    def warn_of_unit(self, is_given: bool) -> None:
        """Warn if the angles look like another unit. They may only be small, or span many turns."""
        if self.form == "direction" and angles.is_axial_unit(self.unit):
            warn_caller(
                f"unit={self.unit:g} only scales the angles that are reported: in {self.title}, y and −y "
                "stay opposite. For axes, give their angles as the response, or use "
                "pn.max_likelihood(y, axial=True)."
            )
        if self.form == "direction" or self.unit == "rad":
            return
        values = self._design.response(self._design.table)
        largest = float(values.abs().max())
        in_degrees = divides_turn(self.turn, "deg") and self.turn > 60
        is_default = not is_given and self.form == "angle" and not self.signed
        if in_degrees and largest <= _ONE_TURN:
            if self.turn == 360:
                likely = "'rad'"
            else:
                likely = f"{math.radians(self.turn):.8g}"
            warn_caller(
                f"unit={self.unit!r}, but the angles in {self.title} reach only {largest:.3g}, so they "
                f"look like radians. If they are, pass unit={likely}."
            )
        elif is_default and largest <= 24:
            warn_caller(
                f"The angles in {self.title} fill only 0 to 24, and are read as degrees. If they are hours "
                "on a clock, pass unit=24; if they are degrees, pass unit='deg'."
            )
        elif is_default and 360 < largest <= 366 and torch.equal(values, values.round()):
            warn_caller(
                f"The angles in {self.title} reach {largest:g}, and are read as degrees. If they are days of "
                "the year, pass unit=365.25; if they are degrees, pass unit='deg'."
            )
        elif largest > max(2 * self.turn, 360 * in_degrees):
            warn_caller(
                f"The angles in {self.title} reach {largest:g} in size, and are wrapped to one turn of "
                f"{self.turn:g}. If that is a code for a missing value, replace it with NaN; or check `unit`."
            )

    @property
    def axes(self) -> list[str]:
        """The names of the coordinates of loc."""
        known = {"angle": ["cos", "sin"], "lat_lon": ["x", "y", "z"]}
        return known.get(self.form) or [str(part) for part in self._design.formula.response]

    def vectors(self, table: "DataFrame") -> Tensor:
        """The unit vector of each row."""
        form = self.form
        values = self._design.response(table)

        def refuse(bad: Tensor, fault: str) -> None:
            """Raise an error that shows the first bad row, if there is one."""
            if bad.any():
                i = int(bad.nonzero()[0])
                shown = ", ".join(f"{value:g}" for value in values[i])
                raise ValueError(f"Row {table.index[i]} of the table has {self.title} = {shown}{fault}")

        if form == "direction":
            refuse(~values.any(-1), ", which is no direction. Drop such rows, or mark them missing with NaN.")
            return to_surface(values / values.abs().amax(-1, keepdim=True), None)
        if not isinstance(self.unit, str):
            for name in set(self._design.formula.response_addends) & set(table.attrs["units"]):
                require_period(self.unit, table.attrs["units"][name], name)
        if self.unit == "rad":
            refuse(
                (values.abs() > MOST_RADIANS).any(-1),
                ", which looks like degrees, but unit='rad'. Pass unit='deg', or wrap radians to a turn.",
            )
        if form == "angle":
            return angles.from_angle(values[:, 0], unit=self.unit)
        refuse(
            values[:, 0].abs() > 0.2501 * self.turn,
            f", which is beyond the pole. Check unit={self.unit!r}, and that the latitude comes first.",
        )
        if isinstance(self.unit, str):
            return angles.from_lat_lon(*values.T, unit=self.unit)
        # A stored fit may have a unit that is now refused, and must still open.
        return angles.from_lat_lon(*values.T * (360 / self.turn), unit="deg")

    def angle(self, vectors: Tensor) -> Tensor:
        """The angle of the first two coordinates, in the user's unit and range."""
        angle = self.in_unit(torch.atan2(vectors[..., 1], vectors[..., 0]))
        if self.signed:
            return angle
        return angle.remainder(self.turn)

    def lat_lon(self, vectors: Tensor) -> Tensor:
        """The latitude and longitude of vectors of any length, along the last dimension."""
        latitude = self.in_unit(torch.atan2(vectors[..., 2], vectors[..., :2].norm(dim=-1)))
        return torch.stack([latitude, self.angle(vectors)], -1)

    def as_written(self, vectors: Tensor) -> Tensor:
        """Vectors of any length in the form of the formula's left side."""
        if self.form == "direction":
            return to_surface(vectors, None)
        if self.form == "angle":
            return self.angle(vectors)
        return self.lat_lon(vectors)

    def in_unit(self, radians: Tensor) -> Tensor:
        """Radians in the user's unit."""
        return radians * (self.turn / math.tau)
