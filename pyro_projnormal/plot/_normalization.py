"""Each neuron's observed mean responses, under the curves of a normalisation fit."""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..data import Data, few, import_extra, match_levels
from ..maths import default_device
from ..models.normalization import NormalizationFit
from ..results import interval_levels
from ._canvas import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, axes, literal, side_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_DEFAULT_NEURONS = 12
_PANELS_ACROSS = 4
_POINTS = 40
# matplotlib's default cycle has ten colours.
_MOST_CURVES = 10


class _Curve(NamedTuple):
    """The fit along one column, with the others held.

    Attributes:
        held: the values of the other columns.
        bands: the low end, the median and the high end, each points x neurons.
    """

    held: dict[Hashable, Hashable]
    x: np.ndarray
    bands: np.ndarray


@default_device("cpu")
def normalization(
    fit: NormalizationFit,
    neurons: Data = None,
    recording: Hashable = None,
    *,
    prob: float = 0.9,
    along: Hashable = None,
    ax: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """Draw a panel for each neuron: its mean responses with their standard errors, and the fitted curves.

    There is a curve for each level and each value of the other columns. If that makes more than ten, the
    conditions are instead set out in the order of the fitted response.

    Args:
        fit: from ``pn.Normalization``.
        neurons: their names, or their positions. The default is the 12 whose means vary most clearly.
        recording: the name of one. The default is the first.
        prob: the mass of the bands about the curves.
        along: the contrast column on the axis. The default is the first.
        ax: axes to draw on, one for each neuron. The default is a new figure.
    """
    if not isinstance(fit, NormalizationFit):
        raise ValueError(f"fit must come from pn.Normalization, and not be a {type(fit).__name__}.")
    quantiles = sorted([0.5, *interval_levels(prob)])
    if recording is None:
        recording = next(iter(fit.neurons))
    if recording not in fit.neurons:
        raise ValueError(f"recording must be one of {few(fit.neurons)}, not {recording!r}.")
    intensities = fit.contrast or (fit.size,)
    if along is None:
        along = intensities[0]
    if along not in intensities:
        raise ValueError(f"along must be one of {few(intensities)}, not {along!r}.")

    table = fit.check().table
    if len(fit.neurons) > 1:
        table = table[[name == recording for name in table.index.get_level_values("recording")]]
        table = table.droplevel("recording")
    names = fit.neurons[recording]
    chosen = _chosen_neurons(neurons, names, table)
    panels = _panels(ax, len(chosen))
    curves = _curves(fit, recording, table, along, quantiles)
    for panel, position in zip(panels, chosen, strict=True):
        own = table[[name == names[position] for name in table.index.get_level_values("neuron")]]
        if curves:
            _draw_curves(panel, own, curves, position, along)
        else:
            _draw_in_order(panel, own)
        panel.set_title(literal(f"neuron {names[position]}"), fontsize="medium")
        panel.set_ylim(bottom=0)
        if fit.size is not None:
            sizes = table.index.get_level_values(along)
            panel.set_xscale("symlog", linthresh=sizes[sizes > 0].min(), linscale=0.3)
            panel.set_xlim(left=0)
    for panel in panels[::_PANELS_ACROSS]:
        panel.set_ylabel("mean response")
    if len(curves) > 1:
        _legend(panels[:_PANELS_ACROSS][-1], curves)
    return panels


def _chosen_neurons(neurons: Data, names: list[Hashable], table: "DataFrame") -> list[int]:
    """The positions of the neurons to draw."""
    if neurons is None:
        by_neuron = table.groupby(level="neuron", sort=False)
        clarity = (by_neuron["observed"].std() / by_neuron["error"].mean()).fillna(0)
        return sorted(names.index(name) for name in clarity.nlargest(_DEFAULT_NEURONS).index)
    if isinstance(neurons, str) or not hasattr(neurons, "__iter__"):
        neurons = [neurons]
    if hasattr(neurons, "tolist"):
        neurons = neurons.tolist()
    chosen = []
    for neuron, position in zip(neurons, match_levels(neurons, names), strict=True):
        if position is None and isinstance(neuron, int) and 0 <= neuron < len(names):
            position = neuron
        if position is None:
            raise ValueError(f"neurons holds {neuron!r}. Give positions, or names from {few(names)}.")
        chosen.append(position)
    if not chosen:
        raise ValueError("neurons is empty. Name at least one, or leave it out.")
    return chosen


def _panels(ax: "Sequence[Axes] | None", count: int) -> "list[Axes]":
    """The caller's axes, or so many in a new figure."""
    if ax is not None:
        given = [axes(each) for each in np.ravel(np.asarray(ax, dtype=object))]
        if len(given) != count:
            raise ValueError(f"ax holds {len(given)} axes for {count} neurons. Give one for each.")
        return given
    plt = import_extra("matplotlib.pyplot", "plot", "pn.plot")
    across = min(count, _PANELS_ACROSS)
    down = math.ceil(count / across)
    figure = plt.figure(figsize=(2.6 * across + 1.5, 2.3 * down + 0.3), layout="constrained")
    return [figure.add_subplot(down, across, i + 1) for i in range(count)]


def _conditions(table: "DataFrame") -> list[dict]:
    """Each row's level and stimulus, by column. A component that is not shown has the feature None."""
    frame = table.index.to_frame(index=False).drop(columns="neuron").astype(object)
    return frame.where(frame.notna(), None).to_dict("records")


def _curves(
    fit: NormalizationFit, recording: Hashable, table: "DataFrame", along: Hashable, quantiles: list[float]
) -> list[_Curve]:
    """The fitted curves along one column, or none if there would be too many."""
    conditions = _conditions(table)
    shown = [condition for condition in conditions if condition[along] > 0]
    others = dict.fromkeys(tuple(item for item in row.items() if item[0] != along) for row in shown)
    if not 0 < len(others) <= _MOST_CURVES:
        return []
    values = [condition[along] for condition in shown]
    x = np.union1d(np.linspace(0, max(values), _POINTS), np.geomspace(min(values), max(values), _POINTS))
    curves = []
    for held in map(dict, others):
        stimuli = {name: [value] * len(x) for name, value in held.items()} | {along: x}
        bands = np.quantile(fit.mean_response(stimuli, recording).numpy(), quantiles, axis=0)
        curves.append(_Curve(held, x, bands))
    return curves


def _draw_curves(
    panel: "Axes", own: "DataFrame", curves: list[_Curve], position: int, along: Hashable
) -> None:
    """Draw one neuron's curves, each with the means that lie on it."""
    conditions = _conditions(own)
    is_left = np.ones(len(own), dtype=bool)
    for number, curve in enumerate(curves):
        low, middle, high = curve.bands[..., position]
        panel.plot(curve.x, middle, color=f"C{number}", linewidth=1.2)
        panel.fill_between(curve.x, low, high, color=f"C{number}", alpha=0.2, linewidth=0)
        # A component that is not shown has no feature, so that mean lies on the curves of all its features.
        is_on = [all(row[k] in (value, None) for k, value in curve.held.items()) for row in conditions]
        is_left &= ~np.array(is_on)
        _draw_means(panel, own[is_on], along, f"C{number}")
    if is_left.any():  # These lie on no curve, as a mask does that was only shown alone.
        left = own[is_left]
        _draw_means(panel, left, along, GUIDE_COLOUR)
        panel.plot(left.index.get_level_values(along), left["fitted"], "_", color=GUIDE_COLOUR, markersize=9)
    panel.set_xlabel(literal(along))


def _draw_means(panel: "Axes", means: "DataFrame", along: Hashable, colour: str) -> None:
    """Draw observed means with their standard errors."""
    x = means.index.get_level_values(along)
    panel.errorbar(x, means["observed"], means["error"], color=colour, fmt="o", markersize=3)


def _draw_in_order(panel: "Axes", own: "DataFrame") -> None:
    """Draw one neuron's conditions from the lowest fitted response to the highest."""
    ordered = own.sort_values("fitted")
    x = np.arange(len(ordered))
    panel.errorbar(x, ordered["observed"], ordered["error"], color=DATA_COLOUR, fmt="o", markersize=2, lw=0.6)
    panel.plot(x, ordered["fitted"], color=MODEL_COLOUR, zorder=3)
    panel.set_xlabel("conditions, by fitted response")


def _legend(panel: "Axes", curves: list[_Curve]) -> None:
    """Label each curve by the columns in which the curves differ."""
    varying = [name for name in curves[0].held if len({curve.held[name] for curve in curves}) > 1]
    labels = {}
    for number, curve in enumerate(curves):
        (line,) = panel.plot([], [], color=f"C{number}")
        labels[line] = ", ".join(str(curve.held[name]) for name in varying)
    side_legend(panel, labels, ", ".join(map(str, varying)))
