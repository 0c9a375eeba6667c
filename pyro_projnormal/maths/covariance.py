"""The ways to hold the covariance Σ of x.

Each has an n x n map ``colour`` that turns white noise into noise of covariance Σ, and its inverse
``whiten``. The diagonal and low-rank forms apply both without an n x n matrix. Nothing is cached, so a
form can serve any number of backward passes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..data import is_eager
from .linalg import diagonal, dot, identity, invert_lower, matvec, matvec_by_columns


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
    def precisions(self) -> Tensor:
        """Return the diagonal of Σ⁻¹."""

    @abstractmethod
    def scales(self) -> Tensor:
        """Return n standard deviations, the least of which is near the least in any direction."""

    @abstractmethod
    def rebuild(self, function: Callable[[Tensor, int], Tensor]) -> "Covariance":
        """Return the same form with ``function(tensor, event_dim)`` in place of each tensor inside."""

    def map(self, function: Callable[[Tensor], Tensor]) -> "Covariance":
        """Apply a cast, or ``detach``, to the tensors inside."""
        return self.rebuild(lambda tensor, _: function(tensor))

    def standardise(self, loc: Tensor) -> Tensor | None:
        """Return μ/σ if the form is σ²I, and else None. On a surface, the law of y depends on no more."""
        return None

    def draw(self, noise: Tensor, loc: Tensor) -> Tensor:
        """Return loc + A⁻¹ noise."""
        return self.colour(noise) + loc

    def cholesky(self) -> Tensor:
        """Return the lower-triangular L in Σ = LL'."""
        return torch.linalg.cholesky(self.dense())

    def half_log_det(self) -> Tensor:
        """Return ½ log det Σ."""
        return self.whiten()[1]


