"""Fits to axes, against Tyler's fixed-point iteration."""

import pickle

import pytest
import torch

import pyro_projnormal as pn

pytestmark = pytest.mark.usefixtures("float64")


def axes(count, n=3):
    return pn.ProjectedNormal(torch.linspace(1, 3, n)).sample((count,))


def tyler(y):
    n = y.shape[1]
    matrix = torch.eye(n)
    for _ in range(200):
        matrix = (y / (y @ matrix.inverse() * y).sum(-1, keepdim=True)).T @ y
        matrix = n * matrix / matrix.trace()
    return matrix


@pytest.mark.parametrize("n", [2, 3, 7])
def test_it_is_tylers_estimate_whichever_ends_were_recorded(n):
    y = axes(40, n)
    fit = pn.max_likelihood(y, axial=True)
    flipped = pn.max_likelihood(y * torch.randn(40, 1).sign(), axial=True)
    torch.testing.assert_close(fit.params["covariance_matrix"], tyler(y), rtol=0, atol=1e-4)
    torch.testing.assert_close(fit.params, flipped.params, rtol=0, atol=1e-12)
    assert not fit.params["loc"].any() and fit.num_parameters == n * (n + 1) // 2 - 1
    assert fit.log_likelihood == pytest.approx(fit.distribution.log_prob(-y).sum().item())
    assert fit.direction().to_numpy() == pytest.approx(flipped.direction().to_numpy())


@pytest.mark.parametrize("options", [{}, {"covariance": 1, "shrinkage": 0.1}])
def test_each_group_has_its_own_covariance_and_weights_count_as_repeats(options):
    y = torch.cat([axes(30), axes(20).roll(1, -1)])
    weights = torch.arange(50) % 3
    fit = pn.max_likelihood(y, axial=True, groups=["b"] * 30 + ["a"] * 20, weights=weights, **options)
    fit = pickle.loads(pickle.dumps(fit))
    parts = [
        pn.max_likelihood(y[part].repeat_interleave(weights[part], 0), axial=True, **options)
        for part in (slice(30, 50), slice(30))
    ]
    assert fit.axial and fit.groups == ["a", "b"] and fit.num_parameters == 10
    assert fit.log_likelihood == pytest.approx(sum(part.log_likelihood for part in parts))
    for name, errors in fit.standard_errors().items():
        expected = torch.stack([part.standard_errors()[name] for part in parts])
        torch.testing.assert_close(errors, expected, rtol=1e-3, atol=1e-6)
    assert "principal axis" in fit.summary() and "[b][0, 0]" in fit.summary()


def test_tied_axes_end_at_an_edge_and_still_give_a_cone():
    y = torch.cat([axes(10), axes(1).expand(12, 3)])
    with pytest.warns(pn.FitWarning, match="singular.*shrinkage"):
        fit = pn.max_likelihood(y, axial=True)
    assert 0 < fit.direction()["cone"][0] < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "isotropic"}, "needs a mean direction"),
        ({"covariance": "esag"}, "needs a mean direction"),
        ({"family": pn.ProjectedNormalC}, "is for ProjectedNormal"),
        ({"shrinkage": 1}, "uniform law"),
        ({"axial": "yes"}, "True or False"),
        ({"groups": ["many"] * 7 + ["few"] * 3}, "group 'few'.*at least 4 rows.*shrinkage"),
        ({"data": [[0.6, 0.8], [-0.6, -0.8]] * 3, "shrinkage": 0.1}, "along one axis"),
        ({"data": pn.angles.from_lat_lon(0.0, torch.arange(9.0), unit="deg")}, "span only 2"),
        ({"data": [[1.0, 0], [0, 1], [2, 2]], "groups": [0, 0, 1]}, "row 2 of data"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pn.max_likelihood(**{"data": axes(10), "axial": True} | options)
