"""What the rows alone say about B, and the checks that every fit to rows begins with."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..distributions import constraints
from ..maths import dot, identity, quadratic, slack, to_surface
from ..optimise import least_squares
from .limits import require_axes, require_distinct_rows, require_memory, require_rows, require_rows_for_B
from .model import Model
from .sample import Sample, Shard
from .structures import Full, IdentityPlusRankOne, ScaledIdentity, Structure

# Rows on a surface give B exactly, so a thinned set that averages out their rounding is enough.
_ROWS_PER_UNKNOWN = 50
_LEAST_ROWS = 5000
# A slack 1 − y'By below the first counts as 0. Below the second, a search may have stalled on its way to 0.
_NO_SLACK = 1e-11
_LITTLE_SLACK = 1e-6


def check_rows(model: Model, sample: Sample) -> Model:
    """Check the rows, and return the model to fit. Rows on a surface give B, which is then known."""
    if model.axial:
        require_axes(model, sample)
        return model
    if model.B_structure is None:
        sample.each(move_into_support, model.known_B, model.family.has_c)
    require_distinct_rows(model, sample)
    require_rows(model, sample)
    if model.B_structure is None:
        return model
    if model.family.has_c:
        if model.B_structure == IdentityPlusRankOne():
            sample.each(_require_in_ball)
        return replace(model, B_scale=1 / sample.largest(quadratic, None))
    require_rows_for_B(model, sample)
    B = _closest_ellipsoid(sample, model.B_structure, model.dtype)
    sample.each(_require_on_surface, B, model.B_structure)
    if torch.linalg.cholesky_ex(B.to(model.dtype)).info:
        raise ValueError(
            f"The surface through the rows of data, with B={model.B_structure.option!r}, is not an "
            "ellipsoid: B is not positive definite. The rows may cover too little of it. Pass a known B, or "
            "B='isotropic'."
        )
    sample.each(move_into_support, B, False)
    return replace(model, B_structure=None, known_B=B)


def require_bounded(sample: Sample, B: Tensor, structure: Structure, dtype: torch.dtype) -> None:
    """Refuse a B that has closed in on the rows, where the likelihood grows without limit."""
    edge = max(100 * torch.finfo(dtype).eps, _NO_SLACK)
    on_edge, near = sample.sum(_count_within, B, B.new_tensor([edge, _LITTLE_SLACK])).tolist()
    if near > sample.count / 2:
        closest = _closest_ellipsoid(sample, structure, dtype)
        if max(sample.largest(slack, closest), -sample.least(slack, closest)) < edge:
            on_edge = sample.count
    if on_edge > sample.count / 2 or sample.least(slack, B) < _NO_SLACK:
        raise ValueError(
            f"The likelihood has no maximum: B can put {max(on_edge, near)} of the {sample.count} rows "
            "on the edge of the support. For rows on an ellipsoid, use ProjectedNormalB. "
            "Otherwise use more distinct rows, a simpler B or a known B."
        )


def _count_within(shard: Shard, B: Tensor, margins: Tensor) -> Tensor:
    """How many rows have a slack 1 − y'By below each margin."""
    return (slack(shard.rows, B)[:, None] < margins).sum(0)


def move_into_support(shard: Shard, B: Tensor | None, interior: bool) -> None:
    """Refuse rows outside the support, and move those that are near a surface onto it."""
    support: constraints.open_ellipsoid | constraints.ellipsoid
    if interior:
        support = constraints.open_ellipsoid(B)
    else:
        support = constraints.ellipsoid(B)
    if not support.check(shard.rows).all():
        # Rows of weight 0 are put back as good ones, so that the message counts as the caller does.
        if interior:
            good = torch.zeros_like(shard.rows[0])
        else:
            good = to_surface(torch.ones_like(shard.rows[0]), B)
        rows = good.repeat(len(shard.kept), 1)
        rows[shard.kept] = shard.rows
        support.require(rows, "data")
    if not interior:
        shard.rows = to_surface(shard.rows, B)


