"""Standard errors."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..optimise import jacobian
from .descent import Loss
from .estimate import Gauge
from .likelihood import LikelihoodLoss
from .limits import require_memory
from .matching import MomentLoss
from .model import Point
from .moments import TargetMoments
from .sample import Sample, Scatter

# The cube root of float64's precision, which balances the two errors of a central difference.
_STEP = 1e-5


def standard_errors(gauge: Gauge, point: Point, anchor: Point, sample: Sample) -> dict[str, Tensor]:
    """The delta method, on the inverse curvature of a likelihood or the sandwich of a moment match.

    Args:
        point: the optimum.
        anchor: the nonsingular first estimate, which scales the coordinates and sets a moment match's metric.
    """
    model, n = gauge.model, gauge.model.n
    loss: Loss = LikelihoodLoss(model, sample, anchor)
    if model.method is not None:
        loss = MomentLoss(model, TargetMoments(Scatter.of(sample).moments(), sample.shares), anchor)
    chart, rank = loss.chart(point), model.structure.rank
    size, free = len(chart.origin), model.count(sample.groups)
    moment_count = sample.groups * n * n if isinstance(loss, MomentLoss) else 0
    require_memory(
        8 * size * (size + moment_count),
        point.loc.device,
        f"Finding the standard errors of {free} parameters",
        "Use fewer parameters, or resample the rows and refit.",
    )
    # Flat directions: the rotations of W, and the scale of x where the family has no c.
    redundant = rank * (rank - 1) // 2 + (not model.family.has_c)
    if rank and size - redundant > free:
        raise ValueError(
            f"covariance={rank} has more entries than a full Σ in {n} dimensions, so they are not determined "
            "and have no standard errors. Use a lower rank, or covariance='full'."
        )

    def central(function: Callable[[Tensor], Tensor]) -> Tensor:
        sides = [jacobian(lambda x: function(x[0])[None], chart.origin, 1, step) for step in (_STEP, -_STEP)]
        return (sides[0] + sides[1]) / 2

    hessian = central(lambda x: loss.objective(chart, x)[1])
    values, basis = torch.linalg.eigh((hessian + hessian.T).nan_to_num(0.0) / 2)
    # The flat directions change nothing that is reported.
    keep = values.abs().argsort()[redundant:]
    values, basis = values[keep], basis[:, keep]
    if not (hessian.isfinite().all() and values.min() > 1e-11 * values.max()):
        raise ValueError(
            "The data do not determine every parameter: the fit is flat in some direction, so it has no "
            "standard errors. Use a simpler structure, such as covariance='esag' or a known B, or shrinkage."
        )
    covariance = basis / values @ basis.T
    if isinstance(loss, MomentLoss):
        covariance = covariance @ loss.score_covariance(point, sample) @ covariance
    slopes = central(lambda x: torch.cat([value.flatten() for value in gauge.params(chart.at(x)).values()]))
    errors = ((covariance @ slopes * slopes).sum(0).clamp(min=0) / sample.total).sqrt().to(model.dtype)
    params = gauge.params(point)
    parts = errors.split([value.numel() for value in params.values()])
    return {name: part.reshape(params[name].shape) for name, part in zip(params, parts, strict=True)}
