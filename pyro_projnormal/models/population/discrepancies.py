"""How far a recording's mean responses and its noise lie from those of its replicates.

Each function gives ``MissScores``, with a z-score for every recording. The real recording is treated as
one more replicate throughout, so that under a right model its rank among them is uniform.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .replicates import GroupMeans
from .trial_groups import FEWEST_TRIALS, Groups

# With enough trials any model is rejected, so a clear miss must also be large enough to matter. These sizes
# are conventions. The Fano factor, averaged over neurons, may be off by a tenth.
_AVERAGE_FANO_MISS = 0.1
# The noise correlation, averaged over pairs, may be off by a tenth, or by this much.
_AVERAGE_CORRELATION_MISS = 0.02
# Single neurons and pairs may be off by this much, as a root mean square beyond sampling error.
_SINGLE_FANO_MISS = 0.3
_SINGLE_CORRELATION_MISS = 0.05
# A mean response may be off by this many standard deviations of one trial. A fit takes such a miss for noise,
# and it then adds a tenth to the Fano factor.
_MEAN_RESPONSE_MISS = math.sqrt(_AVERAGE_FANO_MISS)
# The square root of a Poisson count plus 3/8 has a variance of about 1/4 (Anscombe's transform).
_ANSCOMBE_OFFSET = 3 / 8
_ANSCOMBE_VARIANCE = 1 / 4


class MissScores(NamedTuple):
    """Some statistics that are tested together.

    Attributes:
        scores: the z-score of each, as recordings x statistics. A high one is a miss.
        matters: whether the real recording's miss of each is large enough to matter.
        describe: words for the real recording's miss, given the index of a statistic.
    """

    scores: Tensor
    matters: Tensor
    describe: Callable[[int], str]


# The mean responses.


class MeanResponses:
    """The misses of the mean responses, in the groups of one division of the trials.

    A cell is one neuron in one group. Cells are tested singly, and pooled by neuron and over all of them, so
    that neither one large miss nor many small ones go unseen. The sum over the neurons is tested too.
    """

    def __init__(self, means: GroupMeans, groups: Groups, neurons: Sequence[str], is_counts: bool) -> None:
        self.groups = groups
        self.neurons = [*(f"neuron {name}" for name in neurons), "the sum over neurons"]
        self.means = means.sums / means.trials
        variance = means.squares[1:].mean(0) / means.trials
        self.tested = (means.trials >= FEWEST_TRIALS).to(variance)

        # A cell whose replicates hardly ever spike would give a lone spike a huge z-score. So counts have at
        # least the spread of Poisson counts.
        sums = means.sums
        least_variance = torch.finfo(sums.dtype).tiny
        if is_counts:
            sums = (sums + _ANSCOMBE_OFFSET).sqrt()
            least_variance = _ANSCOMBE_VARIANCE
        self.squared_z = (sums - sums.mean(0)).square() / sums.var(0).clamp(min=least_variance)

        # The squared miss beyond sampling error, over the variance of one trial.
        squares = (self.means - self.means[1:].mean(0)).square()
        excess = squares[0] - squares[1:].mean(0)
        self.excess = (excess / variance.clamp(min=torch.finfo(sums.dtype).tiny)).nan_to_num(0)

    def of_cells(self) -> MissScores:
        """Each neuron, and their sum, in each group. The statistics are in the order groups x neurons."""
        squared_z = (self.squared_z * self.tested).flatten(1)
        scores = _chi_square_scores(squared_z, self.tested.flatten())
        return MissScores(scores, self.excess.flatten() > _MEAN_RESPONSE_MISS**2, self._describe_cell)

    def of_neurons(self) -> MissScores:
        """Each neuron, and their sum, over all the groups."""
        cells = self.tested.sum(0)
        scores = _chi_square_scores((self.squared_z * self.tested).sum(1), cells)
        size = ((self.excess * self.tested).sum(0) / cells).relu().sqrt()

        def describe(neuron: int) -> str:
            """The miss of one neuron."""
            return self._describe_size(f"the means of {self.neurons[neuron]} are", float(size[neuron]))

        return MissScores(scores, size > _MEAN_RESPONSE_MISS, describe)

    def of_all(self) -> MissScores:
        """All the neurons in all the groups, as one statistic."""
        tested = self.tested[:, :-1]
        cells = tested.sum().unsqueeze(0)
        scores = _chi_square_scores((self.squared_z[..., :-1] * tested).sum((1, 2)).unsqueeze(-1), cells)
        size = ((self.excess[:, :-1] * tested).sum() / cells).relu().sqrt()
        text = self._describe_size("the means of all the neurons are", float(size))
        return MissScores(scores, size > _MEAN_RESPONSE_MISS, lambda _: text)

    def _describe_cell(self, cell: int) -> str:
        """The observed and the predicted mean of one cell."""
        group, neuron = divmod(cell, len(self.neurons))
        means = self.means[:, group, neuron]
        return (
            f"{self.groups.place(group)} the mean response of {self.neurons[neuron]} is {means[0]:.3g}, "
            f"but {means[1:].mean():.3g} is predicted"
        )

    def _describe_size(self, subject: str, size: float) -> str:
        """A root mean square miss over the groups."""
        return (
            f"across {self.groups.name or 'all trials'} {subject} off by {size:.2f} of a trial's standard "
            "deviation"
        )


def _chi_square_scores(sums: Tensor, freedom: Tensor) -> Tensor:
    """z-scores of sums of ``freedom`` squared z-scores each, as recordings x statistics.

    The cube root of χ²/k is nearly normal, with a variance of 2/9k (the Wilson-Hilferty transform). Cells
    that are correlated widen that, so it is only the least that the replicates' own variance may be.
    """
    freedom = freedom.clamp(min=1)
    roots = (sums / freedom) ** (1 / 3)
    variance = roots.var(0).maximum(2 / (9 * freedom))
    return ((roots - roots.mean(0)) / variance.sqrt()).relu()


# The noise.


def average_fano(values: Tensor, groups: Groups, name: str) -> MissScores:
    """The Fano factor in each group, averaged over the neurons. ``name`` is what to call it."""
    tolerance = _AVERAGE_FANO_MISS * values[0].abs()
    return _average(values, _standardised(values.log()), tolerance, groups, name, ".3g")


def average_correlation(values: Tensor, groups: Groups) -> MissScores:
    """The noise correlation in each group, averaged over the pairs."""
    tolerance = (_AVERAGE_FANO_MISS * values[0].abs()).clamp(min=_AVERAGE_CORRELATION_MISS)
    return _average(values, _standardised(values), tolerance, groups, "noise correlation", ".3f")


def _average(
    values: Tensor, scores: Tensor, tolerance: Tensor, groups: Groups, name: str, number_format: str
) -> MissScores:
    """A two-sided test in each group that has enough trials."""
    observed = values[0]
    predicted = values[1:].nanmedian(0).values

    def describe(group: int) -> str:
        """The observed and the predicted value in one group."""
        return (
            f"{groups.place(group)} the mean {name} is {observed[group]:{number_format}}, but "
            f"{predicted[group]:{number_format}} is predicted"
        )

    tested = groups.codes.bincount() >= FEWEST_TRIALS
    return MissScores(scores.abs() * tested, (observed - predicted).abs() > tolerance, describe)


def single_fanos(values: Tensor, name: str) -> MissScores:
    """The mean squared miss of the neurons' log Fano factors."""
    scores, excess = _mean_squared_miss(values.log())
    size = excess.expm1()
    text = f"single neurons' {name}s are off by {size.item():.0%} (root mean square, beyond sampling error)"
    return MissScores(scores, size > _SINGLE_FANO_MISS, lambda _: text)


