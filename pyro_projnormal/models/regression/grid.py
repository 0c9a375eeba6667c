"""The design at the rows of a reference grid, averaged over the other covariates."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...formula import Design, Matrices, columns_in

if TYPE_CHECKING:
    from pandas import DataFrame

# An interaction is averaged over at most this many rows, which places the mean to 2% of a deviation.
_AVERAGED = 2000
# The most rows to code at once.
_STACKED = 100_000


def averaged_predictors(design: Design, grid: "DataFrame") -> Matrices:
    """The design at each row of the grid, averaged over the fitted rows' values of the other columns.

    A group that the grid does not name is at a typical level, which has no effect.
    """
    named = [g for g in design.groupings if set(g.label_columns) <= set(grid.columns)]
    owners = [*design.fixed.owners, *(term for grouping in named for term in grouping.owners)]
    varied = [name for name in grid.columns if name in design.formula.covariates]
    moving = [bool(set(columns_in(*term)) & set(varied)) for term in owners]

    def matrix(table: "DataFrame") -> Tensor:
        return torch.cat([design.fixed.matrix(table), *(grouping.matrix(table) for grouping in named)], 1)

    means = torch.cat([design.matrix.mean(0), *(grouping.matrix(design.table).mean(0) for grouping in named)])
    rows = means.repeat(len(grid), 1)
    if any(moving):
        partners = columns_in(*itertools.chain(*itertools.compress(owners, moving)))
        base, weights = _representatives(design.table, [name for name in partners if name not in varied])
        step = max(1, _STACKED // len(base))
        for start in range(0, len(grid), step):
            part = grid.iloc[start : start + step]
            stacked = base.iloc[np.tile(np.arange(len(base)), len(part))].reset_index(drop=True)
            stacked = stacked.assign(**{name: part[name].repeat(len(base)).array for name in varied})
            stacked.index = part.index.repeat(len(base))
            rows[start : start + step, moving] = (weights @ matrix(stacked).view(len(part), len(base), -1))[
                :, moving
            ]
    fixed, *columns = rows.split([len(design.fixed.names), *(len(grouping.names) for grouping in named)], 1)
    given = dict(zip(named, columns, strict=True))
    typical = torch.full((len(grid),), -1)
    return Matrices(
        fixed,
        [
            (given[g], g.codes(grid)) if g in given else (fixed.new_zeros(len(grid), len(g.names)), typical)
            for g in design.groupings
        ],
    )


def _representatives(table: "DataFrame", columns: list[str]) -> tuple["DataFrame", Tensor]:
    """Rows that stand for the joint distribution of these columns, and the share that each stands for."""
    codes = table.groupby(columns, observed=True).ngroup().to_numpy() if columns else np.zeros(len(table))
    _, rows, counts = np.unique(codes, return_index=True, return_counts=True)
    if len(rows) > _AVERAGED:
        rows = codes.argsort(kind="stable")[
            ((np.arange(_AVERAGED) + 0.5) * len(table) / _AVERAGED).astype(int)
        ]
        counts = np.ones(_AVERAGED, dtype=int)
    return table.iloc[rows], torch.from_numpy(counts / counts.sum())
