"""The names that rows and columns carry, and putting two inputs in one order by them."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Number
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .containers import Data, from_records, is_a, table_columns
from .text import few, warn_caller

if TYPE_CHECKING:
    from pandas import Index

# What people call the two dimensions of a DataArray. These decide only where nothing else does.
_ROW_WORDS = {"trial", "time", "sample", "observation", "obs", "row", "bin", "frame", "point", "event"}
_COLUMN_WORDS = {"neuron", "unit", "cell", "channel", "roi", "feature", "column", "component", "coordinate"}
_COLUMN_WORDS |= {"coord", "axis", "xy", "xyz"}


def row_index(data: Data) -> "Index | None":
    """The names along the first axis of a pandas or xarray object, or of a table of such columns."""
    if is_a(data, "pandas", "DataFrame", "Series"):
        return data.index
    if is_a(data, "xarray", "DataArray"):
        if data.ndim:
            return data.indexes.get(data.dims[0])
        return None
    indexes = (row_index(column) for _, column in table_columns(data) or ())
    return next((index for index in indexes if index is not None), None)


def column_names(data: Data) -> list[Hashable] | None:
    """The names of a table's columns, or those along the last axis of a DataArray or a Series."""
    if is_a(data, "xarray", "DataArray"):
        if data.ndim and data.dims[-1] in data.indexes:
            return data.indexes[data.dims[-1]].tolist()
        return None
    if is_a(data, "pandas", "DataFrame", "Series"):
        return data.axes[-1].tolist()
    columns = table_columns(from_records(data, "the table"))
    if columns is None:
        return None
    return [title for title, _ in columns]


def aligned_columns(data: Data, name: str) -> list[tuple[Hashable, Data]] | None:
    """A table's columns by name, all with the same rows in the same order. None if it is not a table."""
    data = from_records(data, name)
    columns = table_columns(data)
    if not columns or is_a(data, "pandas", "DataFrame"):
        return columns
    index = row_index(data)
    first = columns[0][0]
    count = len(columns[0][1])
    for title, column in columns:
        if len(column) != count:
            raise ValueError(
                f"column {title!r} of {name} has {len(column)} rows, but {first!r} has {count}. "
                "Make them equal."
            )
    return [(title, in_row_order(column, index, f"column {title!r} of {name}")) for title, column in columns]


def vectors_last(
    data: Data, columns: Sequence[Hashable] | None = None, beside: Data = None, width: int | None = None
) -> Data:
    """A DataArray with the coordinates of its vectors along the last dimension. All else is unchanged.

    That dimension is the one that has the known ``width`` and ``columns``; or else the one that the
    labels ``beside`` it do not run along; or else the one whose name says so; or else the last.
    """
    if not is_a(data, "xarray", "DataArray") or data.ndim < 2:
        return data
    shared = list(getattr(beside, "dims", ()))[:1] or getattr(row_index(beside), "names", [])
    words = {dim: str(dim).lower().split("_")[0].removesuffix("s") for dim in data.dims}
    words |= {dim: str(dim).lower() for dim in data.dims if str(dim).lower() in _ROW_WORDS | _COLUMN_WORDS}
    clues = (
        lambda dim: data.sizes[dim] == width,
        lambda dim: dim in data.indexes and set(data.indexes[dim]) == set(columns or ()),
        lambda dim: dim not in shared,
        lambda dim: words[dim] in _COLUMN_WORDS,
        lambda dim: words[dim] not in _ROW_WORDS,
    )
    candidates = list(data.dims)
    for clue in clues:
        candidates = [dim for dim in candidates if clue(dim)] or candidates
    return data.transpose(..., candidates[-1])


