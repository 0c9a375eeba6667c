from fractions import Fraction

import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal.maths.normalize import slack


@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.parametrize("size", [None, 1e-7, 3.0, 1e9])
@pytest.mark.parametrize("batched", [False, True])
def test_slack_near_the_edge_beats_float64(n, size, batched):
    root = torch.randn(n, 2 * n, dtype=torch.float64)
    B = torch.eye(n, dtype=torch.float64) if size is None else size * root @ root.T
    y = pn.normalize(torch.randn(3, n, dtype=torch.float64), B) * torch.tensor([[1 - 1e-6], [1.0], [0.5]])
    given = None if size is None else B.expand(3, n, n) if batched else B
    for row, value, tolerance in zip(
        y.tolist(), slack(y, given).tolist(), [1e-18, 1e-18, 1e-15], strict=True
    ):
        exact = 1 - sum(
            Fraction(a) * Fraction(entry) * Fraction(b)
            for a, line in zip(row, B.tolist(), strict=True)
            for b, entry in zip(row, line, strict=True)
        )
        assert abs(value - exact) < tolerance
    torch.testing.assert_close(torch.autograd.grad(slack(y.requires_grad_(), given).sum(), y)[0], -2 * y @ B)
