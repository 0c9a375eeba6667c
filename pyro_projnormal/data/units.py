"""Angles, and other numbers that may carry a unit."""

import math
from numbers import Integral, Real
from typing import Literal, TypeAlias

import numpy as np
from torch import Tensor

from .arrays import as_float
from .carried_units import carried_unit, convert, is_quantity, unit_within
from .containers import Data, is_a, table_columns
from .text import refuse_rows

# A number is the length of one turn.
AngleUnit: TypeAlias = Literal["deg", "rad"] | float

_TURNS = {"deg": 360.0, "rad": math.tau}
# Axes repeat twice in a turn, and the most symmetric crystals six times.
_MOST_FOLDS = 6
# In steps: how far a value may lie off its grid. The points of the compass are written as 23°, 45°, 68°.
_OFF_GRID = 0.05


def read_unit(unit: Data) -> AngleUnit:
    """A checked ``unit``, with any number as a plain one."""
    if isinstance(unit, str) and unit in _TURNS:
        if unit == "deg":
            return "deg"
        return "rad"
    if isinstance(unit, Real) and not isinstance(unit, bool) and 0 < float(unit) < math.inf:
        if isinstance(unit, Integral):
            return int(unit)
        return float(unit)
    raise ValueError(
        f"unit must be 'deg' or 'rad', or the length of one turn, such as 24 for hours, not {unit!r}."
    )


def full_turn(unit: AngleUnit) -> float:
    """The length of one turn: 360, 2π, or the number itself."""
    unit = read_unit(unit)
    if isinstance(unit, str):
        return _TURNS[unit]
    return float(unit)


def divides_turn(period: float, unit: AngleUnit) -> bool:
    """Whether ``period`` is a turn in ``unit`` or a simple part of one, as 180 is in degrees."""
    folds = full_turn(unit) / period
    return 1 <= round(folds) <= _MOST_FOLDS and abs(folds - round(folds)) < 1e-3


def require_period(period: float, carried: str, name: str) -> None:
    """Refuse a period that was not meant for the degrees or radians that the values carry.

    A period is in the values' own unit, so there is nothing to convert them to.
    """
    unit = _short_name(carried)
    if unit in _TURNS and not divides_turn(period, read_unit(unit)):
        raise ValueError(
            f"{name} is in {carried}, but unit={period:g} says that a turn is {period:g} long. Pass "
            f"unit={unit!r}, or convert {name} to plain numbers in the unit that you mean."
        )


def grid_step(angles: Tensor, turn: float) -> float | None:
    """The step of the grid that these angles were rounded to, or None if they show no such grid."""
    values = angles.double().remainder(turn).sort().values
    # A value that was stored in float32, or converted between units, is tied with its neighbour.
    values = values[values.diff(prepend=values.new_tensor([-turn])) > 1e-6 * turn]
    if len(values) > 2 and values[0] + turn - values[-1] <= 1e-6 * turn:
        values = values[:-1]
    # Any few distinct values are near some grid by chance.
    if len(values) < 2 or len(angles) < min(2 * len(values), len(values) + 3, 8):
        return None
    gaps = values.diff()
    for parts in (1, 2, 3):  # No two values need be neighbours on the grid.
        places = (gaps * parts / gaps.min()).round().cumsum(0)
        step = float(gaps.sum() / places[-1])
        if (gaps.cumsum(0) / step - places).abs().max() < _OFF_GRID / parts:
            compass = (width for width in (22.5, 11.25) if turn == 360 and abs(step - width) <= 0.51)
            return next(compass, step)
    return None


def read_angles(value: Data, name: str, unit: AngleUnit) -> Tensor:
    """Angles in ``unit``, which is also what plain numbers are taken to be in. NaN marks a missing one."""
    angles = as_float(in_unit(value, read_unit(unit), name), name)
    refuse_rows(angles.isinf(), name, "is infinite. Drop it, or mark it missing with NaN.")
    return angles


def in_unit(value: Data, unit: str | float, name: str) -> Data:
    """The plain numbers of ``value`` in ``unit``; or in their own, if ``unit`` is the length of a turn.

    A quantity is converted. A unit that is only noted beside the numbers survives arithmetic such as
    ``np.deg2rad``, so it may be stale: where it disagrees, there is no telling which is right.
    """
    if isinstance(value, Tensor):
        return value
    if is_a(value, "pandas", "Series") and value.dtype == object:
        return value.map(lambda item: _number_in_unit(item, unit, name))
    if isinstance(value, list | tuple) and unit_within(value) is not None:
        return [_number_in_unit(item, unit, name) for item in value]
    if isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        return [in_unit(item, unit, name) for item in value]
    columns = table_columns(value) or ()
    if any(unit_within(column) for _, column in columns):
        return {title: in_unit(column, unit, name) for title, column in columns}
    carried = carried_unit(value)
    if carried is None:
        return value
    if not isinstance(unit, str):
        require_period(unit, carried, name)
        unit = carried
    if is_quantity(value):
        return convert(value, unit, name)
    if is_a(value, "xarray", "DataArray") and is_quantity(value.data):
        return value.copy(data=convert(value.data, unit, name))
    if is_a(value, "pandas", "Series"):
        return type(value)(convert(value.values, unit, name), index=value.index, name=value.name)
    if carried != unit and _short_name(carried) not in ("", "1", _short_name(unit)):
        raise ValueError(
            f"{name} is marked as being in {carried}, but is read in {unit}. Correct `unit`, or convert it; "
            f"or, if the mark is out of date, pass np.asarray({name})."
        )
    return value


def _number_in_unit(item: Data, unit: str | float, name: str) -> Data:
    """One entry of a list or a column in ``unit``, as a NumPy scalar if it is a single number."""
    converted = in_unit(item, unit, name)
    if type(converted) is np.ndarray and converted.ndim == 0:
        return converted[()]
    return converted


def _short_name(carried: str) -> str:
    """One name for any spelling of a unit. CF writes degrees, degree_north, degreesE and radian."""
    spelt = str(carried).strip().lower().replace("°", "deg").removeprefix("arc_").removeprefix("decimal ")
    if spelt[:3] in _TURNS:
        return spelt[:3]
    return spelt
