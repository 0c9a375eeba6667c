"""The moment-matching loss, and the search for its minimum."""

import math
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
from .descent import Loss, SearchResult, Tick, descend
from .model import Model, Point
from .moments import TargetMoments
from .sample import Sample, Shard, per_row
from .starts import guess_B, start_from_moments

# Levenberg-Marquardt is used up to a Jacobian of 32 MB. It is taken in batches that stay in the cache.
_LARGEST_JACOBIAN = 4_000_000
_BATCH_ELEMENTS = 400_000
# With as many parameters as moments, the match solves equations. Up to this many, their Jacobian costs less
# than the 30 gradients of a descent.
_LARGEST_ROOT = 200
# A loss below this is a perfect match, and no other start need be tried.
_PERFECT = 1e-14


class MomentLoss(Loss):
    """½‖r‖², where r holds the weighted errors of the means and of the covariances.

    By default both are whitened by the covariance of y at the first estimate. With B known, the covariances
    of the groups are pooled. An unknown B shows in how they differ, so then each is matched.
    """

    def __init__(self, model: Model, target: TargetMoments, anchor: Point) -> None:
        self.model = model
        self.shares = target.shares
        self.anchor = anchor
        method = model.method
        covariance_weight = model.covariance_weight
        self._pooled = model.B_structure is None
        mean, covariance = target.moments
        self._target = Moments(mean, self._pool(covariance))
        n = model.n
        groups = len(mean)
        eye = identity(model.n, mean)
        rows, columns = torch.triu_indices(n, n, device=mean.device)
        self._upper = rows * n + columns
        self._entry_weights = (1 - 0.5 * (rows == columns).to(mean)).sqrt()

        level = (self.shares @ diagonal(covariance)).mean()
        if covariance_weight is None:
            metric = self._metric(target, level)
            of_mean = metric + (1e3 * target.eps) ** 2 * eye
            of_covariance = self._pool(metric)
            self._of_mean, self._of_covariance = (
                invert_lower(torch.linalg.cholesky(matrix)) for matrix in (of_mean, of_covariance)
            )
        else:
            self._of_mean = eye * math.sqrt((1 - covariance_weight) / 2) / level
            self._of_covariance = eye * covariance_weight**0.25 / level.sqrt()

        outputs = groups * n + len(rows) * len(self._target.covariance)
        ill_conditioned = not self._pooled or (
            (covariance_weight is not None or method == "taylor") and n <= 12
        )
        self._batch = max(_BATCH_ELEMENTS // (groups * n * max(NODE_COUNT // 3, n)), 1)
        if ill_conditioned and outputs * model.count(groups) <= _LARGEST_JACOBIAN:
            self.residual_batch = self._batch
        elif (
            outputs - (not model.family.has_c) <= model.count(groups) <= _LARGEST_ROOT and not model.shrinkage
        ):
            self.root_batch = self._batch

    def _metric(self, target: TargetMoments, level: Tensor) -> Tensor:
        """Each group's covariance at the first estimate, widened by the error that the moments may have."""
        metric = moments_to_fit(*self._arguments(self.anchor), None).covariance
        if not self._pooled:
            metric = (metric + target.moments.covariance) / 2
        # Without a least width, whitening very concentrated rows magnifies rounding until a search stalls.
        error = 4 * self.model.n**0.5 * target.error + max(100 * target.eps * self.model.n, 1e-5) * level
        # The Taylor variance along the mean is wrong by as much as its own size.
        return metric + (error + level * (self.model.method == "taylor")) * identity(self.model.n, metric)

    def _pool(self, covariances: Tensor) -> Tensor:
        """The groups' covariances, averaged into one if they are matched together."""
        if not self._pooled:
            return covariances
        return torch.einsum("g,...gij->...ij", self.shares, covariances).unsqueeze(-3)

    def _arguments(self, point: Point) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        """μ, Σ, B and c, with a dimension that broadcasts over the groups."""
        B = self.model.B(point.B)
        matrix = point.covariance.dense(self.model.floor(point))
        if self.model.family.has_c:
            c = matrix.new_ones(())
        else:
            c = None
        if B is not None:
            B = B.unsqueeze(-3)
        return point.loc, matrix.unsqueeze(-3), B, c

    def _weighted_errors(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """The residuals, as a linear function of the errors in the moments."""
        gains = self.shares.sqrt()[:, None]
        white = self._of_covariance @ covariance @ self._of_covariance.mT
        entries = white.flatten(-2).index_select(-1, self._upper) * self._entry_weights
        if not self._pooled:
            entries = entries * gains
        parts = (matvec(self._of_mean, mean) * gains, entries)
        return torch.cat([part.flatten(-2) for part in parts], -1)

    def residuals(self, point: Point) -> Tensor:
        """The weighted errors of the moments, followed by those of any shrinkage penalty."""
        arguments = self._arguments(point)
        if self.model.method == "exact":
            pooled_by = None
            if self._pooled:
                pooled_by = self.shares
            mean, covariance = moments_to_fit(*arguments, pooled_by)
        else:
            mean, covariance = taylor_moments(*arguments)
            covariance = self._pool(covariance)
        residuals = self._weighted_errors(mean - self._target.mean, covariance - self._target.covariance)
        if not self.model.shrinkage:
            return residuals
        # Half their square is the symmetrised divergence between Σ and the isotropic matrix of its trace.
        matrix = arguments[1].squeeze(-3)
        lower = torch.linalg.cholesky(matrix / diagonal(matrix).mean(-1)[..., None, None])
        pull = (lower - invert_lower(lower).mT).flatten(-2) * math.sqrt(self.model.penalty_weight / 2)
        return torch.cat([residuals, pull, self.model.diagonal_penalty(point)], -1)

    def at(self, point: Point) -> Tensor:
        """Half the sum of the squared residuals."""
        return self.residuals(point).square().sum() / 2

    def tolerances(self) -> tuple[float, float]:
        """The tolerance is relative, down to a loss of its own square."""
        return self.model.tolerance**2, self.model.tolerance

    def score_covariance(self, point: Point, sample: Sample) -> Tensor:
        """The covariance, over the rows, of one row's effect on the gradient in the chart about ``point``."""
        chart = self.chart(point)
        slopes = jacobian(lambda x: self.residuals(chart.at(x)), chart.origin, self._batch)
        with torch.enable_grad():
            errors = [
                moment.new_zeros(len(slopes), *moment.shape).requires_grad_() for moment in self._target
            ]
            weighted = self._weighted_errors(*errors)
            of_mean, of_covariance = torch.autograd.grad(weighted, errors, slopes[:, : weighted.shape[-1]])
        shares = self.shares[:, None, None]
        linear = of_mean.transpose(0, 1) / shares
        square = of_covariance.transpose(0, 1).flatten(2)
        if not self._pooled:
            square = square / shares
        parts = sample.each(_score_sums, self._target.mean, linear, square)
        products, sums = (torch.stack(part).sum(0) for part in zip(*parts, strict=True))
        return products - sums.T / self.shares @ sums


def _score_sums(shard: Shard, means: Tensor, linear: Tensor, square: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted sum of the scores' outer products, and that of the scores in each group."""
    offsets = shard.rows - per_row(means, shard.codes)
    size = linear.shape[1]
    products = means.new_zeros(size, size)
    sums = means.new_zeros(len(means), size)
    for group, of_square in enumerate(square.expand(len(means), -1, -1)):
        for index in (shard.codes == group).nonzero()[:, 0].split(2**22 // square.shape[-1] + 1):  # 32 MB.
            part = offsets[index]
            weights = shard.weights[index]
            scores = part @ linear[group].T + (part[:, :, None] * part[:, None]).flatten(1) @ of_square.T
            products += scores.T * weights @ scores
            sums[group] += weights @ scores
    return products, sums


def match(
    model: Model, target: TargetMoments, tick: Tick, start: Point | None = None
) -> tuple[MomentLoss, SearchResult]:
    """The best match that is found from ``start``, or else from the first estimates."""
    moments = target.moments
    shares = target.shares
    if model.B_structure is None:
        points = [start_from_moments(model, moments, shares)]
    else:
        model = replace(model, B_scale=1 / float(diagonal(moments.second_moment).sum(-1).max()))
        points = [start_from_moments(model, moments, shares, B) for B in guess_B(model, moments, shares)]
    loss = MomentLoss(model, target, points[0])
    descents: list[SearchResult] = []
    if start is not None:
        points = [start]
    for point in points:
        best = min((descent.value for descent in descents), default=math.inf)
        descents.append(descend(loss, point, tick, best))
        # Two starts that end at the same value have very likely found the best.
        if descents[-1].value < _PERFECT or math.isclose(descents[-1].value, best, rel_tol=1e-6):
            break
    return loss, min(descents, key=lambda descent: descent.value)
