import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

from .reading import TUTORIALS


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    torch.set_default_dtype(torch.float32)
    plt.close("all")


@pytest.fixture
def tutorial(capsys, monkeypatch):
    """Run a tutorial by name, check that it drew its picture, and return what it printed."""

    def run(name, *arguments):
        path = str(TUTORIALS / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [path, *arguments])
        runpy.run_path(path, run_name="__main__")
        assert Path(f"output/{name}.png").stat().st_size > 5000
        return capsys.readouterr().out

    return run
