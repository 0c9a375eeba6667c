"""The labels of rows: groups, conditions and stimuli."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from enum import Enum

import numpy as np
import torch
from torch import Tensor

from .containers import Data, category_order, column_items, is_a, is_missing, plain_label
from .names import aligned_columns, column_names, column_order, row_index, row_order
from .rows import Rows
from .text import few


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
        position = {level: index for index, level in enumerate(fitted)}
        found = [position.get(level) for level in self.levels]
        if None in found:
            loose = [_canonical(level) for level in fitted]
            counts = Counter(loose)
            position = {level: index for index, level in enumerate(loose) if counts[level] == 1}
            found = [
                position.get(_canonical(v)) if i is None else i
                for i, v in zip(found, self.levels, strict=True)
            ]
        if None in found:
            code = found.index(None)
            raise ValueError(
                f"{row.capitalize()} {int((self.codes == code).nonzero()[0])} has the {label} "
                f"{self.levels[code]!r}, which was not fitted. Use one of {few(fitted)}, or fit again with "
                f"{row}s of it."
            )
        return torch.tensor(found, dtype=torch.long)[self.codes]


def _canonical(level: Hashable) -> Hashable:
    """A form of a label that is equal across containers.

    A tuple of one item becomes that item, a float is rounded to float32, and a date becomes its midnight.
    """
    if isinstance(level, tuple):
        return _canonical(level[0]) if len(level) == 1 else tuple(map(_canonical, level))
    if isinstance(level, float) and not level.is_integer():
        return float(np.float32(level))
    return datetime.combine(level, time()) if type(level) is date else level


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
    count = len(rows.values) if isinstance(rows, Rows) else rows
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
    order = row_order(row_index(labels), rows.index, name) if isinstance(rows, Rows) else None
    return Labels(levels, codes if order is None else codes[order], names, orders)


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


def _in_order(levels: set[Hashable], orders: Sequence[list | None], table: bool, name: str) -> list[Hashable]:
    """The levels sorted, with each column of ordered categories in its own order."""
    ranks = [None if order is None else {c: i for i, c in enumerate(order)} for order in orders]

    def key(level: Data) -> Data:
        return tuple(map(_sort_key, level, ranks)) if table else _sort_key(level, ranks[0])

    try:
        return sorted(levels, key=key)
    except TypeError:
        raise _unsortable(levels, name) from None
    except KeyError as error:
        raise ValueError(
            f"The label {error} of {name} is not among its categories. Add it to them."
        ) from None


def _unsortable(labels: Iterable[object], name: str) -> ValueError:
    kinds = ", ".join(sorted({type(label).__name__ for label in labels}))
    return ValueError(f"The labels in {name} ({kinds}) cannot be sorted. Make them all strings.")


def _sort_key(level: Hashable, ranks: dict[Hashable, int] | None) -> Data:
    if ranks is not None:
        return ranks[level]
    if isinstance(level, Enum) and not isinstance(level, int | str | float):
        return list(type(level)).index(level)
    return level


def _read_items(
    labels: Data, name: str, row: str, wanted: Sequence[Hashable] | None
) -> tuple[list[Hashable], list[Hashable] | None, list[list | None]]:
    """A label per row, the names of the columns, and the order of each column's categories."""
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
        table = table if order is None else [table[j] for j in order]
    items = zip(*(_plain_items(column, name, row) for _, column in table), strict=True)
    return list(items), [title for title, _ in table], [category_order(column) for _, column in table]


def _plain_items(column: Data, name: str, row: str) -> list[Hashable]:
    if getattr(column, "ndim", 1) == 0:
        raise ValueError(f"{name} must hold one label per {row}, not {column!r}. Pass the column itself.")
    first = column[0] if isinstance(column, list | tuple) and column else column
    if is_a(first, "astropy.units", "Quantity"):
        raise ValueError(
            f"{name} carries the unit {first.unit}, and labels are plain numbers. Pass "
            f".to_value('{first.unit}'), and keep to that unit in every call."
        )
    return [item if type(item) in (int, str, float) else plain_label(item) for item in column_items(column)]
