"""The moments that the model is fitted to: each condition's mean response, and the errors of those means.

A neuron's responses are taken in units of its own mean, and then their square root. The errors then hardly
depend on the response (Anscombe 1948), so one covariance matrix serves all the conditions of a recording.
"""

from typing import NamedTuple

import numpy as np

from .experiment import Experiment, RecordedNeurons

# The root of a Poisson count plus this has the steadiest variance (Anscombe 1948).
_ANSCOMBE = 3 / 8


class ConditionMeans(NamedTuple):
    """A recording by condition, which is a stimulus at a level. Tables are conditions x neurons.

    Attributes:
        condition: the condition of each trial.
        first_trial: a trial of each condition, which gives its stimulus and its level.
        exposure: the total for which each neuron was recorded in each condition.
        mean: the response per unit of exposure, or NaN where the neuron was not recorded.
        unit: each neuron's mean over all trials.
        dispersion: each neuron's variance over its mean, which for counts is its Fano factor.
        dispersion_by_condition: the same within each condition, or 0 where it had a single trial.
        correlation: the noise correlations, neurons x neurons, shrunk towards their mean.
    """

    condition: np.ndarray
    first_trial: np.ndarray
    exposure: np.ndarray
    mean: np.ndarray
    unit: np.ndarray
    dispersion: np.ndarray
    dispersion_by_condition: np.ndarray
    correlation: np.ndarray

    @property
    def is_informative(self) -> np.ndarray:
        """Where a neuron was recorded, if it ever responded."""
        return (self.exposure > 0) & (self.unit > 0)

    @property
    def error(self) -> np.ndarray:
        """The standard error of each mean, from the condition's own trials unless there was just one."""
        dispersion = np.where(self.dispersion_by_condition > 0, self.dispersion_by_condition, self.dispersion)
        return np.sqrt(dispersion * self.mean / np.where(self.exposure > 0, self.exposure, np.nan))

    @property
    def events(self) -> np.ndarray:
        """The Poisson count that would be as precise as each mean, were the response the neuron's average."""
        return np.where(self.is_informative, self.exposure * self.unit / self.dispersion, 1.0)

    @property
    def root(self) -> np.ndarray:
        """The square root of each mean, in the neuron's unit. Its variance is about 1 / (4 events)."""
        relative = np.divide(self.mean, self.unit, out=np.zeros_like(self.mean), where=self.is_informative)
        return np.sqrt(relative + _ANSCOMBE / self.events)


def condition_means(experiment: Experiment, recording: RecordedNeurons) -> ConditionMeans:
    """Reduce a recording's trials to its moments."""
    keys = np.column_stack([recording.level, experiment.by_component(recording.stimuli)])
    _, first_trial, condition = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    condition = condition.ravel()
    is_recorded = ~np.isnan(recording.responses)
    responses = np.nan_to_num(recording.responses)
    durations = recording.exposure[:, None] * is_recorded

    total = sum_by(condition, responses)
    exposure = sum_by(condition, durations)
    mean = np.divide(total, exposure, out=np.full_like(total, np.nan), where=exposure > 0)
    unit = total.sum(0) / exposure.sum(0)

    # A condition in which a neuron was silent says nothing of its noise.
    repeats = np.maximum(sum_by(condition, is_recorded) - 1, 0)
    freedom = (repeats * (total > 0)).sum(0)
    if repeats.sum() < (exposure > 0).sum() / 2:
        raise ValueError(
            f"Recording {recording.name!r} has {len(responses)} trials of {len(total)} different conditions, "
            "so too few are repeated to measure the noise. Round the stimulus's columns to the values that "
            "were meant, or bin them, and pass single trials and not their means."
        )
    residuals = pearson_residuals(responses, np.nan_to_num(mean)[condition] * durations)
    # The smallest response counts as one more residual. For a neuron that seldom fired, it is one spike.
    smallest = np.where(responses > 0, responses, responses.max()).min(0)
    squares = sum_by(condition, np.square(residuals))
    return ConditionMeans(
        condition=condition,
        first_trial=first_trial,
        exposure=exposure,
        mean=mean,
        unit=unit,
        dispersion=(squares.sum(0) + smallest) / (freedom + 1),
        dispersion_by_condition=np.divide(squares, repeats, out=np.zeros_like(squares), where=repeats > 0),
        correlation=_shrunk_correlation(residuals),
    )


def sum_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of the rows in each group, for groups numbered from 0."""
    total = np.zeros((group.max() + 1, values.shape[1]))
    np.add.at(total, group, values)
    return total


def pearson_residuals(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """(observed − expected) / sqrt(expected), and 0 where nothing is expected."""
    return np.divide(observed - expected, np.sqrt(expected), out=np.zeros_like(expected), where=expected > 0)


def _shrunk_correlation(residuals: np.ndarray) -> np.ndarray:
    """The columns' correlations, shrunk by the part of their spread that is noise.

    That is the rule of Schäfer and Strimmer (2005). They are shrunk towards their mean, and not towards 0,
    since the noise that all neurons share sets the error of the population's read-outs.
    """
    lengths = np.linalg.norm(residuals, axis=0)
    varies = lengths > 0
    is_pair = np.outer(varies, varies) & ~np.eye(len(varies), dtype=bool)
    if not is_pair.any():
        return np.eye(len(varies))
    standard = np.divide(residuals, lengths, out=np.zeros_like(residuals), where=varies)
    correlation = standard.T @ standard
    variance = np.square(standard).T @ np.square(standard) - np.square(correlation) / len(standard)
    average = correlation[is_pair].mean()
    spread = np.square(correlation[is_pair] - average).sum()
    noise = variance[is_pair].sum()
    kept = 0.0
    if spread > noise:
        kept = 1 - noise / spread
    return np.where(is_pair, average + kept * (correlation - average), np.eye(len(varies)))
