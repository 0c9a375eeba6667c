"""From terms and a table to the columns of a design matrix: levels, contrasts and products."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..data import Data, few, match_levels
from .expressions import Evaluator, Expression
from .table import Factor, is_categorical, require_size
from .terms import Term, term_name

if TYPE_CHECKING:
    from pandas import DataFrame

# A column is collinear if the others leave less than this part of its spread: ten times the rounding of
# float32, and a tenth of what the cube of a year keeps beside its lower powers.
_COLLINEAR = 1e-6
# Or less than this part of its size, which is the rounding of float64 over many rows.
_ROUNDING = 1e-12

# From the terms and the factors among their variables, to what ``indicator_factors`` gives.
ContrastRule: TypeAlias = Callable[[Sequence[Term], Collection[Expression]], list[list]]


class Block(NamedTuple):
    """A product of some of a term's variables. The factors in ``contrasts`` lack their first level."""

    term: Term
    variables: Term
    contrasts: Term


class Coding:
    """The columns of some terms.

    Attributes:
        blocks: the products that make the columns.
        levels: the levels of each factor.
        widths: the number of columns of each other variable.
        names, owners: the name of each column, and the term that it belongs to.
    """

    def __init__(
        self,
        blocks: list[Block],
        levels: dict[Expression, list[Hashable]],
        widths: dict[Expression, int],
        evaluator: Evaluator,
    ) -> None:
        self.blocks, self.levels, self.widths, self._evaluator = blocks, levels, widths, evaluator
        labels = {v: [f"{v}[{level}]" for level in found] for v, found in levels.items()}
        labels |= {v: [f"{v}[{j}]" for j in range(n)] if n > 1 else [str(v)] for v, n in widths.items()}
        self.names: list[str] = []
        self.owners: list[Term] = []
        for term, variables, contrasts in blocks:
            parts = itertools.product(*(labels[v][v in contrasts :] for v in variables))
            names = [":".join(part) or "Intercept" for part in parts]
            self.names += names
            self.owners += [term] * len(names)

    def matrix(self, table: "DataFrame") -> Tensor:
        """The design matrix, for a table with no missing values."""
        value = functools.cache(lambda variable: self._value(variable, table))
        blocks = []
        for _, variables, contrasts in self.blocks:
            block = np.ones((len(table), 1))
            for variable in variables:
                columns = value(variable)
                if variable in self.levels:
                    columns = columns[:, None] == np.arange(variable in contrasts, len(self.levels[variable]))
                block = (block[:, :, None] * columns[:, None, :]).reshape(len(table), -1)
            blocks.append(block)
        return torch.from_numpy(np.concatenate(blocks, axis=1))

    def _value(self, variable: Expression, table: "DataFrame") -> np.ndarray:
        """A variable's numbers, or a factor's index into its fitted levels."""
        if variable not in self.levels:
            return self._evaluator.numbers(variable, table)
        fitted = self.levels[variable]
        labels, codes = self._evaluator.labels(variable, table)
        positions = match_levels(labels, fitted)
        if None in positions:
            code = positions.index(None)
            raise ValueError(
                f"{variable} has the new level {labels[code]!r} in row {table.index[codes == code][0]}. "
                f"A fixed effect is known only at the levels that were fitted, {few(fitted)}. Drop those "
                "rows, or make it a group term, which allows for new levels."
            )
        return np.array(positions)[codes]


def indicator_factors(terms: Sequence[Term], factors: Collection[Expression]) -> list[list]:
    """For each term, the factors that have a column for every level, where the others have contrasts.

    This is R's rule (Chambers and Hastie 1992, 2.4.1): a factor has contrasts if the term without it is
    contained in an earlier term. With no intercept, the first factor has all its levels.
    """
    earlier, indicators = {frozenset[Expression]()}, []
    lacks_constant = () not in terms
    for term in terms:
        margins = {v: frozenset(term) - {v} for v in term if v in factors}
        contrasts = [v for v, rest in margins.items() if rest in earlier or any(map(rest.issubset, earlier))]
        if lacks_constant and margins:
            contrasts, lacks_constant = [], False
        indicators.append([v for v in margins if v not in contrasts])
        earlier.add(frozenset(term))
    return indicators


