"""The likelihood as a loss, and the search for its maximum over a structure and those nested in it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..maths import dot, from_interior, interior_log_density, quadratic, surface_log_density
from .descent import Loss, SearchResult, Tick, descend
from .matching import match
from .matrices import Factored
from .model import Model, Point
from .moments import TargetMoments
from .sample import Sample, Scatter, per_row
from .starts import guess_B, project_point, start_from_rows
from .structures import DiagonalPlusRank, Full, IdentityPlusRankOne, ScaledIdentity, Structure

# Above this many entries in the groups' covariances, an exact match costs more than the steps that it saves.
_LARGEST_MATCH = 10_000
# Nested structures are further starts, in case there are several maxima. They are skipped if there are this
# many rows a parameter, and the maximum is within this many nats a row of the moment match. On rows of a
# projected normal it is then within 0.01.
_ROWS_PER_PARAMETER = 10
_AGREEMENT = 0.02


def mean_log_density(model: Model, sample: Sample, point: Point) -> Tensor:
    """The log-likelihood per row."""
    arguments = point.loc, *point.covariance, model.floor(point), model.B(point.B), model.family.has_c
    return sample.mean(_row_log_densities, *arguments)


def _row_log_densities(
    rows: Tensor,
    codes: Tensor,
    loc: Tensor,
    factor: Tensor,
    root: Tensor,
    floor: Tensor,
    B: Tensor | None,
    interior: bool,
) -> Tensor:
    """The log density of each row under its group's μ."""
    loc = per_row(loc, codes)
    covariance = Factored(factor, root).form(floor)
    if interior:
        return interior_log_density(rows, loc, covariance, B, rows.new_ones(()))
    return surface_log_density(rows, loc, covariance, B)


def _squared_offsets(rows: Tensor, codes: Tensor, means: Tensor, B: Tensor | None) -> Tensor:
    """The squared distance of each row's x from its group's mean."""
    offsets = from_interior(rows, B, 1.0) - per_row(means, codes)
    return dot(offsets, offsets)


class LikelihoodLoss(Loss):
    """The negative mean log density, plus the shrinkage penalty.

    With ``profile``, μ and Σ are the closed form for the B at hand. As they are optimal there, the gradient
    in B need not pass through them.
    """

    def __init__(self, model: Model, sample: Sample, anchor: Point, profile: bool = False) -> None:
        self.model = model
        self.sample = sample
        self.shares = sample.shares
        self.anchor = anchor
        self.only_B = profile

    def complete(self, point: Point) -> Point:
        """Fill in the closed form of μ and Σ, if only B is searched for."""
        if not self.only_B:
            return point
        with torch.no_grad():
            return start_from_rows(self.model, self.sample, point.B)

    def at(self, point: Point) -> Tensor:
        """The loss at this point."""
        point = self.complete(point)
        model = self.model
        loss = -mean_log_density(model, self.sample, point)
        if not model.shrinkage:
            return loss
        return (
            loss
            + model.penalty_weight * self._divergence(point)
            + model.diagonal_penalty(point).square().sum() / 2
        )

    def _divergence(self, point: Point) -> Tensor:
        """KL(N(0, τI) ‖ N(0, Σ)). τ is the mean variance: of x itself where it is seen, or else of Σ."""
        model = self.model
        sample = self.sample
        floor = self.model.floor(point)
        level = point.covariance.diagonal().mean() + floor[0]
        if model.family.has_c:
            B = model.B(point.B)
            with torch.no_grad():
                means = Scatter.of(sample, True, B).means
            level = sample.mean(_squared_offsets, means, B) / model.n
        form = model.covariance(point)
        trace = form.precisions().sum()
        return (level * trace - model.n * (1 + level.log())) / 2 + form.half_log_det()

    def tolerances(self) -> tuple[float, float]:
        """The tolerance is absolute, in nats a row."""
        return self.model.tolerance, 0.0


