"""The likelihood of a regression's rows when their angles were rounded.

It is that of ``pn.RoundedAngle``, by the same function. But a regression's site holds unit vectors, and each
row's sector is centred on its own angle. So the rows need share no grid, as in ``I(heading - bearing)``.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from ...distributions import ProjectedNormal, constraints, log_sector_probability, parts_of
from ...formula import Design


class Duplicates(NamedTuple):
    """The sets of fitted rows that have the same likelihood, of which rounding makes many.

    Attributes:
        y: the unit vectors of all the fitted rows.
        first_rows: one row of each set.
        codes: each row's set.
    """

    y: Tensor
    first_rows: Tensor
    codes: Tensor


def find_duplicates(design: Design, y: Tensor) -> Duplicates:
    """Group the rows that agree in the response and in every column on the formula's right-hand side."""
    columns = [design.table[name].factorize()[0] for name in design.formula.right_columns]
    keys = np.column_stack([y.numpy(), *columns])
    _, first_rows, codes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return Duplicates(y, torch.from_numpy(first_rows), torch.from_numpy(codes.ravel()))


class SectorLikelihood(TorchDistribution):
    """A projected normal on the circle, scored by the mass of the sector of ``width`` radians about y.

    Its draws are those of ``base``, before any rounding. With ``duplicates``, each set of the fitted rows is
    scored once.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.sphere

    def __init__(self, base: ProjectedNormal, width: float, duplicates: Duplicates | None = None) -> None:
        self.base = base
        self.width = width
        self._duplicates = duplicates
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "SectorLikelihood":
        """The same likelihood with a larger batch shape."""
        return SectorLikelihood(self.base.expand(batch_shape), self.width, self._duplicates)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw unit vectors, which are not rounded."""
        return self.base.sample(torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log probability of the sector about each unit vector."""
        parts = parts_of(self.base)._replace(loc=self.base.loc)
        centres = torch.atan2(value[..., 1], value[..., 0])
        # The sets describe the fitted responses, so they apply only to that very tensor.
        if self._duplicates is None or value is not self._duplicates.y:
            return log_sector_probability(parts, centres, self.width)
        _, first_rows, codes = self._duplicates
        parts = parts._replace(loc=parts.loc.index_select(-2, first_rows))
        return log_sector_probability(parts, centres[first_rows], self.width).index_select(-1, codes)


def as_recorded(
    law: ProjectedNormal, sector: float | None, duplicates: Duplicates | None = None
) -> ProjectedNormal | SectorLikelihood:
    """The likelihood of a row: a density, or a mass if each angle stands for ``sector`` radians."""
    if sector is None:
        return law
    return SectorLikelihood(law, sector, duplicates)
