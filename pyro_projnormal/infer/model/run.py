"""Running a model on a fixed minibatch, with its latent sites set from unconstrained coordinates."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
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
from torch.distributions.transforms import IndependentTransform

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
    by_plate = [_partition(name, size, drawn) for name, (size, drawn) in plates.items()]
    counts = [len(parts) for parts in by_plate]
    if math.prod(counts) <= max([_MOST_MINIBATCHES, *counts]):
        choices = list(itertools.product(*by_plate))
    else:
        choices = []
        for _ in range(_MOST_MINIBATCHES):
            choices.append(tuple(parts[int(torch.randint(len(parts), ()))] for parts in by_plate))
    batches = []
    for choice in choices:
        indices: dict[str, Tensor] = {}
        shares: dict[str, Tensor] = {}
        for part in choice:
            indices |= part.indices
            shares |= part.shares
        batches.append(Minibatch(indices, shares))
    return batches


def _partition(name: str, size: int, drawn: Tensor) -> list[Minibatch]:
    """The rows of one plate in a random order, as minibatches of the size that it drew."""
    count = math.ceil(size / len(drawn))
    position = torch.arange(count * len(drawn), device=drawn.device).view(count, -1)
    indices = torch.randperm(size, device=drawn.device)[position % size]
    if size % len(drawn) == 0:
        return [Minibatch({name: rows}, {}) for rows in indices]
    shares = (position < size).double() * (position.numel() / size)
    return [Minibatch({name: indices[i]}, {name: shares[i]}) for i in range(count)]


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
    def _unit_transform(self) -> Transform:
        """The map onto the support of one unit: a number, or a whole simplex, matrix or direction."""
        if isinstance(self.transform, IndependentTransform):
            return self.transform.base_transform
        return self.transform

    @cached_property
    def log_jacobians(self) -> Tensor | None:
        """One for each unit. None on a surface, which has one dimension fewer than its coordinates."""
        if sites.is_surface(self.site["fn"].support):
            return None
        return self._unit_transform.log_abs_det_jacobian(self.coordinate, self.value)

    @cached_property
    def masked(self) -> Tensor | None:
        """The coordinates that a tensor masks. ``mask(False)`` is Pyro's flat prior, and does not count."""
        _, extra, mask = sites.unwrap(self.site["fn"])
        mask = sites.both(mask, sites.pad(self.site["mask"], extra))
        if not isinstance(mask, Tensor):
            return None
        return ~sites.pad(mask, self.event_dim - extra)

    @property
    def is_switched(self) -> bool:
        """Whether the site's mask depends on an enumerated latent."""
        mask = sites.site_mask(self.site)
        if not isinstance(mask, Tensor):
            return False
        dims = sites.enumerated_dims(self.site, mask.shape)
        return any(mask.diff(dim=dim).any() for dim in dims)

    def total(self, terms: Tensor, flat: Tensor | None, indices: Mapping[str, Tensor]) -> Tensor:
        """The sum of the units' terms in each batch element, with a standard normal density for padding.

        Args:
            flat: over whole plates, the masked coordinates that are no padding, but have a flat prior.
            indices: those of the subsampled plates.
        """
        unit_dims = self._unit_transform.domain.event_dim
        padding = self.masked
        if padding is not None:
            if padding.dim() > self.coordinate.dim():  # It spans the values of enumerated latents.
                padding = padding.flatten(0, -1 - self.coordinate.dim()).all(0)
            if flat is not None:
                padding = padding & ~sites.take_subsample(flat, self.site, self.event_dim, indices)
            normal = -0.5 * sum_rightmost(self.coordinate.square(), unit_dims)
            terms = terms.where(sum_rightmost(~padding, unit_dims) > 0, normal)
        return sum_rightmost(terms, self.event_dim - unit_dims)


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
    """Stops a model once the sites that were wanted have been seen."""


class _Enumerator(EnumMessenger):
    """Pyro's reads the shape of a value through ``.data``, which ``vmap`` forbids."""

    def _pyro_post_sample(self, msg: Site) -> None:
        """Record which dimensions are enumerated, from an empty tensor of the value's shape."""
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
        with ExitStack() as contexts:
            contexts.enter_context(suppress(_Finished))
            if self.batch.seed is not None:
                contexts.enter_context(seeded(self.batch.seed))
            contexts.enter_context(poutine.block())
            if nesting is not None:
                contexts.enter_context(_Enumerator(-1 - nesting))
            with self:
                model(*args, **kwargs)
        return self

    def _pyro_sample(self, msg: Site) -> None:
        """Give a plate its indices, and a latent site its value."""
        name = msg["name"]
        if msg["value"] is not None:
            return
        if site_is_subsample(msg):
            msg["value"] = self.indices.get(name)
            if msg["value"] is None:
                indices = msg["fn"].sample()
                msg["value"] = indices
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
        """Record a site, and stop if it is the last one wanted."""
        if site_is_subsample(msg):
            self.indices[msg["name"]] = msg["value"]
            return
        self.sites[msg["name"]] = msg
        if self._until is not None and all(name in self.sites for name in self._until):
            raise _Finished

    def _pyro_post_param(self, msg: Site) -> None:
        """Record a param."""
        self.params.setdefault(msg["name"], msg["value"])

    def _pyro_get_init_messengers(self, msg: Site) -> None:
        """Ask ``poutine.reparam`` to let this run set a site before it is replaced."""
        if self._original:
            msg["value"] = [*(msg["value"] or []), self]
