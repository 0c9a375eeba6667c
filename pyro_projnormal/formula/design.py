"""A formula bound to the table that it is fitted to."""

import itertools
import math
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data import Data, column_names, decoded, match_levels, warn_caller
from .bases import as_frequencies
from .coding import Coding, ContrastRule, indicator_factors, learn_coding, triangular_root
from .expressions import Call, ColumnName, Evaluator, Expression, columns_in, walk
from .functions import LABELLING, spelling
from .table import (
    as_numbers,
    complete_rows,
    is_categorical,
    kept_rows,
    like_fitted,
    read_frequencies,
    require_exact,
    select_columns,
    with_fitted_labels,
)
from .terms import Formula, GroupTerm, term_name

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# The argument of a sine that passes two turns is likely to be in degrees.
_MOST_RADIANS = 2 * math.tau


class Grouping:
    """One group term: a code per row and a few columns, never a matrix of rows by levels.

    Where the group has an intercept, slopes are taken about the means of their covariates, so that the
    origin of a covariate changes nothing.

    Attributes:
        name, group: the whole term, and the part after its bar.
        levels: the labels that occur; tuples, for ``a:b``.
        names, owners: the name and the term of each column.
        coding, centre: how the columns are made, and what is subtracted from them.
        root: the R that takes orthonormal columns to these.
    """

    def __init__(
        self, term: GroupTerm, coding: Coding, levels: list[Hashable], centre: Tensor, design: "Design"
    ) -> None:
        self.term = term
        self.name = str(term)
        self.group = term_name(term.group)
        self.coding = coding
        self.levels = levels
        self.centre = centre
        self._evaluator = design.evaluator
        # An intercept that another term of the group fits is in the coding, to set the contrasts.
        self._first = int(() in coding.owners and () not in term.terms)
        self.names = coding.names[self._first :]
        self.owners = coding.owners[self._first :]
        self.root = triangular_root(self.matrix(design.table), self.names, design.weights)

    @property
    def label_columns(self) -> list[str]:
        """The columns of the table that label this group."""
        return columns_in(*self.term.group)

    def is_named_in(self, table: "DataFrame") -> bool:
        """Whether the table has the columns that label this group."""
        return set(self.label_columns) <= set(table.columns)

    def matrix(self, table: "DataFrame") -> Tensor:
        """The term's own columns at these rows, about their fitted means."""
        return (self.coding.matrix(table) - self.centre)[:, self._first :]

    def codes(self, table: "DataFrame") -> Tensor:
        """Each row's index into ``levels``, or −1 where its label is new or missing."""
        codes = np.full(len(table), -1, dtype=np.int64)
        labelled = table[self.label_columns].notna().all(axis=1).to_numpy(copy=True)
        if not labelled.any():
            return torch.from_numpy(codes)
        labels, label_of_row = _group_labels(self.term, kept_rows(table, labelled), self._evaluator)
        positions = np.full(len(labels), -1)
        new_labels = []
        for j, index in enumerate(match_levels(labels, self.levels)):
            if index is None:
                new_labels.append(labels[j])
            else:
                positions[j] = index
        self._warn_of_misspelling(new_labels)
        codes[labelled] = positions[label_of_row]
        return torch.from_numpy(codes)

    def _warn_of_misspelling(self, new_labels: list[Hashable]) -> None:
        """Warn of the first new label that is a fitted one but for its case, its spaces or its type."""
        if not new_labels:
            return
        fitted = {_loose_form(level): level for level in self.levels}
        for label in new_labels:
            if _loose_form(label) in fitted:
                warn_caller(
                    f"{self.group} has the level {label!r}, which is taken as new, though the fit has "
                    f"{fitted[_loose_form(label)]!r}. If they are the same, write them alike."
                )
                return


