"""The design at the rows of a reference grid, with the other covariates taken from the fitted rows."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...formula import Design, Matrices, columns_in, is_discrete

if TYPE_CHECKING:
    from pandas import DataFrame

# An average is over at most this many rows, which places it to 2% of a deviation.
MOST_AVERAGED = 2000
# The most numbers of a design matrix to make at once.
_STACKED = 4_000_000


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
    table, columns = design.table, sorted(columns, key=lambda name: not is_discrete(design, name))
    weights = np.ones(len(table)) if design.weights is None else design.weights.numpy()
    codes = (
        table.groupby(columns, observed=True).ngroup().to_numpy() if columns else np.zeros(len(table), int)
    )
    rows, shares = np.unique(codes, return_index=True)[1], np.bincount(codes, weights) / weights.sum()
    if len(rows) > (count if merge else 1):
        # One row from each of ``count`` equal strata, at a random place in it so as to follow no period.
        places = (np.arange(count) + np.random.default_rng(0).random(count)) / count
        rows, shares = rows[shares.cumsum()[:-1].searchsorted(places)], np.full(count, 1 / count)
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
        is_named = set(grouping.label_columns) <= set(grid.columns)
        codes = grouping.codes(grid) if is_named else torch.full((len(grid),), -1)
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
    weights = design.weights
    means = torch.cat([m.mean(0) if weights is None else weights @ m / weights.sum() for m in fitted])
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
