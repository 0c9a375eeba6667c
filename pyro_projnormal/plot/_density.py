"""Densities on a closed curve, inside it, and on the sphere."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..angles import from_angle
from ..data import AngleUnit, Data
from ..distributions import constraints
from ..fitting import Fit
from ..maths import default_device, symmetric_root
from ..models.mixture import MixtureFit
from ._canvas import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, axes, drawn_model, drawn_rows, repeatable
from ._charts import DRAWS, Disc, Globe, Projection, component_densities, knots, turn_knots
from ._polar import polar
from ._stereonet import stereonet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The window closes in on the mass once that spans less than this share of the support.
_ZOOM_BELOW = 0.5


@default_device("cpu")
def density(
    distribution: Distribution | Fit | MixtureFit,
    data: Data = None,
    *,
    ax: "Axes | None" = None,
    unit: AngleUnit | None = None,
    compass: bool = False,
    hemisphere: Literal["lower", "upper"] | None = None,
    groups: Data = None,
) -> "Axes":
    """Draw a density, with the data over it.

    On the circle or an ellipse, the density is the height of a curve above it, beside a histogram on the
    same scale. Inside them it is a colour. The sphere is drawn in Lambert's equal-area projection about
    the mean direction, north up. Coloured pictures close in on a concentrated density. The components of a
    mixture are dashed curves, or are numbered at their centres. An axial fit's rows are drawn at both ends.

    With ``hemisphere`` the sphere is an equal-area stereonet, seen from above. It shows the rows, the
    contours that hold 50% and 95% of the distribution, and a fit's 95% cones, with a colour for each group.
    What lies in the other hemisphere is open or dashed, and an axis is drawn by its end in this one.

    Args:
        distribution: one member of any family with n = 2, a ``ProjectedNormal`` with n = 3, a
            ``MixtureSameFamily`` of those with one B, or a fit of any of these.
        data: rows, of shape ``(..., n)``. Named columns are matched to a fit's, and label the axes.
        ax: the axes to draw on. The default is a new figure.
        unit, compass: with either, or with polar axes, the circle is drawn by ``pn.plot.polar``. On a
            stereonet, ``compass`` takes the coordinates as north, east and down: longitude is then
            declination or trend, clockwise from the top, and latitude is inclination or plunge.
        hemisphere: ``"lower"`` or ``"upper"``, for a stereonet. Without ``compass``, the third axis is up.
        groups: on a stereonet, a label for each row of ``data``, if those are not the fitted rows.

    Example:
        >>> d = pn.ProjectedNormal(torch.tensor([1.0, 1.0]))
        >>> ax = pn.plot.density(d, d.sample((100,)))
    """
    if hemisphere is not None:
        if unit not in (None, "deg"):
            raise ValueError(f"A stereonet is marked in degrees, and unit is {unit!r}. Leave it out.")
        return stereonet(distribution, data, groups, hemisphere, compass, ax)
    if groups is not None:
        raise ValueError("groups is for a stereonet. Give hemisphere='lower' or 'upper' too.")
    if unit is not None or compass or getattr(ax, "name", None) == "polar":
        return polar(distribution, data, unit=unit, compass=compass, ax=ax)
    axial = isinstance(distribution, Fit) and distribution.axial
    distribution, names = drawn_model(distribution)
    support: Data = getattr(distribution.support, "base_constraint", distribution.support)
    n = distribution.event_shape[0]
    on_surface = isinstance(support, constraints.ellipsoid)
    if not (on_surface or isinstance(support, constraints.open_ellipsoid)):
        raise ValueError(f"distribution must be a projected normal, not {type(distribution).__name__}.")
    one_B = support.B is None or support.B.dim() == 2
    if not ((n == 2 and one_B) or (n == 3 and on_surface and support.B is None)):
        raise ValueError(
            f"density draws every family at n = 2 and ProjectedNormal at n = 3, not {support} at n = {n}. "
            "Use pn.plot.moments, which serves any dimension."
        )
    if support.B is None:
        B = torch.eye(n).double()
    else:
        B = support.B.detach().cpu().double()
    rows = None
    if data is not None:
        table = drawn_rows(data, n, names)
        rows = table.values
        names = table.columns
        if on_surface and support.B is None:
            constraints.sphere.require(rows, "data")
        elif on_surface:
            constraints.ellipsoid(B).require(rows, "data")
        if axial:
            rows = torch.cat([rows, -rows])
    ax = axes(ax)
    with repeatable():
        draws = distribution.sample((DRAWS,)).cpu().double()
        chart: Projection
        if n == 3:
            chart = Globe(draws, names)
        else:
            chart = Disc(symmetric_root(B), names)
        if on_surface and isinstance(chart, Disc):
            _draw_curve(ax, chart, distribution, draws, rows)
        else:
            _draw_region(ax, chart, distribution, draws, rows)
    ax.set_aspect("equal")
    return ax


def _draw_curve(
    ax: "Axes", chart: Disc, distribution: Distribution, draws: Tensor, rows: Tensor | None
) -> None:
    """Draw a density on a closed curve as a height above it, with a histogram of the rows."""
    angles = turn_knots(chart, draws, 720)
    base = chart.point(torch.ones(()), angles)
    normal = torch.nn.functional.normalize(from_angle(angles, unit="rad") @ chart.root, dim=-1)
    parts = component_densities(distribution, base)
    heights = parts.sum(-1)
    if rows is None:
        counted = torch.zeros_like(heights)
    else:
        counted = _histogram(chart, angles, base, rows)
    peak = float(max(heights.max(), counted.max()))
    lift = normal * (0.8 * base.norm(dim=-1).max() / peak)

    def band(values: Tensor) -> np.ndarray:
        """The outline of the region between the closed curve and these heights above it."""
        return torch.cat([base + lift * values[:, None], base.flip(0)]).numpy().T

    ax.plot(*base.numpy().T, color=GUIDE_COLOUR, linewidth=1)
    ax.fill(*band(heights), color=MODEL_COLOUR, alpha=0.15, linewidth=0)
    curve = (base + lift * heights[:, None]).numpy().T
    ax.plot(*curve, color=MODEL_COLOUR, label=f"density (peak {heights.max():.3g})")
    if parts.shape[-1] > 1:
        for part in parts.T:
            outline = (base + lift * part[:, None]).numpy().T
            (line,) = ax.plot(*outline, "--", color=MODEL_COLOUR, linewidth=0.8)
        line.set_label("components")
    if rows is not None:
        ax.fill(*band(counted), color=DATA_COLOUR, alpha=0.4, linewidth=0, label="data")
        ax.scatter(rows[:, 0], rows[:, 1], s=8, color=DATA_COLOUR, linewidths=0, zorder=3)
    chart.label(ax)
    ax.legend(frameon=False, fontsize="small")


def _histogram(chart: Disc, angles: Tensor, base: Tensor, rows: Tensor) -> Tensor:
    """The share of the rows per unit of arc length, at each knot."""
    start = float(angles[0])
    observed = ((chart.polar(rows)[1] - start) % math.tau + start).numpy()
    quartiles = np.quantile(observed, [0.25, 0.75])
    # Freedman and Diaconis's width, but no narrower than the knots can show. It is too wide for two peaks.
    width = 2 * (quartiles[1] - quartiles[0]) / len(observed) ** (1 / 3)
    width = max(width, 4 * float(angles.diff().median()))
    fewest = min(max(18, math.isqrt(len(observed))), 120)
    edges = np.linspace(start, start + math.tau, min(max(fewest, round(math.tau / width)), 10**6) + 1)
    arc = np.append(0, base.diff(dim=0).norm(dim=-1).cumsum(0).numpy())
    heights = (
        np.histogram(observed, edges)[0] / len(observed) / np.diff(np.interp(edges, angles.numpy(), arc))
    )
    return torch.from_numpy(heights[np.searchsorted(edges[1:-1], angles.numpy())])


def _draw_region(
    ax: "Axes", chart: Projection, distribution: Distribution, draws: Tensor, rows: Tensor | None
) -> None:
    """Draw a density on a disc or the sphere as a colour, with the rows as dots."""
    from matplotlib.colors import PowerNorm

    radii = knots(0.0, chart.radius * (1 - 1e-9), 100, chart.polar(draws)[0])[:, None]
    angles = turn_knots(chart, draws, 180)
    corners = chart.position(radii, angles)
    middles = chart.point((radii[1:] + radii[:-1]) / 2, (angles[1:] + angles[:-1]) / 2)
    parts = component_densities(distribution, middles)
    values = parts.sum(-1)
    colours = PowerNorm(0.5, vmin=0)  # A linear scale would leave the tails white.
    mesh = ax.pcolormesh(*corners.numpy().transpose(2, 0, 1), values.numpy(), cmap="Blues", norm=colours)
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label="density", shrink=0.8)
    rim = corners[-1]
    ax.plot(*rim.numpy().T, color=GUIDE_COLOUR, linewidth=1)
    if parts.shape[-1] > 1:
        peaks = middles.flatten(0, 1)[parts.flatten(0, 1).argmax(0)]
        _number_components(ax, chart.project(peaks))
    shown = chart.project(draws)
    if rows is not None:
        spots = chart.project(rows)
        size = min(12.0, max(1.5, 2000 / len(rows)))
        ax.scatter(spots[:, 0], spots[:, 1], s=size, color=DATA_COLOUR, linewidths=0, zorder=3, label="data")
        shown = torch.cat([shown, spots])
    low, high = shown.aminmax(dim=0)
    half = (high - low).max() * 0.55
    if half > _ZOOM_BELOW * rim.max():
        low, high = torch.cat([shown, rim]).aminmax(dim=0)
        half = (high - low) * 0.52
    middle = (low + high) / 2
    low = middle - half
    high = middle + half
    ax.set(xlim=(float(low[0]), float(high[0])), ylim=(float(low[1]), float(high[1])))
    chart.label(ax)


def _number_components(ax: "Axes", places: Tensor) -> None:
    """Point to the peak of each component of a mixture with its number."""
    box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": "0.3", "linewidth": 0.6}
    arrow = {"arrowstyle": "-", "color": "0.3", "linewidth": 0.6}
    for k, (x, y) in enumerate(places.tolist()):
        ax.annotate(
            str(k),
            (x, y),
            (16, 16),
            textcoords="offset points",
            bbox=box,
            arrowprops=arrow,
            size="small",
            zorder=4,
        )
