"""Variational Laplace, on targets whose answers are known."""

import math

import pytest
import torch

from pyro_projnormal.infer.algorithms import Gaussian, fit_laplace, probe_at, with_low_rank
from pyro_projnormal.optimise import Root

pytestmark = pytest.mark.usefixtures("float64")


class Target:
    """A potential from a log density that takes a batch of points."""

    low_precision = False

    def __init__(self, log_density, latents):
        self.log_density, self.latents = log_density, latents

    def around(self, x, offsets, differentiate=True):
        points = (x + torch.nn.functional.pad(offsets, (0, len(x) - offsets.shape[1]))).requires_grad_()
        values = -self.log_density(points)
        (gradients,) = torch.autograd.grad(values.sum(), points)
        return values.detach().nan_to_num(math.inf), gradients[:, : offsets.shape[1]], gradients.sum(0)


def fit(log_density, start, runs=(), latents=None, **options):
    target = Target(log_density, latents or len(start))
    return fit_laplace(target, start, Root.of_diagonal(torch.full_like(start, 0.03), runs), **options)


def covariance_of(gaussian):
    rows = gaussian.whitening()(torch.eye(gaussian.factor.shape[1]))
    return rows.T @ rows


def test_a_badly_conditioned_gaussian_is_found_exactly():
    root = torch.logspace(-4, 4, 6)[:, None] * torch.linalg.qr(torch.randn(6, 6)).Q * torch.logspace(-2, 0, 6)
    mean, inverse = 20 * root @ torch.randn(6), root.inverse()
    gaussian, converged = fit(lambda x: -((x - mean) @ inverse.T).square().sum(-1) / 2, torch.zeros(6))
    assert converged and (inverse @ (gaussian.loc - mean)).norm() < 0.01
    torch.testing.assert_close(inverse @ covariance_of(gaussian) @ inverse.T, torch.eye(6), atol=0.01, rtol=0)
    assert gaussian.log_det() == pytest.approx(float(root.slogdet().logabsdet), abs=0.01)


def test_a_funnel_is_fitted_at_its_mass_and_not_in_its_neck():
    """Neal's funnel. The mode has v = −40.5, and the best Gaussian has v = 0 ± (1/9 + 9/2)^(−1/2)."""

    def funnel(x):
        v = x[:, -1]
        return -(v**2) / 18 - 4.5 * v - x[:, :-1].square().sum(-1) * (-v).exp() / 2

    scales = torch.arange(10) == 9
    gaussian, converged = fit(funnel, 2.0 * scales, scales=scales, split=9, pairs=64, tolerance=0.01)
    assert converged and abs(gaussian.loc[-1]) < 0.5
    assert gaussian.std()[-1] == pytest.approx((1 / 9 + 9 / 2) ** -0.5, rel=0.15)


def test_the_width_is_the_elbos_where_the_curvature_says_nothing():
    """For exp(−x⁴), the ELBO is log σ − 3σ⁴."""
    gaussian, _ = fit(lambda x: -x.pow(4).sum(-1), torch.full((1,), 1e-3), pairs=200, tolerance=1e-3)
    assert gaussian.std() == pytest.approx(12**-0.25, rel=0.03)


def test_a_collapsed_width_is_mended_whatever_the_tolerance():
    """A narrow spike at the mean, of no mass, gives a curvature of a million."""

    def spiked(x):
        return (-(x**2) / 2 + 1e-2 * (-((x / 1e-4) ** 2) / 2).exp()).sum(-1)

    assert 1 / 1.5 < fit(spiked, torch.zeros(1), tolerance=1000.0)[0].std() < 1.5


@pytest.mark.parametrize("as_param", [False, True])
def test_small_blocks_give_the_scale_of_many_groups(as_param):
    """Each pair of effects is seen along one line. They integrate out, to y ~ N(0, scale² + 1)."""
    lines = torch.nn.functional.normalize(torch.randn(500, 2), dim=-1)
    y = (1.5**2 + 1) ** 0.5 * torch.randn(500)

    def hierarchy(x):
        z, scale = x[:, :-1].unflatten(-1, (500, 2)), x[:, -1:].exp()
        return -(z.square().sum((1, 2)) + (y - scale * (z * lines).sum(-1)).square().sum(-1)) / 2

    size, scales = 1001 - as_param, torch.arange(1001) == 1000
    options = {"groups": scales[:size].long(), "scales": scales, "split": 1000, "pairs": 16}
    gaussian, converged = fit(hierarchy, 0.1 * torch.randn(1001), [(500, 2)], size, **options)
    assert converged and gaussian.loc[-1].exp() == pytest.approx(
        float(y.square().mean() - 1) ** 0.5, rel=0.04
    )


def test_the_softest_direction_is_added_to_a_diagonal():
    soft = torch.ones(100) / 10
    target = Target(lambda x: -(x.square().sum(-1) - 0.99 * (x @ soft).square()) / 2, 100)
    diagonal = Gaussian.independent(torch.zeros(100), 1.0, 100)
    gaussian = with_low_rank(diagonal, target, probe_at(target, diagonal.loc, torch.full((100,), 1e6)), 3)
    wanted = torch.eye(100) + 99 * soft.outer(soft)
    torch.testing.assert_close(covariance_of(gaussian), wanted, atol=1e-3, rtol=0)
    torch.testing.assert_close(gaussian.std(), wanted.diagonal().sqrt(), atol=1e-3, rtol=0)


def test_a_start_with_no_density_is_not_called_converged():
    assert not fit(lambda x: x.sum(-1) * math.nan, torch.zeros(2))[1]
