"""The warm start as an initialisation strategy for Pyro's own autoguides and samplers."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from pyro.infer.autoguide import init_to_median
from torch import Tensor

from . import sites
from .program import Program, rehearsal
from .sites import Site
from .substitute import place
from .warm_start import WarmStart, WarmStartWarning


def init_to_moment_match(model: Callable, /, *args: Any, **kwargs: Any) -> Callable[..., Any]:
    """Return an ``init_loc_fn`` or ``init_strategy`` that starts a model at the moment match of its data.

    It runs ``model(*args, **kwargs)``, matches the observed projected normal sites, and solves for the
    latents that bring the model to that match. ``pyro.param``s that those sites depend on are set in the
    parameter store, unless they fit better already. A site that the match says nothing about raises a
    ``WarmStartWarning`` and falls back to ``init_to_median``. The random state is left alone.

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
    with rehearsal():
        program = Program(model, args, kwargs, original=True)
        start = WarmStart(program)
        with torch.no_grad():
            run = program.run(start.state)
            values = {name: run.sites[name]["value"].detach() for name in program.missing}
            for name in start.helped:
                site, value = run.placed[name].site, run.placed[name].value
                if sites.subsampled_dims(site, 0) and not sites.support_tensors(site["fn"].support):
                    value = place(site | {"cond_indep_stack": ()}, start.state[name], {}).value
                values[name] = value.detach()
    reparameterised = {name for name in values if run.sites[name]["is_observed"]}
    return _Start(values, set(run.sites), reparameterised)


class _Start:
    """Values by site name. A class, so that it can be pickled for parallel chains."""

    def __init__(self, values: dict[str, Tensor], known: set[str], reparameterised: set[str]) -> None:
        self._values, self._known, self._reparameterised = values, known, reparameterised

    def __call__(self, site: Site = None) -> Any:
        if site is None:
            return self
        name, fn = site["name"], site["fn"]
        value, shape = self._values.get(name), fn.batch_shape + fn.event_shape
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
