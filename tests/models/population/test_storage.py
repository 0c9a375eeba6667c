"""Saving and loading a posterior."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_projnormal as pn

# Written by the release that introduced each format version. They must open for ever: never remake one.
VERSION_1 = Path(__file__).with_name("posterior_v1.npz")
VERSION_2 = Path(__file__).with_name("posterior_v2.npz")


@pytest.mark.parametrize("fit", ["fitted", "fitted_rates", "fitted_counts", "fitted_gratings"])
def test_a_round_trip_changes_nothing(fit, request, tmp_path):
    _, responses, labels, posterior = request.getfixturevalue(fit)
    posterior.save(tmp_path / "fit.anything")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.anything"]
    pickled, scores = pickle.dumps(posterior), posterior.log_prob(responses[:9], labels[:9])
    for loaded in pn.PopulationPosterior.load(str(tmp_path / "fit.anything")), pickle.loads(pickled):
        for name in "family", "conditions", "neurons", "columns", "tuning", "message":
            assert getattr(loaded, name) == getattr(posterior, name)
        assert torch.equal(loaded.log_prob(responses[:9], labels[:9]), scores)
        assert torch.equal(loaded.mean_response(2), posterior.mean_response(2))
    assert pickled.count(b"pyro_projnormal") == 1  # The class itself. All else is plain data.


def test_format_version_1_opens():
    posterior = pn.PopulationPosterior.load(VERSION_1)
    assert posterior.family is pn.ProjectedNormalBc and posterior.method == "svi"
    assert posterior.conditions == [("é", 1), ("é", 2)] and posterior.neurons == ["a", "b", "c"]
    assert posterior.predict([[20, 5, 10], [5, 20, 10]]) == posterior.conditions
    assert posterior.to_arviz().log_likelihood["responses"].shape == (1, 5, 12)


def test_format_version_2_opens():
    posterior = pn.PopulationPosterior.load(VERSION_2)
    assert posterior.family is pn.ProjectedNormalMultinomial and posterior.columns == [
        "angle",
        "level",
        "eye",
    ]
    assert posterior.tuning == (pn.Circular(180, 2), pn.Continuous(2), None)
    new = [(10.0, 0.3, "left"), (100.0, 0.8, "right")]
    assert posterior.predict([[20, 2, np.nan], [2, 20, 9]], new) == new
    # What the release that wrote it answered, at stimuli that it had not seen.
    assert posterior.mean_response(1, new).flatten().tolist() == pytest.approx(
        [14.8242, 6.223375, 6.110776, 5.989606, 12.04928, 5.338025], rel=1e-5
    )


def test_a_failed_save_leaves_the_old_file(fitted, tmp_path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="No space"):
        fitted[-1].save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_damage_is_refused_or_harmless(place, cut, tmp_path_factory):
    contents, path = bytearray(VERSION_1.read_bytes()), tmp_path_factory.mktemp("damage") / "fit"
    index = int(place * len(contents))
    contents[index] ^= 0xFF
    path.write_bytes(contents[:index] if cut else contents)
    try:
        loaded = pn.PopulationPosterior.load(path)
    except ValueError as error:
        assert "damaged" in str(error)
    else:  # The byte was one that the archive does not use, such as a date.
        assert not cut
        torch.testing.assert_close(loaded.draws, pn.PopulationPosterior.load(VERSION_1).draws, rtol=0, atol=0)


def rewritten(path, **changes):
    np.savez(path, **{**np.load(VERSION_1), **changes})
    return path


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    header = json.loads(np.load(VERSION_1)["header"].tobytes()) | {"version": 5}
    path = rewritten(tmp_path / "fit.npz", header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    with pytest.raises(ValueError, match=r"version 5.*Upgrade"):
        pn.PopulationPosterior.load(path)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickled_code_is_not_run(tmp_path):
    payload = Touch(tmp_path / "ran")
    (tmp_path / "bare").write_bytes(pickle.dumps(payload))
    for path in (tmp_path / "bare", rewritten(tmp_path / "fit.npz", loc=np.array([payload]))):
        with pytest.raises(ValueError, match="damaged, or is not"):
            pn.PopulationPosterior.load(path)
    assert not payload.path.exists()
