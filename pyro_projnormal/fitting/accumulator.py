"""Moments of more rows than fit in memory."""

from typing import Any, Self

import torch
from torch import Tensor

from ..data import Rows, read_rows, read_weights
from ..maths import Moments
from .sample import read_sample


class MomentAccumulator:
    """The mean and covariance of rows that arrive in chunks, kept in float64 without cancellation.

        merging N₁ and N₂ rows:  Ψ = p₁Ψ₁ + p₂Ψ₂ + p₁p₂ (γ₁ − γ₂)(γ₁ − γ₂)',  p_i = N_i / (N₁ + N₂)

    It can be pickled, so that processes can each fill one and have them merged.

    Attributes:
        count: N, the number of rows so far, or the sum of their weights.

    Example:
        >>> first, second = pn.MomentAccumulator().update([[1, 0]]), pn.MomentAccumulator().update([[0, 1]])
        >>> first.merge(second).moments().mean
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    def __init__(self) -> None:
        self.count = 0.0
        self._moments: Moments | None = None
        self._columns: list[Any] | None = None

    def update(self, data: Any, weights: Any = None) -> Self:
        """Add rows of shape ``(N, n)``, with an optional frequency each. Returns this accumulator."""
        if getattr(data, "ndim", None) == 2 and not len(data):
            return self
        table: Rows = read_rows(data)
        if weights is not None and not read_weights(weights, len(table.values)).any():
            return self
        sample = read_sample(table, None, weights)
        mean, covariance = sample.moments()
        return self._add(sample.total, mean[0], covariance[0], table.columns)

    def merge(self, other: "MomentAccumulator") -> Self:
        """Add the rows of ``other``, which is left as it is. Returns this accumulator."""
        if not isinstance(other, MomentAccumulator):
            raise ValueError(
                f"other must be a MomentAccumulator, not {type(other).__name__}. Use update for rows."
            )
        return self if other._moments is None else self._add(other.count, *other._moments, other._columns)

    def moments(self) -> Moments:
        """The moments so far, in float64. The covariance divides by N."""
        if self._moments is None:
            raise ValueError("The accumulator has no rows yet. Call update(rows) first.")
        return Moments(*map(torch.clone, self._moments))

    def _add(self, count: float, mean: Tensor, covariance: Tensor, columns: list[Any] | None) -> Self:
        if self._moments is not None:
            old_mean, old_covariance = self._moments
            if len(mean) != len(old_mean):
                raise ValueError(f"These rows have {len(mean)} columns, but the earlier had {len(old_mean)}.")
            if None not in (columns, self._columns) and columns != self._columns:
                raise ValueError(f"These rows have columns {columns}, but the earlier had {self._columns}.")
            share, shift = count / (self.count + count), mean.to(old_mean) - old_mean
            mean = old_mean + share * shift
            between = share * (1 - share) * torch.outer(shift, shift)
            covariance = torch.lerp(old_covariance, covariance.to(old_mean), share) + between
        self._moments, self._columns = Moments(mean, covariance), self._columns or columns
        self.count += count
        return self
