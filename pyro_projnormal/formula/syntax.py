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
# From the loosest to the tightest. The empty rows are where the prefixes bind.
_LEVELS = [("~",), ("|", "||"), ("&",), (), COMPARISONS, ("+", "-"), ("*", "/")]
_LEVELS += [("%%", "%/%", "%in%"), (":",), (), ("**",)]
_INFIX = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs}
_PREFIX = {"!": 3, "+": 9, "-": 9}
_PYTHON = {"True": True, "False": False, "None": None}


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
        return self.value if self.kind in ("prefix", "infix") else None


def parse(text: str) -> Node:
    """The syntax tree of a formula."""
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("")
    return tree


def replace_dot(text: str, replacement: str) -> str:
    """The text with each dot that stands alone written out."""
    return _TOKEN.sub(lambda m: m[0].replace(".", replacement) if m["word"] == "." else m[0], text)


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._next = text, 0
        self._tokens = [(str(m.lastgroup), m[str(m.lastgroup)]) for m in _TOKEN.finditer(text.rstrip())]
        self._tokens = [("sign", "**") if token == ("sign", "^") else token for token in self._tokens]
        self._tokens += [("sign", "")] * 2

    def expression(self, loosest: int = 0) -> Node:
        """Read on while the operators bind at least this tightly. Only a power groups from the right."""
        node = self._operand()
        while True:
            kind, sign = self._tokens[self._next]
            if kind != "sign" or _INFIX.get(sign, -1) < loosest:
                return node
            self._next += 1
            node = Node("infix", sign, (node, self.expression(_INFIX[sign] + (sign != "**"))))

    def expect(self, sign: str) -> None:
        if not self._accept(sign):
            raise self._unexpected()

    def _accept(self, sign: str) -> bool:
        found = self._tokens[self._next] == ("sign", sign)
        self._next += found
        return found

    def _operand(self) -> Node:
        kind, text = self._tokens[self._next]
        if kind == "sign" and text not in (*_PREFIX, "(", "{", "["):
            raise self._unexpected()
        self._next += 1
        if kind == "number":
            return Node("literal", int(text) if text.isdigit() else float(text))
        if kind == "text":
            return Node("literal", text[1:-1])
        if kind == "word" and self._accept("("):
            return Node("call", re.sub(r"^(np|numpy)\.", "", text), self._arguments(")"))
        if kind == "word" and text in _PYTHON:
            return Node("literal", _PYTHON[text])
        if kind != "sign":
            return Node(kind, text)
        if text in _PREFIX:
            return Node("prefix", text, (self.expression(_PREFIX[text]),))
        if text == "[":
            return Node("call", "c", self._arguments("]"))
        inner = self.expression()
        self.expect(")" if text == "(" else "}")
        return Node("brackets", None, (inner,)) if text == "(" else Node("call", "I", (inner,))

    def _arguments(self, closing: str) -> tuple[Node, ...]:
        arguments: list[Node] = []
        while not self._accept(closing):
            if arguments:
                self.expect(",")
            (kind, name), following = self._tokens[self._next : self._next + 2]
            if kind == "word" and following == ("sign", "="):
                self._next += 2
                arguments.append(Node("keyword", name, (self.expression(),)))
            else:
                arguments.append(self.expression())
        return tuple(arguments)

    def _unexpected(self) -> ValueError:
        found = self._tokens[self._next][1]
        faults = {
            "": "It ends too soon",
            "`": "A backquote is not closed",
            "(": "Did not expect '('. Is a + or a * missing before it?",
            "=": "Did not expect '='. A comparison is written ==",
            "&&": "Write & for 'and'",
            "%": "Write %% for a remainder",
        } | dict.fromkeys("'\"", "A quote is not closed")
        fault = faults.get(found, f"Did not expect {found!r}")
        return ValueError(
            f"Cannot read the formula {self._text!r}: {fault}{'.' * (fault[-1] != '?')} It should look like "
            "'y ~ x + (1 | group)', with any unusual name in `backquotes`."
        )