def _group_labels(
    term: GroupTerm, table: "DataFrame", evaluator: Evaluator
) -> tuple[list[Hashable], np.ndarray]:
    """The group's levels that occur, and each row's index into them."""
    parts = [evaluator.labels(variable, table) for variable in term.group]
    if len(parts) == 1:
        return parts[0]
    cells, codes = np.unique(np.stack([codes for _, codes in parts], 1), axis=0, return_inverse=True)
    combinations: list[Hashable] = []
    for cell in cells:
        combinations.append(tuple(levels[j] for (levels, _), j in zip(parts, cell, strict=True)))
    return combinations, codes.ravel()


def _loose_form(level: Hashable) -> Hashable:
    """A form of a label without its type, case and outer spaces: the same for 7, 7.0 and " 7"."""
    if isinstance(level, tuple):
        return tuple(map(_loose_form, level))
    if isinstance(level, float) and not level.is_integer():
        return f"{level:.6g}"  # Arithmetic in float32 leaves about six digits.
    return str(decoded(level)).strip().casefold().removesuffix(".0")


class Matrices(NamedTuple):
    """The design at some rows: the fixed columns, then each group term's columns and codes (−1 if new)."""

    fixed: Tensor
    groups: list[tuple[Tensor, Tensor]]

    def part(self, rows: slice) -> "Matrices":
        """The design at a slice of the rows."""
        return Matrices(self.fixed[rows], [(columns[rows], codes[rows]) for columns, codes in self.groups])


class Design:
    """A formula applied to the fitted rows, with all that is learned from them to read new rows alike.

    Attributes:
        formula: with its dot written out.
        table: the complete rows of the columns that the formula names.
        units: the unit of each column that carried one.
        weights: the frequency of each row, all positive, or None.
        fixed, matrix: the coding of the fixed terms, and its value at those rows.
        root: the R in X = QR, where Q's columns are orthogonal with a weighted mean square of 1.
        groupings: one for each group term.
        evaluator: computes the variables, with the knots, means and levels that were learned.
    """

    def __init__(
        self,
        formula: Formula,
        table: "DataFrame",
        weights: Tensor | None,
        evaluator: Evaluator,
        fixed: Coding,
    ) -> None:
        self.formula = formula
        self.table = table
        self.weights = weights
        self.evaluator = evaluator
        self.units: dict[str, str] = table.attrs["units"]
        self.fixed = fixed
        self.matrix = fixed.matrix(table)
        self.root = triangular_root(self.matrix, fixed.names, weights)
        self.groupings: list[Grouping] = []

    @property
    def factors(self) -> dict[Expression, list[Hashable]]:
        """The levels of each factor, in the fixed terms or among the groups' slopes."""
        levels = dict(self.fixed.levels)
        for grouping in self.groupings:
            levels |= grouping.coding.levels
        return levels

    def read(
        self, table: Data, *, response: bool = False, response_unit: str | None = None, whole: bool = False
    ) -> tuple["DataFrame", Tensor]:
        """The complete rows of a new table, in the fitted units, and a mask of which rows those are.

        Args:
            table: any table with the covariates. Its group labels may be missing or left out.
            response: whether it must have the response too.
            response_unit: as in ``read_design``.
            whole: whether a missing value is an error, in place of a warning.
        """
        formula = self.formula
        required = formula.covariates
        if response:
            required = columns_in(*formula.response) + required
        units = _response_units(formula, response_unit) | self.units
        frame = select_columns(table, required, units, formula.groups)
        for name in _label_columns(formula):
            if self.table[name].dtype.kind != "f":
                require_exact(frame[name], name)
        for name in frame:
            frame[name] = self.like_fitted(frame[name], name)
        complete, phrase = complete_rows(frame, required)
        if whole and not complete.all():
            raise ValueError(f"{phrase}. Drop them.")
        if not complete.all():
            warn_caller(f"{phrase}. Their results are NaN.")
        return kept_rows(frame, complete), torch.from_numpy(complete)

    def like_fitted(self, column: "Series", name: str) -> "Series":
        """New values of a fitted column, as the same kind of value and with its labels written alike."""
        fitted = self.table[name]
        column = like_fitted(column, fitted)
        if is_categorical(fitted) or name in _label_columns(self.formula):
            return with_fitted_labels(column, fitted)
        return column

    def matrices(self, rows: "DataFrame") -> Matrices:
        """The design at rows that ``read`` gave, or at ``table``."""
        groups = [(grouping.matrix(rows), grouping.codes(rows)) for grouping in self.groupings]
        return Matrices(self.fixed.matrix(rows), groups)

    def response(self, rows: "DataFrame") -> Tensor:
        """The left side at such rows, with a column for each of its parts."""
        parts = [self.evaluator.numbers(part, rows) for part in self.formula.response]
        for part, values in zip(self.formula.response, parts, strict=True):
            if values.shape[1] > 1:
                raise ValueError(f"Each part of the response must be one column, and {part} is not.")
        return torch.from_numpy(np.concatenate(parts, axis=1))


