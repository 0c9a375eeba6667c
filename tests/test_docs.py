"""The README, the manual and the tutorials run, and say what is so."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import pyro_projnormal as pn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    torch.set_default_dtype(torch.float32)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_hold(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})


def test_the_api_reference_is_complete_and_current():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert text == runpy.run_path(str(ROOT / "docs/make_api.py"))["page"](), "Run `make docs`."
    assert all(f"### `pn.{name}`" in text for name in pn.__all__)
    assert all(inspect.getdoc(getattr(pn, name)) for name in pn.__all__)


def figure(pattern, text):
    return float(re.search(pattern + r" *(-?[\d.]+(e-\d+)?)", text)[1])


CLAIMS = {
    "turtles": lambda out: figure("maximum likelihood", out) == -109.47,
    "periwinkles": lambda out: figure("log-likelihood:", out) == -20.60,
    "warm_start": lambda out: figure("warm:", out) < 0.15 < figure("cold:", out),
    "choosing_a_covariance": lambda out: "'full' for the turtles" in out and "std. error" in out,
    "fitting_from_moments": lambda out: (
        figure("exact: Σ is off by", out) < figure("taylor: Σ is off by", out) / 10
    ),
    "populations": lambda out: (
        figure("pooled", out) > figure("normal, separate", out) > figure("Fisher, separate", out)
        and figure("Decoding:", out) > 50
        and figure("to within", out) < 15
    ),
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.stem)
def test_a_tutorial(path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    out = capsys.readouterr().out
    assert CLAIMS[path.stem](out), out
    assert Path(f"output/{path.stem}.png").stat().st_size > 5000


TABLE = "trial,side,level,a,b\n1,é,0.5,3,4\n2,x,1,0,7\n3,é,1,3,9\n4,x,0.5,6,9\n"


def read(contents, monkeypatch, *options):
    """Run the population tutorial as far as its first fit."""
    Path("in.csv").write_bytes(contents)
    monkeypatch.setattr(sys, "argv", ["populations.py", "in.csv", "side", "level", *options])
    names = {}
    exec((ROOT / "tutorials/populations.py").read_text(encoding="utf-8").split("# ## A posterior")[0], names)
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
