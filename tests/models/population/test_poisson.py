"""The population model with a pool: contrast, exposure, covariates and wild counts."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine

import pyro_projnormal as pn
from benchmarks.population_truths import contrast_circuit
from pyro_projnormal.models.population.outliers import mask_outliers

from .conftest import CONTRASTS, COUNTS, SPIKES, one_draw, unconverged

BRIEF = {"max_steps": 2, "num_samples": 5}


def test_the_pool_and_the_rates_are_recovered(fitted_circuit):
    truth, _, _, _, posterior = fitted_circuit
    contrasts = torch.tensor(CONTRASTS)
    share, wanted = posterior.pool_share(), truth.share(contrasts)
    assert posterior.converged and ((share.mean(0) - wanted).abs() < 3 * share.std(0)).all()
    assert share[:, -1].median() > 0.5  # The prior's is about 0.1.
    rates = truth.record(contrasts.repeat(5000)).view(5000, 4, -1).mean(0)
    assert (posterior.mean_response().mean(0).sum(-1) / (2 * 0.75 * rates.sum(-1))).log().abs().max() < 0.1
    text = posterior.summary()
    assert "pool's share" in text and "exposure of 1" in text and "c =" not in text


def test_exposure_and_covariates_raise_the_score(fitted_circuit):
    _, counts, contrast, known, posterior = fitted_circuit
    best = posterior.log_prob(counts, contrast, **known).mean()
    with pytest.warns(UserWarning, match="their mean is assumed"):
        assert posterior.log_prob(counts, contrast, exposure=known["exposure"]).mean() < best - 0.1
    assert (
        posterior.log_prob(counts, contrast, **known | {"exposure": known["exposure"].mean()}).mean()
        < best - 0.1
    )
    reordered = known | {"covariates": known["covariates"].iloc[:, ::-1]}
    assert posterior.log_prob(counts, contrast, **reordered).mean() == best
    assert posterior.fitted_values().mean(0) == pytest.approx(counts.mean(0), rel=0.05)


def test_decoding_is_bayes_rule_with_each_trials_own_circumstances(fitted_circuit):
    _, counts, _, known, posterior = fitted_circuit
    counts, known = counts[:12], {name: value[:12] for name, value in known.items()}
    scores = torch.stack([posterior.log_prob(counts, [c] * 12, **known) for c in (0.4, 0.7)], 1)
    torch.testing.assert_close(
        posterior.predict_proba(counts, [0.4, 0.7], **known), scores.softmax(1), atol=1e-3, rtol=0
    )


def test_the_moments_are_those_of_simulated_trials(fitted_circuit):
    posterior = one_draw(fitted_circuit[-1])
    trials = posterior.sample([0.3] * 40_000).double()
    # Each bound is at least 5 standard errors.
    assert posterior.mean_response(1, [0.3])[0, 0] == pytest.approx(trials.mean(0), rel=0.025)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pn.FitWarning)  # One draw need not pass the check.
        assert posterior.fano_factors([0.3])[0, 0] == pytest.approx(trials.var(0) / trials.mean(0), rel=0.05)
        assert (posterior.noise_correlations([0.3])[0, 0] - trials.T.corrcoef()).abs().max() < 0.03
    assert posterior.sample([0.3] * 40_000, exposure=3).mean().item() == pytest.approx(
        3 * trials.mean().item(), rel=0.02
    )


def test_a_saved_posterior_keeps_everything(fitted_circuit, tmp_path):
    _, counts, contrast, known, posterior = fitted_circuit
    posterior.save(tmp_path / "fit")
    trials, known = (counts[:5], contrast[:5]), {name: value[:5] for name, value in known.items()}
    for loaded in pn.PopulationPosterior.load(tmp_path / "fit"), pickle.loads(pickle.dumps(posterior)):
        assert loaded.tuning == (pn.Contrast(),) and torch.equal(loaded.exposure, posterior.exposure)
        assert torch.equal(loaded.log_prob(*trials, **known), posterior.log_prob(*trials, **known))
        assert torch.equal(loaded.pool_share(None, 3), posterior.pool_share(None, 3))
    data = one_draw(loaded).to_arviz()
    assert data.posterior["pool_share"].shape == (1, 1, 4) and data.log_likelihood["responses"].shape[
        -1
    ] == len(counts)


@unconverged
def test_a_bend_that_a_pool_could_make_leaves_the_share_open():
    contrast = torch.tensor([0, 0.2, 1]).repeat(40)
    counts = torch.poisson((1 + 12 * contrast / (contrast + 0.3))[:, None] * torch.linspace(1, 3, 5))
    posterior = pn.PopulationModel(SPIKES, rank=0, tuning=pn.Contrast()).fit(
        counts, contrast, num_samples=300, max_steps=300
    )
    low, high = posterior.pool_share([1])[:, 0].quantile(torch.tensor([0.05, 0.95]))
    assert low < 0.15 and high > 0.5 and "cannot tell a pool from a bend" in posterior.summary()


def test_a_share_that_the_stimuli_hardly_move_comes_with_a_caution(fitted_circuit):
    posterior = copy.copy(fitted_circuit[-1])
    assert "shape of the noise" not in posterior.summary()
    weights = posterior.draws["loc_weights"]
    flat = torch.cat([weights.sum(1, keepdim=True), 0.05 * weights[:, 1:]], 1)
    strong = posterior.draws["pool"] > posterior.draws["pool"].median()
    posterior.draws = {name: x[strong] for name, x in (posterior.draws | {"loc_weights": flat}).items()}
    assert "shape of the noise" in posterior.summary()


@unconverged
@pytest.mark.parametrize("tuning", [None, pn.Contrast()])
def test_the_null_model_has_no_pool(tuning):
    contrast = torch.tensor(CONTRASTS).repeat(5)
    model = pn.PopulationModel(SPIKES, rank=1, tuning=tuning, pool=False)
    posterior = model.fit(contrast_circuit(4, 0.9).record(contrast), contrast, **BRIEF)
    assert not posterior.pool_share().any() and "null model" in posterior.summary()


def test_the_units_of_contrast_and_exposure_do_not_matter():
    contrast, seconds = torch.tensor(CONTRASTS).repeat(3).double(), 0.5 + torch.rand(12).double()
    counts, speed = contrast_circuit(4, 0.5).record(contrast).double(), torch.randn(12).double()

    def trace(model, k, replayed=None):
        model = poutine.replay(model, replayed) if replayed else model
        return poutine.trace(model).get_trace(
            counts, k * contrast, exposure=k * seconds, covariates=k * speed
        )

    model = pn.PopulationModel(SPIKES, tuning=pn.Contrast())
    first = trace(model, 1)
    for other, k in (
        (pn.PopulationModel(SPIKES, tuning=pn.Contrast()), 100),
        (pickle.loads(pickle.dumps(model)), 1),
    ):
        assert trace(other, k, first).log_prob_sum() == pytest.approx(first.log_prob_sum())


@unconverged
@pytest.mark.parametrize("family", [SPIKES, COUNTS, pn.ProjectedNormal, pn.ProjectedNormalBc])
def test_contrast_scales_the_tuning_of_every_family(family, tmp_path):
    stimuli = torch.cartesian_prod(torch.tensor(CONTRASTS), 45.0 * torch.arange(4)).repeat(3, 1)
    tuned = (2 * (stimuli[:, 1:] - torch.tensor([0, 60, 120]))).deg2rad().cos() + 1
    responses = torch.poisson((3 + 3 * stimuli[:, :1] * tuned).square())
    options = {
        "rank": 1,
        "tuning": (pn.Contrast(), pn.Circular(180, 3)),
        "normalize": family is pn.ProjectedNormal,
    }
    pn.PopulationModel(family, **options).fit(responses, stimuli, method="map", max_steps=3).save(
        tmp_path / "fit"
    )
    posterior = pn.PopulationPosterior.load(tmp_path / "fit")
    blank, also_blank, preferred, null = posterior.mean_response(1, [(0, 10), (0, 77), (1, 0), (1, 90)])[0]
    assert torch.allclose(blank, also_blank) and preferred[0] > 2 * null[0]
    assert posterior.fisher_information([(0.5, 20)]).shape == (1, 1, 2, 2)


def test_the_share_of_rates_is_the_mean_of_their_quadratic_form(fitted_rates, fitted):
    posterior = one_draw(fitted_rates[-1])
    y = posterior.sample([1] * 20_000).double()
    forms = (y @ posterior.draws["B"][0] * y).sum(-1)
    with pytest.warns(UserWarning, match=r"All the conditions share one pool.*pn\.Normalization"):
        share = posterior.pool_share([1]).item()
    assert abs(share - forms.mean()) < 5 * forms.std() / 20_000**0.5
    with pytest.raises(ValueError, match="no constant c"):
        fitted[-1].pool_share()


@unconverged
def test_a_share_warns_where_a_label_could_be_a_state(fitted_circuit):
    stimuli = pd.DataFrame({"contrast": [0, 1] * 6, "state": ["awake"] * 6 + ["drug"] * 6})
    model = pn.PopulationModel(SPIKES, rank=0, tuning=(pn.Contrast(), None))
    posterior = model.fit(torch.poisson(torch.full((12, 3), 6.0)), stimuli, method="map", max_steps=2)
    with pytest.warns(UserWarning, match=r"column 'state'.*pn\.Normalization"):
        posterior.pool_share()
    assert "column 'state'" in posterior.summary()
    with warnings.catch_warnings(action="error"):
        fitted_circuit[-1].pool_share(None, 2)
    assert "share is too narrow" in fitted_circuit[-1].message and not fitted_circuit[-1].exact


@unconverged
def test_a_wild_count_is_named_and_left_out():
    frame = pd.DataFrame(np.random.default_rng(0).poisson(12, (40, 3)), columns=list("abc"))
    frame.loc[17, "b"] = 999
    model, labels = pn.PopulationModel(SPIKES, rank=0), [0, 1] * 20
    with pytest.warns(UserWarning, match="999 in row 17 for neuron 'b'"):
        posterior = model.fit(frame, labels, **BRIEF)
    assert posterior.responses.isnan().nonzero().tolist() == [[17, 1]] and frame.b[17] == 999
    assert (posterior.mean_response().mean(0) - 12).abs().max() < 3
    assert model.fit(frame, labels, keep_outliers=True, **BRIEF).responses[17, 1] == 999


@given(seed=st.integers(0, 2**16), mean=st.floats(0.05, 100), trials=st.integers(2, 400))
def test_bursty_counts_and_sharp_tuning_are_not_outliers(seed, mean, trials):
    counts = torch.tensor(np.random.default_rng(seed).geometric(1 / (1 + mean), (trials, 3)) - 1.0)
    codes = torch.arange(trials) // 2
    counts[:2, 0] = 5000  # One neuron answers one stimulus alone.
    assert mask_outliers(counts, codes) is counts


def test_a_point_estimate_is_smooth():
    heading = 360 * torch.rand(200)
    counts = torch.poisson(2 * (1.5 * (heading[:, None] - torch.tensor([0, 120, 240])).deg2rad().cos()).exp())
    posterior = pn.PopulationModel(COUNTS, rank=0, tuning=pn.Circular(360)).fit(counts, heading, method="map")
    curves = posterior.mean_response(1, torch.arange(0.0, 360, 3))[0]
    assert (
        (curves > curves.roll(1, 0)) & (curves > curves.roll(-1, 0)) & (curves > curves.mean(0))
    ).sum() <= 4


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ({}, {"exposure": [1, 1, 0, 1]}, "trial 2 of exposure is 0"),
        ({}, {"exposure": [1, 1]}, "one duration per trial"),
        ({}, {"covariates": [1, 2, np.nan, 4]}, "trial 2 of covariates"),
        ({}, {"covariates": {"speed": [1, np.inf, 2, 3]}}, "trial 1 .*'speed'.*finite"),
        ({}, {"covariates": {"day": [3] * 4}}, "'day' of covariates is always 3"),
        ({}, {"covariates": list("abcd")}, "4 labels in 4 trials"),
        ({"tuning": pn.Contrast()}, {"conditions": [0, 1, -1, 0]}, "Trial 2 has -1.*at least 0"),
        ({"family": COUNTS}, {"exposure": 2}, "takes no exposure"),
        ({"family": COUNTS, "pool": False}, {}, "always has a pool"),
        ({"pool": 0.3}, {}, "True or False"),
    ],
)
def test_bad_input_is_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        pn.PopulationModel(**{"family": SPIKES} | model).fit(
            torch.eye(4), **{"conditions": [0, 1] * 2} | arguments
        )


def test_new_trials_must_match_the_fit(fitted_circuit):
    posterior = fitted_circuit[-1]
    with pytest.raises(ValueError, match=r"holds 3 in column 'day'.*\[1, 2\]"):
        posterior.sample([1], covariates={"speed": [0.5], "day": [3]})
    with pytest.warns(UserWarning, match="fractions or percentages"):
        posterior.mean_response(1, [50])
