"""Derivatives of ``log_prob`` and ``rsample``, on every path that computes them."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.fx.experimental.proxy_tensor import make_fx

import pyro_projnormal as pn
from pyro_projnormal.distributions import parts_of

from ..derivatives import check_derivatives
from .cases import FORMS, Case

EVERY_MODE = {"check_forward_ad": True, "check_batched_grad": True}


# Which parameters have a batch, and the rows: these shapes choose among the hand-written passes.
@pytest.mark.parametrize(
    ("batched", "rows"),
    [("none", ()), ("none", (4,)), ("loc", (2,)), ("loc", (4, 1)), ("rest", (4, 2))],
    ids=["one", "rows", "loc-per-row", "mixture", "batched-covariance"],
)
def test_log_prob_in_every_parameter_and_the_value(case64, batched, rows):
    single, many = case64.params(grad=True), case64.params(batch=(2,), grad=True)
    params = {"none": single, "loc": single | {"loc": many["loc"]}, "rest": many | {"loc": single["loc"]}}[
        batched
    ]
    y = 0.4 * pn.normalize(torch.randn(*rows, 3, dtype=torch.float64))
    check_derivatives(
        lambda y, *values: case64.rebuild(params, values).log_prob(y), (y, *params.values()), **EVERY_MODE
    )


@pytest.mark.parametrize("batch", [(), (2,)])
def test_rsample_in_every_parameter(case64, batch, monkeypatch):
    monkeypatch.setattr("pyro_projnormal.maths.normalize._WORTH_A_WRITTEN_PASS", 0)
    params = case64.params(batch=batch, grad=True)
    noise = torch.randn(4, *batch, 3, dtype=torch.float64)
    check_derivatives(
        lambda *values: parts_of(case64.rebuild(params, values)).from_noise(noise),
        params.values(),
        **EVERY_MODE,
    )


def test_second_derivatives_where_the_value_depends_on_the_parameters(case64, monkeypatch):
    monkeypatch.setattr("pyro_projnormal.maths.normalize._WORTH_A_WRITTEN_PASS", 0)
    params = case64.params(grad=True)

    def own_score(*values):
        torch.default_generator.manual_seed(1)
        d = case64.rebuild(params, values)
        return d.log_prob(d.rsample((4,)))

    check_derivatives(own_score, params.values())


@pytest.mark.parametrize(("n", "rows"), [(3, 3000), (20, 5), (70, 2), (70, 80)])
def test_shortcuts_chosen_by_size_agree_with_plain_autograd(case64, n, rows):
    params = case64.params(n, grad=True)
    y, weights = case64.family(**params).sample((rows,)), torch.randn(rows, dtype=torch.float64)

    def total(params):
        return (
            case64.family(**params).log_prob(y) @ weights
            + parts_of(case64.family(**params)).from_noise(y).sin().sum()
        )

    value = total(params)
    plain, plain_value = torch.func.grad_and_value(total)(params)
    torch.testing.assert_close(value, plain_value)
    torch.testing.assert_close(torch.autograd.grad(value, list(params.values())), tuple(plain.values()))


@pytest.mark.parametrize("n", [2, 3, 48])
@pytest.mark.parametrize(
    "loc", [(0.0, 0.0), (1e-8, 0.0), (0.0, 2.0), (-30.0, 0.0), (1000.0, 1.0), (-1000.0, 0.0)]
)
def test_derivatives_at_zero_at_right_angles_and_opposite_the_mode(n, loc):
    y = torch.eye(n, dtype=torch.float64)[0]
    loc = torch.tensor([*loc] + [0.0] * (n - 2), dtype=torch.float64, requires_grad=True)
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)

    def score(loc, scale):
        return pn.ProjectedNormal(loc, scale_tril=scale * torch.eye(n, dtype=y.dtype)).log_prob(y)

    # A value of 500,000 leaves finite differences a rounding error near 1e-6 at this step.
    assert gradcheck(score, (loc, scale), eps=1e-4, fast_mode=n > 3)
    assert gradgradcheck(score, (loc, scale), eps=1e-4, fast_mode=n > 3)


@pytest.mark.parametrize("form", ["covariance_matrix", "scale", "cov_factor"])
@pytest.mark.parametrize("length", [1.0, 1000.0])
def test_float32_gradients_follow_float64(form, length):
    params = Case(pn.ProjectedNormal, form, torch.float32).params(12)
    params["loc"] = length * pn.normalize(params["loc"])
    y = pn.ProjectedNormal(**params).sample((50,))
    gradients = []
    for dtype in (torch.float32, torch.float64):
        cast = {name: value.detach().to(dtype).requires_grad_() for name, value in params.items()}
        gradients.append(
            torch.autograd.grad(pn.ProjectedNormal(**cast).log_prob(y).sum(), list(cast.values()))
        )
    for single, double in zip(*gradients, strict=True):
        assert (single - double).norm() < 1e-3 * double.norm()


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("mapped", ["loc", "rest", "all"])
def test_vmap_keeps_the_written_gradients_and_their_derivatives(case64, mapped):
    single, many = case64.params(grad=True), case64.params(batch=(2,), grad=True)
    rows = 0.3 * pn.normalize(torch.randn(2, 4, 3, dtype=torch.float64))
    single["y"], many["y"] = rows[0].clone().requires_grad_(), rows.requires_grad_()
    dims = {k: 0 if mapped == "all" or (k == "loc") == (mapped == "loc") else None for k in single}
    dims["y"] = 0 if mapped == "all" or len(single) == 2 else None
    inputs = tuple((single if dims[name] is None else many)[name] for name in single)

    def score(*values):
        return case64.rebuild(list(single)[:-1], values[:-1]).log_prob(values[-1])

    batched = torch.func.vmap(score, tuple(dims.values()))
    each = [
        score(*(v if d is None else v[i] for v, d in zip(inputs, dims.values(), strict=True)))
        for i in range(2)
    ]
    torch.testing.assert_close(batched(*inputs), torch.stack(each))
    check_derivatives(batched, inputs)


@pytest.mark.parametrize("form", ["identity", "one_scale", "covariance_matrix", "cov_factor"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_recorded_graph_is_right_at_other_values(family, form, dtype, monkeypatch):
    # Most of the time of a recording goes on a fake tensor for each node, which a replay does not read.
    monkeypatch.setattr("torch.fx.experimental.proxy_tensor.set_meta", lambda proxy, value: proxy)
    case = Case(family, form, dtype)
    params = case.params(batch=(4,))
    y = family(**{name: value[0] for name, value in params.items()}).sample((300,)) / 4

    def score(*values):
        return family(**dict(zip(params, values, strict=True)), validate_args=False).log_prob(y).sum()

    def value_and_gradient(run, *values):
        values = [value.detach().requires_grad_() for value in values]
        total = run(*values)
        return total.detach(), *torch.autograd.grad(total.sum(), values)

    graph = make_fx(lambda *values: value_and_gradient(torch.func.vmap(score), *values))(*params.values())
    params["loc"] = params["loc"] * torch.tensor([[0.0], [30.0], [-1e3], [1e5]], dtype=dtype)
    replayed = graph(*params.values())
    for i in range(4):
        expected = value_and_gradient(score, *(value[i] for value in params.values()))
        for found, wanted in zip(replayed, expected, strict=True):
            assert (found[i] - wanted).norm() <= (1e-8 if dtype == torch.float64 else 1e-3) * wanted.norm()


@pytest.mark.parametrize("form", ["identity", "one_scale", "covariance_matrix"])
@pytest.mark.parametrize("length", [0.0, 4.9, 31.0, 60.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_many_rows_that_share_a_short_loc_keep_their_digits(form, length, dtype):
    params = Case(pn.ProjectedNormal, form, dtype).params()
    direction = pn.normalize(params["loc"])
    params["loc"] = length * pn.ProjectedNormal(**params).scale_tril @ direction
    y = pn.ProjectedNormal(**params).sample((3000,))

    def score(params, y):
        return pn.ProjectedNormal(**params, validate_args=False).log_prob(y)

    expected, pull_back = torch.func.vjp(
        lambda p: score(p, y.double()), {k: v.double() for k, v in params.items()}
    )
    found, weights = (
        score({k: v.requires_grad_() for k, v in params.items()}, y),
        torch.rand(3000, dtype=dtype),
    )
    tolerance = 1e-11 if dtype == torch.float64 else 5e-5
    torch.testing.assert_close(found.double(), expected, rtol=tolerance, atol=tolerance)
    gradients = torch.autograd.grad(found, [*params.values()], weights)
    for ours, plain in zip(gradients, pull_back(weights.double())[0].values(), strict=True):
        assert (ours - plain).abs().max() < 3000 * tolerance * 10


def test_a_graph_serves_two_backward_passes_and_the_result_can_be_edited(case64):
    params = case64.params(grad=True)
    d = case64.family(**params)
    result = d.log_prob(d.rsample((5,)))
    result[0] = 0.0
    first = torch.autograd.grad(result.sum(), list(params.values()), retain_graph=True)
    torch.testing.assert_close(torch.autograd.grad(result.sum(), list(params.values())), first)


@pytest.mark.parametrize(("batch", "rows"), [((2,), (1,)), ((2, 1), (4,))])
def test_one_parameter_with_a_batch_that_the_rows_and_the_rest_lack(case64, batch, rows):
    single, many = case64.params(grad=True), case64.params(batch=batch, grad=True)
    y = 0.3 * pn.normalize(torch.randn(*rows, 3, dtype=torch.float64))

    def total(inputs):
        params = {name: inputs[name] for name in single}
        return case64.family(**params, validate_args=False).log_prob(inputs["y"]).sin().sum()

    for name in single:
        inputs = single | {name: many[name], "y": y.requires_grad_()}
        written = torch.autograd.grad(total(inputs), list(inputs.values()))
        torch.testing.assert_close(written, tuple(torch.func.grad(total)(inputs).values()))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("per_row", [(), ("loc",), ("scale",), ("loc", "scale")], ids=str)
def test_a_minibatch_is_scored_as_the_same_rows_in_a_grid_are(form, per_row):
    """Only the first goes through NumPy."""
    case = Case(pn.ProjectedNormal, form)
    single, many = case.params(grad=True), case.params(batch=(6,), grad=True)
    params = {name: (many if name in per_row else single)[name] for name in single}
    y, weights = (
        torch.randn(6, 3, dtype=torch.float64, requires_grad=True),
        torch.randn(6, dtype=torch.float64),
    )
    results = []
    for rows in (y, y[None]):
        value = case.rebuild(params, params.values()).log_prob(rows).flatten()
        results.append((value, *torch.autograd.grad(value, [y, *params.values()], weights)))
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-9)
