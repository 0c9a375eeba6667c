"""Running an estimator on checked data, and reporting its result: parameters and standard errors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..maths import dot, edge_margin, slack
from ..optimise import hessian, jacobian
from .descent import Loss, SearchResult, Tick, snap_to_edge
from .ellipsoid import check_rows, require_bounded
from .likelihood import LikelihoodLoss, Maximiser, mean_log_density
from .limits import require_dense_memory, require_memory, require_moments, require_rows_for_B
from .matching import MomentLoss, match
from .model import Model, Point
from .moments import TargetMoments, require_possible
from .sample import Sample, Scatter
from .starts import project_init, project_point

# A μ this much shorter than the spread of x is 0 as far as a fit can tell.
_ZERO = 1e-7


@dataclass(frozen=True)
class Gauge:
    """Fixes the scale of x, which y does not determine, to turn a point into a family's arguments."""

    model: Model
    grouped: bool
    zero_mean: bool

    @staticmethod
    def about(model: Model, point: Point, grouped: bool) -> "Gauge":
        """The gauge for this point: by the length of μ, unless that is 0."""
        zero = dot(point.loc, point.loc).mean() < _ZERO**2 * point.covariance.diagonal().sum()
        return Gauge(model, grouped, bool(zero) and model.c is None)

    def __str__(self) -> str:
        if self.model.c is not None:
            return f"c = {self.model.c:g}"
        if self.zero_mean:
            return "mean variance 1, since loc is 0"
        if self.grouped:
            return "root mean square ‖loc‖ = 1"
        return "‖loc‖ = 1"

    def params(self, point: Point) -> dict[str, Tensor]:
        """The family's arguments, in float64."""
        model = self.model
        structure = self.model.asked_structure
        if structure != model.structure:
            point = project_point(replace(model, structure=structure), *point)
        factor, root = point.covariance
        floor = model.floor(point)
        if model.c is not None:
            square = root.new_tensor(model.c)
        elif self.zero_mean:
            square = (point.covariance.diagonal() + floor).mean().reciprocal()
        else:
            square = dot(point.loc, point.loc).mean().reciprocal()
        params = {"loc": self.loc(point) * square.sqrt()}
        params |= structure.arguments(factor * square.sqrt(), (root.square() + floor) * square)
        B = model.B(point.B)
        if B is not None:
            params["B"] = (B + B.T) / 2
        if model.family.has_c:
            params["c"] = square
        return params

    def loc(self, point: Point) -> Tensor:
        """μ before it is scaled, with a dimension for the groups only if the fit has any."""
        if self.grouped:
            return point.loc
        return point.loc[0]

    def rounded(self, point: Point, sample: Sample | None) -> dict[str, Tensor]:
        """The arguments in the returned dtype. A fitted B that holds the rows still does after rounding."""
        params = {name: value.to(self.model.dtype) for name, value in self.params(point).items()}
        if point.B is not None and sample is not None and sample.least(slack, self.model.B(point.B)) > 0:
            B = params["B"]
            if not sample.least(slack, B) > 0:
                params["B"] = B / (1 + B.new_tensor(sample.largest(_rounding_margin, B)))
        return params


def _rounding_margin(rows: Tensor, B: Tensor) -> Tensor:
    """How much B must shrink for each row to stay inside after rounding."""
    return edge_margin(rows.to(B), B)


class Estimate(NamedTuple):
    """The result of a search, the first estimate (``anchor``) that scaled it, and the reported numbers."""

    gauge: Gauge
    descent: SearchResult
    anchor: Point
    params: dict[str, Tensor]
    log_likelihood: float | None


def estimate_from_moments(model: Model, target: TargetMoments, grouped: bool, tick: Tick) -> Estimate:
    """Match moments that the caller gave."""
    require_dense_memory(model, target.shares.device, len(target.shares))
    target = require_possible(model, target, str(model.method))
    require_moments(model, len(target.shares))
    return _estimate_at(*match(model, target, tick), None, grouped)


