"""A fit as a page of text."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import torch

from ...data import format_table
from ...formula import columns_in, is_discrete, reference_grid
from .effects import Intervals, as_frame
from .estimate import Findings

if TYPE_CHECKING:
    from pandas import DataFrame

# A longer table is cut short. The methods of the fit give all of it.
_ROWS = 24
# The most coordinates of a direction that fit across a page.
_AXES = 6
# With 6 to 8 levels, SVI's own 90% interval for an sd holds about 80% of the posterior; with 15 to 20, 88%.
_FEW_LEVELS = 15
_QUANTILES = (0.1, 0.5, 0.9)
_METHODS = {"svi": "SVI", "nuts": "NUTS", "map": "the posterior mode", "mle": "maximum likelihood"}


def write_report(estimate: Findings, prob: float, criteria: str) -> str:
    intervals = Intervals(estimate, prob)
    lines = _heading(estimate, prob, criteria)
    for title, frame in _tables(estimate, intervals):
        lines += ["", title, *(f"  {line}" for line in _lines(frame))]
    return "\n".join([*lines, "", *_notes(estimate)])


def _heading(estimate: Findings, prob: float, criteria: str) -> list[str]:
    design, record = estimate.design, estimate.record
    facts = [
        f"{len(estimate.response.y)} rows"
        + (f" ({record.dropped} dropped for missing values)" if record.dropped else "")
    ]
    facts += dict.fromkeys(
        f"{len(grouping.levels)} levels of {grouping.group}" for grouping in design.groupings
    )
    facts += [f"angles in {'degrees' if estimate.response.unit == 'deg' else 'radians'}"]
    facts += [f"covariance={estimate.noise.option!r}"]
    if estimate.draws is None:
        brackets = "There are no intervals at this mode. For those, use method='svi'."
    else:
        source = "from the curvature at the mode" if estimate.is_mode else "of the posterior"
        brackets = f"In brackets: {100 * prob:g}% intervals {source}."
    return [
        f"Projected normal regression: {design.formula.text}",
        ", ".join(facts),
        f"Fitted by {_METHODS[record.method]}{', and NOT CONVERGED' * (not record.converged)}.",
        record.message,
        *([criteria] if criteria else []),
        brackets,
    ]


def _tables(estimate: Findings, intervals: Intervals) -> Iterator[tuple[str, "DataFrame"]]:
    design = estimate.design
    ends = ("_low", "_high", "") if estimate.response.n > _AXES else ("_low", "_high")
    hidden = [axis + end for axis in estimate.response.axes for end in ends]
    for columns in dict.fromkeys(tuple(columns_in(*term)) for term in design.formula.terms):
        grid, shown = reference_grid(design, columns, None, _QUANTILES)
        overall = "At the mean of every term" if design.formula.covariates else "Overall"
        title = f"By {' and '.join(columns)}" if columns else overall
        more = f" (the first {_ROWS} of {len(grid)})" if len(grid) > _ROWS else ""
        grid = grid.iloc[:_ROWS]
        yield title + more, intervals.effects(grid, shown).drop(columns=hidden, errors="ignore")
        if len(columns) == 1:
            later = torch.arange(1, len(grid))
            later = later if is_discrete(design, columns[0]) else later[-1:]
            yield f"Differences in {columns[0]}", intervals.differences(grid, columns[0], 0 * later, later)
    stages = [estimate.named(at) for at in estimate.stages]
    for name, (_, dimensions) in stages[0].items():
        if name.startswith(("sd of", "correlation of", "covariance")):
            values = torch.cat([stage[name][0].flatten(1) for stage in stages])
            labels = zip(*itertools.product(*dimensions.values()), strict=True)
            index = {
                title.split(" of ")[0]: list(part) for title, part in zip(dimensions, labels, strict=True)
            }
            title = "Covariance of x" if name == "covariance" else f"Between levels: {name}"
            yield title, as_frame(intervals.scalar("estimate", values), index)
    table = intervals.coefficients().rename(columns={"low": "estimate_low", "high": "estimate_high"})
    yield "Coefficients of loc", table.drop(columns="sd", errors="ignore")


def _lines(frame: "DataFrame") -> list[str]:
    cells: dict[str, Sequence[object]] = {}
    for name in filter(None, frame.index.names):
        cells[f"{name} "] = [
            f"{v:.6g}" if isinstance(v, float) else v for v in frame.index.get_level_values(name)
        ]
    for name in frame.columns:
        if f"{name}_low" in frame:
            ends = zip(frame[name], frame[f"{name}_low"], frame[f"{name}_high"], strict=True)
            cells[f" {name.replace('_', ' ')}"] = [_with_interval(*row) for row in ends]
        elif not name.endswith(("_low", "_high")):
            cells[f" {name.replace('_', ' ')}"] = [f"{value: .4g}" for value in frame[name]]
    return format_table(cells, _ROWS)


def _with_interval(value: float, low: float, high: float) -> str:
    """As many digits as show the width of the interval to two figures."""
    places = 1 - math.floor(math.log10(high - low)) if 0 < high - low < math.inf else 3
    style = f".{max(places, 0)}f" if places < 7 or abs(value) > 1e-3 else ".2e"
    return f"{value: {style}} ({low:{style}}, {high:{style}})"


def _notes(estimate: Findings) -> list[str]:
    design, record = estimate.design, estimate.record
    notes = ["Concentration is the length of loc. Resultant length runs from 0 (uniform) to 1 (no spread)."]
    if estimate.response.n > 2:
        notes.append("The mean direction lies within the cone's half-angle, with the same probability.")
    if design.formula.covariates:
        typical = ", in a typical level of each group" if design.groupings else ""
        notes.append(f"Each table averages loc over the rows' other covariates{typical}.")
    if not all(is_discrete(design, column) for column in design.formula.covariates):
        notes.append("A numeric covariate is shown at its 10th, 50th and 90th percentiles.")
    if any(len(grouping.names) > 1 for grouping in design.groupings):
        notes.append("A group's intercept is its effect at the mean of the covariates.")
    has_few = any(len(grouping.levels) < _FEW_LEVELS for grouping in design.groupings)
    if record.method == "svi" and has_few and not record.corrected:
        notes.append(
            f"With under {_FEW_LEVELS} levels, SVI's interval for an sd is too narrow. Use NUTS for it."
        )
    if record.prior_scale is not None:
        own = f", and your own for {', '.join(record.own_priors)}" if record.own_priors else ""
        notes.append(f"Priors: the default, with scale {record.prior_scale:.3g}{own}.")
    return notes
