"""A population's contrast response curves, beside the pool's share of the denominator."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..data import Data
from ..models.population import Contrast, PopulationPosterior, as_row
from ._canvas import MODEL_COLOUR
from ._noise import two_axes
from ._sections import position, smooth_section
from ._tuning import require_population, tuning_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Enough draws for a steady edge to a 90% band.
_DRAWS = 200
# The share is smooth in contrast, so it needs only every so many points of the curves.
_STRIDE = 3


def contrast_response(
    posterior: PopulationPosterior,
    neurons: Data = None,
    *,
    prob: float = 0.9,
    along: Hashable = None,
    at: Mapping[Hashable, Hashable] | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Draw contrast response curves with their observed means, and the pool's share at each contrast.

    Args:
        posterior: a fit with a ``pn.Contrast`` column, of a family that has a constant c.
        neurons: as in ``tuning_curves``.
        prob: the probability that an interval holds.
        along: the name or position of the contrast on the axis. The default is the first.
        at: the values to hold the other columns at, by name or position. Other contrasts are by default at
            their lowest. The title gives the values in use.
        ax: two axes to draw on. The default is a new figure.

    Example:
        >>> contrast = torch.tensor([0.1, 0.4, 1.0]).repeat(8)
        >>> counts = pn.ProjectedNormalPoisson(1 + 5 * contrast[:, None] * torch.ones(3), pool=0.02).sample()
        >>> model = pn.PopulationModel(pn.ProjectedNormalPoisson, rank=0, tuning=pn.Contrast())
        >>> curves, share = pn.plot.contrast_response(model.fit(counts, contrast, method="map"))
    """
    require_population(posterior, prob)
    kinds = posterior.tuning or ()
    contrasts = [j for j, kind in enumerate(kinds) if isinstance(kind, Contrast)]
    if not contrasts:
        raise ValueError("posterior has no contrast column. Fit with pn.Contrast() in tuning.")
    names = list(posterior.columns or range(len(kinds)))
    axis = contrasts[0]
    if along is not None:
        axis = position(along, names, "stimulus column")
    if axis not in contrasts:
        raise ValueError(f"along must be a contrast column: one of {[names[j] for j in contrasts]}.")
    held = {}
    for j in contrasts:
        if j != axis:
            held[names[j]] = min(as_row(condition)[j] for condition in posterior.conditions)
    for key, value in (at or {}).items():
        held[names[position(key, names, "stimulus column")]] = value
    section = smooth_section(posterior, names[axis], held)
    assert section.stimuli is not None
    x = section.x[::_STRIDE]
    shares = posterior.pool_share(section.stimuli[::_STRIDE], _DRAWS).cpu().numpy()

    curves, share = two_axes(ax, width=9.5)
    tuning_curves(posterior, neurons, prob=prob, along=names[axis], at=held, ax=curves)
    if not posterior.columns:
        curves.set_xlabel("contrast")
    low, middle, high = np.quantile(shares, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    share.plot(x, middle, color=MODEL_COLOUR, clip_on=False)
    share.fill_between(x, low, high, color=MODEL_COLOUR, alpha=0.25, linewidth=0)
    share.set(xlabel=curves.get_xlabel(), ylabel=f"pool's share, with {100 * prob:g}% interval", ylim=(0, 1))
    return curves, share
