"""The parts of a population model: a drive, a noise, a pool and an observation.

Each holds its own priors, its start, and the names of the parameters that it saves.
"""

from .contrast import num_bends
from .counts import MOST_BATCHES
from .drive import Drive, per_contrast
from .noise import COVARIANCE_AXES, PopulationNoise
from .observation import Family, Observation, Scoring
from .part import Axes, Part, Priors, Values
from .pool import Pool
from .rough import RoughFit
from .table import FAMILIES, SITES, classes_of
from .unseen import Unseen

__all__ = [
    "COVARIANCE_AXES",
    "FAMILIES",
    "MOST_BATCHES",
    "SITES",
    "Axes",
    "Drive",
    "Family",
    "Observation",
    "Part",
    "Pool",
    "PopulationNoise",
    "Priors",
    "RoughFit",
    "Scoring",
    "Unseen",
    "Values",
    "classes_of",
    "num_bends",
    "per_contrast",
]
