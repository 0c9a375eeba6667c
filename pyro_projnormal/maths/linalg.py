"""Batched linear algebra that never copies a shared matrix once per row."""

import math

import torch
from torch import Tensor

from ..data import is_eager


def matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``matrix @ v`` for each vector, with batch dimensions broadcast."""
    if matrix.dtype != vectors.dtype:
        dtype = torch.promote_types(matrix.dtype, vectors.dtype)
        matrix = matrix.to(dtype)
        vectors = vectors.to(dtype)
    if matrix.dim() == 2:
        return torch.nn.functional.linear(vectors, matrix)
    return torch.einsum("...ij,...j->...i", matrix, vectors)


def matvec_by_columns(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``matvec`` whose result is stored as n x rows, where row-wise work is fastest.

    ``matrix`` is one matrix, or ``(groups, n, n)`` if the vectors broadcast to ``(groups, rows, n)``.
    """
    if matrix.dim() == 3:
        if vectors.dim() > 1:
            rows = vectors.shape[-2]
        else:
            rows = 1
        return torch.bmm(matrix, vectors.expand(len(matrix), rows, -1).mT).mT
    if vectors.dim() == 1:
        return matrix.mv(vectors)
    if vectors.dim() == 2:
        return matrix.mm(vectors.t()).t()
    return matvec_by_columns(matrix, vectors.flatten(0, -2)).reshape(vectors.shape)


def by_columns(vectors: Tensor) -> Tensor:
    """The same vectors, stored as n x rows. torch's loops are slow along a short last dimension."""
    if vectors.dim() < 2 or vectors.shape[-2] == 1 or vectors.stride(-1) != 1:
        return vectors
    return vectors.mT.contiguous().mT


def row_sums(rows: Tensor) -> Tensor:
    """The sum over the last dimension. On many short rows, a product with ones is ten times faster."""
    n = rows.shape[-1]  # Under a tracer, a branch on a size would tie the graph to it.
    if (
        not torch.compiler.is_compiling()
        and isinstance(n, int)
        and n < 16
        and rows.numel() > 400 * n
        and rows.stride(-1) == 1
    ):
        return rows @ rows.new_ones(n)
    return rows.sum(-1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product over the last dimension."""
    return row_sums(a * b)


def squared_length(v: Tensor) -> Tensor:
    """v'v. Long rows that need no gradient are summed without a temporary, and a little less exactly."""
    n = v.shape[-1]
    long = isinstance(n, int) and n >= 16 and is_eager() and v.stride(-1) == 1 and v.is_floating_point()
    if long and not (v.requires_grad and torch.is_grad_enabled()):
        return torch.linalg.vector_norm(v, dim=-1).square_()
    return row_sums(v * v)


def extremes(values: Tensor) -> tuple[float, float]:
    """The least and the greatest entry. Both are NaN if any entry is, or if there is none."""
    if not values.numel():
        return math.nan, math.nan
    if not values.dim():
        return values.item(), values.item()
    if values.requires_grad:
        values = values.detach()
    low, high = values.aminmax()
    return low.item(), high.item()


def outer_sum(a: Tensor, b: Tensor) -> Tensor:
    """The sum of ab' over all the rows of two tensors of one shape."""
    if a.dim() == 1:
        return torch.outer(a, b)
    if a.dim() == 2:
        return a.t().mm(b)
    return outer_sum(_as_rows(a), _as_rows(b))


def _as_rows(vectors: Tensor) -> Tensor:
    """The vectors as one matrix, with all their batch dimensions joined."""
    return vectors.reshape(vectors.shape[:-1].numel(), vectors.shape[-1])


def outer(a: Tensor, b: Tensor) -> Tensor:
    """The outer product over the last dimension."""
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def quadratic(x: Tensor, B: Tensor | None) -> Tensor:
    """x'Bx, where ``None`` stands for the identity."""
    return quadratic_and_normal(x, B)[0]


def quadratic_and_normal(x: Tensor, B: Tensor | None) -> tuple[Tensor, Tensor]:
    """x'Bx, and the normal Bx to the ellipsoid through x."""
    if B is None:
        normal = x
    else:
        normal = matvec(B, x)
    return dot(x, normal), normal


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonal of each matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(n: int, like: Tensor) -> Tensor:
    """The n x n identity, with the dtype and device of ``like``."""
    return torch.eye(n, dtype=like.dtype, device=like.device)


def invert_lower(lower: Tensor) -> Tensor:
    """The inverse of a lower-triangular matrix."""
    return torch.linalg.solve_triangular(lower, identity(lower.shape[-1], lower), upper=False)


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
