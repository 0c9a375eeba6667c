"""The Gaussian that a warm start hands over."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...optimise import Root
from ..model import FlatLoss


class Gaussian(NamedTuple):
    """A Gaussian over the latent coordinates, with covariance RR' + F'F, at some values of the params.

    Attributes:
        loc: its mean, and then the params.
        root: R, with further entries for the params that only give their scale.
        factor: F, a few rows.
    """

    loc: Tensor
    root: Root
    factor: Tensor

    @classmethod
    def independent(cls, x: Tensor, width: Tensor, latents: int) -> "Gaussian":
        """A Gaussian with no correlations."""
        return cls(x, Root.of_diagonal(width.expand_as(x), 0), x.new_zeros(0, latents))

    def push(self, noise: Tensor) -> Tensor:
        """Offsets from the mean, for rows of standard normal noise. The map is linear."""
        return self.whitening()(noise)

    def std(self) -> Tensor:
        """The marginal standard deviation of each latent coordinate."""
        return (self.root.marginal()[: self.factor.shape[1]].square() + self.factor.square().sum(0)).sqrt()

    def whitening(self) -> Callable[[Tensor], Tensor]:
        """The map from standard normal noise to draws about the mean."""
        root = self.root.leading(self.factor.shape[1])
        if not len(self.factor):
            return root.push
        directions, widths = self.soft_directions()
        return lambda noise: root.push(noise + ((noise @ directions.T) * (widths - 1)) @ directions)

    def soft_directions(self) -> tuple[Tensor, Tensor]:
        """F as orthonormal rows, and the spread along them, in the units of R. With an F, R is diagonal."""
        within = self.factor / self.root.diagonal()[: self.factor.shape[1]]
        _, lengths, directions = torch.linalg.svd(within, full_matrices=False)
        return directions, (1 + lengths.square()).sqrt()

    def log_det(self) -> Tensor:
        """Of the root of the covariance."""
        result = self.root.diagonal()[: self.factor.shape[1]].log().sum()
        return result + self.soft_directions()[1].log().sum() if len(self.factor) else result

    def loss(self, energy: FlatLoss, noise: Tensor) -> float:
        """The negative ELBO up to a constant, from standard normal noise and its opposite."""
        return float(
            energy.values(self.loc, self.whitening()(torch.cat([noise, -noise]))).mean() - self.log_det()
        )

    def draw(self, energy: FlatLoss) -> Tensor:
        """A random point, or the mean if the model cannot be evaluated there."""
        offset = self.whitening()(torch.randn(1, energy.latents).to(self.loc))
        offset = offset[0] * energy.values(self.loc, offset).isfinite()
        return self.loc + torch.nn.functional.pad(offset, (0, len(self.loc) - len(offset)))

    def limited(self, rank: int) -> "Gaussian":
        """The nearest Gaussian whose covariance is diagonal plus this rank, if it has more."""
        size = self.factor.shape[1]
        root = self.root.leading(size)
        if rank >= size and not len(root.unit):
            return self
        unit, first = root.conditional(), len(root.unit)
        basis, widths, _ = torch.linalg.svd(root.block / unit[first:, None])
        soft = (basis * (widths.square() - 1).clamp(min=0).sqrt()).T[:rank]
        rows = torch.cat([torch.nn.functional.pad(soft, (first, 0)), self.factor / unit])
        _, lengths, directions = torch.linalg.svd(rows, full_matrices=False)
        whole = torch.cat([unit, self.root.diagonal()[size:]])
        return Gaussian(self.loc, Root.of_diagonal(whole, 0), (lengths[:, None] * directions * unit)[:rank])
