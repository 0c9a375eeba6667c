"""Tables of any library, their names and units, and saving a fit."""

import pickle
import warnings

import arviz
import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pyro
import pytest
import torch
from astropy.table import QTable

import pyro_projnormal as pn

from .cases import BIRDS, mle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FORMULA = "heading ~ wind + species"
ORDER = ["wren", "robin", "tit"]


@pytest.fixture(scope="module")
def usual():
    fit = mle(FORMULA)
    return fit, fit.summary()


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: pl.DataFrame(t.to_dict("list")),
        lambda t: t.to_dict("records"),
        lambda t: t.convert_dtypes(),
        lambda t: t.to_xarray(),
        lambda t: t.set_index(["species", "bird"]),
        lambda t: t.set_index(t.bird.to_numpy())[t.columns[::-1]],
        lambda t: (
            {"heading": t.heading, "wind": t.wind, "species": t.species}
            | {name: t[name].rename_axis("row").sort_values() for name in ("wind", "species")}
            | {"heading": t.heading.rename_axis("row")}
        ),
    ],
    ids=["polars", "records", "nullable", "xarray", "in the index", "repeated index", "shuffled Series"],
)
def test_any_table_gives_the_same_fit_and_predictions(convert, usual):
    (expected, summary), table = usual, convert(BIRDS)
    fit = mle(FORMULA, table)
    torch.testing.assert_close(fit.predict(BIRDS), expected.predict(table))
    assert fit.summary() == summary


@pytest.mark.parametrize(
    "table",
    [
        BIRDS.assign(species=pd.Categorical(BIRDS.species, ["owl", *ORDER], ordered=True)),
        pl.DataFrame(BIRDS.to_dict("list")).cast({"species": pl.Enum(ORDER)}),
    ],
    ids=["pandas", "polars"],
)
def test_categories_keep_their_order_and_are_matched_by_name(table, usual):
    fit = pickle.loads(pickle.dumps(mle(FORMULA, table)))
    assert fit.effects("species").index.tolist() == ORDER
    other = BIRDS.assign(species=pd.Categorical(BIRDS.species, ORDER[::-1]))
    torch.testing.assert_close(fit.predict(other), usual[0].predict(BIRDS), atol=1e-3, rtol=0)


def test_units_are_converted_at_every_call():
    table = QTable(
        {"heading": np.radians(BIRDS.heading.values) * u.rad, "wind": BIRDS.wind.values * u.m / u.s}
    )
    fit, plain = mle("heading ~ wind", table), mle("heading ~ wind")
    expected = plain.predict({"wind": [10.0]})
    torch.testing.assert_close(fit.predict({"wind": [36.0] * u.km / u.h}), expected)
    assert fit.effects(at={"wind": 36 * u.km / u.h})["direction"].item() == pytest.approx(expected.item())
    table["zero"] = np.zeros(len(table)) * u.deg
    assert mle("I(heading - zero) ~ wind", table).aic == pytest.approx(plain.aic)
    mixed = {"x": BIRDS.x.values * u.km, "y": 1000 * BIRDS.y.values * u.m, "wind": BIRDS.wind}
    assert mle("direction(x, y) ~ wind", mixed).aic == pytest.approx(plain.aic)


def test_dates_are_a_covariate(tmp_path):
    table = BIRDS.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(BIRDS.wind, "D").dt.round("s"))
    mle("heading ~ day", table).save(tmp_path / "fit")
    fit, expected = pn.Regression.load(tmp_path / "fit"), mle("heading ~ wind").predict({"wind": [4]}).item()
    assert fit.predict({"day": ["2020-01-05"]}).item() == pytest.approx(expected, abs=1e-3)
    assert fit.effects(at={"day": "2020-01-05"})["direction"].item() == pytest.approx(expected, abs=1e-3)
    with pytest.raises(ValueError, match="held dates in the fit"):
        fit.predict({"day": [4]})


def test_missing_rows_are_counted_and_the_table_is_left_alone():
    table = BIRDS.copy()
    table.loc[[0, 1], "wind"], table.loc[[1, 2], "species"], table.loc[5, "lat"] = np.nan, None, np.nan
    before, state = table.copy(), torch.get_rng_state()
    with pytest.warns(UserWarning, match=r"3 of 200 rows .*2 in 'wind', 2 in 'species'.*dropped") as caught:
        fit = mle(FORMULA, table)
    assert caught[0].filename.endswith("cases.py") and "3 dropped" in fit.summary()
    assert fit.aic == mle(FORMULA, BIRDS[3:]).aic and fit.table.index[0] == 3
    with pytest.warns(UserWarning, match="Their results are NaN"):
        assert fit.predict(table).isnan().tolist() == [True] * 3 + [False] * 197
    assert table.equals(before) and torch.equal(state, torch.get_rng_state()) and not pyro.get_param_store()


@pytest.fixture(scope="module")
def grouped():
    table = BIRDS.set_index("ring " + BIRDS.index.astype(str))[:80]
    regression = pn.Regression("lat_lon(lat, heading) ~ bs(wind, df=4) + (1 | sex/bird)", covariance="esag")
    with warnings.catch_warnings(action="ignore", category=pn.FitWarning):  # Any draws will do.
        return regression.fit(table, num_samples=40, correct=False, max_steps=5)


def test_a_saved_fit_is_the_same_fit(grouped, tmp_path):
    grouped.save(tmp_path / "fit")
    new = BIRDS[:80].assign(bird=BIRDS.bird + 5)
    for loaded in (pn.Regression.load(tmp_path / "fit"), pickle.loads(pickle.dumps(grouped))):
        assert torch.equal(loaded.predict(new), grouped.predict(new))
        assert torch.equal(loaded.log_prob(new[:20]), grouped.log_prob(new[:20]))
        assert loaded.effects("sex").equals(grouped.effects("sex")) and loaded.table.index[7] == "ring 7"


def test_arviz_gets_the_names(grouped):
    data = grouped.to_arviz()
    assert data.posterior["coefficients"].axis.values.tolist() == ["x", "y", "z"]
    assert data.posterior["effects of 1 | sex"]["level of sex"].values.tolist() == ["F", "M"]
    pointwise = data.log_likelihood["y"].sel(row="ring 7")
    assert np.log(np.exp(pointwise).mean()) == pytest.approx(grouped.log_prob(BIRDS[7:8]).item())
    assert len(arviz.summary(data, var_names="coefficients", kind="stats")) == 15


def test_arviz_keeps_the_numbers_of_rows_that_are_dropped_or_repeated():
    table = {"angle": [350, np.nan, 20, 10, 45, 80], "seen": [1, 1, 0, 3, 1, 2]}
    regression = pn.Regression("angle ~ 1", priors=3.0)
    with pytest.warns(UserWarning, match="were dropped|max_steps"):
        fit = regression.fit(table, weights="seen", num_samples=20, correct=False, max_steps=2)
    data = fit.to_arviz()
    assert data.log_likelihood["row"].values.tolist() == [0, 3, 3, 3, 4, 5, 5]
    last = np.exp(data.log_likelihood["y"].sel(row=4)).mean()
    assert np.log(last) == pytest.approx(fit.log_prob({"angle": [45]}).item())
    with pytest.warns(pn.FitWarning, match="max_steps"):
        halves = regression.fit({"angle": [350, 20, 45]}, weights=[1, 1.5, 2], correct=False, max_steps=2)
    with pytest.warns(UserWarning, match="not whole numbers"):
        assert "log_likelihood" not in halves.to_arviz()
