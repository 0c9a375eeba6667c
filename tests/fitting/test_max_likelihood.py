"""Maximum likelihood against published fits, closed forms and another optimiser."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pycircstat2 import load_data

import pyro_projnormal as pn
from benchmarks.draws import error_percent

from .cases import LOC, SIGMA, B, assert_same, edges_allowed, every_family, known, rows, truth


@pytest.mark.parametrize(
    ("structure", "expected", "count"), [("isotropic", -117.2655, 2), ("full", -109.4747, 4)]
)
def test_the_turtles(structure, expected, count):
    y = pn.angles.from_angle(load_data("B3", source="fisher")["θ"], unit="deg")
    fit = pn.max_likelihood(y, covariance=structure)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3) and fit.num_parameters == count
    assert fit.aic == pytest.approx(2 * count - 2 * expected, abs=2e-3)
    assert fit.bic == pytest.approx(count * math.log(76) - 2 * expected, abs=2e-3)


@every_family
@pytest.mark.parametrize("structure", ["full", "diagonal"])
def test_torchs_optimiser_finds_nothing_better(family, structure):
    y = rows(family=family)
    fit = pn.max_likelihood(y, family, covariance=structure, **known(family))
    loc, root = LOC.clone().requires_grad_(), torch.eye(3).double().requires_grad_()
    optimiser = torch.optim.LBFGS([loc, root], max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        matrix = root @ root.T if structure == "full" else root.diag().square().diag()
        (value := -truth(family, loc, matrix).log_prob(y).sum()).backward()
        return value.detach()

    optimiser.step(loss)
    assert fit.log_likelihood == pytest.approx(-loss().item(), abs=1e-5)
    assert fit.log_likelihood == pytest.approx(family(**fit.params).log_prob(y).sum().item())
    assert fit.params["loc"].norm() == pytest.approx(1)


@pytest.mark.parametrize("family", [pn.ProjectedNormalC, pn.ProjectedNormalBc])
def test_the_closed_form_is_the_gaussian_fit_of_x(family):
    x = torch.distributions.MultivariateNormal(LOC, SIGMA).sample((50,))
    fit = pn.max_likelihood(pn.normalize(x, **known(family), c=3.0), family, **known(family), c=3.0)
    assert fit.iterations == 0 and fit.params["c"] == 3 and fit.standard_errors()["c"] == 0
    torch.testing.assert_close(fit.params["loc"], x.mean(0))
    torch.testing.assert_close(fit.params["covariance_matrix"], x.T.cov(correction=0))
    torch.testing.assert_close(fit.standard_errors()["loc"], x.std(0, correction=0) / 50**0.5)


@pytest.mark.parametrize("structure", ["full", "rank1"])
def test_rows_on_an_ellipsoid_give_B_exactly(structure):
    fit = pn.max_likelihood(rows(family=pn.ProjectedNormalB), pn.ProjectedNormalB, B=structure)
    torch.testing.assert_close(fit.params["B"], B)


@pytest.mark.parametrize("structure", ["full", "rank1"])
def test_rows_inside_an_ellipsoid_give_B_closely(structure):
    y = rows(2000, pn.ProjectedNormalBc)
    fit = pn.max_likelihood(y, pn.ProjectedNormalBc, B=structure)
    assert error_percent(fit.params["B"], B) < 1
    assert fit.log_likelihood > truth(pn.ProjectedNormalBc).log_prob(y).sum()


@edges_allowed
@every_family
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), spread=st.sampled_from([0.03, 0.3, 3.0]))
def test_a_larger_structure_never_fits_worse(family, seed, spread):
    torch.manual_seed(seed)
    y = truth(family, covariance=spread * SIGMA).sample((40,))
    score = {
        structure: pn.max_likelihood(y, family, covariance=structure, **known(family)).log_likelihood
        for structure in ("isotropic", "diagonal", "esag", 1, "full")
    }
    for chain in (["isotropic", "diagonal", 1, "full"], ["isotropic", "esag", "full"]):
        assert torch.tensor([score[structure] for structure in chain]).double().diff().min() > -1e-5
    assert score["full"] >= pn.moment_match(y, family, **known(family)).log_likelihood - 1e-5


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_it_never_ends_below_its_start():
    y = rows()
    best = pn.max_likelihood(y)
    for init in (best, best.distribution, best.params):
        assert pn.max_likelihood(y, init=init, max_iterations=1).log_likelihood >= best.log_likelihood - 1e-6
    assert_same(pn.max_likelihood(y, init={"loc": -LOC, "scale": 0.1}), best)


def test_esag_has_its_mean_as_an_eigenvector():
    loc, matrix = pn.max_likelihood(rows(), covariance="esag").params.values()
    torch.testing.assert_close(matrix @ loc, matrix.det() ** (1 / 3) * loc)


def test_a_low_rank_fit_of_many_dimensions():
    n = 3000
    true = pn.ProjectedNormal(torch.ones(n), cov_factor=torch.randn(n, 1), cov_diag=1.0)
    fit = pn.max_likelihood(true.sample((60,)), covariance=1)
    cosine = torch.cosine_similarity(fit.params["cov_factor"], true.cov_factor, dim=0)
    assert fit.converged and cosine.abs() > 0.95


@edges_allowed
@pytest.mark.parametrize(
    ("family", "options"), [(pn.ProjectedNormal, {}), (pn.ProjectedNormalBc, {"B": "isotropic"})]
)
def test_the_nested_searches_that_many_rows_skip_would_add_nothing(family, options):
    y = rows(family=family)
    quick = pn.max_likelihood(y, family, **options)
    # Weights that add up to 1 count as too few rows.
    assert_same(pn.max_likelihood(y, family, weights=torch.ones(300) / 300, **options), quick)


def test_rows_are_differentiated_in_chunks_to_the_same_end(monkeypatch):
    y, options = rows(), {"covariance": "isotropic", "groups": [0, 1, 2] * 100}
    whole = pn.max_likelihood(y, **options)
    monkeypatch.setattr("pyro_projnormal.fitting.sample._CHUNK_ELEMENTS", 200)
    assert_same(pn.max_likelihood(y, **options), whole, 1e-10)