class Maximiser:
    """Fits a model, and then, if ``thorough``, each structure nested in it that might do better."""

    def __init__(self, sample: Sample, tick: Tick, thorough: bool) -> None:
        self._sample = sample
        self._tick = tick
        self._thorough = thorough
        self._tried: set[tuple[Structure, Structure | None]] = set()

    def fit(self, model: Model, init: Point | None) -> tuple[LikelihoodLoss, SearchResult]:
        """The loss and its best minimum, from ``init`` or else from a moment match."""
        sample = self._sample
        # With c > 0 there is no need for a match: the moments of x itself are at hand.
        has_first_estimate = init is not None or model.family.has_c or model.axial
        matched = not has_first_estimate and sample.groups * model.n**2 <= _LARGEST_MATCH
        if matched:
            rough = replace(
                model, method="exact", tolerance=1e-3, max_iterations=min(model.max_iterations, 30)
            )
            target = TargetMoments(Scatter.of(sample).moments(), sample.shares)
            init = match(rough, target, self._tick)[1].point
        loss, best = self._search(model, init, math.inf)
        agrees = matched and init and best.converged and loss.value(init) - best.value < _AGREEMENT
        if not self._thorough or (agrees and self._has_many_rows(model)):
            return loss, best
        return loss, self._try_nested(loss, best, math.inf)

    def _has_many_rows(self, model: Model) -> bool:
        """Whether there are enough rows for each parameter that one start may be trusted."""
        sample = self._sample
        return min(sample.count, sample.total) >= _ROWS_PER_PARAMETER * model.count(sample.groups)

    def _search(self, model: Model, start: Point | None, rival: float) -> tuple[LikelihoodLoss, SearchResult]:
        """The best local minimum from ``start``, or else from the first estimates."""
        sample = self._sample
        if model.B_structure is None:
            points = [start_from_rows(model, sample)]
        else:
            guesses = guess_B(model, Scatter.of(sample).moments(), sample.shares, sample)
            points = [start_from_rows(model, sample, B) for B in guesses]
        loss = LikelihoodLoss(
            model, sample, points[0], model.family.has_c and model.structure.has_closed_form
        )
        if _is_solved(loss):
            value = LikelihoodLoss(model, sample, points[0]).value(points[0])
            return loss, SearchResult(points[0], value, True, 0, "solved in closed form")
        best = descend(loss, start or points[0], self._tick, rival)
        if start is not None:
            return loss, best
        for point in points[1:]:
            best = _better(best, descend(loss, point, self._tick, min(rival, best.value)))
        return loss, best

    def _try_nested(self, loss: LikelihoodLoss, best: SearchResult, rival: float) -> SearchResult:
        """Fit the nested structures, and restart from any whose loss is below ``best`` and ``rival``."""
        model = loss.model
        if _is_solved(loss):
            return best
        for inner in self._nested(model):
            bar = min(rival, best.value)
            found = self._try_nested(*self._search(inner, None, bar), bar)
            if found.value < bar - model.tolerance:
                best = _better(best, descend(loss, _embed(model, inner, found.point), self._tick))
        return best

    def _nested(self, model: Model) -> Iterator[Model]:
        """The models just inside this one that have not been tried yet."""
        if model.axial and not model.structure.rank:  # The likelihood of axes then has only one maximum.
            return
        # At each B a closed form is the best Σ of all. Those nested in it would only be more starts for B.
        closed = model.family.has_c and model.structure.has_closed_form and self._has_many_rows(model)
        inner = []
        if not closed:
            inner = [replace(model, structure=kind) for kind in model.structure.nested(model.n)]
        if model.B_structure == Full():
            inner.append(replace(model, B_structure=DiagonalPlusRank(0)))
            if self._sample.largest(quadratic, None) < 1:
                inner.append(replace(model, B_structure=IdentityPlusRankOne()))
        elif model.B_structure == DiagonalPlusRank(0):
            inner.append(replace(model, B_structure=ScaledIdentity()))
        for candidate in inner:
            key = (candidate.structure, candidate.B_structure)
            if key not in self._tried:
                self._tried.add(key)
                yield candidate


def _is_solved(loss: LikelihoodLoss) -> bool:
    """Whether the closed form leaves nothing to search for."""
    return loss.only_B and loss.model.B_structure is None


def _better(first: SearchResult, second: SearchResult) -> SearchResult:
    """The result with the lower loss, or the first if they tie."""
    if second.value < first.value:
        return second
    return first


def _embed(model: Model, inner: Model, point: Point) -> Point:
    """A point of the nested model ``inner``, as one of ``model``."""
    if model.B_structure is None or point.B is None or model.B_structure == inner.B_structure:
        return project_point(model, *point)
    B = model.B_structure.project(point.B, point.loc[0])
    if inner.B_structure == IdentityPlusRankOne():  # It had no floor, and the new one must not lose a row.
        B = Factored.of_matrix(point.B.dense(-model.B_floor(B)))
    return point._replace(B=B)
