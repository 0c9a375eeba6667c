"""Any table as a pandas DataFrame, for code that is built on pandas."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .carried_units import unit_within
from .containers import Data, category_order, column_items, import_extra, is_a, is_column, is_missing
from .names import aligned_columns, require_distinct, row_index
from .units import in_unit

if TYPE_CHECKING:
    from pandas import DataFrame


def as_data_frame(
    table: Data, name: str = "table", units: Mapping[Hashable, str] | None = None
) -> "DataFrame":
    """A copy of a table, in which numbers have NumPy's dtypes, with NaN where they are missing.

    Only integers that a float would round, such as long tags, stay in a nullable dtype beside a gap.
    Categories stay categories. The columns in ``units`` are converted if they carry a unit, and the
    result's ``attrs["units"]`` holds the unit of each column that carried one, to be passed at later calls.
    """
    pandas = import_extra("pandas", "pandas", "Reading a table")
    if is_a(table, "xarray", "Dataset") and len(table.sizes) == 1:
        table = {**table.coords, **table.data_vars}
        table = {title: column for title, column in table.items() if column.ndim}
    columns = aligned_columns(table, name)
    if columns is None and isinstance(table, Mapping):
        for title, column in table.items():
            if not is_column(column):
                raise ValueError(
                    f"{title!r} of {name} is not a column. Give a value for each row, in a list even for one "
                    "row."
                )
    if columns is None:
        raise ValueError(
            f"{name} must be a table, such as a DataFrame or a dict of columns, not {type(table).__name__}."
        )
    require_distinct([title for title, _ in columns], name)
    plain = {}
    carried = {}
    for title, column in columns:
        unit = unit_within(column)
        if unit is not None:
            carried[title] = (units or {}).get(title, unit)
            column = in_unit(column, carried[title], f"column {title!r} of {name}")
        plain[title] = _plain_column(column, pandas)
    frame = pandas.DataFrame(plain, index=row_index(table), copy=True)
    frame.attrs["units"] = carried
    return frame


def _plain_column(column: Data, pandas: Data) -> Data:
    """One column as a NumPy array or, where that would lose something, as one of pandas' own arrays."""
    dtype = getattr(column, "dtype", None)
    if is_a(dtype, "pandas", "CategoricalDtype"):
        if is_a(column, "xarray", "DataArray"):
            column = column.data
        return pandas.Categorical(column)
    order = category_order(column)
    if order is not None:
        return pandas.Categorical(column_items(column), order, ordered=True)
    if isinstance(column, Tensor):
        column = column.detach().cpu().numpy()
        dtype = column.dtype
    masked = np.ma.isMaskedArray(column) or is_a(column, "astropy.utils.masked", "Masked")
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and column.ndim == 1:
        array = np.asarray(column).astype(dtype.newbyteorder("="))
        if not (masked and np.any(column.mask)):
            return array
        if dtype.kind not in "iu":
            return np.where(column.mask, np.nan, array)
        column = np.ma.array(array, mask=column.mask)
    return _from_items(column_items(column), pandas)


def _from_items(items: list, pandas: Data) -> Data:
    """A column from Python objects, with the dtype that pandas finds for them."""
    items = list(items)
    for i, item in enumerate(items):
        if item is pandas.NA:
            items[i] = None
    series = pandas.Series(items)
    if series.dtype == float and series.abs().max() >= 2**53:  # A float would round such integers.
        present = {i: item for i, item in enumerate(items) if not is_missing(item)}
        if pandas.api.types.infer_dtype(list(present.values())) == "integer":
            integers = {i: int(item) for i, item in present.items()}
            with_gaps = [integers.get(i) for i in range(len(items))]
            if max(integers.values()) < 2**63:
                return pandas.array(with_gaps, dtype="Int64")
            return pandas.array(with_gaps, dtype="UInt64")
    if series.dtype == object and pandas.api.types.infer_dtype(series) == "decimal":
        series = series.astype(float)
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy()
    return series.array
