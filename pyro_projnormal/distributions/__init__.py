"""The distributions. Importing this package registers their transforms and KL divergence with torch."""

from . import constraints, kl, transforms
from .circular import cdf
from .constraints import ellipsoid
from .core import ProjectedNormalBase, parts_of, require_shape
from .counts import Quadrature
from .families import ProjectedNormal, ProjectedNormalB, ProjectedNormalBc, ProjectedNormalC, SphericalUniform
from .multinomial import ProjectedNormalMultinomial
from .normalize import enclose, normalize
from .parameters import require_valid
from .parts import Parts
from .poisson import ProjectedNormalPoisson
from .rounded import RoundedAngle, log_sector_probability

__all__ = [
    "Parts",
    "ProjectedNormal",
    "ProjectedNormalB",
    "ProjectedNormalBase",
    "ProjectedNormalBc",
    "ProjectedNormalC",
    "ProjectedNormalMultinomial",
    "ProjectedNormalPoisson",
    "Quadrature",
    "RoundedAngle",
    "SphericalUniform",
    "cdf",
    "constraints",
    "ellipsoid",
    "enclose",
    "kl",
    "log_sector_probability",
    "normalize",
    "parts_of",
    "require_shape",
    "require_valid",
    "transforms",
]
