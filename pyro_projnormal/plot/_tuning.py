"""A population's tuning curves, with the observed means on them."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..data import Data, few
from ..models.population import Circular, Continuous, Contrast, PopulationPosterior
from ._canvas import GUIDE_COLOUR, axes, literal, side_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Enough draws for a steady edge to a 90% band, and enough points for the sharpest default curve.
_CURVE_DRAWS, _CURVE_POINTS = 200, 121
# More curves, or more observed means on each, than these make a tangle.
_DEFAULT_NEURONS, _MOST_MEANS = 6, 24
# Where a held stimulus hardly repeats, this share of the trials, the nearest, gives the observed means.
_NEAREST = 0.2


class _Section(NamedTuple):
    """A path through the stimuli.

    Attributes:
        x, stimuli: the points of the curves. None stands for the fitted conditions.
        trial_x: where each fitted trial lies on the path, or NaN if it is off it.
        ticks: the labels, if the axis is not numeric.
    """

    x: np.ndarray
    stimuli: list[tuple] | None
    trial_x: np.ndarray
    ticks: list[str] | None = None
    name: str = "condition"
    title: str = ""


def tuning_curves(
    posterior: PopulationPosterior,
    neurons: Data = None,
    *,
    prob: float = 0.9,
    along: Hashable = None,
    at: Mapping[Hashable, Hashable] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each neuron's posterior mean response with a central credible band, and its observed means.

    With tuning, the curves run smoothly along one stimulus column, and the observed means are binned if it
    takes many values. Without, numeric conditions are joined by a line, and others get a point and a bar.

    Args:
        posterior: a ``PopulationPosterior``.
        neurons: a name from ``posterior.neurons`` or a list of them; an integer that is not a name is a
            column. The default is the six whose mean response varies most.
        prob: the probability that an interval holds.
        along: the name or position of the stimulus column on the axis. The default is the first smooth one,
            and a contrast only if there is no other.
        at: the values to hold the other columns at, by name or position. The title gives those in use.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> responses = pn.normalize(1 + torch.rand(12, 3))
        >>> posterior = pn.PopulationModel(rank=0).fit(responses, [0, 45, 90] * 4, method="map")
        >>> ax = pn.plot.tuning_curves(posterior)
    """
    require_population(posterior, prob)
    names = list(posterior.neurons)
    columns = None if neurons is None else _chosen_neurons(neurons, names)
    if any(getattr(posterior, "tuning", None) or ()):
        section = _smooth_section(posterior, along, at or {})
        draws = posterior.mean_response(_CURVE_DRAWS, section.stimuli).cpu().numpy()
    elif along is None and at is None:
        section, draws = _by_condition(posterior), posterior.mean_response(_CURVE_DRAWS).cpu().numpy()
    else:
        raise ValueError("along and at need a fit with smooth tuning. Leave them out, or fit with tuning=.")
    if columns is None:
        columns = sorted(np.argsort(-draws.mean(0).std(0), kind="stable")[:_DEFAULT_NEURONS].tolist())
    order = section.x.argsort()
    x, draws = section.x[order], draws[:, order][..., columns]
    low, high = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)

    ax, numeric, labels = axes(ax), section.ticks is None, {}
    observed = _responses_and_exposure(posterior) if len(section.trial_x) else None
    for i, column in enumerate(columns):
        nudge = 0 if numeric else 0.6 * ((i + 0.5) / len(columns) - 0.5)
        style = "-" if section.stimuli else ".-" if numeric else "."
        (line,) = ax.plot(x + nudge, draws[..., i].mean(0), style, label=str(names[column]))
        colour, labels[line] = line.get_color(), names[column]
        if numeric:
            ax.fill_between(x, low[:, i], high[:, i], color=colour, alpha=0.25, linewidth=0)
        else:
            ax.vlines(x + nudge, low[:, i], high[:, i], color=colour)
        if observed is not None:
            where, means = _observed_means(section, observed[0][:, column], observed[1])
            ax.scatter(where + nudge, means, s=22, facecolors="none", edgecolors=colour, linewidths=0.9)
    marker = ax.scatter([], [], s=22, facecolors="none", edgecolors=GUIDE_COLOUR, label="observed")
    if section.ticks is not None:
        slanted = sum(map(len, section.ticks)) > 40
        ha = "right" if slanted else "center"
        ax.set_xticks(x, [*map(literal, section.ticks)], rotation=45 * slanted, ha=ha, rotation_mode="anchor")
    ax.set(xlabel=literal(section.name), ylabel=f"mean response, with {100 * prob:g}% interval")
    if section.title:
        ax.set_title(literal(section.title), fontsize="medium")
    side_legend(ax, labels | {marker: "observed"}, "neuron")
    return ax


def require_population(posterior: object, prob: float) -> None:
    """Refuse anything but a fitted population, and a probability."""
    if not hasattr(posterior, "mean_response"):
        raise ValueError(
            f"posterior must be what PopulationModel.fit returns, not {type(posterior).__name__}."
        )
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, as 0.9 does, not {prob!r}.")


