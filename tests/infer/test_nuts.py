"""NUTS from the warm start. Each chain is short, so the models are small."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, Predictive, Trace_ELBO
from pyro.ops.stats import split_gelman_rubin

import pyro_projnormal as pn

from .helpers import denominator, every_family, positive, train, truth, vector

pytestmark = pytest.mark.usefixtures("float64")


def sample(model, *args, count=300, **options):
    kernel = NUTS(model, init_strategy=pn.init_to_moment_match(model, *args), **options)
    mcmc = MCMC(kernel, count, 150, disable_progbar=True)
    mcmc.run(*args)
    return mcmc.get_samples()


def assert_mixed(draws):
    assert split_gelman_rubin(draws.unsqueeze(0)).max() < 1.05


def assert_agree(approximate, exact):
    """The bounds of the guide's own error, 0.25 sd and 25%, must also absorb that of a short chain."""
    assert ((approximate.mean(0) - exact.mean(0)).abs() < 0.25 * exact.std(0)).all()
    torch.testing.assert_close(approximate.std(0), exact.std(0), rtol=0.25, atol=0)


def guide_draws(model, *args):
    guide = pn.SVIGuide(model)
    train(model, guide, *args, steps=200, elbo=Trace_ELBO(16, vectorize_particles=True))
    return Predictive(guide, num_samples=2000, parallel=True)(*args)


@every_family
def test_an_observed_site(family):
    def model(y):
        loc = vector("loc", sd=3)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", family(loc, scale=truth().scale, **denominator(family)), obs=y)

    y = truth(family).sample((100,))
    draws = sample(model, y)["loc"]
    assert_mixed(draws)
    assert_agree(guide_draws(model, y)["loc"], draws)


@every_family
def test_a_latent_site(family):
    def model(y):
        z = pyro.sample("z", truth(family))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pn.ProjectedNormal(2 * z), obs=y)

    y = pn.ProjectedNormal(2 * truth(family).sample()).sample((60,))
    wrapped = model if family.has_c else pn.reparam(model)
    draws = Predictive(wrapped, sample(wrapped, y, count=500), return_sites=["z"])(y)["z"].squeeze(1)
    assert_mixed(draws)
    assert_agree(guide_draws(model, y)["z"], draws)


@pytest.mark.filterwarnings("ignore::pyro_projnormal.WarmStartWarning")
def test_a_support_that_moves():
    def model():
        pyro.sample("below", dist.Uniform(0.0, pyro.sample("top", dist.LogNormal(0.0, 1.0))))

    wrapped = pn.reparam(model)
    samples = sample(wrapped, count=600)
    share = Predictive(wrapped, samples)()["below"] / samples["top"]
    assert share.max() < 1 and share.mean() == pytest.approx(0.5, abs=0.07)
    assert samples["top"].log().std() == pytest.approx(1, rel=0.2)


def test_a_latent_B_declared_with_enclose():
    def model(y):
        loc, pool = vector("loc", 2, sd=2), pn.enclose(20 * positive("A", 2).diag_embed(), y)
        pyro.deterministic("pool", pool.diagonal(dim1=-2, dim2=-1), 1)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pn.ProjectedNormalBc(loc, B=pool, c=1.0), obs=y)

    pool = torch.tensor([2.0, 0.5])
    y = pn.ProjectedNormalBc(torch.tensor([0.5, -0.5]), B=pool.diag(), c=1.0).sample((100,))
    draws = Predictive(model, sample(model, y, max_tree_depth=5), return_sites=["pool"])(y)["pool"].squeeze(1)
    assert ((draws.mean(0) - pool).abs() < 4 * draws.std(0)).all() and (draws.std(0) < 0.1 * pool).all()
    assert train(model, pn.SVIGuide(model), y, steps=100, rate=1.0).isfinite().all()


def test_float64_data_in_a_float32_model():
    """As when angles come from pandas, and the priors from torch's defaults."""
    torch.set_default_dtype(torch.float32)

    def model(y):
        loc = torch.eye(3) @ vector("loc", sd=3)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pn.ProjectedNormal(loc, scale=truth().scale), obs=y)

    draws = sample(model, truth().sample((500,)).double(), count=20)["loc"]
    assert draws.dtype == torch.float32 and (draws.mean(0) - truth().loc).abs().max() < 0.15
