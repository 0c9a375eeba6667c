"""From terms and a table to the columns of a design matrix: levels, contrasts and products."""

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
# The error names the columns that make up more than this part of a collinear one, far above rounding.
_NAMED_SHARE = 1e-3

# From the terms and the factors among their variables, to what ``indicator_factors`` gives.
ContrastRule: TypeAlias = Callable[[Sequence[Term], Collection[Expression]], list[list]]


class Block(NamedTuple):
    """A product of some of a term's variables. The factors in ``contrasts`` lack their first level."""

    term: Term
    variables: Term
    contrasts: Term

    def first_level(self, variable: Expression) -> int:
        """The index of a variable's first column: 1 for a factor with contrasts, and otherwise 0."""
        return int(variable in self.contrasts)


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
        self.blocks = blocks
        self.levels = levels
        self.widths = widths
        self._evaluator = evaluator
        self.names: list[str] = []
        self.owners: list[Term] = []
        for block in blocks:
            labels = [self._column_labels(variable, block) for variable in block.variables]
            for parts in itertools.product(*labels):
                self.names.append(":".join(parts) or "Intercept")
                self.owners.append(block.term)

    def _column_labels(self, variable: Expression, block: Block) -> list[str]:
        """A name for each column that one variable brings to a block."""
        if variable in self.levels:
            levels = self.levels[variable][block.first_level(variable) :]
            return [f"{variable}[{level}]" for level in levels]
        if self.widths[variable] > 1:
            return [f"{variable}[{j}]" for j in range(self.widths[variable])]
        return [str(variable)]

    def matrix(self, table: "DataFrame") -> Tensor:
        """The design matrix, for a table with no missing values."""
        variables = dict.fromkeys(variable for block in self.blocks for variable in block.variables)
        values = {variable: self._value(variable, table) for variable in variables}
        products = []
        for block in self.blocks:
            product = np.ones((len(table), 1))
            for variable in block.variables:
                columns = values[variable]
                if variable in self.levels:
                    kept_levels = np.arange(block.first_level(variable), len(self.levels[variable]))
                    columns = columns[:, None] == kept_levels
                product = (product[:, :, None] * columns[:, None, :]).reshape(len(table), -1)
            products.append(product)
        return torch.from_numpy(np.concatenate(products, axis=1))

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
    earlier = {frozenset[Expression]()}
    lacks_constant = () not in terms
    indicators = []
    for term in terms:
        with_all_levels = []
        for variable in term:
            if variable not in factors:
                continue
            margin = frozenset(term) - {variable}
            has_margin = margin in earlier or any(margin <= other for other in earlier)
            if lacks_constant or not has_margin:
                with_all_levels.append(variable)
        if with_all_levels:
            lacks_constant = False
        indicators.append(with_all_levels)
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
    levels = {}
    widths = {}
    for variable in dict.fromkeys(itertools.chain(*terms)):
        value = evaluator.variable(variable, table)
        if is_categorical(value):
            levels[variable] = evaluator.labels(variable, table)[0]
            _check_levels(variable, value, levels[variable])
        else:
            widths[variable] = math.prod(value.shape[1:])
    sizes = widths | {variable: len(found) for variable, found in levels.items()}
    blocks = []
    count = 0
    spanned: set[frozenset] = set()
    for term, indicators in zip(terms, rule(terms, levels), strict=True):
        try:
            require_size(len(table), math.prod(sizes[v] for v in indicators))
            for block in _new_blocks(term, indicators, levels, spanned):
                blocks.append(block)
                count += math.prod(sizes[v] - block.first_level(v) for v in block.variables)
            require_size(len(table), count)
        except ValueError as error:
            raise ValueError(f"Cannot add the term {term_name(term)}. {error}") from None
    return Coding(blocks, levels, widths, evaluator)


class _Subspace(NamedTuple):
    """Part of what a term spans: which of its factors enter by contrasts, and which with all their levels."""

    contrasts: frozenset[Expression]
    indicators: frozenset[Expression]


def _new_blocks(
    term: Term, indicators: list[Expression], factors: Collection[Expression], spanned: set[frozenset]
) -> Iterator[Block]:
    """The blocks of a term, without the columns that earlier terms span, where R would report NA.

    A factor's indicators span its contrasts and the constant. So the term spans a product of contrasts for
    each subset of ``indicators``. Those not yet ``spanned`` are added to it, and joined where they can be.
    """
    always = frozenset(term).difference(indicators)
    subspaces = []
    for size in range(len(indicators) + 1):
        for subset in itertools.combinations(indicators, size):
            if always.union(subset) not in spanned:
                spanned.add(always.union(subset))
                subspaces.append(_Subspace(frozenset(subset), frozenset()))
    while _join_first_pair(subspaces, indicators):
        pass
    for subspace in subspaces:
        present = always | subspace.contrasts | subspace.indicators
        variables = tuple(v for v in term if v in present)
        contrasts = tuple(v for v in variables if v in factors and v not in subspace.indicators)
        yield Block(term, variables, contrasts)


