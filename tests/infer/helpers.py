"""Small models and training loops that the inference tests share."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.optim import ClippedAdam

import pyro_projnormal as pn

B = [[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 0.7]]
FAMILIES = [pn.ProjectedNormal, pn.ProjectedNormalC, pn.ProjectedNormalB, pn.ProjectedNormalBc]
every_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)


def denominator(family):
    return ({"B": torch.tensor(B)} if family.has_B else {}) | ({"c": 0.5} if family.has_c else {})


def truth(family=pn.ProjectedNormal):
    return family(torch.tensor([1.0, -0.6, 0.4]), scale=torch.tensor([0.5, 0.3, 0.6]), **denominator(family))


def vector(name, n=3, sd=1.0):
    return pyro.sample(name, dist.Normal(torch.zeros(n), sd).to_event(1))


def positive(name, n=3):
    return pyro.sample(name, dist.LogNormal(-torch.ones(n), 1).to_event(1))


def diagonal_model(y, family=pn.ProjectedNormal, rows=None, batch=None):
    """The gauge is left free, except where c is."""
    loc, scale = vector("loc"), positive("scale")
    with pyro.plate("rows", rows or len(y), subsample_size=batch) as index:
        pyro.sample("y", family(loc, scale=scale, **denominator(family)), obs=None if y is None else y[index])


def start(model, *args):
    """The latents that the warm start gives AutoDelta."""
    return AutoDelta(model, pn.init_to_moment_match(model, *args)).median(*args)


def observed_log_prob(model, values, *args):
    trace = poutine.trace(poutine.condition(model, values)).get_trace(*args)
    return float(trace.log_prob_sum(lambda name, _: name not in values).detach())


def train(model, guide, *args, steps=300, rate=0.03, elbo=None):
    """The losses of SVI. Pyro's validation takes a third of a step's time, so only the two ends have it."""
    svi = SVI(model, guide, ClippedAdam({"lr": rate, "lrd": 0.03 ** (1 / steps)}), elbo or Trace_ELBO())
    losses = []
    for step in range(steps):
        with pyro.validation_enabled(step in (0, steps - 1)):
            losses.append(svi.step(*args))
    return torch.tensor(losses)


def conjugate(y, batch=None):
    """With c known, x is observed, so the posterior of loc is Gaussian."""
    loc = vector("loc", 2, sd=0.2)
    with pyro.plate("rows", len(y), subsample_size=batch) as index:
        pyro.sample(
            "y", pn.ProjectedNormalC(loc, torch.tensor([[1.0, 0.8], [0.8, 1.0]]), c=1.0), obs=y[index]
        )


def conjugate_problem(rows=100):
    covariance = torch.tensor([[1.0, 0.8], [0.8, 1.0]])
    x = dist.MultivariateNormal(torch.tensor([1.0, -0.5]), covariance).sample((rows,))
    posterior = (rows * covariance.inverse() + torch.eye(2) / 0.04).inverse()
    return pn.normalize(x, c=1.0), posterior @ covariance.inverse() @ x.sum(0), posterior
