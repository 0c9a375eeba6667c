"""The two guides that start from the moment match: a point estimate and a Gaussian posterior."""

from .point import MLEGuide
from .variational import SVIGuide

__all__ = ["MLEGuide", "SVIGuide"]
