"""Many HMC chains that take the same number of leapfrog steps, and so share each batched gradient.

See Hoffman, Radul and Sountsov (2021). They also share their tuning, so that a short warm-up is enough.
"""

import math
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from .adaptation import PathLength, adapted_step_size, estimate_metric
from .hmc import BatchPotential, ChainState, Transition, hmc_step, random_like
from .modes import ROUND, Explorer, Heights

# The most leapfrog steps of an average path: NUTS's at a tree depth of 8.
_MOST_STEPS = 256
# The same where the density jumps. Only a shorter path is then accepted more often, so the path must shrink
# with the step size.
_MOST_STEPS_AMONG_WALLS = 4
# Two equal Gaussians this many standard deviations apart have a pass of some 3 nats between them.
_DISTINCT = 5.0
# A start that has no density moves half way to the mean at most this many times.
_MOST_HALVINGS = 6


class Record(NamedTuple):
    """A state that was kept, and the statistics of the transition into it, by ArviZ's names.

    ``statistics["divergences"]`` counts each chain's divergent transitions so far.
    """

    state: ChainState
    statistics: dict[str, Tensor]


class Lockstep:
    """The chains' state and tuning, and the states that they have passed through since ``forget``.

    Args:
        potential: is always called on ``count`` rows.
        starts: rough draws from the target, a multiple of ``count``. They also give the first metric.
        gradients_left: how many more calls of ``potential`` can be afforded.
        has_walls: whether the density is known to jump, or to end. Leaving it is then no divergence.
        tick: called at each iteration.

    Attributes:
        target: the acceptance that the step size is tuned to.
        iterations: of each chain, in all.
        length: the iterations since ``forget``.
        divergences: of each chain, since ``forget``.
        is_rival: which chains were placed in another mode than the rest. They take no part in the tuning.
    """

    def __init__(
        self,
        potential: BatchPotential,
        starts: Tensor,
        count: int,
        target: float,
        generator: torch.Generator,
        gradients_left: Callable[[], float],
        has_walls: bool,
        tick: Callable[[], object],
    ) -> None:
        self._potential = potential
        self._generator = generator
        self._gradients_left = gradients_left
        self._has_walls = has_walls
        self._tick = tick
        self._chains = torch.arange(count, device=starts.device)
        self.count = count
        self.target = target
        self.iterations = 0
        self.step_size = 0.5
        self.is_rival = torch.zeros_like(self._chains, dtype=torch.bool)
        self._path: PathLength | None = None

        rough = self._evaluated(starts)
        usable = (rough.potential + rough.gradient.square().sum(1)).isfinite().nonzero()[:, 0]
        if len(usable) < 2:
            raise ValueError("The log density or its gradient is not finite at the chains' starts.")
        rough = rough.select(usable)
        self._starts = rough.position
        self._widths = rough.position.std(0)
        self.metric = estimate_metric(rough.position, rough.gradient)
        self.state = rough.select(self._chains % len(usable))
        self.forget()

    def _evaluated(self, starts: Tensor) -> ChainState:
        """The states at the starts. One that has no density is pulled in towards their mean until it has."""
        for _ in range(_MOST_HALVINGS):
            values, gradients = zip(*map(self._potential, starts.split(self.count)), strict=True)
            state = ChainState(starts, torch.cat(values), torch.cat(gradients))
            is_inside = state.potential.isfinite()
            if is_inside.all():
                break
            starts = starts.where(is_inside[:, None], starts.lerp(starts.mean(0), 0.5))
        return state

    def forget(self) -> None:
        """Drop the draws so far."""
        self.kept: list[Record] = []
        self.length = 0
        self.divergences = torch.zeros_like(self._chains)
        self._stride = 1

    def mean_steps(self) -> float:
        """The leapfrog steps of an average iteration."""
        length = math.pi / 2
        if self._path is not None:
            # SNAPER serves the squares. The means must mix too, and they need a quarter period.
            length = max(self._path.length, self._path.quarter_period)
        most = _MOST_STEPS
        if self._has_walls:
            most = _MOST_STEPS_AMONG_WALLS
        return min(max(length / self.step_size, 1), most)

    def is_spent(self) -> bool:
        """Whether no more gradients can be afforded."""
        return self._gradients_left() <= 0

    def iterations_left(self) -> float:
        """How many more average iterations can be afforded."""
        return self._gradients_left() / self.mean_steps()

    # Finding the typical set, and the best mode.

    def _explorer(self) -> Explorer:
        """The means to move chains from anywhere, under the present metric."""
        return Explorer(self._potential, self.metric, self._generator, self.is_spent)

    def _beyond_a_pass(self, state: ChainState, home: ChainState, asked: Tensor, heights: Heights) -> Tensor:
        """Which of the chains that are asked about lie in another mode than their partners at home."""
        return self._explorer().beyond_a_pass(state, home, asked, self._widths, heights.margin())

    def burn_in(self, iterations: int) -> Heights:
        """Let each chain find its way in, and take their median step size. Returns where they came to."""
        step_sizes = torch.full_like(self.state.potential, self.step_size)
        states, step_sizes = self._explorer().descend(self.state, step_sizes, iterations)
        self.iterations += len(states)
        self.state = states[-1]
        self.step_size = float(step_sizes.median())
        self._regroup(Heights.of(states[-3:]))
        return Heights.of(states[-ROUND:]).median()

    def scout(self, positions: Tensor, home: Heights, monitor: Callable[[Tensor], Tensor]) -> None:
        """Look for other modes from these far positions, one for each chain.

        All chains move to a mode that is plainly better than theirs. A quarter move to any of like mass, so
        that the diagnostics fail unless they can travel between the modes.

        Args:
            home: the heights of the chains' own mode.
            monitor: the quantities in which a mode must differ to count as another.
        """
        states = self._explorer().scout(positions, home)
        scouts = states[-1]
        # Scouts that are still falling, or are stuck, would misjudge the error.
        heights = Heights.of(states)._replace(error=home.error)
        reference = torch.cat([self._starts, self.state.position])
        is_better = self._beyond_a_pass(scouts, self.state, home.is_poorer_than(heights), home)
        if is_better.any():
            best = heights.potential.where(is_better, math.inf).argmin()
            self.state = scouts.select(best.expand(self.count))
            home = self.burn_in(2 * ROUND)
            reference = self._starts - self._starts.mean(0) + self.state.position.mean(0)

        spread, centre = torch.std_mean(monitor(reference).to(positions), 0)
        is_poorer = heights.is_poorer_than(home)
        candidates = self.state.position.where(is_poorer[:, None], scouts.position)
        is_distinct = ((monitor(candidates) - centre).abs() > _DISTINCT * spread).any(1)
        is_rival = self._beyond_a_pass(scouts, self.state, is_distinct & ~is_poorer, home)
        if is_rival.any():
            self.is_rival = self._chains >= self.count - max(self.count // 4, 1)
            sources = self._chains[is_rival][self._chains % int(is_rival.sum())]
            position = scouts.position[sources].where(self.is_rival[:, None], self.state.position)
            self.state = ChainState(position, *self._potential(position))

    def _regroup(self, heights: Heights) -> Tensor:
        """Move each chain that is plainly poorer than the rest onto one of them. Returns which chains stay.

        Such a chain is still on its way in, or is caught in a mode with little mass. The rest are those about
        the median, unless some chain has found a mode that is plainly better than theirs.
        """
        reference = heights.median()
        is_better = reference.is_poorer_than(heights) & heights.free_energy.isfinite()
        typical = self.state.select(heights.potential.median(0).indices.expand(self.count))
        is_better = self._beyond_a_pass(self.state, typical, is_better, heights)
        if is_better.any():
            reference = heights.of_chain(int(heights.potential.where(is_better, math.inf).argmin()))
        stays = ~heights.is_poorer_than(reference)
        if not stays.any():
            raise ValueError("The log density or its gradient is not finite where the chains have gone.")
        sources = self._chains.where(stays, self._chains[stays][self._chains % int(stays.sum())])
        self.state = self.state.select(sources)
        self.is_rival = self.is_rival[sources] & ~self.is_rival[sources].all()
        return stays

    # Sampling and tuning.

    def advance(self, iterations: int, keep: int, *, adapt: bool = False, least: int = 2) -> None:
        """Run the chains, keeping at least ``keep`` of their draws and at most twice that.

        Args:
            adapt: tune the step size and the path length, and end on their means over the second half.
            least: the iterations since ``forget`` to make even if they cannot be afforded. Those take one
                leapfrog step each.
        """
        log_step_sizes = []
        log_lengths = []
        for iteration in range(1, iterations + 1):
            is_spent = self.is_spent()
            if is_spent and self.length >= least:
                break
            before = self.state.position
            step_sizes, num_steps = self._jittered()
            if is_spent:
                num_steps = 1
            self.state, transition = hmc_step(
                self._potential, self.state, self.metric, step_sizes, num_steps, self._generator
            )
            self._record(transition, step_sizes, num_steps, keep)
            if adapt:
                acceptance = float(transition.acceptance.mean())
                self.step_size = adapted_step_size(self.step_size, acceptance, self.target, iteration)
                log_step_sizes.append(math.log(self.step_size))
            if adapt and self._path is not None:
                counted = transition._replace(acceptance=transition.acceptance * ~self.is_rival)
                self._path.update(before, counted, step_sizes * num_steps)
                self._path.length = self.step_size * self.mean_steps()
                log_lengths.append(math.log(self._path.length))
        if log_step_sizes:
            self.step_size = math.exp(fmean(log_step_sizes[len(log_step_sizes) // 2 :]))
        if log_lengths and self._path is not None:
            self._path.length = math.exp(fmean(log_lengths[len(log_lengths) // 2 :]))

    def _jittered(self) -> tuple[Tensor, int]:
        """Each chain's step size for one iteration, and the number of leapfrog steps that all will take."""
        uniform = random_like(torch.rand, self.state.potential.new_empty(self.count + 1), self._generator)
        # A few chains at a time take much shorter steps, with which they can enter and leave a neck.
        step_sizes = self.step_size * (1 - 0.9 * uniform[:-1] ** 4)
        # A path of fixed length could match a period of the target, and return to its start.
        return step_sizes, max(round(self.mean_steps() * (0.5 + float(uniform[-1]))), 1)

    def _record(self, transition: Transition, step_sizes: Tensor, num_steps: int, keep: int) -> None:
        """Count an iteration, and keep its state if it is due. Too many are thinned by half."""
        self.iterations += 1
        self.length += 1
        is_at_wall = transition.outside & self._has_walls
        self.divergences = self.divergences + (transition.divergent & ~is_at_wall)
        self._tick()
        if self.length % self._stride:
            return
        statistics = {
            "divergences": self.divergences,
            "energy": transition.energy,
            "lp": -self.state.potential,
            "acceptance_rate": transition.acceptance,
            "step_size": step_sizes,
            "n_steps": torch.full_like(self._chains, num_steps),
        }
        self.kept.append(Record(self.state, statistics))
        if len(self.kept) % 2 == 0 and len(self.kept) * self.count >= 2 * keep and len(self.kept) > 16:
            self.kept = self.kept[1::2]
            self._stride *= 2

    def retune(self) -> bool:
        """End a window of the warm-up: fit the metric and the path length to its draws.

        Returns False, with the tuning as it was, if most chains had to be moved to a better mode.
        """
        states = [record.state for record in self.kept]
        self.forget()
        was_rival = self.is_rival
        stays = self._regroup(Heights.of(states))
        if 2 * int(stays.sum()) < self.count:
            return False
        tuners = stays & ~was_rival
        if not tuners.any():
            tuners = stays
        positions = torch.stack([state.position[tuners] for state in states])
        gradients = torch.stack([state.gradient[tuners] for state in states])
        self.metric = estimate_metric(positions.flatten(0, 1), gradients.flatten(0, 1))
        self._path = PathLength(positions, self.metric)
        return True
