"""Finding the basin that a model's latents should start in.

1. If B is free, move it until its ellipsoid holds every row.
2. Lift the rows back to x through the moment match, and fit the model to them as a Gaussian: first an
   isotropic one, since a free Σ would stretch to cover a loc that is still wrong, and be slow to recover.
3. Take a few steps on the true density, which mends what the lift pooled or approximated.

A phase, a period or a change point is also tried over a grid. A mixture, or a model with several such
coordinates, repeats 2 and 3 from other starts. The scales stay fixed throughout.
"""

import math
from collections.abc import Collection
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model import FlatLoss, Program, Run, draw_coordinates, sites
from .descent import Descent, descend
from .edges import move_inside_bounds, wall_barrier
from .match import Match
from .roles import Roles
from .support import require_finite, require_support

# A first fit stops at gains below this, in nats a row.
_ROUGH = 0.1
# The same, where optima are to be told apart.
_FINE = 0.005
# Searches that end within this many nats a row have found the same optimum.
_SAME = 3 * _FINE
# Breaks the symmetry of a start at 0, where a low-rank factor has no gradient and a vector no direction.
_JITTER = 0.05
# A model with many optima is started until two searches agree, so at least twice.
_FEWEST_STARTS = 2
# The clusters of the rows say little about a mixture of regressions, so two searches can agree on a poor one.
_FEWEST_FOR_REGRESSIONS = 5
# This bounds the time of a model on which no two searches agree.
_MOST_STARTS = 10
# Where the start has no density, so many draws of the priors are tried.
_PRIOR_TRIES = 100
# A grid search tries about this many points, which one call under vmap can hold.
_GRID = 128
# It tries at least this many values of each coordinate.
_FEWEST_GRID_POINTS = 8
# With more coordinates than this, there is no grid search.
_MOST_GRIDDED = 64


