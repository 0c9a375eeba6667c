"""Curvature by differences, and descent along noisy gradients, on quadratics."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_projnormal import optimise
from pyro_projnormal.optimise import (
    Probe,
    Root,
    is_block_diagonal,
    least_curvatures,
    minimise_noisily,
    remeasure,
)


def probe_of(hessian):
    def gradients(offsets):
        size = offsets.shape[1]
        return offsets @ hessian[:size, :size]

    return Probe(gradients, False, torch.full((len(hessian),), 1e12, dtype=torch.float64))


@given(seed=st.integers(0, 1000), size=st.integers(1, 8), split=st.integers(0, 8))
def test_the_root_whitens_a_badly_scaled_hessian(seed, size, split):
    torch.manual_seed(seed)
    factor = torch.randn(size + 2, size, dtype=torch.float64) * 10 ** (12 * torch.rand(size) - 6)
    hessian = factor.T @ factor
    root = Root.of_diagonal(torch.ones(size, dtype=torch.float64), [])
    root = remeasure(probe_of(hessian), root, min(split, size))
    torch.testing.assert_close(
        root.dense.T @ hessian @ root.dense, torch.eye(size).double(), atol=1e-5, rtol=0
    )
    torch.testing.assert_close(root.conditional(), hessian.diagonal().rsqrt(), rtol=1e-5, atol=0)


def test_a_diagonal_root_and_the_softest_direction(float64):
    units, soft = 10 ** (4 * torch.rand(300) - 2), torch.nn.functional.normalize(torch.randn(300), dim=0)
    probe = probe_of((torch.eye(300) - 0.99 * soft.outer(soft)) / units.outer(units))
    root = remeasure(probe, Root.of_diagonal(torch.ones(300)))
    assert (root.diagonal() / units).log().abs().median() < 0.1
    curvatures, directions = least_curvatures(probe, Root.of_diagonal(units), 1)
    assert curvatures[0] == pytest.approx(0.01, rel=1e-3) and (directions[0] @ soft).abs() > 0.999


def test_small_blocks_whiten_a_block_diagonal_hessian(float64):
    runs = [(20, 3), (7, 1), (10, 2)]
    factors = [
        torch.randn(size + 2, size) * 10 ** (4 * torch.rand(size) - 2) for n, size in runs for _ in range(n)
    ]
    hessian = torch.block_diag(*(factor.T @ factor for factor in [*factors, torch.randn(6, 4)]))
    root = remeasure(probe_of(hessian), Root.of_diagonal(torch.ones(len(hessian)), runs))
    identity = torch.eye(len(hessian))
    matrix = root.matvec(identity).T
    torch.testing.assert_close(matrix.T @ hessian @ matrix, identity, atol=1e-5, rtol=0)
    torch.testing.assert_close(root.rmatvec(identity), matrix)
    torch.testing.assert_close(root.marginal(), hessian.inverse().diagonal().sqrt(), rtol=1e-5, atol=0)
    torch.testing.assert_close(root.conditional(), hessian.diagonal().rsqrt(), rtol=1e-5, atol=0)
    torch.testing.assert_close(root.leading(63).matvec(identity[:63, :63]).T, matrix[:63, :63])
    assert is_block_diagonal(probe_of(hessian), root)
    assert not is_block_diagonal(probe_of(hessian), Root.of_diagonal(root.conditional()))


def descend(gradient, steps=5000, **options):
    def value(x):
        return float((x - 3).square().sum() / 2)

    return minimise_noisily(
        gradient, value, torch.zeros(5), window=50, gain=0.01, max_iterations=steps, **options
    )


def test_noisy_descent_stops_by_itself_near_the_minimum():
    end = descend(lambda x: x - 3 + 0.3 * torch.randn(5))
    assert end.converged and end.iterations < 1000 and (end.x - 3).abs().max() < 0.15


def test_noisy_descent_reports_what_stopped_it():
    assert not descend(lambda x: x - 3, steps=10).converged
    end = descend(lambda x: x * math.nan)
    assert not end.converged and "not finite" in end.message and not end.x.any()


def test_noisy_descent_keeps_what_it_has_gained_when_it_is_told_to_stop():
    answers = iter([False] * 30 + [True])
    end = descend(lambda x: x - 3, stop=lambda: next(answers))
    assert (end.converged, end.iterations, end.message) == (False, 30, "was stopped")
    torch.testing.assert_close(end.x, descend(lambda x: x - 3, steps=30).x)


@pytest.mark.parametrize(("central", "tolerance"), [(True, 1e-8), (False, 1e-3)])
def test_the_hessian_agrees_with_autograd(float64, central, tolerance):
    def loss(x):
        return (x[0] * x[1]).exp() + x[2].sin() * x[0] ** 3

    x = torch.tensor([0.7, -0.4, 1.1])
    found = optimise.hessian(optimise.objective_of(loss), x, central=central)
    torch.testing.assert_close(found, torch.autograd.functional.hessian(loss, x), atol=tolerance, rtol=0)
