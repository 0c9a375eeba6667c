"""What is to be fitted: a family, its structures and the shared options, read and checked."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data import read_numbers
from ..distributions import ProjectedNormalBase, parameters
from ..maths import Covariance, dot
from .structures import DiagonalPlusRank, Esag, Factored, Full, IdentityPlusRankOne, Isotropic, Structure

_COMMON: list[Structure] = [Full(), DiagonalPlusRank(0), Isotropic()]
_COVARIANCES = {structure.option: structure for structure in [*_COMMON, Esag()]}
_DENOMINATORS = {structure.option: structure for structure in [*_COMMON, IdentityPlusRankOne()]}


class Point(NamedTuple):
    """Parameters, before their floors. ``loc`` is ``(..., groups, n)``, and c is 1 if there is one."""

    loc: Tensor
    covariance: Factored
    B: Factored | None = None


@dataclass(frozen=True)
class Model:
    """A family with its structures. At most one of ``B_structure`` and ``known_B`` is set."""

    family: type[ProjectedNormalBase]
    n: int
    dtype: torch.dtype
    structure: Structure
    reported_structure: Structure
    B_structure: Structure | None
    known_B: Tensor | None
    c: float | None
    shrinkage: float
    tolerance: float
    max_iterations: int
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
        if not (isinstance(self.structure, DiagonalPlusRank) and self.structure.rank):
            return root[..., :0]
        diag = root.square() + self.floor(point)
        ratio = (diag / diag.mean(-1, keepdim=True)).sqrt()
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


def require_family(family: Any) -> None:
    if not (isinstance(family, type) and issubclass(family, ProjectedNormalBase)):
        raise ValueError(
            "family must be one of the classes ProjectedNormal, ProjectedNormalC, ProjectedNormalB and "
            f"ProjectedNormalBc, not {family!r}."
        )


def read_model(
    family: Any,
    like: Tensor,
    dtype: torch.dtype,
    *,
    covariance: Any,
    B: Any,
    c: Any,
    shrinkage: Any,
    tolerance: Any,
    max_iterations: Any,
) -> Model:
    """Check the shared options, for vectors of the length and device of ``like``."""
    require_family(family)
    n = like.shape[-1]
    structure = _read_covariance(covariance, n)
    if c is not None and not family.has_c:
        wanted = "ProjectedNormalBc" if family.has_B else "ProjectedNormalC"
        raise ValueError(f"{family.__name__} has no c. Leave c out, or pass family=pn.{wanted}.")
    if c is not None and not 0 < read_number(c, "c") < math.inf:
        raise ValueError(f"c must be positive and finite, not {c!r}. Leave it out to have it fitted.")
    if not 0 <= read_number(shrinkage, "shrinkage") <= 1:
        raise ValueError(f"shrinkage must be from 0 (none) to 1 (isotropic), not {shrinkage!r}.")
    if not 0 < read_number(tolerance, "tolerance") < math.inf:
        raise ValueError(f"tolerance must be positive and finite, not {tolerance!r}.")
    if not _is_whole(max_iterations) or max_iterations < 0:
        raise ValueError(f"max_iterations must be a whole number of at least 0, not {max_iterations!r}.")
    return Model(
        family,
        n,
        dtype,
        Isotropic() if shrinkage == 1 else structure,
        structure,
        *_read_B(B, family, like),
        None if c is None else float(c),
        float(shrinkage) % 1,
        float(tolerance),
        int(max_iterations),
    )


def read_number(value: Any, name: str) -> float:
    if isinstance(value, numbers.Real) or getattr(value, "shape", None) == ():
        return float(value.detach() if isinstance(value, Tensor) else value)
    raise ValueError(f"{name} must be a single number, not {value!r}.")


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _read_covariance(option: Any, n: int) -> Structure:
    if isinstance(option, str) and option in _COVARIANCES:
        return _COVARIANCES[option]
    if _is_whole(option) and 0 <= option < n:
        return DiagonalPlusRank(int(option))
    raise ValueError(
        f"covariance must be 'full', 'diagonal', 'isotropic', 'esag', or a rank from 0 to n − 1 = {n - 1}, "
        f"not {option!r}."
    )


def _read_B(option: Any, family: Any, like: Tensor) -> tuple[Structure | None, Tensor | None]:
    n = like.shape[-1]
    if not family.has_B:
        if option is not None:
            wanted = "ProjectedNormalBc" if family.has_c else "ProjectedNormalB"
            raise ValueError(f"{family.__name__} has no B. Leave B out, or pass family=pn.{wanted}.")
        return None, None
    choices = f"a known {n} x {n} matrix, or 'full', 'diagonal', 'isotropic' or 'rank1'"
    if isinstance(option, str) and option in _DENOMINATORS:
        return _DENOMINATORS[option], None
    if option is None or isinstance(option, str):
        raise ValueError(f"{family.__name__} needs B: {choices}. It is {option!r}.")
    matrix = read_numbers(option, "B")[0].to(like.device)
    if matrix.shape != (n, n):
        raise ValueError(f"B must be {choices}, but has shape {tuple(matrix.shape)}.")
    parameters.require_valid("B", matrix)
    return None, (matrix + matrix.T) / 2
