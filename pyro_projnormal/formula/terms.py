"""From the syntax of a formula to its response, its terms and its group terms.

The operators are those of Wilkinson and Rogers (1973), as R's ``terms`` expands them. The bars are lme4's.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

from ..data import warn_caller
from .expressions import Call, ColumnName, Constant, Expression, columns_in
from .functions import require_function
from .syntax import COMPARISONS, Node, parse, replace_dot
from .table import MAX_COLUMNS

# The variables that a term multiplies. The intercept has none.
Term: TypeAlias = tuple[Expression, ...]

# The deepest nesting of calls and operators in one variable, which keeps within Python's limit on recursion.
_MAX_DEPTH = 150
# The most pairs of terms to multiply out at one operator. Many of their products may be repeats.
_MAX_PAIRS = 1_000_000
_CONSTANTS = {"TRUE": True, "FALSE": False, "pi": math.pi, "np.pi": math.pi, "math.pi": math.pi}
# These are constants only if the table has no column of that name.
_UNRESERVED = {"T": True, "F": False, "NULL": None, "Inf": math.inf, "np.inf": math.inf}
_SIGNS = {"+": "positive", "-": "negative"}
_DOT = ColumnName(".")


@dataclass(frozen=True)
class GroupTerm:
    """``(terms | group)``: effects that vary between the levels of ``group``, and may be correlated."""

    terms: tuple[Term, ...]
    group: Term

    def __str__(self) -> str:
        return (
            f"{' + '.join(term_name(term) if term else '1' for term in self.terms)} | {term_name(self.group)}"
        )


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        response: the left side, or the arguments of the ``response_function`` that is called there.
        terms: the fixed terms, those of fewer variables first.
    """

    text: str
    response_function: str | None
    response: tuple[Expression, ...]
    terms: tuple[Term, ...]
    group_terms: tuple[GroupTerm, ...]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have a ``form``, which is "angle" where no function is called."""
        if (form := state.pop("form", None)) is not None:
            state["response_function"] = None if form == "angle" else form
        vars(self).update(state)

    @cached_property
    def predictors(self) -> list[Expression]:
        """The variables of the fixed terms and of the groups' slopes."""
        slopes = (term for group_term in self.group_terms for term in group_term.terms)
        return list(dict.fromkeys(itertools.chain(*self.terms, *slopes)))

    @cached_property
    def covariates(self) -> list[str]:
        """The columns that the predictors read."""
        return columns_in(*self.predictors)

    @property
    def groups(self) -> list[str]:
        """The columns that label the groups."""
        return columns_in(*(variable for group_term in self.group_terms for variable in group_term.group))

    @property
    def right_columns(self) -> list[str]:
        """The covariates and then the groups, each once."""
        return list(dict.fromkeys(self.covariates + self.groups))

    @property
    def response_addends(self) -> list[str]:
        """The columns that are in the unit of the response: those that stand in it alone or in a sum."""
        return list(_added_columns(*self.response))

    def for_columns(self, columns: Sequence[str], reserved: Collection[str] = ()) -> "Formula":
        """The formula for a table. A dot is all its columns but the response, groups and ``reserved``."""
        used = {*columns_in(*self.response), *self.groups, *reserved}
        others = [name for name in columns if name not in used]
        formula = read_formula(
            self.text, {self.response_function or "": ""}, TermReader(set(columns), others)
        )
        return replace(formula, text=replace_dot(self.text, f"({' + '.join(f'`{n}`' for n in others)})"))


def _added_columns(*parts: Expression) -> Iterator[str]:
    for part in parts:
        if isinstance(part, ColumnName):
            yield part.name
        elif isinstance(part, Call) and part.function in ("I", "+", "-", *_SIGNS.values()):
            yield from _added_columns(*part.arguments)


def term_name(term: Term) -> str:
    return ":".join(map(str, term)) or "Intercept"


def bare_name(name: str) -> str:
    """A term's name without what varies between spellings: spaces, quotes, R's or Python's notation."""
    name = re.sub(r"\b(TRUE|FALSE)\b", lambda word: word[0].title(), name)
    return re.sub(r"np\.|[` ]", "", name).replace("^", "**").replace('"', "'")


