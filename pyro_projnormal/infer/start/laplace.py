"""A Gaussian for the posterior: the curvature gives its shape, and the ELBO its centre.

A joint mode is no centre. With a latent per row it lies at an absurd scale, and in a hierarchy in the neck
of a funnel. So each round measures the Hessian H, and then minimises the energy averaged over a few fixed,
opposite draws from N(0, H⁻¹). That average has the gradient of the nested Laplace objective,
energy + ½ log det H, in every coordinate, and so needs no list of which latents are scales.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...optimise import Root, Round, remeasure, signs, softest
from ..tracing import Energy
from .descent import first_root, in_rounds, probe_at, stops, work
from .roles import Roles

_ROUNDS = 25
# The last coordinates each learn their own width. The others share one with their site.
_OWN_WIDTHS = 32
# Between rounds, the spread of the outer coordinates may grow threefold. Their curvature can pass through 0.
_LEAST_OUTER_CURVATURE = 0.1
# The spread along a column is checked at this many standard deviations.
_CHECKED_AT = 1.5
# Four pairs of draws cost little more than one where a gradient handles fewer numbers than this.
_CHEAP_GRADIENT = 100_000


class Spread(NamedTuple):
    """A Gaussian over the latent coordinates, with covariance RR' + F'F, at some values of the params.

    Attributes:
        x: its mean, and then the params.
        root: R, with further entries for the params that only give their scale.
        factor: F, a few rows.
    """

    x: Tensor
    root: Root
    factor: Tensor

    @classmethod
    def independent(cls, x: Tensor, width: Tensor, latents: int) -> "Spread":
        """A Gaussian with no correlations."""
        return cls(x, Root.of_diagonal(width.expand_as(x), 0), x.new_zeros(0, latents))

    def whitening(self) -> Callable[[Tensor], Tensor]:
        """The map from standard normal noise to draws about the mean."""
        root = self.root.leading(self.factor.shape[1])
        if not len(self.factor):
            return root.push
        directions, widths = self.soft_directions()
        return lambda noise: root.push(noise + ((noise @ directions.T) * (widths - 1)) @ directions)

    def soft_directions(self) -> tuple[Tensor, Tensor]:
        """F as orthonormal rows, and the spread along them, in the units of R. With an F, R is diagonal."""
        within = self.factor / self.root.diagonal()[: self.factor.shape[1]]
        _, lengths, directions = torch.linalg.svd(within, full_matrices=False)
        return directions, (1 + lengths.square()).sqrt()

    def log_det(self) -> Tensor:
        """Of the root of the covariance."""
        result = self.root.diagonal()[: self.factor.shape[1]].log().sum()
        return result + self.soft_directions()[1].log().sum() if len(self.factor) else result

    def loss(self, energy: Energy, noise: Tensor) -> float:
        """The negative ELBO up to a constant, from standard normal noise and its opposite."""
        return float(
            energy.values(self.x, self.whitening()(torch.cat([noise, -noise]))).mean() - self.log_det()
        )

    def draw(self, energy: Energy) -> Tensor:
        """A random point, or the mean if the model cannot be evaluated there."""
        offset = self.whitening()(torch.randn(1, energy.latents).to(self.x))
        offset = offset[0] * energy.values(self.x, offset).isfinite()
        return self.x + torch.nn.functional.pad(offset, (0, len(self.x) - len(offset)))

    def limited(self, rank: int) -> "Spread":
        """The nearest Gaussian whose covariance is diagonal plus this rank, if it has more."""
        size = self.factor.shape[1]
        root = self.root.leading(size)
        if rank >= size and not len(root.unit):
            return self
        unit, first = root.conditional(), len(root.unit)
        basis, widths, _ = torch.linalg.svd(root.block / unit[first:, None])
        soft = (basis * (widths.square() - 1).clamp(min=0).sqrt()).T[:rank]
        rows = torch.cat([torch.nn.functional.pad(soft, (first, 0)), self.factor / unit])
        _, lengths, directions = torch.linalg.svd(rows, full_matrices=False)
        whole = torch.cat([unit, self.root.diagonal()[size:]])
        return Spread(self.x, Root.of_diagonal(whole, 0), (lengths[:, None] * directions * unit)[:rank])


class GaussianDescent:
    """Fits a Gaussian to exp(−energy), from the energy's present point.

    Args:
        dense: whether to measure the whole Hessian. Otherwise memory is linear in the coordinates.
    """

    def __init__(self, energy: Energy, roles: Roles, dense: bool) -> None:
        self._energy, self._roles, self._size = energy, roles, energy.latents
        self._x = x = energy.flatten()
        self._loosest = roles.loosest(energy.names, True)
        self._inner, self._ends = stops(energy, roles)
        cheap = work(energy) <= _CHEAP_GRADIENT and energy.program.vectorises
        noise = signs(4 if cheap else 2 if work(energy) <= 20 * _CHEAP_GRADIENT else 1, self._size, like=x)
        self._noise = torch.cat([noise, -noise])

        sizes = torch.tensor(energy.sizes, device=x.device)
        groups = torch.arange(len(sizes), device=x.device).repeat_interleave(sizes)[: self._size]
        own = min(_OWN_WIDTHS, self._size if self._size <= _OWN_WIDTHS else self._size - self._inner)
        groups[self._size - own :] = len(sizes) + torch.arange(own, device=x.device)
        _, self._groups, counts = groups.unique(return_inverse=True, return_counts=True)
        self._width_unit = (2 * counts.to(x)).rsqrt()
        self._root = first_root(energy, x, dense)
        self._last: tuple[Tensor, tuple[float, Tensor]] | None = None

    def fit(self, gain: float, rounds: int = _ROUNDS) -> tuple[Spread, bool]:
        """The best Gaussian found, and whether a round had come to gain less than ``gain`` nats."""
        origin = self._x.new_zeros(len(self._x) + len(self._width_unit))
        self._measure(0.0)
        best, best_value = (self._x, self._root), self._objective(origin)[0]
        converged = False

        def settled(done: Round) -> bool:
            nonlocal best, best_value, converged
            # A Hessian with no scale in it changes little as the mean moves, so a larger gain may be the last.
            enough = gain if self._roles.scales or done.number or not done.end.converged else 10 * gain
            converged = best_value - done.end.value < enough
            if done.end.value < best_value:
                best, best_value = self._at(done.end.x), done.end.value
            return converged or done.number + 1 >= rounds

        def move(v: Tensor) -> None:
            self._x, self._root = self._at(v)
            self._measure(_LEAST_OUTER_CURVATURE)

        if rounds and math.isfinite(best_value):
            reach = math.sqrt(self._energy.program.rows)
            in_rounds(
                self._objective, len(origin), move, settled, reach=reach, tolerance=gain / 4, like=origin
            )
        self._x, self._root = best
        return Spread(*best, origin.new_zeros(0, self._size)), converged

    def with_softest(self, rank: int) -> Spread:
        """The fitted Gaussian, widened along the directions that a diagonal holds too tightly."""
        root = self._root.leading(self._size)
        curvatures, directions = softest(probe_at(self._energy, self._x, self._loosest), root, rank)
        widths = curvatures.clamp(1e-6, 1).rsqrt()
        columns = root.push(directions)
        widths = widths * self._shrinkage(columns * widths[:, None])
        return Spread(self._x, self._root, columns * (widths.square() - 1).clamp(min=0).sqrt()[:, None])

    def _at(self, v: Tensor) -> tuple[Tensor, Root]:
        """The mean and the root, for whitened changes in the mean and in the log widths."""
        z, log_widths = v[: len(self._x)], (v[len(self._x) :] * self._width_unit)[self._groups]
        return self._x + self._root.push(z), self._scaled(log_widths.exp())

    def _scaled(self, factors: Tensor) -> Root:
        return self._root.scaled(torch.nn.functional.pad(factors, (0, len(self._x) - self._size), value=1.0))

    def _objective(self, v: Tensor) -> tuple[float, Tensor]:
        """The negative ELBO over the fixed draws."""
        if self._last is not None and torch.equal(v, self._last[0]):
            return self._last[1]
        root = self._root.leading(self._size)
        log_widths = (v[len(self._x) :] * self._width_unit)[self._groups]
        noise = self._noise * log_widths.exp()
        x = self._x + self._root.push(v[: len(self._x)])
        values, gradients, summed = self._energy.around(x, root.push(noise))
        value = float(values.mean() - log_widths.sum() - root.diagonal().log().sum())
        by_width = (root.pull(gradients) * noise).mean(0) - 1
        by_group = torch.zeros_like(self._width_unit).index_add(0, self._groups, by_width) * self._width_unit
        gradient = torch.cat([self._root.pull(summed) / len(noise), by_group])
        self._last = v, (value if gradient.isfinite().all() else math.inf, gradient)
        return self._last[1]

    def _measure(self, least: float) -> None:
        """Renew the root, and narrow it where the energy is far from quadratic, as along a curved valley."""
        probe = probe_at(self._energy, self._x, self._loosest)
        self._root, self._last = remeasure(probe, self._root, self._ends, self._inner, least), None
        first = len(self._root.unit)
        for low, high in ((max(self._inner, first), self._size), (first, self._inner)):
            if low < high and self._excess() > 2 + self._size / 10:
                columns = self._root.block[: high - first, low - first : high - first].T
                factors = self._shrinkage(torch.nn.functional.pad(columns, (first, 0)))
                self._root = self._scaled(
                    torch.nn.functional.pad(factors, (low, self._size - high), value=1.0)
                )
                self._last = None
        for _ in range(30):
            if self._excess() <= 10 + self._size:
                break
            self._root, self._last = self._scaled(torch.full_like(self._noise[0], 0.5)), None

    def _excess(self) -> float:
        """How much more the draws raise the energy than they would a quadratic."""
        origin = self._x.new_zeros(len(self._x) + len(self._width_unit))
        blurred = self._objective(origin)[0] + float(self._root.diagonal()[: self._size].log().sum())
        return blurred - self._energy(self._x)[0] - self._size / 2

    def _shrinkage(self, columns: Tensor) -> Tensor:
        """For each row, the best width along it, if the energy there is t²/2 plus a quartic."""
        factors, centre = torch.ones_like(columns[:, 0]), self._energy(self._x)[0]
        pending = torch.arange(len(columns), device=columns.device)
        for _ in range(10):
            steps = _CHECKED_AT * factors[pending, None] * columns[pending]
            rise = self._energy.values(self._x, torch.cat([steps, -steps])).view(2, -1).mean(0) - centre
            square = factors[pending].square()
            quartic = (rise - square * _CHECKED_AT**2 / 2).clamp(min=0) / _CHECKED_AT**4
            # The ELBO of a width w is best where square w² + 12 quartic w⁴ = 1.
            change = (2 / (square + (square.square() + 48 * quartic).sqrt())).sqrt().clamp(0.1, 1)
            factors[pending] *= change
            pending = pending[change < 0.3]
            if not len(pending):
                break
        return factors
