"""A fit as a page of text."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch

from ...angles import is_axial_unit
from ...fitting import as_frame, format_columns
from ...formula import columns_in, is_discrete, reference_grid
from ...results import format_summary
from .effects import Tables
from .estimate import FittedRegression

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


def write_report(fitted: FittedRegression, prob: float, criteria: str) -> str:
    """The text of ``RegressionFit.summary``."""
    tables = Tables(fitted, prob)
    blocks = []
    for title, frame in itertools.chain(_term_tables(fitted, tables), _parameter_tables(fitted, tables)):
        lines = [*_lines(frame), *(f"Caution: {text}" for text in tables.cautions)]
        blocks.append([title, *(f"  {line}" for line in lines)])
        tables.cautions.clear()
    return format_summary(
        f"Projected normal regression: {fitted.design.formula.text}",
        fitted.record.verdict,
        [_describe_data(fitted), criteria, _describe_intervals(fitted, prob)],
        *blocks,
        _notes(fitted),
    )


def _describe_data(fitted: FittedRegression) -> str:
    """One line on the rows, the groups, the unit and the covariance."""
    design = fitted.design
    response = fitted.response
    rows = f"{len(response.y)} rows"
    if design.weights is not None:
        rows += f" of total weight {design.weights.sum():.10g}"
    if fitted.record.dropped:
        rows += f" ({fitted.record.dropped} dropped for missing values)"
    levels = dict.fromkeys(f"{len(group.levels)} levels of {group.group}" for group in design.groupings)
    angles = "angles " + _UNITS.get(str(response.unit), f"with a turn of {response.turn:g}")
    if response.resolution is not None:
        angles += f" to the nearest {response.resolution:g}"
    return ", ".join([rows, *levels, angles, f"covariance={fitted.noise.option!r}"])


def _describe_intervals(fitted: FittedRegression, prob: float) -> str:
    """One line on where the intervals come from."""
    if fitted.draws is None:
        return "There are no intervals at this mode. For those, use method='svi'."
    if fitted.is_mode:
        return f"In brackets: {100 * prob:g}% intervals from the curvature at the mode."
    if not fitted.record.corrected:
        return f"In brackets: {100 * prob:g}% intervals of a variational approximation to the posterior."
    return f"In brackets: {100 * prob:g}% intervals of the posterior."


def _term_tables(fitted: FittedRegression, tables: Tables) -> Iterator[tuple[str, "DataFrame"]]:
    """The effects by each term's columns, and the differences in each single column, with their titles."""
    design = fitted.design
    axes = fitted.response.axes
    hidden = [f"{axis}_low" for axis in axes] + [f"{axis}_high" for axis in axes]
    if len(axes) > _AXES:
        hidden += axes
    for columns in dict.fromkeys(tuple(columns_in(*term)) for term in design.formula.terms):
        grid, shown = reference_grid(design, columns, None, _QUANTILES)
        if columns:
            title = f"By {' and '.join(columns)}"
        elif design.formula.covariates:
            title = "At the mean of every term"
        else:
            title = "Overall"
        if len(grid) > _ROWS:
            title += f" (the first {_ROWS} of {len(grid)})"
            grid = grid.iloc[:_ROWS]
        yield title, tables.effects(grid, shown).drop(columns=hidden, errors="ignore")
        if len(columns) == 1:
            if not is_discrete(design, columns[0]):
                grid = grid.iloc[[0, -1]]
            yield f"Differences in {columns[0]}", tables.differences(grid, columns[0], from_first=True)


def _parameter_tables(fitted: FittedRegression, tables: Tables) -> Iterator[tuple[str, "DataFrame"]]:
    """The groups' deviations and correlations, the covariance and the coefficients, with their titles."""
    stages = [fitted.named(at) for at in fitted.point_and_draws]
    for name, (_, dimensions) in stages[0].items():
        if name == "covariance":
            title = "Covariance of x"
        elif name.startswith(("sd of", "correlation of")):
            title = f"Between levels: {name}"
        else:
            continue
        values = torch.cat([stage[name][0].flatten(1) for stage in stages])
        cells = list(itertools.product(*dimensions.values()))
        index = {}
        for j, dimension in enumerate(dimensions):
            index[dimension.split(" of ")[0]] = [cell[j] for cell in cells]
        yield title, as_frame(tables.scalar("estimate", values), index)
    table = tables.coefficients().rename(columns={"low": "estimate_low", "high": "estimate_high"})
    yield "Coefficients of loc", table.drop(columns="sd", errors="ignore")


def _lines(frame: "DataFrame") -> list[str]:
    """A table as lines of text, with each interval in brackets after its estimate."""
    index = {name: frame.index.get_level_values(name) for name in frame.index.names if name}
    return format_columns(dict(frame.items()), index, _ROWS)


def _notes(fitted: FittedRegression) -> list[str]:
    """The notes under the tables: how to read them, and what the priors were."""
    design = fitted.design
    record = fitted.record
    notes = ["Concentration is the length of loc. Resultant length runs from 0 (uniform) to 1 (no spread)."]
    if fitted.response.n > 2:
        notes.append("The mean direction lies within the cone's half-angle, with the same probability.")
    if fitted.response.n > 2 and is_axial_unit(fitted.response.unit):
        notes.append(
            f"Do not rely on this fit: unit={fitted.response.unit:g} gives wrong directions beyond the "
            "circle. Fit axes with pn.max_likelihood(y, axial=True)."
        )
    if design.formula.covariates:
        if design.groupings:
            typical = ", in a typical level of each group"
        else:
            typical = ""
        notes.append(f"Each table averages over the rows' other covariates{typical}.")
        notes.append("A direction is that of the mean loc, and a difference is the mean of the rows' own.")
    if not all(is_discrete(design, column) for column in design.formula.covariates):
        notes.append("A numeric covariate is shown at its 10th, 50th and 90th percentiles.")
    if any(len(grouping.names) > 1 for grouping in design.groupings):
        notes.append("A group's intercept is its effect at the mean of the covariates.")
    has_few = any(len(grouping.levels) < _FEW_LEVELS for grouping in design.groupings)
    if has_few and record.verdict.ran == "svi":
        notes.append(
            f"With under {_FEW_LEVELS} levels, SVI's interval for an sd is too narrow. Use method='hmc'."
        )
    if record.prior_scale is not None:
        if record.own_priors:
            own = f", and your own for {', '.join(record.own_priors)}"
        else:
            own = ""
        notes.append(f"Priors: the default, with scale {record.prior_scale:.3g}{own}.")
    return notes
