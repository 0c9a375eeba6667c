"""Finding where a model's latents and params should start, from its observed projected normal sites.

1. If B is free, move it until its ellipsoid holds every row.
2. Lift the rows back to x through the moment match, and fit the model to them as a Gaussian: first an
   isotropic one, since a free Σ would stretch to cover a loc that is still wrong, and be slow to recover.
3. Take a few steps on the true likelihood, which mends what the lift pooled or approximated.

Each prior enters as its mean over the site's coordinates. That settles the gauge and the hyperparameters
without the degenerate joint mode of a hierarchical model, where a group-level scale collapses or explodes.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial

import pyro
import torch
from torch import Tensor

from ..distributions import ProjectedNormalBase
from ..maths import quadratic, slack
from . import sites
from .lift import Observed
from .posterior_density import log_volume
from .program import JITTER, Coordinates, Objective, Program
from .rounds import Rounds
from .sites import Site
from .substitute import Substitute

# The most starts to try, and the misalignment with the rows that calls for another.
_STARTS = 10
_ASTRAY = 0.15
# Gains too small to go on for, in nats a row.
_GAUSSIAN_GAIN = 0.2
_FINAL_GAIN = 0.03
# Nats charged for each factor of e in the condition number of Σ, or in a row's nearness to the edge.
_BARRIER = 0.5


class WarmStartWarning(UserWarning):
    """The moment match says nothing about some latent sites, or could not bring them near the data."""


class WarmStart:
    """The start of one model. Solving it also sets the ``pyro.param``s that its observed sites depend on.

    Attributes:
        state: the coordinates of the latent sites, other than those for missing rows.
        helped: the latent sites that the match placed.
    """

    def __init__(self, program: Program, prior_weight: float = 1.0) -> None:
        self._program = program
        self._prior_weight = prior_weight
        self.state: Coordinates = {k: v for k, v in program.coordinates.items() if k not in program.missing}
        self._observed = _observed_sites(program)
        direct = set().union(*(program.dependencies[site.name] for site in self._observed))
        self._params = [
            name for name in program.params if name in direct and program.params[name].requires_grad
        ]
        self._terms, linked = _connected(program, direct)
        self.helped = [name for name in self.state if name in linked]
        self._rows = sum(site.total for site in self._observed)

        first = program.first.sites
        self._free_B = {}
        for site in self._observed:
            B = site.distribution(first)._B
            if B is not None and (parents := program.parents(B) & {*self.helped, *self._params}):
                self._free_B[site.name] = parents
        self._reach: dict[str, Tensor] = {}
        self._probes: dict[str, Tensor] = {}
        self._rounds = Rounds(self._rows)
        self._lost: set[str] = set()
        if self.helped or self._params:
            self._solve()
        self._warn()

    def _warn(self) -> None:
        program = self._program
        if self._lost:
            warnings.warn(
                f"The best start found for the sites {sorted(self._lost)} follows the rows less well than "
                "one fixed direction would. Check that the model's loc can reach them, or start it by hand.",
                WarmStartWarning,
                stacklevel=4,
            )
        unhelped = [name for name in self.state if name not in self.helped]
        unhelped += [
            name for name in program.discrete if not program.first.sites[name]["infer"].get("enumerate")
        ]
        if unhelped:
            reason = (
                "no observed projected normal site depends smoothly on them"
                if self._observed
                else "the model has no observed projected normal site that can be matched"
            )
            message = f"The moment match cannot start the sites {unhelped}, since {reason}. "
            warnings.warn(message + "They fall back to Pyro's default start.", WarmStartWarning, stacklevel=4)

    def _solve(self) -> None:
        program = self._program
        stored = {name: _detach_param(program, name) for name in self._params}
        if self._free_B:
            self._enclose_rows()
        run = program.run(self.state).sites
        for site in self._observed:
            site.require_support(site.distribution(run))
            site.lift(site.distribution(run))

        names = self.helped + self._params
        run = self._aim(names)
        for site in self._observed:
            site.relift(site.distribution(run))
        unit = self._rounds.minimise(self._objective(names, self._gaussian_loss), _GAUSSIAN_GAIN, rough=True)
        self._rounds.minimise(
            self._objective(names, self._true_loss), _FINAL_GAIN, unit=unit, reached=self._at_goal
        )
        if stored:  # Params that were trained or loaded, and fit better than these, are kept.
            likelihood = self._objective(self._params, self._negative_log_likelihood)
            before = torch.cat([tensor.reshape(-1) for tensor in stored.values()]).to(likelihood.start)
            likelihood.commit(min((before, likelihood.start), key=likelihood.value))

    def _objective(self, names: list[str], loss: Callable[[Substitute], Tensor]) -> Objective:
        return Objective(self._program, self.state, names, loss)

    def _aim(self, names: list[str]) -> dict[str, Site]:
        """Fit the isotropic Gaussian, from fresh starts for as long as loc points away from the rows.

        That happens where loc is periodic in a latent, as in a regression on the angle. Returns the sites.
        """
        loss = partial(self._gaussian_loss, isotropic=True)
        first = self._objective(names, loss).start
        ends: list[tuple[float, Tensor, set[str]]] = []
        for _ in range(_STARTS):
            self._rounds.minimise(self._objective(names, loss), _GAUSSIAN_GAIN, rough=True)
            run, end = self._program.run(self.state).sites, self._objective(names, loss)
            lost = self._astray(run).intersection(names)
            if not lost and not ends:
                return run
            ends.append((end.value(end.start), end.start, lost))
            if not lost:
                break
            parts = zip(names, first.split(end.sizes), strict=True)
            fresh = torch.cat([x + 1.5 * torch.randn_like(x) * (name in lost) for name, x in parts])
            end.commit(fresh if math.isfinite(end.value(fresh)) else first)
        _, best, self._lost = min(ends, key=lambda result: result[0])
        end.commit(best)
        return self._program.run(self.state).sites

    def _astray(self, run: dict[str, Site]) -> set[str]:
        """What sets the locs that point away from their rows, apart from what sets a B."""
        program, names = self._program, set()
        for site in self._observed:
            if site.misalignment(site.distribution(run)) > _ASTRAY:
                names |= program.parents(site.distribution(program.first.sites)._loc)
        return names.difference(*self._free_B.values())

    def _at_goal(self) -> bool:
        """Whether the model is now as likely as the match."""
        goal = sum(site.goal for site in self._observed) - _FINAL_GAIN * self._rows
        if goal == math.inf:
            return False
        with torch.no_grad():
            return goal < -float(self._negative_log_likelihood(self._program.run(self.state)))

    def _enclose_rows(self) -> None:
        """Bring y'By to a good value at every row. If the model's B cannot quite, aim further inside."""
        free = [site for site in self._observed if site.name in self._free_B]
        first = self._program.first.sites
        for site in free:
            if not site.rows.isfinite().all():
                site.require_support(site.distribution(first))
            self._reach[site.name] = site.reach(site.distribution(first))
        names = [name for name in self.helped + self._params if any(name in p for p in self._free_B.values())]
        for attempt in range(12):
            self._rounds.minimise(self._objective(names, self._reach_loss), 1e-6)
            run = self._program.run(self.state).sites
            fns = {site: site.distribution(run) for site in free}
            outside = [site for site, fn in fns.items() if fn.has_c and not fn.support.check(site.rows).all()]
            for site in outside:
                excess = quadratic(site.rows, fns[site]._B.detach()).max()
                self._reach[site.name] = self._reach[site.name] / (excess * (1 + 0.01 * 2**attempt))
            if not outside:
                break
        for site, fn in fns.items():
            if fn.has_c:
                self._reach[site.name] = quadratic(site.rows, fn._B.detach())

    # The losses.

    def _reach_loss(self, run: Substitute) -> Tensor:
        terms = []
        for site in self._observed:
            if site.name in self._reach:
                reach = quadratic(site.rows, site.distribution(run.sites)._B)
                error = (reach + 1e-12).log() - (self._reach[site.name] + 1e-12).log()
                terms.append(sites.total(site.weights * error.square()))
        return torch.stack(terms).sum()

    def _gaussian_loss(self, run: Substitute, isotropic: bool = False) -> Tensor:
        terms = (site.gaussian_loss(site.distribution(run.sites), isotropic) for site in self._observed)
        return sum(terms, self._penalty(run, hold_B=True))

    def _true_loss(self, run: Substitute) -> Tensor:
        return self._penalty(run, hold_B=False) + self._negative_log_likelihood(run)

    def _negative_log_likelihood(self, run: Substitute) -> Tensor:
        terms = (site.weights * site.distribution(run.sites).log_prob(site.rows) for site in self._observed)
        return -torch.stack([sites.total(term) for term in terms]).sum()

    def _penalty(self, run: Substitute, hold_B: bool) -> Tensor:
        """The other sites' densities, and barriers that keep Σ well inside its cone and rows inside B."""
        terms = []
        for name in self._terms:
            site = run.sites[name]
            weight = 1.0 if site["is_observed"] else self._prior_weight / max(site["value"].numel(), 1)
            if weight:
                terms.append(-weight * sites.log_density(site))
        for name in self.helped if self._prior_weight else ():
            terms.append(
                -self._prior_weight / max(self.state[name].numel(), 1) * log_volume(run.placed[name])
            )
        for site in self._observed:
            fn = site.distribution(run.sites)
            terms.append(_BARRIER * site.total / self._rows * self._log_condition(site.name, fn))
            if site.name in self._free_B and fn.has_c:
                terms.append(-_BARRIER * slack(site.rows, fn._B).min().log())
            if site.name in self._free_B and (hold_B or not fn.has_c):
                error = quadratic(site.rows, fn._B) - self._reach[site.name]
                terms.append(1e4 * sites.total(site.weights * error.square()))
        return torch.stack(terms).sum()

    def _log_condition(self, name: str, fn: ProjectedNormalBase) -> Tensor:
        """log(tr Σ⁻¹ tr Σ), from a few fixed directions. It is blind to the scale of Σ."""
        if name not in self._probes:
            n = fn.event_shape[0]
            directions = torch.linalg.qr(torch.randn(n, min(n, 4))).Q.T.to(fn._loc)
            self._probes[name] = directions.reshape(-1, *[1] * len(fn.batch_shape), n)
        probes, form = self._probes[name], fn._covariance
        traces = form.whiten(probes)[0][0].square().sum((0, -1)) * form.colour(probes).square().sum((0, -1))
        return sites.total(traces.log()) / traces.numel()


