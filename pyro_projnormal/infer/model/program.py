"""A Pyro model and its arguments, seen as a function of unconstrained coordinates."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pyro
import torch
from torch import Tensor

from ...distributions import ProjectedNormalBase
from . import sites
from .density import log_density, log_volume
from .isolation import differentiable, random_position
from .noncentring import GaussianLikelihood
from .priors import PriorRange, prior_range
from .run import Coordinates, Minibatch, Run, coordinate_event_dim, covering_minibatches
from .sites import Site

# A model that draws its own random numbers is averaged over this many seeds, each of which costs a run.
_SEEDS = 8
# Cost is counted in numbers that autograd saves. A projected normal's row costs about this many beyond its n.
_ROW_COST = 12


class Program:
    """A model on all of its rows, with its discrete latents summed out where it allows that.

    Args:
        original: whether a reparameterised site is set itself, or through its auxiliary site.
        moves_params: whether its ``pyro.param``s may be fitted, in place.
        guided: whether a guide will be trained with it. See ``scale``.
        values: where to start the sites it names. The others start in the middle of their priors.

    Attributes:
        coordinates: the start of each continuous latent site, spanning whole plates.
        ranges: where their priors lie.
        unseen: for a site in a plate that the caller subsamples by indices, a mask of the rows left out.
        discrete: the discrete latent sites.
        held: the discrete sites that cannot be summed out, each fixed at one draw from its prior.
        obstacle: why they cannot, as a clause for error messages.
        batches: the mean of a density over these is that of all the rows.
        first: a run at ``coordinates``, on the first of them.
        cost: about how many numbers a gradient of one run handles.
        nesting: how many batch dimensions lie to the right of the enumerated ones, if there are any.
        noncentred: the sites whose coordinates are standardised when it runs. See ``with_noncentred``.
        vectorises: whether the model runs under ``torch.func.vmap``, until that is found to be false.
    """

    def __init__(
        self,
        model: Callable,
        args: tuple,
        kwargs: dict,
        *,
        original: bool = False,
        moves_params: bool = False,
        guided: bool = False,
        values: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.model, self.args = model, tuple(map(differentiable, args))
        self.kwargs = {name: differentiable(value) for name, value in kwargs.items()}
        self.original, self._values = original, values or {}
        self.coordinates: Coordinates = {}
        self.ranges: dict[str, PriorRange] = {}
        self.held: dict[str, Tensor] = {}
        self.obstacle = ""
        self.vectorises = True
        self.nesting: int | None = None
        self.noncentred: Mapping[str, GaussianLikelihood] = {}

        found = Run(self.coordinates, self._start_site, None, original).call(model, self.args, self.kwargs)
        self.moves_params, self.guided = moves_params, guided
        if moves_params:
            _copy_params(found.params)
        self.batches = covering_minibatches(found.drawn)
        _refuse_subsampled_loops(found)
        self.discrete = {name: found.sites[name] for name in self.held}
        self.unseen = {name: mask for name in found.latents if (mask := _unseen(found, name)) is not None}
        if self.held:
            self._enumerate(found)
        position = random_position()
        self._trace_first()
        # A param's random initial value is drawn at every run, and changes nothing.
        if position != random_position() and not all(self.is_repeatable() for _ in range(_SEEDS)):
            count = max(_SEEDS, len(self.batches))
            self.batches = [self.batches[i % len(self.batches)]._replace(seed=i) for i in range(count)]
            self.unseen = {}
            self._trace_first()

    def _trace_first(self) -> None:
        self.first, self._log_probs, self.cost = self._measured(self.coordinates)
        self._costs: dict[tuple[str, ...], int] = {}

    def _measured(self, coordinates: Coordinates) -> tuple[Run, dict[str, Tensor], int]:
        """A run, the log densities of its sites, and how many numbers autograd saved on the way."""
        sizes = [1]

        def count(tensor: Tensor) -> Tensor:
            sizes.append(tensor.numel() * tensor.requires_grad)
            return tensor.detach()

        @torch.enable_grad()
        def scored() -> tuple[Run, dict[str, Tensor]]:
            run = self.run(coordinates)
            counted = {name: site for name, site in run.sites.items() if sites.site_mask(site) is not False}
            return run, {name: site["fn"].log_prob(site["value"]) for name, site in counted.items()}

        try:
            with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
                run, terms = scored()
        except RuntimeError:  # A model that takes derivatives of its own forbids the hooks.
            run, terms = scored()
        return run, terms, sum(sizes) + sum(_density_cost(run.sites[name]) for name in terms)

    def initial_state(self) -> Coordinates:
        """``coordinates``, detached, for a search to update."""
        return {name: x.detach() for name, x in self.coordinates.items()}

    def cost_in(self, names: Collection[str]) -> int:
        """``cost``, without the work that none of these sites affects."""
        key = tuple(names)
        if key not in self._costs:
            moving = {name: x.detach().requires_grad_(name in names) for name, x in self.coordinates.items()}
            self._costs[key] = self._measured(moving)[2]
        return self._costs[key]

    def run(
        self, coordinates: Coordinates, batch: Minibatch | None = None, until: Collection[str] | None = None
    ) -> Run:
        """Run the model, by default on the first minibatch. A site with no coordinates is sampled."""
        record = Run(coordinates, self._fill, batch or self.batches[0], self.original, until, self.noncentred)
        return record.call(self.model, self.args, self.kwargs, self.nesting)

    def run_given(self, values: Mapping[str, Tensor], batch: Minibatch) -> Run:
        """Run the model at values of its continuous latent sites, which span whole plates."""

        def fill(site: Site) -> Tensor | None:
            if site["name"] not in values or site["name"] not in self.coordinates:
                return self._fill(site)
            return sites.take_subsample(values[site["name"]], site, site["fn"].event_dim, record.indices)

        record = Run({}, fill, batch, self.original)
        return record.call(self.model, self.args, self.kwargs, self.nesting)

    def with_noncentred(self, likelihoods: Mapping[str, GaussianLikelihood]) -> "Program":
        """The same model, in partially non-centred coordinates for these sites."""
        program = copy.copy(self)
        program.noncentred = likelihoods
        return program

    def _fill(self, site: Site) -> Tensor | None:
        """The value of a latent site that a run has no coordinates for. A discrete one is enumerated."""
        if site["name"] in self.held:
            return self.held[site["name"]]
        if site["name"] in self.coordinates:
            return None
        if not site["fn"].support.is_discrete:
            raise NotImplementedError(
                f"The latent site {site['name']!r} appears in some runs of the model and not in others. "
                "Give the model the same latent sites on every run, and mask those that it does not use."
            )
        site["infer"] = site["infer"] | {"enumerate": "parallel", "expand": False}
        return None

    def _start_site(self, site: Site) -> Tensor | None:
        """On the first run, draw a discrete site, or set ``ranges`` and ``coordinates`` for any other."""
        name, fn = site["name"], site["fn"]
        if fn.support.is_discrete:
            return self.held.setdefault(name, fn.sample())
        transform = sites.transform_onto(fn.support)
        dims = sites.subsampled_dims(site, coordinate_event_dim(fn, transform))

        def whole(tensor: Tensor) -> Tensor:
            for frame, dim in dims:
                if (size := frame.full_size) and tensor.shape[dim] != size:
                    tensor = tensor.median(dim, keepdim=True).values.repeat_interleave(size, dim)
            return tensor

        with torch.no_grad():
            self.ranges[name] = PriorRange(*map(whole, prior_range(fn, transform)))
            start = self.ranges[name].middle
            if name in self._values:
                start = _checked_start(name, transform.inv(self._values[name]), start)
            if sites.is_surface(fn.support):
                start = torch.nn.functional.normalize(start, dim=-1)
        self.coordinates[name] = start.clone().requires_grad_()
        return None

    def _enumerate(self, plain: Run) -> None:
        """Sum out the discrete sites that have a finite support, if the model broadcasts over them."""
        draws, runs = self.held, plain.sites.items()
        self.held = {
            name: x for name, x in draws.items() if not plain.sites[name]["fn"].has_enumerate_support
        }
        self.obstacle = "its support is not finite" if self.held else ""
        if len(self.held) == len(draws):
            return
        shapes = {name: site["fn"].log_prob(site["value"]).shape for name, site in runs}
        self.nesting = max(map(len, shapes.values()))
        try:
            for name in draws.keys() - self.held.keys():
                frames = plain.sites[name]["cond_indep_stack"]
                if shapes[name].numel() != torch.Size(f.size for f in frames if f.vectorized).numel():
                    raise ValueError(f"the site {name!r} has batch dimensions outside any pyro.plate")
            run = self.run(self.coordinates)
            for name in shapes.keys() & run.sites.keys():
                site = run.sites[name]
                if sites.site_mask(site) is not False:
                    shape = site["fn"].log_prob(site["value"]).shape
                    rest = shape.numel()
                    for dim in sites.enumerated_dims(site, shape):
                        rest //= shape[dim]
                    if rest != shapes[name].numel():
                        raise ValueError(f"the site {name!r} takes the shape {tuple(shape)}")
            log_density(run)
        except Exception as error:  # The model is the user's, so it can raise anything.
            self.held, self.nesting = draws, None
            reason = str(error).partition("\n")[0] or type(error).__name__
            self.obstacle = f"the model cannot be run at all of its values at once ({reason})"

    # Densities.

    def potential(self, run: Run, skip: Collection[str] = ()) -> Tensor:
        """The negative log posterior density of the coordinates, leaving out the sites to skip."""
        result = self.negative_log_joint(run, skip) - log_volume(run, self.missing)
        for name, mask in self.unseen.items():  # No term involves these, so they get a standard normal.
            offsets = run.coordinates[name] - self.coordinates[name].detach()
            result = result + sites.wide_sum(mask * offsets.square()) / 2
        return torch.as_tensor(result)

    def negative_log_joint(self, run: Run, skip: Collection[str] = ()) -> Tensor:
        """The negative log density of the sites' values, leaving out the sites to skip."""
        return torch.as_tensor(-log_density(run, {*skip, *self.missing}) / self.scale)

    @cached_property
    def scale(self) -> float:
        """A ``poutine.scale`` that all the latent sites share. A guide is scaled alike, so it cancels.

        Where the sites' scales differ, it is the value in their range that is nearest to 1.
        """

        def own_scale(site: Site) -> float:
            return float(torch.as_tensor(site["scale"]).detach().max()) / sites.plate_scale(site)

        data = [self.first.sites[name] for name in self._log_probs if name not in self.coordinates]
        if not self.guided and data and all(math.isclose(own_scale(site), 1) for site in data):
            return 1.0  # Only the priors are scaled, which tempers them.
        scales = [own_scale(self.first.sites[name]) for name in self.coordinates or self._log_probs]
        return min(max(1.0, min(scales, default=1.0)), max(scales, default=1.0)) or 1.0

    @cached_property
    def rows(self) -> float:
        """How many observations the model scores. Gains in a density are judged against this."""
        count = 0.0
        for name, term in self._log_probs.items():
            site = self.first.sites[name]
            if site["is_observed"]:
                base = sites.unwrap(site["fn"])[0]
                size = max(
                    site["value"].shape[: site["value"].dim() - min(len(base.event_shape), 1)].numel(), 1
                )
                count += (size if site["value"].numel() else term.numel()) * sites.plate_scale(site)
        return max(count, 1.0)

    @torch.no_grad()
    def is_repeatable(self) -> bool:
        """Whether two runs on the first minibatch score the same rows alike.

        They are a little off the start, where a loc or a slope of 0 would give any rows the same density.
        """
        point = {k: x + 0.01 * self.ranges[k].width.clamp(max=1) for k, x in self.coordinates.items()}

        def scores() -> list[Tensor]:
            counted = [s for s in self.run(point).sites.values() if sites.site_mask(s) is not False]
            return [x for s in counted for x in (s["value"], s["fn"].log_prob(s["value"]))]

        first, second = scores(), scores()
        return len(first) == len(second) and all(
            a.shape == b.shape and a.allclose(b, equal_nan=True) for a, b in zip(first, second, strict=True)
        )

    # What depends on what.

    def parents(self, tensors: Iterable[Tensor]) -> set[str]:
        """The latent sites and ``pyro.param``s that tensors from the first run depend on."""
        return {self._names[leaf] for leaf in _leaves_behind(tensors) if leaf in self._names}

    @cached_property
    def params(self) -> dict[str, Tensor]:
        """The unconstrained tensors behind the model's ``pyro.param``s, wherever they are kept."""
        found = {name: _leaves_behind([value]) for name, value in self.first.params.items()}
        return {name: leaves[0] for name, leaves in found.items() if len(leaves) == 1}

    @cached_property
    def trainable(self) -> list[str]:
        """The params that may be fitted, and that the density depends on."""
        used = set().union(*self.dependencies.values()) if self.moves_params else ()
        return [name for name in self.params if name in used]

    def param_values(self) -> dict[str, Tensor]:
        """The params as the model now sees them."""
        with torch.no_grad():
            run = self.run(self.coordinates) if self.params else self.first
        store = pyro.get_param_store()  # It has the whole of a param that a plate subsamples.
        return {
            name: (store[name] if name in store else run.params[name]).detach().clone()
            for name in self.params
        }

    @contextmanager
    def params_at(self, unconstrained: Mapping[str, Tensor]) -> Iterator[None]:
        """Set any of the params, and put all of them back afterwards."""
        before = {name: param.detach().clone() for name, param in self.params.items()}
        try:
            for name in unconstrained.keys() & self.params.keys():
                self.params[name].data.copy_(unconstrained[name])
            yield
        finally:
            for name, value in before.items():
                self.params[name].data.copy_(value)

    @cached_property
    def _names(self) -> dict[Tensor, str]:
        return {leaf: name for name, leaf in (self.params | self.coordinates).items()}

    @cached_property
    def dependencies(self) -> dict[str, set[str]]:
        """For each site that counts, what its log density depends on."""
        return {name: self.parents([term]) for name, term in self._log_probs.items()}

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
        latents = self.first.latents
        masked = {name for name in latents if sites.site_mask(latents[name].site) is not None}
        return masked and masked & self.childless


