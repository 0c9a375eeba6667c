"""Straightening the ridge that a product makes, where a block of coordinates grows with a log scale.

A projected normal's loc does so with its Σ, and standardised effects with their scale, once the data pin
their product. Such a block is written as x = u exp(t), where t is linear in the log scales.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .hmc import BatchPotential


class Rescaling(NamedTuple):
    """The map from u to x. Each block's t is ``(u − centre) @ slopes``, which reads no rescaled coordinate.

    Attributes:
        members: blocks x coordinates, with a 1 where a coordinate is in a block.
    """

    centre: Tensor
    slopes: Tensor
    members: Tensor

    def _log_factors(self, u: Tensor) -> Tensor:
        """The t of each coordinate's block, and 0 outside any block."""
        return (u - self.centre) @ self.slopes @ self.members

    def __call__(self, u: Tensor) -> Tensor:
        """The x of each row."""
        return u * self._log_factors(u).exp()

    def straightened(self, x: Tensor) -> Tensor:
        """The inverse to first order, which carries draws from a Gaussian fit onto the ridge."""
        return x - self.centre * self._log_factors(x)

    def pull_back(self, potential: BatchPotential) -> BatchPotential:
        """The potential of u, from that of x."""

        def of_u(u: Tensor) -> tuple[Tensor, Tensor]:
            """The potential and its gradient in u, with the log Jacobian."""
            log_factors = self._log_factors(u)
            factors = log_factors.exp()
            x = u * factors
            values, gradients = potential(x)
            through_t = (gradients * x - 1) @ self.members.T @ self.slopes.T
            return values - log_factors.sum(1), through_t.addcmul(gradients, factors)

        if len(self.members):
            return of_u
        return potential


def fit_rescaling(
    values: Callable[[Tensor], Tensor], draws: Tensor, blocks: Sequence[Tensor], scales: Tensor
) -> Rescaling:
    """Regress each block's size on the scales, and rescale those where that clearly lowers the potential.

    Args:
        values: the potential at each row.
        draws: from a Gaussian fit, one to a row.
        blocks: masks of the coordinates that may be rescaled together.
        scales: the mask of the log scales.
    """
    centre = draws.mean(0)
    best = Rescaling(centre, draws.new_zeros(len(centre), 0), draws.new_zeros(0, len(centre)))
    if not (blocks and scales.any()):
        return best
    draws = centre.lerp(draws, 3)  # A Gaussian fit stops short of where the ridge bends.
    lowest = values(draws)
    regression = torch.linalg.pinv((draws - centre)[:, scales])
    for block in blocks:
        sizes = draws[:, block] @ centre[block] / centre[block].square().sum()
        slopes = torch.zeros_like(centre).masked_scatter(scales, regression @ sizes)
        trial = Rescaling(
            centre, torch.column_stack([best.slopes, slopes]), torch.vstack([best.members, block])
        )
        found = values(trial(trial.straightened(draws)))  # The log Jacobians sum to 0 over the draws.
        gains = (lowest - found).asinh()  # No one draw on a cliff decides.
        if gains.mean() > 2 * gains.std() / len(draws) ** 0.5:
            best = trial
            lowest = found
    return best
