"""The driver and its methods, on functions whose minimum is known."""

import math

import pytest
import torch

from pyro_projnormal.optimise import find_root, minimise, minimise_in_rounds, newton_preconditioner

SCALES = torch.logspace(-4, 4, 12, dtype=torch.float64)
TURN = torch.linalg.qr(torch.randn(12, 12, generator=torch.Generator().manual_seed(0)).double()).Q


def valley(x):
    return torch.stack([10 * (x[..., 1] - x[..., 0] ** 2), 1 - x[..., 0]], -1)


def rosenbrock(x):
    gradient, value = torch.func.grad_and_value(lambda x: valley(x).square().sum() / 2)(x)
    return float(value), gradient


def run(objective, start, **options):
    defaults = {"curvature": lambda x, number: None, "steps": 5, "tolerance": 1e-20, "max_iterations": 200}
    defaults["settled"] = lambda last: last.end.converged
    return minimise_in_rounds(objective, torch.tensor(start, dtype=torch.float64), **defaults | options)


@pytest.mark.parametrize("preconditioner", [SCALES, TURN * SCALES], ids=["vector", "matrix"])
def test_the_right_preconditioner_makes_a_badly_scaled_bowl_easy(preconditioner):
    matrix = preconditioner.diag() if preconditioner.dim() == 1 else preconditioner
    inverse, centre = matrix.inverse(), matrix.sum(1)

    def bowl(x):
        white = inverse @ (x - centre)
        return float(white @ white) / 2, white @ inverse

    end = minimise(bowl, -centre, tolerance=1e-12, max_iterations=5, preconditioner=preconditioner)
    assert end.converged and end.value < 1e-12
    torch.testing.assert_close(end.x, centre)
    assert minimise(bowl, -centre, tolerance=1e-12, max_iterations=5).value > 1


@pytest.mark.parametrize(
    "options",
    [{"curvature": lambda x, number: newton_preconditioner(rosenbrock, x)}, {"squares": (valley, 8)}],
)
def test_rounds_follow_a_curved_valley_to_its_end(options):
    end = run(rosenbrock, [-1.2, 1.0], **options)
    assert end.converged
    assert end.x.tolist() == pytest.approx([1, 1], abs=1e-7)


def test_the_rule_sees_each_round_and_ends_the_search():
    seen = []
    end = run(rosenbrock, [-1.2, 1.0], settled=lambda last: seen.append(last) or last.number == 2)
    assert (end.converged, end.iterations, end.value) == (True, 15, seen[2].end.value)
    assert [last.gain for last in seen[:2]] == [math.inf, seen[0].end.value - seen[1].end.value]


def test_a_search_that_cannot_finish_says_so():
    assert run(rosenbrock, [-1.2, 1.0], max_iterations=7)[2:] == (False, 7, "reached max_iterations")
    assert not run(lambda x: (math.nan, x), [1.0], settled=lambda last: True).converged
    assert run(rosenbrock, [1.0, 1.0], settled=lambda last: False).iterations == 0


def test_a_root_is_found_without_gradients_and_its_absence_is_told():
    def residuals(x):
        return (x + 0.3 * x.sin()) @ TURN - 1

    options = {"batch": 5, "tolerance": 1e-24, "max_iterations": 100}
    end = find_root(residuals, torch.zeros_like(SCALES), **options)
    assert end.converged and residuals(end.x).abs().max() < 1e-11
    end = find_root(lambda x: x.square() + 1, SCALES.new_ones(2), **options)
    assert not end.converged and end.iterations < 10 and 1 <= end.value <= 4
