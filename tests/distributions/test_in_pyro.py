"""The distributions and their supports inside Pyro's handlers."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions.util import detach
from pyro.infer import SVI, JitTrace_ELBO, Predictive, Trace_ELBO, TraceEnum_ELBO

import pyro_projnormal as pn

from .cases import Case


def no_guide(*args):
    pass


def test_plates_subsampling_condition_and_predictive(case):
    d = case.make(batch=(2, 1))

    def model(subsample=None):
        with pyro.plate("groups", 2, dim=-2), pyro.plate("rows", 6, subsample=subsample, dim=-1):
            return pyro.sample("y", d)

    y, rows = model(), torch.tensor([1, 4])
    assert y.shape == (2, 6, 3)
    trace = poutine.trace(poutine.condition(model, {"y": y[:, rows]})).get_trace(rows)
    case.assert_close(trace.log_prob_sum(), 3 * d.log_prob(y[:, rows]).sum())
    assert Predictive(model, {}, num_samples=4, parallel=True)()["y"].shape == (4, 2, 6, 3)


def test_enumeration_sums_a_mixture(case):
    params, locs = case.params(), torch.randn(2, 3, dtype=case.dtype, requires_grad=True)
    weights = torch.tensor([0.3, 0.7], dtype=case.dtype)
    y = case.family(**params).sample((5,))

    def model():
        with pyro.plate("rows", 5):
            k = pyro.sample("k", dist.Categorical(weights), infer={"enumerate": "parallel"})
            pyro.sample("y", case.family(**params | {"loc": locs[k]}), obs=y)

    loss = TraceEnum_ELBO(max_plate_nesting=1).differentiable_loss(model, no_guide)
    expected = -(case.family(**params | {"loc": locs}).log_prob(y[:, None]).exp() @ weights).log().sum()
    case.assert_close(loss, expected)
    case.assert_close(torch.autograd.grad(loss, locs), torch.autograd.grad(expected, locs))


@pytest.mark.parametrize("how", ["handler", "method", "obs_mask"])
def test_masked_rows_of_nan_and_zeros_equal_dropped_rows(case, how):
    params = case.params(grad=True)
    d = case.family(**params, validate_args=False)
    y, keep = d.sample((7,)), torch.tensor([True, False, True, False, False, True, False])
    y[1], y[3], y[4, 0], y[6, 1] = torch.nan, 0.0, torch.nan, torch.inf

    def model():
        with pyro.plate("rows", 7), poutine.mask(mask=keep if how == "handler" else True):
            options = {"obs_mask": keep} if how == "obs_mask" else {}
            return pyro.sample("y", d.mask(keep) if how == "method" else d, obs=y, **options)

    trace = poutine.trace(model).get_trace()
    masked, dropped = trace.log_prob_sum(lambda name, _: name != "y_unobserved"), d.log_prob(y[keep]).sum()
    case.assert_close(masked, dropped)
    case.assert_close(
        *(torch.autograd.grad(v, [*params.values()], retain_graph=True) for v in (masked, dropped))
    )
    if how == "obs_mask":
        assert d.support.check(trace.nodes["_RETURN"]["value"]).all()


def test_detach_cuts_every_gradient(case):
    d = case.family(**case.params(grad=True))
    assert d.rsample().requires_grad and not d.sample().requires_grad
    assert not detach(d).log_prob(d.sample()).requires_grad


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_compiled_and_vectorised_elbos_equal_the_plain_one(family):
    params = Case(family, dtype=torch.float32).params()
    y = family(**params).sample((20,))

    def model(y):
        with pyro.plate("rows", 20):
            pyro.sample("y", family(**params | {"loc": pyro.param("loc", torch.ones(3))}), obs=y)

    losses = []
    vectorised = Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=1)
    for elbo in (Trace_ELBO(), JitTrace_ELBO(ignore_jit_warnings=True), vectorised):
        pyro.clear_param_store()
        svi = SVI(model, no_guide, pyro.optim.SGD({"lr": 0.01}), elbo)
        with torch.jit.optimized_execution(False):
            losses.append([svi.step(y) for _ in range(3)])
    assert losses[0][2] < losses[0][0]
    assert losses[1] == pytest.approx(losses[0], rel=1e-5) and losses[2] == pytest.approx(losses[0], rel=1e-5)


def test_a_constrained_param_trains_and_survives_saving(family, tmp_path):
    d = Case(family).make()
    start, target = d.sample((2,))
    kept = start.clone()

    def model():
        pyro.factor("pull", -(pyro.param("p", start, constraint=d.support) - target).square().sum())

    svi = SVI(model, no_guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    losses = [svi.step() for _ in range(40)]
    trained = pyro.param("p").detach()
    assert losses[-1] < losses[0] / 4 and d.support.check(trained) and torch.equal(start, kept)
    pyro.get_param_store().save(str(tmp_path / "store.pt"))
    pyro.clear_param_store()
    pyro.get_param_store().load(str(tmp_path / "store.pt"))
    assert torch.equal(pyro.param("p"), trained)


def test_a_param_that_starts_outside_is_refused():
    with pytest.raises(ValueError, match="radius 2"):
        pyro.param("p", torch.tensor([2.0, 0.0]), constraint=pn.constraints.open_ball)


def test_pyros_validation_switch_is_obeyed():
    with pyro.validation_enabled(False):
        assert pn.ProjectedNormalC(torch.ones(2), c=1.0).log_prob(torch.ones(2)) == -torch.inf
    assert not issubclass(pn.ProjectedNormal, dist.ProjectedNormal)  # Its reparameteriser would drop Σ.
