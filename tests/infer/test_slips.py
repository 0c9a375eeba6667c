"""Slips in a model, and what users do with a posterior."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import reparam

import pyro_projnormal as pn

from .helpers import vector

pytestmark = pytest.mark.usefixtures("float64")


def quick(model, *args):
    return pn.posterior(model, *args, correct=False, num_samples=200)


def line(x, y, plate=True, event=0):
    fn = dist.Normal(pyro.sample("slope", dist.Normal(0.0, 5.0)) * x, 0.3).to_event(event)
    with pyro.plate("rows", len(x)) if plate else poutine.scale(scale=1.0):
        pyro.sample("y", fn, obs=y)


@pytest.mark.parametrize("options", [(True, 0), (False, 0), (False, 1)])
@pytest.mark.parametrize("column", ["x", "y"])
def test_a_column_for_a_vector_is_refused(column, options):
    x = torch.randn(20)
    with pytest.raises(ValueError, match=r"site 'y'.*20 times"):
        quick(line, x[:, None] if column == "x" else x, x[:, None] if column == "y" else x, *options)


def test_rows_outside_a_plate_are_fine():
    x = torch.randn(50)
    assert quick(line, x, 2 * x, False).samples["slope"].mean() == pytest.approx(2, abs=0.05)


def coin(y, sd):
    p = pyro.sample("p", dist.Normal(0.5, sd))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(p), obs=y)


def test_a_parameter_that_leaves_its_range_is_named():
    with pytest.raises(ValueError, match=r"invalid where the data lead it.*probs"):
        quick(
            lambda: pyro.sample(
                "y", dist.Bernoulli(pyro.sample("p", dist.Normal(3.0, 0.1))), obs=torch.ones(())
            )
        )
    with pytest.warns(pn.FitWarning, match=r"invalid at some draws.*probs"):
        assert not pn.posterior(coin, torch.ones(1), 0.25).converged


@pytest.mark.parametrize("strategy", [reparam.LocScaleReparam(0.0), reparam.HaarReparam()])
def test_predictions_follow_a_reparameteriser(strategy):
    def model(y=None):
        pyro.sample("y", dist.Normal(vector("loc", 2, sd=5), 0.1).to_event(1), obs=y)

    y = torch.tensor([3.0, -1.0])
    found = quick(poutine.reparam(model, {"loc": strategy}), y).predict()["y"]
    torch.testing.assert_close(found.mean(0), y, atol=0.06, rtol=0)


def test_threads_take_turns_and_leave_validation_on():
    x = torch.randn(30)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda slope: quick(line, x, slope * x).samples["slope"], [1, 2, 1]))
    assert torch.equal(found[0], found[2]) and found[1].mean() == pytest.approx(2, abs=0.05)
    assert pyro.settings.get("validate_distributions_torch")


@pytest.mark.filterwarnings("error")
def test_numpy_may_have_another_generator():
    before, x = np.random.get_bit_generator(), torch.randn(10)
    np.random.set_bit_generator(generator := np.random.PCG64(0))
    try:
        assert quick(line, x, x).converged and generator.state == np.random.PCG64(0).state
    finally:
        np.random.set_bit_generator(before)


def log_likelihood(posterior):
    pytest.importorskip("arviz")
    return torch.tensor(posterior.to_arviz().log_likelihood["y"].values).flatten(0, 1)


def in_batches(x, y):
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    with pyro.plate("rows", len(x), subsample_size=5) as rows:
        pyro.sample("y", dist.Normal(slope * x[rows], 0.3), obs=y[rows])


@pytest.mark.parametrize(("model", "options"), [(line, ()), (line, (False, 1)), (in_batches, ())])
def test_each_row_has_a_log_likelihood(model, options):
    x, y = torch.randn(2, 12)
    posterior = pickle.loads(pickle.dumps(quick(model, x, y, *options)))
    wanted = dist.Normal(posterior.samples["slope"][:, None] * x, 0.3).log_prob(y)
    torch.testing.assert_close(log_likelihood(posterior), wanted)


def test_the_log_likelihood_sums_out_labels_and_drops_masked_rows():
    y, seen = torch.randn(12), torch.arange(12) != 4

    def model():
        loc = pyro.sample("loc", dist.Normal(torch.tensor([-1.0, 1.0]), 0.2).to_event(1))
        with pyro.plate("rows", 12):
            k = pyro.sample("k", dist.Categorical(torch.tensor([0.3, 0.7])))
            pyro.sample("y", dist.Normal(loc[k], 1.0).mask(seen), obs=y)

    posterior = quick(model)
    densities = dist.Normal(posterior.samples["loc"][:, None], 1.0).log_prob(y[seen, None]).exp()
    torch.testing.assert_close(log_likelihood(posterior), (densities @ torch.tensor([0.3, 0.7])).log())


def test_the_log_likelihood_of_data_that_have_changed_is_left_out():
    pytest.importorskip("arviz")
    x = torch.randn(12)
    posterior = quick(line, x, x.clone())
    x.mul_(2)
    with pytest.warns(UserWarning, match="have changed"):
        assert not hasattr(posterior.to_arviz(), "log_likelihood")


@pytest.mark.parametrize(("weight", "mean", "sd"), [(0, 10, 1), (0.25, 8, 0.8**0.5)])
def test_a_prior_that_is_masked_or_tempered(weight, mean, sd):
    def model():
        with poutine.scale(scale=weight) if weight else poutine.mask(mask=False):
            loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(loc, 1.0), obs=torch.tensor(10.0))

    loc = pn.posterior(model, correct=False, num_samples=20_000).samples["loc"]
    assert (loc.mean(), loc.std()) == pytest.approx((mean, sd), abs=0.05)


def flagged_rows(y, size, is_shared):
    loc, flag = pyro.sample("loc", dist.Normal(0.0, 10.0)), dist.Bernoulli(0.2)
    shared = pyro.sample("shared", flag)
    with pyro.plate("rows", len(y), subsample_size=size) as rows:
        own = pyro.sample("own", dist.Bernoulli(0.1 + 0.5 * shared) if is_shared else flag)
        pyro.sample("y", dist.Normal(loc, 1 + own), obs=y[rows])
    pyro.sample("other", dist.Normal(shared, 1.0), obs=torch.tensor(0.3))


def test_subsampling_leaves_the_sums_over_discrete_latents_exact_or_is_refused():
    y = torch.randn(20)
    whole, parts = (pn.posterior(flagged_rows, y, size, False, method="map") for size in (None, 5))
    assert parts.diagnostics == pytest.approx(whole.diagnostics)
    with pytest.raises(ValueError, match="subsampled inside a sum"):
        pn.posterior(flagged_rows, y, 5, True)


def test_rows_that_share_a_discrete_latent_have_no_log_likelihood():
    pytest.importorskip("arviz")
    with pytest.warns(UserWarning, match=r"\['y', 'other'\], whose rows share"):
        pn.posterior(flagged_rows, torch.randn(5), None, True, method="map").to_arviz()


def test_a_fit_with_missing_rows_predicts_others():
    def model(x, y=None, seen=None):
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(slope * x, 0.1), obs=y, obs_mask=seen)

    x = torch.arange(10.0)
    found = quick(model, x, 2 * x, x > 2).predict(x[:3])["y"].mean(0)
    torch.testing.assert_close(found, 2 * x[:3], atol=0.04, rtol=0)


@pytest.mark.parametrize("mask", [False, torch.tensor(True)])
def test_a_masked_latent_that_the_data_depend_on_is_not_drawn_again(mask):
    def model(y=None):
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0).mask(mask))
        with pyro.plate("rows", 50):
            pyro.sample("y", dist.Normal(mean, 0.1), obs=y)

    assert quick(model, torch.full((50,), 3.0)).predict()["y"].std() < 0.2
