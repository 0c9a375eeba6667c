"""The moment-matching loss, and the search for its minimum."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..maths import (
    NODE_COUNT,
    Moments,
    diagonal,
    identity,
    invert_lower,
    matvec,
    moments_to_fit,
    taylor_moments,
)
from ..optimise import jacobian
from . import starts
from .model import Model, Point
from .observed import Observed
from .sample import Sample, per_row
from .search import Loss, Outcome, descend

# Levenberg-Marquardt is used up to this many entries of the Jacobian, taken this many numbers at a time.
_LARGEST_JACOBIAN = 4_000_000
_BATCH_ELEMENTS = 400_000
# A loss below this is a perfect match, and no other start need be tried.
_PERFECT = 1e-14


class MomentLoss(Loss):
    """½‖r‖², where r holds the weighted errors of the means and of the covariances.

    By default both are whitened by the covariance of y at the first estimate. With B known, the covariances
    of the groups are pooled. An unknown B shows in how they differ, so then each is matched.
    """

    def __init__(
        self, model: Model, observed: Observed, anchor: Point, method: str, covariance_weight: float | None
    ) -> None:
        self.model, self.shares, self.anchor, self._method = model, observed.shares, anchor, method
        self._pooled = model.B_structure is None
        mean, covariance = observed.moments
        self._target = Moments(mean, self._pool(covariance))
        n, groups, eye = model.n, len(mean), identity(model.n, mean)
        rows, columns = torch.triu_indices(n, n, device=mean.device)
        self._places, self._entry_weights = rows * n + columns, (1 - 0.5 * (rows == columns).to(mean)).sqrt()

        level = (self.shares @ diagonal(covariance)).mean()
        if covariance_weight is None:
            metric = self._metric(observed, level)
            of_mean, of_covariance = metric + (1e3 * observed.eps) ** 2 * eye, self._pool(metric)
            self._of_mean, self._of_covariance = (
                invert_lower(torch.linalg.cholesky(matrix)) for matrix in (of_mean, of_covariance)
            )
        else:
            self._of_mean = eye * math.sqrt((1 - covariance_weight) / 2) / level
            self._of_covariance = eye * covariance_weight**0.25 / level.sqrt()

        outputs = groups * n + len(rows) * (1 if self._pooled else groups)
        ill_conditioned = not self._pooled or (
            (covariance_weight is not None or method == "taylor") and n <= 12
        )
        self._batch = max(_BATCH_ELEMENTS // (groups * n * max(NODE_COUNT // 3, n)), 1)
        if ill_conditioned and outputs * model.count(groups) <= _LARGEST_JACOBIAN:
            self.residual_batch = self._batch

    def _metric(self, observed: Observed, level: Tensor) -> Tensor:
        """Each group's covariance at the first estimate, widened by the error that the moments may have."""
        metric = moments_to_fit(*self._arguments(self.anchor), None).covariance
        if not self._pooled:
            metric = (metric + observed.moments.covariance) / 2
        # Without a least width, whitening very concentrated rows magnifies rounding until a search stalls.
        error = 4 * self.model.n**0.5 * observed.error + max(100 * observed.eps * self.model.n, 1e-5) * level
        # The Taylor variance along the mean is wrong by as much as its own size.
        return metric + (error + level * (self._method == "taylor")) * identity(self.model.n, metric)

    def _pool(self, covariances: Tensor) -> Tensor:
        if not self._pooled:
            return covariances
        return torch.einsum("g,...gij->...ij", self.shares, covariances).unsqueeze(-3)

    def _arguments(self, point: Point) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        B, matrix = self.model.B(point.B), point.covariance.dense(self.model.floor(point))
        c = matrix.new_ones(()) if self.model.family.has_c else None
        return point.loc, matrix.unsqueeze(-3), None if B is None else B.unsqueeze(-3), c

    def _weigh(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """The residuals, as a linear function of the errors in the moments."""
        gains = self.shares.sqrt()[:, None]
        white = self._of_covariance @ covariance @ self._of_covariance.mT
        entries = white.flatten(-2).index_select(-1, self._places) * self._entry_weights
        parts = (matvec(self._of_mean, mean) * gains, entries if self._pooled else entries * gains)
        return torch.cat([part.flatten(-2) for part in parts], -1)

    def residuals(self, point: Point) -> Tensor:
        arguments = self._arguments(point)
        if self._method == "exact":
            mean, covariance = moments_to_fit(*arguments, self.shares if self._pooled else None)
        else:
            mean, covariance = taylor_moments(*arguments)
            covariance = self._pool(covariance)
        residuals = self._weigh(mean - self._target.mean, covariance - self._target.covariance)
        if not self.model.shrinkage:
            return residuals
        # Half their square is the symmetrised divergence between Σ and the isotropic matrix of its trace.
        matrix = arguments[1].squeeze(-3)
        lower = torch.linalg.cholesky(matrix / diagonal(matrix).mean(-1)[..., None, None])
        pull = (lower - invert_lower(lower).mT).flatten(-2) * math.sqrt(self.model.odds / 2)
        return torch.cat([residuals, pull, self.model.diagonal_pull(point)], -1)

    def terms(self, point: Point) -> Iterator[Tensor]:
        yield self.residuals(point).square().sum() / 2

    def tolerances(self) -> tuple[float, float]:
        return self.model.tolerance**2, self.model.tolerance

    def score_covariance(self, point: Point, sample: Sample) -> Tensor:
        """The covariance, over the rows, of one row's effect on the gradient in the chart about ``point``."""
        chart = self.chart(point)
        slopes = jacobian(lambda x: self.residuals(chart.at(x)), chart.origin, self._batch)
        with torch.enable_grad():
            errors = [
                moment.new_zeros(len(slopes), *moment.shape).requires_grad_() for moment in self._target
            ]
            weighed = self._weigh(*errors)
            of_mean, of_covariance = torch.autograd.grad(weighed, errors, slopes[:, : weighed.shape[-1]])
        offsets = sample.rows - per_row(self._target.mean, sample.codes)
        total = slopes.new_zeros(len(slopes), len(slopes))
        for group, share in enumerate(self.shares):
            linear = of_mean[:, group] / share
            square = (of_covariance[:, 0] if self._pooled else of_covariance[:, group] / share).flatten(1)
            mean = torch.zeros_like(total[0])
            for index in (sample.codes == group).nonzero()[:, 0].split(2**22 // square.shape[1] + 1):
                part, weights = offsets[index], sample.weights[index]
                scores = part @ linear.T + (part[:, :, None] * part[:, None]).flatten(1) @ square.T
                total, mean = total + scores.T * weights @ scores, mean + weights @ scores
            total = total - torch.outer(mean, mean) / share
        return total


def match(
    model: Model, observed: Observed, method: str, covariance_weight: float | None, tick: Callable[[], object]
) -> tuple[MomentLoss, Outcome]:
    """The best match that is found from the first estimates."""
    moments, shares = observed.moments, observed.shares
    guesses: list = [None]
    if model.B_structure is not None:
        model = replace(model, B_scale=1 / float(diagonal(moments.second_moment).sum(-1).max()))
        guesses = starts.denominators(model, moments, shares)
    points = [starts.from_moments(model, moments, shares, B) for B in guesses]
    loss = MomentLoss(model, observed, points[0], method, covariance_weight)
    outcomes: list[Outcome] = []
    for point in points:
        best = min((outcome.value for outcome in outcomes), default=math.inf)
        outcomes.append(descend(loss, point, tick, best))
        # Two starts that end at the same value have very likely found the best.
        if outcomes[-1].value < _PERFECT or math.isclose(outcomes[-1].value, best, rel_tol=1e-6):
            break
    return loss, min(outcomes, key=lambda outcome: outcome.value)
