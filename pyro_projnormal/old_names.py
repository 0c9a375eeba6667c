"""Where names used to live, so that older pickles open and older imports work.

A pickle names each class by its module. Whoever moves or renames a class that is pickled, or a public name,
points its row here at the new place. A class whose attributes change converts them in ``__setstate__``.
"""

import importlib
import sys
from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec, module_from_spec, spec_from_loader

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
