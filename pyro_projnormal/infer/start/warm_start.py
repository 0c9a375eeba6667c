"""The start of a model: searched for, given a spread, and then judged against a cold one."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..tracing import Coordinates, Energy, Program, sites
from .descent import LARGEST_DENSE, PointDescent, affords_dense
from .laplace import GaussianDescent
from .spread import Spread
from .observed import projected_normal_in
from .roles import Roles
from .search import Search

# The rank of the covariance beyond its diagonal, where the whole Hessian is too dear.
DEFAULT_RANK = 10
# Pyro's autoguides start with this standard deviation in every coordinate.
COLD_WIDTH = 0.1
# A round that gains less than this many nats a row, or than one nat, is the last.
_GAIN = 0.003
_JUDGED_PAIRS = 4


class WarmStartWarning(UserWarning):
    """The moment match was dropped, fell short of the data, or says nothing about some latent sites."""


class Start(NamedTuple):
    """Where a model starts.

    Attributes:
        state: the coordinates of its latent sites.
        energy: the negative log posterior, whose vector holds the fitted sites and then the params.
        spread: a Gaussian over that vector, or None for a start that is a point.
        cautions: what the user should be told.
        astray: those of them that no training will mend.
        is_cold: whether the spread is Pyro's default, and so says nothing of the posterior's.
    """

    program: Program
    roles: Roles
    state: Coordinates
    energy: Energy
    spread: Spread | None
    cautions: list[str]
    astray: Sequence[str] = ()
    is_cold: bool = False

    def warn(self) -> None:
        """Tell the user."""
        for caution in self.cautions:
            warnings.warn(caution, WarmStartWarning, stacklevel=3)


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
        energy.commit(colds[0].x)
        return start._replace(spread=colds[0], cautions=[_UNREPEATABLE], is_cold=True)
    spread, converged = fit_spread(energy, roles, rank)
    noise = (
        torch.randn(_JUDGED_PAIRS, energy.latents).to(spread.x)
        if energy.latents
        else spread.x.new_zeros(1, 0)
    )
    loss = spread.loss(energy, noise)
    cold_loss, cold = min(((cold.loss(energy, noise), cold) for cold in colds), key=lambda pair: pair[0])
    if not (converged and loss <= cold_loss):
        energy.commit(cold.x)
        again, settled = fit_spread(energy, roles, rank)
        losses = [
            (loss, spread, converged),
            (again.loss(energy, noise), again, settled),
            (cold_loss, cold, settled),
        ]
        best, chosen, converged = min(losses, key=lambda entry: entry[0])
        # Params that were trained already are a cold start that deserves to win.
        if loss - best > max(2.0, 10 * _GAIN * program.rows) and not search.params:
            start.cautions.append(
                f"The start from the moment match had an ELBO {loss - best:.3g} nats below one from Pyro's "
                "default start, so it was dropped. The model may have optima that the match does not suit."
            )
        spread = chosen
    if not converged:
        start.cautions.append(
            "The warm start had not settled when it stopped, so it may fall short of the optimum. "
            "Train for longer, or use pn.posterior, which stops by itself."
        )
    energy.commit(spread.x)
    return start._replace(spread=spread, is_cold=spread is cold)


def given_start(program: Program, rank: int | None, auxiliary: bool, spread: bool) -> Start:
    """A start at the program's own coordinates, with the curvature there and no search."""
    roles, state = Roles(program), {name: x.detach() for name, x in program.coordinates.items()}
    if auxiliary:
        program, roles, state = _through_auxiliaries(program, roles, state)
    energy = posterior_energy(program, roles, state)
    found = fit_spread(energy, roles, rank, rounds=1)[0] if spread and energy.names else None
    return Start(program, roles, state, energy, found, [])


