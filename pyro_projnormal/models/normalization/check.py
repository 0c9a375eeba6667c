"""Observed against fitted mean responses.

No model is exact, so with enough trials any would fail a test of equality. These are tests of close fit: each
asks whether a miss is larger than sampling error and a tolerance together would allow.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from scipy import stats

from ...data import few
from ...results import Picklable
from .likelihood import expected_root
from .moments import ConditionMeans
from .readouts import TuningDraws
from .tables import as_table, condition_key

if TYPE_CHECKING:
    from pandas import DataFrame


class NormalizationCheck(Picklable):
    """Whether a normalisation model follows the mean responses. ``NormalizationFit.check`` makes it.

    Attributes:
        passed: whether nothing misses.
        message: what misses, and what to try.
        neurons: those that miss, each as its recording and its name. The worst is first.
        stimuli: the conditions that miss, each as a dict by column. The worst is first.
        table: a DataFrame with a row for each condition and neuron: the ``observed`` mean, its standard
            ``error``, the ``fitted`` mean, the residual ``z``, and whether that mean ``misses`` by itself.
    """

    def __init__(
        self, message: str, passed: bool, neurons: list[tuple], stimuli: list[dict], table: "DataFrame"
    ) -> None:
        self.message = message
        self.passed = passed
        self.neurons = neurons
        self.stimuli = stimuli
        self.table = table

    def __repr__(self) -> str:
        return f"NormalizationCheck({self.message})"


class _Residuals(NamedTuple):
    """One recording's fit, conditions x neurons.

    Attributes:
        z: the residual of the root mean, over its sampling error. It is 0 without data.
        excess: the same for the part of the residual that is beyond the tolerance.
        tolerant: the residual over its sampling error and the tolerance together, as if both were sds.
        by_condition: the like for the sum of those over the neurons, whose noise is correlated.
    """

    fitted: np.ndarray
    error: np.ndarray
    z: np.ndarray
    excess: np.ndarray
    tolerant: np.ndarray
    by_condition: np.ndarray


def check_means(
    draws: TuningDraws, moments: list[ConditionMeans], tolerance: float, level: float
) -> NormalizationCheck:
    """Test each mean, each neuron, each condition and the misfit. See ``NormalizationFit.check``."""
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be a fraction of at least 0, such as 0.1, not {tolerance!r}.")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.05, not {level!r}.")
    experiment = draws.experiment
    root_tolerance = tolerance / 2  # A root changes by half the fraction that its square does.
    # The level is shared among the four kinds of test, and then by Bonferroni's rule among those of a kind.
    share = level / 4
    limit = stats.norm.isf(share / 2 / sum(means.is_informative.sum() for means in moments))
    neuron_level = share / draws.hierarchy.num_neurons
    condition_limit = stats.norm.isf(share / 2 / sum(len(means.mean) for means in moments))

    keys = []
    columns: dict[str, list] = {"observed": [], "error": [], "fitted": [], "z": [], "misses": []}
    neurons: list[tuple[float, tuple]] = []
    stimuli: list[tuple[float, dict]] = []
    for index, (recording, means) in enumerate(zip(experiment.recordings, moments, strict=True)):
        found = _residuals(draws, index, means, root_tolerance)
        misses = found.excess > limit
        squares = np.square(found.tolerant).sum(0)
        is_poor = squares > stats.chi2.isf(neuron_level, np.maximum(means.is_informative.sum(0), 1))
        for i in np.flatnonzero(is_poor | misses.any(0)):
            neurons.append((squares[i], (recording.name, recording.neurons[i])))
        for c, trial in enumerate(means.first_trial):
            key = condition_key(experiment, index, trial)
            if abs(found.by_condition[c]) > condition_limit or misses[c].any():
                stimuli.append((np.square(found.tolerant[c]).sum(), key))
            keys += [key | {"neuron": recording.neurons[i]} for i in np.flatnonzero(means.exposure[c])]
        for name, values in zip(
            columns, (means.mean, found.error, found.fitted, found.z, misses), strict=True
        ):
            columns[name] += values[means.exposure > 0].tolist()

    least_misfit = float(draws.samples["misfit"].quantile(share))
    faults = _faults(_worst_first(neurons), _worst_first(stimuli), len(moments) > 1)
    if least_misfit > root_tolerance:
        faults.append(f"a typical mean is off by at least {2 * least_misfit:.0%} of its neuron's average")
    return NormalizationCheck(
        _message(faults, tolerance),
        not faults,
        _worst_first(neurons),
        _worst_first(stimuli),
        as_table(keys, columns),
    )


def _residuals(draws: TuningDraws, index: int, means: ConditionMeans, tolerance: float) -> _Residuals:
    """Set one recording's root means against their posterior expectation."""
    recording = draws.experiment.recordings[index]
    fitted = np.zeros_like(means.mean)
    expected = np.zeros_like(means.mean)
    for session in draws.hierarchy.sessions:
        if session.recording == index:
            rows = recording.level[means.first_trial] == session.level
            mean = draws.mean(session, recording.stimuli.take(means.first_trial[rows]))
            fitted[rows] = mean.mean(0).numpy()
            expected[rows] = expected_root(mean, torch.from_numpy(means.events[rows])).mean(0).numpy()

    # A neuron may be noisier in one condition than on average, so the larger of the two errors is taken.
    dispersion = np.maximum(means.dispersion, means.dispersion_by_condition)
    variance = dispersion / means.dispersion / (4 * means.events)
    scale = np.sqrt(variance + tolerance**2)
    residual = np.where(means.is_informative, means.root - expected, 0)
    tolerant = residual / scale
    noise = np.where(means.is_informative, np.sqrt(variance) / scale, 0)
    allowed = np.where(means.is_informative, tolerance / scale, 0)
    sum_variance = ((noise @ means.correlation) * noise).sum(1) + np.square(allowed).sum(1)
    by_condition = tolerant.sum(1) / np.sqrt(np.where(sum_variance > 0, sum_variance, 1))
    return _Residuals(
        fitted=fitted * means.unit,
        error=means.error,
        z=residual / np.sqrt(variance),
        excess=(np.abs(residual) - tolerance) / np.sqrt(variance),
        tolerant=tolerant,
        by_condition=by_condition,
    )


def _worst_first(scored: list[tuple[float, Any]]) -> list:
    """The items, from the highest score down."""
    return [item for _, item in sorted(scored, key=lambda pair: -pair[0])]


def _faults(neurons: list[tuple], stimuli: list[dict], has_several: bool) -> list[str]:
    """What misses, as clauses. A neuron is named with its recording if there are several."""
    faults = []
    if neurons and has_several:
        faults.append(f"it misses the (recording, neuron) pairs {few(neurons, 8)}")
    elif neurons:
        faults.append(f"it misses the neurons {few([name for _, name in neurons], 8)}")
    if stimuli:
        faults.append(f"it misses the stimuli {few(stimuli, 4)}")
    return faults


def _message(faults: list[str], tolerance: float) -> str:
    """The verdict in words."""
    if not faults:
        return (
            "Check passed: no neuron or stimulus clearly misses its mean responses, given their errors and a "
            f"tolerance of {100 * tolerance:g}%."
        )
    return (
        f"Check FAILED: the model does not follow the mean responses: {'; '.join(faults)}. Look at them with "
        "pn.plot.normalization. If they are few, see whether the read-outs hold without them. If they are "
        "many, do not report the read-outs: the model may lack a column, such as a feature or a state."
    )
