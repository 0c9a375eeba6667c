"""What ``SVIGuide`` and ``MLEGuide`` share: their set-up, resuming from the parameter store, and sampling.

Coordinates are the latent sites' unconstrained values. ``own`` names the sites that this guide samples,
which are those that ``poutine.block`` does not hide from it.
"""

from collections.abc import Callable, Collection, Mapping, Sequence, Set
from contextlib import ExitStack
from operator import attrgetter
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer.autoguide import AutoGuide
from pyro.infer.autoguide.utils import deep_setattr
from pyro.nn import PyroModule, PyroParam, pyro_method
from torch import Tensor
from torch.distributions import Distribution, register_kl

from ...data import ambient_scale, warn_caller
from ...results import Picklable, State
from ..init import (
    Roles,
    Start,
    WarmStartWarning,
    descend,
    hidden_latents,
    require_model,
    start_without_search,
    unmatched,
    visible_sites,
)
from ..model import (
    Coordinates,
    FlatLoss,
    LatentSite,
    Minibatch,
    Program,
    Run,
    Site,
    constrain_site,
    gradient_caution,
    isolated,
    sites,
    typical_value,
    unblocked,
)

# The log density that a guide adds at a latent site, given the plates' indices.
SiteDensity = Callable[[LatentSite, Mapping[str, Tensor]], Tensor | float]

# Stored parameters are stale if a few steps gain this many nats a row on them, beyond what chance gives.
_STALE = 0.1


class _Point(dist.Delta):
    """A Delta whose ``log_density`` also counts under ``TraceMeanField_ELBO``, where Pyro's is dropped."""


@register_kl(_Point, dist.Distribution)
def _kl_point(p: _Point, q: Distribution) -> Tensor:
    """The guide's log density at the point, less the model's."""
    return p.log_density - q.log_prob(p.v)


