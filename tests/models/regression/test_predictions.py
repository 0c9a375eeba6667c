"""Predictive draws and intervals, and differences as the mean of the rows' own."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import pyro_projnormal as pn

from .cases import BIRDS, birds, circle_log_density, degrees, mle

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def grouped():
    return pn.Regression("heading ~ wind + (1 | bird)").fit(BIRDS, "map")


def test_an_arc_leaves_its_share_of_the_predictive_density_in_each_tail():
    fit = mle("heading ~ wind", BIRDS[:25])
    rows = pd.DataFrame({"wind": [-10, 4, 30]}, index=list("abc"))
    found = fit.prediction_intervals(rows, prob=0.8)
    assert list(found.columns) == ["direction", "low", "high"] and list(found.index) == list("abc")
    np.testing.assert_allclose(found.direction, fit.predict(rows))
    for wind, (centre, low, high) in zip(rows.wind, found.to_numpy(), strict=True):
        locs = ([1, wind] @ fit.samples["coefficients"].numpy())[:, None]
        for start, end in (centre - 180, low), (high, centre + 180):
            angles = start + (np.arange(500) + 0.5) / 500 * (end - start)
            mass = np.exp(circle_log_density(locs, angles)).mean() * np.radians(end - start)
            assert mass == pytest.approx(0.1, abs=0.008)
    pd.testing.assert_frame_equal(fit.prediction_intervals(rows[1:2], prob=0.8), found[1:2])


@pytest.mark.parametrize("covariance", ["identity", "esag"])
def test_a_cone_holds_its_share_of_the_draws_in_latitude_and_longitude(covariance):
    fit, rows = mle("lat_lon(lat, heading) ~ wind", covariance=covariance), {"wind": [1, 12]}
    found, draws = fit.prediction_intervals(rows), fit.sample(rows, 20_000)
    assert list(found.columns) == ["lat", "lon", "cone"] and draws.shape == (20_000, 2, 2)
    np.testing.assert_allclose(found[["lat", "lon"]], fit.predict(rows, lat_lon=True))
    torch.testing.assert_close(pn.angles.from_lat_lon(found.lat, found.lon, unit="deg"), fit.predict(rows))
    cosines = (pn.angles.from_lat_lon(*draws.unbind(-1), unit="deg") * fit.predict(rows)).sum(-1)
    # Both Monte Carlo errors together have a deviation of 0.004.
    np.testing.assert_allclose(
        (cosines.acos().rad2deg().numpy() < found.cone.values).mean(0), 0.9, atol=0.016
    )


def test_draws_follow_the_law_of_each_row_and_a_new_level_is_shared(grouped):
    rows = pd.DataFrame({"wind": 6.0, "bird": [3, 50, 50, 51, None, None]})
    draws = grouped.sample(rows, 20_000)
    for levels in pn.angles.cdf(grouped.distribution(rows), draws, unit="deg").T:
        assert scipy.stats.kstest(levels, "uniform").pvalue > 1e-4
    correlations = np.corrcoef(draws.deg2rad().sin().T)  # Each has a standard error of 0.007.
    assert correlations[1, 2] > 0.04 and abs(correlations[[1, 4], [3, 5]]).max() < 0.03


def test_a_row_with_a_missing_covariate_gets_nan(grouped):
    rows = {"wind": [1.0, None, 3.0]}
    with pytest.warns(UserWarning, match="missing"):
        assert grouped.sample(rows, 4).isnan().tolist() == [[False, True, False]] * 4
    with pytest.warns(UserWarning, match="missing"):
        assert grouped.prediction_intervals(rows).low.isna().tolist() == [False, True, False]


def test_the_posterior_predicts_another_table():
    fit = pn.Regression("heading ~ wind + (1 | bird)").fit(BIRDS, num_samples=400, correct=False)
    rows = pd.DataFrame({"wind": [0, 20, 6], "bird": [1, 2, 99]})
    y = fit.posterior.predict(rows)["y"]
    assert y.shape == (400, 3, 2) and fit.posterior.predict()["y"].shape == (400, 200, 2)
    for column, other in zip(
        pn.angles.to_angle(y, unit="deg").T % 360, fit.sample(rows, 2000).T, strict=True
    ):
        assert scipy.stats.ks_2samp(column, other).pvalue > 1e-4


def test_a_predictive_band_mixes_the_other_covariates():
    fit = mle("heading ~ wind + species")
    band = fit.effects("species", predictive=True).loc["wren"]
    low, high = band.direction_predictive_low, band.direction_predictive_high
    draws = fit.sample(BIRDS.assign(species="wren"), 200)
    assert ((draws - low) % 360 < high - low).double().mean() == pytest.approx(0.9, abs=0.015)


def downwind(turn):
    rng = np.random.default_rng(0)
    wind, arm = rng.uniform(0, 360, 400), rng.choice(["control", "treated"], 400)
    mean = np.radians(wind + turn * (arm == "treated"))
    x = 5 * np.c_[np.cos(mean), np.sin(mean), np.zeros(400)] + rng.normal(size=(400, 3))
    return pd.DataFrame({"heading": degrees(x), "wind": wind, "arm": arm}).assign(
        **dict(zip("xyz", x.T, strict=True))
    )


@pytest.mark.parametrize("turn", [20, 180])
@pytest.mark.parametrize(("response", "name"), [("heading", "turn"), ("direction(x, y, z)", "angle")])
def test_a_turn_beside_a_circular_covariate(response, name, turn):
    fit = mle(f"{response} ~ arm * (sin(radians(wind)) + cos(radians(wind)))", downwind(turn))
    found = fit.differences("arm", prob=0.99).iloc[0]
    low, high = found[f"{name}_low"], found[f"{name}_high"]
    assert (turn - low) % 360 <= high - low < 15
    assert found.concentration_low < 0 < found.concentration_high
    with pytest.warns(UserWarning, match=r"turns so far with \['wind'\]"):
        fit.effects("arm")
    assert fit.effects("arm", at={"wind": 0}).concentration.min() > 4 and "Caution: The dir" in fit.summary()


def test_a_difference_is_the_mean_of_the_rows_own():
    table = birds(1500)
    fit = mle("heading ~ wind * species + sex", table)
    found = fit.differences("species").loc["tit", "wren"]
    laws = [fit.distribution(table.assign(species=name)) for name in ("tit", "wren")]
    before, after = (torch.view_as_complex(pn.normalize(law.loc)) for law in laws)
    assert found.turn == pytest.approx((after / before).mean().angle().rad2deg().item())
    first, second = (law.moments("exact").mean.norm(dim=-1).mean() for law in laws)
    assert found.resultant_length == pytest.approx((second - first).item(), abs=1e-9)


def test_turns_that_cancel_are_reported():
    table = downwind(0)
    table["heading"] = np.where(
        table.arm == "treated", 2 * table.wind - table.heading, table.heading - table.wind
    )
    with pytest.warns(UserWarning, match="such different amounts"):
        mle(
            "heading ~ arm * (sin(radians(wind)) + cos(radians(wind)))",
            table.assign(heading=table.heading % 360),
        ).differences("arm")


def test_differences_hold_no_tensor_of_draws_by_pairs():
    sizes = set()

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            sizes.add(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    fit = mle("heading ~ wind")
    with Watch():
        assert len(fit.differences("wind", at={"wind": np.linspace(0, 9, 100)})) == 4950
    assert max(sizes) < 200 * 4950 / 2
    with pytest.raises(ValueError, match="at most 1000 values"):
        fit.differences("wind", at={"wind": np.arange(1001)})


@pytest.mark.parametrize("covariance", ["identity", "full"])
def test_the_posterior_of_a_maximum_predicts_at_that_maximum(covariance):
    fit, rows = mle("heading ~ wind", covariance=covariance), {"wind": np.full(2000, 12.0)}
    torch.manual_seed(0)
    found = fit.posterior.predict(rows)
    assert list(found) == ["y"]
    levels = pn.angles.cdf(fit.distribution(rows), pn.angles.to_angle(found["y"][0], unit="rad"), unit="rad")
    assert scipy.stats.kstest(levels, "uniform").pvalue > 1e-4


def test_groups_that_carry_the_direction_are_reported(grouped):
    table = downwind(20).assign(site=lambda table: table.wind // 45)
    fit = pn.Regression("heading ~ arm + (arm | site)").fit(table, "map")
    for read in fit.effects, fit.differences:
        with pytest.warns(UserWarning, match=r"levels of \['site'\] point such different ways"):
            read("arm")
    assert fit.differences("arm", at={"site": 2}).turn.item() == pytest.approx(20, abs=8)
    assert len(grouped.differences("wind")) == 1


def test_a_coordinate_may_be_named_like_the_end_of_an_interval():
    names = {"x": "p_low", "y": "p_mid", "z": "p_high"}
    fit = mle("direction(p_low, p_mid, p_high) ~ wind", BIRDS.rename(columns=names))
    found = fit.prediction_intervals(BIRDS[:2])
    assert list(found.columns) == [*names.values(), "cone"]
    np.testing.assert_allclose(found[[*names.values()]], fit.predict(BIRDS[:2]))
    assert "p low" in fit.summary()


def test_slips_in_asking_for_predictions(grouped):
    with pytest.raises(ValueError, match="num_samples=1,000,000,000,000 for 200 rows needs"):
        grouped.sample(BIRDS, 10**12)
    with pytest.raises(ValueError, match="'bird' of table is not a column"):
        grouped.predict({"wind": [1.0, 2.0], "bird": 3})
