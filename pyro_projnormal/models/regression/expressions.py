"""What a formula may compute from the columns of a table.

A formula can come from a file, so it never reaches ``eval`` or a Python namespace. It can call the functions
in the tables below and no other: a ``Call`` of any other name cannot be built.
"""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ...data import Data, import_extra, warn_caller

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_ARITHMETIC: dict[str, Callable] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_ARITHMETIC |= {"**": np.power, "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_EQUALITY: dict[str, Callable] = {"==": operator.eq, "!=": operator.ne}
_ELEMENTWISE: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for names in (
        ("abs", "cos", "deg2rad", "degrees", "exp", "floor", "log", "log10", "log1p", "log2", "maximum"),
        ("minimum", "mod", "negative", "rad2deg", "radians", "sign", "sin", "sqrt", "square", "tan", "tanh"),
    )
    for name in names
}
# The transforms of formulae that learn from the fitted rows, and apply what they learned to new ones.
_LEARNING = ("bs", "cc", "center", "cr", "poly", "scale", "standardize", "tp")
_CATEGORIES = ("C", "T", "factor")
_FUNCTIONS = ("I", "Treatment", "c", *_CATEGORIES, *_LEARNING, *_ELEMENTWISE)


@dataclass(frozen=True)
class ColumnName:
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Constant:
    value: float | str | None

    def __str__(self) -> str:
        return "pi" if self.value == np.pi else repr(self.value)


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Expression", ...]
    keywords: tuple[tuple[str, "Expression"], ...] = ()

    def __post_init__(self) -> None:
        if self.function not in (*_FUNCTIONS, *_ARITHMETIC, *_EQUALITY):
            raise ValueError(
                f"A formula may not call {self.function}(). Compute that as a column of the table, or use "
                f"one of: {', '.join(_FUNCTIONS)}. A column name that holds brackets goes in `backquotes`."
            )

    @property
    def makes_labels(self) -> bool:
        return self.function in _CATEGORIES

    def __str__(self) -> str:
        if self.function == "negative" and isinstance(self.arguments[0], Constant | ColumnName):
            return f"-{self.arguments[0]}"
        if self.function not in _FUNCTIONS:
            nested = [isinstance(part, Call) and part.function not in _FUNCTIONS for part in self.arguments]
            sides = (
                f"({part})" if wrap else str(part) for part, wrap in zip(self.arguments, nested, strict=True)
            )
            return f" {self.function} ".join(sides)
        parts = [*map(str, self.arguments), *(f"{name}={value}" for name, value in self.keywords)]
        return f"{self.function}({', '.join(parts)})"


Expression: TypeAlias = ColumnName | Constant | Call


def columns_in(*expressions: Expression) -> list[str]:
    """The columns that these read, each once."""
    names: list[str] = []
    for expression in expressions:
        if isinstance(expression, ColumnName):
            names.append(expression.name)
        elif isinstance(expression, Call):
            names += columns_in(*expression.arguments, *(value for _, value in expression.keywords))
    return list(dict.fromkeys(names))


class Categories(NamedTuple):
    """Values that the formula marks as labels, and the level that the others are compared with."""

    values: "Series"
    reference: Hashable = None


class Evaluator:
    """Computes expressions. Splines and scalings keep what they learn from the first table that they see."""

    def __init__(self) -> None:
        self._learned: dict[Call, tuple[Callable, float, float]] = {}

    def value(self, expression: Expression, table: "DataFrame") -> Data:
        """A column as it is, a constant, an array with a row per row of the table, or ``Categories``."""
        if isinstance(expression, Constant):
            return expression.value
        if isinstance(expression, ColumnName):
            return table[expression.name]
        arguments = [self.value(part, table) for part in expression.arguments]
        keywords = {name: self.value(part, table) for name, part in expression.keywords}
        try:
            with np.errstate(all="ignore"):  # The caller names the row that is not finite.
                return self._apply(expression, arguments, keywords)
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(f"Cannot compute {expression}: {error}") from None

    def numbers(self, expression: Expression, table: "DataFrame") -> np.ndarray:
        """Finite numbers, of shape (rows, columns)."""
        values = as_numbers(self.value(expression, table))
        if values.shape[:1] != (len(table),) or not columns_in(expression):
            raise ValueError(f"{expression} does not give a value for each row. Use a column in it.")
        values = values.reshape(len(table), -1)
        if (bad := ~np.isfinite(values).all(1)).any():
            raise ValueError(
                f"{expression} is {values[bad][0].sum()} in row {table.index[bad][0]} of the table "
                f"({bad.sum()} of {len(table)} rows are not finite). Drop those rows, or change the term."
            )
        return values

    def _apply(self, call: Call, arguments: list[Data], keywords: dict[str, Data]) -> Data:
        name = call.function
        if call.makes_labels:
            return _categories(*arguments, **keywords)
        if name in _LEARNING:
            return self._transform(call, as_numbers(arguments[0]), arguments[1:], keywords)
        if name in ("I", "Treatment"):
            (value,) = (*arguments, *keywords.values())
            return value
        if keywords:
            raise TypeError(f"it takes no argument called {next(iter(keywords))}.")
        if name == "c":
            return np.array(arguments, dtype=float)
        if name in _EQUALITY:
            return np.asarray(_EQUALITY[name](*arguments))
        function: Data = _ARITHMETIC.get(name) or _ELEMENTWISE[name]
        # NumPy would take one more argument as the place to write its result.
        if len(arguments) != function.nin:
            raise TypeError(f"it takes {function.nin} argument(s), not {len(arguments)}.")
        return function(*map(as_numbers, arguments))

    def _transform(self, call: Call, x: np.ndarray, options: list[Data], keywords: dict[str, Data]) -> Data:
        if call not in self._learned:
            transforms = import_extra("formulae.transforms", "regression", "pn.Regression").TRANSFORMS
            sizes = [*options, keywords.get("df"), keywords.get("degree")]
            if call.function != "cc" and any(isinstance(size, int) and size > len(x) for size in sizes):
                raise ValueError(f"it asks for more columns than the {len(x)} rows can determine.")
            low, high = keywords.get("lower_bound", x.min()), keywords.get("upper_bound", x.max())
            self._learned[call] = transforms[call.function](), low, high
        transform, low, high = self._learned[call]
        if call.function == "bs" and (outside := (x < low) | (x > high)).any():
            warn_caller(
                f"{call} was fitted from {low:g} to {high:g}. {outside.sum()} of {len(x)} rows lie outside "
                "that, where it goes on as a polynomial. Do not rely on those; cr() goes on as a line."
            )
        return transform(x, *options, **keywords)


def _categories(values: Data, ref: Hashable = None) -> Categories:
    return Categories(values.values if isinstance(values, Categories) else values, ref)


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
