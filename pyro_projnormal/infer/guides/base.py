"""What the two guides share: their set-up, and the way from coordinates to sites."""

from collections.abc import Callable, Mapping, Sequence, Set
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
from pyro.poutine.runtime import _inspect
from torch import Tensor
from torch.distributions import Distribution, register_kl

from ...data import warn_caller
from ..init import Start, WarmStartWarning, unmatched
from ..model import (
    Coordinates,
    Kept,
    LatentSite,
    Minibatch,
    Program,
    Run,
    Site,
    constrain_site,
    isolated,
    sites,
    typical_value,
    unblocked,
)
from .stored import restore, staleness, stored_under

# The log density that a guide adds at a placed site, given the plates' indices.
SiteDensity = Callable[[LatentSite, Mapping[str, Tensor]], Tensor | float]


class _Point(dist.Delta):
    """A Delta whose ``log_density`` also counts under ``TraceMeanField_ELBO``, where Pyro's is dropped."""


@register_kl(_Point, dist.Distribution)
def _kl_point(p: _Point, q: Distribution) -> Tensor:
    return p.log_density - q.log_prob(p.v)


class WarmGuide(AutoGuide):
    """An autoguide that finds its start on its first call, unless the parameter store already holds one.

    Each site's unconstrained coordinates are stored as ``locs.<site>``, spanning whole plates.
    """

    # Whether the priors count. If not, the guide cancels them, and so must run the model at every call.
    _with_priors = True

    def __init__(self, model: Callable, create_plates: Callable | None) -> None:
        super().__init__(model, create_plates=create_plates)
        self._kept_model = Kept(model)  # AutoGuide drops its own reference when it is copied or pickled.

    def _start(self, program: Program, own: Set[str]) -> Start:
        """The warm start of the whole model, of whose sites this guide has those in ``own``."""
        raise NotImplementedError

    def _prepare(self, state: Coordinates, start: Start | None) -> None:
        """Make any parameters beyond ``locs``, from the start, or from the store if there is none."""

    def _draw(self) -> tuple[Coordinates, SiteDensity]:
        raise NotImplementedError

    def _centre(self) -> Coordinates:
        """The coordinates of the median."""
        raise NotImplementedError

    def _locs(self) -> Coordinates:
        return {name: attrgetter(name)(self.locs) for name in self._shapes}

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        model, stored = self._kept_model.get("A guide's first call"), stored_under(f"{self._pyro_name}.locs.")
        with isolated():
            program = Program(unblocked(model), args, kwargs, original=not stored, moves_params=not stored)
            own = (
                program.first.sites if unblocked(model) is model else Run({}).call(model, args, kwargs).sites
            )
            self._require_inferable(program, own.keys())
            start = None if stored else self._start(program, own.keys())
            if start is None:
                state = restore(stored, program, own, self._pyro_name)
            else:
                program = start.program
                state = {k: x for k, x in start.state.items() if k in own and k not in program.missing}
            self._shapes = {name: coordinate.shape for name, coordinate in state.items()}
            self._event_dims = {name: program.first.latents[name].event_dim for name in state}
            self._prepare(state, start)
            self.locs = PyroModule()
            for name, coordinate in state.items():
                deep_setattr(self.locs, name, PyroParam(coordinate.detach().clone()))
            with torch.no_grad():
                run, centre = Run(state).call(model, program.args, program.kwargs), self._centre()
            if start is None:
                cautions = staleness(program, centre, self._with_priors)
            else:
                cautions = start.cautions + unmatched(program)

        # Only once nothing can fail, so that a first call with bad data can be followed by a good one.
        names = (name for name in run.sites if name in state or name in program.missing)
        self._sites = {name: run.sites[name] for name in names}
        self.prototype_trace = poutine.Trace()
        for name, site in self._sites.items():
            self.prototype_trace.add_node(name, **site)
            self._prototype_frames.update({f.name: f for f in site["cond_indep_stack"] if f.vectorized})
        self._arguments = Kept((args, kwargs))
        # A support that holds a tensor, or a mask, can change between calls, and only the model knows how.
        self._varies = any(
            sites.support_tensors(site["fn"].support) or sites.site_mask(site) is not None
            for site in self._sites.values()
        )
        for caution in cautions:
            warn_caller(caution, WarmStartWarning)

    def _require_inferable(self, program: Program, own: Set[str]) -> None:
        kind = type(self).__name__
        for name, site in program.discrete.items():
            if name in own and not site["infer"].get("enumerate"):
                raise ValueError(
                    f"{kind} cannot infer the discrete site {name!r}. Mark it with infer={{'enumerate': "
                    "'parallel'} and use TraceEnum_ELBO, or hide it with poutine.block and give it a guide."
                )
        for name in program.coordinates.keys() & own:
            support = sites.support_tensors(program.first.sites[name]["fn"].support)
            needed = program.parents(support) if self._with_priors else program.dependencies.get(name, set())
            if hidden := sorted((needed & program.coordinates.keys()) - own):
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
            run.call(self._kept_model.get("This guide"), args, kwargs)
            placed, seen = run.latents, run.sites
        else:
            placed = {name: constrain_site(self._sites[name], x, indices) for name, x in coordinates.items()}
            seen = self._sites

        result = {}
        for name in (name for name in seen if name in self._sites):
            site = seen[name]
            if name in placed:
                value, density = placed[name].value, log_density(placed[name], indices) if scored else 0.0
            else:
                value, density = site["value"], log_prior(site) if scored else 0.0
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
        model = self._kept_model.get("This guide")
        args, kwargs = (args, kwargs) if args or kwargs else self._arguments.get("This guide")

        def values(point: Coordinates) -> Coordinates:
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
        return {name: x.expand(len(levels), *x.shape).clone() for name, x in values(self._centre()).items()}


def log_prior(site: Site) -> Tensor:
    """A site's log density as the ELBO will count it, apart from the scaling that the guide's site gets."""
    scale = site["scale"] / sites.plate_scale(site) / _inspect()["scale"]
    return scale_and_mask(site["fn"].log_prob(site["value"]), scale, site["mask"])
