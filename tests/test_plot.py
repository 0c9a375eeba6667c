"""The numbers in each picture, read back from its artists."""

import math
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
import torch
from matplotlib.figure import Figure
from scipy.integrate import trapezoid

import pyro_projnormal as pn

SIGMA, B = torch.tensor([[1.0, 0.5], [0.5, 0.6]]), torch.tensor([[2.0, 0.7], [0.7, 0.6]])
LOC = torch.tensor([1.0, -0.5])


@pytest.fixture
def ax():
    return Figure().subplots()


def cells(ax):
    """The centre, area and colour value of each cell of the mesh."""
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates())
    first, second = corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:]
    area = np.abs(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]) / 2
    return (corners[1:, 1:] + corners[:-1, :-1]) / 2, area, np.asarray(mesh.get_array()).reshape(area.shape)


@pytest.mark.parametrize("length", [0.0, 1.0, 300.0])
@pytest.mark.parametrize("pool", [None, B], ids=["circle", "ellipse"])
def test_curve_and_histogram_stand_on_the_support_at_one_scale(ax, length, pool):
    d = (
        pn.ProjectedNormal(length * LOC, SIGMA)
        if pool is None
        else pn.ProjectedNormalB(length * LOC, SIGMA, B=pool)
    )
    y = d.sample((3000,))
    assert pn.plot.density(d, y, ax=ax) is ax
    base, curve = (line.get_xydata() for line in ax.lines)
    height, expected = np.linalg.norm(curve - base, axis=1), d.log_prob(torch.tensor(base)).exp().numpy()
    scale = expected.max() / height.max()
    np.testing.assert_allclose(scale * height, expected, atol=1e-9)
    assert f"{expected.max():.3g}" in ax.lines[1].get_label()
    arc = np.append(0, np.linalg.norm(np.diff(base, axis=0), axis=1).cumsum())
    bars = np.linalg.norm(ax.patches[1].get_xy()[: len(base)] - base, axis=1)
    assert trapezoid(scale * height, arc) == pytest.approx(1, abs=1e-3)
    assert trapezoid(scale * bars, arc) == pytest.approx(1, abs=0.02)
    assert trapezoid(scale * abs(bars - height), arc) < 0.25
    np.testing.assert_allclose(ax.collections[0].get_offsets(), y)


@pytest.mark.parametrize(
    "d",
    [
        pn.ProjectedNormalC(LOC, SIGMA, c=2.0),
        pn.ProjectedNormalC(100 * LOC, SIGMA, c=2e4),
        pn.ProjectedNormalBc(LOC, SIGMA, B=B, c=0.5),
        pn.ProjectedNormal(torch.tensor([1.0, 0.2, 1.0]), scale=torch.tensor([1.0, 0.5, 2.0])),
        pn.ProjectedNormal(torch.tensor([0.0, 0.0, 500.0])),
        pn.ProjectedNormal(torch.zeros(3), scale=torch.tensor([3.0, 1.0, 1.0])),
    ],
    ids=["disc", "sharp-disc", "ellipse", "sphere", "pole", "axial"],
)
def test_colours_integrate_to_one_on_the_page_and_lie_under_the_data(ax, d):
    y = d.sample((4000,))
    pn.plot.density(d, y, ax=ax)
    centres, area, value = cells(ax)
    assert (area * value).sum() == pytest.approx(1, abs=3e-3)  # On the sphere, only if areas are kept.
    spots = np.asarray(ax.collections[1].get_offsets())
    drawn_mean = (centres * (area * value)[..., None]).sum((0, 1))
    assert (abs(spots.mean(0) - drawn_mean) < 4.5 * spots.std(0) / math.sqrt(len(y))).all()
    for (low, high), coordinate in zip((ax.get_xlim(), ax.get_ylim()), spots.T, strict=True):
        assert low < coordinate.min() and coordinate.max() < high and high - low < 5 * np.ptp(coordinate)


def test_the_globe_has_north_up_and_east_to_the_right(ax):
    d = pn.ProjectedNormal(200 * pn.angles.from_lat_lon(20.0, 100.0, unit="deg"))
    pn.plot.density(d, pn.angles.from_lat_lon([50.0, 20.0], [100.0, 101.0], unit="deg"), ax=ax)
    north, east = ax.collections[1].get_offsets().tolist()
    assert north == pytest.approx([0, 2 * math.sin(math.radians(15))], abs=1e-3)
    assert east == pytest.approx([math.radians(1) * math.cos(math.radians(20)), 0], abs=1e-3)
    assert {"30°N", "90°E"} <= {text.get_text() for text in ax.texts}


