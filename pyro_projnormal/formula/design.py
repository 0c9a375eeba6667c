"""A formula bound to the table that it is fitted to."""

import itertools
import math
from collections.abc import Hashable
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
        self.term, self.name, self.group = term, str(term), term_name(term.group)
        self.coding, self.levels, self.centre, self._evaluator = coding, levels, centre, design.evaluator
        # An intercept that another term of the group fits is in the coding, to set the contrasts.
        self._first = int(() in coding.owners and () not in term.terms)
        self.names, self.owners = coding.names[self._first :], coding.owners[self._first :]
        self.root = triangular_root(self.matrix(design.table), self.names, design.weights)

    @property
    def label_columns(self) -> list[str]:
        return columns_in(*self.term.group)

    def is_named_in(self, table: "DataFrame") -> bool:
        """Whether the table has the columns that label this group."""
        return set(self.label_columns) <= set(table.columns)

    def matrix(self, table: "DataFrame") -> Tensor:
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
    return [tuple(part[0][j] for part, j in zip(parts, cell, strict=True)) for cell in cells], codes.ravel()


def _loose_form(level: Hashable) -> Hashable:
    """What 7, 7.0 and " 7" have in common, or "A" and "a"."""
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
        self.formula, self.table, self.weights, self.evaluator = formula, table, weights, evaluator
        self.units: dict[str, str] = table.attrs["units"]
        self.fixed, self.matrix = fixed, fixed.matrix(table)
        self.root = triangular_root(self.matrix, fixed.names, weights)
        self.groupings: list[Grouping] = []

    @property
    def factors(self) -> dict[Expression, list[Hashable]]:
        """The levels of each factor, in the fixed terms or among the groups' slopes."""
        codings = [self.fixed, *(grouping.coding for grouping in self.groupings)]
        return {variable: levels for coding in codings for variable, levels in coding.levels.items()}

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
        required = [*(columns_in(*formula.response) if response else ()), *formula.covariates]
        units = dict.fromkeys(formula.response_addends, response_unit) if response_unit else {}
        frame = select_columns(table, required, {**units, **self.units}, formula.groups)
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
    named = [weights] if isinstance(weights, str) else []
    formula = formula.for_columns([str(name) for name in column_names(table) or ()], named)
    columns = [*columns_in(*formula.response), *formula.right_columns]
    if response_unit is None:
        carried = select_columns(table, columns_in(*formula.response), {}).attrs["units"]
        response_unit = next((carried[name] for name in formula.response_addends if name in carried), None)
    units = dict.fromkeys(formula.response_addends, response_unit) if response_unit else {}
    frame = select_columns(table, columns, units)
    if weights is not None:
        weights = read_frequencies(weights, table, len(frame))
        frame, weights = frame[(weights > 0).numpy()], weights[weights > 0]
    complete, phrase = complete_rows(frame, columns)
    if not complete.all():
        warn_caller(f"{phrase}, and were dropped.")
    frame, weights = kept_rows(frame, complete), None if weights is None else weights[complete]
    for name in _label_columns(formula):
        require_exact(frame[name], name)
    design = learn_design(formula, frame, weights, Evaluator({}, as_frequencies(weights)), indicator_factors)
    _check_design(design)
    return design, int((~complete).sum())


def learn_design(
    formula: Formula, table: "DataFrame", weights: Tensor | None, evaluator: Evaluator, rule: ContrastRule
) -> Design:
    """Learn the transforms, the levels and the contrasts from a table of complete rows."""
    evaluator.learn_categories(table)
    fixed = learn_coding(formula.terms, table, evaluator, rule)
    design = Design(formula, table, weights, evaluator, fixed)
    design.response(table)
    for term in formula.group_terms:
        levels = _group_labels(term, table, evaluator)[0]
        if not 1 < len(levels) < len(table):
            raise ValueError(
                f"({term}) has {len(levels)} level(s) in {len(table)} rows, so the spread between "
                "levels cannot be told from the rest. It needs two levels, and a level with two rows."
            )
        centred = any(
            () in other.terms for other in formula.group_terms if set(other.group) == set(term.group)
        )
        terms = list(dict.fromkeys([()] * centred + list(term.terms)))
        coding = learn_coding(terms, table, evaluator, rule)
        triangular_root(matrix := coding.matrix(table), coding.names)
        centre = (matrix.mean(0) if weights is None else weights @ matrix / weights.sum()) * centred
        centre[0] = 0
        design.groupings.append(Grouping(term, coding, levels, centre, design))
    return design


def _label_columns(formula: Formula) -> list[str]:
    """The columns whose values are taken as labels: by a function such as ``factor``, or as a group."""
    groups = [variable for term in formula.group_terms for variable in term.group]
    calls = [part for part in walk(*formula.predictors, *groups) if isinstance(part, Call)]
    labelling = (*LABELLING, "interaction", "paste", "paste0")
    arguments = [part for call in calls if call.function in labelling for part in call.arguments]
    return [part.name for part in (*groups, *arguments) if isinstance(part, ColumnName)]


def _check_design(design: Design) -> None:
    """Refuse or warn of what can be computed, but is unlikely to be meant."""
    formula = design.formula
    factors = {
        frozenset(columns_in(*term)) for term in formula.terms if set(term) <= design.fixed.levels.keys()
    }
    for grouping in design.groupings:
        if () in grouping.term.terms and frozenset(grouping.label_columns) in factors:
            raise ValueError(
                f"The terms are collinear: {grouping.group} is both a fixed effect and the group of "
                f"({grouping.name}). Keep one of the two."
            )
    for name, levels in [*design.factors.items(), *((g.group, g.levels) for g in design.groupings)]:
        numbers = sorted(level for level in levels if isinstance(level, float))
        require_exact(np.array(numbers), str(name))
        for low, high in itertools.pairwise(numbers):
            if spelling(low) == spelling(high):
                raise ValueError(
                    f"{name} has the levels {low!r} and {high!r}, which differ only by rounding. Round them, "
                    "as in factor(round(x, 6))."
                )
    calls = (part for part in walk(*formula.response, *formula.predictors) if isinstance(part, Call))
    angles = [part for call in calls if call.function in ("sin", "cos", "tan") for part in call.arguments]
    for name in dict.fromkeys(part.name for part in angles if isinstance(part, ColumnName)):
        if (largest := abs(as_numbers(design.table[name])).max()) > _MOST_RADIANS:
            warn_caller(
                f"sin() and cos() take radians, but {name} reaches {largest:g}. If it is in degrees, "
                f"write sin(radians({name}))."
            )


def orthonormal(matrix: Tensor, root: Tensor) -> Tensor:
    """The Q in X = QR."""
    return torch.linalg.solve_triangular(root, matrix, upper=True, left=False).contiguous()
