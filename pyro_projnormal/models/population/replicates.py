"""The statistics of a posterior predictive check, measured alike on a recording and on its replicates.

Every statistic has a first axis of recordings. The real one comes first, and then its replicates.
A division is one partition of the trials into groups, such as by condition or by contrast.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...maths import seeded_torch
from .trial_groups import Fitted, Groups

# With one less than a multiple of 20 replicates, the 5% and 95% points fall on replicates.
_MOST_REPLICATES = 199
_FEWEST_REPLICATES = 39
# The responses to simulate in all, which take a few seconds.
_BUDGET = 20_000_000
# The responses to simulate at a time, which take 16 MB.
_BATCH = 2_000_000


class MeasuredNoise(NamedTuple):
    """Fano factors and noise correlations, each as recordings x items."""

    fano: Tensor
    correlation: Tensor


class GroupMeans(NamedTuple):
    """The sums that give each group's mean response and its variance. The last "neuron" is the sum of all.

    Attributes:
        sums: over the group's trials, as recordings x groups x neurons.
        squares: likewise, of the squared differences from the fitted values.
        trials: how many were recorded, as groups x neurons.
    """

    sums: Tensor
    squares: Tensor
    trials: Tensor


class Statistics(NamedTuple):
    """All that is measured.

    Attributes:
        is_fano: False where a response is negative, and variances stand in for Fano factors.
        single: the noise over all the trials, of each neuron and of each pair of neurons.
        group_noise: for each division of the trials, the noise in each group, averaged over neurons or pairs.
        group_means: for each division in which they were asked for, the mean responses.
    """

    is_fano: bool
    single: MeasuredNoise
    group_noise: list[MeasuredNoise]
    group_means: list[GroupMeans]

    @property
    def fano_name(self) -> str:
        """What ``fano`` holds."""
        if self.is_fano:
            return "Fano factor"
        return "variance"


def can_measure_noise(posterior: Fitted) -> bool:
    """Whether noise can be told from tuning: the tuning is smooth in some column, or a condition repeats."""
    return any(posterior.tuning or ()) or len(posterior.conditions) < len(posterior.codes)


def measure(
    posterior: Fitted,
    noise_divisions: Sequence[Groups],
    mean_divisions: Sequence[Groups] = (),
    most_paired: int | None = None,
) -> Statistics:
    """Measure the recording and its replicates, which are the same at every call.

    ``most_paired`` limits the correlations in ``single`` to the pairs among that many neurons, evenly spaced.
    The mean correlations in ``group_noise`` always use every pair.
    """
    observed = posterior.responses
    is_fano = not bool((observed < 0).any())
    n = observed.shape[1]
    paired = torch.linspace(0, n - 1, min(most_paired or n, n), device=observed.device).round().long()
    single = []
    group_noise: list[list[MeasuredNoise]] = [[] for _ in noise_divisions]
    group_means: list[list[GroupMeans]] = [[] for _ in mean_divisions]
    with seeded_torch(0), torch.no_grad():
        fitted = posterior.fitted_values().to(observed)
        detrend = _Detrender(posterior, fitted)
        for recordings in _recording_and_replicates(posterior):
            residuals = detrend(recordings)
            seen = residuals.isfinite().to(recordings)
            residuals = residuals.nan_to_num()
            # What a Fano factor divides by. A replicate of continuous responses can have a mean near 0, so
            # those all take the recording's.
            if not is_fano:
                divisors = seen
            elif posterior.is_counts:
                divisors = recordings.nan_to_num() * seen
            else:
                divisors = observed.nan_to_num() * seen
            fano = residuals.square().sum(1) / divisors.sum(1)
            single.append(MeasuredNoise(fano, _pair_correlations(residuals[..., paired], seen[..., paired])))
            for batches, groups in zip(group_noise, noise_divisions, strict=True):
                batches.append(_noise_by_group(residuals, seen, divisors, groups))
            for means, part in zip(
                group_means, _means_by_group(recordings, fitted, mean_divisions), strict=True
            ):
                means.append(part)
    return Statistics(
        is_fano,
        _join_noise(single),
        [_join_noise(batches) for batches in group_noise],
        [_join_means(batches) for batches in group_means],
    )


def _join_noise(batches: list[MeasuredNoise]) -> MeasuredNoise:
    """The noise of several batches of recordings as one."""
    fano = torch.cat([batch.fano for batch in batches])
    correlation = torch.cat([batch.correlation for batch in batches])
    return MeasuredNoise(fano, correlation)


def _join_means(batches: list[GroupMeans]) -> GroupMeans:
    """The means of several batches of recordings as one. All miss the same responses."""
    sums = torch.cat([batch.sums for batch in batches])
    squares = torch.cat([batch.squares for batch in batches])
    return GroupMeans(sums, squares, batches[0].trials)


def _recording_and_replicates(posterior: Fitted) -> Iterator[Tensor]:
    """Batches of recordings x trials x neurons, of which the first is the real one alone."""
    size = posterior.responses.numel()
    affordable = _BUDGET // size // 20 * 20 - 1
    count = min(max(affordable, _FEWEST_REPLICATES), _MOST_REPLICATES)
    yield posterior.responses.unsqueeze(0)
    batch = max(_BATCH // size, 2)
    for start in range(0, count, batch):
        yield posterior.replicate(min(batch, count - start)).to(posterior.responses)


class _Detrender:
    """Takes the tuning out of recordings, and leaves residuals with the variance of their noise.

    Residuals from the fitted values are centred in each condition, so that an error in the fitted tuning
    does not count as noise. With smooth tuning, a trial alone in its condition is set against the trial with
    the nearest fitted values. Without, its residuals are NaN.
    """

    def __init__(self, posterior: Fitted, fitted: Tensor) -> None:
        codes = posterior.codes
        self.fitted = fitted
        self.conditions = Groups("condition", posterior.conditions, codes)
        recorded = posterior.responses.isfinite().to(fitted).unsqueeze(0)
        self.repeats = self.conditions.total(recorded)[0, codes]
        is_alone = (codes.bincount()[codes] == 1) & any(posterior.tuning or ())
        self.alone = is_alone.nonzero()[:, 0]
        self.nearest = _nearest_other_rows(fitted, self.alone)

    def __call__(self, recordings: Tensor) -> Tensor:
        """The residuals of recordings x trials x neurons."""
        errors = recordings - self.fitted
        means = self.conditions.total(errors.nan_to_num())[:, self.conditions.codes] / self.repeats
        residuals = (errors - means) / (1 - 1 / self.repeats).sqrt()
        residuals[:, self.alone] = (errors[:, self.alone] - errors[:, self.nearest]) / math.sqrt(2)
        return residuals


def _nearest_other_rows(values: Tensor, rows: Tensor) -> Tensor:
    """For each of these rows of a matrix, the index of the nearest row but itself."""
    nearest = [rows[:0]]
    for part in rows.split(max(_BATCH // len(values), 1)):
        distances = torch.cdist(values[part], values)
        nearest.append(distances.scatter_(1, part.unsqueeze(-1), torch.inf).argmin(1))
    return torch.cat(nearest)


def _pair_correlations(residuals: Tensor, seen: Tensor) -> Tensor:
    """The correlation of each pair, over the trials that have both."""
    first, second = torch.triu_indices(seen.shape[-1], seen.shape[-1], 1, device=seen.device)
    squares = residuals.square().mT @ seen
    correlations = residuals.mT @ residuals / (squares * squares.mT).sqrt()
    return correlations[:, first, second]


def _noise_by_group(residuals: Tensor, seen: Tensor, divisors: Tensor, groups: Groups) -> MeasuredNoise:
    """The mean Fano factor and the mean correlation in each group. Silent neurons are left out."""
    squares = groups.total(residuals.square())
    scale = groups.total(divisors)
    varies = (squares > 1e-12 * squares.amax(-1, keepdim=True)) & (scale > 0)
    fano = (squares / scale).where(varies, torch.nan).nanmean(-1)

    inverse_sd = (groups.total(seen) / squares).sqrt().where(varies, 0.0)
    z = residuals * inverse_sd[:, groups.codes]
    neurons = (seen * varies[:, groups.codes]).sum(-1)
    # The sum of the products of all pairs of z-scores is the square of their sum, less their own squares.
    products = z.sum(-1).square() - z.square().sum(-1)
    return MeasuredNoise(fano, groups.total(products) / groups.total(neurons * (neurons - 1)))


def _means_by_group(recordings: Tensor, fitted: Tensor, divisions: Sequence[Groups]) -> list[GroupMeans]:
    """The sums that give the mean responses in each division."""
    if not divisions:
        return []
    responses = _with_total(recordings.nan_to_num())
    squares = _with_total((recordings - fitted).nan_to_num()).square()
    recorded = _with_total(recordings[:1].isfinite().to(recordings)).clamp(max=1)
    means = []
    for groups in divisions:
        means.append(GroupMeans(groups.total(responses), groups.total(squares), groups.total(recorded)[0]))
    return means


def _with_total(values: Tensor) -> Tensor:
    """The values, with their sum over the neurons as one more neuron."""
    return torch.cat([values, values.sum(-1, keepdim=True)], -1)


def predicted_interval(values: Tensor, prob: float) -> Tensor:
    """The low end, the median and the high end of the replicates of each item: all rows but the first."""
    count = len(values) - 1
    # The k-th of r replicates has k/(r + 1) below it, on average.
    levels = (values.new_tensor([(1 - prob) / 2, 0.5, (1 + prob) / 2]) * (count + 1) - 1) / (count - 1)
    parts = values[1:].split(1 << 15, 1)  # torch's quantile refuses a very large tensor.
    return torch.cat([part.nanquantile(levels.clamp(0, 1), 0) for part in parts], 1)
