import sys
from pathlib import Path

import pytest

from .reading import TUTORIALS, figure


def test_populations(tutorial):
    out = tutorial("populations")
    assert figure("pooled", out) > figure("normal, separate", out) > figure("Fisher, separate", out)
    assert figure("Decoding:", out) > 50
    assert figure("to within", out) < 15


TABLE = "trial,side,level,a,b\n1,é,0.5,3,4\n2,x,1,0,7\n3,é,1,3,9\n4,x,0.5,6,9\n"


def read(contents, monkeypatch, *options):
    """Run the population tutorial as far as its first fit."""
    Path("in.csv").write_bytes(contents)
    monkeypatch.setattr(sys, "argv", ["populations.py", "in.csv", "side", "level", *options])
    names = {}
    exec((TUTORIALS / "populations.py").read_text(encoding="utf-8").split("# ## A posterior")[0], names)
    return names["rates"].to_dict("list"), list(names["conditions"])


@pytest.mark.parametrize(
    ("contents", "options"),
    [
        (TABLE.encode(), []),
        (TABLE.encode("utf-8-sig"), []),
        (TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), []),
        (("Day 3\n\n" + TABLE.replace(",", " ; ") + ";;;;\n").encode(), []),
        (TABLE.encode("cp1252"), ["--encoding", "cp1252"]),
    ],
)
def test_a_recording_is_read_however_it_was_saved(contents, options, monkeypatch):
    rates, conditions = read(contents, monkeypatch, *options)
    assert rates == {"a": [3, 0, 3, 6], "b": [4, 7, 9, 9]}
    assert conditions == [("é", 0.5), ("x", 1), ("é", 1), ("x", 0.5)]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (TABLE.encode("cp1252"), "--encoding"),
        (TABLE.replace("0,7", "0,n/a").encode(), "Line 3 .*'n/a' under 'b'"),
        (TABLE.replace("2,x", "2,").encode(), "Line 3 .*under 'side'"),
        (TABLE.replace("0,7", "0,7,5").encode(), "Line 3 .*6 cells"),
        (TABLE.replace("side", "hand").encode(), "No line"),
    ],
)
def test_a_doubtful_recording_is_refused(contents, message, monkeypatch):
    with pytest.raises(SystemExit, match=message):
        read(contents, monkeypatch)