def read_design(
    formula: Formula, table: Data, *, response_unit: str | None = None, weights: Data = None
) -> tuple[Design, int]:
    """The design of a user's table, and how many of its rows were dropped for missing values.

    Args:
        formula: from ``parse_formula``.
        table: any table that ``data.as_data_frame`` reads.
        response_unit: what the response's columns are converted to if they carry a unit. By default that is
            the unit of the first.
        weights: a column's name, or a frequency for each row. Rows of weight 0 are left out.
    """
    reserved = []
    if isinstance(weights, str):
        reserved.append(weights)
    formula = formula.for_columns([str(name) for name in column_names(table) or ()], reserved)
    columns = [*columns_in(*formula.response), *formula.right_columns]
    if response_unit is None:
        carried = select_columns(table, columns_in(*formula.response), {}).attrs["units"]
        response_unit = next((carried[name] for name in formula.response_addends if name in carried), None)
    frame = select_columns(table, columns, _response_units(formula, response_unit))
    if weights is not None:
        weights = read_frequencies(weights, table, len(frame))
        frame = frame[(weights > 0).numpy()]
        weights = weights[weights > 0]
    complete, phrase = complete_rows(frame, columns)
    if not complete.all():
        warn_caller(f"{phrase}, and were dropped.")
    frame = kept_rows(frame, complete)
    if weights is not None:
        weights = weights[complete]
    for name in _label_columns(formula):
        require_exact(frame[name], name)
    design = learn_design(formula, frame, weights, Evaluator({}, as_frequencies(weights)), indicator_factors)
    _refuse_group_that_is_fixed(design)
    _refuse_rounded_levels(design)
    _warn_of_degrees(design)
    return design, int((~complete).sum())


def _response_units(formula: Formula, unit: str | None) -> dict[str, str]:
    """The unit that each column of the response is to be converted to, if there is one."""
    if not unit:
        return {}
    return dict.fromkeys(formula.response_addends, unit)


def learn_design(
    formula: Formula, table: "DataFrame", weights: Tensor | None, evaluator: Evaluator, rule: ContrastRule
) -> Design:
    """Learn the transforms, the levels and the contrasts from a table of complete rows."""
    evaluator.learn_categories(table)
    fixed = learn_coding(formula.terms, table, evaluator, rule)
    design = Design(formula, table, weights, evaluator, fixed)
    design.response(table)  # This learns any transform on the left side.
    for term in formula.group_terms:
        design.groupings.append(_learn_grouping(term, design, rule))
    return design


