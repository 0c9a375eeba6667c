"""The equal-area stereonet: one hemisphere, with rows, contours of a density, and confidence cones."""

import math
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..angles import from_lat_lon
from ..data import Data, read_labels, read_rows
from ..distributions import ProjectedNormal, constraints, parts_of
from ..fitting import Fit, mean_directions_of, rows_of
from ..models.mixture import MixtureFit
from ._canvas import GUIDE_COLOUR, axes, drawn_model, drawn_rows, repeatable, side_legend
from ._charts import DRAWS, Globe, component_densities, knots, turn_knots

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# The contours enclose these shares of the distribution.
_CONTOUR_MASSES = (0.5, 0.95)
# The confidence of the cones, which is the one that papers print.
_CONE_PROB = 0.95
# Degrees between the circles of latitude, and between the spokes of longitude.
_GRID_STEP = 30
# Where the circles are labelled, between two spokes.
_LABELLED_LONGITUDE = 285
# matplotlib's default cycle has this many colours.
_MOST_GROUPS = 10


class Net(NamedTuple):
    """Lambert's equal-area projection of a hemisphere onto the unit disc, seen from above.

    Attributes:
        side: the sign of the third coordinate in the hemisphere that is shown.
        compass: whether longitude runs clockwise from the top, and not anticlockwise from the right.
    """

    side: int
    compass: bool

    def is_near(self, y: Tensor) -> Tensor:
        """Whether each unit vector is in the hemisphere that is shown."""
        return self.side * y[..., 2] >= 0

    def project(self, y: Tensor) -> np.ndarray:
        """Where unit vectors are drawn. One in the other hemisphere is drawn where its mirror image is."""
        place = y[..., :2] / (1 + y[..., 2:].abs()).sqrt()
        if self.compass:
            place = place.flip(-1)
        return place.numpy()


def stereonet(
    model: Distribution | Fit | MixtureFit,
    data: Data,
    groups: Data,
    hemisphere: str,
    compass: bool,
    ax: "Axes | None",
) -> "Axes":
    """Draw what ``pn.plot.density`` draws when it is given a hemisphere."""
    if hemisphere not in ("lower", "upper"):
        raise ValueError(f"hemisphere must be 'lower' or 'upper', not {hemisphere!r}.")
    # Seen from above, longitude runs clockwise only if the third axis points down.
    net = Net(1, compass)
    if (hemisphere == "lower") != compass:
        net = Net(-1, compass)
    laws, labels, columns = _read_model(model)
    axial = isinstance(model, Fit) and model.axial
    rows = torch.zeros(0, 3, dtype=torch.float64)
    codes = None
    if data is not None:
        rows, codes = _read_rows(model, data, groups, labels, columns)
    if axial:
        rows = torch.where(net.is_near(rows)[:, None], rows, -rows)
    cones = _cones(model)

    ax = axes(ax)
    _draw_frame(ax, net)
    legend: dict[Artist, object] = {}
    if codes is None:
        _draw_rows(ax, net, rows, "0.3")
    for group, law in enumerate(laws):
        colour = f"C{group}"
        if codes is not None:
            _draw_rows(ax, net, rows[codes == group], colour)
        for contour in _contours(law):
            _draw_curve(ax, net, contour, axial, color=colour, linewidth=0.7, label="_contour")
        if cones:
            _draw_cone(ax, net, *cones[group], axial, colour)
        if labels is not None:
            legend[ax.plot([], [], "o", color=colour, markersize=4)[0]] = labels[group]
    if legend:
        side_legend(ax, legend)
    has_far_rows = not net.is_near(rows).all()
    ax.set_xlabel(_caption(hemisphere, compass, has_far_rows, bool(cones)), fontsize="small", color="0.3")
    return ax


