"""What each latent site does in a model, measured by moving it, so that no spelling of a model matters."""

from collections.abc import Iterator
from functools import cached_property
from itertools import compress

import torch
from torch import Tensor

from ...distributions import parts_of
from ..model import FlatLoss, Program, Run, Site, parameters_of, sites
from .observed import projected_normal_in

# A site of more coordinates than this holds effects, not hyperparameters.
SMALL = 32
# This many effects or fewer are pinned by the data, and give a scale no room to run away.
_FEW = 8
# A gradient that moves by less than this part of itself has changed by rounding alone.
_ROUNDING = 1e-3


class Roles:
    """The latent sites of a program, sorted by what a search must know of them.

    The predictors of a model are the locations of its distributions. Each site is moved in turn, and the
    gradient of a random sum of the predictors shows whether it acts linearly, and which sites it multiplies.

    Attributes:
        scales: the sites and params that set the size of other latents. At a joint mode they collapse or
            explode, so they must be fitted with the others integrated out.
        hyperparameters: the small sites that do more than shift predictors linearly, with the scales last.
        order: all the sites to fit: the others from the largest down, and then the hyperparameters.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._sizes = sizes = {
            k: x.numel() for k, x in program.coordinates.items() if k not in program.missing
        }
        self._offsets: Tensor | None = None
        self._gradients = self._predictor_gradients()
        # For each site, the sites whose slopes it changes. It is among them unless it acts linearly.
        self._changes = {name: set[str]() for name in sizes}
        for name, g in self._gradients.items():
            for mover in compress(sizes, ((g[1:] - g[0]).norm(dim=1) > _ROUNDING * g[0].norm()).tolist()):
                self._changes[mover].add(name)
        self._directions = {
            name for name in sizes if sites.is_surface(program.first.sites[name]["fn"].support)
        }
        self._curved = {name for name in sizes if name in self._changes[name]} - self._directions

        observed = [name for name in program.dependencies if program.first.sites[name]["is_observed"]]
        predicting = program.parents(_predictor(program.first.sites[name]) for name in observed)
        noise = set().union(*(self._spread_parents(name) for name in observed)) - predicting
        self.scales = set().union(*(self._spread_parents(name) for name in sizes))
        self.scales |= {name for name in sizes if self._multiplies_effects(name)}
        # Effects that can come near every row leave nothing for the noise, whose scale then collapses too.
        if sum(sizes[name] for name in predicting & sizes.keys() - self.scales) > max(_FEW, program.rows / 2):
            self.scales |= {name for name in noise if sizes.get(name, 1) <= SMALL}

        special = self._curved | self.scales | noise
        self.hyperparameters = [name for name in sizes if name in special and sizes[name] <= SMALL]
        self.hyperparameters.sort(key=lambda name: (name in self.scales, -sizes[name]))
        effects = [name for name in sizes if name not in self.hyperparameters]
        self.order = sorted(effects, key=lambda name: -max(sizes[name], SMALL)) + self.hyperparameters

    @cached_property
    def multimodal(self) -> list[str]:
        """The sites that may have many optima, as a phase, a period or a change point does."""
        small = (name for name in self.order if self._sizes[name] <= 2 * SMALL)
        return [name for name in small if name not in self.scales and self._bends(name)]

    @cached_property
    def lengthscales(self) -> list[str]:
        """The scales that may shape the correlations of a field, as a kernel's length does."""
        fields = (k for k in self._sizes if sites.unwrap(self._program.first.sites[k]["fn"])[0].event_shape)
        shaping = set().union(*(self._spread_parents(name) for name in fields if self._sizes[name] > SMALL))
        return [k for k in self.hyperparameters if k in self.scales and (k in shaping or self._bends(k))]

    def _spread_parents(self, name: str) -> set[str]:
        """What sets any parameter of a site's distribution other than its location."""
        inputs = parameters_of(self._program.first.sites[name]["fn"], with_loc=False)
        return self._program.parents(inputs) & self._program.dependencies.get(name, set()) - {name}

    def _multiplies_effects(self, name: str) -> bool:
        """Whether a site scales or shapes many latents within a predictor, as in a non-centred hierarchy."""
        size = self._sizes[name]
        others = (
            self._changes[name] - {name} - self._directions
        )  # A direction cannot shrink to make up for it.
        count = sum(self._sizes[k] for k in others if k not in self._curved or self._sizes[k] > SMALL * size)
        if count <= _FEW or count < size or not (name in self._curved or size == 1):
            return False
        # A kernel's length and a period both bend. Only the first has effects enough to fit at any value.
        return count > self._program.rows / 2 or not self._bends(name)

    def _bends(self, name: str) -> bool:
        """Whether some coordinate of a site moves the predictors along a curve, or back and forth.

        A coordinate that acts through one monotone link keeps the ratio of its slopes in two random sums.
        """
        if name not in self._curved:
            return False
        rows = [0, 1 + list(self._sizes).index(name)]
        before, after = torch.atan2(self._gradients[name][rows], self._other_gradients[name][rows])
        return bool(((after - before).abs() > _ROUNDING).any())

    @cached_property
    def _other_gradients(self) -> dict[str, Tensor]:
        return self._predictor_gradients()

    def _predictor_gradients(self) -> dict[str, Tensor]:
        """By site, the gradient of a new random sum of the predictors: at a generic point near the start,
        and then with each site moved in turn."""
        program, weights = self._program, dict[str, Tensor]()
        if not sum(self._sizes.values()):
            return {}
        for name, predictor in _predictors(program, program.first):
            weights[name] = torch.randn(predictor.shape).to(predictor) * predictor.isfinite()

        def random_sum(run: Run) -> Tensor:
            terms = (sites.wide_sum(weights[name] * x) for name, x in _predictors(program, run))
            return sum(terms, torch.zeros(()))

        probed = FlatLoss(
            program, dict(program.coordinates), list(self._sizes), random_sum, program.batches[:1]
        )
        if self._offsets is None:
            widths = probed.flatten({name: program.ranges[name].width.clamp(max=1) for name in self._sizes})
            near, far = widths * (1 + torch.rand(2, len(widths)).to(widths)) / 4
            each = torch.eye(len(self._sizes) + 1)[:, 1:]  # The first row moves no site.
            moved = each.repeat_interleave(torch.tensor(probed.sizes), 1).to(far)
            self._offsets = near * torch.randn_like(near).sign() + far * moved
        gradients = probed.around(probed.flatten(), self._offsets)[1]
        return dict(zip(self._sizes, gradients.split(probed.sizes, 1), strict=True))


def _predictors(program: Program, run: Run) -> Iterator[tuple[str, Tensor]]:
    """Those of the observed sites, and of the latent sites that have a location."""
    for name in (name for name in program.dependencies if name not in program.missing):
        site = run.sites[name]
        if name not in program.coordinates and site["is_observed"]:
            yield name, _predictor(site)
        elif (loc := _location(site)) is not None:
            yield name, loc


def _location(site: Site) -> Tensor | None:
    ours = projected_normal_in(site["fn"])
    loc = getattr(sites.emitter(site["fn"])[0], "loc", None) if ours is None else parts_of(ours).loc
    return loc if isinstance(loc, Tensor) else None


def _predictor(site: Site) -> Tensor:
    """An observed site's location, or the usual link of a generalised linear model, or its log density."""
    fn, loc = sites.emitter(site["fn"])[0], _location(site)
    if loc is not None:
        return loc
    if hasattr(fn, "logits"):
        return fn.logits
    return fn.rate.log() if hasattr(fn, "rate") else site["fn"].log_prob(site["value"])
