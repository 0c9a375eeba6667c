"""Coordinates about a point, scaled so that the information in one row is near 1 along each of them."""

import math

import torch
from torch import Tensor

from ..maths import dot
from .matrices import Factored
from .model import Model, Point
from .structures import Axes

# The part of a first estimate that stays in the units, so that they do not vanish at a singular matrix.
_ANCHORING = 0.02
# Bounds the unit of Σ along μ, which for very concentrated rows would round the other variances away.
_LEAST_PULL = 1e-3


class Coordinates:
    """The map from a flat vector to a ``Point``, with ``point`` at 0.

    Args:
        model: the structures.
        point: the origin.
        anchor: a first estimate, which is not singular.
        shares: the part of the data in each group.
        only_B: whether to leave μ and Σ as they are.
    """

    def __init__(
        self, model: Model, point: Point, anchor: Point, shares: Tensor, only_B: bool = False
    ) -> None:
        self._model, self._point = model, point
        self._axes: dict[str, Axes] = {}
        self._loc_size = 0 if only_B else point.loc.numel()
        if not only_B:
            self._add_loc_and_covariance(anchor, shares)
        if model.B_structure is not None and point.B is not None and anchor.B is not None:
            frame = _anchored(point.B, anchor.B, _ANCHORING, model.B_floor(point.B))
            self._axes["B"] = model.B_structure.axes(point.B, frame)
        self._sizes = [self._loc_size, *(len(axes.clear) for axes in self._axes.values())]
        self.origin = point.loc.new_zeros(sum(self._sizes))

    def _add_loc_and_covariance(self, anchor: Point, shares: Tensor) -> None:
        """Set the units of μ, and the axes of Σ."""
        model, point, n = self._model, self._point, self._model.n
        weight = _ANCHORING * float(_size(point) / _size(anchor))
        frame = _anchored(point.covariance, anchor.covariance, weight, model.floor(point))
        self._base = frame.form(0.0)
        self._gains = shares.rsqrt().unsqueeze(-1)
        self._radial = None
        if not model.family.has_c:
            # On a surface, changes along μ show only as changes of concentration, so their unit is ‖μ‖/√n.
            (white,), _ = self._base.whiten(point.loc)
            self._radial = white / (2 * n * (1 + (1 + dot(white, white) / (2 * n)).sqrt())).unsqueeze(-1)
            along_mean = self._unit_along_mean(white, shares)
            frame = Factored(torch.cat([frame.factor, along_mean[:, None]], -1), frame.root)
        self._axes["covariance"] = model.structure.axes(point.covariance, frame)

    def _unit_along_mean(self, white: Tensor, shares: Tensor) -> Tensor:
        """The unit of Σ along μ. Groups that point different ways, and shrinkage, both make it smaller."""
        model, point = self._model, self._point
        centre, mean = shares @ white, shares @ point.loc
        offsets = white - centre
        spread = dot(offsets, offsets) - (offsets @ centre).square() / (model.n + centre @ centre)
        pull = (math.sqrt(model.odds) + _LEAST_PULL) * (mean @ mean) / point.covariance.diagonal().mean()
        return mean / (model.n + (shares @ spread).clamp(min=0) + pull).sqrt()

    def at(self, x: Tensor) -> Point:
        """The point with coordinates x, which may have batch dimensions."""
        of_loc, *rest = x.split(self._sizes, -1)
        matrices = {name: axes.at(part) for (name, axes), part in zip(self._axes.items(), rest, strict=True)}
        point = self._point
        if not self._loc_size:
            return point._replace(B=matrices["B"])
        white = of_loc.unflatten(-1, point.loc.shape) * self._gains
        step, model = self._base.colour(white), self._model
        if self._radial is not None:
            step = step + point.loc * dot(self._radial, white).unsqueeze(-1)
        step, covariance = model.structure.constrain(
            point.covariance, matrices["covariance"], point.loc, step, model.relative_floor
        )
        return Point(point.loc + step, covariance, matrices.get("B"))

    def clear(self) -> Tensor:
        """The coordinates of a point nearby that is not singular. At a singular one the gradient is 0."""
        return torch.cat([self.origin[: self._loc_size], *(axes.clear for axes in self._axes.values())])

    def edge(self, name: str) -> Tensor | None:
        """The step that makes the named matrix singular, if it is nearly so."""
        step = self._axes[name].edge if name in self._axes else None
        if step is None:
            return None
        parts = list(self.origin.split(self._sizes))
        parts[1 + list(self._axes).index(name)] = step
        return torch.cat(parts)


def _size(point: Point) -> Tensor:
    """E‖x‖²."""
    return dot(point.loc, point.loc).mean() + point.covariance.diagonal().sum()


def _anchored(matrix: Factored, anchor: Factored, weight: float, floor: Tensor | float) -> Factored:
    """``matrix`` plus ``weight`` times ``anchor``, which is not singular even if ``matrix`` is."""
    factor = matrix.factor
    if factor.shape[1] >= factor.shape[0]:
        factor = torch.cat([factor, math.sqrt(weight) * anchor.factor], -1)
    return Factored(factor, (matrix.root.square() + weight * anchor.root.square() + floor).sqrt())
