import pytest

import pyro_projnormal as pn
from benchmarks.cortices import CONTRASTS, PlaidCortex

from .helpers import two_states


@pytest.fixture(scope="session")
def drugged():
    """A cortex, the same under a drug that weakens its pool, and a fit of both by chains."""
    control = PlaidCortex("feedforward", 5)
    drug = PlaidCortex("feedforward", 5, strength=0.2)
    # At other exponents the circuit is not of the model's form, and the intervals miss: see the manual.
    control.exponent = drug.exponent = 2.0
    drug.random = control.random  # The two states must not repeat the same noise.
    fit = pn.Normalization(CONTRASTS, by="state").fit(*two_states(control, drug, 15), progress=False)
    return control, drug, fit
