import math

import pytest
import torch
from mpmath import mp

from benchmarks.reference import log_radial
from pyro_projnormal.data.internals import OperationWatcher
from pyro_projnormal.maths.radial import radial, radial_by_table

ALPHAS = [-1e6, -1000.0, -31.0, -4.7, -0.3, 0.0, 1e-8, 0.9, 6.1, 77.0, 1000.0, 1e6]


@pytest.mark.parametrize("n", [2, 3, 12, 4096])
def test_value_and_two_derivatives_match_mpmath(n):
    alpha = torch.tensor(ALPHAS, dtype=torch.float64, requires_grad=True)
    value, slope, mean_radius = radial(alpha, n)
    (by_autograd,) = torch.autograd.grad(value.sum(), alpha, retain_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), alpha)
    for i, a in enumerate(ALPHAS):
        with mp.workdps(30):
            logs = [log_radial(a, n, power) for power in range(3)]
            mean, square = mp.exp(logs[1] - logs[0]), mp.exp(logs[2] - logs[0])
            expected = float(logs[0]) - (n - 1) / 2 * math.log(math.tau)
            assert value[i].item() == pytest.approx(expected, rel=1e-13, abs=1e-12)
            assert mean_radius[i].item() == pytest.approx(float(mean), rel=1e-9, abs=0)
            assert slope[i].item() == pytest.approx(float(mean - a), rel=1e-9, abs=1e-12)
            assert by_autograd[i].item() == pytest.approx(float(mean - a), rel=1e-9, abs=1e-12)
            assert curvature[i].item() == pytest.approx(float(square - mean**2 - 1), abs=1e-6)


@pytest.mark.parametrize("n", [2, 5, 64, 1000])
def test_every_piece_obeys_the_papers_recursion(n):
    """M for n + 1 is E[r] times M for n, which ties two separately built tables together."""
    tau = torch.linspace(-0.99999, 0.99999, 30_001, dtype=torch.float64)
    alpha = 2 * math.sqrt(n) * tau / (1 - tau**2).sqrt()
    this, following = radial(alpha, n), radial(alpha, n + 1)
    recursion = this.mean_radius * (following.mean_radius - alpha)
    torch.testing.assert_close(
        recursion[alpha < 30], torch.full_like(alpha, n)[alpha < 30], rtol=1e-8, atol=0
    )
    step = this.mean_radius.log() - math.log(math.tau) / 2
    torch.testing.assert_close(following.log_integral, this.log_integral + step, rtol=1e-12, atol=1e-9)


def test_slope_is_continuous_across_the_joins():
    tau = torch.arange(-2047, 2048, dtype=torch.float64) / 2048
    joins = 2 * math.sqrt(2) * tau / (1 - tau**2).sqrt()
    below, above = (radial(joins + shift, 2).slope for shift in (-1e-11, 1e-11))
    torch.testing.assert_close(below, above, rtol=0, atol=1e-10)


def test_nan_is_passed_on_and_indexes_nothing():
    assert radial(torch.tensor([math.nan, 1.0]), 3).log_integral.isnan().tolist() == [True, False]


@pytest.mark.parametrize("n", [2, 3, 4, 12, 128, 4096])
def test_the_table_of_results_is_the_formula_in_every_piece(n):
    alpha = torch.linspace(-16 + 1e-9, 112 - 1e-9, 100_003, dtype=torch.float64)
    found, expected = radial_by_table(alpha, n), radial(alpha, n)
    assert not torch.equal(found.slope, expected.slope)
    torch.testing.assert_close(found.log_integral, expected.log_integral, rtol=1e-13, atol=1e-12)
    torch.testing.assert_close(found[1:], expected[1:], rtol=1e-9, atol=0)
    alpha = alpha[1:-1].float()
    found, expected = radial_by_table(alpha, n), radial(alpha.double(), n)
    torch.testing.assert_close(found, expected, rtol=2e-5, atol=2e-7 * n, check_dtype=False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("edge", [-16.0, 112.0])
def test_the_table_serves_up_to_its_ends_and_the_formula_beyond(edge, dtype):
    inside = torch.tensor([[edge]], dtype=dtype).nextafter(torch.zeros((), dtype=dtype))
    torch.testing.assert_close(radial_by_table(inside, 3), radial(inside, 3), rtol=2e-5, atol=0)
    for beyond in (edge, edge * 1e4, math.nan):
        alpha = torch.tensor([0.5, beyond], dtype=dtype)
        torch.testing.assert_close(
            radial_by_table(alpha, 3), radial(alpha, 3), rtol=0, atol=0, equal_nan=True
        )


@pytest.mark.parametrize("n", [2, 3, 512])
def test_while_recording_the_table_serves_the_whole_line(n):
    alpha = torch.linspace(-100, 39.8, 200_003, dtype=torch.float64).sinh()
    beyond = torch.tensor([1e18, 1e30, math.nan], dtype=torch.float64)
    with OperationWatcher(lambda *_: None):
        found, held = radial_by_table(alpha, n), radial_by_table(beyond, n).log_integral
    expected = radial(alpha, n)
    torch.testing.assert_close(
        found.log_integral, expected.log_integral, rtol=1e-13, atol=1e-12 * math.sqrt(n)
    )
    torch.testing.assert_close(found.slope, expected.slope, rtol=1e-9, atol=0)
    assert (held[:2] <= radial(beyond[:2], n).log_integral).all() and held[2].isnan()
