"""Predictions and reports from a fitted population."""

import math
import sys

import arviz
import pytest
import torch

import pyro_projnormal as pn

from .conftest import LABELS


def test_log_prob_averages_the_density_over_the_draws(fitted):
    _, frame, labels, posterior = fitted
    draws = {name: value.unsqueeze(1) for name, value in posterior.draws.items()}
    draws["loc"] = posterior.draws["loc"][:, [LABELS.index(label) for label in labels]]
    expected = pn.ProjectedNormal(**draws).log_prob(torch.tensor(frame.values)).logsumexp(0) - math.log(400)
    torch.testing.assert_close(posterior.log_prob(frame, labels), expected)


@pytest.mark.parametrize("fit", ["fitted", "fitted_rates"])
def test_decoding_is_bayes_rule_on_log_prob(fit, request):
    _, responses, labels, posterior = request.getfixturevalue(fit)
    scores = torch.stack(
        [posterior.log_prob(responses, [c] * len(responses)) for c in posterior.conditions], dim=1
    )
    torch.testing.assert_close(posterior.predict_proba(responses), scores.softmax(1))
    assert sum(a == b for a, b in zip(posterior.predict(responses), labels, strict=True)) > 0.9 * len(labels)


@pytest.mark.parametrize("fit", ["fitted", "fitted_rates"])
def test_simulated_trials_average_to_the_mean_response(fit, request):
    posterior = request.getfixturevalue(fit)[-1]
    simulated = posterior.sample(posterior.conditions * 4000).unflatten(0, (4000, -1))
    error = simulated.mean(0) - posterior.mean_response().mean(0)
    assert (error.abs() < 4.5 * simulated.std(0) / 4000**0.5).all()  # A false alarm once in 5000 seeds.
    assert posterior.mean_response(1500).shape == (1500, *simulated.shape[1:])


def test_neurons_are_matched_by_name(fitted):
    _, frame, labels, posterior = fitted
    assert posterior.neurons == list("abcdef") and posterior.conditions == LABELS
    assert torch.equal(
        posterior.log_prob(frame[list("fedabc")], labels), posterior.log_prob(frame.values, labels)
    )


def test_single_rows_of_a_frame_are_matched_by_name(fitted):
    _, frame, _, posterior = fitted
    rows = [frame.iloc[0][::-1], frame.iloc[1]]
    assert torch.equal(posterior.predict_proba(rows), posterior.predict_proba(frame[:2]))


def test_wrong_neurons_labels_and_rows_are_named(fitted):
    _, frame, labels, posterior = fitted
    with pytest.raises(ValueError, match=r"lacks the .*neurons \['c'\].*unknown \w+ \['z'\]"):
        posterior.predict(frame.rename(columns={"c": "z"}))
    with pytest.raises(ValueError, match="5 neurons, but 6"):
        posterior.predict(frame.values[:, :5])
    with pytest.raises(ValueError, match=r"Trial 1 has the condition \('up', 1\)"):
        posterior.log_prob(frame[:2], [labels[0], ("up", 1)])
    with pytest.raises(ValueError, match=r"trial 0 .*normalize"):
        posterior.predict(frame * 3)
    with pytest.raises(ValueError, match=r"For one trial, pass \[\('left'"):
        posterior.sample(labels[0])


def test_a_trial_outside_the_ellipsoid_is_still_decoded(fitted_rates):
    _, responses, codes, posterior = fitted_rates
    rows = responses[:6].clone()
    rows[:3] *= 50
    assert posterior.predict_proba(rows).isfinite().all()
    assert posterior.predict(rows) == posterior.predict(responses[:6])
    with pytest.warns(UserWarning, match="3 trials, first trial 0"):
        scores = posterior.log_prob(rows, codes[:6])
    assert scores[:3].isneginf().all() and scores[3:].isfinite().all()


def test_the_summary_holds_the_intervals(fitted_rates):
    posterior = fitted_rates[-1]
    low, high = posterior.pool_share()[:, 0].double().quantile(torch.tensor([0.1, 0.9]).double())
    text = posterior.summary(prob=0.8, max_rows=2)
    assert f"({low:.3g}, {high:.3g})" in text and posterior.message in text and "and 1 more" in text


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_has_labels_and_can_compare(fitted):
    _, frame, labels, posterior = fitted
    data = posterior.to_arviz()
    chosen = data.posterior["loc"].sel(condition=str(LABELS[2]), neuron="b")
    assert torch.equal(torch.tensor(chosen.values[0]), posterior.draws["loc"][:, 2, 1])
    assert data.log_likelihood["responses"].dims == ("chain", "draw", "trial")
    loo = arviz.loo(data)
    assert loo.elpd_loo + loo.p_loo == pytest.approx(posterior.log_prob(frame, labels).sum())
    unlabelled = pn.PopulationModel().fit(frame, [0] * len(frame), num_samples=100)
    assert arviz.compare({"one": unlabelled.to_arviz(), "three": data}).index[0] == "three"


def test_a_missing_arviz_names_the_extra(fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"\[arviz\]"):
        fitted[-1].to_arviz()
