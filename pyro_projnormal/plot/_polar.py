"""The circle on polar axes: a rose histogram, and a density on the same scale."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..angles import from_angle
from ..data import AngleUnit, Data, full_turn, grid_step, refuse_rows, require_count
from ..distributions import constraints
from ..fitting import Fit
from ..maths import default_device
from ..models.mixture import MixtureFit
from ._canvas import (
    DATA_COLOUR,
    GUIDE_COLOUR,
    MODEL_COLOUR,
    angle_label,
    axes,
    drawn_model,
    drawn_rows,
    even_parts,
    repeatable,
)
from ._charts import DRAWS, Disc, component_densities, turn_knots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Petals of 30°, 20°, 10°, 5°, 2° and 1°: widths that angles are rounded to, or multiples of them.
_BINS = (12, 18, 36, 72, 180, 360)
# Petals of two hours to five minutes.
_CLOCK_BINS = (12, 24, 48, 96, 144, 288)
# A grid of up to 32 points, as a compass has, gets a petal for each. One of up to 72 is divided evenly.
_ONE_EACH = 32
_COARSE = 72
# With more rows than this, dots on the rim would merge.
_MOST_DOTS = 300
_COMPASS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")


@default_device("cpu")
def polar(
    distribution: Distribution | Fit | MixtureFit | None = None,
    data: Data = None,
    *,
    unit: AngleUnit | None = None,
    compass: bool = False,
    bins: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a rose histogram of directions on the circle, a density, or both on one scale.

    Area is proportional to probability, so the radius is its square root. The rings give the share of the
    rows in a petal. The components of a mixture are dashed, and up to 300 rows are dots on the rim. The
    rows of an axial fit are drawn at both ends.

    Args:
        distribution: a ``ProjectedNormal`` with n = 2, a mixture of them, or a fit of either.
        data: unit vectors of shape ``(rows, 2)``, or a column of angles in ``unit``.
        unit: ``"deg"``, ``"rad"`` or the length of one turn, such as 24 for hours, which then fills the
            circle. It may be left out, for ticks in degrees, unless data are angles.
        compass: whether 0 is at the top and angles grow clockwise, as on a compass or a clock.
        bins: the number of petals, of which the first is centred on 0. By default it suits the data.
        ax: polar axes. The default is a new figure.

    Example:
        >>> headings = [350, 10, 5, 20, 40, 185, 15, 355]
        >>> fit = pn.max_likelihood(pn.angles.from_angle(headings, unit="deg"), covariance="isotropic")
        >>> ax = pn.plot.polar(fit, headings, unit="deg", compass=True)
    """
    if distribution is None and data is None:
        raise ValueError("polar needs a distribution, data, or both.")
    if bins is not None:
        bins = require_count("bins", bins, 2)
    turn = 360.0
    if unit is not None:
        turn = full_turn(unit)
    if distribution is None:
        law = None
        names = None
    else:
        law, names = drawn_model(distribution)
    if law is not None:
        support = getattr(law.support, "base_constraint", law.support)
        if law.event_shape != (2,) or not isinstance(support, constraints.ellipsoid) or support.B is not None:
            raise ValueError(
                f"polar draws ProjectedNormal with n = 2, not {support} at n = {law.event_shape[0]}. Use "
                "pn.plot.density on ordinary axes, without unit or compass."
            )
    angles = None
    if data is not None:
        angles = _observed_angles(data, unit, names)
        label = f"data ({len(angles)} rows)"
    if isinstance(distribution, Fit) and distribution.axial:
        if turn in (180, math.pi):
            raise ValueError(
                f"unit={unit!r} doubles the angles, and an axial fit does not. Use 'deg' or 'rad'."
            )
        if angles is not None:
            angles = np.concatenate([angles, angles + math.pi])
    ax = axes(ax, "polar")
    count = bins or _petal_count(angles, turn)
    width = math.tau / count
    peak = 0.0
    if angles is not None:
        # The nudge sends every angle that lies on an edge the same way, whatever its rounding error.
        shares = np.bincount(
            np.floor(angles / width + 0.5 + 1e-4).astype(int) % count, minlength=count
        ) / len(angles)
        style = {"color": DATA_COLOUR, "alpha": 0.55, "edgecolor": "white", "linewidth": 0.5 * (count <= 72)}
        ax.bar(np.arange(count) * width, shares**0.5, width, label=label, **style)  # type: ignore[arg-type]
        peak = shares.max()
    if law is not None:
        with repeatable():
            knots = turn_knots(Disc(torch.eye(2).double()), law.sample((DRAWS,)).cpu().double(), 720)
            parts = component_densities(law, from_angle(knots, unit="rad")) * width
        ax.plot(knots, parts.sum(-1).sqrt(), color=MODEL_COLOUR, linewidth=1.8, label="model", zorder=3)
        if parts.shape[-1] > 1:
            lines = ax.plot(knots, parts.sqrt(), "--", color=MODEL_COLOUR, linewidth=0.8)
            lines[0].set_label("components")
        peak = max(peak, float(parts.sum(-1).max()))
    rim = 1.08 * peak**0.5
    if angles is not None and len(angles) <= _MOST_DOTS:
        _rim_dots(ax, angles, rim)
    _mark_polar(ax, unit, compass, rim, width)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.12, 1.15))
    return ax


