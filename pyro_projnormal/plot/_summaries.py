"""A picture for any dimension: observed moments against fitted ones."""

from typing import TYPE_CHECKING, Literal

import numpy as np
import torch

from ..data import Data
from ..distributions import ProjectedNormalBase
from ._canvas import GUIDE_COLOUR, axes, drawn_rows, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    means, seconds = np.stack([mean, rows.mean(0)]), np.stack([covariance, np.cov(rows.T)])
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
        style = {"s": 6 if many else 24, "alpha": 0.7, "linewidths": 0, "rasterized": many}
        ax.scatter(*(pairs / scale), color=colour, marker=marker, label=label, **style)
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.set(xlabel="fitted", ylabel="observed", xlim=limits, ylim=limits, aspect="equal")
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    return ax


def _round_scale(size: float) -> float:
    return float(f"{size:.0e}") or 1.0