class StartSearch:
    """A search over a program's latents and params. It sets the params in place.

    Args:
        flat: the sites whose priors do not count, for maximum likelihood. The scales are then not held.
        dispersed: start from a draw of the priors, and keep the first optimum found.

    Attributes:
        state: the coordinates of the latent sites.
        initial_params: the ``pyro.param``s that the density depends on, as they were before the search.
        misfit: the sites that set a loc which follows its rows less well than a fixed direction would.
    """

    def __init__(
        self, program: Program, roles: Roles, flat: Collection[str] | None = None, dispersed: bool = False
    ) -> None:
        self._program = program
        self._flat = flat
        self._dispersed = dispersed
        with_priors = flat is None
        self.state = program.initial_state()
        self.initial_params = {name: program.params[name].detach().clone() for name in program.trainable}
        self.match = Match(program)
        self.misfit: set[str] = set()
        self._has_steps = bool(roles.stepwise)
        self._given_by_clusters: list[str] = []
        self._descend = partial(descend, roles=roles, with_priors=with_priors)
        if with_priors:
            held = roles.scales.difference(*self.match.free_B.values())
        else:
            held = set()
        self.names = [name for name in roles.order + program.trainable if name not in held]
        self._multimodal = [name for name in roles.multimodal if name in self.names]
        self._fix_scales([name for name in roles.order if name in held])

    def _fix_scales(self, scales: list[str]) -> None:
        """Set the scales a little off their priors' middles, at which one written as x² or |x| would be 0."""
        program = self._program
        middles = dict(self.state)
        if not scales:
            return
        for side in (-0.5, 0.5):
            self.state |= {k: middles[k] + side * program.ranges[k].width.clamp(max=1) for k in scales}
            with torch.no_grad(), suppress(torch.linalg.LinAlgError, ValueError):
                if self.density(program.run(self.state)).isfinite():
                    return
        self.state |= middles

    def density(self, run: Run, skip: list[str] | None = None) -> Tensor:
        """The negative log density that the search is for, leaving out the sites to skip."""
        if self._flat is None:
            return self._program.potential(run, skip or ())
        return self._program.negative_log_joint(run, [*self._flat, *(skip or ())])

    def _true_loss(self, run: Run) -> Tensor:
        """``density``, with what keeps the search away from singular matrices and from walls."""
        barriers = self.match.barriers(run) + wall_barrier(self._program, run)
        return self.density(run) + barriers + self.match.surface_penalty(run)

    def _gaussian_loss(self, isotropic: bool) -> FlatLoss:
        """``density``, with Gaussians on the lifted rows in place of the observed projected normals."""

        def loss(run: Run) -> Tensor:
            """The loss of one run."""
            gaussian, replaced = self.match.gaussian_loss(run, isotropic)
            rest = self.density(run, replaced + self._given_by_clusters)
            return gaussian + rest + wall_barrier(self._program, run)

        return FlatLoss(self._program, self.state, self.names, loss, self.match.batches)

    def run(self, confirm: bool = False) -> Descent | None:
        """Leave the state at the best optimum found. With ``confirm``, converge to it."""
        move_inside_bounds(self._program, self.state)
        if not self.names:
            require_support(self._program, self.state, self.match.batches)
            return None
        # The discrete latents of a matched mixture are given by its clusters, and need no summing out.
        only_matched = all(
            not sites.enumerated_dims(site)
            for name, site in self._program.first.sites.items()
            if site["is_observed"] and name not in [observed.name for observed in self.match.first]
        )
        if only_matched:
            self._given_by_clusters = list(self._program.discrete)
        loss = FlatLoss(self._program, self.state, self.names, self._true_loss)
        had_density = math.isfinite(loss(loss.flatten())[0])
        self._jitter(loss)
        move_inside_bounds(self._program, self.state)
        if self.match.free_B:
            self._enclose_rows()
        elif not had_density or self._has_steps:
            self._find_density(loss)
        require_support(self._program, self.state, self.match.batches)
        first = loss.flatten()

        several = self.match.is_mixture or int(loss.marks(self._multimodal).sum()) > 1
        regressions = self.match.is_mixture and self.match.is_regression
        if regressions:
            fewest = _FEWEST_FOR_REGRESSIONS
        else:
            fewest = _FEWEST_STARTS
        tolerance = _ROUGH
        if several or confirm:
            tolerance = _FINE
        last_misfit: set[str] = set()
        ends: list[tuple[Descent, set[str]]] = []
        for attempt in range(_MOST_STARTS):
            if attempt or self._dispersed:
                loss.commit(first)
                self._redraw(loss, {*self._multimodal, *last_misfit})
            ends.append(self._attempt(loss, tolerance, confirm))
            last_misfit = ends[-1][1]
            best, self.misfit = min(ends, key=lambda end: end[0].value)
            agreed = sum(end.value <= best.value + _SAME * self._program.rows for end, _ in ends) > 1
            if self.misfit:
                done = agreed and len(ends) > _FEWEST_FOR_REGRESSIONS
            else:
                done = (agreed and len(ends) >= fewest) or self._dispersed or not several
            if done:
                break
        loss.commit(best.x)
        if not math.isfinite(best.value):
            require_support(self._program, self.state, self._program.batches)
            require_finite(self._program, self.state)
            raise ValueError(
                "The model's log density is not finite at the middle of its priors, so no start can be "
                "found. Check the data and the covariates for NaN, and the priors' supports."
            )
        return best

    def _attempt(self, true: FlatLoss, tolerance: float, confirm: bool) -> tuple[Descent, set[str]]:
        """Steps 2 and 3 from the present state. Also returns ``Match.misfit`` after step 2."""
        match = self.match
        rows = self._program.rows
        if not match.first:
            return self._descend_with_grid(true, tolerance * rows, confirm), set()
        before = true.flatten()
        match.lift(self.state)
        end = self._descend_with_grid(self._gaussian_loss(isotropic=True), _ROUGH * rows)
        misfit = match.misfit(self.state).intersection(self.names)
        if match.fits_covariance:
            end = self._descend(self._gaussian_loss(isotropic=False), tolerance=_ROUGH * rows, root=end.root)
        # The Gaussian's curvature is near the true one only on the same rows, and with no sum over labels.
        if len(match.batches) == len(self._program.batches) and not match.is_mixture:
            root = end.root
        else:
            root = None
        if not math.isfinite(true(end.x)[0]):
            true.commit(before)
            root = None
        return self._descend(true, tolerance=tolerance * rows, root=root, confirm=confirm), misfit

    def _descend_with_grid(self, loss: FlatLoss, tolerance: float, confirm: bool = False) -> Descent:
        """Alternate descents and grid searches. The first grid follows two steps, which fit the slopes."""
        descent = partial(self._descend, loss, tolerance=tolerance, confirm=confirm)
        if self._multimodal:
            self._grid_search(loss, descent(max_steps=2))
        end = descent()
        for _ in range(3):
            if not self._grid_search(loss, end):
                break
            end = descent()
        return end

    def _grid_search(self, loss: FlatLoss, end: Descent) -> bool:
        """Try each multimodal coordinate at many values, and move to the best point if it is clearly better.

        A value is scored after one Newton step in the linear sites. For a period, that is the periodogram.
        """
        (index,) = loss.marks(self._multimodal).nonzero(as_tuple=True)
        if not (0 < len(index) <= _MOST_GRIDDED and math.isfinite(end.value)):
            return False
        size = len(index)
        count = _FEWEST_GRID_POINTS
        if self._program.vectorises:
            count = max(_GRID // size, count)
        draws = torch.cat(
            [self._draws(name, 8 * count).reshape(8 * count, -1) for name in self._multimodal], 1
        )
        steps = draws.sort(0).values[4::8].to(end.x) - end.x[index]
        # A quarter of them stay near, at every scale, for optima that lie close together.
        steps[::4] = steps[::4][torch.randperm(len(steps[::4]), device=steps.device)]
        steps[::4] *= torch.logspace(-2, -0.5, len(steps[::4])).to(steps)[:, None]
        entries = torch.arange(size, device=index.device)
        offsets = end.x.new_zeros(count, size, loss.latents)
        offsets[:, entries, index] = steps
        points = pad(offsets.flatten(0, 1), (0, 0, 1, 0))  # The first stays where it is.
        values, gradients, _ = loss.around(end.x, points)
        root = end.root.leading(int(index[0]))
        scores = root.rmatvec(gradients[:, : index[0]]).nan_to_num(0.0, 0.0, 0.0)
        stepped = points - pad(root.matvec(scores), (0, loss.latents - int(index[0])))
        promising = (values - scores.square().sum(1) / 2).argsort()[:8]
        # The options: stay, move each coordinate to its best value, move the best one, or a promising point.
        lowest, chosen = values[1:].view(count, size).min(0)
        moves = offsets[chosen, entries] * (lowest < end.value)[:, None]
        options = torch.stack([stepped[0], moves.sum(0), moves[lowest.argmin()], *stepped[promising]])
        values = loss.values(end.x, options)
        best = values.argmin()
        if not values[best] < min(end.value, float(values[0])) - _FINE * self._program.rows:
            return False
        loss.commit(end.x + pad(options[best], (0, len(end.x) - loss.latents)))
        return True

    def _draws(self, name: str, count: int) -> Tensor:
        """Coordinates from a site's prior, or from near its middle if it is in a subsampled plate."""
        latent = self._program.first.latents[name]
        prior = self._program.ranges[name]
        if latent.coordinate.shape == prior.middle.shape:
            return draw_coordinates(latent.site["fn"], latent.transform, count).reshape(
                count, *prior.middle.shape
            )
        return prior.median + prior.width * torch.randn(count, *prior.middle.shape).to(prior.width)

    def _redraw(self, loss: FlatLoss, names: set[str]) -> None:
        """Start these latents and params afresh, and all of them for a dispersed search."""
        before = loss.flatten()
        fresh = {}
        for name in self.names:
            if name in self.initial_params and name in names:
                fresh[name] = self._program.params[name] + torch.randn_like(self._program.params[name])
            elif name in self.state and (name in names or self._dispersed):
                # Within 2 of the middle, as in Stan: the far tail of a vague prior is no place to start.
                middle = self._program.ranges[name].middle
                limit = torch.full_like(middle, 2)
                if name in names:  # A site with many optima may go up to three times as far.
                    limit = limit * self._program.ranges[name].width.clamp(1, 3)
                fresh[name] = middle + (self._draws(name, 1)[0] - middle).clamp(-limit, limit)
        x = loss.flatten(fresh)
        if not math.isfinite(loss(x)[0]):
            x = before
        loss.commit(x)

    def _jitter(self, loss: FlatLoss) -> None:
        """Add a little noise to the state: less where the gradient is steep, as for a slope on seconds."""
        x = loss.flatten()
        program = self._program
        widths = {name: program.ranges[name].width.clamp(max=1) for name in self.names if name in self.state}
        widths |= {name: (program.params[name] == 0).to(x) for name in self.initial_params}
        size = torch.minimum(_JITTER * loss.flatten(widths), program.rows / loss(x)[1].abs())
        loss.commit(x + size * torch.randn_like(x))

    def _find_density(self, loss: FlatLoss) -> None:
        """If the state has no density, move to the best of some draws from the priors, if any has one."""
        x = loss.flatten()
        names = [name for name in self.names if name in self.state]
        if not names or loss.values(x).isfinite():
            return
        draws = torch.cat([self._draws(name, _PRIOR_TRIES).reshape(_PRIOR_TRIES, -1) for name in names], 1)
        values = loss.values(x, draws.to(x) - x[: loss.latents])
        if values.min().isfinite():
            loss.commit(torch.cat([draws[values.argmin()].to(x), x[loss.latents :]]))

    def _enclose_rows(self) -> None:
        """Step 1: fit B to target values of y'By, and lower those for as long as a row is left outside."""
        match = self.match
        names = [name for name in self.names if any(name in parents for parents in match.free_B.values())]
        if not all(site.rows.isfinite().all() for site in match.first):
            require_support(self._program, self.state, match.batches)
        for attempt in range(12):
            if match.set_targets(self.state, attempt):
                break
            loss = FlatLoss(self._program, self.state, names, match.target_loss, match.batches)
            self._descend(loss, tolerance=1e-6 * self._program.rows, confirm=True)
