"""Where names used to live, so that older pickles open and older imports work.

A pickle names each class by its module. Whoever moves or renames a class that is pickled, or a public name,
points its row here at the new place. A class whose attributes change converts them in ``__setstate__``.

A module of an application gets a row only once it is gone. While it exists, it must keep the old name itself,
since it is not loaded with the package.
"""

import importlib
import sys
from functools import partial
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

# Old module, then old name, then where it is now. All are relative to the package.
# A package that is gone needs a row, even an empty one, for its modules to hang from.
MOVED: dict[str, dict[str, str]] = {
    "distributions.constraints": {
        "_Surface": "distributions.constraints.ellipsoid",
        "_Interior": "distributions.constraints.open_ellipsoid",
    },
    "fitting.accumulator": {"MomentAccumulator": "MomentAccumulator"},
    "fitting.fit": {"FitWarning": "FitWarning"},
    "fitting.report": {"Report": "fitting.estimate.Gauge"},
    "fitting.search": {"Outcome": "fitting.descent.SearchResult"},
    "fitting.structures": {"Isotropic": "fitting.structures.ScaledIdentity"},
    "infer.guides": {"MLEGuide": "MLEGuide", "SVIGuide": "SVIGuide"},
    # It was a module of parameters with methods. The parameters are now in a plain module.
    "infer.guides.gaussian": {"Gaussian": "infer.guides.gaussian.PyroModule"},
    "infer.init": {"init_to_moment_match": "init_to_moment_match"},
    "infer.reparam": {"ProjectedNormalReparam": "ProjectedNormalReparam", "reparam": "reparam"},
    "infer.start": {},
    "infer.start.strategy": {"InitStrategy": "InitStrategy", "_Dispersed": "InitStrategy"},
    "infer.start.warm_start": {"WarmStartWarning": "WarmStartWarning"},
    "infer.tracing": {},
    "infer.tracing.isolation": {"Kept": "old_names.unwrapped"},
    "infer.warm_start": {"WarmStartWarning": "WarmStartWarning"},
    "maths.isotropic": {"isotropic_moments": "isotropic_moments"},
    "maths.moments": {"Moments": "Moments"},
    "models.population.basis": {
        "Basis": "models.population.tuning.Basis",
        "Spectrum": "models.population.tuning.Spectrum",
    },
    "models.population.setting": {"Setting": "models.population.storage.OldSetting"},
    "models.population.stimuli": {"Circular": "Circular", "Continuous": "Continuous"},
    "models.regression.expressions": {
        "Call": "formula.expressions.Call",
        "ColumnName": "formula.expressions.ColumnName",
        "Constant": "formula.expressions.Constant",
    },
    "models.regression.formula": {"Formula": "formula.terms.Formula", "GroupTerm": "formula.terms.GroupTerm"},
    "population": {"PopulationModel": "PopulationModel", "PopulationPosterior": "PopulationPosterior"},
    "population.inference": {"Outcome": "results.Verdict"},
    "population.model": {"PopulationModel": "PopulationModel"},
    "population.posterior": {"PopulationPosterior": "PopulationPosterior"},
    "population.recording": {"Recording": "models.population.recording.Recording"},
}
_MOVED_BY_FULL_NAME = {f"{__package__}.{module}": names for module, names in MOVED.items()}


def unwrapped(value: object) -> object:
    """Stands for a class that only held one value, so that its pickles give that value."""
    return value


def _find_moved(old_module: str, name: str) -> object:
    """The object that used to have this name in this module."""
    moved = _MOVED_BY_FULL_NAME[old_module]
    if name not in moved:
        raise AttributeError(f"module {old_module!r} has no attribute {name!r}")
    module, _, attribute = f"{__package__}.{moved[name]}".rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def _forward_moved_names(module: ModuleType) -> None:
    """Make a module look up its moved names where they are now."""
    vars(module)["__getattr__"] = partial(_find_moved, module.__name__)


class _GoneModules(Loader):
    """An importer of stand-ins for this package's modules that are gone. Python asks it last."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """A specification for a module in the table, and None for any other."""
        if name not in _MOVED_BY_FULL_NAME:
            return None
        return ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        """Fill a stand-in with its moved names."""
        vars(module)["__all__"] = list(_MOVED_BY_FULL_NAME[module.__name__])
        _forward_moved_names(module)


def _install() -> None:
    """Forward the moved names of the modules that are loaded, and register the importer for those gone."""
    for name in _MOVED_BY_FULL_NAME:
        if name in sys.modules:
            _forward_moved_names(sys.modules[name])
    sys.meta_path.append(_GoneModules())


_install()
