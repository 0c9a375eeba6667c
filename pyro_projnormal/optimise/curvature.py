"""Jacobians and Hessians by finite differences, which ask for no second derivative of the function.

``remeasure`` takes its differences in the coordinates that the last measurement whitened. Each call thus
improves on the one before, and a few cope with any bad scaling or collinearity that the dtype can represent.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .lbfgs import Objective
from .root import Root, invert_upper

# Maps x, which may have a batch dimension, to a vector: the r of the value ½‖r‖², say.
Residuals = Callable[[Tensor], Tensor]

# No direction counts as flatter than this part of the median curvature, or a step along it would be huge.
_FLATTEST = 1e-4
# Each retry shortens a step that left the domain a hundredfold, and 1e-16 is the end of float64.
_RETRIES = 8
# Random probes of a diagonal: with 4 a sweep, an entry is right to about a third after 3 sweeps.
_PROBES = 4
_SWEEPS = 3


def _directional_derivatives(
    function: Callable[[Tensor], Tensor], directions: Tensor, step: float, central: bool = False
) -> Tensor:
    """The derivative along each row of ``directions``. ``function`` maps a batch of offsets to values."""
    if central:
        ahead, behind = function(step * torch.cat([directions, -directions])).chunk(2)
        return (ahead - behind) / (2 * step)
    values = function(torch.cat([torch.zeros_like(directions[:1]), step * directions]))
    return (values[1:] - values[0]) / step


def jacobian(function: Residuals, x: Tensor, batch: int, step: float = 1e-6, central: bool = False) -> Tensor:
    """The transposed Jacobian: one row per entry of x. ``function`` takes ``batch`` points at a time."""

    def values(offsets: Tensor) -> Tensor:
        """The function at x plus each row of offsets."""
        return torch.cat([function(points) for points in (x + offsets).split(batch)])

    return _directional_derivatives(values, torch.eye(len(x), dtype=x.dtype, device=x.device), step, central)


def hessian(objective: Objective, x: Tensor, *, step: float = 1e-5, central: bool = True) -> Tensor:
    """The symmetric Hessian at x, from differences of the gradient.

    Central differences cost two gradients per entry of x, and forward ones cost one. The default step, the
    cube root of float64's precision, suits central differences in entries whose scale is near 1.
    """
    rows = jacobian(lambda points: objective(points[0])[1][None], x, 1, step, central)
    return (rows + rows.T) / 2


def newton_preconditioner(objective: Objective, x: Tensor) -> Tensor | None:
    """The preconditioner M that takes the curvature in z, at x + Mz, to 1; None if there is no curvature."""
    matrix = hessian(objective, x, step=1e-6, central=False)
    if not matrix.isfinite().all() or not matrix.any():
        return None
    values, basis = torch.linalg.eigh(matrix)
    return basis * (values.abs() + _FLATTEST * values.abs().median()).rsqrt()


class Probe(NamedTuple):
    """Hessian-vector products at one point, by finite differences of the gradient.

    Attributes:
        gradients: maps offsets from the point, one to a row, to the gradients there, with NaN where there
            is none. A row of k entries moves only the first k, and gets the gradient in those.
        low_precision: whether the function is computed in less than float64.
        widest: for each entry, the standard deviation that it is given if the function is flat.
        stops: the values of k at which such a row is cheaper than a whole one.
    """

    gradients: Callable[[Tensor], Tensor]
    low_precision: bool
    widest: Tensor
    stops: Sequence[int] = ()

    @property
    def step(self) -> float:
        """The step of a difference, in standard deviations. It balances rounding and truncation errors."""
        if self.low_precision:
            return 0.03
        return 1e-5

    @property
    def flattest(self) -> float:
        """The least curvature that such differences tell from 0, where the diagonal is 1."""
        if self.low_precision:
            return 1e-4
        return 1e-8

    def products(self, vectors: Tensor) -> Tensor:
        """The Hessian times each row."""
        return _directional_derivatives(self.gradients, vectors, self.step)


def signs(*shape: int, like: Tensor) -> Tensor:
    """Random ±1, with the dtype and the device of ``like``."""
    return (torch.randint(2, shape, device="cpu") * 2 - 1).to(like)


def remeasure(probe: Probe, root: Root, split: int | None = None, least: float = 0.0) -> Root:
    """A root of the inverse Hessian with the same structure, and with every curvature made positive.

    Args:
        root: the last one, which sets the steps.
        split: where the trailing entries begin. Their Schur complement is made positive by itself, so that
            a saddle in them leaves the curvature of the leading ones alone.
        least: the least eigenvalue that this complement is given, in the units of ``root``.
    """
    first = root.first_dense
    blocks: tuple[Tensor, ...] = ()
    if first:
        blocks = _equilibrate(probe, root)
    if not len(root.dense):
        return Root(blocks, root.dense)
    dense, matrix = _dense_hessian(probe, root)
    ridge = dense / probe.widest[first:, None]
    matrix = matrix + ridge.T @ ridge
    cut = len(dense)
    if split is not None:
        cut = max(split - first, 0)
    leading = _inverse_factor(matrix[:cut, :cut], probe.flattest, 0.0, ridge[:cut, :cut])
    coupling = leading.T @ matrix[:cut, cut:]
    trailing = _inverse_factor(
        matrix[cut:, cut:] - coupling.T @ coupling, probe.flattest, least, ridge[cut:, cut:]
    )
    factor = torch.block_diag(leading, trailing)
    factor[:cut, cut:] = -leading @ (coupling @ trailing)
    return Root(blocks, dense @ factor)


def _dense_hessian(probe: Probe, root: Root) -> tuple[Tensor, Tensor]:
    """The root's dense block D, and D'HD. A column that gave too long a step is shortened, and retried."""
    first = root.first_dense
    dense = root.dense
    ends = sorted({stop - first for stop in probe.stops if stop > first} | {len(dense)})
    for _ in range(_RETRIES):
        matrix = torch.zeros_like(dense)
        for start, end in zip([0, *ends], ends, strict=False):
            vectors = torch.nn.functional.pad(dense[:end, start:end].T, (first, 0))
            rows = probe.products(vectors)[:, first:] @ dense[:end, :end]
            matrix[start:end, :end] = rows
            matrix[:start, start:end] = rows[:, :start].T
        length = matrix.diagonal().abs().sqrt()
        too_long = ~(length * probe.step < 1)
        if not too_long.any():
            return dense, (matrix + matrix.T).nan_to_num(0.0, 0.0, 0.0) / 2
        dense = dense / torch.where(too_long, length.nan_to_num(100.0, 100.0).clamp(max=1e8), 1.0)
    return dense, torch.eye(len(dense), dtype=dense.dtype, device=dense.device)


def _inverse_factor(matrix: Tensor, flattest: float, least: float, ridge: Tensor) -> Tensor:
    """An upper triangular U with U'AU = I.

    If A is not clearly positive definite, it is given absolute eigenvalues, and ridge' ridge is added.
    """
    if not len(matrix):
        return matrix
    if least:  # That bound is in the matrix's own units.
        scale = torch.ones_like(matrix[0])
    else:
        scale = matrix.diagonal().abs().clamp(min=1e-300).rsqrt()
    matrix = scale[:, None] * matrix * scale
    lower, failed = torch.linalg.cholesky_ex(matrix)
    if least or failed or lower.diagonal().min() ** 2 < flattest:
        values, basis = torch.linalg.eigh(matrix)
        rows = (basis * values.abs().clamp(min=max(flattest, least)).sqrt()).T
        if failed:
            rows = torch.cat([rows, ridge * scale])
        upper = torch.linalg.qr(rows, "r").R
        lower = upper.T * upper.diagonal().sign()
    return scale[:, None] * invert_upper(lower.T)


def _equilibrate(probe: Probe, root: Root) -> tuple[Tensor, ...]:
    """Small blocks under which each block of rows of the Hessian is about orthonormal.

    This is matrix-free equilibration (Bradley and Murray 2011), by blocks: a product with random signs
    measures every block at once. It is exact for a block-diagonal Hessian, and errs on the narrow side.
    """
    small = Root(root.blocks, root.dense[:0, :0])
    sweeps = 0
    longest = max(block.shape[-1] for block in small.blocks)
    count = longest * max(math.ceil(_PROBES / longest), 2)
    for _ in range(_RETRIES + _SWEEPS):
        vectors = small.matvec(torch.cat([_block_probes(count, block) for block in small.blocks], 1))
        images = probe.products(torch.nn.functional.pad(vectors, (0, len(root.dense))))
        images = small.rmatvec(images[:, : root.first_dense])
        if not images.square().isfinite().all():
            small = small.scaled(torch.full_like(images[0], 0.01))
            continue
        blocks = []
        changes = []
        parts = zip(small.blocks, small.by_block(images), small.by_block(probe.widest), strict=True)
        for block, image, widest in parts:
            squares, basis = torch.linalg.eigh(torch.einsum("pbi,pbj->bij", image, image))
            curvatures = squares.clamp(min=1e-12 * squares[:, -1:].clamp(min=1)).sqrt()
            ridge = block / widest[..., None]
            lower = torch.linalg.cholesky_ex(basis * curvatures[:, None] @ basis.mT + ridge.mT @ ridge).L
            blocks.append(block @ invert_upper(lower.mT))
            changes.append(lower.diagonal(0, -2, -1).log().flatten())
        small = small._replace(blocks=tuple(blocks))
        sweeps += 1
        if torch.cat(changes).abs().mean() < 0.25 or sweeps == _SWEEPS:
            break
    return small.blocks


def _block_probes(count: int, blocks: Tensor) -> Tensor:
    """Rows that take each block's entries in turn, with random signs, and whose columns have length 1."""
    number, size = blocks.shape[:2]
    identity = torch.eye(size, dtype=blocks.dtype, device=blocks.device)
    turns = identity[torch.arange(count, device=blocks.device) % size]
    return (signs(count, number, 1, like=blocks) * (turns / turns.norm(dim=0))[:, None]).flatten(1)


