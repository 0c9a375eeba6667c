"""The check of a population's noise. benchmarks/noise_check.py measures its false alarms after real fits."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import pyro_projnormal as pn
from benchmarks.noise_check import Known
from pyro_projnormal.models.population.check import check_noise
from pyro_projnormal.models.population.trial_groups import group_trials

# Few replicates are the harder case for the check.
pytestmark = pytest.mark.usefixtures("few_draws")

CONTRASTS = torch.tensor([0.06, 0.25, 1.0]).double()


def circuit(stimuli, shared=0.35, private=0.35, pool=0.01, n=10):
    loc = 1.5 + 10 * stimuli.double()[:, None] * torch.linspace(0.1, 1, n)
    factor = torch.as_tensor(shared).double().expand(n)[:, None]
    diag = torch.as_tensor(private).double().square().expand_as(loc)
    return pn.ProjectedNormalPoisson(loc, cov_factor=factor, cov_diag=diag, pool=pool, c=0.3)


def test_the_table_holds_the_textbook_statistics_of_each_condition():
    stimuli = CONTRASTS.repeat(60)
    truth = circuit(stimuli)
    counts = truth.sample()
    check = check_noise(Known(truth, counts, stimuli.tolist()))
    groups = pd.DataFrame(counts.numpy()).groupby(stimuli.numpy())
    pairs = np.triu_indices(10, 1)
    assert check.passed and check.table.passed.all() and check.table.trials.tolist() == [60] * 3
    assert check.table.index.tolist() == CONTRASTS.tolist()
    np.testing.assert_allclose(check.table.fano_observed, (groups.var() / groups.mean()).mean(axis=1))
    np.testing.assert_allclose(
        check.table.correlation_observed, [g.corr().to_numpy()[pairs].mean() for _, g in groups]
    )
    exact = circuit(CONTRASTS)
    np.testing.assert_allclose(check.table.fano_predicted, (exact.variance / exact.mean).mean(-1), rtol=0.03)


def test_right_models_rarely_fail():
    """Each fails with probability at most 0.05, so more than 3 of 12 would happen once in 400 seeds."""
    stimuli = CONTRASTS.repeat(8)
    truth = circuit(stimuli, n=4)
    assert sum(not check_noise(Known(truth, truth.sample(), stimuli.tolist())).passed for _ in range(12)) <= 3


@pytest.mark.parametrize(
    ("recorded", "fitted", "statistic", "words"),
    [
        ({"shared": 0.7}, {}, "correlation", "at condition 0.06 the mean noise correlation"),
        ({"private": 0.6}, {}, "fano", "the mean Fano factor"),
        (
            {"shared": 0.6 * (-1) ** torch.arange(10), "pool": 0},
            {"shared": 0, "private": 0.7, "pool": 0},
            "correlation",
            "single pairs",
        ),
        (
            {"shared": 0, "private": 0.38, "pool": 0},
            {"shared": 0.15 * (-1) ** torch.arange(10), "pool": 0},
            "correlation",
            "shows only",
        ),
    ],
)
def test_each_kind_of_miss_is_named(recorded, fitted, statistic, words):
    stimuli = CONTRASTS.repeat(200)
    check = check_noise(
        Known(circuit(stimuli, **fitted), circuit(stimuli, **recorded).sample(), stimuli.tolist())
    )
    assert not check.passed and words in check.misses[statistic] and words in str(check)


def test_a_clear_miss_that_is_too_small_to_matter_passes():
    stimuli = CONTRASTS[:1].repeat(3000)
    fitted, recorded = circuit(stimuli, 0, 0.35, 0, n=4), circuit(stimuli, 0, 0.37, 0, n=4)
    check = check_noise(Known(fitted, recorded.sample(), stimuli.tolist()))
    assert check.passed and (check.table.fano_observed > check.table.fano_high).all()


def test_a_change_with_one_column_is_found_where_no_stimulus_repeats():
    contrast, angle = torch.rand(400).double(), 180 * torch.rand(400)
    stimuli, tuning = (
        [*zip(angle.tolist(), contrast.tolist(), strict=True)],
        (pn.Circular(180), pn.Contrast()),
    )
    fitted, recorded = circuit(contrast), circuit(contrast, private=0.7 * (1 - contrast[:, None]) + 0.01)
    assert check_noise(Known(fitted, fitted.sample(), stimuli, tuning)).passed
    known = Known(fitted, recorded.sample(), stimuli, tuning)
    assert "at contrast[1]" in check_noise(known).misses["fano"]
    groups = group_trials(known, "contrast")
    assert groups.labels == sorted(groups.labels) and set(groups.codes.bincount().tolist()) <= {66, 67}


def poisson_about(rates):
    return pn.ProjectedNormalPoisson(rates.double().sqrt(), scale=0.03, pool=0)


def test_a_wrong_mean_is_named_and_the_noise_is_not_blamed():
    """The fit has too much noise too, as one does that has taken the miss for noise."""
    stimuli = CONTRASTS.repeat(40)
    counts = circuit(stimuli, n=3).sample()
    counts[1::3, 2] += 12
    check = check_noise(Known(circuit(stimuli, private=0.6, n=3), counts, stimuli.tolist()))
    observed = counts[1::3, 2].mean()
    assert list(check.misses) == ["mean"]
    assert f"at condition 0.25 the mean response of neuron 2 is {observed:.3g}" in check.message
    assert check.table.passed.tolist() == [True, False, True]
    np.testing.assert_allclose(check.table.mean_observed, counts.view(40, 3, 3).mean((0, 2)))


def test_a_wrong_mean_is_found_across_two_columns_and_along_a_covariate():
    """Neither column shows the interaction by itself, and a silent neuron does not hide it."""
    a, b, speed = torch.rand(3, 150).double()
    stimuli = [*zip(a.tolist(), b.tolist(), strict=True)]
    rates = torch.tensor([8.0, 8, 1e-3]).repeat(150, 1)
    first = torch.tensor([1.0, 0, 0])
    for miss, words in (
        (5 * ((a - 0.5) * (b - 0.5)).sign(), "stimulus[0], stimulus[1]"),
        (5 * (2 * torch.pi * speed).cos(), "speed"),
    ):
        counts = torch.poisson(rates + miss[:, None] * first)
        known = Known(poisson_about(rates), counts, stimuli, (pn.Continuous(), pn.Continuous()))
        assert words in check_noise(known, {"speed": speed.tolist()}).misses["mean"]


def test_nothing_passes_that_could_not_be_checked():
    truth = circuit(CONTRASTS)
    check = check_noise(Known(truth, truth.sample(), CONTRASTS.tolist()))
    assert not check.passed and not check.misses and "not checked" in check.message


@pytest.mark.parametrize("fit", ["fitted", "fitted_rates", "fitted_counts"])
def test_a_fit_of_any_family_passes_and_leaves_the_random_state_alone(fit, request):
    posterior, state = copy.copy(request.getfixturevalue(fit)[-1]), torch.get_rng_state()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior.noise_correlations(num_samples=1), posterior.fano_factors(num_samples=1)
    assert posterior.check().passed and torch.equal(state, torch.get_rng_state())
    assert len(posterior.check().table) == len(posterior.conditions)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(posterior.check())).table, posterior.check().table
    )


def test_a_read_out_warns_of_its_own_miss_only(fitted_counts):
    """Doubling or zeroing each count at random adds private noise, and keeps the means."""
    wrong = copy.copy(fitted_counts[-1])
    wrong.responses = 2 * wrong.responses * torch.randint(2, wrong.responses.shape)
    with pytest.warns(pn.FitWarning, match="misses the recording's Fano factors") as caught:
        wrong.fano_factors(num_samples=1)
        wrong.noise_correlations(num_samples=1)
    assert len(caught) == 1 and caught[0].filename == __file__


def test_the_picture_by_condition_shows_the_table(fitted_counts):
    posterior = fitted_counts[-1]
    table = posterior.check().table
    for ax, name in zip(
        pn.plot.noise(posterior, by="contrast", ax=Figure().subplots(1, 2)),
        ("fano", "correlation"),
        strict=True,
    ):
        np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 1], table[f"{name}_observed"])
        np.testing.assert_allclose(ax.lines[0].get_ydata(), table[f"{name}_predicted"])
        assert ax.get_xlabel() == "contrast"


def test_the_picture_goes_by_any_column(fitted_gratings):
    fano, _ = pn.plot.noise(fitted_gratings[-1], by="eye", ax=Figure().subplots(1, 2))
    assert [tick.get_text() for tick in fano.get_xticklabels()] == ["left", "right"]
    with pytest.raises(ValueError, match=r"by must be 'condition' or a stimulus column, .*'angle'"):
        pn.plot.noise(fitted_gratings[-1], by="size")
    with pytest.raises(ValueError, match="no contrast column"):
        pn.plot.contrast_response(fitted_gratings[-1])
