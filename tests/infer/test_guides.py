"""MLEGuide and SVIGuide, against closed forms, quadrature and independent fits."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pycircstat2 import load_data
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO

import pyro_projnormal as pn
from benchmarks import models

from .helpers import (
    conjugate,
    conjugate_problem,
    denominator,
    diagonal_model,
    every_family,
    observed_log_prob,
    positive,
    train,
    truth,
    vector,
)

both_guides = pytest.mark.parametrize("make", [pn.MLEGuide, pn.SVIGuide])
ignore_fallback = pytest.mark.filterwarnings("ignore::pyro_projnormal.WarmStartWarning")


def particles(count=8):
    return Trace_ELBO(num_particles=count, vectorize_particles=True)


def draws(guide, *args, count=4000):
    return Predictive(guide, num_samples=count, parallel=True)(*args)


@every_family
@pytest.mark.parametrize("elbo", [Trace_ELBO, TraceMeanField_ELBO])
def test_mle_agrees_with_max_likelihood_whatever_the_priors(family, elbo, float64):
    def model(y):
        loc = pyro.sample("loc", dist.Normal(-torch.ones(3), 0.05).to_event(1))
        scale = pyro.sample("scale", dist.Gamma(torch.full((3,), 50.0), 20.0).to_event(1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", family(loc, scale=scale, **denominator(family)), obs=y)

    y = truth(family).sample((200,))
    best = pn.max_likelihood(y, family, covariance="diagonal", **denominator(family)).log_likelihood
    guide = pn.MLEGuide(model)
    losses = train(model, guide, y, steps=80, rate=0.01, elbo=elbo())
    assert observed_log_prob(model, guide.median(y), y) == pytest.approx(best, abs=0.01)
    assert -losses[-1] == pytest.approx(best, abs=0.01)


def test_published_fits(float64):
    turtles = pn.angles.from_angle(load_data("B3", source="fisher")["θ"], unit="deg")
    losses = train(models.plain, pn.MLEGuide(models.plain), turtles, steps=120)
    assert -losses[-1] == pytest.approx(-109.4747, abs=1e-3)

    def regression(y, covariates):
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(2, 2), 1).to_event(2))
        pyro.sample("y", pn.ProjectedNormal(covariates @ slopes).to_event(1), obs=y)

    pyro.clear_param_store()
    table = load_data("B20", source="fisher")
    y = pn.angles.from_angle(table["θ"], unit="deg")
    covariates = torch.stack([torch.ones(len(y)), torch.tensor(table["x"].to_numpy(float))], dim=1)
    losses = train(regression, pn.MLEGuide(regression), y, covariates, steps=120, rate=0.01)
    assert -losses[0] > -20.65 and -losses[-1] == pytest.approx(-20.5998, abs=1e-3)


def test_use_prior_finds_the_mode(float64):
    y, mean, _ = conjugate_problem()
    guide = pn.MLEGuide(conjugate, use_prior=True)
    train(conjugate, guide, y, steps=80, rate=0.01)
    torch.testing.assert_close(guide.median(y)["loc"], mean, atol=1e-3, rtol=0)


@pytest.mark.parametrize("batch", [None, 10])
def test_the_starting_spread_is_the_curvature(batch, float64):
    y, mean, covariance = conjugate_problem()
    loc = draws(pn.SVIGuide(conjugate), y, batch, count=20000)["loc"]
    # Five standard errors of 20,000 draws: a false alarm about once in 10⁵ runs.
    torch.testing.assert_close(loc.mean(0), mean, atol=0.04 * float(covariance[0, 0].sqrt()), rtol=0)
    torch.testing.assert_close(loc.T.cov(), covariance, rtol=0.07, atol=0)


@pytest.mark.parametrize(("rank", "batch"), [(None, None), (1, None), (0, None), (None, 25)])
def test_training_stays_at_an_exact_posterior(rank, batch, float64):
    y, mean, covariance = conjugate_problem()
    if rank == 0:  # The best mean-field Gaussian has the conditional variances.
        covariance = covariance.inverse().diagonal().reciprocal().diag()
    guide = pn.SVIGuide(conjugate, rank=rank)
    train(conjugate, guide, y, batch, steps=80, elbo=particles(32))
    loc, sd = draws(guide, y)["loc"], covariance.diagonal().sqrt()
    assert ((loc.mean(0) - mean).abs() < 0.25 * sd).all()
    torch.testing.assert_close(loc.T.cov() / sd.outer(sd), covariance / sd.outer(sd), atol=0.15, rtol=0)


def test_gauge_free_quantities_agree_with_quadrature(float64):
    def model(y):
        loc, scale = vector("loc", 2), positive("scale", 1)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pn.ProjectedNormal(loc, scale=scale), obs=y)

    y = pn.ProjectedNormal(torch.tensor([2.0, 1.0])).sample((150,))
    # The likelihood depends on loc/scale alone, whose prior is a scale mixture, so a grid will do.
    grid = torch.cartesian_prod(torch.linspace(1.2, 3, 50), torch.linspace(0.3, 1.8, 50))
    scales = dist.LogNormal(-1.0, 1.0).icdf(torch.linspace(0.001, 0.999, 500))
    prior = dist.Normal(0, 1 / scales[:, None, None]).log_prob(grid).sum(-1).logsumexp(0)
    weights = (prior + pn.ProjectedNormal(grid[:, None]).log_prob(y).sum(-1)).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean).square()).sqrt()

    guide = pn.SVIGuide(model)
    first = draws(guide, y)
    assert torch.corrcoef(torch.stack([first["loc"].norm(dim=-1), first["scale"][:, 0]]))[0, 1] > 0.8
    train(model, guide, y, steps=150, rate=0.06, elbo=particles(16))
    latents = draws(guide, y)
    ratio = latents["loc"] / latents["scale"]
    assert ((ratio.mean(0) - mean).abs() < 0.25 * sd).all()
    torch.testing.assert_close(ratio.std(0), sd, rtol=0.25, atol=0)


@ignore_fallback
@pytest.mark.parametrize("family", [pn.ProjectedNormal, pn.ProjectedNormalB])
@pytest.mark.parametrize("noise", [0.05, 1.5])
def test_a_latent_direction_agrees_with_importance_sampling(family, noise, float64):
    pool = {"B": torch.tensor([[2.0, 0.5], [0.5, 1.0]])} if family.has_B else {}
    prior = family(torch.tensor([0.5, 0.0]), scale=torch.tensor([1.0, 0.6]), **pool)
    observation = pn.normalize(torch.tensor([0.3, 1.0]), pool.get("B"))

    def model():
        pyro.sample("x", dist.Normal(pyro.sample("z", prior), noise).to_event(1), obs=observation)

    z = prior.sample((100_000,))
    log_weights = dist.Normal(z, noise).log_prob(observation).sum(-1)
    mean = log_weights.softmax(0) @ z
    sd = (log_weights.softmax(0) @ (z - mean).square()).sqrt()
    evidence = log_weights.logsumexp(0) - math.log(len(z))

    guide = pn.SVIGuide(model)
    train(model, guide, steps=160, rate=0.4, elbo=particles(128))
    z = draws(guide)["z"]
    assert prior.support.check(z).all() and ((z.mean(0) - mean).abs() < 0.25 * sd).all()
    torch.testing.assert_close(z.std(0), sd, rtol=0.25, atol=0)
    assert -particles(20000).loss(model, guide) == pytest.approx(float(evidence), abs=0.05)


@ignore_fallback
@both_guides
def test_a_support_that_moves_with_another_latent(make):
    def model(x):
        pool = positive("pool").diag_embed()
        z = pyro.sample("z", pn.ProjectedNormalBc(torch.ones(3), B=pool, c=0.1))
        top = pyro.sample("top", dist.LogNormal(0.0, 1.0))
        sd = pyro.sample("sd", dist.Uniform(0.0, top))
        with pyro.plate("rows", len(x)):
            pyro.sample("x", dist.Normal(z, sd.unsqueeze(-1)).to_event(1), obs=x)

    x = 2 + 0.3 * torch.randn(50, 3)
    guide = make(model)
    assert train(model, guide, x, steps=60, rate=0.1, elbo=particles(2)).isfinite().all()
    values = guide.median()
    assert (values["pool"] * values["z"] ** 2).sum() < 1 and values["sd"] < values["top"]
    torch.testing.assert_close(values["z"], x.mean(0), atol=0.1, rtol=0)


def test_missing_rows_do_not_narrow_the_posterior(float64):
    def model(y, keep):
        loc = vector("loc", 2, sd=0.2)
        with pyro.plate("rows", len(y)):
            fn = pn.ProjectedNormalC(loc, torch.tensor([[1.0, 0.8], [0.8, 1.0]]), c=1.0)
            pyro.sample("y", fn, obs=y, obs_mask=keep)

    y, _, covariance = conjugate_problem()
    args = (torch.cat([y, torch.zeros(300, 2)]), torch.arange(400) < 100)
    guide = pn.SVIGuide(model)
    train(model, guide, *args, steps=40, elbo=particles())
    torch.testing.assert_close(
        draws(guide, *args)["loc"][:, 0].std(0), covariance.diagonal().sqrt(), rtol=0.1, atol=0
    )
    assert guide.median(*args)["y_unobserved"].shape == (400, 2)


@both_guides
@pytest.mark.parametrize("batch", [None, 2])
def test_local_latents_with_minibatches_and_particles(make, batch):
    def model(y):
        centre = vector("centre")
        with pyro.plate("groups", 6, subsample_size=batch, dim=-1) as index:
            direction = pyro.sample("direction", pn.ProjectedNormal(centre))
            length = pyro.sample("length", dist.LogNormal(1.0, 1.0))
            with pyro.plate("rows", len(y), dim=-2):
                pyro.sample("y", pn.ProjectedNormal(length.unsqueeze(-1) * direction), obs=y[:, index])

    true = 4 * pn.normalize(torch.randn(6, 3))
    y = pn.ProjectedNormal(true).sample((100,))
    guide = make(model)
    train(
        model,
        guide,
        y,
        steps=20,
        rate=0.01,
        elbo=Trace_ELBO(4, max_plate_nesting=2, vectorize_particles=True),
    )
    values = guide.median(y)
    torch.testing.assert_close(values["length"].unsqueeze(-1) * values["direction"], true, atol=0.9, rtol=0)


@both_guides
def test_saving_the_store_and_predicting(make, tmp_path):
    y = truth().sample((200,))
    guide = make(diagonal_model)
    train(diagonal_model, guide, y, steps=20, rate=0.1)
    pyro.set_rng_seed(1)
    before = guide.median(y), guide(y)
    pyro.get_param_store().save(tmp_path / "store")
    pyro.clear_param_store()
    pyro.get_param_store().load(tmp_path / "store")

    loaded = make(diagonal_model)
    simulated = Predictive(diagonal_model, guide=loaded, num_samples=50)(None, rows=40)["y"]
    assert simulated.shape == (50, 40, 3)
    torch.testing.assert_close(simulated.mean((0, 1)), y.mean(0), atol=0.15, rtol=0)
    pyro.set_rng_seed(1)
    torch.testing.assert_close((loaded.median(y), loaded(y)), before, rtol=0, atol=0)


@both_guides
def test_a_store_from_another_model_is_refused(make):
    y = truth().sample((50,))
    make(diagonal_model)(y)
    with pytest.raises(ValueError, match="clear_param_store"):
        make(models.plain)(y)


@both_guides
def test_a_model_with_params_alone(make):
    def model(y):
        pyro.sample(
            "y", pn.ProjectedNormal(pyro.param("loc", torch.zeros(3))).expand([len(y)]).to_event(1), obs=y
        )

    y = pn.ProjectedNormal(torch.tensor([3.0, 0.0, -1.0])).sample((200,))
    best = pn.max_likelihood(y, covariance="isotropic").log_likelihood
    assert -train(model, make(model), y, steps=1)[0] == pytest.approx(best, abs=0.1)


@both_guides
def test_a_reparameterised_model(make):
    def model(y):
        loc = 4 * pyro.sample("z", pn.ProjectedNormal(torch.zeros(3)))
        pyro.sample("y", pn.ProjectedNormal(loc).expand([len(y)]).to_event(1), obs=y)

    z = pn.normalize(torch.tensor([-1.0, 2.0, -2.0]))
    y = pn.ProjectedNormal(4 * z).sample((200,))
    values = make(pn.reparam(model)).median(y)
    torch.testing.assert_close(pn.normalize(values["z_normal"]), z, atol=0.06, rtol=0)


@ignore_fallback
@both_guides
def test_discrete_sites_must_be_enumerated(make):
    def model(y, infer):
        locs = pyro.sample("locs", dist.Normal(torch.tensor([[1.0, 0.0], [-1.0, 0.0]]), 1).to_event(2))
        with pyro.plate("rows", len(y)):
            component = pyro.sample("component", dist.Categorical(torch.ones(2)), infer=infer)
            pyro.sample("y", pn.ProjectedNormal(locs[component]), obs=y)

    true = torch.tensor([[3.0, 1.0], [-3.0, 1.0]])
    y = pn.ProjectedNormal(true).sample((150,)).reshape(-1, 2)
    with pytest.raises(ValueError, match="discrete site 'component'"):
        make(model)(y, {})
    guide = make(model)
    train(
        model,
        guide,
        y,
        {"enumerate": "parallel"},
        steps=80,
        rate=0.3,
        elbo=TraceEnum_ELBO(max_plate_nesting=1),
    )
    locs = guide.median()["locs"]
    torch.testing.assert_close(locs[locs[:, 0].argsort(descending=True)], true, atol=0.7, rtol=0)


@ignore_fallback
@pytest.mark.filterwarnings("ignore:Singular sample")
def test_a_wishart_site_keeps_its_prior(float64):
    def model():
        pyro.sample("matrix", dist.Wishart(torch.tensor(20.0), torch.eye(2)))

    guide = pn.SVIGuide(model)
    train(model, guide, steps=60, elbo=particles(64))
    assert particles(5000).loss(model, guide) == pytest.approx(0, abs=0.05)  # The KL to the prior.


def test_a_low_rank_keeps_the_spread():
    def model(y):
        pyro.sample("y", pn.ProjectedNormal(vector("loc", 400)).expand([len(y)]).to_event(1), obs=y)

    guide = pn.SVIGuide(model, rank=10)
    y = pn.ProjectedNormal(torch.randn(400)).sample((100,))
    (posterior,) = (s["fn"] for s in poutine.trace(guide).get_trace(y).nodes.values() if s.get("infer"))
    assert isinstance(posterior, dist.LowRankMultivariateNormal)
    assert posterior.stddev.median().item() == pytest.approx(0.1, rel=0.25)  # 100 rows of unit noise.


@pytest.mark.parametrize("rank", [-1, 1.5, "full", True])
def test_a_bad_rank_is_refused(rank):
    with pytest.raises(ValueError, match="rank must be"):
        pn.SVIGuide(diagonal_model, rank=rank)


@ignore_fallback
def test_thousands_of_small_groups_keep_their_correlations_and_their_scale(float64):
    """Each pair of effects is seen along one line, so the two are correlated, and they integrate out."""
    lines, y = pn.normalize(torch.randn(1500, 2)), (1.5**2 + 1) ** 0.5 * torch.randn(1500)

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        effects = spread * pyro.sample("z", dist.Normal(torch.zeros(1500, 2), 1).to_event(2))
        pyro.sample("y", dist.Normal((effects * lines).sum(-1), 1).to_event(1), obs=y)

    guide, wanted = pn.SVIGuide(model), float(y.var() - 1) ** 0.5
    # The posterior's standard deviation is 2.6%.
    assert guide.median()["spread"] == pytest.approx(wanted, rel=0.05)
    train(model, guide, steps=50)
    resumed = pn.SVIGuide(model)
    assert resumed.median()["spread"] == pytest.approx(wanted, rel=0.05)
    low, middle = resumed.quantiles([0.1587, 0.5])["z"]
    variances = 1 - lines.square() * wanted**2 / (1 + wanted**2)
    assert ((middle - low) / variances.sqrt()).log().abs().mean() < 0.1
    along = ((resumed()["z"] - middle) * lines).sum(-1)
    assert along.std().item() == pytest.approx((1 + wanted**2) ** -0.5, rel=0.1)
