"""First estimates, from moments matched to first order."""

import math

import torch
from torch import Tensor

from ..maths import Moments, diagonal, dot, from_interior, matvec, outer, quadratic
from .model import Model, Point
from .sample import Sample, per_row
from .structures import Factored, IdentityPlusRankOne


def from_rows(model: Model, sample: Sample, B: Factored | None = None) -> Point:
    """An estimate in time linear in n. With c > 0 it is the mean and covariance of x itself."""
    if model.family.has_c:
        loc, offsets = sample.centre(from_interior(sample.rows, model.B(B), 1.0))
        return _point(model, loc, offsets.T * sample.weights.sqrt(), B)
    means, offsets = sample.centre(sample.rows)
    stretch = sample.average(dot(offsets, offsets)[:, None]).rsqrt()
    offsets *= per_row(stretch, sample.codes) * sample.weights.sqrt()[:, None]
    return _point(model, means * stretch, torch.cat([offsets, _along(means, sample.shares)]).T, B)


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
    return _point(model, means * stretch.sqrt()[:, None], factor, B)


def _along(means: Tensor, shares: Tensor) -> Tensor:
    """A surface hides the variance along each mean. These rows put back an average one."""
    return means * (shares / (means.shape[1] - 1) / dot(means, means).clamp(min=1)).sqrt()[:, None]


def _point(model: Model, loc: Tensor, factor: Tensor, B: Factored | None) -> Point:
    root = (model.shrinkage * factor.square().sum() / model.n).sqrt().expand(model.n)
    scatter = Factored(factor * math.sqrt(1 - model.shrinkage), root)
    return project(model, Point(loc, scatter, B))


def project(model: Model, point: Point) -> Point:
    """The point in the model's structure for Σ, unchanged if it is already there."""
    direction = point.loc.mean(0)
    if model.structure.is_dense and direction.norm() <= 1e-9 * point.covariance.diagonal().sum().sqrt():
        direction = torch.linalg.eigh(point.covariance.dense()).eigenvectors[:, (model.n - 1) // 2]
    return point._replace(covariance=model.structure.project(point.covariance, direction / direction.norm()))


def denominators(
    model: Model, moments: Moments, shares: Tensor, rows: Tensor | None = None
) -> list[Factored]:
    """Guesses at B, best first. They enclose ``rows`` if given, and otherwise agree with the moments."""
    assert model.B_structure is not None
    second = moments.second_moment

    def reach(matrix: Tensor) -> Tensor:
        return (second * matrix).sum((-2, -1)) if rows is None else quadratic(rows, matrix)

    eye = torch.eye(model.n, dtype=second.dtype, device=second.device)
    if model.B_structure != IdentityPlusRankOne():
        fills = [1.0] if not model.family.has_c else [0.9] if rows is not None else [0.5, 0.9, 0.15]
        spheres = [Factored.of_root((fill / reach(eye).max()).sqrt().expand(model.n)) for fill in fills]
        return [model.B_structure.project(sphere, eye[0]) for sphere in spheres]
    room, guesses = (1 - reach(eye)).clamp(min=1e-6), []
    for w, own_length in _pool_directions(moments, shares):
        most = (reach(torch.outer(w, w)) / room).max().clamp(min=1e-3 * float(w @ w)).rsqrt()
        length = (0.95 * most).clamp(max=1) if own_length else 0.7 * most
        guesses.append(Factored((w * (length if model.family.has_c else most))[:, None], eye.diagonal()))
    return guesses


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
