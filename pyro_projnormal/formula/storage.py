"""A design as plain data, for files and pickles.

It holds the fitted rows, the parsed formula, and all that was learned: knots, means, levels and contrasts. So
loading neither parses the text nor learns anything, and a later change to either leaves stored fits as they
are. The design's R is stored too, to prove that its columns come out the same.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .bases import Polynomial, Scaling, Spline, Statistic
from .coding import Block, Coding
from .design import Design, Grouping
from .expressions import Call, ColumnName, Constant, Evaluator, Expression
from .format1 import OldFunction, relearn_design
from .functions import Bins, Interaction, Levels
from .table import as_times, import_pandas, is_categorical, labels_of
from .terms import Formula, GroupTerm, Term

if TYPE_CHECKING:
    from pandas import DataFrame

Header: TypeAlias = dict[str, Any]
Encode: TypeAlias = Callable[[Hashable], object]
Decode: TypeAlias = Callable[[Any], Any]

# Another machine's linear algebra gives the same R to far better than this part of each column.
_SAME_ROOT = 1e-8
# Files hold these keys, and the names of the classes' fields.
_TRANSFORMS: dict[str, Any] = {
    "bins": Bins,
    "format 1": OldFunction,
    "interaction": Interaction,
    "levels": Levels,
    "polynomial": Polynomial,
    "scaling": Scaling,
    "spline": Spline,
    "statistic": Statistic,
}


def pack_design(design: Design, encode: Encode) -> tuple[Header, dict[str, Tensor]]:
    """A header and tensors, to which a model may add its own. ``encode`` is applied to every label."""
    header, tensors = _pack_table(design.table, encode)
    tensors["root"] = design.root
    if design.weights is not None:
        tensors["weights"] = design.weights
    header["formula"] = design.formula.text
    header["design"] = _Packer(encode, tensors).design(design)
    return header, tensors


def unpack_design(
    header: Header, tensors: dict[str, Tensor], decode: Decode, response_functions: Mapping[str, str]
) -> Design:
    """The design that ``pack_design`` took apart, or that a file of format 1 describes."""
    table = _unpack_table(header, tensors, decode)
    if "design" in header:
        design = _Unpacker(header["design"], tensors, decode).design(header["formula"], table)
    else:
        design = relearn_design(header["formula"], table, response_functions)
    root = tensors["root"]
    is_same_shape = root.shape == design.root.shape
    if not is_same_shape or ((root - design.root).norm(dim=0) > _SAME_ROOT * root.norm(dim=0)).any():
        raise ValueError("its rows do not give the columns that were fitted")
    return design


def _pack_table(table: "DataFrame", encode: Encode) -> tuple[Header, dict[str, Tensor]]:
    """The fitted rows. A column of numbers is a tensor, and any other is its levels and their indices."""
    tensors = {}
    columns = []
    for j, (name, values) in enumerate(table.items()):
        column = {"name": name, "levels": None, "categorical": hasattr(values, "cat")}
        if is_categorical(values) or values.dtype.kind in "Mm":
            levels, values = labels_of(values, name)
            column["levels"] = [encode(level) for level in levels]
        columns.append(column)
        tensors[f"column {j}"] = torch.from_numpy(np.array(values))
    index = None
    if table.index.dtype.kind == "i":
        tensors["index"] = torch.from_numpy(np.array(table.index, dtype=np.int64))
    else:
        index = [encode(label) for label in table.index.tolist()]
    return {"columns": columns, "index": index, "column_units": table.attrs["units"]}, tensors


def _unpack_table(header: Header, tensors: dict[str, Tensor], decode: Decode) -> "DataFrame":
    """The fitted rows that ``_pack_table`` wrote."""
    pandas = import_pandas()
    columns = {}
    for j, column in enumerate(header["columns"]):
        values = tensors[f"column {j}"].numpy()
        if column["levels"] is not None:
            levels = pandas.Index([decode(level) for level in column["levels"]], tupleize_cols=False)
            if column["categorical"]:
                values = pandas.Categorical.from_codes(values, levels)
            elif levels.inferred_type == "datetime":  # Their UTC offsets differ, as in summer and winter.
                values = as_times(pandas.Series(levels[values]))
            else:
                values = levels[values]
        columns[column["name"]] = values
    table = pandas.DataFrame(columns)
    if header["index"] is None:
        labels = tensors["index"].tolist()
    else:
        labels = [*map(decode, header["index"])]
    table.index = pandas.Index(labels, tupleize_cols=False)
    table.attrs["units"] = header["column_units"]
    return table


class _Packer:
    """Writes a design as a header, and adds its arrays to ``tensors``.

    Each expression is listed once, after its parts, and is referred to by its position in that list.
    """

    def __init__(self, encode: Encode, tensors: dict[str, Tensor]) -> None:
        self._encode = encode
        self._tensors = tensors
        self._positions: dict[str, int] = {}  # By repr, since 1, 1.0 and True are equal.
        self._expressions: list[Header] = []

    def design(self, design: Design) -> Header:
        """The whole design but its table. Its list of expressions fills up as the other entries are made."""
        formula = design.formula
        return {
            "expressions": self._expressions,
            "response_function": formula.response_function,
            "response": self._term(formula.response),
            "terms": [self._term(term) for term in formula.terms],
            "learned": [self._transform(*pair) for pair in design.evaluator.learned.items()],
            "fixed": self._coding(design.fixed),
            "groupings": [self._grouping(grouping) for grouping in design.groupings],
        }

    def _grouping(self, grouping: Grouping) -> Header:
        """One group term, with its levels and its columns."""
        return {
            "terms": [self._term(term) for term in grouping.term.terms],
            "group": self._term(grouping.term.group),
            "coding": self._coding(grouping.coding),
            "levels": [self._encode(level) for level in grouping.levels],
            "centre": self._array(grouping.centre.numpy()),
        }

    def _term(self, expressions: Iterable[Expression]) -> list[int]:
        """The positions of a term's variables."""
        return [*map(self._expression, expressions)]

    def _expression(self, expression: Expression) -> int:
        """The position of an expression in the list, to which it is added if it is new."""
        key = repr(expression)
        if key not in self._positions:
            entry: Header
            if isinstance(expression, Call):
                entry = {"call": expression.function, "arguments": self._term(expression.arguments)}
                entry["keywords"] = {name: self._expression(value) for name, value in expression.keywords}
            elif isinstance(expression, ColumnName):
                entry = {"column": expression.name}
            else:
                entry = {"constant": self._encode(expression.value)}
            self._positions[key] = len(self._expressions)
            self._expressions.append(entry)
        return self._positions[key]

    def _array(self, values: np.ndarray) -> str:
        """Store an array among the tensors, and return its name there."""
        name = f"design {len(self._tensors)}"
        self._tensors[name] = torch.from_numpy(values.copy())
        return name

    def _transform(self, expression: Expression, transform: Any) -> Header:
        """What one call learned: its kind and its fields."""
        fields = transform._asdict().items()
        return {
            "expression": self._expression(expression),
            "kind": next(kind for kind, cls in _TRANSFORMS.items() if isinstance(transform, cls)),
            "arrays": {name: self._array(v) for name, v in fields if isinstance(v, np.ndarray)},
            "labels": {name: self._encode(v) for name, v in fields if not isinstance(v, np.ndarray)},
        }

    def _coding(self, coding: Coding) -> Header:
        """The blocks of a coding, with its factors' levels and its other variables' widths."""
        blocks = []
        for block in coding.blocks:
            blocks.append([self._term(block.term), self._term(block.variables), self._term(block.contrasts)])
        levels = []
        for variable, found in coding.levels.items():
            levels.append([self._expression(variable), [self._encode(level) for level in found]])
        widths = [[self._expression(variable), width] for variable, width in coding.widths.items()]
        return {"blocks": blocks, "levels": levels, "widths": widths}


