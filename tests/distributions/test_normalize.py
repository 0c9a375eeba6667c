import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian

import pyro_projnormal as pn

from .cases import DTYPES, spd


@pytest.mark.parametrize("dtype", DTYPES)
def test_whole_numbers_with_a_whole_length_are_divided_exactly(dtype):
    sides = torch.tensor([[3, 4, 5], [5, 12, 13], [20, 21, 29], [119, 120, 169]], dtype=dtype)
    limits = torch.finfo(dtype)
    for gain in 1, 7, limits.tiny * limits.eps, 2 / limits.tiny / 128:
        assert torch.equal(pn.normalize(gain * sides[:, :2]), sides[:, :2] / sides[:, 2:])


def test_normalize_is_the_formula_and_broadcasts():
    x, B, c = (
        torch.randn(4, 1, 3, dtype=torch.float64),
        spd(2, 3),
        torch.tensor([0.0, 1.5], dtype=torch.float64),
    )
    square = np.einsum("rbi,bij,rbj->rb", x.expand(4, 2, 3), B, x.expand(4, 2, 3)) + c.numpy()
    np.testing.assert_allclose(pn.normalize(x, B, c), x.numpy() / np.sqrt(square)[..., None], rtol=1e-13)
    assert pn.normalize(torch.empty(0, 3)).shape == (0, 3)


@pytest.mark.parametrize(
    "wrap", [list, np.array, pd.DataFrame, torch.tensor, lambda x: np.array(x[::-1])[::-1]]
)
def test_normalize_reads_any_table_of_counts(wrap):
    np.testing.assert_allclose(pn.normalize(wrap([[3, 4], [0, 2]])), [[0.6, 0.8], [0, 1]], rtol=1e-6)


def test_a_list_follows_the_dtype_of_B_without_rounding():
    y = pn.normalize([0.3, 0.4], torch.eye(2, dtype=torch.float64))
    assert y.tolist() == pytest.approx([0.6, 0.8], rel=1e-15)


@given(
    st.integers(2, 300),
    st.integers(-35, 35),
    st.sampled_from([0.0, 1e-8, 1.0]),
    st.sampled_from(DTYPES),
    st.booleans(),
)
def test_normalized_rows_are_in_the_support_at_any_scale(n, exponent, c, dtype, with_B):
    torch.manual_seed(n)
    x, B = torch.randn(20, n, dtype=dtype) * 10.0**exponent, spd(n, dtype=dtype) if with_B else None
    kept = x.clone()
    support = pn.constraints.open_ellipsoid(B) if c else pn.constraints.ellipsoid(B)
    y = pn.normalize(x, B, c)
    assert support.check(y).all() and torch.equal(y.sign(), x.sign()) and torch.equal(x, kept)


@pytest.mark.parametrize("c", [0.0, 0.7])
def test_normalize_is_twice_differentiable(c):
    inputs = (torch.randn(4, 3, dtype=torch.float64, requires_grad=True), spd(3).requires_grad_())

    def function(x, B):
        return pn.normalize(x, (B + B.T) / 2, c)

    assert torch.autograd.gradcheck(function, inputs) and torch.autograd.gradgradcheck(function, inputs)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2], [0, 0]],), "row 1 of x is all zeros.*c > 0"),
        (([[1, np.nan]],), "row 0 of x holds NaN"),
        ((np.ma.masked_equal([[1, 2], [1, -999]], -999),), "row 1 of x holds NaN"),
        (([1, 2], None, -1.0), "c must be finite and at least 0"),
        (([1, 2], -torch.eye(2)), "B must be symmetric positive definite"),
        (([1, 2], torch.eye(3)), r"x \(2,\).*B \(3, 3\)"),
        (([[1, 2], [3]],), "x must be a tensor or numbers"),
        ((pd.DataFrame({"a": [1], "b": ["left"]}),), "x must be a tensor or a regular array of numbers"),
    ],
)
def test_normalize_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        pn.normalize(*arguments)


def test_with_validation_off_unusable_rows_stay_as_they_are():
    x = torch.tensor([[0.0, 0.0], [torch.nan, 1.0], [3.0, 4.0]])
    with pyro.validation_enabled(False):
        torch.testing.assert_close(pn.normalize(x), torch.cat([x[:2], x[2:] / 5]), equal_nan=True)
    assert pn.normalize(x[0], c=1.0).tolist() == [0, 0]


@given(st.integers(2, 40), st.integers(-8, 12), st.sampled_from(DTYPES), st.booleans())
def test_enclose_holds_every_row(n, exponent, dtype, with_base):
    torch.manual_seed(n)
    rows, A = torch.randn(50, n, dtype=dtype), spd(3, n, dtype=dtype) * 10.0**exponent
    base = torch.eye(n, dtype=dtype) if with_base else None
    rows = pn.normalize(rows, c=1.0) if with_base else rows
    B = pn.enclose(A, rows, base=base)
    assert B.shape == A.shape and pn.constraints.open_ellipsoid(B).check(rows[:, None]).all()


def test_enclose_is_the_formula_and_passes_over_nan():
    rows, A = 0.2 * torch.randn(10, 3, dtype=torch.float64), spd(3)
    reach, room = ((rows @ A) * rows).sum(-1), 1 - rows.square().sum(-1)
    padded, eye = torch.cat([rows, torch.full((1, 3), torch.nan)]), torch.eye(3, dtype=torch.float64)
    torch.testing.assert_close(pn.enclose(A, padded), A / (1 + reach.max()))
    torch.testing.assert_close(pn.enclose(A, padded, base=eye), eye + A / (1 + (reach / room).max()))


@pytest.mark.parametrize(
    "entries", [torch.tril_indices(3, 3), torch.arange(3).expand(2, 3)], ids=["full", "diagonal"]
)
def test_enclose_induces_the_prior_that_it_states(entries):
    """The density of B is p(A) over the Jacobian, so A must be B/s and the Jacobian s^(k+1)."""
    rows, index = torch.randn(10, 3, dtype=torch.float64), tuple(entries)

    def enclosed(free):
        half = torch.zeros(3, 3, dtype=torch.float64).index_put(index, free)
        return pn.enclose(half + half.tril(-1).T, rows)

    free = spd(3)[index]
    B = enclosed(free)
    s = 1 - ((rows @ B) * rows).sum(-1).max()
    torch.testing.assert_close(B[index] / s, free)
    torch.testing.assert_close(
        jacobian(lambda v: enclosed(v)[index], free).logdet(), (len(free) + 1) * s.log()
    )


@pytest.mark.parametrize(
    ("rows", "base", "message"),
    [
        (torch.ones(4, 3), None, r"not \(2, 2\) and \(4, 3\)"),
        (torch.ones(4, 2), torch.eye(2), "row 0 of rows is not in the support"),
        (torch.ones(4, 2), torch.eye(3), r"base must have shape \(2, 2\)"),
        (torch.tensor([[1.0, 0.0], [torch.inf, 0.0]]), None, "row 1 of rows is infinite"),
    ],
)
def test_enclose_refuses(rows, base, message):
    with pytest.raises(ValueError, match=message):
        pn.enclose(torch.eye(2), rows, base=base)
