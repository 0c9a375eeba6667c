"""What is fitted: the options, the structures of Σ and B, and coordinates for a search."""

from .coordinates import Coordinates
from .matrices import Factored, Symmetric
from .model import Model, Point
from .options import Options, read_options, read_structure
from .structures import DENOMINATORS, DiagonalPlusRank, Esag, Full, IdentityPlusRankOne, Isotropic, Structure

__all__ = [
    "DENOMINATORS",
    "Coordinates",
    "DiagonalPlusRank",
    "Esag",
    "Factored",
    "Full",
    "IdentityPlusRankOne",
    "Isotropic",
    "Model",
    "Options",
    "Point",
    "Structure",
    "Symmetric",
    "read_options",
    "read_structure",
]
