"""What is published beside a fit: mean directions or axes with their cones, and comparisons of groups."""

from .columns import TableColumns, as_frame, estimate_names, format_columns, format_level, interval_columns
from .means import MeanDirection
from .tables import DirectionTables

__all__ = [
    "DirectionTables",
    "MeanDirection",
    "TableColumns",
    "as_frame",
    "estimate_names",
    "format_columns",
    "format_level",
    "interval_columns",
]