def test_a_mixture_in_a_new_figure_leaves_the_random_state_alone():
    components = pn.ProjectedNormal((3 * torch.eye(3)).requires_grad_())
    mixture = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(torch.ones(3)), components
    )
    state = torch.get_rng_state()
    ax = pn.plot.density(mixture)
    plt.close(ax.figure)
    _, area, value = cells(ax)
    assert (area * value).sum() == pytest.approx(1, abs=3e-3) and torch.equal(state, torch.get_rng_state())


def test_moments_are_drawn_in_the_units_that_the_legend_gives(ax):
    d = pn.ProjectedNormalC(torch.randn(5), c=1.0)
    y = d.sample((100,))
    assert pn.plot.moments(d, y.numpy(), ax=ax) is ax
    mean, covariance = d.moments("exact")
    upper = tuple(torch.triu_indices(5, 5, 1))
    expected = {
        "mean": (mean, y.mean(0)),
        "variance": (covariance.diagonal(), y.var(0)),
        "covariance": (covariance[upper], y.T.cov()[upper]),
    }
    for points in ax.collections:
        name, scale = points.get_label().split(" / ")
        np.testing.assert_allclose(
            points.get_offsets().T * float(scale), np.stack(expected.pop(name)), atol=1e-6
        )
    assert not expected


def posterior(conditions, neurons=("a", "b")):
    """Neuron j has mean response N(ij, 1) in condition i, drawn at even quantiles."""

    def mean_response(count):
        noise = torch.tensor(scipy.stats.norm.ppf((np.arange(count) + 0.5) / count))
        return noise[:, None, None] + torch.arange(len(conditions)).outer(torch.arange(len(neurons)))

    return SimpleNamespace(conditions=conditions, neurons=list(neurons), mean_response=mean_response)


def test_numeric_conditions_get_a_line_and_a_band(ax):
    assert pn.plot.tuning_curves(posterior([90, 0, 45.5]), "b", prob=0.8, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 1], [45.5, 2], [90, 0]], atol=1e-9)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert [y[x == 45.5].min(), y[x == 45.5].max()] == pytest.approx(
        scipy.stats.norm.interval(0.8, 2), abs=0.02
    )


def test_other_conditions_get_ticks_and_bars(ax):
    pn.plot.tuning_curves(posterior([("left", 1), ("right", 2)]), np.array([1]), ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["left, 1", "right, 2"]
    assert ax.lines[0].get_label() == "b"
    assert ax.collections[0].get_segments()[1][:, 1] == pytest.approx(
        scipy.stats.norm.interval(0.9, 1), abs=0.03
    )


def test_the_default_neurons_are_the_most_tuned(ax):
    pn.plot.tuning_curves(posterior(["x", "y"], "abcdefgh"), ax=ax)
    assert [line.get_label() for line in ax.lines] == list("cdefgh")


CIRCLE = pn.ProjectedNormal(LOC)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: pn.plot.density(pn.ProjectedNormal(torch.ones(4))), r"n = 4.*pn\.plot\.moments"),
        (lambda: pn.plot.density(pn.ProjectedNormalC(torch.ones(3), c=1.0)), r"pn\.plot\.moments"),
        (lambda: pn.plot.density(CIRCLE.expand((3,))), r"batch_shape \(3,\)"),
        (lambda: pn.plot.density(SimpleNamespace()), r"fit\.distribution"),
        (
            lambda: pn.plot.density(torch.distributions.MultivariateNormal(LOC, SIGMA)),
            "must be a projected normal",
        ),
        (lambda: pn.plot.density(CIRCLE, [10.0, 20.0, 30.0]), r"\(rows, 2\).*pn\.angles"),
        (lambda: pn.plot.density(CIRCLE, [[1, 0], [3, 4]]), r"row 1 of data.*pn\.normalize"),
        (lambda: pn.plot.density(CIRCLE, ax=Figure().add_subplot(projection="3d")), "ordinary axes"),
        (lambda: pn.plot.moments(CIRCLE, [[1, 0], [math.nan, 0]]), "row 1 of data holds NaN"),
        (lambda: pn.plot.moments(CIRCLE, [[1, 0]]), "at least two"),
        (lambda: pn.plot.tuning_curves(posterior([1]), ["z"]), "'z' is unknown"),
        (lambda: pn.plot.tuning_curves(posterior([1]), prob=90), "between 0 and 1"),
        (lambda: pn.plot.tuning_curves(CIRCLE), r"PopulationModel\.fit"),
    ],
)
def test_refusals_leave_no_figure_open(draw, message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        draw()
    assert plt.get_fignums() == before


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        pn.plot.density(CIRCLE)
