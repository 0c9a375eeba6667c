"""Running a model on a fixed minibatch, with its latent sites set from unconstrained coordinates."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from pyro import poutine
from pyro.distributions.util import sum_rightmost
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Transform

from . import sites
from .isolation import seeded
from .noncentring import GaussianLikelihood, from_standard
from .sites import Site

Coordinates = dict[str, Tensor]

# Nested plates multiply their counts of minibatches. Beyond this many, a random choice of them stands in.
_MOST_MINIBATCHES = 4096


class Minibatch(NamedTuple):
    """What makes one run of a model repeatable.

    A plate's last minibatch is filled up with rows that were already seen, since Pyro fixes its size.

    Attributes:
        indices: by plate.
        shares: by plate, the factor on each row's log density that makes the mean over all minibatches
            exact. It is 0 for a filler. A plate that needs none has no entry.
        seed: for a model that draws random numbers of its own.
    """

    indices: Mapping[str, Tensor]
    shares: Mapping[str, Tensor]
    seed: int | None = None


def covering_minibatches(plates: Mapping[str, tuple[int, Tensor]]) -> list[Minibatch]:
    """Minibatches that hold every row between them. Each plate is its full size and one draw of indices."""
    chunks = []
    for name, (size, drawn) in plates.items():
        count = math.ceil(size / len(drawn))
        position = torch.arange(count * len(drawn), device=drawn.device).view(count, -1)
        indices = torch.randperm(size, device=drawn.device)[position % size]
        shares = (position < size).double() * (position.numel() / size) if size % len(drawn) else None
        chunks.append([(name, indices[i], None if shares is None else shares[i]) for i in range(count)])
    if math.prod(map(len, chunks)) <= max([_MOST_MINIBATCHES, *map(len, chunks)]):
        choices = list(itertools.product(*chunks))
    else:
        choices = [
            tuple(chunk[int(torch.randint(len(chunk), ()))] for chunk in chunks)
            for _ in range(_MOST_MINIBATCHES)
        ]
    return [
        Minibatch(
            {name: indices for name, indices, _ in choice},
            {name: shares for name, _, shares in choice if shares is not None},
        )
        for choice in choices
    ]


def stack(batches: list[Minibatch]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The indices and the shares of several minibatches, along a new first dimension."""
    indices = {name: torch.stack([batch.indices[name] for batch in batches]) for name in batches[0].indices}
    shares = {name: torch.stack([batch.shares[name] for batch in batches]) for name in batches[0].shares}
    return indices, shares


@dataclass
class LatentSite:
    """A latent site at given coordinates, cut down to the current minibatch."""

    site: Site
    coordinate: Tensor
    value: Tensor
    # The trailing dimensions of ``coordinate`` that make one event.
    event_dim: int
    transform: Transform
    # For a non-centred site, the log Jacobian from its standardised coordinates to these, per batch element.
    log_width: Tensor | None = None

    @cached_property
    def log_jacobian(self) -> Tensor | None:
        """Per batch element. None on a surface, which has one dimension fewer than its coordinates."""
        if sites.is_surface(self.site["fn"].support):
            return None
        terms = self.transform.log_abs_det_jacobian(self.coordinate, self.value)
        return sum_rightmost(terms, self.event_dim - self.transform.domain.event_dim)

    def where_counted(self, term: Tensor) -> Tensor:
        """``term`` where the site counts. An element that a tensor masks is padding, and is standard normal.

        ``mask(False)`` on a whole site is Pyro's way to write a flat prior.
        """
        mask = sites.site_mask(self.site)
        if not isinstance(mask, Tensor):
            return term
        return torch.where(mask, term, -0.5 * sum_rightmost(self.coordinate.square(), self.event_dim))


def constrain_site(
    site: Site,
    coordinate: Tensor,
    indices: Mapping[str, Tensor],
    likelihood: GaussianLikelihood | None = None,
) -> LatentSite:
    """Map coordinates that span whole plates onto a site's support. A likelihood non-centres them."""
    fn = site["fn"]
    transform = sites.transform_onto(fn.support)
    event_dim = coordinate_event_dim(fn, transform)
    coordinate = sites.take_subsample(coordinate, site, event_dim, indices)
    if likelihood is None:
        return LatentSite(site, coordinate, transform(coordinate), event_dim, transform)
    likelihood = GaussianLikelihood(*(sites.take_subsample(x, site, event_dim, indices) for x in likelihood))
    coordinate, log_widths = from_standard(site, coordinate, likelihood)
    log_width = sum_rightmost(log_widths, event_dim)
    return LatentSite(site, coordinate, transform(coordinate), event_dim, transform, log_width)


