"""Telling whether chains lie in different modes, and which of those has plainly less mass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .hmc import BatchPotential, State

# A mode that lies this many nats below another has 5% of its mass. A pass this high is seldom crossed.
_NATS = 3.0
# A difference counts if it is this many standard errors beyond that. One draw in so many is effective.
_STANDARD_ERRORS = 3.0
_DRAWS_PER_EFFECTIVE = 4


class Heights(NamedTuple):
    """Two measures of how poor the region is that each chain has been in. Both are in nats.

    Attributes:
        potential: its mean potential.
        free_energy: the same, less the log of the region's volume, which small gradients show to be large.
        error: about the standard error of either.
    """

    potential: Tensor
    free_energy: Tensor
    error: float

    @classmethod
    def of(cls, states: Sequence[State]) -> "Heights":
        """Measure them over successive states of the chains."""
        potentials = torch.stack([state.potential for state in states]).nan_to_num(math.inf)
        squares = torch.stack([state.gradient for state in states]).square().mean(0)
        means = potentials.mean(0)
        free_energies = (means + squares.clamp(min=1e-30).log().sum(1) / 2).nan_to_num(math.inf)
        spread = float(potentials.std(0, correction=min(len(states) - 1, 1)).nanmedian())
        return cls(means, free_energies, spread * math.sqrt(min(_DRAWS_PER_EFFECTIVE / len(states), 1)))

    def median(self) -> "Heights":
        """Those of a typical chain."""
        return Heights(self.potential.median(), self.free_energy.median(), self.error)

    def of_chain(self, index: int) -> "Heights":
        """Those of one chain."""
        return Heights(self.potential[index], self.free_energy[index], self.error)

    def is_poorer_than(self, other: "Heights") -> Tensor:
        """Whether each is plainly higher than the other by both measures (after Vrugt et al. 2009).

        The error is the lesser of the two, since chains that are still falling overstate theirs.
        """
        excess = torch.minimum(self.potential - other.potential, self.free_energy - other.free_energy)
        margin = _NATS + _STANDARD_ERRORS * min(self.error, other.error)
        return (excess > margin) | ~self.free_energy.isfinite()


def is_beyond_a_pass(potential: BatchPotential, state: State, home: State) -> Tensor:
    """Whether the potential rises well above both ends on the line from each chain to one at ``home``.

    This is the hill-valley test of Ursem (1999). A curved ridge can pass it too.
    """
    ends = torch.maximum(state.potential, home.potential)
    is_beyond = torch.zeros_like(ends, dtype=torch.bool)
    for share in 0.25, 0.5, 0.75:
        between, _ = potential(state.position.lerp(home.position, share))
        is_beyond |= ~(between < ends + _NATS)
    return is_beyond
