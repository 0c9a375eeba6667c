"""The functions that a formula may call, by their names in R and in Python.

A formula can come from a file, so it never reaches ``eval`` or a Python namespace. It can call what is in the
tables at the end of this module, and nothing else. Saved fits name these functions, so what one computes must
not change: ``format1`` shows how to keep an old meaning if it has to.

A value is a constant, a list of constants (R's vector), a column, an array of rows, or a ``Factor``.
"""

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..data import Data, decoded, few, match_levels, warn_caller
from . import bases
from .table import (
    MAX_COLUMNS,
    Factor,
    RowError,
    as_numbers,
    as_times,
    has_rows,
    import_pandas,
    is_zoned,
    labels_of,
    unmarked,
)

# This many significant digits tell any two float64 numbers apart.
_ALL_DIGITS = 17
_NOT_A_NUMBER = "it tests a value that is not a number. Drop those rows, or change the term."


# Arithmetic


def _elementwise(function: Callable, count: int | None, *arguments: Data) -> Data:
    """Apply a function of ``count`` arrays of numbers, or of any number of them."""
    if count is None and not arguments:
        raise TypeError("it takes one or more argument(s), not 0.")
    if count is not None and len(arguments) != count:
        raise TypeError(f"it takes {count} argument(s), not {len(arguments)}.")
    _require_one_clock(arguments)
    return _broadcast(function, arguments, [as_numbers(part) for part in arguments])


def _broadcast(function: Callable, arguments: Sequence[Data], values: Sequence[Data]) -> Data:
    """``function(*values)``, for the values of these arguments. A column goes with each column of a matrix.

    If no argument has rows, the result is a constant or a list of them.
    """
    if not any(map(has_rows, arguments)):
        return np.asarray(function(*values)).tolist()
    if any(isinstance(part, list) and len(part) != 1 for part in arguments):
        raise ValueError(
            "a vector cannot be paired with the rows. To test for any of its values, write %in%."
        )
    if any(np.ndim(value) == 2 for value in values):
        values = [_as_matrix(value) for value in values]
    return np.asarray(function(*values))


def _as_matrix(value: Data) -> Data:
    """A column as a matrix of one column. A constant or a matrix is left as it is."""
    if np.ndim(value) == 1:
        return value[:, None]
    return value


def _divided(function: np.ufunc, x: Data, y: Data) -> Data:
    """A remainder or a quotient. That of an integer column is exact, however long its numbers are."""
    x = unmarked(x)
    if has_rows(x) and x.dtype.kind in "iu" and x.dtype.itemsize == 8 and isinstance(y, int) and y > 0:
        return function(np.asarray(x), x.dtype.type(y)).astype(float)
    return _elementwise(function, 2, x, y)


