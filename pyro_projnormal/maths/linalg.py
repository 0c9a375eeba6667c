"""Small batched products that never copy a shared matrix once per row."""

import torch
from torch import Tensor

from ..data import is_eager


def matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``matrix @ v`` for each vector, with batch dimensions broadcast."""
    if matrix.dtype != vectors.dtype:
        dtype = torch.promote_types(matrix.dtype, vectors.dtype)
        matrix, vectors = matrix.to(dtype), vectors.to(dtype)
    if matrix.dim() == 2:
        return torch.nn.functional.linear(vectors, matrix)
    return torch.einsum("...ij,...j->...i", matrix, vectors)


def matvec_by_columns(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``matvec`` for one square matrix. The result is stored as n x rows, where row-wise work is fastest."""
    if vectors.dim() == 1:
        return matrix @ vectors
    if vectors.dim() == 2:
        return (matrix @ vectors.T).T
    return matvec_by_columns(matrix, vectors.flatten(0, -2)).reshape(vectors.shape)


def row_sums(rows: Tensor) -> Tensor:
    """The sum over the last dimension. On many short rows, a product with ones is ten times faster."""
    if is_eager() and rows.numel() > 1024 and rows.shape[-1] < 16 and rows.stride(-1) == 1:
        return rows @ rows.new_ones(rows.shape[-1])
    return rows.sum(-1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product over the last dimension."""
    return row_sums(a * b)


def squared_length(v: Tensor) -> Tensor:
    """v'v. Long rows that need no gradient are summed without a temporary, and a little less exactly."""
    recorded = v.requires_grad and torch.is_grad_enabled()
    if is_eager() and not recorded and v.shape[-1] >= 16 and v.stride(-1) == 1 and v.is_floating_point():
        return torch.linalg.vector_norm(v, dim=-1).square_()
    return dot(v, v)


def outer_sum(a: Tensor, b: Tensor) -> Tensor:
    """The sum of ab' over all the rows of two tensors of one shape."""
    if a.dim() == 1:
        return torch.outer(a, b)
    return a.T @ b if a.dim() == 2 else outer_sum(_as_rows(a), _as_rows(b))


def _as_rows(vectors: Tensor) -> Tensor:
    return vectors.reshape(vectors.shape[:-1].numel(), vectors.shape[-1])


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
