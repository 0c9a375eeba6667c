"""Rows with their groups and weights, which may be spread over several processes.

The estimators never touch the rows. They pass ``Sample`` a function, which is run where the rows are.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..data import Data, Labels, Rows, read_weights
from ..maths import Moments, dot, from_interior
from .matrices import Factored
from .processes import Processes

T = TypeVar("T")

# Rows are differentiated 8 MB at a time, so that the graph does not grow with their number.
_CHUNK_ELEMENTS = 2**20


@dataclass
class Shard:
    """One process's rows of positive weight. The weights of all the processes add up to 1."""

    rows: Tensor
    weights: Tensor
    codes: Tensor
    kept: Tensor  # Which of the caller's rows these are.
    start: int = 0  # How many rows the lower ranks hold.

    def row_number(self, index: int) -> int:
        """The place, among the caller's rows, of this row of the shard."""
        return int(self.kept.nonzero()[index])


@dataclass(frozen=True)
class Sample:
    """This process's rows, with each group's number of rows and share of the weight over all processes."""

    shard: Shard
    counts: Tensor
    shares: Tensor
    total: float
    labels: list[Hashable] | None
    columns: list[Hashable] | None
    processes: Processes = field(default_factory=Processes)

    @property
    def groups(self) -> int:
        """The number of groups, which is 1 for rows without labels."""
        return len(self.shares)

    @property
    def count(self) -> int:
        """The number of rows of positive weight, over all processes."""
        return int(self.counts.sum())

    def of_group(self, group: int) -> "Sample":
        """The rows of one group, as a sample without groups."""
        shard = self.shard
        inside = shard.codes == group
        share = float(self.shares[group])
        kept = shard.kept.masked_scatter(shard.kept, inside)
        own = Shard(shard.rows[inside], shard.weights[inside] / share, shard.codes[inside] - group, kept)
        counts = self.counts[group : group + 1]
        shares = self.shares.new_ones(1)
        return Sample(own, counts, shares, self.total * share, None, self.columns, self.processes)

    def run(self, work: Callable[[], T]) -> T:
        """Run ``work``, which may call the methods below, on rank 0. Every process gets its result."""
        with torch.inference_mode(False), torch.no_grad():
            return self.processes.lead(work, self.shard, self.shares.device)

    def each(self, function: Callable[..., T], *arguments: object) -> list[T]:
        """``function(shard, *arguments)`` for each shard that has rows."""
        answers = self.processes.ask(_if_any_rows, self.shard, self.shares.device, function, *arguments)
        return [value for answer in answers for value in answer]

    def sum(self, function: Callable[..., Tensor], *arguments: object) -> Tensor:
        """The sum of ``each``."""
        first, *others = self.each(function, *arguments)
        return sum(others, first)

    def least(self, function: Callable[..., Tensor], *arguments: object) -> float:
        """The least entry of ``function(rows, *arguments)``."""
        return float(torch.stack(self.each(_extremes, function, *arguments)).min())

    def largest(self, function: Callable[..., Tensor], *arguments: object) -> float:
        """The largest entry of ``function(rows, *arguments)``."""
        return float(torch.stack(self.each(_extremes, function, *arguments)).max())

    def mean(self, function: Callable[..., Tensor], *arguments: object) -> Tensor:
        """The weighted mean of ``function(rows, codes, *arguments)``, with its gradient in the arguments."""
        shard = self.shard
        if self.processes.size == 1 and shard.rows.numel() <= _CHUNK_ELEMENTS:
            return shard.weights @ function(shard.rows, shard.codes, *arguments)
        varied = {}
        for i, value in enumerate(arguments):
            if torch.is_grad_enabled() and isinstance(value, Tensor) and value.requires_grad:
                varied[i] = value
        total = self.sum(_value_and_gradient, function, arguments, list(varied), self.groups)
        if not varied:
            return total[0]
        flat = torch.cat([value.flatten() for value in varied.values()])
        return total[0] + (flat - flat.detach()) @ total[1:]


def _if_any_rows(shard: Shard, function: Callable[..., T], *arguments: object) -> list[T]:
    """A list of the function's result, which is empty for a shard with no rows."""
    if len(shard.rows):
        return [function(shard, *arguments)]
    return []


def _extremes(shard: Shard, function: Callable[..., Tensor], *arguments: object) -> Tensor:
    """The least and the largest entry of the function of the rows."""
    return torch.stack(function(shard.rows, *arguments).aminmax())


