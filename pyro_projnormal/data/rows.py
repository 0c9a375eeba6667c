"""A table of observations, and the weights that go with its rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .arrays import read_numbers
from .containers import Data, from_records, is_a
from .names import column_names, column_order, in_row_order, require_distinct, row_index, vectors_last
from .text import column_name

if TYPE_CHECKING:
    from pandas import Index


@dataclass(frozen=True)
class Rows:
    """A float64 copy of the rows, the dtype that results should have, and the names that came with them."""

    values: Tensor
    dtype: torch.dtype
    columns: list[Hashable] | None
    index: "Index | None" = None


def read_rows(
    data: Data,
    name: str = "data",
    *,
    row: str = "row",
    column: str = "column",
    columns: Sequence[Hashable] | None = None,
    width: int | None = None,
    beside: Data = None,
    missing: bool = False,
    distinct: bool = False,
    allow_one_column: bool = False,
) -> Rows:
    """Read a table of finite numbers with at least one row and two columns.

    Args:
        data: a tensor, an array, a table, a DataArray or lists.
        name, row, column: what messages call the argument, a row and a column.
        columns: the names recorded at a fit. Named columns are put in this order.
        width: the number of columns at that fit.
        beside: the labels or weights of these rows. They serve only to find a DataArray's row dimension.
        missing: whether to allow NaN, for a value that was not recorded.
        distinct: whether to refuse columns that share a name.
        allow_one_column: whether a single column will do, as it does where rows are not directions.
    """
    data = vectors_last(from_records(data, name), columns, beside, width)
    values, dtype = read_numbers(data, name, row=row, column=column)
    is_one_column = values.dim() in (1, 2) and 0 < len(values) == values.numel()
    if allow_one_column and is_one_column:
        values = values.reshape(-1, 1)
    else:
        _require_table(tuple(values.shape), name, row, column)
    if is_a(data, "pandas", "Series"):
        names = None
    else:
        names = column_names(data)
    if names is not None and distinct:
        require_distinct(names, name, column)
    order = column_order(names, columns, name, column)
    if order is not None:
        values = values[:, order]
        names = list(columns or ())
    if columns is not None:
        width = len(columns)
    if width not in (None, values.shape[1]):
        raise ValueError(
            f"{name} has {values.shape[1]} {column}s, but {width} were fitted. "
            f"Pass {row}s x {column}s, with the same {column}s in the same order."
        )
    if not values.sum().isfinite():
        _require_finite(values, names, missing, name, row, column)
    return Rows(values, dtype, names, row_index(data))


def _require_finite(
    values: Tensor, names: list[Hashable] | None, missing: bool, name: str, row: str, column: str
) -> None:
    """Refuse an infinite value, and NaN too unless values may be ``missing``."""
    bad = values.isinf()
    if not missing:
        bad |= values.isnan()
    if not bad.any():
        return
    i, j = bad.nonzero()[0].tolist()
    fault = "an infinite value"
    if values[i, j].isnan():
        fault = "NaN"
    raise ValueError(
        f"{row} {i} of {name} holds {fault} in {column} {column_name(names, j)} "
        f"({int(bad.any(-1).sum())} of {len(values)} are not finite). Drop those {row}s or fill them in."
    )


def _require_table(shape: tuple[int, ...], name: str, row: str, column: str) -> None:
    """Refuse any shape but that of a table with a row and two columns, or more."""
    if shape[:1] == (0,):
        raise ValueError(f"{name} is empty: it has shape {shape}. Give at least one {row}.")
    if len(shape) < 2 or shape[1:] == (1,):
        raise ValueError(
            f"{name} must have one {row} per observation and at least 2 {column}s, but has shape {shape}. "
            f"If these are angles, make unit vectors with pn.angles.from_angle({name}, unit='rad' or 'deg'). "
            f"If this is one {row}, pass [{name}]."
        )
    if len(shape) > 2 or not shape[1]:
        raise ValueError(
            f"{name} must have shape ({row}s, n), not {shape}. Reshape it to (-1, n), and label the {row}s."
        )


def read_weights(weights: Data, rows: Rows | int, row: str = "row") -> Tensor:
    """One finite weight of at least 0 for each of the ``rows``, and in their order."""
    if isinstance(rows, Rows):
        count = len(rows.values)
        weights = in_row_order(weights, rows.index, "weights")
    else:
        count = rows
    values, _ = read_numbers(weights, "weights", row)
    if values.shape != (count,):
        raise ValueError(
            f"weights has shape {tuple(values.shape)} for {count} {row}s. Give one weight per {row}."
        )
    bad = ~((values >= 0) & values.isfinite())
    if bad.any():
        i = int(bad.nonzero()[0])
        raise ValueError(
            f"{row} {i} of weights is {values[i]:.6g}. Weights count how often a {row} was seen, "
            "so make them finite and at least 0."
        )
    return values
