"""The likelihood as a loss, and the search for its maximum over a structure and those nested in it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..maths import Covariance, dot, from_interior, interior_log_density, slack, surface_log_density
from . import starts
from .matching import match
from .model import Model, Point
from .observed import Observed
from .sample import Sample, per_row
from .search import Loss, Outcome, descend
from .structures import DiagonalPlusRank, Factored, Full, IdentityPlusRankOne, Isotropic, Structure

# Above this many entries in the groups' covariances, the start is matched to first order only.
_LARGEST_MATCH = 10_000
_CLOSED_FORMS = (Full(), DiagonalPlusRank(0), Isotropic())


def log_likelihood(model: Model, sample: Sample, point: Point) -> Iterator[Tensor]:
    """The mean log density of the rows, in parts."""
    covariance, B = model.covariance(point), model.B(point.B)
    for rows, weights, codes in sample.chunks():
        loc = per_row(point.loc, codes)
        if model.family.has_c:
            yield weights @ interior_log_density(rows, loc, covariance, B, rows.new_ones(()))
        else:
            yield weights @ surface_log_density(rows, loc, covariance, B)


class LikelihoodLoss(Loss):
    """The negative mean log density, plus the pull toward isotropy.

    With ``profile``, μ and Σ are the closed form for the B at hand. As they are optimal there, the gradient
    in B need not pass through them.
    """

    def __init__(self, model: Model, sample: Sample, anchor: Point, profile: bool = False) -> None:
        self.model, self.sample, self.shares, self.anchor = model, sample, sample.shares, anchor
        self.only_B = profile

    def complete(self, point: Point) -> Point:
        if not self.only_B:
            return point
        with torch.no_grad():
            return starts.from_rows(self.model, self.sample, point.B)

    def terms(self, point: Point) -> Iterator[Tensor]:
        if point.B is not None and not slack(self.sample.rows, self.model.B(point.B)).min() > 0:
            yield point.loc.new_tensor(math.inf)
            return
        point = self.complete(point)
        for part in log_likelihood(self.model, self.sample, point):
            yield -part
        if self.model.shrinkage:
            yield (
                self.model.odds * self._divergence(point) + self.model.diagonal_pull(point).square().sum() / 2
            )

    def _divergence(self, point: Point) -> Tensor:
        """KL(N(0, τI) ‖ N(0, Σ)). τ is the mean variance: of x itself where it is seen, or else of Σ."""
        model, sample, floor = self.model, self.sample, self.model.floor(point)
        level = point.covariance.diagonal().mean() + floor[0]
        if model.family.has_c:
            offsets = sample.centre(from_interior(sample.rows, model.B(point.B), 1.0))[1]
            level = sample.weights @ dot(offsets, offsets) / model.n
        form = model.covariance(point)
        trace = _inverse_trace(point.covariance, floor, form)
        return (level * trace - model.n * (1 + level.log())) / 2 + form.half_log_det()

    def tolerances(self) -> tuple[float, float]:
        return self.model.tolerance, 0.0


def _inverse_trace(matrix: Factored, floor: Tensor, form: Covariance) -> Tensor:
    """tr Σ⁻¹. With Σ = D + WW', it is tr D⁻¹ − tr(D⁻¹WW'Σ⁻¹)."""
    n, rank = matrix.factor.shape
    if rank >= n:
        return form.whiten(torch.eye(n, dtype=floor.dtype, device=floor.device))[0][0].square().sum()
    inverse = (matrix.root.square() + floor).reciprocal()
    (left, right), _ = form.whiten(matrix.factor.T, matrix.factor.T * inverse)
    return inverse.sum() - (left * right).sum()


class Maximiser:
    """Fits a model, and then each structure nested in it for as long as that might do better."""

    def __init__(self, sample: Sample, tick: Callable[[], object]) -> None:
        self._sample, self._tick = sample, tick
        self._tried: set[tuple[Structure, Structure | None]] = set()

    def fit(self, model: Model, init: Point | None) -> tuple[LikelihoodLoss, Outcome]:
        return self._fit(model, self._moment_match(model) if init is None else init, math.inf)

    def _moment_match(self, model: Model) -> Point | None:
        """A rough match. With c > 0 there is no need: the moments of x itself are at hand."""
        if model.family.has_c or self._sample.groups * model.n**2 > _LARGEST_MATCH:
            return None
        rough = replace(model, tolerance=1e-3, max_iterations=min(model.max_iterations, 30))
        observed = Observed(self._sample.moments(), self._sample.shares)
        return match(rough, observed, "exact", None, self._tick)[1].point

    def _fit(self, model: Model, start: Point | None, rival: float) -> tuple[LikelihoodLoss, Outcome]:
        sample, guesses = self._sample, [None]
        if model.B_structure is not None:
            guesses = starts.denominators(model, sample.moments(), sample.shares, sample.rows)  # type: ignore[assignment]
        points = [starts.from_rows(model, sample, B) for B in guesses]
        loss = LikelihoodLoss(model, sample, points[0], _is_closed(model))
        if loss.only_B and model.B_structure is None:
            return loss, Outcome(points[0], loss.value(points[0]), True, 0, "solved in closed form")
        if start is not None:
            points = [start]
        best = descend(loss, points[0], self._tick, rival)
        for point in points[1:]:
            best = _better(best, descend(loss, point, self._tick, min(rival, best.value)))
        for inner in self._nested(model):
            found = self._fit(inner, None, min(rival, best.value))[1]
            if found.value < min(rival, best.value) - model.tolerance:
                best = _better(best, descend(loss, _adopt(model, inner, found.point), self._tick))
        return loss, best

    def _nested(self, model: Model) -> Iterator[Model]:
        inner = [replace(model, structure=structure) for structure in model.structure.nested(model.n)]
        if model.B_structure == Full():
            inner.append(replace(model, B_structure=DiagonalPlusRank(0)))
            if dot(self._sample.rows, self._sample.rows).max() < 1:
                inner.append(replace(model, B_structure=IdentityPlusRankOne()))
        elif model.B_structure == DiagonalPlusRank(0):
            inner.append(replace(model, B_structure=Isotropic()))
        for candidate in inner:
            if (key := (candidate.structure, candidate.B_structure)) not in self._tried:
                self._tried.add(key)
                yield candidate


def _is_closed(model: Model) -> bool:
    return model.family.has_c and model.structure in _CLOSED_FORMS


def _better(first: Outcome, second: Outcome) -> Outcome:
    return second if second.value < first.value else first


def _adopt(model: Model, inner: Model, point: Point) -> Point:
    """A point of the nested model ``inner``, as one of ``model``."""
    if model.B_structure is None or point.B is None or model.B_structure == inner.B_structure:
        return starts.project(model, point)
    B = model.B_structure.project(point.B, point.loc[0])
    if inner.B_structure == IdentityPlusRankOne():  # It had no floor, and the new one must not lose a row.
        B = Factored.of_matrix(point.B.dense(-model.B_floor(B)))
    return point._replace(B=B)
