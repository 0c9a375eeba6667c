"""The quantile plot of a check."""

from typing import TYPE_CHECKING

import numpy as np
from torch.distributions import Distribution

from ..data import Data
from ..fitting import Fit
from ..models.goodness import GoodnessOfFit, goodness_of_fit
from ..models.mixture import MixtureFit
from ._canvas import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
