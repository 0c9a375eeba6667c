"""Pictures of densities, moments and tuning curves. Each takes ``ax`` and returns its axes.

Drawing needs matplotlib, which the ``plot`` extra installs. It is imported on first use.
"""

from ._density import density
from ._summaries import moments, tuning_curves

__all__ = ["density", "moments", "tuning_curves"]
