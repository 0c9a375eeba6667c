"""The search for the best mixture: EM from k-means, then random swaps of one component at a time.

Random swap EM is due to Zhao, Hautamäki, Kärkkäinen and Fränti (2012). Here each round tries many swaps at
once, takes a few EM steps from each, and runs only the best to convergence.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from ...fitting import ranked_partitions
from .em import COLLAPSED, MAX_CONCENTRATION, Mixtures, Statistics, WeightedRows, e_step, run_em, select

# The search uses this many rows for each component, and no fewer than 2,000. All rows then finish the best.
_ROWS_EACH = 200
_FEWEST_SEARCHED = 2000
# A round has as many starts as make this many (row, component) pairs, within these limits.
_PAIRS = 160_000
_STARTS = (8, 64)
# k-means finds the same few partitions again and again, so the other starts are swaps.
_PARTITIONS = 3
# The search ends after this many rounds in a row without a gain; or after three times as many, while every
# start has collapsed.
_IDLE_ROUNDS = 2
# Before starts are compared they take EM steps: as many as 25 on that many pairs cost, within these limits.
_STEPS = (25, 200)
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


def _is_sound(mixtures: Mixtures, sums: Statistics) -> Tensor:
    fewest = mixtures.fewest_rows(mixtures.loc.shape[-1])
    return ~collapsed(sums.counts, mixtures.concentration(), fewest).any(-1) & sums.log_likelihood.isfinite()


def _converge(data: WeightedRows, start: Mixtures) -> Optimum[Mixtures]:
    mixture, sums, converged = start.converge(data)
    return Optimum(mixture, float(sums.log_likelihood), bool(_is_sound(mixture, sums)), converged)


def refit_from(data: WeightedRows, mixture: Mixtures) -> Optimum[Mixtures]:
    """The optimum of these rows, starting from a mixture that was fitted to others."""
    return _converge(data, mixture.m_step(e_step(data, mixture)))


def kmeans_starts(data: WeightedRows, count: int, tries: int, generator: torch.Generator) -> Tensor:
    """Responsibilities of 0 or 1, of shape ``(starts, components, rows)``."""
    labels = ranked_partitions(data.rows, data.weights, count, tries if count > 1 else 1, generator)
    return torch.nn.functional.one_hot(labels, count).mT.to(data.rows)


class Search(Generic[Mixtures]):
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
        self._data, self._count, self._generator, self._tick = data, count, generator, tick
        self._size = max(_FEWEST_SEARCHED, _ROWS_EACH * count)
        self.sample = self._subsample(None)
        pairs = len(self.sample.rows) * count
        self._starts = min(max(_PAIRS // pairs, _STARTS[0]), _STARTS[1])
        self._steps = min(max(_STEPS[0] * _PAIRS // (pairs * self._starts), _STEPS[0]), _STEPS[1])
        self.optima: list[Optimum[Mixtures]] = []
        self.any_collapsed, self.tied = False, 0.0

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
        gained = _rank(after) > (before.sound, before.log_likelihood + sample.unit)
        for other in [after] * gained + ([] if best.sound else self.optima[1:_FINISHED]):
            self._tick()
            best = max(best, refit_from(self._data, other.mixture), key=_rank)
        return best

    def _swap_rounds(
        self, data: WeightedRows, found: list[Optimum[Mixtures]], patience: int
    ) -> list[Optimum[Mixtures]]:
        """Swap from the best optimum so far, until ``patience`` rounds in a row gain nothing."""
        idle = 0
        while idle < patience * (1 if found[0].sound else 3) and self._count > 1:
            self._tick()
            best = found[0]
            found += self._best_of(data, self._swaps(data, best.mixture), best)
            found.sort(key=_rank, reverse=True)
            bar = best.sound, best.log_likelihood + self._gain * data.unit
            idle = 0 if found[0].sound and _rank(found[0]) > bar else idle + 1
        scores = [optimum.log_likelihood for optimum in found]
        return [
            optimum for i, optimum in enumerate(found) if not i or abs(scores[i] - scores[i - 1]) > self._gain
        ]

    def _best_of(
        self, data: WeightedRows, starts: Mixtures, known: Optimum | None
    ) -> list[Optimum[Mixtures]]:
        """Take a few EM steps from every start, and finish the best that differ from the ``known`` one."""
        close = self._gain * data.unit
        floor = known.log_likelihood - _HOPELESS * data.unit if known and known.sound else -torch.inf
        ends, sums = run_em(data, starts, self._steps, close * _STEPS[0] / self._steps / 4, floor)
        scores, sound = sums.log_likelihood.nan_to_num(-torch.inf).tolist(), _is_sound(ends, sums).tolist()
        ties = sums.mass * (ends.concentration() > COLLAPSED) / data.weights.sum()
        self.any_collapsed, self.tied = (
            self.any_collapsed or not all(sound),
            max(self.tied, float(ties.max())),
        )
        seen = [] if known is None else [known.log_likelihood]
        found: list[Optimum[Mixtures]] = []
        for i in sorted(range(len(scores)), key=lambda i: (sound[i], scores[i]), reverse=True):
            if sum(optimum.sound for optimum in found) == _FINISHED or len(found) == _ATTEMPTS:
                break
            if scores[i] >= floor and all(abs(scores[i] - score) > close for score in seen):
                seen.append(scores[i])
                one = select(ends, slice(i, i + 1))
                found.append(_converge(data, one) if sound[i] else Optimum(one, scores[i], False, False))
        return sorted(found, key=_rank, reverse=True)

    def _swaps(self, data: WeightedRows, mixture: Mixtures) -> Mixtures:
        """Copies of a mixture, each with one component replaced by a new one about a random row.

        The component is more often one that would be missed least, and the row one that fits badly. So a swap
        splits a cluster, finds a new one, or adds a broad background.
        """
        joint = mixture.log_joint(data.rows)[0].nan_to_num(-1e300)
        shares, concentration = joint.softmax(0), mixture.concentration()[0]
        loss_without = -((1 - shares).clamp(min=1e-300).log() + shares) @ data.weights
        lost = collapsed(shares @ data.counts, concentration, mixture.fewest_rows(data.rows.shape[1]))
        removed = self._draw(
            lost.double() if lost.any() else (1.0 + loss_without.argsort().argsort()) ** -1.5
        )
        fit_rank = 1.0 + joint.logsumexp(0).argsort().argsort()
        rows = torch.where(self._uniform() < 0.5, self._draw(fit_rank**-0.75), self._draw(data.weights))
        host = torch.where(lost, 1.0, concentration)[shares[:, rows].argmax(0)].clamp(min=1)
        new = mixture.around(data, data.rows[rows] @ data.rows.T, host, self._uniform)

        swapped = select(mixture._replace(logits=mixture.logits.log_softmax(-1)), torch.zeros_like(rows))
        new = new._replace(logits=torch.full_like(new.logits, 0.5 / self._count).log())
        for part, broad, added in zip(swapped, swapped.broadened(), new, strict=True):
            part[:, lost] = broad[:, lost]
            part[torch.arange(self._starts), removed] = added
        return swapped

    def _uniform(self) -> Tensor:
        """A uniform number for each start."""
        return torch.rand(self._starts, dtype=torch.float64, generator=self._generator).to(self._data.rows)

    def _draw(self, masses: Tensor) -> Tensor:
        """An index for each start, in proportion to ``masses``."""
        return torch.multinomial(masses.cpu(), self._starts, True, generator=self._generator).to(
            masses.device
        )

    def _subsample(self, log_density: Tensor | None) -> WeightedRows:
        """Rows drawn in proportion to their weights, with any that fit worst, and weighted to match."""
        rows, weights, counts = self._data
        if len(rows) <= 2 * self._size:
            return self._data
        chances = (weights * (self._size / weights.sum())).clamp(max=1)
        if log_density is not None:
            chances[log_density.topk(self._size // 8, largest=False).indices] = 1
        kept = torch.rand(len(rows), dtype=torch.float64, generator=self._generator).to(rows) < chances
        return WeightedRows(rows[kept], weights[kept] / chances[kept], counts[kept])
