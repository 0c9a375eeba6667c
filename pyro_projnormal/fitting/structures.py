"""The structures of Σ and of B. To add one, subclass ``Structure`` here and list it in a table at the end."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..maths import LowRank, dot, identity
from .matrices import Factored, Symmetric, fixed_noise, leading_pairs

# Distances from a singular matrix, in the units of the coordinates. The gradient vanishes there, so a search
# starts at least the first away. If it ends within the second, the singular matrix itself is tried.
_CLEAR = 0.2
_CLOSE = 0.03
# To be off a saddle, a start gives each factor, and each coordinate's own noise, this much of a variance.
_LEAST_SHARE = 0.05


class MatrixCoordinates(NamedTuple):
    """Local coordinates about a matrix, which is at 0. ``at`` maps a batch of them to matrices."""

    at: Callable[[Tensor], Factored]
    to_regular: Tensor  # The step to a matrix nearby that is far from singular.
    to_singular: Tensor | None  # The step to the singular matrix that it is close to, if there is one.


class Structure(ABC):
    """A set of symmetric positive semi-definite matrices. Only the abstract methods need be written."""

    option: str | int  # What the caller passes.
    is_dense = False  # Whether it is reported as an n x n matrix.
    has_closed_form = False  # Whether ``project`` of a sample's covariance is the Gaussian's best fit.
    rank = 0  # The columns of a W that is reported, and free to rotate.
    remedy = "esag"  # What to suggest when its best fit is singular.

    @abstractmethod
    def count(self, n: int) -> int:
        """How many free numbers a matrix has."""

    @abstractmethod
    def project(self, matrix: Symmetric, mean: Tensor) -> Factored:
        """A member near ``matrix``, and the same matrix if it is one. ``mean`` is μ, over the groups."""

    @abstractmethod
    def axes(self, matrix: Factored, frame: Factored) -> MatrixCoordinates:
        """Coordinates in which a unit step changes ``matrix`` by about as much as the definite ``frame``."""

    def nested(self, n: int) -> list["Structure"]:
        """The largest structures that are special cases of this one. Their fits serve as further starts."""
        return [ScaledIdentity()]

    def least_rows(self, n: int) -> int:
        """How many rows it needs, beyond one for each group."""
        if self.is_dense:
            return n
        return 1

    def constrain(
        self, old: Factored, new: Factored, loc: Tensor, step: Tensor, floor: float
    ) -> tuple[Tensor, Factored]:
        """For a structure in which Σ depends on μ: the step in μ and the new Σ, adjusted to agree."""
        return step, new

    def arguments(self, factor: Tensor, diag: Tensor) -> dict[str, Tensor]:
        """WW' + diag as the arguments of a family."""
        if self.is_dense:
            matrix = factor @ factor.T + diag.diag()
            return {"covariance_matrix": (matrix + matrix.T) / 2}
        if not factor.shape[-1]:
            return {"scale": diag.sqrt()}
        # WW' leaves W free to rotate. Choose W'D⁻¹W diagonal and falling, with columns that lean positive.
        factor = factor @ torch.linalg.svd(factor / diag.sqrt()[:, None], full_matrices=False).Vh.T
        return {"cov_factor": torch.where(factor.pow(3).sum(0) < 0, -factor, factor), "cov_diag": diag}


@dataclass(frozen=True)
class ScaledIdentity(Structure):
    """d²I."""

    option = "isotropic"
    has_closed_form = True

    def count(self, n: int) -> int:
        """The one variance."""
        return 1

    def project(self, matrix: Symmetric, mean: Tensor) -> Factored:
        """The isotropic matrix of the same trace."""
        return Factored.of_root(matrix.diagonal().mean().sqrt().expand_as(mean))

    def axes(self, matrix: Factored, frame: Factored) -> MatrixCoordinates:
        """One coordinate, which moves d."""
        unit = frame.root[:1] / math.sqrt(2 * len(matrix.root))
        near = _steps_near_zero(matrix.root[:1], frame.root[:1])
        relative = frame.root[:1] / unit
        if near[1] is None:
            to_singular = None
        else:
            to_singular = near[1] * relative
        return MatrixCoordinates(
            lambda x: Factored.of_root(matrix.root + unit * x), near[0] * relative, to_singular
        )

    def nested(self, n: int) -> list[Structure]:
        """There is nothing simpler."""
        return []

    def arguments(self, factor: Tensor, diag: Tensor) -> dict[str, Tensor]:
        """d, as ``scale``."""
        return {"scale": diag[0].sqrt()}


