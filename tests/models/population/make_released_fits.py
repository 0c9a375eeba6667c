"""Wrote ``released_fits.pkl.xz`` with the code of a3697b2, before a population was built from parts.

It is kept to show how. Never run it on later code: the file is what that code is held against.
"""

import lzma
import pickle
import sys
import warnings

import numpy as np
import torch
from pyro import poutine

import pyro_projnormal as pn


def cases():
    """The name, the model's arguments, the responses, the stimuli and the other arguments of each fit."""
    random = np.random.default_rng(0)
    labels = np.arange(48) % 3
    contrast = np.array([0, 0.2, 0.5, 1])[np.arange(48) % 4]
    position = np.linspace(0, 1, 48) ** 2
    both = np.column_stack([position, 0.1 + 0.9 * contrast])
    noise = 0.3 * random.normal(size=(48, 4)) + 0.3 * random.normal(size=(48, 1))
    x = torch.tensor(random.uniform(1, 4, (3, 4))[labels] + noise)
    tuned = torch.tensor(2 + np.cos(4 * position[:, None] - np.arange(4)) + noise)
    driven = torch.tensor(1.5 + contrast[:, None] * [1, 2, 3, 4] + noise)
    B = torch.tensor([1.0, 2, 0.5, 1]).double().diag() + 0.1

    def counts(drive):
        rates = 60 * drive**2 / (30 + drive.square().sum(-1, keepdim=True))
        return torch.tensor(random.poisson(rates.numpy())).double()

    gaps = counts(x)
    gaps[::7, 1] = torch.nan
    known = {"exposure": random.uniform(0.8, 1.2, 48), "covariates": random.normal(size=48)}
    rates = pn.normalize(x, B, 20.0)
    smooth = pn.Continuous(3)
    yield "sphere", {"rank": 1}, pn.normalize(x), labels, {}
    yield "sphere, tuned", {"rank": 0, "tuning": smooth, "normalize": True}, tuned, position, {}
    yield "sphere, contrast", {"rank": 0, "tuning": pn.Contrast(), "normalize": True}, driven, contrast, {}
    yield "ball", {"family": pn.ProjectedNormalC, "rank": 0}, pn.normalize(x, None, 20.0), labels, {}
    yield "ellipsoid", {"family": pn.ProjectedNormalB, "rank": 0, "B": B}, pn.normalize(x, B), labels, {}
    for structure in B, "isotropic", "diagonal", "rank1", "full":
        name = f"rates, {structure if isinstance(structure, str) else 'known'}"
        yield name, {"family": pn.ProjectedNormalBc, "rank": 0, "B": structure}, rates, labels, {}
    shares = {"family": pn.ProjectedNormalMultinomial}
    yield "multinomial", shares | {"rank": 1}, gaps, labels, {}
    yield "multinomial, tuned", shares | {"rank": 0, "tuning": smooth}, counts(tuned), position, {}
    spikes = {"family": pn.ProjectedNormalPoisson, "rank": 0}
    yield "spikes", spikes | {"rank": 1}, gaps, labels, known
    yield "spikes, contrast", spikes | {"tuning": pn.Contrast()}, counts(driven), contrast, {}
    yield "spikes, null", spikes | {"tuning": pn.Contrast(), "pool": False}, counts(driven), contrast, {}
    yield "spikes, both", spikes | {"tuning": (smooth, pn.Contrast())}, counts(driven * tuned / 2), both, {}


def record(options, responses, stimuli, known):
    """Each site's value and log density at a draw from the priors, and the mode."""
    torch.manual_seed(0)
    model = pn.PopulationModel(**options).prepare(responses, stimuli, **known)
    trace = poutine.util.prune_subsample_sites(poutine.trace(model).get_trace(responses, stimuli, **known))
    trace.compute_log_prob()
    sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
    mode = pn.PopulationModel(**options).fit(responses, stimuli, method="map", **known)
    return {
        "arguments": (options, responses, stimuli, known),
        "model": model,
        "latents": {name: site["value"] for name, site in trace.iter_stochastic_nodes()},
        "values": {name: site["value"] for name, site in sites.items()},
        "log_densities": {name: site["log_prob"] for name, site in sites.items()},
        "saved": {name: tuple(draws.shape) for name, draws in mode.draws.items()},
        "mode": mode.mean_response(1, stimuli[:4]),
        "mode_score": mode.log_prob(responses, stimuli, **known).mean(),
        "mode_converged": mode.converged,
    }


def record_variational(options, responses, stimuli, known):
    """The posterior mean and standard deviation of the mean responses, by the default fit."""
    fit = pn.PopulationModel(**options).fit(responses, stimuli, num_samples=400, **known)
    means = fit.mean_response(conditions=stimuli[:4])
    return {"mean": means.mean(0), "sd": means.std(0), "steps": fit.steps}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    entries = {name: record(*arguments) for name, *arguments in cases()}
    for name in "sphere", "ball", "ellipsoid", "rates, isotropic", "multinomial", "spikes, contrast":
        entries[name] |= record_variational(*entries[name]["arguments"])
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump(entries, file)
