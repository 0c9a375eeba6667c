"""Each family against what the release a3697b2 gave, before a population was built from parts."""

import lzma
import pickle
from pathlib import Path

import pytest
import torch
from pyro import poutine

import pyro_projnormal as pn

from .conftest import unconverged

pytest.importorskip("numpy", minversion="2")  # The file holds arrays that NumPy 2 pickled.

# Written by make_released_fits.py. Never remake it.
RELEASED = pickle.loads(lzma.decompress(Path(__file__).with_name("released_fits.pkl.xz").read_bytes()))


@pytest.mark.parametrize("name", RELEASED)
def test_every_site_has_the_released_value_and_density(name):
    entry = RELEASED[name]
    _, responses, stimuli, known = entry["arguments"]
    model = poutine.condition(entry["model"], entry["latents"])
    trace = poutine.util.prune_subsample_sites(poutine.trace(model).get_trace(responses, stimuli, **known))
    trace.compute_log_prob()
    sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
    values = {name: site["value"] for name, site in sites.items()}
    torch.testing.assert_close(values, entry["values"], rtol=1e-9, atol=1e-12, equal_nan=True)
    densities = {name: site["log_prob"] for name, site in sites.items()}
    torch.testing.assert_close(densities, entry["log_densities"], rtol=1e-7, atol=1e-9)


# The release's mode for Poisson counts ran down a funnel, so those are held by their variational fit.
@pytest.mark.parametrize("name", [name for name in RELEASED if not name.startswith("spikes")])
def test_the_mode_is_the_released_one(name):
    entry = RELEASED[name]
    options, responses, stimuli, known = entry["arguments"]
    mode = pn.PopulationModel(**options).fit(responses, stimuli, method="map", **known)
    assert mode.converged == entry["mode_converged"]
    assert {name: tuple(draws.shape) for name, draws in mode.draws.items()} == entry["saved"]
    torch.testing.assert_close(mode.mean_response(1, stimuli[:4]), entry["mode"], rtol=0.005, atol=0)
    assert mode.log_prob(responses, stimuli, **known).mean() == pytest.approx(
        float(entry["mode_score"]), abs=0.005
    )


@unconverged
@pytest.mark.parametrize("name", ["ball", "ellipsoid", "spikes, contrast"])
def test_the_variational_fit_is_the_released_one(name):
    entry = RELEASED[name]
    options, responses, stimuli, known = entry["arguments"]
    # The mean responses settle within these steps, long before the scales of the noise.
    fit = pn.PopulationModel(**options).fit(responses, stimuli, num_samples=400, max_steps=100, **known)
    means = fit.mean_response(conditions=stimuli[:4])
    # Between two sets of 400 draws, a mean differs by 0.07 standard deviations and a log spread by 0.05.
    assert ((means.mean(0) - entry["mean"]).abs() < 0.4 * entry["sd"]).all()
    assert (means.std(0) / entry["sd"]).log().abs().max() < 0.3
