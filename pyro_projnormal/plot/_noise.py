"""A posterior predictive check of a population's noise."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..data import import_extra
from ..models.population import (
    BLANK,
    Groups,
    PopulationPosterior,
    can_measure_noise,
    group_trials,
    measure,
    predicted_interval,
)
from ._canvas import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, axes, literal
from ._sections import place_labels
from ._tuning import require_population

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More points than this are drawn small, and as an image within a vector file.
_MANY_POINTS = 300
# Ticks with more characters than this in all would overlap, and are turned.
_LONGEST_TICKS = 30


def noise(
    posterior: PopulationPosterior,
    *,
    by: Hashable = None,
    prob: float = 0.9,
    ax: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Draw the observed Fano factors and noise correlations against those that the fit predicts.

    The recording is simulated again from the posterior, with its own stimuli and gaps, and each replicate
    is measured as the real one is. Without ``by``, each neuron and each pair is a point, over all the
    trials: a good fit lies on the diagonal, with about ``prob`` of the points inside their intervals. That
    hides how the noise changes with the stimulus, which ``by`` shows. Where a response is negative,
    variances stand in for Fano factors.

    Args:
        posterior: a ``PopulationPosterior``.
        by: draw the means over neurons and pairs at each value of this: the name or position of a stimulus
            column, ``"contrast"`` for the ``pn.Contrast`` columns, or ``"condition"``.
        prob: the probability that an interval holds.
        ax: two axes to draw on. The default is a new figure.

    Example:
        >>> counts = torch.poisson(torch.full((30, 4), 5.0))
        >>> model = pn.PopulationModel(pn.ProjectedNormalMultinomial, rank=0)
        >>> posterior = model.fit(counts, ["a", "b"] * 15, method="map")
        >>> fano, correlations = pn.plot.noise(posterior, by="condition")
    """
    require_population(posterior, prob)
    if not can_measure_noise(posterior):
        raise ValueError(
            "No condition has two trials, so noise cannot be told from tuning. Fit with tuning=."
        )
    if by is None:
        first, second = two_axes(ax)
        measured = measure(posterior, [])
        _against_predicted(first, measured.fano_name, measured.single.fano, prob, bars=True)
        _against_predicted(second, "noise correlation", measured.single.correlation, prob, bars=False)
        return first, second
    groups = group_trials(posterior, by)
    first, second = two_axes(ax)
    measured = measure(posterior, [groups], most_paired=2)  # Single pairs are not drawn.
    _by_group(first, measured.fano_name, measured.group_noise[0].fano, groups, prob)
    _by_group(second, "noise correlation", measured.group_noise[0].correlation, groups, prob)
    first.legend(frameon=False, fontsize="small")
    return first, second


def two_axes(ax: "Sequence[Axes] | None", width: float = 8) -> "tuple[Axes, Axes]":
    """The caller's pair of axes, or those of a new figure."""
    if ax is None:
        plt = import_extra("matplotlib.pyplot", "plot", "pn.plot")
        ax = plt.subplots(1, 2, figsize=(width, 4.2), layout="constrained")[1]
    elif np.shape(ax) != (2,):  # type: ignore[arg-type]
        raise ValueError("ax must be two axes, as plt.subplots(1, 2) makes.")
    return axes(ax[0]), axes(ax[1])


def _against_predicted(ax: "Axes", name: str, values: Tensor, prob: float, bars: bool) -> None:
    """Draw each observed value against its predicted one. A silent neuron has none, and is left out."""
    values = values[:, values[0].isfinite() & values[1:].isfinite().any(0)].cpu()
    observed = values[0].numpy()
    low, middle, high = predicted_interval(values, prob).numpy()
    inside = (low <= observed) & (observed <= high)
    many = len(observed) > _MANY_POINTS
    size = 18
    if many:
        size = 5
    on_diagonal = middle[:1].sum()  # Among the points, so that the line does not widen the axes.
    ax.axline((on_diagonal, on_diagonal), slope=1, color=GUIDE_COLOUR, linewidth=1, zorder=0)
    for which, colour, word in ((inside, MODEL_COLOUR, "inside"), (~inside, DATA_COLOUR, "outside")):
        label = f"{which.sum() / max(len(which), 1):.0%} {word} their {100 * prob:g}% interval"
        points = ax.scatter(middle[which], observed[which], size, colour, label=label)
        points.set(alpha=0.7, linewidth=0, rasterized=many)
        if bars:
            ax.hlines(observed[which], low[which], high[which], color=colour, alpha=0.35, linewidth=1)
    lowest = min(ax.get_xlim()[0], ax.get_ylim()[0])
    highest = max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.set(xlim=(lowest, highest), ylim=(lowest, highest), aspect="equal")
    ax.set(xlabel=f"predicted {name}", ylabel=f"observed {name}")
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def _by_group(ax: "Axes", name: str, values: Tensor, groups: Groups, prob: float) -> None:
    """Draw each group's observed and predicted value. Numbers are to scale, and other labels get a tick."""
    shown = [i for i, label in enumerate(groups.labels) if label != BLANK]
    if place_labels([groups.labels[i] for i in shown])[1] is not None:  # Blanks have no place on a scale.
        shown = list(range(len(groups.labels)))
    x, ticks = place_labels([groups.labels[i] for i in shown])
    order = x.argsort()
    x = x[order]
    values = values.cpu()[:, np.array(shown)[order]]
    low, middle, high = predicted_interval(values, prob).numpy()
    style = "_-"
    if ticks is not None:
        style = "_"
    ax.vlines(x, low, high, color=MODEL_COLOUR, alpha=0.4, linewidth=4)
    label = f"predicted, with {100 * prob:g}% interval"
    ax.plot(x, middle, style, color=MODEL_COLOUR, markersize=9, label=label)
    ax.scatter(x, values[0].numpy(), 24, DATA_COLOUR, zorder=3, label="observed")
    if ticks is not None:
        rotation = 0
        if sum(map(len, ticks)) > _LONGEST_TICKS:
            rotation = 90
        ax.set_xticks(x, [literal(tick) for tick in ticks], rotation=rotation)
    ax.set(xlabel=literal(groups.name), ylabel=f"mean {name}")
