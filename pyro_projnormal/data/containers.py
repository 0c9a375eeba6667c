"""Libraries that need not be installed: importing them on demand, and telling their containers apart."""

import importlib
import sys
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

# An array, column or table of any library. They have no type in common, and none of them need be installed.
Data: TypeAlias = Any


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import ``module``, or raise an ``ImportError`` that says which extra ``purpose`` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module.partition(".")[0]}, from the "{extra}" extra of pyro-projnormal. '
            f'In a clone, run: pip install ".[{extra}]"'
        ) from error


def is_a(value: object, module: str, *classes: str) -> bool:
    """``isinstance``, for the classes of a module that may not have been imported."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, name) for name in classes))


def in_memory(data: Data) -> Data:
    """A column of an NWB table, or a dataset in an HDF5 file, as an array. All else is unchanged.

    A ragged column, such as a trial's tags, gives a list with an entry for each row.
    """
    if is_a(data, "hdmf.common", "DynamicTableRegion"):  # Indexing it would give the rows that it points to.
        data = data.data[:]
    elif is_a(data, "hdmf.container", "Data") or is_a(data, "hdmf.query", "HDMFDataset"):
        data = data[:]
    elif is_a(data, "h5py", "Dataset"):
        if sys.modules["h5py"].check_string_dtype(data.dtype):
            data = data.asstr()
        data = data[()]
    return data


def table_columns(data: Data) -> list[tuple[Hashable, Data]] | None:
    """The name and contents of each column, or None if this is not a table."""
    if isinstance(data, Tensor):
        return None
    if is_a(data, "pandas", "DataFrame"):
        return list(data.items())
    if is_a(data, "pynapple", "TsdFrame"):  # Always sorted by time, so its rows are matched by position.
        return list(zip(data.columns.tolist(), np.asarray(data.values).T, strict=True))
    if is_a(data, "pandas", "MultiIndex"):
        levels = []
        for position, name in enumerate(data.names):
            if name is None:
                name = position
            levels.append((name, data.get_level_values(position)))
        return levels
    if is_a(getattr(data, "dtype", None), "polars", "Struct"):
        data = data.struct.unnest()
    if is_a(data, "polars", "DataFrame", "LazyFrame"):
        return [(column.name, column) for column in data.lazy().collect().get_columns()]
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        return list(zip(data.column_names, data.columns, strict=True))
    if is_a(data, "astropy.table", "Table"):
        return list(data.columns.items())
    if is_a(data, "hdmf.common", "DynamicTable"):  # Its ids are row numbers, so rows are matched by position.
        return [(name, in_memory(data[name])) for name in data.colnames]
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return [(name, data[name]) for name in data.dtype.names]
    if isinstance(data, Mapping) and data and all(map(is_column, data.values())):  # Also an xarray Dataset.
        return [(name, in_memory(column)) for name, column in data.items()]
    return None


def is_column(value: object) -> bool:
    """Whether this is a sequence or an array of one dimension."""
    if is_a(value, "hdmf.container", "Data"):
        return True
    return isinstance(value, list | tuple | range) or len(getattr(value, "shape", ())) == 1


def from_records(data: Data, name: str) -> Data:
    """A list of rows that carry names (Series, DataArrays or dicts) as a table. All else is unchanged.

    ``name`` is what an error message calls the argument.
    """
    if not (isinstance(data, list | tuple) and data):
        return data
    records = []
    for item in data:
        if is_a(item, "xarray", "DataArray") and item.ndim == 1 and item.dims[0] in item.indexes:
            item = item.to_series()
        if not (isinstance(item, Mapping) or is_a(item, "pandas", "Series")):
            return data
        records.append(item)
    if not isinstance(records[0], Mapping):
        return sys.modules["pandas"].DataFrame(records).reset_index(drop=True)
    for i, record in enumerate(records):
        if record.keys() != records[0].keys():
            raise ValueError(
                f"row {i} of {name} has the keys {list(record)}, but row 0 has {list(records[0])}. "
                "Give every row the same."
            )
    return {key: [record[key] for record in records] for key in records[0]}


def column_items(column: Data) -> list:
    """The entries of a column as Python objects. Those that are masked become None."""
    column = in_memory(column)
    if is_a(column, "xarray", "DataArray"):
        if column.ndim == 1:
            column = column.to_pandas()
        else:
            column = column.values
    if is_a(column, "pynapple", "Tsd"):
        column = np.asarray(column.values)
    if is_a(column, "astropy.time", "Time"):
        column = column.datetime64
    if isinstance(column, np.ndarray):
        if column.dtype.kind == "S" and is_a(column, "astropy.table", "Column"):
            column = column.astype(str)  # FITS stores text as bytes, and astropy shows it as text.
        if column.dtype.kind in "Mm":  # In nanoseconds, tolist would give integers.
            column = column.astype(f"{column.dtype.kind}8[us]")
    for method in ("tolist", "to_list", "to_pylist"):
        if hasattr(column, method):
            return getattr(column, method)()
    return list(column)


def category_order(column: Data) -> list | None:
    """The categories of a column whose type puts them in an order."""
    if is_a(column, "pyarrow", "Array", "ChunkedArray") and getattr(column.type, "ordered", False):
        if hasattr(column, "chunks"):
            column = column.combine_chunks()
        return column.dictionary.to_pylist()
    dtype: Data = getattr(column, "dtype", None)
    if is_a(dtype, "polars", "Enum") or (is_a(dtype, "pandas", "CategoricalDtype") and dtype.ordered):
        return column_items(dtype.categories)
    return None


def is_missing(item: object) -> bool:
    """Whether this is None, NaN, NaT, NA or masked, or a tuple that holds one."""
    if isinstance(item, tuple):
        return any(map(is_missing, item))
    try:
        return item is None or item is np.ma.masked or bool(item != item)
    except TypeError:  # pandas.NA is neither equal nor unequal to itself.
        return True


def plain_label(label: Data) -> Hashable:
    """A label made of Python's own types, where it came as a NumPy scalar, an array, a tensor or a list."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = label.astype(f"{label.dtype.kind}8[us]")
    if is_a(label, "xarray", "DataArray"):
        return plain_label(label.values[()])
    if isinstance(label, Tensor | np.ndarray | np.generic):
        label = label.tolist()
    if isinstance(label, list | tuple):
        return tuple(map(plain_label, label))
    return label
