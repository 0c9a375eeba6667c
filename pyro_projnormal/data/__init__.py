"""The one door for what a user brings: arrays, tables, labels, angles and files."""

from .arrays import as_float, first_index, place, refuse_rows, widen
from .eager import is_eager
from .inputs import Rows, read_labels, read_numbers, read_rows, read_weights

__all__ = [
    "Rows",
    "as_float",
    "first_index",
    "is_eager",
    "place",
    "read_labels",
    "read_numbers",
    "read_rows",
    "read_weights",
    "refuse_rows",
    "widen",
]
