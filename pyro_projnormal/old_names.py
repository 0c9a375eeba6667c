"""Where names used to live, so that older pickles open and older imports work.

A pickle names each class by its module. Whoever moves or renames a class that is pickled, or a public name,
points its row here at the new place. A class whose attributes change converts them in ``__setstate__``.
"""

import importlib
import sys
import tomllib
from collections.abc import Mapping
from functools import partial
from importlib.resources import files
from importlib.util import find_spec, module_from_spec, spec_from_loader

# Old module, then old name, then where it is now. All are relative to the package.
MOVED: dict[str, dict[str, str]] = {
    "distributions.constraints": {
        "_Surface": "distributions.constraints.ellipsoid",
        "_Interior": "distributions.constraints.open_ellipsoid",
    },
    "maths.moments": {"Moments": "Moments"},
    "maths.isotropic": {"isotropic_moments": "isotropic_moments"},
    "infer.guides": {"MLEGuide": "MLEGuide", "SVIGuide": "SVIGuide"},
    "infer.init": {"init_to_moment_match": "init_to_moment_match"},
    "infer.reparam": {"ProjectedNormalReparam": "ProjectedNormalReparam", "reparam": "reparam"},
    "infer.warm_start": {"WarmStartWarning": "WarmStartWarning"},
    "population": {"PopulationModel": "PopulationModel", "PopulationPosterior": "PopulationPosterior"},
    "population.inference": {"Outcome": "models.population.storage.Ending"},
    "population.model": {"PopulationModel": "PopulationModel"},
    "population.posterior": {"PopulationPosterior": "PopulationPosterior"},
    "population.recording": {"Recording": "models.population.recording.Recording"},
}

for _table in sorted(files(__package__).joinpath("moved").iterdir(), key=str):
    for _module, _names in tomllib.loads(_table.read_text(encoding="utf-8")).items():
        MOVED.setdefault(_module, {}).update(_names)


def unwrapped(value: object) -> object:
    """Stands for a class that only held one value, so that its pickles give that value."""
    return value


def _find_moved(old_module: str, moved: Mapping[str, str], name: str) -> object:
    if name not in moved:
        raise AttributeError(f"module {old_module!r} has no attribute {name!r}")
    module, _, attribute = f"{__package__}.{moved[name]}".rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def _install() -> None:
    """Give each old module a ``__getattr__`` for its moved names. One that is gone gets an empty stand-in."""
    for relative, moved in sorted(MOVED.items()):
        name = f"{__package__}.{relative}"
        parent, _, child = name.rpartition(".")
        if name in sys.modules or find_spec(name) is not None:
            module = importlib.import_module(name)
        else:
            spec = spec_from_loader(name, loader=None, is_package=True)
            assert spec is not None
            module = sys.modules[name] = module_from_spec(spec)
            vars(module)["__all__"] = list(moved)
            vars(sys.modules[parent]).setdefault(child, module)
        vars(module)["__getattr__"] = partial(_find_moved, name, moved)


_install()
