"""A Gaussian for the posterior: the curvature gives its shape, and the ELBO its centre.

A joint mode is no centre. With a latent per row it lies at an absurd scale, and in a hierarchy in the neck
of a funnel. So each round measures the Hessian H, and then minimises the energy averaged over a few fixed,
opposite draws from N(0, H⁻¹). That average has the gradient of the nested Laplace objective,
energy + ½ log det H, in every coordinate, and so no scale can run away, however it is written.

With H held, a round moves the scales only part of the way, as a step of EM does. So those that can be
recognised are then carried further by a secant rule, and the other latents are solved for again.
"""

import math

import torch
from torch import Tensor

from ...optimise import Probe, Root, Round, minimise, remeasure, softest
from ..model import FlatLoss, sites
from .descent import STEPS, block_size, first_root, gradient_cost, in_rounds, probe_at, stops
from .gaussian import Gaussian
from .roles import Roles

# With the secant rule most models take 2 to 8 rounds.
_ROUNDS = 25
# A start within this many nats a coordinate has about the posterior's curvature. Further off, training in the
# coordinates that it whitens can stall, and pass for converged.
_NEAR = 0.3
# The scales leap at most this many times their last move, and at most by a factor of e.
_LONGEST_LEAP = 6.0
# A kernel's length can have a second optimum, where the signal passes for noise. It is tried this far off, in
# logs, for up to this many lengths.
_ELSEWHERE, _MOST_TRIED = 1.5, 4
# The last coordinates each learn their own width. The others share one with their site.
_OWN_WIDTHS = 32
# Between rounds, the spread of the outer coordinates may grow threefold. Their curvature can pass through 0.
_LEAST_OUTER_CURVATURE = 0.1
# A width that meets under this curvature is tripled, up to this many times: enough to undo two rounds that
# each took its log as low as a round may.
_COLLAPSED, _REOPENINGS, _NARROWEST = 0.1, 15, -7.0
# The spread along a column is checked at this many standard deviations.
_CHECKED_AT = 1.5
# The Gaussian nearest to a Laplace distribution is this many of its scales wide.
_LAPLACE_WIDTH = math.sqrt(math.pi / 2)
# The fewest and the most pairs of draws, as far as this much work allows. A curved valley shows only in their
# tails, and the gradient of a scale is all in their noise.
_PAIRS, _PAIRS_IF_CURVED, _PAIRS_WITH_SCALES, _BLUR_WORK = (1, 2), (2, 12), (2, 16), 400_000


