"""Resuming from what the parameter store holds."""

from collections.abc import Collection

import pyro
from torch import Tensor

from ..init import PointDescent, Roles
from ..model import Coordinates, FlatLoss, Program, sites

# Stored parameters are stale if a few steps gain this many nats a row on them, beyond what chance gives.
_STALE = 0.1


def stored_under(prefix: str) -> dict[str, Tensor]:
    """The tensors in the parameter store whose names begin so, by the rest of their names."""
    stored = pyro.get_param_store().named_parameters()
    return {name.removeprefix(prefix): value.detach() for name, value in stored if name.startswith(prefix)}


def restore(stored: Coordinates, program: Program, own: Collection[str], guide: str) -> Coordinates:
    """The stored coordinates in the model's order, once they are seen to be this model's."""
    # A site that nothing depends on may be new: it was observed in training, and is being predicted.
    wanted = {
        name: value
        for name, value in program.coordinates.items()
        if name in own and (name in stored or name not in program.childless)
    }
    shapes = [{name: tuple(value.shape) for name, value in state.items()} for state in (stored, wanted)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"The parameter store holds a {guide} for the sites {shapes[0]}, but this model "
            f"has {shapes[1]}. Call pyro.clear_param_store() before fitting another model."
        )
    return {name: stored[name] for name in wanted}


def staleness(program: Program, centre: Coordinates, with_priors: bool) -> list[str]:
    """A caution, if the centre that was restored is far from fitting the data of this call."""
    roles = Roles(program)
    if program.rows == 1 or not centre.keys() >= set(roles.order) or program.held:
        return []
    names = [name for name in roles.order if name not in roles.scales]
    loss = program.potential if with_priors else lambda run: program.negative_log_joint(run, run.latents)
    energy = FlatLoss(program, program.coordinates | centre, names, loss)
    if not names:
        return []
    before = energy(energy.flatten())[0]
    # A minibatch, or a few new rows, will always pull some way from a fit that is right.
    chance = 3 * energy.latents * max(map(sites.plate_scale, program.first.sites.values()))
    enough = _STALE * program.rows + chance
    gain = before - PointDescent(roles, with_priors)(energy, enough / 4, max_steps=10).value
    if gain < enough:
        return []
    return [
        f"The guide resumed from the parameter store, and not from the moment match, but what is stored "
        f"fits these data badly: {gain / program.rows:.2g} nats a row short. If it is from an earlier fit, "
        "call pyro.clear_param_store() and make a new guide."
    ]