def parse_formula(text: str, response_functions: Mapping[str, str] | None = None) -> Formula:
    """Parse a formula and check every function that it names. Nothing is computed.

    Args:
        text: such as ``"y ~ x * f + (1 | g)"``.
        response_functions: the calls that may join several columns on the left, each with how to write it.

    Example:
        >>> from pyro_projnormal.formula import parse_formula, term_name
        >>> [term_name(term) for term in parse_formula("y ~ (a + b)^2 + log(x) - 1").terms]
        ['a', 'b', 'log(x)', 'a:b']
    """
    if not isinstance(text, str):
        raise ValueError(f"formula must be a string such as 'heading ~ wind', not {type(text).__name__}.")
    return read_formula(text, response_functions or {}, TermReader())


def read_formula(text: str, response_functions: Mapping[str, str], reader: "TermReader") -> Formula:
    """The formula that ``reader`` makes of the text."""
    try:
        tree = parse(text) if not text.lstrip().startswith("~") else None
        if tree is None or tree.sign != "~":
            raise ValueError(f"The formula {text!r} has no response. Write it as 'y ~ terms'.")
        left, right = tree.children
        function = left.value if left.kind == "call" and left.value in response_functions else None
        if left.kind == "infix" or left[:2] == ("call", "cbind"):
            raise ValueError(
                f"The response must be {' or '.join(['one column', *response_functions.values()])}. "
                "Arithmetic goes inside I(), and a column name that holds a sign goes in `backquotes`."
            )
        response = tuple(reader.expression(part) for part in (left.children if function else [left]))
        terms, bars = reader.side(right)
        group_terms = tuple(_group_terms(bars, reader))
    except RecursionError:
        raise _too_deep() from None
    if not terms:
        raise ValueError(f"The formula {text!r} has no fixed term. Keep the intercept, or add a term.")
    for part in set(response).intersection(itertools.chain(*terms)):
        raise ValueError(f"{part} is on both sides of the formula. Take it off the right.")
    return Formula(text, function, response, terms, group_terms)


def _group_terms(bars: list[Node], reader: "TermReader") -> Iterator[GroupTerm]:
    """A term that an earlier bracket gave to the same group is left out, so no intercept is fitted twice."""
    seen = set()
    for bar in bars:
        terms, nested = reader.side(bar.children[0])
        if nested or not terms:
            raise ValueError("A group term needs an intercept or a slope before its bar, as in (1 | group).")
        for group in reader.operand(bar.children[1]):
            new = [term for term in terms if (frozenset(term), frozenset(group)) not in seen]
            seen |= {(frozenset(term), frozenset(group)) for term in new}
            blocks = [[term] for term in new] if bar.sign == "||" else [new]
            yield from (GroupTerm(tuple(block), group) for block in blocks if block)


