import warnings
from itertools import product

import pytest

from .cases import DTYPES, FAMILIES, FORMS, Case

# These forms are held as others are, so float32 is tested on those.
_ALIKE = [("precision_matrix", DTYPES[0]), ("one_scale", DTYPES[0])]


@pytest.fixture(params=[Case(*p) for p in product(FAMILIES, FORMS, DTYPES) if p[1:] not in _ALIKE], ids=str)
def case(request):
    """Every family, covariance form and dtype."""
    return request.param


@pytest.fixture(params=[Case(*parts) for parts in product(FAMILIES, FORMS)], ids=str)
def case64(request):
    """Every family and covariance form, in float64."""
    return request.param


@pytest.fixture(params=FAMILIES, ids=lambda family: family.__name__)
def family(request):
    return request.param


@pytest.fixture(autouse=True)
def _random_members_may_have_a_poor_mean():
    warnings.filterwarnings("ignore", "The Taylor expansion")
