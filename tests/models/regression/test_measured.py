"""Angles as they are measured: any period, rounding, ties and frequencies."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from astropy import units

import pyro_projnormal as pn

from ...pickles import pickled_copy
from .cases import BIRDS, circle_log_density, degrees, mle

pytestmark = pytest.mark.filterwarnings("error")


def winds(rows=600, step=45, length=5, seed=0):
    x = length * np.array([np.cos(1), np.sin(1)]) + np.random.default_rng(seed).normal(size=(rows, 2))
    return pd.DataFrame({"wind": (degrees(x) / step).round() * step % 360})


@pytest.mark.parametrize("period", [24, 180, 365.25])
def test_a_period_only_rescales_the_angles(period):
    scaled = BIRDS.assign(heading=BIRDS.heading * period / 360 + period * (BIRDS.index % 2))
    plain, fit = mle("heading ~ sex"), mle("heading ~ sex", scaled, unit=period)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)
    assert f"with a turn of {period}" in fit.summary()
    for read in (
        lambda fit: fit.predict(BIRDS[:5]),
        lambda fit: fit.differences("sex")[["turn", "turn_high"]],
        lambda fit: fit.prediction_intervals(BIRDS[:5]),
    ):
        np.testing.assert_allclose(read(fit), np.asarray(read(plain)) * period / 360, atol=1e-3)


@pytest.mark.parametrize(
    ("angles", "unit", "message"),
    [
        (BIRDS.heading / 15, None, "pass unit=24"),
        (np.ceil(BIRDS.heading * 365 / 360), None, "pass unit=365.25"),
        (BIRDS.heading, 24, "wrapped to one turn of 24"),
        (np.radians(BIRDS.heading) / 2, 180, "pass unit=3.14159"),
    ],
)
def test_angles_that_look_like_another_unit_are_reported(angles, unit, message):
    with pytest.warns(UserWarning, match=message):
        pn.Regression("angle ~ 1", unit=unit).model({"angle": angles})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pn.Regression("a ~ 1", unit="rad", resolution=22.5), "below half a turn"),
        (lambda: pn.Regression("a ~ 1", resolution=0), "above 0"),
        (lambda: pn.Regression("lat_lon(a, b) ~ 1", resolution=1), "on the circle"),
        (lambda: mle("a ~ 1", {"a": [1.0, 2, 3] * units.rad}, unit=180), "a turn is 180 long"),
        (lambda: mle("a ~ 1", {"a": [9, 20, 30]}, unit=180).log_prob({"a": [1] * units.rad}), "180 long"),
        (lambda: mle("a ~ 1", {"a": pd.to_timedelta([1, 5, 3], unit="h")}, unit=24), "Convert it to hours"),
        (lambda: mle("a ~ 1", {"a": pd.to_timedelta([1, 5, 3], unit="h")}, unit=1440), "count days"),
        (lambda: mle("a ~ 1", {"a": pd.date_range("2024-05-01", periods=3)}), "count days"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_rounded_angles_have_the_likelihood_of_their_sectors():
    table = winds()
    angles, counts = np.unique(table.wind, return_counts=True)
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def loss(loc):
        densities = np.exp(circle_log_density(loc, angles[:, None] + 22.5 * nodes))
        return -counts @ np.log(densities @ weights * np.radians(22.5))

    best, fit = scipy.optimize.minimize(loss, [1.0, 1.0]), mle("wind ~ 1", table, resolution=45)
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert fit.log_prob(table).sum() == pytest.approx(fit.log_likelihood)
    np.testing.assert_allclose(fit.coefficients()["estimate"], best.x, atol=1e-3)


def test_sectors_follow_the_covariance():
    table = BIRDS.assign(heading=(BIRDS.heading / 22.5).round() * 22.5)
    fit = mle("heading ~ wind", table, resolution=22.5, covariance="full")
    low, high = (
        pn.angles.cdf(fit.distribution(table), table.heading + k, unit="deg") for k in (-11.25, 11.25)
    )
    torch.testing.assert_close(fit.log_prob(table).exp(), (high - low) % 1)


@pytest.mark.parametrize(
    ("table", "resolution", "step"),
    [
        (winds(), None, "45"),
        (winds(step=22.5).round(), None, "22.5"),
        (pd.concat([winds(), pd.DataFrame({"wind": [47.0, 61.3]})]), None, "45"),
        (winds(step=1, length=120), None, "1"),
        (winds(), 8, "45"),
    ],
)
def test_a_grid_that_is_coarse_for_the_spread_is_reported(table, resolution, step):
    with pytest.warns(pn.FitWarning, match=f"Pass resolution={step} "):
        assert not mle("wind ~ 1", table, resolution=resolution).converged


def test_a_fine_grid_passes_unless_it_is_coarse_for_one_level():
    broad, narrow = winds(2000, 5, 1.5).assign(site="a"), winds(30, 5, 25).assign(site="b")
    assert mle("wind ~ 1", broad).converged
    with pytest.warns(pn.FitWarning, match="their spread in site = 'b'"):
        mle("wind ~ site", pd.concat([broad, narrow]))


def test_tied_angles_need_a_resolution_and_then_lie_anywhere_in_their_sector():
    table = {"heading": [90.0] * 4 + [10, 40, 350, 25, 5, 330], "site": ["a"] * 4 + ["b"] * 6}
    with pytest.warns(pn.FitWarning, match="all tied in site = 'a'"):
        assert not pn.Regression("heading ~ site").fit(table, "map").converged
    rounded = pn.Regression("heading ~ site", resolution=5)
    with pytest.warns(pn.FitWarning, match="only a lower bound"):
        assert not rounded.fit(table, "mle").converged
    with pytest.warns(pn.FitWarning, match="only a lower bound"):
        found = rounded.fit(table, "map").effects("site").loc["a"]
    assert found.direction_low < 89 and found.direction_high > 91


def test_terms_that_put_every_row_in_its_sector_have_no_maximum():
    x = np.linspace(-1, 1, 30)
    table = {"x": x, "angle": (degrees(np.c_[np.ones(30), 2 * x]) / 45).round() * 45}
    with pytest.warns(pn.FitWarning):
        assert not mle("angle ~ x", table, resolution=45).converged


@pytest.mark.parametrize(
    ("formula", "method", "options"),
    [
        ("heading ~ wind * sex", "mle", {"resolution": 10}),
        ("direction(x, y, z) ~ wind + sex", "map", {"covariance": "esag"}),
        ("heading ~ wind + sex + (1 | bird)", "map", {}),
    ],
)
def test_weights_are_repeated_rows(formula, method, options):
    table, regression = BIRDS.assign(seen=BIRDS.index % 4), pn.Regression(formula, "deg", **options)
    weighted = regression.fit(table, method, weights="seen", num_samples=100)
    repeated = regression.fit(table.loc[table.index.repeat(table.seen)], method, num_samples=100)
    assert weighted.bic == pytest.approx(repeated.bic)
    for read in (
        lambda fit: fit.log_prob(table),
        lambda fit: fit.effects("sex"),
        lambda fit: fit.differences("sex"),
    ):
        np.testing.assert_allclose(read(weighted), read(repeated), rtol=3e-3, atol=3e-3)


def test_a_table_of_counts_is_fitted_and_shares_are_reported():
    counts = winds().value_counts().reset_index()
    regression = pn.Regression("wind ~ 1", resolution=45)
    whole = regression.fit(winds(), "mle").log_likelihood
    assert regression.fit(counts, "mle", weights=counts["count"]).log_likelihood == pytest.approx(whole)
    huge = regression.fit(counts, "mle", weights=1e9 * counts["count"])
    assert huge.converged and huge.log_likelihood == pytest.approx(1e9 * whole)
    with pytest.warns(pn.FitWarning, match="weights sum to 1 over"):
        regression.fit(counts, "mle", weights=counts["count"] / 600)


def test_files_and_pickles_keep_the_period_the_resolution_and_the_weights(tmp_path):
    table = BIRDS.assign(hour=(BIRDS.heading / 15).round())
    regression = pickled_copy(pn.Regression("hour ~ wind", unit=np.int64(24), resolution=1))
    fit = regression.fit(table, "mle", weights=1 + table.index % 3, num_samples=20)
    fit.save(tmp_path / "fit.npz")
    for copy in pn.Regression.load(tmp_path / "fit.npz"), pickled_copy(fit):
        assert (copy.unit, copy.resolution, copy.summary()) == (24, 1, fit.summary())
        assert torch.equal(copy.log_prob(table), fit.log_prob(table)) and torch.equal(
            copy.weights, fit.weights
        )
    model = pickled_copy(fit.model)
    assert model.sector == fit.model.sector and model(table[:3]).shape == (3, 2)


def test_the_posterior_of_winds_in_two_sectors_is_that_of_quadrature():
    table = {"wind": [0, 45], "hours": [60, 140]}
    with pytest.warns(pn.FitWarning, match="only a lower bound"):
        fit = pn.Regression("wind ~ 1", unit="deg", resolution=45).fit(table, weights="hours")
    length, angle = np.linspace(2, 60, 300)[:, None], np.radians(np.linspace(22, 34, 200))
    law = pn.ProjectedNormal(torch.tensor(length[..., None] * np.c_[np.cos(angle), np.sin(angle)]))
    below = pn.angles.cdf(law, np.array([22.5, 67.5, 337.5])[:, None, None], unit="deg").numpy()
    logs = 60 * np.log(below[0] + 1 - below[2] + 1e-300) + 140 * np.log(below[1] - below[0])
    prior = length * np.exp(-((length / fit.model.scale) ** 2) / 2) / (1 + (length * np.pi / 8) ** 2)
    masses = (np.exp(logs - logs.max()) * prior).sum(1)
    ends = fit.effects()[["concentration_low", "concentration_high"]].to_numpy()[0]
    levels = np.interp(ends, length[:, 0], (masses.cumsum() - masses / 2) / masses.sum())
    # A 5% quantile of 400 effective draws has a standard error of 0.011 in level.
    np.testing.assert_allclose(levels, [0.05, 0.95], atol=0.035)


@pytest.mark.parametrize("unit", [180, np.pi, 3.14, 90, 200])
def test_a_unit_for_axes_is_refused_beyond_the_circle(unit):
    for call in (
        lambda: pn.Regression("lat_lon(a, b) ~ 1", unit=unit),
        lambda: pn.Regression("direction(a, b, c) ~ 1", unit=unit),
        lambda: pn.angles.from_lat_lon(0.1, 0.2, unit=unit),
        lambda: pn.angles.to_lat_lon([1.0, 2, 3], unit=unit),
    ):
        with pytest.raises(ValueError, match="axial=True"):
            call()
    with pytest.warns(UserWarning, match="axial=True"):
        pn.Regression("direction(x, y) ~ 1", unit=unit).model(BIRDS[:20])


def test_any_whole_turn_is_a_unit_on_the_sphere():
    in_gradians = BIRDS.assign(lat=BIRDS.lat / 0.9, heading=BIRDS.heading / 0.9)
    model = pn.Regression("lat_lon(lat, heading) ~ 1", unit=400).model(in_gradians)
    torch.testing.assert_close(model.y, pn.normalize(BIRDS[["x", "y", "z"]]))
