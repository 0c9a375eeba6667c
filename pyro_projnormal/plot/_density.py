"""Densities on a closed curve, inside it, and on the sphere."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions import constraints
from ..maths import symmetric_root
from ._canvas import DATA_COLOUR, GUIDE_COLOUR, MODEL_COLOUR, axes, read_rows, repeatable, require_single
from ._charts import Chart, Disc, Globe, unit_vectors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 4000
# The window closes in on the mass once that spans less than this share of the support.
_ZOOM_BELOW = 0.5


def density(distribution: Distribution, data: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a density, with the data over it.

    On the circle or an ellipse, the density is the height of a curve above it, beside a histogram on the
    same scale. Inside them it is a colour. The sphere is drawn in Lambert's equal-area projection about
    the mean direction, north up. Coloured pictures close in on a concentrated density.

    Args:
        distribution: one member of any family with n = 2, a ``ProjectedNormal`` with n = 3, or a
            ``MixtureSameFamily`` of those with one B.
        data: rows, of shape ``(..., n)``.
        ax: ordinary (not polar or 3-D) axes. The default is a new figure.

    Example:
        >>> d = pn.ProjectedNormal(torch.tensor([1.0, 1.0]))
        >>> ax = pn.plot.density(d, d.sample((100,)))
    """
    require_single(distribution)
    support: Any = getattr(distribution.support, "base_constraint", distribution.support)
    n, on_surface = distribution.event_shape[0], isinstance(support, constraints.ellipsoid)
    if not (on_surface or isinstance(support, constraints.open_ellipsoid)):
        raise ValueError(f"distribution must be a projected normal, not {type(distribution).__name__}.")
    one_B = support.B is None or support.B.dim() == 2
    if not ((n == 2 and one_B) or (n == 3 and on_surface and support.B is None)):
        raise ValueError(
            f"density draws every family at n = 2 and ProjectedNormal at n = 3, not {support} at n = {n}. "
            "Use pn.plot.moments, which serves any dimension."
        )
    B = torch.eye(n).double() if support.B is None else support.B.detach().cpu().double()
    rows = None if data is None else read_rows(data, n)
    if rows is not None and on_surface:
        constraints.ellipsoid(None if support.B is None else B).require(rows, "data")
    ax = axes(ax)
    with repeatable():
        sample = distribution.sample((_DRAWS,))
        draws = sample.cpu().double()

        def evaluate(points: Tensor) -> Tensor:
            return distribution.log_prob(points.to(sample.device)).exp().cpu()

        if n == 3:
            _draw_region(ax, Globe(draws), evaluate, draws, rows)
        elif on_surface:
            _draw_curve(ax, Disc(symmetric_root(B)), evaluate, draws, rows)
        else:
            _draw_region(ax, Disc(symmetric_root(B)), evaluate, draws, rows)
    ax.set_aspect("equal")
    return ax


def _knots(low: float, high: float, count: int, draws: Tensor) -> Tensor:
    """An even grid, refined where the draws lie, so that no peak falls between two knots."""
    quantiles = draws.quantile(torch.linspace(0, 1, count // 2, dtype=draws.dtype))
    span = quantiles[-1] - quantiles[0]
    near = quantiles[0] + span * torch.linspace(-0.5, 1.5, count, dtype=draws.dtype)
    even = torch.linspace(low, high, count, dtype=draws.dtype)
    return torch.cat([even, quantiles, near]).clamp(low, high).unique()


def _angles(chart: Chart, draws: Tensor, count: int) -> Tensor:
    """Knots around one full turn, cut opposite the mean direction of the draws."""
    angle = chart.polar(draws)[1]
    start = float(torch.atan2(angle.sin().mean(), angle.cos().mean())) - math.pi
    return _knots(start, start + math.tau, count, (angle - start) % math.tau + start)


def _draw_curve(ax: "Axes", chart: Disc, evaluate: Any, draws: Tensor, rows: Tensor | None) -> None:
    angles = _angles(chart, draws, 720)
    base = chart.point(torch.ones(()), angles)
    normal = torch.nn.functional.normalize(unit_vectors(angles) @ chart.root, dim=-1)
    heights = evaluate(base)
    counted = torch.zeros_like(heights) if rows is None else _histogram(chart, angles, base, rows)
    peak = float(max(heights.max(), counted.max()))
    lift = normal * (0.8 * base.norm(dim=-1).max() / peak)

    def band(values: Tensor) -> np.ndarray:
        return torch.cat([base + lift * values[:, None], base.flip(0)]).numpy().T

    ax.plot(*base.numpy().T, color=GUIDE_COLOUR, linewidth=1)
    ax.fill(*band(heights), color=MODEL_COLOUR, alpha=0.15, linewidth=0)
    curve = (base + lift * heights[:, None]).numpy().T
    ax.plot(*curve, color=MODEL_COLOUR, label=f"density (peak {heights.max():.3g})")
    if rows is not None:
        ax.fill(*band(counted), color=DATA_COLOUR, alpha=0.4, linewidth=0, label="data")
        ax.scatter(rows[:, 0], rows[:, 1], s=8, color=DATA_COLOUR, linewidths=0, zorder=3)
    ax.set(xlabel="$y_1$", ylabel="$y_2$")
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


def _draw_region(ax: "Axes", chart: Chart, evaluate: Any, draws: Tensor, rows: Tensor | None) -> None:
    from matplotlib.colors import PowerNorm

    radii = _knots(0.0, chart.radius * (1 - 1e-9), 100, chart.polar(draws)[0])[:, None]
    angles = _angles(chart, draws, 180)
    corners = chart.position(radii, angles)
    values = evaluate(chart.point((radii[1:] + radii[:-1]) / 2, (angles[1:] + angles[:-1]) / 2))
    colours = PowerNorm(0.5, vmin=0)  # A linear scale would leave the tails white.
    mesh = ax.pcolormesh(*corners.numpy().transpose(2, 0, 1), values.numpy(), cmap="Blues", norm=colours)
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label="density", shrink=0.8)
    rim = corners[-1]
    ax.plot(*rim.numpy().T, color=GUIDE_COLOUR, linewidth=1)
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
    low, high = (low + high) / 2 - half, (low + high) / 2 + half
    ax.set(xlim=(float(low[0]), float(high[0])), ylim=(float(low[1]), float(high[1])))
    chart.label(ax)
