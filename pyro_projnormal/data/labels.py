"""The labels of rows: groups, conditions and stimuli."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from enum import Enum

import numpy as np
import torch
from torch import Tensor

from .carried_units import is_quantity, unit_within
from .containers import Data, category_order, column_items, in_memory, is_a, is_missing, plain_label
from .names import aligned_columns, column_names, column_order, row_index, row_order
from .rows import Rows
from .text import few, warn_caller

# Below this size float32 keeps three decimals, so a number that rounds to the same float32 is the same label.
_FLOAT32_IS_FINE = 2.0**14
# Below this, float32 loses digits and then gives 0.
_SMALLEST_FLOAT32 = float(np.finfo(np.float32).tiny)


@dataclass(frozen=True)
class Labels:
    """The distinct labels in order, each row's index into them, and the names of the label columns.

    A table of labels, even one of a single column, makes one tuple per row. Ordered categories keep their
    order, and all else is sorted.
    """

    levels: list[Hashable]
    codes: Tensor
    columns: list[Hashable] | None = None
    orders: Sequence[list | None] = (None,)  # For each column, its categories if they are ordered.

    def __iter__(self) -> Iterator[Data]:
        return iter((self.levels, self.codes))

    def among(self, fitted: Sequence[Hashable], row: str = "row", label: str = "label") -> Tensor:
        """Each row's index into the levels of an earlier fit. A label that it did not have is refused."""
        found = match_levels(self.levels, fitted)
        if None in found:
            code = found.index(None)
            raise ValueError(
                f"{row.capitalize()} {int((self.codes == code).nonzero()[0])} has the {label} "
                f"{self.levels[code]!r}, which was not fitted. Use one of {few(fitted)}, or fit again with "
                f"{row}s of it."
            )
        return self.codes.new_tensor(found)[self.codes]


def match_levels(labels: Iterable[Hashable], levels: Sequence[Hashable]) -> list[int | None]:
    """Each label's index among the levels, or None if it is not one of them.

    A label that equals no level may still be one that was stored another way: in float32, as bytes, or as
    a date. It then matches the level with the same ``_canonical`` form, unless several have that form.
    """
    labels = list(labels)
    position = {level: index for index, level in enumerate(levels)}
    found = [position.get(label) for label in labels]
    if None not in found:
        return found
    forms = [_canonical(level) for level in levels]
    counts = Counter(forms)
    position = {form: index for index, form in enumerate(forms) if counts[form] == 1}
    for i, label in enumerate(labels):
        if found[i] is None:
            found[i] = position.get(_canonical(label))
    return found


def decoded(label: Hashable) -> Hashable:
    """Bytes as text, since HDF5 and netCDF files store text so. Any other label is returned as it is."""
    if not isinstance(label, bytes):
        return label
    try:
        return label.decode("utf-8")
    except UnicodeDecodeError:
        return label.decode("latin-1")


def _canonical(level: Hashable) -> Hashable:
    """A form of a label that does not depend on how it was stored.

    A tuple of one item becomes that item, a float takes the precision of float32, bytes become text, and a
    date becomes its midnight.
    """
    if isinstance(level, tuple):
        parts = tuple(_canonical(part) for part in level)
        if len(parts) == 1:
            return parts[0]
        return parts
    if isinstance(level, float | np.floating):
        return _canonical_float(float(level))
    if type(level) is date:
        return datetime.combine(level, time())
    return decoded(level)


def _canonical_float(number: float) -> float:
    """What a number has in common with its copy in float32.

    Large numbers are not rounded, or the Julian dates 2459000.51 and 2459000.52 would be one label. A large
    float32 stands for the shortest decimal that gives it.
    """
    if number.is_integer() or abs(number) < _SMALLEST_FLOAT32:
        return number
    if abs(number) < _FLOAT32_IS_FINE:
        return float(np.float32(number))
    if _is_float32(number):
        return float(str(np.float32(number)))
    return number


def _is_float32(level: Hashable) -> bool:
    """Whether this is a fraction that float32 holds exactly, or a tuple with one."""
    if isinstance(level, tuple):
        return any(_is_float32(part) for part in level)
    return isinstance(level, float) and not level.is_integer() and float(np.float32(level)) == level


def _warn_of_mixed_precision(levels: Sequence[Hashable], name: str) -> None:
    """Warn if one number is among the levels twice, in float32 and float64, as after joining two tables."""
    if not any(_is_float32(level) for level in levels):
        return
    first_with_form: dict[Hashable, Hashable] = {}
    for level in levels:
        first = first_with_form.setdefault(_canonical(level), level)
        if first is not level and (_is_float32(first) or _is_float32(level)):
            warn_caller(
                f"{name} has the labels {first!r} and {level!r}, which are taken as two, though they look "
                "like one number in float32 and in float64. If they are one, round them, as .round(6) does."
            )
            return