def single_correlations(values: Tensor) -> MissScores:
    """The mean squared miss of the pairs' correlations."""
    scores, size = _mean_squared_miss(values)
    text = f"single pairs are off by {size.item():.3f} (root mean square, beyond sampling error)"
    return MissScores(scores, size > _SINGLE_CORRELATION_MISS, lambda _: text)


def _mean_squared_miss(values: Tensor) -> tuple[Tensor, Tensor]:
    """The z-score of each recording's mean squared miss, and the root of the real one's excess."""
    values = values.where(values.isfinite(), torch.nan)
    squares = (values - values.nanmean(0)).square().nanmean(1, keepdim=True)
    excess = (squares[0] - squares[1:].mean()).relu().sqrt()
    return _standardised(squares.log()).relu(), excess


def overstated_correlations(correlations: Tensor) -> MissScores:
    """The strength of the predicted pattern of correlations, which a fit can build out of private noise.

    It matters if the recording shows less than half of that pattern.
    """
    pattern = correlations.nanmean(0)
    strength = (correlations * pattern).nanmean(1, keepdim=True) / pattern.square().nanmean().sqrt()
    observed = strength[0]
    predicted = strength[1:].mean()
    matters = predicted - observed > predicted.clamp(min=_AVERAGE_CORRELATION_MISS) / 2
    text = (
        f"the predicted correlations have a root mean square of {predicted:.3f}, "
        f"but the recording shows only {observed.item():.3f} of that pattern"
    )
    return MissScores(_standardised(-strength).relu(), matters, lambda _: text)


def _standardised(values: Tensor) -> Tensor:
    """z-scores down the rows, with 0 for a value that is not finite."""
    values = values.where(values.isfinite(), torch.nan)
    centred = values - values.nanmean(0)
    return (centred / centred.square().nanmean(0).sqrt()).nan_to_num(0, 0, 0)