def row_order(found: "Index | None", wanted: "Index | None", name: str) -> np.ndarray | None:
    """Where each of the ``wanted`` rows stands among those ``found``. None means that position pairs them.

    An unnamed index of 0, 1, 2, ... may be no more than pandas' default, as on a table that was rebuilt from
    an array. Against a shuffle of itself it leaves two readings that cannot be told apart, and is refused.
    Against any other index, position is the only reading that pairs every row.
    """
    if found is None or wanted is None or len(found) != len(wanted) or found.equals(wanted):
        return None
    if found.nlevels > 1 and None not in found.names and set(found.names) == set(wanted.names):
        found = found.reorder_levels(wanted.names)
    default = _is_default(found) or _is_default(wanted)
    unique = found.is_unique and wanted.is_unique
    if unique and found.nlevels == wanted.nlevels:
        order = found.get_indexer(wanted)
    else:
        order = np.array([-1])
    by_position = f"To pair them by position, pass {name} without its index, by .to_numpy()."
    if (order >= 0).all():
        if default:
            raise ValueError(
                f"The index of {name} runs {few(found, 4)} and that of the data {few(wanted, 4)}. One of the "
                "two was reordered, or had its index reset, so the rows could be paired in two ways. To pair "
                f"them by index, call .sort_index() on both. {by_position}"
            )
        return order
    if default:
        if found.dtype.kind in "iu" and wanted.dtype.kind in "iu":
            warn_caller(
                f"{name} has the index {few(found, 4)} and the data have {few(wanted, 4)}, so they are "
                "paired by position. If that is meant, give both the same index, or use .to_numpy()."
            )
        return None
    if unique:
        lacking = set(wanted) - set(found)
        cause = f"lacks the rows {few(row for row in wanted if row in lacking)} of the data"
    else:
        cause = "differs from that of the data, and one of them repeats a name"
    raise ValueError(f"The index of {name} {cause}, so the rows cannot be paired. {by_position}")


def _is_default(index: "Index") -> bool:
    """Whether this is 0, 1, 2, ... with no name, as pandas makes when it is given no index."""
    counts = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return counts and index.name is None


def in_row_order(value: Data, index: "Index | None", name: str) -> Data:
    """A pandas or xarray object with its rows in the order of ``index``. All else is unchanged."""
    if not (is_a(value, "pandas", "DataFrame", "Series") or is_a(value, "xarray", "DataArray")):
        return value
    order = row_order(row_index(value), index, name)
    if order is None:
        return value
    return _take(value, order, 0)


def _take(value: Data, order: Sequence[int] | np.ndarray, axis: int) -> Data:
    """A pandas or xarray object with the entries along one axis in this order."""
    if hasattr(value, "isel"):
        return value.isel({value.dims[axis]: order})
    return value.take(order, axis=axis)


def paired(first: Data, second: Data, name: str) -> tuple[Data, Data]:
    """Two inputs that go entry by entry, with the second, ``name``, in the order of the first."""
    if is_a(first, "xarray", "DataArray") and is_a(second, "xarray", "DataArray"):
        for dim in set(first.indexes) & set(second.indexes) & set(first.dims):
            second = in_row_order(second.transpose(dim, ...), first.indexes[dim], name)
        dims = dict.fromkeys([*first.dims, *second.dims])
        first, second = (v.expand_dims([d for d in dims if d not in v.dims]) for v in (first, second))
        return first.transpose(*dims), second.transpose(*dims)
    if is_a(first, "pandas", "DataFrame") and is_a(second, "pandas", "DataFrame"):
        names = first.columns.tolist()
        if set(second.columns) == set(names):
            second = in_column_order(second, names, name)
    if getattr(first, "ndim", None) == getattr(second, "ndim", None):
        second = in_row_order(second, row_index(first), name)
    return first, second


def column_order(
    found: Sequence[Hashable] | None, wanted: Sequence[Hashable] | None, name: str, column: str = "column"
) -> list[int] | None:
    """Where each of the ``wanted`` columns stands among those ``found``. None means that none has moved."""
    if found is None or wanted is None or list(found) == list(wanted):
        return None
    require_distinct(found, name, column)
    require_distinct(wanted, "the fitted table", column)
    position = {title: j for j, title in enumerate(found)}
    known = set(wanted)
    faults = []
    lacking = [title for title in wanted if title not in position]
    if lacking:
        faults.append(f"lacks the {column}s {few(lacking)}")
    unknown = [title for title in found if title not in known]
    if unknown:
        faults.append(f"has the unknown {column}s {few(unknown)}")
    if faults:
        raise ValueError(
            f"{name} {' and '.join(faults)}. Give it the {column}s {few(wanted)}, in any order, "
            "or pass an array to match them by position."
        )
    return [position[title] for title in wanted]


