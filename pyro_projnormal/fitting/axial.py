"""Fitting axes, for which y and −y are one observation: the angular central Gaussian (Tyler 1987).

μ is 0, so groups can differ only in Σ. Each group is therefore fitted by itself, and the estimate of a fit
with groups holds their matrices stacked.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .descent import SearchResult, Tick
from .ellipsoid import move_into_support
from .estimate import Estimate, estimate_from_rows, standard_errors
from .matrices import Factored
from .model import Model, Point
from .sample import Sample


def estimate_from_axes(
    model: Model, sample: Sample, tick: Tick, init: Point | None = None, only_init: bool = False
) -> Estimate:
    """Fit Σ to the axes of each group. The arguments are those of ``estimate_from_rows``."""
    sample.run(lambda: sample.each(move_into_support, None, False))
    estimates = []
    for group in range(sample.groups):
        own_rows = sample.of_group(group)
        start = None
        if init is not None:
            start = _point_of_group(init, group)
        with _naming_the_group(sample, group):
            estimate = own_rows.run(partial(estimate_from_rows, model, own_rows, tick, start, only_init))
        estimates.append(estimate)
    if sample.labels is None:
        return estimates[0]
    return _stack_estimates(estimates)


def axial_standard_errors(estimate: Estimate, sample: Sample) -> dict[str, Tensor]:
    """The standard errors of each group's Σ, from its own rows. They are 0 for μ."""
    gauge = replace(estimate.gauge, grouped=False)
    errors = []
    for group in range(sample.groups):
        own_rows = sample.of_group(group)
        descent = estimate.descent._replace(point=_point_of_group(estimate.descent.point, group))
        own = estimate._replace(gauge=gauge, descent=descent, anchor=_point_of_group(estimate.anchor, group))
        with _naming_the_group(sample, group):
            errors.append(own_rows.run(partial(standard_errors, own, own_rows)))
    if sample.labels is None:
        return errors[0]
    return _stack_arguments(errors)


@contextmanager
def _naming_the_group(sample: Sample, group: int) -> Iterator[None]:
    """Add the group's label to a refusal of its rows."""
    try:
        yield
    except ValueError as error:
        if sample.labels is None:
            raise
        raise ValueError(f"In group {sample.labels[group]!r}, which has a Σ of its own: {error}") from None


def _point_of_group(point: Point, group: int) -> Point:
    """One group's Σ with μ = 0, from a point that has a Σ for each group or one for all."""
    factor, root = point.covariance
    if root.dim() == 2:
        factor = factor[group]
        root = root[group]
    return Point(torch.zeros_like(point.loc[:1]), Factored(factor, root))


def _stack_points(points: Sequence[Point]) -> Point:
    """One point with a Σ for each group."""
    factor = torch.stack([point.covariance.factor for point in points])
    root = torch.stack([point.covariance.root for point in points])
    return Point(torch.cat([point.loc for point in points]), Factored(factor, root))


def _stack_arguments(arguments: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    """The groups' arguments of ``ProjectedNormal``, with a first dimension for the group."""
    return {name: torch.stack([own[name] for own in arguments]) for name in arguments[0]}


def _stack_estimates(estimates: Sequence[Estimate]) -> Estimate:
    """One estimate from those of the groups. It has converged if they all have."""
    descents = [estimate.descent for estimate in estimates]
    worst = min(descents, key=lambda descent: descent.converged)
    descent = SearchResult(
        point=_stack_points([descent.point for descent in descents]),
        value=math.nan,  # No search minimised one loss for all the groups.
        converged=worst.converged,
        iterations=max(descent.iterations for descent in descents),
        message=worst.message,
        edges=max(descent.edges for descent in descents),
    )
    gauge = replace(estimates[0].gauge, grouped=True)
    return Estimate(
        gauge=gauge,
        descent=descent,
        anchor=_stack_points([estimate.anchor for estimate in estimates]),
        params=_stack_arguments([estimate.params for estimate in estimates]),
        log_likelihood=sum(estimate.log_likelihood or 0.0 for estimate in estimates),
    )
