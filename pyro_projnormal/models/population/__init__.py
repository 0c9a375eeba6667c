"""A hierarchical model of a neural population, and its posterior."""

from .model import PopulationModel
from .posterior import PopulationPosterior
from .stimuli import Circular, Continuous

__all__ = ["Circular", "Continuous", "PopulationModel", "PopulationPosterior"]
