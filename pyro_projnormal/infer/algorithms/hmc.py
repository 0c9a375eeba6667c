"""One step of Hamiltonian Monte Carlo for a batch of chains (Neal 2011)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# From positions, one to a row, to the negative log density at each and its gradient.
BatchPotential = Callable[[Tensor], tuple[Tensor, Tensor]]

# An error in the energy beyond this counts as a divergence, as in Stan.
_DIVERGENT = 1000.0


class ChainState(NamedTuple):
    """Where the chains are, chains first."""

    position: Tensor
    potential: Tensor
    gradient: Tensor

    def select(self, chains: Tensor) -> "ChainState":
        """The state of the chains with these indices."""
        return ChainState(self.position[chains], self.potential[chains], self.gradient[chains])


class Transition(NamedTuple):
    """What happened to each chain in one step.

    Attributes:
        acceptance: the probability with which its proposal was accepted.
        outside: whether the proposal had no density, in which case it also counts as divergent.
        energy: the Hamiltonian where the step ended.
        proposal: the position at the end of its path.
        velocity: its velocity there, in the coordinates that the metric whitens.
    """

    acceptance: Tensor
    divergent: Tensor
    outside: Tensor
    energy: Tensor
    proposal: Tensor
    velocity: Tensor


class Metric(NamedTuple):
    """An inverse mass matrix RR', with R = diag(scale) (I + V' diag(widths − 1) V).

    Attributes:
        directions: V, whose rows are orthonormal.
    """

    scale: Tensor
    directions: Tensor
    widths: Tensor

    def stretched(self, x: Tensor, power: int) -> Tensor:
        """Rows of x, times a power of I + V' diag(widths − 1) V."""
        return x + ((x @ self.directions.T) * (self.widths**power - 1)) @ self.directions

    def whiten(self, x: Tensor) -> Tensor:
        """R⁻¹x for each row, in which the target's covariance should be near the identity."""
        return self.stretched(x / self.scale, -1)


def random_like(sampler: Callable, like: Tensor, generator: torch.Generator) -> Tensor:
    """Draws from ``torch.rand`` or ``torch.randn``, which are the same on every device."""
    draws = sampler(like.shape, generator=generator, dtype=like.dtype, device=generator.device)
    return draws.to(like.device)


def hmc_step(
    potential: BatchPotential,
    state: ChainState,
    metric: Metric,
    step_sizes: Tensor,
    num_steps: int,
    generator: torch.Generator,
) -> tuple[ChainState, Transition]:
    """Draw momenta, take ``num_steps`` leapfrog steps at each chain's step size, and accept or reject."""
    noise = random_like(torch.randn, state.position, generator)
    step = step_sizes[:, None] * metric.scale
    along = metric.directions
    across = along.T * (metric.widths**2 - 1)
    # The momentum is held times the metric's scale, which the steps then carry.
    momentum = metric.stretched(noise, -1).addcmul_(step, state.gradient, value=-0.5)
    position = state.position
    for remaining in reversed(range(num_steps)):
        velocity = momentum
        if len(along):
            velocity = momentum.addmm(momentum @ across, along)
        position = position.addcmul(step, velocity)
        value, gradient = potential(position)
        if remaining:
            momentum.addcmul_(step, gradient, value=-1.0)
    momentum.addcmul_(step, gradient, value=-0.5)

    velocity = metric.stretched(momentum, 1)
    energy_before = state.potential + noise.square().sum(1) / 2
    energy_after = value + velocity.square().sum(1) / 2
    error = (energy_after - energy_before).nan_to_num(torch.inf, torch.inf, torch.inf)
    acceptance = (-error).exp().clamp(max=1)
    accepted = random_like(torch.rand, acceptance, generator) < acceptance
    new = ChainState(
        position.where(accepted[:, None], state.position),
        value.where(accepted, state.potential),
        gradient.where(accepted[:, None], state.gradient),
    )
    energy = energy_after.where(accepted, energy_before)
    return new, Transition(acceptance, error > _DIVERGENT, ~value.isfinite(), energy, position, velocity)
