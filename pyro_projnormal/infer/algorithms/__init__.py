"""Inference algorithms. Each takes a log density over one flat vector, and knows no Pyro."""

from .diagnostics import Mixing, mixing, pareto_k
from .hmc import BatchPotential, random_like
from .laplace import Gaussian, Potential, fit_laplace, probe_at, with_low_rank
from .rescaling import fit_rescaling
from .sampler import DIAGNOSED, Chains, Diagnosis, Limits, grouped, grouped_statistics, sample
from .variational import ConditionalGaussian, fit_variational

__all__ = [
    "DIAGNOSED",
    "BatchPotential",
    "Chains",
    "ConditionalGaussian",
    "Diagnosis",
    "Gaussian",
    "Limits",
    "Mixing",
    "Potential",
    "fit_laplace",
    "fit_rescaling",
    "fit_variational",
    "grouped",
    "grouped_statistics",
    "mixing",
    "pareto_k",
    "probe_at",
    "random_like",
    "sample",
    "with_low_rank",
]
