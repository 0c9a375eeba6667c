"""Inputs that are awkward but legal."""

import numpy as np
import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal.distributions import parts_of

from .cases import DTYPES, INTERIOR, Case


@pytest.mark.parametrize("length", [0.0, 1e-8, 1e-4, 1.0, -1.0, 1000.0])
def test_a_mean_on_an_axis_of_any_length(case, length):
    params = case.params(grad=True)
    params["loc"] = torch.tensor([length, 0, 0], dtype=case.dtype, requires_grad=True)
    d = case.family(**params)
    total = d.log_prob(d.rsample((200,))).sum() + d.mean.sum() + d.variance.sum()
    assert total.isfinite()
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, [*params.values()]))


@pytest.mark.parametrize("family", [pn.ProjectedNormal, pn.ProjectedNormalB])
@pytest.mark.parametrize("n", [2, 3, 100])
def test_typed_and_upcast_rows_are_scored_at_their_projection(family, n):
    d = Case(family).make(n)
    y = d.sample((200,))
    for rough in (y.round(decimals=4), y.round(decimals=6), y.float().double()):
        torch.testing.assert_close(
            d.log_prob(rough), d.log_prob(pn.normalize(rough, d.B)), rtol=0, atol=1e-10
        )


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(("n", "c"), [(2, 1e-8), (3, 1e-30), (512, 1.0), (512, 1e-8)])
def test_own_draws_are_valid_and_score_finitely(family, n, c, dtype):
    params = Case(family, "scale", dtype).params(n) | ({"c": c} if family.has_c else {})
    d = family(**params)
    assert d.log_prob(d.sample((200_000 // n,))).isfinite().all()


@pytest.mark.parametrize("family", [pn.ProjectedNormalB, pn.ProjectedNormalBc])
def test_own_draws_are_valid_under_an_ill_conditioned_B_in_float32(family):
    v = pn.normalize(torch.randn(5))
    B = torch.eye(5) + 1e6 * v.outer(v)
    loc = torch.randn(5)
    d = family(1e3 * (loc - v * (v @ loc)), B=B, **({"c": 1e-8} if family.has_c else {}))
    assert d.log_prob(d.sample((5000,))).isfinite().all()


def test_one_dominant_coordinate_among_thousands_stays_inside():
    d = pn.ProjectedNormalC(1000 * torch.eye(1, 4096)[0], c=1e-8)
    assert d.support.check(d.sample((500,))).all()


@pytest.mark.parametrize("k", [1e-25, 1e25])
def test_draws_do_not_underflow_or_overflow_in_an_extreme_gauge(k):
    loc, noise = torch.tensor([1.0, -2.0, 0.5]), torch.randn(5, 3)
    y = parts_of(pn.ProjectedNormal(k * loc, scale=k)).from_noise(noise)
    torch.testing.assert_close(y, pn.normalize(loc + noise))


def test_a_draw_of_exactly_zero_lands_on_the_sphere():
    loc = torch.zeros(2, requires_grad=True)
    y = parts_of(pn.ProjectedNormal(loc)).from_noise(torch.zeros(1, 2))
    assert pn.constraints.sphere.check(y).all() and torch.autograd.grad(y.sum(), loc)[0].isfinite().all()


@pytest.mark.parametrize("family", INTERIOR)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_row_outside_scores_minus_infinity_and_spares_the_gradients(family, dtype):
    case = Case(family, dtype=dtype)
    params = case.params(grad=True)
    d = family(**params, validate_args=False)
    y = d.sample((4,))
    scores = d.log_prob(torch.cat([y, torch.full((1, 3), 5.0), torch.full((1, 3), 1e30)]))
    assert scores[4:].tolist() == [-torch.inf] * 2
    gradients = (
        torch.autograd.grad(v.sum(), [*params.values()], retain_graph=True) for v in (scores, d.log_prob(y))
    )
    case.assert_close(*gradients)


def test_a_row_exactly_on_the_edge_is_outside():
    d = pn.ProjectedNormalC(torch.ones(2), c=1.0, validate_args=False)
    assert d.log_prob(torch.tensor([1.0, 0.0])) == -torch.inf


def test_numbers_arrays_and_integers_are_read_without_rounding():
    d = pn.ProjectedNormalBc(np.array([1.0, 2.0]), scale=0.1, B=torch.eye(2, dtype=torch.int64), c=0.3)
    assert (d.scale.tolist(), d.c.item(), d.B.dtype) == ([0.1, 0.1], 0.3, torch.float64)
    assert pn.ProjectedNormal([1, 2], [[2, 0], [0, 1]]).log_prob(torch.tensor([0, 1])).dtype == torch.float32
