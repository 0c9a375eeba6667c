"""Label switching: finding the symmetry of a mixture's components, and undoing it in draws.

Each draw is relabelled to lie nearest a pivot (Marin, Mengersen and Robert 2005).
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from . import sites
from .loss import FlatLoss
from .program import Program
from .run import Coordinates

# The most ways of assigning the components to the sites' dimensions that are tried.
_MOST_CANDIDATES = 1024
# A relabelling must keep the density of this many draws.
_CHECKED_DRAWS = 8


class LabelSymmetry(NamedTuple):
    """The dimensions of each site's value that run over ``size`` exchangeable components."""

    program: Program
    size: int
    dims: Mapping[str, tuple[int, ...]]

    def permuted(self, values: Mapping[str, Tensor], orders: Tensor) -> Coordinates:
        """The coordinates of values, draws first, with each draw's components in its own order."""
        result = {}
        for name, value in values.items():
            for dim in self.dims.get(name, ()):
                index = orders.view(len(orders), -1, *[1] * (value.dim() - 2)).movedim(1, dim)
                value = value.take_along_dim(index, dim)
            result[name] = self.program.first.latents[name].transform.inv(value).detach()
        return result

    def relabelled(self, values: Mapping[str, Tensor], pivot: Mapping[str, Tensor]) -> Coordinates:
        """``permuted``, in the orders that lie nearest to ``pivot``, a few draws that share one order."""

        def by_component(draws: Mapping[str, Tensor]) -> Tensor:
            """The draws as draws x components x features. A transition matrix gives its diagonal."""
            parts = []
            for name, dims in self.dims.items():
                if len(dims) == 1:
                    part = draws[name].movedim(dims[0], 1)
                else:
                    part = draws[name].diagonal(0, *dims).movedim(-1, 1)
                parts.append(part.reshape(len(part), self.size, -1))
            return torch.cat(parts, -1)

        variances, means = torch.var_mean(by_component(pivot), 0)
        widths = variances.mean(0).sqrt().clamp(min=1e-12)
        costs = torch.cdist(means[None] / widths, by_component(values) / widths).square().cpu().numpy()
        orders = torch.tensor(
            [linear_sum_assignment(cost)[1].tolist() for cost in costs], device=means.device
        )
        return self.permuted(values, orders)


def find_label_symmetry(program: Program, values: Mapping[str, Tensor]) -> LabelSymmetry | None:
    """The relabelling of the fewest sites that moves a mixture's components and keeps the density.

    There is none if a support moves with a latent, as then values cannot be turned back into coordinates.
    """
    if program.moving_supports.keys() & program.coordinates.keys():
        return None
    emissions = (sites.emission(site["fn"]) for site in program.first.sites.values())
    counts = {inner.batch_shape[dim] for inner, dim in emissions if dim is not None}
    counts |= {len(site["fn"].enumerate_support(False)) for site in program.discrete.values()}
    loss = FlatLoss(program, program.initial_state(), [*values], program.negative_log_joint)
    for count in sorted(counts - {1}):
        candidates = _candidates(program, count, values)
        if not candidates:
            continue
        points = torch.cat([_swapped(candidate, values, 0) for candidate in candidates])
        found = loss.values(0 * loss.flatten(), points.to(loss.flatten())).view(-1, 2)
        keeps_density = _is_same_density(found, found[0, 0]).all(1).tolist()
        unmoved = _component_parameters(program, loss.unflatten(points[0]))
        kept = itertools.compress(range(len(candidates)), keeps_density)
        for index in sorted(kept, key=lambda index: len(candidates[index].dims)):
            moved = _component_parameters(program, loss.unflatten(points[2 * index]))
            if torch.allclose(unmoved, moved, rtol=1e-4, atol=1e-6, equal_nan=True):
                continue
            if _holds_at_other_draws(candidates[index], candidates[0], values, loss):
                return candidates[index]
    return None


def _candidates(program: Program, count: int, values: Mapping[str, Tensor]) -> list[LabelSymmetry]:
    """Each way to lay so many components along the sites' dimensions. The first moves no site."""
    options = []
    for value in values.values():
        dims = [dim for dim in range(1, value.dim()) if value.shape[dim] == count]
        options.append([(), *((dim,) for dim in dims), *itertools.combinations(dims, 2)])
    if math.prod(map(len, options)) > _MOST_CANDIDATES:
        return []
    candidates = []
    for choice in itertools.product(*options):
        by_site = {name: dims for name, dims in zip(values, choice, strict=True) if dims}
        candidates.append(LabelSymmetry(program, count, by_site))
    return candidates


def _swapped(symmetry: LabelSymmetry, values: Mapping[str, Tensor], draw: int) -> Tensor:
    """One draw's flat coordinates after a rotation and after a swap, which generate every permutation."""
    twice = {name: value[draw].expand(2, *value.shape[1:]) for name, value in values.items()}
    orders = [[*range(1, symmetry.size), 0], [1, 0, *range(2, symmetry.size)]]
    moved = symmetry.permuted(twice, torch.tensor(orders, device=next(iter(values.values())).device))
    return torch.cat([x.reshape(2, -1) for x in moved.values()], 1)


def _holds_at_other_draws(
    symmetry: LabelSymmetry, identity: LabelSymmetry, values: Mapping[str, Tensor], loss: FlatLoss
) -> bool:
    """Whether a relabelling that keeps the density of the first draw keeps that of the next few too."""
    draws = range(min(_CHECKED_DRAWS, *map(len, values.values())))
    found = []
    for relabelling in identity, symmetry:
        points = torch.cat([_swapped(relabelling, values, draw) for draw in draws])
        found.append(loss.values(0 * loss.flatten(), points.to(loss.flatten())))
    return bool(_is_same_density(*found).all())


def _is_same_density(first: Tensor, second: Tensor) -> Tensor:
    """Whether log densities are equal, up to the rounding of a sum in another order in float32."""
    return first.isclose(second, rtol=1e-6, atol=1e-4)


def _component_parameters(program: Program, coordinates: Coordinates) -> Tensor:
    """The parameters of every site that is a mixture or that an enumerated latent steers, end to end."""
    parts = [
        tensor.detach().flatten()
        for site in program.run(program.initial_state() | coordinates).sites.values()
        if sites.emission(site["fn"])[1] is not None or sites.enumerated_dims(site)
        for tensor in sites.parameters_of(site["fn"])
    ]
    if parts:
        return torch.cat(parts)
    return torch.zeros(0)