class _Unpacker:
    """Reads back what ``_Packer`` wrote."""

    def __init__(self, state: Header, tensors: dict[str, Tensor], decode: Decode) -> None:
        self._state = state
        self._tensors = tensors
        self._decode = decode
        self._expressions: list[Expression] = []
        for entry in state["expressions"]:
            self._expressions.append(self._expression(entry))
        learned = {self._expressions[e["expression"]]: self._transform(e) for e in state["learned"]}
        self._evaluator = Evaluator(learned, learners={})

    def design(self, text: str, table: "DataFrame") -> Design:
        """The design of this formula's text and these fitted rows."""
        state = self._state
        group_terms = tuple(self._group_term(entry) for entry in state["groupings"])
        terms = tuple(self._term(term) for term in state["terms"])
        formula = Formula(text, state["response_function"], self._term(state["response"]), terms, group_terms)
        fixed = self._coding(state["fixed"])
        design = Design(formula, table, self._tensors.get("weights"), self._evaluator, fixed)
        for term, entry in zip(group_terms, state["groupings"], strict=True):
            levels = [self._decode(level) for level in entry["levels"]]
            centre = self._tensors[entry["centre"]]
            design.groupings.append(Grouping(term, self._coding(entry["coding"]), levels, centre, design))
        return design

    def _group_term(self, entry: Header) -> GroupTerm:
        """The terms on either side of one bar."""
        terms = tuple(self._term(term) for term in entry["terms"])
        return GroupTerm(terms, self._term(entry["group"]))

    def _term(self, positions: Iterable[int]) -> Term:
        """The term whose variables have these positions."""
        return tuple(self._expressions[i] for i in positions)

    def _expression(self, entry: Header) -> Expression:
        """One expression, whose parts have been read already."""
        if "call" in entry:
            keywords = tuple((name, self._expressions[i]) for name, i in entry["keywords"].items())
            return Call(entry["call"], self._term(entry["arguments"]), keywords)
        if "column" in entry:
            return ColumnName(entry["column"])
        return Constant(self._decode(entry["constant"]))

    def _transform(self, entry: Header) -> Callable:
        """What one call learned, ready to apply to any rows."""
        arrays = {name: self._tensors[key].numpy() for name, key in entry["arrays"].items()}
        labels = {name: self._decode(value) for name, value in entry["labels"].items()}
        return _TRANSFORMS[entry["kind"]](**arrays, **labels)

    def _coding(self, entry: Header) -> Coding:
        """The coding that ``_Packer._coding`` wrote."""
        blocks = [Block(*map(self._term, block)) for block in entry["blocks"]]
        levels = {}
        for position, found in entry["levels"]:
            levels[self._expressions[position]] = [self._decode(level) for level in found]
        widths = {self._expressions[position]: width for position, width in entry["widths"]}
        return Coding(blocks, levels, widths, self._evaluator)
