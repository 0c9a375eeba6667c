"""From the text of a formula to its response, its terms and its group terms.

formulae parses the text. Its own evaluation is not used: that looks functions up in the caller's namespace,
and builds a dense matrix of rows by groups.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from ..data import import_extra
from .expressions import Call, ColumnName, Constant, Expression, columns_in

# The factors that a term multiplies. The intercept has none.
Term: TypeAlias = tuple[Expression, ...]
# A node of formulae's syntax tree. The package is optional and has no types.
_Node: TypeAlias = Any

_QUOTED = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")""")
# Names that formulae reads only in backquotes, and that can mean nothing else: `wind speed`, `_id`, `2nd`.
_AWKWARD_NAME = re.compile(
    r"(?<![\w.])(?:[^\W\d][\w.]*(?: +[\w.]+)+|(?:_|\.(?!\d)|\d+[^\W\d])[\w.]*)(?![\w.]|\s*\()"
)
_SCIENTIFIC = re.compile(r"(?<![\w.])\d+\.?\d*[eE][-+]?\d+(?![\w.])")
# Other ways to write what formulae reads: a power, a function with its package, and a list.
_RESPELT = ((r"\^", "**"), (r"\b\w+::", ""), (r"=\s*\[", "=c("), (r"\]", ")"))
# Operators that formulae scans as several tokens, each with a kind of token that binds as tightly.
_JOINED = {"||": "PIPE", "%%": "COLON", "%in%": "COLON"}
_CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "math.pi": math.pi, "TRUE": True, "FALSE": False}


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
    """``response`` is the left side, or the arguments of the ``response_function`` that is called there."""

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

    @property
    def covariates(self) -> list[str]:
        slopes = (term for group_term in self.group_terms for term in group_term.terms)
        return columns_in(*itertools.chain(*self.terms, *slopes))

    @property
    def groups(self) -> list[str]:
        return columns_in(*(factor for group_term in self.group_terms for factor in group_term.group))

    @property
    def response_addends(self) -> list[str]:
        """The columns that are in the unit of the response: those that stand in it alone or in a sum."""
        return list(_added_columns(*self.response))

    def for_columns(self, columns: Sequence[str]) -> "Formula":
        """The formula for a table with these columns, where a dot stands for all that it does not name."""
        formula, functions = self, {self.response_function or "": ""}
        if "." in self.covariates:
            used = [*columns_in(*self.response), *self.groups]
            if not (others := " + ".join(f"`{name}`" for name in columns if name not in used)):
                raise ValueError(f"The table has no other column for the dot in {self.text!r} to stand for.")
            formula = parse_formula(_replace_word(self.text, ".", f"({others})"), functions)
        if "pi" in columns and formula != replace(
            parse_formula(_replace_word(formula.text, "pi", "`pi`"), functions), text=formula.text
        ):
            raise ValueError("The table has a column called pi. Write `pi` for it, or np.pi for the number.")
        return formula


def _replace_word(text: str, word: str, replacement: str) -> str:
    alone = re.compile(rf"(?<![\w.])(?<![\w.] ){re.escape(word)}(?! ?[\w.])")
    return _outside_quotes(text, lambda part: alone.sub(lambda _: replacement, part))


def _outside_quotes(text: str, change: Callable[[str], str]) -> str:
    return "".join(part if i % 2 else change(part) for i, part in enumerate(_QUOTED.split(text)))


def _added_columns(*parts: Expression) -> Iterator[str]:
    for part in parts:
        if isinstance(part, ColumnName):
            yield part.name
        elif isinstance(part, Call) and part.function in ("I", "+", "-", "negative"):
            yield from _added_columns(*part.arguments)


def term_name(term: Term) -> str:
    return ":".join(map(str, term)) or "Intercept"


def bare_name(name: str) -> str:
    """What the spellings of a term have in common."""
    return re.sub(r"np\.|[` ]", "", name).replace("^", "**").replace('"', "'")


