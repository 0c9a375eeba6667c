"""The syntax of a formula: its tokens, and a precedence-climbing parser with R's table of operators."""

import re
from typing import Any, NamedTuple

_TOKEN = re.compile(
    r"""\s*(?:\w+::)?(?:
        (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<word>[\w.]+(?:\ +[\w.]+)*)
      | `(?P<name>[^`]*)`
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<sign>%[^%\s]*%|\*\*|\|\||&&|[<>=!]=|\S)
    )""",
    re.VERBOSE,
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# R's operators, from the loosest to the tightest. The empty rows are where the prefixes bind.
_PRECEDENCE = [
    ("~",),
    ("|", "||"),
    ("&",),
    (),
    COMPARISONS,
    ("+", "-"),
    ("*", "/"),
    ("%%", "%/%", "%in%"),
    (":",),
    (),
    ("**",),
]
# Each operator's row in that list.
_INFIX = {sign: row for row, signs in enumerate(_PRECEDENCE) for sign in signs}
_PREFIX = {"!": 3, "+": 9, "-": 9}
_PYTHON_CONSTANTS = {"True": True, "False": False, "None": None}
# The token that follows the last one.
_END = ("sign", "")
# What has probably gone wrong, by the token that was not expected.
_FAULTS = {
    "": "It ends too soon.",
    "`": "A backquote is not closed.",
    "'": "A quote is not closed.",
    '"': "A quote is not closed.",
    "(": "Did not expect '('. Is a + or a * missing before it?",
    "=": "Did not expect '='. A comparison is written ==.",
    "&&": "Write & for 'and'.",
    "%": "Write %% for a remainder.",
}


class Node(NamedTuple):
    """A node of the syntax tree.

    ``kind`` is "literal", "word" (a bare name), "name" (one in backquotes), "call", "keyword", "brackets",
    "prefix" or "infix". ``value`` is the literal, the name or the operator.
    """

    kind: str
    value: Any
    children: tuple["Node", ...] = ()

    @property
    def sign(self) -> str | None:
        """The operator, or None if this node is not an operation."""
        if self.kind in ("prefix", "infix"):
            return self.value
        return None


def parse(text: str) -> Node:
    """The syntax tree of a formula."""
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("")
    return tree


def replace_dot(text: str, replacement: str) -> str:
    """The text with each dot that stands alone written out."""

    def write_out(token: re.Match) -> str:
        """The token, with the spaces before it, and replaced if it is a dot."""
        if token["word"] == ".":
            return token[0].replace(".", replacement)
        return token[0]

    return _TOKEN.sub(write_out, text)


def _tokenise(text: str) -> list[tuple[str, str]]:
    """Each token's kind, which is a group of ``_TOKEN``, and its text. R's ^ becomes Python's **."""
    tokens = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        token = (kind, match[kind])
        if token == ("sign", "^"):
            token = ("sign", "**")
        tokens.append(token)
    return tokens


class _Parser:
    """Reads the tokens of one formula from left to right."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._next = 0
        self._tokens = [*_tokenise(text), _END, _END]  # The parser looks up to two tokens ahead.

    def expression(self, loosest: int = 0) -> Node:
        """Read on while the operators bind at least this tightly. Only a power groups from the right."""
        node = self._operand()
        while True:
            kind, sign = self._tokens[self._next]
            if kind != "sign" or _INFIX.get(sign, -1) < loosest:
                return node
            self._next += 1
            if sign == "**":
                right = self.expression(_INFIX[sign])
            else:
                right = self.expression(_INFIX[sign] + 1)
            node = Node("infix", sign, (node, right))

    def expect(self, sign: str) -> None:
        """Pass over this sign, which must come next."""
        if not self._accept(sign):
            raise self._unexpected()

    def _accept(self, sign: str) -> bool:
        """Pass over this sign if it comes next, and say whether it did."""
        if self._tokens[self._next] != ("sign", sign):
            return False
        self._next += 1
        return True

    def _operand(self) -> Node:
        """Read a literal, a name, a call, a prefix with its operand, or an expression in brackets."""
        kind, text = self._tokens[self._next]
        if kind == "sign" and text not in (*_PREFIX, "(", "{", "["):
            raise self._unexpected()
        self._next += 1
        if kind == "number" and text.isdigit():
            return Node("literal", int(text))
        if kind == "number":
            return Node("literal", float(text))
        if kind == "text":
            return Node("literal", text[1:-1])
        if kind == "word" and self._accept("("):
            return Node("call", re.sub(r"^(np|numpy)\.", "", text), self._arguments(")"))
        if kind == "word" and text in _PYTHON_CONSTANTS:
            return Node("literal", _PYTHON_CONSTANTS[text])
        if kind != "sign":
            return Node(kind, text)
        if text in _PREFIX:
            return Node("prefix", text, (self.expression(_PREFIX[text]),))
        if text == "[":
            return Node("call", "c", self._arguments("]"))
        inner = self.expression()
        if text == "(":
            self.expect(")")
            return Node("brackets", None, (inner,))
        self.expect("}")
        return Node("call", "I", (inner,))

    def _arguments(self, closing: str) -> tuple[Node, ...]:
        """Read arguments, with or without keywords, up to the ``closing`` bracket."""
        arguments: list[Node] = []
        while not self._accept(closing):
            if arguments:
                self.expect(",")
            kind, name = self._tokens[self._next]
            following = self._tokens[self._next + 1]
            if kind == "word" and following == ("sign", "="):
                self._next += 2
                arguments.append(Node("keyword", name, (self.expression(),)))
            else:
                arguments.append(self.expression())
        return tuple(arguments)

    def _unexpected(self) -> ValueError:
        """The error for the next token, which cannot stand where it does."""
        found = self._tokens[self._next][1]
        fault = _FAULTS.get(found, f"Did not expect {found!r}.")
        return ValueError(
            f"Cannot read the formula {self._text!r}: {fault} It should look like "
            "'y ~ x + (1 | group)', with any unusual name in `backquotes`."
        )
