"""What is to be fitted: a family with its structures, read from the options of an estimator."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..data import Data, Rows, in_column_order, read_numbers, require_count
from ..distributions import ProjectedNormalBase, require_valid
from ..maths import Covariance, dot
from .matrices import Factored
from .structures import (
    COVARIANCES,
    DENOMINATORS,
    DiagonalPlusRank,
    Esag,
    IdentityPlusRankOne,
    ScaledIdentity,
    Structure,
)


class Point(NamedTuple):
    """μ, Σ and B, before ``Model.floor`` is added to the matrices. μ is ``(..., groups, n)``, and c is 1."""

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
    axial: bool = False  # Whether y and −y are one axis, so that μ is 0.

    @property
    def relative_floor(self) -> float:
        """The least eigenvalue, over the largest variance, that still works in the returned dtype."""
        if self.dtype == torch.float64:
            return 1e-10
        return 1e-5

    @property
    def penalty_weight(self) -> float:
        """The weight of the shrinkage penalty, against 1 for the data."""
        return self.shrinkage / (1 - self.shrinkage)

    def floor(self, point: Point) -> Tensor:
        """What is added to each eigenvalue of Σ. The second term keeps it above the rounding error of μ."""
        length = dot(point.loc, point.loc).mean(-1, keepdim=True)
        rounding = (32 * torch.finfo(self.dtype).eps) ** 2 * length
        return self.relative_floor * point.covariance.diagonal().amax(-1, keepdim=True) + rounding

    def diagonal_penalty(self, point: Point) -> Tensor:
        """Residuals that keep D, in Σ = D + WW', off 0 under shrinkage. A regular Σ does not ensure that."""
        root = point.covariance.root
        if not self.structure.rank:
            return root[..., :0]
        diag = root.square() + self.floor(point)
        ratio = (diag / diag.mean(-1, keepdim=True)).sqrt()
        # A tenth of the weight of the pull on Σ: it need only be a barrier.
        return (ratio - ratio.reciprocal()) * math.sqrt(self.penalty_weight / 20)

    def covariance(self, point: Point) -> Covariance:
        """Σ with its floor added, in the form that the densities take."""
        return point.covariance.form(self.floor(point))

    def B_floor(self, B: Factored) -> Tensor | float:
        """What is added to each eigenvalue of a fitted B. I + ww' needs nothing."""
        if isinstance(self.B_structure, IdentityPlusRankOne):
            return 0.0
        return self.relative_floor * (B.diagonal().amax(-1, keepdim=True) + self.B_scale)

    def B(self, B: Factored | None) -> Tensor | None:
        """A fitted B as a dense matrix with its floor, or else the known B."""
        if B is None:
            return self.known_B
        return B.dense(self.B_floor(B))

    def count(self, groups: int) -> int:
        """The number of free parameters. On a surface the gauge takes one; inside, it takes c."""
        if self.axial:  # Each group has a Σ of its own, and no μ.
            return groups * (self.structure.count(self.n) - 1)
        if self.B_structure is None:
            of_B = 0
        else:
            of_B = self.B_structure.count(self.n)
        return groups * self.n + self.structure.count(self.n) + of_B - (not self.family.has_c)

    def as_asked(self) -> "Model":
        """The model as the caller gave it, before the rows determined B or its scale."""
        if self.asked_B_structure is None:
            return self
        return replace(self, B_structure=self.asked_B_structure, known_B=None, B_scale=0.0)


class Options(NamedTuple):
    """The estimators' arguments of these names, as the caller gave them."""

    family: type[ProjectedNormalBase]
    covariance: str | int
    B: Data
    c: float | None
    shrinkage: float
    tolerance: float
    max_iterations: int
    method: str | None = None
    covariance_weight: float | None = None
    axial: bool = False


