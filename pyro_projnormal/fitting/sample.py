"""Rows with their groups and weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..data import Rows, read_labels, read_weights
from ..distributions import constraints
from ..maths import Moments, dot, to_surface

_CHUNK_ELEMENTS = 2**20


@dataclass(frozen=True)
class Sample:
    """The rows of positive weight. ``weights`` and ``shares`` each add up to 1."""

    rows: Tensor
    weights: Tensor
    codes: Tensor
    shares: Tensor
    total: float
    labels: list[Any] | None
    columns: list[Any] | None
    kept: Tensor  # Which of the caller's rows these are.

    @property
    def groups(self) -> int:
        return len(self.shares)

    def chunks(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Rows, weights and codes, a bounded number at a time."""
        size = max(_CHUNK_ELEMENTS // self.rows.shape[1], self.groups, 64)
        return zip(self.rows.split(size), self.weights.split(size), self.codes.split(size), strict=True)

    def average(self, values: Tensor) -> Tensor:
        """The mean in each group, of one vector per row."""
        if self.groups == 1:
            return (self.weights @ values)[None]
        sums = values.new_zeros(self.groups, values.shape[1])
        return sums.index_add(0, self.codes, values * self.weights[:, None]) / self.shares[:, None]

    def centre(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean in each group, and each row's offset from its own."""
        means = self.average(values)
        means = means + self.average(values - per_row(means, self.codes))
        return means, values - per_row(means, self.codes)

    def spreads(self) -> Tensor:
        """The trace of each group's covariance."""
        offsets = self.centre(self.rows)[1]
        return self.average(dot(offsets, offsets)[:, None])[:, 0]

    def moments(self) -> Moments:
        """The moments of each group, dividing by its count."""
        means, offsets = self.centre(self.rows)
        offsets *= (self.weights / self.shares[self.codes]).sqrt()[:, None]
        parts = [offsets]
        if self.groups > 1:
            parts = list(offsets[self.codes.argsort(stable=True)].split(self.codes.bincount().tolist()))
        return Moments(means, torch.stack([part.T @ part for part in parts]))

    def in_support(self, B: Tensor | None, interior: bool) -> "Sample":
        """Refuse rows outside the support, and project those near a surface onto it."""
        support = constraints.open_ellipsoid(B) if interior else constraints.ellipsoid(B)
        inside = support.check(self.rows)
        if not inside.all():
            # Rows of weight 0 are put back as good ones, so that the message counts as the caller does.
            good = (
                torch.zeros_like(self.rows[0]) if interior else to_surface(torch.ones_like(self.rows[0]), B)
            )
            rows = good.repeat(len(self.kept), 1)
            rows[self.kept] = self.rows
            support.require(rows, "data")
        return self if interior else replace(self, rows=to_surface(self.rows, B))

    def row_number(self, index: int) -> int:
        return int(self.kept.nonzero()[index])


def per_row(of_groups: Tensor, codes: Tensor) -> Tensor:
    """Each row's own vector, or the one vector that all of them share."""
    return of_groups[0] if len(of_groups) == 1 else of_groups.index_select(0, codes)


def read_sample(table: Rows, groups: Any, weights: Any) -> Sample:
    rows, count = table.values, len(table.values)
    labels, codes = (
        (None, torch.zeros(count, dtype=torch.long)) if groups is None else read_labels(groups, count)
    )
    weights = rows.new_ones(count) if weights is None else read_weights(weights, count).to(rows.device)
    codes, kept, total = codes.to(rows.device), weights > 0, float(weights.sum())
    if not total:
        raise ValueError("weights are all 0. Give some rows a positive weight.")
    shares = rows.new_zeros(len(labels or [None])).index_add(0, codes, weights) / total
    if labels is not None and not shares.all():
        raise ValueError(
            f"Every row of group {labels[int(shares.argmin())]!r} has weight 0, so its loc cannot be fitted. "
            "Drop those rows."
        )
    if not kept.all():
        rows, weights, codes = rows[kept], weights[kept], codes[kept]
    return Sample(rows, weights / total, codes, shares, total, labels, table.columns, kept)
