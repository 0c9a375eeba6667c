"""Pictures of densities, fits, checks and tuning curves. Each takes ``ax`` and returns its axes.

Drawing needs matplotlib, which the ``plot`` extra installs. It is imported on first use.
"""

from ._checks import moments, quantiles
from ._contrast import contrast_response
from ._density import density
from ._effects import effects
from ._noise import noise
from ._normalization import normalization
from ._polar import polar
from ._tuning import tuning_curves

__all__ = [
    "contrast_response",
    "density",
    "effects",
    "moments",
    "noise",
    "normalization",
    "polar",
    "quantiles",
    "tuning_curves",
]
