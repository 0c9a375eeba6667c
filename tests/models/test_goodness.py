"""The check rejects what is wrong, and rarely what is right. benchmarks/checks.py measures the rates."""

import pandas as pd
import pytest
import scipy.stats
import torch

import pyro_projnormal as pn
from pyro_projnormal.models.goodness.discrepancy import against_cdf
from pyro_projnormal.models.goodness.law import Law

from .test_mixture import TURTLES

pytestmark = pytest.mark.usefixtures("float64")


def check(fit, y, **options):
    return pn.goodness_of_fit(fit, y, **{"replicates": 19} | options)


def isotropic(y, **options):
    return pn.max_likelihood(y, covariance="isotropic", **options)


def test_the_turtles_need_two_components():
    fit, state = isotropic(TURTLES), torch.get_rng_state()
    assert check(fit, TURTLES, replicates=99).pvalue <= 0.02 and torch.equal(state, torch.get_rng_state())
    assert pn.goodness_of_fit(pn.fit_mixture(TURTLES, 2), TURTLES).pvalue > 0.2


def test_watson_s_statistic_is_cramer_von_mises_at_the_best_cut():
    angles = torch.rand(20)
    found = against_cdf(
        Law.of(pn.ProjectedNormal(torch.zeros(2))), pn.angles.from_angle(360 * angles, unit="deg")
    )
    expected = scipy.stats.cramervonmises(angles, "uniform").statistic - 20 * (angles.mean() - 0.5) ** 2
    assert found.statistics[0].item() == pytest.approx(expected.item())


@pytest.mark.parametrize("n", [2, 4])
def test_p_values_are_uniform_when_the_parameters_are_fitted(n):
    samples = pn.ProjectedNormal(torch.ones(n)).sample((20, 40))
    fits = [pn.fit_mixture(y, 1) for y in samples]
    fitted = torch.tensor(
        [check(fit, y, seed=i).pvalue for i, (fit, y) in enumerate(zip(fits, samples, strict=True))]
    )
    # Three standard errors of the mean of 20: a false alarm once in 370. Not refitting gives about 0.8.
    assert fitted.mean() == pytest.approx(0.525, abs=0.194)


@pytest.mark.parametrize(
    "truth",
    [
        pn.ProjectedNormal(
            torch.full((12,), 2.0), cov_factor=torch.eye(12)[:, :1] * 1.5, cov_diag=torch.ones(12)
        ),
        pn.ProjectedNormal(torch.tensor([[0.0, 0, 8], [0, 0, 2]]).repeat(150, 1)),
    ],
    ids=["one wide direction", "heavy tails"],
)
def test_it_has_power_beyond_the_circle(truth):
    y = truth.sample(() if truth.batch_shape else (300,))
    assert check(isotropic(y), y).pvalue == 0.05


