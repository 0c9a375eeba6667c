"""Angles, and other numbers that may carry a unit."""

import math
from typing import Literal, TypeAlias

from torch import Tensor

from .arrays import as_float
from .containers import Data, is_a, table_columns
from .text import refuse_rows

AngleUnit: TypeAlias = Literal["deg", "rad"]


def full_turn(unit: AngleUnit) -> float:
    """360 or 2π."""
    if not isinstance(unit, str) or unit not in ("deg", "rad"):
        raise ValueError(f"unit must be 'deg' or 'rad', not {unit!r}.")
    return 360.0 if unit == "deg" else math.tau


def read_angles(value: Data, name: str, unit: AngleUnit) -> Tensor:
    """Angles in ``unit``, which is also what plain numbers are taken to be in. NaN marks a missing one."""
    full_turn(unit)
    angles = as_float(in_unit(value, unit, name), name)
    refuse_rows(angles.isinf(), name, "is infinite. Drop it, or mark it missing with NaN.")
    return angles


def carried_unit(value: Data) -> str | None:
    """The unit of a quantity, of an astropy column, or in the attributes of a DataArray."""
    if is_a(value, "xarray", "DataArray"):
        return carried_unit(value.data) or value.attrs.get("units")
    if is_a(value, "astropy.units", "Quantity") or is_a(value, "astropy.table", "Column"):
        return str(value.unit or "") or None
    return str(value.units) if is_a(value, "pint", "Quantity") else None


def in_unit(value: Data, unit: str, name: str) -> Data:
    """The plain numbers of ``value`` in ``unit``.

    A quantity is converted. A unit that is only noted beside the numbers survives arithmetic such as
    ``np.deg2rad``, so it may be stale: where it disagrees, there is no telling which is right.
    """
    if isinstance(value, Tensor):
        return value
    if is_a(value, "pandas", "Series") and value.dtype == object:
        return value.map(lambda item: in_unit(item, unit, name))
    if isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        return [in_unit(item, unit, name) for item in value]
    columns = table_columns(value) or ()
    if any(carried_unit(column) for _, column in columns):
        return {title: in_unit(column, unit, name) for title, column in columns}
    carried = carried_unit(value)
    if carried is None:
        return value
    if is_a(value, "xarray", "DataArray") and carried_unit(value.data):
        return value.copy(data=in_unit(value.data, unit, name))
    try:
        if is_a(value, "astropy.units", "Quantity"):
            return value.to_value(unit)
        if is_a(value, "pint", "Quantity"):
            return value.m_as(unit)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is in {carried}, which cannot be converted to {unit}.") from None
    # CF writes degrees, degree_north, degreesE and radian.
    spelt = str(carried).strip().lower().replace("°", "deg").removeprefix("arc_").removeprefix("decimal ")
    if carried != unit and spelt not in ("", "1") and not (unit in ("deg", "rad") and spelt[:3] == unit):
        raise ValueError(
            f"{name} is marked as being in {carried}, but is read in {unit}. Correct `unit`; or, if the mark "
            f"is out of date, pass np.asarray({name})."
        )
    return value
