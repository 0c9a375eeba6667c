"""The functions that a formula may call, by their names in R and in Python.

A formula can come from a file, so it never reaches ``eval`` or a Python namespace. It can call what is in the
tables of this module, and nothing else.
"""

import operator
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..data import Data, few, import_extra, warn_caller

# What a function has learned from the fitted rows, to be applied to any rows.
Learned: TypeAlias = Callable[[np.ndarray], Data]


class Categories(NamedTuple):
    """Values that the formula marks as labels, and the levels that it puts first."""

    values: Data
    leading: tuple[Hashable, ...] = ()


def as_numbers(value: Data) -> np.ndarray:
    """float64 numbers. Dates count days from 1970, and durations count days."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("M", "m"):
        return np.asarray(value, dtype=f"{kind}8[us]").astype(np.int64) / 86_400e6
    if isinstance(value, Categories):
        raise ValueError("categories cannot be used as numbers.")
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        what = f"column {value.name!r}" if hasattr(value, "name") else repr(value)
        raise ValueError(
            f"{what} must hold numbers ({error}). Convert it, as pandas.to_numeric does."
        ) from None


def unmarked(value: Data) -> Data:
    return value.values if isinstance(value, Categories) else value


def _elementwise(function: np.ufunc, *arguments: Data) -> np.ndarray:
    # NumPy would take one more argument as the place to write its result.
    if len(arguments) != function.nin:
        raise TypeError(f"it takes {function.nin} argument(s), not {len(arguments)}.")
    return function(*map(as_numbers, arguments))


def _compared(function: Callable, left: Data, right: Data) -> np.ndarray:
    return np.asarray(function(unmarked(left), unmarked(right)))


def _among(values: Data, choices: Data) -> np.ndarray:
    wanted = set(choices if isinstance(choices, list) else [choices])
    return np.array([value in wanted for value in unmarked(values)])


def _as_labels(
    values: Data, ref: Data = None, levels: list | None = None, ordered: bool = False
) -> Categories:
    """Levels are coded alike whether or not they are ``ordered``."""
    if isinstance(ref, list):
        ref, levels = None, ref
    leading = values.leading if isinstance(values, Categories) else ()
    if levels is not None:
        found = set(unmarked(values))
        if others := found.difference(levels):
            raise ValueError(f"levels lacks {few(sorted(map(str, others)))}. Add them, or drop their rows.")
        leading = tuple(level for level in levels if level in found)
    return Categories(unmarked(values), leading if ref is None else (ref, *leading))


def _transform(name: str, x: np.ndarray, *options: Data, **keywords: Data) -> Learned:
    """One of the transforms of formulae, which learn at their first call."""
    sizes = [*options[name == "cc" :], keywords.get("df"), keywords.get("degree")]
    if any(isinstance(size, int) and size > len(x) for size in sizes):
        raise ValueError(f"it asks for more columns than the {len(x)} rows can determine.")
    if "Boundary.knots" in keywords:
        keywords["lower_bound"], keywords["upper_bound"] = keywords.pop("Boundary.knots")
    if "intercept" in keywords:
        keywords["center"] = not keywords.pop("intercept")
    if keywords.get("knots") is not None:
        keywords["knots"] = np.atleast_1d(as_numbers(keywords["knots"]))
    transform = import_extra("formulae.transforms", "regression", "pn.Regression").TRANSFORMS[name]()
    transform(x, *options, **keywords)
    return lambda new: transform(new, *options, **keywords)


def _b_spline(x: np.ndarray, df: Data = None, knots: Data = None, degree: int = 3, **rest: Data) -> Learned:
    if df is None and knots is None:
        knots = []
    spline = _transform("bs", x, df=df, knots=knots, degree=degree, **rest)
    low, high = rest.get(
        "Boundary.knots", (rest.get("lower_bound", x.min()), rest.get("upper_bound", x.max()))
    )

    def basis(new: np.ndarray) -> np.ndarray:
        if (outside := (new < low) | (new > high)).any():
            warn_caller(
                f"bs() was fitted from {low:g} to {high:g}. {outside.sum()} of {len(new)} rows lie outside "
                "that, where it goes on as a polynomial. Do not rely on those; ns() goes on as a line."
            )
        return spline(new)

    return basis


def _natural_spline(x: np.ndarray, df: int = 1, knots: Data = None, **rest: Data) -> Learned:
    """R puts the knots at quantiles of the rows, where ``cr`` takes those of the distinct values."""
    if knots is None:
        if not (isinstance(df, int) and 0 < df <= len(x)):
            raise ValueError(f"df must be a whole number from 1 to the number of rows, not {df!r}.")
        knots = np.quantile(x, np.linspace(0, 1, df + 1 - bool(rest.get("intercept")))[1:-1])
    return _transform("cr", x, knots=knots, **rest)


def _scaled(x: np.ndarray, center: float = True, scale: float = True) -> Learned:
    middle = x.mean() if center is True else center
    spread = np.sqrt(np.square(x - middle).mean()) if scale is True else scale or 1
    return lambda new: (new - middle) / spread


def _statistic(function: Callable, x: np.ndarray) -> Learned:
    value = float(function(x))
    return lambda new: value


_SIGNS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "%%": np.mod}
_SIGNS |= {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_NUMPY = {
    name: getattr(np, name)
    for names in (
        ("abs", "cos", "deg2rad", "degrees", "exp", "floor", "log10", "log1p", "log2", "maximum", "minimum"),
        ("mod", "negative", "rad2deg", "radians", "sign", "sin", "sqrt", "square", "tan", "tanh"),
    )
    for name in names
} | {"pmax": np.maximum, "pmin": np.minimum, "atan2": np.arctan2, "arctan2": np.arctan2}
_STATISTICS: dict[str, Callable] = {"mean": np.mean, "median": np.median, "min": np.min, "max": np.max}
_STATISTICS |= {"sd": partial(np.std, ddof=1)}

OPERATORS: dict[str, Callable] = {sign: partial(_elementwise, ufunc) for sign, ufunc in _SIGNS.items()}
OPERATORS |= {"==": partial(_compared, operator.eq), "!=": partial(_compared, operator.ne), "%in%": _among}
LABELLING = ("C", "T", "factor", "as.factor", "as.character", "ordered", "relevel")
# These take the values of their arguments as they are.
PLAIN: dict[str, Callable] = {
    "I": lambda x: x,
    **dict.fromkeys(LABELLING, _as_labels),
    "Treatment": lambda reference: reference,
    "as.numeric": lambda x: as_numbers(unmarked(x)),
    "c": lambda *items: [item.item() if isinstance(item, np.generic) else item for item in items],
    "ifelse": lambda test, yes, no: np.where(as_numbers(test), unmarked(yes), unmarked(no)),
    "log": lambda x, base=np.e: np.log(as_numbers(x)) / np.log(as_numbers(base)),
    **{name: partial(_elementwise, ufunc) for name, ufunc in _NUMPY.items()},
}
# These take numbers and options, and keep what they learn from the fitted rows.
LEARNING: dict[str, Callable[..., Learned]] = {
    "bs": _b_spline,
    "ns": _natural_spline,
    **{name: partial(_transform, name) for name in ("cc", "cr", "tp", "poly")},
    **{"scale": _scaled, "standardize": _scaled, "center": lambda x: _scaled(x, scale=False)},
    **{name: partial(_statistic, function) for name, function in _STATISTICS.items()},
}
# What to write in place of a function that other packages have.
_INSTEAD = {
    "s": "For a smooth term, write ns(x, df=4).",
    "circular": "Name the column of angles alone, and pass its unit to pn.Regression.",
    "interaction": "Write a:b.",
    "offset": "To measure angles from another column, write the response as I(heading - bearing).",
}


def require_function(name: str) -> None:
    if name not in (*OPERATORS, *PLAIN, *LEARNING):
        general = (
            "Compute that as a column of the table, or if it is a column's name, put it in `backquotes`. "
            f"The functions are: {', '.join([*LEARNING, *PLAIN])}."
        )
        raise ValueError(f"A formula may not call {name}(). {_INSTEAD.get(name, general)}")
