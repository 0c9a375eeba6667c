"""A hierarchical model of a neural population, and its posterior."""

from .model import PopulationModel
from .posterior import PopulationPosterior
from .tuning import Circular, Continuous, Contrast

__all__ = ["Circular", "Continuous", "Contrast", "PopulationModel", "PopulationPosterior"]
