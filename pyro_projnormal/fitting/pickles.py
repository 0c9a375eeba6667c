"""A ``Fit`` as the plain state that its pickle holds, and back."""

from dataclasses import replace

from .. import distributions
from ..results import State
from .descent import SearchResult
from .estimate import Estimate, Gauge
from .matrices import Factored
from .model import Model, Point, read_structure
from .sample import Sample, Shard
from .structures import DENOMINATORS

_OF_COVARIANCE = ("structure", "asked_structure")
_OF_B = ("B_structure", "asked_B_structure")


def to_state(estimate: Estimate, sample: Sample | None) -> State:
    """The estimate and the rows as plain state. Of rows that processes share, only this one's go in."""
    gauge = estimate.gauge
    descent = estimate.descent
    model = dict(vars(gauge.model))
    family = gauge.model.family
    model |= {name: model[name] and model[name].option for name in _OF_COVARIANCE + _OF_B}
    if getattr(distributions, family.__name__, None) is family:  # A user's own subclass stays a class.
        model["family"] = family.__name__
    if sample is None:
        rows = None
    else:
        rows = vars(sample) | {"shard": dict(vars(sample.shard))}
    return estimate._asdict() | {
        "gauge": vars(gauge) | {"model": model},
        "descent": descent._asdict() | {"point": _plain_point(descent.point)},
        "anchor": _plain_point(estimate.anchor),
        "sample": rows and {name: value for name, value in rows.items() if name != "processes"},
    }


def from_state(state: State) -> tuple[Estimate, Sample | None]:
    """The inverse of ``to_state``."""
    model = dict(state["gauge"]["model"])
    rows = state["sample"]
    model |= {name: read_structure(model[name], model["n"]) for name in _OF_COVARIANCE}
    model |= {name: DENOMINATORS.get(model[name]) for name in _OF_B}
    if isinstance(model["family"], str):
        model["family"] = getattr(distributions, model["family"])
    estimate = Estimate(
        Gauge(**state["gauge"] | {"model": Model(**model)}),
        SearchResult(**state["descent"] | {"point": _point_from(state["descent"]["point"])}),
        _point_from(state["anchor"]),
        state["params"],
        state["log_likelihood"],
    )
    return estimate, rows and Sample(**rows | {"shard": Shard(**rows["shard"])})


def _plain_point(point: Point) -> tuple:
    """A point as nested tuples."""
    return point.loc, tuple(point.covariance), point.B and tuple(point.B)


def _point_from(plain: tuple) -> Point:
    """The inverse of ``_plain_point``."""
    return Point(plain[0], Factored(*plain[1]), plain[2] and Factored(*plain[2]))


def from_unversioned(state: State) -> tuple[Estimate, Sample | None]:
    """Read a pickle from before ``Fit`` had a version. It holds the loss, and not every option.

    Its loss, model, report and sample are opened as today's classes of those names, or as ``Gauge``, but
    have the attributes that they had then.
    """
    loss = state["_loss"]
    report = state["_report"]
    rows = state["_sample"]
    fields = dict(vars(loss.model))
    fields["asked_structure"] = fields.pop("reported_structure")
    asked = next((kind for name, kind in DENOMINATORS.items() if f"B={name!r}" in state["_title"]), None)
    model = Model(**fields, asked_B_structure=asked, method=getattr(loss, "_method", None))
    if model.method is not None and loss._of_mean.dim() == 2:  # They are I √((1 − λ)/2)/s and I λ^¼/√s.
        ratio = float(loss._of_covariance[0, 0] ** 2 / loss._of_mean[0, 0]) ** 2
        model = replace(model, covariance_weight=ratio / (2 + ratio))
    gauge = Gauge(model, report.grouped, report.zero_mean)
    estimate = Estimate(gauge, state["_outcome"], loss.anchor, state["params"], state["log_likelihood"])
    if rows is None:
        return estimate, None
    shard = Shard(rows.rows, rows.weights, rows.codes, rows.kept)
    return estimate, Sample(shard, rows.codes.bincount(), rows.shares, rows.total, rows.labels, rows.columns)
