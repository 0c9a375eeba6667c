"""From a point of the search to a family's arguments, and their standard errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..maths import dot, edge_margin, slack
from ..optimise import jacobian
from . import limits, starts
from .likelihood import LikelihoodLoss
from .matching import MomentLoss
from .model import Model, Point
from .sample import Sample
from .search import Loss
from .structures import DiagonalPlusRank, Isotropic

# A μ this much shorter than the spread of x is 0 as far as a fit can tell.
_ZERO = 1e-7
_STEP = 1e-5


@dataclass(frozen=True)
class Report:
    """The map from a point to a family's arguments, in the reported gauge."""

    model: Model
    grouped: bool
    zero_mean: bool

    @staticmethod
    def about(model: Model, point: Point, grouped: bool) -> "Report":
        zero = dot(point.loc, point.loc).mean() < _ZERO**2 * point.covariance.diagonal().sum()
        return Report(model, grouped, bool(zero) and model.c is None)

    @property
    def gauge(self) -> str:
        if self.model.c is not None:
            return f"c = {self.model.c:g}"
        if self.zero_mean:
            return "mean variance 1, since loc is 0"
        return "root mean square ‖loc‖ = 1" if self.grouped else "‖loc‖ = 1"

    def params(self, point: Point) -> dict[str, Tensor]:
        model, structure = self.model, self.model.reported_structure
        if structure != model.structure:
            point = starts.project(replace(model, structure=structure), point)
        (factor, root), floor = point.covariance, model.floor(point)
        if model.c is not None:
            square = root.new_tensor(model.c)
        elif self.zero_mean:
            square = (point.covariance.diagonal() + floor).mean().reciprocal()
        else:
            square = dot(point.loc, point.loc).mean().reciprocal()
        params = {"loc": (point.loc if self.grouped else point.loc[0]) * square.sqrt()}
        diag = (root.square() + floor) * square
        if structure.is_dense:
            matrix = point.covariance.dense(floor) * square
            params["covariance_matrix"] = (matrix + matrix.T) / 2
        elif factor.shape[-1]:
            params |= {"cov_factor": _canonical(factor * square.sqrt(), diag), "cov_diag": diag}
        else:
            params["scale"] = diag[0].sqrt() if structure == Isotropic() else diag.sqrt()
        if (B := model.B(point.B)) is not None:
            params["B"] = (B + B.T) / 2
        return params | ({"c": square} if model.family.has_c else {})

    def rounded(self, point: Point, rows: Tensor | None) -> dict[str, Tensor]:
        """The arguments in the returned dtype. A fitted B that holds ``rows`` still does after rounding."""
        params = {name: value.to(self.model.dtype) for name, value in self.params(point).items()}
        if point.B is not None and rows is not None and slack(rows, self.model.B(point.B)).min() > 0:
            B = params["B"]
            if not slack(rows, B).min() > 0:
                params["B"] = B / (1 + edge_margin(rows.to(B), B, B).max())
        return params


def _canonical(factor: Tensor, diag: Tensor) -> Tensor:
    """WW' leaves W free to rotate. Choose W'D⁻¹W diagonal and falling, with columns that lean positive."""
    factor = factor @ torch.linalg.svd(factor / diag.sqrt()[:, None], full_matrices=False).Vh.T
    return torch.where(factor.pow(3).sum(0) < 0, -factor, factor)


def standard_errors(loss: Loss, point: Point, sample: Sample, report: Report) -> dict[str, Tensor]:
    """The delta method, on the inverse curvature of a likelihood or the sandwich of a moment match."""
    model, n = loss.model, loss.model.n
    if isinstance(loss, LikelihoodLoss):
        loss = LikelihoodLoss(model, sample, loss.anchor)
    chart, rank = loss.chart(point), getattr(model.structure, "rank", 0)
    size, free = len(chart.origin), model.count(sample.groups)
    moments = sample.groups * n * n if isinstance(loss, MomentLoss) else 0
    limits.require_memory(
        8 * size * (size + moments),
        point.loc.device,
        f"Finding the standard errors of {free} parameters",
        "Use fewer parameters, or resample the rows and refit.",
    )
    redundant = rank * (rank - 1) // 2 + (not model.family.has_c)
    if isinstance(model.structure, DiagonalPlusRank) and size - redundant > free:
        raise ValueError(
            f"covariance={rank} has more entries than a full Σ in {n} dimensions, so they are not determined "
            "and have no standard errors. Use a lower rank, or covariance='full'."
        )

    def central(function: Callable[[Tensor], Tensor]) -> Tensor:
        sides = [jacobian(lambda x: function(x[0])[None], chart.origin, 1, step) for step in (_STEP, -_STEP)]
        return (sides[0] + sides[1]) / 2

    hessian = central(lambda x: loss.objective(chart, x)[1])
    values, basis = torch.linalg.eigh((hessian + hessian.T).nan_to_num(0.0) / 2)
    # The gauge and the rotations of W are flat, and change nothing that is reported.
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
    slopes = central(lambda x: torch.cat([value.flatten() for value in report.params(chart.at(x)).values()]))
    errors = ((covariance @ slopes * slopes).sum(0).clamp(min=0) / sample.total).sqrt().to(model.dtype)
    params = report.params(point)
    parts = errors.split([value.numel() for value in params.values()])
    return {name: part.reshape(params[name].shape) for name, part in zip(params, parts, strict=True)}
