"""The guides with the rest of Pyro: its ELBOs, handlers, modules and guide lists."""

import copy
import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import (
    SVI,
    JitTrace_ELBO,
    Predictive,
    RenyiELBO,
    Trace_ELBO,
    TraceEnum_ELBO,
    TraceGraph_ELBO,
    TraceMeanField_ELBO,
)
from pyro.infer.autoguide import AutoDelta, AutoDiscreteParallel, AutoGuideList
from pyro.nn import PyroModule, PyroParam, PyroSample
from pyro.optim import Adam
from torch.distributions import constraints

import pyro_projnormal as pn

from .helpers import conjugate, conjugate_problem, train, vector

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:The moment match says nothing"),
]
both_guides = pytest.mark.parametrize("make", [pn.MLEGuide, pn.SVIGuide])


def plain(y):
    loc = vector("loc", 2, sd=5)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pn.ProjectedNormal(loc), obs=y)


def rows(loc=(3.0, 1.0), count=1000):
    return pn.ProjectedNormal(torch.tensor(loc)).sample((count,))


def assert_near(found, wanted, tolerance=0.3):
    torch.testing.assert_close(found.detach(), torch.as_tensor(wanted), atol=tolerance, rtol=0)


@both_guides
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "elbo",
    [
        TraceGraph_ELBO,
        TraceMeanField_ELBO,
        lambda: TraceEnum_ELBO(strict_enumeration_warning=False),
        lambda: RenyiELBO(num_particles=4, vectorize_particles=True),
        lambda: JitTrace_ELBO(ignore_jit_warnings=True),
    ],
)
def test_every_elbo_trains_it(make, elbo):
    guide = make(plain)
    guide(rows())
    train(plain, guide, rows((3.0, 1.5)), steps=25, rate=0.3 if make is pn.MLEGuide else 1.5, elbo=elbo())
    assert guide.median()["loc"][1] == pytest.approx(1.5, abs=0.25)


PRIORS = {
    "scalar": lambda: dist.Beta(2.0, 3.0),
    "simplex": lambda: dist.Dirichlet(torch.ones(2, 3) * 3).to_event(1),
    "correlation": lambda: dist.LKJCholesky(3, torch.tensor(2.0)),
    "empty": lambda: dist.Normal(torch.zeros(0), 1).to_event(1),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Gamma(torch.tensor([3.0, 4.0]), 1.0)
    ),
    "direction": lambda: pn.ProjectedNormal(torch.ones(3)),
}


@both_guides
@pytest.mark.parametrize("prior", PRIORS)
def test_sites_keep_their_shapes_and_supports_in_nested_plates(make, prior):
    def model(y):
        with pyro.plate("outer", 2), pyro.plate("inner", 3):
            pyro.sample("a.b", PRIORS[prior]())
        for i in pyro.plate("steps", 2):
            pyro.sample(f"step_{i}", dist.LogNormal(0.0, 1.0))
        plain(y)

    y, guide, fn = rows(count=30), make(model), PRIORS[prior]()
    assert train(model, guide, y, steps=2).isfinite().all()
    for value in (guide(y)["a.b"], guide.median(y)["a.b"]):
        assert value.shape == (3, 2, *fn.event_shape) and fn.support.check(value).all()
    assert guide.quantiles([0.1, 0.9], y)["a.b"].shape == (2, 3, 2, *fn.event_shape)


def test_quantiles_of_a_known_posterior():
    def model():
        pyro.sample("size", dist.LogNormal(1.0, 0.5))
        pyro.sample(
            "share", dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.transforms.SigmoidTransform())
        )

    levels = torch.tensor([0.05, 0.5, 0.9])
    found, normal = pn.SVIGuide(model).quantiles(levels.tolist()), torch.special.ndtri(levels)
    torch.testing.assert_close(
        found, {"size": (1 + normal / 2).exp(), "share": normal.sigmoid()}, rtol=0.01, atol=0
    )
    with pytest.raises(ValueError, match="quantiles must lie"):
        pn.SVIGuide(model).quantiles([5, 95])


