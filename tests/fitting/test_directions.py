"""Mean directions, cones and comparisons. benchmarks/cones.py measures their rates more widely."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_projnormal as pn
from benchmarks import cones
from pyro_projnormal.fitting.directions.comparison import compare

from .cases import edges_allowed, every_family, known, rows

pytestmark = pytest.mark.usefixtures("float64")


def cluster(lat, lon, count, length=6):
    return pn.ProjectedNormal(length * pn.angles.from_lat_lon(lat, lon, unit="deg")).sample((count,))


def isotropic(y, **options):
    return pn.max_likelihood(y, covariance="isotropic", **options)


def test_a_round_cluster_gives_fishers_mean_and_cone():
    y = cluster(50.0, 180.0, 200)
    fit = isotropic(y)
    row = fit.direction().iloc[0]
    lat, lon = pn.angles.to_lat_lon(y.sum(0), unit="deg")
    length = float(y.sum(0).norm())
    fisher = math.degrees(math.acos(1 - (200 - length) / length * (20 ** (1 / 199) - 1)))
    assert (row["lat"], row["lon"]) == pytest.approx((lat.item(), lon.item() % 360))
    assert row["cone"] == pytest.approx(fisher, rel=0.03) and row["lon_low"] < 180 < row["lon_high"] < 185
    assert row["resultant_length"] == pytest.approx(length / 200)
    implied = pn.ProjectedNormal(torch.tensor([row["concentration"], 0, 0])).moments("exact").mean[0]
    assert implied.item() == pytest.approx(length / 200)
    assert row["concentration_low"] < 1 / fit.params["scale"] < row["concentration_high"]
    assert fit.summary().index(f"{row['cone']:.4g}") < fit.summary().index("loc[0]")


def test_on_the_circle_a_tight_cluster_gives_box_and_andersens_interval_and_welchs_test():
    first, second = 0.01 * np.random.default_rng(0).normal(size=(2, 9)) * [[1], [4]] + [[6], [6.03]]
    y = pn.angles.from_angle(np.r_[first[:6], second], unit=24)
    fit = isotropic(y, groups=[1] * 6 + [2] * 9)
    row = fit.direction(unit=24, prob=0.9).loc[2]
    # The beta distribution that has the variance of t² / (t² + 8) over all the signs of the residuals.
    residuals = second - second.mean()
    signs = np.array(list(itertools.product([-1, 1], repeat=9)))
    shape = (8 / 81 / np.var((signs @ residuals) ** 2 / (9 * residuals @ residuals)) - 1) / 9
    margin = scipy.stats.sem(second) * scipy.stats.f.ppf(0.9, 2 * shape, 16 * shape) ** 0.5
    expected = (second.mean() - margin, second.mean() + margin)
    assert (row["direction_low"], row["direction_high"]) == pytest.approx(expected, abs=1e-5)
    row = fit.differences(unit=24).loc[1, 2]
    welch = scipy.stats.ttest_ind(second, first[:6], equal_var=False)
    assert row["pvalue"] == pytest.approx(welch.pvalue, rel=1e-3)
    assert (row["turn_low"], row["turn_high"]) == pytest.approx(tuple(welch.confidence_interval()), abs=1e-5)


def test_axes_on_the_circle_are_doubled_angles():
    angles = torch.cat([178 + 8 * torch.randn(30), 12 + 8 * torch.randn(20)])
    labels = [0] * 30 + [1] * 20
    axes = pn.max_likelihood(pn.angles.from_angle(angles, unit="deg"), axial=True, groups=labels)
    doubled = isotropic(pn.angles.from_angle(angles, unit=180), groups=labels)
    shared = ["direction", "direction_low", "direction_high", "resultant_length"]
    pd.testing.assert_frame_equal(axes.direction()[shared], doubled.direction(unit=180)[shared])
    pd.testing.assert_frame_equal(axes.differences(), doubled.differences(unit=180))


@pytest.mark.parametrize("formula", ["a", "lat_lon(b, a)", "direction(w, x, y, z)"])
def test_the_columns_are_those_of_a_regression(formula):
    table = pd.DataFrame(30 + 5 * torch.randn(20, 6).numpy(), columns=list("abwxyz"))
    regression = pn.Regression(f"{formula} ~ 1", unit="deg").fit(table, "map", progress=False)
    y = pd.DataFrame(regression.directions.numpy(), columns=list("wxyz")[: regression.directions.shape[1]])
    ours, theirs = isotropic(y).direction(), regression.effects(prob=0.95)
    assert list(ours.columns) == list(theirs.columns)
    assert ours.iloc[0, :3].to_numpy() == pytest.approx(theirs.iloc[0, :3].to_numpy(), rel=0.03)


@pytest.mark.parametrize("name", ["elongated 6:1", "axes, elongated 4:1", "pole of a girdle"])
def test_cones_cover(name):
    # Three standard errors: a false alarm once in 370.
    assert cones.coverage(cones.CLUSTERS[name], 20, 500) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("name", ["the smaller is wider", "8 wide rows", "axes"])
def test_the_test_holds_its_size_and_its_interval_agrees_with_it(name):
    found = list(cones.comparisons(cones.PAIRS[name], 0.0, 400))
    assert np.mean([one.pvalue <= 0.05 for one in found]) == pytest.approx(0.05, abs=0.033)  # Likewise.
    assert all((one.low == 0) == (one.pvalue > 0.05) for one in found)


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(3, 30), st.sampled_from(["direction", "axis"]))
def test_no_rotation_or_order_changes_a_comparison(seed, n, count, kind):
    rng = np.random.default_rng(seed)
    source = cones.Cluster(4, tuple(rng.uniform(0.3, 2, n)), kind)
    turn, frame = scipy.stats.special_ortho_group.rvs(n, size=2, random_state=rng)
    first, second = source.draw(count, rng), source.draw(25, rng) @ turn
    forward = compare(source.estimate(first), source.estimate(second), 0.9)
    backward = compare(source.estimate(second @ frame), source.estimate(first @ frame), 0.9)
    assert forward == pytest.approx(backward, rel=1e-6) and forward.low <= forward.angle <= forward.high


@edges_allowed
@pytest.mark.parametrize(
    "options", [{}, {"covariance": "esag"}, {"axial": True}], ids=["full", "esag", "axial"]
)
def test_a_fit_gives_the_benchmarks_figures_whatever_its_covariance(options):
    source = cones.Cluster(8, (2, 0.5, 1), "axis" if "axial" in options else "direction")
    y = source.draw(40, np.random.default_rng(0))
    fit = pickle.loads(pickle.dumps(pn.max_likelihood(y, groups=["a"] * 15 + ["b"] * 25, **options)))
    first, second = source.estimate(y[:15]), source.estimate(y[15:])
    assert fit.direction("rad")["cone"].tolist() == pytest.approx([first.cone(0.95), second.cone(0.95)])
    assert tuple(fit.differences("rad").loc["a", "b"]) == pytest.approx(compare(first, second, 0.95))


def test_a_small_step_across_two_long_clusters_is_seen():
    loc = torch.tensor([[0.0, 0, 10], [0, 0.4, 10]]).repeat(30, 1)
    y = pn.ProjectedNormal(loc, scale=torch.tensor([3, 0.2, 1])).sample()
    row = isotropic(y, groups=[0, 1] * 30).differences().iloc[0]
    assert row["pvalue"] < 1e-4 and 0 < row["angle_low"] < math.degrees(0.04) < row["angle_high"]


def test_a_reversal_test_turns_the_second_group_about():
    y, labels = cluster(60.0, 10.0, 40), ["n", "r"] * 20
    fit = isotropic(y * torch.tensor([[1], [-1]]).repeat(20, 1), groups=labels)
    pd.testing.assert_frame_equal(fit.differences(antipodal=True), isotropic(y, groups=labels).differences())
    assert fit.differences()["pvalue"].iloc[0] < 1e-9
    exact = isotropic(torch.cat([y, -y]), groups=[0] * 40 + [1] * 40)
    assert exact.differences().iloc[0][["angle", "angle_high"]].tolist() == pytest.approx([180, 180])
    assert exact.differences(antipodal=True).iloc[0].tolist()[::3] == pytest.approx([0, 1])


def test_a_cone_that_holds_the_pole_holds_every_longitude():
    y = cluster(90.0, 0.0, 20)
    row = isotropic(torch.cat([y, y * torch.tensor([-1, -1, 1]), y[:1]])).direction().iloc[0]
    assert (
        row["lat_high"] == 90 and row["lon_high"] - row["lon_low"] == pytest.approx(360) and row["cone"] < 6
    )


def test_weights_are_counts_if_they_are_whole_and_otherwise_relative():
    y, weights = cluster(20.0, 40.0, 30), torch.arange(30) % 4
    repeated = isotropic(y.repeat_interleave(weights, 0)).direction()
    pd.testing.assert_frame_equal(isotropic(y, weights=weights).direction(), repeated)
    with pytest.warns(pn.FitWarning, match="not whole numbers"):
        pd.testing.assert_frame_equal(
            isotropic(y, weights=[215.9] * 30).direction(), isotropic(y).direction()
        )


def test_rows_without_one_direction_say_so():
    y = cluster(20.0, 40.0, 60)
    fit = isotropic(torch.cat([y, y, -y]), groups=["one"] * 60 + ["none"] * 120)
    with pytest.warns(pn.FitWarning, match=r"\['none'\] determine no mean direction"):
        assert fit.direction().loc["none", "cone"] == 180
    with pytest.warns(pn.FitWarning, match="determine no"):
        assert fit.differences().iloc[0].tolist()[1:] == pytest.approx([0, 180, 1])
    with pytest.warns(pn.FitWarning, match="second mode.*axial=True"):
        isotropic(torch.cat([y, -y[:20]])).direction()


def test_a_girdle_has_a_pole_and_no_axis():
    y = pn.angles.from_lat_lon(5 * torch.randn(60), torch.arange(60.0) * 6, unit="deg").roll(1, -1)
    fit = pn.max_likelihood(y, axial=True)
    with pytest.warns(pn.FitWarning, match="no axis.*girdle=True"):
        assert fit.direction()["cone"][0] == 90
    row = fit.direction(girdle=True).iloc[0]
    pole = pn.angles.from_lat_lon(row["lat"], row["lon"], unit="deg")
    assert row["cone"] < 3 and pole[0].abs() > math.cos(math.radians(3))


@every_family
def test_every_family_gives_the_direction_of_x(family):
    y = rows(40, family)
    found = isotropic(y, family=family, **known(family)).direction()
    pd.testing.assert_frame_equal(found, isotropic(pn.normalize(y)).direction())


def test_more_dimensions_than_rows():
    y = pn.ProjectedNormal(torch.ones(40)).sample((12,))
    fit = isotropic(y, groups=[0, 1] * 6)
    assert fit.direction()["y39"][1] == pytest.approx(pn.normalize(y[1::2].sum(0))[39].item())
    assert fit.differences()["pvalue"].iloc[0] > 0.01 and "40 coordinates" in fit.summary()


def test_a_fit_to_moments_gives_its_direction_alone():
    fit = pn.moment_match(pn.ProjectedNormal(torch.tensor([[1.0, 1], [0, -2]])).moments("exact"))
    assert fit.direction().to_dict("list") == {"direction": pytest.approx([45, 270])}
    with pytest.raises(ValueError, match="needs the rows"):
        fit.differences()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.direction(unit=180), "axial=True"),
        (lambda fit: fit.direction(unit="degrees"), "unit must be"),
        (lambda fit: fit.direction(prob=95), "prob must be"),
        (lambda fit: fit.direction(girdle=True), "axial=True"),
        (lambda fit: fit.differences(), "this fit has 1"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(isotropic(cluster(0.0, 0.0, 10)))
