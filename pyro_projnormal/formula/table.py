"""The columns of a user's table that a formula names, as numbers, times and labels."""

import difflib
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from ..data import (
    Data,
    as_data_frame,
    column_names,
    few,
    import_extra,
    in_row_order,
    is_a,
    match_levels,
    read_labels,
    read_weights,
    row_index,
)

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# difflib's likeness, from 0 to 1, above which a name is taken for a misspelling: one letter in four.
_ALIKE = 0.75
# The widest design, whose R alone takes 800 MB; and the largest, which takes 8 GB of float64.
MAX_COLUMNS = 10_000
_MAX_CELLS = 10**9


class Factor(NamedTuple):
    """Values that are labels, with the order of the levels that were fitted. New ones may be among them."""

    values: Data
    levels: tuple[Hashable, ...]
    ordered: bool = False


class RowError(ValueError):
    """A fault in some rows. ``rows`` is their mask, which the evaluator turns into their names."""

    rows: Data

    @classmethod
    def check(cls, bad: Data, message: str) -> None:
        """Raise if any entry of ``bad`` is true. Its first dimension, if it has one, runs over the rows."""
        if not np.any(bad):
            return
        if not np.ndim(bad):
            raise ValueError(message)
        error = cls(message)
        error.rows = np.asarray(bad).any(tuple(range(1, np.ndim(bad))))
        raise error


def import_pandas() -> Data:
    """pandas, or an error that names the extra to install."""
    return import_extra("pandas", "regression", "pn.Regression")


def select_columns(
    table: Data, required: Sequence[str], units: Mapping[Any, str], optional: Sequence[str] = ()
) -> "DataFrame":
    """The named columns. An optional one that is not there has only missing values."""
    pandas = import_pandas()
    frame = as_data_frame(_without_unused(table, {*required, *optional}), "table", units)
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
            unused = [title for title in present if title not in (*required, *optional)]
            near = closest_name(name, unused)
            if near is not None or name in required:
                raise ValueError(
                    f"The formula uses {name!r}, which is not a column of the table. {did_you_mean(near)}"
                    f"The columns are {few(present, 20)}. An unusual name goes in `backquotes`."
                )
            column = pandas.Series([None] * len(frame))
        if column.dtype == object and pandas.api.types.infer_dtype(column) in ("date", "datetime"):
            column = as_times(column)
        columns[name] = column.reset_index(drop=True)
    chosen = pandas.DataFrame(columns, index=pandas.RangeIndex(len(frame)))
    chosen.index = frame.index.to_flat_index().rename(None)
    chosen.attrs["units"] = {name: unit for name, unit in frame.attrs["units"].items() if name in columns}
    return chosen


def _without_unused(table: Data, names: Collection[str]) -> Data:
    """A DataFrame cut down to these columns, so that a wide one is not copied whole.

    If it lacks any, it is left as it is, since the others are then searched for a misspelling.
    """
    if not (names and is_a(table, "pandas", "DataFrame") and table.columns.is_unique):
        return table
    used = [title for title in table.columns if title in names]
    if len(used) < len(names):
        return table
    return table[used]


def read_frequencies(weights: Data, table: Data, count: int) -> Tensor:
    """One weight for each of the table's ``count`` rows, from a column's name or the weights themselves."""
    if isinstance(weights, str):
        names = column_names(table) or ()
        if weights not in names:
            raise ValueError(
                f"weights={weights!r} is not a column of the table. The columns are {few(names, 20)}."
            )
        weights = select_columns(table, [weights], {})[weights]
    else:
        weights = in_row_order(weights, row_index(table), "weights")
    frequencies = read_weights(weights, count).detach().cpu().double()
    if not frequencies.any():
        raise ValueError("All weights are 0, so there is no row to fit.")
    return frequencies


def kept_rows(table: "DataFrame", keep: np.ndarray) -> "DataFrame":
    """The rows to ``keep``. Long integers and booleans get NumPy's dtype if they have no gap left."""
    rows = table[keep]
    dtypes = {}
    for name, column in rows.items():
        if column.hasnans:
            continue
        if hasattr(column.dtype, "numpy_dtype"):
            dtypes[name] = column.dtype.numpy_dtype
        elif import_pandas().api.types.infer_dtype(column) == "boolean":
            dtypes[name] = bool
    if not dtypes:
        return rows
    return rows.astype(dtypes)


