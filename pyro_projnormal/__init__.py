"""Projected normal distributions for PyTorch and Pyro: y = x / sqrt(x'Bx + c), with x ~ N(μ, Σ).

The examples assume ``import torch, pyro, pyro.distributions as dist, pyro_projnormal as pn``.
"""

from typing import TYPE_CHECKING

from . import angles, plot
from .data import read_recording
from .distributions import (
    ProjectedNormal,
    ProjectedNormalB,
    ProjectedNormalBc,
    ProjectedNormalC,
    ProjectedNormalMultinomial,
    ProjectedNormalPoisson,
    SphericalUniform,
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
from .models.population import (
    Circular,
    Continuous,
    Contrast,
    NoiseCheck,
    PopulationModel,
    PopulationPosterior,
    compare,
)
from .models.regression import Regression, RegressionFit, RegressionModel

# isort: split
from . import old_names as _old_names  # noqa: F401

__all__ = [
    "Circular",
    "Continuous",
    "Contrast",
    "Fit",
    "FitWarning",
    "GoodnessOfFit",
    "InitStrategy",
    "MLEGuide",
    "MixtureFit",
    "MomentAccumulator",
    "Moments",
    "NoiseCheck",
    "PopulationModel",
    "PopulationPosterior",
    "Posterior",
    "ProjectedNormal",
    "ProjectedNormalB",
    "ProjectedNormalBc",
    "ProjectedNormalC",
    "ProjectedNormalMultinomial",
    "ProjectedNormalPoisson",
    "ProjectedNormalReparam",
    "Regression",
    "RegressionFit",
    "RegressionModel",
    "SVIGuide",
    "SphericalUniform",
    "WarmStartWarning",
    "angles",
    "compare",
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

if TYPE_CHECKING:
    from .models.population.decoder import PopulationDecoder as PopulationDecoder
else:

    def __getattr__(name: str) -> object:
        """``PopulationDecoder`` is imported when it is first used, since it needs scikit-learn."""
        if name != "PopulationDecoder":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from .models.population.decoder import PopulationDecoder

        return PopulationDecoder
