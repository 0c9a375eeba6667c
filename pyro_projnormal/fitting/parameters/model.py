"""What is to be fitted, and a point of its parameters."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...distributions import ProjectedNormalBase
from ...maths import Covariance, dot
from .matrices import Factored
from .structures import IdentityPlusRankOne, Structure


class Point(NamedTuple):
    """Parameters, before their floors. ``loc`` is ``(..., groups, n)``, and c is 1 if there is one."""

    loc: Tensor
    covariance: Factored
    B: Factored | None = None


@dataclass(frozen=True)
class Model:
    """A family with its structures, and the options of the estimator.

    The search is over ``structure`` and ``B_structure``. They differ from those that were asked for where
    shrinkage is 1, and where rows on a surface have given B, which is then ``known_B``.
    """

    family: type[ProjectedNormalBase]
    n: int
    dtype: torch.dtype
    structure: Structure
    asked_structure: Structure
    B_structure: Structure | None
    asked_B_structure: Structure | None
    known_B: Tensor | None
    c: float | None
    shrinkage: float
    tolerance: float
    max_iterations: int
    method: str | None = None  # The moments to match, or None for maximum likelihood.
    covariance_weight: float | None = None
    # What a fitted B is measured against, so that it has a floor even when all of it tends to 0.
    B_scale: float = 0.0

    @property
    def relative_floor(self) -> float:
        """The least eigenvalue, over the largest variance, that still works in the returned dtype."""
        return 1e-10 if self.dtype == torch.float64 else 1e-5

    @property
    def odds(self) -> float:
        """The weight of the pull toward isotropy, against 1 for the data."""
        return self.shrinkage / (1 - self.shrinkage)

    def floor(self, point: Point) -> Tensor:
        """What is added to each eigenvalue of Σ. The second term keeps it above the rounding error of μ."""
        length = dot(point.loc, point.loc).mean(-1, keepdim=True)
        rounding = (32 * torch.finfo(self.dtype).eps) ** 2 * length
        return self.relative_floor * point.covariance.diagonal().amax(-1, keepdim=True) + rounding

    def diagonal_pull(self, point: Point) -> Tensor:
        """Residuals that keep D, in Σ = D + WW', off 0 under shrinkage. A regular Σ does not ensure that."""
        root = point.covariance.root
        if not self.structure.rank:
            return root[..., :0]
        diag = root.square() + self.floor(point)
        ratio = (diag / diag.mean(-1, keepdim=True)).sqrt()
        # A tenth of the weight of the pull on Σ: it need only be a barrier.
        return (ratio - ratio.reciprocal()) * math.sqrt(self.odds / 20)

    def covariance(self, point: Point) -> Covariance:
        return point.covariance.form(self.floor(point))

    def B_floor(self, B: Factored) -> Tensor | float:
        if isinstance(self.B_structure, IdentityPlusRankOne):
            return 0.0
        return self.relative_floor * (B.diagonal().amax(-1, keepdim=True) + self.B_scale)

    def B(self, B: Factored | None) -> Tensor | None:
        return self.known_B if B is None else B.dense(self.B_floor(B))

    def count(self, groups: int) -> int:
        """The number of free parameters. On a surface the gauge takes one; inside, it takes c."""
        of_B = 0 if self.B_structure is None else self.B_structure.count(self.n)
        return groups * self.n + self.structure.count(self.n) + of_B - (not self.family.has_c)

    def as_asked(self) -> "Model":
        """Without what the rows have said about B."""
        if self.asked_B_structure is None:
            return self
        return replace(self, B_structure=self.asked_B_structure, known_B=None, B_scale=0.0)
