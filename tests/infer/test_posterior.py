"""pn.posterior, against closed forms and quadrature."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

import pyro_projnormal as pn
from benchmarks import kinds

from .helpers import conjugate, conjugate_problem, vector

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error::pyro_projnormal.FitWarning"),
]


@pytest.mark.parametrize("correct", [True, False])
@pytest.mark.parametrize("batch", [None, 30])
def test_svi_finds_an_exact_posterior(batch, correct):
    y, mean, covariance = conjugate_problem()
    posterior = pn.posterior(conjugate, y, kwargs={"batch": batch}, num_samples=20_000, correct=correct)
    loc, sd = posterior.samples["loc"], covariance.diagonal().sqrt()
    assert posterior.converged and posterior.diagnostics["pareto_k"] < 0.7
    assert ((loc.mean(0) - mean).abs() < 0.1 * sd).all()
    torch.testing.assert_close(loc.T.cov(), covariance, rtol=0.12, atol=0)


def test_map_finds_the_mode():
    y, mean, _ = conjugate_problem()
    torch.testing.assert_close(
        pn.posterior(conjugate, y, method="map").samples["loc"], mean[None], atol=1e-3, rtol=0
    )


def test_nuts_finds_an_exact_posterior():
    y, mean, covariance = conjugate_problem()
    posterior = pn.posterior(conjugate, y, method="nuts", num_samples=400, max_steps=40)
    loc, sd = posterior.samples["loc"], covariance.diagonal().sqrt()
    assert posterior.converged and posterior.diagnostics["divergences"] == 0
    # Four standard errors of 200 effective draws: a false alarm about once in 4,000 runs.
    assert posterior.diagnostics["ess"] > 200 and ((loc.mean(0) - mean).abs() < 0.29 * sd).all()
    torch.testing.assert_close(loc.std(0), sd, rtol=0.2, atol=0)
    assert posterior.to_arviz().posterior["loc"].shape == (4, 100, 2) and "R-hat" in posterior.summary()
    assert posterior.exact and posterior.sample_stats["diverging"].shape == (400,)


def test_chains_in_different_modes_are_reported():
    def model(y):
        pyro.sample(
            "y", pn.ProjectedNormal(vector("root", 2, sd=2).square()).expand([100]).to_event(1), obs=y
        )

    y = pn.ProjectedNormal(torch.tensor([4.0, 4.0])).sample((100,))
    with pytest.warns(pn.FitWarning, match="different modes"):
        posterior = pn.posterior(model, y, method="nuts", num_samples=40, max_steps=10)
    assert not posterior.converged and posterior.diagnostics["r_hat"] > 1.3


@pytest.mark.parametrize(("centred", "groups"), [(False, 12), (True, 60)])
def test_the_interval_of_a_weakly_determined_scale_holds_its_mass(centred, groups):
    """With c known x is observed, so the effects integrate out and leave a posterior in one dimension."""
    rows = 4

    def model(y):
        spread = pyro.sample("spread", dist.LogNormal(-1.0, 1.0))
        with pyro.plate("groups", groups):
            effects = pyro.sample(
                "effects", dist.Normal(torch.zeros(2), spread if centred else 1).to_event(1)
            )
            effects = effects if centred else spread * effects
            with pyro.plate("rows", rows):
                pyro.sample("y", pn.ProjectedNormalC(effects, c=1.0), obs=y)

    x = 0.3 * torch.randn(groups, 2) + torch.randn(rows, groups, 2)
    grid = torch.linspace(-6, 2, 800)
    evidence = dist.Normal(0, ((2 * grid).exp() + 1 / rows).sqrt()).log_prob(x.mean(0).reshape(-1, 1)).sum(0)
    weights = (evidence + dist.Normal(-1.0, 1.0).log_prob(grid)).softmax(0)

    found = pn.posterior(model, pn.normalize(x, c=1.0), num_samples=4000).samples["spread"].log()
    assert 0.85 < weights[(found.quantile(0.05) < grid) & (grid < found.quantile(0.95))].sum() < 0.95


def test_thousands_of_small_groups_do_not_shrink_their_scale():
    """Each pair of effects is seen along one line, so the two are correlated, and they integrate out."""
    lines = pn.normalize(torch.randn(1500, 2))
    y = (1.5**2 + 1) ** 0.5 * torch.randn(1500)

    def model():
        z = pyro.sample("z", dist.Normal(torch.zeros(1500, 2), 1).to_event(2))
        effects = pyro.sample("spread", dist.LogNormal(0.0, 1.0)) * z
        pyro.sample("y", dist.Normal((effects * lines).sum(-1), 1).to_event(1), obs=y)

    # The posterior's standard deviation is 2.6%.
    assert pn.posterior(model, correct=False).samples["spread"].mean() == pytest.approx(
        float(y.var() - 1) ** 0.5, rel=0.05
    )


@pytest.mark.parametrize("is_free", [True, False])
def test_a_free_gauge_is_named_and_is_no_failure(is_free):
    def model(y):
        scale = pyro.sample("scale", dist.LogNormal(torch.zeros(2), 1).to_event(1))
        fn = pn.ProjectedNormal(vector("loc", 2, sd=3), scale=scale if is_free else scale / scale.norm())
        pyro.sample("y", fn.expand([len(y)]).to_event(1), obs=y)

    y = pn.ProjectedNormal(torch.tensor([2.0, 0.5])).sample((600,))
    posterior, fit = pn.posterior(model, y), pn.max_likelihood(y, covariance="diagonal")
    assert posterior.converged and ("common scale" in posterior.message) == is_free
    found = pn.normalize(posterior.samples["loc"]).mean(0)
    torch.testing.assert_close(found, pn.normalize(fit.params["loc"]), atol=0.01, rtol=0)


def test_a_latent_direction_comes_back_under_its_own_name():
    def model(x):
        z = pyro.sample("z", pn.ProjectedNormal(torch.zeros(2)))
        pyro.deterministic("east", z[..., 0], event_dim=0)
        pyro.sample("x", dist.Normal(z, 0.05).to_event(1), obs=x)

    posterior = pn.posterior(model, torch.tensor([1.0, 0.0]), num_samples=4000)
    assert posterior.samples.keys() == {"z", "east"}
    # The posterior of the angle is von Mises.
    angles = posterior.samples["z"][:, 1].atan2(posterior.samples["z"][:, 0])
    assert angles.abs().quantile(0.9) == pytest.approx(stats.vonmises(0.05**-2).ppf(0.95), rel=0.1)
    data = posterior.to_arviz()
    assert set(data.posterior) == {"z", "east"} and set(data.observed_data) == {"x"}


@pytest.mark.parametrize("noise", [0.08, 0.6])
def test_a_latent_on_an_ellipsoid_agrees_with_importance_sampling(noise):
    prior = pn.ProjectedNormalB(torch.zeros(2), B=torch.tensor([[3.0, 1.0], [1.0, 0.8]]))
    x, candidates = pn.normalize(torch.tensor([1.0, -0.6]), prior.B), prior.sample((200_000,))

    def model():
        pyro.sample("x", dist.Normal(pyro.sample("z", prior), noise).to_event(1), obs=x)

    weights = dist.Normal(candidates, noise).log_prob(x).sum(-1).softmax(0)
    mean = weights @ candidates
    sd, z = (
        (weights @ (candidates - mean).square()).sqrt(),
        pn.posterior(model, num_samples=8000).samples["z"],
    )
    assert ((z.mean(0) - mean).abs() < 0.15 * sd).all() and z.std(0)[1] == pytest.approx(
        float(sd[1]), rel=0.15
    )


def test_a_covariate_that_is_missing_is_named():
    x = torch.randn(20).index_fill(0, torch.tensor(7), torch.nan)
    with pytest.raises(ValueError, match=r"row 7 of the site 'y'.*NaN"):
        pn.posterior(regression, x, pn.normalize(torch.randn(20, 2)))


def test_discrete_sites_are_summed_out_and_predicted():
    def model(y):
        locs = pyro.sample("locs", dist.Normal(0.0, 5.0).expand([2, 2]).to_event(2))
        with pyro.plate("rows", len(y)):
            pyro.sample(
                "y", pn.ProjectedNormal(locs[pyro.sample("k", dist.Categorical(torch.ones(2)))]), obs=y
            )

    true = torch.tensor([[6.0, 1.0], [-6.0, 1.0]])
    y = pn.ProjectedNormal(true).sample((100,)).reshape(-1, 2)
    posterior = pn.posterior(model, y, num_samples=20)
    order = posterior.samples["locs"].mean(0)[:, 0].argsort(descending=True)
    torch.testing.assert_close(
        pn.normalize(posterior.samples["locs"].mean(0)[order]), pn.normalize(true), atol=0.06, rtol=0
    )
    predicted = posterior.predict(y)
    assert (predicted["k"] == order.repeat(100)).all() and (predicted["y"][..., 0] * y[:, 0] > 0).all()


def regression(x, y=None):
    slopes = pyro.sample("slopes", dist.Normal(0.0, 5.0).expand([2, 2]).to_event(2))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", pn.ProjectedNormal(slopes[0] + x[:, None] * slopes[1]), obs=y)


def test_predictions_at_new_rows_survive_a_pickle():
    x = torch.randn(1000)
    law = lambda x: pn.ProjectedNormal(torch.stack([3 + 0 * x, 2 * x], -1))  # noqa: E731
    posterior = pickle.loads(pickle.dumps(pn.posterior(regression, x, law(x).sample())))
    new = torch.tensor([-2.0, 0.0, 1.0])
    y = posterior.predict(new)["y"]
    assert y.shape == (1000, 3, 2)
    torch.testing.assert_close(y.mean(0), law(new).moments("exact").mean, atol=0.06, rtol=0)


def test_a_latent_for_each_row_is_not_carried_to_other_rows():
    def model(y):
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pn.ProjectedNormal(vector("loc", 2)), obs=y)

    y = pn.normalize(torch.randn(5, 2))
    with pytest.raises(ValueError, match="'loc' was fitted with shape"):
        pn.posterior(model, y).predict(y[:3])


def test_the_summary_gives_the_quantiles_of_the_draws():
    posterior = pn.posterior(conjugate, conjugate_problem()[0])
    draws = posterior.samples["loc"][:, 1]
    (line,) = (line for line in posterior.summary(prob=0.5).splitlines() if "loc[1]" in line)
    wanted = [draws.mean(), draws.std(), draws.quantile(0.25), draws.quantile(0.75)]
    assert [float(word) for word in line.split()[1:5]] == pytest.approx([float(x) for x in wanted], rel=1e-3)


@pytest.mark.parametrize("method", ["svi", "map"])
def test_it_repeats_and_leaves_the_caller_alone(method):
    def model(y):
        fn = pn.ProjectedNormal(
            vector("loc", 2) + pyro.param("shift", torch.zeros(2)) + 0 * pyro.param("kept")
        )
        pyro.sample("y", fn.expand([len(y)]).to_event(1), obs=y)

    y = pn.ProjectedNormal(torch.tensor([6.0, -3.0])).sample((300,))
    pyro.param("kept", torch.ones(()))
    state = torch.get_rng_state()
    with torch.inference_mode():
        first = pn.posterior(model, y, method=method)
    assert torch.equal(torch.get_rng_state(), state)
    assert dict(pyro.get_param_store().items()) == {"kept": 1}
    assert torch.equal(first.samples["loc"], pn.posterior(model, y, method=method).samples["loc"])
    torch.testing.assert_close(first.params["shift"], torch.tensor([6.0, -3.0]), rtol=0.15, atol=0)
    torch.testing.assert_close(first.predict(y)["y"].mean((0, 1)), y.mean(0), atol=0.03, rtol=0)


def test_a_scaled_model_is_tempered_and_says_so():
    y, _, covariance = conjugate_problem()
    with pytest.warns(UserWarning, match="scaled by 0.01"):
        loc = pn.posterior(poutine.scale(conjugate, 0.01), y, num_samples=10_000).samples["loc"]
    torch.testing.assert_close(loc.T.cov(), covariance / 0.01, rtol=0.12, atol=0)


@pytest.mark.parametrize("options", [{}, {"correct": False}, {"method": "hmc"}], ids=str)
def test_a_fit_that_is_cut_short_warns(options):
    with pytest.warns(pn.FitWarning, match="Raise max_steps") as caught:
        assert not pn.posterior(conjugate, conjugate_problem()[0], max_steps=3, **options).converged
    assert caught[0].filename == __file__


def test_a_posterior_that_the_family_cannot_follow_warns():
    def heavy_tails():
        pyro.sample("z", dist.StudentT(0.5).expand([4]).to_event(1))

    with pytest.warns(pn.FitWarning, match="poor.*method='hmc'"):
        assert not pn.posterior(heavy_tails, correct=False).converged


def test_a_curved_ridge_among_easy_latents_warns():
    def banana():
        pyro.sample("x", dist.Normal(pyro.sample("v", dist.Normal(0.0, 3.0)) ** 2, 0.3))
        vector("easy", 20)

    with pytest.warns(pn.FitWarning, match="not converged"):
        assert not pn.posterior(banana, max_steps=120).converged


def test_a_given_start_may_be_far_off():
    """The curvature at the start is 10,000 times that of the posterior, which is known by conjugacy."""
    y = 100 * torch.randn(200)

    def model():
        loc, precision = vector("loc", 1, sd=1e4), pyro.sample("precision", dist.Gamma(1.0, 1.0))
        pyro.sample("y", dist.Normal(loc, precision.rsqrt()).expand([200]).to_event(1), obs=y)

    samples = pn.posterior(model, init={"loc": torch.zeros(1), "precision": torch.ones(())}).samples
    assert samples["loc"].std() == pytest.approx(float(y.std()) / 200**0.5, rel=0.1)
    assert samples["precision"].mean() == pytest.approx(100.5 / (1 + 99.5 * float(y.var())), rel=0.03)


def test_a_mode_that_collapses_warns():
    model, args, *_ = kinds.many_small_groups(20)
    with pytest.warns(pn.FitWarning, match="degenerate.*spread"):
        assert not pn.posterior(model, *args, method="map").converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "method must be"),
        ({"num_samples": 0}, "num_samples must be"),
        ({"num_samples": 10**12}, "GiB of memory, and the limit is"),
        ({"max_seconds": 0}, "max_seconds must be"),
        ({"max_seconds": 5, "method": "map"}, "max_seconds cannot limit"),
        ({"compile": "yes"}, "compile must be"),
        ({"max_steps": 1.5}, "max_steps must be"),
        ({"init": {"mu": torch.zeros(2)}}, r"init names \['mu'\]"),
        ({"init": {"loc": torch.zeros(3)}}, "site 'loc'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pn.posterior(conjugate, conjugate_problem()[0], **options)


def test_a_site_that_cannot_be_summed_out_is_named():
    def model():
        pyro.sample("count", dist.Poisson(vector("rate", 1).exp()))

    with pytest.raises(ValueError, match="'count' cannot be summed out"):
        pn.posterior(model)
