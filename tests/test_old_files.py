"""What users stored with any release opens whole. The scripts in ``old_files`` wrote the files."""

import importlib
import io
import lzma
import pickle
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pyro
import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal.old_names import MOVED

from .old_files import second_answers, third_answers
from .old_files.answers import GUIDES, answers, of_store

# The files hold objects that NumPy 2 and pandas 3 pickled, which their earlier versions cannot read.
pytest.importorskip("numpy", minversion="2")
pytest.importorskip("pandas", minversion="3")

ARCHIVE = Path(__file__).parent / "old_files" / "first_release.pkl.xz"
ENTRIES = pickle.loads(lzma.decompress(ARCHIVE.read_bytes()))
OBJECTS = [name for name in ENTRIES if name not in GUIDES]
POSTERIORS = [name for name in ENTRIES if "npz" in ENTRIES[name]["files"]]
SECOND_ARCHIVE = ARCHIVE.with_name("second_release.pkl.xz")
SECOND = pickle.loads(lzma.decompress(SECOND_ARCHIVE.read_bytes()))
THIRD_ARCHIVE = ARCHIVE.with_name("third_release.pkl.xz")
THIRD = pickle.loads(lzma.decompress(THIRD_ARCHIVE.read_bytes()))
# A torch file differs from a pickle only in how it holds tensors, so one for each set of questions serves.
FIRST_OF_EACH_KIND = {entry["ask"]: name for name, entry in reversed(THIRD.items())}.values()
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


def assert_same(found, wanted, path=""):
    if isinstance(wanted, dict):
        for key, value in wanted.items():
            assert_same(found[key], value, f"{path}/{key}")
    elif isinstance(wanted, list | tuple):
        assert len(found) == len(wanted), path
        for i, value in enumerate(wanted):
            assert_same(found[i], value, f"{path}/{i}")
    elif isinstance(wanted, torch.Tensor):
        # Standard errors come from differences of gradients, which magnify rounding. A population's
        # predict_proba scores counts in float32.
        rough = wanted.dtype == torch.float32 or "standard_errors" in path or "predict_proba" in path
        rtol, atol = (1e-4, 1e-6) if rough else (1e-8, 1e-10)
        torch.testing.assert_close(
            found, wanted, rtol=rtol, atol=atol, equal_nan=True, msg=lambda text: f"{path}: {text}"
        )
    elif isinstance(wanted, float):
        assert found == pytest.approx(wanted, rel=1e-8, nan_ok=True), path
    elif path.endswith("summary"):  # Its layout is free to change, but none of its figures may go.
        # Each is known to half of its last digit. A population's c has given way to the pool's share.
        figures = {
            float(x): 0.5 * 10 ** Decimal(x).as_tuple().exponent
            for x in re.findall(NUMBER, found)
            if "." in x
        }
        figures = dict.fromkeys(map(float, re.findall(NUMBER, found)), 0) | figures
        for text in re.findall(NUMBER, re.sub(r"(?m)^c = .*", "", wanted)):
            close = (abs(float(text) - x) <= 0.01 * abs(x) + 1e-6 + digit for x, digit in figures.items())
            assert any(close), f"{path}: {text}"
    elif not (wanted == "refused" and isinstance(found, torch.Tensor)):  # A new ability breaks nothing.
        assert found == wanted, path


@pytest.mark.parametrize("name", OBJECTS)
def test_an_old_pickle_gives_the_old_answers(name):
    entry = ENTRIES[name]
    assert_same(answers(pickle.loads(entry["files"]["pickle"]), entry["y"]), entry["answers"])


@pytest.mark.parametrize("name", OBJECTS)
def test_an_old_torch_file_opens_and_can_be_stored_anew(name):
    entry = ENTRIES[name]
    thing = torch.load(io.BytesIO(entry["files"]["torch"]), weights_only=False)
    assert_same(answers(pickle.loads(pickle.dumps(thing)), entry["y"]), entry["answers"])


@pytest.mark.parametrize("name", POSTERIORS)
def test_a_posterior_of_format_1_opens_and_can_be_saved_anew(name, tmp_path):
    entry, path = ENTRIES[name], tmp_path / "posterior.npz"
    path.write_bytes(entry["files"]["npz"])
    for posterior in pn.PopulationPosterior.load(path), pickle.loads(entry["files"]["pickle"]):
        assert_same(answers(posterior, entry["y"]), entry["answers"])
        assert list(posterior.to_arviz().log_likelihood["responses"].shape[-1:]) == [20]
        posterior.save(path)
        assert_same(answers(pn.PopulationPosterior.load(path), entry["y"]), entry["answers"])


@pytest.mark.parametrize("kind", GUIDES)
def test_a_guide_resumes_from_an_old_parameter_store(kind):
    entry = ENTRIES[kind]
    pyro.get_param_store().set_state(torch.load(io.BytesIO(entry["files"]["store"]), weights_only=False))
    assert_same(of_store(kind, entry["y"]), entry["answers"])


