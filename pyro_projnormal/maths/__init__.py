"""Pure tensor functions, with no Pyro in them. Internal."""

from .context import as_scalar, at_least_float32, default_device, under_autocast, without_autocast
from .counts import Batching, batch_first, counts_log_prob, share_covariance, share_mean, share_moments
from .covariance import Covariance, Dense, Diagonal, Identity, Isotropic, LowRank
from .density import LOG_2PI, interior_log_density, surface_log_density, typical_radius
from .exact import NODE_COUNT, exact_mean, exact_moments, expected_log_denominator, moments_to_fit
from .isotropic import divergence_from_uniform, isotropic_moments, log_sphere_area
from .linalg import (
    diagonal,
    dot,
    identity,
    invert_lower,
    matvec,
    outer,
    quadratic,
    symmetric_root,
)
from .mode import mode_before_normalising
from .moments import Moments, taylor_has_failed, taylor_mean, taylor_moments, taylor_variance
from .normalize import edge_margin, from_interior, slack, to_interior, to_surface
from .radial import radial, radial_by_table
from .sector import log_sector_mass, sector_mass
from .seeds import random_normal, random_permutation, random_uniform, seeded_torch

__all__ = [
    "LOG_2PI",
    "NODE_COUNT",
    "Batching",
    "Covariance",
    "Dense",
    "Diagonal",
    "Identity",
    "Isotropic",
    "LowRank",
    "Moments",
    "as_scalar",
    "at_least_float32",
    "batch_first",
    "counts_log_prob",
    "default_device",
    "diagonal",
    "divergence_from_uniform",
    "dot",
    "edge_margin",
    "exact_mean",
    "exact_moments",
    "expected_log_denominator",
    "from_interior",
    "identity",
    "interior_log_density",
    "invert_lower",
    "isotropic_moments",
    "log_sector_mass",
    "log_sphere_area",
    "matvec",
    "mode_before_normalising",
    "moments_to_fit",
    "outer",
    "quadratic",
    "radial",
    "radial_by_table",
    "random_normal",
    "random_permutation",
    "random_uniform",
    "sector_mass",
    "seeded_torch",
    "share_covariance",
    "share_mean",
    "share_moments",
    "slack",
    "surface_log_density",
    "symmetric_root",
    "taylor_has_failed",
    "taylor_mean",
    "taylor_moments",
    "taylor_variance",
    "to_interior",
    "to_surface",
    "typical_radius",
    "under_autocast",
    "without_autocast",
]
