"""Where the next response will fall: draws from the posterior predictive distribution, and its quantiles."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...distributions import parts_of
from ...formula import Matrices
from .estimate import Estimate

if TYPE_CHECKING:
    from pandas import DataFrame

# The quasi-random points behind a quantile: enough for 50 in each tail, within these limits. The least gives
# a 90% interval's probability to about 0.002.
_LEAST_POINTS, _MOST_POINTS = 4096, 2**17


def sample_rows(estimate: Estimate, table: "DataFrame", count: int) -> Tensor:
    """Joint draws of the rows' unit vectors, of shape ``(count, rows, n)``, from torch's random state.

    Rows with the same new level of a group share its effect. Each row without a label has one of its own.
    """
    draws, rows = estimate.point_and_draws[-1], estimate.design.matrices(table)
    size = len(draws.coefficients)
    at = draws.take(torch.cat([torch.randperm(size) for _ in range(math.ceil(count / size))])[:count])
    for j, (grouping, (_, codes)) in enumerate(zip(estimate.design.groupings, rows.groups, strict=True)):
        labels = table[grouping.label_columns]
        new = (codes < 0) & torch.tensor(labels.notna().all(axis=1).to_numpy())
        if new.any():
            found = labels[new.numpy()].groupby(grouping.label_columns, observed=True, sort=False).ngroup()
            codes[new] = len(grouping.levels) + torch.tensor(found.to_numpy())
            noise = torch.randn(count, found.max() + 1, *at.effects[j].shape[2:], dtype=rows.fixed.dtype)
            at.effects[j] = torch.cat([at.effects[j], noise @ at.factors[j][:, None].mT], 1)
    parts = map(rows.part, estimate.chunks(rows, at, 4))
    return torch.cat([at.distribution(part, estimate.noise).sample() for part in parts], 1)


def quantile_points(estimate: Estimate, rows: Matrices, prob: float, pooled: int = 1) -> Iterator[Tensor]:
    """Unit vectors whose quantiles are those of the predictive distribution, for chunks of rows in turn.

    Each has the shape ``(points, rows, n)``, and treats every ``pooled`` consecutive rows as one mixture. All
    rows use the same Sobol points, so that an interval depends on no other row and on no random state.
    """
    n, draws = estimate.response.n, estimate.point_and_draws[-1]
    wanted = math.ceil(min(max(_LEAST_POINTS, 100 / (1 - prob)), _MOST_POINTS))
    at = draws.take(slice(None, None, max(1, len(draws.coefficients) * pooled // (4 * wanted))))
    size = len(at.coefficients)
    repeats = math.ceil(wanted / (size * pooled))
    sobol = torch.quasirandom.SobolEngine(n, scramble=True, seed=0)
    uniform = sobol.draw(size * pooled * repeats, dtype=torch.float64).clamp(1e-12, 1 - 1e-12)
    # Consecutive points, which are evenly spread, go to one draw and one row.
    noise = torch.special.ndtri(uniform).view(size, pooled, repeats, n).permute(2, 0, 1, 3)
    chunk = next(estimate.chunks(rows, at, 4 * repeats))
    step = max(1, chunk.stop // pooled) * pooled
    for start in range(0, len(rows.fixed), step):
        part = rows.part(slice(start, start + step))
        count = len(part.fixed) // pooled
        y = parts_of(at.distribution(part, estimate.noise)).from_noise(noise.repeat(1, 1, count, 1))
        yield y.unflatten(2, (count, pooled)).transpose(2, 3).flatten(0, 2)
