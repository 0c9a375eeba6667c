"""Polar coordinates on a two-dimensional support, where they fall on the page, and grids of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily

from ..angles import from_angle, from_lat_lon, to_lat_lon
from ._canvas import GUIDE_COLOUR, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Enough draws to find a component that holds a thousandth of the mass.
DRAWS = 4000


class Projection(ABC):
    """A support as the polar coordinates up to ``radius``."""

    radius: float

    @abstractmethod
    def polar(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The radius and angle of y."""

    @abstractmethod
    def point(self, radius: Tensor, angle: Tensor) -> Tensor:
        """The y at these coordinates."""

    @abstractmethod
    def position(self, radius: Tensor, angle: Tensor) -> Tensor:
        """Where these coordinates are drawn."""

    @abstractmethod
    def label(self, ax: "Axes") -> None:
        """Mark the coordinates, once the limits of the axes are set."""

    def project(self, y: Tensor) -> Tensor:
        """Where y is drawn."""
        return self.position(*self.polar(y))


class Disc(Projection):
    """The ellipse y'By ≤ 1, drawn as it is. ``root`` is the symmetric root of B."""

    radius = 1.0

    def __init__(self, root: Tensor, names: Sequence[Hashable] | None = None) -> None:
        self.root = root
        if names:
            self.names = [*map(literal, names)]
        else:
            self.names = ["$y_1$", "$y_2$"]

    def polar(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The polar coordinates of y, once the ellipse is stretched to a disc."""
        first, second = (y @ self.root).unbind(-1)
        return torch.hypot(first, second), torch.atan2(second, first)

    def point(self, radius: Tensor, angle: Tensor) -> Tensor:
        """The y at these coordinates."""
        return radius[..., None] * from_angle(angle, unit="rad") @ self.root.inverse()

    position = point

    def label(self, ax: "Axes") -> None:
        """Name the two coordinates."""
        ax.set(xlabel=self.names[0], ylabel=self.names[1])


class Globe(Projection):
    """Lambert's azimuthal projection about the mean of ``draws``: the radius is the chord from there."""

    radius = 2.0

    def __init__(self, draws: Tensor, names: Sequence[Hashable] | None = None) -> None:
        self.names = [*map(literal, names or ())]
        middle = draws.mean(0)
        # The cap beyond 150° has a quarter of the area of the belt from 90° to 120°, and is drawn as the rim.
        cosines = draws @ middle / middle.norm()
        cap = (cosines < -(0.75**0.5)).sum()
        belt = ((cosines < 0) & (cosines > -0.5)).sum()
        behind = cap > max(belt / 2, 0.02 * len(draws))
        if behind or middle.norm() < 0.1:  # Opposite modes, or a girdle: look along the axis that they avoid.
            middle = torch.linalg.eigh(draws.T @ draws).eigenvectors[:, 0]
            if middle[2] < 0:
                middle = -middle
        self.lat, self.lon = to_lat_lon(middle, unit="rad")
        centre = from_lat_lon(self.lat, self.lon, unit="rad")
        east = from_lat_lon(0 * self.lat, self.lon + math.pi / 2, unit="rad")
        self.frame = torch.stack([east, torch.linalg.cross(centre, east), centre])

    def polar(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The chord from the centre to y, and its angle anticlockwise from east."""
        east, north, up = (y @ self.frame.T).unbind(-1)
        return 2 * (torch.atan2(torch.hypot(east, north), up) / 2).sin(), torch.atan2(north, east)

    def point(self, radius: Tensor, angle: Tensor) -> Tensor:
        """The unit vector at these coordinates."""
        across = self.position(radius * (1 - radius**2 / 4).clamp(min=0).sqrt(), angle)
        return across @ self.frame[:2] + (1 - radius**2 / 2)[..., None] * self.frame[2]

    def position(self, radius: Tensor, angle: Tensor) -> Tensor:
        """The place on the page, which has these polar coordinates."""
        return radius[..., None] * from_angle(angle, unit="rad")

    def label(self, ax: "Axes") -> None:
        """Draw parallels and meridians, as many as suit the part in view."""
        from matplotlib.ticker import MaxNLocator

        left, right = ax.get_xlim()
        bottom, top = ax.get_ylim()
        reach = 2 * math.degrees(math.asin(min(1.0, math.hypot(max(-left, right), max(-bottom, top)) / 2)))
        lat = math.degrees(self.lat)
        lon = math.degrees(self.lon)
        if abs(lat) + reach >= 90:
            sweep = 180.0
        else:
            sweep = min(180.0, 2 * reach / math.cos(self.lat))
        lats = (max(lat - reach, -90.0), min(lat + reach, 90.0))
        lons = (lon - sweep, lon + sweep)
        if reach > 15:
            steps = [1, 1.5, 3, 6, 10]
        else:
            steps = [1, 2, 5, 10]
        parallels = [float(v) for v in MaxNLocator(7, steps=steps).tick_values(*lats) if abs(v) < 90]
        meridians = [v for v in MaxNLocator(9, steps=steps).tick_values(*lons) if -sweep <= v - lon < sweep]

        taken: list[tuple[float, float]] = []

        def draw(lat: np.ndarray, lon: np.ndarray, text: str, near: tuple[float, float]) -> None:
            """Draw one line of the grid, and label it at the free place that is closest to ``near``."""
            x, y = self.project(from_lat_lon(lat, lon, unit="deg")).numpy().T
            x[np.hypot(x, y) > 1.995] = np.nan  # The antipode is the whole rim, so a line there jumps.
            ax.plot(x, y, color=GUIDE_COLOUR, linewidth=0.4, alpha=0.7, scalex=False, scaley=False)
            seen = (abs(2 * x - left - right) < 0.9 * (right - left)) & (
                abs(2 * y - bottom - top) < 0.9 * (top - bottom)
            )
            for x0, y0 in taken:
                seen &= (abs(x - x0) > 0.13 * (right - left)) | (abs(y - y0) > 0.06 * (top - bottom))
            if seen.any():
                best = np.where(seen, np.hypot(x - near[0], y - near[1]), np.inf).argmin()
                taken.append((x[best], y[best]))
                ax.text(x[best], y[best], text, fontsize="x-small", color="0.3", ha="center", va="center")

        for value in parallels:
            text = f"{abs(value):.8g}°{'N' * (value > 0)}{'S' * (value < 0)}"
            draw(np.array(value), np.linspace(*lons, 361), text, (0.7 * left + 0.3 * right, 0.0))
        for value in meridians:
            wrapped = (float(value) + 180) % 360 - 180
            text = f"{abs(wrapped):.8g}°{'E' * (wrapped > 0)}{'W' * (-180 < wrapped < 0)}"
            along = np.linspace(*lats, 181)
            # The label sits on the side of the equator, where the meridians are furthest apart.
            spot = np.clip(0.0, lat - 0.4 * reach, lat + 0.4 * reach) + 0.05 * reach
            near = self.project(from_lat_lon(np.clip(spot, *lats), np.array(value), unit="deg"))
            draw(along, np.array(value), text, (float(near[0]), float(near[1])))
        ax.set(xticks=[], yticks=[])
        if self.names:
            ax.set_xlabel(
                "0°E is along {}, 90°E along {}, and north along {}".format(*self.names), fontsize="small"
            )
        ax.set_frame_on(reach < 180)


def knots(low: float, high: float, count: int, draws: Tensor) -> Tensor:
    """An even grid, refined where the draws lie, so that no peak falls between two knots."""
    quantiles = draws.quantile(torch.linspace(0, 1, count // 2, dtype=draws.dtype))
    span = quantiles[-1] - quantiles[0]
    near = quantiles[0] + span * torch.linspace(-0.5, 1.5, count, dtype=draws.dtype)
    even = torch.linspace(low, high, count, dtype=draws.dtype)
    return torch.cat([even, quantiles, near]).clamp(low, high).unique()


def turn_knots(chart: Projection, draws: Tensor, count: int) -> Tensor:
    """Knots around one full turn, cut opposite the mean direction of the draws."""
    angle = chart.polar(draws)[1]
    start = float(torch.atan2(angle.sin().mean(), angle.cos().mean())) - math.pi
    return knots(start, start + math.tau, count, (angle - start) % math.tau + start)


def component_densities(distribution: Distribution, points: Tensor) -> Tensor:
    """Each component's part of the density, along a last dimension. All but a mixture have one."""
    points = points.to(distribution.sample().device)
    if not isinstance(distribution, MixtureSameFamily):
        return distribution.log_prob(points).exp().cpu()[..., None]
    each = distribution.component_distribution.log_prob(points[..., None, :])
    return (each + distribution.mixture_distribution.logits).exp().cpu()