def parse_formula(text: str, response_functions: Mapping[str, str] = MappingProxyType({})) -> Formula:
    """Parse a formula and check every function that it names. Nothing is computed.

    ``response_functions`` are the calls that may join several columns on the left, each with how to write it.
    """
    if not isinstance(text, str):
        raise ValueError(f"formula must be a string such as 'heading ~ wind', not {type(text).__name__}.")
    tree = _parse(text)
    if _operator(tree) != "~":
        raise ValueError(f"The formula {text!r} has no response. Write it as 'heading ~ terms'.")
    function, response = None, [tree.left]
    forms = " or ".join(["one column", *response_functions.values()])
    if _kind(tree.left) == "Call" and _callee(tree.left) in response_functions:
        function, response = _callee(tree.left), tree.left.args
    elif _kind(tree.left) == "Binary" or (_kind(tree.left) == "Call" and _callee(tree.left) == "cbind"):
        raise ValueError(
            f"The response must be {forms}. "
            "Arithmetic goes inside I(), and a column name that holds a sign goes in `backquotes`."
        )
    terms, bars = _read_sum(tree.right)
    if not terms:
        raise ValueError(f"The formula {text!r} has no fixed term. Keep the intercept, or add a term.")
    parts = tuple(map(_expression, response))
    for part in set(parts).intersection(itertools.chain(*terms)):
        raise ValueError(f"{part} is on both sides of the formula. Take it off the right.")
    return Formula(text, function, parts, terms, tuple(_group_terms(bars)))


def _respell(part: str) -> str:
    part = _SCIENTIFIC.sub(lambda m: np.format_float_positional(float(m[0]), trim="0"), part)
    for pattern, replacement in _RESPELT:
        part = re.sub(pattern, replacement, part)
    return _AWKWARD_NAME.sub(r"`\g<0>`", part)


def _parse(text: str) -> _Node:
    scanner, parser = (
        import_extra(f"formulae.{m}", "regression", "pn.Regression") for m in ("scanner", "parser")
    )
    try:
        tokens: list[_Node] = []
        for token in scanner.Scanner(_outside_quotes(text, _respell)).scan(add_intercept=False):
            tokens.append(token)
            for size in (2, 3):
                if (sign := "".join(last.lexeme for last in tokens[-size:])) in _JOINED:
                    token.kind, token.lexeme = _JOINED[sign], sign
                    tokens[-size:] = [token]
                    break
        reader = parser.Parser(tokens)
        tree = reader.parse()
        if not reader.at_end():  # formulae would drop the rest without a word.
            raise parser.ParseError(f"Did not expect {reader.peek().lexeme!r}")
    except (scanner.ScanError, parser.ParseError, IndexError, RecursionError) as error:
        fault = "A backquote is not closed" if isinstance(error, IndexError) else str(error).rstrip(".")
        raise ValueError(
            f"Cannot read the formula {text!r}: {fault}. It should look like 'heading ~ wind + (1 | bird)', "
            "with any unusual name in `backquotes`."
        ) from None
    return tree


def _kind(node: _Node) -> str:
    return type(node).__name__


def _operator(node: _Node) -> str | None:
    return node.operator.lexeme if _kind(node) in ("Binary", "Unary") else None


def _callee(node: _Node) -> str:
    if _kind(node.callee) != "Variable":
        raise ValueError("A formula may call a function only by its name. Is a + missing before a bracket?")
    return re.sub(r"^(np|numpy)\.", "", node.callee.name.lexeme)


def _expression(node: _Node, inside: bool = False) -> Expression:
    kind, sign = _kind(node), _operator(node)
    if kind == "Grouping":
        return _expression(node.expression, inside)
    if kind == "QuotedName":
        return ColumnName(node.expression.lexeme[1:-1])
    if kind == "Variable" and node.level is None:
        name = node.name.lexeme
        return Constant(_CONSTANTS[name]) if inside and name in _CONSTANTS else ColumnName(name)
    if kind == "Literal":
        return Constant(node.value)
    if kind == "Call":
        if _callee(node) == "Q" and [_kind(part) for part in node.args] == ["Literal"]:
            return ColumnName(str(node.args[0].value))
        arguments = [_expression(part, True) for part in node.args if _kind(part) != "Assign"]
        keywords = [(p.name.name.lexeme, _option(p.value)) for p in node.args if _kind(p) == "Assign"]
        return Call(_callee(node), tuple(arguments), tuple(keywords))
    if kind == "Unary":
        value = _expression(node.right, inside)
        return value if sign == "+" else Call("negative", (value,))
    if kind == "Binary" and sign not in (":", "|", "||", "~"):
        if sign == "**" and _operator(node.left) == "**":
            raise ValueError("A power of a power is ambiguous in a formula. Put in brackets.")
        if sign == "**" and _operator(node.left) == "-":  # formulae binds the sign of -x**2 too tightly.
            return Call(
                "negative", (Call("**", (_expression(node.left.right, True), _expression(node.right, True))),)
            )
        return Call(str(sign), (_expression(node.left, True), _expression(node.right, True)))
    raise ValueError(
        f"The formula has {sign or ('=' if kind == 'Assign' else '[]')!r} where it has no meaning. "
        "A group term is added by itself, in brackets: 'heading ~ wind + (1 + wind | bird)'."
    )


