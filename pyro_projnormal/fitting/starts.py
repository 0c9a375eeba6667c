"""Starting values: from moments matched to first order, or from the caller's ``init``."""

from collections.abc import Hashable, Mapping

import torch
from torch import Tensor

from ..data import Data, column_order, in_column_order, match_levels
from ..distributions import ProjectedNormalBase, parts_of
from ..maths import Diagonal, LowRank, Moments, diagonal, dot, matvec, outer, quadratic, slack
from .matrices import Factored, Symmetric
from .model import Model, Point
from .sample import Sample, Scatter, Shard
from .structures import IdentityPlusRankOne


def start_from_rows(model: Model, sample: Sample, B: Factored | None = None) -> Point:
    """An estimate in time linear in n. With c > 0 it is the mean and covariance of x itself."""
    scatter = Scatter.of(sample, model.family.has_c, model.B(B))
    means = scatter.means
    if model.axial:  # The scatter about 0 is the same whichever end of an axis was recorded.
        zero = torch.zeros_like(means)
        return project_point(model, zero, scatter._replace(means=zero).shrunk(model.shrinkage))
    if not model.family.has_c:
        along = Factored(_radial_factor(means, sample.shares).T, torch.zeros_like(means[0]))
        scatter = scatter._replace(gains=scatter.total_variances().rsqrt()[:, None], rest=along)
    return project_point(model, means * scatter.gains, scatter.shrunk(model.shrinkage), B)


def start_from_moments(model: Model, moments: Moments, shares: Tensor, B: Factored | None = None) -> Point:
    """An estimate that undoes the linearised map from x to y."""
    means, covariances = moments
    matrix = model.B(B)
    weighted = covariances
    if matrix is not None:
        weighted = covariances @ matrix
    spread = diagonal(weighted).sum(-1).clamp(min=1e-300)
    if model.family.has_c:
        gap = torch.maximum(1 - quadratic(means, matrix), 1.001 * spread)
        stretch = (gap - spread).reciprocal()
        if matrix is None:
            normals = means
        else:
            normals = matvec(matrix, means)
        lift = torch.diag_embed(torch.ones_like(means)) + outer(means / gap[:, None], normals)
        scatter = torch.tensordot(shares * stretch, lift @ covariances @ lift.mT, 1)
    else:
        stretch = diagonal(covariances).sum(-1).reciprocal()
        along = _radial_factor(means, shares)
        scatter = torch.tensordot(shares * stretch, covariances, 1) + along.T @ along
    values, basis = torch.linalg.eigh(scatter)
    # Rounding can leave an eigenvalue negative, and the others are then uncertain by as much.
    factor = basis * values.clamp(min=max(-float(values[0]), 1e-12 * float(values[-1]))).sqrt()
    matrix_of_x = Factored(factor, torch.zeros_like(values)).shrunk(model.shrinkage)
    return project_point(model, means * stretch.sqrt()[:, None], matrix_of_x, B)


def _radial_factor(means: Tensor, shares: Tensor) -> Tensor:
    """Rows R such that R'R gives x an average variance along each mean, which y on a surface cannot show."""
    return means * (shares / (means.shape[1] - 1) / dot(means, means).clamp(min=1)).sqrt()[:, None]


def project_point(model: Model, loc: Tensor, covariance: Symmetric, B: Factored | None = None) -> Point:
    """The point with Σ in the model's structure, and unchanged if it is already there."""
    return Point(loc, model.structure.project(covariance, loc.mean(0)), B)


def guess_B(model: Model, moments: Moments, shares: Tensor, sample: Sample | None = None) -> list[Factored]:
    """Guesses at B, best first. They enclose the rows if given, and otherwise agree with the moments."""
    assert model.B_structure is not None
    second = moments.second_moment
    ones = torch.ones_like(moments.mean[0])
    squares = diagonal(second).sum(-1)
    if model.B_structure != IdentityPlusRankOne():
        # How much of the ball the data fill. Moments do not show it, so three guesses span the range.
        if not model.family.has_c:
            fills = [1.0]
        elif sample is not None:
            fills = [0.9]
        else:
            fills = [0.5, 0.9, 0.15]
        if sample is None:
            reach = float(squares.max())
        else:
            reach = sample.largest(quadratic, None)
        spheres = [Factored.of_root((fill / reach) ** 0.5 * ones) for fill in fills]
        return [model.B_structure.project(sphere, ones) for sphere in spheres]
    guesses = []
    for w, own_length in _pool_directions(moments, shares):
        if sample is None:
            reach = float((second @ w @ w / (1 - squares).clamp(min=1e-6)).max())
        else:
            reach = sample.largest(_share_of_slack, w)
        most = max(reach, 1e-3 * float(w @ w)) ** -0.5  # The longest w that leaves the data inside.
        if not model.family.has_c:  # The data are then on the surface.
            length = most
        elif own_length:
            length = min(0.95 * most, 1)
        else:
            length = 0.7 * most
        guesses.append(Factored((w * length)[:, None], ones))
    return guesses