def like_fitted(column: "Series", fitted: "Series") -> "Series":
    """A new column as the kind of value that the fitted one held. Times may be written as text."""
    if column.isna().all():
        return column
    if fitted.dtype.kind == "M" and is_categorical(column):
        column = as_times(column)
    kinds = [_kind_of_value(one) for one in (column, fitted)]
    if kinds[0] != kinds[1]:
        remedy = "Convert it."
        if column.dtype.kind == fitted.dtype.kind == "M":
            kinds = [kind.replace("dates", "times without a zone") for kind in kinds]
            remedy = f"Say which clock they were read from, as .dt.tz_localize({str(fitted.dt.tz)!r}) does."
            if fitted.dt.tz is None:
                remedy = "Put them on the fit's clock, by .dt.tz_convert(zone).dt.tz_localize(None)."
        raise ValueError(f"{fitted.name!r} held {kinds[1]} in the fit, and now holds {kinds[0]}. {remedy}")
    if is_zoned(fitted) and is_zoned(column):
        return column.dt.tz_convert(fitted.dt.tz)
    if fitted.dtype.kind == "f" and column.dtype.kind in "iu":
        return column.astype(float)
    return column


def with_fitted_labels(column: "Series", fitted: "Series") -> "Series":
    """A new column of labels, written as the fitted one wrote them: 0.1 in float32, say, or "a" as bytes."""
    pandas = import_pandas()
    fitted = unmarked(fitted)
    if column.isna().all() or fitted.dtype.kind not in "fO":
        return column
    codes, distinct = pandas.factorize(column)
    labels = distinct.tolist()
    levels = fitted.unique().tolist()
    rewritten = list(labels)
    for i, index in enumerate(match_levels(labels, levels)):
        if index is not None:
            rewritten[i] = levels[index]
    if rewritten != labels:
        # A missing label has the code -1, and so takes the None at the end.
        values = pandas.Series([*rewritten, None]).iloc[codes]
        column = values.set_axis(column.index).rename(column.name)
    if column.dtype.kind == fitted.dtype.kind == "f":
        return column.astype(fitted.dtype)
    return column


def _kind_of_value(column: "Series") -> str:
    """What a column holds, in the words of a message: dates, durations, times with a zone, or neither."""
    if hasattr(column, "cat") and column.cat.categories.inferred_type.startswith("date"):
        column = as_times(column)
    if is_zoned(column):
        return "times with a zone"
    return {"M": "dates", "m": "durations"}.get(column.dtype.kind, "plain values")


def is_zoned(value: Data) -> bool:
    """Whether this is a time, or a column of times, with a zone."""
    return getattr(getattr(value, "dtype", value), "tz", None) is not None


def as_times(column: "Series") -> "Series":
    """Text or datetimes as a column of times. If they have zones, which may differ, it is in UTC."""
    pandas = import_pandas()
    codes, distinct = pandas.factorize(column)
    try:
        zoned = {pandas.Timestamp(item).tz is not None for item in distinct}
        if len(zoned) > 1:
            raise ValueError("it has times with a zone and times without")
        times = pandas.to_datetime(distinct.astype(object), utc=True in zoned)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot read {column.name!r} as times ({error}). Convert it, as pandas.to_datetime does."
        ) from None
    return pandas.Series(times.take(codes, fill_value=pandas.NaT), column.index, name=column.name)


def require_exact(labels: Data, name: str) -> None:
    """Refuse labels that are floats too long to have kept their last digits."""
    if labels.dtype.kind != "f":
        return
    values = np.asarray(labels)
    is_rounded = np.spacing(np.abs(values)) > 1
    if is_rounded.any():
        raise ValueError(
            f"{name} holds labels as long as {values[is_rounded][0]:.0f} in floating point, which "
            "has lost their last digits. A missing value makes pandas read integers so: read the column with "
            "dtype='Int64' or dtype=str."
        )


