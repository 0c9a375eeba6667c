"""The units that numbers carry in astropy, in neo (whose arrays are those of ``quantities``) and in pint."""

import numpy as np

from .containers import Data, is_a


def is_quantity(value: object) -> bool:
    """Whether this is an array whose arithmetic keeps its unit right, so that it can be converted."""
    return any(is_a(value, module, "Quantity") for module in ("astropy.units", "quantities", "pint"))


def carried_unit(value: Data) -> str | None:
    """The unit of a quantity, of an astropy column, or in the attributes of a DataArray. None without one."""
    if is_a(value, "xarray", "DataArray"):
        return carried_unit(value.data) or value.attrs.get("units")
    if is_a(value, "pandas", "Series") and isinstance(value.dtype, np.dtype):
        return carried_unit(value.values)
    if is_a(value, "astropy.units", "Quantity") or is_a(value, "astropy.table", "Column"):
        return str(value.unit or "") or None
    if is_a(value, "quantities", "Quantity") and value.dimensionality:
        return value.dimensionality.string
    if is_a(value, "pint", "Quantity"):
        return str(value.units)
    return None


def unit_within(value: Data) -> str | None:
    """The unit that ``value`` carries or, in a list or a column of objects, that of the first quantity."""
    is_objects = is_a(value, "pandas", "Series") and value.dtype == object
    if not (is_objects or isinstance(value, list | tuple)):
        return carried_unit(value)
    for item in value:
        if is_quantity(item):
            return carried_unit(item)
    return None


def convert(quantity: Data, unit: str, name: str) -> Data:
    """The plain numbers of a quantity in ``unit``."""
    try:
        if is_a(quantity, "astropy.units", "Quantity"):
            return quantity.to_value(unit)
        if is_a(quantity, "pint", "Quantity"):
            return quantity.m_as(unit)
        # Rescaling the array itself would keep an integer dtype.
        factor = float(quantity.units.rescale(unit).magnitude)
        return np.asarray(quantity.magnitude) * factor
    except (TypeError, ValueError, LookupError, SyntaxError):
        raise ValueError(
            f"{name} is in {carried_unit(quantity)}, which cannot be converted to {unit}."
        ) from None
