"""One step of Hamiltonian Monte Carlo for a batch of chains (Neal 2011)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# From positions, one to a row, to the negative log density at each and its gradient.
BatchPotential = Callable[[Tensor], tuple[Tensor, Tensor]]

# An error in the energy beyond this counts as a divergence, as in Stan.
_DIVERGENT = 1000.0


class State(NamedTuple):
    """Where the chains are, chains first."""

    position: Tensor
    potential: Tensor
    gradient: Tensor


class Info(NamedTuple):
    """For each chain, the probability with which its proposal was accepted, and whether it diverged."""

    acceptance: Tensor
    divergent: Tensor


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
    return sampler(like.shape, generator=generator, dtype=like.dtype).to(like.device)


def hmc_step(
    potential: BatchPotential,
    state: State,
    metric: Metric,
    step_sizes: Tensor,
    num_steps: int,
    generator: torch.Generator,
) -> tuple[State, Info]:
    """Draw momenta, take ``num_steps`` leapfrog steps at each chain's step size, and accept or reject."""
    noise = random_like(torch.randn, state.position, generator)
    step = step_sizes[:, None] * metric.scale
    across, along = metric.directions.T * (metric.widths**2 - 1), metric.directions
    # The momentum is held times the metric's scale, which the steps then carry.
    momentum = metric.stretched(noise, -1).addcmul_(step, state.gradient, value=-0.5)
    position = state.position
    for remaining in reversed(range(num_steps)):
        velocity = momentum.addmm(momentum @ across, along) if len(along) else momentum
        position = position.addcmul(step, velocity)
        value, gradient = potential(position)
        momentum.addcmul_(step, gradient, value=-1.0 if remaining else -0.5)

    kinetic = (metric.stretched(momentum, 1).square() - noise.square()).sum(1) / 2
    error = (value - state.potential + kinetic).nan_to_num(torch.inf, torch.inf, torch.inf)
    acceptance = (-error).exp().clamp(max=1)
    accepted = random_like(torch.rand, acceptance, generator) < acceptance
    new = State(
        position.where(accepted[:, None], state.position),
        value.where(accepted, state.potential),
        gradient.where(accepted[:, None], state.gradient),
    )
    return new, Info(acceptance, error > _DIVERGENT)
