"""A recording and a population posterior as plain data, for files and pickles.

The header has the format's version, the family, the labels, the tuning, the coding of the covariates and how
the fit ended. The arrays are the fitted trials (``responses``, ``codes``, ``exposure``, ``covariates_*``),
the basis (``products``, ``projection``), the draws of each parameter, those that a user's noise part saves
(``extra_*``) and the chains' record of each draw (``sample_stats_*``).

Version 3 had none of the last two, no units, and no record of which method ran. Version 2 had no Poisson
counts, contrast, exposure or covariates, and version 1 no counts, tuning, label columns or ``normalize``
either. Any change needs a new version, and a reader for the old.
"""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import NamedTuple

import torch
from torch import Tensor

from ...results import State, Verdict, label_from_json, label_to_json, read_archive, write_archive
from .circuit import Circuit
from .covariates import Covariates
from .parts import FAMILIES, Axes, Family, num_bends
from .recording import Recording
from .stimuli import Circular, Continuous, Contrast, Kind
from .tuning import Basis, Spectrum

VERSION = 4
_KIND = "PopulationPosterior"
_FAMILIES = {family.__name__: family for family in FAMILIES}
# The beginnings of the names of the arrays that are not the package's own parameters.
_EXTRA = "extra_"
_STATS = "sample_stats_"
_DTYPES = {str(dtype): dtype for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}
# The entries of the header that hold labels.
_LABELLED = ("conditions", "neurons", "columns", "axes", "covariate_columns", "covariate_levels")
_COVARIATE_ARRAYS = ("centre", "scale", "values")


class ChainRecord(NamedTuple):
    """How many chains the draws are laid out as, and the sampler's record of each, such as its energy."""

    number: int = 1
    sample_stats: Mapping[str, Tensor] = {}


class Contents(NamedTuple):
    """The arguments of ``PopulationPosterior``. ``extra_axes`` is the ``saved`` of a user's noise part."""

    family: Family
    recording: Recording
    draws: dict[str, Tensor]
    verdict: Verdict
    chains: ChainRecord
    extra_axes: Axes


class OldSetting(NamedTuple):
    """What an unversioned pickle of ``PopulationModel`` holds its recording in."""

    recording: Recording
    spectrum: Spectrum | None
    pinned: bool = False


def recording_to_state(recording: Recording) -> State:
    """The recording as plain data, with its arrays under ``tensors``. The spectrum is left out."""
    basis = recording.basis
    covariates = recording.covariates
    tensors = {"responses": recording.responses, "codes": recording.codes}
    if basis is not None:
        tensors |= {"products": basis.products, "projection": basis.projection}
    if recording.exposure is not None:
        tensors["exposure"] = recording.exposure
    if covariates is not None:
        tensors |= {f"covariates_{name}": getattr(covariates, name) for name in _COVARIATE_ARRAYS}
    return {
        "conditions": recording.conditions,
        "neurons": recording.neurons,
        "columns": recording.columns,
        "normalize": recording.normalize,
        "tuning": basis and [kind and asdict(kind) for kind in basis.tuning],
        "axes": basis and basis.axes,
        "covariate_columns": covariates and covariates.columns,
        "covariate_levels": covariates and covariates.levels,
        "covariate_units": covariates and covariates.units,
        "exposure_unit": recording.exposure_unit,
        "dtype": str(recording.dtype),
        "tensors": tensors,
    }


def recording_from_state(state: State) -> tuple[Recording, dict[str, Tensor]]:
    """The recording, and the arrays that are no part of it."""
    tensors = dict(state["tensors"])
    basis = None
    covariates = None
    if state.get("tuning"):
        tuning = tuple(map(_kind, state["tuning"]))
        basis = Basis(tuning, state["axes"], tensors.pop("products"), tensors.pop("projection"))
    if state.get("covariate_levels"):
        covariates = Covariates(
            _list_or_none(state.get("covariate_columns")),
            [_list_or_none(levels) for levels in state["covariate_levels"]],
            tensors.pop("covariates_centre"),
            tensors.pop("covariates_scale"),
            tensors.pop("covariates_values"),
            state.get("covariate_units"),
        )
    recording = Recording(
        tensors.pop("responses"),
        tensors.pop("codes"),
        list(state["conditions"]),
        _list_or_none(state.get("neurons")),
        _DTYPES[state["dtype"]],
        _list_or_none(state.get("columns")),
        state.get("normalize", False),
        basis,
        exposure=tensors.pop("exposure", None),
        covariates=covariates,
        exposure_unit=state.get("exposure_unit"),
    )
    return recording, tensors


def _list_or_none(items: tuple | list | None) -> list | None:
    """The items as a list, since JSON's labels come back as tuples."""
    if items is None:
        return None
    return list(items)


def _kind(fields: dict | None) -> Kind:
    """The kind of stimulus column that has these fields."""
    if fields is None:
        return None
    if "period" in fields:
        return Circular(**fields)
    if "terms" in fields:
        return Continuous(**fields)
    return Contrast(**fields)


