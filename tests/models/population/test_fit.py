"""Fitting the population model: what it recovers, on tidy and untidy recordings, and what it refuses."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import pyro_projnormal as pn
from benchmarks.population_truths import population, trials

from .conftest import QUICK, unconverged


def test_intervals_cover_and_pooling_beats_separate_means():
    truth = population(40, 10, tuning=0.5)
    responses, labels = trials(truth, 5)
    posterior = pn.PopulationModel().fit(responses, labels, num_samples=300)
    means, mean = posterior.mean_response(), truth.moments("exact").mean
    low, high = means.quantile(torch.tensor([0.05, 0.95]), dim=0)
    # 400 correlated intervals: their coverage varies by about 0.025 between seeds.
    assert posterior.converged and 0.82 < ((low < mean) & (mean < high)).float().mean() < 0.98
    separate = responses.unflatten(0, (5, 10)).mean(0)
    assert (means.mean(0) - mean).square().sum() < 0.8 * (separate - mean).square().sum()


def test_B_and_c_are_recovered_from_raw_rates(fitted_rates):
    truth, _, _, posterior = fitted_rates
    assert posterior.converged
    torch.testing.assert_close(posterior.draws["B"].mean(0).float(), truth.B[0], rtol=0.1, atol=0)
    assert posterior.draws["c"].mean() == pytest.approx(0.004, rel=0.3)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_map_and_nuts_agree_with_svi():
    responses, labels = trials(population(3, 2), 10)
    model = pn.PopulationModel(rank=0)
    means = model.fit(responses, labels, num_samples=400).mean_response()
    point = model.fit(responses, labels, method="map")
    assert point.converged and ((point.mean_response(1)[0] - means.mean(0)).abs() < 1.5 * means.std(0)).all()
    chain = model.fit(responses, labels, method="nuts", num_samples=20, max_steps=40)
    assert ((chain.mean_response().mean(0) - means.mean(0)).abs() < 1.5 * means.std(0)).all()


def test_a_chain_without_warm_up_is_not_called_converged():
    with pytest.warns(pn.FitWarning, match="R-hat"):
        chain = pn.PopulationModel().fit(
            *trials(population(8, 2), 10), method="nuts", num_samples=4, max_steps=1
        )
    assert not chain.converged and not chain.exact


@pytest.mark.filterwarnings("ignore::pyro_projnormal.FitWarning")
def test_chains_are_named_and_their_record_is_saved_and_exported(tmp_path):
    responses, labels = trials(population(3, 2), 10)
    chains = pn.PopulationModel(rank=0).fit(responses, labels, method="hmc", num_samples=40, max_steps=30)
    chains.save(tmp_path / "fit")
    loaded = pn.PopulationPosterior.load(tmp_path / "fit")
    assert loaded.exact == chains.exact == chains.converged and "HMC" in loaded.summary()
    data = loaded.to_arviz()
    assert data.sample_stats["diverging"].shape == data.sample_stats["energy"].shape == (4, 10)
    assert torch.equal(torch.tensor(data.posterior["loc"].values).flatten(0, 1), chains.draws["loc"])


@pytest.mark.parametrize("family", [pn.ProjectedNormalMultinomial, pn.ProjectedNormalPoisson])
def test_a_fit_stops_when_its_time_is_up(family):
    with pytest.warns(pn.FitWarning, match="max_seconds"):
        model = pn.PopulationModel(family, rank=0)
        posterior = model.fit(
            torch.poisson(torch.full((8, 3), 5.0)), [0, 1] * 4, max_seconds=1e-6, num_samples=4
        )
    assert not posterior.converged


@unconverged
@pytest.mark.parametrize(
    ("family", "B"),
    [
        (pn.ProjectedNormalC, None),
        (pn.ProjectedNormalB, "known"),
        *((pn.ProjectedNormalBc, B) for B in ("known", None, "rank1", "full")),
    ],
)
def test_every_family_and_structure_predicts_like_the_truth(family, B):
    pool = (torch.eye(4) + 0.5 * (B is not None)) / 100  # The default B is isotropic.
    denominator = ({"B": pool} if family.has_B else {}) | ({"c": 0.3} if family.has_c else {})
    truth = family(3 * torch.randn(3, 4), **denominator)
    responses, labels = trials(truth, 60)
    posterior = pn.PopulationModel(family, rank=1, B=pool if B == "known" else B).fit(
        responses, labels, **QUICK
    )
    gap = (
        posterior.log_prob(responses, labels).mean() - truth.log_prob(responses.unflatten(0, (60, 3))).mean()
    )
    assert -0.15 < gap < 0.3
    assert posterior.sample([0, 2]).shape == (2, 4)


@pytest.mark.parametrize("family", [pn.ProjectedNormal, pn.ProjectedNormalBc])
def test_an_untidy_recording(family):
    labels = ["once"] + ["b"] * 9 + ["a"] * 25
    rates = {"once": 4.0, "a": torch.linspace(2, 20, 12), "b": torch.linspace(20, 2, 12)}
    counts = torch.stack([torch.poisson(rates[label] * torch.ones(12)) for label in labels]).long()
    counts[:, 3], counts[:, 5] = 0, counts[:, 4]
    responses = counts if family.has_c else pn.normalize(counts)
    posterior = pn.PopulationModel(family).fit(
        responses, pd.Categorical(labels, ["z", "once", "b", "a"]), num_samples=100
    )
    assert posterior.converged and posterior.conditions == ["a", "b", "once"]
    assert posterior.predict(responses) == labels
    assert posterior.mean_response().isfinite().all()

    counts[1, 3] = 1  # The silent neuron fires after all.
    assert posterior.predict((counts if family.has_c else pn.normalize(counts))[1:2]) == ["b"]


@unconverged
def test_the_priors_are_scale_free():
    counts = torch.poisson(torch.full((40, 4), 9.0)).double()
    model, labels = pn.PopulationModel(pn.ProjectedNormalBc, B="diagonal"), [0, 1] * 20
    latents = poutine.trace(model).get_trace(counts, labels)
    scores = [
        poutine.trace(poutine.replay(model, latents)).get_trace(k * counts, labels).log_prob_sum()
        for k in (1, 1000)
    ]
    assert scores[0] - scores[1] == pytest.approx(counts.numel() * np.log(1000))


@unconverged
def test_a_seed_fixes_the_fit_and_nothing_else_is_touched():
    responses, labels = trials(population(4, 2), 10)
    before, state = responses.clone(), torch.get_rng_state()
    pyro.param("SVIGuide.locs.baseline", torch.zeros(7))
    model = pn.PopulationModel()
    with torch.no_grad():
        first, other, again = (
            model.fit(responses, labels, seed=seed, batch_size=8, **QUICK) for seed in (0, 1, 0)
        )
    assert torch.equal(first.draws["loc"], again.draws["loc"])
    assert not torch.equal(first.draws["loc"], other.draws["loc"])
    assert torch.equal(responses, before) and torch.equal(torch.get_rng_state(), state)
    assert list(pyro.get_param_store()) == ["SVIGuide.locs.baseline"]


def test_a_fit_that_is_cut_short_says_so_and_shows_progress(capsys):
    with pytest.warns(pn.FitWarning, match="max_steps"):
        posterior = pn.PopulationModel().fit(*trials(population(4, 2), 10), progress=True, **QUICK)
    assert not posterior.converged and posterior.steps == 20 and "20 steps" in capsys.readouterr().err


@unconverged
def test_a_prior_can_be_replaced():
    responses, labels = trials(population(5, 3, tuning=3.0), 10)
    baseline = dist.Normal(torch.arange(5.0), 1e-3).to_event(1)
    model = pn.PopulationModel(rank=0, priors={"baseline": baseline, "log_noise": dist.Normal(0.0, 1e-3)})
    draws = model.fit(responses, labels, **QUICK).draws
    loc = draws["loc"]
    assert (draws["cov_diag"] - 1).abs().max() < 0.01
    torch.testing.assert_close(loc.mean((0, 1)).float(), torch.arange(5.0), atol=0.05, rtol=0)


@unconverged
@pytest.mark.parametrize("method", ["svi", "map"])
def test_a_prior_that_the_model_does_not_sample_is_named(method):
    priors = dict.fromkeys(
        ["log_tuning_scale", "log_gain_variance", "pool_fraction", "log_c"], dist.Normal(-2.0, 1.0)
    )
    model = pn.PopulationModel(pn.ProjectedNormalPoisson, rank=0, priors=priors)
    with pytest.warns(UserWarning, match=r"priors names \['pool_fraction', 'log_c'\], which"):
        model.fit(
            torch.poisson(torch.full((8, 3), 5.0)), [0, 1] * 4, method=method, max_steps=1, num_samples=2
        )


@pytest.mark.parametrize("B", ["rank1", "full"])
def test_it_is_a_plain_pyro_model(B):
    model, counts = pn.PopulationModel(pn.ProjectedNormalBc, B=B), np.random.poisson(9, (12, 4))
    guide, labels = AutoNormal(model), list("abc") * 4
    losses = [
        Trace_ELBO(num_particles=count, vectorize_particles=vectorise).loss(model, guide, counts, labels)
        for count, vectorise in ((100, False), (500, True))
    ]
    assert losses[0] == pytest.approx(losses[1], rel=0.2)


def spoil(row, value):
    responses = pn.normalize(torch.rand(6, 3) + 0.1)
    responses[row] = value
    return pd.DataFrame(responses.numpy(), columns=["n1", "n2", "n3"])


@pytest.mark.parametrize(
    ("responses", "conditions", "message"),
    [
        (spoil((4, 1), torch.nan), "aabbcc", r"(?i)trial 4.*n2|n2.*trial 4"),
        (spoil(2, 0.0), "aabbcc", "trial 2 .*all zeros"),
        (spoil(3, 5.0), "aabbcc", "trial 3 .*normalize"),
        (spoil(slice(None), 3**-0.5), "aabbcc", "all the same"),
        (spoil(0, 3**-0.5), "aab", "conditions"),
        (spoil(0, 3**-0.5).set_axis(["n", "n", "m"], axis=1), "aabbcc", "several neurons named"),
    ],
)
def test_a_bad_recording_is_refused(responses, conditions, message):
    with pytest.raises(ValueError, match=message):
        pn.PopulationModel().fit(responses, list(conditions))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": dist.Normal}, "family must be"),
        ({"rank": -1}, "rank must be"),
        ({"B": "full"}, "has no B"),
        ({"family": pn.ProjectedNormalB, "B": "full"}, "known matrix"),
        ({"family": pn.ProjectedNormalBc, "B": "banded"}, "one of"),
        ({"family": pn.ProjectedNormalB, "B": -torch.eye(3)}, "positive definite"),
        ({"family": pn.ProjectedNormalB, "B": torch.eye(5)}, "3 neurons"),
        ({"priors": {"basline": dist.Normal(0, 1)}}, "baseline"),
        ({"priors": {"baseline": dist.Normal(torch.zeros(7), 1)}}, r"\(7,\)"),
    ],
)
def test_a_bad_model_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pn.PopulationModel(**options).fit(spoil(0, 3**-0.5), list("aabbcc"))


@pytest.mark.parametrize(
    "options",
    [{"method": "em"}, {"num_samples": 0}, {"batch_size": 2.5}, {"compile": "yes"}, {"max_seconds": -1}],
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        pn.PopulationModel().fit(spoil(0, 3**-0.5), list("aabbcc"), **options)
