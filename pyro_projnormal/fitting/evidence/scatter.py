"""The means of a sample's groups, and the scatter of the rows about them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...maths import Moments, dot, from_interior
from ..parameters import Factored
from .sample import Sample, Shard, per_row


class Scatter(NamedTuple):
    """The matrix Σ_i w_i g² (x_i − m)(x_i − m)' + ``rest``, with a mean m and a gain g for each group.

    The x are the rows, or with ``interior`` what they were before they were normalised by B and c = 1.
    Each method is one pass over them.
    """

    sample: Sample
    means: Tensor
    gains: Tensor
    rest: Factored
    interior: bool
    B: Tensor | None

    @staticmethod
    def of(sample: Sample, interior: bool = False, B: Tensor | None = None) -> "Scatter":
        parts = sample.each(_own_means, sample.groups, interior, B)
        masses, means = (torch.stack(part) for part in zip(*parts, strict=True))
        means = (masses / masses.sum(0) * means).sum(0)
        none = Factored.of_root(torch.zeros_like(means[0]))
        return Scatter(sample, means, torch.ones_like(masses[0]), none, interior, B)

    def _sum(self, function: Callable[..., Tensor], *arguments: object) -> Tensor:
        return self.sample.sum(
            _of_offsets, self.means, self.gains, self.interior, self.B, function, *arguments
        )

    def diagonal(self) -> Tensor:
        return self._sum(_column_squares) + self.rest.diagonal()

    def dense(self) -> Tensor:
        return self._sum(_group_products, 1)[0] + self.rest.dense()

    def times(self, columns: Tensor) -> Tensor:
        return self._sum(_product, columns) + self.rest.times(columns)

    def shrunk(self, amount: float) -> "Scatter":
        if not amount:
            return self
        gain, root = (1 - amount) ** 0.5, (amount * self.diagonal().mean()).sqrt().expand_as(self.rest.root)
        return self._replace(gains=self.gains * gain, rest=Factored(self.rest.factor * gain, root))

    def spreads(self) -> Tensor:
        """The trace of each group's covariance."""
        return self._sum(_group_squares, self.sample.groups) / self.sample.shares

    def moments(self) -> Moments:
        """The moments of each group, dividing by its count."""
        products = self._sum(_group_products, self.sample.groups)
        return Moments(self.means, products / self.sample.shares[:, None, None])


def _own_means(shard: Shard, groups: int, interior: bool, B: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each group's weight and mean. A second pass takes out the rounding of the first."""
    x, weights = from_interior(shard.rows, B, 1.0) if interior else shard.rows, shard.weights

    def sums(values: Tensor) -> Tensor:
        if groups == 1:
            return (weights @ values)[None]
        return values.new_zeros(groups, values.shape[1]).index_add(0, shard.codes, values * weights[:, None])

    masses = sums(torch.ones_like(x[:, :1]))
    divisors = masses.clamp(min=torch.finfo(x.dtype).tiny)
    means = sums(x) / divisors
    return masses, means + sums(x - per_row(means, shard.codes)) / divisors


def _of_offsets(
    shard: Shard,
    means: Tensor,
    gains: Tensor,
    interior: bool,
    B: Tensor | None,
    function: Callable[..., Tensor],
    *arguments: object,
) -> Tensor:
    offsets = (from_interior(shard.rows, B, 1.0) if interior else shard.rows) - per_row(means, shard.codes)
    offsets *= per_row(gains, shard.codes) * shard.weights.sqrt()[:, None]
    return function(offsets, shard.codes, *arguments)


def _column_squares(offsets: Tensor, codes: Tensor) -> Tensor:
    return offsets.square_().sum(0)


def _product(offsets: Tensor, codes: Tensor, columns: Tensor) -> Tensor:
    return offsets.T @ (offsets @ columns)


def _group_squares(offsets: Tensor, codes: Tensor, groups: int) -> Tensor:
    return offsets.new_zeros(groups).index_add(0, codes, dot(offsets, offsets))


def _group_products(offsets: Tensor, codes: Tensor, groups: int) -> Tensor:
    parts = [offsets]
    if groups > 1:
        parts = list(offsets[codes.argsort(stable=True)].split(codes.bincount(minlength=groups).tolist()))
    return torch.stack([part.T @ part for part in parts])
