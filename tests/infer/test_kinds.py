"""The warm start on the kinds of model that are hard to start, and its guarantee."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.infer.autoguide import AutoDelta

import pyro_projnormal as pn
from benchmarks import kinds
from benchmarks.warm_start import Course
from pyro_projnormal.infer.algorithms import Gaussian
from pyro_projnormal.infer.init import start as warm_start
from pyro_projnormal.infer.model import Program

from .helpers import conjugate, conjugate_problem, vector

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error::pyro_projnormal.WarmStartWarning"),
]


def shortfall(case, values):
    """How far the log-likelihood is below the truth's, in nats a row, by Pyro's own enumeration."""

    def loss(values):
        given = poutine.block(poutine.condition(case.model, values), hide=list(values))
        return TraceEnum_ELBO(max_plate_nesting=1, strict_enumeration_warning=False).loss(
            given, lambda _: None, *case.args
        )

    return (loss({name: values[name] for name in case.truth}) - loss(case.truth)) / case.rows


def named(case):
    return case.__name__


@pytest.mark.parametrize("make", kinds.MIXTURES + kinds.COVARIATES, ids=named)
def test_the_start_fits_as_well_as_the_truth(make):
    case = make()
    assert shortfall(case, pn.SVIGuide(case.model).median(*case.args)) < 0.05


@pytest.mark.parametrize("make", kinds.MANY_LATENTS[:-1], ids=named)
def test_with_many_latents_no_scale_runs_away(make):
    case = make(60) if make in (kinds.centred_walk, kinds.rough_field) else make()
    guide = pn.SVIGuide(case.model)
    course = Course(case)
    assert course.loss(case.model, guide, 4) < course.loss(course.free, course.auto_normal(), 4)
    found, truth = guide.median(), dict(case.truth)
    if make is kinds.horseshoe:  # The rows see only the products of the overall and the local scales.
        for values in found, truth:
            values["overall"] = values["overall"] * values["local"].max()
    for name, value in found.items():
        if not value.dim() and truth[name] > 0:
            assert 1 / 4 < value / truth[name] < 4, name


def test_a_start_with_many_latents_is_as_good_as_a_guide_trained_from_the_truth():
    course = Course(case := kinds.lasso())
    assert course.loss(case.model, pn.SVIGuide(case.model), 20) < course.reference() + 0.05


def test_the_strategy_has_the_start_of_the_guide():
    case = kinds.more_features_than_rows()
    start = AutoDelta(case.model, pn.init_to_moment_match(case.model, *case.args)).median(*case.args)
    torch.testing.assert_close(start, pn.SVIGuide(case.model).median(*case.args))


def test_a_kernel_does_not_stay_at_a_length_at_which_the_signal_passes_for_noise():
    pyro.set_rng_seed(1)
    case = kinds.rough_field()
    assert pn.SVIGuide(case.model).median(*case.args)["length"] == pytest.approx(0.08, rel=0.4)


def test_the_cold_start_is_kept_if_no_search_beats_it(monkeypatch):
    def lost(energy, *_):
        return Gaussian.independent(energy.flatten() + 100, 1.0, energy.latents), True

    monkeypatch.setattr(warm_start, "fit_gaussian", lost)
    with pytest.warns(pn.WarmStartWarning, match="dropped|not settled"):
        low, middle = pn.SVIGuide(conjugate).quantiles([0.1587, 0.5], conjugate_problem()[0])["loc"]
    assert middle.abs().max() < 0.15 and (middle - low).tolist() == pytest.approx([0.1, 0.1], rel=0.01)


@pytest.mark.parametrize("make", [kinds.more_features_than_rows, kinds.autoregression], ids=named)
def test_a_likelihood_with_no_maximum_warns(make):
    case = make(30)
    with pytest.warns(pn.WarmStartWarning, match="no maximum.*pn.SVIGuide"):
        pn.MLEGuide(case.model)(*case.args)


def test_dispersed_starts_differ_and_lie_in_the_posterior():
    y, mean, covariance = conjugate_problem()
    strategy = pn.init_to_moment_match(conjugate, y).dispersed
    site = {"name": "loc", "fn": dist.Normal(torch.zeros(2), 1).to_event(1)}
    starts = torch.stack([strategy(site) for _ in range(4)])
    assert len(starts.unique(dim=0)) == 4 and ((starts - mean).abs() < 5 * covariance.diagonal().sqrt()).all()


def test_fifty_thousand_latents_need_no_square_matrix():
    """A dense Hessian would take 20 GB. With c known the posterior of each effect is Gaussian."""
    count = 25_000

    def model(y):
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", count):
            pyro.sample("y", pn.ProjectedNormalC(spread * vector("effect", 2), c=1.0), obs=y)

    x = 2 * torch.randn(count, 2) + torch.randn(count, 2)
    quantiles = pn.SVIGuide(model).quantiles([0.1587, 0.5], pn.normalize(x, c=1.0))
    assert quantiles["spread"][1] == pytest.approx(2, rel=0.05)
    # The log of the spread has a standard deviation of 0.0040, and of 0.0022 given the effects.
    assert 0.001 < quantiles["spread"].log().diff() < 0.01
    low, middle = quantiles["effect"]
    assert (middle - 0.4 * x).std() < 0.05 and (middle - low).median() == pytest.approx(0.2**0.5, rel=0.2)
    assert max(value.numel() for value in pyro.get_param_store().values()) < 25 * count


@pytest.mark.parametrize("steps", [1, 2, 7])
def test_a_chain_has_the_density_that_pyro_gives_it(steps):
    moves = torch.tensor([[0.7, 0.3, 0.0], [0.0, 0.6, 0.4], [0.0, 0.0, 1.0]])

    def model(y):
        emission = pn.ProjectedNormal(pyro.sample("locs", dist.Normal(0.0, 1.0).expand([3, 2]).to_event(2)))
        pyro.sample("y", dist.DiscreteHMM(torch.tensor([0.0, -1.0, -3.0]), moves.log(), emission), obs=y)

    y, locs = pn.normalize(torch.randn(4, steps, 2)), torch.randn(3, 2, requires_grad=True)
    program = Program(model, (y,), {})
    ours = -program.negative_log_joint(program.run({"locs": locs}))
    theirs = poutine.trace(poutine.condition(model, {"locs": locs})).get_trace(y).log_prob_sum()
    torch.testing.assert_close(
        (ours, *torch.autograd.grad(ours, locs)), (theirs, *torch.autograd.grad(theirs, locs))
    )
