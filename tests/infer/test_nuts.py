"""NUTS from the warm start. Each chain is short, so the models are small."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, Predictive
from pyro.ops.stats import effective_sample_size

import pyro_projnormal as pn

from .helpers import denominator, positive, train, truth, vector

pytestmark = pytest.mark.usefixtures("float64")


def sample(model, *args, count=200, warmup=50, **options):
    kernel = NUTS(model, init_strategy=pn.init_to_moment_match(model, *args), **options)
    mcmc = MCMC(kernel, count, warmup, disable_progbar=True)
    mcmc.run(*args)
    return mcmc.get_samples()


def assert_agree(draws, candidates, log_weights):
    """Against importance sampling, within four standard errors: a false alarm about once in 2,500 runs."""
    mean = log_weights.softmax(0) @ candidates
    sd = (log_weights.softmax(0) @ (candidates - mean).square()).sqrt()
    for values, wanted in (((draws - mean) / sd, 0), (((draws - mean) / sd).square(), 1)):
        effective = effective_sample_size(values[None]).clamp(max=len(draws))
        assert effective.min() > 30
        assert ((values.mean(0) - wanted).abs() < 4 * values.std(0) / effective.sqrt()).all()


@pytest.mark.parametrize("family", [pn.ProjectedNormal, pn.ProjectedNormalBc])
def test_an_observed_site(family):
    def law(loc):
        return family(loc, scale=truth().scale, **denominator(family))

    def model(y):
        pyro.sample("y", law(vector("loc")).expand([len(y)]).to_event(1), obs=y)

    y, candidates = truth(family).sample((5,)), torch.randn(100_000, 3)
    assert_agree(sample(model, y)["loc"], candidates, law(candidates[:, None]).log_prob(y).sum(-1))


@pytest.mark.filterwarnings("ignore::pyro_projnormal.WarmStartWarning")
@pytest.mark.parametrize("family", [pn.ProjectedNormalB, pn.ProjectedNormalC])
def test_a_latent_site(family):
    prior = truth(family)

    def model(x):
        pyro.sample("x", dist.Normal(pyro.sample("z", prior), 0.5).to_event(1), obs=x)

    x, candidates = torch.tensor([0.0, -0.7, 0.7]), prior.sample((100_000,))
    wrapped = model if family.has_c else pn.reparam(model)
    draws = Predictive(wrapped, sample(wrapped, x), return_sites=["z"])(x)["z"]
    assert_agree(draws, candidates, dist.Normal(candidates, 0.5).log_prob(x).sum(-1))


@pytest.mark.filterwarnings("ignore::pyro_projnormal.WarmStartWarning")
def test_a_support_that_moves():
    def model():
        pyro.sample("below", dist.Uniform(0.0, pyro.sample("top", dist.LogNormal(0.0, 1.0))))

    wrapped = pn.reparam(model)
    samples = sample(wrapped)
    draws = torch.stack([Predictive(wrapped, samples)()["below"] / samples["top"], samples["top"].log()], -1)
    exact = torch.stack([torch.rand(100_000), torch.randn(100_000)], -1)
    assert draws[:, 0].max() < 1
    assert_agree(draws, exact, torch.zeros(len(exact)))


def test_a_latent_B_declared_with_enclose():
    def model(y):
        loc, pool = vector("loc", 2, sd=2), pn.enclose(20 * positive("A", 2).diag_embed(), y)
        pyro.deterministic("pool", pool.diagonal(dim1=-2, dim2=-1), 1)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pn.ProjectedNormalBc(loc, B=pool, c=1.0), obs=y)

    pool = torch.tensor([2.0, 0.5])
    y = pn.ProjectedNormalBc(torch.tensor([0.5, -0.5]), B=pool.diag(), c=1.0).sample((100,))
    draws = Predictive(model, sample(model, y, count=60, max_tree_depth=4), return_sites=["pool"])(y)[
        "pool"
    ].squeeze(1)
    assert ((draws.mean(0) - pool).abs() < 4 * draws.std(0)).all() and (draws.std(0) < 0.1 * pool).all()
    assert train(model, pn.SVIGuide(model), y, steps=40, rate=1.0).isfinite().all()


def test_float64_data_in_a_float32_model():
    """As when angles come from pandas, and the priors from torch's defaults."""
    torch.set_default_dtype(torch.float32)

    def model(y):
        loc = torch.eye(3) @ vector("loc", sd=3)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pn.ProjectedNormal(loc, scale=truth().scale), obs=y)

    draws = sample(model, truth().sample((500,)).double(), count=20, warmup=20)["loc"]
    assert draws.dtype == torch.float32 and (draws.mean(0) - truth().loc).abs().max() < 0.15
