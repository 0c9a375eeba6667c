import decimal

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
import xarray as xr
from astropy.table import QTable, Table
from astropy.utils.masked import Masked

import pyro_projnormal as pn
from pyro_projnormal.data import as_data_frame, as_float, read_angles, read_numbers, read_rows, require_count

TABLE = {"a": [3, 1, 0], "b": [4, 2, 5]}
VALUES = [[3, 4], [1, 2], [0, 5]]
ARRAY = np.array(VALUES)
DOUBLE, SINGLE = torch.float64, torch.float32

UNNAMED = {
    "lists": (VALUES, SINGLE),
    "big-endian": (ARRAY.astype(">f8"), DOUBLE),
    "big-endian single": (ARRAY.astype(">f4"), SINGLE),
    "big-endian integers": (ARRAY.astype(">u2"), SINGLE),
    "long double": (ARRAY.astype(np.longdouble), DOUBLE),
    "objects": (ARRAY.astype(object) * decimal.Decimal(1), SINGLE),
    "reversed": (ARRAY[::-1].astype(float).copy()[::-1], DOUBLE),
    "sparse": (scipy.sparse.csr_matrix(ARRAY.astype(float)), DOUBLE),
    "quantity": (ARRAY * u.Hz, DOUBLE),
    "list of arrays": (list(ARRAY), SINGLE),
    "column of arrays": (pd.Series(list(ARRAY)), SINGLE),
    "polars lists": (pl.Series(ARRAY.astype(float).tolist()), DOUBLE),
    "polars arrays": (pl.Series(ARRAY.astype(float)), DOUBLE),
    "sparse tensor": (torch.tensor(VALUES).to_sparse(), SINGLE),
    "list of tensors": (list(torch.tensor(VALUES)), SINGLE),
    "bare DataArray": (xr.DataArray(ARRAY), SINGLE),
}
NAMED = {
    "pandas": (pd.DataFrame(TABLE), SINGLE),
    "nullable integers": (pd.DataFrame(TABLE, dtype="Int64"), SINGLE),
    "nullable floats": (pd.DataFrame(TABLE, dtype="Float64"), DOUBLE),
    "big-endian pandas": (pd.DataFrame(ARRAY.astype(">f8"), columns=["a", "b"]), DOUBLE),
    "polars": (pl.DataFrame(TABLE).cast(pl.Float64), DOUBLE),
    "lazy polars": (pl.LazyFrame(TABLE), SINGLE),
    "polars struct": (pl.DataFrame(TABLE).to_struct(), SINGLE),
    "dict": (TABLE, SINGLE),
    "records": ([dict(zip("ab", row, strict=True)) for row in VALUES], SINGLE),
    "list of Series": (
        [row[::step] for (_, row), step in zip(pd.DataFrame(TABLE).iterrows(), [1, -1, 1], strict=True)],
        SINGLE,
    ),
    "structured": (np.array(list(map(tuple, VALUES)), dtype=[("a", ">f8"), ("b", "i2")]), DOUBLE),
    "DataArray": (xr.DataArray(ARRAY, {"k": ["a", "b"]}, ("t", "k")), SINGLE),
    "Dataset": (xr.Dataset({name: ("t", values) for name, values in TABLE.items()}), SINGLE),
    "astropy": (Table(TABLE), SINGLE),
    "two units": (QTable({"a": TABLE["a"] * u.m, "b": [400, 200, 500] * u.cm}), DOUBLE),
}


@pytest.mark.parametrize("kind", UNNAMED | NAMED)
def test_every_container_gives_the_same_numbers(kind):
    data, dtype = (UNNAMED | NAMED)[kind]
    rows = read_rows(data)
    assert (rows.values.tolist(), rows.dtype) == (VALUES, dtype)
    assert rows.columns == (["a", "b"] if kind in NAMED else None)
    assert (as_float(data, "x").tolist(), as_float(data, "x").dtype) == (VALUES, dtype)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", UNNAMED | NAMED)
