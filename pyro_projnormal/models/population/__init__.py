"""A hierarchical model of a neural population, and its posterior."""

from .check import Groups, NoiseCheck, can_measure_noise, group_trials, measure_noise, predicted_interval
from .comparison import compare
from .model import PopulationModel
from .posterior import PopulationPosterior
from .tuning import Circular, Continuous, Contrast

__all__ = [
    "Circular",
    "Continuous",
    "Contrast",
    "Groups",
    "NoiseCheck",
    "PopulationModel",
    "PopulationPosterior",
    "can_measure_noise",
    "compare",
    "group_trials",
    "measure_noise",
    "predicted_interval",
]