def point_start(program: Program, with_priors: bool, auxiliary: bool) -> Start:
    """A start for maximum likelihood, or for the maximum a posteriori."""
    roles = Roles(program)
    if (with_priors and roles.scales) or not program.is_repeatable():
        return gaussian_start(program, auxiliary=auxiliary)._replace(spread=None)
    search = Search(program, roles, with_priors)
    untouched = {name: program.params[name].detach().clone() for name in search.params}
    end = search.run(sure=True)
    energy = Energy(
        program, search.state, search.names, lambda run: search.density(run) + search.match.on_surface(run)
    )
    if end is not None and not with_priors and (not end.converged or search.match.interpolates(search.state)):
        energy.commit(energy.flatten(untouched))
        start = gaussian_start(program, auxiliary=auxiliary)
        return start._replace(spread=None, cautions=[_NO_MAXIMUM])
    if end is not None:
        cold = energy.flatten(program.coordinates | untouched)
        energy.commit(cold if energy.values(cold) < energy.values(end.x) else end.x)
    state = search.state
    if auxiliary:
        program, roles, state = _through_auxiliaries(program, roles, state)
    return Start(
        program, roles, state, posterior_energy(program, roles, state), None, _astray(search), _astray(search)
    )


def posterior_energy(
    program: Program, roles: Roles, state: Coordinates, extra: Callable = lambda run: 0.0
) -> Energy:
    """The negative log posterior of the sites to fit and the params."""
    names = roles.order + program.trainable
    return Energy(program, state, names, lambda run: program.potential(run) + extra(run))


def fit_spread(
    energy: Energy, roles: Roles, rank: int | None, rounds: int | None = None
) -> tuple[Spread, bool]:
    """A Gaussian about the energy's present point, and whether its search converged."""
    gain, size = max(1.0, _GAIN * energy.program.rows), energy.latents
    if not size:
        end = PointDescent(roles, True)(energy, gain / 10, sure=True)
        return Spread(end.x, end.root, end.x.new_zeros(0, 0)), end.converged
    wanted = rank is not None and size <= rank <= LARGEST_DENSE
    # A given start with a given rank is a model's own choice of the cheap way.
    dense = wanted or (affords_dense(energy, roles) and (rank is None or rounds is None))
    descent = GaussianDescent(energy, roles, dense)
    spread, converged = descent.fit(gain, rounds)
    rank = (size if dense else DEFAULT_RANK) if rank is None else rank
    if len(spread.root.unit) and rank:
        spread = descent.with_softest(rank)
    energy.commit(spread.x)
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
    values = {}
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


def _cold_spreads(start: Start, params: dict[str, Tensor]) -> list[Spread]:
    """Pyro's own starts: at the priors' medians, and at 0 in every coordinate that can be."""
    program, energy = start.program, start.energy
    medians = {name: bulk.median for name, bulk in program.ranges.items()}
    placed = program.first.placed
    zeros = {
        name: x if sites.is_surface(placed[name].site["fn"].support) else 0 * x for name, x in medians.items()
    }
    points = [energy.flatten(values | params) for values in (medians, zeros)[: 1 + bool(medians)]]
    return [Spread.independent(x, x.new_tensor(COLD_WIDTH), energy.latents) for x in points]


def _astray(search: Search) -> list[str]:
    if not search.astray:
        return []
    return [
        f"The best start found for the sites {sorted(search.astray)} follows the rows less well than one fixed "
        "direction would. Check that the model's loc can reach them, or start it by hand."
    ]


_UNREPEATABLE = (
    "The model scores other rows at every call, whatever the seed, so the moment match was dropped and it starts "
    "cold. Pass the minibatch as an argument, or use pyro.plate(..., subsample_size=...)."
)
_NO_MAXIMUM = (
    "The likelihood seems to have no maximum: it goes on rising as the model closes in on single rows, as it "
    "does with a latent for each row. The guide starts from the posterior instead, and training will run away "
    "from there. Use pn.SVIGuide or pn.posterior, which keep the priors and integrate over the latents."
)
