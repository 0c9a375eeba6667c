"""Starting a model whose density has an edge that the gradient does not see: a step, or a wall.

A wall arises where a latent moves a bound of the data's support, as θ does in Uniform(0, θ).
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...optimise import minimise
from ..model import Coordinates, FlatLoss, Program, Run, distances_to_bounds, filled_value, sites

# The rows are first brought inside their bounds by this part of their mean size.
_MARGIN = 0.01
# A coordinate is tried at this many distances on each side, from 10⁻⁶ of its prior's width to all of it.
_DISTANCES = 60
# It moves to the best of them at most this many times.
_MOST_MOVES = 4
# An interval in which the density falls by under a nat is taken for this many standard deviations. That is a
# little narrow for a Gaussian (2.8) or a plateau (3.5), and so keeps most draws inside a wall.
_WIDTHS_IN_INTERVAL = 4


def _distances(program: Program, run: Run) -> list[tuple[Tensor, Tensor]]:
    """For each bound that a latent moves, the data and how far inside it they lie."""
    found = []
    for name in program.bounded:
        site = run.sites[name]
        if not sites.enumerated_dims(site):  # In a mixture, a row need not lie inside every component.
            value = filled_value(site)
            found += [(value, distance) for distance in distances_to_bounds(site, value)]
    return found


def move_inside_bounds(program: Program, state: Coordinates) -> None:
    """Move the sites and params that bound the data until every row is inside, if they can be."""

    def violation(run: Run) -> Tensor:
        """The squared distance of the rows from the margin, for those that lie beyond it."""
        total = torch.zeros((), device=loss.flatten().device)
        for value, distance in _distances(program, run):
            size = value.to(distance).nan_to_num(0, 0, 0).abs().mean().clamp(min=1e-30)
            total = total + sites.wide_sum((_MARGIN - distance / size).nan_to_num(0, 0, 0).relu().square())
        return total

    parents = set().union(*program.bounded.values())
    names = [name for name in [*state, *program.trainable] if name in parents]
    if not names:
        return
    loss = FlatLoss(program, state, names, violation)
    loss.commit(minimise(loss, loss.flatten(), tolerance=1e-4 * _MARGIN**2, max_iterations=200).x)


def wall_barrier(program: Program, run: Run) -> Tensor | float:
    """About minus the log of the least distance to a wall, which holds a mode one posterior width from it."""
    # A row that lies on a fixed bound, such as a 0 under Uniform(0, θ), must not make it infinite.
    inverses = [1 / distance.where(distance != 0, 1.0) for _, distance in _distances(program, run)]
    if not inverses:
        return 0.0
    return torch.stack([sites.wide_sum(inverse) for inverse in inverses]).sum().log()


class PinnedLoss(FlatLoss):
    """A loss in which some sites are held near their present values, each under a Gaussian of its own.

    The Gaussians are measured by the loss's values, since its gradient says nothing of them.
    """

    def __init__(self, loss: FlatLoss, names: list[str]) -> None:
        vars(self).update(vars(loss))
        self._last = None
        self._is_pinned = loss.marks(names)
        x = loss.flatten()
        prior_widths = loss.flatten({name: loss.program.ranges[name].width for name in names})
        self._centre = x.clone()
        self._widths = torch.ones_like(x)
        for index in self._is_pinned.nonzero()[:, 0].tolist():
            low, high = _best_interval(loss, self._centre, index, float(prior_widths[index]))
            self._centre[index] = (low + high) / 2
            self._widths[index] = (high - low) / _WIDTHS_IN_INTERVAL

    def around(self, x: Tensor, offsets: Tensor, differentiate: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """As ``FlatLoss.around``."""
        size = offsets.shape[1]
        is_free = ~self._is_pinned
        held = x.where(is_free, self._centre)
        values, gradients, summed = super().around(held, offsets * is_free[:size], differentiate)
        errors = (x + pad(offsets, (0, len(x) - size)) - self._centre) / self._widths * self._is_pinned
        pulls = errors / self._widths
        values = values + errors.square().sum(1) / 2
        return values, gradients.where(is_free[:size], pulls[:, :size]), summed.where(is_free, pulls.sum(0))


def _best_interval(loss: FlatLoss, x: Tensor, index: int, widest: float) -> tuple[float, float]:
    """About the best nearby value of one entry of x, the interval in which the loss is within a nat."""
    distances = widest * torch.logspace(-6, 0, _DISTANCES).to(x)
    offsets = x.new_zeros(2 * _DISTANCES + 1, loss.latents)
    offsets[1:, index] = torch.cat([-distances, distances])
    x = x.clone()
    values = loss.values(x, offsets)
    for _ in range(_MOST_MOVES):
        if values.min() > values[0] - 1:
            break
        x[index] += offsets[values.argmin(), index]
        values = loss.values(x, offsets)
    is_within = (values[1:] < values[0] + 1).view(2, -1).cumprod(1)
    below, above = (distances * is_within).amax(1).clamp(min=distances[0])
    return float(x[index] - below), float(x[index] + above)
