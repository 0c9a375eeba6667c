"""Running a model with its latent sites set from unconstrained coordinates."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import sum_rightmost
from pyro.poutine.messenger import Messenger
from pyro.poutine.subsample_messenger import SubsampleMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform

from . import sites
from .sites import Site


@dataclass
class Placed:
    """A latent site at given coordinates, cut down to the current minibatch."""

    site: Site
    coordinate: Tensor
    value: Tensor
    # The trailing dimensions of ``coordinate`` that make one event.
    event_dim: int
    transform: Transform

    @cached_property
    def log_jacobian(self) -> Tensor | None:
        """Per batch element. None on a surface, which has one dimension fewer than its coordinates."""
        if sites.is_surface(self.site["fn"].support):
            return None
        terms = self.transform.log_abs_det_jacobian(self.coordinate, self.value)
        return sum_rightmost(terms, self.event_dim - self.transform.domain.event_dim)

    def where_counted(self, term: Tensor) -> Tensor:
        """``term`` where the site counts. A masked element has no prior, so it is given a standard normal."""
        mask = sites.site_mask(self.site)
        if mask is None:
            return term
        anchor = -0.5 * sum_rightmost(self.coordinate.square(), self.event_dim)
        return torch.where(mask, term, anchor) if isinstance(mask, Tensor) else anchor


def place(site: Site, coordinate: Tensor, indices: Mapping[str, Tensor]) -> Placed:
    """Map coordinates that span whole plates onto the support of a site."""
    fn = site["fn"]
    transform = sites.chart(fn.support)
    event_dim = coordinate_event_dim(fn, transform)
    coordinate = sites.take_subsample(coordinate, site, event_dim, indices)
    return Placed(site, coordinate, transform(coordinate), event_dim, transform)


def coordinate_event_dim(fn: Any, transform: Any) -> int:
    """How many trailing dimensions of a site's coordinates make one event."""
    return fn.event_dim + transform.domain.event_dim - transform.codomain.event_dim


class _Finished(Exception):
    pass


class Substitute(Messenger):
    """One run of a model, hidden from every other handler, that records its sites.

    Args:
        coordinates: unconstrained values by site name, spanning whole plates.
        fill: called for any other latent site. It returns a value, or None to have the site sampled.
        indices: the minibatch to use in each plate. Those that the model draws are added to it.
        original: set a reparameterised site itself, as an initialisation strategy would, instead of the
            auxiliary site that replaces it.
        until: stop once these sites have been seen.
    """

    def __init__(
        self,
        coordinates: Mapping[str, Tensor],
        fill: Callable[[Site], Tensor | None] = lambda site: None,
        indices: dict[str, Tensor] | None = None,
        original: bool = False,
        until: set[str] | None = None,
    ) -> None:
        super().__init__()
        self._coordinates = coordinates
        self._fill = fill
        self._original = original
        self._until = until
        self.indices = {} if indices is None else indices
        self.sites: dict[str, Site] = {}
        self.placed: dict[str, Placed] = {}
        self.params: list[str] = []

    def run(self, model: Callable, args: tuple, kwargs: dict) -> "Substitute":
        """Call the model, and return this record of it."""
        with suppress(_Finished), poutine.block(), self:
            model(*args, **kwargs)
        return self

    def _pyro_sample(self, msg: Site) -> None:
        name = msg["name"]
        if msg["value"] is not None:
            return
        if site_is_subsample(msg):
            msg["value"] = self.indices.get(name)
            return
        if name not in self._coordinates:
            msg["value"] = self._fill(msg)
        if name in self._coordinates:  # `fill` may have added it.
            self.placed[name] = place(msg.copy(), self._coordinates[name], self.indices)
            msg["value"] = self.placed[name].value

    def _pyro_post_sample(self, msg: Site) -> None:
        if site_is_subsample(msg):
            self.indices[msg["name"]] = msg["value"]
            return
        self.sites[msg["name"]] = msg
        if self._until is not None and self._until <= self.sites.keys():
            raise _Finished

    def _pyro_post_param(self, msg: Site) -> None:
        if msg["name"] not in self.params:
            self.params.append(msg["name"])

    def _pyro_get_init_messengers(self, msg: Site) -> None:
        if self._original:
            msg["value"] = [*(msg["value"] or []), self]


@contextmanager
def whole_plates() -> Iterator[None]:
    """Make every plate ignore its ``subsample_size``. Indices that the model passes are left as they are.

    A handler cannot do this, because a plate checks its indices against that size after the handlers ran.
    """
    original = SubsampleMessenger.__dict__["_subsample"]

    def widened(
        name: str, size: Any = None, subsample_size: Any = None, subsample: Any = None, *rest: Any
    ) -> Any:
        return original(name, size, None if subsample is None else subsample_size, subsample, *rest)

    SubsampleMessenger._subsample = staticmethod(widened)  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        SubsampleMessenger._subsample = original  # type: ignore[method-assign]
