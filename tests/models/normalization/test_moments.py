"""The moments and their likelihood, against sums, simulations and a dense Gaussian."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyro_projnormal as pn
from benchmarks.cortices import CONTRASTS, PlaidCortex
from pyro_projnormal.models.normalization.hierarchy import Hierarchy
from pyro_projnormal.models.normalization.likelihood import expected_root, observations
from pyro_projnormal.models.normalization.moments import condition_means

from .helpers import read

MODEL = pn.Normalization(CONTRASTS)


def laid_out(responses, trials, exposure=None, model=MODEL):
    experiment = read(model, responses, trials, exposure)
    moments = [condition_means(experiment, recording) for recording in experiment.recordings]
    return moments, observations(experiment, moments, Hierarchy(experiment, torch.device("cpu")))


@pytest.mark.parametrize("count", [0, 0.1, 0.3, 0.5, 0.7, 1, 2, 5, 30])
def test_the_expected_root_is_the_sum_to_a_small_part_of_its_error(count):
    spikes = np.arange(200)
    exact = stats.poisson.pmf(spikes, count) @ np.sqrt((spikes + 3 / 8) / 7)
    error = 1 / np.sqrt(4 * 7)
    assert abs(expected_root(torch.tensor(count / 7), torch.tensor(7.0)) - exact) < 0.03 * error


def test_the_likelihood_is_a_gaussian_over_the_neurons_that_were_recorded():
    counts = {}
    trials = {}
    for name, neurons in {"a": 3, "b": 5}.items():
        counts[name], trials[name] = PlaidCortex("feedforward", neurons, neurons).record(12)
    counts["b"] = counts["b"].astype(float)
    counts["b"][(trials["b"]["mask"] == 1).to_numpy(), 1] = np.nan
    moments, data = laid_out(counts, trials)
    flat = torch.full_like(data.events, 0.9)
    found = data.distribution(flat, torch.tensor(0.05, dtype=torch.float64)).log_prob(data.rotated).sum()

    expected = 0
    for means in moments:
        centres = expected_root(
            torch.tensor(0.9, dtype=torch.float64), torch.from_numpy(means.events)
        ).numpy()
        for root, centre, events, seen in zip(
            means.root, centres, means.events, means.exposure > 0, strict=True
        ):
            covariance = means.correlation / np.sqrt(np.outer(events, events)) / 4 + 0.05**2 * np.eye(
                len(root)
            )
            expected += stats.multivariate_normal(centre[seen], covariance[np.ix_(seen, seen)]).logpdf(
                root[seen]
            )
    assert float(found) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("rate", [0.33, 10.0])
def test_the_errors_are_those_of_repeated_experiments(rate):
    """Each of 400 stimuli is the same experiment. An sd is then known to 3.5%, so 12% is 3.4 errors."""
    random = np.random.default_rng(0)
    contrast = np.repeat(np.arange(400.0), 25)
    exposure = random.uniform(0.5, 1.5, len(contrast))
    counts = random.poisson(
        rate * exposure[:, None] * random.gamma(20, 1 / 20, (len(contrast), 1)), (10_000, 6)
    )
    (means,), _ = laid_out(counts, {"c": contrast}, exposure, pn.Normalization("c"))
    errors = 1 / np.sqrt(4 * means.events).mean(0)
    assert np.allclose(means.root.std(0), errors, rtol=0.12)
    assert means.root.sum(1).std() == pytest.approx(np.sqrt(errors @ means.correlation @ errors), rel=0.12)
    assert np.allclose(means.unit, rate, rtol=0.06)


@given(st.floats(1e-3, 1e3), st.sampled_from([100, 255, 0.01]), st.integers(0, 100))
def test_units_and_the_order_of_trials_do_not_matter(gain, scale, seed):
    counts, trials = PlaidCortex("feedforward", 1, neurons=3).record(4)
    order = np.random.default_rng(seed).permutation(len(counts))
    (first,), data = laid_out(counts, trials)
    (second,), other = laid_out(
        gain * counts[order], (scale * trials.iloc[order]).reset_index(drop=True), 0.4
    )
    assert data.intensity.equal(other.intensity)
    assert np.allclose(first.root, second.root) and np.allclose(first.correlation, second.correlation)
    assert torch.allclose(data.variance, other.variance)


def test_the_data_of_the_likelihood_do_not_grow_with_the_trials():
    few, many = (laid_out(*PlaidCortex("feedforward", 0, 3).record(repeats))[1] for repeats in (2, 50))
    assert [x.shape for x in few[1:]] == [x.shape for x in many[1:]]


def test_one_label_is_one_component_and_a_blanks_label_is_ignored():
    trials = pd.DataFrame(
        [(0, None, 0, "x"), (0, "b", 0, 9), (1, "a", 0.5, "b"), (0.5, "b", 1, "a"), (0.25, "a", 0.25, "a")]
        * 2,
        columns=["c1", "f1", "c2", "f2"],
    )
    model = pn.Normalization(["c1", "c2"], feature=["f1", "f2"])
    _, data = laid_out(np.arange(10.0), trials, model=model)
    assert data.intensity[0].tolist() == [[0, 0], [0.5, 0], [1, 0.5]]


@pytest.mark.parametrize(
    ("subjects", "levels", "kinds"),
    [
        ("a", ["xy"], []),
        ("abcd", "xxyy", ["subject"]),
        ("aabb", "xxyy", ["subject", "recording"]),
        ("aabb", "xyxy", ["subject", "subject_level"]),
        ("aa", ["xy", "xy"], ["recording", "recording_level"]),
        ("aab", ["xy", "xy", "xy"], ["subject", "subject_level", "recording", "recording_level"]),
    ],
)
def test_each_kind_of_replicate_is_counted_once(subjects, levels, kinds):
    counts = {i: np.arange(8.0) for i in range(len(subjects))}
    trials = {}
    for i, (subject, level) in enumerate(zip(subjects, levels, strict=True)):
        trials[i] = {"c": [0, 1] * 4, "mouse": [subject] * 8, "state": np.repeat([*level], 8 // len(level))}
    experiment = read(pn.Normalization("c", by="state", subject="mouse"), counts, trials)
    assert list(Hierarchy(experiment, torch.device("cpu")).replicates) == kinds