def _join_first_pair(subspaces: list[_Subspace], factors: list[Expression]) -> bool:
    """Join the first two subspaces that differ only by one factor's contrasts. Say whether there were any.

    Together they span that factor's indicators, and the result takes the place of the later one.
    """
    position = {subspace: i for i, subspace in enumerate(subspaces)}
    for i, subspace in enumerate(subspaces):
        partners = [position.get(subspace._replace(contrasts=subspace.contrasts | {v}), -1) for v in factors]
        later = [j for j in partners if j > i]
        if later:
            j = min(later)
            extra = subspaces[j].contrasts - subspace.contrasts
            subspaces[j] = _Subspace(subspace.contrasts, subspace.indicators | extra)
            del subspaces[i]
            return True
    return False


def _check_levels(variable: Expression, value: Data, levels: list[Hashable]) -> None:
    """Refuse a factor with one level, or one that is a column of numbers which were read as text."""
    if len(levels) < 2:
        raise ValueError(
            f"{variable} is {levels[0]!r} in every row, so it has no effect to fit. Leave it out."
        )
    if isinstance(value, Factor | np.ndarray):
        return
    words = [level for level in levels if not _spells_a_number(level)]
    # Labels such as "1", "2", "3" are common. Decimals, or many numbers, are a misread file.
    has_decimals = any(_spells_a_number(level) and not str(level).strip().isdigit() for level in levels)
    if len(words) <= len(levels) / 4 and (has_decimals or len(levels) > 10):
        beside = ""
        if words:
            beside = f", beside {few(words)}"
        raise ValueError(
            f"{variable} holds numbers as text{beside}, so each value would be a category. Convert it with "
            f"pandas.to_numeric, or write C({variable}) for labels."
        )


def _spells_a_number(level: Hashable) -> bool:
    """Whether a label is the text of a number, such as "-1,200.5"."""
    if not isinstance(level, str):
        return False
    return level.strip().lstrip("+-").replace(",", "").replace(".", "", 1).isdigit()


def triangular_root(matrix: Tensor, names: Sequence[str], weights: Tensor | None = None) -> Tensor:
    """The R in X = QR, where Q's columns are orthogonal with a mean square of 1. Collinear X is refused."""
    root = _with_positive_diagonal(torch.linalg.qr(matrix, mode="r").R / len(matrix) ** 0.5)
    _refuse_collinear(matrix, root, names)
    if weights is None:
        return root
    weighted = matrix * (weights / weights.sum()).sqrt()[:, None]
    return _with_positive_diagonal(torch.linalg.qr(weighted, mode="r").R)


def _with_positive_diagonal(root: Tensor) -> Tensor:
    """R with the signs of its rows fixed, which makes a QR decomposition unique."""
    return root * root.diagonal().sign()[:, None]


def _refuse_collinear(matrix: Tensor, root: Tensor, names: Sequence[str]) -> None:
    """Raise an error that names the first column which the earlier ones determine, and those that do so."""
    sizes = matrix.square().mean(0).sqrt()
    spreads = matrix.std(0)
    is_collinear = root.diagonal() <= _COLLINEAR * spreads + _ROUNDING * sizes
    if not is_collinear.any():
        return
    j = int(is_collinear.nonzero()[0])
    if not sizes[j]:
        raise ValueError(
            f"The terms are collinear: {names[j]} is 0 in every row, as when no row has that combination of "
            "levels. Leave the term out, or make one column of the combinations that occur."
        )
    slopes = torch.linalg.solve_triangular(root[:j, :j], root[:j, j : j + 1], upper=True)[:, 0].abs()
    if spreads[j] > _ROUNDING * sizes[j]:
        relation = "a linear function of"
        shares = slopes * spreads[:j] / spreads[j]
    else:
        relation = "constant, and so cannot be told from"
        shares = slopes * sizes[:j] / sizes[j]
    others = [name for name, share in zip(names, shares, strict=False) if share > _NAMED_SHARE]
    raise ValueError(
        f"The terms are collinear: {names[j]} is {relation} {few(others)}, so their effects cannot be "
        "separated. Leave one of them out."
    )
