"""The README, the manual and the tutorials run, and say what is so."""

import inspect
import re
import runpy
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
def test_a_page_runs_and_its_links_hold(page, quick_normalization, few_draws):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})


def test_the_api_reference_is_complete_and_current():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert text == runpy.run_path(str(ROOT / "docs/make_api.py"))["page"](), "Run `make docs`."
    assert all(f"### `pn.{name}`" in text for name in pn.__all__)
    assert all(inspect.getdoc(getattr(pn, name)) for name in pn.__all__)