def test_scaling_model_and_guide_keeps_the_maximum_likelihood():
    y = conjugate_problem(30)[0]
    model = poutine.scale(conjugate, 0.01)
    guide = pn.MLEGuide(model)
    train(model, poutine.scale(guide, 0.01), y, steps=60, rate=0.01)
    assert_near(guide.median()["loc"], (y / (1 - y.square().sum(-1, keepdim=True)).sqrt()).mean(0), 0.01)


def test_scaling_model_and_guide_keeps_the_spread():
    y, _, covariance = conjugate_problem()
    low, middle = pn.SVIGuide(poutine.scale(conjugate, 0.001)).quantiles([0.1587, 0.5], y)["loc"]
    torch.testing.assert_close(middle - low, covariance.diagonal().sqrt(), rtol=0.02, atol=0)


@pytest.mark.filterwarnings("error::pyro_projnormal.WarmStartWarning")
def test_a_model_that_draws_its_own_minibatch():
    y = rows()

    def model():
        loc = vector("loc", 2, sd=5)
        with pyro.plate("rows", 100), poutine.scale(scale=10.0):
            pyro.sample("y", pn.ProjectedNormal(loc), obs=y[torch.randint(1000, (100,))])

    assert_near(pn.SVIGuide(model).median()["loc"], [3.0, 1.0], 0.4)
    with pytest.raises(ValueError, match="random numbers of its own"):
        pn.posterior(model, method="hmc")


def test_noise_in_a_covariate_is_seen_though_the_slope_starts_at_zero():
    def model():
        loc = vector("slope", 2) * torch.randn(10, 1)
        pyro.sample("y", dist.Normal(loc, 1.0).to_event(2), obs=torch.ones(10, 2))

    with pytest.raises(ValueError, match="random numbers of its own"):
        pn.posterior(model, method="hmc")


@both_guides
def test_groups_that_the_first_minibatch_leaves_out_are_trained_later(make):
    centres = torch.tensor([[3.0, 0.0], [-3.0, 0.0]]).repeat(2, 1)
    y = pn.ProjectedNormal(centres[:, None]).expand([4, 200]).sample()

    def plates(index):
        return pyro.plate("groups", 4, subsample=index)

    def model(index):
        with plates(index):
            fn = pn.ProjectedNormal(vector("loc", 2, sd=3)[:, None]).expand([2, 200])
            pyro.sample("y", fn.to_event(1), obs=y[index])

    guide = make(model, create_plates=plates)
    svi = SVI(model, guide, Adam({"lr": 0.1}), Trace_ELBO())
    for step in range(150):
        svi.step(torch.arange(2) + 2 * (step % 2))
    assert_near(guide.median()["loc"], centres, 0.7)


@both_guides
def test_in_a_guide_list_it_starts_given_the_other_sites(make):
    def model(y):
        loc, length = vector("loc", 2, sd=5), pyro.sample("length", dist.LogNormal(0.0, 0.001))
        pyro.sample("switch", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pn.ProjectedNormal(loc * length), obs=y)

    y, guide = rows(), AutoGuideList(model)
    guide.append(make(poutine.block(model, expose=["loc"])))
    guide.append(AutoDelta(poutine.block(model, expose=["length"])))
    guide.append(AutoDiscreteParallel(poutine.block(model, expose=["switch"])))
    assert (
        train(model, guide, y, steps=2, rate=1e-4, elbo=TraceEnum_ELBO(max_plate_nesting=1)).isfinite().all()
    )
    assert_near(guide[0].median(y)["loc"], [3.0, 1.0])


@both_guides
def test_a_store_left_by_another_fit_is_reported(make):
    make(plain)(rows())
    with pytest.warns(pn.WarmStartWarning, match="resumed from the parameter store.*clear_param_store"):
        make(plain)(rows((-3.0, 1.0)))


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](1, 2)
        self.layer.weight = PyroSample(dist.Normal(0.0, 5.0).expand([2, 1]).to_event(2))
        self.width = PyroParam(torch.ones(()), constraints.positive)

    def forward(self, x, y=None):
        fn = pn.ProjectedNormalC(self.layer(x), scale=self.width, c=1.0)
        with pyro.plate("rows", len(x)):
            pyro.sample("y", fn, obs=y)