def _value_and_gradient(
    shard: Shard, function: Callable[..., Tensor], arguments: tuple, varied: list[int], groups: int
) -> Tensor:
    """The weighted sum, followed by its gradient in the ``varied`` arguments, flattened."""
    leaves = list(arguments)
    for i in varied:
        leaves[i] = arguments[i].detach().requires_grad_()
    size = max(_CHUNK_ELEMENTS // shard.rows.shape[1], groups, 64)
    total = shard.rows.new_zeros(())
    for rows, weights, codes in zip(
        *(t.split(size) for t in (shard.rows, shard.weights, shard.codes)), strict=True
    ):
        with torch.set_grad_enabled(bool(varied)):
            part = weights @ function(rows, codes, *leaves)
        wanted = [leaves[i] for i in varied]
        if varied:
            gradients = torch.autograd.grad(part, wanted, materialize_grads=True)
        else:
            gradients = ()
        total = total + torch.cat([value.detach().flatten() for value in (part, *gradients)])
    return total


def per_row(of_groups: Tensor, codes: Tensor) -> Tensor:
    """Each row's own vector, or the one vector that all of them share."""
    if len(of_groups) == 1:
        return of_groups[0]
    return of_groups.index_select(0, codes)


def make_sample(table: Rows, labels: Labels | None, weights: Data, processes: Processes) -> Sample:
    """Read the weights, drop the rows that have none, and count what every process holds."""
    rows = table.values
    if labels is None:
        levels = None
    else:
        levels = labels.levels
    with processes.raise_on_all():
        if weights is None or not len(rows):
            weights = rows.new_ones(len(rows))
        else:
            weights = read_weights(weights, table)
    weights = weights.to(rows.device)
    groups = len(levels or [None])
    if labels is None:
        codes = torch.zeros(len(rows), dtype=torch.long, device=rows.device)
    else:
        codes = labels.codes.to(rows.device)
    kept = weights > 0
    if not kept.all():
        rows = rows[kept]
        weights = weights[kept]
        codes = codes[kept]
    held = processes.gather(
        (codes.bincount(minlength=groups), rows.new_zeros(groups).index_add(0, codes, weights))
    )
    counts, masses = (torch.stack(part).to(rows.device) for part in zip(*held, strict=True))
    total = float(masses.sum())
    if not total:
        raise ValueError("weights are all 0. Give some rows a positive weight.")
    shares = masses.sum(0) / total
    if levels is not None and not shares.all():
        raise ValueError(
            f"Every row of group {levels[int(shares.argmin())]!r} has weight 0, so its loc cannot be fitted. "
            "Drop those rows."
        )
    shard = Shard(rows, weights / total, codes, kept, int(counts[: processes.rank].sum()))
    return Sample(shard, counts.sum(0), shares, total, levels, table.columns, processes)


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
        """The scatter of the rows about their groups' means."""
        parts = sample.each(_own_means, sample.groups, interior, B)
        masses, means = (torch.stack(part) for part in zip(*parts, strict=True))
        means = (masses / masses.sum(0) * means).sum(0)
        none = Factored.of_root(torch.zeros_like(means[0]))
        return Scatter(sample, means, torch.ones_like(masses[0]), none, interior, B)

    def _sum(self, function: Callable[..., Tensor], *arguments: object) -> Tensor:
        """The sum over the shards of a function of the weighted offsets."""
        return self.sample.sum(
            _of_offsets, self.means, self.gains, self.interior, self.B, function, *arguments
        )

    def diagonal(self) -> Tensor:
        """Its diagonal."""
        return self._sum(_column_squares) + self.rest.diagonal()

    def dense(self) -> Tensor:
        """The whole n x n matrix."""
        return self._sum(_group_products, 1)[0] + self.rest.dense()

    def times(self, columns: Tensor) -> Tensor:
        """The matrix times the columns, without the diagonal part of ``rest``."""
        return self._sum(_product, columns) + self.rest.times(columns)

    def shrunk(self, amount: float) -> "Scatter":
        """The matrix, pulled this part of the way to the isotropic one of its trace."""
        if not amount:
            return self
        gain = (1 - amount) ** 0.5
        root = (amount * self.diagonal().mean()).sqrt().expand_as(self.rest.root)
        return self._replace(gains=self.gains * gain, rest=Factored(self.rest.factor * gain, root))

    def total_variances(self) -> Tensor:
        """The trace of each group's covariance."""
        return self._sum(_group_squares, self.sample.groups) / self.sample.shares

    def moments(self) -> Moments:
        """The moments of each group, dividing by its count."""
        products = self._sum(_group_products, self.sample.groups)
        return Moments(self.means, products / self.sample.shares[:, None, None])


def _own_means(shard: Shard, groups: int, interior: bool, B: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each group's weight and mean. A second pass takes out the rounding of the first."""
    if interior:
        x = from_interior(shard.rows, B, 1.0)
    else:
        x = shard.rows
    weights = shard.weights

    def sums(values: Tensor) -> Tensor:
        """The weighted sum of the values in each group."""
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
    """``function`` of each row's weighted offset from its group's mean."""
    x = shard.rows
    if interior:
        x = from_interior(x, B, 1.0)
    offsets = x - per_row(means, shard.codes)
    offsets *= per_row(gains, shard.codes) * shard.weights.sqrt()[:, None]
    return function(offsets, shard.codes, *arguments)


def _column_squares(offsets: Tensor, codes: Tensor) -> Tensor:
    """The diagonal of X'X, for the offsets X. It overwrites them."""
    return offsets.square_().sum(0)


def _product(offsets: Tensor, codes: Tensor, columns: Tensor) -> Tensor:
    """X'X times the columns, for the offsets X."""
    return offsets.T @ (offsets @ columns)


def _group_squares(offsets: Tensor, codes: Tensor, groups: int) -> Tensor:
    """The trace of X'X for each group's offsets X."""
    return offsets.new_zeros(groups).index_add(0, codes, dot(offsets, offsets))


def _group_products(offsets: Tensor, codes: Tensor, groups: int) -> Tensor:
    """X'X for each group's offsets X."""
    parts = [offsets]
    if groups > 1:
        parts = list(offsets[codes.argsort(stable=True)].split(codes.bincount(minlength=groups).tolist()))
    return torch.stack([part.T @ part for part in parts])
