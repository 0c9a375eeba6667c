"""Guides of the global latents, beside an encoder of each row's own."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoDelta

import pyro_projnormal as pn

from .helpers import train, vector

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:The moment match says nothing"),
]


def noisy_directions(x):
    loc = vector("loc", 2, sd=3)
    with pyro.plate("rows", len(x)):
        z = pyro.sample("z", pn.ProjectedNormal(loc))
        pyro.sample("x", dist.Normal(z, 0.1).to_event(1), obs=x)


def from_strategy(model, x):
    return AutoDelta(model, pn.init_to_moment_match(model, x))


@pytest.mark.parametrize(
    ("make", "block"),
    [
        (lambda model, _: pn.SVIGuide(model), {"hide": ["z"]}),
        (lambda model, _: pn.SVIGuide(poutine.scale(model, 0.01), rank=0), {"expose": ["loc"]}),
        (lambda model, _: pn.MLEGuide(model), {"hide_fn": lambda site: site["name"] == "z"}),
        (from_strategy, {"hide": ["z"]}),
    ],
)
def test_the_loc_of_latent_directions_starts_at_the_fit_of_the_directions(make, block):
    z = pn.ProjectedNormal(torch.tensor([2.0, -1.0])).sample((100,))
    x = z + 0.1 * torch.randn(100, 2)
    wanted = pn.max_likelihood(z, covariance="isotropic").params
    found = make(poutine.block(noisy_directions, **block), x).median(x)
    assert found.keys() == {"loc"}
    torch.testing.assert_close(found["loc"], wanted["loc"] / wanted["scale"], atol=0.2, rtol=0)


def noisy_rows(x):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=x)


def test_the_guide_follows_an_encoder_that_is_far_from_its_start():
    """With z held 2 above the data, the best mean is 40 of the guide's standard deviations from its start."""
    x = torch.randn(400)
    shared = pn.SVIGuide(poutine.block(noisy_rows, hide=["z"]))

    def guide(x):
        shared(x)
        with pyro.plate("rows", len(x)):
            pyro.sample("z", dist.Delta(x + 2))

    assert shared.median(x)["mean"] == pytest.approx(float(x.mean()), abs=0.02)
    train(noisy_rows, guide, x, steps=120, rate=0.2)
    resumed = pn.SVIGuide(poutine.block(noisy_rows, hide=["z"]))
    assert resumed.median(x)["mean"] == pytest.approx(float(x.mean()) + 2, abs=0.05)


@pytest.mark.parametrize("make", [pn.SVIGuide, pn.MLEGuide])
def test_a_decoder_is_left_to_be_trained_with_its_encoder(make):
    decoder = torch.nn.Linear(2, 4)
    before = decoder.weight.detach().clone()

    def model(x):
        pyro.module("decoder", decoder)
        noise = pyro.sample("noise", dist.LogNormal(0.0, 0.1))
        with pyro.plate("rows", len(x)):
            z = pyro.sample("z", pn.SphericalUniform(2))
            pyro.sample("x", dist.Normal(decoder(z), noise).to_event(1), obs=x)

    found = make(poutine.block(model, hide=["z"])).median(9 * torch.randn(50, 4))
    assert torch.equal(decoder.weight, before) and found["noise"] == pytest.approx(1, abs=0.1)


def test_a_block_inside_a_function_gets_a_cold_start_and_says_so():
    def hiding(x):
        with poutine.block(hide=["z"]):
            noisy_rows(x)

    with pytest.warns(pn.WarmStartWarning, match=r"starts cold.*poutine.block\(model"):
        low, middle = pn.SVIGuide(hiding).quantiles([0.1587, 0.5], torch.randn(20))["mean"]
    assert middle - low == pytest.approx(0.1, rel=0.01)
