import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pynapple as nap
import pytest
import torch
import xarray as xr
from astropy.coordinates import Angle
from astropy.table import Column

import pyro_projnormal as pn
from pyro_projnormal.data import in_column_order, merge_levels, read_labels, read_rows, read_weights

FRAME = pd.DataFrame(np.arange(9.0).reshape(3, 3), index=["p", "q", "r"], columns=["a", "b", "c"])


def labels_of(rows, labels, **options):
    found = read_labels(labels, read_rows(rows), **options)
    return [found.levels[code] for code in found.codes]


def test_labels_and_weights_follow_the_index_of_the_rows():
    series = pd.Series([3, 1, 2], index=["r", "p", "q"])
    for column in series, series.to_xarray():
        assert labels_of(FRAME, column) == read_weights(column, read_rows(FRAME)).tolist() == [1, 2, 3]
    assert labels_of(FRAME, {"x": series, "y": series.sort_index()}) == [(1, 1), (2, 2), (3, 3)]


def test_the_levels_of_an_index_are_matched_by_name():
    index = pd.MultiIndex.from_tuples([(0, 1), (1, 0), (1, 1)], names=["day", "trial"])
    assert labels_of(FRAME.set_axis(index), pd.Series([1, 2, 3], index).swaplevel()) == [1, 2, 3]


def test_a_default_index_is_paired_by_position_where_nothing_else_could_be_meant():
    assert labels_of(FRAME, pd.Series([1, 2, 3])) == [1, 2, 3]
    with pytest.warns(UserWarning, match="paired by position") as caught:
        assert labels_of(FRAME.reset_index(drop=True), pd.Series([1, 2, 3], [0, 2, 5])) == [1, 2, 3]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("rows", "labels", "message"),
    [
        ([0, 1, 2], [2, 0, 1], "paired in two ways"),
        ([2, 0, 1], [0, 1, 2], "paired in two ways"),
        (["p", "q", "r"], ["p", "q", "s"], r"lacks the rows \['r'\]"),
        (["p", "p", "r"], ["p", "r", "p"], "repeats a name"),
    ],
)
def test_indexes_that_leave_a_doubt_are_refused(rows, labels, message):
    with pytest.raises(ValueError, match=message):
        labels_of(FRAME.set_axis(rows), pd.Series([1, 2, 3], labels))


def test_columns_are_matched_to_those_of_the_fit():
    assert read_rows(FRAME[["c", "a", "b"]], columns=list("abc")).values.tolist() == FRAME.values.tolist()
    with pytest.raises(ValueError, match=r"lacks the columns \['d'\] and has the unknown columns \['c'\]"):
        read_rows(FRAME, columns=list("abd"))
    with pytest.raises(ValueError, match="has 3 columns, but 2 were fitted"):
        read_rows(FRAME.values, columns=list("ab"))
    assert labels_of(FRAME, pl.DataFrame(FRAME.to_dict("list")), columns=["c", "a"])[0] == (2, 0)


@pytest.mark.parametrize(
    ("dims", "options"),
    [
        (("trial", "k"), {}),
        (("t", "neurons"), {}),
        (("t", "unit_id"), {}),
        (("t", "k"), {"columns": ["a", "b", "c"]}),
        (("t", "k"), {"beside": xr.DataArray([1, 2, 3], dims="t")}),
    ],
)
def test_a_data_array_may_lie_either_way_round(dims, options):
    array = xr.DataArray(FRAME, dims=dims)
    for data in array, array.T:
        rows = read_rows(data, **options)
        assert rows.values.tolist() == FRAME.values.tolist() and list(rows.index) == ["p", "q", "r"]


def test_a_matrix_follows_the_columns():
    matrix = FRAME.set_axis(FRAME.columns)
    shuffled = matrix.loc[["b", "c", "a"], ["b", "c", "a"]]
    for given in (
        shuffled,
        shuffled.iloc[::-1],
        shuffled.reset_index(drop=True),
        pl.DataFrame(shuffled.to_dict("list")),
    ):
        np.testing.assert_array_equal(in_column_order(given, list("abc"), "B", axes=2), matrix)
    np.testing.assert_array_equal(
        in_column_order(pd.DataFrame(matrix.values), list("abc"), "B", axes=2), matrix
    )


