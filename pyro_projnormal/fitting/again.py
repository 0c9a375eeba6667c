"""Going on from a fit, for the ready-made models: its rows, a refit, and coordinates about it."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..data import Data, Labels, Rows
from ..distributions import ProjectedNormalBase
from .evidence import make_sample
from .fit import Fit
from .parameters import Coordinates
from .processes import Processes
from .results import estimate_from_rows


class FittedRows(NamedTuple):
    """A fit's rows of positive weight, in float64, with their frequencies and the index of their group."""

    rows: Tensor
    weights: Tensor
    codes: Tensor
    columns: list[Hashable] | None


def rows_of(fit: Fit) -> FittedRows | None:
    """What was fitted. It is None for ``Moments``, and for rows that several processes held."""
    sample = fit._sample
    if sample is None or len(sample.shard.rows) < sample.count:
        return None
    return FittedRows(sample.shard.rows, sample.shard.weights * sample.total, sample.shard.codes, fit.columns)


def refit(
    fit: Fit,
    rows: Tensor,
    codes: Tensor | None = None,
    weights: Tensor | None = None,
    max_iterations: int | None = None,
) -> Fit:
    """Fit the same model, in the same way, to other finite rows: from ``fit`` alone, and with no warning.

    ``codes`` index the groups of ``fit``, if it has any.
    """
    gauge, start = fit._estimate.gauge, fit._estimate.descent.point
    model, labels = gauge.model.as_asked(), None
    if gauge.grouped:
        if codes is None:
            raise ValueError("This fit has groups, so each row needs the code of its group.")
        labels = Labels(fit.groups or list(range(len(start.loc))), codes)
    limited = model if max_iterations is None else replace(model, max_iterations=max_iterations)
    if not model.family.has_c and model.B_structure is not None:  # The rows themselves give B.
        start = start._replace(B=None)
    with torch.inference_mode(False), torch.no_grad():
        table = Rows(rows.detach().to(start.loc, copy=True), model.dtype, fit.columns)
        sample = make_sample(table, labels, weights, Processes())
        estimate = estimate_from_rows(limited, sample, lambda: None, start, again=True)
    model = replace(estimate.gauge.model, max_iterations=model.max_iterations)
    return Fit(estimate._replace(gauge=replace(estimate.gauge, model=model)), sample, fit.columns)


def coordinates_about(fit: Fit) -> tuple[Tensor, Callable[[Tensor], ProjectedNormalBase]]:
    """The origin, and a differentiable map from a flat vector to a float64 distribution like the fit's.

    The origin gives the fit itself, in another gauge. A row carries about one unit of information on each
    coordinate.
    """
    (gauge, descent, anchor, *_), sample = fit._estimate, fit._sample
    model, loc = gauge.model, descent.point.loc
    shares = torch.full_like(loc[:, 0], 1 / len(loc)) if sample is None else sample.shares
    chart = Coordinates(model, descent.point, anchor, shares)

    def at(x: Tensor) -> ProjectedNormalBase:
        point = chart.at(x)
        (factor, root), floor = point.covariance, model.floor(point)
        arguments: dict[str, Data] = {"loc": point.loc if gauge.grouped else point.loc[0]}
        if model.structure.rank:  # ``arguments`` would rotate W, which has no gradient at a tie.
            arguments |= {"cov_factor": factor, "cov_diag": root.square() + floor}
        else:
            arguments |= model.structure.arguments(factor, root.square() + floor)
        arguments |= {"B": model.B(point.B)} if model.family.has_B else {}
        arguments |= {"c": loc.new_ones(())} if model.family.has_c else {}
        return model.family(**arguments, validate_args=False)

    return chart.origin, at
