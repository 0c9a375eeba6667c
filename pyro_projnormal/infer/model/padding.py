"""Telling padding from a flat prior, among the elements of a latent site that a tensor masks.

``poutine.trace`` gives such an element no density. If nothing else depends on it, as for a ragged array or
the observed rows under ``obs_mask``, it is padding. It can then be given any proper density, which leaves
the posterior of the rest as it is. If something does depend on it, its prior is flat, and must stay so.
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from . import sites
from .density import log_density
from .run import Coordinates, Run

RunAt = Callable[[Coordinates], Run]

# An element is moved by about these many of its prior's widths, to see whether the density changes.
_MOVES = (1.0, -1.0, 3.0, -3.0)
# The density counts as changed if it moves by this many roundings of itself.
_ROUNDINGS = 16


def masked_positions(run: Run, name: str) -> Tensor:
    """The positions, in a site's flattened coordinates, of the elements that this run masks."""
    latent = run.latents[name]
    whole = run.coordinates[name]
    positions = torch.arange(whole.numel(), device=whole.device).view(whole.shape)
    positions = sites.take_subsample(positions, latent.site, latent.event_dim, run.indices)
    masked = latent.masked
    if masked is None:
        return positions.flatten()[:0]
    positions, masked = torch.broadcast_tensors(positions, masked)
    return positions[masked].unique()


def masked_with_effect(run_at: RunAt, point: Coordinates, widths: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """For each site in ``widths``, the positions of the masked elements that the density depends on.

    The gradient finds most. Those that act through a step are found by moving them, a half at a time.
    """
    point = {name: x.detach().requires_grad_() for name, x in point.items()}
    with torch.enable_grad():
        run = run_at(point)
        density = log_density(run)
    found = {}
    for name, width in widths.items():
        positions = masked_positions(run, name)
        has_gradient = torch.zeros_like(positions, dtype=torch.bool)
        if density.requires_grad:
            (gradient,) = torch.autograd.grad(density, point[name], retain_graph=True, materialize_grads=True)
            has_gradient = gradient.flatten()[positions].nan_to_num() != 0
        parts = [positions[has_gradient]]
        pending = [positions[~has_gradient]]
        while pending:
            group = pending.pop()
            if not len(group) or not has_effect(run_at, point, name, group, width):
                continue
            if len(group) == 1:
                parts.append(group)
            else:
                pending.extend(group.chunk(2))
        found[name] = torch.cat(parts)
    return found


@torch.no_grad()
def has_effect(run_at: RunAt, point: Coordinates, name: str, positions: Tensor, width: Tensor) -> bool:
    """Whether the density changes when these elements of a site's flattened coordinates are moved."""
    x = point[name]
    before = log_density(run_at(point))
    rounding = _ROUNDINGS * torch.finfo(x.dtype).eps * before.abs()
    lengths = width.clamp(min=1).flatten()[positions] * (0.5 + torch.rand_like(x).flatten()[positions])
    for move in _MOVES:
        moved = x.flatten().index_add(0, positions, move * lengths).view(x.shape)
        try:
            after = log_density(run_at(point | {name: moved}))
        except (torch.linalg.LinAlgError, ValueError):  # The model cannot be run there.
            continue
        if (after - before).abs() > rounding:
            return True
    return False
