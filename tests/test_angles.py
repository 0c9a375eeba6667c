import math

import numpy as np
import pandas as pd
import pytest
import torch
from astropy import units
from hypothesis import given
from hypothesis import strategies as st

import pyro_projnormal as pn
from pyro_projnormal.angles import from_angle, from_lat_lon, to_angle, to_lat_lon
from pyro_projnormal.data import grid_step


def test_the_compass_points_and_the_poles():
    np.testing.assert_allclose(
        from_angle([0, 90, 180, -90], unit="deg"), [[1, 0], [0, 1], [-1, 0], [0, -1]], atol=1e-6
    )
    np.testing.assert_allclose(from_lat_lon([0, 0, 90], [0, 90, 17], unit="deg"), np.eye(3), atol=1e-6)
    np.testing.assert_allclose(from_lat_lon(-1.5708, 0.0, unit="rad"), [0, 0, -1], atol=1e-5)


@given(st.floats(-89, 89), st.floats(-179, 179), st.sampled_from([("deg", 1.0), ("rad", math.pi / 180)]))
def test_round_trips_at_any_length(lat, lon, units):
    unit, factor = units
    lat, lon = np.array(lat * factor), np.array(lon * factor)
    np.testing.assert_allclose(
        to_lat_lon(3 * from_lat_lon(lat, lon, unit=unit), unit=unit), [lat, lon], atol=1e-11
    )
    np.testing.assert_allclose(to_angle(3 * from_angle(lon, unit=unit), unit=unit), lon, atol=1e-11)


def test_a_full_turn_changes_no_score():
    d = pn.ProjectedNormal(torch.tensor([1.0, 2.0]), scale=torch.tensor([0.5, 2.0]))
    degrees = torch.arange(0.0, 360.0, 7.5)
    scores = d.log_prob(from_angle(degrees, unit="deg"))
    for turns in (-1, 1, 1000):
        assert torch.equal(d.log_prob(from_angle(degrees + 360 * turns, unit="deg")), scores)
    torch.testing.assert_close(
        d.log_prob(from_angle(degrees.double().deg2rad() + math.tau, unit="rad")).float(), scores
    )


def test_inputs_keep_their_precision_and_their_gaps():
    y = from_angle(pd.Series([30.0, None]), unit="deg")
    assert y.dtype == torch.float64 and y[0, 1].item() == pytest.approx(0.5, rel=1e-15) and y[1].isnan().all()
    lat, lon = to_lat_lon(from_lat_lon(np.array([10.1, 20.2]), 33.3, unit="deg"), unit="deg")
    assert lat.tolist() + lon.tolist() == pytest.approx([10.1, 20.2, 33.3, 33.3], rel=1e-14)


def test_conversions_differentiate_under_vmap():
    def there_and_back(angle):
        return to_lat_lon(from_lat_lon(angle, 5.0, unit="deg"), unit="deg")[0]

    torch.testing.assert_close(
        torch.func.vmap(torch.func.grad(there_and_back))(torch.tensor([-40.0, 10])), torch.ones(2)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_angle(1.0, unit="degrees"), "'deg' or 'rad'"),
        (lambda: from_angle([0, math.inf], unit="deg"), "row 1 of angle is infinite"),
        (lambda: from_angle(["north"], unit="deg"), "angle must be"),
        (
            lambda: from_lat_lon([10, 120], [0, 0], unit="deg"),
            "row 1 of lat is beyond the pole.*before lon",
        ),
        (lambda: from_lat_lon(45, 0, unit="rad"), "Check `unit`"),
        (lambda: from_lat_lon([1, 2], [1, 2, 3], unit="deg"), r"lat \(2,\) and lon \(3,\)"),
        (lambda: to_angle([1, 0, 0], unit="deg"), r"\(\.\.\., 2\)"),
        (lambda: to_lat_lon([[1, 0, 0], [0, 0, 0]], unit="deg"), "row 1 of y is all zeros"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_unit_has_no_default():
    with pytest.raises(TypeError, match="unit"):
        from_angle(1.0)


@given(st.floats(0.5, 1e5), st.floats(-0.49, 0.49), st.integers(-3, 3))
def test_a_number_is_the_length_of_a_turn(period, share, turns):
    y = from_angle(np.array((share + turns) * period), unit=period)
    np.testing.assert_allclose(y, [math.cos(math.tau * share), math.sin(math.tau * share)], atol=1e-12)
    assert to_angle(y, unit=period) == pytest.approx(share * period, abs=1e-12 * period)


def test_an_axis_has_no_head_and_the_cdf_takes_hours():
    assert torch.equal(*from_angle([37, 217], unit=np.int64(180)))
    d = pn.ProjectedNormal(torch.tensor([1.0, 2.0]))
    torch.testing.assert_close(pn.angles.cdf(d, [6, 24], unit=24), pn.angles.cdf(d, [90, 360], unit="deg"))


def test_a_period_is_in_the_unit_that_a_quantity_carries():
    np.testing.assert_allclose(from_angle([6.0] * units.hourangle, unit=24), [[0, 1]], atol=1e-12)
    np.testing.assert_allclose(from_angle([45.0] * units.deg, unit=180), [[0, 1]], atol=1e-12)
    for value, period in ([1.0] * units.rad, 180), ([90.0] * units.deg, 24):
        with pytest.raises(ValueError, match=f"a turn is {period} long"):
            from_angle(value, unit=period)


@pytest.mark.parametrize("unit", [0, -24, True, math.nan, math.inf, "24", None])
def test_a_turn_has_a_positive_length(unit):
    with pytest.raises(ValueError, match="length of one turn"):
        from_angle(1.0, unit=unit)


@pytest.mark.parametrize(
    ("angles", "turn", "step"),
    [
        ([0, 23, 45, 68, 338, 360, 0, 23, 45], 360, 22.5),
        ([-10, 0, 0, 10, 350, 10, 30], 360, 10),
        ([1, 8, 8, 15, 358, 351, 15, 1], 365.25, 7),
        ([90, 90, 135, 90, 135], 360, 45),
        ([12.3, 47.1, 201.9], 360, None),
        (np.random.default_rng(0).uniform(0, 24, 50), 24, None),
    ],
)
def test_the_grid_of_rounded_angles_is_found(angles, turn, step):
    assert grid_step(torch.tensor(angles), turn) == (step and pytest.approx(step, rel=0.01))
