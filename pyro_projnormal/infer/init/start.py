"""The start of a model: a search for a point, a Gaussian about it, and a comparison with a cold start."""

from collections.abc import Callable, Collection, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ...data import warn_caller
from ..algorithms import Gaussian
from ..model import Coordinates, FlatLoss, Program, sites
from .descent import fit_gaussian, marginal_loss
from .observed import projected_normal_in
from .roles import Roles
from .search import StartSearch

# Pyro's autoguides start with this standard deviation in every coordinate.
COLD_WIDTH = 0.1
# Params within this many nats of the best found were trained already, and are left as they are.
_TRAINED = 0.01
# Another optimum of a scale is looked for this far off: a factor of about 5, if its coordinate is a log.
_SCALE_JUMP = 1.6


class WarmStartWarning(UserWarning):
    """The moment match was dropped, fell short of the data, or says nothing about some latent sites."""


class Start(NamedTuple):
    """Where a model starts.

    Attributes:
        state: the coordinates of its latent sites.
        potential: the negative log posterior, whose vector holds the fitted sites and then the params.
        gaussian: a Gaussian over that vector, or None for a start that is a point.
        cautions: what the user should be told.
        problems: the cautions that further training cannot mend, and that fail a fit.
        is_cold: whether the spread is Pyro's default, and so says nothing of the posterior's.
    """

    program: Program
    roles: Roles
    state: Coordinates
    potential: FlatLoss
    gaussian: Gaussian | None
    cautions: list[str]
    problems: Sequence[str] = ()
    is_cold: bool = False

    def warn(self) -> None:
        """Tell the user."""
        for caution in self.cautions:
            warn_caller(caution, WarmStartWarning)


class _Candidate(NamedTuple):
    """A Gaussian that might be the start, with its negative ELBO."""

    loss: float
    gaussian: Gaussian
    converged: bool


def gaussian_start(
    program: Program, rank: int | None = None, *, auxiliary: bool = False, dispersed: bool = False
) -> Start:
    """The Gaussian with the best ELBO, of the warm one and Pyro's cold ones.

    Args:
        program: one that sets reparameterised sites themselves.
        rank: the most that the covariance may have beyond its diagonal.
        auxiliary: fit the auxiliary sites of any reparameterised ones.
    """
    roles = Roles(program)
    search = StartSearch(program, roles, dispersed=dispersed)
    repeatable = program.is_repeatable()
    if repeatable:
        search.run()
    state = search.state
    if auxiliary:
        program, roles, state = _through_auxiliaries(program, roles, state)
    potential = _potential(program, roles, state, search.match.surface_penalty)
    start = Start(program, roles, state, potential, None, [])
    if not potential.names:
        return start
    colds = _cold_gaussians(start, search.initial_params)
    if not repeatable:
        potential.commit(colds[0].loc)
        return start._replace(gaussian=colds[0], cautions=[_UNREPEATABLE], is_cold=True)
    if roles.with_edges:  # One draw beyond an edge would decide a comparison of ELBOs.
        for _ in range(2):  # An edge is placed given the other sites, and they are fitted given it.
            start = start._replace(gaussian=fit_gaussian(potential, roles, rank, elbo_tolerance(program))[0])
    else:
        start = _best_of(start, colds, rank)
    if search.misfit:  # Now that the scales are fitted too, it may be gone.
        search.misfit &= search.match.misfit(search.state)
    return start._replace(cautions=_misfit_caution(search) + start.cautions, problems=_misfit_caution(search))


