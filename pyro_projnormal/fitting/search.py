"""The descent that both estimators share: rounds of the optimiser, each in fresh coordinates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..optimise import Minimum, Objective, jacobian, least_squares, minimise
from .chart import Chart
from .model import Model, Point

_FIRST_ROUND = 100
_LARGEST_NEWTON = 200
_MARQUARDT_STEPS = 40
# A round that went this far has left the region that its coordinates were scaled for.
_FAR = 2.0


class Loss(ABC):
    """A function of a ``Point``, per row of data."""

    model: Model
    shares: Tensor
    anchor: Point
    only_B = False
    # If not 0, it is to be treated as least squares, at this many points a time.
    residual_batch = 0

    @abstractmethod
    def terms(self, point: Point) -> Iterator[Tensor]:
        """Scalars that add up to the loss. Each is differentiated, and let go, before the next is made."""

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
        try:
            with torch.no_grad():
                value = sum(float(term) for term in self.terms(point))
        except torch.linalg.LinAlgError:
            return math.inf
        return value if math.isfinite(value) else math.inf

    def objective(self, chart: Chart, x: Tensor) -> tuple[float, Tensor]:
        """The value and the gradient in the chart's coordinates."""
        x = x.detach().requires_grad_()
        value, gradient = 0.0, torch.zeros_like(x)
        try:
            with torch.enable_grad():
                for term in self.terms(chart.at(x)):
                    value += float(term.detach())
                    if not math.isfinite(value):
                        break
                    gradient += torch.autograd.grad(term, x, retain_graph=True)[0]
        except torch.linalg.LinAlgError:
            value = math.inf
        return value, gradient

    def chart(self, point: Point) -> Chart:
        return Chart(self.model, point, self.anchor, self.shares, self.only_B)


class Outcome(NamedTuple):
    """Where a descent ended. ``edges`` names the matrices that it left singular."""

    point: Point
    value: float
    converged: bool
    iterations: int
    message: str
    edges: tuple[str, ...] = ()


@contextmanager
def fitting(name: str, progress: bool | None) -> Iterator[Callable[[], object]]:
    """Set autograd's modes for a fit, whatever the caller's are, and yield what advances its bar."""
    if progress not in (None, True, False):
        raise ValueError(f"progress must be None, True or False, not {progress!r}.")
    hidden = None if progress is None else not progress  # With None, tqdm looks for a terminal or a notebook.
    bar = tqdm(
        desc=name, unit=" evaluations", disable=hidden, delay=0 if progress else 2, leave=bool(progress)
    )
    with bar, torch.inference_mode(False), torch.no_grad():
        yield bar.update


def descend(loss: Loss, start: Point, tick: Callable[[], object], rival: float = math.inf) -> Outcome:
    """Find a local minimum, no higher than ``start``. Give up if it is not going to beat ``rival``."""
    chart = loss.chart(start)
    clear = chart.clear()
    if not clear.any() or not math.isfinite(loss.value(chart.at(clear))):
        return _rounds(loss, start, tick, rival)
    outcome = _rounds(loss, chart.at(clear), tick, rival)
    if outcome.value <= loss.value(start):
        return outcome
    again = _rounds(loss, start, tick, rival, outcome.iterations)
    return again if outcome.converged else again._replace(converged=False, message=outcome.message)


def _rounds(loss: Loss, point: Point, tick: Callable[[], object], rival: float, used: int = 0) -> Outcome:
    (absolute, relative), length, stalls = loss.tolerances(), _FIRST_ROUND, 0
    while True:
        chart, left = loss.chart(point), loss.model.max_iterations - used

        def objective(x: Tensor, chart: Chart = chart) -> tuple[float, Tensor]:
            tick()
            return loss.objective(chart, x)

        x, stretch, result = chart.origin, None, None
        if loss.residual_batch and left:
            result, stretch = least_squares(
                partial(_residuals, loss, chart, tick),
                x,
                batch=loss.residual_batch,
                tolerance=absolute,
                max_iterations=min(_MARQUARDT_STEPS, left),
            )
            x, used, left = result.x, used + result.iterations, left - result.iterations
        elif length > _FIRST_ROUND and len(x) <= _LARGEST_NEWTON:
            stretch = _newton_stretch(objective, x)
        # While Levenberg-Marquardt keeps its pace, it is only the coordinates that need renewing.
        if result is None or not (result.converged or result.iterations == _MARQUARDT_STEPS):
            options = {"tolerance": absolute, "relative": relative, "rival": rival}
            result = _stretched(objective, x, stretch, min(length, left), options)
            used += result.iterations
            stalls += not result.converged and result.iterations < min(length, left)
            length = _FIRST_ROUND + 1 if len(x) <= _LARGEST_NEWTON else min(2 * length, 4 * _FIRST_ROUND)
        point = chart.at(result.x)
        settled = result.converged and (not result.iterations or result.x.abs().max() < _FAR)
        if settled or stalls == 3 or used >= loss.model.max_iterations:
            return Outcome(loss.complete(point), result.value, result.converged, used, result.message)


def _residuals(loss: Loss, chart: Chart, tick: Callable[[], object], x: Tensor) -> Tensor:
    tick()
    try:
        return loss.residuals(chart.at(x))
    except torch.linalg.LinAlgError:
        return loss.residuals(chart.at(torch.zeros_like(x))) * math.nan


def _stretched(objective: Objective, x: Tensor, stretch: Tensor | None, steps: int, options: dict) -> Minimum:
    """Run L-BFGS from x in the coordinates z of x + stretch @ z."""
    if stretch is None:
        return minimise(objective, x, max_iterations=steps, **options)

    def inner(z: Tensor) -> tuple[float, Tensor]:
        value, gradient = objective(x + stretch @ z)
        return value, gradient @ stretch

    result = minimise(inner, torch.zeros_like(x), max_iterations=steps, **options)
    return result._replace(x=x + stretch @ result.x)


def _newton_stretch(objective: Objective, x: Tensor) -> Tensor | None:
    """A matrix that takes the curvature to 1, with a limit for flat directions such as the gauge."""
    hessian = jacobian(lambda points: objective(points[0])[1][None], x, 1)
    if not hessian.isfinite().all() or not hessian.any():
        return None
    values, basis = torch.linalg.eigh((hessian + hessian.T) / 2)
    return basis * (values.abs() + 1e-4 * values.abs().median()).rsqrt()


def settle(loss: Loss, outcome: Outcome) -> Outcome:
    """Move a matrix to its floor if that fits as well, and name the matrices that are there."""
    model, (absolute, relative) = loss.model, loss.tolerances()
    point, value, edges = outcome.point, outcome.value, []
    for name in ("covariance", "B"):
        chart = loss.chart(point)
        step = chart.edge(name)
        if step is not None:
            singular = loss.complete(chart.at(step))
            if (new := loss.value(singular)) <= value + absolute + relative * abs(value):
                point, value = singular, new
                edges.append(name)
    factor, root = point.covariance
    least = torch.linalg.svdvals(factor)[-1] if model.structure.is_dense else root.abs().min()
    if "covariance" not in edges and least.square() < model.floor(point):
        edges.append("covariance")
    return outcome._replace(point=point, value=value, edges=tuple(edges))
