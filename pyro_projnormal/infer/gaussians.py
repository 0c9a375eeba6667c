"""Trainable Gaussians over the flat coordinates of a model.

Each is held relative to its start, in units of the starting spread. One learning rate then suits every
model and every amount of data, and the optimiser's jitter stays well below the posterior's own width.
"""

import math

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroParam
from torch import Tensor

from .curvature import Spread

# Columns of a low-rank factor start at least this long, since a zero column has no gradient.
_SHORTEST_FACTOR = 0.1


class Gaussian(PyroModule):
    """A Gaussian with a dense covariance, or with a diagonal plus low-rank one.

    Args:
        unit: the starting standard deviation of each coordinate, given the others.
        shape: in those units, a square Cholesky factor of the covariance, or the factor W in I + WW'.
        narrowing: a factor on the starting spread that leaves the units as they are.
    """

    def __init__(self, unit: Tensor, shape: Tensor, narrowing: float = 1.0) -> None:
        super().__init__()
        size, rank = shape.shape
        self.dense = size == rank
        self.unit = PyroParam(unit)
        self.shape = PyroParam(shape)
        self.shift = PyroParam(unit.new_zeros(size if self.dense else size + rank))
        self.log_widening = PyroParam(torch.full_like(unit, math.log(narrowing)))
        self.reshaping = PyroParam(torch.zeros_like(shape))

    @staticmethod
    def arguments(spread: Spread) -> tuple[Tensor, Tensor]:
        """``unit`` and ``shape`` for a spread."""
        if len(spread.widths) < len(spread.unit):
            lengths = (spread.widths.square() - 1).clamp(min=_SHORTEST_FACTOR**2).sqrt()
            return spread.unit, spread.directions * lengths
        upper = torch.linalg.qr((spread.directions * spread.widths).T).R
        return spread.unit, upper.T * upper.diagonal().sign()

    def forward(self, start: Tensor) -> dist.TorchDistribution:
        """The distribution, given the mean that it started from."""
        with poutine.block():  # These are in the parameter store to be saved, not to be trained.
            unit, shape = self.unit.detach(), self.shape.detach()  # type: ignore[attr-defined]
        shift: Tensor = self.shift  # type: ignore[assignment]
        widening = self.log_widening.exp()  # type: ignore[attr-defined]
        size, rank = shape.shape
        if not rank:
            return dist.Normal(start + unit * shift, unit * widening, validate_args=False).to_event(1)
        # Many entries add up in each variance, so each is made to move slowly.
        reshaping: Tensor = self.reshaping / math.sqrt(size)  # type: ignore[operator, assignment]
        if self.dense:
            lower = unit.unsqueeze(-1) * (shape @ (reshaping.tril(-1) + widening.diag()))
            return dist.MultivariateNormal(
                start + unit * (shape @ shift), scale_tril=lower, validate_args=False
            )
        mean = start + unit * (shift[:size] + shape @ shift[size:])
        factor = unit.unsqueeze(-1) * (shape + reshaping)
        return dist.LowRankMultivariateNormal(mean, factor, (unit * widening).square(), validate_args=False)


def marginals(gaussian: dist.TorchDistribution, index: Tensor) -> tuple[Tensor, Tensor]:
    """The means and covariances of the coordinates that each row of ``index`` lists."""
    mean = gaussian.mean[index]
    if isinstance(gaussian, dist.MultivariateNormal):
        rows = gaussian.scale_tril[index]
        return mean, rows @ rows.mT
    if isinstance(gaussian, dist.LowRankMultivariateNormal):
        rows = gaussian.cov_factor[index]
        return mean, rows @ rows.mT + gaussian.cov_diag[index].diag_embed()
    return mean, gaussian.variance[index].diag_embed()
