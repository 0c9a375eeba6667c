"""The tutorials that forecast and map in a user's own model beat their baselines on held-out rows."""

import re
from functools import partial

import pyro_projnormal as pn


def numbers(start, text):
    """The numbers after the colon, on the line that has this start."""
    line = re.search(f"^ *{start}.*?:(.*)", text, re.M)[1]
    return [float(number) for number in re.findall(r"-?[\d.]+", line)]


def test_wind_forecast(tutorial):
    printed = tutorial("wind_forecast")
    assert "Converged" in printed
    for lead in 1, 3, 6:
        model, persistence, climatology = numbers(f"{lead} h ahead", printed)
        assert model > persistence > climatology
    model, _, climatology = numbers("24 h ahead", printed)
    assert abs(model - climatology) < 0.05  # By then the chain has forgotten its regime.


def test_direction_map(tutorial, monkeypatch):
    """The variational fit stands in for the chains, which take several times as long."""
    monkeypatch.setattr(pn, "posterior", partial(pn.posterior, correct=False))
    printed = tutorial("direction_map")
    process, constant = numbers("Held-out log density", printed)
    assert process > constant + 1
    process, nearest, constant = numbers("Mean error", printed)
    assert process < nearest < constant
