"""Moments of more rows than fit in memory."""

from collections.abc import Hashable
from typing import Self

import torch
from torch import Tensor

from ..data import Data, column_order, read_rows, read_weights, vectors_last
from ..maths import Moments
from ..results import Picklable, State
from .processes import Processes
from .sample import Scatter, make_sample


class MomentAccumulator(Picklable):
    """The mean and covariance of rows that arrive in chunks, kept in float64 without cancellation.

        merging N₁ and N₂ rows:  Ψ = p₁Ψ₁ + p₂Ψ₂ + p₁p₂ (γ₁ − γ₂)(γ₁ − γ₂)',  p_i = N_i / (N₁ + N₂)

    It can be pickled, so that processes can each fill one and have them merged.

    Attributes:
        count: N, the number of rows so far, or the sum of their weights.
        columns: the names of the first chunk that had any, or None. Later chunks are matched to them by name.

    Example:
        >>> first, second = pn.MomentAccumulator().update([[1, 0]]), pn.MomentAccumulator().update([[0, 1]])
        >>> first.merge(second).moments().mean
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    def __init__(self) -> None:
        self.count = 0.0
        self._moments: Moments | None = None
        self.columns: list[Hashable] | None = None

    def update(self, data: Data, weights: Data = None) -> Self:
        """Add rows of shape ``(N, n)``, with an optional frequency each. Returns this accumulator."""
        if len(getattr(data, "shape", ())) == 2 and not data.shape[0]:
            return self
        table = read_rows(vectors_last(data, self.columns, weights))
        if weights is not None and not (weights := read_weights(weights, table)).any():
            return self
        sample = make_sample(table, None, weights, Processes())
        mean, covariance = Scatter.of(sample).moments()
        return self._add(sample.total, mean[0], covariance[0], table.columns)

    def merge(self, other: "MomentAccumulator") -> Self:
        """Add the rows of ``other``, which is left as it is. Returns this accumulator."""
        if not isinstance(other, MomentAccumulator):
            raise ValueError(
                f"other must be a MomentAccumulator, not {type(other).__name__}. Use update for rows."
            )
        return self if other._moments is None else self._add(other.count, *other._moments, other.columns)

    def moments(self) -> Moments:
        """The moments so far, in float64. The covariance divides by N."""
        if self._moments is None:
            raise ValueError("The accumulator has no rows yet. Call update(rows) first.")
        return Moments(*map(torch.clone, self._moments))

    def _add(self, count: float, mean: Tensor, covariance: Tensor, columns: list[Hashable] | None) -> Self:
        if self._moments is not None:
            old_mean, old_covariance = self._moments
            if len(mean) != len(old_mean):
                raise ValueError(f"These rows have {len(mean)} columns, but the earlier had {len(old_mean)}.")
            if (order := column_order(columns, self.columns, "This chunk")) is not None:
                mean, covariance = mean[order], covariance[order][:, order]
            share, shift = count / (self.count + count), mean.to(old_mean) - old_mean
            mean = old_mean + share * shift
            between = share * (1 - share) * torch.outer(shift, shift)
            covariance = torch.lerp(old_covariance, covariance.to(old_mean), share) + between
        self._moments, self.columns = Moments(mean, covariance), self.columns or columns
        self.count += count
        return self

    def _to_state(self) -> State:
        return vars(self) | {"_moments": self._moments and tuple(self._moments)}

    def _from_state(self, state: State, version: int) -> None:
        if version == 0:
            state["columns"] = state.pop("_columns")
        vars(self).update(state, _moments=state["_moments"] and Moments(*state["_moments"]))
