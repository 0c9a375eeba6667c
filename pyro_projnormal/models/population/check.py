"""A posterior predictive check of a population: its mean responses first, and then its noise.

The recording is simulated again from the posterior, and each replicate is measured as the real one is. The
largest standardised miss of each replicate gives one threshold for all the statistics of a stage (the max-T
test of Westfall & Young 1993).

A fit takes a mean that it cannot follow for noise. So where the means are missed, the noise is not judged.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from ...data import import_extra, warn_caller
from ...results import FitWarning
from . import discrepancies
from .discrepancies import MissScores
from .replicates import Statistics, can_measure_noise, measure, predicted_interval
from .stimuli import Contrast
from .trial_groups import Fitted, Groups, mean_divisions, noise_divisions

if TYPE_CHECKING:
    from pandas import DataFrame

NoiseStatistic = Literal["fano", "correlation"]

# The chance that a right model's noise seems clearly missed: the usual 5%.
_NOISE_FALSE_ALARMS = 0.05
# The same for its mean responses. It is smaller, so that the whole check stays near 5%.
_MEAN_FALSE_ALARMS = 0.01
# Single pairs are compared among at most this many neurons, whose 11,000 pairs are plenty.
_MOST_PAIRED = 150
# The misses of one statistic that a message describes.
_MOST_DESCRIBED = 3


@dataclass(frozen=True)
class NoiseCheck:
    """What ``PopulationPosterior.check`` returns: does the fit reproduce the recording's means and noise?

    Attributes:
        passed: False if a miss is both beyond chance and large enough to matter, or if no stimulus repeats
            and there is no tuning, so that nothing could be checked.
        message: the verdict in words, with the worst misses and what to try.
        misses: a sentence for ``"mean"`` if the mean responses are missed. Otherwise one for ``"fano"`` and
            for ``"correlation"``, if that statistic is missed.
    """

    passed: bool
    message: str
    misses: dict[str, str]
    # The name of the table's index, its labels, and its columns.
    _name: str
    _labels: list[Hashable]
    _columns: dict[str, list]

    def __repr__(self) -> str:
        return self.message

    @property
    def table(self) -> "DataFrame":
        """The Fano factor, the noise correlation and the response by condition, which needs pandas.

        Each is a mean over neurons or pairs, and has its observed value, and the median and 90% interval of
        its replicates. ``passed`` is False for a condition that fails by itself. Where stimuli hardly repeat,
        the rows are bins of the first column. Where a response is negative, variances stand in for Fano
        factors.
        """
        pandas = import_extra("pandas", "pandas", "The table of a check")
        index = pandas.Index(self._labels, name=self._name, tupleize_cols=False)
        return pandas.DataFrame(self._columns, index)


def check_noise(posterior: Fitted, circumstances: Mapping[str, list] | None = None) -> NoiseCheck:
    """Compare the mean responses of the fitted trials with those of their replicates, and then the noise.

    ``circumstances`` has the exposure and the covariates of the trials by name. The means are tested along
    those too.
    """
    if not can_measure_noise(posterior):
        message = "The noise was not checked: no condition has two trials. Fit with tuning=."
        return NoiseCheck(False, message, {}, "condition", [], {})
    for_noise = noise_divisions(posterior)
    for_means = mean_divisions(posterior, circumstances or {})
    statistics = measure(posterior, for_noise, for_means, _MOST_PAIRED)

    misses, failed_rows = _judge_means(posterior, statistics, for_means)
    if misses:
        advice = _advice_on_means(posterior)
    else:
        misses, failed_rows = _judge_noise(statistics, for_noise)
        advice = _advice_on_noise(posterior)

    if misses:
        message = " ".join([*misses.values(), advice])
    else:
        message = (
            f"The fit reproduces the recording's {statistics.fano_name}s and noise correlations, and its "
            "means."
        )
    misses = {statistic: f"{text} {advice}" for statistic, text in misses.items()}
    rows = for_noise[0]
    columns = _table_columns(statistics, rows) | {"passed": (~failed_rows).tolist()}
    return NoiseCheck(not misses, message, misses, rows.name, rows.labels, columns)


def warn_of_misfit(check: NoiseCheck, statistic: NoiseStatistic) -> None:
    """Warn if a read-out of this statistic should not be believed. Wrong means spoil both."""
    miss = check.misses.get("mean") or check.misses.get(statistic)
    if miss is not None:
        warn_caller(f"{miss} See posterior.check().table.", FitWarning)


def _judge_means(
    posterior: Fitted, statistics: Statistics, divisions: Sequence[Groups]
) -> tuple[dict[str, str], Tensor]:
    """A sentence under ``"mean"`` if the means are missed, and a mask of the table's rows that fail."""
    neurons = [repr(name) for name in posterior.neurons]
    cells = []
    pooled = []
    for means, groups in zip(statistics.group_means, divisions, strict=True):
        responses = discrepancies.MeanResponses(means, groups, neurons, posterior.is_counts)
        cells.append(responses.of_cells())
        pooled += [responses.of_neurons(), responses.of_all()]
    threshold = _threshold(cells + pooled, _MEAN_FALSE_ALARMS)
    failed_rows = _failed(cells[0], threshold).view(len(divisions[0].labels), -1).any(-1)
    worst = [_worst_misses(tests, threshold) for tests in (cells, pooled)]
    if not any(worst):
        return {}, failed_rows
    text = "; ".join(filter(None, worst))
    return {"mean": f"The fit misses the recording's mean responses: {text}."}, failed_rows


