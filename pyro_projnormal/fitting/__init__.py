"""Moment matching and maximum likelihood, in one process or several."""

from ..results import FitWarning
from .accumulator import MomentAccumulator
from .clustering import clusters
from .estimators import max_likelihood, moment_match
from .fit import Fit, FittedRows, coordinates_about, refit, rows_of
from .processes import Processes, read_own_labels, read_own_rows
from .progress import progress_bar

__all__ = [
    "Fit",
    "FitWarning",
    "FittedRows",
    "MomentAccumulator",
    "Processes",
    "clusters",
    "coordinates_about",
    "max_likelihood",
    "moment_match",
    "progress_bar",
    "read_own_labels",
    "read_own_rows",
    "refit",
    "rows_of",
]