def closest_name(name: str, names: Sequence[str]) -> str | None:
    """The one of ``names`` that ``name`` may be a misspelling of, or None."""
    folded = {other.casefold().strip(): other for other in names}
    matches = difflib.get_close_matches(name.casefold(), folded, 1, _ALIKE)
    if not matches:
        return None
    return folded[matches[0]]


def did_you_mean(name: str | None) -> str:
    """A question to put in a message, with the space after it; or nothing, if there is no name to offer."""
    if not name:
        return ""
    return f"Did you mean {name!r}? "


def complete_rows(table: "DataFrame", columns: Sequence[str]) -> tuple[np.ndarray, str]:
    """Which rows have a value in each of these columns, and a phrase that counts the others."""
    missing = {name: table[name].isna().to_numpy(dtype=bool) for name in columns}
    complete = np.ones(len(table), bool)
    for is_missing in missing.values():
        complete &= ~is_missing
    counts = ", ".join(f"{gaps.sum()} in {name!r}" for name, gaps in missing.items() if gaps.any())
    phrase = f"{(~complete).sum()} of {len(table)} rows have missing values ({counts})"
    if not complete.any():
        raise ValueError(f"No row is complete: {phrase}. Fill them in, or leave a column out of the formula.")
    return complete, phrase


def require_size(rows: int, columns: float) -> None:
    """Refuse a matrix that the rows cannot determine, or that is beyond the limits, before it is built."""
    if columns >= rows:
        raise ValueError(
            f"Too few rows: {columns:,.0f} columns need more complete rows than the table's {rows:,}. Use "
            "fewer terms; a label with many levels can be a group, as in (1 | label)."
        )
    if columns > MAX_COLUMNS or rows * columns > _MAX_CELLS:
        raise ValueError(
            f"A design of {rows:,} rows by {columns:,.0f} columns is beyond the limit of {MAX_COLUMNS:,} "
            f"columns and {_MAX_CELLS:,} numbers. Use fewer terms; a label with many levels can be a group."
        )


def unmarked(value: Data) -> Data:
    """The values of a ``Factor`` or of a column of categories. Anything else is returned as it is."""
    if isinstance(value, Factor):
        return value.values
    if not hasattr(value, "cat"):
        return value
    if value.hasnans:
        return value.astype(object)
    return value.astype(value.cat.categories.dtype)


def has_rows(value: Data) -> bool:
    """Whether a value has an entry for each row. A vector of constants is a list, and has not."""
    return isinstance(value, Factor) or getattr(value, "ndim", 0) > 0


def is_categorical(value: Data) -> bool:
    """Whether a value holds labels: anything but numbers, times and durations."""
    return isinstance(value, Factor) or value.dtype.kind not in "iufMm"


def as_numbers(value: Data) -> np.ndarray:
    """float64 numbers. Dates count days from 1970, and durations count days."""
    value = unmarked(value)
    value = getattr(value, "asm8", value)  # One of pandas' times, in UTC.
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("M", "m"):
        return np.asarray(value, dtype=f"{kind}8[us]").astype(np.int64) / 86_400e6
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        if hasattr(value, "name"):
            what = f"column {value.name!r}"
        else:
            what = "the argument"
        raise ValueError(
            f"{what} must hold numbers ({error}). Convert it, as pandas.to_numeric does."
        ) from None


def labels_of(value: Data, name: str = "it") -> tuple[list[Hashable], np.ndarray]:
    """The levels that occur, in a factor's order or else sorted, and each row's index into them."""
    if hasattr(value, "cat"):
        value = Factor(unmarked(value), tuple(value.cat.categories))
    values = unmarked(value)
    if values.ndim > 1:
        raise ValueError("labels must be one column.")
    RowError.check(
        import_pandas().isna(values), "it has no value there. Drop those rows, or change the term."
    )
    if not isinstance(value, Factor):
        labels = read_labels(values, None, name)
        return labels.levels, labels.codes.numpy()
    codes, distinct = import_pandas().factorize(values)
    levels = distinct.tolist()
    position = {level: j for j, level in enumerate(value.levels)}
    order = np.argsort([position.get(level, len(position)) for level in levels], kind="stable")
    return [levels[j] for j in order], order.argsort()[codes]
