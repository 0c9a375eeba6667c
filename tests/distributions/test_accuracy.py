"""``log_prob`` against mpmath, over the whole stated range."""

import math

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_projnormal as pn
from benchmarks.reference import RankOne, log_density

from .cases import DTYPES, FAMILIES, Case

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}


def rank_one(n, dtype):
    """Well conditioned, with few enough binary digits that the dense matrix is exact in float32."""
    unit = 2.0 ** -(2 + math.ceil(math.log2(n) / 2))
    return RankOne((torch.randint(4, 13, (n,)) / 8).to(dtype), (torch.randint(-7, 8, (n,)) * unit).to(dtype))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("n", [2, 3, 12, 48, 512, 4096])
def test_log_prob_matches_mpmath(family, n, dtype):
    cov, pool = rank_one(n, dtype), rank_one(n, dtype) if family.has_B else None
    B, c = None if pool is None else pool.dense(), 2.0 * n * family.has_c
    rest = {"validate_args": False} | ({"B": B} if family.has_B else {}) | ({"c": c} if c else {})
    forms = [{"cov_factor": cov.v[:, None], "cov_diag": cov.diag}]
    if n <= 512:
        forms.append({"covariance_matrix": cov.dense()})
    for length in [0.0, 1e-8, 1.0, 30.0, 1000.0] if n < 512 else [0.0, 1000.0]:
        direction = pn.normalize(torch.randn(n, dtype=dtype))
        loc = (length * direction).requires_grad_()
        members = [family(loc, **form, **rest) for form in forms]
        rays = max(length, 1.0) * torch.stack([direction, -direction, pn.normalize(torch.randn_like(loc))])
        rays = rays / (
            1 if B is None else ((rays @ B) * rays).sum(-1, keepdim=True).sqrt() / max(length, 1.0)
        )
        y = torch.cat([rays / (max(length, 1.0) ** 2 + c) ** 0.5, members[0].sample((1,))])
        expected = torch.tensor([log_density(row, loc, cov, pool, c) for row in y], dtype=torch.float64)
        for member in members:
            actual = member.log_prob(y)
            assert actual.dtype == dtype
            error = (actual - expected).abs() / expected.abs().clamp(min=n)
            assert error.max() < TOLERANCE[dtype], (length, error)
            assert torch.autograd.grad(actual.sum(), loc)[0].isfinite().all()


@pytest.mark.parametrize("n", [2, 3, 8])
@pytest.mark.parametrize("length", [49.0, 1000.0])
def test_the_worst_of_many_float32_rows(family, n, length):
    """Float64, checked above, is the reference. The worst rows lie a few deviations from a sharp mode."""
    for form in ["covariance_matrix", "scale", "cov_factor"] * 3:
        params = Case(family, form, torch.float32).params(n)
        params["loc"] = length * pn.normalize(params["loc"])
        y = family(**params).sample((2000,))
        expected = family(**{name: value.double() for name, value in params.items()}).log_prob(y.double())
        error = (family(**params).log_prob(y) - expected).abs() / expected.abs().clamp(min=n)
        assert error.max() < TOLERANCE[torch.float32] / 2


def test_dense_covariance_in_float32_at_the_largest_size():
    n = 4096
    cov, loc = rank_one(n, torch.float32), 1000 * pn.normalize(torch.randn(n))
    d = pn.ProjectedNormal(loc, cov.dense(), validate_args=False)
    y = d.sample()
    for row in (y, -y):
        assert d.log_prob(row).item() == pytest.approx(log_density(row, loc, cov), rel=1e-4, abs=1e-4 * n)


@pytest.mark.parametrize(
    ("n", "kappa", "sign", "expected"),
    [
        (2, 10, -1, -56.47206056932703),
        (3, 30, -1, -462.2738941981647),
        (3, 1000, 1, 11.97763449155443),
        (48, 3, -1, 0.3397404988377275),
        (400, 20, 1, 944.0896657362482),
    ],
)
def test_values_from_high_precision_quadrature(n, kappa, sign, expected):
    axis = torch.eye(n, dtype=torch.float64)[0]
    assert pn.ProjectedNormal(kappa * axis).log_prob(sign * axis).item() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_identity_covariance_is_pyros_class(n):
    loc = 0.7 * torch.randn(n, dtype=torch.float64)
    ours, theirs = pn.ProjectedNormal(loc), dist.ProjectedNormal(loc)
    y = ours.sample((50,))
    torch.testing.assert_close(ours.log_prob(y), theirs.log_prob(y))
    torch.testing.assert_close(ours.mode, theirs.mode)


@given(st.sampled_from(FAMILIES), st.integers(2, 9), st.floats(-12, 12), st.integers(0, 1000))
def test_density_ignores_the_gauge_and_turns_with_the_parameters(family, n, log_k, seed):
    torch.manual_seed(seed)
    params, k = Case(family).params(n), math.exp(log_k)
    turn = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    moved = {
        "loc": k * turn @ params["loc"],
        "covariance_matrix": k * k * turn @ params["covariance_matrix"] @ turn.T,
    }
    if family.has_B:
        moved["B"] = turn @ params["B"] @ turn.T
    if family.has_c:
        moved["c"] = k * k * params["c"]
    y = family(**params).sample((5,))
    torch.testing.assert_close(family(**moved).log_prob(y @ turn.T), family(**params).log_prob(y))
