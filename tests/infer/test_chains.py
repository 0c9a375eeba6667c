"""Chains on Pyro models: non-centring, label switching, and the verdict."""

import importlib
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_projnormal as pn
from pyro_projnormal.infer import cost, space
from pyro_projnormal.infer.model import (
    GaussianLikelihood,
    Program,
    find_label_symmetry,
)
from pyro_projnormal.infer.model.noncentring import from_standard

from .helpers import conjugate, conjugate_problem, vector
from .test_algorithms import assert_uniform

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error::pyro_projnormal.FitWarning"),
]

EFFECTS = {
    "normal": lambda scale: dist.Normal(torch.ones(3), scale).to_event(1),
    "student": lambda scale: dist.StudentT(5.0, torch.ones(3), scale).to_event(1),
    "laplace": lambda scale: dist.Laplace(torch.ones(3), scale).to_event(1),
    "log-normal": lambda scale: dist.LogNormal(torch.ones(3), scale / 1e3).to_event(1),
    "multivariate": lambda scale: dist.MultivariateNormal(torch.ones(3), scale**2 * (torch.eye(3) + 1)),
}


def neals_funnel(effects="normal", subsample_size=None):
    scale = (pyro.sample("v", dist.Normal(0.0, 3.0)) / 2).exp()
    with pyro.plate("groups", 3, subsample_size=subsample_size):
        pyro.sample("x", EFFECTS[effects](scale))


@pytest.mark.parametrize("arguments", [*[(name,) for name in EFFECTS], ("normal", 2)], ids=str)
def test_a_centred_funnel_is_sampled_to_its_neck(arguments):
    posterior = pn.posterior(neals_funnel, *arguments, num_samples=2000)
    assert posterior.converged and posterior.samples["x"].shape == (2000, 3, 3)
    assert_uniform(stats.norm(0, 3).cdf(posterior.samples["v"]))


def test_a_funnel_that_is_left_centred_is_not_passed(monkeypatch):
    monkeypatch.setattr(space, "scale_of", lambda site: None)
    with pytest.warns(pn.FitWarning, match="not converged"):
        assert not pn.posterior(neals_funnel, method="hmc", max_steps=120).converged


@pytest.mark.parametrize("effects", ["normal", "multivariate"])
def test_a_standardised_gaussian_site_is_standard_given_its_scale(effects):
    """With a Gaussian likelihood the conditional is known, and so is the Jacobian, by autograd."""
    fn, likelihood = (
        EFFECTS[effects](torch.tensor(0.7)),
        GaussianLikelihood(torch.rand(3) * 9, torch.randn(3)),
    )
    prior = torch.eye(3) / 0.49 if effects == "normal" else fn.precision_matrix
    covariance = (prior + likelihood.precision.diag()).inverse()
    mean, log_widths = from_standard({"fn": fn}, torch.zeros(3), likelihood)
    root = torch.func.jacrev(lambda z: from_standard({"fn": fn}, z, likelihood)[0])(torch.zeros(3))
    torch.testing.assert_close(mean, covariance @ (prior.sum(1) + likelihood.information))
    torch.testing.assert_close(root @ root.T, covariance)
    torch.testing.assert_close(log_widths.sum(), root.logdet())


@pytest.mark.parametrize("method", ["svi", "hmc"])
def test_the_diagnostics_are_those_of_the_draws(method):
    arviz = pytest.importorskip("arviz")
    posterior = pn.posterior(conjugate, conjugate_problem()[0], method=method, num_samples=600, num_chains=3)
    data = posterior.to_arviz()
    assert posterior.converged and data.posterior["loc"].shape == (3, 200, 2)
    assert posterior.diagnostics["r_hat"] == pytest.approx(float(arviz.rhat(data)["loc"].max()))
    assert posterior.diagnostics["ess"] == pytest.approx(float(arviz.ess(data)["loc"].min()))
    assert posterior.diagnostics["divergences"] == 0 and "tail ESS" in posterior.summary()
    assert posterior.exact and posterior.method == method and "by hmc" in posterior.summary()
    statistics = data.sample_stats
    assert statistics["diverging"].shape == (3, 200) and not statistics["diverging"].any()
    # The kinetic energy in two dimensions is a standard exponential. This is four errors of 600 draws.
    assert float((statistics["energy"] + statistics["lp"]).mean()) == pytest.approx(1, abs=0.17)


def test_a_second_mode_is_reported_unless_a_start_is_given():
    def model():
        pyro.sample(
            "y", dist.Normal(vector("root", 1, sd=2).square(), 0.2).to_event(1), obs=torch.tensor([4.0])
        )

    with pytest.warns(pn.FitWarning, match="different modes"):
        assert pn.posterior(model, max_steps=110).diagnostics["r_hat"] > 1.05
    assert (pn.posterior(model, init={"root": -torch.ones(1)}).samples["root"] < 0).all()


def test_a_model_that_branches_on_a_value_is_sampled_right():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("narrow above 0", -1.5 * x * x if x > 0 else 0 * x)

    # Half-normals of scales 1 and 1/2. Four errors of 400 effective draws are 0.094.
    posterior = pn.posterior(model, method="hmc", max_steps=700)
    assert (posterior.samples["x"] > 0).double().mean() == pytest.approx(1 / 3, abs=0.094)


def test_a_dear_model_gets_an_approximation_that_says_so(monkeypatch):
    monkeypatch.setattr(cost, "MINUTE", 1e-3)
    posterior = pn.posterior(conjugate, conjugate_problem()[0])
    assert posterior.diagnostics.keys() == {"pareto_k", "kl"} and posterior.num_chains == 1
    assert "approximation" in posterior.message and "method='hmc'" in posterior.message
    assert posterior.converged and not posterior.exact and posterior.ran == "svi"
    assert "another mode" in posterior.message


