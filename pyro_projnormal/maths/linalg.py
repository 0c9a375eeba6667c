"""Small batched products that never copy a shared matrix once per row."""

import torch
from torch import Tensor


def matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``matrix @ v`` for each vector, with batch dimensions broadcast."""
    if matrix.dtype != vectors.dtype:
        dtype = torch.promote_types(matrix.dtype, vectors.dtype)
        matrix, vectors = matrix.to(dtype), vectors.to(dtype)
    if matrix.dim() == 2:
        return torch.nn.functional.linear(vectors, matrix)
    return torch.einsum("...ij,...j->...i", matrix, vectors)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product over the last dimension."""
    return (a * b).sum(-1)


def outer(a: Tensor, b: Tensor) -> Tensor:
    """The outer product over the last dimension."""
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def quadratic(x: Tensor, B: Tensor | None) -> Tensor:
    """x'Bx, where ``None`` stands for the identity."""
    return dot(x, x if B is None else matvec(B, x))


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonal of each matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(n: int, like: Tensor) -> Tensor:
    """The n x n identity, with the dtype and device of ``like``."""
    return torch.eye(n, dtype=like.dtype, device=like.device)


def invert_lower(lower: Tensor) -> Tensor:
    """The inverse of a lower-triangular matrix."""
    return torch.linalg.solve_triangular(lower, identity(lower.shape[-1], lower), upper=False)
