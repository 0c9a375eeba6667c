"""The curvature of a function that gives its gradient at many points in one call.

Differences need no second derivative from the function. Each measurement is made in the coordinates that
the last one whitened, so a few of them see through any scaling or collinearity that the dtype can hold.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .differences import directional_derivatives

# Maps offsets from a point, one to a row, to the gradients there, with NaN where there is none. The rows may
# stop short, and the gradients then do too.
Gradients = Callable[[Tensor], Tensor]

# Each retry shortens a step that left the domain a hundredfold, and 1e-16 is the end of float64.
_RETRIES = 8
# Random probes of a diagonal: with 4 a sweep, an entry is right to about a third after 3 sweeps.
_PROBES, _SWEEPS = 4, 3


class Root(NamedTuple):
    """A matrix R such that the curvature in z, at x + Rz, is near 1. RR' is then a covariance.

    It is diagonal in its first entries and upper triangular in the rest, so any leading part of it is the
    root for those entries, given the others.
    """

    unit: Tensor
    block: Tensor

    @classmethod
    def of_diagonal(cls, unit: Tensor, block: int) -> "Root":
        """A diagonal root with room for correlations among its last ``block`` entries."""
        return cls(unit[: len(unit) - block], unit[len(unit) - block :].diag())

    def push(self, z: Tensor) -> Tensor:
        """Rz, for each row."""
        return self._times(z, self.block.T)

    def pull(self, gradient: Tensor) -> Tensor:
        """R'g, for each row."""
        return self._times(gradient, self.block)

    def _times(self, rows: Tensor, matrix: Tensor) -> Tensor:
        split = len(self.unit)
        if not split or not len(matrix):
            return rows * self.unit if split else rows @ matrix
        return torch.cat([rows[..., :split] * self.unit, rows[..., split:] @ matrix], -1)

    def leading(self, size: int) -> "Root":
        """The root for the first entries."""
        rest = max(size - len(self.unit), 0)
        return Root(self.unit[:size], self.block[:rest, :rest])

    def scaled(self, factors: Tensor) -> "Root":
        """Each column times a factor."""
        return Root(self.unit * factors[: len(self.unit)], self.block * factors[len(self.unit) :])

    def diagonal(self) -> Tensor:
        """The diagonal, whose product is the determinant."""
        return torch.cat([self.unit, self.block.diagonal()])

    def marginal(self) -> Tensor:
        """The standard deviation of each entry."""
        return torch.cat([self.unit, self.block.norm(dim=1)])

    def conditional(self) -> Tensor:
        """The standard deviation of each entry, given all the others."""
        return torch.cat([self.unit, _invert_upper(self.block).norm(dim=0).reciprocal()])


class Probe(NamedTuple):
    """How to measure a function at one point.

    Attributes:
        coarse: whether it is computed in less than float64.
        loosest: for each entry, a standard deviation that a flat direction is not taken to exceed.
    """

    gradients: Gradients
    coarse: bool
    loosest: Tensor

    @property
    def step(self) -> float:
        """Of a difference, in standard deviations: about where rounding and truncation errors meet."""
        return 0.03 if self.coarse else 1e-5

    @property
    def flattest(self) -> float:
        """The least curvature that such differences tell from 0, where the diagonal is 1."""
        return 1e-4 if self.coarse else 1e-8

    def products(self, vectors: Tensor) -> Tensor:
        """The Hessian times each row."""
        return directional_derivatives(self.gradients, vectors, self.step)


def signs(*shape: int, like: Tensor) -> Tensor:
    """Random ±1."""
    return (torch.randint(2, shape) * 2 - 1).to(like)


def remeasure(
    probe: Probe, root: Root, ends: list[int], split: int | None = None, least: float = 0.0
) -> Root:
    """A root of the inverse Hessian, with every curvature made positive.

    Args:
        root: the last one, which sets the steps.
        ends: rising places where ``probe.gradients`` lets a row stop, of which the last is the full length.
        split: the entries from here on keep a curvature, with the earlier ones minimised out, of at least
            ``least`` in the units of ``root``. A saddle along them then leaves the earlier ones alone.
    """
    first = len(root.unit)
    unit = _equilibrate(probe, root) if first else root.unit
    if not len(root.block):
        return Root(unit, root.block)
    block, hessian = _block_hessian(probe, root, [end for end in ends if end > first])
    ridge = block / probe.loosest[first:, None]
    hessian = hessian + ridge.T @ ridge
    cut = len(block) if split is None else max(split - first, 0)
    inner = _inverse_factor(hessian[:cut, :cut], probe.flattest, 0.0)
    coupling = inner.T @ hessian[:cut, cut:]
    outer = _inverse_factor(hessian[cut:, cut:] - coupling.T @ coupling, probe.flattest, least)
    factor = torch.block_diag(inner, outer)
    factor[:cut, cut:] = -inner @ (coupling @ outer)
    return Root(unit, block @ factor)


