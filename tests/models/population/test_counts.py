"""The population model on raw spike counts."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from pyro import poutine

import pyro_projnormal as pn
from benchmarks.population_truths import normalised

from .conftest import COUNTS, one_draw


def test_an_untidy_recording_is_recovered(fitted_counts):
    truth, frame, codes, posterior = fitted_counts
    means, mean = posterior.mean_response(), truth.mean(torch.arange(4))
    low, high = means[..., :-1].quantile(means.new_tensor([0.05, 0.95]), dim=0)
    # 60 correlated intervals: their coverage varies by about 0.05 between seeds.
    assert posterior.converged and ((low < mean) & (mean < high)).double().mean() > 0.75
    separate = torch.tensor(frame.groupby(codes.numpy()).mean().to_numpy())[:, :-1]
    # Four conditions leave little to pool: between seeds this ratio is 0.85, give or take 0.2.
    assert (means.mean(0)[:, :-1] - mean).square().sum() / (separate - mean).square().sum() < 1.35
    assert 0 < means[..., -1].mean() < 0.03
    assert all(value.dtype == torch.float64 for value in posterior.draws.values())


def test_silent_and_unrecorded_trials_are_scored(fitted_counts):
    _, frame, codes, posterior = fitted_counts
    scores, odds = posterior.log_prob(frame, codes), posterior.predict_proba(frame)
    assert scores.isfinite().all() and scores[50] < -1 and scores[51] == pytest.approx(0, abs=1e-6)
    assert odds[51].tolist() == pytest.approx([0.25] * 4)
    assert posterior.predict(frame[50:51]) == [int(posterior.mean_response().sum(-1).mean(0).argmin())]
    spike = frame[:1].assign(cell15=3.0)
    assert -40 < posterior.log_prob(spike, [0]) - scores[0] < -5


def test_a_trial_is_a_negative_binomial_total_shared_out(fitted_counts):
    posterior = one_draw(fitted_counts[-1])
    loc, diag, factor, gain, dispersion = (
        posterior.draws[name][0] for name in ("loc", "cov_diag", "cov_factor", "log_gain", "total_dispersion")
    )
    counts = posterior.sample([2] * 5)
    mean = gain[2].exp() * (loc[2].square().sum() + diag.sum() + factor.square().sum())
    total = scipy.stats.nbinom.logpmf(counts.sum(-1), 1 / dispersion, 1 / (1 + dispersion * mean))
    pattern = COUNTS(loc[2], total_count=counts.sum(-1), cov_factor=factor, cov_diag=diag).log_prob(counts)
    torch.testing.assert_close(posterior.log_prob(counts, [2] * 5), pattern + torch.tensor(total))


def test_a_gap_is_close_to_the_sum_over_what_it_could_hold(fitted_counts):
    posterior = fitted_counts[-1]
    busiest = posterior.mean_response()[:, 1].mean(0).argmax()
    counts = posterior.sample([1] * 20)
    filled = counts.repeat(30, 1, 1)
    filled[..., busiest], counts[:, busiest] = torch.arange(30.0)[:, None], math.nan
    summed = posterior.log_prob(filled.flatten(0, 1), [1] * 600).view(30, 20).logsumexp(0)
    assert (posterior.log_prob(counts, [1] * 20) - summed).abs().mean() < 0.03


def test_the_probabilities_of_two_recorded_neurons_add_up_to_one(fitted_counts):
    posterior = fitted_counts[-1]
    counts = torch.full((225, 16), math.nan).double()
    counts[:, :2] = torch.tensor([*itertools.product(range(15), repeat=2)])
    p = posterior.log_prob(counts, [0] * 225).exp()
    assert p.sum() == pytest.approx(1, abs=2e-3)
    # The recorded total is taken to be independent of its sharing out, so only its own mean is kept.
    mean = posterior.mean_response()[:, 0, :2].mean(0).sum()
    assert p @ counts[:, :2].sum(-1) == pytest.approx(float(mean), rel=0.01)


def test_decoding_is_bayes_rule_on_log_prob(fitted_counts):
    _, frame, _, posterior = fitted_counts
    scores = torch.stack([posterior.log_prob(frame[:60], [c] * 60) for c in (3, 0)], 1)
    torch.testing.assert_close(
        posterior.predict_proba(frame[:60], [3, 0]), scores.softmax(1), atol=1e-4, rtol=0
    )


def test_the_predictive_is_close_to_the_average_over_the_draws(fitted_counts):
    _, frame, codes, posterior = fitted_counts
    pointwise = torch.tensor(posterior.to_arviz().log_likelihood["responses"].values[0])
    gap = pointwise.logsumexp(0) - math.log(len(pointwise)) - posterior.log_prob(frame, codes)
    assert gap.mean().abs() < 0.05


def test_the_plain_model_scores_and_simulates_counts():
    counts, codes = normalised(5, 3, 2).record(torch.arange(2).repeat(6)), [0, 1] * 6
    model = pn.PopulationModel(COUNTS, rank=1)
    assert poutine.trace(model).get_trace(counts, codes).log_prob_sum().isfinite()
    sites = poutine.trace(poutine.uncondition(model)).get_trace(counts, codes).nodes
    assert (sites["responses"]["value"].sum(-1) == sites["totals"]["value"]).all()


@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "row 2.*'b'.*baseline"), (0.5, "row 2.*'b'.*length of the window"), (np.inf, "trial 2.*infinite")],
)
def test_what_is_not_a_count_is_refused(value, message):
    frame = pd.DataFrame({"a": [1, 0, 2, 5], "b": [3, np.nan, value, 0]})
    with pytest.raises(ValueError, match=message):
        pn.PopulationModel(COUNTS).fit(frame, list("xyxy"))


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(ValueError, match="'b' of responses is NaN on every trial"):
        pn.PopulationModel(COUNTS).fit(pd.DataFrame({"a": [1, 0], "b": np.nan}), [0, 1])
    with pytest.raises(ValueError, match="all the same"):
        pn.PopulationModel(COUNTS).fit(torch.zeros(4, 3), list("xyxy"))
    with pytest.raises(ValueError, match="at most 5"):
        pn.PopulationModel(COUNTS, rank=6)
    with pytest.raises(ValueError, match="normalize=True"):
        pn.PopulationModel(COUNTS, normalize=True)
