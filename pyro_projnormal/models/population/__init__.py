"""A hierarchical model of a neural population, and its posterior."""

from .check import NoiseCheck
from .comparison import compare
from .model import PopulationModel
from .parts import PopulationNoise
from .posterior import PopulationPosterior
from .replicates import can_measure_noise, measure, predicted_interval
from .stimuli import Circular, Continuous, Contrast, as_row, is_blank
from .trial_groups import BLANK, Groups, group_trials

__all__ = [
    "BLANK",
    "Circular",
    "Continuous",
    "Contrast",
    "Groups",
    "NoiseCheck",
    "PopulationModel",
    "PopulationNoise",
    "PopulationPosterior",
    "as_row",
    "can_measure_noise",
    "compare",
    "group_trials",
    "is_blank",
    "measure",
    "predicted_interval",
]
