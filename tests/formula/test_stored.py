"""A stored fit predicts as it did when it was fitted, however its formula would be read today."""

import json
import lzma
import pickle

import numpy as np
import pytest

import pyro_projnormal as pn

from .make_format1 import ARCHIVE, answers, study

pytestmark = pytest.mark.filterwarnings("ignore")
FORMAT_1 = pickle.loads(lzma.decompress(ARCHIVE.read_bytes()))


def assert_answers(fit, expected):
    found = answers(fit)
    assert found["names"] == expected["names"]
    for key in "coefficients", "predict", "log_prob":
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-8, err_msg=key)


@pytest.mark.parametrize("terms", FORMAT_1)
def test_format_1_opens_and_keeps_its_meaning_when_stored_anew(terms, tmp_path):
    entry, path = FORMAT_1[terms], tmp_path / "fit.npz"
    assert_answers(pickle.loads(entry["pickle"]), entry["answers"])
    path.write_bytes(entry["npz"])
    pn.Regression.load(path).save(path)
    assert_answers(pn.Regression.load(path), entry["answers"])


def rewrite(path, old, new):
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    text = json.dumps(json.loads(arrays["header"].tobytes()))
    assert old in text
    np.savez(path, **arrays | {"header": np.frombuffer(text.replace(old, new).encode(), np.uint8)})


def test_loading_does_not_read_the_text_of_the_formula(tmp_path):
    fit = pn.Regression("y ~ ns(x, 2):f + cut(hour, c(-1, 9, Inf))", unit="deg").fit(study(72, 0), "mle")
    fit.save(path := tmp_path / "fit.npz")
    rewrite(path, fit.formula, "no longer a formula")
    assert_answers(pn.Regression.load(path), answers(fit))


def test_a_file_can_call_only_the_listed_functions(tmp_path):
    path = tmp_path / "fit.npz"
    pn.Regression("y ~ sqrt(x)", unit="deg").fit(study(72, 0), "mle").save(path)
    rewrite(path, '"sqrt"', '"open"')
    with pytest.raises(ValueError, match="may not call open"):
        pn.Regression.load(path)
    path.write_bytes(FORMAT_1["(x - 1)"]["npz"])
    rewrite(path, "(x - 1)", "np.save(x)")
    with pytest.raises(ValueError, match="may not call save"):
        pn.Regression.load(path)
