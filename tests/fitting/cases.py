"""Data that the fitting tests share."""

import pytest
import torch

import pyro_projnormal as pn

FAMILIES = [pn.ProjectedNormal, pn.ProjectedNormalC, pn.ProjectedNormalB, pn.ProjectedNormalBc]
every_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
both_fitters = pytest.mark.parametrize(
    "fitter", [pn.moment_match, pn.max_likelihood], ids=["moments", "likelihood"]
)
edges_allowed = pytest.mark.filterwarnings("ignore:The best fit has:pyro_projnormal.FitWarning")

LOC = torch.tensor([0.48, 0.6, 0.64], dtype=torch.float64)
SIGMA = torch.tensor([[0.6, 0.2, -0.1], [0.2, 0.4, 0.0], [-0.1, 0.0, 0.9]], dtype=torch.float64)
B = torch.eye(3, dtype=torch.float64) + torch.tensor([1.0, -1.0, 0.5]).outer(torch.tensor([1.0, -1.0, 0.5]))


def known(family):
    return {"B": B} if family.has_B else {}


def truth(family=pn.ProjectedNormal, loc=LOC, covariance=SIGMA):
    return family(loc, covariance, **known(family), **({"c": 0.7} if family.has_c else {}))


def rows(count=300, family=pn.ProjectedNormal):
    return truth(family).sample((count,))


def assert_same(first, second, tolerance=1e-4):
    torch.testing.assert_close(first.params, second.params, rtol=0, atol=tolerance)
