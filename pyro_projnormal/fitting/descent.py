"""The descent that both estimators share: rounds of the optimiser, each in fresh coordinates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..optimise import Objective, find_root, minimise_in_rounds, newton_preconditioner, objective_of
from .coordinates import PointCoordinates
from .model import Model, Point

# Called at each evaluation, to advance a progress bar.
Tick = Callable[[], object]

# Nearly every fit ends within this many steps. One that does not gets coordinates about its new point.
_FIRST_ROUND = 100
# Up to this many coordinates, the whole Hessian costs no more than two such rounds.
_LARGEST_NEWTON = 200
# A round that went this far has left the region that its coordinates were scaled for.
_FAR = 2.0


class Loss(ABC):
    """A function of a ``Point``, per row of data.

    Attributes:
        shares: the part of the data in each group.
        anchor: a first estimate that is not singular, which scales the coordinates.
        only_B: whether B alone is searched for, since ``complete`` gives μ and Σ.
        residual_batch: if not 0, use Levenberg-Marquardt, with ``residuals`` at this many points a time.
        root_batch: likewise for Broyden's method, where the residuals can probably be made to vanish.
    """

    model: Model
    shares: Tensor
    anchor: Point
    only_B = False
    residual_batch = 0
    root_batch = 0

    @abstractmethod
    def at(self, point: Point) -> Tensor:
        """The loss."""

    @abstractmethod
    def tolerances(self) -> tuple[float, float]:
        """The absolute and the relative gain that are too small to matter."""

    def residuals(self, point: Point) -> Tensor:
        """r, where the loss is ½‖r‖²."""
        raise NotImplementedError

    def complete(self, point: Point) -> Point:
        """Fill in the parameters that have a closed form."""
        return point

    def value(self, point: Point) -> float:
        """The loss as a number, which is infinite where it cannot be computed."""
        try:
            with torch.no_grad():
                value = float(self.at(point))
        except torch.linalg.LinAlgError:
            return math.inf
        if math.isfinite(value):
            return value
        return math.inf

    def objective(self, chart: PointCoordinates) -> Objective:
        """The value and the gradient in the chart's coordinates."""
        return objective_of(lambda x: self.at(chart.at(x)), torch.linalg.LinAlgError)

    def residuals_in(self, chart: PointCoordinates, tick: Tick, x: Tensor) -> Tensor:
        """The residuals in the chart's coordinates, and NaN where there are none."""
        tick()
        try:
            return self.residuals(chart.at(x))
        except torch.linalg.LinAlgError:
            return self.residuals(chart.at(torch.zeros_like(x))) * math.nan

    def chart(self, point: Point) -> PointCoordinates:
        """Coordinates about this point."""
        return PointCoordinates(self.model, point, self.anchor, self.shares, self.only_B)


class SearchResult(NamedTuple):
    """Where a descent ended. ``edges`` names the matrices that it left singular."""

    point: Point
    value: float
    converged: bool
    iterations: int
    message: str
    edges: tuple[str, ...] = ()


def descend(loss: Loss, start: Point, tick: Tick, rival: float = math.inf) -> SearchResult:
    """Find a local minimum, no higher than ``start``. Give up if the loss will not get below ``rival``."""
    chart = loss.chart(start)
    if loss.root_batch:
        root = find_root(
            partial(loss.residuals_in, chart, tick),
            chart.origin,
            batch=loss.root_batch,
            tolerance=loss.tolerances()[0],
            max_iterations=loss.model.max_iterations,
        )
        if root.converged:
            return SearchResult(chart.at(root.x), root.value, True, root.iterations, root.message)
    # The gradient vanishes at a singular matrix, so start clear of one, and go back if that ends higher.
    step = chart.step_from_singular()
    if not step.any() or not math.isfinite(loss.value(chart.at(step))):
        return _rounds(loss, start, tick, rival)
    descent = _rounds(loss, chart.at(step), tick, rival)
    if descent.value <= loss.value(start):
        return descent
    retry = _rounds(loss, start, tick, rival, descent.iterations)
    if descent.converged:
        return retry
    return retry._replace(converged=False, message=descent.message)


def _rounds(loss: Loss, point: Point, tick: Tick, rival: float, used: int = 0) -> SearchResult:
    """Minimise from ``point``, with ``used`` of the iterations already spent."""
    chart = loss.chart(point)
    absolute, relative = loss.tolerances()
    small = len(chart.origin) <= _LARGEST_NEWTON

    def objective(x: Tensor) -> tuple[float, Tensor]:
        """The loss and its gradient, in the current coordinates."""
        tick()
        return loss.objective(chart)(x)

    def residuals(x: Tensor) -> Tensor:
        """The residuals, in the current coordinates."""
        return loss.residuals_in(chart, tick, x)

    def recentre(x: Tensor) -> Tensor:
        """Take new coordinates about x, and return their origin."""
        nonlocal chart
        chart = loss.chart(chart.at(x))
        return chart.origin

    def curvature(x: Tensor, number: int) -> Tensor | None:
        """A small problem that outlasts its first round is preconditioned by its Hessian."""
        if number and small:
            return newton_preconditioner(objective, x)
        return None

    def steps(number: int) -> int:
        """The length of a round. For a large problem it doubles, twice."""
        if small:
            return _FIRST_ROUND
        return _FIRST_ROUND * 2 ** min(number, 2)

    squares = None
    if loss.residual_batch:
        squares = (residuals, loss.residual_batch)
    end = minimise_in_rounds(
        objective,
        chart.origin,
        curvature=curvature,
        steps=steps,
        settled=lambda last: last.end.converged and (not last.end.iterations or last.distance < _FAR),
        tolerance=absolute,
        relative=relative,
        rival=rival,
        max_iterations=loss.model.max_iterations - used,
        recentre=recentre,
        squares=squares,
    )
    return SearchResult(
        loss.complete(chart.at(end.x)), end.value, end.converged, used + end.iterations, end.message
    )


def snap_to_edge(loss: Loss, descent: SearchResult) -> SearchResult:
    """Move a matrix to its floor if that fits as well, and name the matrices that are there."""
    model = loss.model
    absolute, relative = loss.tolerances()
    point = descent.point
    value = descent.value
    edges = []
    for name in ("covariance", "B"):
        chart = loss.chart(point)
        step = chart.step_to_singular(name)
        if step is not None:
            singular = loss.complete(chart.at(step))
            new = loss.value(singular)
            if new <= value + absolute + relative * abs(value):
                point = singular
                value = new
                edges.append(name)
    factor, root = point.covariance
    if factor.shape[1] >= model.n:
        least = torch.linalg.svdvals(factor)[-1]
    else:
        least = root.abs().min()
    if "covariance" not in edges and least.square() < model.floor(point):
        edges.append("covariance")
    return descent._replace(point=point, value=value, edges=tuple(edges))
