"""The start that init_to_moment_match finds, on models of every shape."""

import pickle
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import autoguide
from torch.distributions import constraints

import pyro_projnormal as pn
from benchmarks import models

from .helpers import (
    B,
    denominator,
    diagonal_model,
    every_family,
    observed_log_prob,
    positive,
    start,
    train,
    truth,
    vector,
)

pytestmark = pytest.mark.filterwarnings("error::pyro_projnormal.WarmStartWarning")


def assert_near_truth(model, true_log_prob, *args, values=None):
    """A start that is at the optimum scores above the truth. Allow it 0.05 nats a row less."""
    values = start(model, *args) if values is None else values
    assert observed_log_prob(model, values, *args) > float(true_log_prob.sum()) - 0.05 * true_log_prob.numel()
    return values


@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize("name", ["plain", "hierarchical", "regression"])
def test_step_zero_is_near_the_optimum(name, n):
    problem = models.simulate(name, n)
    model, args = problem[:2]
    shortfall = models.optimum(problem) - models.log_likelihood(model, start(model, *args), *args)
    assert -0.01 < shortfall / len(args[0]) < 0.15


@pytest.mark.parametrize(("name", "spread"), [("plain", 0.05), ("regression", 0.05), ("uncentred", 0.125)])
def test_concentrated_rows_in_many_dimensions(name, spread, float64):
    problem = models.simulate(name.replace("uncentred", "regression"), 12, spread)
    (model, args), best = problem[:2], models.optimum(problem)
    if name == "uncentred":
        args[1][:, 1] = 40 + 10 * args[1][:, 1]
    assert best - models.log_likelihood(model, pn.MLEGuide(model).median(*args), *args) < 0.15 * len(args[0])


@pytest.mark.parametrize("angle", [-3.0, 2.0, 2.5])
@pytest.mark.parametrize(
    "prior", [dist.Uniform(-3.2, 3.2), dist.Normal(0.0, 3.0), dist.VonMises(0.0, 0.1)], ids=type
)
def test_a_regression_on_the_angle_escapes_its_local_optima(prior, angle):
    def law(intercept, slope, length):
        return pn.ProjectedNormal(
            length * pn.angles.from_angle(intercept + slope * torch.linspace(-1, 1, 300), unit="rad")
        )

    def model(y):
        latents = (
            pyro.sample("a", prior),
            pyro.sample("b", dist.Normal(0.0, 2.0)),
            pyro.sample("k", dist.LogNormal(0.0, 2.0)),
        )
        pyro.sample("y", law(*latents).to_event(1), obs=y)

    y = law(angle, 1.2, 6).sample()
    # The wrong optima are 2 nats a row short. An interval's end, a turn from the truth, is a near one.
    assert law(angle, 1.2, 6).log_prob(y).mean() - observed_log_prob(model, start(model, y), y) / 300 < 0.15


def test_a_loc_that_cannot_reach_the_rows_is_reported():
    def model(y):
        pyro.sample("y", pn.ProjectedNormal(positive("loc")).expand([100]).to_event(1), obs=y)

    with pytest.warns(pn.WarmStartWarning, match=r"\['loc'\] follows the rows less well"):
        start(model, pn.ProjectedNormal(-3 * torch.ones(3)).sample((100,)))


@every_family
def test_every_family(family):
    y = truth(family).sample((300,))
    assert_near_truth(diagonal_model, truth(family).log_prob(y), y, family)


@settings(max_examples=4)
@given(seed=st.integers(0, 1000), log_spread=st.floats(-3.5, 0.7))
def test_any_concentration(seed, log_spread):
    torch.manual_seed(seed)
    pyro.clear_param_store()
    true = pn.ProjectedNormal(pn.normalize(torch.randn(3)), scale=10**log_spread * (0.5 + torch.rand(3)))
    y = true.sample((200,))
    assert_near_truth(diagonal_model, true.log_prob(y), y)