def test_ordered_categories_keep_their_order_and_all_else_is_sorted():
    levels, values = ["low", "mid", "high"], ["high", "low", "high"]
    ordered = pd.Categorical(values, levels, ordered=True)
    for column in ordered, pd.Series(ordered), pl.Series(values, dtype=pl.Enum(levels)):
        assert read_labels(column).levels == ["low", "high"]
    assert read_labels(pd.Categorical(values, levels)).levels == ["high", "low"]
    assert read_labels(pd.DataFrame({"k": ordered, "n": [2, 3, 1]})).levels == [
        ("low", 3),
        ("high", 1),
        ("high", 2),
    ]


@pytest.mark.parametrize("dtype", ["M8[ns]", "m8[ns]"])
def test_times_are_the_same_labels_in_every_container(dtype):
    times = (np.array([2, 1]) * 10**9).astype(dtype)
    fitted = read_labels(pd.Series(times)).levels
    for column in times, list(times), xr.DataArray(times), pl.Series(times):
        assert read_labels(column).among(fitted).tolist() == [1, 0]


def test_a_label_is_recognised_in_another_container():
    days = np.array(["2020-01-02", "2020-01-01"], "M8[D]")
    for fitted, later in (
        ([0.2, 0.1], np.float32([0.2, 0.1])),
        (days, pl.Series(days)),
        ([2, 1], {"k": [2, 1]}),
    ):
        assert read_labels(later).among(read_labels(fitted).levels).tolist() == [1, 0]


def test_new_and_missing_labels_are_refused():
    with pytest.raises(ValueError, match="Row 1 has the label 'c', which was not fitted"):
        read_labels(["a", "c"]).among(["a", "b"])
    for column in pl.Series(["a", None]), np.ma.masked_equal([1, 2], 2), pd.array([1, None]):
        with pytest.raises(ValueError, match="row 1 of groups has a missing label"):
            read_labels(column)


@pytest.mark.parametrize("unit", ["deg", "rad"])
@pytest.mark.parametrize(
    "angle", [[90.0] * u.deg, [90.0 * u.deg], [np.pi / 2] * u.rad, Angle(["6h"]), pd.Series([90 * u.deg])]
)
def test_a_quantity_is_converted_from_its_own_unit(angle, unit):
    np.testing.assert_allclose(pn.angles.from_angle(angle, unit=unit), [[0, 1]], atol=1e-7)


def test_a_noted_unit_must_agree():
    for angle in xr.DataArray([90.0], attrs={"units": "degrees_east"}), Column([90.0], unit="deg"):
        np.testing.assert_allclose(pn.angles.from_angle(angle, unit="deg"), [[0, 1]], atol=1e-15)
        with pytest.raises(ValueError, match="marked as being in deg"):
            pn.angles.from_angle(angle, unit="rad")
    with pytest.raises(ValueError, match="is in m, which cannot be converted"):
        pn.angles.from_angle([1.0] * u.m, unit="deg")


def test_the_dimensions_of_latitudes_and_longitudes_broadcast_by_name():
    lat, lon = xr.DataArray([10.0, 20.0], dims="lat"), xr.DataArray([30.0, 40.0], dims="lon")
    grid = pn.angles.from_lat_lon(lat.values[:, None], lon.values, unit="deg")
    assert torch.equal(pn.angles.from_lat_lon(lat, lon, unit="deg"), grid)
    lat, lon = xr.broadcast(lat, lon)
    assert torch.equal(pn.angles.from_lat_lon(lat, lon.T, unit="deg"), grid)


def test_parts_merge_into_the_order_of_the_whole():
    level = pd.Categorical(["high", "low", "high"], ["low", "high"], ordered=True)
    for labels in pd.Series(level), pd.DataFrame({"k": level, "n": [2, 3, 1]}), pd.Series([3, 1, 2]):
        parts = [read_labels(labels[:1]), read_labels([]), read_labels(labels[1:])]
        assert merge_levels(parts, "groups") == read_labels(labels).levels
    with pytest.raises(ValueError, match="different ordered categories"):
        merge_levels([read_labels(level), read_labels(level.reorder_categories(["high", "low"]))], "groups")


def test_pynapple_keeps_its_unit_numbers_and_pairs_by_position():
    time = np.arange(3.0)
    frame = nap.TsdFrame(time, np.arange(9).reshape(3, 3), columns=[7, 3, 12])
    rows = read_rows(frame, columns=[3, 7, 12])
    assert rows.values[0].tolist() == [1, 0, 2] and read_rows(frame).columns == [7, 3, 12]
    levels, codes = read_labels(nap.Tsd(time - 0.2, np.array([45, 0, 45])), rows)
    assert levels == [0, 45] and codes.tolist() == [1, 0, 1]
    assert read_labels(frame, rows).columns == [7, 3, 12]
