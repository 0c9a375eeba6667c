"""A posterior predictive check of a population's Fano factors and noise correlations.

The recording is simulated again from the posterior, and each replicate is measured as the real one is. The
largest standardised miss of each replicate gives one threshold for all the statistics (the max-T test of
Westfall & Young 1993), so a right model fails by chance at most about one time in twenty.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from ...data import few, import_extra, warn_caller
from ...distributions import ProjectedNormalPoisson
from ...results import FitWarning
from .tuning import Contrast, Tuning

if TYPE_CHECKING:
    from pandas import DataFrame

Statistic = Literal["fano", "correlation"]

_FALSE_ALARMS = 0.05
# With one less than a multiple of 20 replicates, the 5% and 95% points fall on replicates.
_MOST_REPLICATES, _FEWEST_REPLICATES = 199, 39
# The responses to simulate in all, and at a time.
_BUDGET, _BATCH = 20_000_000, 2_000_000
# A clear miss matters above these: in the mean over neurons or pairs, and in the root mean square over
# single ones. A Fano factor's is a ratio less 1. A correlation must also miss by that ratio.
_MEAN_MISS = {"fano": 0.1, "correlation": 0.02}
_SINGLE_MISS = {"fano": 0.3, "correlation": 0.05}
# Groups of fewer trials are tabulated but not tested.
_FEWEST_TRIALS = 5
# A smooth stimulus column with more values than this is cut into so many bins.
_MOST_LEVELS, _BINS = 24, 6
# Single pairs are compared among at most this many neurons, evenly spaced.
_MOST_PAIRED = 150


class Fitted(Protocol):
    """What the check reads of a ``PopulationPosterior``."""

    family: type
    tuning: Tuning | None
    conditions: list[Hashable]
    columns: list[Hashable] | None
    responses: Tensor
    codes: Tensor

    @property
    def is_counts(self) -> bool: ...

    def fitted_values(self) -> Tensor: ...

    def replicate(self, num_samples: int) -> Tensor: ...


class Groups(NamedTuple):
    """A division of the trials: what it goes by, a label for each group, and each trial's group."""

    name: str
    labels: list[Hashable]
    codes: Tensor


class Measured(NamedTuple):
    """Statistics as recordings x items. The real recording comes first, and then its replicates."""

    fano: Tensor
    correlation: Tensor


class NoiseStatistics(NamedTuple):
    """The noise of a recording and of its replicates.

    Attributes:
        is_fano: False where a response is negative, and variances stand in for Fano factors.
        single: over all the trials, for each neuron and for each pair of neurons.
        means: for each division of the trials, the means over neurons and over pairs in each group.
    """

    is_fano: bool
    single: Measured
    means: list[Measured]

    @property
    def fano_name(self) -> str:
        """What ``fano`` holds."""
        return "Fano factor" if self.is_fano else "variance"


@dataclass(frozen=True)
class NoiseCheck:
    """What ``PopulationPosterior.check`` returns: does the fit reproduce the noise of the recording?

    Attributes:
        passed: False if a miss is both beyond chance and large enough to matter, or if no stimulus repeats
            and there is no tuning, so that nothing could be checked.
        message: the verdict in words, with the worst misses and what to try.
        misses: a sentence for ``"fano"`` and for ``"correlation"``, if that statistic is missed.
    """

    passed: bool
    message: str
    misses: dict[str, str]
    _name: str
    _labels: list[Hashable]
    _columns: dict[str, list]

    def __repr__(self) -> str:
        return self.message

    @property
    def table(self) -> "DataFrame":
        """The mean Fano factor and the mean noise correlation by condition, which needs pandas.

        Each has its observed value, and the median and 90% interval of its replicates. ``passed`` is False
        for a condition that fails by itself. Where stimuli hardly repeat, the rows are bins of the first
        column. Where a response is negative, variances stand in for Fano factors.
        """
        pandas = import_extra("pandas", "pandas", "The table of a check")
        return pandas.DataFrame(
            self._columns, pandas.Index(self._labels, name=self._name, tupleize_cols=False)
        )