def read_options(options: Options, like: Rows) -> Model:
    """The model that the options ask for, for vectors with the columns, dtype and device of ``like``."""
    family, covariance, B, c, shrinkage, tolerance, max_iterations, method, covariance_weight, axial = options
    if not (isinstance(family, type) and issubclass(family, ProjectedNormalBase)):
        raise ValueError(
            "family must be one of the classes ProjectedNormal, ProjectedNormalC, ProjectedNormalB and "
            f"ProjectedNormalBc, not {family!r}."
        )
    n = like.values.shape[-1]
    structure = read_structure(covariance, n)
    if c is not None and not family.has_c:
        if family.has_B:
            wanted = "ProjectedNormalBc"
        else:
            wanted = "ProjectedNormalC"
        raise ValueError(f"{family.__name__} has no c. Leave c out, or pass family=pn.{wanted}.")
    if c is not None and not 0 < _read_scalar(c, "c") < math.inf:
        raise ValueError(f"c must be positive and finite, not {c!r}. Leave it out to have it fitted.")
    if not 0 <= _read_scalar(shrinkage, "shrinkage") <= 1:
        raise ValueError(f"shrinkage must be from 0 (none) to 1 (isotropic), not {shrinkage!r}.")
    if not 0 < _read_scalar(tolerance, "tolerance") < math.inf:
        raise ValueError(f"tolerance must be positive and finite, not {tolerance!r}.")
    if covariance_weight is not None and not 0 < _read_scalar(covariance_weight, "covariance_weight") < 1:
        raise ValueError(
            f"covariance_weight must be between 0 and 1, such as 0.9, not {covariance_weight!r}."
        )
    _check_axial(options, structure)
    B_structure, known_B = _read_denominator(B, family, like)
    searched = structure
    if shrinkage == 1:
        searched = ScaledIdentity()
    if c is not None:
        c = float(c)
    if covariance_weight is not None:
        covariance_weight = float(covariance_weight)
    return Model(
        family=family,
        n=n,
        dtype=like.dtype,
        structure=searched,
        asked_structure=structure,
        B_structure=B_structure,
        asked_B_structure=B_structure,
        known_B=known_B,
        c=c,
        shrinkage=float(shrinkage) % 1,  # At 1 the structure is isotropic, and needs no penalty.
        tolerance=float(tolerance),
        max_iterations=require_count("max_iterations", max_iterations, 0),
        method=method,
        covariance_weight=covariance_weight,
        axial=bool(axial),
    )


def _check_axial(options: Options, structure: Structure) -> None:
    """Refuse the options that cannot describe axes."""
    if options.axial not in (True, False):
        raise ValueError(f"axial must be True or False, not {options.axial!r}.")
    if not options.axial:
        return
    if options.family.has_B or options.family.has_c:
        raise ValueError(
            f"axial=True is for ProjectedNormal, not {options.family.__name__}. Leave family out."
        )
    if structure in (ScaledIdentity(), Esag()):
        raise ValueError(
            f"covariance={structure.option!r} needs a mean direction, and with axial=True loc is 0: the axis "
            "lies in Σ. Leave covariance out, or in many dimensions give a rank such as covariance=1."
        )
    if options.shrinkage == 1:
        raise ValueError("With axial=True, shrinkage=1 is the uniform law, which has no axis. Use less.")


def _read_scalar(value: Data, name: str) -> float:
    """An option that must be one number, as a float."""
    if isinstance(value, numbers.Real) or getattr(value, "shape", None) == ():
        if isinstance(value, Tensor):
            value = value.detach()
        return float(value)
    raise ValueError(f"{name} must be a single number, not {value!r}.")


def read_structure(option: str | int, n: int) -> Structure:
    """The structure of Σ that the option ``covariance`` names."""
    if isinstance(option, str) and option in COVARIANCES:
        return COVARIANCES[option]
    if isinstance(option, numbers.Integral) and not isinstance(option, bool) and 0 <= int(option) < n:
        return DiagonalPlusRank(int(option))
    raise ValueError(
        f"covariance must be {', '.join(map(repr, COVARIANCES))}, or a rank from 0 to n − 1 = {n - 1}, "
        f"not {option!r}."
    )


def _read_denominator(
    option: Data, family: type[ProjectedNormalBase], like: Rows
) -> tuple[Structure | None, Tensor | None]:
    """The structure of a B that is to be fitted, or else the known B."""
    n = like.values.shape[-1]
    if not family.has_B:
        if option is not None:
            if family.has_c:
                wanted = "ProjectedNormalBc"
            else:
                wanted = "ProjectedNormalB"
            raise ValueError(f"{family.__name__} has no B. Leave B out, or pass family=pn.{wanted}.")
        return None, None
    choices = f"a known {n} x {n} matrix, or one of {', '.join(map(repr, DENOMINATORS))}"
    if isinstance(option, str) and option in DENOMINATORS:
        return DENOMINATORS[option], None
    if option is None or isinstance(option, str):
        raise ValueError(f"{family.__name__} needs B: {choices}. It is {option!r}.")
    matrix = read_numbers(in_column_order(option, like.columns, "B", axes=2), "B")[0].to(like.values.device)
    if matrix.shape != (n, n):
        raise ValueError(f"B must be {choices}, but has shape {tuple(matrix.shape)}.")
    require_valid("B", matrix)
    return None, (matrix + matrix.T) / 2
