"""The descent that both estimators share: rounds of the optimiser, each in fresh coordinates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..optimise import minimise_in_rounds, newton_stretch
from .chart import Chart
from .model import Model, Point

_FIRST_ROUND = 100
_LARGEST_NEWTON = 200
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
    chart, (absolute, relative) = loss.chart(point), loss.tolerances()
    small = len(chart.origin) <= _LARGEST_NEWTON

    def objective(x: Tensor) -> tuple[float, Tensor]:
        tick()
        return loss.objective(chart, x)

    def residuals(x: Tensor) -> Tensor:
        tick()
        try:
            return loss.residuals(chart.at(x))
        except torch.linalg.LinAlgError:
            return loss.residuals(chart.at(torch.zeros_like(x))) * math.nan

    def recentre(x: Tensor) -> Tensor:
        nonlocal chart
        chart = loss.chart(chart.at(x))
        return chart.origin

    end = minimise_in_rounds(
        objective,
        chart.origin,
        curvature=lambda x, number: newton_stretch(objective, x) if number and small else None,
        steps=lambda number: _FIRST_ROUND * (1 if small else 2 ** min(number, 2)),
        settled=lambda last: last.end.converged and (not last.end.iterations or last.distance < _FAR),
        tolerance=absolute,
        relative=relative,
        rival=rival,
        max_iterations=loss.model.max_iterations - used,
        recentre=recentre,
        squares=(residuals, loss.residual_batch) if loss.residual_batch else None,
    )
    return Outcome(
        loss.complete(chart.at(end.x)), end.value, end.converged, used + end.iterations, end.message
    )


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
