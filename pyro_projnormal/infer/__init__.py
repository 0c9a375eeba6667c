"""Pyro inference: reparameterisation, the warm start, the guides, and a posterior in one call."""

from .algorithms import ConditionalGaussian, fit_variational
from .diagonal import DiagonalFit, fit_from_diagonal
from .draws import Posterior
from .guides import MLEGuide, SVIGuide
from .init import InitStrategy, WarmStartWarning, init_to_moment_match
from .model import FlatLoss, Program, isolated, replayed_with_gradient
from .posterior import posterior
from .reparam import ProjectedNormalReparam, reparam

__all__ = [
    "ConditionalGaussian",
    "DiagonalFit",
    "FlatLoss",
    "InitStrategy",
    "MLEGuide",
    "Posterior",
    "Program",
    "ProjectedNormalReparam",
    "SVIGuide",
    "WarmStartWarning",
    "fit_from_diagonal",
    "fit_variational",
    "init_to_moment_match",
    "isolated",
    "posterior",
    "reparam",
    "replayed_with_gradient",
]
