"""Minimising a function of one flat tensor. Nothing here knows of distributions."""

from .curvature import (
    Probe,
    hessian,
    is_block_diagonal,
    jacobian,
    least_curvatures,
    newton_preconditioner,
    remeasure,
    signs,
)
from .lbfgs import Minimum, Objective, minimise, objective_of
from .residuals import find_root, least_squares
from .root import Root
from .rounds import Round, minimise_in_rounds
from .stochastic import minimise_noisily

__all__ = [
    "Minimum",
    "Objective",
    "Probe",
    "Root",
    "Round",
    "find_root",
    "hessian",
    "is_block_diagonal",
    "jacobian",
    "least_curvatures",
    "least_squares",
    "minimise",
    "minimise_in_rounds",
    "minimise_noisily",
    "newton_preconditioner",
    "objective_of",
    "remeasure",
    "signs",
]
