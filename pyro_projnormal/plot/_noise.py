"""A posterior predictive check of a population's noise."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..data import import_extra
from ..distributions import ProjectedNormalMultinomial
from ..models.population import PopulationPosterior
from ._canvas import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, axes, repeatable
from ._tuning import require_population

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With this many, the 5% and 95% points fall on replicates, and an interval's coverage is exact.
_REPLICATES = 99


def noise(
    posterior: PopulationPosterior, *, prob: float = 0.9, ax: "Sequence[Axes] | None" = None
) -> "tuple[Axes, Axes]":
    """Draw the observed Fano factors and noise correlations against those that the fit predicts.

    The recording is simulated again from 99 draws, with its own stimuli and gaps, and each is measured as
    the real one is: about the mean of each condition or, where stimuli hardly repeat, against the trial
    with the most similar stimulus. A good fit lies on the diagonal, with about ``prob`` of the points inside
    their intervals. Families other than counts show variances in place of Fano factors.

    Args:
        posterior: a ``PopulationPosterior``.
        prob: the probability that an interval holds.
        ax: two axes to draw on. The default is a new figure.

    Example:
        >>> counts = torch.poisson(torch.full((30, 4), 5.0))
        >>> model = pn.PopulationModel(pn.ProjectedNormalMultinomial, rank=0)
        >>> fano, correlations = pn.plot.noise(model.fit(counts, ["a", "b"] * 15, method="map"))
    """
    require_population(posterior, prob)
    if ax is not None and np.shape(ax) != (2,):  # type: ignore[arg-type]
        raise ValueError("ax must be two axes, as plt.subplots(1, 2) makes.")
    recorded, counts = posterior.responses, issubclass(posterior.family, ProjectedNormalMultinomial)
    residuals, draws = _residuals_of(posterior), len(posterior.draws["cov_diag"])
    stimuli = [posterior.conditions[code] for code in posterior.codes.tolist()]

    def measure(trials: Tensor) -> list[Tensor]:
        trials = trials.to(recorded).masked_fill(recorded.isnan(), torch.nan)
        left = residuals(trials)
        seen, left = left.isfinite().to(left), left.nan_to_num()
        squares = left.square().T @ seen  # Of each neuron, over the trials that it shares with each other.
        pairs = tuple(torch.triu_indices(len(squares), len(squares), 1))
        variance = squares.diagonal() / seen.sum(0)
        correlation = (left.T @ left / (squares * squares.T).sqrt())[pairs]
        return [variance / trials.nanmean(0) if counts else variance, correlation]

    with repeatable():
        replicates = [
            measure(posterior.sample(stimuli, draw=i * draws // _REPLICATES)) for i in range(_REPLICATES)
        ]
    if ax is None:
        plt = import_extra("matplotlib.pyplot", "plot", "pn.plot")
        ax = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")[1]
    first, second = map(axes, ax)
    spreads, correlations = map(torch.stack, zip(*replicates, strict=True))
    spread, correlation = measure(recorded)
    _compare(first, "Fano factor" if counts else "variance", spread, spreads, prob, bars=True)
    _compare(second, "noise correlation", correlation, correlations, prob, bars=False)
    return first, second


def _residuals_of(posterior: PopulationPosterior) -> Callable[[Tensor], Tensor]:
    """A way to take the tuning out of trials that keeps their variance. It gives NaN where it cannot."""
    codes, count = posterior.codes, len(posterior.conditions)
    if any(posterior.tuning or ()) and 2 * count > len(codes):
        means = posterior.mean_response(5).mean(0)[codes]
        nearest = torch.cat([torch.cdist(part, means).topk(2, largest=False)[1] for part in means.split(500)])
        itself = nearest[:, 0] == torch.arange(len(codes), device=codes.device)
        other = torch.where(itself, nearest[:, 1], nearest[:, 0])
        return lambda trials: (trials - trials[other]) / 2**0.5
    if count == len(codes):
        raise ValueError(
            "No condition has two trials, so noise cannot be told from tuning. Fit with tuning=."
        )

    def about_the_means(trials: Tensor) -> Tensor:
        zeros = trials.new_zeros(count, trials.shape[1])
        size = zeros.index_add(0, codes, trials.isfinite().to(trials))[codes]
        return (trials - zeros.index_add(0, codes, trials.nan_to_num())[codes] / size) / (1 - 1 / size).sqrt()

    return about_the_means


def _compare(ax: "Axes", name: str, measured: Tensor, replicates: Tensor, prob: float, bars: bool) -> None:
    """A silent neuron has no Fano factor and no correlations, and is left out."""
    kept = measured.isfinite() & replicates.isfinite().any(0)
    observed, simulated = measured[kept].cpu().numpy(), replicates[:, kept].cpu().numpy()
    levels = [(1 - prob) / 2, 0.5, (1 + prob) / 2]
    low, middle, high = np.nanquantile(simulated, levels, axis=0, method="weibull").reshape(3, -1)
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
