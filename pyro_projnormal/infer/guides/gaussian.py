"""Trainable Gaussians over the flat coordinates of a model.

Each is held relative to its start, in units of the starting spread. One learning rate then suits every
model and every amount of data, and the optimiser's jitter stays well below the posterior's own width.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.nn import PyroModule
from torch import Tensor
from torch.nn.functional import normalize, pad

from ...optimise import Root
from .. import algorithms
from ..init import COLD_WIDTH, DEFAULT_RANK
from ..model import Coordinates

# Columns of a low-rank factor start at least this long, since a zero column has no gradient.
_SHORTEST_FACTOR = 0.1
# Training a dense factor costs the cube of its size a step. A larger one keeps the start's correlations.
_LARGEST_RESHAPED = 300


def parameters_from(
    start: algorithms.Gaussian, order: Tensor, rank: int | None, is_cold: bool
) -> dict[str, Tensor]:
    """The parameters of a ``TrainableGaussian`` at a start, with its coordinates in this order."""
    size = len(order)
    if is_cold:
        narrowing = COLD_WIDTH
    else:
        narrowing = 1.0
    band = None
    if rank is None:
        if size <= _LARGEST_RESHAPED or not start.root.blocks:
            rank = size
        else:
            rank = DEFAULT_RANK
    if rank >= size:
        unit = start.root.leading(size).conditional()
        upper = torch.linalg.qr((start.whitening()(torch.eye(size).to(unit)) / unit)[:, order], "r").R
        shape = upper.T * upper.diagonal().sign()
        shifts = size
    else:
        start = start.low_rank(rank)
        root = start.root.leading(size)
        unit = root.diagonal()
        band = _band_of(root)
        shape = pad(start.factor.T[order], (0, rank - len(start.factor)))
        filler = _SHORTEST_FACTOR * narrowing * normalize(torch.randn_like(shape), dim=0)
        shape = torch.where(shape.norm(dim=0) < _SHORTEST_FACTOR, filler, shape)
        shifts = size + rank
    parameters = {
        "unit": unit[order] / narrowing,
        "shape": shape,
        "shift": unit.new_zeros(shifts),
        "log_widening": torch.full_like(unit, math.log(narrowing)),
    }
    if rank < size or size <= _LARGEST_RESHAPED:
        parameters["reshaping"] = torch.zeros_like(shape)
    if band is None:
        return parameters
    return parameters | {"band": band[order]}


def strides_for(parameters: Mapping[str, Tensor], rows: float) -> Tensor:
    """Factors on ``shift``, for a guide that shares its model with another.

    Its optimum depends on where the other guide goes, which may be many of its own widths away. So a unit of
    the shift moves the mean by 1, as in ``AutoNormal``, but by no more than √rows widths. That is the spread
    that one row leaves, and it keeps a slope on a covariate in large units from being thrown far off.
    """
    unit = parameters["unit"]
    size, rank = parameters["shape"].shape
    lengths = (unit.unsqueeze(-1) * parameters["shape"]).norm(dim=0)
    if rank < size:
        lengths = torch.cat([unit, lengths])
    return (1 / lengths).clamp(1, math.sqrt(rows))


class TrainableGaussian:
    """A Gaussian with a dense covariance, or a diagonal plus low-rank one, over a module's parameters.

    Up to four parameters are never trained, and are in the module so that the parameter store saves them:

    - ``unit``, the starting standard deviation of each coordinate, given the others;
    - ``shape``, in those units, a square Cholesky factor of the covariance, or the factor W in I + WW';
    - ``band``, if there is one: the correlations within short vectors, as the superdiagonals of a unit
      triangular matrix S. ``correlate`` applies S to the draws, which leaves their density as it is;
    - ``stride``, if another guide has some of the model's latents: a factor on ``shift``.

    Training moves ``shift``, ``log_widening`` and, if there is one, ``reshaping``.
    """

    def __init__(self, module: PyroModule, locs: Callable[[], Coordinates]) -> None:
        self._module = module
        self._locs = locs

    def distribution(self) -> dist.TorchDistribution:
        """The distribution before ``correlate``. Call it before the other methods."""
        module: Any = self._module
        if not torch.jit.is_tracing():  # A JIT trace takes these as constants.
            with poutine.block():
                self._start = torch.cat([loc.detach().reshape(-1) for loc in self._locs().values()])
                self._fixed = module.unit.detach(), module.shape.detach()
                self._band = None
                if hasattr(module, "band"):
                    self._band = module.band.detach()
                self._stride = None
                if hasattr(module, "stride"):
                    self._stride = module.stride.detach()
        start = self._start
        unit, shape = self._fixed
        shift = module.shift
        widening = module.log_widening.exp()
        if self._stride is not None:
            shift = shift * self._stride
        size, rank = map(int, shape.shape)
        if not rank:
            return dist.Normal(start + unit * shift, unit * widening, validate_args=False).to_event(1)
        # Many entries add up in each variance, so each is made to move slowly.
        if hasattr(module, "reshaping"):
            reshaping = module.reshaping / math.sqrt(size)
        else:
            reshaping = None
        if rank == size:
            if reshaping is None:
                lower = shape * widening
            else:
                lower = shape @ (reshaping.tril(-1) + widening.diag())
            mean = start + unit * (shape @ shift)
            return dist.MultivariateNormal(mean, scale_tril=unit.unsqueeze(-1) * lower, validate_args=False)
        mean = start + unit * (shift[:size] + shape @ shift[size:])
        if reshaping is not None:
            shape = shape + reshaping
        factor = unit.unsqueeze(-1) * shape
        return dist.LowRankMultivariateNormal(mean, factor, (unit * widening).square(), validate_args=False)

    def correlate(self, x: Tensor) -> Tensor:
        """The coordinates that draws from ``distribution`` stand for."""
        if self._band is None:
            return x
        return self._start + _times_band(self._band, x - self._start)

    def marginals(self, gaussian: dist.TorchDistribution, index: Tensor) -> tuple[Tensor, Tensor]:
        """The means and covariances of the coordinates that each row of ``index`` lists: whole vectors."""
        if isinstance(gaussian, dist.MultivariateNormal):
            rows = gaussian.scale_tril[index]
        elif isinstance(gaussian, dist.LowRankMultivariateNormal):
            rows = torch.cat([gaussian.cov_factor[index], gaussian.cov_diag[index].sqrt().diag_embed()], -1)
        else:
            rows = gaussian.stddev[index].diag_embed()
        if self._band is not None:
            rows = _times_band(self._band[index].unsqueeze(-3), rows.mT).mT
        return self.correlate(gaussian.mean)[index], rows @ rows.mT

    def stddev(self, gaussian: dist.TorchDistribution) -> Tensor:
        """The standard deviation of each coordinate."""
        if self._band is None:
            return gaussian.stddev
        variance = _times_band(self._band.square(), gaussian.cov_diag)
        return (variance + _times_band(self._band, gaussian.cov_factor.T).square().sum(0)).sqrt()


def _band_of(root: Root) -> Tensor | None:
    """The superdiagonals of S, where the root's small blocks are S times a diagonal. None if S = I."""
    width = max(block.shape[-1] for block in root.blocks) - 1
    runs = [block / block.diagonal(0, -2, -1).unsqueeze(-2) for block in root.blocks]
    columns = [
        torch.cat([pad(run.diagonal(k, -2, -1), (0, min(k, run.shape[-1]))).flatten() for run in runs])
        for k in range(1, width + 1)
    ]
    if columns:
        return torch.stack(columns, -1)
    return None


def _times_band(band: Tensor, x: Tensor) -> Tensor:
    """Sx along the last dimension, for the unit triangular S with these superdiagonals."""
    steps = range(1, min(band.shape[-1] + 1, x.shape[-1]))
    return sum((band[..., k - 1] * pad(x[..., k:], (0, k)) for k in steps), x)
