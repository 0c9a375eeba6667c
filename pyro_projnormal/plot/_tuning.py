"""A population's tuning curves, with the observed means on them."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..data import Data, column_items
from ..models.population import PopulationPosterior
from ._canvas import GUIDE_COLOUR, axes, literal, side_legend
from ._sections import MOST_MEANS, Section, position, section_by_condition, smooth_section

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Enough draws for a steady edge to a 90% band.
_CURVE_DRAWS = 200
# More curves than this make a tangle.
_DEFAULT_NEURONS = 6
# The neurons of one label stand side by side, over this share of the distance to the next.
_DODGE = 0.6
# Ticks with more characters than this in all would overlap, and are slanted.
_LONGEST_TICKS = 40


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
    columns = None
    if neurons is not None:
        columns = _chosen_neurons(neurons, names)
    if any(getattr(posterior, "tuning", None) or ()):
        section = smooth_section(posterior, along, at or {})
        draws = posterior.mean_response(_CURVE_DRAWS, section.stimuli).cpu().numpy()
    elif along is None and at is None:
        section = section_by_condition(posterior)
        draws = posterior.mean_response(_CURVE_DRAWS).cpu().numpy()
    else:
        raise ValueError("along and at need a fit with smooth tuning. Leave them out, or fit with tuning=.")
    if columns is None:
        most_tuned = np.argsort(-draws.mean(0).std(0), kind="stable")[:_DEFAULT_NEURONS]
        columns = sorted(most_tuned.tolist())

    ax = axes(ax)
    labels = {}
    for i, column in enumerate(columns):
        shift = 0.0
        if section.ticks is not None:
            shift = _DODGE * ((i + 0.5) / len(columns) - 0.5)
        line = _draw_curve(ax, section, draws[..., column], shift, prob, str(names[column]))
        labels[line] = names[column]
        if len(section.trial_x):
            x, means = _observed_means(posterior, section, column)
            ax.scatter(x + shift, means, s=22, facecolors="none", edgecolors=line.get_color(), linewidths=0.9)
    marker = ax.scatter([], [], s=22, facecolors="none", edgecolors=GUIDE_COLOUR, label="observed")
    _label_axes(ax, section, prob)
    side_legend(ax, labels | {marker: "observed"}, "neuron")
    return ax


def _draw_curve(
    ax: "Axes", section: Section, draws: np.ndarray, shift: float, prob: float, label: str
) -> "Line2D":
    """Draw one neuron's draws x points: as a line with a band or, at labels, as points with bars."""
    order = section.x.argsort()
    x = section.x[order] + shift
    draws = draws[:, order]
    low, high = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    if section.stimuli:
        style = "-"
    elif section.ticks is None:
        style = ".-"
    else:
        style = "."
    (line,) = ax.plot(x, draws.mean(0), style, label=label)
    if section.ticks is None:
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    else:
        ax.vlines(x, low, high, color=line.get_color())
    return line


def _label_axes(ax: "Axes", section: Section, prob: float) -> None:
    """Set the ticks, the names of the axes and the title."""
    if section.ticks is not None:
        ticks = [literal(tick) for tick in section.ticks]
        if sum(map(len, section.ticks)) > _LONGEST_TICKS:
            ax.set_xticks(section.x, ticks, rotation=45, ha="right", rotation_mode="anchor")
        else:
            ax.set_xticks(section.x, ticks)
    ax.set(xlabel=literal(section.name), ylabel=f"mean response, with {100 * prob:g}% interval")
    if section.title:
        ax.set_title(literal(section.title), fontsize="medium")


def require_population(posterior: object, prob: float) -> None:
    """Refuse anything but a fitted population, and a probability."""
    if not hasattr(posterior, "mean_response"):
        raise ValueError(
            f"posterior must be what PopulationModel.fit returns, not {type(posterior).__name__}."
        )
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, as 0.9 does, not {prob!r}.")


def _chosen_neurons(neurons: Data, names: list[Hashable]) -> list[int]:
    """The positions of one neuron or several, given by name or by position."""
    is_one_tuple = isinstance(neurons, tuple) and neurons in names
    if is_one_tuple or isinstance(neurons, str) or not isinstance(neurons, Iterable):
        wanted = [neurons]
    else:
        wanted = column_items(neurons)
    if not wanted:
        raise ValueError("neurons is empty. Name at least one, or leave it out.")
    return [position(neuron, names, "neuron") for neuron in wanted]


def _observed_means(
    posterior: PopulationPosterior, section: Section, neuron: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean stimulus, and the neuron's response per unit of exposure, at each value or in each bin."""
    responses = posterior.responses[:, neuron].cpu().numpy()
    exposure = np.ones(len(responses))
    durations = getattr(posterior, "exposure", None)
    if durations is not None:
        exposure = durations.cpu().numpy()
    kept = np.isfinite(section.trial_x + responses)
    x = section.trial_x[kept]
    distinct, group = np.unique(x, return_inverse=True)
    if section.stimuli and len(distinct) > MOST_MEANS:
        inner_edges = np.linspace(section.x[0], section.x[-1], MOST_MEANS + 1)[1:-1]
        _, group = np.unique(np.digitize(x, inner_edges), return_inverse=True)
    mean_x = np.bincount(group, x) / np.bincount(group)
    return mean_x, np.bincount(group, responses[kept]) / np.bincount(group, exposure[kept])