def test_every_container_passes_every_entrance(kind):
    data, lengths = (UNNAMED | NAMED)[kind][0], np.linalg.norm(ARRAY, axis=1, keepdims=True)
    np.testing.assert_allclose(pn.normalize(data), ARRAY / lengths, rtol=1e-6)
    assert pn.ProjectedNormal(data).loc.tolist() == VALUES
    np.testing.assert_allclose(pn.MomentAccumulator().update(data).moments().mean, ARRAY.mean(0))


def test_a_table_of_angles_is_converted_column_by_column():
    table = {"a": [np.pi] * u.rad, "b": [60] * u.arcmin}
    for angles in table, QTable(table):
        np.testing.assert_allclose(read_angles(angles, "angle", "deg"), [[180, 1]])


@pytest.mark.parametrize("value", [0, True, 2.0, "2", None, np.float32(2), torch.tensor(2.5)])
def test_a_count_is_an_integer(value):
    assert [require_count("k", good) for good in (2, np.int8(2), torch.tensor(2))] == [2] * 3
    with pytest.raises(ValueError, match="k must be an integer of at least 1"):
        require_count("k", value)


@pytest.mark.parametrize(
    "data",
    [
        [[1, None]],
        np.ma.masked_equal([[1, -999]], -999),
        list(np.ma.masked_equal([[1, -999]], -999)),
        Masked([[1, 2]] * u.m, mask=[[False, True]]),
        pd.DataFrame({"a": [1], "b": [None]}, dtype="Int64"),
        pd.DataFrame({"a": [True], "b": [None]}, dtype="boolean"),
        pl.DataFrame({"a": [1], "b": pl.Series([None], dtype=pl.Int64)}),
        Table({"a": [1], "b": np.ma.masked_equal([7], 7)}),
    ],
)
def test_every_kind_of_gap_becomes_nan(data):
    for values in as_float(data, "x"), read_rows(data, missing=True).values:
        np.testing.assert_array_equal(values, [[1, np.nan]])
    with pytest.raises(ValueError, match="row 0 of data holds NaN"):
        read_rows(data)


def test_the_callers_memory_is_never_shared():
    array = np.ones((2, 2))
    for data in array, pd.DataFrame(array, copy=False), xr.DataArray(array):
        as_float(data, "x").zero_(), read_numbers(data, "x")[0].zero_()
    assert array.all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pl.DataFrame({"a": [1], "b": ["left"]}), "column 'b' of data is not numeric: row 0 holds 'left'"),
        (pd.DataFrame({"a": [1], "b": pd.to_datetime(["2020"])}), "column 'b' of data is not numeric"),
        (np.ones((2, 2), dtype="m8[ns]"), "column 0 of data is not numeric"),
        (QTable({"a": [1] * u.m, "b": [1] * u.s}), "mixes units: 'a' has m and 'b' has s"),
        ({"a": [1, 2], "b": [1]}, "column 'b' of data has 1 rows, but 'a' has 2"),
        ([{"a": 1, "b": 2}, {"a": 1}], r"row 1 of data has the keys \['a'\]"),
        (Table({"a": [1], "b": [[1, 2]]}), "column 'b' of data holds arrays"),
        ("rows.csv", "not str"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(ValueError, match=message):
        read_rows(data)


def test_any_table_becomes_a_plain_data_frame():
    levels = ["low", "high"]
    columns = {"n": [1, None], "text": ["x", None], "level": ["high", "low"]}
    for table in (
        pd.DataFrame(columns).astype(
            {"n": "Int64", "text": "string", "level": pd.CategoricalDtype(levels, True)}
        ),
        pl.DataFrame(columns, schema_overrides={"level": pl.Enum(levels)}),
    ):
        frame = as_data_frame(table)
        assert frame["n"].dtype == float and frame.isna().to_numpy().tolist() == [[0, 0, 0], [1, 1, 0]]
        assert frame["level"].cat.ordered and frame["level"].cat.codes.tolist() == [1, 0]


def test_a_data_frame_takes_the_units_of_the_fit():
    fitted = as_data_frame(
        QTable({"depth": [1.0] * u.km, "heading": [np.pi] * u.rad}), units={"heading": "deg"}
    )
    later = as_data_frame(QTable({"depth": [500.0] * u.m}), units=fitted.attrs["units"])
    assert [*fitted.iloc[0], *later.iloc[0]] == pytest.approx([1, 180, 0.5])
