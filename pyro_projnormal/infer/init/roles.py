"""What each latent site does in a model, measured by moving it, so that no spelling of a model matters."""

from collections.abc import Iterator
from functools import cached_property
from itertools import compress

import torch
from torch import Tensor

from ...distributions import parts_of
from ..model import FlatLoss, Program, Run, Site, site_log_prob, sites, stepwise_sites
from .observed import projected_normal_in

# A site of more coordinates than this holds effects, not hyperparameters.
SMALL_SITE = 32
# The data determine this many effects or fewer, so a factor on them is no hierarchical scale.
_FEW_EFFECTS = 8
# A gradient that moves by less than this part of itself has changed by rounding alone.
_ROUNDING = 1e-3


class Roles:
    """The latent sites of a program, sorted by what a search must know of them.

    A *predictor* is the location of a distribution, as in a generalised linear model. Each site is moved in
    turn, and the gradient of a random sum of the predictors shows whether it acts linearly, and which sites
    it multiplies. *Effects* are the sites that are no hyperparameters, such as slopes and random effects.

    Attributes:
        scales: the sites and params that set the spread of other latents. At a joint mode they go to 0 or
            to infinity, so they must be fitted with the others integrated out.
        hyperparameters: the small sites that do more than shift predictors linearly, with the scales last.
        stepwise: the sites that act through a step, which the gradient does not show.
        with_edges: the small sites that are stepwise, or that move a bound of the data.
        order: all the sites to fit: the effects from the largest down, and then the hyperparameters.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        sizes = {name: x.numel() for name, x in program.coordinates.items() if name not in program.missing}
        self._sizes = sizes
        self._offsets: Tensor | None = None
        self._gradients = self._predictor_gradients()
        # For each site, the sites whose gradients change when it moves. A linear site leaves its own alone.
        self._interactions = {name: set[str]() for name in sizes}
        for name, gradients in self._gradients.items():
            has_changed = (gradients[1:] - gradients[0]).norm(dim=1) > _ROUNDING * gradients[0].norm()
            for mover in compress(sizes, has_changed.tolist()):
                self._interactions[mover].add(name)
        self._directions = {
            name for name in sizes if sites.is_surface(program.first.sites[name]["fn"].support)
        }
        self._nonlinear = {name for name in sizes if name in self._interactions[name]} - self._directions

        observed = [name for name in program.dependencies if program.first.sites[name]["is_observed"]]
        predicting = program.parents(_predictor(program.first.sites[name]) for name in observed)
        noise = set().union(*(self._spread_parents(name) for name in observed)) - predicting
        self.scales = set().union(*(self._spread_parents(name) for name in sizes))
        self.scales |= {name for name in sizes if self._multiplies_effects(name)}
        # With enough effects to interpolate the rows, the scale of the observation noise goes to 0 too.
        count = sum(sizes[name] for name in (predicting & sizes.keys()) - self.scales)
        if count > max(_FEW_EFFECTS, program.rows / 2):
            self.scales |= {name for name in noise if sizes.get(name, 1) <= SMALL_SITE}

        self.stepwise = stepwise_sites(program) & sizes.keys()
        edged = self.stepwise.union(*program.bounded.values())
        self.with_edges = [name for name in sizes if name in edged and sizes[name] <= 2 * SMALL_SITE]

        special = self._nonlinear | self.scales | noise
        self.hyperparameters = [name for name in sizes if name in special and sizes[name] <= SMALL_SITE]
        self.hyperparameters.sort(key=lambda name: (name in self.scales, -sizes[name]))
        effects = [name for name in sizes if name not in self.hyperparameters]
        self.order = sorted(effects, key=lambda name: -max(sizes[name], SMALL_SITE)) + self.hyperparameters

    @cached_property
    def multimodal(self) -> list[str]:
        """The sites that may have many optima, as a phase, a period or a change point does."""
        small = (name for name in self.order if self._sizes[name] <= 2 * SMALL_SITE)
        free = [name for name in small if name not in self.scales]
        return [name for name in free if name in self.stepwise or self._is_nonmonotone(name)]

    @cached_property
    def lengthscales(self) -> list[str]:
        """The scales that may shape the correlations of a field, as a kernel's length does."""
        fields = (k for k in self._sizes if sites.unwrap(self._program.first.sites[k]["fn"])[0].event_shape)
        shaping = set().union(
            *(self._spread_parents(name) for name in fields if self._sizes[name] > SMALL_SITE)
        )
        return [
            k for k in self.hyperparameters if k in self.scales and (k in shaping or self._is_nonmonotone(k))
        ]

    def _spread_parents(self, name: str) -> set[str]:
        """What sets any parameter of a site's distribution other than its location.

        The loc of a latent direction counts too, since its length is a concentration.
        """
        fn = self._program.first.sites[name]["fn"]
        inputs = sites.parameters_of(fn, with_loc=name in self._directions)
        return self._program.parents(inputs) & self._program.dependencies.get(name, set()) - {name}

    def _multiplies_effects(self, name: str) -> bool:
        """Whether a site scales or shapes many latents within a predictor, as in a non-centred hierarchy."""
        size = self._sizes[name]
        # A unit vector cannot shrink to make up for a growing factor, so directions do not count.
        others = self._interactions[name] - {name} - self._directions
        count = sum(
            self._sizes[k] for k in others if k not in self._nonlinear or self._sizes[k] > SMALL_SITE * size
        )
        if count <= _FEW_EFFECTS or count < size or not (name in self._nonlinear or size == 1):
            return False
        # A lengthscale and a period are both nonmonotone. A lengthscale has about an effect for each row.
        return count > self._program.rows / 2 or not self._is_nonmonotone(name)

    def _is_nonmonotone(self, name: str) -> bool:
        """Whether a site does more to the predictors than scale a fixed pattern by a monotone function.

        If that is all it does, the ratio of its gradients in two random sums is the same at any value.
        """
        if name not in self._nonlinear:
            return False
        rows = [0, 1 + list(self._sizes).index(name)]
        before, after = torch.atan2(self._gradients[name][rows], self._other_gradients[name][rows])
        return bool(((after - before).abs() > _ROUNDING).any())

    @cached_property
    def _other_gradients(self) -> dict[str, Tensor]:
        """The gradients of a second random sum, at the same points."""
        return self._predictor_gradients()

    def _predictor_gradients(self) -> dict[str, Tensor]:
        """Each site's gradient of a new random sum of the predictors.

        Row 0 is at a random point near the start, and row i at that point with the i-th site moved.
        """
        program = self._program
        weights = dict[str, Tensor]()
        if not sum(self._sizes.values()):
            return {}
        for name, predictor in _predictors(program, program.first):
            weights[name] = torch.randn(predictor.shape).to(predictor) * predictor.isfinite()

        zero = next(iter(program.coordinates.values())).new_zeros(())

        def random_sum(run: Run) -> Tensor:
            """The weighted sum of a run's predictors."""
            terms = (sites.wide_sum(weights.get(name, 0) * x) for name, x in _predictors(program, run))
            return sum(terms, zero)

        probed = FlatLoss(
            program, dict(program.coordinates), list(self._sizes), random_sum, program.batches[:1]
        )
        if self._offsets is None:
            widths = probed.flatten({name: program.ranges[name].width.clamp(max=1) for name in self._sizes})
            near, far = widths * (1 + torch.rand(2, len(widths)).to(widths)) / 4
            each = torch.eye(len(self._sizes) + 1, device=far.device)[:, 1:]  # The first row moves no site.
            moved = each.repeat_interleave(torch.tensor(probed.sizes, device=far.device), 1).to(far)
            self._offsets = near * torch.randn_like(near).sign() + far * moved
        gradients = probed.around(probed.flatten(), self._offsets)[1]
        return dict(zip(self._sizes, gradients.split(probed.sizes, 1), strict=True))


def _predictors(program: Program, run: Run) -> Iterator[tuple[str, Tensor]]:
    """The predictor of each observed site, and the location of each latent site that has one."""
    for name in (name for name in program.dependencies if name not in program.missing):
        site = run.sites.get(name)
        if site is None:  # The model has taken another branch.
            continue
        if name not in program.coordinates and site["is_observed"]:
            yield name, _predictor(site)
            continue
        loc = _location(site)
        if loc is not None:
            yield name, loc


def _location(site: Site) -> Tensor | None:
    """The loc of a site's distribution, if it has one."""
    ours = projected_normal_in(site["fn"])
    if ours is None:
        loc = getattr(sites.emission(site["fn"])[0], "loc", None)
    else:
        loc = parts_of(ours).loc
    if isinstance(loc, Tensor):
        return loc
    return None


def _predictor(site: Site) -> Tensor:
    """An observed site's location, or the usual link of a generalised linear model, or its log density."""
    fn = sites.emission(site["fn"])[0]
    loc = _location(site)
    if loc is not None:
        return loc
    if hasattr(fn, "logits"):
        return fn.logits
    if hasattr(fn, "rate"):
        return fn.rate.log()
    return site_log_prob(site)
