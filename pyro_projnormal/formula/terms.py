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
        names = []
        for term in self.terms:
            if term:
                names.append(term_name(term))
            else:
                names.append("1")
        return f"{' + '.join(names)} | {term_name(self.group)}"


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
        form = state.pop("form", None)
        if form == "angle":
            state["response_function"] = None
        elif form is not None:
            state["response_function"] = form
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
        reader = TermReader(set(columns), others)
        formula = read_formula(self.text, {self.response_function or "": ""}, reader)
        written_out = " + ".join(f"`{name}`" for name in others)
        return replace(formula, text=replace_dot(self.text, f"({written_out})"))


def _added_columns(*parts: Expression) -> Iterator[str]:
    """The columns that stand in these expressions alone, or in sums and differences."""
    for part in parts:
        if isinstance(part, ColumnName):
            yield part.name
        elif isinstance(part, Call) and part.function in ("I", "+", "-", *_SIGNS.values()):
            yield from _added_columns(*part.arguments)


def term_name(term: Term) -> str:
    """A term as a formula writes it, such as ``wind:species``."""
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
        left, right = _sides(text)
        function, response = _read_response(left, response_functions, reader)
        terms, bars = reader.side(right)
        group_terms = tuple(_group_terms(bars, reader))
    except RecursionError:
        raise _too_deep() from None
    if not terms:
        raise ValueError(f"The formula {text!r} has no fixed term. Keep the intercept, or add a term.")
    variables = set(itertools.chain(*terms))
    for part in response:
        if part in variables:
            raise ValueError(f"{part} is on both sides of the formula. Take it off the right.")
    return Formula(text, function, response, terms, group_terms)


def _sides(text: str) -> tuple[Node, ...]:
    """The syntax of the left side and of the right."""
    if not text.lstrip().startswith("~"):
        tree = parse(text)
        if tree.sign == "~":
            return tree.children
    raise ValueError(f"The formula {text!r} has no response. Write it as 'y ~ terms'.")


def _read_response(
    left: Node, response_functions: Mapping[str, str], reader: "TermReader"
) -> tuple[str | None, tuple[Expression, ...]]:
    """The response function that the left side calls, if any, and the expression of each of its columns."""
    if left.kind == "infix" or (left.kind == "call" and left.value == "cbind"):
        raise ValueError(
            f"The response must be {' or '.join(['one column', *response_functions.values()])}. "
            "Arithmetic goes inside I(), and a column name that holds a sign goes in `backquotes`."
        )
    if left.kind == "call" and left.value in response_functions:
        return left.value, tuple(reader.expression(part) for part in left.children)
    return None, (reader.expression(left),)


def _group_terms(bars: list[Node], reader: "TermReader") -> Iterator[GroupTerm]:
    """The group terms of these bars. A double bar makes one for each of its terms.

    A term that an earlier bar gave to the same group is left out, so that no intercept is fitted twice.
    """
    seen = set()
    for bar in bars:
        terms, nested = reader.side(bar.children[0])
        if nested or not terms:
            raise ValueError("A group term needs an intercept or a slope before its bar, as in (1 | group).")
        for group in reader.operand(bar.children[1]):
            new = [term for term in terms if (frozenset(term), frozenset(group)) not in seen]
            seen |= {(frozenset(term), frozenset(group)) for term in new}
            if bar.sign == "||":
                for term in new:
                    yield GroupTerm((term,), group)
            elif new:
                yield GroupTerm(tuple(new), group)


