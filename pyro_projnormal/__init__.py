"""Projected normal distributions for PyTorch and Pyro: y = x / sqrt(x'Bx + c), with x ~ N(μ, Σ).

The examples assume ``import torch, pyro, pyro.distributions as dist, pyro_projnormal as pn``.
"""

from . import angles, plot
from .data import read_recording
from .distributions import (
    ProjectedNormal,
    ProjectedNormalB,
    ProjectedNormalBc,
    ProjectedNormalC,
    ProjectedNormalMultinomial,
    constraints,
    enclose,
    normalize,
)
from .fitting import Fit, FitWarning, MomentAccumulator, max_likelihood, moment_match
from .infer import (
    InitStrategy,
    MLEGuide,
    Posterior,
    ProjectedNormalReparam,
    SVIGuide,
    WarmStartWarning,
    init_to_moment_match,
    posterior,
    reparam,
)
from .maths import Moments, isotropic_moments
from .models.goodness import GoodnessOfFit, goodness_of_fit
from .models.mixture import MixtureFit, fit_mixture
from .models.population import Circular, Continuous, PopulationModel, PopulationPosterior
from .models.regression import Regression, RegressionFit, RegressionModel

# isort: split
from . import old_names as _old_names  # noqa: F401

__all__ = [
    "Circular",
    "Continuous",
    "Fit",
    "FitWarning",
    "GoodnessOfFit",
    "InitStrategy",
    "MLEGuide",
    "MixtureFit",
    "MomentAccumulator",
    "Moments",
    "PopulationModel",
    "PopulationPosterior",
    "Posterior",
    "ProjectedNormal",
    "ProjectedNormalB",
    "ProjectedNormalBc",
    "ProjectedNormalC",
    "ProjectedNormalMultinomial",
    "ProjectedNormalReparam",
    "Regression",
    "RegressionFit",
    "RegressionModel",
    "SVIGuide",
    "WarmStartWarning",
    "angles",
    "constraints",
    "enclose",
    "fit_mixture",
    "goodness_of_fit",
    "init_to_moment_match",
    "isotropic_moments",
    "max_likelihood",
    "moment_match",
    "normalize",
    "plot",
    "posterior",
    "read_recording",
    "reparam",
]

_ARRIVING = {
    "SphericalUniform": "distributions",
    "ProjectedNormalPoisson": "distributions.poisson",
    "Contrast": "models.population",
    "compare": "models.population.comparison",
    "PopulationDecoder": "models.population.decoder",
}


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name not in _ARRIVING:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_ARRIVING[name]}", __name__), name)
