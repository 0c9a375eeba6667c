"""Moment matching recovers known parameters."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import pyro_projnormal as pn
from benchmarks.draws import (
    DIMENSIONS,
    SCALES,
    draw_direction,
    draw_pn,
    draw_pn_bc,
    draw_pn_bc_rank1,
    error_percent,
)

from .cases import LOC, SIGMA, assert_same, edges_allowed, every_family, known, rows, truth


def seeded(seed):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("s", SCALES)
@pytest.mark.parametrize("n", DIMENSIONS)
def test_the_papers_grid_is_recovered(n, s):
    params = draw_pn(n, s, seeded(n))
    fit = pn.moment_match(pn.ProjectedNormal(**params).moments("exact"))
    assert fit.converged and fit.log_likelihood is None
    assert all(error_percent(fit.params[name], value) < 1e-4 for name, value in params.items())


@every_family
@pytest.mark.parametrize("method", ["exact", "taylor"])
def test_each_method_inverts_its_own_moments(family, method):
    true = truth(family, covariance=SIGMA / 4)
    fit = pn.moment_match(true.moments(method), family, method=method, **known(family))
    for name, value in fit.params.items():
        torch.testing.assert_close(value, getattr(true, name), rtol=0, atol=1e-5)


def esag():
    across = torch.linalg.qr(LOC[:, None], mode="complete").Q
    return across * torch.tensor([0.2, 0.1, 0.4]).double() @ across.T


@every_family
@pytest.mark.parametrize(
    ("structure", "covariance"),
    [
        ("isotropic", 0.3 * torch.eye(3)),
        ("diagonal", SIGMA.diag().diag()),
        ("esag", esag()),
        (1, 0.2 + SIGMA.diag().diag()),
    ],
)
def test_every_structure_is_recovered(family, structure, covariance):
    true = truth(family, covariance=covariance.double())
    fit = pn.moment_match(true.moments("exact"), family, covariance=structure, **known(family))
    torch.testing.assert_close(fit.distribution.covariance_matrix, true.covariance_matrix, rtol=0, atol=1e-5)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), n=st.sampled_from([3, 6, 12]), s=st.sampled_from(SCALES))
def test_a_rank_one_B_is_recovered(seed, n, s):
    params = draw_pn_bc_rank1(n, s, seeded(seed))
    moments = pn.ProjectedNormalBc(**params).moments("exact")
    fit = pn.moment_match(moments, pn.ProjectedNormalBc, covariance="isotropic", B="rank1")
    assert (
        error_percent(fit.params["B"], params["B"]) < 1e-3 and error_percent(fit.params["c"], params["c"]) < 1
    )


@pytest.mark.parametrize("n", [3, 6])
def test_conditions_determine_a_full_B_beside_a_full_covariance(n):
    generator = seeded(n)
    params = draw_pn_bc(n, 0.5, generator) | {
        "loc": torch.stack([draw_direction(n, generator) for _ in range(8)])
    }
    fit = pn.moment_match(pn.ProjectedNormalBc(**params).moments("exact"), pn.ProjectedNormalBc, B="full")
    torch.testing.assert_close(fit.params, params, rtol=0, atol=1e-5)


def test_the_papers_loss_agrees_with_scipy():
    observed = truth().moments("exact")

    def loss(x):
        mean, covariance = pn.ProjectedNormal(torch.tensor(x), scale=1.0).moments("taylor")
        return float(
            0.2 * (mean - observed.mean).square().sum()
            + 0.8 * (covariance - observed.covariance).square().sum()
        )

    best = minimize(loss, LOC.numpy(), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-14}).x
    params = pn.moment_match(observed, method="taylor", covariance="isotropic", covariance_weight=0.8).params
    np.testing.assert_allclose(params["loc"] / params["scale"], best, atol=1e-5)


@every_family
def test_moments_rounded_to_three_decimals(family):
    rounded = pn.Moments(*(moment.round(decimals=3).tolist() for moment in truth(family).moments("exact")))
    fit = pn.moment_match(rounded, family, **known(family))
    assert fit.converged and error_percent(fit.params["covariance_matrix"], SIGMA) < 0.1


@edges_allowed
def test_rounding_that_leaves_the_covariance_indefinite():
    mean, covariance = (m.round(decimals=3) for m in truth(covariance=SIGMA / 100).moments("exact"))
    assert torch.linalg.eigvalsh(covariance)[0] < 0
    fitted = pn.moment_match(pn.Moments(mean, covariance)).distribution.moments("exact")
    # Rounding three entries by 0.0005 can move an eigenvalue by 0.0015.
    torch.testing.assert_close(fitted, pn.Moments(mean, covariance), rtol=0, atol=0.0015)


def test_batched_moments_are_groups():
    y = truth(loc=torch.stack([LOC, -LOC.flip(0)])).sample((200,))
    moments = pn.Moments(y.mean(0), torch.stack([part.T.cov(correction=0) for part in y.unbind(1)]))
    assert_same(pn.moment_match(moments), pn.moment_match(y.flatten(0, 1), groups=[0, 1] * 200))


@given(cuts=st.lists(st.integers(0, 60), max_size=5).map(sorted), shift=st.sampled_from([0.0, 1e6]))
def test_accumulated_moments_equal_numpys(cuts, shift):
    y, weights = rows(60) + shift, torch.randint(1, 4, (60,))
    total = pn.MomentAccumulator()
    for part, part_weights in zip(y.tensor_split(cuts), weights.tensor_split(cuts), strict=True):
        total.merge(pickle.loads(pickle.dumps(pn.MomentAccumulator().update(part, part_weights))))
    assert total.count == weights.sum()
    np.testing.assert_allclose(total.moments().mean, np.average(y, 0, weights), rtol=1e-12)
    np.testing.assert_allclose(total.moments().covariance, np.cov(y.T, fweights=weights, ddof=0), atol=1e-9)
