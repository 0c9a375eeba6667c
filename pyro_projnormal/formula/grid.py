"""Reference grids: the combinations of covariates' values at which a fit is reported, and the design there.

A covariate that a grid does not set takes its values from the fitted rows.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data import Data, as_data_frame, few
from .bases import as_frequencies, order_statistics, total
from .design import Design, Matrices, column_means
from .expressions import Expression, columns_in, labelled_column
from .table import as_numbers, closest_name, did_you_mean, import_pandas, is_categorical, labels_of, unmarked
from .terms import bare_name, term_name

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# Enough points for a smooth curve on a page.
_CURVE = 50
_MAX_ROWS = 1_000_000
# An average is over at most this many rows, which places it to 2% of a deviation.
MOST_AVERAGED = 2000
# The most numbers of a design matrix to make at once.
_STACKED = 4_000_000


def _labelling(design: Design, column: str) -> Expression | None:
    """The factor that marks a column as labels, as ``factor(k)`` does."""
    return next((factor for factor in design.factors if labelled_column(factor) == column), None)


def is_discrete(design: Design, column: str) -> bool:
    """Whether a column holds labels, or the formula takes it as labels, or it has only two values."""
    if column not in design.formula.covariates or _labelling(design, column):
        return True
    return is_categorical(design.table[column]) or design.table[column].nunique() <= 2


def _default_values(design: Design, column: str, quantiles: Sequence[float] | None) -> list:
    """A column's levels; or else its values nearest to these quantiles, or values over its range."""
    values = design.table[column]
    if is_discrete(design, column):
        levels, codes = labels_of(values, column)
        factor = _labelling(design, column)
        if factor is None:
            return levels
        # Put the levels in the factor's order.
        first_rows = np.unique(codes, return_index=True)[1]
        ranks = design.evaluator.labels(factor, design.table)[1][first_rows]
        return [levels[j] for j in ranks.argsort(kind="stable")]
    low = values.min()
    high = values.max()
    if quantiles is None:
        binned = (factor for factor, levels in design.factors.items() if not isinstance(levels[0], bool))
        if column not in columns_in(*binned):
            fractions = [i / (_CURVE - 1) for i in range(_CURVE - 1)]
            return [low + (high - low) * fraction for fraction in fractions] + [high]
        # Between the fitted values, cut(x) or factor(round(x)) may have a level that was not fitted.
        quantiles = np.linspace(0, 1, _CURVE).tolist()
    frequencies = as_frequencies(design.weights)
    ranks = 1 + np.round((total(values, frequencies) - 1) * np.array(quantiles))
    chosen = values.iloc[order_statistics(as_numbers(values), ranks, frequencies)].unique().tolist()
    if len(chosen) > 1:
        return chosen
    return [low, high]


def _given_values(design: Design, column: str, value: Data) -> list:
    """One value or several, in the unit that the column was fitted in."""
    if not np.ndim(value):
        if hasattr(value, "reshape"):
            value = value.reshape(1)
        else:
            value = [value]
    given = as_data_frame({column: value}, "at", design.table.attrs["units"])[column]
    return design.like_fitted(given, column).tolist()


def reference_grid(
    design: Design,
    columns: Sequence[str],
    at: Mapping[str, Data] | None,
    quantiles: Sequence[float] | None = None,
) -> tuple["DataFrame", list[str]]:
    """Every combination of the columns' values, and the names of the columns that vary in it.

    Args:
        design: the fitted design.
        columns: the names of columns or of terms, which take their default values.
        at: values by column, in place of the defaults. A column with a list of them varies too.
        quantiles: where a numeric covariate is shown. By default, all along its range.
    """
    at = dict(at or {})
    shown = _columns_named(design, columns)
    _require_known(design, [*shown, *at])
    listed = [name for name, value in at.items() if np.ndim(value)]
    shown = list(dict.fromkeys(shown + listed))
    values = {name: _default_values(design, name, quantiles) for name in shown if name not in at}
    values |= {name: _given_values(design, name, value) for name, value in at.items()}
    count = math.prod(map(len, values.values()))
    if count > _MAX_ROWS:
        raise ValueError(
            f"{few(shown)} have {count:,} combinations, over the limit of {_MAX_ROWS:,}. Pass fewer in at."
        )
    grid = import_pandas().DataFrame(list(itertools.product(*values.values())), columns=list(values))
    if not len(grid) or grid.isna().any(axis=None):
        raise ValueError(f"at must give at least one value for each column, and none missing: {at!r}.")
    for name in values:
        grid[name] = _in_fitted_precision(grid[name], design.table[name])
    return _with_covariates_of_groups(design, grid), shown


def _columns_named(design: Design, names: Sequence[str]) -> list[str]:
    """The columns that these names stand for. A name is a column's, a term's, or several joined by colons."""
    known = design.formula.right_columns
    by_bare_name = {bare_name(term_name(term)): columns_in(*term) for term in design.formula.terms}
    by_bare_name |= {bare_name(name): [name] for name in known}
    columns = []
    for name in names:
        if name in known:
            columns.append(name)
        else:
            columns += by_bare_name.get(bare_name(str(name)), str(name).split(":"))
    return columns