def _judge_noise(statistics: Statistics, divisions: Sequence[Groups]) -> tuple[dict[str, str], Tensor]:
    """A sentence for each noise statistic that is missed, and a mask of the table's rows that fail."""
    fanos = []
    correlations = []
    for noise, groups in zip(statistics.group_noise, divisions, strict=True):
        fanos.append(discrepancies.average_fano(noise.fano, groups, statistics.fano_name))
        correlations.append(discrepancies.average_correlation(noise.correlation, groups))
    fanos.append(discrepancies.single_fanos(statistics.single.fano, statistics.fano_name))
    correlations.append(discrepancies.single_correlations(statistics.single.correlation))
    correlations.append(discrepancies.overstated_correlations(statistics.single.correlation))

    threshold = _threshold(fanos + correlations, _NOISE_FALSE_ALARMS)
    misses = {}
    for key, name, tests in (
        ("fano", statistics.fano_name, fanos),
        ("correlation", "noise correlation", correlations),
    ):
        worst = _worst_misses(tests, threshold)
        if worst:
            misses[key] = f"The fit misses the recording's {name}s: {worst}."
    return misses, _failed(fanos[0], threshold) | _failed(correlations[0], threshold)


def _threshold(tests: Sequence[MissScores], false_alarms: float) -> Tensor:
    """The score that a replicate's largest exceeds with this probability, or the highest of them all."""
    largest = torch.cat([test.scores for test in tests], 1).amax(1)
    rank = max(round(false_alarms * len(largest)), 1)
    return largest[1:].topk(rank).values[-1]


def _failed(test: MissScores, threshold: Tensor) -> Tensor:
    """A mask of the statistics that the real recording misses clearly, and by enough to matter."""
    return (test.scores[0] > threshold) & test.matters


def _worst_misses(tests: Sequence[MissScores], threshold: Tensor) -> str:
    """Words for the few clearest misses, and how many more there are. Empty if there are none."""
    found = []
    for test in tests:
        for index in _failed(test, threshold).nonzero()[:, 0].tolist():
            found.append((float(test.scores[0, index]), test.describe(index)))
    # Two divisions can share a group, which is then one miss.
    descriptions = list(dict.fromkeys(text for _, text in sorted(found, reverse=True)))
    text = "; ".join(descriptions[:_MOST_DESCRIBED])
    if len(descriptions) > _MOST_DESCRIBED:
        return f"{text}, and {len(descriptions) - _MOST_DESCRIBED} more"
    return text


def _advice_on_means(posterior: Fitted) -> str:
    """What to try where the mean responses are missed."""
    remedies = []
    kinds = posterior.tuning or ()
    if any(isinstance(kind, Contrast) for kind in kinds):
        remedies.append("pn.Continuous() in place of pn.Contrast(), whose drives add and keep their tuning")
    if any(kind is not None and not isinstance(kind, Contrast) for kind in kinds):
        remedies.append("more harmonics or terms for a sharp peak")
    remedies.append("a covariate that is transformed or cut into labels, if one is named")
    return f"The noise was not judged, since a wrong mean passes for noise. Try {'; or '.join(remedies)}."


def _advice_on_noise(posterior: Fitted) -> str:
    """What to try where the noise is missed."""
    if posterior.observation.noise_follows_stimulus:
        return "A higher rank, or covariates for what else changes from trial to trial, may fit better."
    return (
        "This family's noise does not change with the stimulus: for spike counts, use "
        "pn.ProjectedNormalPoisson. Where single pairs are missed, a higher rank may fit better."
    )


def _table_columns(statistics: Statistics, groups: Groups) -> dict[str, list]:
    """The columns of ``NoiseCheck.table``, for the first division of the trials."""
    noise = statistics.group_noise[0]
    means = statistics.group_means[0]
    if statistics.is_fano:
        by_name = {"fano": noise.fano}
    else:
        by_name = {"variance": noise.fano}
    by_name["correlation"] = noise.correlation
    by_name["mean"] = (means.sums / means.trials)[..., :-1].nanmean(-1)

    columns = {"trials": groups.codes.bincount().tolist()}
    for name, values in by_name.items():
        low, median, high = predicted_interval(values, 0.9).tolist()
        columns[f"{name}_observed"] = values[0].tolist()
        columns[f"{name}_predicted"] = median
        columns[f"{name}_low"] = low
        columns[f"{name}_high"] = high
    return columns