def _best_of(start: Start, colds: list[Gaussian], rank: int | None) -> Start:
    """The best by ELBO of a Gaussian fitted from the start's point, of restarts, and of the cold ones."""
    potential = start.potential
    roles = start.roles
    has_params = bool(start.program.trainable)
    tolerance = elbo_tolerance(start.program)
    # Four opposite pairs of fresh draws tell two starts apart to within a few nats.
    pairs = 1
    if potential.latents:
        pairs = 4
    noise = torch.randn(pairs, potential.latents).to(colds[0].loc)

    def scored(gaussian: Gaussian, converged: bool = False) -> _Candidate:
        """A Gaussian with its negative ELBO on the shared draws."""
        return _Candidate(gaussian.loss(potential, noise), gaussian, converged)

    def fitted(x: Tensor) -> _Candidate:
        """The Gaussian that is fitted from x."""
        potential.commit(x)
        return scored(*fit_gaussian(potential, roles, rank, tolerance))

    by_loss = attrgetter("loss")
    warm = fitted(potential.flatten())
    warm = min([warm, *map(fitted, _other_lengthscales(start, warm.gaussian, noise))], key=by_loss)
    best = warm
    cold = min(map(scored, colds), key=by_loss)
    if not (warm.converged and warm.loss <= cold.loss):
        # Large scales can trap a fit, so fit again from the cold start with them moved. A coordinate may
        # rise or fall with its scale, so the better of the two directions is taken.
        shift = _SCALE_JUMP * potential.marks(roles.scales)
        sides = (scored(cold.gaussian._replace(loc=cold.gaussian.loc + side * shift)) for side in (-1, 1))
        best = min(warm, fitted(min(sides, key=by_loss).gaussian.loc), cold, key=by_loss)
    if has_params and cold.loss < best.loss + _TRAINED:
        best = cold._replace(converged=True)
    if warm.loss - best.loss > 10 * tolerance and not has_params:
        start.cautions.append(
            f"The start from the moment match had an ELBO {warm.loss - best.loss:.3g} nats below one from "
            "Pyro's default start, so it was dropped. The model may have optima that the match does not suit."
        )
    if not best.converged:
        start.cautions.append(_UNSETTLED)
    potential.commit(best.gaussian.loc)
    return start._replace(gaussian=best.gaussian, is_cold=best.gaussian is cold.gaussian)


def _other_lengthscales(start: Start, gaussian: Gaussian, noise: Tensor) -> Iterator[Tensor]:
    """Points at which a longer or shorter kernel has the higher marginal likelihood.

    A kernel's length can have a second optimum, at which the signal passes for noise. Up to 4 are tried.
    """
    potential = start.potential
    roles = start.roles
    effects = [name for name in roles.order if name not in roles.hyperparameters]
    indices = potential.marks(roles.lengthscales).nonzero()[:4, 0]
    if not effects or not len(indices):
        return
    loss = FlatLoss(start.program, start.state, effects, start.program.potential)
    root = gaussian.root.leading(loss.latents)
    noise = noise[:, : loss.latents]
    lowest = Gaussian(loss.flatten(), root, noise[:0]).loss(loss, noise)
    for shift in _SCALE_JUMP * torch.nn.functional.one_hot(indices, len(gaussian.loc)):
        for side in (-1, 1):
            potential.commit(gaussian.loc + side * shift)
            loss = FlatLoss(start.program, start.state, effects, start.program.potential)
            value = marginal_loss(loss, roles, root, 5 * elbo_tolerance(start.program), noise)
            if value < lowest:
                lowest = value
                yield potential.flatten()


def cold_start(program: Program) -> Start:
    """Pyro's default start, at the priors' medians, with no search. The params stay as they are."""
    medians = {name: bulk.median.clone() for name, bulk in program.ranges.items()}
    program, roles, state = _through_auxiliaries(program, Roles(program), medians)
    potential = FlatLoss(program, state, roles.order, program.potential)
    if not potential.names:
        return Start(program, roles, state, potential, None, [])
    gaussian = Gaussian.independent(potential.flatten(), COLD_WIDTH, potential.latents)
    return Start(program, roles, state, potential, gaussian, [], is_cold=True)


def given_start(program: Program, rank: int | None, spread: bool) -> Start:
    """A start at the program's own coordinates, with no search. With ``spread``, it has a rough Gaussian."""
    program, roles, state = _through_auxiliaries(program, Roles(program), program.initial_state())
    potential = _potential(program, roles, state)
    found = None
    if spread and potential.names:
        found = fit_gaussian(potential, roles, rank, elbo_tolerance(program), rough=True)[0]
    return Start(program, roles, state, potential, found, [])


def point_start(program: Program, flat: Collection[str] | None = None) -> Start:
    """A start for the maximum a posteriori, or for maximum likelihood in the ``flat`` sites."""
    roles = Roles(program)
    with_priors = flat is None
    # A scale collapses at the joint mode of any sites that keep their priors.
    keeps_priors = flat is None or bool(set(roles.order) - set(flat))
    if (keeps_priors and roles.scales) or not program.is_repeatable():
        return gaussian_start(program, auxiliary=True)._replace(gaussian=None)
    search = StartSearch(program, roles, flat)
    end = search.run(confirm=True)
    loss = FlatLoss(
        program,
        search.state,
        search.names,
        lambda run: search.density(run) + search.match.surface_penalty(run),
    )
    if end is not None and not with_priors and (not end.converged or search.match.interpolates(search.state)):
        loss.commit(loss.flatten(search.initial_params))
        start = gaussian_start(program, auxiliary=True)
        return start._replace(gaussian=None, cautions=[_NO_MAXIMUM])
    if end is not None:
        cold = loss.flatten(program.coordinates | search.initial_params)
        if loss.values(cold) < loss.values(end.x):
            loss.commit(cold)
        else:
            loss.commit(end.x)
    program, roles, state = _through_auxiliaries(program, roles, search.state)
    potential = _potential(program, roles, state)
    return Start(program, roles, state, potential, None, _misfit_caution(search), _misfit_caution(search))


