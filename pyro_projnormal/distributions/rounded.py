"""Angles that were rounded to a grid, such as the points of the compass."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import ClassVar, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily
from torch.distributions.constraints import Constraint, dependent_property

from ..data import AngleUnit, first_index, full_turn, is_eager, name_row, read_unit, widen
from ..maths import Dense, log_sector_mass, without_autocast
from .circular import circular_family
from .core import parts_of
from .parameters import broadcasts
from .parts import Parts

# A centre may be written to the nearest degree, as 23° is for 22.5°. That is an error of up to 1/720 of a
# turn, and a little more is allowed for floating point.
_LARGEST_ERROR_IN_TURNS = 1 / 700
# On a fine grid the error must also be small beside the step. 34° for 33.75° is off by 0.02 of 11.25°.
_LARGEST_ERROR_IN_STEPS = 0.05


def log_sector_probability(parts: Parts, centre: Tensor, width: float) -> Tensor:
    """The log probability that the angle of y lies within ``width / 2`` of ``centre``, both in radians.

    ``parts`` are those of any family with n = 2. B and c change no angle.
    """
    start = centre - width / 2
    standardised = parts.covariance.standardise(parts.loc)
    if standardised is not None:
        return log_sector_mass(standardised, None, start, width)
    if isinstance(parts.covariance, Dense):
        lower = parts.covariance.cholesky()
    else:
        # A search may try a covariance that overflows. It needs a NaN to step back from, not an error.
        lower = torch.linalg.cholesky_ex(parts.covariance.dense()).L
    return log_sector_mass(parts.loc, lower, start, width)


class SectorCentres(Constraint):
    """The angles ``offset + k * step`` for whole k, where ``count`` steps make one ``turn``; and NaN."""

    is_discrete = True

    def __init__(self, turn: float, count: int, offset: float) -> None:
        self.turn = turn
        self.count = count
        self.offset = offset
        self.step = turn / count
        super().__init__()

    def steps(self, angle: Tensor) -> Tensor:
        """How many steps each angle lies from ``offset``, in float64."""
        return (widen(angle.detach()) - self.offset) / self.step

    def nearest(self, angle: Tensor) -> Tensor:
        """The index of the centre nearest to each angle, from 0 to ``count − 1``. It is 0 for a NaN."""
        steps = self.steps(angle).nan_to_num(0.0, 0.0, 0.0)
        return steps.round().remainder(self.count).long()

    def centres(self, index: Tensor) -> Tensor:
        """The centres with these indices, in float64."""
        return self.offset + self.step * widen(index)

    def check(self, value: Tensor) -> Tensor:
        """Whether each value is a centre or is missing."""
        steps = self.steps(value)
        tolerance = min(_LARGEST_ERROR_IN_STEPS, _LARGEST_ERROR_IN_TURNS * self.count)
        return ((steps - steps.round()).abs() <= tolerance) | steps.isnan()

    def __repr__(self) -> str:
        return f"SectorCentres({self.offset:g} + multiples of {self.step:g})"


class RoundedAngle(TorchDistribution):
    """The angle of a projected normal on the circle, rounded to the nearest multiple of ``resolution``.

        P(θ) = P(θ − resolution/2 ≤ atan2(y₂, y₁) < θ + resolution/2)

    It is a discrete distribution of plain angles, so it has no event dimension. Draws lie from 0 up to one
    turn. An observation may lie in any turn, so 360° is 0° and −45° is 315°, and may be written to the
    nearest degree, as 23° for 22.5°. NaN marks a missing angle, whose log probability is 0. Any other angle
    is an error, or with validation off scores −inf. Neither adds to a gradient.

    Args:
        distribution: any family with n = 2, or a ``MixtureSameFamily`` of one.
        resolution: the width of a sector, in ``unit``: 22.5 for 16 points of the compass. A whole number of
            sectors must make a turn.
        unit: ``"deg"``, ``"rad"`` or the length of one turn, such as 24 for hours.
        offset: the centre of one sector, if that is not 0: 5 for the bins 0° to 10°, 10° to 20° and so on.
        validate_args: whether to check the values scored.

    Example:
        >>> wind = pn.RoundedAngle(pn.ProjectedNormal(torch.tensor([1.0, 0.0])), 90, unit="deg")
        >>> wind.enumerate_support()
        tensor([  0.,  90., 180., 270.])
        >>> wind.log_prob(wind.enumerate_support()).exp()
        tensor([0.5780, 0.1823, 0.0575, 0.1823])
    """

    arg_constraints: ClassVar[dict[str, Constraint]] = {}
    has_enumerate_support = True

    def __init__(
        self,
        distribution: Distribution,
        resolution: float,
        unit: AngleUnit = "deg",
        *,
        offset: float = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        circular_family(distribution, "RoundedAngle")
        self.base_dist = distribution
        self.unit = read_unit(unit)
        turn = full_turn(self.unit)
        self.num_sectors = _count_sectors(_read_number(resolution, "resolution"), turn)
        self.resolution = turn / self.num_sectors
        self.offset = _read_number(offset, "offset") % self.resolution
        super().__init__(distribution.batch_shape, validate_args=validate_args)

    @dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> SectorCentres:
        """The centres of the sectors, in any turn, and NaN."""
        return self._grid

    @property
    def _grid(self) -> SectorCentres:
        """The support, under its own type."""
        return SectorCentres(full_turn(self.unit), self.num_sectors, self.offset)

    @property
    def _parts(self) -> Parts:
        """The parameters of the projected normal, or of a mixture's components, as they were given."""
        return parts_of(circular_family(self.base_dist, "RoundedAngle"))

    def expand(self, batch_shape: Sequence[int], _instance: Self | None = None) -> Self:
        """Return the same distribution with a larger ``batch_shape``. No parameter is copied."""
        new = _instance
        if new is None:
            new = self.__new__(type(self))
        new.__dict__.update(self.__dict__)
        new.base_dist = self.base_dist.expand(torch.Size(batch_shape))
        new._batch_shape = torch.Size(batch_shape)
        return new

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw a direction, and return the centre of its sector."""
        y = self.base_dist.sample(torch.Size(sample_shape))
        grid = self._grid
        radians = torch.atan2(widen(y[..., 1]), widen(y[..., 0]))
        index = grid.nearest(radians * (grid.turn / math.tau))
        centres = grid.centres(index).to(y.dtype)
        return centres.masked_fill(radians.isnan(), math.nan)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        """The centres of the sectors, in increasing order along the first dimension."""
        loc = self._parts.loc
        index = torch.arange(self.num_sectors, device=loc.device)
        centres = self._grid.centres(index).to(loc.dtype)
        centres = centres.reshape(-1, *[1] * len(self.batch_shape))
        if expand:
            return centres.expand(-1, *self.batch_shape)
        return centres

    def log_prob(self, value: Tensor) -> Tensor:
        """The log probability of each angle's sector. It is computed in float64, and has the dtype of loc."""
        self._require_shape(value)
        if self._validate_args:
            self._validate_sample(value)
        grid = self._grid
        index = grid.nearest(value)
        parts = self._parts
        with without_autocast(parts.loc):
            if isinstance(self.base_dist, MixtureSameFamily):
                log_shares = widen(self.base_dist.mixture_distribution.logits).log_softmax(-1)
                by_component = self._log_masses(parts.widened(), index.unsqueeze(-1))
                result = (log_shares + by_component).logsumexp(-1)
            else:
                result = self._log_masses(parts.widened(), index)
        result = torch.where(grid.check(value), result, -math.inf)
        result = torch.where(value.isnan(), 0.0, result)
        # The parameters keep the shapes that they came in, which may be smaller than the batch shape.
        result = result + result.new_zeros(self.batch_shape)
        return result.to(parts.loc.dtype)

    def _log_masses(self, parts: Parts, index: Tensor) -> Tensor:
        """The log mass of the sector with each index, which broadcasts against the parameters.

        Where many rows share their parameters, each sector is computed once and then looked up.
        """
        grid = self._grid
        width = math.tau / grid.count
        to_radians = math.tau / grid.turn
        # Number the distinct laws. Their shape is that of loc and Σ together, before any ``expand``.
        shape = torch.broadcast_tensors(parts.loc[..., 0], parts.covariance.dense()[..., 0, 0])[0].shape
        laws = torch.arange(math.prod(shape), device=parts.loc.device).reshape(shape)
        positions = index * laws.numel() + laws
        if positions.numel() <= grid.count * laws.numel():
            return log_sector_probability(parts, grid.centres(index) * to_radians, width)
        every_index = torch.arange(grid.count, device=laws.device).reshape(-1, *[1] * laws.dim())
        table = log_sector_probability(parts, grid.centres(every_index) * to_radians, width)
        return table.flatten().index_select(0, positions.flatten()).reshape(positions.shape)

    def _require_shape(self, value: Tensor) -> None:
        """Raise unless ``value`` is a tensor that broadcasts against the batch shape."""
        if not isinstance(value, Tensor):
            raise ValueError(f"value must be a tensor, not {type(value).__name__}. Use torch.as_tensor.")
        if not broadcasts(value.shape, self.batch_shape):
            raise ValueError(
                f"value has shape {tuple(value.shape)}, which does not broadcast against batch_shape "
                f"{tuple(self.batch_shape)}. Give one angle for each row, not a vector."
            )

    def _validate_sample(self, value: Tensor) -> None:
        """Raise a ``ValueError`` that names the first angle off the grid, wherever values can be read."""
        if not is_eager():
            return
        outside = ~self._grid.check(value)
        if not outside.any():
            return
        index = first_index(outside)
        raise ValueError(
            f"{name_row('value', index)} is {float(value[index]):g}, which is not the centre of a sector: "
            f"those are {self.offset:g} plus the multiples of {self.resolution:g} ({int(outside.sum())} of "
            f"{outside.numel()} are not). Check `resolution`, `unit` and `offset`, and write NaN for an "
            "angle that is missing."
        )

    def __repr__(self) -> str:
        grid = f"resolution={self.resolution:g}, unit={self.unit!r}, offset={self.offset:g}"
        return f"RoundedAngle({self.base_dist!r}, {grid})"


def _read_number(value: object, name: str) -> float:
    """One finite number, which may come as a tensor with no dimensions and no gradient."""
    if isinstance(value, Tensor) and value.dim() == 0 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be one fixed, finite number in `unit`, not {value!r}.")
    return float(value)


def _count_sectors(resolution: float, turn: float) -> int:
    """How many sectors of this width make a turn. The width may be typed short, as 0.7854 for π/4."""
    if resolution > 0:
        count = round(turn / resolution)
        if count >= 2 and abs(turn / resolution - count) <= _LARGEST_ERROR_IN_STEPS:
            return count
    raise ValueError(
        f"resolution must divide one turn ({turn:.6g}) into two or more equal sectors, and {resolution:g} "
        f"does not. For the 16 points of the compass it is {turn / 16:.6g}. Check `unit` too."
    )
