"""Standard errors, the summary, and what a fit says at an edge."""

import pandas as pd
import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal.fitting import refit

from .cases import LOC, SIGMA, both_fitters, rows, truth


@both_fitters
@pytest.mark.parametrize("family", [pn.ProjectedNormal, pn.ProjectedNormalC])
def test_intervals_cover_the_truth(fitter, family):
    params = {"loc": LOC, "scale": SIGMA.diag().sqrt()} | ({"c": torch.tensor(0.7)} if family.has_c else {})
    first = fitter(family(**params).sample((500,)), family, covariance="diagonal")
    scores = []
    for _ in range(50):
        fit = refit(first, family(**params).sample((500,)))
        scores.append(
            torch.cat(
                [((fit.params[k] - params[k]) / se).view(-1) for k, se in fit.standard_errors().items()]
            )
        )
    # Worth at least 150 independent normal scores, whose sd leaves this range once in 2000 seeds.
    assert 0.8 < torch.stack(scores).square().mean().sqrt() < 1.2


def test_standard_errors_equal_autograds_in_the_reported_gauge():
    y = pn.ProjectedNormal(torch.tensor([0.6, 0.8]).double(), scale=0.7).sample((200,))
    fit = pn.max_likelihood(y, covariance="isotropic")

    def loss(x):
        return -pn.ProjectedNormal(torch.stack([x[0].cos(), x[0].sin()]), scale=x[1]).log_prob(y).sum()

    best = torch.stack([pn.angles.to_angle(fit.params["loc"], unit="rad"), fit.params["scale"]])
    of_angle, of_scale = torch.autograd.functional.hessian(loss, best).inverse().diag().sqrt()
    expected = {"loc": of_angle * fit.params["loc"].flip(0).abs(), "scale": of_scale}
    torch.testing.assert_close(fit.standard_errors(), expected, rtol=1e-4, atol=0)


def test_the_summary_names_columns_and_groups():
    fit = pn.max_likelihood(pd.DataFrame(rows().numpy(), columns=list("xyz")), groups=["p", "q"] * 150)
    line = next(line for line in fit.summary().splitlines() if line.startswith("loc[q, z]"))
    assert line.split()[2:] == [f"{fit.params['loc'][1, 2]:.5g}", f"{fit.standard_errors()['loc'][1, 2]:.5g}"]
    assert f"AIC {fit.aic:.2f}" in fit.summary()


def light_tailed(dtype):
    """Variance along the mean can only make the tails heavier, so the best fit has none."""
    return pn.normalize(LOC + 0.3 * (torch.rand(300, 3) - 0.5)).to(dtype)


@both_fitters
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_optimum_warns_once_and_still_works(fitter, dtype):
    y = light_tailed(dtype)
    with pytest.warns(pn.FitWarning, match="singular.*'esag', a lower rank, or shrinkage") as caught:
        fit = fitter(y)
    assert len(caught) == 1 and caught[0].filename == __file__ and fit.converged
    rebuilt = pn.ProjectedNormal(**fit.params)
    assert rebuilt.loc.dtype == dtype and rebuilt.log_prob(rebuilt.sample((100,))).isfinite().all()
    assert rebuilt.log_prob(y).sum().item() == pytest.approx(fit.log_likelihood, abs=0.1)
    with pytest.raises(ValueError, match="no meaningful standard errors"):
        fit.standard_errors()
    assert "std. error" not in fit.summary()


@both_fitters
@pytest.mark.parametrize(
    "remedy", [{"covariance": "esag"}, {"shrinkage": 0.05}, {"covariance": 1, "shrinkage": 0.05}]
)
def test_the_remedies_work(fitter, remedy):
    values = torch.linalg.eigvalsh(
        fitter(light_tailed(torch.float64), **remedy).distribution.covariance_matrix
    )
    assert values[0] > 0.05 * values[-1]


@both_fitters
def test_a_fit_that_is_cut_short_says_so(fitter):
    with pytest.warns(pn.FitWarning, match="did not converge.*max_iterations"):
        assert not fitter(rows(), max_iterations=1).converged


def test_a_fit_to_moments_has_no_standard_errors():
    with pytest.raises(ValueError, match="need rows"):
        pn.moment_match(truth().moments("exact")).standard_errors()


def test_a_group_that_does_not_exist_yet_and_weights_that_are_shares_are_pointed_out():
    y = pn.ProjectedNormal(torch.ones(2)).sample((20,))
    with pytest.warns(UserWarning, match="init_process_group"):
        fit = pn.max_likelihood(
            y, covariance="isotropic", weights=[0.05] * 20, process_group=torch.distributed.group.WORLD
        )
    assert "weights of the 20 rows sum to 1," in fit.message
