"""Finding other modes than the chains' own, and telling which of two has plainly less mass."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .hmc import BatchPotential, ChainState, Metric, hmc_step

# A mode that lies this many nats below another has 5% of its mass. A pass this high is seldom crossed.
_NATS = 3.0
# A difference counts if it is this many standard errors beyond that. One draw in so many is effective.
_STANDARD_ERRORS = 3.0
_DRAWS_PER_EFFECTIVE = 4
# A descent takes this many leapfrog steps at a time, and aims at the acceptance that is best in high
# dimensions (Beskos et al. 2013).
_DESCENT_STEPS = 4
_DESCENT_ACCEPTANCE = 0.65
# A descent from afar goes in rounds of this many iterations, for at most so many rounds.
ROUND = 8
_MOST_ROUNDS = 8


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
    def of(cls, states: Sequence[ChainState]) -> "Heights":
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

    def margin(self) -> float:
        """The least difference that is plain."""
        return _NATS + _STANDARD_ERRORS * self.error

    def is_poorer_than(self, other: "Heights") -> Tensor:
        """Whether each is plainly higher than the other by both measures (after Vrugt et al. 2009)."""
        excess = torch.minimum(self.potential - other.potential, self.free_energy - other.free_energy)
        return (excess > other.margin()) | ~self.free_energy.isfinite()


class Explorer(NamedTuple):
    """Moves a batch of chains that each adapt a step size of their own, and so can start anywhere.

    Attributes:
        is_spent: whether no more gradients can be afforded.
    """

    potential: BatchPotential
    metric: Metric
    generator: torch.Generator
    is_spent: Callable[[], bool]

    def descend(
        self, state: ChainState, step_sizes: Tensor, iterations: int
    ) -> tuple[list[ChainState], Tensor]:
        """The states of so many iterations, and the step sizes at the end."""
        states = []
        for _ in range(iterations):
            state, transition = hmc_step(
                self.potential, state, self.metric, step_sizes, _DESCENT_STEPS, self.generator
            )
            step_sizes = step_sizes * 4 ** (transition.acceptance - _DESCENT_ACCEPTANCE)
            states.append(state)
            if self.is_spent():
                break
        return states, step_sizes

    def settle(
        self, positions: Tensor, is_done: Callable[[ChainState, ChainState, int], Tensor]
    ) -> list[ChainState]:
        """Descend from far positions in rounds, and return the states of the last.

        Args:
            is_done: which chains need no more, given the states before and after a round and the rounds left.
                Once is enough: among many chains that have levelled off, some always fall again by chance.
        """
        state = ChainState(positions, *self.potential(positions))
        # The first step moves no chain by much more than a standard deviation, however steep its slope.
        slopes = self.metric.stretched(state.gradient * self.metric.scale, 1).abs().amax(1)
        step_sizes = slopes.nan_to_num(1.0, 1.0).rsqrt().clamp(max=0.5)
        has_been_done = torch.zeros_like(step_sizes, dtype=torch.bool)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            states, step_sizes = self.descend(state, step_sizes, ROUND)
            has_been_done |= is_done(state, states[-1], rounds_left)
            if has_been_done.all() or self.is_spent():
                break
            state = states[-1]
        return states

    def scout(self, positions: Tensor, home: Heights) -> list[ChainState]:
        """The last states of chains that fall from afar until they level off or cannot reach home."""

        def is_done(before: ChainState, after: ChainState, rounds_left: int) -> Tensor:
            """Which chains have levelled off, or fall too slowly to arrive."""
            fall = before.potential - after.potential
            can_arrive = rounds_left * fall > after.potential - home.potential
            return ~(can_arrive & (fall > home.margin()))

        return self.settle(positions, is_done)

    def beyond_a_pass(
        self, state: ChainState, home: ChainState, asked: Tensor, widths: Tensor, margin: float
    ) -> Tensor:
        """Which of the chains that are ``asked`` about must climb a pass to reach their partners at ``home``.

        The hill-valley test (Ursem 1999) finds the highest point on the line between the two. That line may
        only have cut the corner of a curved ridge. So the point then descends, with the coordinate in which
        the two differ most held fixed. Any path must cross that value, so what height remains is a pass.

        Args:
            widths: of the coordinates, as the units in which they differ.
            margin: the least height that counts, in nats.
        """
        if not asked.any():
            return asked
        level = torch.maximum(state.potential, home.potential) + margin
        line = torch.stack([state.position.lerp(home.position, share) for share in (0.25, 0.5, 0.75)])
        heights = torch.stack([self.potential(points)[0] for points in line]).nan_to_num(math.inf)
        highest, place = heights.max(0)
        is_beyond = asked & (highest > level)
        if not is_beyond.any():
            return is_beyond

        top = line.take_along_dim(place[None, :, None], 0)[0]
        distances = (state.position - home.position).abs() / widths
        is_held = distances == distances.amax(1, keepdim=True)

        def held_potential(positions: Tensor) -> tuple[Tensor, Tensor]:
            """The potential with the held coordinates at their values on the line."""
            values, gradients = self.potential(top.where(is_held, positions))
            return values, gradients.masked_fill(is_held, 0.0)

        def is_done(before: ChainState, after: ChainState, rounds_left: int) -> Tensor:
            """Which chains have come below the level, or have stopped falling."""
            return ~(is_beyond & (after.potential > level) & (after.potential < before.potential))

        states = self._replace(potential=held_potential).settle(top, is_done)
        lowest = torch.stack([each.potential for each in states]).nan_to_num(math.inf).amin(0)
        return is_beyond & (lowest > level)
