"""A block-diagonal square root of a covariance, which also serves as a preconditioner."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Root(NamedTuple):
    """A block-diagonal matrix R, such that RR' is a covariance or an inverse Hessian.

    Every block is upper triangular, so a leading part of R is the root for those entries, given the others.
    ``matvec`` and ``rmatvec`` work for any blocks.

    Attributes:
        blocks: runs of small blocks, each of shape (count, size, size). Blocks of size 1 make a diagonal.
        dense: the last block, which may be the whole matrix, or empty.
    """

    blocks: tuple[Tensor, ...]
    dense: Tensor

    @classmethod
    def of_diagonal(cls, diagonal: Tensor, runs: Sequence[tuple[int, int]] | None = None) -> "Root":
        """A diagonal matrix, held as these runs (count, size) of small blocks and a dense block after them.

        By default every entry is a block of its own.
        """
        if runs is None:
            runs = [(len(diagonal), 1)]
        runs = [(count, size) for count, size in runs if count and size]
        lengths = [count * size for count, size in runs]
        *parts, rest = diagonal.split([*lengths, len(diagonal) - sum(lengths)])
        blocks = tuple(part.reshape(run).diag_embed() for part, run in zip(parts, runs, strict=True))
        return cls(blocks, rest.diag())

    @property
    def first_dense(self) -> int:
        """The entry at which the dense block begins."""
        return sum(block.shape[:2].numel() for block in self.blocks)

    def by_block(self, rows: Tensor) -> list[Tensor]:
        """For each run of small blocks, its entries of the rows, in the shape (..., count, size)."""
        parts = rows[..., : self.first_dense].split([block.shape[:2].numel() for block in self.blocks], -1)
        return [part.unflatten(-1, block.shape[:2]) for part, block in zip(parts, self.blocks, strict=True)]

    def matvec(self, z: Tensor) -> Tensor:
        """Rz, for each row."""
        if not self.blocks:
            return z @ self.dense.T
        parts = [
            _times(block, part).flatten(-2) for block, part in zip(self.blocks, self.by_block(z), strict=True)
        ]
        return torch.cat([*parts, z[..., self.first_dense :] @ self.dense.T], -1)

    def rmatvec(self, gradient: Tensor) -> Tensor:
        """R'g, for each row."""
        return Root(tuple(block.mT for block in self.blocks), self.dense.T).matvec(gradient)

    def leading(self, size: int) -> "Root":
        """The root for the first entries, which must not end inside a small block."""
        blocks = []
        for block in self.blocks:
            if size:
                blocks.append(block[: size // block.shape[-1]])
                size -= blocks[-1].shape[:2].numel()
        return Root(tuple(blocks), self.dense[:size, :size])

    def scaled(self, factors: Tensor) -> "Root":
        """Each column times a factor."""
        if not self.blocks:
            return Root((), self.dense * factors)
        parts = self.by_block(factors)
        blocks = tuple(block * part[:, None] for block, part in zip(self.blocks, parts, strict=True))
        return Root(blocks, self.dense * factors[self.first_dense :])

    def diagonal(self) -> Tensor:
        """The diagonal, whose product is the determinant."""
        return torch.cat([block.diagonal(0, -2, -1).flatten() for block in (*self.blocks, self.dense)])

    def marginal(self) -> Tensor:
        """The standard deviation of each entry."""
        return torch.cat([block.norm(dim=-1).flatten() for block in (*self.blocks, self.dense)])

    def conditional(self) -> Tensor:
        """The standard deviation of each entry, given all the others."""
        return 1 / torch.cat([invert_upper(x).norm(dim=-2).flatten() for x in (*self.blocks, self.dense)])


def _times(blocks: Tensor, vectors: Tensor) -> Tensor:
    """Small matrices times vectors, column by column, which is faster than a batched product."""
    result = blocks[..., 0] * vectors[..., :1]
    for column in range(1, blocks.shape[-1]):
        result = result.addcmul(blocks[..., column], vectors[..., column, None])
    return result


def invert_upper(upper: Tensor) -> Tensor:
    """The inverses of upper triangular matrices."""
    identity = torch.eye(upper.shape[-1], dtype=upper.dtype, device=upper.device)
    return torch.linalg.solve_triangular(upper, identity, upper=True)
