"""Lengths of time, from whatever holds them."""

import datetime

import numpy as np
from torch import Tensor

from .arrays import read_numbers
from .carried_units import is_quantity, unit_within
from .containers import Data, column_items, in_memory, is_a, is_column, is_missing, table_columns
from .units import in_unit

_SECOND = datetime.timedelta(seconds=1)
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}


def read_durations(durations: Data, name: str, unit: str | None = None) -> tuple[Tensor, str | None]:
    """Durations as float64 numbers of any shape, and their unit, which is None for plain numbers.

    Quantities and timedeltas are converted to ``unit``. Without one, a quantity keeps its own and a timedelta
    is in seconds. Plain numbers are left as they are. A neo ``Epoch`` or a pynapple ``IntervalSet`` gives the
    length of each interval.
    """
    durations = in_memory(durations)
    if is_a(durations, "neo", "Epoch"):
        durations = durations.durations
    columns = table_columns(durations)
    if columns is not None and len(columns) == 1:
        durations = columns[0][1]

    seconds = _seconds(durations)
    if seconds is not None:
        unit = unit or "s"
        durations = seconds * _per_second(unit, name)
    elif unit_within(durations) is None:
        unit = None
    else:
        unit = unit or unit_within(durations)
        assert unit is not None
        durations = in_unit(durations, unit, name)
    values, _ = read_numbers(durations, name, "trial")
    return values, unit


def _seconds(durations: Data) -> np.ndarray | None:
    """Timedeltas or intervals in seconds, with NaN for a missing one. None for anything else."""
    if is_a(durations, "pynapple", "IntervalSet"):
        return np.asarray(durations.end - durations.start)
    if is_a(durations, "astropy.time", "TimeDelta"):
        return np.asarray(durations.sec)
    if isinstance(durations, datetime.timedelta | np.timedelta64):
        return np.asarray(_in_seconds(durations))
    if isinstance(durations, Tensor) or is_quantity(durations) or not is_column(durations):
        return None
    items = column_items(durations)
    present = [item for item in items if not is_missing(item)]
    if not present or not all(isinstance(item, datetime.timedelta | np.timedelta64) for item in present):
        return None
    return np.array([_in_seconds(item) for item in items])


def _in_seconds(duration: Data) -> float:
    """One timedelta of Python, pandas or NumPy in seconds, or NaN if it is missing."""
    if is_missing(duration):
        return np.nan
    if isinstance(duration, np.timedelta64):
        return float(duration / np.timedelta64(1, "s"))
    return duration / _SECOND


def _per_second(unit: str, name: str) -> float:
    """How many of ``unit`` make a second."""
    if unit not in _PER_SECOND:
        raise ValueError(f"{name} holds timedeltas, which cannot be converted to {unit}. Pass plain numbers.")
    return _PER_SECOND[unit]