def assert_second_answers(thing, name):
    entry = SECOND[name]
    pyro.clear_param_store()
    wanted = entry["answers"]
    if "~ 0 + ns(" in name:  # Its columns have mean 0, so the direction of their average was rounding noise.
        wanted = {key: value for key, value in wanted.items() if key != "effects"}
    assert_same(getattr(second_answers, entry["ask"])(thing, entry["given"]), wanted)


def second(kind="pickle"):
    return [name for name, entry in SECOND.items() if kind in entry["files"]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", second())
def test_a_pickle_of_the_second_release_gives_its_answers_and_can_be_stored_anew(name):
    files = SECOND[name]["files"]
    assert_second_answers(pickle.loads(files["pickle"]), name)
    if "torch" in files:
        thing = torch.load(io.BytesIO(files["torch"]), weights_only=False)
        assert_second_answers(pickle.loads(pickle.dumps(thing)), name)


def private_names(thing):
    """What a new pickle of this takes from the package, but for public names."""
    public = [
        *(getattr(pn, name) for name in pn.__all__),
        pn.PopulationDecoder,
        *vars(pn.constraints).values(),
    ]
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            if module.startswith("pyro_projnormal") and not any(found is known for known in public):
                named.add(f"{module}.{name}")
            return found

    Recorder(io.BytesIO(pickle.dumps(thing))).load()
    return named


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in second() if not name.endswith(" transform")])
def test_a_new_pickle_names_public_classes_only(name):
    """The transforms that ``biject_to`` returns are left out: they are their own class, and hold only B."""
    assert not private_names(pickle.loads(SECOND[name]["files"]["pickle"]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", second("npz"))
def test_an_archive_of_the_second_release_opens_and_can_be_saved_anew(name, tmp_path):
    kind = pn.RegressionFit if name.startswith("RegressionFit") else pn.PopulationPosterior
    (path := tmp_path / "fit.npz").write_bytes(SECOND[name]["files"]["npz"])
    kind.load(path).save(path)
    assert_second_answers(kind.load(path), name)


def third(kind):
    return [name for name, entry in THIRD.items() if kind in entry["files"]]


def assert_third_answers(thing, name):
    entry = THIRD[name]
    ask = getattr(third_answers, entry["ask"], None) or getattr(second_answers, entry["ask"])
    pyro.clear_param_store()
    assert_same(ask(thing, entry["given"]), entry["answers"])


def assert_keys_kept(found, pinned):
    """A saved key or a private field may be renamed or dropped only under a new format version."""
    assert found["version"] >= pinned["version"]
    if found["version"] == pinned["version"]:
        assert not set(pinned["keys"]) - set(found["keys"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", third("pickle"))
def test_a_pickle_of_the_third_release_gives_its_answers_and_keeps_its_keys(name):
    entry = THIRD[name]
    thing = pickle.loads(entry["files"]["pickle"])
    assert_keys_kept(third_answers.pickled_keys(thing), entry["keys"]["pickle"])
    assert_third_answers(thing, name)
    if name in FIRST_OF_EACH_KIND:
        thing = torch.load(io.BytesIO(entry["files"]["torch"]), weights_only=False)
        assert_third_answers(pickle.loads(pickle.dumps(thing)), name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", third("npz"))
def test_an_archive_of_the_third_release_gives_its_answers_and_keeps_its_keys(name, tmp_path):
    entry = THIRD[name]
    kind = type(pickle.loads(entry["files"]["pickle"]))
    path = tmp_path / "fit.npz"
    path.write_bytes(entry["files"]["npz"])
    kind.load(path).save(path)
    assert_keys_kept(third_answers.archived_keys(path.read_bytes()), entry["keys"]["npz"])
    assert_third_answers(kind.load(path), name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in THIRD if not name.endswith(" transform")])
def test_a_new_pickle_of_the_third_releases_objects_names_public_classes_only(name):
    assert not private_names(pickle.loads(THIRD[name]["files"]["pickle"]))


def test_the_columns_of_an_old_accumulator_are_still_known():
    accumulator = pickle.loads(ENTRIES["accumulator"]["files"]["pickle"])
    with pytest.raises(ValueError, match="'z'"):
        accumulator.update({"a": [1.0], "b": [0.0], "z": [0.0]})


def test_a_process_that_has_not_imported_the_package_opens_them():
    """The first name that it meets is in a module that is gone."""
    script = (
        "import lzma, pickle, sys\n"
        "entries = pickle.load(lzma.open(sys.argv[1]))\n"
        "assert 'pyro_projnormal' not in sys.modules\n"
        "for name in sys.argv[2:]:\n"
        "    pickle.loads(entries[name]['files']['pickle'])"
    )
    command = [sys.executable, "-c", script, ARCHIVE, *POSTERIORS, *OBJECTS]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[1])


def test_every_old_name_leads_where_the_table_says():
    for old_module, moved in MOVED.items():
        for name, new in moved.items():
            module, _, attribute = f"pyro_projnormal.{new}".rpartition(".")
            old = getattr(importlib.import_module(f"pyro_projnormal.{old_module}"), name)
            assert old is getattr(importlib.import_module(module), attribute)
    assert pn.population.PopulationModel is pn.PopulationModel
