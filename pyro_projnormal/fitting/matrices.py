"""Symmetric matrices as WW' + diag(d²), with W and d free of sign.

A singular matrix is then an ordinary point, at which an optimiser converges as fast as at any other.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..maths import Covariance, Dense, Diagonal, LowRank, dot, identity, random_normal

# Subspace iteration, as Halko, Martinsson and Tropp advise: a few spare columns, and a few passes.
_SPARE_COLUMNS = 10
_PASSES = 5


class Symmetric(Protocol):
    """A positive semi-definite matrix, which need not be held as n x n numbers."""

    def diagonal(self) -> Tensor:
        """Its diagonal."""

    def dense(self) -> Tensor:
        """The whole n x n matrix."""

    def times(self, columns: Tensor) -> Tensor:
        """WW' times the columns, which leaves out a diagonal part that is held by itself."""

    def shrunk(self, amount: float) -> "Symmetric":
        """The matrix, pulled this part of the way to the isotropic one of its trace."""


class Factored(NamedTuple):
    """The matrix WW' + diag(d²). W may have no columns."""

    factor: Tensor
    root: Tensor

    def diagonal(self) -> Tensor:
        """Its diagonal."""
        return dot(self.factor, self.factor) + self.root.square()

    def dense(self, floor: Tensor | float = 0.0) -> Tensor:
        """The whole n x n matrix, plus ``floor`` times the identity."""
        return self.factor @ self.factor.mT + torch.diag_embed(self.root.square() + floor)

    def times(self, columns: Tensor) -> Tensor:
        """WW' times the columns."""
        return self.factor @ (self.factor.T @ columns)

    def shrunk(self, amount: float) -> "Factored":
        """Pulled this part of the way to the isotropic matrix of its trace."""
        variances = torch.lerp(self.root.square(), self.diagonal().mean(), amount)
        return Factored(self.factor * math.sqrt(1 - amount), variances.sqrt())

    def form(self, floor: Tensor | float) -> Covariance:
        """The matrix plus ``floor`` times the identity, in the cheapest form that holds it."""
        n, rank = self.factor.shape[-2:]
        if rank >= n:
            matrix = self.dense(floor)
            return Dense(torch.linalg.cholesky(matrix), matrix)
        diag = self.root.square() + floor
        if rank:
            return LowRank(self.factor, diag)
        return Diagonal(diag.sqrt())

    @staticmethod
    def of_matrix(matrix: Tensor) -> "Factored":
        """A dense matrix, with any negative eigenvalue taken as 0."""
        values, basis = torch.linalg.eigh(matrix)
        return Factored(basis * values.clamp(min=0).sqrt(), torch.zeros_like(values))

    @staticmethod
    def of_root(root: Tensor) -> "Factored":
        """The diagonal matrix diag(root²)."""
        return Factored(root.new_zeros(*root.shape, 0), root)


def fixed_noise(rows: int, columns: int, like: Tensor) -> Tensor:
    """The same Gaussian noise at every call, drawn without touching the global random state."""
    generator = torch.Generator().manual_seed(0)
    return random_normal((rows, columns), like, generator)


def leading_pairs(matrix: Symmetric, scale: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues, and their vectors, of its WW' with each side divided by ``scale``."""
    n = len(scale)
    column = scale[:, None]
    if n <= count + _SPARE_COLUMNS:
        basis = identity(n, scale)
    else:
        basis = fixed_noise(n, count + _SPARE_COLUMNS, scale)
    if basis.shape[1] < n:
        for _ in range(_PASSES):
            basis = torch.linalg.qr(matrix.times(basis / column) / column).Q
    values, rotation = torch.linalg.eigh((basis / column).T @ matrix.times(basis / column))
    return values[-count:], basis @ rotation[:, -count:]
