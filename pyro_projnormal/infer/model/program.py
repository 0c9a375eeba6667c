"""A Pyro model and its arguments, seen as a function of unconstrained coordinates."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property, partial

import numpy as np
import pyro
import torch
from torch import Tensor

from ...distributions import ProjectedNormalBase
from . import sites
from .density import log_density, log_volume
from .enumeration import require_broadcast
from .influence import Influence
from .isolation import differentiable, keep_buffers, random_position, seeded
from .noncentring import GaussianLikelihood
from .padding import masked_with_effect
from .priors import PriorRange, prior_range
from .run import Coordinates, Minibatch, Run, coordinate_event_dim, covering_minibatches
from .scoring import distances_to_bounds, filled_value, site_log_prob
from .sites import Site

# A model that draws its own random numbers is averaged over this many seeds, each of which costs a run.
_SEEDS = 8
# Cost is counted in numbers that autograd saves. A projected normal's row costs about this many beyond its n.
_ROW_COST = 12
# A point near the start is about this many of its priors' widths from it. A width counts for at most 1.
_NEAR = 0.2


class Program:
    """A model on all of its rows, with its discrete latents summed out where it allows that.

    Args:
        original: whether a reparameterised site is set itself, or through its auxiliary site.
        moves_params: whether its ``pyro.param``s may be fitted, in place.
        guide_scale: the ``poutine.scale`` around a guide that will be trained with it. See ``scale``.
        values: where to start the sites it names. The others start in the middle of their priors.

    Attributes:
        coordinates: the start of each continuous latent site, spanning whole plates.
        ranges: where their priors lie.
        unseen: for a site in a plate that the caller subsamples by indices, a mask of the rows left out.
        discrete: the discrete latent sites.
        held: the discrete sites that cannot be summed out, each fixed at one draw from its prior.
        obstacle: why they cannot, as a clause for error messages.
        batches: the mean of a density over these is that of all the rows.
        covers_all_rows: whether they hold every combination of the rows of nested plates.
        first: a run at ``coordinates``, on the first of them.
        missing: the masked latent sites that are proved to affect nothing. They are sampled, and not fitted.
        flat: for each other site that a tensor masks, the masked coordinates that do affect the density.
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
        guide_scale: float | None = None,
        values: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.model = model
        self.args = tuple(map(differentiable, args))
        self.kwargs = {name: differentiable(value) for name, value in kwargs.items()}
        self.original = original
        self.moves_params = moves_params
        self.guide_scale = guide_scale
        self._values = values or {}
        self.coordinates: Coordinates = {}
        self.ranges: dict[str, PriorRange] = {}
        self.held: dict[str, Tensor] = {}
        self.obstacle = ""
        self.vectorises = True
        self.nesting: int | None = None
        self.noncentred: Mapping[str, GaussianLikelihood] = {}

        keep_buffers(model, *args, *kwargs.values())
        found = Run(self.coordinates, self._start_site, None, original).call(model, self.args, self.kwargs)
        if moves_params:
            _copy_params(found.params)
        self.batches = covering_minibatches(found.drawn)
        counts = [math.ceil(size / len(drawn)) for size, drawn in found.drawn.values()]
        self.covers_all_rows = len(self.batches) == math.prod(counts)
        _refuse_subsampled_loops(found)
        self.discrete = {name: found.sites[name] for name in self.held}
        self.unseen = _unseen(found)
        if self.held:
            self._enumerate(found)
        position = random_position()
        self._trace_first()
        on_accelerator = any(x.device.type != "cpu" for x in self.coordinates.values())
        may_be_random = on_accelerator or position != random_position()
        # A param's random initial value is drawn at every run, and changes nothing.
        if may_be_random and not all(self.is_repeatable() for _ in range(_SEEDS)):
            count = max(_SEEDS, len(self.batches))
            self.batches = [self.batches[i % len(self.batches)]._replace(seed=i) for i in range(count)]
            self.unseen = {}
            self._trace_first()
        elif self.batches[0].indices and self._ignores_indices():
            # The caller cut the minibatch, and the plate only scales it. Its rows keep their own order.
            drawn = self.batches[0].indices
            rows = {name: torch.arange(len(x), device=x.device) for name, x in drawn.items()}
            self.batches = [Minibatch(rows, {})]
            self.covers_all_rows = True
            self._trace_first()
        self.missing = self._find_missing()
        self.flat = self._find_flat()

    def _trace_first(self) -> None:
        """Run the model at its start, and keep what is read from that run."""
        self.first, self._log_probs, self.cost = self._measured(self.coordinates)
        self._costs: dict[tuple[str, ...], int] = {}

    def _measured(self, coordinates: Coordinates) -> tuple[Run, dict[str, Tensor], int]:
        """A run, the log densities of its sites, and how many numbers autograd saved on the way."""
        sizes = [1]

        def count(tensor: Tensor) -> Tensor:
            """Note the size of a tensor that autograd saves."""
            sizes.append(tensor.numel() * tensor.requires_grad)
            return tensor.detach()

        @torch.enable_grad()
        def scored() -> tuple[Run, dict[str, Tensor]]:
            """The run, and the log density of each site that counts."""
            run = self.run(coordinates)
            counted = {name: site for name, site in run.sites.items() if sites.site_mask(site) is not False}
            return run, {name: site_log_prob(site) for name, site in counted.items()}

        try:
            with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
                run, terms = scored()
        except RuntimeError:  # A model that takes derivatives of its own forbids the hooks.
            run, terms = scored()
        return run, terms, sum(sizes) + sum(_density_cost(run.sites[name]) for name in terms)

    def initial_state(self) -> Coordinates:
        """``coordinates``, detached, for a search to update."""
        return {name: x.detach() for name, x in self.coordinates.items()}

    def point_near_start(self) -> Coordinates:
        """Random coordinates near the start, at which a slope is not 0 and no two components are alike."""
        point = {}
        for name, x in self.initial_state().items():
            point[name] = x + _NEAR * self.ranges[name].width.clamp(max=1) * torch.randn_like(x)
        return point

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
        record.call(self.model, self.args, self.kwargs, self.nesting)
        if until is None:
            for name in self.coordinates.keys() - record.sites.keys():
                raise _changing_sites(name)
        return record

    def run_given(self, values: Mapping[str, Tensor], batch: Minibatch) -> Run:
        """Run the model at values of its continuous latent sites, which span whole plates."""

        def fill(site: Site) -> Tensor | None:
            """The given value of a site, cut down to the minibatch."""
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
            raise _changing_sites(site["name"])
        site["infer"] = site["infer"] | {"enumerate": "parallel", "expand": False}
        return None

    def _start_site(self, site: Site) -> Tensor | None:
        """On the first run, draw a discrete site, or set ``ranges`` and ``coordinates`` for any other."""
        name = site["name"]
        fn = site["fn"]
        if fn.support.is_discrete:
            return self.held.setdefault(name, fn.sample())
        transform = sites.transform_onto(fn.support)
        dims = sites.subsampled_dims(site, coordinate_event_dim(fn, transform))

        def whole(tensor: Tensor) -> Tensor:
            """A minibatch's tensor, spread over whole plates."""
            for frame, dim in dims:
                if frame.full_size and tensor.shape[dim] != frame.full_size:
                    tensor = tensor.median(dim, keepdim=True).values.repeat_interleave(frame.full_size, dim)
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

    def _enumerate(self, found: Run) -> None:
        """Sum out the discrete sites that have a finite support, if the model broadcasts over them."""
        draws = self.held
        infinite = {name: x for name, x in draws.items() if not found.sites[name]["fn"].has_enumerate_support}
        if infinite:
            self.obstacle = "its support is not finite"
        if len(infinite) == len(draws):
            return
        batch = self.batches[0]._replace(seed=0)
        with seeded(0), torch.no_grad():
            point = self.point_near_start()
            plain = self.run(point, batch)
            repeats = _score_alike(plain, self.run(point, batch))
        self.held = infinite
        self.nesting = max(site_log_prob(site).dim() for site in plain.sites.values())
        try:
            with torch.no_grad():
                run = self.run(point, batch)
                require_broadcast(plain, run, repeats)
                log_density(run)
        except Exception as error:  # The model is the user's, so it can raise anything.
            self.held = draws
            self.nesting = None
            reason = str(error).partition("\n")[0] or type(error).__name__
            self.obstacle = f"the model cannot be run at all of its values at once ({reason})"

    # Densities.

    def potential(self, run: Run, skip: Collection[str] = ()) -> Tensor:
        """The negative log posterior density of the coordinates, leaving out the sites to skip."""
        result = self.negative_log_joint(run, skip) - log_volume(run, self.missing, self.flat)
        for name, mask in self.unseen.items():  # No term involves these, so they get a standard normal.
            offsets = run.coordinates[name] - self.coordinates[name].detach()
            result = result + sites.wide_sum(mask * offsets.square()) / 2
        return result

    def negative_log_joint(self, run: Run, skip: Collection[str] = ()) -> Tensor:
        """The negative log density of the sites' values, leaving out the sites to skip."""
        density = log_density(run, {*skip, *self.missing}, as_elbo=self.guide_scale is not None)
        return -density / self.scale

    @cached_property
    def scale(self) -> float:
        """What the log density is divided by. It is 1, except to choose the start of a guide.

        A scale that the guide shares with the model cancels in the ELBO. One that weights every site alike is
        taken to be shared, since the guide's first call may be outside it.
        """
        if self.guide_scale is None:
            return 1.0
        for name in self.coordinates:
            own = sites.shared_scale([self.first.sites[name]])
            if own is not None and math.isclose(own, self.guide_scale, rel_tol=1e-6):
                return own
        return sites.shared_scale(self.counted_sites) or 1.0

    @property
    def counted_sites(self) -> list[Site]:
        """The sites of the first run that are not wholly masked."""
        return [self.first.sites[name] for name in self._log_probs]

    @cached_property
    def rows(self) -> float:
        """How many observations the model scores. Gains in a density are judged against this."""
        count = 0.0
        for name, term in self._log_probs.items():
            site = self.first.sites[name]
            if site["is_observed"]:
                value = site["value"]
                size = term.numel()  # A factor has no value.
                if value.numel():
                    is_vector = bool(sites.unwrap(site["fn"])[0].event_shape)
                    size = value.shape[: value.dim() - is_vector].numel()
                count += size * sites.plate_scale(site)
        return max(count, 1.0)

    @torch.no_grad()
    def is_repeatable(self) -> bool:
        """Whether two runs on the first minibatch score the same rows alike.

        They are a little off the start, where a loc or a slope of 0 would give any rows the same density.
        """
        point = {k: x + 0.01 * self.ranges[k].width.clamp(max=1) for k, x in self.coordinates.items()}
        return _score_alike(self.run(point), self.run(point))

    # What depends on what.

    def parents(self, tensors: Iterable[Tensor]) -> set[str]:
        """The latent sites and ``pyro.param``s that gradients from tensors of the first run would reach."""
        return {self._names[leaf] for leaf in _leaves_behind(tensors) if leaf in self._names}

    @cached_property
    def params(self) -> dict[str, Tensor]:
        """The unconstrained tensors behind the model's ``pyro.param``s, wherever they are kept."""
        found = {name: _leaves_behind([value]) for name, value in self.first.params.items()}
        return {name: leaves[0] for name, leaves in found.items() if len(leaves) == 1}

    @cached_property
    def trainable(self) -> list[str]:
        """The params that may be fitted, and that the density depends on."""
        if not self.moves_params:
            return []
        used = set().union(*self.dependencies.values())
        return [name for name in self.params if name in used]

    def param_values(self) -> dict[str, Tensor]:
        """The params as the model now sees them."""
        if not self.params:
            return {}
        with torch.no_grad():
            values = self.run(self.coordinates).params
        store = pyro.get_param_store()  # It has the whole of a param that a plate subsamples.
        values |= {name: store[name] for name in self.params if name in store}
        return {name: values[name].detach().clone() for name in self.params}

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
        """The name of each site's coordinates and of each param, by the tensor itself."""
        return {leaf: name for name, leaf in (self.params | self.coordinates).items()}

    @cached_property
    def dependencies(self) -> dict[str, set[str]]:
        """For each site that counts, what the gradient of its log density reaches."""
        return {name: self.parents([term]) for name, term in self._log_probs.items()}

    @cached_property
    def childless(self) -> set[str]:
        """The latent sites that no gradient from another site reaches. They may still act through a step."""
        used = set().union(*(parents - {name} for name, parents in self.dependencies.items()))
        return self.coordinates.keys() - used

    @cached_property
    def bounded(self) -> dict[str, set[str]]:
        """For each observed site whose bounds move, the sites and params that move them."""
        found = {}
        for site in self.counted_sites:
            if site["is_observed"] and site["name"] not in self.coordinates:
                with torch.enable_grad():
                    parents = self.parents(distances_to_bounds(site, filled_value(site)))
                if parents and not getattr(site["fn"], "is_determined", False):
                    found[site["name"]] = parents
        return found

    def _watched_run(self, sources: Mapping[str, Tensor], batch: Minibatch) -> tuple[Influence, Run]:
        """A run at the start, and what each of its tensors was computed from."""
        influence = Influence(sources)
        with seeded(0), influence.watching():
            return influence, self.run(self.coordinates, batch)

    def _influence_on_sites(self, influence: Influence, run: Run) -> dict[str, set[str]]:
        """For each site of a watched run, the sources that its density or its support could depend on."""
        in_model = set(influence.escaped)
        found = {}
        for name, site in run.sites.items():
            influence.escaped = set(in_model)
            tensors = []
            if name in run.latents:
                tensors = sites.support_tensors(site["fn"].support)
            if sites.site_mask(site) is not False:
                with influence.watching():
                    tensors += [site_log_prob(site), site["scale"]]
            found[name] = influence.sources_of(tensors) | influence.escaped
        return found

    def _ignores_indices(self) -> bool:
        """Whether it is proved that no site depends on the indices that the plates draw."""
        batch = self.batches[0]
        indices = {f"the indices of {name}": x for name, x in batch.indices.items()}
        influence, run = self._watched_run(indices | self.coordinates, batch)
        if influence.escaped:
            return False
        by_site = self._influence_on_sites(influence, run)
        return not any(sources & indices.keys() for sources in by_site.values())

    @cached_property
    def stepped(self) -> set[str]:
        """The latent sites and params that go through a comparison, a rounding or the like in the model."""
        return self._watched_run(self.params | self.coordinates, self.batches[0])[0].stepped

    @cached_property
    def moving_supports(self) -> dict[str, set[str]]:
        """For each continuous site whose support is computed from latent sites, those sites."""
        supports = {}
        for name, site in self.first.sites.items():
            with suppress(NotImplementedError, TypeError):  # A distribution need not state its support.
                if sites.support_tensors(site["fn"].support) and not site["fn"].support.is_discrete:
                    supports[name] = site
        if not supports:
            return {}
        influence, run = self._watched_run(self.coordinates, self.batches[0])
        found = {}
        for name in supports.keys() & run.sites.keys():
            parents = influence.sources_of(sites.support_tensors(run.sites[name]["fn"].support))
            if parents:
                found[name] = parents
        return found

    def _find_missing(self) -> set[str]:
        """The masked latent sites that nothing depends on, such as ``obs_mask`` makes for missing rows.

        Given the other latents, their posterior is their prior. Fitting them like data would bias a mode
        and narrow a factorised posterior, so they are left out and sampled.
        """
        names = set()
        for name, latent in self.first.latents.items():
            # A weighted density does not integrate to 1. A guide that draws from it cancels it all the same.
            is_weighted = self.guide_scale is None and sites.is_scaled(latent.site)
            is_flat = sites.site_mask(latent.site) is False
            if is_flat or (latent.masked is not None and not is_weighted and not latent.is_switched):
                names.add(name)
        if not names & self.childless:
            return set()
        influence, run = self._watched_run(self.params | self.coordinates, self.batches[0])
        if influence.escaped:  # The model may take another branch elsewhere, so one run proves nothing.
            return set()
        for name, sources in self._influence_on_sites(influence, run).items():
            names -= sources - {name}
        return names

    def _find_flat(self) -> dict[str, Tensor]:
        """For each fitted site that a tensor masks, which masked coordinates are not padding."""
        latents = self.first.latents
        names = [name for name in latents if latents[name].masked is not None and name not in self.missing]
        flat = {name: torch.zeros_like(self.coordinates[name], dtype=torch.bool) for name in names}
        if not names:
            return flat
        widths = {name: self.ranges[name].width for name in names}
        with seeded(0):
            point = self.point_near_start()
            for batch in self.batches:
                found = masked_with_effect(partial(self.run, batch=batch), point, widths)
                for name, positions in found.items():
                    flat[name].view(-1)[positions] = True
        return flat


