"""Checking a fit against rows."""

from .bootstrap import GoodnessOfFit, goodness_of_fit

__all__ = ["GoodnessOfFit", "goodness_of_fit"]
