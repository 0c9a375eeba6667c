"""Measuring the curvature of a loss from differences of its gradient, and descending with it.

Differences need no second derivative from the user's model, and they average over any kink in it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..optimise import Minimum, minimise

Loss = Callable[[Tensor], tuple[float, Tensor]]

# The step of a difference, in units in which the curvature is about 1.
_STEP = 0.03
# No coordinate is taken to be looser than this, or a flat one would be flung far away.
_LOOSEST = 10.0


class Spread(NamedTuple):
    """A Gaussian with standard deviations, in units of ``unit``, of ``widths`` along the orthonormal columns
    of ``directions``, and of 1 across them.
    """

    mean: Tensor
    unit: Tensor
    directions: Tensor
    widths: Tensor

    @classmethod
    def diagonal(cls, mean: Tensor, unit: Tensor) -> "Spread":
        """The spread with no correlations."""
        return cls(mean, unit, mean.new_zeros(len(mean), 0), mean.new_zeros(0))

    def stretch(self, z: Tensor) -> Tensor:
        """The symmetric root of the covariance, in those units, times z."""
        return z + self.directions @ ((self.widths - 1) * (z @ self.directions)) if len(self.widths) else z


def hessian_product(loss: Loss, x: Tensor, unit: Tensor, gradient: Tensor) -> Callable[[Tensor], Tensor]:
    """v ↦ UHUv, where H is the Hessian at x and U = diag(unit)."""

    def product(vector: Tensor) -> Tensor:
        for step in (_STEP * (-0.1) ** attempt for attempt in range(8)):
            value, moved = loss(x + step * unit * vector)
            if math.isfinite(value):
                return unit * (moved - gradient) / step
        return vector

    return product


def equilibrate(loss: Loss, x: Tensor, sizes: list[int], probes: int, unit: Tensor | None = None) -> Tensor:
    """Find a unit for each coordinate, such that the rows of the Hessian in those units have length about 1.

    That is the coordinate's standard deviation given the others, or a little less. A product with random
    signs measures every row at once but noisily, so each site's coordinates share part of their estimate.
    """
    gradient = loss(x)[1]
    fresh = unit is None
    unit = torch.full_like(x, 0.03) if unit is None else unit
    for probe in range(probes):
        rows = hessian_product(loss, x, unit, gradient)(signs(x)).square()
        shared = torch.cat([part.mean().expand(len(part)) for part in rows.split(sizes)])
        if fresh and probe == 0:
            change = shared.pow(-0.25)
        else:
            rate = min(1.0, 3 / (probe + 1))
            change = (1 + rate * (0.9 * rows + 0.1 * shared.clamp(max=1) - 1)).pow(-0.2)
        unit = (unit * change.clamp(max=30)).clamp(max=_LOOSEST)
    return unit


def signs(like: Tensor) -> Tensor:
    """Random ±1."""
    return torch.randint_like(like, 2) * 2 - 1


def descend(loss: Loss, spread: Spread, steps: int, enough: float, reach: float = 1.0) -> Minimum:
    """Run L-BFGS from the mean of a spread, in its metric.

    It stops after ``steps`` iterations, or once an iteration gains less than ``enough``. Its first step is
    at most ``reach`` standard deviations long.
    """

    def place(z: Tensor) -> Tensor:
        return spread.mean + reach * spread.unit * spread.stretch(z)

    def stretched(z: Tensor) -> tuple[float, Tensor]:
        value, gradient = loss(place(z))
        return value / reach**2, spread.stretch(spread.unit * gradient) / reach

    end = minimise(
        stretched, torch.zeros_like(spread.mean), tolerance=enough / reach**2, max_iterations=steps
    )
    return end._replace(x=place(end.x), value=end.value * reach**2)


def softest(loss: Loss, x: Tensor, unit: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` curvatures nearest to 0, in those units and as absolute values, and their directions.

    They are exact for a small matrix, and come from a Krylov subspace for a large one.
    """
    product, size = hessian_product(loss, x, unit, loss(x)[1]), len(x)
    if 2 * count + 10 >= size:
        basis = torch.eye(size, dtype=x.dtype, device=x.device)
        images = torch.stack([product(vector) for vector in basis])
    else:
        basis, images = x.new_zeros(2, 2 * count + 10, size)
        vector = signs(x)
        for row in range(len(basis)):
            vector = vector + 1e-6 * signs(x)  # Carries on, should the subspace close early.
            for _ in range(2):
                vector = vector - (basis @ vector) @ basis
            basis[row] = vector / vector.norm()
            vector = images[row] = product(basis[row])
    projected = basis @ images.T
    values, vectors = torch.linalg.eigh((projected + projected.T) / 2)
    values, order = values.abs().sort()
    return values[:count], basis.T @ vectors[:, order[:count]]
