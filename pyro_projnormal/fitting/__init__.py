"""Moment matching and maximum likelihood."""

from .accumulator import MomentAccumulator
from .estimators import max_likelihood, moment_match
from .fit import Fit, FitWarning

__all__ = ["Fit", "FitWarning", "MomentAccumulator", "max_likelihood", "moment_match"]
