"""Minimising a function of one flat tensor. Nothing here knows of distributions."""

from .methods import Minimum, Objective, jacobian, least_squares, minimise

__all__ = ["Minimum", "Objective", "jacobian", "least_squares", "minimise"]
