"""Inference algorithms. Each takes a log density over one flat vector, and knows no Pyro."""

from .laplace import Gaussian, Potential, fit_laplace, probe_at, with_softest

__all__ = ["Gaussian", "Potential", "fit_laplace", "probe_at", "with_softest"]
