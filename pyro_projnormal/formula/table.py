"""The columns of a user's table that a formula names, and the labels in them."""

import difflib
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..data import (
    Data,
    as_data_frame,
    column_names,
    few,
    import_extra,
    in_row_order,
    read_labels,
    read_weights,
    row_index,
)
from .functions import Categories, unmarked

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# difflib's likeness, from 0 to 1, above which a name is taken for a slip of the pen: one letter in four.
_ALIKE = 0.75


def select_columns(
    table: Data, required: Sequence[str], units: Mapping[Hashable, str], optional: Sequence[str] = ()
) -> "DataFrame":
    """Those columns. An optional one that is not there has only missing values."""
    pandas = import_extra("pandas", "regression", "pn.Regression")
    frame = as_data_frame(table, "table", units)
    if not len(frame):
        raise ValueError("table has no rows.")
    present = {str(title): title for title in frame.columns}
    # pandas keeps the columns that a table was grouped or indexed by in its index.
    indexed = [name for name in frame.index.names if name is not None and name not in present]
    columns = {}
    for name in dict.fromkeys([*required, *optional]):
        if name in present:
            column = frame[present[name]]
        elif name in indexed:
            column = frame.index.get_level_values(name).to_series()
        else:
            near = closest_name(name, [title for title in present if title not in (*required, *optional)])
            if near is not None or name in required:
                raise ValueError(
                    f"The formula uses {name!r}, which is not a column of the table. "
                    + (f"Did you mean {near!r}? " if near else "")
                    + f"The columns are {few(present, 20)}. An unusual name goes in `backquotes`."
                )
            column = pandas.Series([None] * len(frame))
        if column.dtype == object and pandas.api.types.infer_dtype(column) == "date":
            column = pandas.to_datetime(column)
        columns[name] = column.reset_index(drop=True)
    chosen = pandas.DataFrame(columns, index=pandas.RangeIndex(len(frame)))
    chosen.index = frame.index.to_flat_index().rename(None)
    chosen.attrs["units"] = {name: unit for name, unit in frame.attrs["units"].items() if name in columns}
    return chosen


def read_frequencies(weights: Data, table: Data, count: int) -> Tensor:
    """One weight for each of the table's ``count`` rows, from a column's name or the weights themselves."""
    if not isinstance(weights, str):
        weights = in_row_order(weights, row_index(table), "weights")
    elif weights in (names := column_names(table) or ()):
        weights = select_columns(table, [weights], {})[weights]
    else:
        raise ValueError(
            f"weights={weights!r} is not a column of the table. The columns are {few(names, 20)}."
        )
    frequencies = read_weights(weights, count).detach().cpu().double()
    if not frequencies.any():
        raise ValueError("All weights are 0, so there is no row to fit.")
    return frequencies


def like_fitted(column: "Series", fitted: "Series") -> "Series":
    """A new column, which holds dates just if the fitted one did. They may be written as text."""
    if fitted.dtype.kind == "M" and is_categorical(column):
        column = import_extra("pandas", "regression", "pn.Regression").to_datetime(column)
    kinds = [{"M": "dates", "m": "durations"}.get(one.dtype.kind, "plain values") for one in (column, fitted)]
    if kinds[0] != kinds[1] and column.notna().any():
        raise ValueError(f"{fitted.name!r} held {kinds[1]} in the fit, and now holds {kinds[0]}. Convert it.")
    return column


def closest_name(name: str, names: Sequence[str]) -> str | None:
    """The one that ``name`` may be a misspelling of."""
    folded = {other.casefold().strip(): other for other in names}
    return next(
        (folded[near] for near in difflib.get_close_matches(name.casefold(), folded, 1, _ALIKE)), None
    )


def complete_rows(table: "DataFrame", columns: Sequence[str]) -> tuple[np.ndarray, str]:
    """Which rows have a value in each of these columns, and a phrase that counts the others."""
    missing = table[list(dict.fromkeys(columns))].isna()
    complete = ~missing.to_numpy(dtype=bool).any(1)
    counts = ", ".join(f"{count} in {name!r}" for name, count in missing.sum().items() if count)
    phrase = f"{(~complete).sum()} of {len(table)} rows have missing values ({counts})"
    if not complete.any():
        raise ValueError(f"No row is complete: {phrase}. Fill them in, or leave a column out of the formula.")
    return complete, phrase


def is_categorical(value: Data) -> bool:
    return isinstance(value, Categories) or value.dtype.kind not in "iufMm"


def labels_of(value: Data, name: str) -> tuple[list[Hashable], np.ndarray]:
    """The levels that occur, and each row's code.

    First come those that the formula puts first. The rest are in the order of their categories, or sorted.
    """
    column, leading = unmarked(value), value.leading if isinstance(value, Categories) else ()
    labels = read_labels(column.cat.as_ordered() if hasattr(column, "cat") else column, None, name)
    ranks = [leading.index(level) if level in leading else len(leading) for level in labels.levels]
    order = np.argsort(ranks, kind="stable")
    return [labels.levels[j] for j in order], order.argsort()[labels.codes.numpy()]
