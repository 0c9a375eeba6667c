"""First estimates, from moments matched to first order."""

import torch
from torch import Tensor

from ...maths import Moments, diagonal, dot, matvec, outer, quadratic
from ..evidence import Sample, Scatter
from ..parameters import Factored, IdentityPlusRankOne, Model, Point, Symmetric


def from_rows(model: Model, sample: Sample, B: Factored | None = None) -> Point:
    """An estimate in time linear in n. With c > 0 it is the mean and covariance of x itself."""
    scatter = Scatter.of(sample, model.family.has_c, model.B(B))
    means = scatter.means
    if not model.family.has_c:
        along = Factored(_along(means, sample.shares).T, torch.zeros_like(means[0]))
        scatter = scatter._replace(gains=scatter.spreads().rsqrt()[:, None], rest=along)
    return project(model, means * scatter.gains, scatter.shrunk(model.shrinkage), B)


def from_moments(model: Model, moments: Moments, shares: Tensor, B: Factored | None = None) -> Point:
    """An estimate that undoes the linearised map from x to y."""
    (means, covariances), matrix = moments, model.B(B)
    spread = diagonal(covariances if matrix is None else covariances @ matrix).sum(-1).clamp(min=1e-300)
    if model.family.has_c:
        gap = torch.maximum(1 - quadratic(means, matrix), 1.001 * spread)
        stretch = (gap - spread).reciprocal()
        normals = means if matrix is None else matvec(matrix, means)
        lift = torch.diag_embed(torch.ones_like(means)) + outer(means / gap[:, None], normals)
        scatter = torch.tensordot(shares * stretch, lift @ covariances @ lift.mT, 1)
    else:
        stretch, along = diagonal(covariances).sum(-1).reciprocal(), _along(means, shares)
        scatter = torch.tensordot(shares * stretch, covariances, 1) + along.T @ along
    values, basis = torch.linalg.eigh(scatter)
    # Rounding can leave an eigenvalue negative, and the others are then uncertain by as much.
    factor = basis * values.clamp(min=max(-float(values[0]), 1e-12 * float(values[-1]))).sqrt()
    matrix_of_x = Factored(factor, torch.zeros_like(values)).shrunk(model.shrinkage)
    return project(model, means * stretch.sqrt()[:, None], matrix_of_x, B)


def _along(means: Tensor, shares: Tensor) -> Tensor:
    """A surface hides the variance along each mean. These rows put back an average one."""
    return means * (shares / (means.shape[1] - 1) / dot(means, means).clamp(min=1)).sqrt()[:, None]


def project(model: Model, loc: Tensor, covariance: Symmetric, B: Factored | None = None) -> Point:
    """The point with Σ in the model's structure, and unchanged if it is already there."""
    return Point(loc, model.structure.project(covariance, loc.mean(0)), B)


def denominators(
    model: Model, moments: Moments, shares: Tensor, sample: Sample | None = None
) -> list[Factored]:
    """Guesses at B, best first. They enclose the rows if given, and otherwise agree with the moments."""
    assert model.B_structure is not None
    second, ones = moments.second_moment, torch.ones_like(moments.mean[0])
    squares = diagonal(second).sum(-1)
    if model.B_structure != IdentityPlusRankOne():
        # How much of the ball the data fill. Moments do not show it, so three guesses span the range.
        fills = [1.0] if not model.family.has_c else [0.9] if sample is not None else [0.5, 0.9, 0.15]
        reach = float(squares.max()) if sample is None else sample.largest(quadratic, None)
        spheres = [Factored.of_root((fill / reach) ** 0.5 * ones) for fill in fills]
        return [model.B_structure.project(sphere, ones) for sphere in spheres]
    guesses = []
    for w, own_length in _pool_directions(moments, shares):
        if sample is None:
            reach = float((second @ w @ w / (1 - squares).clamp(min=1e-6)).max())
        else:
            reach = sample.largest(_part_of_room, w)
        most = max(reach, 1e-3 * float(w @ w)) ** -0.5  # The longest w that leaves the data inside.
        length = min(0.95 * most, 1) if own_length else 0.7 * most
        guesses.append(Factored((w * (length if model.family.has_c else most))[:, None], ones))
    return guesses


def _part_of_room(rows: Tensor, w: Tensor) -> Tensor:
    return (rows @ w).square() / (1 - dot(rows, rows)).clamp(min=1e-6)


def _pool_directions(moments: Moments, shares: Tensor) -> list[tuple[Tensor, bool]]:
    """Guesses at w in B = I + ww', each with whether its length is meant too."""
    pooled = torch.linalg.eigh(torch.tensordot(shares, moments.covariance, 1)).eigenvectors
    guesses = [(pooled[:, 0], False), (pooled[:, 1], False), (pooled[:, 0] + pooled[:, -1], False)]
    guesses.append((pooled[:, 0] - pooled[:, -1], False))
    # To first order an isotropic Σ gives Cov[y] ∝ (I − mu')(I − um'), with u = Bm = m + w (w'm).
    mean, covariance = (moment[int(shares.argmax())] for moment in moments)
    square = mean @ mean
    radial = mean @ covariance @ mean / square
    level = (covariance.trace() - radial) / (len(mean) - 1)
    across = (radial * mean - covariance @ mean) / (level * square)
    overlap = 1 - (radial / level - square * (across @ across)).clamp(min=0).sqrt() - square
    w = (across + mean * overlap / square) / overlap.abs().sqrt()
    return [(w, True), *guesses] if w.isfinite().all() and w.any() else guesses