GAUGES = {
    "identity covariance": lambda: pn.ProjectedNormal(vector("loc", sd=10)),
    "tiny fixed scale": lambda: pn.ProjectedNormal(vector("loc"), scale=1e-3),
    "unit loc": lambda: pn.ProjectedNormal(pn.normalize(vector("loc")), scale=positive("scale")),
    "latent direction": lambda: pn.ProjectedNormal(
        pyro.sample("direction", pn.ProjectedNormal(torch.zeros(3)))
        * pyro.sample("length", dist.Gamma(2.0, 0.2))
    ),
    "constant loc": lambda: pn.ProjectedNormal(torch.tensor([60.0, -30.0, 20.0]), scale=positive("scale")),
    "vague priors": lambda: pn.ProjectedNormal(
        vector("loc", sd=1000), scale=pyro.sample("precision", dist.Gamma(0.001, 0.001)).rsqrt()
    ),
    "low rank": lambda: pn.ProjectedNormal(
        vector("loc"), cov_factor=vector("factor").unsqueeze(-1), cov_diag=positive("diag")
    ),
    "wishart": lambda: pn.ProjectedNormal(
        vector("loc"),
        precision_matrix=pyro.sample("precision", dist.Wishart(torch.tensor(5.0), torch.eye(3))),
    ),
}


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("gauge", GAUGES)
def test_whichever_gauge_the_model_fixes(gauge):
    def model(y):
        fn = GAUGES[gauge]()
        with pyro.plate("rows", len(y)):
            pyro.sample("y", fn, obs=y)

    true = pn.ProjectedNormal(torch.tensor([6.0, -3.0, 2.0]))
    y = true.sample((300,))
    assert_near_truth(model, true.log_prob(y), y)


def test_latent_c():
    def model(y):
        loc, c = vector("loc", sd=5), pyro.sample("c", dist.LogNormal(0.0, 2.0))
        pyro.sample("y", pn.ProjectedNormalC(loc, c=c).expand([len(y)]).to_event(1), obs=y)

    true = pn.ProjectedNormalC(torch.tensor([4.0, 1.0, -2.0]), c=30.0)
    y = true.sample((500,))
    assert assert_near_truth(model, true.log_prob(y), y)["c"] == pytest.approx(30, rel=0.2)


DECLARED_B = {
    "diagonal": lambda y: positive("pool").diag(),
    "full": lambda y: (lower := models.scale_tril(3)) @ lower.T,
    "enclosed": lambda y: pn.enclose((lower := models.scale_tril(3)) @ lower.T, y),
    "param": lambda y: pyro.param("B", torch.eye(3), constraints.positive_definite),
}


@pytest.mark.parametrize("size", [1.0, 30.0])
@pytest.mark.parametrize("declared", DECLARED_B)
def test_a_free_B_starts_with_every_row_inside(declared, size, float64):
    def model(y):
        fn = pn.ProjectedNormalBc(
            vector("loc", sd=size), scale=positive("noise"), B=DECLARED_B[declared](y), c=1.0
        )
        with pyro.plate("rows", len(y)):
            pyro.sample("y", fn, obs=y)

    pool = torch.tensor(B).diagonal().diag() if declared == "diagonal" else torch.tensor(B)
    true = pn.ProjectedNormalBc(
        size * torch.tensor([1.0, -0.6, 0.4]), scale=size / 2, B=pool / size**2, c=1.0
    )
    y = true.sample((400,))
    assert_near_truth(model, true.log_prob(y), y)


def test_a_free_B_on_a_surface_is_put_through_the_rows(float64):
    def model(y):
        pyro.sample("y", pn.ProjectedNormalB(vector("loc"), B=positive("pool").diag()), obs=y)

    pool = torch.tensor([2.0, 0.5, 9.0])
    y = pn.ProjectedNormalB(torch.ones(3), B=pool.diag()).sample((100,))
    torch.testing.assert_close(start(model, y)["pool"], pool, rtol=1e-3, atol=0)


def test_params_are_set_and_their_initial_tensors_are_not():
    initial = torch.zeros(3)

    def model(y):
        scale = pyro.param("scale", torch.ones(3), constraints.positive)
        pyro.sample("y", pn.ProjectedNormal(pyro.param("loc", initial), scale=scale), obs=y)

    y = truth().sample((300,))
    assert_near_truth(model, truth().log_prob(y), y)
    assert not initial.any()


