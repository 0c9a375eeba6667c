"""The design of a fit that was stored in format 1, which holds only the formula's text and the fitted rows.

It is learned from them again, under the rules of the release that wrote it. What is learned carries those
rules along, so the fit can be stored anew. Nothing here may change, and nothing new should use it.
Each docstring below says how that release differed from the present one.
"""

import itertools
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..data import Data
from .bases import Scaling, Spline, b_spline, cubic_regression_spline
from .design import Design, learn_design
from .expressions import Evaluator, Expression
from .functions import LABELLING, LEARNERS
from .syntax import Node
from .table import as_numbers, has_rows, unmarked
from .terms import Term, TermReader, distinct, read_formula, summands

if TYPE_CHECKING:
    from pandas import DataFrame


def relearn_design(text: str, table: "DataFrame", response_functions: Mapping[str, str]) -> Design:
    """The design that the release of format 1 made of this formula and these rows."""
    formula = read_formula(text, response_functions, _Reader(set(table.columns)))
    return learn_design(formula, table, None, Evaluator({}, None, _LEARNERS), _every_factor)


class _Reader(TermReader):
    """In brackets a 1 was a term and a 0 meant nothing. Signs in a row combined, and ``%in%`` was ``:``."""

    def side(self, node: Node) -> tuple[tuple[Term, ...], list[Node]]:
        """There was an intercept unless a 0 or a - 1 stood outside all brackets."""
        self.bars = []
        return tuple(self.sum(node, True, intercept=True)), self.bars

    def sum(self, node: Node, added: bool, intercept: bool = False) -> list[Term]:
        """Taking away a term that was not there gave no warning."""
        found: list[Term] = []
        for is_added, part in self._parts(node, True):
            if part.kind == "literal":
                intercept = is_added == bool(part.value)
            terms = self.terms(part)
            if is_added:
                found += terms
            else:
                removed = {frozenset(term) for term in terms}
                found = [term for term in found if frozenset(term) not in removed]
        if intercept:
            found = [(), *found]
        return sorted(distinct(found), key=len)

    def _parts(self, node: Node, added: bool) -> list[tuple[bool, Node]]:
        """The parts of a sum, each with whether it is added once the signs before it are combined."""
        if node.sign not in ("+", "-"):
            return [(added, node)]
        parts = []
        for sign, part in summands(node):
            parts += self._parts(part, added == (sign == "+"))
        return parts

    def product(self, sign: str, left: list[Term], right: list[Term]) -> list[Term]:
        """``%in%`` was the same as ``:``."""
        return super().product(sign.replace("%in%", ":"), left, right)

    def power(self, base: list[Term], exponent: int) -> list[Term]:
        """The interactions came in the order of ``itertools.combinations``."""
        sizes = range(1, min(exponent, len(base)) + 1)
        return distinct(sum(chosen, ()) for size in sizes for chosen in itertools.combinations(base, size))

    def expression(self, node: Node, depth: int = 0) -> Expression:
        """A plus sign did not turn a test into a number."""
        if node.kind == "prefix" and node.value == "+":
            return self.expression(node.children[0], depth)
        return super().expression(node, depth)

    def check(self, node: Node, depth: int) -> None:
        """Comparisons could be chained, and there was no limit on the depth."""


def _every_factor(terms: Sequence[Term], factors: Collection[Expression]) -> list[list]:
    """Each term spanned all its levels, even where its margin was only part of an earlier term."""
    return [[variable for variable in term if variable in factors] for term in terms]


def _on_numbers(function: Callable, *arguments: Data) -> Data:
    """Apply a function to the arguments as numbers, with no check of them."""
    result = function(*map(as_numbers, arguments))
    if any(map(has_rows, arguments)):
        return result
    return result.tolist()


def _on_values(function: Callable, *arguments: Data) -> np.ndarray:
    """Apply a function to the arguments as they are, pairing columns by position."""
    values = []
    for value in map(unmarked, arguments):
        if hasattr(value, "iloc"):
            value = value.reset_index(drop=True)
        values.append(value)
    return np.asarray(function(*values))


def _among(x: Data, among: Data) -> np.ndarray:
    """``%in%``, by Python's own equality."""
    if not isinstance(among, list):
        among = [among]
    return np.array([value in among for value in unmarked(x)])


_NUMERIC = {
    "+": np.add,
    "-": np.subtract,
    "%%": np.mod,
    "as.numeric": np.positive,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
# No value was converted to text or checked for NaN or a zone, and a factor of numbers was those numbers.
_FUNCTIONS: dict[str, Callable] = {
    **{name: partial(_on_numbers, ufunc) for name, ufunc in _NUMERIC.items()},
    "==": partial(_on_values, operator.eq),
    "!=": partial(_on_values, operator.ne),
    "%in%": _among,
    "ifelse": lambda test, yes, no: np.where(as_numbers(test), unmarked(yes), unmarked(no)),
    "log": lambda x, base=np.e: np.log(as_numbers(x)) / np.log(as_numbers(base)),
}


class OldFunction(NamedTuple):
    """A transform that learns nothing, and computes what the function of this name did."""

    name: str

    def __call__(self, *arguments: Data, **keywords: Data) -> Data:
        return _FUNCTIONS[self.name](*arguments, **keywords)


def _old_function(name: str, *_: Data, **__: Data) -> OldFunction:
    """A learner that only records which of ``_FUNCTIONS`` to call."""
    return OldFunction(name)


def _scaling(x: Data, center: Data = True, scale: Data = True, *, frequencies: None) -> Scaling:
    """The variance was divided by N, and a matrix was scaled as a whole."""
    x = as_numbers(x)
    if center is True:
        center = x.mean()
    if scale is True:
        scale = np.sqrt(np.square(x - center).mean())
    elif not scale:
        scale = 1
    return Scaling(as_numbers(center), as_numbers(scale))


def _b_spline(x: Data, df: Data = None, knots: Data = None, degree: int = 3, **options: Data) -> Spline:
    """The columns were centred, and the knots were quantiles of all the rows."""
    center = options.pop("center", True)
    center = not options.pop("intercept", not center)
    if knots is None and df is None:
        knots = []
    elif knots is None:
        knots = np.percentile(as_numbers(x), 100 * np.linspace(0, 1, df - degree + 1 + center)[1:-1])
    return b_spline(x, None, np.ravel(knots).tolist(), degree, center=center, **options)


def _natural_spline(x: Data, df: int = 1, knots: Data = None, **options: Data) -> Spline:
    """It was ``cr`` with its knots at quantiles of the rows."""
    if knots is None:
        knots = np.quantile(as_numbers(x), np.linspace(0, 1, df + 1 - bool(options.get("intercept")))[1:-1])
    return cubic_regression_spline(x, knots=np.ravel(knots).tolist(), **options)


_LEARNERS: dict[str, Callable] = {
    **LEARNERS,
    **{name: partial(_old_function, name) for name in _FUNCTIONS},
    **dict.fromkeys(LABELLING, LEARNERS["C"]),
    "scale": _scaling,
    "standardize": _scaling,
    "center": partial(_scaling, scale=False),
    "bs": _b_spline,
    "ns": _natural_spline,
}