class WarmGuide(Picklable, AutoGuide):
    """An autoguide that finds its start on its first call, unless the parameter store already holds one.

    Each site's unconstrained coordinates are stored as ``locs.<site>``, spanning whole plates.
    """

    # Whether the priors count. If not, the guide cancels them, and so must run the model at every call.
    _with_priors = True
    _user_code = ("_user_model", "_arguments")

    def __init__(self, model: Callable, create_plates: Callable | None) -> None:
        super().__init__(model, create_plates=create_plates)
        # AutoGuide drops its own reference when it is copied or pickled. In a tuple, it is no submodule.
        self._user_model = (model,)

    def _to_state(self) -> State:
        """What a pickle holds."""
        return AutoGuide.__getstate__(self)

    def _from_state(self, state: State, version: int) -> None:
        """Restore a pickle of any version."""
        if "_kept_model" in state:  # Before version 1.
            model = state.pop("_kept_model")
            state = {"_arguments": None, "_user_model": None} | state
            if model is not None:
                state["_user_model"] = (model,)
        AutoGuide.__setstate__(self, {"_flat": {}} | state)

    def _start(self, program: Program, own: Set[str]) -> Start:
        """The warm start of the whole model, of whose sites this guide has those in ``own``."""
        raise NotImplementedError

    def _prepare(self, state: Coordinates, start: Start | None, is_partial: bool) -> None:
        """Make any parameters beyond ``locs``, from the start, or from the store if there is none.

        Args:
            is_partial: whether another guide draws some of the model's latents.
        """

    def _draw(self) -> tuple[Coordinates, SiteDensity]:
        """One draw of the coordinates, and the guide's log density at each site."""
        raise NotImplementedError

    def _centre(self) -> Coordinates:
        """The coordinates of the median."""
        raise NotImplementedError

    def _locs(self) -> Coordinates:
        """The stored coordinates by site."""
        return {name: attrgetter(name)(self.locs) for name in self._shapes}

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        """On the first call, read the model, and start the guide or resume it from the store."""
        (model,) = require_model(self._user_model, "A guide's first call")
        stored = stored_under(f"{self._pyro_name}.locs.")
        scale = ambient_scale(poutine.runtime)
        if isinstance(scale, Tensor):
            scale = float(scale.max())
        with isolated():
            whole = unblocked(model)
            program = Program(
                whole, args, kwargs, original=not stored, moves_params=not stored, guide_scale=scale
            )
            own = visible_sites(model, program)
            self._require_inferable(program, own)
            if stored:
                state = _restore(stored, program, own, self._pyro_name)
                start = None
            else:
                start = self._first_start(program, own)
                program = start.program
                own = visible_sites(model, program)
                state = {k: x for k, x in start.state.items() if k in own and k not in program.missing}
            self._shapes = {name: coordinate.shape for name, coordinate in state.items()}
            self._event_dims = {name: program.first.latents[name].event_dim for name in state}
            self._flat = program.flat
            self._prepare(state, start, bool(hidden_latents(program, own)))
            self.locs = module_of(state)
            with torch.no_grad():
                run = Run(state).call(model, program.args, program.kwargs)
                centre = self._centre()
            if start is None:
                cautions = _staleness(program, centre, self._with_priors)
            else:
                cautions = start.cautions
            about_gradients = gradient_caution(program)
            if about_gradients is not None:
                cautions.append(about_gradients)

        # Only once nothing can fail, so that a first call with bad data can be followed by a good one.
        names = (name for name in run.sites if name in state or name in program.missing)
        self._sites = {name: run.sites[name] for name in names}
        self.prototype_trace = poutine.Trace()
        for name, site in self._sites.items():
            self.prototype_trace.add_node(name, **site)
            self._prototype_frames.update({f.name: f for f in site["cond_indep_stack"] if f.vectorized})
        self._arguments = args, kwargs
        # A support that holds a tensor, or a mask, can change between calls, and only the model knows how.
        self._varies = any(
            sites.support_tensors(site["fn"].support) or sites.site_mask(site) is not None
            for site in self._sites.values()
        )
        for caution in cautions:
            warn_caller(caution, WarmStartWarning)

    def _first_start(self, program: Program, own: Set[str]) -> Start:
        """The start of a guide that has nothing to resume from, with all that the user should be told."""
        start = start_without_search(program, own)
        if start is None:
            start = self._start(program, own)
            start.cautions.extend(unmatched(program, own))
        return start

    def _require_inferable(self, program: Program, own: Set[str]) -> None:
        """Refuse a discrete site of this guide's, or one of its sites that needs another guide's."""
        kind = type(self).__name__
        for name, site in program.discrete.items():
            if name in own and not site["infer"].get("enumerate"):
                raise ValueError(
                    f"{kind} cannot infer the discrete site {name!r}. Mark it with infer={{'enumerate': "
                    "'parallel'} and use TraceEnum_ELBO, or hide it with poutine.block and give it a guide."
                )
        for name in program.coordinates.keys() & own:
            needed = program.moving_supports.get(name, set())
            if not self._with_priors:
                needed = needed | program.dependencies.get(name, set())
            hidden = sorted((needed & program.coordinates.keys()) - own)
            if hidden:
                raise NotImplementedError(
                    f"{kind} must know the sites {hidden} to handle {name!r}, but they are blocked from it. "
                    "Give them all to one guide."
                )

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample the latent sites, and return them by name."""
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        plates = self._create_plates(*args, **kwargs)
        indices = {name: plate.indices for name, plate in plates.items()}
        coordinates, log_density = self._draw()
        scored = poutine.get_mask() is not False
        if self._sites and (self._varies or (scored and not self._with_priors)):
            run = Run(coordinates, batch=Minibatch(indices, {}), until=self._sites)
            run.call(require_model(self._user_model, "This guide")[0], args, kwargs)
            latents = run.latents
            seen = run.sites
        else:
            latents = {name: constrain_site(self._sites[name], x, indices) for name, x in coordinates.items()}
            seen = self._sites

        result = {}
        for name in (name for name in seen if name in self._sites):
            site = seen[name]
            density: Tensor | float = 0.0
            if name in latents:
                value = latents[name].value
                if scored:
                    density = log_density(latents[name], indices)
            else:  # A masked latent that affects nothing, which the model has just drawn from its prior.
                value = site["value"]
                if scored:
                    density = log_prior(site)
            event_dim = site["fn"].event_dim
            if isinstance(density, Tensor):
                density = density.expand(
                    torch.broadcast_shapes(density.shape, value.shape[: value.dim() - event_dim])
                )
                value = value.expand(density.shape + site["fn"].event_shape)
            with ExitStack() as stack:
                for frame in site["cond_indep_stack"]:
                    if frame.vectorized:
                        stack.enter_context(plates[frame.name])
                result[name] = pyro.sample(name, _Point(value, density, event_dim, validate_args=False))
        return result

    def _values(self, args: tuple, kwargs: dict) -> Callable[[Coordinates], Coordinates]:
        """The map from coordinates to values, over whole plates."""
        whole = {name: self._sites[name] | {"cond_indep_stack": ()} for name in self._shapes}
        if not self._varies or any(sites.subsampled_dims(site, 0) for site in self._sites.values()):
            return lambda point: {name: constrain_site(whole[name], x, {}).value for name, x in point.items()}
        model = require_model(self._user_model, "This guide")[0]
        if not args and not kwargs:
            args, kwargs = require_model(self._arguments, "This guide")

        def values(point: Coordinates) -> Coordinates:
            """The sites' values in a run of the model at these coordinates."""
            seen = Run(point, typical_value, until=self._sites).call(model, args, kwargs).sites
            return {name: seen[name]["value"] for name in self._sites if name in seen}

        return values

    @pyro_method
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The latent sites by name, at the guide's centre and over whole plates.

        It takes the model's arguments. Once the guide has been called, they default to that first call's.
        """
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        with isolated(), torch.no_grad():
            return {name: x.clone() for name, x in self._values(args, kwargs)(self._centre()).items()}

    @pyro_method
    def quantiles(self, quantiles: Sequence[float], *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The latent sites by name, each with these quantiles of its elements along a new first dimension.

        It takes the model's arguments, as ``median`` does.
        """
        levels = torch.as_tensor(quantiles, dtype=torch.float64).reshape(-1)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"quantiles must lie between 0 and 1, such as [0.05, 0.95], not {quantiles!r}.")
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        with isolated(), torch.no_grad():
            return self._quantiles(levels, self._values(args, kwargs))

    def _quantiles(self, levels: Tensor, values: Callable[[Coordinates], Coordinates]) -> dict[str, Tensor]:
        """The quantiles at these levels. For a point they are all the point itself."""
        return {name: x.expand(len(levels), *x.shape).clone() for name, x in values(self._centre()).items()}


