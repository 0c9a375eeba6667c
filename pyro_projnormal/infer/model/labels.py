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
            parts = (
                draws[name].movedim(dims[0], 1)
                if len(dims) == 1
                else draws[name].diagonal(0, *dims).movedim(-1, 1)
                for name, dims in self.dims.items()
            )
            return torch.cat([part.reshape(len(part), self.size, -1) for part in parts], -1)

        variances, means = torch.var_mean(by_component(pivot), 0)
        widths = variances.mean(0).sqrt().clamp(min=1e-12)
        costs = torch.cdist(means[None] / widths, by_component(values) / widths).square().cpu().numpy()
        orders = torch.tensor(
            [linear_sum_assignment(cost)[1].tolist() for cost in costs], device=means.device
        )
        return self.permuted(values, orders)


def find_label_symmetry(program: Program, values: Mapping[str, Tensor]) -> LabelSymmetry | None:
    """The relabelling of the fewest sites that moves a mixture's components and keeps the density of a draw.

    There is none if a support moves with a latent, as then values cannot be turned back into coordinates.
    """
    if program.moving_supports.keys() & program.coordinates.keys():
        return None
    emissions = (sites.emission(site["fn"]) for site in program.first.sites.values())
    counts = {inner.batch_shape[dim] for inner, dim in emissions if dim is not None}
    counts |= {len(site["fn"].enumerate_support(False)) for site in program.discrete.values()}
    loss = FlatLoss(program, program.initial_state(), [*values], program.negative_log_joint)
    for count in sorted(counts - {1}):
        options = []
        for value in values.values():
            dims = [dim for dim in range(1, value.dim()) if value.shape[dim] == count]
            options.append([(), *((dim,) for dim in dims), *itertools.combinations(dims, 2)])
        if math.prod(map(len, options)) > _MOST_CANDIDATES:
            continue
        candidates = [
            LabelSymmetry(
                program, count, {name: dims for name, dims in zip(values, choice, strict=True) if dims}
            )
            for choice in itertools.product(*options)
        ]
        # A rotation and a swap generate every permutation.
        orders = torch.tensor([[*range(1, count), 0], [1, 0, *range(2, count)]]).to(loss.flatten().device)
        twice = {name: value[:1].expand(2, *value.shape[1:]) for name, value in values.items()}
        moved = (candidate.permuted(twice, orders) for candidate in candidates)
        points = torch.cat([torch.cat([x.reshape(2, -1) for x in each.values()], 1) for each in moved])
        found = loss.values(0 * loss.flatten(), points.to(loss.flatten())).view(-1, 2)
        same = found.isclose(found[0, 0], rtol=1e-6, atol=1e-4).all(1).tolist()
        for index in sorted(
            itertools.compress(range(len(same)), same), key=lambda i: len(candidates[i].dims)
        ):
            old, new = (_component_parameters(program, loss.unflatten(points[2 * i])) for i in (0, index))
            if not torch.allclose(old, new, rtol=1e-4, atol=1e-6, equal_nan=True):
                return candidates[index]
    return None


def _component_parameters(program: Program, coordinates: Coordinates) -> Tensor:
    """The parameters of every site that is a mixture or that an enumerated latent steers, end to end."""
    parts = [
        tensor.detach().flatten()
        for site in program.run(coordinates).sites.values()
        if sites.emission(site["fn"])[1] is not None or sites.enumerated_dims(site)
        for tensor in sites.parameters_of(site["fn"])
    ]
    return torch.cat(parts) if parts else torch.zeros(0)
