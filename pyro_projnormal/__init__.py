"""Projected normal distributions for PyTorch and Pyro: y = x / sqrt(x'Bx + c), with x ~ N(μ, Σ)."""

from . import angles, plot
from .distributions import (
    ProjectedNormal,
    ProjectedNormalB,
    ProjectedNormalBc,
    ProjectedNormalC,
    constraints,
    enclose,
    normalize,
)
from .maths.isotropic import isotropic_moments
from .maths.moments import Moments

__all__ = [
    "Moments",
    "ProjectedNormal",
    "ProjectedNormalB",
    "ProjectedNormalBc",
    "ProjectedNormalC",
    "angles",
    "constraints",
    "enclose",
    "isotropic_moments",
    "normalize",
    "plot",
]