class GaussianDescent:
    """Fits a Gaussian to exp(−energy), from the energy's present point.

    Args:
        dense: whether to measure the whole Hessian. Otherwise memory is linear in the coordinates.
    """

    def __init__(self, energy: FlatLoss, roles: Roles, dense: bool) -> None:
        self._energy, self._roles, self._size = energy, roles, energy.latents
        self._x = x = energy.flatten()
        self._loosest = roles.loosest(energy.names, True)
        self._inner, self._ends = stops(energy, roles)
        fewest, most = (
            _PAIRS_WITH_SCALES if roles.scales else _PAIRS_IF_CURVED if roles.hyperparameters else _PAIRS
        )
        noise = _even_noise(int(min(max(_BLUR_WORK / gradient_cost(energy), fewest), most)), self._size).to(x)
        self._noise = torch.cat([noise, -noise])

        sizes = torch.tensor(energy.sizes, device=x.device)
        groups = torch.arange(len(sizes), device=x.device).repeat_interleave(sizes)[: self._size]
        own = min(_OWN_WIDTHS, self._size if self._size <= _OWN_WIDTHS else self._size - self._inner)
        groups[self._size - own :] = len(sizes) + torch.arange(own, device=x.device)
        _, self._groups, counts = groups.unique(return_inverse=True, return_counts=True)
        self._width_unit = (2 * counts.to(x)).rsqrt()
        self._root, self._origin = first_root(x, block_size(energy, dense)), x.new_zeros(len(x) + len(counts))
        self._reach = math.sqrt(energy.program.rows)
        self._is_scale = energy.marks(roles.scales.intersection(roles.hyperparameters))
        self._shapers = energy.marks(roles.lengthscales).nonzero()[:_MOST_TRIED, 0].tolist()
        self._last: tuple[Tensor, tuple[float, Tensor]] | None = None

    def fit(self, gain: float, rounds: int | None = None) -> tuple[Gaussian, bool]:
        """The best Gaussian found, and whether it is within about ``gain`` nats of a local optimum.

        Args:
            rounds: stop after this many, unless the first shows the start to be far off, and try no other
                optimum.
        """
        self._measure(0.0)
        value, converged = self._rounds(gain, _ROUNDS if rounds is None else rounds)
        pending = [] if rounds is not None else [(i, side) for i in self._shapers for side in (-1, 1)]
        for index, side in pending:
            best = self._x, self._root
            self._leap(side * _ELSEWHERE * (torch.arange(len(self._x), device=self._x.device) == index), gain)
            if self._objective(self._origin)[0] < value:
                value, converged = self._rounds(gain, _ROUNDS)
            else:
                self._x, self._root = best
        if gain > 1:
            self._reopen()
        return Gaussian(self._x, self._root, self._x.new_zeros(0, self._size)), converged

    def _reopen(self) -> None:
        """Widen any coordinate that a round left far too narrow: on many rows, that costs it little."""
        self._last = None
        value, gradient = self._objective(self._origin)
        for _ in range(_REOPENINGS):
            # The curvature of the energy in units of each width, which is 1 at the best width.
            curvature = gradient[len(self._x) :] / self._width_unit + 1
            narrow = (curvature.abs() < _COLLAPSED)[self._groups]
            if not narrow.any():
                break
            before, self._root, self._last = self._root, self._scaled(1 + 2 * narrow.to(self._x)), None
            reached, gradient = self._objective(self._origin)
            if not reached < value:
                self._root, self._last = before, None
                break
            value = reached

    def _rounds(self, gain: float, most: int) -> tuple[float, bool]:
        """Descend from the present Gaussian, and keep the best. Returns its loss, and whether it settled."""
        best, lowest = (self._x, self._root), self._objective(self._origin)[0]
        converged, failures, leap = False, 0, torch.zeros_like(self._x)
        previous: tuple[Tensor, Tensor] | None = None

        def settled(done: Round) -> bool:
            nonlocal best, lowest, converged, failures, leap, previous, most
            x, root = self._at(done.end.x)
            step, gained = (x - self._x) * self._is_scale, lowest - done.end.value
            if gained > _NEAR * self._size + 10 * gain:
                most = _ROUNDS
            would_repeat = gained <= 0 and self._x is best[0]
            widths = root.marginal()
            leap = _secant_leap(x, step, *previous, widths) if previous else 0 * step
            # Until two rounds have shown the pace, a step may be a small part of the way.
            left = float(((leap if previous else _LONGEST_LEAP * step) * step / widths**2).sum().abs()) / 2
            previous = x, step
            if gained > 0:
                best, lowest = (x, root), done.end.value
            if gained < -gain:
                leap, previous = 0 * step, None
            failures = 0 if gained > gain / 4 else failures + 1
            # A Hessian with no scale in it changes little as the mean moves, so a large gain may be the last.
            first = not (self._roles.scales or done.number) and done.end.converged
            level = abs(gained) < (10 if first else 2) * gain and left < gain / 2
            stuck = failures > 2 or (would_repeat and not left)
            converged = (level or stuck) if done.end.converged else level and done.end.iterations == STEPS
            return level or stuck or done.number + 1 >= most

        def move(v: Tensor) -> None:
            self._x, self._root = self._at(v) if previous else best
            self._leap(leap, gain)

        if most and math.isfinite(lowest):
            tolerance = gain / (20 if self._is_scale.any() else 4)
            in_rounds(self._objective, len(self._origin), move, settled, self._reach, tolerance, self._origin)
        self._x, self._root = best
        return lowest, converged

    def _leap(self, jump: Tensor, gain: float) -> None:
        """Move the scales, solve for the rest with the old spread, and measure the new one."""
        if jump.any():
            before, self._x, self._last = self._x, self._x + jump, None
            is_free = torch.arange(len(self._origin), device=jump.device) < self._inner

            def objective(z: Tensor) -> tuple[float, Tensor]:
                value, gradient = self._objective(self._reach * z)
                return value / self._reach**2, gradient * is_free / self._reach

            end = minimise(objective, self._origin, tolerance=gain / self._reach**2, max_iterations=STEPS)
            self._x = self._at(self._reach * end.x)[0] if math.isfinite(end.value) else before
        self._measure(_LEAST_OUTER_CURVATURE)

    def with_softest(self, rank: int) -> Gaussian:
        """The fitted Gaussian, widened along the directions that a diagonal holds too tightly."""
        root = self._root.leading(self._size)
        curvatures, directions = softest(self._probe(), root, rank)
        widths = curvatures.clamp(1e-6, 1).rsqrt()
        columns = root.push(directions)
        widths = widths * self._shrinkage(columns * widths[:, None])
        return Gaussian(self._x, self._root, columns * (widths.square() - 1).clamp(min=0).sqrt()[:, None])

    def _at(self, v: Tensor) -> tuple[Tensor, Root]:
        """The mean and the root, for whitened changes in the mean and in the log widths."""
        z, log_widths = v[: len(self._x)], (v[len(self._x) :] * self._width_unit)[self._groups]
        return self._x + self._root.push(z), self._scaled(log_widths.clamp(min=_NARROWEST).exp())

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

    def _probe(self) -> Probe:
        """Differences miss the curvature of a Laplace prior, which is all in its kink, so it is put back."""
        loosest, energy = self._loosest, self._energy
        if self._roles.kinked:
            with torch.no_grad():
                run = energy.program.run(energy.program.coordinates | energy.unflatten(self._x))
            widths = {name: sites.unwrap(run.sites[name]["fn"])[0].scale for name in self._roles.kinked}
            shapes = {name: x.shape for name, x in energy.program.coordinates.items()}
            widths = {name: _LAPLACE_WIDTH * width.expand(shapes[name]) for name, width in widths.items()}
            loosest = energy.flatten(widths).where(energy.marks(widths), loosest)
        return probe_at(energy, self._x, loosest)

    def _measure(self, least: float) -> None:
        """Renew the root, and narrow it where the energy is far from quadratic, as along a curved valley."""
        probe = self._probe()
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
        blurred = self._objective(self._origin)[0] + float(self._root.diagonal()[: self._size].log().sum())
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


def _secant_leap(x: Tensor, step: Tensor, last_x: Tensor, last_step: Tensor, widths: Tensor) -> Tensor:
    """How much further the scales have to go, from two rounds' ends and steps, by Anderson's rule."""
    change = (last_step - step) / widths
    factor = float((step / widths) @ change / (change @ change + 1e-30))
    # Below −1 the steps are growing, and the way is still forward.
    leap = (1.0 if factor < -1 else min(max(factor, -0.5), _LONGEST_LEAP)) * (x - last_x) * (step != 0)
    return leap / leap.abs().max().clamp(min=1)


def _even_noise(count: int, size: int) -> Tensor:
    """Rows of normal noise whose columns each hold evenly spaced quantiles, and have a mean square of 1.

    If there are enough rows the columns are also orthogonal, so that the mean of a quadratic is exact.
    """
    levels = torch.special.ndtri(0.5 + (torch.arange(count) + 0.5) / (2 * count))
    noise = levels[torch.rand(count, size).argsort(0)] * torch.randn(count, size).sign()
    if count >= size:
        left, _, right = torch.linalg.svd(noise, full_matrices=False)
        noise = left @ right
    return noise / noise.square().mean(0).sqrt()
