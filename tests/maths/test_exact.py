"""Exact moments against integrals over the circle, high-precision quadrature and Monte Carlo."""

from functools import cache

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_projnormal as pn
from pyro_projnormal.maths.exact import exact_mean, exact_moments, expected_log_denominator, moments_to_fit

from ..derivatives import check_derivatives

pytestmark = pytest.mark.usefixtures("float64")


def spd(n, *batch):
    root = torch.randn(*batch, n, n, dtype=torch.float64)
    return root @ root.mT / n + 0.1 * torch.eye(n, dtype=torch.float64)


def on_the_circle(loc, variances):
    """The moments for n = 2 and a diagonal Σ, from the density of the angle, at 40 digits."""
    with mpmath.workdps(40):
        (m1, m2), (v1, v2) = map(mpmath.mpf, loc), map(mpmath.mpf, variances)

        @cache  # Both integrals use the same nodes.
        def density(angle):
            cos, sin = mpmath.cos_sin(angle)
            q = cos**2 / v1 + sin**2 / v2
            a = (cos * m1 / v1 + sin * m2 / v2) / mpmath.sqrt(q)
            along = mpmath.npdf(a) + a * mpmath.ncdf(a)
            miss = m1**2 / v1 + m2**2 / v2 - a**2
            return mpmath.exp(-miss / 2) * along / q / mpmath.sqrt(2 * mpmath.pi * v1 * v2)

        peaks = {mpmath.mpf(0), mpmath.pi, mpmath.atan2(m2, m1)}
        cuts = {p + sign * mpmath.mpf(3) ** -k for p in peaks for sign in (-1, 1) for k in range(1, 18)}
        cuts = sorted({-mpmath.pi / 2, 3 * mpmath.pi / 2, *peaks, *cuts})
        first, second = (
            mpmath.quad(
                lambda a, k=k: mpmath.expj(k * a) * density(a), cuts, method="gauss-legendre", maxdegree=4
            )
            for k in (1, 2)
        )
        mean = mpmath.matrix([first.real, first.imag])
        raw = mpmath.matrix([[1 + second.real, second.imag], [second.imag, 1 - second.real]]) / 2
        covariance = [[float(v) for v in row] for row in (raw - mean * mean.T).tolist()]
        return torch.tensor([float(v) for v in mean]), torch.tensor(covariance)


@pytest.mark.parametrize(
    ("loc", "variances"),
    [
        ((1.0, 0.5), (2.0, 0.3)),
        ((0.0, 0.0), (1.0, 1e-12)),
        ((0.3, 1e-5), (1.0, 1e-11)),
        ((0.6, 0.8), (1e-8, 3e-8)),
    ],
    ids=["ordinary", "singular", "singular and shifted", "concentrated"],
)
def test_the_circle(loc, variances):
    mean, covariance = on_the_circle(loc, variances)
    found = exact_moments(torch.tensor(loc), torch.tensor(variances).diag())
    assert (found.mean - mean).norm() < 1e-10
    assert (found.covariance - covariance).norm() < 1e-10 * covariance.norm()


def test_a_full_B_and_c_against_gauss_hermite():
    from numpy.polynomial.hermite_e import hermegauss

    loc, covariance, B, c = torch.randn(3), 0.2 * spd(3), spd(3), torch.tensor(2.0)
    nodes, weights = map(torch.tensor, hermegauss(70))
    x = loc + torch.cartesian_prod(nodes, nodes, nodes) @ torch.linalg.cholesky(covariance).T
    weights = torch.cartesian_prod(weights, weights, weights).prod(-1) / weights.sum() ** 3
    q = (x @ B * x).sum(-1) + c
    y = x / q.sqrt()[:, None]
    found = exact_moments(loc, covariance, B, c)
    torch.testing.assert_close(found.mean, weights @ y, atol=1e-10, rtol=0)
    torch.testing.assert_close(found.second_moment, y.T * weights @ y, atol=1e-10, rtol=0)
    torch.testing.assert_close(exact_mean(loc, covariance, B, c), found.mean)
    assert abs(expected_log_denominator(loc, covariance, B, c) - weights @ q.log()) < 1e-10


def test_an_ellipsoid_against_monte_carlo():
    """42 comparisons at 5 standard errors: a false alarm has probability below 3e-5."""
    d = pn.ProjectedNormalB(torch.randn(6), spd(6), B=spd(6))
    y, found = d.sample((100_000,)), d.moments("exact")
    features = torch.cat([y, (y[:, :, None] * y[:, None]).flatten(1)], -1)
    expected = torch.cat([found.mean, found.second_moment.flatten()])
    assert ((features.mean(0) - expected).abs() < 5 * features.std(0) / len(y) ** 0.5).all()