@torch.enable_grad()  # Otherwise a view has no graph, and nothing would seem to depend on anything.
def _leaves_behind(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The leaf tensors that gradients would reach."""
    seen = set()
    leaves = []
    pending = [tensor.view_as(tensor).grad_fn for tensor in tensors]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                leaves.append(node.variable)
            pending.extend(parent for parent, _ in node.next_functions)
    return leaves


def _score_alike(first: Run, second: Run) -> bool:
    """Whether two runs have the same sites, with the same values and log densities."""
    ours = [site for site in first.sites.values() if sites.site_mask(site) is not False]
    theirs = [site for site in second.sites.values() if sites.site_mask(site) is not False]
    if len(ours) != len(theirs):
        return False
    for one, other in zip(ours, theirs, strict=True):
        for a, b in (one["value"], other["value"]), (site_log_prob(one), site_log_prob(other)):
            if a.shape != b.shape or not a.allclose(b, equal_nan=True):
                return False
    return True


def _changing_sites(name: str) -> NotImplementedError:
    """The error for a latent site that only some runs have."""
    return NotImplementedError(
        f"The latent site {name!r} appears in some runs of the model and not in others. Sample it on every "
        "run, and use its value only where it applies, as with torch.where."
    )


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


def _unseen(run: Run) -> dict[str, Tensor]:
    """For each latent site in a plate that the caller gives its indices, the elements that they leave out."""
    unseen: dict[str, Tensor] = {}
    for name, latent in run.latents.items():
        for frame, dim in sites.subsampled_dims(latent.site, latent.event_dim):
            if frame.name not in run.drawn:
                along = torch.ones(
                    frame.full_size or frame.size, dtype=torch.bool, device=latent.value.device
                )
                along[run.indices[frame.name]] = False
                along = along.reshape(-1, *[1] * (-1 - dim))
                unseen[name] = along | unseen.get(name, along)
    return unseen


def _refuse_subsampled_loops(run: Run) -> None:
    """Raise a ``NotImplementedError`` for a latent site in a sequential plate that subsamples."""
    for name, latent in run.latents.items():
        for frame in latent.site["cond_indep_stack"]:
            if not frame.vectorized and frame.size != (frame.full_size or frame.size):
                raise NotImplementedError(
                    f"The latent site {name!r} is in the sequential plate {frame.name!r}, which subsamples, "
                    f"so each run has other sites. Write `with pyro.plate({frame.name!r}, ...)`, or do not "
                    "subsample."
                )
