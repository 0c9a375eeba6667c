"""What a variable of a formula computes: a tree of columns, constants and calls, and its evaluator."""

import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..data import Data
from .functions import FUNCTIONS, LABELLING, LEARNERS, OPERATORS, Levels, require_function
from .table import RowError, as_numbers, has_rows, labels_of, unmarked

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class ColumnName:
    """A column of the table."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Constant:
    """A number, a truth value, a text or R's NULL, as it is written in the formula."""

    value: float | str | None

    def __str__(self) -> str:
        if self.value == math.pi:
            return "pi"
        if self.value == math.inf:
            return "Inf"
        return repr(self.value)


@dataclass(frozen=True)
class Call:
    """A function or an operator with its arguments. A minus sign before a value is ``negative``."""

    function: str
    arguments: tuple["Expression", ...]
    keywords: tuple[tuple[str, "Expression"], ...] = ()

    def __str__(self) -> str:
        is_of_one_value = len(self.arguments) == 1 and not isinstance(self.arguments[0], Call)
        if self.function == "negative" and is_of_one_value:
            return f"-{self.arguments[0]}"
        if self.function == "!":
            return f"!{_as_operand(self.arguments[0])}"
        if self.function in OPERATORS:
            return f" {self.function} ".join(_as_operand(part) for part in self.arguments)
        parts = [str(part) for part in self.arguments]
        parts += [f"{name}={value}" for name, value in self.keywords]
        return f"{self.function}({', '.join(parts)})"


Expression: TypeAlias = ColumnName | Constant | Call


def _as_operand(expression: Expression) -> str:
    """The text of an expression beside an operator: in brackets, if it is an operation itself."""
    if isinstance(expression, Call) and expression.function in OPERATORS:
        return f"({expression})"
    return str(expression)


def walk(*expressions: Expression) -> Iterator[Expression]:
    """These expressions and all those inside them, from left to right."""
    stack = list(reversed(expressions))
    while stack:
        expression = stack.pop()
        yield expression
        if isinstance(expression, Call):
            stack += reversed([*expression.arguments, *(value for _, value in expression.keywords)])


def columns_in(*expressions: Expression) -> list[str]:
    """The names of the columns that these expressions read, each once."""
    return list(dict.fromkeys(part.name for part in walk(*expressions) if isinstance(part, ColumnName)))


def labelled_column(expression: Expression) -> str | None:
    """The column that an expression only marks as labels, as ``relevel(factor(plot), 2)`` does; or None."""
    if not (isinstance(expression, Call) and expression.function in LABELLING and expression.arguments):
        return None
    inner = expression.arguments[0]
    if isinstance(inner, ColumnName):
        return inner.name
    return labelled_column(inner)


class Evaluator:
    """Computes expressions. A call that learns from the rows, as a spline does, learns at its first table.

    Attributes:
        learned: for each such call, and each column of categories, the transform that gives it at any rows.
        frequencies: how often each row of that first table counts, or None for once.
    """

    def __init__(
        self,
        learned: dict[Expression, Data],
        frequencies: np.ndarray | None = None,
        learners: Mapping[str, Callable] = LEARNERS,
    ) -> None:
        self.learned = learned
        self.frequencies = frequencies
        self._learners = learners

    def learn_categories(self, table: "DataFrame") -> None:
        """Keep the categories of the fitted columns, so that a later table need not have them."""
        for name, column in table.items():
            if hasattr(column, "cat"):
                self.learned[ColumnName(name)] = Levels(tuple(column.cat.categories), column.cat.ordered)

    def variable(self, expression: Expression, table: "DataFrame") -> Data:
        """A column, an array or a ``Factor``, with an entry for each row."""
        value = self._value(expression, table)
        if not has_rows(value):
            raise ValueError(
                f"{expression} does not give a value for each row. Combine it with a column, as in "
                "I(x - mean(x)), or leave it out."
            )
        return value

    def numbers(self, expression: Expression, table: "DataFrame") -> np.ndarray:
        """Finite numbers, of shape (rows, columns)."""
        values = as_numbers(self.variable(expression, table)).reshape(len(table), -1)
        bad = ~np.isfinite(values).all(1)
        if bad.any():
            raise ValueError(
                f"{expression} is {values[bad][0].sum()} in row {table.index[bad][0]} of the table "
                f"({bad.sum()} of {len(table)} rows are not finite). Drop those rows, or change the term."
            )
        return values

    def labels(self, expression: Expression, table: "DataFrame") -> tuple[list[Hashable], np.ndarray]:
        """The levels that occur, in order, and each row's index into them."""
        value = self.variable(expression, table)
        with _explained(expression, table):
            return labels_of(value, str(expression))

    def _value(self, expression: Expression, table: "DataFrame") -> Data:
        """The value of any expression, which may also be a constant or a list of constants."""
        if isinstance(expression, Constant):
            return expression.value
        if isinstance(expression, ColumnName):
            column = table[expression.name]
            if expression in self.learned:
                return self.learned[expression](column)
            return unmarked(column)
        name = expression.function
        require_function(name)
        arguments = [self._value(part, table) for part in expression.arguments]
        keywords = {_parameter(key): self._value(part, table) for key, part in expression.keywords}
        with _explained(expression, table), np.errstate(all="ignore"):  # ``numbers`` names a row of NaN.
            if name in self._learners and expression not in self.learned:
                learner = self._learners[name]
                self.learned[expression] = learner(*arguments, **keywords, frequencies=self.frequencies)
            function = self.learned.get(expression) or FUNCTIONS[name]
            value = function(*arguments, **keywords)
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            return value.item()
        return value


def _parameter(keyword: str) -> str:
    """The Python name of an argument of R's, such as ``Boundary.knots``."""
    if keyword == "from":
        return "start"
    return keyword.lower().replace(".", "_")


@contextmanager
def _explained(expression: Expression, table: "DataFrame") -> Iterator[None]:
    """Turn a function's error into one that names the expression, and the row if there is one."""
    try:
        yield
    except RowError as error:
        rows = table.index[error.rows]
        raise ValueError(
            f"Cannot compute {expression} in row {rows[0]} ({len(rows)} of {len(table)} rows): {error}"
        ) from None
    except (TypeError, ValueError, ArithmeticError, LookupError) as error:
        fault = re.sub(r"^\S+\(\) (?=got|takes|missing)", "it ", str(error))  # Python names our function.
        raise ValueError(f"Cannot compute {expression}: {fault.replace('it missing', 'it lacks')}") from None