def test_params_that_fit_better_are_kept(float64):
    def model(y):
        pyro.sample("y", pn.ProjectedNormal(pyro.param("loc"), scale=pyro.param("scale")), obs=y)

    y = truth().sample((100,))
    best = pn.max_likelihood(y, covariance="diagonal").params
    for name, value in best.items():
        pyro.param(name, value.clone())
    pn.init_to_moment_match(model, y)
    assert all(torch.equal(pyro.param(name), value) for name, value in best.items())


def test_a_torch_module_with_badly_scaled_covariates():
    layer = torch.nn.Linear(2, 3)

    def model(y, covariates):
        pyro.module("layer", layer)
        pyro.sample("y", pn.ProjectedNormal(layer(covariates)), obs=y)

    covariates = torch.randn(300, 2) * torch.tensor([300.0, 0.1])
    true = pn.ProjectedNormal(3 + covariates @ torch.tensor([[0.01, 0.0, -0.02], [5.0, 20.0, 0.0]]))
    y = true.sample()
    assert_near_truth(model, true.log_prob(y), y, covariates)


def grouped(count=4, rows=100):
    true = pn.ProjectedNormal(3 * torch.randn(count, 3), scale=0.3 + torch.rand(count, 1))
    return true, true.sample((rows,))


def by_plate(y, batch=None):
    with pyro.plate("groups", y.shape[1], subsample_size=batch, dim=-1) as index:
        loc, scale = vector("loc", sd=3), positive("scale", 1)
        with pyro.plate("rows", len(y), dim=-2):
            pyro.sample("y", pn.ProjectedNormal(loc, scale=scale), obs=y[:, index])


def by_site(y):
    for group in pyro.plate("groups", y.shape[1]):
        fn = pn.ProjectedNormal(vector(f"loc_{group}"), scale=positive(f"scale_{group}", 1))
        pyro.sample(f"y_{group}", fn, obs=y[:, group])


def test_groups_by_plate():
    true, y = grouped()
    assert_near_truth(by_plate, true.log_prob(y), y)


def test_several_observed_sites():
    true, y = grouped()
    assert_near_truth(by_site, true.log_prob(y), y, values=pn.MLEGuide(by_site).median(y))


def test_a_subsampled_plate_is_matched_on_all_its_rows():
    y = truth().sample((500,))
    values = start(diagonal_model, y, pn.ProjectedNormal, None, 5)
    assert_near_truth(diagonal_model, truth().log_prob(y), y, values=values)
    assert len(pyro.plate("afterwards", 100, subsample_size=5).indices) == 5


@pytest.fixture(scope="module")
def started_groups():
    pyro.set_rng_seed(0)
    true, y = grouped(count=6)
    return true, y, pn.init_to_moment_match(by_plate, y, 2)


@pytest.mark.parametrize("guide", [autoguide.AutoDelta, autoguide.AutoNormal, autoguide.AutoNormalMessenger])
def test_latents_in_a_subsampled_plate_each_get_their_own_start(guide, started_groups):
    true, y, strategy = started_groups
    guide = guide(by_plate, init_loc_fn=strategy)
    guide(y, 2)
    (loc,) = (
        value for name, value in pyro.get_param_store().items() if name.endswith(("locs.loc", "Delta.loc"))
    )
    assert torch.cosine_similarity(loc, true.loc).min() > 0.98


def test_a_model_written_for_one_batch_size():
    def model(y):
        loc = vector("loc", sd=5)
        with pyro.plate("rows", len(y), subsample_size=200) as index:
            pyro.sample("y", pn.ProjectedNormal(loc.expand(200, 3)), obs=y[index])

    loc = torch.tensor([3.0, 1.0, -2.0])
    torch.testing.assert_close(
        start(model, pn.ProjectedNormal(loc).sample((1000,)))["loc"], loc, atol=0.5, rtol=0
    )


