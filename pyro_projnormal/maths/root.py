"""The symmetric square root of a matrix."""

import torch
from torch import Tensor


def symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric positive definite S with SS = ``matrix``; twice differentiable at tied eigenvalues.

    ``eigh`` has no usable derivative at ties, so the eigenbasis is held constant. In it, each Newton step
    on SS = matrix leaves the value alone and makes one more order of derivative exact, and divides only by
    sums of roots.
    """
    matrix = (matrix + matrix.mT) / 2
    values, basis = torch.linalg.eigh(matrix.detach())
    roots = values.clamp(min=torch.finfo(values.dtype).eps * values[..., -1:]).sqrt()
    sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
    rotated = basis.mT @ matrix @ basis
    first_order = (rotated - rotated.detach()) / sums
    root = torch.diag_embed(roots) + first_order - first_order @ first_order / sums
    return basis @ root @ basis.mT
