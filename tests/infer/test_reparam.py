"""Latent sites under Pyro's own autoguides, hand-written guides and Predictive."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, Predictive, Trace_ELBO, TraceMeanField_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal, init_to_value
from scipy import stats
from torch.distributions import constraints, kl_divergence

import pyro_projnormal as pn

from .helpers import denominator, diagonal_model, every_family, positive, train, truth

FORMS = {
    "dense": {"covariance_matrix": torch.tensor([[1.0, 0.9, 0.0], [0.9, 1.0, 0.1], [0.0, 0.1, 0.3]])},
    "low rank": {
        "cov_factor": torch.tensor([[1.0], [-1.0], [0.5]]),
        "cov_diag": torch.tensor([0.1, 0.2, 0.3]),
    },
}


def reparameterised(fn):
    return poutine.reparam(lambda: pyro.sample("z", fn), {"z": pn.ProjectedNormalReparam()})


@every_family
@pytest.mark.parametrize("form", FORMS)
def test_the_full_covariance_is_kept(family, form):
    loc = torch.tensor([0.5, -0.2, 0.4])
    fn = family(loc, **FORMS[form], **denominator(family))
    z = reparameterised(fn.expand([5000]).to_event(1))()
    x = dist.MultivariateNormal(loc, fn.covariance_matrix).sample((5000,))
    # 8 cases of 3 tests at 1e-5 each: a false alarm about once in 4000 seeds.
    for direction in torch.randn(3, 3):
        assert stats.ks_2samp(z @ direction, pn.normalize(x, **denominator(family)) @ direction).pvalue > 1e-5


@every_family
@pytest.mark.parametrize("form", FORMS)
def test_an_initial_value_is_kept(family, form):
    fn = family(torch.tensor([5.0, -2.0, 4.0]), **FORMS[form], **denominator(family))
    value = pn.normalize(torch.tensor([-1.0, 0.5, -0.2]), **denominator(family))
    model = reparameterised(fn)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        latents = AutoDelta(model, init_to_value(values={"z": value}))()
    torch.testing.assert_close(poutine.condition(model, latents)(), value, atol=1e-4, rtol=0)


@every_family
@pytest.mark.parametrize(
    "wrap", [pn.reparam, lambda m: poutine.reparam(m, {"y": pn.ProjectedNormalReparam()})]
)
def test_observed_sites_are_left_alone_and_can_be_predicted(family, wrap):
    y = truth(family).sample((30,))
    latents = {"loc": torch.ones(3), "scale": torch.ones(3)}
    expected = poutine.trace(poutine.condition(diagonal_model, latents)).get_trace(y, family).log_prob_sum()
    model = wrap(diagonal_model)
    assert poutine.trace(poutine.condition(model, latents)).get_trace(y, family).log_prob_sum() == expected

    guide = AutoNormal(model)
    guide(y, family)
    samples = {name: value.expand(4, 1, 3) for name, value in latents.items()}
    for predict in (Predictive(model, guide=guide, num_samples=4), Predictive(model, samples, parallel=True)):
        simulated = predict(None, family, 7)["y"]
        assert simulated.shape == (4, 7, 3) and truth(family).support.check(simulated).all()


def test_conditioning_from_outside_still_scores_the_data():
    y = truth().sample()
    trace = poutine.trace(poutine.condition(reparameterised(truth()), {"z": y})).get_trace()
    assert trace.log_prob_sum(lambda name, _: name == "z") == truth().log_prob(y)


def test_only_the_sites_that_need_it_are_changed():
    def model():
        pool = positive("pool").diag()
        top = pyro.sample("top", dist.Uniform(1.0, 2.0))
        pyro.sample("below", dist.Uniform(0.0, top))
        pyro.sample("pyros", dist.ProjectedNormal(torch.ones(3)))
        pyro.sample("moving", pn.ProjectedNormalBc(torch.ones(3), B=pool, c=1.0))
        for family in (pn.ProjectedNormal, pn.ProjectedNormalB, pn.ProjectedNormalC, pn.ProjectedNormalBc):
            pyro.sample(family.__name__, truth(family))

    assert poutine.trace(pn.reparam(model)).get_trace().stochastic_nodes == [
        *("pool", "top", "below_free", "pyros_normal", "moving_normal"),
        *("ProjectedNormal_normal", "ProjectedNormalB_normal", "ProjectedNormalC", "ProjectedNormalBc"),
    ]


@pytest.mark.parametrize("family", [pn.ProjectedNormal, pn.ProjectedNormalB])
@pytest.mark.parametrize(
    "run", [lambda model: AutoNormal(model)(), lambda model: MCMC(NUTS(model), 1, 1).run()]
)
def test_a_bare_surface_latent_names_the_fix(family, run):
    with pytest.raises(ValueError, match=r"pn\.reparam\(model\)"):
        run(lambda: pyro.sample("z", truth(family)))


def test_another_distribution_is_refused():
    with pytest.raises(ValueError, match=r"'z' is a .*Normal.*pn\.reparam"):
        reparameterised(dist.Normal(0.0, 1.0))()


@every_family
def test_stock_auto_normal_finds_a_latent(family):
    z = truth(family).sample()

    def model():
        pyro.sample("x", dist.Normal(pyro.sample("z", truth(family)), 0.05).to_event(1), obs=z)

    model = model if family.has_c else pn.reparam(model)
    guide = AutoNormal(model)
    train(model, guide, steps=120, rate=0.2)
    found = Predictive(model, guide=guide, num_samples=100, return_sites=["z"])()["z"]
    torch.testing.assert_close(found.mean(0), z, atol=0.05, rtol=0)


def test_a_float32_direction_has_finite_gradients_when_its_noise_is_exactly_zero():
    loc = torch.zeros(2, requires_grad=True)
    noise = torch.zeros(2, requires_grad=True)
    z = poutine.condition(reparameterised(pn.ProjectedNormal(loc)), {"z_normal": noise})()
    assert z.norm().item() == pytest.approx(1)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(z[0], (loc, noise)))


@every_family
@pytest.mark.parametrize("elbo", [Trace_ELBO, TraceMeanField_ELBO])
def test_a_hand_written_guide_learns_the_prior(family, elbo):
    def model():
        pyro.sample("z", truth(family))

    def distribution():
        scale = pyro.param("scale", torch.ones(3), constraints.positive)
        return family(pyro.param("loc", torch.ones(3)), scale=scale, **denominator(family))

    def guide():
        pyro.sample("z", distribution())

    if family.has_c and elbo is TraceMeanField_ELBO:
        assert elbo().loss(model, guide) == pytest.approx(kl_divergence(distribution(), truth(family)).item())
    train(model, guide, steps=120, rate=0.2, elbo=elbo(num_particles=128, vectorize_particles=True))
    z = truth(family).sample((5000,))
    assert (truth(family).log_prob(z) - distribution().log_prob(z)).mean() < 0.02
