"""The warm start as an initialisation strategy for Pyro's own autoguides and samplers."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from pyro.infer.autoguide import init_to_median
from torch import Tensor

from ...results import Picklable, State
from ..model import Program, Site, isolated, sites, typical_value, unblocked
from .blocked import start_without_search, visible_sites
from .start import Start, WarmStartWarning, gaussian_start, unmatched

T = TypeVar("T")


def init_to_moment_match(model: Callable, /, *args: Any, **kwargs: Any) -> "InitStrategy":
    """Return an ``init_loc_fn`` or ``init_strategy`` that starts a model at the moment match of its data.

    It runs ``model(*args, **kwargs)``, matches the observed projected normal sites, and solves for the
    latents that bring the model to that match. The start is the centre of the Gaussian with the best ELBO,
    of that one and Pyro's default. ``pyro.param``s are set in the parameter store, unless they fit better
    already. A ``WarmStartWarning`` says if the match was dropped, fell short, or says nothing about a site.
    The random state is left alone.

    For several chains, pass the result's ``dispersed``. It searches for each from a draw of the priors.

    Example:
        >>> def model(y):
        ...     loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 5).to_event(1))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", pn.ProjectedNormal(loc), obs=y)
        >>> y = pn.ProjectedNormal(torch.tensor([3.0, 1.0])).sample((2000,))
        >>> guide = pyro.infer.autoguide.AutoDelta(model, pn.init_to_moment_match(model, y))
        >>> guide(y)["loc"].round().tolist()
        [3.0, 1.0]
    """
    whole = unblocked(model)
    with isolated():
        program = Program(whole, args, kwargs, original=True, moves_params=True, guide_scale=1.0)
        visible = visible_sites(model, program)
        start = start_without_search(program, visible)
        if start is None:
            start = gaussian_start(program)
            start.cautions.extend(unmatched(program, visible))
        strategy = InitStrategy(start, (whole, args, kwargs))
    start.warn()
    return strategy


def _values(start: Start) -> dict[str, Tensor]:
    """The continuous latent sites, over whole plates."""
    program = start.program
    values = dict[str, Tensor]()
    is_local = any(sites.subsampled_dims(latent.site, 0) for latent in program.first.latents.values())
    batches = program.batches[:1]
    if is_local:
        batches = program.batches
    with torch.no_grad():
        for batch in batches:
            run = program.run(start.state, batch)
            for name, latent in run.latents.items():
                if name in program.missing:
                    value = typical_value(latent.site)
                else:
                    value = latent.value
                if name in program.unseen and name not in values:
                    values[name] = latent.transform(start.state[name])
                values[name] = sites.put_subsample(
                    values.get(name), latent.site | {"value": value}, run.indices
                )
    return values


def require_model(kept: T | None, purpose: str) -> T:
    """A user's model or arguments, unless a pickle had to leave them out."""
    if kept is None:
        raise ValueError(
            f"{purpose} needs the model, which could not be pickled and was left out. Define the model "
            "at the top level of a module, and pass it its data as arguments."
        )
    return kept


class InitStrategy(Picklable):
    """What ``init_to_moment_match`` returns: a function from a site to its starting value.

    It can be pickled, as parallel chains need.
    """

    _user_code = ("_call",)

    def __init__(self, start: Start | None, call: tuple[Callable, tuple, dict] | None) -> None:
        # A dispersed strategy records the sites that it has served, and searches anew when one comes again.
        self._call = call
        self._served: set[str] | None = None
        if start is None:
            self._served = set()
        self._values: dict[str, Tensor] = {}
        if start is not None:
            self._use(start)

    def _from_state(self, state: State, version: int) -> None:
        """Restore a pickle of any version."""
        if not version:  # A dispersed strategy had no values of its own.
            state = {"_served": None, "_values": {}} | state
            state.pop("_present", None)
        vars(self).update(state)

    @property
    def dispersed(self) -> "InitStrategy":
        """A strategy that searches afresh for each chain, so that a second mode can show."""
        return InitStrategy(None, self._call)

    def __call__(self, site: Site = None) -> Any:
        if site is None:
            return self
        if self._served is not None:
            if not self._values or site["name"] in self._served:
                self._search_again()
                self._served = set()
            self._served.add(site["name"])
        return self._value_for(site)

    def _use(self, start: Start) -> None:
        """Take the values to hand out from a start."""
        self._values = _values(start)
        found = start.program.first.sites
        self._known = set(found)
        self._reparameterised = {name for name in self._values if found[name]["is_observed"]}

    def _search_again(self) -> None:
        """Start at a draw from the Gaussian of a new search, or at its mean if the draw has no density."""
        with isolated(int(torch.randint(2**31, ()))):
            program = Program(*require_model(self._call, "A dispersed start"), original=True)
            start = gaussian_start(program, dispersed=True)
            if start.gaussian is not None:
                loc = start.gaussian.loc
                potential = start.potential
                offset = start.gaussian.whitening()(torch.randn(1, potential.latents).to(loc))
                potential.commit(loc + offset[0] * potential.values(loc, offset).isfinite())
            self._use(start)

    def _value_for(self, site: Site) -> Tensor:
        """The stored value, fitted to the site's plates, or else Pyro's default."""
        name = site["name"]
        fn = site["fn"]
        value = self._values.get(name)
        shape = fn.batch_shape + fn.event_shape
        if value is not None and value.dim() <= len(shape):
            # Copies, because AutoDelta trains in place the tensors that it is given.
            sizes = list(zip(value.shape, shape[len(shape) - value.dim() :], strict=True))
            batch = value[tuple(slice(wanted) for _, wanted in sizes)]
            if all(size in (1, wanted) for size, wanted in sizes):
                return value.expand(shape).clone(memory_format=torch.contiguous_format)
            if "cond_indep_stack" not in site:  # A messenger guide, which sizes the value to its plates.
                return value.clone()
            if batch.shape == shape and sites.subsampled_dims(site, 0):
                if name in self._reparameterised or sites.is_surface(fn.support):
                    return batch.clone()
                # An autoguide tiles a minibatch over the whole plate, which would start each element at
                # another's value. So its trace gets the whole plate, and the model then gets a minibatch.
                site["continuation"] = lambda msg: msg.update(value=batch.clone())
                return value.clone()
        if value is not None or name not in self._known:
            warnings.warn(
                f"The site {name!r} of shape {tuple(shape)} was not in the model that init_to_moment_match "
                "ran, so it falls back to Pyro's default start. Pass both the same model and arguments.",
                WarmStartWarning,
                stacklevel=2,
            )
        return init_to_median(site)
