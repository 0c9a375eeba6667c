"""What the rows alone say about B, and the checks that every fit to rows begins with."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..distributions import constraints
from ..maths import dot, identity, quadratic, slack
from ..optimise import least_squares
from . import limits
from .model import Model, Point
from .sample import Sample
from .structures import Full, IdentityPlusRankOne, Isotropic, Structure

_ROWS_PER_UNKNOWN = 50


def prepare(model: Model, sample: Sample) -> tuple[Model, Sample]:
    """Check the rows against the model. On a surface they determine B, which is then known."""
    if model.B_structure is None:
        sample = sample.in_support(model.known_B, model.family.has_c)
    limits.require_spread(model, sample)
    limits.require_rows(model, sample)
    if model.B_structure is None:
        return model, sample
    if model.family.has_c:
        if model.B_structure == IdentityPlusRankOne():
            _require_in_ball(sample)
        return replace(model, B_scale=1 / float(dot(sample.rows, sample.rows).max())), sample
    limits.require_rows_for_B(model, sample)
    B = _through(sample, model.B_structure, model.dtype)
    return replace(model, B_structure=None, known_B=B), sample.in_support(B, interior=False)


def require_bounded(model: Model, sample: Sample, point: Point) -> None:
    """Refuse a B that has closed in on the rows, where the likelihood grows without limit."""
    room = slack(sample.rows, model.B(point.B))
    if (
        model.B_structure is not None and room.median() < 1e-6
    ):  # The search may have stalled on its way there.
        room = room.minimum(slack(sample.rows, _closest(sample, model.B_structure, model.dtype)).abs().max())
    on_edge = room < 100 * torch.finfo(model.dtype).eps
    if room.min() < 1e-11 or on_edge.double().mean() > 0.5:
        raise ValueError(
            f"The likelihood has no maximum: B can put {int((on_edge | (room < 1e-9)).sum())} of the "
            f"{len(room)} rows on the edge of the support. For rows on an ellipsoid, use ProjectedNormalB. "
            "Otherwise use more distinct rows, a simpler B or a known B."
        )


def _require_in_ball(sample: Sample) -> None:
    lengths = sample.rows.norm(dim=-1)
    if lengths.max() >= 1:
        raise ValueError(
            f"row {sample.row_number(int((lengths >= 1).nonzero()[0]))} of data has length 1 or more, which "
            "B='rank1' cannot enclose, since I + bvv' is at least I. Use B='diagonal' or 'full'."
        )


def _closest(sample: Sample, structure: Structure, dtype: torch.dtype) -> Tensor:
    """The B of this structure with y'By = 1 at the rows, by least squares."""
    n = sample.rows.shape[1]
    rows = sample.rows[:: max(len(sample.rows) // max(_ROWS_PER_UNKNOWN * structure.count(n), 5000), 1)]
    if structure == IdentityPlusRankOne():
        return _rank_one(rows)
    return _linear(rows, structure, torch.finfo(dtype).eps)


def _through(sample: Sample, structure: Structure, dtype: torch.dtype) -> Tensor:
    """The closest B, if it is an ellipsoid and every row is on it."""
    B = _closest(sample, structure, dtype)
    on_surface = constraints.ellipsoid(B).check(sample.rows)
    if not on_surface.all():
        squares = quadratic(sample.rows, B).clamp(min=0)
        worst = int((squares - 1).abs().argmax())
        raise ValueError(
            f"The rows of data lie on no ellipsoid with B={structure.option!r}: on the closest, row "
            f"{sample.row_number(worst)} has radius {squares[worst].sqrt():.6g}, not 1. Drop it if it is a "
            f"stray{'' if structure == Full() else ', or use B=' + repr('full')}. For rows inside an "
            "ellipsoid, use ProjectedNormalBc."
        )
    if torch.linalg.cholesky_ex(B.to(dtype)).info:
        raise ValueError(
            f"The surface through the rows of data, with B={structure.option!r}, is not an ellipsoid: B is "
            "not positive definite. The rows may cover too little of it. Pass a known B, or B='isotropic'."
        )
    return B


def _linear(rows: Tensor, structure: Structure, eps: float) -> Tensor:
    """y'By is linear in B. Where rounding hides an entry, a slight ridge holds it at the best sphere's."""
    n, squares = rows.shape[1], dot(rows, rows)
    level = squares.median().reciprocal().nan_to_num(posinf=1.0)
    B = level * identity(n, rows)
    if structure == Isotropic():
        return B
    i, j = torch.triu_indices(n, n, device=rows.device) if structure.is_dense else (torch.arange(n),) * 2
    limits.require_memory(
        4 * len(i) * len(rows), rows.device, f"B={structure.option!r}", "Use B='diagonal', or a known B."
    )
    left, values, right = torch.linalg.svd(rows[:, i] * rows[:, j], full_matrices=False)
    gains = values / (values.square() + (10 * eps * values[0]).square())
    change = torch.zeros_like(B)
    change[i, j] = (gains * ((1 - level * squares) @ left)) @ right
    return B + (change + change.T) / 2


def _rank_one(rows: Tensor) -> Tensor:
    """(w'y)² = 1 − y'y. The sign of w'y is unknown, so try the rows' own axes and the linear solution."""
    n, gap = rows.shape[1], 1 - dot(rows, rows)
    guesses = [torch.linalg.lstsq(rows, gap.clamp(min=0).sqrt()[:, None]).solution[:, 0]]
    values, basis = torch.linalg.eigh(rows.T @ rows)
    white = basis * values.clamp(min=1e-14 * float(values[-1])).rsqrt()
    guesses.append(white @ torch.linalg.eigh((rows @ white).T * gap @ (rows @ white)).eigenvectors[:, -1])
    if Full().count(n) <= min(len(rows), 500):
        guesses.insert(0, torch.linalg.eigh(_linear(rows, Full(), 1e-10)).eigenvectors[:, -1])

    def residuals(w: Tensor) -> Tensor:
        return ((w @ rows.T).square() - gap) / math.sqrt(len(rows))

    ends = []
    for guess in guesses:
        length = (gap.clamp(min=0).sum() / (rows @ guess).square().sum()).nan_to_num(0.0).sqrt()
        ends.append(
            least_squares(residuals, guess * length, batch=64, tolerance=1e-28, max_iterations=100)[0]
        )
    w = min(ends, key=lambda end: end.value).x
    return identity(n, rows) + torch.outer(w, w)
