"""Moment matching and maximum likelihood."""

from .accumulator import MomentAccumulator
from .clustering import clusters
from .estimators import max_likelihood, moment_match
from .fit import Fit, FitWarning
from .model import require_family
from .processes import Processes

__all__ = [
    "Fit",
    "FitWarning",
    "MomentAccumulator",
    "clusters",
    "max_likelihood",
    "moment_match",
    "require_family",
]
