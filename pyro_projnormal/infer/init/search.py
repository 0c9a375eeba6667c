"""Finding the basin that a model's latents should start in.

1. If B is free, move it until its ellipsoid holds every row.
2. Lift the rows back to x through the moment match, and fit the model to them as a Gaussian: first an
   isotropic one, since a free Σ would stretch to cover a loc that is still wrong, and be slow to recover.
3. Take a few steps on the true density, which mends what the lift pooled or approximated.

A mixture, or a loc that winds with a latent, repeats 2 and 3 from other starts. Scales wait throughout.
"""

import math
from collections.abc import Callable, Collection
from functools import partial

import torch
from torch import Tensor

from ..model import Coordinates, FlatLoss, Program, Run, draw_coordinates, sites
from .descent import Descent, PointDescent
from .match import Match
from .roles import Roles
from .support import require_finite, require_support

# Gains too small to go on for, in nats a row: for a first aim, and where optima are to be told apart.
_ROUGH, _FINE = 0.1, 0.005
# Searches that end within this many nats a row have found the same optimum.
_SAME = 3 * _FINE
# Breaks the symmetry of a start at 0, where a low-rank factor has no gradient and a vector no direction.
_JITTER = 0.05
# The fewest starts for a mixture or a winding loc, for a mixture of regressions, and the most for any.
_FEWEST_STARTS, _FEWEST_FOR_REGRESSIONS, _MOST_STARTS = 2, 5, 10
# A sweep tries about this many points, at least 8 for each coordinate, and no more coordinates than 64.
_SWEEP, _LARGEST_SWEPT = 192, 64