def _block_hessian(probe: Probe, root: Root, ends: list[int]) -> tuple[Tensor, Tensor]:
    """The block, with any column shortened that was too long to measure along, and the Hessian in it."""
    first, block = len(root.unit), root.block
    for _ in range(_RETRIES):
        hessian, start = torch.zeros_like(block), 0
        for end in (end - first for end in ends):
            vectors = torch.nn.functional.pad(block[:end, start:end].T, (first, 0))
            rows = probe.products(vectors)[:, first:] @ block[:end, :end]
            hessian[start:end, :end], hessian[:start, start:end] = rows, rows[:, :start].T
            start = end
        length = hessian.diagonal().abs().sqrt()
        too_long = ~(length * probe.step < 1)
        if not too_long.any():
            return block, (hessian + hessian.T).nan_to_num(0.0, 0.0, 0.0) / 2
        block = block / torch.where(too_long, length.nan_to_num(100.0, 100.0).clamp(max=1e8), 1.0)
    return block, torch.eye(len(block)).to(block)


def _inverse_factor(matrix: Tensor, flattest: float, least: float) -> Tensor:
    """An upper triangular U with U'|A|U = I, where |A| has the absolute eigenvalues of A."""
    if not len(matrix):
        return matrix
    scale = torch.ones_like(matrix[0]) if least else matrix.diagonal().abs().clamp(min=1e-300).rsqrt()
    matrix = scale[:, None] * matrix * scale
    lower, failed = torch.linalg.cholesky_ex(matrix)
    if least or failed or lower.diagonal().min() ** 2 < flattest:
        values, basis = torch.linalg.eigh(matrix)
        upper = torch.linalg.qr((basis * values.abs().clamp(min=max(flattest, least)).sqrt()).T, "r").R
        lower = upper.T * upper.diagonal().sign()
    return scale[:, None] * _invert_upper(lower.T)


def _invert_upper(upper: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(upper, torch.eye(len(upper)).to(upper), upper=True)


def _equilibrate(probe: Probe, root: Root) -> Tensor:
    """Units in which the rows of the Hessian have length about 1.

    That is each entry's standard deviation given the others, or a little less. A product with random signs
    measures every row at once.
    """
    unit, sweeps = root.unit, 0
    for _ in range(_RETRIES + _SWEEPS):
        vectors = torch.nn.functional.pad(unit * signs(_PROBES, len(unit), like=unit), (0, len(root.block)))
        squares = (unit * probe.products(vectors)[:, : len(unit)]).square().mean(0)
        if not squares.isfinite().all():
            unit = unit / 100
            continue
        change = squares.clamp(min=1e-12).pow(-0.25)
        settled = change.log().abs().mean() < 0.25
        unit = torch.minimum(
            unit * (change.sqrt() if settled and sweeps else change), probe.loosest[: len(unit)]
        )
        sweeps += 1
        if settled or sweeps == _SWEEPS:
            break
    return unit


def softest(probe: Probe, root: Root, count: int) -> tuple[Tensor, Tensor]:
    """The curvatures nearest to 0 in the coordinates of a root, as absolute values, and their directions.

    They come from a Krylov subspace, and the directions are rows.
    """
    like = root.diagonal()
    width = min(_PROBES, len(like))
    basis = images = like.new_zeros(0, len(like))
    vectors = signs(width, len(like), like=like)
    # Each call of the function is dear, so the subspace grows by a few vectors at a time.
    while len(basis) + width <= min(4 * count + 8, len(like)):
        vectors = vectors + 1e-6 * torch.randn_like(vectors)  # Carries on, should the subspace close early.
        for _ in range(2):
            vectors = torch.linalg.qr((vectors - (vectors @ basis.T) @ basis).T).Q.T
        basis = torch.cat([basis, vectors])
        vectors = root.pull(probe.products(root.push(vectors)))
        vectors = torch.where(vectors.isfinite().all(-1, keepdim=True), vectors, basis[-width:])
        images = torch.cat([images, vectors])
    projected = basis @ images.T
    values, rotation = torch.linalg.eigh((projected + projected.T) / 2)
    values, order = values.abs().sort()
    return values[:count], rotation[:, order[:count]].T @ basis
