"""The numbers in the polar and quantile plots, read back from their artists."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy.integrate import trapezoid

import pyro_projnormal as pn

from ..models.test_mixture import TURTLES


@pytest.fixture
def ax():
    return Figure().add_subplot(polar=True)


@pytest.mark.parametrize("length", [0.0, 2.0, 20.0])
def test_petals_and_curve_enclose_the_same_area(ax, length):
    d = pn.ProjectedNormal(length * torch.tensor([-0.6, 0.8]))
    assert pn.plot.density(d, d.sample((5000,)), ax=ax) is ax
    angle, radius = ax.lines[0].get_xydata().T
    centres, heights, widths = np.array([(b.get_x(), b.get_height(), b.get_width()) for b in ax.patches]).T
    assert (heights**2).sum() == pytest.approx(1) and trapezoid(radius**2, angle) == pytest.approx(
        widths[0], rel=1e-3
    )
    expected = (pn.angles.cdf(d, centres + widths, unit="rad") - pn.angles.cdf(d, centres, unit="rad")) % 1
    np.testing.assert_allclose(heights**2, expected, atol=4.5 * math.sqrt(expected.max() / 5000))
    rings = [float(label.get_text().rstrip("%")) / 100 for label in ax.get_yticklabels()]
    np.testing.assert_allclose(np.square(ax.get_yticks()), rings)


def test_a_compass_has_north_up_and_east_to_the_right(ax):
    pn.plot.polar(data=[0, 90, 90], unit="deg", compass=True, bins=4, ax=ax)
    centre, north, east = ax.transData.transform([(0, 0), (0, 0.5), (math.pi / 2, 0.5)])
    assert np.sign((north - centre).round(6)).tolist() == [0, 1] and np.sign(
        (east - centre).round(6)
    ).tolist() == [1, 0]
    assert [bar.get_height() ** 2 for bar in ax.patches] == pytest.approx([1 / 3, 2 / 3, 0, 0])
    assert [label.get_text() for label in ax.get_xticklabels()][:3] == ["N", "45°", "E"]


def test_rounded_angles_on_the_edges_of_petals_leave_no_comb(ax):
    pn.plot.polar(data=np.arange(0, 360, 10), unit="deg", bins=18, ax=ax)
    assert {round(bar.get_height() ** 2 * 36) for bar in ax.patches} == {2}


def test_the_components_of_a_mixture_add_up_and_ticks_can_be_radians(ax):
    pn.plot.polar(pn.fit_mixture(TURTLES, 2), unit="rad", ax=ax)
    whole, first, second = (line.get_ydata() ** 2 for line in ax.lines)
    np.testing.assert_allclose(whole, first + second)
    assert [label.get_text() for label in ax.get_xticklabels()][:5] == ["0", "π/4", "π/2", "3π/4", "π"]


def test_a_fit_s_names_order_the_data_and_label_the_axes():
    table = pd.DataFrame(TURTLES.numpy(), columns=["north", "east"])
    ax = pn.plot.density(pn.fit_mixture(table, 2), table[["east", "north"]], ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("north", "east")
    np.testing.assert_allclose(ax.collections[0].get_offsets(), TURTLES)


def test_opposite_components_are_both_clear_of_the_rim_of_the_globe():
    components = pn.ProjectedNormal(torch.tensor([[0.0, 0, 9], [0, 0, -9]]))
    d = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(torch.tensor([3.0, 1])), components
    )
    ax = pn.plot.density(d, ax=Figure().subplots())
    peaks = [math.hypot(*text.xy) for text in ax.texts if text.get_text() in ("0", "1")]
    assert peaks == pytest.approx([2**0.5] * 2, abs=0.05)


def test_the_quantile_plot_shows_the_cdf_from_opposite_loc():
    y = pn.angles.from_angle(torch.tensor([-90.0, 0, 45]).double(), unit="deg")
    d = pn.ProjectedNormal(torch.tensor([1e-9, 0]).double())
    ax = pn.plot.quantiles(d, y, ax=Figure().subplots())
    np.testing.assert_allclose(
        ax.lines[1].get_xydata(), [[1 / 6, 1 / 4], [1 / 2, 1 / 2], [5 / 6, 5 / 8]], atol=1e-8
    )


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: pn.plot.polar(), "needs a distribution"),
        (lambda: pn.plot.polar(data=[10, 20, 30]), "needs unit"),
        (lambda: pn.plot.polar(data=[10, math.nan], unit="deg"), "row 1 of data is missing"),
        (lambda: pn.plot.polar(pn.ProjectedNormal(torch.ones(3))), "n = 3"),
        (lambda: pn.plot.polar(data=TURTLES, ax=Figure().subplots()), "polar axes"),
        (lambda: pn.plot.quantiles(pn.ProjectedNormal(torch.ones(2))), "a fit and its data"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


@pytest.mark.parametrize(
    ("unit", "labels"), [(24, ["0", "3", "6"]), (180, ["0°", "22.5°", "45°"]), (365.25, ["0", "50", "100"])]
)
def test_a_turn_of_any_length_fills_the_circle(ax, unit, labels):
    pn.plot.polar(data=[unit / 4, unit * 1.25], unit=unit, compass=True, bins=4, ax=ax)
    assert [bar.get_height() for bar in ax.patches] == [0, 1, 0, 0]
    assert [label.get_text() for label in ax.get_xticklabels()][:3] == labels
    assert ax.get_xticks()[2] == pytest.approx(math.tau * float(labels[2].strip("°")) / unit)


@pytest.mark.parametrize("points", [8, 16, 24, 32])
def test_the_points_of_a_compass_leave_no_comb(ax, points):
    pn.plot.polar(data=np.arange(50 * points) * 360 / points, unit="deg", ax=ax)
    assert np.ptp([bar.get_height() for bar in ax.patches]) < 1e-12


def test_names_of_columns_are_not_read_as_formulas():
    table = pd.DataFrame(TURTLES.numpy(), columns=["$1_$5", "$^$"])
    ax = pn.plot.density(pn.ProjectedNormal(torch.ones(2)), table, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel().replace("\\", "") == "$1_$5"


def test_axes_in_radians_are_marked_in_fractions_of_pi():
    ax = pn.plot.polar(data=[0.1, 0.4, 3.0], unit=math.pi, bins=72)
    assert [label.get_text() for label in ax.get_xticklabels()][:4] == ["0", "π/8", "π/4", "3π/8"]
    assert ax.get_xlabel() == "rings: share per π/72"