# Dividing the trials.


def group_trials(posterior: Fitted, by: Hashable) -> Groups:
    """The trials by ``"condition"``, by the name or position of a stimulus column, or by ``"contrast"``."""
    names, kinds = list(posterior.columns or ()), posterior.tuning or ()
    width = len(_stimulus_columns(posterior))
    if by in names:
        return _by_columns(posterior, [names.index(by)])
    if isinstance(by, Integral) and 0 <= int(by) < width:
        return _by_columns(posterior, [int(by)])
    if by == "condition":
        return _divisions(posterior)[0]
    if by == "contrast" and (chosen := [j for j, kind in enumerate(kinds) if isinstance(kind, Contrast)]):
        return _by_columns(posterior, chosen)
    if isinstance(by, str) and width == 1 and not names:  # A lone column loses its name on the way in.
        return _by_columns(posterior, [0])._replace(name=by)
    raise ValueError(
        f"by must be 'condition' or a stimulus column, {few(names or range(width))}, not {by!r}."
    )


def _stimulus_columns(posterior: Fitted) -> list[tuple]:
    """Each stimulus column's value in each condition."""
    rows = [level if isinstance(level, tuple) else (level,) for level in posterior.conditions]
    return list(zip(*rows, strict=True)) if len(set(map(len, rows))) == 1 else [tuple(posterior.conditions)]


def _by_columns(posterior: Fitted, chosen: Sequence[int]) -> Groups:
    columns, kinds = _stimulus_columns(posterior), posterior.tuning or ()
    names, values = [], []
    for j in chosen:
        kind = kinds[j] if kinds else None
        unnamed = "contrast" if isinstance(kind, Contrast) else "stimulus"
        names.append(
            str(posterior.columns[j]) if posterior.columns else unnamed + f"[{j}]" * (len(columns) > 1)
        )
        is_binned = kind is not None and len(set(columns[j])) > _MOST_LEVELS
        values.append(_bin_medians(columns[j], posterior.codes.cpu()) if is_binned else columns[j])
    keys = list(values[0] if len(chosen) == 1 else zip(*values, strict=True))
    labels = list(dict.fromkeys(keys))
    if kinds and all(kinds[j] for j in chosen):
        labels.sort()
    position = {label: index for index, label in enumerate(labels)}
    codes = posterior.codes.new_tensor([position[key] for key in keys])[posterior.codes]
    return Groups(", ".join(names), labels, codes)


def _bin_medians(column: tuple, codes: Tensor) -> list[float]:
    """For each value, the median of its bin. The bins hold equal numbers of trials."""
    values = torch.tensor([float(value) for value in column], dtype=torch.float64)
    points = values[codes].quantile(torch.linspace(0, 1, 2 * _BINS + 1, dtype=torch.float64))
    return [float(f"{x:.6g}") for x in points[1::2][torch.bucketize(values, points[2:-1:2].contiguous())]]


def _divisions(posterior: Fitted) -> list[Groups]:
    """By condition if they repeat, then by each stimulus column, and last all the trials together."""
    codes, width = posterior.codes, len(_stimulus_columns(posterior))
    repeats = not any(posterior.tuning or ()) or len(codes) >= _FEWEST_TRIALS * len(posterior.conditions)
    divisions = [Groups("condition", list(posterior.conditions), codes)] if repeats else []
    if width > 1 or not repeats:
        divisions += [_by_columns(posterior, [j]) for j in range(width)]
    return [*divisions, Groups("", ["all trials"], torch.zeros_like(codes))]


# Measuring the noise.


def can_measure_noise(posterior: Fitted) -> bool:
    """Whether noise can be told from tuning."""
    return any(posterior.tuning or ()) or len(posterior.conditions) < len(posterior.codes)


