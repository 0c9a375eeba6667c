"""Reading and checking the options of the estimators."""

import math
import numbers
from typing import NamedTuple

from torch import Tensor

from ...data import Data, Rows, in_column_order, read_numbers, require_count
from ...distributions import ProjectedNormalBase, require_valid
from .model import Model
from .structures import COVARIANCES, DENOMINATORS, DiagonalPlusRank, Isotropic, Structure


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


def read_options(options: Options, like: Rows) -> Model:
    """The model that the options ask for, for vectors with the columns, dtype and device of ``like``."""
    family, covariance, B, c, shrinkage, tolerance, max_iterations, method, covariance_weight = options
    if not (isinstance(family, type) and issubclass(family, ProjectedNormalBase)):
        raise ValueError(
            "family must be one of the classes ProjectedNormal, ProjectedNormalC, ProjectedNormalB and "
            f"ProjectedNormalBc, not {family!r}."
        )
    n = like.values.shape[-1]
    structure = read_structure(covariance, n)
    if c is not None and not family.has_c:
        wanted = "ProjectedNormalBc" if family.has_B else "ProjectedNormalC"
        raise ValueError(f"{family.__name__} has no c. Leave c out, or pass family=pn.{wanted}.")
    if c is not None and not 0 < _single(c, "c") < math.inf:
        raise ValueError(f"c must be positive and finite, not {c!r}. Leave it out to have it fitted.")
    if not 0 <= _single(shrinkage, "shrinkage") <= 1:
        raise ValueError(f"shrinkage must be from 0 (none) to 1 (isotropic), not {shrinkage!r}.")
    if not 0 < _single(tolerance, "tolerance") < math.inf:
        raise ValueError(f"tolerance must be positive and finite, not {tolerance!r}.")
    if covariance_weight is not None and not 0 < _single(covariance_weight, "covariance_weight") < 1:
        raise ValueError(
            f"covariance_weight must be between 0 and 1, such as 0.9, not {covariance_weight!r}."
        )
    B_structure, known_B = _read_denominator(B, family, like)
    return Model(
        family=family,
        n=n,
        dtype=like.dtype,
        structure=Isotropic() if shrinkage == 1 else structure,
        asked_structure=structure,
        B_structure=B_structure,
        asked_B_structure=B_structure,
        known_B=known_B,
        c=None if c is None else float(c),
        shrinkage=float(shrinkage) % 1,
        tolerance=float(tolerance),
        max_iterations=require_count("max_iterations", max_iterations, 0),
        method=method,
        covariance_weight=None if covariance_weight is None else float(covariance_weight),
    )


def _single(value: Data, name: str) -> float:
    if isinstance(value, numbers.Real) or getattr(value, "shape", None) == ():
        return float(value.detach() if isinstance(value, Tensor) else value)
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
    n = like.values.shape[-1]
    if not family.has_B:
        if option is not None:
            wanted = "ProjectedNormalBc" if family.has_c else "ProjectedNormalB"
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