@pytest.mark.parametrize("how", ["handler", "method", "obs_mask"])
def test_masked_rows_are_ignored(how):
    def model(y, keep):
        fn = pn.ProjectedNormal(vector("loc"), scale=positive("scale"), validate_args=False)
        with pyro.plate("rows", len(y)), poutine.mask(mask=keep if how == "handler" else True):
            pyro.sample(
                "y",
                fn.mask(keep) if how == "method" else fn,
                obs=y,
                obs_mask=keep if how == "obs_mask" else None,
            )

    y, keep = truth().sample((400,)), torch.arange(400) >= 150
    y[:50], y[50:100], y[100:150] = torch.nan, 0.0, torch.tensor([0.0, 1.0, 0.0])
    values = start(model, y, keep)
    values.pop("y_unobserved", None)
    assert_near_truth(diagonal_model, truth().log_prob(y[keep]), y[keep], values=values)


def test_the_covariance_starts_inside_the_cone_when_the_best_one_is_singular():
    y = pn.ProjectedNormal(torch.tensor([1.0, 0.0, 0.0]), scale=torch.tensor([1e-4, 0.1, 0.1])).sample((300,))
    values = start(models.plain, y)
    assert torch.linalg.cond(values["scale"].unsqueeze(-1) * values["correlation"]) ** 2 < 100


def test_a_hierarchy_with_little_signal_keeps_its_scale():
    group = torch.arange(models.GROUPS).repeat(10)
    values = start(models.hierarchical, truth().sample((len(group),)), group)
    assert values["spread"] > 0.03 * values["centre"].norm()


@pytest.fixture(scope="module")
def pickled_strategy():
    pyro.set_rng_seed(0)
    y = truth().sample((200,))
    return y, pickle.dumps(pn.init_to_moment_match(diagonal_model, y))


@pytest.mark.parametrize(
    "guide",
    [
        autoguide.AutoNormal,
        autoguide.AutoDiagonalNormal,
        autoguide.AutoMultivariateNormal,
        autoguide.AutoLowRankMultivariateNormal,
        autoguide.AutoDelta,
        autoguide.AutoStructured,
        autoguide.AutoGaussian,
        autoguide.AutoNormalMessenger,
    ],
)
def test_every_autoguide_takes_it(guide, pickled_strategy):
    y, pickled = pickled_strategy
    guide = guide(diagonal_model, init_loc_fn=pickle.loads(pickled))
    guide(y)
    assert_near_truth(diagonal_model, truth().log_prob(y), y, values=guide.median(y))


def test_it_hands_over_copies_and_leaves_the_caller_alone():
    y = truth().sample((200,))
    data, state = y.clone(), torch.get_rng_state()
    with torch.no_grad():
        init = pn.init_to_moment_match(diagonal_model, y)
    assert torch.equal(torch.get_rng_state(), state) and torch.equal(y, data) and not pyro.get_param_store()
    assert pyro.distributions.is_validation_enabled()

    site = {"name": "loc", "fn": dist.Normal(torch.zeros(3), 1).to_event(1)}
    before = init(site).clone()
    train(diagonal_model, autoguide.AutoDelta(diagonal_model, init), y, steps=5, rate=1.0)
    assert torch.equal(init(site), before)


def test_a_site_that_it_cannot_help_is_named_and_still_searched_for():
    def model(y):
        pyro.sample(
            "other", dist.Normal(pyro.sample("unrelated", dist.Normal(50.0, 0.1)), 1), obs=torch.tensor(0.0)
        )
        diagonal_model(y)

    with pytest.warns(pn.WarmStartWarning, match=r"\['unrelated'\].*default"):
        values = start(model, truth().sample((100,)))
    assert values["unrelated"] == pytest.approx(50 / 1.01, abs=0.01)


@every_family
@pytest.mark.parametrize("fault", [torch.nan, 7.0])
def test_a_bad_row_is_named(family, fault):
    y = truth(family).sample((50,))
    y[17] = fault
    with pytest.raises(ValueError, match="row 17 of the observed site 'y'"):
        pn.init_to_moment_match(diagonal_model, y, family)


@pytest.mark.parametrize("rows", [1, 2, 5])
@every_family
def test_a_handful_of_rows_gives_a_finite_start(family, rows):
    y = truth(family).sample((rows,))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        values = start(diagonal_model, y, family)
    fitted = family(values["loc"], scale=values["scale"], **denominator(family))
    assert fitted.log_prob(y).isfinite().all() and values["scale"].min() > 1e-3 * values["loc"].norm()
