"""Pyro inference: reparameterisation, the warm start, the guides, and a posterior in one call."""

from .draws import Posterior
from .guides import MLEGuide, SVIGuide
from .posterior import posterior
from .reparam import ProjectedNormalReparam, reparam
from .start import WarmStartWarning, init_to_moment_match
from .tracing import rehearsal

__all__ = [
    "MLEGuide",
    "Posterior",
    "ProjectedNormalReparam",
    "SVIGuide",
    "WarmStartWarning",
    "init_to_moment_match",
    "posterior",
    "rehearsal",
    "reparam",
]
