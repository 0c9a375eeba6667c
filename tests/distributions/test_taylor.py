"""The Taylor moments against the paper's formulas, one element at a time."""

import warnings
from itertools import product

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_projnormal as pn

from ..derivatives import check_derivatives
from .cases import FAMILIES, Case, covariance_of


def by_elements(mu, sigma, B, c):
    root = scipy.linalg.sqrtm(B)
    mu, sigma, n = root @ mu, root @ sigma @ root, len(mu)
    mean, second = np.empty(n), np.empty((n, n))
    for i in range(n):
        others = np.arange(n) != i
        m, s = mu[others], sigma[np.ix_(others, others)]
        z, var_z = np.trace(s) + m @ m + c, 2 * np.trace(s @ s) + 4 * m @ s @ m
        cov_xz = 2 * (mu @ sigma[:, i] - mu[i] * sigma[i, i])
        terms = sigma[i, i] / 2 * -3 * mu[i] * z + var_z / 2 * 3 * mu[i] / 4 + cov_xz * (mu[i] ** 2 - z / 2)
        mean[i] = mu[i] / np.sqrt(mu[i] ** 2 + z) + terms / (mu[i] ** 2 + z) ** 2.5
    d, var_d = np.trace(sigma) + mu @ mu + c, 2 * np.trace(sigma @ sigma) + 4 * mu @ sigma @ mu
    for i, j in product(range(n), repeat=2):
        pick = np.zeros((n, n))
        pick[i, j] += 0.5
        pick[j, i] += 0.5
        n_ij = sigma[i, j] + mu[i] * mu[j]
        cov_nd = 2 * np.trace(sigma @ pick @ sigma) + 4 * mu @ pick @ sigma @ mu
        second[i, j] = n_ij / d * (1 - cov_nd / (n_ij * d) + var_d / d**2)
    back = np.linalg.inv(root)
    return back @ mean, back @ second @ back


@pytest.mark.parametrize("n", [2, 6])
def test_moments_are_the_papers(case, n):
    params = case.params(n)
    d = case.family(**params)
    arrays = (t.double().numpy() for t in (params["loc"], covariance_of(params), d.B, d.c))
    mean, second = (torch.tensor(moment, dtype=case.dtype) for moment in by_elements(*arrays))
    case.assert_close((d.mean, d.moments().mean, d.moments().second_moment), (mean, mean, second))
    case.assert_close(d.variance, (second.diagonal() - mean**2).clamp(min=0))
    case.assert_close(d.stddev**2, d.variance)


@pytest.mark.parametrize("length", [0.0, 1.0])
@pytest.mark.parametrize("b", [0.0, 2.0])
def test_gradients_hold_at_zero_and_at_tied_eigenvalues(family, length, b):
    eye, v = torch.eye(3, dtype=torch.float64), torch.tensor([0.6, 0.0, 0.8], dtype=torch.float64)
    params = Case(family).params() | {"loc": length * v.roll(1), "covariance_matrix": eye.clone()}
    params |= {"B": eye + b * v.outer(v)} if family.has_B else {}

    def moments(*values):
        d = Case(family).rebuild(params, values)
        return d.mean, d.variance, d.moments().covariance

    check_derivatives(moments, params.values())


@given(st.sampled_from(FAMILIES), st.floats(-4, 8), st.integers(0, 1000))
def test_variance_is_never_negative(family, log_length, seed):
    torch.manual_seed(seed)
    params = Case(family, "scale", torch.float32).params(2, batch=(50,))
    params |= {"loc": params["loc"] * np.exp(log_length), "scale": torch.randn(50, 2).mul(2).exp()}
    assert (family(**params).variance >= 0).all()


def test_variance_is_cut_off_where_the_formula_goes_negative():
    d = pn.ProjectedNormal(torch.randn(2000, 2), scale=torch.randn(2000, 2).exp())
    negative = d.moments().covariance.diagonal(dim1=-2, dim2=-1) < -1e-6
    assert negative.any() and (d.variance[negative] == 0).all()


def test_a_concentrated_variance_survives_float32():
    d = pn.ProjectedNormal(torch.tensor([600.0, 800.0]))
    torch.testing.assert_close(d.variance, torch.tensor([0.64e-6, 0.36e-6]), rtol=1e-4, atol=0)


@pytest.mark.parametrize("form", ["scale", "scale_tril"])
def test_a_poor_mean_warns_and_a_good_one_does_not(family, form):
    seen = set()
    for size in (0.02, 0.1, 0.3, 1.0, 2.0, 5.0):
        scale = size * torch.tensor([2.0, 0.5])
        params = Case(family).params(2) | {"covariance_matrix": None, "loc": torch.tensor([1.0, 0.0])}
        d = family(**params, **{form: scale if form == "scale" else scale.diag()})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            error = d.mean - d.moments("exact").mean
        error = (error @ d.B @ error).sqrt()
        assert error > 0.01 if caught else error < 0.25
        seen.add(bool(caught))
    assert seen == {True, False}


def test_a_short_mean_that_points_backwards_warns(family):
    denominator = ({"B": torch.eye(2)} if family.has_B else {}) | ({"c": 0.01} if family.has_c else {})
    d = family(torch.tensor([0.03, 0.0]), scale=torch.tensor([2.0, 1.0]), **denominator)
    with pytest.warns(UserWarning, match="has failed"):
        assert -0.2 < d.mean[0] < 0 < d.moments("exact").mean[0]


def test_the_warning_names_the_row_and_the_remedy_and_needs_validation():
    loc, scale = torch.tensor([1.0, 0.0]), torch.tensor([[0.2, 0.1], [2.0, 1.0]])
    for read in (lambda d: d.mean, lambda d: d.variance, lambda d: d.moments()):
        with pytest.warns(UserWarning, match=r'row 1 of.*moments\("exact"\)'):
            read(pn.ProjectedNormal(loc, scale=scale))
        with warnings.catch_warnings(action="error"):
            read(pn.ProjectedNormal(loc, scale=scale, validate_args=False))
