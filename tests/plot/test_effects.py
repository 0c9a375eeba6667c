"""The effects plot draws the numbers of its fit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import pyro_projnormal as pn

from ..models.regression.cases import BIRDS, mle


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    order = pd.Categorical(BIRDS.species, ["wren", "robin", "tit"], ordered=True)
    return mle("heading ~ wind * species", BIRDS.assign(species=order))


def texts(labels):
    return [label.get_text() for label in labels]


def test_a_curve_runs_through_north_with_its_rows_beside_it(fit):
    ax, table = pn.plot.effects(fit, "wind"), fit.effects("wind")
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(x, table.index)
    np.testing.assert_allclose(y % 360, table["direction"])
    assert np.ptp(table["direction"].values) > 300 and np.abs(np.diff(y)).max() < 5
    band, rows = ax.collections[0].get_paths()[0].vertices, ax.collections[1].get_offsets()
    assert band[:, 1].max() % 360 == pytest.approx(table["direction_high"].iloc[-1])
    np.testing.assert_allclose(rows[:, 1] % 360, BIRDS.heading, atol=1e-8)
    assert np.abs(rows[:, 1] - np.interp(rows[:, 0], x, y)).max() <= 181
    assert {"315°", "0°", "45°"} <= set(texts(ax.get_yticklabels()))


def test_levels_keep_their_order_and_a_covariate_gets_three_colours(fit):
    ax = pn.plot.effects(fit, "species", "wind", quantity="concentration")
    assert texts(ax.get_xticklabels()) == ["wren", "robin", "tit"]
    for line, wind in zip(ax.lines, texts(ax.get_legend().get_texts()), strict=True):
        expected = fit.effects("species", at={"wind": float(wind)})["concentration"]
        np.testing.assert_allclose(line.get_ydata(), expected)
    assert len(ax.lines) == 3 and len(wind) <= 4


def test_latitude_and_longitude_share_an_axis():
    sphere = mle("lat_lon(lat, heading) ~ wind")
    lat, lon = (line.get_ydata() for line in pn.plot.effects(sphere, "wind").lines)
    expected = pn.angles.to_lat_lon(sphere.predict(sphere.effects("wind").reset_index()), unit="deg")
    np.testing.assert_allclose([lat, lon], torch.stack(expected))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: pn.plot.effects(fit, "wnid"), "Did you mean 'wind'"),
        (lambda fit: pn.plot.effects(fit, "wind", quantity="spread"), "quantity must be one of"),
        (lambda fit: pn.plot.effects(fit, "wind", at={"species": ["tit", "wren"]}), "shows one column"),
        (lambda fit: pn.plot.effects("a fit", "wind"), "must be what Regression.fit returns"),
    ],
)
def test_refusals(fit, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(fit)


def test_a_predictive_band_holds_the_rows(fit):
    band, rows = pn.plot.effects(fit, "wind", predictive=True).collections[1:]
    # Of 200 rows, the share inside has a deviation of 0.02.
    assert band.get_paths()[0].contains_points(rows.get_offsets()).mean() == pytest.approx(0.9, abs=0.07)


@pytest.mark.parametrize(("unit", "ticks"), [(24, {"21", "0", "3"}), (365.25, {"300", "0", "50"})])
def test_ticks_are_round_numbers_of_any_period(unit, ticks):
    ax = pn.plot.effects(
        mle("heading ~ wind", BIRDS.assign(heading=BIRDS.heading * unit / 360), unit=unit), "wind"
    )
    assert ticks <= set(texts(ax.get_yticklabels()))


def test_labels_stay_text():
    names = {"robin": "$1_$5", "tit": "_control", "wren": "$^$"}
    table = BIRDS.replace({"species": names}).rename(columns={"species": "$_$", "heading": "$a^$"})
    fit = mle("`$a^$` ~ wind + `$_$`", table)
    legend = pn.plot.effects(fit, "wind", by="$_$").get_legend()
    assert set(texts(legend.get_texts())) == set(names.values())
    for figure in legend.figure, pn.plot.effects(fit, "$_$").figure:
        figure.draw_without_rendering()


def test_long_tags_keep_their_digits():
    fit = mle("heading ~ factor(tag)", BIRDS.assign(tag=900_118_000_000_001.0 + BIRDS["plot"]))
    tags = [f"90011800000000{k}" for k in (1, 2, 3)]
    assert texts(pn.plot.effects(fit, "tag").get_xticklabels()) == tags and tags[2] in fit.summary()