@dataclass(frozen=True)
class DiagonalPlusRank(Structure):
    """diag(d²) + WW', where W has ``rank`` columns."""

    rank: int

    @property
    def option(self) -> str | int:  # type: ignore[override]
        """The rank, or "diagonal" for rank 0."""
        return self.rank or "diagonal"

    @property
    def has_closed_form(self) -> bool:  # type: ignore[override]
        """Only a diagonal matrix has one."""
        return not self.rank

    def count(self, n: int) -> int:
        """The entries of d and W, less the rotations of W, and at most those of a full matrix."""
        return min(n * (self.rank + 1) - self.rank * (self.rank - 1) // 2, Full().count(n))

    def project(self, matrix: Symmetric, mean: Tensor) -> Factored:
        """The same matrix if its rank allows, and otherwise a factor analysis of it."""
        if isinstance(matrix, Factored) and matrix.factor.shape[-1] <= self.rank:
            missing = self.rank - matrix.factor.shape[-1]
            return Factored(torch.nn.functional.pad(matrix.factor, (0, missing)), matrix.root)
        scale = matrix.diagonal().sqrt()
        if not self.rank:
            return Factored.of_root(scale)
        # Probabilistic PCA of the correlations.
        scale = scale.clamp(min=1e-8 * float(scale.max()))
        values, basis = leading_pairs(matrix, scale, self.rank)
        rest = max(float(len(scale) - values.sum()) / (len(scale) - self.rank), 0.0)
        factor = basis * (values - rest).clamp(min=_LEAST_SHARE).sqrt()
        return Factored(
            factor * scale[:, None], scale * (1 - dot(factor, factor)).clamp(min=_LEAST_SHARE).sqrt()
        )

    def axes(self, matrix: Factored, frame: Factored) -> MatrixCoordinates:
        """Coordinates for d, and then for each column of W."""
        n, rank = matrix.factor.shape
        # By Woodbury, the variance of each coordinate given the others, which sets the unit of d.
        scaled = frame.factor / frame.root[:, None]
        basis = torch.linalg.qr(torch.cat([scaled, identity(scaled.shape[-1], scaled)])).Q[:n]
        given = frame.root.square() / (1 - dot(basis, basis)).clamp(min=1e-15)
        unit = (torch.minimum(given, frame.diagonal()) / 2).sqrt()
        to_regular, to_singular = _steps_near_zero(matrix.root, unit)
        if not rank:
            return MatrixCoordinates(
                lambda x: Factored.of_root(matrix.root + unit * x), to_regular, to_singular
            )
        form = LowRank(frame.factor, frame.root.square())
        sizes = form.whiten(matrix.factor.T)[0][0].norm(dim=-1, keepdim=True)
        gains = sizes.clamp(min=0.3).reciprocal()

        def at(x: Tensor) -> Factored:
            """The matrices at these coordinates."""
            step = form.colour(x[..., n:].unflatten(-1, (rank, n)) * gains)
            return Factored(matrix.factor + step.mT, matrix.root + unit * x[..., :n])

        # A column of zeros is a saddle.
        push = (sizes < _CLOSE) * fixed_noise(rank, n, scaled) * (_CLEAR / math.sqrt(n)) / gains
        if to_singular is not None:
            to_singular = torch.cat([to_singular, to_singular.new_zeros(n * rank)])
        return MatrixCoordinates(at, torch.cat([to_regular, push.flatten()]), to_singular)

    def nested(self, n: int) -> list[Structure]:
        """The next lower rank."""
        if self.rank:
            return [DiagonalPlusRank(self.rank - 1)]
        return [ScaledIdentity()]

    def least_rows(self, n: int) -> int:
        """Two more than the rank, or as many as a full matrix needs."""
        return min(self.rank + 2, n)


@dataclass(frozen=True)
class Full(Structure):
    """Any matrix."""

    option = "full"
    is_dense = True
    has_closed_form = True

    def count(self, n: int) -> int:
        """The entries of one triangle."""
        return n * (n + 1) // 2

    def project(self, matrix: Symmetric, mean: Tensor) -> Factored:
        """The matrix itself."""
        return Factored.of_matrix(matrix.dense())

    def axes(self, matrix: Factored, frame: Factored) -> MatrixCoordinates:
        """A coordinate for each entry of a triangular factor."""
        n = len(matrix.root)
        stacked = torch.cat([frame.factor, frame.root.diag()], -1)
        lower = torch.linalg.qr(stacked.T, mode="r").R.T
        # The weakest direction comes last, where only one entry of a triangular factor has to vanish.
        basis, roots, _ = torch.linalg.svd(torch.linalg.solve_triangular(lower, matrix.factor, upper=False))
        basis = lower @ basis
        rows, columns = torch.tril_indices(n, n, device=roots.device)
        on_diagonal = rows == columns
        unit = 1 - (1 - math.sqrt(0.5)) * on_diagonal.to(roots)
        centre = roots.diag().flatten()
        entries = rows * n + columns

        def at(x: Tensor) -> Factored:
            """The matrices at these coordinates."""
            triangle = centre.expand(*x.shape[:-1], -1).index_add(-1, entries, x * unit)
            return Factored(basis @ triangle.unflatten(-1, (n, n)), x.new_zeros(*x.shape[:-1], n))

        def on_the_diagonal(values: Tensor) -> Tensor:
            """The step that adds these values to the diagonal of the factor."""
            return values[rows] * on_diagonal / unit

        to_regular, to_singular = _steps_near_zero(roots, torch.ones_like(roots))
        if to_singular is not None:
            to_singular = on_the_diagonal(to_singular)
        return MatrixCoordinates(at, on_the_diagonal(to_regular), to_singular)

    def nested(self, n: int) -> list[Structure]:
        """ESAG, and a low rank."""
        return [Esag(), DiagonalPlusRank(min(n - 2, 2))]


@dataclass(frozen=True)
class Esag(Structure):
    """The mean direction is an eigenvector, and its eigenvalue is the geometric mean of the others.

    The last column of W lies along that direction. ``axes`` covers the other columns, and ``constrain``
    rebuilds the matrix about a new direction.
    """

    option = "esag"
    is_dense = True
    remedy = "isotropic"

    def count(self, n: int) -> int:
        """Those of a full matrix across the mean direction."""
        return n * (n - 1) // 2

    def project(self, matrix: Symmetric, mean: Tensor) -> Factored:
        """Keep the part across the mean direction, and set the eigenvalue along it as ESAG asks."""
        dense = matrix.dense()
        direction = mean / mean.norm()
        if mean.norm() <= 1e-9 * dense.trace().sqrt():  # It points nowhere, and any eigenvector will do.
            direction = torch.linalg.eigh(dense).eigenvectors[:, (len(mean) - 1) // 2]
        tangent = self.tangent(direction)
        across = tangent @ Factored.of_matrix(tangent.T @ dense @ tangent).factor
        return self.turn(Factored(across, torch.zeros_like(direction)), direction, direction, 1e-15)

    def axes(self, matrix: Factored, frame: Factored) -> MatrixCoordinates:
        """The coordinates of a full matrix across the mean direction."""
        tangent = self.tangent(self.axis(matrix))
        none = matrix.root[1:]
        across = Factored(tangent.T @ matrix.factor[:, :-1], none)
        inner = Full().axes(
            across, Factored(tangent.T @ torch.cat([frame.factor, frame.root.diag()], -1), none)
        )

        def at(x: Tensor) -> Factored:
            """The columns across the mean direction, at these coordinates."""
            return Factored(tangent @ inner.at(x).factor, matrix.root.expand(*x.shape[:-1], -1))

        return inner._replace(at=at)

    def constrain(
        self, old: Factored, new: Factored, loc: Tensor, step: Tensor, floor: float
    ) -> tuple[Tensor, Factored]:
        """Move the mean as a signed length along a turning axis, which stays smooth where it passes 0."""
        axis = self.axis(old)
        centre = loc.mean(0)
        shift = step.mean(-2)
        along = dot(shift, axis).unsqueeze(-1)
        length = centre @ axis
        reach = (centre @ centre + old.diagonal().mean()).sqrt()
        turned = axis + (shift - along * axis) / reach.copysign(length)
        turned = turned / turned.norm(dim=-1, keepdim=True)
        correction = (length + along) * turned - centre - shift
        return step + correction.unsqueeze(-2), self.turn(new, axis, turned, floor)

    @staticmethod
    def axis(matrix: Factored) -> Tensor:
        """The mean direction, which is along the last column of W."""
        return matrix.factor[:, -1] / matrix.factor[:, -1].norm()

    @staticmethod
    def tangent(direction: Tensor) -> Tensor:
        """An orthonormal basis, as columns, of the vectors at right angles to a direction."""
        return torch.linalg.qr(direction[:, None], mode="complete").Q[:, 1:]

    @staticmethod
    def turn(across: Factored, old: Tensor, new: Tensor, relative_floor: float) -> Factored:
        """Rotate columns at right angles to ``old`` by the least turn to ``new``, and add the last one."""
        bisector = (old + new) / (1 + dot(old, new)).unsqueeze(-1)
        factor = across.factor - bisector.unsqueeze(-1) * (new.unsqueeze(-2) @ across.factor)
        gram = factor.mT @ factor
        floor = relative_floor * dot(factor, factor).amax(-1, keepdim=True)
        # The floor that is added later is part of every eigenvalue.
        lower = torch.linalg.cholesky(gram + floor.unsqueeze(-1) * identity(gram.shape[-1], gram))
        along = (2 * lower.diagonal(dim1=-2, dim2=-1).log().mean(-1, keepdim=True)).exp() - floor
        return Factored(torch.cat([factor, (new * along.sqrt()).unsqueeze(-1)], -1), across.root)


@dataclass(frozen=True)
class IdentityPlusRankOne(Structure):
    """I + ww'."""

    option = "rank1"

    def count(self, n: int) -> int:
        """The entries of w."""
        return n

    def project(self, matrix: Symmetric, mean: Tensor) -> Factored:
        """Keep the leading eigenvector, and what its eigenvalue has above 1."""
        values, basis = torch.linalg.eigh(matrix.dense())
        return Factored(basis[:, -1:] * (values[-1] - 1).clamp(min=0).sqrt(), torch.ones_like(values))

    def axes(self, matrix: Factored, frame: Factored) -> MatrixCoordinates:
        """A coordinate for each entry of w."""
        w = matrix.factor[:, 0]

        def at(x: Tensor) -> Factored:
            """The matrices at these coordinates."""
            return Factored((w + x).unsqueeze(-1), matrix.root.expand_as(x))

        to_singular = None
        if w.norm() < _CLOSE:
            to_singular = -w
        return MatrixCoordinates(at, torch.zeros_like(w), to_singular)

    def nested(self, n: int) -> list[Structure]:
        """There is nothing simpler."""
        return []


def _steps_near_zero(roots: Tensor, unit: Tensor) -> tuple[Tensor, Tensor | None]:
    """The steps that take small roots away from 0, and to 0."""
    size = roots / unit
    close = size.abs() < _CLOSE
    to_regular = (size.abs() < _CLEAR) * (_CLEAR - size)
    if not close.any():
        return to_regular, None
    return to_regular, -size * close


# By option. Σ may also be ``DiagonalPlusRank`` of any rank, whose option is that number.
COVARIANCES = {kind.option: kind for kind in (Full(), DiagonalPlusRank(0), ScaledIdentity(), Esag())}
DENOMINATORS = {
    kind.option: kind for kind in (Full(), DiagonalPlusRank(0), ScaledIdentity(), IdentityPlusRankOne())
}
