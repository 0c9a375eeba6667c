"""What is asked of each object that 068ae5b stored: once by that release, and again by the tests.

The pickles name the models and classes of this module, so those must stay here.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine

import pyro_projnormal as pn

from . import answers as first
from .answers import attempt


def direction_model(y):
    """A latent direction, a parameter and a deterministic site."""
    direction = pyro.sample("direction", pn.ProjectedNormal(y.new_ones(3)))
    length = pyro.param("length", y.new_tensor(2.0), constraint=dist.constraints.positive)
    loc = pyro.deterministic("loc", length * direction)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pn.ProjectedNormal(loc), obs=y)


def loc_model(y):
    loc = pyro.sample("loc", dist.Normal(y.new_zeros(3), 5.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pn.ProjectedNormal(loc), obs=y)


class OwnFamily(pn.ProjectedNormal):
    """A user's subclass."""


class OwnPopulation(pn.PopulationModel):
    """A user's subclass."""


def attributes(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def of_frame(frame):
    numbers = frame.select_dtypes("number")
    columns = {str(name): torch.tensor(numbers[name].to_numpy(dtype=float)) for name in numbers}
    return {"index": [str(label) for label in frame.index], "columns": columns}


def of_value(thing, _):
    return [type(thing).__name__, repr(thing)]


def of_counts(d, counts):
    names = "loc total_count mean variance"
    return attributes(d, names) | {"log_prob": d.log_prob(counts), "draws": list(d.sample((2,)).shape)}


def of_fit(fit, y):
    return first.of_fit(fit, y) | attributes(fit, "columns edges cautions")


def of_mixture(fit, y):
    names = "components proportions params log_likelihood aic bic num_parameters bics converged message"
    return attributes(fit, f"{names} covariance columns") | {
        "fitted": [fit.fitted.rows, fit.fitted.weights],
        "log_prob": [fit.log_prob(y), fit.distribution.log_prob(y)],
        "predict": [fit.predict(y), fit.predict_proba(y)],
        "summary": fit.summary(),
        "repr": repr(fit),
    }


def of_check(check, _):
    return attributes(check, "statistic pvalue replicates feature message levels observed simulated")


def of_posterior(posterior, args):
    def predicted():
        return {name: list(draws.shape) for name, draws in posterior.predict(*args).items()}

    names = "samples params method converged message diagnostics steps num_chains"
    exported = posterior.to_arviz()
    return attributes(posterior, names) | {
        "predict": attempt(predicted),
        "arviz": [torch.tensor(variable.values) for variable in exported.posterior.values()],
        "observed": torch.tensor(exported.observed_data["y"].values),
        "table": "site" in posterior.summary(),
    }


def of_population_posterior(posterior, given):
    responses, conditions = given
    names = "conditions neurons columns draws responses codes method converged steps message"
    return attributes(posterior, names) | {
        "family": posterior.family.__name__,
        "tuning": repr(posterior.tuning),
        "log_prob": posterior.log_prob(responses, conditions),
        "predict_proba": posterior.predict_proba(responses),
        "mean_response": posterior.mean_response(),
        "fano_factors": posterior.fano_factors(conditions),
        "sample": list(posterior.sample(conditions).shape),
    }


def log_joint(model, given):
    """The model's log density at given values of its latent sites."""
    args, values = given
    return float(poutine.trace(poutine.condition(model, values)).get_trace(*args).log_prob_sum())


def of_population_model(model, given):
    found = attributes(model, "rank B normalize noise_floor") | {"tuning": repr(model.tuning)}
    return found | {"class": type(model).__name__, "log_joint": log_joint(model, given)}


def of_regression(regression, table):
    found = attributes(regression, "formula unit covariance") | {"priors": repr(regression.priors)}
    return found | {"y": regression.model(table).y}


def of_regression_model(model, given):
    return {"log_joint": log_joint(model, given), "coefficients": model.coefficients(given[1])}


def of_regression_fit(fit, table):
    names = "formula unit method signed discrete converged message log_likelihood aic bic samples directions"
    return attributes(fit, names) | {
        "predict": fit.predict(table),
        "log_prob": fit.log_prob(table),
        "loc": fit.distribution(table).loc,
        "coefficients": of_frame(fit.coefficients()),
        "effects": of_frame(fit.effects(*fit.discrete[:1])),
        "table": of_frame(fit.table),
    }


def of_guide(guide, y):
    found = {"median": guide.median(y)}
    if isinstance(guide, pn.SVIGuide):
        found["quantiles"] = guide.quantiles([0.1, 0.9], y)["offset"]
    pyro.set_rng_seed(0)
    found["draw"] = {name: value.detach().clone() for name, value in guide(y).items()}
    svi = pyro.infer.SVI(first.model, guide, pyro.optim.Adam({"lr": 0.01}), pyro.infer.Trace_ELBO())
    return found | {"losses": [svi.step(y) for _ in range(2)]}


def of_new_guide(guide, y):
    """One that has not been called. Where it starts is free to improve."""
    return {name: list(value.shape) for name, value in guide(y).items()}


def of_strategy(strategy, y):
    values = pyro.infer.autoguide.AutoDelta(direction_model, strategy)(y)
    return {name: value.detach() for name, value in values.items()}


def of_dispersed(strategy, y):
    return attempt(lambda: of_new_guide(pyro.infer.autoguide.AutoDelta(loc_model, strategy), y))


def of_reparam(reparam, y):
    return sorted(poutine.trace(poutine.reparam(direction_model, {"direction": reparam})).get_trace(y).nodes)


def of_reparameterised(model, y):
    return sorted(poutine.trace(model).get_trace(y).nodes)


def of_store(state, given):
    pyro.get_param_store().set_state(state)
    return first.of_store(*given)


def of_first_kinds(thing, y):
    return first.answers(thing, y)
