import runpy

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
