"""Regression of a direction on a table, from a formula."""

from .effects import estimate_names
from .model import RegressionModel
from .regression import Regression
from .report import format_level
from .result import RegressionFit

__all__ = ["Regression", "RegressionFit", "RegressionModel", "estimate_names", "format_level"]
