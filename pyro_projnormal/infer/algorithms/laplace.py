"""Variational Laplace: a Gaussian whose shape is the inverse Hessian, and whose mean maximises the ELBO.

The mode is no place for the mean. With a latent for each row it lies at an absurd scale, and in a hierarchy
in the neck of a funnel. So each round measures the Hessian H, and then minimises the potential averaged over
a few fixed draws from N(0, H⁻¹), as deterministic ADVI does (Giordano, Ingram and Broderick 2024). That
average has the gradient of the nested Laplace objective, potential + ½ log det H, so no scale runs away.

With H held, a round moves a scale only part of the way, as a step of EM does. Anderson acceleration
extrapolates from the last two rounds.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...optimise import Probe, Root, least_curvatures, minimise, remeasure

# Anderson acceleration goes at most this many times the last move further.
_LONGEST_EXTRAPOLATION = 3.0
# The curvature of the hyperparameters can pass through 0, so their widths may only triple in a round.
_LEAST_CURVATURE = 0.1


class Potential(Protocol):
    """A negative log density.

    Attributes:
        latents: how many of the first entries of its vector are random. The rest are only optimised.
        low_precision: whether it is computed in less than float64.
    """

    latents: int
    low_precision: bool

    def around(self, x: Tensor, offsets: Tensor, differentiate: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """The values at x plus each row of offsets, their gradients in the offsets, and the sum of their
        gradients in x. The rows may be shorter than x. A value is infinite where there is no density."""


class Gaussian(NamedTuple):
    """A Gaussian with the covariance R(I + F'F)R'.

    Attributes:
        loc: the mean, followed by the entries that are only optimised.
        root: R, followed by the scale of those entries.
        factor: F, which has a few rows or none.
    """

    loc: Tensor
    root: Root
    factor: Tensor

    @classmethod
    def independent(cls, loc: Tensor, width: float, latents: int) -> "Gaussian":
        """A Gaussian with one standard deviation and no correlations."""
        return cls(loc, Root.of_diagonal(torch.full_like(loc, width)), loc.new_zeros(0, latents))

    def std(self) -> Tensor:
        """The marginal standard deviations."""
        root = self.root.leading(self.factor.shape[1])
        return (root.marginal().square() + root.matvec(self.factor).square().sum(0)).sqrt()

    def whitening(self) -> Callable[[Tensor], Tensor]:
        """The linear map from rows of standard normal noise to draws about the mean."""
        root = self.root.leading(self.factor.shape[1])
        if not len(self.factor):
            return root.matvec
        directions, widths = self.wide_directions()
        return lambda noise: root.matvec(noise + ((noise @ directions.T) * (widths - 1)) @ directions)

    def wide_directions(self) -> tuple[Tensor, Tensor]:
        """The eigenvectors of I + F'F that F spans, as rows, and the roots of their eigenvalues."""
        _, lengths, directions = torch.linalg.svd(self.factor, full_matrices=False)
        return directions, (1 + lengths.square()).sqrt()

    def log_det(self) -> Tensor:
        """Half the log determinant of the covariance."""
        return (
            self.root.diagonal()[: self.factor.shape[1]].log().sum() + self.wide_directions()[1].log().sum()
        )

    def loss(self, potential: Potential, noise: Tensor) -> float:
        """The negative ELBO up to a constant, from rows of standard normal noise and their opposites."""
        values = potential.around(self.loc, self.whitening()(torch.cat([noise, -noise])), False)[0]
        return float(values.mean() - self.log_det())

    def low_rank(self, rank: int) -> "Gaussian":
        """The same with a diagonal for R's dense block, whose widest directions join an F of this rank."""
        size = self.factor.shape[1]
        first = self.root.first_dense
        root = self.root.leading(size)
        unit = root.conditional()[first:]
        dense = root.dense / unit[:, None]
        basis, widths, _ = torch.linalg.svd(dense)
        widest = (basis * (widths.square() - 1).clamp(min=0).sqrt()).T[:rank]
        factor = torch.cat([self.factor[:, :first], self.factor[:, first:] @ dense.T], 1)
        rows = torch.cat([pad(widest, (size - len(unit), 0)), factor])
        _, lengths, directions = torch.linalg.svd(rows, full_matrices=False)
        rest = Root.of_diagonal(torch.cat([unit, self.root.dense.diagonal()[len(unit) :]]))
        root = rest._replace(blocks=self.root.blocks + rest.blocks)
        return Gaussian(self.loc, root, (lengths[:, None] * directions)[:rank])


def probe_at(potential: Potential, x: Tensor, widest: Tensor, stop: int = 0) -> Probe:
    """The means to measure the Hessian at x. It is cheaper to move only the entries before ``stop``."""

    def gradients(offsets: Tensor) -> Tensor:
        """The gradient at x plus each offset, and NaN where there is no density."""
        values, result, _ = potential.around(x, offsets)
        return result.where(values.isfinite()[:, None], math.nan)

    return Probe(gradients, potential.low_precision, widest.to(x), (stop, potential.latents))


def fit_laplace(
    potential: Potential,
    start: Tensor,
    root: Root,
    *,
    probe: Callable[[Tensor], Probe] | None = None,
    groups: Tensor | None = None,
    scales: Tensor | None = None,
    split: int | None = None,
    pairs: int = 8,
    tolerance: float = 0.1,
    enough: float = -math.inf,
    max_rounds: int = 25,
    steps: int = 20,
    first_step: float = 10.0,
) -> tuple[Gaussian, bool]:
    """The best Gaussian found, and whether it is within about ``tolerance`` nats of a local optimum.

    Args:
        root: a first guess at the widths, with the structure that the covariance is to have.
        probe: the means to measure the Hessian at a point, if not the potential's own gradients.
        groups: numbers the random entries from 0. Those of a group share one factor on their widths, which
            the ELBO sets. By default each has its own.
        scales: marks the entries on which the others' spread depends, whose moves are extrapolated.
        split: where the hyperparameters begin: the last entries, whose curvature may be negative on the way.
        pairs: how many opposite pairs of draws estimate the ELBO.
        enough: a round that gains fewer nats is the last, however far the scales may have to go.
        steps: the most steps of L-BFGS in a round.
        first_step: the longest first step of a round, in standard deviations.
    """
    size = potential.latents
    probe = probe or (lambda x: probe_at(potential, x, torch.full_like(x, 1e6)))
    if groups is None:
        groups = torch.arange(size, device=start.device)
    if scales is None:
        scales = torch.zeros_like(start, dtype=torch.bool)
    noise = _stratified_noise(pairs, size).to(start)

    def measured(x: Tensor, root: Root, least: float) -> _Elbo:
        """The objective about x, with the Hessian measured there and the best widths."""
        elbo = _Elbo(potential, x, remeasure(probe(x), root, split, least), noise, groups)
        return elbo.with_best_widths(elbo.origin)

    elbo = measured(start, root, 0.0)
    failures = 0
    extrapolated = False
    converged = False
    previous: tuple[Tensor, Tensor] | None = None
    best = (elbo, elbo.origin)
    lowest = elbo(elbo.origin)[0]
    if not math.isfinite(lowest):
        max_rounds = 0
    precision = tolerance / 4
    if scales.any():  # Their steps are extrapolated, which magnifies any error.
        precision = tolerance / 20
    for _ in range(max_rounds):
        end = minimise(elbo, elbo.origin, tolerance=precision, max_iterations=steps, first_step=first_step)
        x, root = elbo.estimate(end.x)
        gain = lowest - end.value
        if gain > 0:
            best = (elbo, end.x)
            lowest = end.value
        step = (x - elbo.mean) * scales
        widths = root.marginal()
        if previous:
            ahead = _anderson(x, step, *previous, widths)
            remaining = ahead
        else:  # Until two rounds have shown the pace, a step may be a small part of the way.
            ahead = 0 * step
            remaining = _LONGEST_EXTRAPOLATION * step
        left = float((remaining * step / widths**2).sum().abs()) / 2  # The nats that are left to gain.
        if gain > tolerance / 4:
            failures = 0
        else:
            failures += 1
        level = abs(gain) < 2 * tolerance and left < tolerance
        is_worse = not gain > -tolerance  # The extrapolation overshot, or the new Hessian is a poorer one.
        if level or gain < enough or failures == 3 or (is_worse and not extrapolated):
            converged = end.converged or (end.iterations == steps and (level or gain < enough))
            break
        previous = x, step
        if is_worse:
            x, root = best[0].estimate(best[1])
            ahead = 0 * step
            previous = None
        extrapolated = bool(ahead.any())
        elbo = measured(x + ahead, root, _LEAST_CURVATURE)
    elbo = best[0].with_best_widths(best[1])
    return Gaussian(elbo.mean, elbo.root, start.new_zeros(0, size)), converged


def with_low_rank(gaussian: Gaussian, potential: Potential, probe: Probe, rank: int) -> Gaussian:
    """A Gaussian widened along the directions that its block-diagonal root holds most too tightly."""
    root = gaussian.root.leading(potential.latents)
    curvatures, directions = least_curvatures(probe, root, rank)
    # A direction can be flat at the mean and steep further out, so the widths are halved until the
    # potential rises over one of them by no more than twice what a Gaussian's does.
    widths = curvatures.clamp(1e-6, 1).rsqrt()
    columns = root.matvec(directions)
    while (widths > 1).any():
        offsets = widths[:, None] * columns
        values = potential.around(gaussian.loc, torch.cat([0 * offsets[:1], offsets, -offsets]), False)[0]
        too_wide = ~(values[1:].view(2, -1).mean(0) - values[0] < 1) & (widths > 1)
        if not too_wide.any():
            break
        widths = widths.where(~too_wide, widths / 2)
    return gaussian._replace(factor=directions * (widths.square() - 1).clamp(min=0).sqrt()[:, None])


class _Elbo:
    """The negative ELBO over fixed draws, as an objective.

    Its vector holds a shift of the mean and then each group's log factor on the widths, in units in which
    the curvature is about 1.
    """

    def __init__(self, potential: Potential, mean: Tensor, root: Root, noise: Tensor, groups: Tensor) -> None:
        self.mean = mean
        self.root = root
        self._potential = potential
        self._groups = groups
        self._noise = torch.cat([noise, -noise])
        self._counts = groups.bincount().to(mean)
        self._unit = (2 * self._counts).rsqrt()
        self.origin = mean.new_zeros(len(mean) + len(self._counts))
        self._last: tuple[Tensor, tuple[float, Tensor]] | None = None

    def estimate(self, v: Tensor) -> tuple[Tensor, Root]:
        """The mean and the root that a vector stands for."""
        size = len(self.mean)
        factors = pad((v[size:] * self._unit)[self._groups], (0, size - len(self._groups))).exp()
        return self.mean + self.root.matvec(v[:size]), self.root.scaled(factors)

    def __call__(self, v: Tensor) -> tuple[float, Tensor]:
        if self._last is None or not torch.equal(v, self._last[0]):
            mean, root = self.estimate(v)
            root = root.leading(len(self._groups))
            values, gradients, summed = self._potential.around(mean, root.matvec(self._noise))
            by_width = (root.rmatvec(gradients) * self._noise).mean(0) - 1
            by_group = torch.zeros_like(self._unit).index_add(0, self._groups, by_width) * self._unit
            gradient = torch.cat([self.root.rmatvec(summed) / len(self._noise), by_group])
            value = float(values.mean() - root.diagonal().log().sum())
            if not gradient.isfinite().all():
                value = math.inf
            self._last = v, (value, gradient)
        return self._last[1]

    def with_best_widths(self, v: Tensor, tolerance: float = 1.5, max_iterations: int = 30) -> "_Elbo":
        """The objective about v, with each width moved to within a factor ``tolerance`` of its best.

        A width that is far too narrow costs only its logarithm, which a tolerance in nats would miss. At
        the best width, the curvature averaged over the draws is 1 in its units. It goes as the square of
        the width for a Gaussian, and as the fourth power in a curved valley, so a step takes a cube root.
        """
        value, gradient = self(v)
        pace = 1.0
        for _ in range(max_iterations):
            if math.isfinite(value):
                curvature = 1 + gradient[len(self.mean) :] / (self._unit * self._counts)
                step = -pace * curvature.clamp(math.exp(-3), math.exp(6)).log() / 3
                if step.abs().max() < math.log(tolerance) * 2 / 3:
                    break
            else:
                step = -torch.ones_like(self._unit)
            trial = v + pad(step / self._unit, (len(self.mean), 0))
            reached, slope = self(trial)
            if reached < value or not math.isfinite(value):
                v = trial
                value = reached
                gradient = slope
            else:
                pace /= 3
        moved = copy.copy(self)
        moved.mean, moved.root = self.estimate(v)
        units = pad(moved.root.diagonal() / self.root.diagonal(), (0, len(self._unit)), value=1.0)
        moved._last = self.origin, (value, gradient * units)
        return moved


def _anderson(x: Tensor, step: Tensor, last_x: Tensor, last_step: Tensor, widths: Tensor) -> Tensor:
    """How much further the mean has to go, from two rounds' ends and their steps in the scales."""
    change = (last_step - step) / widths
    factor = float((step / widths) @ change / (change @ change + 1e-30))
    if factor < -1:  # The steps are growing, and the way is still forward.
        factor = 1.0
    ahead = min(max(factor, -0.5), _LONGEST_EXTRAPOLATION) * (x - last_x)
    return ahead / (ahead * (step != 0)).abs().max().clamp(min=1) * step.any()


def _stratified_noise(count: int, size: int) -> Tensor:
    """Rows of normal noise whose columns each hold evenly spaced quantiles, and have a mean square of 1.

    If there are enough rows the columns are also orthogonal, so that the mean of a quadratic is exact.
    """
    levels = torch.special.ndtri(0.5 + (torch.arange(count) + 0.5) / (2 * count))
    noise = levels[torch.rand(count, size).argsort(0)] * torch.randn(count, size).sign()
    if count >= size:
        left, _, right = torch.linalg.svd(noise, full_matrices=False)
        noise = left @ right
    return noise / noise.square().mean(0).sqrt()
