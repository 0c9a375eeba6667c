"""Projected normal distributions for PyTorch and Pyro: y = x / sqrt(x'Bx + c), with x ~ N(μ, Σ).

The distributions, the estimators and the guides load with the package. The ready-made models and the pictures
load when one of their names is first used.

The examples assume ``import torch, pyro, pyro.distributions as dist, pyro_projnormal as pn``.
"""

import importlib.util
from typing import TYPE_CHECKING

from . import angles
from .data import read_recording
from .distributions import (
    ProjectedNormal,
    ProjectedNormalB,
    ProjectedNormalBc,
    ProjectedNormalC,
    ProjectedNormalMultinomial,
    ProjectedNormalPoisson,
    RoundedAngle,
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
    "Normalization",
    "NormalizationCheck",
    "NormalizationFit",
    "PopulationModel",
    "PopulationNoise",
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
    "RoundedAngle",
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

# The module that defines each name that is loaded on first use. The imports below must name the same.
_LAZY_NAMES = {
    "GoodnessOfFit": "models.goodness",
    "goodness_of_fit": "models.goodness",
    "MixtureFit": "models.mixture",
    "fit_mixture": "models.mixture",
    "Normalization": "models.normalization",
    "NormalizationCheck": "models.normalization",
    "NormalizationFit": "models.normalization",
    "Circular": "models.population",
    "Continuous": "models.population",
    "Contrast": "models.population",
    "NoiseCheck": "models.population",
    "PopulationModel": "models.population",
    "PopulationNoise": "models.population",
    "PopulationPosterior": "models.population",
    "compare": "models.population",
    "Regression": "models.regression",
    "RegressionFit": "models.regression",
    "RegressionModel": "models.regression",
    "PopulationDecoder": "models.population.decoder",  # Not in __all__, as it needs scikit-learn.
}
_LAZY_MODULES = ("formula", "models", "plot", "population")

if TYPE_CHECKING:
    from . import plot
    from .models.goodness import GoodnessOfFit, goodness_of_fit
    from .models.mixture import MixtureFit, fit_mixture
    from .models.normalization import Normalization, NormalizationCheck, NormalizationFit
    from .models.population import (
        Circular,
        Continuous,
        Contrast,
        NoiseCheck,
        PopulationModel,
        PopulationNoise,
        PopulationPosterior,
        compare,
    )
    from .models.population.decoder import PopulationDecoder as PopulationDecoder
    from .models.regression import Regression, RegressionFit, RegressionModel
else:

    def __getattr__(name: str) -> object:
        """Import an application when one of its names is first used."""
        if name in _LAZY_MODULES:
            return importlib.import_module(f".{name}", __name__)
        if name not in _LAZY_NAMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f".{_LAZY_NAMES[name]}", __name__)
        globals()[name] = getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        """The names for completion, loaded or not. The decoder is listed only where it can be loaded."""
        names = {*globals(), *__all__}
        if importlib.util.find_spec("sklearn") is not None:
            names.add("PopulationDecoder")
        return sorted(names)