def _read_model(
    model: Distribution | Fit | MixtureFit,
) -> tuple[list[Distribution], list[Hashable] | None, list[Hashable] | None]:
    """The distribution of each group, the groups' labels, and the names of the coordinates."""
    if isinstance(model, Fit) and model.distribution.batch_shape:
        whole: Distribution = model.distribution
        columns = model.columns
    else:
        whole, columns = drawn_model(model)
    support: Data = getattr(whole.support, "base_constraint", whole.support)
    if whole.event_shape != (3,) or not isinstance(support, constraints.ellipsoid) or support.B is not None:
        raise ValueError(
            f"A stereonet draws ProjectedNormal with n = 3, not {support} at n = {whole.event_shape[0]}. "
            "Leave hemisphere out."
        )
    if not (isinstance(model, Fit) and whole.batch_shape):
        return [whole], None, columns
    count = whole.batch_shape[0]
    if count > _MOST_GROUPS:
        raise ValueError(
            f"A stereonet tells {_MOST_GROUPS} groups apart, and this fit has {count}. Fit fewer."
        )
    loc, covariance, _, _ = parts_of(model.distribution).widened()
    lower = covariance.cholesky().expand(count, 3, 3)
    laws: list[Distribution] = [ProjectedNormal(loc[k], scale_tril=lower[k]) for k in range(count)]
    return laws, model.groups or list(range(count)), columns


def _read_rows(
    model: Distribution | Fit | MixtureFit,
    data: Data,
    groups: Data,
    labels: list[Hashable] | None,
    columns: list[Hashable] | None,
) -> tuple[Tensor, Tensor | None]:
    """The unit vectors, and the index of each one's group if that is known."""
    table = drawn_rows(data, 3, columns)
    constraints.sphere.require(table.values, "data")
    rows = torch.nn.functional.normalize(table.values, dim=-1)
    if groups is not None:
        if labels is None:
            raise ValueError("groups is only for a Fit that was made with groups. Leave it out.")
        return rows, read_labels(groups, read_rows(data, columns=columns)).among(labels).cpu()
    if isinstance(model, Fit) and labels is not None:
        fitted = rows_of(model)
        if fitted is None or fitted.rows.shape != rows.shape:
            return rows, None
        if torch.allclose(fitted.rows.cpu(), rows, atol=1e-6):
            return rows, fitted.codes.cpu()
    return rows, None


def _cones(model: Distribution | Fit | MixtureFit) -> list[tuple[Tensor, float]]:
    """The mean direction and the half-angle in radians of each group. Only a fit to rows has them."""
    if not isinstance(model, Fit):
        return []
    return [(torch.from_numpy(mean.vector), mean.cone(_CONE_PROB)) for mean in mean_directions_of(model)]


def _contours(law: Distribution) -> Iterator[Tensor]:
    """The curves, as unit vectors, that bound the regions of highest density. A flat density has none."""
    from contourpy import contour_generator

    with repeatable():
        draws = law.sample((DRAWS,)).cpu().double()
        densities = component_densities(law, draws).sum(-1)
        if densities.std() < 1e-5 * densities.mean():
            return
        # The grid is about the distribution's own centre, and is finest where its draws lie.
        chart = Globe(draws)
        radii = knots(0.0, chart.radius, 100, chart.polar(draws)[0])
        angles = turn_knots(chart, draws, 180)
        values = component_densities(law, chart.point(radii[:, None], angles)).sum(-1)
    tracer = contour_generator(angles.numpy(), radii.numpy(), values.numpy(), line_type="Separate")
    for mass in _CONTOUR_MASSES:
        for line in tracer.lines(float(densities.quantile(1 - mass))):
            angle, radius = torch.from_numpy(np.asarray(line)).T
            yield chart.point(radius, angle)


