"""Mixtures of projected normals."""

from .estimator import fit_mixture, mixture_refitter
from .result import MixtureFit

__all__ = ["MixtureFit", "fit_mixture", "mixture_refitter"]