class TermReader:
    """Turns syntax into expressions and terms.

    Args:
        columns: the names in the table, or None before there is one.
        dot: those that a dot stands for.
    """

    def __init__(self, columns: Collection[str] | None = None, dot: Sequence[str] = (".",)) -> None:
        self._columns, self._dot = columns, dot
        self.intercept = True
        self.bars: list[Node] = []

    def side(self, node: Node) -> tuple[tuple[Term, ...], list[Node]]:
        """The terms of a right side or of what precedes a bar, and its group terms."""
        self.intercept, self.bars = True, []
        terms = self.terms(node)
        return tuple(sorted([()] * self.intercept + terms, key=len)), self.bars

    def terms(self, node: Node, added: bool = True) -> list[Term]:
        """The terms of a node. At any depth, a 0 or a 1 sets the intercept; a minus sign swaps the two."""
        if node.kind == "literal" and node.value in (0, 1):
            self.intercept = added == bool(node.value)
            return []
        if node.kind == "brackets" and added and node.children[0].sign in ("|", "||"):
            self.bars.append(node.children[0])
            return []
        if node.kind == "brackets":
            return self.terms(node.children[0], added)
        if node.sign in ("+", "-"):
            return self.sum(node, added)
        if node.sign == "**":
            base, power = self.operand(node.children[0], added), node.children[1]
            if (len(base) < 2 and self._is_final(base)) or not _is_count(power):
                raise ValueError("In a formula, (a + b)**2 means interactions. For a square, write I(x**2).")
            return self.power(base, int(power.value))
        if node.sign in (":", "*", "/") or (node.sign == "%in%" and self.is_nesting(node.children[1])):
            return self.product(node.value, *(self.operand(child, added) for child in node.children))
        return [(variable,) for variable in self._variables_of(node)]

    def operand(self, node: Node, added: bool = True) -> list[Term]:
        """The terms on one side of a product, which may not be empty or hold a group term."""
        count = len(self.bars)
        terms = self.terms(node, added)
        if len(self.bars) > count:
            raise _misplaced("|")
        if not terms and self._columns is not None:
            raise ValueError(
                "One side of a :, *, / or | in the formula has no term. Arithmetic goes inside I(), as in "
                "I(1 / x)."
            )
        return terms or [(_DOT,)]

    def sum(self, node: Node, added: bool) -> list[Term]:
        found: dict[frozenset, Term] = {}
        for sign, part in summands(node):
            terms = self.terms(part, added == (sign == "+"))
            if sign == "+":
                for term in terms:
                    found.setdefault(frozenset(term), term)
                _require_few(len(found))
                continue
            removed = [found.pop(frozenset(term), None) for term in terms]
            if terms and not any(removed):
                self._note_absent(terms[0])
        return list(found.values())

    def product(self, sign: str, left: list[Term], right: list[Term]) -> list[Term]:
        """``a/b`` nests b in all of a, and ``a %in% b`` nests a in all of b."""
        first = [tuple(itertools.chain(*left))] if sign == "/" else left
        second = [tuple(itertools.chain(*right))] if sign == "%in%" else right
        _require_few(len(first) * len(second), _MAX_PAIRS)
        margins = {"*": left + right, "/": left}.get(sign, [])
        return distinct(itertools.chain(margins, (a + b for a in first for b in second)))

    def power(self, base: list[Term], exponent: int) -> list[Term]:
        terms = base
        for _ in range(min(exponent, len(base)) - 1):
            terms = self.product(":", base, terms)
        return terms

    def is_nesting(self, right: Node) -> bool:
        """Whether ``%in%`` has terms on its right, as against the values that a test looks for."""
        return right.kind != "literal" and (right.kind != "call" or bool(columns_in(self.expression(right))))

    def expression(self, node: Node, depth: int = 0) -> Expression:
        """What a node computes. ``depth`` counts the calls and operators around it."""
        self.check(node, depth)
        kind, value, children = node
        if kind == "brackets" or (node[:2] == ("prefix", "+") and children[0].kind == "literal"):
            return self.expression(children[0], depth)
        if kind == "literal":
            return Constant(value)
        if kind in ("word", "name"):
            return self._word(value) if kind == "word" and depth else ColumnName(value)
        if (kind, value) == ("call", "Q") and [child.kind for child in children] == ["literal"]:
            return ColumnName(str(children[0].value))
        if kind == "keyword" or node.sign in ("~", "||") or (node.sign == "|" and not depth):
            raise _misplaced(node.sign or "=")
        require_function(name := _SIGNS.get(value, value) if kind == "prefix" else value)
        arguments = [self.expression(child, depth + 1) for child in children if child.kind != "keyword"]
        keywords = [
            (c.value, self._option(c.children[0], depth + 1)) for c in children if c.kind == "keyword"
        ]
        if len(dict(keywords)) < len(keywords):
            raise ValueError(f"{name}() is given one argument twice.")
        return Call(name, tuple(arguments), tuple(keywords))

    def check(self, node: Node, depth: int) -> None:
        if depth > _MAX_DEPTH:
            raise _too_deep()
        if node.sign in COMPARISONS and node.children[0].sign in COMPARISONS:
            raise ValueError("A formula cannot chain comparisons. For 1 < x < 2, write 1 < x & x < 2.")

    def _word(self, word: str) -> Expression:
        """A bare name inside a call or an operation, where it may be a constant."""
        if word == ".":
            raise ValueError("A dot stands for terms, so it cannot go inside a function. Name the columns.")
        if word == "pi" and word in (self._columns or ()):
            raise ValueError("The table has a column called pi. Write `pi` for it, or np.pi for the number.")
        if word in _CONSTANTS:
            return Constant(_CONSTANTS[word])
        if self._columns is None or word in self._columns:
            return ColumnName(word)
        if word == "NA":
            raise ValueError("A formula cannot give NA. Drop those rows from the table.")
        if word.startswith("contr."):
            raise ValueError(f"Leave out {word}: a factor's levels are always compared with its first.")
        if re.fullmatch(r"\d+L", word):
            return Constant(int(word[:-1]))
        return Constant(_UNRESERVED[word]) if word in _UNRESERVED else ColumnName(word)

    def _option(self, node: Node, depth: int) -> Expression:
        """The value of a keyword, where T and F are never columns."""
        if node.kind == "word" and node.value in ("T", "F"):
            return Constant(node.value == "T")
        return self.expression(node, depth)

    def _variables_of(self, node: Node) -> list[Expression]:
        found: list[Expression]
        if node[:2] == ("word", "."):
            if not (found := [ColumnName(name) for name in self._dot]):
                raise ValueError("The table has no other column for the dot in the formula to stand for.")
        elif not columns_in(*(found := [self.expression(node)])):
            raise ValueError(
                f"{found[0]} is not a term: it uses no column. Arithmetic goes inside I(), as in I(2 * x)."
            )
        return found

    def _is_final(self, terms: list[Term]) -> bool:
        """Whether these terms hold no dot that is still to be expanded."""
        return self._columns is not None or _DOT not in itertools.chain(*terms)

    def _note_absent(self, term: Term) -> None:
        """R ignores the removal of a term that is not there, which is often meant as a subtraction."""
        if self._columns is None:
            return
        message = (
            f"The formula takes away {term_name(term)}, which is not among its terms. "
            "Arithmetic goes inside I(), and a column name that holds a hyphen goes in `backquotes`."
        )
        if not set(columns_in(*term)).issubset(self._columns):
            raise ValueError(message)
        warn_caller(message)