def _draw_frame(ax: "Axes", net: Net) -> None:
    """The rim, and a labelled grid of latitude and longitude."""
    around = torch.arange(361, dtype=torch.float64)
    grid: dict[str, Data] = {"color": GUIDE_COLOUR, "linewidth": 0.4, "zorder": 0}
    text: dict[str, Data] = {"fontsize": "small", "ha": "center", "va": "center"}
    ax.plot(*net.project(from_lat_lon(0, around, unit="deg")).T, color="0.2", linewidth=1)
    for latitude in range(_GRID_STEP, 90, _GRID_STEP):
        circle = net.project(from_lat_lon(latitude, around, unit="deg"))
        ax.plot(*circle.T, **grid)
        label = f"{net.side * latitude}°".replace("-", "−")
        x, y = circle[_LABELLED_LONGITUDE]
        ax.text(x, y, label, color=GUIDE_COLOUR, **text)
    for longitude in range(0, 360, _GRID_STEP):
        x, y = net.project(from_lat_lon(0, around[longitude], unit="deg"))
        ax.plot([0, x], [0, y], **grid)
        label = f"{longitude}°"
        if net.compass and longitude % 90 == 0:
            label = "NESW"[longitude // 90]
        ax.text(1.1 * x, 1.08 * y, label, **text)
    ax.set(xlim=(-1.18, 1.18), ylim=(-1.15, 1.15), xticks=[], yticks=[], aspect="equal", frame_on=False)


def _draw_rows(ax: "Axes", net: Net, rows: Tensor, colour: str) -> None:
    """Filled dots in the hemisphere that is shown, and open ones in the other."""
    near = net.is_near(rows)
    size = min(14.0, max(2.0, 3000 / max(len(rows), 1)))
    for chosen, face in ((near, colour), (~near, "none")):
        if chosen.any():
            x, y = net.project(rows[chosen]).T
            ax.scatter(x, y, s=size, facecolors=face, edgecolors=colour, linewidths=0.6, alpha=0.7, zorder=2)


def _draw_cone(ax: "Axes", net: Net, centre: Tensor, half_angle: float, axial: bool, colour: str) -> None:
    """A square at the mean and the circle about it. A cone that holds every direction is not drawn."""
    if half_angle >= math.pi / 2:
        return
    across = torch.linalg.svd(centre[None]).Vh[1:]
    around = torch.linspace(0, math.tau, 361, dtype=torch.float64)
    ring = torch.stack([around.cos(), around.sin()], -1) @ across
    circle = math.cos(half_angle) * centre + math.sin(half_angle) * ring
    style: dict[str, Data] = {"color": "black", "linewidth": 1.2, "zorder": 4, "label": "_cone"}
    _draw_curve(ax, net, circle, axial, **style)
    if axial:  # A cone that crosses the rim comes back on the opposite side.
        _draw_curve(ax, net, -circle, axial, **style)
    if axial and not net.is_near(centre):
        centre = -centre
    face = "white"
    if net.is_near(centre):
        face = colour
    ax.plot(
        *net.project(centre), "s", markersize=3.5, mfc=face, mec="black", mew=0.6, zorder=5, label="_mean"
    )


def _draw_curve(ax: "Axes", net: Net, curve: Tensor, axial: bool, **style: Data) -> None:
    """A curve on the sphere, dashed in the other hemisphere. For axes that part is left out."""
    near = net.is_near(curve).numpy()
    for shown, linestyle in ((near, "-"), (~near & (not axial), (0, (3, 1.5)))):
        if shown.any():
            ax.plot(*np.where(shown[:, None], net.project(curve), np.nan).T, linestyle=linestyle, **style)


def _caption(hemisphere: str, compass: bool, has_far_rows: bool, has_cones: bool) -> str:
    """What a reader needs to know of the picture's conventions."""
    first = f"Equal area, {hemisphere} hemisphere"
    if compass:
        first += ", positive down"
    if has_far_rows:
        first += "; open and dashed in the other"
    second = "Contours hold " + " and ".join(f"{mass:.0%}" for mass in _CONTOUR_MASSES)
    if has_cones:
        second += f"; black circles are {_CONE_PROB:.0%} cones"
    return f"{first}.\n{second}."