def is_block_diagonal(probe: Probe, root: Root) -> bool:
    """Whether the root's small blocks are independent: moving half changes no gradient in the other half."""
    if not root.blocks:
        return False
    halves = [
        (signs(len(block), 1, like=block) > 0).expand(block.shape[:2]).flatten() for block in root.blocks
    ]
    moved = torch.cat(halves)
    first = root.first_dense
    vector = torch.nn.functional.pad(moved * signs(first, like=root.dense), (0, len(root.dense)))
    image = root.rmatvec(probe.products(root.matvec(vector[None])))[0, :first]
    return bool(image[~moved].norm() < probe.flattest * image[moved].norm())


def least_curvatures(probe: Probe, root: Root, count: int) -> tuple[Tensor, Tensor]:
    """The curvatures nearest to 0 in the coordinates of a root, as absolute values, and their directions.

    They come from a Krylov subspace, and the directions are rows.
    """
    like = root.diagonal()
    width = min(_PROBES, len(like))
    basis = like.new_zeros(0, len(like))
    images = like.new_zeros(0, len(like))
    vectors = signs(width, len(like), like=like)
    # Each call of the function is costly, so the subspace grows by a few vectors at a time.
    while len(basis) + width <= min(4 * count + 8, len(like)):
        vectors = vectors + 1e-6 * torch.randn_like(vectors)  # Carries on, should the subspace close early.
        for _ in range(2):
            vectors = torch.linalg.qr((vectors - (vectors @ basis.T) @ basis).T).Q.T
        basis = torch.cat([basis, vectors])
        vectors = root.rmatvec(probe.products(root.matvec(vectors)))
        vectors = torch.where(vectors.isfinite().all(-1, keepdim=True), vectors, basis[-width:])
        images = torch.cat([images, vectors])
    projected = basis @ images.T
    values, rotation = torch.linalg.eigh((projected + projected.T) / 2)
    values, order = values.abs().sort()
    return values[:count], rotation[:, order[:count]].T @ basis
