"""What it is fitted to: rows or moments, and the checks that they can support the fit."""

from . import limits
from .ellipsoid import prepare, require_bounded
from .moments import Target, read_moments, require_possible
from .sample import Sample, Shard, make_sample, per_row
from .scatter import Scatter

__all__ = [
    "Sample",
    "Scatter",
    "Shard",
    "Target",
    "limits",
    "make_sample",
    "per_row",
    "prepare",
    "read_moments",
    "require_bounded",
    "require_possible",
]
