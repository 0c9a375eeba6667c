"""Smooth tuning over circular and continuous stimuli."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_projnormal as pn

from .conftest import COUNTS, QUICK, SPIKES, unconverged


def assert_bumps_recovered(truth, posterior):
    angles = torch.arange(0, 360, 10).double()
    means, mean = posterior.mean_response(conditions=angles), truth.mean(angles)
    low, high = means.quantile(means.new_tensor([0.05, 0.95]), dim=0)
    assert ((low < mean) & (mean < high)).double().mean() > 0.8
    # The mean of the 14 trials in a bin of 10 degrees would have a root count that is off by 0.13.
    assert (means.mean(0).sqrt() - mean.sqrt()).square().mean().sqrt() < 0.1
    assert posterior.draws["loc_weights"].shape[1] == 33  # Whatever the number of angles.


def test_narrow_bumps_are_recovered_at_new_angles(fitted_headings):
    truth, _, _, posterior = fitted_headings
    assert posterior.converged
    assert_bumps_recovered(truth, posterior)


@unconverged
def test_poisson_counts_recover_them_too(fitted_headings):
    """The curves settle within these steps. The scales of the noise take over ten times as many."""
    truth, counts, angles, _ = fitted_headings
    model = pn.PopulationModel(SPIKES, rank=0, tuning=pn.Circular(360))
    assert_bumps_recovered(truth, model.fit(counts, angles, num_samples=200, max_steps=100))


def test_new_trials_are_scored_and_decoded_almost_as_by_the_truth(fitted_headings):
    truth, _, _, posterior = fitted_headings
    angles, grid = 360 * torch.rand(200).double(), torch.arange(0, 360, 5).double()
    counts = truth.record(angles)
    by_grid = torch.distributions.Poisson(truth.mean(grid)).log_prob(counts[:, None]).sum(-1)
    errors = [
        ((decoded - angles + 180) % 360 - 180).abs().median()
        for decoded in (torch.tensor(posterior.predict(counts, grid)), grid[by_grid.argmax(-1)])
    ]
    assert errors[0] < 1.3 * errors[1]
    poisson = torch.distributions.Poisson(truth.mean(angles)).log_prob(counts).sum(-1)
    assert posterior.log_prob(counts, angles).mean() > poisson.mean()  # Which lacks the shared gain.


@given(angle=st.floats(0, 360), turns=st.integers(-3, 3))
def test_a_whole_turn_changes_nothing(fitted_headings, angle, turns):
    first, second = fitted_headings[-1].mean_response(1, [angle, angle + 360 * turns])[0]
    torch.testing.assert_close(first, second)


def test_smooth_columns_are_crossed_with_labels(fitted_gratings):
    truth, _, _, posterior = fitted_gratings
    new = torch.cartesian_prod(torch.tensor([11.0, 80, 125]), torch.tensor([0.18, 0.7]))
    right, left = (
        posterior.mean_response(20, [(*s, eye) for s in new.tolist()]).mean(0) for eye in ("right", "left")
    )
    pattern = pn.normalize(truth.record(new.repeat(500, 1))).view(500, 6, 8).mean(0)
    assert posterior.converged and posterior.tuning[2] is None
    for found in right, left.flip(1):
        assert (found - pattern).square().mean() < 0.2 * (pattern - pattern.mean(0)).square().mean()


def test_doubt_grows_beyond_the_fitted_stimuli(fitted_gratings):
    spread = fitted_gratings[-1].mean_response(conditions=[(45, 0.5, "left"), (45, 1.6, "left")]).std(0)
    assert spread[1].mean() > 1.3 * spread[0].mean()


def test_raw_rates_and_columns_are_matched_by_name(fitted_gratings):
    _, rates, stimuli, posterior = fitted_gratings
    rates, stimuli = rates[:5], stimuli[:5]
    torch.testing.assert_close(
        posterior.log_prob(7 * rates.iloc[:, ::-1], stimuli.iloc[:, ::-1]),
        posterior.log_prob(rates, stimuli),
    )
    text, data = posterior.summary(max_rows=3), posterior.to_arviz()
    assert "angle, contrast, eye" in text and "v2" in text
    assert data.posterior["mean_response"].neuron.values.tolist() == posterior.neurons
    assert data.constant_data["trial_eye"].values[0] == "right" and [*data.observed_data] == ["responses"]


@unconverged
@pytest.mark.parametrize("family", [pn.ProjectedNormalC, pn.ProjectedNormalB, pn.ProjectedNormalBc])
def test_every_family_takes_tuning(family):
    x, pool = torch.rand(150), {"B": torch.eye(3) / 50} if family.has_B else {}
    truth = family(4 * torch.stack([x, 1 - x, 1 + 0 * x], -1), **pool, **{"c": 0.5} if family.has_c else {})
    posterior = pn.PopulationModel(family, rank=0, tuning=pn.Continuous(8), **pool).fit(
        truth.sample(), x, **QUICK
    )
    new = truth.sample()
    assert (posterior.log_prob(new, x) - truth.log_prob(new)).mean() > -0.2


@pytest.mark.parametrize(
    ("tuning", "stimuli", "message"),
    [
        (pn.Continuous(), list("abab"), "Trial 0 has 'a'.*finite number"),
        (pn.Continuous(), [0, 1, math.inf, 1], "Trial 2 has inf"),
        (pn.Circular(360), [0, 90, math.nan, 1], "trial 2 .*missing"),
        (pn.Circular(180), [0, 180, 0, 180], "same stimulus"),
        ((pn.Continuous(), None), [0, 1, 2, 3], "tuning has 2 entries"),
        ((pn.Continuous(), None), [(1, "a"), (1, "b")] * 2, "column 0 is always 1"),
        (pn.Continuous, [0, 1, 2, 3], "tuning must have an entry"),
    ],
)
def test_bad_stimuli_are_refused(tuning, stimuli, message):
    with pytest.raises(ValueError, match=message):
        pn.PopulationModel(COUNTS, tuning=tuning).fit(torch.eye(4), stimuli)


def test_bad_kinds_and_new_labels_are_refused(fitted_gratings):
    for make in lambda: pn.Circular(0), lambda: pn.Circular(360, 0), lambda: pn.Continuous(2.5):
        with pytest.raises(ValueError, match="must be"):
            make()
    with pytest.raises(ValueError, match="'both' was not fitted"):
        fitted_gratings[-1].sample([(0, 1, "both")])


@pytest.mark.parametrize(("period", "turn", "unit"), [(360, math.tau, "radians"), (math.tau, 360, "degrees")])
def test_angles_in_the_other_unit_get_a_warning(period, turn, unit):
    with pytest.warns(UserWarning, match=f"as if in {unit}"):
        pn.PopulationModel(COUNTS, tuning=pn.Circular(period)).prepare(torch.eye(7), np.arange(7) * turn / 7)
