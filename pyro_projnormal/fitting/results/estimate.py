"""From checked data to all that a fit has found."""

from typing import NamedTuple

from torch import Tensor

from ...maths import slack
from ..estimation import Loss, Maximiser, SearchEnd, Tick, admit, match, mean_log_density, settle
from ..evidence import Sample, Scatter, Target, limits, prepare, require_bounded, require_possible
from ..parameters import Model, Point
from .arguments import Gauge


class Estimate(NamedTuple):
    """A search's end, the first estimate that scaled its loss, and the numbers that are reported."""

    gauge: Gauge
    descent: SearchEnd
    anchor: Point
    params: dict[str, Tensor]
    log_likelihood: float | None


def estimate_from_moments(model: Model, target: Target, grouped: bool, tick: Tick) -> Estimate:
    """Match moments that the caller gave."""
    limits.require_room(model, target.shares.device, len(target.shares))
    target = require_possible(model, target, str(model.method))
    limits.require_moments(model, len(target.shares))
    return _conclude(*match(model, target, tick), None, grouped)


def estimate_from_rows(
    model: Model, sample: Sample, tick: Tick, init: Point | None = None, again: bool = False
) -> Estimate:
    """Run either estimator. With ``again``, ``init`` is a fit of this model, and the only start tried."""
    by_moments = model.method is not None
    limits.require_room(model, sample.shares.device, sample.groups * by_moments)
    if not by_moments:
        limits.require_rows_for_B(model, sample)
    model = prepare(model, sample)
    loss: Loss
    if by_moments:
        limits.require_moments(model, sample.groups)
        loss, descent = match(model, Target(Scatter.of(sample).moments(), sample.shares), tick, init)
        return _conclude(loss, descent, sample, sample.labels is not None)
    if init is not None and not again:
        init = admit(init, model, sample)
    elif init is not None and init.B is not None and not sample.least(slack, model.B(init.B)) > 0:
        init = None
    loss, descent = Maximiser(sample, tick, thorough=not again).fit(model, init)
    if model.B_structure is not None and (B := model.B(descent.point.B)) is not None:
        require_bounded(sample, B, model.B_structure, model.dtype)
    return _conclude(loss, descent, sample, sample.labels is not None)


def _conclude(loss: Loss, descent: SearchEnd, sample: Sample | None, grouped: bool) -> Estimate:
    model, descent = loss.model, settle(loss, descent)
    gauge = Gauge.about(model, descent.point, grouped)
    score = None if sample is None else sample.total * float(mean_log_density(model, sample, descent.point))
    return Estimate(gauge, descent, loss.anchor, gauge.rounded(descent.point, sample), score)
