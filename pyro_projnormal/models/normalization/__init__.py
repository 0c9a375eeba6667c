"""Normalisation by a pool that was not recorded: a Pyro model of mean responses, and its tables."""

from .check import NormalizationCheck
from .estimator import Normalization
from .result import NormalizationFit

__all__ = ["Normalization", "NormalizationCheck", "NormalizationFit"]