def _require_in_ball(shard: Shard) -> None:
    """Refuse a row that no B of the form I + bvv' can enclose."""
    outside = shard.rows.norm(dim=-1) >= 1
    if outside.any():
        raise ValueError(
            f"row {shard.row_number(int(outside.nonzero()[0]))} of data has length 1 or more, which "
            "B='rank1' cannot enclose, since I + bvv' is at least I. Use B='diagonal' or 'full'."
        )


def _require_on_surface(shard: Shard, B: Tensor, structure: Structure) -> None:
    """Refuse rows that are not on the closest ellipsoid, and name the furthest."""
    if not constraints.ellipsoid(B).check(shard.rows).all():
        squares = quadratic(shard.rows, B).clamp(min=0)
        worst = int((squares - 1).abs().argmax())
        remedy = "Drop it if it is a stray"
        if structure != Full():
            remedy += ", or use B='full'"
        raise ValueError(
            f"The rows of data lie on no ellipsoid with B={structure.option!r}: on the closest, row "
            f"{shard.row_number(worst)} has radius {squares[worst].sqrt():.6g}, not 1. {remedy}. For rows "
            "inside an ellipsoid, use ProjectedNormalBc."
        )


def _thinned(shard: Shard, stride: int) -> Tensor:
    """Every ``stride``-th row, counted over all the processes."""
    return shard.rows[-shard.start % stride :: stride]


def _closest_ellipsoid(sample: Sample, structure: Structure, dtype: torch.dtype) -> Tensor:
    """The B of this structure with y'By = 1 at the rows, by least squares."""
    wanted = max(_ROWS_PER_UNKNOWN * structure.count(sample.shard.rows.shape[1]), _LEAST_ROWS)
    rows = torch.cat(sample.each(_thinned, max(sample.count // wanted, 1)))
    if structure == IdentityPlusRankOne():
        return _rank_one(rows)
    return _linear(rows, structure, torch.finfo(dtype).eps)


def _linear(rows: Tensor, structure: Structure, eps: float) -> Tensor:
    """Solve y'By = 1, which is linear in B, with a slight ridge toward the best multiple of I."""
    n = rows.shape[1]
    squares = dot(rows, rows)
    level = squares.median().reciprocal().nan_to_num(posinf=1.0)
    B = level * identity(n, rows)
    if structure == ScaledIdentity():
        return B
    if structure.is_dense:
        i, j = torch.triu_indices(n, n, device=rows.device)
    else:
        i, j = (torch.arange(n),) * 2
    require_memory(
        4 * len(i) * len(rows), rows.device, f"B={structure.option!r}", "Use B='diagonal', or a known B."
    )
    left, values, right = torch.linalg.svd(rows[:, i] * rows[:, j], full_matrices=False)
    gains = values / (values.square() + (10 * eps * values[0]).square())
    change = torch.zeros_like(B)
    change[i, j] = (gains * ((1 - level * squares) @ left)) @ right
    return B + (change + change.T) / 2


def _rank_one(rows: Tensor) -> Tensor:
    """B = I + ww', by least squares on (w'y)² = 1 − y'y. That has local minima, so several w are tried."""
    n = rows.shape[1]
    gap = 1 - dot(rows, rows)
    guesses = [torch.linalg.pinv(rows) @ gap.clamp(min=0).sqrt()]
    values, basis = torch.linalg.eigh(rows.T @ rows)
    white = basis * values.clamp(min=1e-14 * float(values[-1])).rsqrt()
    guesses.append(white @ torch.linalg.eigh((rows @ white).T * gap @ (rows @ white)).eigenvectors[:, -1])
    if Full().count(n) <= min(len(rows), 500):
        guesses.insert(0, torch.linalg.eigh(_linear(rows, Full(), 1e-10)).eigenvectors[:, -1])

    def residuals(w: Tensor) -> Tensor:
        """The error of each row's equation, for a batch of w."""
        return ((w @ rows.T).square() - gap) / math.sqrt(len(rows))

    ends = []
    for guess in guesses:
        length = (gap.clamp(min=0).sum() / (rows @ guess).square().sum()).nan_to_num(0.0).sqrt()
        ends.append(
            least_squares(residuals, guess * length, batch=64, tolerance=1e-28, max_iterations=100)[0]
        )
    w = min(ends, key=lambda end: end.value).x
    return identity(n, rows) + torch.outer(w, w)
