"""Every public entry point keeps its tensors on the data's device. No GPU is needed."""

import re
from pathlib import Path

import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal.maths import default_device, random_normal, seeded_torch

from ..processes import exit_codes, uses_processes
from . import imitation, placement

HERE = Path(__file__).parent


@pytest.mark.skipif(
    not (torch.cuda.is_available() or imitation.is_supported()), reason="this torch cannot imitate a device"
)
@uses_processes
def test_no_entry_point_misplaces_a_tensor():
    """The faults are listed in the output of ``python -m tests.devices.placement``."""
    assert exit_codes(placement.main, ([],)) == [0]


def test_every_entry_point_is_called():
    """A result is reached through what makes it. The last three are two warnings and a base class."""
    reached = {"Fit", "GoodnessOfFit", "InitStrategy", "MixtureFit", "NoiseCheck", "NormalizationCheck"}
    reached |= {"NormalizationFit", "PopulationPosterior", "Posterior", "RegressionFit", "RegressionModel"}
    reached |= {"FitWarning", "WarmStartWarning", "PopulationNoise"}
    source = (HERE / "entry_points.py").read_text(encoding="utf-8")
    assert set(pn.__all__) - reached - set(re.findall(r"pn\.(\w+)", source)) == set()
    assert set(pn.plot.__all__) - set(re.findall(r"pn\.plot\.(\w+)", source)) == set()


def test_a_seed_gives_torchs_own_draws_and_the_state_is_put_back():
    before = torch.get_rng_state()
    with pytest.raises(KeyError), seeded_torch(5):
        found = torch.randn(3)
        raise KeyError
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(5)
    assert torch.equal(found, torch.randn(3))


def test_draws_and_new_tensors_are_on_the_cpu_whatever_the_default():
    like = torch.zeros(1)
    with torch.device("meta"):
        found = random_normal((3,), like, torch.Generator().manual_seed(5))
        with default_device("cpu"):
            assert torch.ones(1).is_cpu
        assert torch.ones(1).is_meta
    assert torch.equal(found, torch.randn(3, generator=torch.Generator().manual_seed(5)))
