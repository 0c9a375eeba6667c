"""The four families. Importing this package registers their transforms and KL divergence with torch."""

from . import constraints, kl, transforms
from .families import ProjectedNormal, ProjectedNormalB, ProjectedNormalBc, ProjectedNormalC
from .normalize import enclose, normalize

__all__ = [
    "ProjectedNormal",
    "ProjectedNormalB",
    "ProjectedNormalBc",
    "ProjectedNormalC",
    "constraints",
    "enclose",
    "kl",
    "normalize",
    "transforms",
]