@given(st.integers(2, 40), st.floats(-5, 3), st.floats(0, 12), st.integers(0, 1000))
def test_the_second_moment_has_unit_trace_and_the_covariance_is_positive(n, log_scale, log_condition, seed):
    torch.manual_seed(seed)
    basis = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    values = 10 ** (2 * log_scale - log_condition * torch.rand(n, dtype=torch.float64))
    found = exact_moments(torch.randn(n, dtype=torch.float64), basis * values @ basis.T)
    assert abs(found.second_moment.trace() - 1) < 1e-10
    assert torch.linalg.eigvalsh(found.covariance)[0] > -1e-11 * found.covariance.trace()


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("function", [exact_moments, exact_mean, expected_log_denominator])
def test_first_and_second_derivatives(function, tied):
    matrices = [torch.eye(3) if tied else spd(3) for _ in range(2)]
    check_derivatives(function, [torch.randn(2, 3), *matrices, torch.tensor(0.5)], check_forward_ad=True)


def test_torch_func_agrees_with_autograd():
    loc, covariance = torch.randn(4, 3), spd(3, 4)
    torch.testing.assert_close(torch.vmap(exact_moments)(loc, covariance), exact_moments(loc, covariance))

    def scalar(matrix):
        return exact_moments(loc[0], matrix, matrix @ matrix).covariance.square().sum()

    expected = torch.autograd.functional.hessian(scalar, torch.eye(3))
    torch.testing.assert_close(torch.func.hessian(scalar)(torch.eye(3)), expected)


def test_every_argument_broadcasts():
    loc, covariance, B, c = torch.randn(2, 1, 1, 3), spd(3, 3, 1), spd(3), torch.rand(4)
    found = exact_moments(loc, covariance, B, c)
    assert found.covariance.shape == (2, 3, 4, 3, 3)
    one = exact_moments(loc[1, 0, 0], covariance[2, 0], B, c[3])
    torch.testing.assert_close((found.mean[1, 2, 3], found.covariance[1, 2, 3]), tuple(one))
    assert exact_moments(torch.zeros(0, 3), B).covariance.shape == (0, 3, 3)


def test_float32_is_rounded_only_at_the_end():
    loc, covariance = torch.randn(3).float(), (1e-8 * spd(3)).float()
    expected = exact_moments(loc.double(), covariance.double()).covariance.float()
    assert torch.equal(exact_moments(loc, covariance).covariance, expected)


def test_pooling_averages_the_covariances_and_their_gradients():
    loc, covariance, shares = torch.randn(4, 3), spd(3).requires_grad_(), torch.rand(4)
    pooled = moments_to_fit(loc, covariance[None], None, None, shares).covariance[0]
    expected = (exact_moments(loc, covariance).covariance * shares[:, None, None]).sum(0)
    torch.testing.assert_close(pooled, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(m.square().sum(), covariance) for m in (pooled, expected))
    )


def test_entropy_against_monte_carlo():
    """5 standard errors: a false alarm has probability 6e-7."""
    d = pn.ProjectedNormalBc(torch.randn(4), spd(4), B=spd(4), c=0.7)
    scores = d.log_prob(d.sample((100_000,)))
    assert abs(d.entropy() + scores.mean()) < 5 * scores.std() / len(scores) ** 0.5


@pytest.mark.parametrize("variance", [1e-12, 1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("n", "least"), [(2, 1.0), (2, 1e-10), (5, 1e-6), (40, 1.0)])
@pytest.mark.parametrize("pooled", [False, True])
def test_the_written_gradient_is_autograds_from_concentrated_to_uniform(n, least, variance, pooled):
    """Only the covariance is weighted, since its gradient in μ and c is what cancels."""
    basis = torch.linalg.qr(torch.randn(n, n)).Q
    covariance = basis * (variance * least ** torch.linspace(0, 1, n)) @ basis.T
    arguments = [t.requires_grad_() for t in (torch.randn(2, n), covariance[None], torch.tensor(1e-3))]
    result = moments_to_fit(*arguments[:2], None, arguments[2], torch.rand(2) if pooled else None).covariance
    weights = torch.randn_like(result)
    written = torch.autograd.grad(result, arguments, weights, retain_graph=True)
    recorded = torch.autograd.grad(result, arguments, weights, create_graph=True)
    for found, expected in zip(written, recorded, strict=True):
        assert (found - expected).norm() < 1e-9 * expected.norm()
