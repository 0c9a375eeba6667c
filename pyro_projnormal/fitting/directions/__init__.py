"""What is published beside a fit: mean directions or axes with their cones, and comparisons of groups."""

from .columns import Columns, as_frame, estimate_names, format_columns, format_level, interval_columns
from .tables import DirectionTables

__all__ = [
    "Columns",
    "DirectionTables",
    "as_frame",
    "estimate_names",
    "format_columns",
    "format_level",
    "interval_columns",
]
