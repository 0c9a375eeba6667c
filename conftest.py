"""Settings shared by the tests and the docstring examples."""

# ruff: noqa: E402
import gc
import os

# The suite runs one process per core, and idle threads of a BLAS would spin. This must precede the imports,
# and the processes that tests start inherit it.
for variable in "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS":
    os.environ[variable] = "1"
# By default glibc hands each large array back to the system, and then faults its pages in again for the next.
for variable in "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_":
    os.environ[variable] = str(2**28)
# At its default of 700 allocations, the garbage collector runs far more often than it finds anything.
gc.set_threshold(50_000)

import random
from functools import partialmethod

import matplotlib
import numpy as np
import pyro
import pytest
import torch
from hypothesis import settings
from hypothesis.internal.conjecture import providers

import pyro_projnormal as pn
from pyro_projnormal.maths import seeded_torch

matplotlib.use("Agg")
torch.set_num_threads(1)
pyro.set_rng_seed(0)  # For the fixtures that are made before a test's own seed is set.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# Hypothesis would parse all our modules for constants to try, and then any edit would change its examples.
providers.is_local_module_file = lambda path: False


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep the tests that may share a fit or a slow import in one process, under ``--dist loadgroup``."""
    for item in items:
        if item.get_closest_marker("xdist_group"):
            continue
        group = item.path.parent
        if group.name in ("tests", "tutorials"):
            group = item.path
        item.add_marker(pytest.mark.xdist_group(f"{group.parent.name}.{group.stem}"))


def pytest_collection_finish():
    """The modules and the tests live to the end, so the garbage collector need not look at them again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _fresh_state():
    """The seeds of ``pyro.set_rng_seed(0)``, without the three stack traces that torch formats for it."""
    random.seed(0)
    np.random.seed(0)
    pyro.clear_param_store()
    with seeded_torch(0):
        yield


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


@pytest.fixture
def quick_normalization(monkeypatch):
    """Stop ``Normalization.fit`` at its variational fit. The chains are tested once, beside the model."""
    quick = partialmethod(pn.Normalization.fit, method="svi", correct=False, num_samples=200)
    monkeypatch.setattr(pn.Normalization, "fit", quick)


@pytest.fixture
def few_draws(monkeypatch):
    """Give a population's read-outs and its check as few draws as a very large recording gets."""
    monkeypatch.setattr("pyro_projnormal.models.population.inference._MOST_DRAWS", 50)
    monkeypatch.setattr("pyro_projnormal.models.population.replicates._MOST_REPLICATES", 39)
