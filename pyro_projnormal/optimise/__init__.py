"""Minimising a function of one flat tensor. Nothing here knows of distributions."""

from .broyden import find_root
from .curvature import Probe, Root, remeasure, signs, softest
from .differences import hessian, jacobian, newton_stretch
from .lbfgs import minimise
from .marquardt import least_squares
from .problem import Minimum, Objective, Residuals, objective_of
from .rounds import Round, minimise_in_rounds
from .stochastic import minimise_noisily

__all__ = [
    "Minimum",
    "Objective",
    "Probe",
    "Residuals",
    "Root",
    "Round",
    "find_root",
    "hessian",
    "jacobian",
    "least_squares",
    "minimise",
    "minimise_in_rounds",
    "minimise_noisily",
    "newton_stretch",
    "objective_of",
    "remeasure",
    "signs",
    "softest",
]