class Search:
    """A search over a program's latents and params. It sets the params in place.

    Args:
        flat: the sites whose priors do not count, for maximum likelihood. The scales then need not wait.
        dispersed: start from a draw of the priors, and keep the first optimum found.

    Attributes:
        state: the coordinates of the latent sites.
        params: the ``pyro.param``s that the density depends on.
        astray: what sets a loc that follows its rows less well than a fixed direction would.
    """

    def __init__(
        self, program: Program, roles: Roles, flat: Collection[str] | None = None, dispersed: bool = False
    ) -> None:
        self._program, self._roles, self._flat, self._dispersed = program, roles, flat, dispersed
        with_priors = flat is None
        self.state: Coordinates = {name: x.detach() for name, x in program.coordinates.items()}
        self.params = program.trainable
        self.match = Match(program)
        self.astray: set[str] = set()
        self._descend = PointDescent(roles, with_priors)
        waiting = roles.scales.difference(*self.match.free_B.values()) if with_priors else set()
        self.names = [name for name in roles.order if name not in waiting] + self.params

    def density(self, run: Run, skip: list[str] | None = None) -> Tensor:
        """The negative log density that the search is for, leaving out the sites to skip."""
        if self._flat is None:
            return self._program.potential(run, skip or ())
        return self._program.negative_log_joint(run, [*self._flat, *(skip or ())])

    def _true_loss(self, run: Run) -> Tensor:
        return self.density(run) + self.match.barriers(run) + self.match.on_surface(run)

    def _gaussian_loss(self, run: Run, isotropic: bool) -> Tensor:
        loss, replaced = self.match.gaussian_loss(run, isotropic)
        return loss + self.density(run, replaced + self._steered)

    def _energy(self, loss: Callable[[Run], Tensor], matched: bool = False) -> FlatLoss:
        return FlatLoss(self._program, self.state, self.names, loss, self.match.batches if matched else None)

    def run(self, sure: bool = False) -> Descent | None:
        """Leave the state at the best optimum found. With ``sure``, converge to it."""
        if not self.names:
            require_support(self._program, self.state, self.match.batches)
            return None
        # The discrete latents of a matched mixture are given by its clusters, and need no summing out.
        only_matched = all(
            not sites.enumerated_dims(site, site["fn"].batch_shape)
            for name, site in self._program.first.sites.items()
            if site["is_observed"] and name not in [observed.name for observed in self.match.first]
        )
        self._steered = list(self._program.discrete) if only_matched else []
        energy = self._energy(self._true_loss)
        self._jitter(energy)
        if self.match.free_B:
            self._enclose_rows()
        require_support(self._program, self.state, self.match.batches)
        first = energy.flatten()

        several = self.match.is_mixture or bool(self._roles.nonlinear)
        regressions = self.match.is_mixture and self.match.is_regression
        fewest = _FEWEST_FOR_REGRESSIONS if regressions else _FEWEST_STARTS
        ends: list[tuple[Descent, set[str]]] = []
        for attempt in range(_MOST_STARTS):
            if attempt or self._dispersed:
                energy.commit(first)
                self._redraw(energy, {*self._roles.nonlinear, *(ends[-1][1] if ends else ())})
            ends.append(self._attempt(energy, _FINE if several or sure else _ROUGH, sure))
            best, self.astray = min(ends, key=lambda end: end[0].value)
            agreed = sum(end.value <= best.value + _SAME * self._program.rows for end, _ in ends) > 1
            if self.astray:
                done = agreed and len(ends) > _FEWEST_FOR_REGRESSIONS
            else:
                done = (agreed and len(ends) >= fewest) or self._dispersed or not several
            if done:
                break
        energy.commit(best.x)
        if not math.isfinite(best.value):
            require_support(self._program, self.state, self._program.batches)
            require_finite(self._program, self.state)
            raise ValueError(
                "The model's log density is not finite at the middle of its priors, so no start can be "
                "found. Check the data and the covariates for NaN, and the priors' supports."
            )
        return best

    def _attempt(self, true: FlatLoss, gain: float, sure: bool) -> tuple[Descent, set[str]]:
        rows, root, astray = self._program.rows, None, set[str]()
        if self.match.first:
            before = true.flatten()
            self.match.lift(self.state)
            aim = self._energy(partial(self._gaussian_loss, isotropic=True), matched=True)
            end = self._swept_descent(aim, _ROUGH * rows)
            astray = self.match.astray(self.state).intersection(self.names)
            if self.match.shaped:
                self.match.relift(self.state)
                shape = self._energy(partial(self._gaussian_loss, isotropic=False), matched=True)
                end = self._descend(shape, _ROUGH * rows, root=end.root)
            whole = len(self.match.batches) == len(self._program.batches)
            root = end.root if whole and not self.match.is_mixture else None
            if not math.isfinite(true(end.x)[0]):
                true.commit(before)
                root = None
            return self._descend(true, gain * rows, root=root, sure=sure), astray
        return self._swept_descent(true, gain * rows, sure), astray

    def _swept_descent(self, energy: FlatLoss, gain: float, sure: bool = False) -> Descent:
        self._sweep(energy, 0.0)
        end = self._descend(energy, gain, sure=sure)
        for _ in range(3):
            if not self._sweep(energy, _FINE * self._program.rows):
                break
            end = self._descend(energy, gain, sure=sure)
        return end

    def _sweep(self, energy: FlatLoss, enough: float) -> bool:
        """Try each winding coordinate at many places, and move to the best if that gains enough."""
        names = [name for name in self._roles.nonlinear if name in self.names]
        size = sum(self.state[name].numel() for name in names)
        if not 0 < size <= _LARGEST_SWEPT:
            return False
        count = max(_SWEEP // size if self._program.vectorises else 0, 8)
        x = energy.flatten()[: energy.latents]
        position = energy.unflatten(torch.arange(len(x), device=x.device).to(x))
        index = torch.cat([position[name].reshape(-1) for name in names]).round().long()
        steps = torch.cat([self._draws(name, count).reshape(count, -1) for name in names], 1).to(x) - x[index]
        # A third of them stay near, at every scale, for optima that lie close together.
        steps[: count // 3] *= torch.logspace(-2, -0.5, count // 3).to(x)[:, None]
        offsets = x.new_zeros(count, size, len(x)).scatter(
            -1, index.expand(count, -1)[..., None], steps[..., None]
        )
        whole = energy.flatten()
        here = energy(whole)[0]
        values, chosen = energy.values(whole, offsets.flatten(0, 1)).view(count, size).min(0)
        moves = offsets[chosen, torch.arange(size)] * (values < here)[:, None]
        if not values.min() < here - enough:
            return False
        options = torch.stack([moves.sum(0), moves[values.argmin()]])
        move = options[energy.values(whole, options).argmin()]
        energy.commit(whole + torch.nn.functional.pad(move, (0, len(whole) - len(move))))
        return True

    def _draws(self, name: str, count: int) -> Tensor:
        """Coordinates from a site's prior, or from near its middle if it is in a subsampled plate."""
        placed, bulk = self._program.first.latents[name], self._program.ranges[name]
        if placed.coordinate.shape == bulk.middle.shape:
            return draw_coordinates(placed.site["fn"], placed.transform, count).reshape(
                count, *bulk.middle.shape
            )
        return bulk.median + bulk.width * torch.randn(count, *bulk.middle.shape).to(bulk.width)

    def _redraw(self, energy: FlatLoss, names: set[str]) -> None:
        """Start these latents and params afresh, and all of them for a dispersed search."""
        before, fresh = energy.flatten(), {}
        for name in self.names:
            if name in self.params and name in names:
                fresh[name] = self._program.params[name] + torch.randn_like(self._program.params[name])
            elif name in self.state and (name in names or self._dispersed):
                # Within 2 of the middle, as in Stan: the far tail of a vague prior is no place to start.
                middle = self._program.ranges[name].middle
                reach = 2 * self._program.ranges[name].width.clamp(1, 3 if name in names else 1)
                fresh[name] = middle + (self._draws(name, 1)[0] - middle).clamp(-reach, reach)
        x = energy.flatten(fresh)
        energy.commit(x if math.isfinite(energy(x)[0]) else before)

    def _jitter(self, energy: FlatLoss) -> None:
        """Move a little off the middle: less where the density is steep, as it is for a slope per second."""
        x, program = energy.flatten(), self._program
        widths = {name: program.ranges[name].width.clamp(max=1) for name in self.names if name in self.state}
        widths |= {name: (program.params[name] == 0).to(x) for name in self.params}
        size = torch.minimum(_JITTER * energy.flatten(widths), program.rows / energy(x)[1].abs())
        energy.commit(x + size * torch.randn_like(x))

    def _enclose_rows(self) -> None:
        """Bring y'By to a good value at every row. If the model's B cannot quite, aim further inside."""
        match = self.match
        names = [name for name in self.names if any(name in parents for parents in match.free_B.values())]
        if not all(site.rows.isfinite().all() for site in match.first):
            require_support(self._program, self.state, match.batches)
        for attempt in range(12):
            if match.aim_inside(self.state, attempt):
                break
            energy = FlatLoss(self._program, self.state, names, match.reach_loss, match.batches)
            self._descend(energy, 1e-6 * self._program.rows, sure=True)