def _is_matchable(site: Site) -> bool:
    return site["is_observed"] and isinstance(sites.unwrap(site["fn"])[0], ProjectedNormalBase)


def _observed_sites(program: Program) -> list[Observed]:
    """The observed projected normal sites, except those that a discrete latent steers."""
    first = program.first.sites
    found = [Observed(site) for site in first.values() if _is_matchable(site)]
    found = [site for site in found if site.total > 0]
    for _ in range(3 if program.discrete and found else 0):
        redrawn = program.run(program.coordinates, fill=lambda site: None).sites
        found = [
            site
            for site in found
            if torch.equal(*(site.distribution(run).log_prob(site.rows) for run in (first, redrawn)))
        ]
    return found


def _connected(program: Program, direct: set[str]) -> tuple[list[str], set[str]]:
    """The other sites whose densities are linked to the matched ones through latents, and those latents."""
    first = program.first.sites
    pending = {
        name: parents & program.coordinates.keys()
        for name, parents in program.dependencies.items()
        if not _is_matchable(first[name]) and not parents & program.missing
    }
    terms, linked = [], set(direct)
    while joined := [name for name, parents in pending.items() if parents & linked]:
        for name in joined:
            linked |= pending.pop(name)
        terms += joined
    return terms, linked


def _detach_param(program: Program, name: str) -> Tensor:
    """Make a param safe to move, nudge it off any symmetric point, and return where it was.

    The store may hold the very tensor that the user gave to ``pyro.param``, so it is given a copy.
    """
    before = program.params[name].detach().clone()
    if not isinstance(program.params[name], torch.nn.Parameter):
        store = pyro.get_param_store()
        store[name] = store[name].detach().clone()
        program.params[name] = dict(store.named_parameters())[name]
    with torch.no_grad():
        program.params[name].add_(JITTER * torch.randn_like(before) * (before == 0))
    return before
