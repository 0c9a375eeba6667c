"""The effect of a column in a regression."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..angles import to_angle, to_lat_lon
from ..data import Data, few, full_turn
from ..fitting import estimate_names, format_level
from ..maths import default_device
from ..models.regression import RegressionFit
from ._canvas import axes, literal, mark_angles, side_legend

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from pandas import DataFrame, Series

# Beyond this many rows the points are thinned evenly, and beyond this many coordinates only the most
# variable are drawn.
_MOST_POINTS = 3000
_MOST_COORDINATES = 6
_SPREADS = ("concentration", "resultant_length")


@default_device("cpu")
def effects(
    fit: RegressionFit,
    column: str,
    by: str | None = None,
    *,
    quantity: str | None = None,
    at: Mapping[str, Data] | None = None,
    prob: float = 0.9,
    data: bool = True,
    predictive: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw ``fit.effects``: a curve in a band along a covariate, or a point and a bar for each level.

    An axis of angles runs on past a whole turn, so a curve does not jump, and each row is drawn on the turn
    that is nearest to the curve.

    Args:
        fit: what ``Regression.fit`` returned.
        column: the column of the table that goes along the horizontal axis.
        by: another column, with a colour for each of its levels, or for three of its values.
        quantity: a column of ``fit.effects``, such as ``"concentration"``. The default is the direction: its
            angle, its latitude and longitude, or its coordinates.
        at, prob: as in ``fit.effects``.
        data: whether to draw the fitted rows behind a direction. A row's area follows its weight.
        predictive: whether to add a pale band, or a thin bar, in which a new row's direction falls with
            probability ``prob``.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> table = {"wind": [1, 2, 3, 4, 5, 6, 7, 8], "heading": [330, 345, 340, 0, 15, 10, 35, 30]}
        >>> ax = pn.plot.effects(pn.Regression("heading ~ wind").fit(table, method="mle"), "wind")
    """
    if not isinstance(fit, RegressionFit):
        raise ValueError(f"fit must be what Regression.fit returns, not {type(fit).__name__}.")
    at = dict(at or {})
    table = fit.table
    if by is not None and by in table and by not in at and by not in fit.discrete:
        at[by] = _three_values(table[by])
    if predictive and quantity in _SPREADS:
        raise ValueError(f"A predictive band is for a direction, and a single row has no {quantity}.")
    frame = fit.effects(*filter(None, (column, by)), at=at, prob=prob, predictive=predictive)
    if frame.index.nlevels != 1 + (by is not None):
        raise ValueError("The picture shows one column, or two with `by`. Give one value to any other in at.")
    quantities = _quantities(frame, quantity)
    if data:
        observed = _fitted_directions(fit, estimate_names(frame.columns))
    else:
        observed = {}
    ax = axes(ax)
    if column in fit.discrete:
        levels = frame.index.get_level_values(0).unique().tolist()
    else:
        levels = None
    if by is None:
        series = [(None, frame)]
    else:
        series = list(frame.groupby(level=1, sort=False))
    turn = full_turn(fit.unit)
    count = len(series) * len(quantities)
    middle = {"lon": 0.0}  # Beside a latitude, a longitude is drawn in the turn about 0.
    labels: dict[Artist, str] = {}
    areas = (fit.weights / fit.weights.mean()).numpy()
    for j, (name, (level, part)) in enumerate((name, one) for name in quantities for one in series):
        values = part.index.get_level_values(0)
        centre = part[name].to_numpy()
        ends, wide = (
            [part.get(f"{name}{kind}_{end}", part[name]).to_numpy() - centre for end in ("low", "high")]
            for kind in ("", "_predictive")
        )
        circular = name in ("direction", "lon")
        if circular:
            centre = _continuous(centre, turn, levels is None)
            # The series of one angle share a turn.
            wanted = middle.setdefault(name, centre.mean())
            centre = centre - turn * round((centre.mean() - wanted) / turn)
        label = ", ".join([name] * (len(quantities) > 1) + [format_level(level)] * (by is not None))
        colour = f"C{j}"
        dodge = 0.6 * ((j + 0.5) / count - 0.5)
        if levels is None:
            (line,) = ax.plot(values, centre, color=colour, label=literal(label))
            for (low, high), alpha in [(ends, 0.22), (wide, 0.1)][: 1 + predictive]:
                ax.fill_between(values, centre + low, centre + high, color=colour, alpha=alpha, linewidth=0)
        else:
            places = np.array([levels.index(value) for value in values]) + dodge
            (line,) = ax.plot(places, centre, "o", color=colour, label=literal(label), zorder=3)
            for (low, high), width in [(ends, 2), (wide, 0.7)][: 1 + predictive]:
                ax.vlines(places, centre + low, centre + high, color=colour, linewidth=width, zorder=3)
        labels[line] = label
        if name not in observed:
            continue
        if by not in fit.discrete:
            own = np.ones(len(table), dtype=bool)
        else:
            own = (table[by] == level).to_numpy()
        if levels is not None:
            own = own & table[column].isin(values).to_numpy()
        rows = np.flatnonzero(own)[:: 1 + len(table) // _MOST_POINTS]
        x = table[column].iloc[rows]
        y = observed[name][rows]
        if levels is not None:
            nearest = values.get_indexer(x)
        else:
            nearest = np.abs(x.to_numpy()[:, None] - values.to_numpy()).argmin(1)
        if circular:
            y = y - turn * np.round((y - centre[nearest]) / turn)
        if levels is not None:  # The golden ratio spreads them evenly, with no random numbers.
            x = places[nearest] + (np.arange(len(rows)) * 0.618034 % 1 - 0.5) * 0.35 / count
        shared = by is not None and by not in fit.discrete
        if not shared or level == series[len(series) // 2][0]:
            size = min(14.0, max(2.0, 3000 / len(table))) * areas[rows]
            if shared:
                colour = "0.5"
            ax.scatter(x, y, s=size, color=colour, alpha=0.35, linewidths=0, zorder=1)
    intervals = f", with {100 * prob:g}% interval" * (f"{quantities[0]}_low" in frame)
    intervals += f"\nand {100 * prob:g}% prediction interval" * predictive
    _label_effects(ax, fit, column, levels, quantities, intervals)
    if by is not None or len(quantities) > 1:
        side_legend(ax, labels, by)
    return ax


def _three_values(column: "Series") -> list:
    """The 10th, 50th and 90th percentiles, with no more digits than a legend needs."""
    values = column.quantile([0.1, 0.5, 0.9], interpolation="nearest")
    if column.dtype.kind == "f" and values.max() > values.min():
        span = values.max() - values.min()
        values = values.round(1 - math.floor(math.log10(span))).clip(column.min(), column.max())
    return values.unique().tolist()


def _quantities(frame: "DataFrame", quantity: str | None) -> list[str]:
    """The columns to draw: the one asked for, or else the parts of the direction that vary most."""
    known = [name for name in estimate_names(frame.columns) if name != "cone"]
    if quantity is not None and quantity not in known:
        raise ValueError(f"quantity must be one of {few(known)}, not {quantity!r}.")
    direction = [name for name in known if name not in _SPREADS]
    if len(direction) > _MOST_COORDINATES:
        chosen = frame[direction].std().nlargest(_MOST_COORDINATES).index
    else:
        chosen = direction
    if quantity:
        return [quantity]
    return [name for name in direction if name in chosen]


def _fitted_directions(fit: RegressionFit, columns: list[str]) -> dict[str, np.ndarray]:
    """The fitted rows, by the names that ``fit.effects`` gives to the parts of a direction."""
    y = fit.directions
    if y.shape[1] == 2:
        return {"direction": to_angle(y, unit=fit.unit).numpy()}
    parts: tuple[Tensor, ...]
    if columns[0] == "lat":
        parts = to_lat_lon(y, unit=fit.unit)
    else:
        parts = y.unbind(-1)
    return {name: part.numpy() for name, part in zip(columns, parts, strict=False)}


def _continuous(angles: np.ndarray, turn: float, ordered: bool) -> np.ndarray:
    """The same angles, with no jump along a curve, or with the widest gap between levels left outside."""
    if ordered:
        return np.unwrap(angles, period=turn)
    ring = np.sort(angles)
    first = ring[(np.diff(ring, append=ring[0] + turn).argmax() + 1) % len(ring)]
    return first + (angles - first) % turn


def _label_effects(
    ax: "Axes",
    fit: RegressionFit,
    column: str,
    levels: list | None,
    quantities: list[str],
    intervals: str,
) -> None:
    """Set the ticks and the titles of both axes."""
    if levels is not None:
        names = [format_level(level) for level in levels]
        ax.set_xticks(range(len(names)), [literal(name) for name in names])
        if sum(map(len, names)) > 45:  # They would overlap.
            for tick in ax.get_xticklabels():
                tick.set(rotation=60, ha="right", rotation_mode="anchor")
        ax.set_xlim(-0.6, len(names) - 0.4)
    elif fit.table[column].dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=30)
    if quantities[0] in ("direction", "lat", "lon"):
        ax.autoscale_view()
        mark_angles(ax.yaxis, fit.unit, signed="lat" in quantities or fit.signed)
    response = fit.formula.partition("~")[0].strip().strip("`")
    if len(quantities) > 1 or quantities == ["direction"]:
        what = response
    else:
        what = quantities[0]
    if what in _SPREADS:
        what = what.replace("_", " ")
    ax.set(xlabel=literal(column), ylabel=literal(what) + intervals)
