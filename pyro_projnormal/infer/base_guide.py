"""What the two guides share: the warm start, the parameter store, and the way from coordinates to sites."""

from collections.abc import Callable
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
from torch.distributions import register_kl

from . import sites
from .program import Coordinates, Program, rehearsal
from .sites import Site
from .substitute import Placed, Substitute, place
from .warm_start import WarmStart


class _Point(dist.Delta):
    """A Delta whose ``log_density`` also counts under ``TraceMeanField_ELBO``, where Pyro's is dropped."""


@register_kl(_Point, dist.Distribution)
def _kl_point(p: _Point, q: Any) -> Tensor:
    return p.log_density - q.log_prob(p.v)


class WarmGuide(AutoGuide):
    """An autoguide that finds its start on its first call, unless the parameter store already holds one.

    Each site's unconstrained coordinates are stored as ``locs.<site>``, spanning whole plates.
    """

    # How much the priors count in the warm start.
    _prior_weight = 1.0
    # Whether the guide needs the priors' densities at every call, and so must run the model.
    _needs_priors = False

    def __init__(self, model: Callable, create_plates: Callable | None) -> None:
        super().__init__(model, create_plates=create_plates)
        self._own_model = (model,)  # AutoGuide drops its own reference when it is copied or pickled.

    def _draw(self) -> tuple[Coordinates, Callable[[Placed, dict[str, Tensor]], Tensor | float]]:
        """Coordinates, and a function for the log density that the guide adds at each placed site."""
        raise NotImplementedError

    def _centre(self) -> Coordinates:
        """The coordinates of the median."""
        raise NotImplementedError

    def _prepare(self, program: Program, state: Coordinates, restored: bool) -> None:
        """Make any parameters beyond ``locs``. It may move ``state``, which ``locs`` are then set to."""

    def _locs(self) -> Coordinates:
        return {name: attrgetter(name)(self.locs) for name in self._shapes}

    def _stored(self, prefix: str) -> dict[str, Tensor]:
        """This guide's tensors in the parameter store, under a prefix."""
        prefix = f"{self._pyro_name}.{prefix}."
        stored = pyro.get_param_store().named_parameters()
        return {
            name.removeprefix(prefix): value.detach() for name, value in stored if name.startswith(prefix)
        }

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        model = self._own_model[0]
        with rehearsal(), poutine.block():
            state = self._stored("locs")
            restored = bool(state)
            program, state = self._restore(state, args, kwargs) if restored else self._start(args, kwargs)
            for name, site in program.first.sites.items():
                if name in program.discrete and not site["infer"].get("enumerate"):
                    raise ValueError(
                        f"{type(self).__name__} cannot infer the discrete site {name!r}. Mark it with "
                        "infer={'enumerate': 'parallel'} and use TraceEnum_ELBO."
                    )
            self._missing = sorted(program.missing)
            self._shapes = {name: coordinate.shape for name, coordinate in state.items()}
            self._event_dims = {name: program.first.placed[name].event_dim for name in state}
            self._prepare(program, state, restored)
            self.locs = PyroModule()
            for name, coordinate in state.items():
                deep_setattr(self.locs, name, PyroParam(coordinate.detach().clone()))
            with torch.no_grad():
                run = Substitute(state).run(model, args, kwargs)

        # Only once nothing can fail, so that a first call with bad data can be followed by a good one.
        self._sites = {name: run.sites[name] for name in (*state, *self._missing)}
        self.prototype_trace = poutine.Trace()
        for name, site in self._sites.items():
            self.prototype_trace.add_node(name, **site)
            self._prototype_frames.update({f.name: f for f in site["cond_indep_stack"] if f.vectorized})
        self._arguments = (args, kwargs)
        # A support that holds a tensor, or a mask, can change between calls, and only the model knows how.
        self._varies = any(
            sites.support_tensors(site["fn"].support) or sites.site_mask(site) is not None
            for site in self._sites.values()
        )

    def _start(self, args: tuple, kwargs: dict) -> tuple[Program, Coordinates]:
        program = Program(self._own_model[0], args, kwargs, original=True)
        state = WarmStart(program, self._prior_weight).state
        if any(program.first.sites[name]["is_observed"] for name in program.coordinates):
            # The model is reparameterised, and the guide serves its auxiliary sites.
            values = {name: site["value"].detach() for name, site in program.run(state).sites.items()}
            program = Program(self._own_model[0], args, kwargs, values=values)
            state = {
                name: value for name, value in program.coordinates.items() if name not in program.missing
            }
        return program, state

    def _restore(self, stored: Coordinates, args: tuple, kwargs: dict) -> tuple[Program, Coordinates]:
        program = Program(self._own_model[0], args, kwargs)
        # A site that nothing depends on may be new: it was observed in training, and is being predicted.
        wanted = {k: v for k, v in program.coordinates.items() if k in stored or k not in program.childless}
        shapes = [{name: tuple(value.shape) for name, value in state.items()} for state in (stored, wanted)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"The parameter store holds a {self._pyro_name} for the sites {shapes[0]}, but this model "
                f"has {shapes[1]}. Call pyro.clear_param_store() before fitting another model."
            )
        return program, {name: stored[name] for name in wanted}

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample the latent sites, and return them by name."""
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        plates = self._create_plates(*args, **kwargs)
        indices = {name: plate.indices for name, plate in plates.items()}
        coordinates, log_density = self._draw()
        if self._sites and (self._varies or self._needs_priors):
            run = Substitute(coordinates, indices=dict(indices), until=set(self._sites))
            placed, seen = run.run(self._own_model[0], args, kwargs).placed, run.sites
        else:
            placed = {name: place(self._sites[name], value, indices) for name, value in coordinates.items()}
            seen = self._sites

        scored = poutine.get_mask() is not False
        result = {}
        for name in (name for name in seen if name in self._sites):
            site = seen[name]
            if name in placed:
                value, density = placed[name].value, log_density(placed[name], indices) if scored else 0.0
            else:
                value, density = site["value"], log_prior(site) if scored else 0.0
            event_dim = site["fn"].event_dim
            if isinstance(density, Tensor):
                density = density.expand(value.shape[: value.dim() - event_dim])
            with ExitStack() as stack:
                for frame in site["cond_indep_stack"]:
                    if frame.vectorized:
                        stack.enter_context(plates[frame.name])
                result[name] = pyro.sample(name, _Point(value, density, event_dim, validate_args=False))
        return result

    @pyro_method
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The latent sites by name, at the guide's centre and over whole plates.

        It takes the model's arguments. Once the guide has been called, they default to that first call's.
        """
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        with torch.no_grad(), poutine.block():
            coordinates = self._centre()
            if self._varies:
                args, kwargs = (args, kwargs) if args or kwargs else self._arguments
                with rehearsal(), torch.no_grad():
                    seen = Program(self._own_model[0], args, kwargs).run(coordinates).sites
                if all(not sites.subsampled_dims(seen[name], 0) for name in self._sites if name in seen):
                    return {
                        name: seen[name]["value"].detach().clone() for name in self._sites if name in seen
                    }
            whole = {name: self._sites[name] | {"cond_indep_stack": ()} for name in coordinates}
            return {name: place(whole[name], x, {}).value.detach().clone() for name, x in coordinates.items()}


def log_prior(site: Site) -> Tensor:
    """A site's log density as the ELBO will count it, apart from the scaling that its plates add again."""
    scale = site["scale"] / sites.plate_scale(site)
    return scale_and_mask(site["fn"].log_prob(site["value"]), scale, site["mask"])
