"""A recording and a population posterior as plain data, for files and pickles.

The header has the format's version, the family, the labels, the tuning, the coding of the covariates and how
the fit ended. The arrays are the fitted trials (``responses``, ``codes``, ``exposure``, ``covariates_*``),
the basis (``products``, ``projection``) and the draws of each parameter. Version 2 had no Poisson counts,
contrast, exposure or covariates, and version 1 no counts, tuning, label columns or ``normalize`` either. Any
change needs a new version, and a reader for the old.
"""

import os
from dataclasses import asdict
from typing import NamedTuple

import torch
from torch import Tensor

from ... import distributions
from ...results import State, Verdict, label_from_json, label_to_json, read_archive, write_archive
from .covariates import Covariates
from .likelihood import AXES
from .priors import num_bends
from .recording import Family, Recording, is_counts, is_poisson
from .tuning import Basis, Circular, Continuous, Contrast, Kind, Spectrum

_KIND, VERSION = "PopulationPosterior", 3
_FAMILIES: dict[str, Family] = {
    f"ProjectedNormal{suffix}": getattr(distributions, f"ProjectedNormal{suffix}")
    for suffix in ("", "C", "B", "Bc", "Multinomial", "Poisson")
}
_DTYPES = {str(dtype): dtype for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}
# The entries of the header that hold labels.
_LABELLED = ("conditions", "neurons", "columns", "axes", "covariate_columns", "covariate_levels")
_COVARIATE_ARRAYS = ("centre", "scale", "values")


class Contents(NamedTuple):
    """The arguments of ``PopulationPosterior``."""

    family: Family
    recording: Recording
    draws: dict[str, Tensor]
    verdict: Verdict


class OldSetting(NamedTuple):
    """What an unversioned pickle of ``PopulationModel`` holds its recording in."""

    recording: Recording
    spectrum: Spectrum | None
    pinned: bool = False


def recording_to_state(recording: Recording) -> State:
    """The recording as plain data, with its arrays under ``tensors``. The spectrum is left out."""
    basis, covariates = recording.basis, recording.covariates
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
        "dtype": str(recording.dtype),
        "tensors": tensors,
    }


def recording_from_state(state: State) -> tuple[Recording, dict[str, Tensor]]:
    """The recording, and the arrays that are no part of it."""
    tensors, basis, covariates = dict(state["tensors"]), None, None
    neurons, columns, covariate_columns = (
        _list_or_none(state.get(name)) for name in ("neurons", "columns", "covariate_columns")
    )
    if state.get("tuning"):
        tuning = tuple(map(_kind, state["tuning"]))
        basis = Basis(tuning, state["axes"], tensors.pop("products"), tensors.pop("projection"))
    if state.get("covariate_levels"):
        arrays = (tensors.pop(f"covariates_{name}") for name in _COVARIATE_ARRAYS)
        covariates = Covariates(covariate_columns, [*map(_list_or_none, state["covariate_levels"])], *arrays)
    recording = Recording(
        tensors.pop("responses"),
        tensors.pop("codes"),
        list(state["conditions"]),
        neurons,
        _DTYPES[state["dtype"]],
        columns,
        state.get("normalize", False),
        basis,
        exposure=tensors.pop("exposure", None),
        covariates=covariates,
    )
    return recording, tensors


def _list_or_none(items: tuple | list | None) -> list | None:
    return None if items is None else list(items)


def _kind(fields: dict | None) -> Kind:
    if fields is None:
        return None
    return (Circular if "period" in fields else Continuous if "terms" in fields else Contrast)(**fields)


def to_state(contents: Contents) -> State:
    """The posterior as plain data. A family of the user's own stays a class."""
    family, recording, draws, verdict = contents
    state = recording_to_state(recording)
    return state | {
        "family": family.__name__ if _FAMILIES.get(family.__name__) is family else family,
        "outcome": verdict._asdict(),
        "tensors": state["tensors"] | draws,
    }


def from_state(state: State) -> Contents:
    """Read what ``to_state`` made, in this version or an older one."""
    family = _FAMILIES[state["family"]] if isinstance(state["family"], str) else state["family"]
    return Contents(family, *recording_from_state(state), Verdict(**state["outcome"]))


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
        labels = {name: label_from_json(header.get(name)) for name in _LABELLED}
        contents = from_state(header | labels | {"tensors": tensors})
        _require_consistent(contents)
        return contents

    return read_archive(path, _KIND, VERSION, build)


def _parameter_names(family: Family, recording: Recording) -> set[str]:
    names = {"loc" if recording.basis is None else "loc_weights", "cov_diag", "cov_factor"}
    names |= {name for name in ("B", "c") if getattr(family, f"has_{name}", False)}
    if recording.contrast_axes:
        names |= {"own_saturation", "own_offset"} | ({"bends"} if num_bends(recording) else set())
    if recording.covariates is not None:
        names |= {"covariate_weights", "covariate_gain"}
    if is_poisson(family):
        return names | {
            "pool",
            "typical_c",
            "typical_rate",
            "noise_power",
            "drive_exponents",
            "gain_variance",
            "noise_weights",
        }
    return names | {"log_gain", "total_dispersion"} if is_counts(family) else names


def _require_consistent(contents: Contents) -> None:
    """Refuse a file whose arrays do not fit together."""
    family, recording, draws, _ = contents
    if (names := _parameter_names(family, recording)) != draws.keys():
        raise ValueError(f"it has draws of {sorted(draws)}, not of {sorted(names)}")
    basis, covariates, (trials, n) = recording.basis, recording.covariates, recording.responses.shape
    functions = len(recording.conditions if basis is None else basis.products)
    width = 0 if covariates is None else len(covariates.source)
    sizes = {
        **dict.fromkeys(("neuron", "other_neuron"), n),
        **dict.fromkeys(("condition", "function"), recording.num_drives),
        **dict.fromkeys(("private_shared", "private_gain"), 2),
        "gain_function": functions,
        "factor": draws["cov_factor"].shape[-1],
        "contrast": len(recording.contrast_axes),
        "bend": num_bends(recording),
        "noise_function": draws["noise_weights"].shape[1] if "noise_weights" in draws else 0,
        "covariate": width,
    }
    shapes = {
        name: (
            1 if name == "B" and len(draws["B"]) == 1 else len(draws["cov_diag"]),
            *(sizes[axis] for axis in AXES[name]),
        )
        for name in draws
    } | {
        "responses": (trials, len(recording.neurons or range(n))),
        **dict.fromkeys(("codes", "exposure"), (trials,)),
        "projection": (functions, functions),
        **dict.fromkeys(("covariates_centre", "covariates_scale"), (width,)),
        "covariates_values": (trials, width),
    }
    for name, tensor in to_state(contents)["tensors"].items():
        bad = tensor.isinf() if name == "responses" and is_counts(family) else ~tensor.isfinite()
        if tensor.shape != shapes.get(name, tensor.shape) or bad.any():
            raise ValueError(f"{name} has the wrong shape or is not finite")
