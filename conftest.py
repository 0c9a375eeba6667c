"""Settings shared by the tests and the docstring examples."""

import matplotlib
import pyro
import pytest
import torch
from hypothesis import settings

import pyro_projnormal as pn

matplotlib.use("Agg")
torch.set_num_threads(1)  # The suite runs one process per core.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _fresh_state():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()


@pytest.fixture(autouse=True)
def _only_the_usual_imports(request):
    """A docstring example sees what a user's script would, and none of its module's own names."""
    if isinstance(request.node, pytest.DoctestItem):
        request.node.dtest.globs = {"torch": torch, "pyro": pyro, "dist": pyro.distributions, "pn": pn}


@pytest.fixture
def float64():
    """Make float64 the default dtype for one test."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
