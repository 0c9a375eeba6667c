"""The structures of Σ and of B, and their local coordinates.

Each holds its matrix as WW' + diag(d²), with W and d free of sign. A singular matrix is then an ordinary
point, at which an optimiser converges as fast as at any other.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..maths import Covariance, Dense, Diagonal, LowRank, dot, identity

# In the units of the coordinates: how far from singular a search starts, and what is close to singular.
_CLEAR = 0.2
_CLOSE = 0.03


class Factored(NamedTuple):
    """The matrix WW' + diag(d²). W may have no columns."""

    factor: Tensor
    root: Tensor

    def diagonal(self) -> Tensor:
        return dot(self.factor, self.factor) + self.root.square()

    def dense(self, floor: Tensor | float = 0.0) -> Tensor:
        return self.factor @ self.factor.mT + torch.diag_embed(self.root.square() + floor)

    def form(self, floor: Tensor | float) -> Covariance:
        """The matrix plus ``floor`` times the identity, in the cheapest form that holds it."""
        n, rank = self.factor.shape[-2:]
        if rank >= n:
            matrix = self.dense(floor)
            return Dense(torch.linalg.cholesky(matrix), matrix)
        diag = self.root.square() + floor
        return LowRank(self.factor, diag) if rank else Diagonal(diag.sqrt())

    @staticmethod
    def of_matrix(matrix: Tensor) -> "Factored":
        values, basis = torch.linalg.eigh(matrix)
        return Factored(basis * values.clamp(min=0).sqrt(), torch.zeros_like(values))

    @staticmethod
    def of_root(root: Tensor) -> "Factored":
        return Factored(root.new_zeros(*root.shape, 0), root)


class Axes(NamedTuple):
    """Coordinates about a matrix, which is at 0. ``at`` takes batches of them."""

    at: Callable[[Tensor], Factored]
    clear: Tensor  # A point nearby that is well clear of singular.
    edge: Tensor | None  # The singular point that it is close to, if there is one.


class Structure(ABC):
    """A set of symmetric positive semi-definite matrices."""

    option: str | int
    is_dense = False

    @abstractmethod
    def count(self, n: int) -> int:
        """How many free numbers a matrix has."""

    @abstractmethod
    def project(self, matrix: Factored, direction: Tensor) -> Factored:
        """A member near ``matrix``, and the same matrix if it is one. ``direction`` is that of the mean."""

    @abstractmethod
    def axes(self, matrix: Factored, frame: Factored) -> Axes:
        """Coordinates in which a unit step changes ``matrix`` by about as much as the definite ``frame``."""

    def nested(self, n: int) -> list["Structure"]:
        """The structures just inside this one."""
        return [Isotropic()]


@dataclass(frozen=True)
class Isotropic(Structure):
    """d²I."""

    option = "isotropic"

    def count(self, n: int) -> int:
        return 1

    def project(self, matrix: Factored, direction: Tensor) -> Factored:
        return Factored.of_root(matrix.diagonal().mean().sqrt().expand_as(matrix.root))

    def axes(self, matrix: Factored, frame: Factored) -> Axes:
        unit = frame.root[:1] / math.sqrt(2 * len(matrix.root))
        near, relative = _near(matrix.root[:1], frame.root[:1]), frame.root[:1] / unit
        edge = None if near[1] is None else near[1] * relative
        return Axes(lambda x: Factored.of_root(matrix.root + unit * x), near[0] * relative, edge)

    def nested(self, n: int) -> list[Structure]:
        return []