def log_prior(site: Site) -> Tensor:
    """The model's log density at a site, for the guide to report as its own, so that they cancel in the ELBO.

    The scales of subsampling and of the handlers around the guide are divided out: Pyro applies them again.
    """
    scale = site["scale"] / sites.plate_scale(site) / ambient_scale(poutine.runtime)
    return scale_and_mask(site["fn"].log_prob(site["value"]), scale, site["mask"])


def module_of(tensors: Mapping[str, Tensor]) -> PyroModule:
    """A module with a copy of each tensor as a parameter."""
    module = PyroModule()
    for name, tensor in tensors.items():
        deep_setattr(module, name, PyroParam(tensor.detach().clone()))
    return module


def stored_under(prefix: str) -> dict[str, Tensor]:
    """The tensors in the parameter store whose names begin so, by the rest of their names."""
    stored = pyro.get_param_store().named_parameters()
    return {name.removeprefix(prefix): value.detach() for name, value in stored if name.startswith(prefix)}


def _restore(stored: Coordinates, program: Program, own: Collection[str], guide: str) -> Coordinates:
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


def _staleness(program: Program, centre: Coordinates, with_priors: bool) -> list[str]:
    """A warning's text, if a few optimiser steps from the restored centre fit this call's data far better."""
    roles = Roles(program)
    names = [name for name in roles.order if name not in roles.scales]
    if program.rows == 1 or program.held or not names or not centre.keys() >= set(roles.order):
        return []

    def loss(run: Run) -> Tensor:
        """The negative log density that the guide is trained on."""
        if with_priors:
            return program.potential(run)
        return program.negative_log_joint(run, run.latents)

    flat = FlatLoss(program, program.coordinates | centre, names, loss)
    before = flat(flat.flatten())[0]
    # Even from a right fit, a minibatch or a few new rows can gain this much by overfitting.
    chance = 3 * flat.latents * max(map(sites.plate_scale, program.first.sites.values()))
    enough = _STALE * program.rows + chance
    gain = before - descend(flat, roles, enough / 4, with_priors=with_priors, max_steps=10).value
    if gain < enough:
        return []
    return [
        f"The guide resumed from the parameter store, and not from the moment match, but what is stored "
        f"fits these data badly: {gain / program.rows:.2g} nats a row short. If it is from an earlier fit, "
        "call pyro.clear_param_store() and make a new guide."
    ]