def _option(node: _Node) -> Expression:
    """The value of a keyword, where R also has T and F."""
    value = _expression(node, True)
    return Constant(str(value) == "T") if _kind(node) == "Variable" and str(value) in ("T", "F") else value


def _summands(node: _Node, added: bool = True) -> Iterator[tuple[_Node, bool]]:
    if _operator(node) in ("+", "-"):
        if _kind(node) == "Binary":
            yield from _summands(node.left, added)
        yield from _summands(node.right, added == (_operator(node) == "+"))
    else:
        yield node, added


def _read_sum(node: _Node, intercept: bool = True) -> tuple[tuple[Term, ...], list[_Node]]:
    """The terms of a sum, those of fewer factors first, and its group terms."""
    terms: list[Term] = []
    bars = []
    for part, added in _summands(node):
        if _kind(part) == "Literal" and part.value in (0, 1):
            intercept = added == bool(part.value)
        elif added and _kind(part) == "Grouping" and _operator(part.expression) in ("|", "||"):
            bars.append(part.expression)
        elif added:
            terms += _terms_of(part)
        else:
            removed = set(map(frozenset, _terms_of(part)))
            kept = [term for term in terms if frozenset(term) not in removed]
            if kept == terms and "." not in columns_in(*itertools.chain(*terms)):
                raise ValueError(
                    f"The formula takes away {term_name(_terms_of(part)[0])}, which is not among its terms. "
                    "Arithmetic goes inside I(), and a column name that holds a hyphen goes in `backquotes`."
                )
            terms = kept
    return tuple(sorted(_distinct([()] * intercept + terms), key=len)), bars


def _distinct(terms: Iterable[Term]) -> list[Term]:
    first: dict[frozenset, Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(first.values())


def _terms_of(node: _Node) -> list[Term]:
    """The terms that Wilkinson and Rogers' operators make."""
    sign = _operator(node)
    if _kind(node) == "Grouping":
        return _terms_of(node.expression)
    if sign in ("+", "-"):
        terms, bars = _read_sum(node, intercept=False)
        return [(_expression(bars[0]),)] if bars else list(terms)
    if sign == "**":
        base, power = _terms_of(node.left), getattr(node.right, "value", None)
        if (len(base) < 2 and base != [(ColumnName("."),)]) or not isinstance(power, int) or power < 1:
            raise ValueError("In a formula, (a + b)**2 means interactions. For a square, write I(x**2).")
        sizes = range(1, min(power, len(base)) + 1)
        return _distinct(sum(chosen, ()) for size in sizes for chosen in itertools.combinations(base, size))
    if sign == "%in%" and _kind(node.right) not in ("Call", "Literal"):
        sign = ":"
    if sign in (":", "*", "/"):
        left, right = _terms_of(node.left), _terms_of(node.right)
        products = [a + b for a in ([sum(left, ())] if sign == "/" else left) for b in right]
        return _distinct({":": [], "*": left + right, "/": left}[sign] + products)
    factor = _expression(node)
    if not columns_in(factor):
        raise ValueError(
            f"{factor} is not a term: it uses no column. Arithmetic goes inside I(), as in I(2 * x)."
        )
    return [(factor,)]


def _group_terms(bars: list[_Node]) -> Iterator[GroupTerm]:
    """A term that an earlier bracket gave to the same group is left out, so no intercept is fitted twice."""
    seen = set()
    for bar in bars:
        terms, nested = _read_sum(bar.left)
        if nested or not terms:
            raise ValueError("A group term needs an intercept or a slope before its bar, as in (1 | bird).")
        for group in _terms_of(bar.right):
            new = [term for term in terms if (frozenset(term), frozenset(group)) not in seen]
            seen |= {(frozenset(term), frozenset(group)) for term in new}
            blocks = [[term] for term in new] if _operator(bar) == "||" else [new]
            yield from (GroupTerm(tuple(block), group) for block in blocks if block)