def coordinate_event_dim(fn: Distribution, transform: Transform) -> int:
    """How many trailing dimensions of a site's coordinates make one event."""
    return len(fn.event_shape) + transform.domain.event_dim - transform.codomain.event_dim


class _Finished(Exception):
    pass


class _Enumerator(EnumMessenger):
    """Pyro's reads the shape of a value through ``.data``, which ``vmap`` forbids."""

    def _pyro_post_sample(self, msg: Site) -> None:
        if isinstance(msg["value"], Tensor):
            super()._pyro_post_sample(msg | {"value": torch.empty(msg["value"].shape, device="meta")})


class Run(Messenger):
    """One run of a model, hidden from every other handler, that records its sites.

    Args:
        coordinates: unconstrained values by site name, spanning whole plates.
        fill: called for any other latent site. It returns a value, or None to leave the site to Pyro.
        batch: the minibatch. A plate that it does not name draws its own.
        original: set a reparameterised site itself, as an initialisation strategy would, instead of the
            auxiliary site that replaces it.
        until: stop once these sites have been seen.
        noncentred: the sites whose coordinates are standardised, each with the likelihood that defines them.

    Attributes:
        indices: those of every plate.
        drawn: the full size and the indices of each plate that drew a minibatch of its own.
        params: the values of the ``pyro.param``s.
    """

    def __init__(
        self,
        coordinates: Mapping[str, Tensor],
        fill: Callable[[Site], Tensor | None] = lambda site: None,
        batch: Minibatch | None = None,
        original: bool = False,
        until: Collection[str] | None = None,
        noncentred: Mapping[str, GaussianLikelihood] | None = None,
    ) -> None:
        super().__init__()
        self.coordinates = coordinates
        self._fill = fill
        self._original = original
        self._until = until
        self._noncentred = noncentred or {}
        self.batch = batch or Minibatch({}, {})
        self.indices = dict(self.batch.indices)
        self.drawn: dict[str, tuple[int, Tensor]] = {}
        self.sites: dict[str, Site] = {}
        self.latents: dict[str, LatentSite] = {}
        self.params: dict[str, Tensor] = {}

    def call(self, model: Callable, args: tuple, kwargs: dict, nesting: int | None = None) -> "Run":
        """Call the model, and return this record of it. With ``nesting``, enumerate left of so many dims."""
        with (
            suppress(_Finished),
            nullcontext() if self.batch.seed is None else seeded(self.batch.seed),
            poutine.block(),
            nullcontext() if nesting is None else _Enumerator(-1 - nesting),
            self,
        ):
            model(*args, **kwargs)
        return self

    def _pyro_sample(self, msg: Site) -> None:
        name = msg["name"]
        if msg["value"] is not None:
            return
        if site_is_subsample(msg):
            msg["value"] = self.indices.get(name)
            if msg["value"] is None:
                msg["value"] = indices = msg["fn"].sample()
                if len(indices) < msg["fn"].size:
                    self.drawn[name] = msg["fn"].size, indices
            return
        if name not in self.coordinates:
            msg["value"] = self._fill(msg)
        if name in self.coordinates:  # `fill` may have added it.
            likelihood = self._noncentred.get(name)
            self.latents[name] = constrain_site(msg.copy(), self.coordinates[name], self.indices, likelihood)
            msg["value"] = self.latents[name].value

    def _pyro_post_sample(self, msg: Site) -> None:
        if site_is_subsample(msg):
            self.indices[msg["name"]] = msg["value"]
            return
        self.sites[msg["name"]] = msg
        if self._until is not None and all(name in self.sites for name in self._until):
            raise _Finished

    def _pyro_post_param(self, msg: Site) -> None:
        self.params.setdefault(msg["name"], msg["value"])

    def _pyro_get_init_messengers(self, msg: Site) -> None:
        if self._original:
            msg["value"] = [*(msg["value"] or []), self]
