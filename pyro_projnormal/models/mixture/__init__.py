"""Mixtures of projected normals."""

from .em import concentration_of
from .estimator import fit_mixture, mixture_refitter
from .result import MixtureFit

__all__ = ["MixtureFit", "concentration_of", "fit_mixture", "mixture_refitter"]
