"""The mass of a sector, against mpmath's quadrature of the density of the angle."""

import math

import mpmath as mp
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_projnormal as pn
from pyro_projnormal.maths import log_sector_mass

LOWER = torch.tensor([[0.7, 0.0], [-0.9, 1.6]], dtype=torch.float64)


def reference(length, start, width):
    """For loc = (length, 0). The nodes crowd toward both edges and toward loc, where the mass may lie."""

    def density(angle):
        t = length * mp.cos(angle)
        return (1 + t * mp.ncdf(t) / mp.npdf(t)) * mp.exp(-(mp.mpf(length) ** 2) / 2) / (2 * mp.pi)

    with mp.workdps(25):
        start, end = mp.mpf(start), mp.mpf(start) + width
        peaks = [start, end, *(k for k in (0, 2 * mp.pi) if start < k < end)]
        near = [p + side * 8.0**k / (1 + length) ** 2 for p in peaks for side in (-1, 1) for k in range(5)]
        top = max(map(density, peaks))
        cuts = sorted({*peaks, *(cut for cut in near if start < cut < end)})
        return float(mp.log(top * mp.quad(lambda a: density(a) / top, cuts, method="gauss-legendre")))


@pytest.mark.parametrize("length", [0.0, 0.3, 2.99, 3.01, 8.0, 300.0])
def test_the_log_mass_keeps_its_digits_in_the_tails(length):
    sectors = [(-0.2, 0.8), (0.7, 0.1), (1.5, 0.4), (2.9, 0.4), (-2.0, 1e-4), (0.5, 5.0), (1.0, 6.0)]
    start, width = torch.tensor(sectors, dtype=torch.float64).T
    found = log_sector_mass(start.new_tensor([length, 0]), None, start, width)
    assert found.tolist() == pytest.approx([reference(length, *one) for one in sectors], abs=1e-9, rel=1e-13)


@settings(max_examples=25)
@given(st.floats(-30, 30), st.floats(-30, 30), st.floats(-7, 7), st.integers(2, 16))
def test_sectors_add_up_to_one_and_a_sliver_is_the_density(first, second, origin, count):
    loc = LOWER.new_tensor([first, second])
    starts = origin + torch.arange(count).double() * math.tau / count
    assert log_sector_mass(loc, LOWER, starts, math.tau / count).logsumexp(0) == pytest.approx(0, abs=1e-10)
    density = pn.ProjectedNormal(loc, scale_tril=LOWER).log_prob(pn.angles.from_angle(starts, unit="rad"))
    sliver = log_sector_mass(loc, LOWER, starts - 5e-8, 1e-7) - math.log(1e-7)
    torch.testing.assert_close(sliver, density, atol=1e-3, rtol=0)


def test_derivatives_hold_in_the_tails_at_the_origin_and_under_vmap():
    loc = LOWER.new_tensor([[0, 0], [1, -2], [40, 25], [-3, 0.5]]).requires_grad_()
    inputs = loc, *(x.clone().requires_grad_() for x in (LOWER, LOWER[1, 0] * 3, LOWER[0, 0]))
    assert torch.autograd.gradcheck(log_sector_mass, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(log_sector_mass, inputs)
    slopes = torch.func.vmap(torch.func.grad(log_sector_mass), (0, None, None, None))(*inputs)
    torch.testing.assert_close(slopes, torch.autograd.grad(log_sector_mass(*inputs).sum(), loc)[0])


def test_forward_mode_can_be_nested():
    def mass(x):
        return pn.angles.cdf(pn.ProjectedNormal(x[:2], scale_tril=LOWER * x[2]), x[3], unit="rad")

    x, forward = LOWER.new_tensor([1.0, 0.5, 0.8, 1.0]), torch.func.jacfwd
    torch.testing.assert_close(forward(forward(mass))(x), torch.autograd.functional.hessian(mass, x))
