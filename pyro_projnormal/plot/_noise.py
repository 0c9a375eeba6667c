"""A posterior predictive check of a population's noise."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..data import import_extra
from ..models.population import (
    Groups,
    PopulationPosterior,
    can_measure_noise,
    group_trials,
    measure,
    predicted_interval,
)
from ._canvas import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, axes, literal
from ._tuning import require_population

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    divisions = [] if by is None else [group_trials(posterior, by)]
    first, second = two_axes(ax)
    measured = measure(posterior, divisions, most_paired=None if by is None else 2)
    if by is None:
        _against_predicted(first, measured.fano_name, measured.single.fano, prob, bars=True)
        _against_predicted(second, "noise correlation", measured.single.correlation, prob, bars=False)
    else:
        _by_group(first, measured.fano_name, measured.group_noise[0].fano, divisions[0], prob)
        _by_group(second, "noise correlation", measured.group_noise[0].correlation, divisions[0], prob)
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
    """A silent neuron has no Fano factor and no correlations, and is left out."""
    values = values[:, values[0].isfinite() & values[1:].isfinite().any(0)].cpu()
    observed, (low, middle, high) = values[0].numpy(), predicted_interval(values, prob).numpy()
    inside, many = (low <= observed) & (observed <= high), len(observed) > 300
    ax.axline((middle[:1].sum(),) * 2, slope=1, color=GUIDE_COLOUR, linewidth=1, zorder=0)
    for which, colour, word in ((inside, MODEL_COLOUR, "inside"), (~inside, DATA_COLOUR, "outside")):
        label = f"{which.sum() / max(len(which), 1):.0%} {word} their {100 * prob:g}% interval"
        points = ax.scatter(middle[which], observed[which], 5 if many else 18, colour, label=label)
        points.set(alpha=0.7, linewidth=0, rasterized=many)
        if bars:
            ax.hlines(observed[which], low[which], high[which], color=colour, alpha=0.35, linewidth=1)
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.set(xlabel=f"predicted {name}", ylabel=f"observed {name}", xlim=limits, ylim=limits, aspect="equal")
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def _by_group(ax: "Axes", name: str, values: Tensor, groups: Groups, prob: float) -> None:
    """Numbers are drawn to scale and joined by a line. Other labels get a tick each."""
    labels = [label[0] if isinstance(label, tuple) and len(label) == 1 else label for label in groups.labels]
    numeric = all(isinstance(label, Real) and not isinstance(label, bool) for label in labels)
    x = np.array(labels if numeric else range(len(labels)), dtype=float)
    order = x.argsort()
    x, values = x[order], values.cpu()[:, order]
    low, middle, high = predicted_interval(values, prob).numpy()
    ax.vlines(x, low, high, color=MODEL_COLOUR, alpha=0.4, linewidth=4)
    label = f"predicted, with {100 * prob:g}% interval"
    ax.plot(x, middle, "_-" if numeric else "_", color=MODEL_COLOUR, markersize=9, label=label)
    ax.scatter(x, values[0].numpy(), 24, DATA_COLOUR, zorder=3, label="observed")
    if not numeric:
        ticks = [literal(", ".join(map(str, v)) if isinstance(v, tuple) else v) for v in labels]
        ax.set_xticks(x, ticks, rotation=90 * (sum(map(len, ticks)) > 30))
    ax.set(xlabel=literal(groups.name), ylabel=f"mean {name}")