def test_rounded_angles_are_no_cause_for_alarm():
    d = pn.ProjectedNormal(torch.tensor([2.0, 1.0]))
    centres, counts = ((pn.angles.to_angle(d.sample((3000,)), unit="deg") // 20) * 20 + 10).unique(
        return_counts=True
    )
    y = pn.angles.from_angle(centres, unit="deg")
    result = check(isotropic(y, weights=counts), y)
    assert result.pvalue > 0.05 and "rounded to 20°" in result.message
    assert check(d, y, weights=counts).pvalue > 0.05 and check(d, y.flip(-1), weights=counts).pvalue == 0.05
    assert "rounded" not in check(d, d.sample((30,)).repeat(2, 1)).message


def test_rounding_does_not_hide_a_misfit():
    d = pn.ProjectedNormal(torch.tensor([1.5, 0.5]), scale=torch.tensor([1.0, 0.6]))
    y = pn.angles.from_angle(
        (pn.angles.to_angle(d.sample((1000,)), unit="deg") / 20).round() * 20, unit="deg"
    )
    assert check(isotropic(y), y).pvalue == 0.05


def test_other_rows_are_held_out_and_not_fitted_again():
    d = pn.ProjectedNormal(torch.tensor([3.0, 0, 0]))
    fit, other = isotropic(d.sample((80,))), d.sample((80,))
    assert check(fit, other).pvalue > 0.05 and "not the fitted rows" in check(fit, other).message
    assert check(fit, other.roll(1, -1)).pvalue == 0.05


def test_a_fit_remembers_its_groups_weights_and_names():
    labels = ["a", "b"] * 30
    y = pn.ProjectedNormal(4 * torch.eye(3)[:2].repeat(30, 1)).sample()
    table = pd.DataFrame(y.numpy(), columns=list("xyz"))
    fit = isotropic(table, groups=labels)
    result = check(fit, table)
    assert result.pvalue > 0.05 and check(fit, table[list("zxy")][::-1]) == result
    assert check(fit, table[:30], groups=labels[1:31]).pvalue == 0.05
    with pytest.raises(ValueError, match="Pass groups"):
        check(fit, table[:30])
    rows, counts = TURTLES.unique(dim=0, return_counts=True)
    weighted, repeated = isotropic(rows, weights=counts), rows.repeat_interleave(counts, 0)
    assert check(weighted, rows).statistic == pytest.approx(
        check(isotropic(repeated), repeated).statistic, rel=1e-3
    )


@pytest.mark.parametrize(
    "d",
    [
        pn.ProjectedNormalC(torch.ones(2).double(), c=2.0),
        pn.ProjectedNormalB(torch.ones(2).double(), B=torch.eye(2).double() + 1),
        pn.ProjectedNormal(torch.linspace(-3, 3, 200).double().view(100, 2)),
    ],
    ids=["ball", "ellipse", "a law per row"],
)
def test_a_distribution_is_taken_as_known(d):
    y = d.sample(() if d.batch_shape else (100,))
    assert check(d, y).pvalue > 0.05 and check(d, -y).pvalue == 0.05


def test_a_mixture_with_a_covariance_is_fitted_again():
    y = pn.ProjectedNormal(4 * torch.eye(3)[:2].repeat(60, 1), scale=torch.tensor([1.0, 1.0, 3.0])).sample()
    assert check(pn.fit_mixture(y, 2, covariance="esag"), y).pvalue > 0.05
    assert check(pn.fit_mixture(y, 2), y).pvalue == 0.05


@pytest.mark.parametrize("n", [2, 3, 6])
@pytest.mark.parametrize("known", [False, True])
def test_concentrated_float32_rows_are_no_cause_for_alarm(n, known):
    d = pn.ProjectedNormal(3e4 * pn.normalize(torch.arange(1.0, n + 1)).float())
    samples = d.sample((3, 200))
    # A right model is rejected three times running once in 8,000.
    assert any(check(d if known else isotropic(y), y).pvalue > 0.05 for y in samples)
    assert check(pn.ProjectedNormal(2 * d.loc), samples[0]).pvalue == 0.05


@pytest.mark.parametrize(("turn", "step"), [(360, 90), (24, 1 / 60), (365.25, 7)])
def test_any_grid_is_found(turn, step):
    d = pn.ProjectedNormal(torch.tensor([1.0, 0.3]) * turn / step / 4)
    y = pn.angles.from_angle(
        (pn.angles.to_angle(d.sample((400,)), unit=turn) / step).round() * step, unit=turn
    )
    result = check(d, y, replicates=199)
    assert result.pvalue > 0.005 and f"rounded to {360 * step / turn:.4g}°" in result.message


def test_weights_go_with_a_law_for_each_row():
    loc, scale, counts = 3 * torch.randn(40, 3), torch.rand(40, 1) + 0.5, torch.arange(40) % 3
    y, index = pn.ProjectedNormal(loc, scale=scale).sample(), torch.repeat_interleave(counts)
    repeated = check(pn.ProjectedNormal(loc[index], scale=scale[index]), y[index])
    assert check(pn.ProjectedNormal(loc, scale=scale), y, weights=counts) == repeated


def test_a_sorted_table_of_rounded_angles_is_no_cause_for_alarm():
    loc, group = torch.tensor([[-1.0, 2], [0, 2], [1, 2]]), torch.arange(3).repeat(300)
    points = pn.angles.to_angle(pn.ProjectedNormal(loc[group]).sample(), unit=8).round().long() % 8
    cells, counts = torch.stack([group, points], 1).unique(dim=0, return_counts=True)
    cells, counts = cells[counts.argsort()], counts.sort().values
    y = pn.angles.from_angle(cells[:, 1], unit=8)
    assert check(pn.ProjectedNormal(loc[cells[:, 0]]), y, weights=counts, replicates=199).pvalue > 0.005


def too_concentrated():
    y = pn.ProjectedNormal(torch.tensor([6e5, 8e5]).float()).sample((50,))
    with pytest.warns(pn.FitWarning, match="singular"):
        return check(isotropic(y), y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (too_concentrated, "too concentrated for a fit in float32"),
        (lambda: check(isotropic(TURTLES, weights=[1e9] * 76), TURTLES), "at most 5,000,000"),
        (lambda: check(isotropic(TURTLES, weights=[1e30] * 76), TURTLES[:9]), "at most 5,000,000"),
        (lambda: check(pn.ProjectedNormal(torch.ones(2)), TURTLES, weights=[1e9] * 76), "at most"),
        (lambda: check(pn.ProjectedNormal(torch.ones(10**5)), TURTLES), "GiB of memory"),
        (lambda: check("a fit", TURTLES), "must be a Fit"),
        (lambda: check(isotropic(TURTLES), 2 * TURTLES[:9]), r"row 0 of data.*pn\.normalize"),
        (lambda: check(isotropic(TURTLES), TURTLES, replicates=5), "at least 19"),
        (lambda: check(isotropic(TURTLES, weights=[0.5] * 76), TURTLES), "whole number"),
        (lambda: check(pn.ProjectedNormal(torch.ones(5, 2)), TURTLES), r"batch_shape \(5,\) for 76 rows"),
        (
            lambda: check(pn.moment_match(pn.ProjectedNormal(torch.ones(2)).moments("exact")), TURTLES),
            "its rows",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
