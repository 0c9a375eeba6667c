"""Fits to cortices that do not share the model's form."""

import pickle

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import pyro_projnormal as pn
from benchmarks.cortices import CONTRASTS, PLAIDS, PlaidCortex, SizeCortex
from pyro_projnormal.infer.algorithms import sampler

from .helpers import two_states

# The variational fit's centres are close enough for these tests, and it takes a fraction of the chains' time.
QUICK = {"method": "svi", "correct": False, "num_samples": 200, "progress": False}


def test_chains_find_the_pool_and_what_a_drug_does_to_it(monkeypatch):
    monkeypatch.setattr(sampler, "_AIMED_ESS", sampler.LIMITS.ess)  # Stop as soon as the chains pass.
    control = PlaidCortex("feedforward", 5, neurons=12)
    drug = PlaidCortex("feedforward", 5, neurons=12, strength=0.2)
    # At other exponents the circuit is not of the model's form, and the intervals miss: see the manual.
    control.exponent = drug.exponent = 2.0
    drug.random = control.random  # The two states must not repeat the same noise.
    fit = pn.Normalization(CONTRASTS, by="state").fit(*two_states(control, drug, 5), progress=False)
    truth = np.array([control.suppression(), drug.suppression()])
    assert fit.exact and fit.check().passed, fit.summary()
    table = fit.suppression(prob=0.99)
    assert table.index.tolist() == ["control", "drug"]
    assert (table["total_low"] < truth).all() and (truth < table["total_high"]).all()
    change = fit.differences(prob=0.99).loc["drug", "control"]
    assert change["shared_low"] < truth[1] - truth[0] < change["shared_high"] < 0
    assert "mostly its prior" not in fit.summary()

    stimuli = pd.DataFrame(PLAIDS, columns=CONTRASTS).assign(state="drug")
    draws = fit.mean_response(stimuli).numpy()
    errors = (draws.mean(0) - drug.rates(PLAIDS)) / draws.std(0)
    assert np.abs(errors).max() < 4.5  # Among 192 means, chance gives more about once in 800.
    data = fit.to_arviz()
    assert data["posterior"]["shared"].shape == (4, 250, 2) and "diverging" in data["sample_stats"]


def test_size_tuning_with_a_prior_replaced_and_rates_with_gaps():
    cortex = SizeCortex("log-logistic", 3, neurons=5)
    counts, trials = cortex.record(60)
    rates = np.where(cortex.random.random(counts.shape) < 0.2, np.nan, counts / 0.4)
    model = pn.Normalization(size="diameter", priors={"misfit": dist.Uniform(0.011, 0.012)})
    fit = pickle.loads(pickle.dumps(model)).fit(rates, trials, **QUICK)
    assert not fit.exact and fit.samples["misfit"].mean() == pytest.approx(0.0115, abs=0.0005)
    assert np.allclose(fit.suppression(per="neuron")["index"], cortex.index(), atol=0.12)
    assert np.allclose(fit.mean_response([8.0]).mean(0), cortex.rates(np.array([8.0])) / 0.4, rtol=0.12)


def test_an_unconverged_fit_says_so_and_leaves_the_callers_state_alone():
    counts, trials = PlaidCortex("feedforward", 0, neurons=2).record(3)
    before = (counts.copy(), trials.copy(), torch.get_rng_state())
    with pytest.warns(pn.FitWarning):
        fit = pn.Normalization(CONTRASTS).fit(counts, trials, init={}, max_steps=1, **QUICK)
    assert not fit.converged and "NOT CONVERGED" in fit.summary()
    assert (counts == before[0]).all() and trials.equals(before[1]) and torch.get_rng_state().equal(before[2])
