"""Regression of a direction on a table, from a formula."""

from ...fitting import estimate_names, format_level
from .model import RegressionModel
from .regression import Regression
from .result import RegressionFit

__all__ = ["Regression", "RegressionFit", "RegressionModel", "estimate_names", "format_level"]
