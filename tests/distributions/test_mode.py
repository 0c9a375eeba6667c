"""The mode, against the highest density among many draws."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck

import pyro_projnormal as pn

from .cases import INTERIOR, Case

FAMILIES = [pn.ProjectedNormal, *INTERIOR]


def assert_is_highest(d):
    mode = d.mode.requires_grad_()
    top = d.log_prob(mode)
    assert (top >= d.log_prob(d.sample((1000,))).amax(0) - 1e-9).all()
    assert torch.autograd.grad(top.sum(), mode)[0].abs().max() < 1e-5


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", ["one_scale", "scale", "scale_tril", "cov_factor"])
def test_from_no_drive_to_a_strong_one(family, form):
    params = Case(family, form).params(batch=(12,))
    params["loc"] *= torch.tensor([0, *torch.logspace(-9, 1.3, 11)])[:, None]
    assert_is_highest(family(**params))


@settings(max_examples=15)
@given(st.sampled_from(FAMILIES[:2]), st.floats(0, 6), st.sampled_from([0, 1e-12, -1e-3, 0.3]))
def test_two_peaks_that_tie_or_nearly(family, length, lean):
    """μ is across the widest axis, or leans a little to one end of it, which then has the higher peak."""
    loc = torch.tensor([lean, length], dtype=torch.float64)
    d = family(loc, scale=torch.tensor([4.0, 1.0]), **({"c": 1.0} if family.has_c else {}))
    assert_is_highest(d)
    assert d.mode[0] * lean >= 0


@pytest.mark.parametrize("family", FAMILIES)
def test_two_derivatives_at_tied_eigenvalues(family):
    case = Case(family)
    params = case.params(grad=True) | {
        "covariance_matrix": torch.eye(3, dtype=torch.float64).requires_grad_()
    }

    def mode(*values):
        return case.rebuild(params, values).mode

    assert gradcheck(mode, tuple(params.values()), fast_mode=True)
    assert gradgradcheck(mode, tuple(params.values()), fast_mode=True)


def test_a_diagonal_of_4096_in_float32_and_an_expanded_batch():
    d = pn.ProjectedNormal(torch.randn(4096), scale=0.5 + torch.rand(4096)).expand((2,))
    assert d.mode.shape == (2, 4096) and d.mode.dtype == torch.float32
    assert (d.log_prob(d.mode) > d.log_prob(pn.normalize(d.loc))).all()


def test_none_is_claimed_on_an_ellipsoid():
    with pytest.raises(NotImplementedError, match=r"pn\.normalize"):
        _ = Case(pn.ProjectedNormalB).make().mode
