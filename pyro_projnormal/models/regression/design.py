"""A formula bound to the table that it is fitted to."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...data import AngleUnit, warn_caller
from .coding import Coding, triangular_root
from .expressions import Evaluator, columns_in
from .formula import Formula, GroupTerm, term_name
from .response import Response
from .table import labels_of

if TYPE_CHECKING:
    from pandas import DataFrame


class Grouping:
    """One group term: a code per row and a few columns, never a matrix of rows by levels.

    Where the group has an intercept, slopes are taken about the means of their covariates, so that the
    origin of a covariate changes nothing.

    Attributes:
        name, group: the whole term, and the part after its bar.
        levels: the labels that occur; tuples, for ``a:b``.
        names, owners: the name and the term of each column.
        factors: the levels of each categorical factor among the slopes.
        root: the R that takes orthonormal columns to these.
    """

    def __init__(self, term: GroupTerm, formula: Formula, table: "DataFrame", evaluator: Evaluator) -> None:
        self.term, self.name, self.group = term, str(term), term_name(term.group)
        self._evaluator = evaluator
        self.levels = self._labels(table)[0]
        if not 1 < len(self.levels) < len(table):
            raise ValueError(
                f"({self.name}) has {len(self.levels)} level(s) in {len(table)} rows, so the spread between "
                "levels cannot be told from the rest. It needs two levels, and a level with two rows."
            )
        siblings = [other for other in formula.group_terms if set(other.group) == set(term.group)]
        centred = any(() in other.terms for other in siblings)
        self._borrowed = int(centred and () not in term.terms)
        self._coding = Coding([()] * self._borrowed + list(term.terms), table, evaluator)
        matrix = self._coding.matrix(table)
        triangular_root(matrix, self._coding.names)
        self._centre = matrix.mean(0) * centred
        self._centre[0] = 0
        self.names, self.owners = self._coding.names[self._borrowed :], self._coding.owners[self._borrowed :]
        self.factors = self._coding.levels
        self.root = triangular_root(self.matrix(table), self.names)

    @property
    def label_columns(self) -> list[str]:
        return columns_in(*self.term.group)

    def matrix(self, table: "DataFrame") -> Tensor:
        return (self._coding.matrix(table) - self._centre)[:, self._borrowed :]

    def codes(self, table: "DataFrame") -> Tensor:
        """Each row's place among ``levels``, or −1 where its label is new or missing."""
        codes = torch.full((len(table),), -1)
        labelled = table[self.label_columns].notna().all(axis=1).to_numpy(copy=True)
        if labelled.any():
            levels, found = self._labels(table[labelled])
            position = {level: j for j, level in enumerate(self.levels)}
            codes[labelled] = torch.tensor([position.get(level, -1) for level in levels])[found]
            spelt = {_spelling(level): level for level in self.levels}
            for level in levels:
                if level not in position and _spelling(level) in spelt:
                    warn_caller(
                        f"{self.group} has the level {level!r}, which is taken as new, though the fit has "
                        f"{spelt[_spelling(level)]!r}. If they are the same, write them alike."
                    )
                    break
        return codes

    def _labels(self, table: "DataFrame") -> tuple[list[Hashable], np.ndarray]:
        parts = [labels_of(self._evaluator.value(factor, table), str(factor)) for factor in self.term.group]
        if len(parts) == 1:
            return parts[0]
        cells, codes = np.unique(np.stack([codes for _, codes in parts], 1), axis=0, return_inverse=True)
        return [
            tuple(part[0][j] for part, j in zip(parts, cell, strict=True)) for cell in cells
        ], codes.ravel()


def _spelling(level: Hashable) -> Hashable:
    """What 7, 7.0 and " 7" have in common, or "A" and "a"."""
    if isinstance(level, tuple):
        return tuple(map(_spelling, level))
    return str(level).strip().casefold().removesuffix(".0")


class Design:
    """The fitted rows, and all that is learned from them to read new ones in the same way.

    Attributes:
        table: the complete rows of the columns that the formula names.
        y: their unit vectors.
        fixed, matrix: the coding of the fixed terms, and its value at those rows.
        root: the R that takes orthonormal columns to those.
    """

    def __init__(self, formula: Formula, unit: AngleUnit | None, table: "DataFrame") -> None:
        self.formula, self.table = formula, table
        self.response = Response(formula, unit, table)
        self.y = self.response.vectors(table)
        evaluator = Evaluator()
        self.fixed = Coding(formula.terms, table, evaluator)
        self.matrix = self.fixed.matrix(table)
        self.root = triangular_root(self.matrix, self.fixed.names)
        self.groupings = [Grouping(term, formula, table, evaluator) for term in formula.group_terms]
        categorical = {frozenset(columns_in(*t)) for t in formula.terms if set(t) <= set(self.fixed.levels)}
        for grouping in self.groupings:
            if () in grouping.term.terms and frozenset(grouping.label_columns) in categorical:
                raise ValueError(
                    f"The terms are collinear: {grouping.group} is both a fixed effect and the group of "
                    f"({grouping.name}). Keep one of the two."
                )

    @property
    def n(self) -> int:
        return self.y.shape[1]


def orthonormal(matrix: Tensor, root: Tensor) -> Tensor:
    """The Q in X = QR."""
    return torch.linalg.solve_triangular(root, matrix, upper=True, left=False).contiguous()
