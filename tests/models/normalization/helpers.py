"""Small experiments, and fits whose draws are set by hand so that no sampler need run."""

import numpy as np
import pandas as pd
import torch

import pyro_projnormal as pn
from pyro_projnormal.models.normalization import storage
from pyro_projnormal.models.normalization.estimator import _prior_draws
from pyro_projnormal.models.normalization.experiment import read_experiment
from pyro_projnormal.models.normalization.hierarchy import Hierarchy
from pyro_projnormal.models.normalization.priors import HierarchicalPriors
from pyro_projnormal.results import Verdict


def two_states(control, drug, repeats):
    parts = [control.record(repeats, state="control"), drug.record(repeats, state="drug")]
    return np.vstack([part[0] for part in parts]), pd.concat([part[1] for part in parts], ignore_index=True)


def read(model, responses, trials, exposure=None):
    return read_experiment(model._columns, responses, trials, exposure)[0]


def fit_at(model, responses, trials, exposure=None, **sites):
    """A fit whose draws are from the prior, but for the sites that are given."""
    experiment = read(model, responses, trials, exposure)
    hierarchy = Hierarchy(experiment, torch.device("cpu"))
    is_size = experiment.columns.is_size
    priors = HierarchicalPriors(hierarchy, is_size, {})
    samples = _prior_draws(priors, hierarchy.cells(hierarchy.sessions), is_size, 0)
    samples["misfit"] = torch.zeros_like(samples["exponent"])
    # An average is 0 where each neuron's deviation from it is given.
    averages = {name.removesuffix("_neuron"): 0.0 for name in sites if name.endswith("_neuron")}
    for name, value in (averages | sites).items():
        samples[name] = torch.as_tensor(value, dtype=torch.float64).expand_as(samples[name]).clone()
    widths = dict.fromkeys(["shared", "total", "index"], 0.9)
    verdict = Verdict("hmc", True, 0, "Set by hand.")
    return pn.NormalizationFit(storage.Saved(experiment, samples, {}, 1, verdict, {}, widths))
