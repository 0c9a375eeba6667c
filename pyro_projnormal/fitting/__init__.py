"""Moment matching and maximum likelihood, in one process or several."""

from ..results import FitWarning
from .clustering import clusters, ranked_partitions
from .directions import TableColumns, as_frame, estimate_names, format_columns, format_level, interval_columns
from .estimators import max_likelihood, moment_match, progress_bar
from .fit import Fit, FittedRows, coordinates_about, mean_directions_of, refit, rows_of
from .limits import require_memory
from .model import read_structure
from .moments import MomentAccumulator
from .processes import Processes, ProcessGroup, read_own_labels, read_own_rows

__all__ = [
    "Fit",
    "FitWarning",
    "FittedRows",
    "MomentAccumulator",
    "ProcessGroup",
    "Processes",
    "TableColumns",
    "as_frame",
    "clusters",
    "coordinates_about",
    "estimate_names",
    "format_columns",
    "format_level",
    "interval_columns",
    "max_likelihood",
    "mean_directions_of",
    "moment_match",
    "progress_bar",
    "ranked_partitions",
    "read_own_labels",
    "read_own_rows",
    "read_structure",
    "refit",
    "require_memory",
    "rows_of",
]
