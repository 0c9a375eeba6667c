"""Trainable Gaussians over the flat coordinates of a model.

Each is held relative to its start, in units of the starting spread. One learning rate then suits every
model and every amount of data, and the optimiser's jitter stays well below the posterior's own width.
"""

import math
from typing import cast

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroParam
from torch import Tensor

from .. import init
from ..init import COLD_WIDTH, DEFAULT_RANK

# Columns of a low-rank factor start at least this long, since a zero column has no gradient.
_SHORTEST_FACTOR = 0.1
# Training a dense factor costs the cube of its size a step. A larger one keeps the start's correlations.
_LARGEST_RESHAPED = 300


class TrainableGaussian(PyroModule):
    """A Gaussian with a dense covariance, or with a diagonal plus low-rank one.

    Args:
        unit: the starting standard deviation of each coordinate, given the others.
        shape: in those units, a square Cholesky factor of the covariance, or the factor W in I + WW'.
        narrowing: a factor on the starting spread that leaves the units as they are.
        reshapes: whether the correlations are trained.
    """

    def __init__(self, unit: Tensor, shape: Tensor, narrowing: float = 1.0, reshapes: bool = True) -> None:
        super().__init__()
        size, rank = shape.shape
        self.dense, self.reshapes = size == rank, reshapes
        self.unit = PyroParam(unit)
        self.shape = PyroParam(shape)
        self.shift = PyroParam(unit.new_zeros(size if self.dense else size + rank))
        self.log_widening = PyroParam(torch.full_like(unit, math.log(narrowing)))
        if reshapes:
            self.reshaping = PyroParam(torch.zeros_like(shape))

    @classmethod
    def of_spread(
        cls, spread: init.Gaussian, order: Tensor, rank: int | None, dtype: torch.dtype, is_cold: bool
    ) -> "TrainableGaussian":
        """The Gaussian of a start, with its coordinates taken in this order."""
        size = len(order)
        root = spread.root.leading(size)
        unit = torch.ones_like(spread.loc[:size]) if is_cold else root.conditional()
        if rank is None:
            rank = size if size <= _LARGEST_RESHAPED or not len(root.unit) else DEFAULT_RANK
        if rank >= size:
            rows = spread.whitening()(torch.eye(size).to(unit)) / (COLD_WIDTH if is_cold else unit)
            upper = torch.linalg.qr(rows[:, order], "r").R
            shape = upper.T * upper.diagonal().sign()
        else:
            shape = torch.nn.functional.pad((spread.factor / unit).T[order], (0, rank - len(spread.factor)))
            short = shape.norm(dim=0) < _SHORTEST_FACTOR
            filler = _SHORTEST_FACTOR * torch.nn.functional.normalize(torch.randn_like(shape), dim=0)
            shape = torch.where(short, filler * (COLD_WIDTH if is_cold else 1), shape)
        unit, shape = (tensor.to(dtype).contiguous() for tensor in (unit[order], shape))
        return cls(unit, shape, COLD_WIDTH if is_cold else 1.0, rank < size or size <= _LARGEST_RESHAPED)

    def forward(self, start: Tensor) -> dist.TorchDistribution:
        """The distribution, given the mean that it started from."""
        # These are stored to be saved, not to be trained. A JIT trace takes them as constants.
        if not torch.jit.is_tracing():
            with poutine.block():
                self._fixed = self.unit.detach(), self.shape.detach()  # type: ignore[attr-defined]
        unit, shape = self._fixed
        shift = cast(Tensor, self.shift)
        widening = cast(Tensor, self.log_widening).exp()
        size, rank = map(int, shape.shape)
        if not rank:
            return dist.Normal(start + unit * shift, unit * widening, validate_args=False).to_event(1)
        # Many entries add up in each variance, so each is made to move slowly.
        reshaping = cast(Tensor, self.reshaping) / math.sqrt(size) if self.reshapes else None
        if self.dense:
            lower = shape * widening if reshaping is None else shape @ (reshaping.tril(-1) + widening.diag())
            mean = start + unit * (shape @ shift)
            return dist.MultivariateNormal(mean, scale_tril=unit.unsqueeze(-1) * lower, validate_args=False)
        mean = start + unit * (shift[:size] + shape @ shift[size:])
        factor = unit.unsqueeze(-1) * (shape if reshaping is None else shape + reshaping)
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
