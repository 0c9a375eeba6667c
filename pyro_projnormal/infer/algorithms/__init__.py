"""Inference algorithms. Each takes a log density over one flat vector, and knows no Pyro."""

from .diagnostics import Mixing, mixing, pareto_k
from .hmc import BatchPotential, random_like
from .laplace import Gaussian, Potential, fit_laplace, probe_at, with_low_rank
from .rescaling import fit_rescaling
from .sampler import Chains, grouped, sample
from .variational import ConditionalGaussian, fit_variational

__all__ = [
    "BatchPotential",
    "Chains",
    "ConditionalGaussian",
    "Gaussian",
    "Mixing",
    "Potential",
    "fit_laplace",
    "fit_rescaling",
    "fit_variational",
    "grouped",
    "mixing",
    "pareto_k",
    "probe_at",
    "random_like",
    "sample",
    "with_low_rank",
]
