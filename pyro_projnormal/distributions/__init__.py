"""The four families. Importing this package registers their transforms and KL divergence with torch."""

from . import constraints, kl, transforms
from .constraints import ellipsoid
from .core import ProjectedNormalBase
from .families import ProjectedNormal, ProjectedNormalB, ProjectedNormalBc, ProjectedNormalC
from .normalize import enclose, normalize
from .parameters import require_valid

__all__ = [
    "ProjectedNormal",
    "ProjectedNormalB",
    "ProjectedNormalBase",
    "ProjectedNormalBc",
    "ProjectedNormalC",
    "constraints",
    "ellipsoid",
    "enclose",
    "kl",
    "normalize",
    "require_valid",
    "transforms",
]