class Dense(Covariance):
    """Σ = LL'. ``matrix`` is Σ itself, where the caller has it."""

    def __init__(self, lower: Tensor, matrix: Tensor | None = None) -> None:
        self.lower = lower
        self.matrix = matrix

    def inverts_for(self, vectors: Tensor) -> bool:
        """Whether to whiten by a product with L⁻¹, which is faster than a solve once L is inverted."""
        n = self.lower.shape[-1]
        return not is_eager() or n <= 64 or vectors.numel() > n * n

    def whiten(self, *vectors: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return L⁻¹v for each argument v, and ½ log det Σ."""
        lower = self.lower
        half_log_det = diagonal(lower).log().sum(-1)
        if not vectors:
            return [], half_log_det
        if lower.dim() > 2:
            inverse = invert_lower(lower)
            return [matvec(inverse, v) for v in vectors], half_log_det
        if any(map(self.inverts_for, vectors)):
            inverse = invert_lower(lower)
            return [matvec_by_columns(inverse, v) for v in vectors], half_log_det
        columns = [v.reshape(-1, v.shape[-1]).T for v in vectors]
        solved = [torch.linalg.solve_triangular(lower, v, upper=False) for v in columns]
        return [w.T.reshape(v.shape) for w, v in zip(solved, vectors, strict=True)], half_log_det

    def colour(self, noise: Tensor) -> Tensor:
        """Return L noise."""
        return matvec(self.lower, noise)

    def draw(self, noise: Tensor, loc: Tensor) -> Tensor:
        """Return loc + L noise, in one operation where the shapes allow."""
        if self.lower.dim() == 2 and loc.dim() == 1 and noise.dtype == loc.dtype and is_eager():
            return torch.nn.functional.linear(noise, self.lower, loc)
        return super().draw(noise, loc)

    def cholesky(self) -> Tensor:
        """Return L."""
        return self.lower

    def dense(self) -> Tensor:
        """Return Σ, as it was given or else as LL'."""
        if self.matrix is None:
            return self.lower @ self.lower.mT
        return self.matrix

    def products(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Σv, the diagonal of Σ and the diagonal of ΣΣ."""
        return dense_products(self.dense(), vector)

    def precisions(self) -> Tensor:
        """Return the diagonal of Σ⁻¹."""
        return invert_lower(self.lower).square().sum(-2)

    def scales(self) -> Tensor:
        """Return the diagonal of L: each entry's standard deviation, given the entries before it."""
        return diagonal(self.lower)

    def rebuild(self, function: Callable[[Tensor, int], Tensor]) -> "Dense":
        """Return the same form, with the function applied to L and to Σ."""
        if self.matrix is None:
            return Dense(function(self.lower, 2))
        return Dense(function(self.lower, 2), function(self.matrix, 2))


def dense_products(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``Covariance.products`` for a plain symmetric matrix."""
    return matvec(matrix, vector), diagonal(matrix), dot(matrix, matrix)


class Diagonal(Covariance):
    """Σ = diag(scale²)."""

    def __init__(self, scale: Tensor) -> None:
        self.scale = scale

    def whiten(self, *vectors: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return v / scale for each argument v, and ½ log det Σ."""
        inverse = self.scale.reciprocal()
        return [v * inverse for v in vectors], self.scale.log().sum(-1)

    def colour(self, noise: Tensor) -> Tensor:
        """Return scale · noise."""
        return noise * self.scale

    def dense(self) -> Tensor:
        """Return Σ as a matrix."""
        return torch.diag_embed(self.scale.square())

    def products(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Σv, the diagonal of Σ and the diagonal of ΣΣ."""
        variance = self.scale.square()
        return variance * vector, variance, variance.square()

    def precisions(self) -> Tensor:
        """Return 1 / scale²."""
        return self.scale.square().reciprocal()

    def scales(self) -> Tensor:
        """Return the standard deviations."""
        return self.scale

    def rebuild(self, function: Callable[[Tensor, int], Tensor]) -> "Diagonal":
        """Return the same form, with the function applied to the scale."""
        return Diagonal(function(self.scale, 1))


class Isotropic(Diagonal):
    """Σ = σ²I in n dimensions. ``sigma`` has shape ``()`` or ``(..., 1)``."""

    def __init__(self, sigma: Tensor, n: int) -> None:
        super().__init__(sigma.expand(*sigma.shape[:-1], n))
        self.sigma = sigma

    def whiten(self, *vectors: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return v / σ for each argument v, and n log σ."""
        log_sigma = self.sigma.log().reshape(self.sigma.shape[:-1])  # vmap cannot squeeze a scalar.
        return [v / self.sigma for v in vectors], log_sigma * self.scale.shape[-1]

    def colour(self, noise: Tensor) -> Tensor:
        """Return σ noise."""
        return noise * self.sigma

    def standardise(self, loc: Tensor) -> Tensor:
        """Return μ / σ."""
        return loc / self.sigma

    def rebuild(self, function: Callable[[Tensor, int], Tensor]) -> "Isotropic":
        """Return the same form, with the function applied to σ."""
        return Isotropic(function(self.sigma, 1), self.scale.shape[-1])


class Identity(Diagonal):
    """Σ = I, which needs no arithmetic. ``scale`` is n ones."""

    def whiten(self, *vectors: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the vectors as they are, and 0."""
        return list(vectors), self.scale.new_zeros(())

    def colour(self, noise: Tensor) -> Tensor:
        """Return the noise as it is."""
        return noise

    def standardise(self, loc: Tensor) -> Tensor:
        """Return μ."""
        return loc

    def rebuild(self, function: Callable[[Tensor, int], Tensor]) -> "Identity":
        """Return the same form, with the function applied to its ones."""
        return Identity(function(self.scale, 1))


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

    def whitener(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The last three arguments of ``low_rank_product`` that make it whiten, and ½ log det Σ."""
        scale, scaled, lower, shifted = self._parts()
        inverse = scale.reciprocal()
        down = shifted.mT @ torch.linalg.solve_triangular(lower, scaled.mT, upper=False)
        half_log_det = scale.log().sum(-1) + diagonal(lower).log().sum(-1)
        up = (-scaled).mT.contiguous().mT  # The backward pass multiplies by it five times faster so stored.
        return inverse, up, down * inverse.unsqueeze(-2), half_log_det

    def whiten(self, *vectors: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return each argument times the inverse square root of Σ, and ½ log det Σ."""
        *whitener, half_log_det = self.whitener()
        return [low_rank_product(v, *whitener) for v in vectors], half_log_det

    def colour(self, noise: Tensor) -> Tensor:
        """Return the noise times the square root of Σ."""
        scale, scaled, _, shifted = self._parts()
        return low_rank_product(noise, scale, self.factor, shifted @ scaled.mT)

    def dense(self) -> Tensor:
        """Return D + WW' as a matrix."""
        return self.factor @ self.factor.mT + torch.diag_embed(self.diag)

    def products(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Σv, the diagonal of Σ and the diagonal of ΣΣ, with no n x n matrix."""
        factor = self.factor
        diag = self.diag
        shared = dot(factor, factor)
        product = diag * vector + matvec(factor, matvec(factor.mT, vector))
        return product, diag + shared, diag * (diag + 2 * shared) + dot(factor @ (factor.mT @ factor), factor)

    def precisions(self) -> Tensor:
        """Return the diagonal of Σ⁻¹, by the Woodbury identity."""
        _, scaled, lower, _ = self._parts()
        explained = torch.linalg.solve_triangular(lower, scaled.mT, upper=False).square().sum(-2)
        return (1 - explained) / self.diag

    def scales(self) -> Tensor:
        """Return the square roots of D."""
        return self.diag.sqrt()

    def rebuild(self, function: Callable[[Tensor, int], Tensor]) -> "LowRank":
        """Return the same form, with the function applied to W and to D."""
        return LowRank(function(self.factor, 2), function(self.diag, 1))


def low_rank_product(vectors: Tensor, diag: Tensor, up: Tensor, down: Tensor) -> Tensor:
    """(diag + up · down) v for each vector. ``down`` has every batch dimension that ``diag`` has."""
    shared = matvec(up, matvec(down, vectors))
    if is_eager() and down.dim() == 2:
        return shared.addcmul_(vectors, diag)
    return torch.addcmul(shared, vectors, diag)
