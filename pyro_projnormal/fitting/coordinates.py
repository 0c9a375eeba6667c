"""The optimiser's coordinates: a flat vector about the current (μ, Σ, B), scaled to precondition the search.

A step of 1 should carry a Fisher information of about 1 a row. The step sizes are rough, and change only the
speed of the search, never its end.
"""

import math

import torch
from torch import Tensor

from ..maths import dot
from .matrices import Factored
from .model import Model, Point
from .structures import MatrixCoordinates

# The part of a first estimate that stays in the step sizes, so that they do not vanish at a singular matrix.
_ANCHORING = 0.02
# Bounds the step size of Σ along μ, which for very concentrated rows would round the other variances away.
_LEAST_CURVATURE = 1e-3


class PointCoordinates:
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
        self._model = model
        self._point = point
        self._axes: dict[str, MatrixCoordinates] = {}
        self._loc_size = point.loc.numel()
        if only_B or model.axial:
            self._loc_size = 0
        if not only_B:
            self._add_loc_and_covariance(anchor, shares)
        if model.B_structure is not None and point.B is not None and anchor.B is not None:
            scaling = _anchored(point.B, anchor.B, _ANCHORING, model.B_floor(point.B))
            self._axes["B"] = model.B_structure.axes(point.B, scaling)
        self._sizes = [self._loc_size, *(len(axes.to_regular) for axes in self._axes.values())]
        self.origin = point.loc.new_zeros(sum(self._sizes))

    def _add_loc_and_covariance(self, anchor: Point, shares: Tensor) -> None:
        """Set the step sizes of μ, and the axes of Σ."""
        model = self._model
        point = self._point
        n = self._model.n
        weight = _ANCHORING * float(_size(point) / _size(anchor))
        scaling = _anchored(point.covariance, anchor.covariance, weight, model.floor(point))
        self._base = scaling.form(0.0)
        self._gains = shares.rsqrt().unsqueeze(-1)
        self._radial = None
        if not model.family.has_c and not model.axial:
            # With c = 0, a change along μ shows only in the concentration, so its step size is ‖μ‖/√n.
            (white,), _ = self._base.whiten(point.loc)
            self._radial = white / (2 * n * (1 + (1 + dot(white, white) / (2 * n)).sqrt())).unsqueeze(-1)
            along_mean = self._step_along_mean(white, shares)
            scaling = Factored(torch.cat([scaling.factor, along_mean[:, None]], -1), scaling.root)
        self._axes["covariance"] = model.structure.axes(point.covariance, scaling)

    def _step_along_mean(self, white: Tensor, shares: Tensor) -> Tensor:
        """The step size of Σ^(1/2) along μ, about which rows of one direction say little.

        It is μ over the root of a curvature. That has n from the concentration, a term from how far the
        groups' whitened means lie across their average, and a term from the shrinkage penalty.
        """
        model = self._model
        point = self._point
        centre = shares @ white
        mean = shares @ point.loc
        offsets = white - centre
        across = dot(offsets, offsets) - (offsets @ centre).square() / (model.n + centre @ centre)
        penalty = (
            (math.sqrt(model.penalty_weight) + _LEAST_CURVATURE)
            * (mean @ mean)
            / point.covariance.diagonal().mean()
        )
        return mean / (model.n + (shares @ across).clamp(min=0) + penalty).sqrt()

    def at(self, x: Tensor) -> Point:
        """The point with coordinates x, which may have batch dimensions."""
        of_loc, *rest = x.split(self._sizes, -1)
        matrices = {name: axes.at(part) for (name, axes), part in zip(self._axes.items(), rest, strict=True)}
        point = self._point
        if not self._loc_size:
            return Point(point.loc, matrices.get("covariance", point.covariance), matrices.get("B"))
        white = of_loc.unflatten(-1, point.loc.shape) * self._gains
        step = self._base.colour(white)
        model = self._model
        if self._radial is not None:
            step = step + point.loc * dot(self._radial, white).unsqueeze(-1)
        step, covariance = model.structure.constrain(
            point.covariance, matrices["covariance"], point.loc, step, model.relative_floor
        )
        return Point(point.loc + step, covariance, matrices.get("B"))

    def step_from_singular(self) -> Tensor:
        """The coordinates of a point nearby that is not singular. At a singular one the gradient is 0."""
        return torch.cat([self.origin[: self._loc_size], *(axes.to_regular for axes in self._axes.values())])

    def step_to_singular(self, name: str) -> Tensor | None:
        """The step that makes the named matrix singular, if it is nearly so."""
        if name in self._axes:
            step = self._axes[name].to_singular
        else:
            step = None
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
