"""Autocast, ``torch.export`` and ``torch.compile``, as a network's head meets them."""

import pytest
import torch
from torch.distributions import kl_divergence

import pyro_projnormal as pn

from .cases import FAMILIES, FORMS, Case

recent = pytest.mark.skipif(torch.__version__ < "2.13", reason="older compilers break the graph")


@pytest.fixture(autouse=True)
def _validation_back_on():
    """torch's compiler turns validation off for the whole process."""
    yield
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture(autouse=True)
def _no_stack_traces(monkeypatch):
    """A tracer would record the whole stack of pytest for each node."""
    monkeypatch.setattr("torch.fx.config.do_not_emit_stack_traces", True, raising=False)


def everything(d, y):
    torch.default_generator.manual_seed(1)
    results = [d.log_prob(y), d.rsample((700,)), d.mean, d.variance, d.covariance_matrix, d.precision_matrix]
    results += [pn.normalize(d.loc, d.B, d.c), torch.distributions.transform_to(d.support)(d.loc)]
    return [*results, d.entropy(), kl_divergence(d, d)] if d.has_c else results


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16], ids=str)
def test_under_autocast_half_precision_is_computed_in_float32(family, form, half):
    params = Case(family, form, half).params(grad=True)
    wide = {name: value.detach().float().requires_grad_() for name, value in params.items()}
    y = family(**wide).sample((500,))
    with torch.autocast("cpu", half):
        found = everything(family(**params), y)
    expected = everything(family(**wide), y)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    gradients = torch.autograd.grad(found[0].mean(), [*params.values()])
    torch.testing.assert_close(
        gradients, [g.to(half) for g in torch.autograd.grad(expected[0].mean(), [*wide.values()])]
    )


def test_a_backward_pass_inside_autocast_and_a_value_in_half_precision():
    params = Case(pn.ProjectedNormal, dtype=torch.float32).params(grad=True)
    y = pn.normalize(torch.randn(500, 3)).bfloat16()

    def gradient():
        return torch.autograd.grad(pn.ProjectedNormal(**params).log_prob(y).sum(), [*params.values()])

    with torch.autocast("cpu", torch.bfloat16):
        found = gradient()
    torch.testing.assert_close(found, gradient(), rtol=0, atol=0)


def test_the_functions_beside_the_families_also_compute_in_float32():
    A, loc, rows = torch.eye(3).bfloat16(), torch.randn(3).bfloat16(), torch.randn(20, 3)
    with torch.autocast("cpu", torch.bfloat16):
        found = pn.enclose(A, rows), *pn.isotropic_moments(loc, 0.5)
    expected = pn.enclose(A.float(), rows), *pn.isotropic_moments(loc.float(), 0.5)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


class Head(torch.nn.Module):
    def __init__(self, read, family):
        super().__init__()
        self.read, self.family = read, family

    def forward(self, y, params):
        return self.read(self.family(**params), y)


def inputs(case, size):
    params = case.params(batch=(size,))
    return case.family(**params).sample(), params


def check_export(case, read):
    head, size = Head(read, case.family), torch.export.Dim("size")
    y, params = inputs(case, 8)
    shapes = {0: size}, dict.fromkeys(params, {0: size})  # noqa: RUF024
    exported = torch.export.export(head, (y, params), dynamic_shapes=shapes).module()
    for rows in (3, 600):
        other = inputs(case, rows)
        torch.manual_seed(0)
        found = exported(*other)
        torch.manual_seed(0)
        case.assert_close(found, head(*other))


def check_compile(case, read):
    torch.compiler.reset()
    head, graphs = Head(read, case.family), []
    compiled = torch.compile(
        head, backend=lambda graph, _: graphs.append(graph) or graph, dynamic=True, fullgraph=True
    )
    for rows in (8, 21, 600):
        other = inputs(case, rows)
        torch.manual_seed(0)
        found = compiled(*other)
        torch.manual_seed(0)
        case.assert_close(found, head(*other))
    assert len(graphs) == 1


def score_and_draw(d, y):
    return d.log_prob(y), d.rsample((2,))


def score_own_draws(d, y):
    return d.log_prob(d.rsample((2,)))


# Tracing is slow, so each form is taken once, and each family at least once: they share the code for Σ.
@recent
@pytest.mark.parametrize(("i", "form"), [*enumerate(FORMS)])
def test_one_graph_serves_every_batch_size(i, form):
    check = check_compile if i in (0, 2, 3) else check_export
    check(Case(FAMILIES[i % 4], form, torch.float32), score_and_draw)


@recent
def test_one_graph_scores_draws_that_have_a_sample_dimension():
    check_compile(Case(pn.ProjectedNormal, "identity", torch.float32), score_own_draws)


@recent
@pytest.mark.parametrize("check", [check_export, check_compile])
def test_what_an_autoencoder_reads_is_in_the_graph_too(check):
    def read(d, y):
        prior = pn.SphericalUniform(y.shape[-1])
        return d.mode, d.mean, d.entropy(), kl_divergence(d, prior), prior.log_prob(pn.normalize(y))

    check(Case(pn.ProjectedNormal, "one_scale", torch.float32), read)


@recent
def test_the_kl_to_a_prior_that_the_rows_share_is_compiled():
    def read(d, y):
        return kl_divergence(d, pn.ProjectedNormalC(y.new_zeros(3), scale_tril=2 * torch.eye(3), c=1.0))

    check_compile(Case(pn.ProjectedNormalC, "scale_tril", torch.float32), read)
