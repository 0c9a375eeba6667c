"""Checks of flat laws, and of axes. benchmarks/cones.py measures the size and the power."""

import numpy as np
import pytest
import scipy.special
import torch

import pyro_projnormal as pn
from pyro_projnormal.models.goodness import bootstrap
from pyro_projnormal.models.goodness.discrepancy import Discrepancy
from pyro_projnormal.models.goodness.uniformity import _gegenbauer

pytestmark = pytest.mark.usefixtures("float64")

FLAT = {
    "uniform": pn.SphericalUniform,
    "nearly": lambda n: pn.ProjectedNormal(torch.full((n,), 1e-12)),
    "slightly oval": lambda n: pn.ProjectedNormal(torch.zeros(n), scale=1 + 1e-7 * torch.arange(n)),
    "by row": lambda n: pn.ProjectedNormal(1e-3 * torch.randn(40, n)),
    "weakly by row": lambda n: pn.ProjectedNormal(0.1 * torch.randn(40, n)),
}


def check(fit, y, **options):
    return pn.goodness_of_fit(fit, y, replicates=19, **options)


def around(centres, length=6):
    return pn.ProjectedNormal(length * centres).sample((40 // len(centres),)).flatten(0, 1)


@pytest.mark.parametrize("n", [2, 3, 8])
@pytest.mark.parametrize("name", FLAT)
def test_one_cluster_and_two_opposite_ones_are_not_uniform(name, n):
    axis = torch.eye(n)[:1]
    for centres in axis, torch.cat([axis, -axis]):
        result = check(FLAT[name](n), around(centres))
        assert result.pvalue == 0.05 and result.statistic < 5


def test_clusters_that_rayleigh_and_bingham_both_miss_are_found():
    corners = pn.normalize(torch.tensor([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]))
    result = check(pn.SphericalUniform(3), around(corners))
    assert result.pvalue == 0.05 and "crowded" in result.feature


def test_p_values_are_uniform_for_uniform_rows():
    law = pn.SphericalUniform(3)
    pvalues = [check(law, law.sample((20,)), seed=seed).pvalue for seed in range(20)]
    # Three standard errors of the mean of 20: a false alarm once in 370.
    assert np.mean(pvalues) == pytest.approx(0.525, abs=0.194)


def test_the_zonal_harmonics_are_scipys():
    cosines = torch.linspace(-1, 1, 7)
    for degree, values in _gegenbauer(cosines, 5):
        expected = scipy.special.eval_gegenbauer(degree, 1.5, cosines.numpy())
        assert values.numpy() == pytest.approx(expected / expected[-1])


def test_a_fit_that_ends_flat_is_rejected():
    y = around(torch.eye(3)[:1])
    y = torch.cat([y, -y])
    assert check(pn.max_likelihood(y, covariance="isotropic"), y).pvalue == 0.05


@pytest.mark.parametrize("n", [2, 3])
def test_the_recorded_end_of_an_axis_does_not_count(n):
    uniform = pn.SphericalUniform(n)
    y = uniform.sample((60,))
    lower = y * -y[:, -1:].sign()
    assert check(uniform, lower).pvalue == 0.05
    assert check(uniform, lower, axial=True) == check(uniform, y, axial=True)
    assert check(uniform, around(torch.eye(n)[:1]), axial=True).pvalue == 0.05

    y = pn.ProjectedNormal(torch.zeros(n), scale=torch.linspace(1, 4, n)).sample((60,))
    fit = pn.max_likelihood(y * -y[:, -1:].sign(), axial=True, groups=[0, 1] * 30)
    result = check(fit, y)
    assert result.pvalue > 0.05 and "not the fitted rows" not in result.message
    with pytest.raises(ValueError, match="loc must be 0"):
        check(pn.ProjectedNormal(torch.ones(n)), y, axial=True)


@pytest.mark.parametrize(("value", "message"), [(1.0, "the same for every"), (torch.nan, "not finite")])
def test_an_unusable_statistic_gives_no_p_value(monkeypatch, value, message):
    found = Discrepancy(torch.tensor([value]), torch.zeros(1, 40), ("a feature",))
    monkeypatch.setattr(bootstrap, "against_draws", lambda law, rows: found)
    with pytest.raises(ValueError, match=message):
        check(pn.ProjectedNormal(torch.ones(3)), around(torch.eye(3)[:1]))