def _require_known(design: Design, columns: Sequence[str]) -> None:
    """Refuse a name that is not a column on the right of the formula."""
    known = design.formula.right_columns
    for name in columns:
        if name not in known:
            raise ValueError(
                f"{name!r} is not a column on the right of the formula. "
                f"{did_you_mean(closest_name(str(name), known))}Choose from {few(known, 20)}."
            )


def _in_fitted_precision(values: "Series", fitted: "Series") -> "Series":
    """Values of a float32 column in float32 again, if that is exact. Only then does ``dose == 0.1`` hold."""
    dtype = unmarked(fitted).dtype
    if dtype.kind == values.dtype.kind == "f" and (values.astype(dtype) == values).all():
        return values.astype(dtype)
    return values


def _with_covariates_of_groups(design: Design, grid: "DataFrame") -> "DataFrame":
    """Give each level of a group the columns that are constant within levels, as a bird has its species."""
    groups = [name for name in grid.columns if name not in design.formula.covariates]
    if not groups:
        return grid
    most_values = design.table.groupby(groups, observed=True).nunique().max()
    unset = [name for name in design.formula.right_columns if name not in grid.columns]
    constant = [name for name in unset if most_values[name] == 1]
    grid = grid.merge(design.table[groups + constant].drop_duplicates(groups), on=groups)
    if not len(grid):
        raise ValueError(
            f"No fitted row has those levels of {few(groups)}. Leave them out for a typical one."
        )
    return grid


class Subsample(NamedTuple):
    """Fitted rows that stand for all of them, and the share that each stands for."""

    rows: "DataFrame"
    shares: Tensor


def other_covariates(design: Design, grid: "DataFrame") -> list[str]:
    """The covariates that the grid does not set."""
    return [name for name in design.formula.covariates if name not in grid.columns]


def subsample(design: Design, columns: Sequence[str], count: int, merge: bool = True) -> Subsample:
    """At most ``count`` rows with the joint distribution of these columns.

    They are the distinct rows if those are few enough and ``merge`` allows it. Otherwise they are a
    systematic sample with equal shares, stratified by the columns that have levels.
    """
    table = design.table
    columns = sorted(columns, key=lambda name: not is_discrete(design, name))
    if design.weights is None:
        weights = np.ones(len(table))
    else:
        weights = design.weights.numpy()
    if columns:
        codes = table.groupby(columns, observed=True).ngroup().to_numpy()
    else:
        codes = np.zeros(len(table), int)
    rows = np.unique(codes, return_index=True)[1]
    shares = np.bincount(codes, weights) / weights.sum()
    are_few = len(rows) == 1 or (merge and len(rows) <= count)
    if not are_few:
        # One row from each of ``count`` equal strata, at a random point in it so as to follow no period.
        points = (np.arange(count) + np.random.default_rng(0).random(count)) / count
        rows = rows[shares.cumsum()[:-1].searchsorted(points)]
        shares = np.full(count, 1 / count)
    return Subsample(table.iloc[rows], torch.from_numpy(shares))


def crossed_matrices(design: Design, grid: "DataFrame", rows: "DataFrame") -> Matrices:
    """The design at each row of the grid with each of ``rows`` in turn, which supply the other covariates.

    A group that the grid does not name is at a new level.
    """
    stacked = rows.iloc[np.tile(np.arange(len(rows)), len(grid))].reset_index(drop=True)
    varied = [name for name in grid.columns if name in design.formula.covariates]
    stacked = stacked.assign(**{name: grid[name].repeat(len(rows)).array for name in varied})
    stacked.index = grid.index.repeat(len(rows))
    groups = []
    for grouping in design.groupings:
        if grouping.is_named_in(grid):
            codes = grouping.codes(grid)
        else:
            codes = torch.full((len(grid),), -1)
        groups.append((grouping.matrix(stacked), codes.repeat_interleave(len(rows))))
    return Matrices(design.fixed.matrix(stacked), groups)


def averaged_matrices(design: Design, grid: "DataFrame") -> Matrices:
    """The design at each row of the grid, averaged over the fitted rows' other columns."""
    owners = [*design.fixed.owners, *(term for grouping in design.groupings for term in grouping.owners)]
    is_varied = [bool(set(columns_in(*term)) & set(grid.columns)) for term in owners]
    # Only a term with a column of the grid needs crossing, and only with the other columns in such terms.
    partners = columns_in(*itertools.chain(*itertools.compress(owners, is_varied)))
    sample = subsample(design, [name for name in partners if name not in grid.columns], MOST_AVERAGED)
    fitted = [design.matrix, *(grouping.matrix(design.table) for grouping in design.groupings)]
    means = torch.cat([column_means(matrix, design.weights) for matrix in fitted])
    means = means.repeat(len(grid), 1)
    step = max(1, _STACKED // (len(sample.rows) * len(owners)))
    for start in range(0, len(grid), step):
        crossed = crossed_matrices(design, grid.iloc[start : start + step], sample.rows)
        matrix = torch.cat([crossed.fixed, *(columns for columns, _ in crossed.groups)], 1)
        averages = sample.shares @ matrix.unflatten(0, (-1, len(sample.rows)))
        means[start : start + step, is_varied] = averages[:, is_varied]
    fixed, *columns = means.split([matrix.shape[1] for matrix in fitted], 1)
    single = crossed_matrices(design, grid, sample.rows.iloc[:1])
    return Matrices(fixed, [(z, codes) for z, (_, codes) in zip(columns, single.groups, strict=True)])
