"""The left side of a formula: unit vectors from the table, and angles back in the user's terms."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ... import angles
from ...data import AngleUnit, full_turn, warn_caller
from ...maths import to_surface
from .expressions import Evaluator
from .formula import Formula

if TYPE_CHECKING:
    from pandas import DataFrame

# Radians stray past one turn when noise is added to them, but not past two.
_MOST_RADIANS = 2 * math.tau
# 2π, as a table that is rounded to one decimal has it.
_ONE_TURN = 6.3


@dataclass(frozen=True)
class Response:
    """How the user writes directions. Angles run from 0° to 360°, or if ``signed`` from −180° to 180°."""

    formula: Formula
    unit: AngleUnit
    signed: bool

    @staticmethod
    def learn(formula: Formula, unit: AngleUnit | None, table: "DataFrame") -> "Response":
        """Follow the conventions of the fitted table. With no unit, only what is plainly degrees will do."""
        values = _response_values(formula, table)
        if formula.form == "direction":
            return Response(formula, unit or "deg", False)
        if unit is None and values.abs().max() <= _MOST_RADIANS:
            raise ValueError(
                f"The angles in {_title(formula)} reach only {values.abs().max():.3g}, so they may be "
                "radians or degrees. Pass unit='rad' or unit='deg' to pn.Regression."
            )
        return Response(formula, unit or "deg", bool(values[:, -1].min() < 0))

    def caution(self, table: "DataFrame") -> None:
        """Warn of degrees that look like radians. They may be small errors, so they are not refused."""
        largest = _response_values(self.formula, table).abs().max()
        if self.formula.form != "direction" and self.unit == "deg" and largest <= _ONE_TURN:
            warn_caller(
                f"unit='deg', but the angles in {_title(self.formula)} reach only {largest:.3g}, so they "
                "look like radians. If they are, pass unit='rad'."
            )

    @property
    def axes(self) -> list[str]:
        """The names of the coordinates of loc."""
        known = {"angle": ["cos", "sin"], "lat_lon": ["x", "y", "z"]}
        return known.get(self.formula.form) or [str(part) for part in self.formula.response]

    def vectors(self, table: "DataFrame") -> Tensor:
        """The unit vector of each row."""
        form, values = self.formula.form, _response_values(self.formula, table)

        def refuse(bad: Tensor, fault: str) -> None:
            if bad.any():
                i = int(bad.nonzero()[0])
                shown = ", ".join(f"{value:g}" for value in values[i])
                raise ValueError(
                    f"Row {table.index[i]} of the table has {_title(self.formula)} = {shown}{fault}"
                )

        if form == "direction":
            refuse(~values.any(-1), ", which is no direction. Drop such rows, or mark them missing with NaN.")
            return to_surface(values / values.abs().amax(-1, keepdim=True), None)
        if self.unit == "rad":
            refuse(
                (values.abs() > _MOST_RADIANS).any(-1),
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


def _response_values(formula: Formula, table: "DataFrame") -> Tensor:
    parts = [Evaluator().numbers(part, table) for part in formula.response]
    if any(part.shape[1] > 1 for part in parts):
        raise ValueError(f"Each part of the response {_title(formula)} must be one column.")
    return torch.from_numpy(np.concatenate(parts, axis=1))


def _title(formula: Formula) -> str:
    return ", ".join(map(str, formula.response))
