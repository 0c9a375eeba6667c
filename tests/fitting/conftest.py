import warnings

import pytest

import pyro_projnormal as pn


@pytest.fixture(autouse=True)
def _unexpected_warnings_fail():
    # At the back of the filters, so that a test's own marks come first.
    warnings.filterwarnings("error", category=pn.FitWarning, append=True)
