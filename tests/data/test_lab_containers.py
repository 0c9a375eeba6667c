"""neo's quantities, pynapple's series and NWB's tables."""

import datetime

import astropy.units as u
import h5py
import neo
import numpy as np
import pandas as pd
import polars as pl
import pynapple as nap
import pynwb
import pytest
import quantities as pq
from astropy.table import Column
from astropy.time import TimeDelta

import pyro_projnormal as pn
from pyro_projnormal.data import as_data_frame, read_durations, read_labels, read_rows

RADIANS = np.array([0.5, 1.0]) * np.pi
MILLISECONDS = np.array([250, 500])


@pytest.mark.parametrize(
    "angles",
    [
        RADIANS * pq.rad,
        list(RADIANS * pq.rad),
        [90 * pq.deg, np.pi * pq.rad],
        pq.Quantity([5400, 10800], "arcmin"),
        pd.Series(RADIANS * pq.rad),
        pd.Series(list(RADIANS * pq.rad)),
        neo.AnalogSignal(RADIANS, units="rad", sampling_rate=pq.Hz),
    ],
)
def test_an_angle_with_neos_unit_is_converted(angles):
    vectors = pn.angles.from_angle(angles, unit="deg")
    np.testing.assert_allclose(vectors.reshape(2, 2), [[0, 1], [-1, 0]], atol=1e-6)


def test_a_unit_that_is_no_angle_is_refused():
    with pytest.raises(ValueError, match="angle is in ms, which cannot be converted to deg"):
        pn.angles.from_angle(MILLISECONDS * pq.ms, unit="deg")


def test_a_table_of_neos_quantities_takes_one_unit():
    table = {"a": [1.0, 2.0] * pq.m, "b": [50.0, 25.0] * pq.cm}
    assert read_rows(table).values.tolist() == [[1, 0.5], [2, 0.25]]
    frame = as_data_frame(table, units={"a": "mm"})
    assert frame["a"].tolist() == [1000, 2000]
    assert frame.attrs["units"] == {"a": "mm", "b": "cm"}


@pytest.mark.parametrize(
    "durations",
    [
        MILLISECONDS * u.ms,
        list(MILLISECONDS * u.ms),
        pq.Quantity(MILLISECONDS, "ms"),
        [250 * pq.ms, 0.5 * pq.s],
        {"window": MILLISECONDS * pq.ms},
        MILLISECONDS.astype("m8[ms]"),
        pd.Series(pd.to_timedelta(MILLISECONDS, "ms")),
        pl.Series(MILLISECONDS.astype("m8[ms]")),
        [datetime.timedelta(seconds=0.25), datetime.timedelta(seconds=0.5)],
        TimeDelta(MILLISECONDS * u.ms),
        neo.Epoch([10, 20] * pq.s, durations=MILLISECONDS * pq.ms),
        nap.IntervalSet([10, 20], [10.25, 20.5]),
    ],
)
def test_durations_come_in_the_unit_that_is_asked_for(durations):
    for unit, wanted in ("s", [0.25, 0.5]), ("ms", [250, 500]):
        values, found = read_durations(durations, "exposure", unit)
        np.testing.assert_allclose(values, wanted)
        assert found == unit


def test_durations_keep_their_own_unit_and_plain_numbers_have_none():
    assert read_durations(MILLISECONDS * pq.ms, "exposure")[1] == "ms"
    assert read_durations(np.timedelta64(250, "ms"), "exposure") == (0.25, "s")
    values, unit = read_durations(MILLISECONDS, "exposure", "s")
    assert values.tolist() == [250, 500]
    assert unit is None
    with pytest.raises(ValueError, match="marked as being in ms"):
        read_durations(Column(MILLISECONDS, unit="ms"), "exposure", "s")


@pytest.fixture(scope="module", params=["in memory", "on disk"])
def nwb_trials(request, tmp_path_factory):
    start = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
    file = pynwb.NWBFile("a session", "id", start)
    for name in "side", "counts":
        file.add_trial_column(name, name)
    for time, side in enumerate(["right", "left", "right"]):
        file.add_trial(float(time), time + 0.5, tags=["x"] * time + ["y"], side=side, counts=[time, 7])
    if request.param == "in memory":
        yield file.trials
        return
    path = tmp_path_factory.mktemp("nwb") / "session.nwb"
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    with pynwb.NWBHDF5IO(path) as io:
        yield io.read().trials


def test_an_nwb_table_and_its_columns_are_read(nwb_trials):
    levels, codes = read_labels(nwb_trials["side"], 3)
    assert levels == ["left", "right"]
    assert codes.tolist() == [1, 0, 1]
    assert read_labels({"side": nwb_trials["side"]}).levels == [("left",), ("right",)]
    assert read_labels(nwb_trials["tags"]).levels[-1] == ("y",)
    assert read_labels(nwb_trials, columns=["side", "stop_time"]).levels[0] == ("left", 1.5)
    assert read_rows(nwb_trials["counts"]).values.tolist() == [[0, 7], [1, 7], [2, 7]]
    assert read_durations(nwb_trials["stop_time"], "exposure")[0].tolist() == [0.5, 1.5, 2.5]
    assert as_data_frame(nwb_trials)["side"].tolist() == ["right", "left", "right"]


def test_text_in_an_hdf5_file_is_text(tmp_path):
    with h5py.File(tmp_path / "trials.h5", "w") as file:
        file["side"] = ["right", "left"]
        assert read_labels(file["side"]).levels == ["left", "right"]
