"""The three ways to hold the covariance Σ of x.

Each has an n x n map ``colour`` that turns white noise into noise of covariance Σ, and its inverse
``whiten``. The diagonal and low-rank forms apply both without an n x n matrix. Nothing is cached, so a
form can serve any number of backward passes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from .linalg import diagonal, dot, identity, invert_lower, matvec


class Covariance(ABC):
    """A batch of covariance matrices. Vectors are ``(..., n)`` and broadcast against the batch."""

    @abstractmethod
    def whiten(self, *vectors: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return Av for each argument v, where A'A = Σ⁻¹, and ½ log det Σ."""

    @abstractmethod
    def colour(self, noise: Tensor) -> Tensor:
        """Return A⁻¹ noise."""

    @abstractmethod
    def dense(self) -> Tensor:
        """Return Σ."""

    @abstractmethod
    def products(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Σv, the diagonal of Σ and the diagonal of ΣΣ."""

    @abstractmethod
    def map(self, function: Callable[[Tensor], Tensor]) -> "Covariance":
        """Apply a cast, or ``detach``, to the tensors inside."""

    def half_log_det(self) -> Tensor:
        """Return ½ log det Σ."""
        return self.whiten()[1]


class Dense(Covariance):
    """Σ = LL'. ``matrix`` is Σ itself, where the caller has it."""

    def __init__(self, lower: Tensor, matrix: Tensor | None = None) -> None:
        self.lower = lower
        self.matrix = matrix

    def whiten(self, *vectors: Tensor) -> tuple[list[Tensor], Tensor]:
        lower, n = self.lower, self.lower.shape[-1]
        half_log_det = diagonal(lower).log().sum(-1)
        if not vectors:
            return [], half_log_det
        if lower.dim() > 2:
            inverse = invert_lower(lower)
            return [matvec(inverse, v) for v in vectors], half_log_det
        # The results are stored as n x rows, where sums over n run fastest.
        columns = [v.reshape(-1, n).T for v in vectors]
        if columns[0].shape[1] > n:  # Inverting pays, since a product is faster than a solve.
            inverse = invert_lower(lower)
            columns = [inverse @ v for v in columns]
        else:
            columns = [torch.linalg.solve_triangular(lower, v, upper=False) for v in columns]
        return [w.T.reshape(v.shape) for w, v in zip(columns, vectors, strict=True)], half_log_det

    def colour(self, noise: Tensor) -> Tensor:
        return matvec(self.lower, noise)

    def dense(self) -> Tensor:
        return self.lower @ self.lower.mT if self.matrix is None else self.matrix

    def products(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return dense_products(self.dense(), vector)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Dense":
        return Dense(function(self.lower), None if self.matrix is None else function(self.matrix))


def dense_products(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``Covariance.products`` for a plain symmetric matrix."""
    return matvec(matrix, vector), diagonal(matrix), dot(matrix, matrix)


class Diagonal(Covariance):
    """Σ = diag(scale²)."""

    def __init__(self, scale: Tensor) -> None:
        self.scale = scale

    def whiten(self, *vectors: Tensor) -> tuple[list[Tensor], Tensor]:
        inverse = self.scale.reciprocal()
        return [v * inverse for v in vectors], self.scale.log().sum(-1)

    def colour(self, noise: Tensor) -> Tensor:
        return noise * self.scale

    def dense(self) -> Tensor:
        return torch.diag_embed(self.scale.square())

    def products(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        variance = self.scale.square()
        return variance * vector, variance, variance.square()

    def map(self, function: Callable[[Tensor], Tensor]) -> "Diagonal":
        return Diagonal(function(self.scale))


class LowRank(Covariance):
    """Σ = D + WW'.

    With V = D^(−1/2) W and LL' = I + V'V, the matrix D^(1/2) (I + V (L + I)⁻¹ V') is a square root of Σ,
    with inverse (I − V (L + I)⁻ᵀ L⁻¹ V') D^(−1/2). Both are smooth in W, at W = 0 too.
    """

    def __init__(self, factor: Tensor, diag: Tensor) -> None:
        self.factor = factor
        self.diag = diag

    def _parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """D^(1/2), V, L and (L + I)⁻¹."""
        scale = self.diag.sqrt()
        scaled = self.factor / scale.unsqueeze(-1)
        eye = identity(scaled.shape[-1], scaled)
        lower = torch.linalg.cholesky(eye + scaled.mT @ scaled)
        return scale, scaled, lower, invert_lower(lower + eye)

    def whiten(self, *vectors: Tensor) -> tuple[list[Tensor], Tensor]:
        scale, scaled, lower, shifted = self._parts()
        down = shifted.mT @ torch.linalg.solve_triangular(lower, scaled.mT, upper=False)
        standardised, half_log_det = Diagonal(scale).whiten(*vectors)
        whitened = [v + matvec(-scaled, matvec(down, v)) for v in standardised]
        return whitened, half_log_det + diagonal(lower).log().sum(-1)

    def colour(self, noise: Tensor) -> Tensor:
        scale, scaled, _, shifted = self._parts()
        return noise * scale + matvec(self.factor, matvec(shifted @ scaled.mT, noise))

    def dense(self) -> Tensor:
        return self.factor @ self.factor.mT + torch.diag_embed(self.diag)

    def products(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor, diag = self.factor, self.diag
        shared = dot(factor, factor)
        product = diag * vector + matvec(factor, matvec(factor.mT, vector))
        return product, diag + shared, diag * (diag + 2 * shared) + dot(factor @ (factor.mT @ factor), factor)

    def map(self, function: Callable[[Tensor], Tensor]) -> "LowRank":
        return LowRank(function(self.factor), function(self.diag))
