"""Regression of a direction on a table, from a formula."""

from .model import RegressionModel
from .regression import Regression
from .result import RegressionFit

__all__ = ["Regression", "RegressionFit", "RegressionModel"]