def read_labels(
    labels: Data,
    rows: Rows | int | None = None,
    name: str = "groups",
    *,
    row: str = "row",
    columns: Sequence[Hashable] | None = None,
) -> Labels:
    """Read one label for each of the ``rows``, and in their order.

    Args:
        labels: a column, or a table with several.
        rows: the rows that are labelled, or just their number, or None for any number.
        name, row: what messages call the argument and a row.
        columns: the names of the label columns at a fit. A table's columns are picked by them.
    """
    items, names, orders = _read_items(labels, name, row, columns)
    if isinstance(rows, Rows):
        count: int | None = len(rows.values)
    else:
        count = rows
    if count not in (None, len(items)):
        raise ValueError(f"{name} has {len(items)} labels for {count} {row}s. Give one label per {row}.")
    try:
        distinct = set(items)
    except TypeError:
        raise _unsortable(items, name) from None
    if any(map(is_missing, distinct)):
        i = next(i for i, item in enumerate(items) if is_missing(item))
        raise ValueError(f"{row} {i} of {name} has a missing label, {items[i]!r}. Drop it or label it.")
    levels = _in_order(distinct, orders, names is not None, name)
    position = {level: code for code, level in enumerate(levels)}
    codes = torch.tensor([position[item] for item in items], dtype=torch.long)
    if isinstance(rows, Rows):
        order = row_order(row_index(labels), rows.index, name)
        if order is not None:
            codes = codes[order]
    return Labels(levels, codes, names, orders)


def merge_levels(parts: Sequence[Labels], name: str) -> list[Hashable]:
    """The levels of several parts of one column of labels, in the order that the whole would give them."""
    parts = [part for part in parts if part.levels]
    orders = {repr(list(part.orders)): part.orders for part in parts if any(part.orders)}
    if len(orders) > 1:
        raise ValueError(
            f"The parts of {name} have different ordered categories: {' and '.join(orders)}. "
            "Give them all the same categories."
        )
    distinct = {level for part in parts for level in part.levels}
    if not orders:
        return _in_order(distinct, [None], False, name)
    order = next(iter(orders.values()))
    return _in_order(distinct, order, any(part.columns is not None for part in parts), name)


def _in_order(
    levels: set[Hashable], orders: Sequence[list | None], is_table: bool, name: str
) -> list[Hashable]:
    """The levels sorted, with each column of ordered categories in its own order."""
    ranks = [_ranks(order) for order in orders]

    def key(level: Data) -> Data:
        """What a level is sorted by. A table's levels are tuples, with an item for each column."""
        if is_table:
            return tuple(map(_sort_key, level, ranks))
        return _sort_key(level, ranks[0])

    try:
        ordered = sorted(levels, key=key)
    except TypeError:
        raise _unsortable(levels, name) from None
    except KeyError as error:
        raise ValueError(
            f"The label {error} of {name} is not among its categories. Add it to them."
        ) from None
    _warn_of_mixed_precision(ordered, name)
    return ordered


def _ranks(categories: list | None) -> dict[Hashable, int] | None:
    """The position of each ordered category, or None for a column that has none."""
    if categories is None:
        return None
    return {category: rank for rank, category in enumerate(categories)}


def _unsortable(labels: Iterable[object], name: str) -> ValueError:
    """The error for labels of kinds that cannot be compared."""
    kinds = ", ".join(sorted({type(label).__name__ for label in labels}))
    return ValueError(f"The labels in {name} ({kinds}) cannot be sorted. Make them all strings.")


def _sort_key(level: Hashable, ranks: dict[Hashable, int] | None) -> Data:
    """What one label is sorted by: its rank among ordered categories or in its Enum, or else itself."""
    if ranks is not None:
        return ranks[level]
    if isinstance(level, Enum) and not isinstance(level, int | str | float):
        return list(type(level)).index(level)
    return level


def _read_items(
    labels: Data, name: str, row: str, wanted: Sequence[Hashable] | None
) -> tuple[list[Hashable], list[Hashable] | None, list[list | None]]:
    """A label per row, the names of the columns, and the order of each column's categories."""
    labels = in_memory(labels)
    if is_a(labels, "xarray", "DataArray") and labels.ndim == 2 and column_names(labels) is not None:
        labels = labels.to_pandas()
    table = aligned_columns(labels, name)
    if table is None:
        is_column = hasattr(labels, "__iter__") or is_a(labels, "pynapple", "Tsd")
        if isinstance(labels, str | bytes | dict | set) or not is_column:
            raise ValueError(f"{name} must hold one label per {row}, not {labels!r}. Pass the column itself.")
        return _plain_items(labels, name, row), None, [category_order(labels)]
    if wanted is not None:
        if set(wanted) <= {title for title, _ in table}:
            table = [(title, column) for title, column in table if title in wanted]
        order = column_order([title for title, _ in table], wanted, name)
        if order is not None:
            table = [table[j] for j in order]
    items = zip(*(_plain_items(column, name, row) for _, column in table), strict=True)
    names = [title for title, _ in table]
    orders = [category_order(column) for _, column in table]
    return list(items), names, orders


def _plain_items(column: Data, name: str, row: str) -> list[Hashable]:
    """One column's labels, in Python's own types."""
    if getattr(column, "ndim", 1) == 0:
        raise ValueError(f"{name} must hold one label per {row}, not {column!r}. Pass the column itself.")
    unit = unit_within(column)
    # A unit that is only noted beside the numbers, as a table's column or a DataArray may have, is harmless.
    is_noted = not is_quantity(column) and (
        is_a(column, "astropy.table", "Column") or is_a(column, "xarray", "DataArray")
    )
    if unit and not is_noted:
        raise ValueError(
            f"{name} carries the unit {unit}, and labels are plain numbers. Pass .to_value('{unit}'), or for "
            f"neo .rescale('{unit}').magnitude, and keep to that unit in every call."
        )
    items = []
    for item in column_items(column):
        if type(item) not in (int, str, float):  # Most labels are plain already, and this test is quicker.
            item = plain_label(item)
        items.append(item)
    return items