def learn_coding(
    terms: Sequence[Term],
    table: "DataFrame",
    evaluator: Evaluator,
    rule: ContrastRule,
) -> Coding:
    """Find the levels and the contrasts of these terms in the fitted table."""
    require_size(len(table), len(terms))
    levels, widths = {}, {}
    for variable in dict.fromkeys(itertools.chain(*terms)):
        if is_categorical(value := evaluator.variable(variable, table)):
            levels[variable] = evaluator.labels(variable, table)[0]
            _check_levels(variable, value, levels[variable])
        else:
            widths[variable] = math.prod(value.shape[1:])
    sizes = widths | {variable: len(found) for variable, found in levels.items()}
    blocks, count = [], 0
    spanned: set[frozenset] = set()
    for term, indicators in zip(terms, rule(terms, levels), strict=True):
        try:
            require_size(len(table), math.prod(sizes[v] for v in indicators))
            for block in _new_blocks(term, indicators, levels, spanned):
                blocks.append(block)
                count += math.prod(sizes[v] - (v in block.contrasts) for v in block.variables)
            require_size(len(table), count)
        except ValueError as error:
            raise ValueError(f"Cannot add the term {term_name(term)}. {error}") from None
    return Coding(blocks, levels, widths, evaluator)


def _new_blocks(
    term: Term, indicators: list[Expression], factors: Collection[Expression], spanned: set[frozenset]
) -> Iterator[Block]:
    """The blocks of a term, without the columns that earlier terms span, where R would report NA.

    A factor's indicators span its contrasts and the constant. So the term spans a product of contrasts for
    each subset of ``indicators``. Those not yet ``spanned`` are added to it, and joined where they can be.
    """
    always = frozenset(term).difference(indicators)
    subsets = (s for size in range(len(indicators) + 1) for s in itertools.combinations(indicators, size))
    # Each part is the set of factors with contrasts, and the set with all their levels.
    parts = [(frozenset(s), frozenset[Expression]()) for s in subsets if always.union(s) not in spanned]
    spanned.update(always | reduced for reduced, _ in parts)
    while True:
        position = {part: i for i, part in enumerate(parts)}
        pairs = (
            (i, min(later))
            for i, (reduced, full) in enumerate(parts)
            if (later := [j for v in indicators if (j := position.get((reduced | {v}, full), -1)) > i])
        )
        if (pair := next(pairs, None)) is None:
            break
        (reduced, full), (longer, _) = parts[pair[0]], parts[pair[1]]
        parts[pair[1]] = reduced, full | (longer - reduced)
        del parts[pair[0]]
    for reduced, full in parts:
        present = tuple(v for v in term if v in always | reduced | full)
        yield Block(term, present, tuple(v for v in present if v in factors and v not in full))


def _check_levels(variable: Expression, value: Data, levels: list[Hashable]) -> None:
    if len(levels) < 2:
        raise ValueError(
            f"{variable} is {levels[0]!r} in every row, so it has no effect to fit. Leave it out."
        )
    if not isinstance(value, Factor | np.ndarray):
        words = [level for level in levels if not _spells_a_number(level)]
        # Labels such as "1", "2", "3" are common. Decimals, or many numbers, are a misread file.
        decimals = any(_spells_a_number(level) and not str(level).strip().isdigit() for level in levels)
        if len(words) <= len(levels) / 4 and (decimals or len(levels) > 10):
            raise ValueError(
                f"{variable} holds numbers as text{f', beside {few(words)}' if words else ''}, so each value "
                f"would be a category. Convert it with pandas.to_numeric, or write C({variable}) for labels."
            )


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