def test_chains_stop_when_their_budget_is_spent(monkeypatch):
    def banana():
        pyro.sample("x", dist.Normal(pyro.sample("v", dist.Normal(0.0, 3.0)) ** 2, 0.1))

    budget = cost.Budget(0.25)
    monkeypatch.setattr(
        importlib.import_module("pyro_projnormal.infer.posterior"), "open_budget", lambda *_: budget
    )
    with pytest.warns(pn.FitWarning, match="not converged"):
        posterior = pn.posterior(banana, method="hmc")
    assert posterior.samples["v"].shape == (1000,) and not posterior.exact and -0.03 < budget.left() < 0.2


@pytest.mark.parametrize("method", ["svi", "hmc"])
def test_a_deadline_that_has_passed_ends_the_fit_and_is_named(method):
    with pytest.warns(pn.FitWarning, match="Raise max_seconds"):
        posterior = pn.posterior(conjugate, conjugate_problem()[0], method=method, max_seconds=1e-9)
    assert posterior.samples["loc"].shape == (1000, 2) and posterior.ran == method


def test_a_clock_learns_the_pace_of_the_machine(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(cost, "time", SimpleNamespace(monotonic=lambda: now[0]))
    clock = cost.Clock(10)
    clock.spend(1.0)
    now[0] += 4
    clock.spend(1.0)
    assert clock.left() == pytest.approx(6 / 4) and not clock.is_out_of_time()


def test_an_operation_is_weighed_by_its_kind():
    x = torch.rand(1000)
    seconds = [cost.count_work(function)[1] for function in (x.neg, x.exp, x.lgamma)]
    assert seconds[0] < seconds[1] < seconds[2]


def test_without_a_compiler_the_chains_go_on(monkeypatch):
    def refuse(*args, **kwargs):
        raise RuntimeError("No working C++ compiler found")

    y = conjugate_problem()[0]
    monkeypatch.setattr(torch, "compile", refuse)
    with pytest.warns(UserWarning, match=r"compile=True was not used.*C\+\+"):
        posterior = pn.posterior(conjugate, y, compile=True)
    assert posterior.exact and torch.equal(
        posterior.samples["loc"], pn.posterior(conjugate, y).samples["loc"]
    )


def hidden_markov(y):
    moves = pyro.sample("moves", dist.Dirichlet(torch.ones(3, 3)).to_event(1))
    emission = dist.Normal(pyro.sample("loc", dist.Normal(torch.zeros(3, 3), 3).to_event(2)), 1).to_event(1)
    pyro.sample("y", dist.DiscreteHMM(torch.zeros(3), moves.log(), emission), obs=y)


def test_switched_labels_are_put_back():
    program = Program(hidden_markov, (torch.randn(20, 3),), {})
    values = {
        "moves": dist.Dirichlet(300 * (1 + torch.rand(3, 3))).sample((50,)),
        "loc": 3 * torch.randn(3, 3) + 0.1 * torch.randn(50, 3, 3),
    }
    symmetry = find_label_symmetry(program, values)
    assert symmetry.dims == {"moves": (1, 2), "loc": (1,)}
    orders, draws = torch.rand(50, 3).argsort(), torch.arange(50)[:, None]
    switched = {
        "moves": values["moves"][draws[..., None], orders[..., None], orders[:, None]],
        "loc": values["loc"][draws, orders],
    }
    torch.testing.assert_close(
        symmetry.relabelled(switched, values), symmetry.permuted(values, orders.sort().values)
    )


def test_components_with_priors_of_their_own_keep_their_labels():
    def model(y):
        loc = pyro.sample("loc", dist.Normal(torch.tensor([-1.0, 1.0]), 1).to_event(1))
        pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(loc, 1)), obs=y)

    assert (
        find_label_symmetry(Program(model, (torch.zeros(()),), {}), {"loc": torch.tensor([[0.3, 1.0]])})
        is None
    )


def test_a_pair_that_no_mixture_uses_keeps_its_labels():
    def model(y):
        pair = vector("pair", 2)
        pyro.sample("y", dist.Normal(pair.sum(), 1 + 3 * pyro.sample("outlier", dist.Bernoulli(0.1))), obs=y)

    assert find_label_symmetry(Program(model, (torch.ones(()),), {}), {"pair": torch.randn(1, 2)}) is None


def test_a_mode_that_is_low_but_wide_is_not_dropped():
    def model():
        parts = dist.Normal(torch.tensor([[0.0], [6.0]]).expand(2, 3), torch.tensor([[0.05], [1.0]]))
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts.to_event(1)))

    with pytest.warns(pn.FitWarning, match="not converged"):
        pn.posterior(model, max_steps=120)


def test_a_von_mises_site_is_kept_to_one_turn():
    def model():
        pyro.sample(
            "y", dist.VonMises(pyro.sample("t", dist.VonMises(0.0, 1e-6)), 1.0), obs=torch.tensor(2.5)
        )

    t = pn.posterior(model).samples["t"]
    assert t.max() - t.min() <= 2 * np.pi
    assert_uniform(stats.vonmises(1.0).cdf(((t - 2.5 + np.pi) % (2 * np.pi) - np.pi).numpy()))


def test_a_model_with_a_random_param_is_sampled():
    def model():
        loc = pyro.sample("loc", dist.Normal(pyro.param("centre", torch.randn(())), 1.0))
        pyro.sample("y", dist.Normal(loc, 1.0), obs=torch.tensor(4.0))

    posterior = pn.posterior(model, num_samples=2)
    assert "r_hat" in posterior.diagnostics and posterior.params["centre"] == pytest.approx(4, abs=0.1)
