"""What a formula computes from the columns of a table."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..data import Data
from .functions import LABELLING, LEARNING, OPERATORS, PLAIN, Learned, as_numbers, require_function

if TYPE_CHECKING:
    from pandas import DataFrame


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
        require_function(self.function)

    def __str__(self) -> str:
        if self.function == "negative" and isinstance(self.arguments[0], Constant | ColumnName):
            return f"-{self.arguments[0]}"
        if self.function in OPERATORS:
            nested = [isinstance(part, Call) and part.function in OPERATORS for part in self.arguments]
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


def taken_as_radians(*expressions: Expression) -> list[str]:
    """The columns that go straight into a sine, a cosine or a tangent."""
    names = []
    for call in expressions:
        if isinstance(call, Call):
            direct = [part.name for part in call.arguments if isinstance(part, ColumnName)]
            names += direct * (call.function in ("sin", "cos", "tan")) + taken_as_radians(*call.arguments)
    return names


def labelled_column(expression: Expression) -> str | None:
    """The column that this does no more than mark as labels, as ``relevel(factor(plot), 2)`` does."""
    if not (isinstance(expression, Call) and expression.function in LABELLING and expression.arguments):
        return None
    inner = expression.arguments[0]
    return inner.name if isinstance(inner, ColumnName) else labelled_column(inner)


class Evaluator:
    """Computes expressions. Splines and scalings keep what they learn from the first table that they see."""

    def __init__(self) -> None:
        self._learned: dict[Call, Learned] = {}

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
            fault = re.sub(r"^\S+\(\) ", "it ", str(error))  # Python names our private function.
            raise ValueError(f"Cannot compute {expression}: {fault}") from None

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
        if call.function not in LEARNING:
            return (OPERATORS | PLAIN)[call.function](*arguments, **keywords)
        x = as_numbers(arguments[0])
        if call not in self._learned:
            self._learned[call] = LEARNING[call.function](x, *arguments[1:], **keywords)
        return self._learned[call](x)