def _observed_angles(data: Data, unit: AngleUnit | None, names: list | None) -> np.ndarray:
    """Radians, from angles or from unit vectors."""
    if isinstance(data, Tensor):
        data = data.detach().cpu()
    if np.ndim(data) == 1:
        if unit is None:
            raise ValueError("data is a column of angles, so polar needs unit: 'deg', 'rad' or a number.")
        data = from_angle(data, unit=unit)
        names = None
        refuse_rows(data.isnan().any(-1), "data", "is missing. Drop it.")
    rows = drawn_rows(data, 2, names).values
    constraints.sphere.require(rows, "data")
    return torch.atan2(rows[:, 1], rows[:, 0]).numpy()


def _petal_count(angles: np.ndarray | None, turn: float) -> int:
    """The most petals that leave about √N of them in use, and are no narrower than the data's rounding."""
    counts: tuple[int, ...] = _BINS
    if turn in (12, 24):
        counts = _CLOCK_BINS
    if angles is None:
        return counts[2]
    # On a coarse grid, petals that held unequal numbers of its points would draw a comb.
    points = math.tau / (grid_step(torch.from_numpy(angles), math.tau) or math.inf)
    if 4 <= round(points) <= _COARSE and abs(points - round(points)) < 0.1:
        points = round(points)
        if points <= _ONE_EACH:
            counts = (points,)
        else:
            counts = tuple(k for k in range(_BINS[0], points + 1) if points % k == 0)
    degrees = np.degrees(angles)
    chosen = counts[0]
    for count in counts[1:]:
        used = len(np.unique(np.floor(degrees * count / 360 + 0.5 + 1e-4) % count))
        if used > 2 * len(angles) ** 0.5 or used > 40 or used == len(np.unique(degrees.round(2) % 360)):
            break
        chosen = count
    return chosen


def _rim_dots(ax: "Axes", angles: np.ndarray, rim: float) -> None:
    """Dots that would overlap are stacked outward from the rim, and the ticks make room for them."""
    angles = np.sort(angles % math.tau)
    cells = np.round(np.degrees(angles) / 2.5).astype(int) % 144
    heights = np.array([(cells[:i] == cell).sum() for i, cell in enumerate(cells)])
    step = min(0.04, 0.16 / max(heights.max(), 1))
    radii = rim * (1.03 + step * heights)
    ax.scatter(angles, radii, s=9, color=DATA_COLOUR, linewidths=0, clip_on=False, zorder=4)
    ax.tick_params(axis="x", pad=8 + 130 * step * heights.max())


def _mark_polar(ax: Data, unit: AngleUnit | None, compass: bool, rim: float, width: float) -> None:
    """Label the angles around the rim, and the rings with their shares."""
    from matplotlib.ticker import MaxNLocator

    if compass:
        ax.set_theta_zero_location("N")
        ax.set_theta_direction(-1)
    turn = full_turn(unit or "deg")
    parts = even_parts(unit or "deg", (8, 12, 10, 7, 6, 4))
    if parts:
        places = np.arange(parts[0]) * turn / parts[0]
    else:
        places = np.asarray(MaxNLocator(8).tick_values(0, turn))
    ticks = np.array([tick for tick in places if tick < 0.97 * turn])
    labels = [angle_label(tick, unit or "deg") for tick in ticks]
    if compass and turn in (360, math.tau):
        for k, point in enumerate(_COMPASS):
            if unit is None or k % 2 == 0:
                labels[k] = point
    ax.set_xticks(ticks * math.tau / turn, labels)
    shares = [v for v in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, rim**2) if 0 < v < 0.95 * rim**2]
    ax.set_yticks(
        np.sqrt(shares), [f"{100 * share:.3g}%" for share in shares], fontsize="x-small", color="0.3"
    )
    ax.set_ylim(0, rim)
    # The rings are labelled in the middle of the emptiest sector.
    drawn = [line.get_xydata() for line in ax.lines] + [
        [(b.get_x() + width / 2, b.get_height())] for b in ax.patches
    ]
    angle, radius = np.concatenate(drawn).T
    sector = (angle % math.tau // (math.tau / 8)).astype(int) % 8
    ax.set_rlabel_position(22.5 + 45 * int(np.argmin([radius[sector == k].max(initial=0) for k in range(8)])))
    petal = width * turn / math.tau
    if turn not in (180, 360, math.tau, math.pi):
        petal = float(f"{petal:.3g}")
    ax.set_xlabel(f"rings: share per {angle_label(petal, unit or 'deg')}", fontsize="small", color="0.3")
    ax.grid(color=GUIDE_COLOUR, linewidth=0.4, alpha=0.7)
    ax.set_axisbelow(True)
