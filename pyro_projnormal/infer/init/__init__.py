"""The warm start: where a model's latents and params should begin, and with what spread."""

from .blocked import hidden_latents, start_without_search, visible_sites
from .descent import DEFAULT_RANK, descend, fit_gaussian, gradient_cost
from .mode import find_mode, has_free_gauge
from .roles import Roles
from .start import (
    COLD_WIDTH,
    Start,
    WarmStartWarning,
    elbo_tolerance,
    gaussian_start,
    given_start,
    point_start,
    unmatched,
)
from .strategy import InitStrategy, init_to_moment_match, require_model
from .support import require_support

__all__ = [
    "COLD_WIDTH",
    "DEFAULT_RANK",
    "InitStrategy",
    "Roles",
    "Start",
    "WarmStartWarning",
    "descend",
    "elbo_tolerance",
    "find_mode",
    "fit_gaussian",
    "gaussian_start",
    "given_start",
    "gradient_cost",
    "has_free_gauge",
    "hidden_latents",
    "init_to_moment_match",
    "point_start",
    "require_model",
    "require_support",
    "start_without_search",
    "unmatched",
    "visible_sites",
]
