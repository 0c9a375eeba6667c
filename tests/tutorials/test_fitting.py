import runpy

import pytest

from .reading import TUTORIALS, figure


def test_choosing_a_covariance(tutorial):
    out = tutorial("choosing_a_covariance")
    assert "'full' for the turtles" in out and "std. error" in out


def test_fitting_from_moments(tutorial):
    out = tutorial("fitting_from_moments")
    assert figure("exact: Σ is off by", out) < figure("taylor: Σ is off by", out) / 10


def test_many_machines_runs_on_one(capsys):
    runpy.run_path(str(TUTORIALS / "many_machines.py"))
    assert abs(figure(r"loc\[coast, 2\] +", capsys.readouterr().out) - 0.8) < 0.05


def test_palaeomagnetic_sites(tutorial, tmp_path):
    assert figure("Reversal test:", tutorial("palaeomagnetic_sites")) < 6
    path = tmp_path / "sites.csv"
    normal = "350;50;n\n10;50;N\n0;60;n\n0;40;n\n"
    path.write_text(f"Dir_Dec;dir_inc;dir_polarity\n{normal}170;-45;r\n190;-45;r\n180,0;-45;r\n90;0;t\n")
    assert figure("Reversal test:", tutorial("palaeomagnetic_sites", str(path))) == pytest.approx(5, abs=0.2)
    path.write_text(f"dir_dec;dir_inc;dir_polarity\n{normal}170;-95;r\n")
    with pytest.raises(SystemExit, match=r"Row 5 .*-95"):
        tutorial("palaeomagnetic_sites", str(path))