@both_guides
@pytest.mark.parametrize("local", [False, True])
def test_a_pyro_module_with_its_own_optimiser(make, local):
    x = torch.randn(500, 1)
    y = pn.ProjectedNormalC(x * torch.tensor([2.0, -1.0]) + 3, scale=0.3, c=1.0).sample()
    with pyro.settings.context(module_local_params=local):
        model = Network()
        guide = make(model)
        loss = Trace_ELBO()(model, guide)
        loss(x, y)
        optimiser = torch.optim.Adam(loss.parameters(), 1e-3)
        loss(x, y).backward()
        optimiser.step()
        assert_near(guide.median(x, y)["layer.weight"], [[2.0], [-1.0]], 0.06)
        assert_near(model.layer.bias, [3.0, 3.0], 0.06)
        assert_near(model.width, 0.3, 0.03)


@both_guides
def test_a_guide_of_a_closure_can_be_saved_and_copied(make):
    y = rows()
    guide, file = make(lambda: plain(y)), io.BytesIO()
    guide()
    torch.save(guide, file)
    for other in (torch.load(io.BytesIO(file.getvalue()), weights_only=False), copy.deepcopy(guide)):
        torch.testing.assert_close(other.median(), guide.median(), rtol=0, atol=0)


def test_predictions_one_by_one_and_in_a_plate():
    def model(count, y=None):
        loc = vector("loc", 2, sd=5)
        with pyro.plate("rows", count):
            pyro.sample("y", pn.ProjectedNormal(loc), obs=y)

    y, guide = rows(), pn.SVIGuide(model)
    guide(1000, y)
    with pyro.plate("draws", 30, dim=-2):
        at_once = poutine.trace(poutine.condition(model, guide(50))).get_trace(50).nodes["y"]["value"]
    for drawn in (at_once, Predictive(model, guide=guide, num_samples=30)(50)["y"]):
        assert drawn.shape == (30, 50, 2)
        assert_near(drawn.mean((0, 1)), y.mean(0), 0.05)


@pytest.mark.parametrize("style", ["derivative", "branch"])
def test_a_model_that_differentiates_or_branches(style):
    def model(y):
        root = pyro.sample("root", dist.LogNormal(torch.zeros(2), 1).to_event(1))
        if style == "derivative":
            loc = torch.func.grad(lambda x: x.pow(3).sum() / 3)(root)
        else:
            loc = root.square() if root.min().item() > 0 else -root
        pyro.sample("y", pn.ProjectedNormal(loc).expand([len(y)]).to_event(1), obs=y)

    assert_near(pn.SVIGuide(model).median(rows((4.0, 1.0)))["root"], [2.0, 1.0], 0.1)


def test_what_is_unsupported_is_refused_by_name():
    def subsampled_loop():
        for i in pyro.plate("blocks", 6, subsample_size=2):
            vector(f"loc_{i}")

    def changing():
        if pyro.sample("x", dist.Normal(0.0, 1.0)) != 0:
            vector("extra")

    for model, name in ((subsampled_loop, "blocks"), (changing, "extra")):
        with pytest.raises(NotImplementedError, match=name):
            pn.SVIGuide(model)()


def test_the_validation_flag_of_torch_is_put_back():
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        pn.SVIGuide(plain)(rows())
        assert not torch.distributions.Distribution._validate_args
    finally:
        torch.distributions.Distribution.set_default_validate_args(True)


@pytest.mark.parametrize("error", [AssertionError, KeyError])
def test_a_model_that_refuses_a_batch_of_discrete_values_gets_the_remedy(error):
    def model():
        k = pyro.sample("k", dist.Bernoulli(0.5))
        if k.dim():
            raise error
        pyro.sample("y", dist.Normal(k + pyro.sample("loc", dist.Normal(0.0, 1.0)), 1.0), obs=torch.ones(()))

    with pytest.raises(ValueError, match=f"'k' cannot be summed out.*{error.__name__}"):
        pn.posterior(model)
