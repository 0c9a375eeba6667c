"""What is reported: the arguments of a family, their errors, a summary, and the pickle."""

from . import storage
from .errors import find_errors
from .estimate import Estimate, estimate_from_moments, estimate_from_rows
from .wording import cautions_of, table_of, title_of

__all__ = [
    "Estimate",
    "cautions_of",
    "estimate_from_moments",
    "estimate_from_rows",
    "find_errors",
    "storage",
    "table_of",
    "title_of",
]
