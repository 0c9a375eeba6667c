"""The cdf of the angle, against quadrature of a density that shares no code with it."""

import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Categorical, MixtureSameFamily

import pyro_projnormal as pn
from pyro_projnormal.angles import cdf

pytestmark = pytest.mark.usefixtures("float64")


def quadrature(loc, covariance, angle):
    """The closed-form density on the circle, integrated between knots that close in on its peaks."""
    mean, inverse = mpmath.matrix(loc), mpmath.matrix(covariance) ** -1
    pulled, root = inverse * mean, mpmath.sqrt(mpmath.det(inverse))
    square = (mean.T * pulled)[0]

    def density(theta):
        c, s = mpmath.cos_sin(theta)
        a = inverse[0, 0] * c * c + 2 * inverse[0, 1] * c * s + inverse[1, 1] * s * s
        d = (pulled[0] * c + pulled[1] * s) / mpmath.sqrt(a)
        tail = d * mpmath.ncdf(d) * mpmath.exp((d * d - square) / 2) * mpmath.sqrt(2 * mpmath.pi)
        return root * (mpmath.exp(-square / 2) + tail) / (2 * mpmath.pi * a)

    axis = math.atan2(2 * covariance[0][1], covariance[0][0] - covariance[1][1]) / 2
    peaks = [math.atan2(loc[1], loc[0]), axis, axis + math.pi]
    knots = {(peak + side * 10.0**-k) % math.tau for peak in peaks for side in (-1, 1) for k in range(5)}
    return float(
        mpmath.quad(density, [0, *sorted(k for k in knots if k < angle), angle], method="gauss-legendre")
    )


@pytest.mark.parametrize(
    ("loc", "covariance", "angle"),
    [
        ([0.0, 0.0], [[1.0, 0.0], [0.0, 1.0]], 1.0),
        ([0.0, 0.0], [[4.0, -1.9], [-1.9, 1.0]], 2.7),
        ([1.0, -0.5], [[1.0, 0.5], [0.5, 0.6]], 5.9),
        ([-2.0, 0.0], [[1.0, 0.0], [0.0, 3.0]], math.pi),
        ([600.0, 800.0], [[1.0, 0.3], [0.3, 2.0]], 0.928),
        ([300.0, 0.1], [[1.0, 0.0], [0.0, 1.0]], 6.28),
        ([0.3, 0.301], [[1.0, 0.999999], [0.999999, 1.0]], 3.927),
        ([1e-3, 2.0], [[1e-4, 0.0], [0.0, 1e4]], 1.5708),
    ],
)
def test_against_quadrature(loc, covariance, angle):
    d = pn.ProjectedNormal(torch.tensor(loc), torch.tensor(covariance))
    with mpmath.workdps(25):
        assert cdf(d, angle, unit="rad").item() == pytest.approx(
            quadrature(loc, covariance, angle), abs=1e-11
        )


@given(st.integers(0, 10**6), st.floats(-3, 4), st.floats(-3, 3))
def test_it_rises_from_0_to_1(seed, log_length, log_ratio):
    torch.manual_seed(seed)
    lower = torch.tensor([[1.0, 0.0], [torch.randn(()), 10**log_ratio]])
    d = pn.ProjectedNormal(10**log_length * torch.randn(2), scale_tril=lower)
    mass = cdf(d, [0, 1e-300, *range(1, 360), 360 - 1e-13, 360], unit="deg")
    assert mass[:2].tolist() == pytest.approx([0, 0], abs=1e-11) and mass.diff().min() > -1e-12
    assert mass[-2:].tolist() == pytest.approx([1, 1], abs=1e-10)


@pytest.mark.parametrize("loc", [[0.0, 0.0], [1.0, -2.0]])
def test_derivatives(loc):
    def mass(loc, lower, angle):
        return cdf(pn.ProjectedNormal(loc, scale_tril=lower.tril()), angle, unit="rad")

    inputs = [torch.tensor(v, requires_grad=True) for v in (loc, [[1.0, 0.0], [0.4, 0.7]], [0.5, 3.0, 5.0])]
    assert torch.autograd.gradcheck(mass, inputs) and torch.autograd.gradgradcheck(mass, inputs)


def test_angles_wrap_and_a_whole_turn_is_everything():
    d = pn.ProjectedNormal(torch.tensor([1.0, 2.0]))
    wrapped = cdf(d, [-90, 630, 720, -360, math.nan], unit="deg")
    expected = [*[cdf(d, 270, unit="deg").item()] * 2, 1, 0, math.nan]
    assert wrapped.tolist() == pytest.approx(expected, nan_ok=True)
    assert cdf(d, torch.tensor(math.tau, dtype=torch.float32), unit="rad") == pytest.approx(1)


def test_a_batched_mixture_of_another_family_against_its_draws():
    components = pn.ProjectedNormalBc(
        torch.randn(4, 3, 2), scale=torch.tensor([1.0, 0.3]), B=torch.eye(2) + 1, c=2.0
    )
    d = MixtureSameFamily(Categorical(torch.rand(4, 3)), components)
    edges = torch.tensor([[40.0], [200.0]])
    below = pn.angles.to_angle(d.sample((40_000, 1)), unit="deg") % 360 <= edges
    # 4.5 standard errors in each of 8 cells: a false alarm once in 18,000.
    torch.testing.assert_close(cdf(d, edges, unit="deg"), below.double().mean(0), atol=4.5 / 400, rtol=0)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (pn.ProjectedNormal(torch.ones(3)), "n = 3"),
        (pn.ProjectedNormal(torch.ones(3, 2)), r"batch_shape \(3,\)"),
        ("a fit", r"fit\.distribution"),
    ],
)
def test_refusals(distribution, message):
    with pytest.raises(ValueError, match=message):
        cdf(distribution, [1, 2], unit="rad")