def _learn_grouping(term: GroupTerm, design: Design, rule: ContrastRule) -> Grouping:
    """Learn one group term's levels, its columns, and the means that its slopes are taken about."""
    table = design.table
    levels = _group_labels(term, table, design.evaluator)[0]
    if not 1 < len(levels) < len(table):
        raise ValueError(
            f"({term}) has {len(levels)} level(s) in {len(table)} rows, so the spread between "
            "levels cannot be told from the rest. It needs two levels, and a level with two rows."
        )
    same_group = [other for other in design.formula.group_terms if set(other.group) == set(term.group)]
    has_intercept = any(() in other.terms for other in same_group)
    terms = list(term.terms)
    if has_intercept and () not in terms:
        terms.insert(0, ())
    coding = learn_coding(terms, table, design.evaluator, rule)
    matrix = coding.matrix(table)
    triangular_root(matrix, coding.names)  # This refuses collinear columns.
    centre = matrix.new_zeros(matrix.shape[1])
    if has_intercept:
        centre[1:] = column_means(matrix, design.weights)[1:]
    return Grouping(term, coding, levels, centre, design)


def column_means(matrix: Tensor, weights: Tensor | None) -> Tensor:
    """The mean of each column, with each row counted by its weight."""
    if weights is None:
        return matrix.mean(0)
    return weights @ matrix / weights.sum()


def _label_columns(formula: Formula) -> list[str]:
    """The columns whose values are taken as labels: by a function such as ``factor``, or as a group."""
    groups = [variable for term in formula.group_terms for variable in term.group]
    arguments = _arguments_of((*LABELLING, "interaction", "paste", "paste0"), *formula.predictors, *groups)
    return [part.name for part in (*groups, *arguments) if isinstance(part, ColumnName)]


def _arguments_of(functions: Collection[str], *expressions: Expression) -> list[Expression]:
    """The arguments of every call to one of these functions, at any depth."""
    arguments: list[Expression] = []
    for part in walk(*expressions):
        if isinstance(part, Call) and part.function in functions:
            arguments += part.arguments
    return arguments


def _refuse_group_that_is_fixed(design: Design) -> None:
    """Refuse a group's intercepts where a fixed term already has a coefficient for each of its levels."""
    fixed_factors = set()
    for term in design.formula.terms:
        if all(variable in design.fixed.levels for variable in term):
            fixed_factors.add(frozenset(columns_in(*term)))
    for grouping in design.groupings:
        if () in grouping.term.terms and frozenset(grouping.label_columns) in fixed_factors:
            raise ValueError(
                f"The terms are collinear: {grouping.group} is both a fixed effect and the group of "
                f"({grouping.name}). Keep one of the two."
            )


def _refuse_rounded_levels(design: Design) -> None:
    """Refuse levels that are floats which have lost digits, or which differ only by rounding."""
    named_levels = [(str(factor), levels) for factor, levels in design.factors.items()]
    named_levels += [(grouping.group, grouping.levels) for grouping in design.groupings]
    for name, levels in named_levels:
        numbers = sorted(level for level in levels if isinstance(level, float))
        require_exact(np.array(numbers), name)
        for low, high in itertools.pairwise(numbers):
            if spelling(low) == spelling(high):
                raise ValueError(
                    f"{name} has the levels {low!r} and {high!r}, which differ only by rounding. Round them, "
                    "as in factor(round(x, 6))."
                )


def _warn_of_degrees(design: Design) -> None:
    """Warn if a column that goes into a sine, cosine or tangent is too large to be in radians."""
    formula = design.formula
    angles = _arguments_of(("sin", "cos", "tan"), *formula.response, *formula.predictors)
    for name in dict.fromkeys(part.name for part in angles if isinstance(part, ColumnName)):
        largest = abs(as_numbers(design.table[name])).max()
        if largest > _MOST_RADIANS:
            warn_caller(
                f"sin() and cos() take radians, but {name} reaches {largest:g}. If it is in degrees, "
                f"write sin(radians({name}))."
            )


def orthonormal(matrix: Tensor, root: Tensor) -> Tensor:
    """The Q in X = QR, for the design matrix X and its ``root`` R."""
    return torch.linalg.solve_triangular(root, matrix, upper=True, left=False).contiguous()