def require_distinct(names: Iterable[Hashable], name: str, column: str = "column") -> None:
    """Refuse names that could not be matched later."""
    repeated = [title for title, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"{name} has several {column}s named {few(repeated)}. Give each its own name.")


def in_column_order(value: Data, columns: Sequence[Hashable] | None, name: str, axes: int = 1) -> Data:
    """A pandas or xarray vector, or matrix if ``axes`` is 2, in the order of the data's ``columns``.

    Without ``columns``, a matrix has its rows put in the order of its own columns. Where either side is only
    numbered 0, 1, 2, ..., they are taken by position, unless the other has those numbers too.
    """
    own = column_names(value)
    if columns is not None and list(columns) == list(range(len(columns))) and set(own or ()) != set(columns):
        columns = None
    if is_a(value, "pandas", "DataFrame", "Series"):
        indexes = value.axes
    elif is_a(value, "xarray", "DataArray"):
        indexes = [value.indexes.get(dim) for dim in value.dims]
    else:
        order = column_order(own, columns, name)
        if order is None:
            return value
        table = np.stack([np.asarray(column) for _, column in aligned_columns(value, name) or ()], -1)
        if axes == 2 and len(table) == len(order):
            return table[np.ix_(order, order)]
        return table[:, order]
    for axis in range(max(len(indexes) - axes, 0), len(indexes)):
        index = indexes[axis]
        if index is None or _is_default(index):  # Such rows follow the matrix's own columns.
            if index is None or set(index) != set(own or ()):
                found = own
            else:
                found = index.tolist()
            if found is None or (
                found == list(range(len(found))) and set(found) != set(columns or own or ())
            ):
                continue
        else:
            found = index.tolist()
        wanted = columns
        if wanted is None and set(found) == set(own or ()):
            wanted = own
        if len(found) == value.shape[axis]:
            order = column_order(found, wanted, name)
            if order is not None:
                value = _take(value, order, axis)
    return value


def in_one_order(arguments: Mapping[str, Data], events: Mapping[str, str]) -> Mapping[str, Data]:
    """The arguments, with their names in the order of the first that has any. The first holds vectors.

    ``events`` gives the last axes of each: "n" for a vector, "nn" or "nk" for a matrix, "" for a number.
    """
    if all(isinstance(value, Tensor | Number | None) for value in arguments.values()):
        return arguments
    first, *others = arguments
    # A factor has its coordinates down the rows. Turned, it is a table of vectors like any other.
    turned = {name for name in others if events[name] == "nk" and _is_labelled_matrix(arguments[name])}
    values = dict(arguments)
    for name in turned:
        values[name] = values[name].T
    named = [name for name in others if events[name] in ("n", "nn") or name in turned]
    named = [name for name in named if len(column_names(values[name]) or ()) > 1]  # One column broadcasts.
    columns = next(filter(None, (column_names(values[name]) for name in named)), None)
    vectors = vectors_last(values[first], columns)
    values[first] = vectors
    columns = column_names(vectors) or columns
    if getattr(vectors, "ndim", 2) == 2:
        index = row_index(vectors)
    else:
        index = None
    for name in others:
        value = values[name]
        event = events[name]
        if name in named:
            if event == "n":
                value = vectors_last(value, columns)
            value = in_column_order(value, columns, name, axes=event.count("n"))
        if getattr(value, "ndim", 0) > len(event):
            value = in_row_order(value, index, name)
        if name in turned:
            values[name] = value.T
        else:
            values[name] = value
    return values


def _is_labelled_matrix(value: Data) -> bool:
    """Whether this is a DataFrame, or a DataArray of two dimensions."""
    return (is_a(value, "pandas", "DataFrame") or is_a(value, "xarray", "DataArray")) and value.ndim == 2
