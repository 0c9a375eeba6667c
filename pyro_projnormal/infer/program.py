"""A Pyro model and its arguments, seen as a function of unconstrained coordinates."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any

import pyro
import torch
from torch import Tensor

from ..data import widen
from ..distributions import ProjectedNormalBase
from . import sites
from .sites import Site
from .substitute import Substitute, coordinate_event_dim, whole_plates

Coordinates = dict[str, Tensor]

_PRIOR_DRAWS = 16
# Breaks the symmetry of a start at 0, where a low-rank factor has no gradient and a vector no direction.
JITTER = 0.05


@contextmanager
def rehearsal() -> Iterator[None]:
    """Run models with gradients on, validation off and a fixed seed, and leave the caller's state alone."""
    with (
        torch.random.fork_rng(devices=[]),
        torch.inference_mode(False),
        torch.enable_grad(),
        pyro.validation_enabled(False),
    ):
        torch.default_generator.manual_seed(0)
        yield


class Program:
    """A model on all of its rows, where its plates allow that, and on one fixed minibatch otherwise.

    Args:
        original: whether a reparameterised site is set itself, or through its auxiliary site.
        values: where to start the sites it names. The others start near the middle of their priors.

    Attributes:
        coordinates: the start of each continuous latent site, spanning whole plates.
        discrete: the value at which each discrete latent site is held.
        first: the run that found them.
    """

    def __init__(
        self,
        model: Callable,
        args: tuple,
        kwargs: dict,
        *,
        original: bool = False,
        values: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.model, self.args, self.kwargs = model, args, kwargs
        self._original = original
        self._values = values or {}
        try:
            self._discover(whole=True)
        except (RuntimeError, ValueError, IndexError, AssertionError):
            self._discover(whole=False)  # The model may be written for one batch size. A real fault recurs.

    def _discover(self, whole: bool) -> None:
        self._plates = whole_plates if whole else nullcontext
        self.coordinates: Coordinates = {}
        self.discrete: dict[str, Tensor] = {}
        self.indices: dict[str, Tensor] = {}
        self.first = self.run(self.coordinates, fill=self._start_site)

    def run(
        self, coordinates: Coordinates, fill: Callable[[Site], Tensor | None] | None = None
    ) -> Substitute:
        """Run the model at these coordinates. A continuous site that they omit takes a typical value."""
        record = Substitute(coordinates, fill or self._fill, self.indices, self._original)
        with self._plates():
            return record.run(self.model, self.args, self.kwargs)

    def _fill(self, site: Site) -> Tensor:
        return self.discrete[site["name"]] if site["name"] in self.discrete else typical_value(site)

    def _start_site(self, site: Site) -> Tensor | None:
        name, fn = site["name"], site["fn"]
        if fn.support.is_discrete:
            self.discrete[name] = fn.sample()
            return self.discrete[name]
        transform = sites.chart(fn.support)
        with torch.no_grad():
            coordinate = transform.inv(self._values[name]) if name in self._values else _middle(fn, transform)
            if sites.is_surface(fn.support):
                coordinate = torch.nn.functional.normalize(coordinate, dim=-1)
            for frame, dim in sites.subsampled_dims(site, coordinate_event_dim(fn, transform)):
                whole = coordinate.mean(dim, keepdim=True).repeat_interleave(frame.full_size, dim)
                coordinate = whole.index_copy(dim, self.indices[frame.name], coordinate)
        self.coordinates[name] = coordinate.clone().requires_grad_()
        return None

    def parents(self, term: Tensor) -> set[str]:
        """The latent sites and ``pyro.param``s that a tensor from the first run depends on."""
        leaves = {node.variable for node in _graph(term) if hasattr(node, "variable")}
        return {name for name, leaf in self._leaves.items() if leaf in leaves}

    @cached_property
    def params(self) -> dict[str, Tensor]:
        """The unconstrained tensors behind the model's ``pyro.param``s."""
        stored = dict(pyro.get_param_store().named_parameters())
        return {name: stored[name] for name in self.first.params if name in stored}

    @cached_property
    def _leaves(self) -> dict[str, Tensor]:
        return self.params | self.coordinates

    @cached_property
    def dependencies(self) -> dict[str, set[str]]:
        """For each site, what its log density depends on."""
        result = {}
        for name, site in self.first.sites.items():
            if sites.site_mask(site) is not False:
                result[name] = self.parents(sites.log_density(site))
        return result

    @cached_property
    def childless(self) -> set[str]:
        """The latent sites that no other site's density depends on."""
        used = set().union(*(parents - {name} for name, parents in self.dependencies.items()))
        return self.coordinates.keys() - used

    @cached_property
    def missing(self) -> set[str]:
        """The masked latent sites that nothing depends on, such as ``obs_mask`` makes for missing rows.

        Given the other latents, their posterior is their prior. Fitting them like data would bias a mode
        and narrow a factorised posterior, so they are left out and sampled.
        """
        masked = {
            name for name, placed in self.first.placed.items() if sites.site_mask(placed.site) is not None
        }
        return masked and masked & self.childless


def typical_value(site: Site) -> Tensor:
    """A value in the middle of a site's prior."""
    base = sites.unwrap(site["fn"])[0]
    if isinstance(base, ProjectedNormalBase):
        return base._from_noise(torch.zeros_like(base.loc)).detach()
    transform = sites.chart(site["fn"].support)
    return transform(transform.inv(site["fn"].sample((_PRIOR_DRAWS,))).median(0).values).detach()


def _middle(fn: Any, transform: torch.distributions.Transform) -> Tensor:
    """The coordinates nearest to 0 within the middle half of the prior, with a little jitter."""
    try:
        draws = transform.inv(fn.sample((_PRIOR_DRAWS,))).nan_to_num(0.0, 0.0, 0.0).sort(0).values
    except NotImplementedError:  # An improper prior.
        return JITTER * torch.randn(transform.inverse_shape(fn.shape()))
    low, high = draws[_PRIOR_DRAWS // 4], draws[-1 - _PRIOR_DRAWS // 4]
    zero = torch.zeros_like(low)
    middle, width = zero.clamp(low, high), (high - low).clamp(max=1)

    def log_density(x: Tensor) -> Tensor:
        return fn.log_prob(transform(x)).sum() + transform.log_abs_det_jacobian(x, transform(x)).sum()

    # The middle of a prior like Gamma(0.001, 0.001) is 1e-300, though it has nothing against 1.
    if (
        transform.bijective
        and middle.abs().gt(5).any()
        and log_density(zero) > log_density(middle) - zero.numel()
    ):
        middle, width = zero, torch.ones_like(width)
    return middle + JITTER * width * torch.randn_like(low)


def _graph(term: Tensor) -> set:
    """Every node of the autograd graph behind a tensor."""
    seen, stack = set(), [term.view_as(term).grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen.add(node)
            stack.extend(parent for parent, _ in node.next_functions)
    return seen


class Objective:
    """A loss on the runs of a program, as a function of one flat float64 vector.

    Args:
        names: the latent sites and ``pyro.param``s that the vector holds. Params are set in place, since an
            ``nn.Module`` reads its own tensors and not what ``pyro.param`` returns.
        state: the coordinates of every site in play. ``commit`` updates it.
    """

    def __init__(
        self, program: Program, state: Coordinates, names: list[str], loss: Callable[[Substitute], Tensor]
    ) -> None:
        self._program, self._state, self._loss = program, state, loss
        self._tensors = {name: state[name] if name in state else program.params[name] for name in names}
        self._last: tuple[Tensor, tuple[float, Tensor]] | None = None
        self.sizes = [tensor.numel() for tensor in self._tensors.values()]
        self.start = torch.cat([widen(tensor.detach()).reshape(-1) for tensor in self._tensors.values()])

    def commit(self, x: Tensor) -> None:
        """Move the state, and the params, to x."""
        for (name, old), part in zip(self._tensors.items(), x.detach().split(self.sizes), strict=True):
            part = part.to(old.dtype, copy=True).view(old.shape)
            if name in self._state:
                self._state[name] = self._tensors[name] = part.requires_grad_()
            else:
                with torch.no_grad():
                    old.copy_(part)

    def value(self, x: Tensor) -> float:
        """The loss at x, or infinity where the model cannot be evaluated."""
        with torch.no_grad():
            loss = self._evaluate(x)
        return math.inf if loss is None else loss.item()

    def __call__(self, x: Tensor) -> tuple[float, Tensor]:
        """The loss and its gradient. One stage ends where the next begins, so the last answer is kept."""
        if self._last is None or not torch.equal(x, self._last[0]):
            self._last = x, self._value_and_gradient(x)
        return self._last[1]

    def _value_and_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            loss = self._evaluate(x)
            if loss is not None:
                parts = torch.autograd.grad(loss, list(self._tensors.values()), materialize_grads=True)
                gradient = torch.cat([part.reshape(-1) for part in parts]).to(x.dtype)
                if gradient.isfinite().all():
                    return loss.item(), gradient
        return math.inf, torch.zeros_like(x)

    def _evaluate(self, x: Tensor) -> Tensor | None:
        self.commit(x)
        try:
            loss = self._loss(self._program.run(self._state))
        except (torch.linalg.LinAlgError, ValueError):  # A trial step made a matrix singular, say.
            return None
        return loss if loss.isfinite() else None
