"""The stereonet puts rows, contours and cones where Lambert's projection has them."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.path import Path

import pyro_projnormal as pn

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def cluster(lat, lon, count=30, length=8):
    return pn.ProjectedNormal(length * pn.angles.from_lat_lon(lat, lon, unit="deg")).sample((count,))


def curves(ax, label):
    return [line.get_xydata() for line in ax.lines if line.get_label() == label]


def area(curve):
    x, y = curve.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize(
    ("hemisphere", "compass", "filled"),
    [("lower", False, False), ("upper", False, True), ("lower", True, True), ("upper", True, False)],
)
def test_a_row_is_placed_by_lamberts_formula(hemisphere, compass, filled):
    y = pn.angles.from_lat_lon([30.0], [20.0], unit="deg")
    ax = pn.plot.density(pn.SphericalUniform(3), y, hemisphere=hemisphere, compass=compass)
    (dots,) = ax.collections
    angle = math.radians(70 if compass else 20)
    expected = math.sqrt(2) * math.sin(math.radians(60) / 2) * np.array([math.cos(angle), math.sin(angle)])
    assert dots.get_offsets()[0].tolist() == pytest.approx(expected)
    assert bool(len(dots.get_facecolors())) == filled and not curves(ax, "_contour")


def test_cones_have_their_area_and_contours_their_mass():
    y = torch.cat([cluster(-50.0, 180.0), cluster(-90.0, 0.0, 10)])
    fit = pn.max_likelihood(y, covariance="isotropic", groups=["a"] * 30 + ["b"] * 10)
    ax = pn.plot.density(fit, y, hemisphere="lower")
    caps = math.pi * (1 - np.cos(fit.direction("rad")["cone"].to_numpy()))
    assert [area(cone) for cone in curves(ax, "_cone")] == pytest.approx(caps, rel=1e-3)
    assert [len(dots.get_offsets()) for dots in ax.collections] == [30, 10]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]
    draws = fit.distribution.sample((4000,))[:, 0]
    places = (draws[:, :2] / (1 - draws[:, 2:]).sqrt()).numpy()
    masses = [Path(contour).contains_points(places).mean() for contour in curves(ax, "_contour")[:2]]
    assert masses == pytest.approx([0.5, 0.95], abs=0.04)
    ax = pn.plot.density(fit, y[:5], groups=["b", "a", "b", "b", "a"], hemisphere="lower")
    assert [len(dots.get_offsets()) for dots in ax.collections] == [2, 3]


def test_a_level_axis_shows_on_both_sides():
    y = cluster(0.0, 0.0)
    y = torch.cat([y, y * torch.tensor([1, 1, -1])])
    ax = pn.plot.density(pn.max_likelihood(y, axial=True), y, hemisphere="lower")
    (dots,) = ax.collections
    assert (dots.get_offsets()[:, 0] > 0).sum() == 30
    assert sorted(round(np.nanmean(cone[:, 0])) for cone in curves(ax, "_cone")) == [-1, 1]


def test_a_rose_of_axes_shows_both_ends():
    angles = [10, 20, 15, 30, 5]
    fit = pn.max_likelihood(pn.angles.from_angle(angles, unit="deg"), axial=True)
    heights = [bar.get_height() for bar in pn.plot.polar(fit, angles, unit="deg", bins=12).patches]
    assert heights[:6] == heights[6:] and sum(np.square(heights)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (3, {"hemisphere": "south"}, "'lower' or 'upper'"),
        (2, {"hemisphere": "lower"}, "n = 3"),
        (3, {"hemisphere": "lower", "unit": "rad"}, "degrees"),
        (3, {"groups": [0]}, "for a stereonet"),
        (3, {"hemisphere": "lower", "data": [[1.0, 0, 0]], "groups": [0]}, "made with groups"),
    ],
)
def test_refusals(n, options, message):
    with pytest.raises(ValueError, match=message):
        pn.plot.density(pn.SphericalUniform(n), **options)
