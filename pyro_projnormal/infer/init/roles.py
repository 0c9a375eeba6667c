"""What each latent site does in a model, read from the operations that it goes through."""

from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Laplace

from ...distributions import parts_of
from ..model import Program, is_unconstrained, parameters_of, reached_through, sites
from .observed import projected_normal_in

# Through these a latent sets a size, and through those a place: a phase, a threshold, a change point.
_STRETCHING = ("Exp", "Expm1", "Softplus", "Pow", "Sqrt", "Rsqrt", "Abs", "Reciprocal", "Log", "Log1P")
_WINDING = (
    "Sin",
    "Cos",
    "Tan",
    "Tanh",
    "Sigmoid",
    "Erf",
    "Atan",
    "Atan2",
    "Remainder",
    "Fmod",
    "Relu",
    "Clamp",
)
_FACTORISING = ("LinalgCholeskyEx", "LinalgEigh", "LinalgSvd", "Sqrt")
# A site of more coordinates than this holds effects, not hyperparameters.
_SMALL = 32


class Roles:
    """The latent sites of a program, sorted by what a search must know of them.

    Attributes:
        order: the sites to fit: large ones, then small ones that act linearly, then the outer ones.
        hyperparameters: the small sites that do not act linearly. The others' spread depends on them.
    """

    def __init__(self, program: Program) -> None:
        self._program, placed = program, program.first.latents
        self._sizes = {k: x.numel() for k, x in program.coordinates.items() if k not in program.missing}
        self._values = {name: placed[name].value for name in self._sizes}
        counted = {name: program.first.sites[name] for name in program.dependencies}
        self._inputs = {name: parameters_of(site["fn"]) for name, site in counted.items()}
        self._curved = self._through([x for xs in self._inputs.values() for x in xs], _STRETCHING + _WINDING)
        self._curved |= {
            name
            for name in self._sizes
            if not (is_unconstrained(placed[name]) or sites.is_surface(placed[name].site["fn"].support))
        }
        self.hyperparameters = [
            name for name in self._sizes if name in self._curved and self._sizes[name] <= _SMALL
        ]
        self.hyperparameters.sort(key=lambda name: (name in self.scales, -self._sizes[name]))
        inner = [name for name in self._sizes if name not in self.hyperparameters]
        self.order = sorted(inner, key=lambda name: -max(self._sizes[name], _SMALL)) + self.hyperparameters

    def _through(self, tensors: list[Tensor], operations: tuple[str, ...]) -> set[str]:
        return reached_through(tensors, operations, self._values)

    @cached_property
    def _locations(self) -> list[Tensor]:
        """What places the rows of each observed site."""
        found = []
        for name, inputs in self._inputs.items():
            site = self._program.first.sites[name]
            if site["is_observed"]:
                ours = projected_normal_in(site["fn"])
                loc = (
                    getattr(sites.emitter(site["fn"])[0], "loc", None) if ours is None else parts_of(ours).loc
                )
                found += [loc] if isinstance(loc, Tensor) else inputs
        return found

    @cached_property
    def scales(self) -> set[str]:
        """The sites that set the size of other latents.

        At a joint mode such a scale collapses or explodes, so it waits until the others have a spread.
        """
        program, result = self._program, set()
        for name in self._sizes:
            result |= (program.dependencies.get(name, set()) - {name}) & self._curved
        placing = program.parents(self._locations) & self._sizes.keys()
        small = {name for name in self._curved if self._sizes[name] <= _SMALL}
        effects = sum(self._sizes[name] for name in placing - small)
        # A few coefficients among many rows are pinned by the data, and give a scale no room to run away.
        if effects > max(8, program.rows / 20):
            sizing = placing & self._curved - self._through(self._locations, _WINDING)
            linear = sum(self._sizes[name] for name in placing - self._curved)
            result |= {name for name in sizing if name in small or self._sizes[name] <= linear}
        # Effects that can come near every row leave nothing for the noise, whose scale then collapses too.
        if effects > program.rows / 2:
            observed = (name for name in self._inputs if program.first.sites[name]["is_observed"])
            result |= program.parents(x for name in observed for x in self._inputs[name]) & small - placing
        return result

    @cached_property
    def lengthscales(self) -> list[str]:
        """The scales that shape a kernel, such as its length."""
        inputs = [x for name in self._sizes for x in self._inputs.get(name, ())] + self._locations
        factorised = self._through(inputs, _FACTORISING) & self._through(inputs, ("Exp", "Sin", "Cos"))
        return [name for name in self.hyperparameters if name in factorised & self.scales]

    @cached_property
    def nonlinear(self) -> list[str]:
        """The sites in which the rows' places are far from linear, so that there may be many optima."""
        bent = self._through(self._locations, _STRETCHING + _WINDING) - self.scales
        return [name for name in self.order if name in bent and self._sizes[name] <= 2 * _SMALL]

    @cached_property
    def kinked(self) -> list[str]:
        """The sites with a Laplace prior, as in a lasso."""
        placed, whole = self._program.first.latents, self._program.coordinates
        return [
            name
            for name in self._sizes
            if isinstance(sites.unwrap(placed[name].site["fn"])[0], Laplace)
            and placed[name].value.shape == whole[name].shape
        ]

    def loosest(self, names: list[str], with_priors: bool) -> Tensor:
        """For the coordinates of these sites and params, a spread that no flat direction is given more of."""
        program, parts = self._program, []
        for name in names:
            if name in program.coordinates and with_priors:
                # Far enough out to leave the curvature of a Gaussian prior right to a part in a thousand.
                part = 30 * program.ranges[name].width.clamp(min=1)
            else:
                part = torch.full_like((program.params | program.coordinates)[name], 1e6)
            parts.append(part.detach().reshape(-1))
        return torch.cat(parts)