def _share_of_slack(rows: Tensor, w: Tensor) -> Tensor:
    """(w'y)² / (1 − y'y). A row is inside the ellipsoid of I + ww' where this is below 1."""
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
    if w.isfinite().all() and w.any():
        return [(w, True), *guesses]
    return guesses


# How many of an argument's last axes run over the columns.
_AXES = {"loc": 1, "scale": 1, "cov_diag": 1, "covariance_matrix": 2, "precision_matrix": 2, "B": 2}


def read_init(
    init: ProjectedNormalBase | Mapping[str, Data],
    model: Model,
    sample: Sample,
    columns: list[Hashable] | None = None,
    groups: list[Hashable] | None = None,
) -> Point:
    """A start in the gauge of the search. Its ``columns`` and ``groups`` are matched to the sample's."""
    if isinstance(init, Mapping):
        fixed: dict[str, Data] = {"B": model.known_B, "c": model.c}
        arguments = {name: value for name, value in fixed.items() if value is not None}
        for name, value in init.items():
            if name in _AXES:
                arguments[name] = in_column_order(value, sample.columns, f"init[{name!r}]", _AXES[name])
            else:
                arguments[name] = value
        try:
            init = model.family(**arguments)
        except (TypeError, ValueError) as error:
            raise ValueError(f"init does not make a {model.family.__name__}: {error}") from None
    if type(init) is not model.family:
        raise ValueError(
            f"init must be a Fit, a distribution or a dict of parameters of {model.family.__name__}, "
            f"not {type(init).__name__}."
        )
    loc, form, B, c = parts_of(init).map(lambda tensor: tensor.detach().to(sample.shares))
    shared = form.half_log_det().numel() == 1 and all(t is None or t.dim() == d for t, d in ((B, 2), (c, 0)))
    if not shared or loc.shape not in ((model.n,), (1, model.n), (sample.groups, model.n)):
        raise ValueError(
            f"init has batch shape {tuple(init.batch_shape)} in {loc.shape[-1]} dimensions, but the fit has "
            f"{sample.groups} loc in {model.n}. Give one loc, or one per group, and one of everything else."
        )
    if isinstance(form, Diagonal):
        factor, root = Factored.of_root(form.scale.reshape(-1))
    elif isinstance(form, LowRank):
        factor = form.factor.reshape(model.n, -1)
        root = form.diag.reshape(-1).sqrt()
    else:
        factor, root = Factored.of_matrix(form.dense().reshape(model.n, model.n))
    loc = loc.expand(sample.groups, -1)
    if c is None:
        gain = 1.0
    else:
        gain = float(c) ** -0.5
    if groups is not None and sample.labels is not None and len(groups) == sample.groups:
        places = [place for place in match_levels(sample.labels, groups) if place is not None]
        if len(places) == sample.groups:
            loc = loc[places]
    order = column_order(columns, sample.columns, "init") or slice(None)
    if B is None:
        guess = None
    else:
        guess = Factored.of_matrix(B[order][:, order])
    return Point(loc[:, order] * gain, Factored(factor[order] * gain, root[order] * gain), guess)


def project_init(init: Point, model: Model, sample: Sample) -> Point:
    """The caller's start, projected onto the model's structures. A B that leaves out a row is refused."""
    point = project_point(model, init.loc, init.covariance)
    if model.B_structure is None or init.B is None:
        return point
    guess = model.B_structure.project(init.B, init.loc[0])
    sample.each(_require_enclosed, model.B(guess))
    return point._replace(B=guess)


def _require_enclosed(shard: Shard, B: torch.Tensor) -> None:
    """Refuse a starting B that leaves a row outside the support."""
    room = slack(shard.rows, B)
    if not room.min() > 0:
        raise ValueError(
            f"The B of init leaves row {shard.row_number(int(room.argmin()))} of data outside the support. "
            "Scale it down, or leave init out."
        )