def to_state(contents: Contents) -> State:
    """The posterior as plain data. A family of the user's own stays a class."""
    state = recording_to_state(contents.recording)
    state["family"] = contents.family
    if contents.family in FAMILIES:
        state["family"] = contents.family.__name__
    state["outcome"] = contents.verdict._asdict()
    state["num_chains"] = contents.chains.number
    state["extra_axes"] = dict(contents.extra_axes)
    for name, draws in contents.draws.items():
        state["tensors"][_array_name(name, contents.extra_axes)] = draws
    for name, values in contents.chains.sample_stats.items():
        state["tensors"][_STATS + name] = values
    return state


def _array_name(parameter: str, extra_axes: Axes) -> str:
    """The name that a parameter is stored under. A user's has a prefix, so that it cannot clash."""
    if parameter in extra_axes:
        return _EXTRA + parameter
    return parameter


def from_state(state: State) -> Contents:
    """Read what ``to_state`` made, in this version or an older one."""
    family = state["family"]
    if isinstance(family, str):
        family = _FAMILIES[family]
    recording, arrays = recording_from_state(state)
    draws = {}
    stats = {}
    for name, array in arrays.items():
        if name.startswith(_STATS):
            stats[name.removeprefix(_STATS)] = array
        else:
            draws[name.removeprefix(_EXTRA)] = array
    extra_axes = {name: tuple(axes) for name, axes in state.get("extra_axes", {}).items()}
    chains = ChainRecord(state.get("num_chains", 1), stats)
    return Contents(family, recording, draws, Verdict(**state["outcome"]), chains, extra_axes)


def save(path: str | os.PathLike, contents: Contents) -> None:
    """Write an archive."""
    header = to_state(contents)
    if not isinstance(header["family"], str):
        raise ValueError(
            f"Only the package's own families can be saved, not {contents.family.__name__}. Use pickle."
        )
    tensors = header.pop("tensors")
    write_archive(
        path, _KIND, VERSION, header | {name: label_to_json(header[name]) for name in _LABELLED}, tensors
    )


def load(path: str | os.PathLike) -> Contents:
    """Read an archive of this version or an older one."""

    def build(header: State, tensors: dict[str, Tensor]) -> Contents:
        """The contents of a file that has been read."""
        labels = {name: label_from_json(header.get(name)) for name in _LABELLED}
        contents = from_state(header | labels | {"tensors": tensors})
        _require_consistent(contents)
        return contents

    return read_archive(path, _KIND, VERSION, build)


def _require_consistent(contents: Contents) -> None:
    """Refuse a file whose arrays do not fit together."""
    circuit = Circuit.of_draws(contents.family, contents.draws)
    axes = circuit.saved(contents.recording)
    names = {*axes, *contents.extra_axes}
    if names != contents.draws.keys():
        raise ValueError(f"it has draws of {sorted(contents.draws)}, not of {sorted(names)}")
    shapes = _shapes(contents, axes)
    for name, array in to_state(contents)["tensors"].items():
        bad = ~array.isfinite()
        if name == "responses" and circuit.observation.is_counts:
            bad = array.isinf()
        if array.shape != shapes.get(name, array.shape) or (bad.any() and not name.startswith(_STATS)):
            raise ValueError(f"{name} has the wrong shape or is not finite")


def _shapes(contents: Contents, axes: Axes) -> dict[str, tuple[int, ...]]:
    """The shape that each array of a file should have, given the axes of the package's own parameters."""
    recording = contents.recording
    draws = contents.draws
    count = len(draws["cov_diag"])
    trials, n = recording.responses.shape
    functions = len(recording.conditions)
    if recording.basis is not None:
        functions = len(recording.basis.products)
    width = 0
    if recording.covariates is not None:
        width = len(recording.covariates.source)
    sizes = {
        "neuron": n,
        "other_neuron": n,
        "condition": recording.num_drives,
        "function": recording.num_drives,
        "gain_function": functions,
        "private_shared": 2,
        "private_gain": 2,
        "contrast": len(recording.contrast_axes),
        "bend": num_bends(recording),
        "covariate": width,
    }
    shapes: dict[str, tuple[int, ...]] = {
        "responses": (trials, len(recording.neurons or range(n))),
        "codes": (trials,),
        "exposure": (trials,),
        "projection": (functions, functions),
        "covariates_centre": (width,),
        "covariates_scale": (width,),
        "covariates_values": (trials, width),
    }
    for name, own_axes in axes.items():
        # The recording does not fix the size of every axis: the number of factors, for one.
        found = zip(own_axes, draws[name].shape[1:], strict=True)
        shapes[name] = (count, *(sizes.get(axis, size) for axis, size in found))
    if "B" in draws and len(draws["B"]) == 1:
        shapes["B"] = (1, n, n)
    for name in contents.extra_axes:
        shapes[_EXTRA + name] = (count, *draws[name].shape[1:])
    for name in contents.chains.sample_stats:
        shapes[_STATS + name] = (count,)
    return shapes
