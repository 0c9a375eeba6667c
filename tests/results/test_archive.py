import datetime as dt
import enum
import errno
import json
import os
import stat
import uuid
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_projnormal.data import import_extra
from pyro_projnormal.results import format_table, label_from_json, label_to_json, read_archive, write_archive
from pyro_projnormal.results.archive import replacing

Side = enum.Enum("Side", "left right", module=__name__)


def through_json(label):
    return label_from_json(json.loads(json.dumps(label_to_json(label), allow_nan=False)))


@pytest.mark.parametrize(
    "label",
    [
        pd.Interval(0, 5),
        pd.Interval(-np.inf, 0.5, "left"),
        pd.Interval(pd.Timestamp("2020"), pd.Timestamp("2021")),
        pd.Timestamp("2020-01-01 00:00:00.000000001", tz="Europe/Oslo"),
        pd.Timedelta(1),
        pd.Period("2020Q3"),
        dt.datetime(2020, 6, 1, tzinfo=ZoneInfo("Asia/Tokyo")),
        Decimal("0.10"),
        Fraction(1, 3),
        uuid.UUID(int=7),
        Path("a/b"),
        frozenset([1]),
        Side.right,
    ],
    ids=repr,
)
def test_a_label_comes_back_as_it_was(label):
    found = through_json(label)
    assert (found, type(found), hash(found), str(found)) == (label, type(label), hash(label), str(label))


SCALARS = st.integers() | st.floats(allow_nan=False) | st.text() | st.binary() | st.booleans()


@given(
    st.recursive(
        SCALARS | st.dates() | st.datetimes() | st.times() | st.timedeltas(), lambda s: st.tuples(s, s)
    )
)
def test_nested_labels_come_back(label):
    assert repr(through_json(label)).replace(", fold=1", "") == repr(label).replace(", fold=1", "")


def test_a_file_cannot_name_code_to_run():
    with pytest.raises(ImportError, match="Import that first"):
        label_from_json({"kind": "enum", "parts": ["os", "environ", "HOME"]})
    with pytest.raises(ValueError, match="is a object, which cannot be read back"):
        label_to_json(object())


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o640])
def test_replacing_keeps_permissions_and_links(tmp_path, mode):
    target, link = tmp_path / "fit", tmp_path / "link"
    target.write_bytes(b"old")
    target.chmod(mode)
    link.symlink_to(target)
    with replacing(link) as file:
        assert not os.fstat(file.fileno()).st_mode & 0o077
        file.write(b"new")
    assert link.is_symlink() and target.read_bytes() == b"new" and stat.S_IMODE(target.stat().st_mode) == mode


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    (path := tmp_path / "fit").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def test_an_archive_is_read_only_as_its_own_kind_and_version(tmp_path):
    write_archive(path := tmp_path / "fit", "Thing", 2, {"n": 1}, {"x": torch.ones(2)})
    assert read_archive(path, "Thing", 2, lambda header, tensors: header["n"] + tensors["x"].sum()) == 3
    with pytest.raises(ValueError, match="version 2, which is newer"):
        read_archive(path, "Thing", 1, max)
    with pytest.raises(ValueError, match=r"not a saved Other.*Thing"):
        read_archive(path, "Other", 2, max)


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r'Drawing needs absent, .* pip install "\.\[plot\]"'):
        import_extra("absent.module", "plot", "Drawing")


def test_a_table_is_aligned_and_cut():
    lines = format_table({"name": ["a", "b", "c"], "n": [1, 100]}, max_rows=2, right=["n"])
    assert lines == ["name    n", "a       1", "b     100", "... and 1 more"]


def test_a_read_only_file_is_left_as_it_is(tmp_path):
    (path := tmp_path / "fit.npz").write_bytes(b"old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"fit\.npz: the file is read-only"):
        write_archive(path, "Kind", 1, {}, {})
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("step", ["open", "fsync", "replace"])
def test_a_failure_names_the_users_path_and_no_other(step, tmp_path, monkeypatch):
    def fail(name, *_):
        raise OSError(errno.ENOSPC, "No space left on device", name)

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError) as caught:
        write_archive(tmp_path / "fit.npz", "Kind", 1, {}, {})
    assert str(caught.value) == f"Cannot save to {tmp_path / 'fit.npz'}: No space left on device"
    assert caught.value.errno == errno.ENOSPC and not list(tmp_path.iterdir())
