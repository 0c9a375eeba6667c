"""The log-likelihood of each observation at each draw, as leave-one-out cross-validation needs it."""

from collections.abc import Mapping
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import is_deterministic
from . import sites
from .collect import collect
from .density import log_likelihoods
from .program import Program
from .run import Minibatch, Run


class Pointwise(NamedTuple):
    """The log-likelihoods of a model's observations.

    Attributes:
        log_likelihood: by site, draws first and over whole plates, with any weights applied.
        counted: by site, which of its observations count. The others are masked or missing.
        cautions: what was left out, and why.
    """

    log_likelihood: dict[str, Tensor]
    counted: dict[str, Tensor]
    cautions: list[str]


def data_sites(program: Program) -> list[str]:
    """The sites that hold data."""
    names = []
    for name, site in program.first.sites.items():
        is_observed = site["is_observed"] and name not in program.coordinates
        if is_observed and not is_deterministic(site) and not sites.is_factor(site):
            names.append(name)
    return names


def observed_data(program: Program) -> dict[str, Tensor]:
    """A copy of the data by site, or nothing if the model subsamples them."""
    if len(program.batches) > 1:
        return {}
    return {name: program.first.sites[name]["value"].detach().clone() for name in data_sites(program)}


def pointwise_log_likelihood(program: Program, samples: Mapping[str, Tensor], count: int) -> Pointwise:
    """The log-likelihoods at ``count`` draws of the latent sites' values."""
    names = [name for name in data_sites(program) if log_likelihoods(program.first, name) is not None]

    def run_at(draw: dict[str, Tensor], batch: Minibatch) -> Run:
        run = program.run_given(draw, batch)
        terms = {name: log_likelihoods(run, name) for name in names}
        run.sites = {name: run.sites[name] | {"fn": dist.Delta(x), "value": x} for name, x in terms.items()}
        return run

    latents = {name: x for name, x in samples.items() if name in program.coordinates}
    with torch.no_grad():
        found = collect(program, run_at, latents, count, names)
    return Pointwise(found, {name: (x != 0).any(0) for name, x in found.items()}, [])
