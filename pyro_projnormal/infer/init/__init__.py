"""The warm start: where a model's latents and params should begin, and with what spread."""

from .descent import PointDescent, work
from .gauge import has_free_gauge
from .roles import Roles
from .spread import Spread
from .strategy import init_to_moment_match
from .support import require_support
from .warm_start import (
    COLD_WIDTH,
    DEFAULT_RANK,
    Start,
    WarmStartWarning,
    fit_spread,
    gaussian_start,
    given_start,
    point_start,
    unmatched,
)

__all__ = [
    "COLD_WIDTH",
    "DEFAULT_RANK",
    "PointDescent",
    "Roles",
    "Spread",
    "Start",
    "WarmStartWarning",
    "fit_spread",
    "gaussian_start",
    "given_start",
    "has_free_gauge",
    "init_to_moment_match",
    "point_start",
    "require_support",
    "unmatched",
    "work",
]
