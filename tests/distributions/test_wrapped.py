"""Gradients when tensors are wrapped by a subclass with ``__torch_function__``."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO, TraceGraph_ELBO
from pyro.ops.provenance import ProvenanceTensor, detach_provenance, get_provenance

from .cases import Case


class Tagged(torch.Tensor):
    """A subclass with torch's default ``__torch_function__``."""


def everything(d, y):
    torch.default_generator.manual_seed(1)
    results = [d.log_prob(y), d.rsample((2,)), d.mean, d.variance, *d.moments("exact")]
    return [*results, d.entropy()] if d.has_c else results


def weighted_sum(results):
    return torch.cat([detach_provenance(result).flatten() for result in results]).sin().sum()


def test_a_wrapped_argument_changes_no_value_and_no_gradient(case64, monkeypatch):
    monkeypatch.setattr("pyro_projnormal.maths.normalize._WORTH_A_WRITTEN_PASS", 0)
    inputs = case64.params(grad=True)
    inputs["y"] = case64.family(**inputs).sample((3,)).requires_grad_()

    def run(y, **params):
        results = everything(case64.family(**params), y)
        total = weighted_sum(results)
        return results, (float(total.detach()), *torch.autograd.grad(total, [*inputs.values()]))

    expected = run(**inputs)[1]
    for name, value in inputs.items():
        results, found = run(**inputs | {name: ProvenanceTensor(value, frozenset({name}))})
        case64.assert_close(found, expected)
        assert all(get_provenance(result) == {name} for result in (results[:1] if name == "y" else results))
    results, found = run(**{name: value.as_subclass(Tagged) for name, value in inputs.items()})
    case64.assert_close(found, expected)
    assert {type(result) for result in results} == {Tagged}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_trace_graph_elbo_gives_the_gradient_of_the_plain_one(family, dtype):
    case = Case(family, dtype=dtype)
    params = case.params()
    y = family(**params).sample((5,))

    def guide():
        return pyro.sample("k", dist.Bernoulli(0.5))

    def model():
        loc = pyro.param("loc", params["loc"].clone()) + guide()
        pyro.sample("y", family(**params | {"loc": loc}).expand([5]).to_event(1), obs=y)

    gradients = []
    for elbo in (Trace_ELBO(), TraceGraph_ELBO()):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        elbo.loss_and_grads(model, guide)
        gradients.append(pyro.param("loc").grad)
    case.assert_close(*gradients)
