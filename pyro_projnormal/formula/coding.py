"""From terms and a table to the columns of a design matrix."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data import few, import_extra
from .expressions import Evaluator, Expression
from .functions import Categories
from .table import is_categorical, labels_of
from .terms import Term, term_name

if TYPE_CHECKING:
    from pandas import DataFrame

# A column is collinear if the others leave less than this part of its spread: ten times the rounding of
# float32, and a tenth of what the cube of a year keeps beside its lower powers.
_COLLINEAR = 1e-6
# Or less than this part of its size, which is the rounding of float64 over many rows.
_ROUNDING = 1e-12


class _Block(NamedTuple):
    """The product of some factors. Each categorical one comes with the levels that get a column."""

    term: Term
    factors: list[tuple[Expression, list[int] | None]]


class Coding:
    """The columns of some terms, with the levels and transforms learned from the fitted table.

    Attributes:
        names: the name of each column.
        owners: the term that each belongs to.
        levels: the levels of each categorical factor.
    """

    def __init__(self, terms: Sequence[Term], table: "DataFrame", evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.levels: dict[Expression, list[Hashable]] = {}
        labels = {}
        for factor in dict.fromkeys(itertools.chain(*terms)):
            value = evaluator.value(factor, table)
            if is_categorical(value):
                self.levels[factor] = levels = labels_of(value, str(factor))[0]
                _check_levels(factor, value, levels)
                labels[factor] = [f"{factor}[{level}]" for level in levels]
            else:
                width = evaluator.numbers(factor, table).shape[1]
                labels[factor] = [f"{factor}[{j}]" for j in range(width)] if width > 1 else [str(factor)]
        self._blocks = self._choose_contrasts(terms)
        self.names: list[str] = []
        self.owners: list[Term] = []
        for term, factors in self._blocks:
            parts = [labels[f] if kept is None else [labels[f][j] for j in kept] for f, kept in factors]
            if len(self.names) + np.prod([float(len(part)) for part in parts]) >= len(table):
                raise ValueError(
                    f"Too few rows: with {term_name(term)} the design has at least as many columns as the "
                    f"table has complete rows, {len(table)}. Use fewer terms; a label with many levels can "
                    "be a group, as in (1 | label)."
                )
            names = [":".join(combination) or "Intercept" for combination in itertools.product(*parts)]
            self.names += names
            self.owners += [term] * len(names)

    def _choose_contrasts(self, terms: Sequence[Term]) -> list[_Block]:
        """Leave out a factor's first level wherever an earlier term spans it."""
        pick = import_extra("formulae.contrasts", "regression", "pn.Regression").pick_contrasts
        alike: dict[frozenset, dict[Term, list[Expression]]] = defaultdict(dict)
        for term in terms:
            alike[frozenset(term) - set(self.levels)][term] = [f for f in term if f in self.levels]
        choices = {term: codings for group in alike.values() for term, codings in pick(group).items()}

        def kept(factor: Expression, whole: dict[Expression, bool]) -> list[int] | None:
            if factor not in self.levels:
                return None
            return list(range(not whole[factor], len(self.levels[factor])))

        return [
            _Block(term, [(f, kept(f, whole)) for f in term if f in whole or f not in self.levels])
            for term in terms
            for whole in choices[term]
        ]

    def matrix(self, table: "DataFrame") -> Tensor:
        """The design matrix, for a table with no missing values."""
        value = functools.cache(lambda factor: self._value(factor, table))
        blocks = []
        for _, factors in self._blocks:
            block = np.ones((len(table), 1))
            for factor, kept in factors:
                columns = value(factor) if kept is None else value(factor)[:, None] == np.array(kept)
                block = (block[:, :, None] * columns[:, None, :]).reshape(len(table), -1)
            blocks.append(block)
        return torch.from_numpy(np.concatenate(blocks, axis=1))

    def _value(self, factor: Expression, table: "DataFrame") -> np.ndarray:
        if factor not in self.levels:
            return self._evaluator.numbers(factor, table)
        position = {level: j for j, level in enumerate(self.levels[factor])}
        levels, codes = labels_of(self._evaluator.value(factor, table), str(factor))
        for code, level in enumerate(levels):
            if level not in position:
                raise ValueError(
                    f"{factor} has the new level {level!r} in row {table.index[codes == code][0]}. A fixed "
                    f"effect is known only at the levels that were fitted, {few(position)}. Drop those rows, "
                    "or make it a group term, which allows for new levels."
                )
        return np.array([position[level] for level in levels])[codes]


def _check_levels(factor: Expression, value: object, levels: list[Hashable]) -> None:
    if len(levels) < 2:
        raise ValueError(f"{factor} is {levels[0]!r} in every row, so it has no effect to fit. Leave it out.")
    if not isinstance(value, Categories):
        words = [level for level in levels if not _spells_a_number(level)]
        # Labels such as "1", "2", "3" are common. Decimals, or many numbers, are a misread file.
        decimals = any(_spells_a_number(level) and not str(level).strip().isdigit() for level in levels)
        if not hasattr(value, "cat") and len(words) <= len(levels) / 4 and (decimals or len(levels) > 10):
            raise ValueError(
                f"{factor} holds numbers as text{f', beside {few(words)}' if words else ''}, so each value "
                f"would be a category. Convert it with pandas.to_numeric, or write C({factor}) to keep them."
            )
    elif not set(value.leading) <= set(levels):
        raise ValueError(f"The reference of {factor} is not among its levels, {few(levels)}.")


def _spells_a_number(level: Hashable) -> bool:
    return (
        isinstance(level, str) and level.strip().lstrip("+-").replace(",", "").replace(".", "", 1).isdigit()
    )


def triangular_root(matrix: Tensor, names: Sequence[str], weights: Tensor | None = None) -> Tensor:
    """The R in X = QR, where Q's columns are orthogonal with a mean square of 1. Collinear X is refused."""
    if weights is not None:
        triangular_root(matrix, names)
        root = torch.linalg.qr(matrix * (weights / weights.sum()).sqrt()[:, None], mode="r").R
        return root * root.diagonal().sign()[:, None]
    root = torch.linalg.qr(matrix, mode="r").R / len(matrix) ** 0.5
    root = root * root.diagonal().sign()[:, None]
    sizes, spreads = matrix.square().mean(0).sqrt(), matrix.std(0)
    flat = root.diagonal() <= _COLLINEAR * spreads + _ROUNDING * sizes
    if not flat.any():
        return root
    j = int(flat.nonzero()[0])
    if not sizes[j]:
        raise ValueError(
            f"The terms are collinear: {names[j]} is 0 in every row, as when no row has that combination of "
            "levels. Leave the term out, or make one column of the combinations that occur."
        )
    slopes = torch.linalg.solve_triangular(root[:j, :j], root[:j, j : j + 1], upper=True)[:, 0].abs()
    varying = spreads[j] > _ROUNDING * sizes[j]
    shares = slopes * (spreads[:j] / spreads[j] if varying else sizes[:j] / sizes[j])
    others = [name for name, share in zip(names, shares, strict=False) if share > 1e3 * _COLLINEAR]
    raise ValueError(
        f"The terms are collinear: {names[j]} is {'a linear function of' if varying else 'constant, and so'} "
        f"{'' if varying else 'cannot be told from '}{few(others)}, so their effects cannot be separated. "
        "Leave one of them out."
    )