def estimate_from_rows(
    model: Model, sample: Sample, tick: Tick, init: Point | None = None, only_init: bool = False
) -> Estimate:
    """Run either estimator. With ``only_init``, ``init`` is a fit of this model and the only start."""
    by_moments = model.method is not None
    require_dense_memory(model, sample.shares.device, sample.groups * by_moments)
    if not by_moments:
        require_rows_for_B(model, sample)
    model = check_rows(model, sample)
    loss: Loss
    if by_moments:
        require_moments(model, sample.groups)
        loss, descent = match(model, TargetMoments(Scatter.of(sample).moments(), sample.shares), tick, init)
        return _estimate_at(loss, descent, sample, sample.labels is not None)
    if init is not None and not only_init:
        init = project_init(init, model, sample)
    elif init is not None and init.B is not None and not sample.least(slack, model.B(init.B)) > 0:
        init = None
    loss, descent = Maximiser(sample, tick, thorough=not only_init).fit(model, init)
    B = model.B(descent.point.B)
    if model.B_structure is not None and B is not None:
        require_bounded(sample, B, model.B_structure, model.dtype)
    return _estimate_at(loss, descent, sample, sample.labels is not None)


def _estimate_at(loss: Loss, descent: SearchResult, sample: Sample | None, grouped: bool) -> Estimate:
    """The estimate where a search ended, with its log-likelihood if there are rows."""
    model = loss.model
    descent = snap_to_edge(loss, descent)
    gauge = Gauge.about(model, descent.point, grouped)
    if sample is None:
        score = None
    else:
        score = sample.total * float(mean_log_density(model, sample, descent.point))
    return Estimate(gauge, descent, loss.anchor, gauge.rounded(descent.point, sample), score)


def standard_errors(estimate: Estimate, sample: Sample) -> dict[str, Tensor]:
    """The delta method, on the inverse curvature of a likelihood or the sandwich of a moment match."""
    gauge = estimate.gauge
    point = estimate.descent.point
    anchor = estimate.anchor
    model = gauge.model
    n = gauge.model.n
    loss: Loss = LikelihoodLoss(model, sample, anchor)
    if model.method is not None:
        loss = MomentLoss(model, TargetMoments(Scatter.of(sample).moments(), sample.shares), anchor)
    chart = loss.chart(point)
    rank = model.structure.rank
    size = len(chart.origin)
    free = model.count(sample.groups)
    if isinstance(loss, MomentLoss):
        moment_count = sample.groups * n * n
    else:
        moment_count = 0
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

    curvature = hessian(loss.objective(chart), chart.origin)
    values, basis = torch.linalg.eigh(curvature.nan_to_num(0.0))
    # The flat directions change nothing that is reported.
    keep = values.abs().argsort()[redundant:]
    values = values[keep]
    basis = basis[:, keep]
    if not (curvature.isfinite().all() and values.min() > 1e-11 * values.max()):
        raise ValueError(
            "The data do not determine every parameter: the fit is flat in some direction, so it has no "
            "standard errors. Use a simpler structure, such as covariance='esag' or a known B, or shrinkage."
        )
    covariance = basis / values @ basis.T
    if isinstance(loss, MomentLoss):
        covariance = covariance @ loss.score_covariance(point, sample) @ covariance

    def reported(x: Tensor) -> Tensor:
        """All the reported parameters at these coordinates, as one flat row."""
        return torch.cat([value.flatten() for value in gauge.params(chart.at(x[0])).values()])[None]

    slopes = jacobian(reported, chart.origin, 1, step=1e-5, central=True)
    errors = ((covariance @ slopes * slopes).sum(0).clamp(min=0) / sample.total).sqrt().to(model.dtype)
    params = gauge.params(point)
    parts = errors.split([value.numel() for value in params.values()])
    return {name: part.reshape(params[name].shape) for name, part in zip(params, parts, strict=True)}
