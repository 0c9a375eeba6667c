"""Pictures that compare a fit with its rows in any dimension: by quantiles, and by moments."""

from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch.distributions import Distribution

from ..data import Data
from ..distributions import ProjectedNormalBase
from ..fitting import Fit
from ..maths import default_device
from ..models.goodness import GoodnessOfFit, goodness_of_fit
from ..models.mixture import MixtureFit
from ._canvas import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, axes, drawn_rows, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@default_device("cpu")
def quantiles(
    check: GoodnessOfFit | Fit | MixtureFit | Distribution, data: Data = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the quantiles of the model's cdf at the rows against those of a uniform, as they should be.

    On the circle the cdf is that of the angle, from opposite loc. Elsewhere it is that of the feature that
    fits worst. The band spans 90% of the bootstrap's replicates at each point, so it allows for the fitting.
    A flat run of points is a cluster of rows that the model lacks, and a steep one is a gap.

    Args:
        check: what ``goodness_of_fit`` returned; or a fit or a distribution, to be checked against ``data``.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> d = pn.ProjectedNormal(torch.tensor([1.0, 1.0]))
        >>> ax = pn.plot.quantiles(pn.goodness_of_fit(d, d.sample((100,))))
    """
    if isinstance(check, GoodnessOfFit) != (data is None):
        raise ValueError("quantiles takes the result of pn.goodness_of_fit alone, or a fit and its data.")
    if not isinstance(check, GoodnessOfFit):
        check = goodness_of_fit(check, data)
    ax = axes(ax)
    levels = check.levels.cpu().numpy()
    low, high = np.quantile(check.simulated.cpu().numpy(), [0.05, 0.95], axis=0, method="weibull")
    ax.fill_between(
        levels, low, high, color=MODEL_COLOUR, alpha=0.2, linewidth=0, label="90% of simulated sets"
    )
    ax.plot([0, 1], [0, 1], color=GUIDE_COLOUR, linewidth=1)
    ax.plot(levels, check.observed.cpu().numpy(), ".", color=DATA_COLOUR, markersize=5, label="data")
    ax.set(
        xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="uniform quantile", ylabel="model's cdf at the rows"
    )
    ax.set_title(f"{check.feature.capitalize()}: p = {check.pvalue:.2g}", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    return ax


@default_device("cpu")
def moments(
    distribution: ProjectedNormalBase,
    data: Data,
    *,
    method: Literal["taylor", "exact"] = "exact",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the observed means, variances and covariances against the distribution's.

    A good fit lies on the diagonal. The means are divided by one scale and the second moments by another,
    which the legend gives, so that both fill the picture.

    Args:
        distribution: one member of any family, in any dimension.
        data: at least two rows, of shape ``(..., n)``.
        method: as in ``distribution.moments``.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> d = pn.ProjectedNormal(torch.linspace(-2, 2, 8))
        >>> ax = pn.plot.moments(d, d.sample((500,)))
    """
    require_single(distribution)
    if not isinstance(distribution, ProjectedNormalBase):
        raise ValueError(f"distribution must be a projected normal, not {type(distribution).__name__}.")
    n = distribution.event_shape[0]
    rows = drawn_rows(data, n).values.numpy()
    if len(rows) < 2:
        raise ValueError("data has one row, and a covariance needs at least two.")
    with torch.no_grad():
        mean, covariance = (moment.cpu().double().numpy() for moment in distribution.moments(method))
    means = np.stack([mean, rows.mean(0)])
    seconds = np.stack([covariance, np.cov(rows.T)])
    # Means near 0 are measured against the spread, or their sampling noise would fill the picture.
    second_scale = _round_scale(np.abs(seconds).max())
    mean_scale = _round_scale(max(np.abs(means).max(), second_scale**0.5))
    upper, lower = np.triu_indices(n, 1)
    ax = axes(ax)
    ax.axline((0, 0), slope=1, color=GUIDE_COLOUR, linewidth=1, zorder=0)
    for name, pairs, scale, colour, marker in (
        ("covariance", seconds[:, upper, lower], second_scale, "C2", "."),
        ("variance", seconds.diagonal(axis1=1, axis2=2), second_scale, "C1", "s"),
        ("mean", means, mean_scale, "C0", "o"),
    ):
        many = pairs.shape[1] > 1000
        label = f"{name} / {scale:g}"
        style = {"s": 24, "alpha": 0.7, "linewidths": 0, "rasterized": many}
        if many:
            style["s"] = 6
        ax.scatter(*(pairs / scale), color=colour, marker=marker, label=label, **style)
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.set(xlabel="fitted", ylabel="observed", xlim=limits, ylim=limits, aspect="equal")
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    return ax


def _round_scale(size: float) -> float:
    """The size to one significant figure, or 1 if it is 0."""
    return float(f"{size:.0e}") or 1.0
