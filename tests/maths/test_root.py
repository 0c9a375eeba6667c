import pytest
import scipy.linalg
import torch

from pyro_projnormal.maths.linalg import symmetric_root

V = torch.tensor([1.0, 2.0, -1.0], dtype=torch.float64)
EYE = torch.eye(3, dtype=torch.float64)


@pytest.mark.parametrize("matrix", [EYE, EYE + V.outer(V), V.abs().diag() + 0.3], ids=["I", "rank1", "full"])
def test_root_is_scipys_and_twice_differentiable_at_ties(matrix):
    torch.testing.assert_close(symmetric_root(matrix), torch.tensor(scipy.linalg.sqrtm(matrix.numpy())))
    matrix = matrix.clone().requires_grad_()
    assert torch.autograd.gradcheck(symmetric_root, matrix, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(symmetric_root, matrix)
