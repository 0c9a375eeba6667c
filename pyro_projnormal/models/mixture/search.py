"""The search for the best isotropic mixture: starts from clusters, then moves of one component at a time."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...fitting import clusters
from .collapse import collapsed, fewest_rows
from .isotropic import LONGEST, Blend, Tally, Weighted, climb, joint_log_density, maximise, polish, tally

# The search uses this many rows for each component, and no fewer than 2,000. All rows then finish the best.
_ROWS_EACH = 200
_FEWEST_SEARCHED = 2000
# A round has as many starts as make this many (row, component) pairs, within these limits.
_PAIRS = 160_000
_STARTS = (8, 64)
# k-means finds the same few partitions again and again, so the other starts are moves.
_PARTITIONS = 3
# The search ends after this many rounds in a row that gain less than this many nats; or after three times
# as many, while every start has collapsed.
_IDLE_ROUNDS = 2
_GAIN = 0.01
# Before starts are compared they take EM steps: as many as 25 on that many pairs cost, within these limits.
_STEPS = (25, 200)
# How many of the best are then finished. One that collapses on the way does not count, up to a point.
_FINISHED = 3
_ATTEMPTS = 8
# A move that stays this many nats behind a sound optimum has only broken a cluster that is needed.
_HOPELESS = 30.0


class Optimum(NamedTuple):
    """Where one start ended."""

    blend: Blend
    log_likelihood: float
    sound: bool
    converged: bool

    @property
    def merit(self) -> tuple[bool, float]:
        return self.sound, self.log_likelihood


def tolerance_for(data: Weighted) -> float:
    """In nats: far below what any comparison of fits notices, and above the rounding of the sum."""
    return 1e-7 * float(data.weights.sum())


def _finish_start(data: Weighted, blend: Blend) -> Optimum:
    """The optimum that one start leads to."""
    blend, sums, converged = polish(data, blend, tolerance_for(data))
    return Optimum(blend, float(sums.log_likelihood), bool(_sound(blend, sums)), converged)


def step_and_finish(data: Weighted, blend: Blend) -> Optimum:
    """The optimum that a fit to other rows leads to."""
    return _finish_start(data, maximise(blend, tally(data, blend)))


def _sound(blend: Blend, sums: Tally) -> Tensor:
    fewest = fewest_rows("isotropic", blend.loc.shape[-1])
    return ~collapsed(sums.rows, blend.loc.norm(dim=-1), fewest).any(-1) & sums.log_likelihood.isfinite()


class IsotropicSearch:
    """Finds optima of one number of components.

    Attributes:
        sample: the rows that are searched, which stand for all.
        found: the distinct optima of ``sample``, best first.
        set_aside: whether any start collapsed.
        tied: the largest share of the rows that a component collapsed onto because they are identical.
    """

    def __init__(
        self, data: Weighted, count: int, generator: torch.Generator, tick: Callable[[], object]
    ) -> None:
        self._data, self._count, self._generator, self._tick = data, count, generator, tick
        self._size = max(_FEWEST_SEARCHED, _ROWS_EACH * count)
        self.sample = self._subsample(None)
        pairs = len(self.sample.rows) * count
        self._starts = min(max(_PAIRS // pairs, _STARTS[0]), _STARTS[1])
        self._steps = min(max(_STEPS[0] * _PAIRS // (pairs * self._starts), _STEPS[0]), _STEPS[1])
        self.found: list[Optimum] = []
        self.set_aside, self.tied = False, 0.0

    def run(self) -> Optimum:
        """The best optimum of all rows. It is not ``sound`` only if none was."""
        rows, weights, _ = self.sample
        partitions = [
            clusters(rows, self._count, weights=weights, generator=self._generator)
            for _ in range(_PARTITIONS if self._count > 1 else 1)
        ]
        starts = [self._from_labels(labels) for labels in partitions]
        first = self._finish_best(self.sample, Blend(*map(torch.cat, zip(*starts, strict=True))), None)
        self.found = self._improve(self.sample, first, _IDLE_ROUNDS)
        if self.sample is self._data:
            return self.found[0]
        best = step_and_finish(self._data, self.found[0].blend)
        # A cluster that is too small to show in a sample does show among the rows that fit worst.
        sample = self._subsample(joint_log_density(self._data.rows, best.blend).logsumexp(-1))
        (settled,) = self._finish_best(sample, best.blend, None)
        rival = self._improve(sample, [settled], 1)[0]
        gained = rival.merit > (settled.sound, settled.log_likelihood + _unit(sample))
        for other in [rival] * gained + ([] if best.sound else self.found[1:_FINISHED]):
            self._tick()
            best = max(best, step_and_finish(self._data, other.blend), key=lambda optimum: optimum.merit)
        return best

    def _improve(self, data: Weighted, found: list[Optimum], patience: int) -> list[Optimum]:
        idle = 0
        while idle < patience * (1 if found[0].sound else 3) and self._count > 1:
            self._tick()
            best = found[0]
            found += self._finish_best(data, self._moves(data, best.blend), best)
            found.sort(key=lambda optimum: optimum.merit, reverse=True)
            gained = found[0].sound and found[0].merit > (
                best.sound,
                best.log_likelihood + _GAIN * _unit(data),
            )
            idle = 0 if gained else idle + 1
        scores = [optimum.log_likelihood for optimum in found]
        return [optimum for i, optimum in enumerate(found) if not i or abs(scores[i] - scores[i - 1]) > _GAIN]

    def _finish_best(self, data: Weighted, starts: Blend, known: Optimum | None) -> list[Optimum]:
        """Take a few EM steps from every start, and finish the best that differ."""
        close = _GAIN * _unit(data)
        floor = known.log_likelihood - _HOPELESS * _unit(data) if known and known.sound else -torch.inf
        blend, sums = climb(data, starts, self._steps, close * _STEPS[0] / self._steps / 4, floor)
        scores, sound = sums.log_likelihood.nan_to_num(-torch.inf).tolist(), _sound(blend, sums).tolist()
        ties = sums.mass * (blend.loc.norm(dim=-1) > LONGEST / 10) / data.weights.sum()
        self.set_aside, self.tied = self.set_aside or not all(sound), max(self.tied, float(ties.max()))
        seen = [] if known is None else [known.log_likelihood]
        found: list[Optimum] = []
        for i in sorted(range(len(scores)), key=lambda i: (sound[i], scores[i]), reverse=True):
            if sum(optimum.sound for optimum in found) == _FINISHED or len(found) == _ATTEMPTS:
                break
            if scores[i] >= floor and all(abs(scores[i] - score) > close for score in seen):
                seen.append(scores[i])
                one = blend.pick(slice(i, i + 1))
                found.append(_finish_start(data, one) if sound[i] else Optimum(one, scores[i], False, False))
        return sorted(found, key=lambda optimum: optimum.merit, reverse=True)

    def _from_labels(self, labels: Tensor) -> Blend:
        """Match each cluster's mean resultant length ρ: ‖μ‖² ≈ (n − 1) ρ² / (1 − ρ²)."""
        rows, weights, _ = self.sample
        # A little of every row keeps a cluster of one row, or of none, from starting as a point.
        shares = (torch.nn.functional.one_hot(labels, self._count).T + 1e-12) * weights
        mean = shares @ rows / shares.sum(-1, keepdim=True)
        rest = (1 - mean.square().sum(-1, keepdim=True)).clamp(min=LONGEST**-2)
        rest = (
            rest
            + (shares.sum(-1) @ rest / shares.sum()) / (1 + labels.bincount(minlength=self._count))[:, None]
        )
        return Blend(((mean + 1e-9) * ((rows.shape[1] - 1) / rest).sqrt())[None], shares.sum(-1).log()[None])

    def _moves(self, data: Weighted, blend: Blend) -> Blend:
        """Copies of a mixture, each with one component moved to a row, at a random concentration.

        The component is more often one that would be missed least, and the row one that fits badly. So a move
        splits a cluster, finds a new one, or adds a broad background.
        """
        joint = joint_log_density(data.rows, blend)
        shares, n = joint.softmax(-1), data.rows.shape[1]
        missed = -(data.weights @ (1 - shares).clamp(min=1e-300).log()) + data.weights @ -shares
        lengths, fewest = blend.loc[0].norm(dim=-1), fewest_rows("isotropic", n)
        lost = collapsed(data.counts @ shares, lengths, fewest)
        components = self._draw(lost.double() if lost.any() else (1.0 + missed.argsort().argsort()) ** -1.5)
        misfit = 1.0 + joint.logsumexp(-1).argsort().argsort()
        rows = torch.where(self._uniform() < 0.5, self._draw(misfit**-0.75), self._draw(data.weights))
        host = torch.where(lost, 1.0, lengths)[shares[rows].argmax(-1)].clamp(min=1)
        # From nearly uniform to four times as sharp as the row's own component, and most often like that one.
        broad = (4 * host) ** self._uniform() * (n**0.5 / 4) ** (1 - self._uniform())
        length = torch.where(self._uniform() < 0.5, broad, host * (0.5 + self._uniform()))
        # In many dimensions a row is far from every other, so lean toward its neighbours.
        near = (data.rows[rows] @ data.rows.T).topk(min(fewest, len(data.rows))).indices
        moved = Blend(
            blend.loc.repeat(self._starts, 1, 1), blend.logits.log_softmax(-1).repeat(self._starts, 1)
        )
        moved.loc[:, lost] /= lengths[lost, None]  # Any other that has collapsed opens out again.
        each = torch.arange(self._starts)
        moved.loc[each, components] = (data.rows[near].mean(1) + 1e-9) * length[:, None]
        moved.logits[each, components] = moved.logits.new_tensor(0.5 / self._count).log()
        return moved

    def _uniform(self) -> Tensor:
        return torch.rand(self._starts, dtype=torch.float64, generator=self._generator).to(self._data.rows)

    def _draw(self, masses: Tensor) -> Tensor:
        return torch.multinomial(masses.cpu(), self._starts, True, generator=self._generator).to(
            masses.device
        )

    def _subsample(self, fit: Tensor | None) -> Weighted:
        """Rows drawn in proportion to their weights, and in part the worst by ``fit``, weighted to match."""
        rows, weights, counts = self._data
        if len(rows) <= 2 * self._size:
            return self._data
        chances = (weights * (self._size / weights.sum())).clamp(max=1)
        if fit is not None:
            chances[fit.topk(self._size // 8, largest=False).indices] = 1
        kept = torch.rand(len(rows), dtype=torch.float64, generator=self._generator).to(rows) < chances
        return Weighted(rows[kept], weights[kept] / chances[kept], counts[kept])


def _unit(data: Weighted) -> float:
    """The weight of one observed row, which is more than 1 in a subsample."""
    return float(data.weights.sum() / data.counts.sum())
