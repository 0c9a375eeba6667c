"""The start of a model: searched for, given a spread, and then judged against a cold one."""

from collections.abc import Callable, Collection, Sequence
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ...data import warn_caller
from ..model import Coordinates, FlatLoss, Program, sites
from .descent import LARGEST_DENSE, PointDescent, affords_dense
from .gaussian import Gaussian
from .laplace import GaussianDescent
from .observed import projected_normal_in
from .roles import Roles
from .search import Search

# The rank of the covariance beyond its diagonal, where the whole Hessian is too dear.
DEFAULT_RANK = 10
# Pyro's autoguides start with this standard deviation in every coordinate.
COLD_WIDTH = 0.1
# A round that gains less than this many nats a row, or than one nat, is the last.
_GAIN = 0.003
# They tell two starts apart to within a few nats.
_JUDGED_PAIRS = 4
# Params within this many nats of the best found were trained already, and are left as they are.
_TRAINED = 0.01
# A second search begins with its scales about a tenth of their priors' medians.
_LOWERED = 2.5


class WarmStartWarning(UserWarning):
    """The moment match was dropped, fell short of the data, or says nothing about some latent sites."""


class Start(NamedTuple):
    """Where a model starts.

    Attributes:
        state: the coordinates of its latent sites.
        potential: the negative log posterior, whose vector holds the fitted sites and then the params.
        gaussian: a Gaussian over that vector, or None for a start that is a point.
        cautions: what the user should be told.
        problems: those of them that no training will mend.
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
    loss: float
    spread: Gaussian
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
    search = Search(program, roles, dispersed=dispersed)
    untouched = {name: program.params[name].detach().clone() for name in search.params}
    repeatable = program.is_repeatable()
    if repeatable:
        search.run()
    state = search.state
    if auxiliary:
        program, roles, state = _through_auxiliaries(program, roles, state)
    energy = posterior_energy(program, roles, state, search.match.on_surface)
    start = Start(program, roles, state, energy, None, _astray(search), _astray(search))
    if not energy.names:
        return start
    colds = _cold_spreads(start, untouched)
    if not repeatable:
        energy.commit(colds[0].loc)
        return start._replace(gaussian=colds[0], cautions=[_UNREPEATABLE], is_cold=True)
    noise = torch.randn(_JUDGED_PAIRS if energy.latents else 1, energy.latents).to(colds[0].loc)

    def judged(spread: Gaussian, converged: bool) -> _Candidate:
        return _Candidate(spread.loss(energy, noise), spread, converged)

    warm = best = judged(*fit_gaussian(energy, roles, rank))
    cold = min((judged(spread, False) for spread in colds), key=attrgetter("loss"))
    if not (warm.converged and warm.loss <= cold.loss):
        # Scales that are too large can trap a search, as they bend the model. Small ones grow freely.
        energy.commit(cold.spread.loc - _LOWERED * energy.marks(roles.scales))
        best = min(warm, judged(*fit_gaussian(energy, roles, rank)), cold, key=attrgetter("loss"))
    if search.params and cold.loss < best.loss + _TRAINED:
        best = cold._replace(converged=True)
    if warm.loss - best.loss > max(2.0, 10 * _GAIN * program.rows) and not search.params:
        start.cautions.append(
            f"The start from the moment match had an ELBO {warm.loss - best.loss:.3g} nats below one from "
            "Pyro's default start, so it was dropped. The model may have optima that the match does not suit."
        )
    if not best.converged:
        start.cautions.append(_UNSETTLED)
    energy.commit(best.spread.loc)
    return start._replace(gaussian=best.spread, is_cold=best.spread is cold.spread)


def given_start(program: Program, rank: int | None, spread: bool) -> Start:
    """A start at the program's own coordinates, with no search for another optimum."""
    roles, state = Roles(program), {name: x.detach() for name, x in program.coordinates.items()}
    program, roles, state = _through_auxiliaries(program, roles, state)
    energy = posterior_energy(program, roles, state)
    found = fit_gaussian(energy, roles, rank, rounds=1)[0] if spread and energy.names else None
    return Start(program, roles, state, energy, found, [])