def _chosen_neurons(neurons: Data, names: list[Hashable]) -> list[int]:
    single = isinstance(neurons, str) or not isinstance(neurons, Iterable)
    single = single or (isinstance(neurons, tuple) and neurons in names)
    wanted = [neurons] if single else neurons.tolist() if hasattr(neurons, "tolist") else list(neurons)
    if not wanted:
        raise ValueError("neurons is empty. Name at least one, or leave it out.")
    return [_position(neuron, names, "neuron") for neuron in wanted]


def _position(key: Hashable, names: list[Hashable], what: str) -> int:
    if key in names:
        return names.index(key)
    if isinstance(key, Integral) and 0 <= int(key) < len(names):
        return int(key)
    raise ValueError(f"The {what} {key!r} is unknown. Choose from {few(names)}.")


def _by_condition(posterior: PopulationPosterior) -> _Section:
    labels = [v[0] if isinstance(v, tuple) and len(v) == 1 else v for v in posterior.conditions]
    numeric = len(labels) > 1 and all(isinstance(v, Real) and not isinstance(v, bool) for v in labels)
    x = np.array(labels if numeric else range(len(labels)), dtype=float)
    ticks = [", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in labels]
    name = ", ".join(map(str, getattr(posterior, "columns", None) or ["condition"]))
    trial_x = x[posterior.codes.tolist()] if hasattr(posterior, "codes") else x[:0]
    return _Section(x, None, trial_x, None if numeric else ticks, name)


def _smooth_section(
    posterior: PopulationPosterior, along: Hashable, at: Mapping[Hashable, Hashable]
) -> _Section:
    tuning = posterior.tuning or ()
    names = list(posterior.columns or range(len(tuning)))
    titles = [str(name) for name in posterior.columns or [f"stimulus[{j}]" for j in names]]
    smooth = [j for j, kind in enumerate(tuning) if kind]
    smooth.sort(key=lambda j: isinstance(tuning[j], Contrast))
    axis = smooth[0] if along is None else _position(along, names, "stimulus column")
    held = {_position(key, names, "stimulus column"): value for key, value in at.items()}
    if axis not in smooth or axis in held:
        raise ValueError(
            f"along must be a smooth column that at does not hold: one of {[names[j] for j in smooth]}."
        )
    levels = [level if isinstance(level, tuple) else (level,) for level in posterior.conditions]
    values = list(zip(*(levels[code] for code in posterior.codes.tolist()), strict=True))
    x, kind = np.array(values[axis], dtype=float), tuning[axis]
    start, stop = x.min(), x.max()
    if isinstance(kind, Circular):
        start = -kind.period / 2 if start < 0 else 0
        x, stop = (x - start) % kind.period + start, start + kind.period
    notes = []
    for j in range(len(tuning)):
        if j != axis:
            held[j], near, sign = _hold(tuning[j], values[j], held.get(j), x)
            x = np.where(near, x, np.nan)
            notes.append(f"{titles[j]} {sign} {held[j]:{'.4g' if tuning[j] else ''}}")
    grid = np.linspace(start, stop, _CURVE_POINTS)
    stimuli = [tuple(held.get(j, value) for j in range(len(tuning))) for value in grid.tolist()]
    name = titles[axis] if posterior.columns or notes else "stimulus"
    return _Section(grid, stimuli, x, None, name, ", ".join(notes))


def _hold(
    kind: Circular | Continuous | Contrast | None, values: tuple, value: Data, x: np.ndarray
) -> tuple[Hashable, np.ndarray, str]:
    """A value for one column, the trials that have it, and whether they have it exactly."""
    if kind is None or len(set(values)) <= _MOST_MEANS:
        if value is None:
            # Of the values that cover most of the axis, the last is usually the strongest stimulus.
            covered: dict[Hashable, set[float]] = {level: set() for level in values}
            for i in np.isfinite(x).nonzero()[0]:
                covered[values[i]].add(x[i])
            order = sorted(covered, reverse=True) if kind else covered  # type: ignore[type-var]
            value = max(order, key=lambda level: len(covered[level]))
        same = np.isclose(np.array(values, dtype=float), value) if kind else [v == value for v in values]
        return value, np.array(same), "="
    numbers = np.array(values, dtype=float)
    value = float(np.median(numbers)) if value is None else value
    gap = np.abs(numbers - value)
    if isinstance(kind, Circular):
        gap = np.minimum(gap % kind.period, -gap % kind.period)
    return value, gap <= np.quantile(gap, _NEAREST), "≈"


def _responses_and_exposure(posterior: PopulationPosterior) -> tuple[np.ndarray, np.ndarray]:
    responses, exposure = posterior.responses.cpu().numpy(), getattr(posterior, "exposure", None)
    return responses, np.ones(len(responses)) if exposure is None else exposure.cpu().numpy()


def _observed_means(
    section: _Section, responses: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean stimulus, and the response per unit of exposure, at each value or in each bin."""
    kept = np.isfinite(section.trial_x + responses)
    x, responses, exposure = section.trial_x[kept], responses[kept], exposure[kept]
    distinct, group = np.unique(x, return_inverse=True)
    if section.stimuli and len(distinct) > _MOST_MEANS:
        edges = np.linspace(section.x[0], section.x[-1], _MOST_MEANS + 1)[1:-1]
        group = np.unique(np.digitize(x, edges), return_inverse=True)[1]
    return np.bincount(group, x) / np.bincount(group), np.bincount(group, responses) / np.bincount(
        group, exposure
    )
