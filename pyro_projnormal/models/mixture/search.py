"""The search for the best mixture: EM from k-means, then random swaps of one component at a time.

Random swap EM is due to Zhao, Hautamäki, Kärkkäinen and Fränti (2012). Here each round tries many swaps at
once, takes a few EM steps from each, and runs only the best to convergence.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from ...fitting import ranked_partitions
from ...maths import random_uniform
from .em import (
    COLLAPSED,
    MAX_CONCENTRATION,
    Mixtures,
    SufficientStatistics,
    WeightedRows,
    e_step,
    run_em,
    select,
)

# The search uses this many rows for each component, and no fewer than 2,000. All rows then finish the best.
_ROWS_EACH = 200
_FEWEST_SEARCHED = 2000
# A round has as many starts as make this many (row, component) pairs, within these limits.
_PAIRS = 160_000
_FEWEST_STARTS = 8
_MOST_STARTS = 64
# k-means finds the same few partitions again and again, so the other starts are swaps.
_PARTITIONS = 3
# The search ends after this many rounds in a row without a gain; or after three times as many, while every
# start has collapsed.
_IDLE_ROUNDS = 2
# Before starts are compared they take EM steps: as many as 25 on that many pairs cost, within these limits.
_FEWEST_STEPS = 25
_MOST_STEPS = 200
# How many of the best are then finished. One that collapses on the way does not count, up to a point.
_FINISHED = 3
_ATTEMPTS = 8
# A swap that stays this many nats behind a sound optimum has only broken a cluster that is needed.
_HOPELESS = 30.0
# A small component is spurious if it is also this many times narrower than that of the median row.
_NARROWER = 10.0


class Optimum(NamedTuple, Generic[Mixtures]):
    """Where one start ended. It is ``sound`` if no component has collapsed."""

    mixture: Mixtures
    log_likelihood: float
    sound: bool
    converged: bool


def _rank(optimum: Optimum) -> tuple[bool, float]:
    """A key to sort by: any sound optimum beats any collapsed one, and then the likelihood decides."""
    return optimum.sound, optimum.log_likelihood


def collapsed(counts: Tensor, concentration: Tensor, fewest: int) -> Tensor:
    """Which components have closed in on a few rows, given the number of rows that each holds.

    The likelihood of a mixture has no upper bound: a component can shrink onto tied rows. It also has
    spurious maxima, where one sits on a few rows that happen to lie close together.
    """
    concentration = concentration.nan_to_num(MAX_CONCENTRATION)
    ordered, order = concentration.sort(-1)
    below = counts.gather(-1, order).cumsum(-1) < counts.sum(-1, keepdim=True) / 2
    typical = ordered.gather(-1, below.sum(-1, keepdim=True)).clamp(min=1)
    spurious = (counts < 2 * fewest) & (concentration > _NARROWER * typical)
    few = ~(counts > fewest - 0.1) & (counts.shape[-1] > 1)
    return few | spurious | (concentration > COLLAPSED)


def _is_sound(mixtures: Mixtures, sums: SufficientStatistics) -> Tensor:
    """For each start, whether its likelihood is finite and none of its components has collapsed."""
    fewest = mixtures.fewest_rows(mixtures.loc.shape[-1])
    return ~collapsed(sums.counts, mixtures.concentration(), fewest).any(-1) & sums.log_likelihood.isfinite()


def _converge(data: WeightedRows, start: Mixtures) -> Optimum[Mixtures]:
    """Run one start to convergence, and judge where it ends."""
    mixture, sums, converged = start.converge(data)
    return Optimum(mixture, float(sums.log_likelihood), bool(_is_sound(mixture, sums)), converged)


def refit_from(data: WeightedRows, mixture: Mixtures) -> Optimum[Mixtures]:
    """The optimum of these rows, starting from a mixture that was fitted to others."""
    return _converge(data, mixture.m_step(e_step(data, mixture)))


def kmeans_starts(data: WeightedRows, count: int, tries: int, generator: torch.Generator) -> Tensor:
    """Responsibilities of 0 or 1, of shape ``(starts, components, rows)``."""
    if count == 1:
        tries = 1
    labels = ranked_partitions(data.rows, data.weights, count, tries, generator)
    return torch.nn.functional.one_hot(labels, count).mT.to(data.rows)


class SwapSearch(Generic[Mixtures]):
    """Finds optima of one kind of mixture, with one number of components.

    Optima count as the same if they differ by less than ``gain`` nats.

    Attributes:
        sample: the rows that are searched, which stand for all.
        optima: the distinct optima of ``sample``, best first.
        any_collapsed: whether any start collapsed.
        tied: the largest share of the rows that a component collapsed onto because they are identical.
    """

    def __init__(
        self,
        kind: type[Mixtures],
        data: WeightedRows,
        count: int,
        generator: torch.Generator,
        tick: Callable[[], object],
        gain: float = 0.01,
    ) -> None:
        self._gain = gain
        self._kind: type[Mixtures] = kind
        self._data = data
        self._count = count
        self._generator = generator
        self._tick = tick
        self._size = max(_FEWEST_SEARCHED, _ROWS_EACH * count)
        self.sample = self._subsample(None)
        pairs = len(self.sample.rows) * count
        self._starts = min(max(_PAIRS // pairs, _FEWEST_STARTS), _MOST_STARTS)
        affordable_steps = _FEWEST_STEPS * _PAIRS // (pairs * self._starts)
        self._steps = min(max(affordable_steps, _FEWEST_STEPS), _MOST_STEPS)
        self.optima: list[Optimum[Mixtures]] = []
        self.any_collapsed = False
        self.tied = 0.0

    def run(self, responsibilities: Sequence[Tensor] = ()) -> Optimum[Mixtures]:
        """The best optimum of all rows, from k-means and any given starts. It is sound if any was."""
        partitions: Tensor = kmeans_starts(self.sample, self._count, _PARTITIONS, self._generator)
        starts = self._kind.from_responsibilities(self.sample, torch.stack([*partitions, *responsibilities]))
        self.optima = self._swap_rounds(self.sample, self._best_of(self.sample, starts, None), _IDLE_ROUNDS)
        if self.sample is self._data:
            return self.optima[0]
        best = refit_from(self._data, self.optima[0].mixture)
        # A cluster that is too small to show in a sample does show among the rows that fit worst.
        sample = self._subsample(best.mixture.log_joint(self._data.rows)[0].logsumexp(0))
        (before,) = self._best_of(sample, best.mixture, None)
        after = self._swap_rounds(sample, [before], 1)[0]
        others = []
        if _rank(after) > (before.sound, before.log_likelihood + sample.row_weight):
            others.append(after)
        if not best.sound:
            others += self.optima[1:_FINISHED]
        for other in others:
            self._tick()
            best = max(best, refit_from(self._data, other.mixture), key=_rank)
        return best

    def _swap_rounds(
        self, data: WeightedRows, found: list[Optimum[Mixtures]], patience: int
    ) -> list[Optimum[Mixtures]]:
        """Swap from the best optimum so far, until ``patience`` rounds in a row gain nothing.

        It returns the distinct optima, best first.
        """
        idle = 0
        while self._count > 1:
            best = found[0]
            if idle >= 3 * patience or (best.sound and idle >= patience):
                break
            self._tick()
            found += self._best_of(data, self._swaps(data, best.mixture), best)
            found.sort(key=_rank, reverse=True)
            to_beat = (best.sound, best.log_likelihood + self._gain * data.row_weight)
            if found[0].sound and _rank(found[0]) > to_beat:
                idle = 0
            else:
                idle += 1
        distinct = found[:1]
        for better, optimum in pairwise(found):
            if abs(optimum.log_likelihood - better.log_likelihood) > self._gain:
                distinct.append(optimum)
        return distinct

    def _best_of(
        self, data: WeightedRows, starts: Mixtures, known: Optimum | None
    ) -> list[Optimum[Mixtures]]:
        """Take a few EM steps from every start, and finish the best that differ from the ``known`` one."""
        close = self._gain * data.row_weight
        if known and known.sound:
            floor = known.log_likelihood - _HOPELESS * data.row_weight
        else:
            floor = -torch.inf
        ends, sums = run_em(data, starts, self._steps, close * _FEWEST_STEPS / self._steps / 4, floor)
        scores = sums.log_likelihood.nan_to_num(-torch.inf).tolist()
        sound = _is_sound(ends, sums).tolist()
        ties = sums.mass * (ends.concentration() > COLLAPSED) / data.weights.sum()
        self.any_collapsed = self.any_collapsed or not all(sound)
        self.tied = max(self.tied, float(ties.max()))

        seen = []
        if known is not None:
            seen.append(known.log_likelihood)
        found: list[Optimum[Mixtures]] = []
        for i in sorted(range(len(scores)), key=lambda i: (sound[i], scores[i]), reverse=True):
            if sum(optimum.sound for optimum in found) == _FINISHED or len(found) == _ATTEMPTS:
                break
            if scores[i] >= floor and all(abs(scores[i] - score) > close for score in seen):
                seen.append(scores[i])
                one = select(ends, slice(i, i + 1))
                if sound[i]:
                    found.append(_converge(data, one))
                else:
                    found.append(Optimum(one, scores[i], sound=False, converged=False))
        return sorted(found, key=_rank, reverse=True)

    def _swaps(self, data: WeightedRows, mixture: Mixtures) -> Mixtures:
        """Copies of a mixture, each with one component replaced by a new one about a random row.

        The component is more often one that would be missed least, and the row one that fits badly. So a swap
        splits a cluster, finds a new one, or adds a broad background.
        """
        joint = mixture.log_joint(data.rows)[0].nan_to_num(-1e300)
        shares = joint.softmax(0)
        concentration = mixture.concentration()[0]

        # Choose the component to remove: one that has collapsed, if any has.
        lost = collapsed(shares @ data.counts, concentration, mixture.fewest_rows(data.rows.shape[1]))
        if lost.any():
            removed = self._draw(lost.double())
        else:
            loss_without = -((1 - shares).clamp(min=1e-300).log() + shares) @ data.weights
            loss_rank = 1.0 + loss_without.argsort().argsort()
            removed = self._draw(loss_rank**-1.5)

        # Choose the row for the new one: half the time by how badly it fits, and otherwise by its weight.
        fit_rank = 1.0 + joint.logsumexp(0).argsort().argsort()
        rows = torch.where(self._uniform() < 0.5, self._draw(fit_rank**-0.75), self._draw(data.weights))
        host = torch.where(lost, 1.0, concentration)[shares[:, rows].argmax(0)].clamp(min=1)
        new = mixture.around(data, data.rows[rows] @ data.rows.T, host, self._uniform)

        swapped = select(mixture._replace(logits=mixture.logits.log_softmax(-1)), torch.zeros_like(rows))
        new = new._replace(logits=torch.full_like(new.logits, 0.5 / self._count).log())
        every_start = torch.arange(self._starts, device=removed.device)
        for part, broad, added in zip(swapped, swapped.broadened(), new, strict=True):
            part[:, lost] = broad[:, lost]
            part[every_start, removed] = added
        return swapped

    def _uniform(self) -> Tensor:
        """A uniform number for each start."""
        return random_uniform((self._starts,), self._data.rows, self._generator)

    def _draw(self, masses: Tensor) -> Tensor:
        """An index for each start, in proportion to ``masses``."""
        indices = torch.multinomial(masses.cpu(), self._starts, replacement=True, generator=self._generator)
        return indices.to(masses.device)

    def _subsample(self, log_density: Tensor | None) -> WeightedRows:
        """Rows drawn in proportion to their weights, with any that fit worst, and weighted to match."""
        rows, weights, counts = self._data
        if len(rows) <= 2 * self._size:
            return self._data
        chances = (weights * (self._size / weights.sum())).clamp(max=1)
        if log_density is not None:
            chances[log_density.topk(self._size // 8, largest=False).indices] = 1
        kept = random_uniform((len(rows),), rows, self._generator) < chances
        return WeightedRows(rows[kept], weights[kept] / chances[kept], counts[kept])
