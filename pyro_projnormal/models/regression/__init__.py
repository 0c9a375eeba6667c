"""Regression of a direction on a table, from a formula."""

from .regression import Regression
from .result import RegressionFit

__all__ = ["Regression", "RegressionFit"]
