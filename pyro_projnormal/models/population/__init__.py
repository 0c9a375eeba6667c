"""A hierarchical model of a neural population, and its posterior."""

from .model import PopulationModel
from .posterior import PopulationPosterior

__all__ = ["PopulationModel", "PopulationPosterior"]