def measure_noise(
    posterior: Fitted, divisions: Sequence[Groups], most_paired: int | None = None
) -> NoiseStatistics:
    """Measure the recording and its replicates. Those are the same at every call."""
    observed = posterior.responses
    is_fano, n = not bool((observed < 0).any()), observed.shape[1]
    paired = torch.linspace(0, n - 1, min(most_paired or n, n), device=observed.device).round().long()
    parts = []
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        residuals_of = _residuals(posterior)
        for trials in _recording_and_replicates(posterior):
            residuals = residuals_of(trials)
            seen, residuals = residuals.isfinite().to(trials), residuals.nan_to_num()
            # A replicate of continuous responses can have a mean near 0, so they all take the recording's.
            means = (trials if posterior.is_counts else observed).nan_to_num() * seen if is_fano else seen
            fano = residuals.square().sum(1) / means.sum(1)
            single = Measured(fano, _pair_correlations(residuals[..., paired], seen[..., paired]))
            parts.append([single, *(_group_means(residuals, seen, means, groups) for groups in divisions)])
    single, *by_group = (
        Measured(*map(torch.cat, zip(*batches, strict=True))) for batches in zip(*parts, strict=True)
    )
    return NoiseStatistics(is_fano, single, by_group)


def _recording_and_replicates(posterior: Fitted) -> Iterator[Tensor]:
    """Batches of recordings x trials x neurons, of which the first is the real one alone."""
    size = posterior.responses.numel()
    count = min(max(_BUDGET // size // 20 * 20 - 1, _FEWEST_REPLICATES), _MOST_REPLICATES)
    yield posterior.responses.unsqueeze(0)
    batch = max(_BATCH // size, 2)
    for start in range(0, count, batch):
        yield posterior.replicate(min(batch, count - start)).to(posterior.responses)


def _residuals(posterior: Fitted) -> Callable[[Tensor], Tensor]:
    """A function that takes the tuning out of recordings and keeps their variance, or gives NaN.

    Residuals from the fitted values are centred in each condition, so that an error in the fitted tuning
    does not count as noise. A trial alone in its condition is set against the one with the nearest fit.
    """
    codes, fitted = posterior.codes, posterior.fitted_values().to(posterior.responses)
    zeros = fitted.new_zeros(len(posterior.conditions), fitted.shape[1])
    size = zeros.index_add(0, codes, posterior.responses.isfinite().to(fitted))[codes]
    alone = ((codes.bincount()[codes] == 1) & any(posterior.tuning or ())).nonzero()[:, 0]
    nearest = alone
    if len(alone):
        two = torch.cat(
            [torch.cdist(fitted[part], fitted).topk(2, largest=False)[1] for part in alone.split(500)]
        )
        nearest = torch.where(two[:, 0] == alone, two[:, 1], two[:, 0])

    def residuals_of(trials: Tensor) -> Tensor:
        errors = trials - fitted
        sums = zeros.expand(len(trials), -1, -1).index_add(1, codes, errors.nan_to_num())
        residuals = (errors - sums[:, codes] / size) / (1 - 1 / size).sqrt()
        residuals[:, alone] = (errors[:, alone] - errors[:, nearest]) / 2**0.5
        return residuals

    return residuals_of


def _pair_correlations(residuals: Tensor, seen: Tensor) -> Tensor:
    """The correlation of each pair, over the trials that have both."""
    first, second = torch.triu_indices(seen.shape[-1], seen.shape[-1], 1, device=seen.device)
    squares = residuals.square().mT @ seen
    return (residuals.mT @ residuals / (squares * squares.mT).sqrt())[:, first, second]


def _group_means(residuals: Tensor, seen: Tensor, means: Tensor, groups: Groups) -> Measured:
    """The mean Fano factor and the mean correlation in each group. Silent neurons are left out."""

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), len(groups.labels), *values.shape[2:]).index_add_(
            1, groups.codes, values
        )

    squares, scale = total(residuals.square()), total(means)
    varies = (squares > 1e-12 * squares.amax(-1, keepdim=True)) & (scale > 0)
    # The sum of the products of all pairs of z-scores is the square of their sum, less their own squares.
    z = residuals * (total(seen) / squares).sqrt().where(varies, 0.0)[:, groups.codes]
    neurons = (seen * varies[:, groups.codes]).sum(-1)
    correlation = total(z.sum(-1).square() - z.square().sum(-1)) / total(neurons * (neurons - 1))
    return Measured((squares / scale).where(varies, torch.nan).nanmean(-1), correlation)


def predicted_interval(values: Tensor, prob: float) -> Tensor:
    """The low end, the median and the high end of the replicates of each item: all rows but the first."""
    count = len(values) - 1
    # The k-th of r replicates has k/(r + 1) below it, on average.
    levels = (values.new_tensor([(1 - prob) / 2, 0.5, (1 + prob) / 2]) * (count + 1) - 1) / (count - 1)
    parts = values[1:].split(1 << 15, 1)
    return torch.cat([part.nanquantile(levels.clamp(0, 1), 0) for part in parts], 1)


# Testing.


class _Test(NamedTuple):
    """Some statistics: the z-scores of every recording, and whether each real miss would matter."""

    statistic: Statistic
    scores: Tensor
    matters: Tensor
    descriptions: list[str]


def check_noise(posterior: Fitted) -> NoiseCheck:
    """Compare the noise of the fitted trials with that of their replicates."""
    if not can_measure_noise(posterior):
        message = "The noise was not checked: no condition has two trials. Fit with tuning=."
        return NoiseCheck(False, message, {}, "condition", [], {})
    divisions = _divisions(posterior)
    noise = measure_noise(posterior, divisions, _MOST_PAIRED)
    names: dict[Statistic, str] = {"fano": noise.fano_name, "correlation": "noise correlation"}
    tests = [
        _test_means(statistic, name, getattr(measured, statistic), groups)
        for groups, measured in zip(divisions, noise.means, strict=True)
        for statistic, name in names.items()
    ]
    tests += [
        _test_singles(statistic, name, getattr(noise.single, statistic)) for statistic, name in names.items()
    ]
    tests.append(_test_overstated(noise.single.correlation))

    largest = torch.cat([test.scores for test in tests], 1).amax(1)
    threshold = largest[1:].topk(round(_FALSE_ALARMS * len(largest))).values[-1]
    failed = [(test.scores[0] > threshold) & test.matters for test in tests]
    misses: dict[str, str] = {}
    for statistic in names:
        found = [
            (float(test.scores[0, i]), test.descriptions[i])
            for test, flags in zip(tests, failed, strict=True)
            for i in flags.nonzero()[:, 0].tolist()
            if test.statistic == statistic
        ]
        if found:
            more = f", and {len(found) - 3} more" if len(found) > 3 else ""
            worst = "; ".join(text for _, text in sorted(found, reverse=True)[:3])
            misses[statistic] = f"The fit misses the recording's {names[statistic]}s: {worst}{more}."

    advice = "A higher rank, or covariates for what else changes from trial to trial, may fit better."
    if not issubclass(posterior.family, ProjectedNormalPoisson):
        advice = (
            "This family's noise does not change with the stimulus: for spike counts, use "
            "pn.ProjectedNormalPoisson. Where single pairs are missed, a higher rank may fit better."
        )
    message = f"The fit reproduces the recording's {noise.fano_name}s and noise correlations."
    message = " ".join([*misses.values(), advice]) if misses else message
    misses = {statistic: f"{text} {advice}" for statistic, text in misses.items()}
    columns = _table_columns(noise, divisions[0]) | {"passed": (~(failed[0] | failed[1])).tolist()}
    return NoiseCheck(not misses, message, misses, divisions[0].name, divisions[0].labels, columns)


def warn_of_misfit(check: NoiseCheck, statistic: Statistic) -> None:
    """Warn if a read-out of this statistic should not be believed."""
    if statistic in check.misses:
        warn_caller(f"{check.misses[statistic]} See posterior.check().table.", FitWarning)


def _standardised(values: Tensor) -> Tensor:
    """z-scores down the rows. The recording is treated as one more replicate, so its rank is uniform."""
    values = values.where(values.isfinite(), torch.nan)
    centred = values - values.nanmean(0)
    return (centred / centred.square().nanmean(0).sqrt()).nan_to_num(0, 0, 0)


def _test_means(statistic: Statistic, name: str, values: Tensor, groups: Groups) -> _Test:
    """The mean over neurons or pairs, in each group of trials."""
    observed, predicted = values[0], values[1:].nanmedian(0).values
    miss, least = (observed - predicted).abs(), _MEAN_MISS["fano"] * observed.abs()
    matters = miss > (least if statistic == "fano" else least.clamp(min=_MEAN_MISS[statistic]))
    scores = _standardised(values.log() if statistic == "fano" else values).abs()
    form = ".3g" if statistic == "fano" else ".3f"
    places = [
        f"at {groups.name} {_short(label)}" if groups.name else "over all trials" for label in groups.labels
    ]
    descriptions = [
        f"{place} the mean {name} is {a:{form}}, but {b:{form}} is predicted"
        for place, a, b in zip(places, observed.tolist(), predicted.tolist(), strict=True)
    ]
    return _Test(statistic, scores * (groups.codes.bincount() >= _FEWEST_TRIALS), matters, descriptions)


def _short(label: Hashable) -> str:
    """A label for a message, without the digits that float32 adds to a number."""
    if isinstance(label, tuple):
        return f"({', '.join(map(_short, label))})"
    return f"{label:.6g}" if isinstance(label, float) else repr(label)


def _test_singles(statistic: Statistic, name: str, values: Tensor) -> _Test:
    """The mean squared miss of single neurons or pairs. What the replicates miss by is sampling error."""
    values = values.log() if statistic == "fano" else values
    values = values.where(values.isfinite(), torch.nan)
    squares = (values - values.nanmean(0)).square().nanmean(1, keepdim=True)
    excess = (squares[0] - squares[1:].mean()).relu().sqrt()
    excess = excess.expm1() if statistic == "fano" else excess
    size = (
        f"neurons' {name}s are off by {excess.item():.0%}"
        if statistic == "fano"
        else f"pairs are off by {excess.item():.3f}"
    )
    description = f"single {size} (root mean square, beyond sampling error)"
    return _Test(
        statistic, _standardised(squares.log()).relu(), excess > _SINGLE_MISS[statistic], [description]
    )


def _test_overstated(correlations: Tensor) -> _Test:
    """The strength of the predicted pattern of correlations, which a fit can build out of private noise."""
    pattern = correlations.nanmean(0)
    strength = (correlations * pattern).nanmean(1, keepdim=True) / pattern.square().nanmean().sqrt()
    observed, predicted = strength[0], strength[1:].mean()
    matters = predicted - observed > (predicted / 2).clamp(min=_MEAN_MISS["correlation"] / 2)
    description = (
        f"the predicted correlations have a root mean square of {predicted:.3f}, "
        f"but the recording shows only {observed.item():.3f} of that pattern"
    )
    return _Test("correlation", _standardised(-strength).relu(), matters, [description])


def _table_columns(noise: NoiseStatistics, groups: Groups) -> dict[str, list]:
    columns = {"trials": groups.codes.bincount().tolist()}
    for name, values in zip(
        ("fano" if noise.is_fano else "variance", "correlation"), noise.means[0], strict=True
    ):
        low, median, high = predicted_interval(values, 0.9).tolist()
        columns |= {f"{name}_observed": values[0].tolist(), f"{name}_predicted": median}
        columns |= {f"{name}_low": low, f"{name}_high": high}
    return columns
