"""Pyro inference: reparameterisation, the warm start and the guides."""

from .guides import MLEGuide, SVIGuide
from .init import init_to_moment_match
from .program import rehearsal
from .reparam import ProjectedNormalReparam, reparam
from .warm_start import WarmStartWarning

__all__ = [
    "MLEGuide",
    "ProjectedNormalReparam",
    "SVIGuide",
    "WarmStartWarning",
    "init_to_moment_match",
    "rehearsal",
    "reparam",
]
