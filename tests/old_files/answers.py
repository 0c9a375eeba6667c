"""What is asked of each stored object: once by the release that stored it, and again by the tests."""

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import Distribution, Transform, kl_divergence, transform_to
from torch.distributions.constraints import Constraint

import pyro_projnormal as pn

PARAMETERS = ["loc", "covariance_matrix", "scale_tril", "precision_matrix", "scale", "cov_factor", "cov_diag"]
GUIDES = {
    "dense": lambda: pn.SVIGuide(model),
    "low rank": lambda: pn.SVIGuide(model, rank=2),
    "mean field": lambda: pn.SVIGuide(model, rank=0),
    "mle": lambda: pn.MLEGuide(model),
    "map": lambda: pn.MLEGuide(model, use_prior=True),
}


def answers(thing, y):
    """Plain data. ``y`` holds rows that the object can take."""
    for kind, ask in (
        (Distribution, of_distribution),
        (Constraint, lambda support, y: [support.check(y), support.check(9 * y), transform_to(support)(y)]),
        (Transform, lambda transform, y: [transform(y), transform.inv(transform(y))]),
        (pn.Moments, lambda moments, _: [moments.mean, moments.covariance]),
        (pn.Fit, of_fit),
        (pn.MomentAccumulator, of_accumulator),
        (pn.PopulationPosterior, of_posterior),
        (pn.PopulationModel, lambda model, _: [model.family.__name__, model.rank, model.B]),
    ):
        if isinstance(thing, kind):
            return ask(thing, y)
    raise TypeError(thing)


def attempt(call):
    try:
        return call()
    except (AttributeError, NotImplementedError, ValueError):
        return "refused"


def of_distribution(d, y):
    found = {name: attempt(lambda name=name: getattr(d, name)) for name in [*PARAMETERS, "B", "c", "mode"]}
    torch.manual_seed(0)
    return found | {
        "draws": d.rsample((2,)),
        "log_prob": d.log_prob(y),
        "expanded": d.expand((1, *d.batch_shape)).log_prob(y),
        "support": d.support.check(y),
        "moments": [d.mean, d.variance, *d.moments(), *d.moments("exact")],
        "entropy": attempt(d.entropy),
        "kl": attempt(lambda: kl_divergence(d, d)),
    }


def of_fit(fit, y):
    names = ["params", "groups", "converged", "message", "iterations", "num_parameters"]
    names += ["log_likelihood", "aic", "bic"]
    return {name: getattr(fit, name) for name in names} | {
        "log_prob": fit.distribution.log_prob(y.unsqueeze(-2)),
        "standard_errors": attempt(fit.standard_errors),
        "summary": fit.summary(),
        "repr": repr(fit),
    }


def of_accumulator(accumulator, y):
    before = [accumulator.count, attempt(lambda: list(accumulator.moments()))]
    merged = pn.MomentAccumulator().merge(accumulator)
    return [before, list(merged.update(y).moments()), list(accumulator.update(y).moments())]


def of_posterior(posterior, y):
    names = ["conditions", "neurons", "draws", "method", "converged", "steps", "message"]
    labels = [posterior.conditions[i % 2] for i in range(len(y))]
    return {name: getattr(posterior, name) for name in names} | {
        "family": posterior.family.__name__,
        "log_prob": posterior.log_prob(y, labels),
        "predict_proba": posterior.predict_proba(y),
        "predict": posterior.predict(y),
        "mean_response": posterior.mean_response(),
        "sample": list(posterior.sample(labels).shape),
        "summary": posterior.summary(),
    }


def model(y):
    """A latent direction, a positive site, a plate of latents and a Cholesky factor."""
    direction = pyro.sample("direction", pn.ProjectedNormal(y.new_ones(3)))
    length = pyro.sample("length", dist.LogNormal(y.new_ones(()), 1.0))
    tril = pyro.sample("tril", dist.LKJCholesky(3, y.new_tensor(2.0)))
    with pyro.plate("groups", 2):
        offset = pyro.sample("offset", dist.Normal(y.new_zeros(3), 0.5).to_event(1))
    with pyro.plate("rows", len(y)):
        loc = length * direction + offset[torch.arange(len(y)) % 2]
        pyro.sample("y", pn.ProjectedNormal(loc, scale_tril=tril), obs=y)


def of_store(kind, y):
    """What a new guide makes of the parameter store, and how training goes on from there."""
    guide = GUIDES[kind]()
    found = {"median": guide.median(y)}
    pyro.set_rng_seed(0)
    found["draw"] = {name: value.detach().clone() for name, value in guide(y).items()}
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), pyro.infer.Trace_ELBO())
    found["losses"] = [svi.step(y) for _ in range(3)]
    return found | {"names": sorted(pyro.get_param_store().keys())}