def summands(node: Node) -> list[tuple[str, Node]]:
    """The parts of ``a + b - c``, each with its sign. It loops, as a long sum is too deep for recursion."""
    parts = []
    while node.sign in ("+", "-"):
        parts.append((node.value, node.children[-1]))
        if node.kind == "prefix":
            return parts[::-1]
        node = node.children[0]
    return [("+", node), *reversed(parts)]


def distinct(terms: Iterable[Term]) -> list[Term]:
    """Each term as it is first written, with each of its variables once."""
    first: dict[frozenset, Term] = {}
    for term in terms:
        if (key := frozenset(term)) not in first:
            first[key] = tuple(dict.fromkeys(term))
            _require_few(len(first))
    return list(first.values())


def _is_count(node: Node) -> bool:
    return isinstance(node.value, int | float) and node.value >= 1 and node.value % 1 == 0


def _require_few(count: int, limit: int = MAX_COLUMNS) -> None:
    if count > limit:
        raise ValueError(
            f"The formula expands to over {MAX_COLUMNS:,} terms, which is the limit. Use interactions of a "
            "lower order, or name those that matter."
        )


def _too_deep() -> ValueError:
    return ValueError(
        f"The formula nests its terms or its arithmetic too deeply: the limit is {_MAX_DEPTH} levels. "
        "Compute that part as a column of the table."
    )


def _misplaced(sign: str) -> ValueError:
    return ValueError(
        f"Cannot read the formula: {sign!r} has no meaning where it is. A group term is added by itself, "
        "in brackets, as in 'y ~ x + (1 + x | group)', and 'or' goes inside I(), as in I(a | b)."
    )
