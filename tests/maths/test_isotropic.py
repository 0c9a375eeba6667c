"""The isotropic closed form against mpmath's ₁F₁."""

import mpmath
import pytest
import torch

from pyro_projnormal import isotropic_moments
from pyro_projnormal.maths.exact import exact_moments

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("n", [2, 3, 48, 1000])
@pytest.mark.parametrize("scale", [1e-5, 0.03, 1.0, 100.0])
def test_the_papers_formula(n, scale):
    with mpmath.workdps(60):
        half, variance = mpmath.mpf(n) / 2, mpmath.mpf(scale) ** 2
        z = -1 / (2 * variance)
        a = mpmath.gammaprod([half + 0.5], [half + 1]) / mpmath.sqrt(2 * variance)
        a *= mpmath.hyp1f1(0.5, half + 1, z)
        b = mpmath.hyp1f1(1, half + 2, z) / (variance * (n + 2)) - a**2
        c = mpmath.hyp1f1(1, half + 1, z) / n
        radial = float(b + c)
    mean, covariance = isotropic_moments(torch.eye(n)[0], scale)
    assert mean[0] == pytest.approx(float(a), rel=1e-10, abs=0)
    assert covariance[1, 1] == pytest.approx(float(c), rel=1e-10, abs=0)
    assert abs(covariance[0, 0] - radial) < 1e-10 * float(c)


@pytest.mark.parametrize("shape", [(4,), (4, 1)])
def test_a_batch_agrees_with_the_general_formula(shape):
    loc, scale = torch.randn(4, 3), torch.rand(4) + 0.1
    expected = exact_moments(loc, scale[:, None, None] ** 2 * torch.eye(3))
    torch.testing.assert_close(isotropic_moments(loc, scale.reshape(shape)), expected)
    torch.testing.assert_close(torch.vmap(isotropic_moments)(loc, scale), expected)


@pytest.mark.parametrize("loc", [[0.0, 0.0], [1.0, -2.0, 0.5]])
def test_derivatives(loc):
    arguments = (torch.tensor(loc, requires_grad=True), torch.tensor(0.7, requires_grad=True))
    assert torch.autograd.gradcheck(isotropic_moments, arguments)
    assert torch.autograd.gradgradcheck(isotropic_moments, arguments)


@pytest.mark.parametrize(
    ("loc", "scale", "message"),
    [
        ([1.0, 0.0], 0.0, "scale must be positive"),
        ([1.0, 0.0], [1.0, 2.0], "one number per loc"),
        ([[1.0, 0.0], [float("nan"), 0.0]], 1.0, "row 1 of loc"),
        ([1.0], 1.0, "n ≥ 2"),
    ],
)
def test_bad_input(loc, scale, message):
    with pytest.raises(ValueError, match=message):
        isotropic_moments(loc, scale)
