"""The warm start: where a model's latents and params should begin, and with what spread."""

from .descent import PointDescent, gradient_cost
from .gauge import has_free_gauge
from .gaussian import Gaussian
from .mode import find_mode
from .roles import Roles
from .strategy import init_to_moment_match
from .support import require_support
from .warm_start import (
    COLD_WIDTH,
    DEFAULT_RANK,
    Start,
    WarmStartWarning,
    fit_gaussian,
    gaussian_start,
    given_start,
    point_start,
    unmatched,
)

__all__ = [
    "COLD_WIDTH",
    "DEFAULT_RANK",
    "Gaussian",
    "PointDescent",
    "Roles",
    "Start",
    "WarmStartWarning",
    "find_mode",
    "fit_gaussian",
    "gaussian_start",
    "given_start",
    "gradient_cost",
    "has_free_gauge",
    "init_to_moment_match",
    "point_start",
    "require_support",
    "unmatched",
]
