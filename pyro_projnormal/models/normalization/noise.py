"""The Fano factors and the noise correlations as they were observed. The model has no part in them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from ...results import interval_levels
from .moments import ConditionMeans, pearson_residuals
from .readouts import TuningDraws, joined
from .tables import as_table, condition_key, intervals

if TYPE_CHECKING:
    from pandas import DataFrame

# The jackknife leaves out one of at most so many runs of trials at a time (Kott 2001).
_GROUPS = 25
# A correlation needs three trials after one is left out.
_FEWEST_TRIALS = 4


def noise_table(draws: TuningDraws, moments: list[ConditionMeans], prob: float) -> "DataFrame":
    """The observed noise in each condition, beside the fitted suppression. See ``NormalizationFit.noise``."""
    keys = []
    observed = []
    suppression = []
    for session in draws.hierarchy.sessions:
        recording = draws.experiment.recordings[session.recording]
        means = moments[session.recording]
        conditions = np.flatnonzero(recording.level[means.first_trial] == session.level)
        stimuli = recording.stimuli.take(means.first_trial[conditions])
        by_neuron = draws.of_responsive(session, draws.suppression(session, stimuli))
        suppression.append({name: values.mean(-1) for name, values in by_neuron.items()})
        for condition in conditions:
            trials = means.condition == condition
            keys.append(condition_key(draws.experiment, session.recording, means.first_trial[condition]))
            observed.append(_observed(recording.responses[trials], recording.exposure[trials], prob))
    columns = {name: [row[name] for row in observed] for name in observed[0]}
    return as_table(keys, columns | intervals(joined(suppression), prob))


def _observed(responses: np.ndarray, exposure: np.ndarray, prob: float) -> dict[str, float]:
    """One condition's number of trials, and its two statistics with their intervals."""
    row: dict[str, float] = {"trials": len(responses)}
    # Each interval is symmetric on a scale on which the statistic is unbounded.
    for name, statistic, inverse in (
        ("observed_fano", _log_fano, np.exp),
        ("observed_correlation", _correlation_z, np.tanh),
    ):
        middle, low, high = inverse(_jackknife(statistic, responses, exposure, prob))
        row |= {name: middle, f"{name}_low": low, f"{name}_high": high}
    return row


def _jackknife(
    statistic: Callable[[np.ndarray, np.ndarray], float],
    responses: np.ndarray,
    exposure: np.ndarray,
    prob: float,
) -> np.ndarray:
    """A statistic and its interval by the delete-a-group jackknife, or NaN if the trials are too few."""
    if len(responses) < _FEWEST_TRIALS:
        return np.full(3, np.nan)
    count = min(len(responses), _GROUPS)
    group = np.arange(len(responses)) * count // len(responses)
    partial = np.array([statistic(responses[group != k], exposure[group != k]) for k in range(count)])
    error = np.sqrt((count - 1) * partial.var())
    return statistic(responses, exposure) + error * stats.t.ppf([0.5, *interval_levels(prob)], count - 1)


def _residuals(responses: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Pearson residuals of the neurons that fired and were recorded twice, and where those were."""
    is_recorded = ~np.isnan(responses)
    kept = (is_recorded.sum(0) > 1) & (np.nansum(responses, 0) > 0)
    counts = np.nan_to_num(responses[:, kept])
    durations = exposure[:, None] * is_recorded[:, kept]
    expected = durations * counts.sum(0) / durations.sum(0)
    return pearson_residuals(counts, expected), is_recorded[:, kept]


def _log_fano(responses: np.ndarray, exposure: np.ndarray) -> float:
    """The log of the neurons' mean Fano factor, or NaN if none varied."""
    residuals, is_recorded = _residuals(responses, exposure)
    if not residuals.any():
        return np.nan
    return np.log(np.mean(np.square(residuals).sum(0) / (is_recorded.sum(0) - 1)))


def _correlation_z(responses: np.ndarray, exposure: np.ndarray) -> float:
    """Fisher's z of the mean correlation over pairs of neurons, or NaN if no pair varied.

    With gaps, a pair counts by the number of trials that it shares.
    """
    residuals, is_recorded = _residuals(responses, exposure)
    varies = residuals.any(0)
    present = is_recorded[:, varies].sum(1)
    num_products = (present * (present - 1)).sum()
    if not num_products:
        return np.nan
    residuals = residuals[:, varies]
    standard = residuals / np.sqrt(np.square(residuals).sum(0) / is_recorded[:, varies].sum(0))
    products = np.square(standard.sum(1)).sum() - np.square(standard).sum()
    return np.arctanh(np.clip(products / num_products, np.nextafter(-1, 0), np.nextafter(1, 0)))
