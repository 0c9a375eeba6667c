"""Importing the package loads its core, and each application when one of its names is used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pyro_projnormal as pn

SCRIPT = """
import pickle, sys, warnings, numpy, pyro, torch, scipy.optimize, scipy.special

def state():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), numpy.geterr(),
            torch.distributions.Distribution._validate_args, pyro.distributions.is_validation_enabled(),
            torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), list(warnings.filters))

before = state()
import pyro_projnormal as pn
assert state() == before

def applications():
    ours = [name.split(".")[1:3] for name in sys.modules if name.startswith("pyro_projnormal.")]
    return {".".join(parts) for parts in ours if parts[0] in ("models", "formula", "plot")}

assert set(pn.__all__) <= set(dir(pn))
pn.ProjectedNormal, pn.moment_match, pn.SVIGuide, pn.posterior
assert not applications(), applications()
assert not {"pandas", "matplotlib", "sklearn", "arviz"} & set(sys.modules)
pn.fit_mixture
assert applications() == {"models", "models.mixture"}, applications()
old = pickle.loads(b"cpyro_projnormal.population.model\\nPopulationModel\\n.")
assert old is pn.PopulationModel
assert callable(pn.plot.density)
assert not {"matplotlib", "pandas", "arviz", "mpmath", "sklearn"} & sys.modules.keys()
"""


def test_importing_loads_only_the_core_changes_no_global_setting_and_needs_no_extra():
    root = Path(pn.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_type_checkers_see_the_names_that_load_later():
    tree = ast.parse(Path(pn.__file__).read_text(encoding="utf-8"))
    (branch,) = (node for node in tree.body if isinstance(node, ast.If))
    declared = {alias.name: node.module for node in branch.body for alias in node.names}
    assert declared == {"plot": None, **pn._LAZY_NAMES}


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'Normalisation'"):
        _ = pn.Normalisation
