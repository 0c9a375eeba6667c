"""A fit as a page of text."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import torch

from ...angles import is_axial_unit
from ...formula import columns_in, is_discrete, reference_grid
from ...results import Verdict, format_interval, format_summary, format_table
from .effects import Tables, as_frame, estimate_names
from .estimate import Estimate

if TYPE_CHECKING:
    from pandas import DataFrame

# A longer table is cut short. The methods of the fit give all of it.
_ROWS = 24
# The most coordinates of a direction that fit across a page.
_AXES = 6
# With 6 to 8 levels, SVI's own 90% interval for an sd holds about 80% of the posterior; with 15 to 20, 88%.
_FEW_LEVELS = 15
_QUANTILES = (0.1, 0.5, 0.9)
_UNITS = {"deg": "in degrees", "rad": "in radians"}


def write_report(estimate: Estimate, prob: float, criteria: str) -> str:
    """The text of ``RegressionFit.summary``."""
    tables, record, blocks = Tables(estimate, prob), estimate.record, []
    for title, frame in _tables(estimate, tables):
        lines = [*_lines(frame), *(f"Caution: {text}" for text in tables.cautions)]
        blocks.append([title, *(f"  {line}" for line in lines)])
        tables.cautions.clear()
    return format_summary(
        f"Projected normal regression: {estimate.design.formula.text}",
        Verdict(record.method, record.converged, 0, record.message),
        _facts(estimate, prob, criteria),
        *blocks,
        _notes(estimate),
    )


def _facts(estimate: Estimate, prob: float, criteria: str) -> list[str]:
    design, response, record = estimate.design, estimate.response, estimate.record
    rows = f"{len(response.y)} rows"
    rows += "" if design.weights is None else f" of total weight {design.weights.sum():.10g}"
    rows += f" ({record.dropped} dropped for missing values)" if record.dropped else ""
    levels = dict.fromkeys(f"{len(group.levels)} levels of {group.group}" for group in design.groupings)
    angles = f"angles {_UNITS.get(str(response.unit), f'with a turn of {response.turn:g}')}"
    angles += "" if response.resolution is None else f" to the nearest {response.resolution:g}"
    facts = [rows, *levels, angles, f"covariance={estimate.noise.option!r}"]
    if estimate.draws is None:
        brackets = "There are no intervals at this mode. For those, use method='svi'."
    else:
        source = "from the curvature at the mode" if estimate.is_mode else "of the posterior"
        brackets = f"In brackets: {100 * prob:g}% intervals {source}."
    return [", ".join(facts), criteria, brackets]


def _tables(estimate: Estimate, tables: Tables) -> Iterator[tuple[str, "DataFrame"]]:
    design = estimate.design
    ends = ("_low", "_high", "") if estimate.response.n > _AXES else ("_low", "_high")
    hidden = [axis + end for axis in estimate.response.axes for end in ends]
    for columns in dict.fromkeys(tuple(columns_in(*term)) for term in design.formula.terms):
        grid, shown = reference_grid(design, columns, None, _QUANTILES)
        overall = "At the mean of every term" if design.formula.covariates else "Overall"
        title = f"By {' and '.join(columns)}" if columns else overall
        more = f" (the first {_ROWS} of {len(grid)})" if len(grid) > _ROWS else ""
        grid = grid.iloc[:_ROWS]
        yield title + more, tables.effects(grid, shown).drop(columns=hidden, errors="ignore")
        if len(columns) == 1:
            grid = grid if is_discrete(design, columns[0]) else grid.iloc[[0, -1]]
            yield f"Differences in {columns[0]}", tables.differences(grid, columns[0], from_first=True)
    stages = [estimate.named(at) for at in estimate.point_and_draws]
    for name, (_, dimensions) in stages[0].items():
        if name.startswith(("sd of", "correlation of", "covariance")):
            values = torch.cat([stage[name][0].flatten(1) for stage in stages])
            labels = zip(*itertools.product(*dimensions.values()), strict=True)
            index = {
                title.split(" of ")[0]: list(part) for title, part in zip(dimensions, labels, strict=True)
            }
            title = "Covariance of x" if name == "covariance" else f"Between levels: {name}"
            yield title, as_frame(tables.scalar("estimate", values), index)
    table = tables.coefficients().rename(columns={"low": "estimate_low", "high": "estimate_high"})
    yield "Coefficients of loc", table.drop(columns="sd", errors="ignore")


def format_level(level: object) -> str:
    """A level, or a covariate's value, as text. A whole number keeps every digit, since it may be a tag."""
    if not isinstance(level, float):
        return str(level)
    return f"{level:.0f}" if level.is_integer() and abs(level) <= 2**53 else f"{level:.6g}"


def _lines(frame: "DataFrame") -> list[str]:
    cells: dict[str, Sequence[object]] = {}
    for name in filter(None, frame.index.names):
        cells[f"{name} "] = [*map(format_level, frame.index.get_level_values(name))]
    for name in estimate_names(frame.columns):
        if f"{name}_low" in frame:
            ends = zip(frame[name], frame[f"{name}_low"], frame[f"{name}_high"], strict=True)
            cells[f" {name.replace('_', ' ')}"] = [format_interval(*row) for row in ends]
        else:
            cells[f" {name.replace('_', ' ')}"] = [f"{value: .4g}" for value in frame[name]]
    return format_table(cells, _ROWS)


def _notes(estimate: Estimate) -> list[str]:
    design, record = estimate.design, estimate.record
    notes = ["Concentration is the length of loc. Resultant length runs from 0 (uniform) to 1 (no spread)."]
    if estimate.response.n > 2:
        notes.append("The mean direction lies within the cone's half-angle, with the same probability.")
    if estimate.response.n > 2 and is_axial_unit(estimate.response.unit):
        notes.append(
            f"Do not rely on this fit: unit={estimate.response.unit:g} gives wrong directions beyond the "
            "circle. Fit axes with pn.max_likelihood(y, axial=True)."
        )
    if design.formula.covariates:
        typical = ", in a typical level of each group" if design.groupings else ""
        notes.append(f"Each table averages over the rows' other covariates{typical}.")
        notes.append("A direction is that of the mean loc, and a difference is the mean of the rows' own.")
    if not all(is_discrete(design, column) for column in design.formula.covariates):
        notes.append("A numeric covariate is shown at its 10th, 50th and 90th percentiles.")
    if any(len(grouping.names) > 1 for grouping in design.groupings):
        notes.append("A group's intercept is its effect at the mean of the covariates.")
    has_few = any(len(grouping.levels) < _FEW_LEVELS for grouping in design.groupings)
    if record.method == "svi" and has_few and not record.corrected:
        notes.append(
            f"With under {_FEW_LEVELS} levels, SVI's interval for an sd is too narrow. Use method='hmc'."
        )
    if record.prior_scale is not None:
        own = f", and your own for {', '.join(record.own_priors)}" if record.own_priors else ""
        notes.append(f"Priors: the default, with scale {record.prior_scale:.3g}{own}.")
    return notes