def _round(x: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """R's ``round``: the nearer in floating point of the two candidates, and the even one if they tie."""
    scale = 10.0 ** np.floor(digits + 0.5)
    steps = np.floor(x * scale)
    down = steps / scale
    up = np.ceil(x * scale) / scale
    is_tied = x - down == up - x
    goes_down = (x - down < up - x) | (is_tied & (steps % 2 == 0))
    return np.where(goes_down, down, up)


def _log(x: np.ndarray, base: np.ndarray) -> np.ndarray:
    """The logarithm to a base. It is exact at the powers of 10 and of 2, which matters under ``floor``."""
    return np.where(base == 10, np.log10(x), np.where(base == 2, np.log2(x), np.log(x) / np.log(base)))


def _combine(*items: Data) -> list:
    """R's ``c``: constants and vectors, joined into one vector."""
    if any(map(has_rows, items)):
        raise ValueError("a vector holds constants. To set columns side by side, write cbind().")
    combined = []
    for item in items:
        if isinstance(item, list):
            combined += item
        else:
            combined.append(item)
    return combined


def _bind_columns(*columns: Data) -> np.ndarray:
    """R's ``cbind``: columns side by side, as a matrix."""
    if not all(map(has_rows, columns)):
        raise ValueError("each argument must be a column.")
    return np.column_stack([_as_numeric(column) for column in columns])


def _sequence(start: Data = 1, to: Data = None, by: Data = None, length_out: Data = None) -> list:
    """R's ``seq``, from any two of ``to``, ``by`` and ``length.out``."""
    if not all(isinstance(end, int | float | None) for end in (start, to, by)):
        raise ValueError(
            "a sequence runs between numbers. An interaction of columns goes outside any function."
        )
    if length_out is not None:
        count = bases.whole_number(length_out, "length.out", 1, MAX_COLUMNS)
        if to is not None and by is not None:
            raise ValueError("give only two of to, by and length.out.")
        if to is None and by is None:
            to = start + count - 1
        elif to is None:
            to = start + (count - 1) * by
        return np.linspace(start, to, count).tolist()
    if to is None:  # seq(5) is 1:5.
        to = start
        start = 1
    if by is None and to >= start:
        by = 1
    elif by is None:
        by = -1
    # As in R, the last value may overshoot by rounding, and is then moved back to ``to``.
    count = bases.whole_number(((to - start) / by + 1e-10) // 1 + 1, "its length", 1, MAX_COLUMNS)
    values = [start + i * by for i in range(count)]
    if by > 0:
        return [min(value, to) for value in values]
    return [max(value, to) for value in values]


# Logic and comparisons


def _truth(x: np.ndarray) -> np.ndarray:
    """Numbers as truth values. A NaN is neither, and is refused."""
    RowError.check(np.isnan(x), _NOT_A_NUMBER)
    return x != 0


def _logical(function: Callable, count: int, *arguments: Data) -> Data:
    """Apply a function of ``count`` truth values, row by row."""
    return _elementwise(lambda *parts: function(*map(_truth, parts)), count, *arguments)


def _if_else(test: Data, yes: Data, no: Data) -> Data:
    """R's ``ifelse``. If either outcome is text, both become text."""
    if not has_rows(test) and (has_rows(yes) or has_rows(no)):
        raise ValueError("its test must use a column.")
    if _is_text(yes) or _is_text(no):
        sides = [_spelt(yes), _spelt(no)]
    else:
        sides = [_plain(yes), _plain(no)]
    return _broadcast(np.where, (test, yes, no), [_truth(as_numbers(test)), *sides])


def _compare(function: Callable, left: Data, right: Data) -> Data:
    """Apply a comparison. An ordered factor is compared by the order of its levels."""
    if function not in (operator.eq, operator.ne):
        order = _ordered_levels(left) or _ordered_levels(right)
        if order and (_is_text(order) or (_is_among(left, order) and _is_among(right, order))):
            return function(_positions(left, order), _positions(right, order))
        if (_is_text(left) or _is_text(right)) and not (_is_time(left) or _is_time(right)):
            raise ValueError("text has no order. Convert it, or write ordered(f, levels=c(...)) or %in%.")
    return _broadcast(function, (left, right), _comparable(left, right))


def _ordered_levels(value: Data) -> tuple[Hashable, ...]:
    """The levels of an ordered factor. Any other value has none."""
    if isinstance(value, Factor) and value.ordered:
        return value.levels
    return ()


def _among(values: Data, choices: Data) -> np.ndarray:
    """R's ``%in%``: whether each row is one of the constants in ``choices``."""
    if has_rows(choices) or not has_rows(values):
        raise ValueError("it needs a column on its left, and values such as c('a', 'b') on its right.")
    found = [np.asarray(operator.eq(*_comparable(values, choice))) for choice in _combine(choices)]
    return reduce(operator.or_, found)


def _comparable(*sides: Data) -> list[Data]:
    """The sides as one kind of value. Text beside a time is a time; as in R, a number beside text is text."""
    sides = tuple(_decoded_column(side) for side in sides)
    if any(map(_is_time, sides)):
        sides = tuple(_text_as_time(side) for side in sides)
        _require_one_clock(sides)
    elif any(map(_is_text, sides)):
        return [_spelt(side) for side in sides]
    values = [_plain(side) for side in sides]
    for value in values:
        RowError.check(value != value, _NOT_A_NUMBER)
    return values


def _decoded_column(value: Data) -> Data:
    """A column of bytes as text, which a formula's own text can equal. Anything else is left as it is."""
    values = unmarked(value)
    if not has_rows(values) or values.dtype.kind != "O":
        return value
    if import_pandas().api.types.infer_dtype(values) != "bytes":
        return value
    return np.array([decoded(item) for item in values], object)


def _plain(value: Data) -> Data:
    """A constant, or an array. Times become numbers, and integers keep all their digits."""
    if _is_time(value) or getattr(getattr(value, "dtype", None), "kind", None) == "m":
        return as_numbers(value)
    if has_rows(value) or isinstance(value, list):
        return np.asarray(unmarked(value))
    return value


def _is_text(value: Data) -> bool:
    """Whether a value is text, or holds some."""
    value = unmarked(value)
    if has_rows(value) and value.dtype.kind in "biufMm":
        return False
    if not np.ndim(value):
        return isinstance(value, str)
    return any(isinstance(item, str) for item in value)


def spelling(label: Hashable) -> str:
    """A value as R's ``as.character`` writes it, but that a whole number always has all its digits."""
    if isinstance(label, bool):
        return str(label).upper()
    if not isinstance(label, float):
        return str(label)
    if label.is_integer():
        return str(int(label))
    return f"{label:.15g}".replace("inf", "Inf")


def _spelt(value: Data) -> Data:
    """R's ``as.character``: the ``spelling`` of a constant, or of each item of a vector or a column."""
    if not has_rows(value):
        if isinstance(value, list):
            return np.array([*map(spelling, value)], object)
        return spelling(value)
    levels, codes = labels_of(value)
    return np.array([*map(spelling, levels)], object)[codes]


# Times


def _is_time(value: Data) -> bool:
    """Whether a value is a date or a time, or a column of them."""
    return getattr(getattr(unmarked(value), "dtype", None), "kind", None) == "M" or hasattr(value, "tzinfo")


def _as_time(x: Data, tz: str | None = None) -> Data:
    """Text as times. Those that have no zone are put in ``tz``."""
    if not _is_text(x) or isinstance(x, list):
        raise ValueError("it takes text, such as '2024-05-01'.")
    texts = [x]
    if has_rows(x):
        texts = unmarked(x)
    times = as_times(import_pandas().Series(texts, name="the text"))
    if tz is not None and not is_zoned(times):
        times = times.dt.tz_localize(tz)
    if has_rows(x):
        return times
    return times.iloc[0]


def _text_as_time(value: Data) -> Data:
    """Text as times. Anything else is left as it is."""
    if _is_text(value):
        return _as_time(value)
    return value


def _as_date(x: Data) -> Data:
    """Times without a zone, or text, as the midnights that begin their days."""
    if _is_time(x):
        times = unmarked(x)
    else:
        times = _as_time(x)
    if is_zoned(times):
        raise ValueError("the date of a time depends on its zone. Compute it as a column of the table.")
    if has_rows(times):
        return times.dt.normalize()
    return times.normalize()


def _require_one_clock(values: Sequence[Data]) -> None:
    """Refuse to combine times that have a zone with times that have none."""
    if len({is_zoned(unmarked(value)) for value in values if _is_time(value)}) > 1:
        raise ValueError(
            "it mixes times with a zone and times without. Give each a zone, by .dt.tz_localize in the table "
            "or as.POSIXct('2024-05-01', tz='UTC') in the formula."
        )


# Factors


class Levels(NamedTuple):
    """Marks values as labels with this order. With ``labels``, each level is renamed to its own."""

    levels: tuple[Hashable, ...]
    ordered: bool = False
    labels: tuple[Hashable, ...] | None = None

    def __call__(self, x: Data, *_: Data, **__: Data) -> Factor:
        if self.labels is None:
            return Factor(unmarked(x), self.levels, self.ordered)
        values = np.array(self.labels, object)[_positions(x, self.levels)]
        return Factor(values, tuple(dict.fromkeys(self.labels)), self.ordered)


class Interaction(NamedTuple):
    """Joins the labels of several columns into one."""

    levels: tuple[str, ...]
    sep: str

    def __call__(self, *columns: Data, **_: Data) -> Factor:
        return Factor(_paste(*columns, sep=self.sep), self.levels)


class Bins(NamedTuple):
    """The interval that each number is in, as one of ``labels``, or without those as its number from 1."""

    breaks: np.ndarray
    labels: tuple[Hashable, ...] | None
    right: bool
    include_lowest: bool
    ordered: bool

    def __call__(self, x: Data, *_: Data, **__: Data) -> Data:
        breaks = self.breaks
        if getattr(x, "dtype", None) == np.float32:
            # 0.2 must fall where the break 0.2 puts it, though it is stored a little larger.
            breaks = breaks.astype(np.float32)
        x = as_numbers(x)
        count = len(breaks) - 1
        if self.right:
            bins = np.array(breaks.searchsorted(x, "left"))
            if self.include_lowest:
                bins[x == breaks[0]] = 1
        else:
            bins = np.array(breaks.searchsorted(x, "right"))
            if self.include_lowest:
                bins[x == breaks[-1]] = count
        RowError.check(
            (bins < 1) | (bins > count),
            f"it is in no interval from {self.breaks[0]:g} to {self.breaks[-1]:g}. Widen the breaks, as -Inf "
            "and Inf do, or pass include.lowest=TRUE for a value on the outermost, or drop those rows.",
        )
        if self.labels is None:
            return bins
        return Factor(
            np.array(self.labels, object)[bins - 1], tuple(dict.fromkeys(self.labels)), self.ordered
        )


def _matches(wanted: Sequence[Hashable], levels: Sequence[Hashable]) -> list[int]:
    """The index among the levels of each label, or −1. As in R, the text "2" matches the number 2."""
    by_spelling = {spelling(level): j for j, level in enumerate(levels)}
    for j, level in enumerate(levels):
        if isinstance(level, float) and float(np.float32(level)) == level:
            by_spelling.setdefault(str(np.float32(level)), j)  # As it was typed: "0.2".
    positions = []
    for label, index in zip(wanted, match_levels(wanted, levels), strict=True):
        if index is None:
            index = by_spelling.get(spelling(label), -1)
        positions.append(index)
    return positions


def _is_among(value: Data, levels: Sequence[Hashable]) -> bool:
    """Whether a constant, or every row of a column, is one of the levels."""
    if has_rows(value):
        return -1 not in _matches(labels_of(value)[0], levels)
    return -1 not in _matches([value], levels)


def _positions(value: Data, levels: Sequence[Hashable]) -> np.ndarray:
    """The index among the levels of a constant, or of each row. A value that is no level is refused."""
    if has_rows(value):
        found, codes = labels_of(value)
        positions = np.array(_matches(found, levels))[codes]
    else:
        positions = np.array(_matches([value], levels))[0]
    RowError.check(positions < 0, f"it has a value that is not among the levels, {few(levels)}.")
    return positions


def _occurring(x: Data) -> list[Hashable]:
    """The levels that occur in a column, in order."""
    if not has_rows(x):
        raise ValueError("its first argument must be a column.")
    return labels_of(x)[0]


def _as_factor(
    x: Data, ref: Data = None, levels: Data = None, ordered: Data = None, *, frequencies: Data
) -> Levels:
    """The levels in the order given, or else in that of ``x``, with the reference moved to the front."""
    found = _occurring(x)
    if isinstance(ref, list):
        levels = ref
        ref = None
    if levels is not None:
        levels = _given_levels(_combine(levels), found)
    elif isinstance(x, Factor):
        levels = list(x.levels)
    else:
        levels = found
    if ref is not None:
        if has_rows(ref) or not _is_among(ref, found):
            raise ValueError(f"the reference is not among its levels, {few(found)}.")
        reference = found[_matches([ref], found)[0]]
        levels = [reference, *(level for level in levels if level != reference)]
    if ordered is None:
        ordered = isinstance(x, Factor) and x.ordered
    return Levels(tuple(levels), bool(ordered))


def _given_levels(given: list[Hashable], found: list[Hashable]) -> list[Hashable]:
    """The levels that a formula lists, written as the rows write them. They must include all that occur."""
    levels = list(given)
    for i, j in enumerate(_matches(given, found)):
        if j >= 0:
            levels[i] = found[j]
    others = set(found).difference(levels)
    if others:
        raise ValueError(f"levels lacks {few(sorted(map(str, others)))}. Add them, or drop their rows.")
    if len(set(levels)) < len(levels):
        raise ValueError("levels has one of them twice.")
    return levels


def _factor(x: Data, levels: Data = None, labels: Data = None, **options: Data) -> Levels:
    """R's ``factor``, by default with the levels that occur. One value for ``levels`` is a reference."""
    if levels is not None and not isinstance(levels, list):
        options["ref"] = levels
        levels = None
    if levels is None:
        levels = _occurring(x)
    learned = _as_factor(x, levels=levels, **options)
    if labels is None:
        return learned
    if isinstance(labels, str):
        labels = [f"{labels}{j + 1}" for j in range(len(learned.levels))]
    labels = _combine(labels)
    if len(labels) != len(learned.levels):
        raise ValueError(f"it has {len(labels)} labels for {len(learned.levels)} levels.")
    return learned._replace(labels=tuple(labels))


def _relevel(x: Data, ref: Data, *, frequencies: Data) -> Levels:
    """R's ``relevel``. A number is the position of a factor's level; any other ``ref`` is the level."""
    levels: Sequence[Hashable] = ()
    if isinstance(x, Factor):
        levels = x.levels
    elif _is_text(x):
        levels = _occurring(x)
    if isinstance(ref, int | float) and ref in range(1, len(levels) + 1):
        number = ref
        ref = levels[int(ref) - 1]
        if number in levels and number != ref:
            warn_caller(
                f"relevel() takes {number} as a position, as R does, so the reference is {ref!r}. For the "
                f"level {number} itself, write ref='{number}'."
            )
    return _as_factor(x, ref, frequencies=frequencies)


def _paste(*columns: Data, sep: str = " ") -> np.ndarray:
    """R's ``paste``: the text of each row's values, joined by ``sep``."""
    parts = [np.asarray(_spelt(column), object) for column in columns]
    return _broadcast(lambda *texts: reduce(lambda left, right: left + sep + right, texts), columns, parts)


def _interaction(*columns: Data, drop: bool = False, sep: str = ".", frequencies: Data) -> Interaction:
    """The combinations that occur, with the first column varying fastest."""
    if not columns or not all(map(has_rows, columns)):
        raise ValueError("each argument must be a column.")
    order = np.lexsort([labels_of(column)[1] for column in columns])
    return Interaction(tuple(dict.fromkeys(_paste(*columns, sep=sep)[order])), sep)


def _cut(
    x: Data,
    breaks: Data,
    labels: Data = None,
    include_lowest: Data = False,
    right: Data = None,
    dig_lab: Data = 3,
    ordered_result: Data = False,
    *,
    frequencies: Data,
) -> Bins:
    """R's ``cut``. One number of ``breaks`` divides the range evenly, and widens it by 0.1% at each end."""
    if right is None:
        right = not _is_time(x)
    breaks = np.sort(bases.vector(breaks, "breaks"))
    if len(breaks) == 1:
        x = bases.finite_column(x)
        count = bases.whole_number(breaks.item(), "the number of intervals", 2, MAX_COLUMNS)
        breaks = np.linspace(x.min(), x.max(), count + 1)
        breaks[0] -= np.ptp(x) / 1000
        breaks[-1] += np.ptp(x) / 1000
    if not has_rows(x) or len(breaks) < 2 or not (np.diff(breaks) > 0).all():
        raise ValueError(f"it needs a column, and breaks that all differ, not {few(breaks.tolist())}.")
    if labels is None:
        labels = tuple(_interval_labels(breaks, right, include_lowest, dig_lab))
    elif labels is False:
        labels = None
    else:
        labels = tuple(_combine(labels))
        if len(labels) != len(breaks) - 1:
            raise ValueError(f"it has {len(labels)} labels for {len(breaks) - 1} intervals.")
    return Bins(breaks, labels, bool(right), bool(include_lowest), bool(ordered_result))


def _interval_labels(breaks: np.ndarray, right: bool, include_lowest: bool, least_digits: Data) -> list[str]:
    """R's names for the intervals, such as "(0,4]", with enough digits to tell the breaks apart."""
    for digits in range(bases.whole_number(least_digits, "dig.lab", 1, _ALL_DIGITS), _ALL_DIGITS + 1):
        ends = [f"{end + 0:.{digits}g}".replace("inf", "Inf") for end in breaks]  # Adding 0 turns −0 into 0.
        if len(set(ends)) == len(ends):
            break
    if right:
        labels = [f"({low},{high}]" for low, high in itertools.pairwise(ends)]
        if include_lowest:
            labels[0] = f"[{ends[0]},{ends[1]}]"
    else:
        labels = [f"[{low},{high})" for low, high in itertools.pairwise(ends)]
        if include_lowest:
            labels[-1] = f"[{ends[-2]},{ends[-1]}]"
    return labels


def _as_numeric(x: Data) -> Data:
    """R's ``as.numeric``. A factor gives the positions of its levels, from 1."""
    if isinstance(x, Factor):
        return _positions(x, x.levels) + 1.0
    return _elementwise(np.positive, 1, x)


# The tables

_SIGNS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_NUMPY_NAMES = (
    *("abs", "ceil", "exp", "expm1", "floor", "log10", "log1p", "log2", "maximum", "minimum", "mod"),
    *("negative", "positive", "sign", "sqrt", "square", "trunc"),
    *("deg2rad", "degrees", "rad2deg", "radians"),
    *("cos", "cosh", "sin", "sinh", "tan", "tanh", "arccos", "arcsin", "arcsinh", "arctan", "arctan2"),
)
_UFUNCS = {name: getattr(np, name) for name in _NUMPY_NAMES}
# R's names: acos for arccos, and so on.
_UFUNCS |= {name.replace("arc", "a"): ufunc for name, ufunc in _UFUNCS.items()}
_UFUNCS |= {"ceiling": np.ceil, "plogis": expit, "qlogis": logit}

OPERATORS: dict[str, Callable] = {
    **{sign: partial(_elementwise, ufunc, 2) for sign, ufunc in _SIGNS.items()},
    **{sign: partial(_compare, getattr(operator, name)) for sign, name in _COMPARISONS.items()},
    "%%": partial(_divided, np.mod),
    "%/%": partial(_divided, np.floor_divide),
    "%in%": _among,
    "&": partial(_logical, operator.and_, 2),
    "|": partial(_logical, operator.or_, 2),
    "!": partial(_logical, np.logical_not, 1),
    ":": _sequence,
}
# These compute each row from that row alone.
FUNCTIONS: dict[str, Callable] = {
    **OPERATORS,
    **{name: partial(_elementwise, ufunc, ufunc.nin) for name, ufunc in _UFUNCS.items()},
    "I": lambda x: x,
    "Treatment": lambda reference: reference,
    "as.character": lambda x: _spelt(x),
    "as.Date": _as_date,
    "as.double": _as_numeric,
    "as.integer": lambda x: _elementwise(np.trunc, 1, _as_numeric(x)),
    "as.logical": partial(_logical, np.asarray, 1),
    "as.numeric": _as_numeric,
    "as.POSIXct": _as_time,
    "c": _combine,
    "cbind": _bind_columns,
    "cospi": partial(_elementwise, lambda x: np.cos(np.pi * x), 1),
    "sinpi": partial(_elementwise, lambda x: np.sin(np.pi * x), 1),
    "ifelse": _if_else,
    "log": lambda x, base=math.e: _elementwise(_log, 2, x, base),
    "paste": _paste,
    "paste0": partial(_paste, sep=""),
    "pmax": partial(_elementwise, lambda *parts: reduce(np.maximum, parts), None),
    "pmin": partial(_elementwise, lambda *parts: reduce(np.minimum, parts), None),
    "round": lambda x, digits=0: _elementwise(_round, 2, x, digits),
    "seq": _sequence,
    "xor": partial(_logical, operator.xor, 2),
}
# These learn from the fitted rows, and return the transform that computes any rows.
LEARNERS: dict[str, Callable] = {
    **dict.fromkeys(("C", "T", "as.factor"), _as_factor),
    **dict.fromkeys(("factor", "droplevels"), _factor),
    **dict.fromkeys(("ordered", "as.ordered"), partial(_factor, ordered=True)),
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
    "bs": bases.b_spline,
    "ns": bases.natural_spline,
    "cc": bases.cyclic_spline,
    "cr": bases.cubic_regression_spline,
    "tp": bases.thin_plate_spline,
    "poly": bases.polynomial,
    "polym": bases.polynomial,
    "scale": bases.scaling,
    "standardize": partial(bases.scaling, ddof=0),
    "center": partial(bases.scaling, scale=False),
    **{name: partial(bases.statistic, name) for name in bases.STATISTICS},
}
# These only mark their first argument as labels.
LABELLING = (
    "C",
    "T",
    "as.character",
    "as.factor",
    "as.ordered",
    "droplevels",
    "factor",
    "ordered",
    "relevel",
)
# What to write in place of a function that other packages have.
_INSTEAD = {
    "s": "For a smooth term, write ns(x, df=4).",
    "circular": "Name the column alone, and pass its unit to pn.Regression.",
    "is.na": "Rows with a missing value are dropped first, so fill them in the table.",
    "offset": "To measure the response from another column, write it as I(y - origin).",
}


def require_function(name: str) -> None:
    """Refuse a name that is not in the tables above, and say what to write instead."""
    if name not in FUNCTIONS and name not in LEARNERS:
        known = sorted({*FUNCTIONS, *LEARNERS}.difference(OPERATORS), key=str.lower)
        general = (
            "Compute that as a column of the table, or if it is a column's name, put it in `backquotes`. "
            f"The functions are: {', '.join(known)}."
        )
        raise ValueError(f"A formula may not call {name}(). {_INSTEAD.get(name, general)}")