def point_start(program: Program, flat: Collection[str] | None = None) -> Start:
    """A start for the maximum a posteriori, or for maximum likelihood in the ``flat`` sites."""
    roles, with_priors = Roles(program), flat is None
    if (with_priors and roles.scales) or not program.is_repeatable():
        return gaussian_start(program, auxiliary=True)._replace(gaussian=None)
    search = Search(program, roles, flat)
    untouched = {name: program.params[name].detach().clone() for name in search.params}
    end = search.run(sure=True)
    energy = FlatLoss(
        program, search.state, search.names, lambda run: search.density(run) + search.match.on_surface(run)
    )
    if end is not None and not with_priors and (not end.converged or search.match.interpolates(search.state)):
        energy.commit(energy.flatten(untouched))
        start = gaussian_start(program, auxiliary=True)
        return start._replace(gaussian=None, cautions=[_NO_MAXIMUM])
    if end is not None:
        cold = energy.flatten(program.coordinates | untouched)
        energy.commit(cold if energy.values(cold) < energy.values(end.x) else end.x)
    program, roles, state = _through_auxiliaries(program, roles, search.state)
    energy = posterior_energy(program, roles, state)
    return Start(program, roles, state, energy, None, _astray(search), _astray(search))


def posterior_energy(
    program: Program, roles: Roles, state: Coordinates, extra: Callable = lambda run: 0.0
) -> FlatLoss:
    """The negative log posterior of the sites to fit and the params."""
    names = roles.order + program.trainable
    return FlatLoss(program, state, names, lambda run: program.potential(run) + extra(run))


def fit_gaussian(
    energy: FlatLoss, roles: Roles, rank: int | None, rounds: int | None = None
) -> tuple[Gaussian, bool]:
    """A Gaussian about the energy's present point, and whether its search converged."""
    gain, size = max(1.0, _GAIN * energy.program.rows), energy.latents
    if not size:
        end = PointDescent(roles, True)(energy, gain / 10, sure=True)
        return Gaussian(end.x, end.root, end.x.new_zeros(0, 0)), end.converged
    wanted = rank is not None and size <= rank <= LARGEST_DENSE
    # A given start with a given rank is a model's own choice of the cheap way.
    dense = wanted or (affords_dense(energy, roles) and (rank is None or rounds is None))
    descent = GaussianDescent(energy, roles, dense)
    spread, converged = descent.fit(gain, rounds)
    rank = (size if dense else DEFAULT_RANK) if rank is None else rank
    if len(spread.root.unit) and rank:
        spread = descent.with_softest(rank)
    energy.commit(spread.loc)
    return spread.limited(rank), converged


def unmatched(program: Program) -> list[str]:
    """A caution for the latent sites that no projected normal site is linked to."""
    pending, linked = dict(program.dependencies), set[str]()
    for name in pending:  # The sites that discrete latents steer count as linked to each other.
        site = program.first.sites[name]
        if name in program.discrete or sites.enumerated_dims(site, site["fn"].batch_shape):
            pending[name] = pending[name] | program.discrete.keys()
    for name in list(pending):
        if projected_normal_in(program.first.sites[name]["fn"]) is not None:
            linked |= pending.pop(name)
    while joined := [name for name, parents in pending.items() if parents & linked]:
        linked = linked.union(*(pending.pop(name) for name in joined))
    names = [name for name in program.coordinates if name not in linked | program.missing] + [*program.held]
    if not names:
        return []
    return [
        f"The moment match says nothing about the sites {names}, since no projected normal site depends "
        "smoothly on them. They are searched for from Pyro's default start instead."
    ]


def _through_auxiliaries(
    program: Program, roles: Roles, state: Coordinates
) -> tuple[Program, Roles, Coordinates]:
    """The same point, in the coordinates that a guide for a reparameterised model has."""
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
        program.model, program.args, program.kwargs, moves_params=program.moves_params, values=values
    )
    return program, Roles(program), {name: x.detach() for name, x in program.coordinates.items()}


def _cold_spreads(start: Start, params: dict[str, Tensor]) -> list[Gaussian]:
    """Pyro's own starts: at the priors' medians, and at 0 in every coordinate that can be."""
    program, energy = start.program, start.potential
    medians = {name: bulk.median for name, bulk in program.ranges.items()}
    placed = program.first.latents
    zeros = {
        name: x if sites.is_surface(placed[name].site["fn"].support) else 0 * x for name, x in medians.items()
    }
    points = [energy.flatten(values | params) for values in (medians, zeros)[: 1 + bool(medians)]]
    return [Gaussian.independent(x, x.new_tensor(COLD_WIDTH), energy.latents) for x in points]


def _astray(search: Search) -> list[str]:
    if not search.astray:
        return []
    return [
        f"The best start found for the sites {sorted(search.astray)} follows the rows less well than one "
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