def _potential(
    program: Program, roles: Roles, state: Coordinates, extra: Callable = lambda run: 0.0
) -> FlatLoss:
    """The negative log posterior of the sites to fit and the params."""
    names = roles.order + program.trainable
    return FlatLoss(program, state, names, lambda run: program.potential(run) + extra(run))


def elbo_tolerance(program: Program) -> float:
    """The nats within which a start's ELBO should come to its optimum: 0.003 a row, or 1."""
    return max(1.0, 0.003 * program.rows)


def unmatched(program: Program, visible: Collection[str]) -> list[str]:
    """A caution for the visible latent sites that no projected normal site is linked to."""
    pending = dict(program.dependencies)
    linked = set[str]()
    for name in pending:  # The sites that discrete latents steer count as linked to each other.
        site = program.first.sites[name]
        if name in program.discrete or sites.enumerated_dims(site):
            pending[name] = pending[name] | program.discrete.keys()
    for name in list(pending):
        if projected_normal_in(program.first.sites[name]["fn"]) is not None:
            linked |= pending.pop(name)
    while any(parents & linked for parents in pending.values()):
        for name in list(pending):
            if pending[name] & linked:
                linked |= pending.pop(name)
    names = [name for name in program.coordinates if name not in linked | program.missing] + [*program.held]
    names = [name for name in names if name in visible]
    if not names:
        return []
    return [
        f"The moment match says nothing about the sites {names}, since no projected normal site depends "
        "smoothly on them. They are searched for from Pyro's default start instead."
    ]


def _through_auxiliaries(
    program: Program, roles: Roles, state: Coordinates
) -> tuple[Program, Roles, Coordinates]:
    """The same point, with each reparameterised site replaced by its auxiliary site, as a guide needs."""
    if not any(program.first.sites[name]["is_observed"] for name in program.coordinates):
        return program, roles, state
    values: dict[str, Tensor] = {}
    with torch.no_grad():
        for batch in program.batches:
            run = program.run(state, batch)
            for name, site in run.sites.items():
                if name not in program.discrete and not site["is_observed"]:
                    values[name] = sites.put_subsample(values.get(name), site, run.indices)
    program = Program(
        program.model,
        program.args,
        program.kwargs,
        moves_params=program.moves_params,
        guide_scale=program.guide_scale,
        values=values,
    )
    return program, Roles(program), program.initial_state()


def _cold_gaussians(start: Start, params: dict[str, Tensor]) -> list[Gaussian]:
    """Pyro's own starts: at the priors' medians, and at 0 in every coordinate that can be."""
    program = start.program
    potential = start.potential
    medians = {name: bulk.median for name, bulk in program.ranges.items()}
    points = [potential.flatten(medians | params)]
    if medians:
        zeros = dict(medians)
        for name, latent in program.first.latents.items():
            if not sites.is_surface(latent.site["fn"].support):
                zeros[name] = torch.zeros_like(medians[name])
        points.append(potential.flatten(zeros | params))
    return [Gaussian.independent(x, COLD_WIDTH, potential.latents) for x in points]


def _misfit_caution(search: StartSearch) -> list[str]:
    """A caution, if a loc ended up pointing away from its rows."""
    if not search.misfit:
        return []
    return [
        f"The best start found for the sites {sorted(search.misfit)} follows the rows less well than one "
        "fixed direction would. Check that the model's loc can reach them, or start it by hand."
    ]


_UNREPEATABLE = (
    "The model scores other rows at every call, whatever the seed, so the moment match was dropped and it "
    "starts cold. Pass the minibatch as an argument, or use pyro.plate(..., subsample_size=...)."
)
_UNSETTLED = (
    "The warm start had not settled when it stopped, so it may fall short of the optimum. "
    "Train for longer, or use pn.posterior, which stops by itself."
)
_NO_MAXIMUM = (
    "The likelihood seems to have no maximum: it goes on rising as the model closes in on single rows, as "
    "it does with a latent for each row. The guide starts from the posterior instead, and training will run "
    "away from there. Use pn.SVIGuide or pn.posterior, which keep the priors and integrate over the latents."
)