@torch.enable_grad()  # Otherwise a view has no graph, and nothing would seem to depend on anything.
def _leaves_behind(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The leaf tensors that gradients would reach."""
    seen, pending, leaves = set(), [tensor.view_as(tensor).grad_fn for tensor in tensors], []
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending.extend(parent for parent, _ in node.next_functions)
    return leaves


def _density_cost(site: Site) -> int:
    """About how many numbers a site's density handles: every row under every component."""
    inner, dim = sites.emission(site["fn"])
    shape = site["value"].shape
    shape = shape[: len(shape) - len(inner.event_shape)]
    if dim is None:
        rows = math.prod(np.broadcast_shapes(shape, inner.batch_shape))
    else:
        rows = math.prod(shape) * inner.batch_shape[dim]
    return rows * (math.prod(inner.event_shape) + _ROW_COST * isinstance(inner, ProjectedNormalBase))


def _copy_params(names: Collection[str]) -> None:
    """The store may hold the very tensor that the user gave to ``pyro.param``, so it is given a copy."""
    store = pyro.get_param_store()
    for name, tensor in list(store.named_parameters()):
        if name in names and tensor.requires_grad and not isinstance(tensor, torch.nn.Parameter):
            store[name] = store[name].detach().clone()


def _checked_start(name: str, coordinate: Tensor, like: Tensor) -> Tensor:
    """A start that the user gave, checked and in the shape of ``like``."""
    try:
        coordinate = coordinate.to(like).expand(like.shape)
    except RuntimeError:
        raise ValueError(
            f"The start given for the site {name!r} has coordinates of shape {tuple(coordinate.shape)}, "
            f"but the site has {tuple(like.shape)}. Give a value that spans its whole plates."
        ) from None
    if not coordinate.isfinite().all():
        raise ValueError(f"The start given for the site {name!r} is not inside its support. Move it inside.")
    return coordinate


def _unseen(run: Run, name: str) -> Tensor | None:
    """The elements of a latent site that the caller's own subsample indices leave out, if it gives any."""
    latent, seen = run.latents[name], None
    for frame, dim in sites.subsampled_dims(latent.site, latent.event_dim):
        if frame.name not in run.drawn:
            along = torch.zeros(frame.full_size or frame.size, dtype=torch.bool, device=latent.value.device)
            along[run.indices[frame.name]] = True
            along = along.reshape(-1, *[1] * (-1 - dim))
            seen = along if seen is None else seen & along
    return None if seen is None else ~seen


def _refuse_subsampled_loops(run: Run) -> None:
    for name, latent in run.latents.items():
        for frame in latent.site["cond_indep_stack"]:
            if not frame.vectorized and frame.size != (frame.full_size or frame.size):
                raise NotImplementedError(
                    f"The latent site {name!r} is in the sequential plate {frame.name!r}, which subsamples, "
                    f"so each run has other sites. Write `with pyro.plate({frame.name!r}, ...)`, or do not "
                    "subsample."
                )
