"""Reference grids: the combinations of covariates' values at which a fit is reported."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..data import Data, as_data_frame, few, import_extra
from .design import Design
from .expressions import columns_in, labelled_column
from .table import closest_name, is_categorical, labels_of, like_fitted
from .terms import bare_name, term_name

if TYPE_CHECKING:
    from pandas import DataFrame

# Enough points for a smooth curve on a page.
_CURVE = 50


def _marked_levels(design: Design, column: str) -> list | None:
    """The levels of a column that the formula marks as labels, in the order that it gives them."""
    factors = [design.fixed.levels, *(grouping.factors for grouping in design.groupings)]
    return next((v for part in factors for f, v in part.items() if labelled_column(f) == column), None)


def is_discrete(design: Design, column: str) -> bool:
    """Whether a column holds labels, or the formula takes it as labels, or it has only two values."""
    if column not in design.formula.covariates or _marked_levels(design, column):
        return True
    return is_categorical(design.table[column]) or design.table[column].nunique() <= 2


def spread_of(design: Design, column: str, quantiles: Sequence[float] | None = None) -> list:
    """A column's levels; or else values at these quantiles, or evenly over its range."""
    values = design.table[column]
    if not is_discrete(design, column):
        if quantiles is not None:
            chosen = values.quantile(quantiles, interpolation="nearest").unique().tolist()
            return chosen if len(chosen) > 1 else [values.min(), values.max()]
        low, high = values.min(), values.max()
        return [*(low + (high - low) * (i / (_CURVE - 1)) for i in range(_CURVE - 1)), high]
    return _marked_levels(design, column) or labels_of(values, column)[0]


def _given_values(design: Design, column: str, value: Data) -> list:
    """One value or several, in the unit that the column was fitted in."""
    if not np.ndim(value):
        value = value.reshape(1) if hasattr(value, "reshape") else [value]
    given = as_data_frame({column: value}, "at", design.table.attrs["units"])[column]
    return like_fitted(given, design.table[column]).tolist()


def reference_grid(
    design: Design,
    columns: Sequence[str],
    at: Mapping[str, Data] | None,
    quantiles: Sequence[float] | None = None,
) -> tuple["DataFrame", list[str]]:
    """Every combination of the values, and the columns that vary in it, which ``at`` can add to."""
    pandas = import_extra("pandas", "regression", "pn.Regression")
    at, known = dict(at or {}), list(dict.fromkeys(design.formula.covariates + design.formula.groups))
    terms = {bare_name(term_name(term)): columns_in(*term) for term in design.formula.terms}
    terms |= {bare_name(name): [name] for name in known}
    shown = [
        part
        for name in columns
        for part in ([name] if name in known else terms.get(bare_name(str(name)), str(name).split(":")))
    ]
    for name in (*shown, *at):
        if name not in known:
            near = closest_name(str(name), known)
            raise ValueError(
                f"{name!r} is not a column on the right of the formula. "
                + (f"Did you mean {near!r}? " if near else "")
                + f"Choose from {few(known, 20)}."
            )
    shown = list(dict.fromkeys([*shown, *(name for name, value in at.items() if np.ndim(value))]))
    values = {name: spread_of(design, name, quantiles) for name in shown if name not in at}
    values |= {name: _given_values(design, name, value) for name, value in at.items()}
    grid = pandas.DataFrame(list(itertools.product(*values.values())), columns=list(values))
    if not len(grid) or grid.isna().any(axis=None):
        raise ValueError(f"at must give at least one value for each column, and none missing: {at!r}.")
    groups = [name for name in values if name not in design.formula.covariates]
    if groups:
        # A level of a group brings along whatever is the same in all its rows, as a bird does its species.
        counts = design.table.groupby(groups, observed=True).nunique().max()
        brought = [name for name in known if name not in values and counts[name] == 1]
        grid = grid.merge(design.table[groups + brought].drop_duplicates(groups), on=groups)
        if not len(grid):
            raise ValueError(
                f"No fitted row has those levels of {few(groups)}. Leave them out for a typical one."
            )
    return grid, shown
