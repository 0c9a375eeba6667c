"""The left side of a formula: unit vectors from the table, and angles back in the user's terms."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ... import angles
from ...data import AngleUnit, full_turn, warn_caller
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
    form, count = formula.response_function, len(formula.response)
    if form is not None and (count < 2 or (form == "lat_lon" and count > 2)):
        raise ValueError(f"Write the response as {' or as '.join(FORMS.values())}.")
    return formula


class Response:
    """How the user writes directions, as the fitted table shows. With no unit, they must be plainly degrees.

    Angles run from 0° to 360°, or if ``signed`` from −180° to 180°.

    Attributes:
        form: "angle", "lat_lon" or "direction".
        y, n: the unit vector of each fitted row, and its number of coordinates.
    """

    def __init__(self, design: Design, unit: AngleUnit | None) -> None:
        self._design, self.form = design, design.formula.response_function or "angle"
        self.unit: AngleUnit = unit or "deg"
        self._title = ", ".join(map(str, design.formula.response))
        values = design.response(design.table)
        self._largest = None if self.form == "direction" else float(values.abs().max())
        self.signed = self.form != "direction" and bool(values[:, -1].min() < 0)
        if unit is None and self._largest is not None and self._largest <= MOST_RADIANS:
            raise ValueError(
                f"The angles in {self._title} reach only {self._largest:.3g}, so they may be "
                "radians or degrees. Pass unit='rad' or unit='deg' to pn.Regression."
            )
        self.y = self.vectors(design.table)
        self.n = self.y.shape[1]

    def caution(self) -> None:
        """Warn of unlikely degrees. They may be small errors, or many turns, so they are not refused."""
        if self.unit != "deg" or self._largest is None:
            return
        if self._largest <= _ONE_TURN:
            warn_caller(
                f"unit='deg', but the angles in {self._title} reach only {self._largest:.3g}, so they "
                "look like radians. If they are, pass unit='rad'."
            )
        elif self._largest > math.degrees(MOST_RADIANS):
            warn_caller(
                f"The angles in {self._title} reach {self._largest:g} in size, and are wrapped to one turn. "
                "If that is a code for a missing value, replace it with NaN."
            )

    @property
    def axes(self) -> list[str]:
        """The names of the coordinates of loc."""
        known = {"angle": ["cos", "sin"], "lat_lon": ["x", "y", "z"]}
        return known.get(self.form) or [str(part) for part in self._design.formula.response]

    def vectors(self, table: "DataFrame") -> Tensor:
        """The unit vector of each row."""
        form, values = self.form, self._design.response(table)

        def refuse(bad: Tensor, fault: str) -> None:
            if bad.any():
                i = int(bad.nonzero()[0])
                shown = ", ".join(f"{value:g}" for value in values[i])
                raise ValueError(f"Row {table.index[i]} of the table has {self._title} = {shown}{fault}")

        if form == "direction":
            refuse(~values.any(-1), ", which is no direction. Drop such rows, or mark them missing with NaN.")
            return to_surface(values / values.abs().amax(-1, keepdim=True), None)
        if self.unit == "rad":
            refuse(
                (values.abs() > MOST_RADIANS).any(-1),
                ", which looks like degrees, but unit='rad'. Pass unit='deg', or wrap radians to a turn.",
            )
        if form == "angle":
            return angles.from_angle(values[:, 0], unit=self.unit)
        refuse(
            values[:, 0].abs() > 0.2501 * full_turn(self.unit),
            f", which is beyond the pole. Check unit={self.unit!r}, and that the latitude comes first.",
        )
        return angles.from_lat_lon(*values.T, unit=self.unit)

    def angle(self, vectors: Tensor) -> Tensor:
        """The angle of the first two coordinates, in the user's unit and range."""
        angle = self.in_unit(torch.atan2(vectors[..., 1], vectors[..., 0]))
        return angle if self.signed else angle.remainder(full_turn(self.unit))

    def in_unit(self, radians: Tensor) -> Tensor:
        return radians * (full_turn(self.unit) / math.tau)