@dataclass(frozen=True)
class DiagonalPlusRank(Structure):
    """diag(d²) + WW', where W has ``rank`` columns."""

    rank: int

    @property
    def option(self) -> str | int:  # type: ignore[override]
        return self.rank or "diagonal"

    def count(self, n: int) -> int:
        return min(n * (self.rank + 1) - self.rank * (self.rank - 1) // 2, Full().count(n))

    def project(self, matrix: Factored, direction: Tensor) -> Factored:
        missing = self.rank - matrix.factor.shape[-1]
        if missing >= 0:
            return Factored(torch.nn.functional.pad(matrix.factor, (0, missing)), matrix.root)
        scale = matrix.diagonal().sqrt()
        if not self.rank:
            return Factored.of_root(scale)
        # Probabilistic PCA of the correlations.
        scale = scale.clamp(min=1e-8 * float(scale.max()))
        values, basis = _leading(matrix.factor / scale[:, None], self.rank)
        rest = max(float(len(scale) - values.sum()) / (len(scale) - self.rank), 0.0)
        factor = basis * (values - rest).clamp(min=0.05).sqrt()
        return Factored(factor * scale[:, None], scale * (1 - dot(factor, factor)).clamp(min=0.05).sqrt())

    def axes(self, matrix: Factored, frame: Factored) -> Axes:
        n, rank = matrix.factor.shape
        # By Woodbury, the variance of each coordinate given the others, which sets the unit of d.
        scaled = frame.factor / frame.root[:, None]
        basis = torch.linalg.qr(torch.cat([scaled, identity(scaled.shape[-1], scaled)])).Q[:n]
        given = frame.root.square() / (1 - dot(basis, basis)).clamp(min=1e-15)
        unit = (torch.minimum(given, frame.diagonal()) / 2).sqrt()
        clear, edge = _near(matrix.root, unit)
        if not rank:
            return Axes(lambda x: Factored.of_root(matrix.root + unit * x), clear, edge)
        form = LowRank(frame.factor, frame.root.square())
        sizes = form.whiten(matrix.factor.T)[0][0].norm(dim=-1, keepdim=True)
        gains = sizes.clamp(min=0.3).reciprocal()

        def at(x: Tensor) -> Factored:
            step = form.colour(x[..., n:].unflatten(-1, (rank, n)) * gains)
            return Factored(matrix.factor + step.mT, matrix.root + unit * x[..., :n])

        # A column of zeros is a saddle.
        push = (sizes < _CLOSE) * _noise(rank, n, scaled) * (_CLEAR / math.sqrt(n)) / gains
        edge = None if edge is None else torch.cat([edge, edge.new_zeros(n * rank)])
        return Axes(at, torch.cat([clear, push.flatten()]), edge)

    def nested(self, n: int) -> list[Structure]:
        return [DiagonalPlusRank(self.rank - 1) if self.rank else Isotropic()]


@dataclass(frozen=True)
class Full(Structure):
    """Any matrix."""

    option = "full"
    is_dense = True

    def count(self, n: int) -> int:
        return n * (n + 1) // 2

    def project(self, matrix: Factored, direction: Tensor) -> Factored:
        return Factored.of_matrix(matrix.dense())

    def axes(self, matrix: Factored, frame: Factored) -> Axes:
        n = len(matrix.root)
        stacked = torch.cat([frame.factor, frame.root.diag()], -1)
        lower = torch.linalg.qr(stacked.T, mode="r").R.T
        # The weakest direction comes last, where only one entry of a triangular factor has to vanish.
        basis, roots, _ = torch.linalg.svd(torch.linalg.solve_triangular(lower, matrix.factor, upper=False))
        basis = lower @ basis
        rows, columns = torch.tril_indices(n, n, device=roots.device)
        on_diagonal = rows == columns
        unit = 1 - (1 - math.sqrt(0.5)) * on_diagonal.to(roots)
        centre, places = roots.diag().flatten(), rows * n + columns

        def at(x: Tensor) -> Factored:
            triangle = centre.expand(*x.shape[:-1], -1).index_add(-1, places, x * unit)
            return Factored(basis @ triangle.unflatten(-1, (n, n)), x.new_zeros(*x.shape[:-1], n))

        def placed(values: Tensor) -> Tensor:
            return values[rows] * on_diagonal / unit

        clear, edge = _near(roots, torch.ones_like(roots))
        return Axes(at, placed(clear), None if edge is None else placed(edge))

    def nested(self, n: int) -> list[Structure]:
        return [Esag(), DiagonalPlusRank(min(n - 2, 2))]


@dataclass(frozen=True)
class Esag(Structure):
    """The mean direction is an eigenvector, and its eigenvalue is the geometric mean of the others.

    The last column of W lies along that direction. ``axes`` covers the other columns, and ``turn`` rebuilds
    the matrix about a new direction.
    """

    option = "esag"
    is_dense = True

    def count(self, n: int) -> int:
        return n * (n - 1) // 2

    def project(self, matrix: Factored, direction: Tensor) -> Factored:
        tangent = self.tangent(direction)
        across = tangent @ Factored.of_matrix(tangent.T @ matrix.dense() @ tangent).factor
        return self.turn(Factored(across, torch.zeros_like(direction)), direction, direction, 1e-15)

    def axes(self, matrix: Factored, frame: Factored) -> Axes:
        tangent = self.tangent(self.axis(matrix))
        none = matrix.root[1:]
        across = Factored(tangent.T @ matrix.factor[:, :-1], none)
        inner = Full().axes(
            across, Factored(tangent.T @ torch.cat([frame.factor, frame.root.diag()], -1), none)
        )

        def at(x: Tensor) -> Factored:
            return Factored(tangent @ inner.at(x).factor, matrix.root.expand(*x.shape[:-1], -1))

        return inner._replace(at=at)

    @staticmethod
    def axis(matrix: Factored) -> Tensor:
        return matrix.factor[:, -1] / matrix.factor[:, -1].norm()

    @staticmethod
    def tangent(direction: Tensor) -> Tensor:
        return torch.linalg.qr(direction[:, None], mode="complete").Q[:, 1:]

    @staticmethod
    def turn(across: Factored, old: Tensor, new: Tensor, relative_floor: float) -> Factored:
        """Rotate columns at right angles to ``old`` by the least turn to ``new``, and add the last one."""
        bisector = (old + new) / (1 + dot(old, new)).unsqueeze(-1)
        factor = across.factor - bisector.unsqueeze(-1) * (new.unsqueeze(-2) @ across.factor)
        gram, floor = factor.mT @ factor, relative_floor * dot(factor, factor).amax(-1, keepdim=True)
        # The floor that is added later is part of every eigenvalue.
        lower = torch.linalg.cholesky(gram + floor.unsqueeze(-1) * identity(gram.shape[-1], gram))
        along = (2 * lower.diagonal(dim1=-2, dim2=-1).log().mean(-1, keepdim=True)).exp() - floor
        return Factored(torch.cat([factor, (new * along.sqrt()).unsqueeze(-1)], -1), across.root)


@dataclass(frozen=True)
class IdentityPlusRankOne(Structure):
    """I + ww'."""

    option = "rank1"

    def count(self, n: int) -> int:
        return n

    def project(self, matrix: Factored, direction: Tensor) -> Factored:
        values, basis = torch.linalg.eigh(matrix.dense())
        return Factored(basis[:, -1:] * (values[-1] - 1).clamp(min=0).sqrt(), torch.ones_like(values))

    def axes(self, matrix: Factored, frame: Factored) -> Axes:
        w = matrix.factor[:, 0]

        def at(x: Tensor) -> Factored:
            return Factored((w + x).unsqueeze(-1), matrix.root.expand_as(x))

        return Axes(at, torch.zeros_like(w), -w if w.norm() < _CLOSE else None)

    def nested(self, n: int) -> list[Structure]:
        return []


def _near(roots: Tensor, unit: Tensor) -> tuple[Tensor, Tensor | None]:
    """The steps that take small roots clear of 0, and to 0."""
    size = roots / unit
    close = size.abs() < _CLOSE
    return (size.abs() < _CLEAR) * (_CLEAR - size), -size * close if close.any() else None


def _noise(rows: int, columns: int, like: Tensor) -> Tensor:
    """The same Gaussian noise at every call, drawn without touching the global random state."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(rows, columns, dtype=like.dtype, device="cpu", generator=generator).to(like.device)


def _leading(factor: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues of WW' and their vectors, by subspace iteration: linear in each side of W."""
    basis = _noise(len(factor), min(rank + 10, len(factor)), factor)
    for _ in range(5):
        basis = torch.linalg.qr(factor @ (factor.T @ basis)).Q
    image = basis.T @ factor
    values, rotation = torch.linalg.eigh(image @ image.T)
    return values[-rank:], basis @ rotation[:, -rank:]
