"""What all results share: a verdict and summary tables, the export to ArviZ, archives and pickles."""

from .archive import label_from_json, label_to_json, read_archive, write_archive
from .export import by_chain, to_arviz
from .pickling import Picklable, State
from .summary import (
    FitWarning,
    Verdict,
    describe_draws,
    format_criteria,
    format_interval,
    format_intervals,
    format_summary,
    format_table,
    information_criteria,
    interval_levels,
    parameter_table,
)

__all__ = [
    "FitWarning",
    "Picklable",
    "State",
    "Verdict",
    "by_chain",
    "describe_draws",
    "format_criteria",
    "format_interval",
    "format_intervals",
    "format_summary",
    "format_table",
    "information_criteria",
    "interval_levels",
    "label_from_json",
    "label_to_json",
    "parameter_table",
    "read_archive",
    "to_arviz",
    "write_archive",
]