class TermReader:
    """Turns syntax into expressions and terms.

    Args:
        columns: the names in the table, or None before there is one.
        dot: those that a dot stands for.
    """

    def __init__(self, columns: Collection[str] | None = None, dot: Sequence[str] = (".",)) -> None:
        self._columns = columns
        self._dot = dot
        self.intercept = True
        self.bars: list[Node] = []

    def side(self, node: Node) -> tuple[tuple[Term, ...], list[Node]]:
        """The terms of a right side or of what precedes a bar, and its group terms."""
        self.intercept = True
        self.bars = []
        terms = self.terms(node)
        if self.intercept:
            terms = [(), *terms]
        return tuple(sorted(terms, key=len)), self.bars

    def terms(self, node: Node, added: bool = True) -> list[Term]:
        """The terms of a node, which is ``added`` or is taken away.

        At any depth, a 1 gives the formula an intercept and a 0 removes it. A minus sign swaps the two.
        """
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
            base = self.operand(node.children[0], added)
            power = node.children[1]
            if (len(base) < 2 and self._is_final(base)) or not _is_count(power):
                raise ValueError("In a formula, (a + b)**2 means interactions. For a square, write I(x**2).")
            return self.power(base, int(power.value))
        if node.sign in (":", "*", "/") or (node.sign == "%in%" and self.is_nesting(node.children[1])):
            left = self.operand(node.children[0], added)
            right = self.operand(node.children[1], added)
            return self.product(node.value, left, right)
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
        """The terms of ``a + b - c``, taken from left to right."""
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
        """The terms of a product. ``a/b`` nests b in all of a, and ``a %in% b`` nests a in all of b."""
        main_terms = []
        if sign == "*":
            main_terms = left + right
        elif sign == "/":
            main_terms = left
            left = [tuple(itertools.chain(*left))]
        elif sign == "%in%":
            right = [tuple(itertools.chain(*right))]
        _require_few(len(left) * len(right), _MAX_PAIRS)
        interactions = (first + second for first, second in itertools.product(left, right))
        return distinct(itertools.chain(main_terms, interactions))

    def power(self, base: list[Term], exponent: int) -> list[Term]:
        """The terms of ``base``, and their interactions up to the order ``exponent``."""
        terms = base
        for _ in range(min(exponent, len(base)) - 1):
            terms = self.product(":", base, terms)
        return terms

    def is_nesting(self, right: Node) -> bool:
        """Whether ``%in%`` has terms on its right, as against the values that a test looks for."""
        if right.kind == "call":
            return bool(columns_in(self.expression(right)))
        return right.kind != "literal"

    def expression(self, node: Node, depth: int = 0) -> Expression:
        """What a node computes. ``depth`` counts the calls and operators around it."""
        self.check(node, depth)
        kind, value, children = node
        is_plus_before_literal = kind == "prefix" and value == "+" and children[0].kind == "literal"
        if kind == "brackets" or is_plus_before_literal:
            return self.expression(children[0], depth)
        if kind == "literal":
            return Constant(value)
        if kind == "word" and depth:
            return self._word(value)
        if kind in ("word", "name"):
            return ColumnName(value)
        if kind == "call" and value == "Q" and [child.kind for child in children] == ["literal"]:
            return ColumnName(str(children[0].value))
        if kind == "keyword" or node.sign in ("~", "||") or (node.sign == "|" and not depth):
            raise _misplaced(node.sign or "=")
        name = value
        if kind == "prefix":
            name = _SIGNS.get(value, value)
        require_function(name)
        arguments = []
        keywords = {}
        for child in children:
            if child.kind != "keyword":
                arguments.append(self.expression(child, depth + 1))
            elif child.value in keywords:
                raise ValueError(f"{name}() is given one argument twice.")
            else:
                keywords[child.value] = self._option(child.children[0], depth + 1)
        return Call(name, tuple(arguments), tuple(keywords.items()))

    def check(self, node: Node, depth: int) -> None:
        """Refuse a node that is nested too deeply, or that chains comparisons."""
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
        if word in _UNRESERVED:
            return Constant(_UNRESERVED[word])
        return ColumnName(word)

    def _option(self, node: Node, depth: int) -> Expression:
        """The value of a keyword, where T and F are never columns."""
        if node.kind == "word" and node.value in ("T", "F"):
            return Constant(node.value == "T")
        return self.expression(node, depth)

    def _variables_of(self, node: Node) -> list[Expression]:
        """The variable that a node stands for, or for a dot, each of its columns."""
        if node.kind == "word" and node.value == ".":
            if not self._dot:
                raise ValueError("The table has no other column for the dot in the formula to stand for.")
            return [ColumnName(name) for name in self._dot]
        variable = self.expression(node)
        if not columns_in(variable):
            raise ValueError(
                f"{variable} is not a term: it uses no column. Arithmetic goes inside I(), as in I(2 * x)."
            )
        return [variable]

    def _is_final(self, terms: list[Term]) -> bool:
        """Whether these terms hold no dot that is still to be expanded."""
        return self._columns is not None or _DOT not in itertools.chain(*terms)

    def _note_absent(self, term: Term) -> None:
        """Report that a term is taken away which is not there. R ignores that, but it is often a slip."""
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
        key = frozenset(term)
        if key not in first:
            first[key] = tuple(dict.fromkeys(term))
            _require_few(len(first))
    return list(first.values())


def _is_count(node: Node) -> bool:
    """Whether a node is a whole number of at least 1."""
    return isinstance(node.value, int | float) and node.value >= 1 and node.value % 1 == 0


def _require_few(count: int, limit: int = MAX_COLUMNS) -> None:
    """Refuse to expand a formula into more terms than the limit."""
    if count > limit:
        raise ValueError(
            f"The formula expands to over {MAX_COLUMNS:,} terms, which is the limit. Use interactions of a "
            "lower order, or name those that matter."
        )


def _too_deep() -> ValueError:
    """The error for a formula that is nested beyond ``_MAX_DEPTH``."""
    return ValueError(
        f"The formula nests its terms or its arithmetic too deeply: the limit is {_MAX_DEPTH} levels. "
        "Compute that part as a column of the table."
    )


def _misplaced(sign: str) -> ValueError:
    """The error for an operator that has no meaning where it stands."""
    return ValueError(
        f"Cannot read the formula: {sign!r} has no meaning where it is. A group term is added by itself, "
        "in brackets, as in 'y ~ x + (1 + x | group)', and 'or' goes inside I(), as in I(a | b)."
    )
