"""A population posterior as plain data, for files and pickles.

The header has the format's version, the family, the labels, the tuning and how the fit ended. The arrays
are the fitted trials (``responses``, ``codes``), the basis (``products``, ``projection``) and the draws of
each parameter. Version 1 had no counts, tuning, label columns or ``normalize``. Any change needs a new
version, and a reader for the old.
"""

import os
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data import label_from_json, label_to_json, read_archive, write_archive
from ...distributions import (
    ProjectedNormal,
    ProjectedNormalB,
    ProjectedNormalBc,
    ProjectedNormalC,
    ProjectedNormalMultinomial,
)
from .basis import Basis
from .recording import Family, Recording, is_counts
from .stimuli import Circular, Continuous

_KIND, _VERSION = "PopulationPosterior", 2
_FAMILIES: dict[str, Family] = {
    family.__name__: family
    for family in (
        ProjectedNormal,
        ProjectedNormalC,
        ProjectedNormalB,
        ProjectedNormalBc,
        ProjectedNormalMultinomial,
    )
}
_DTYPES = {str(dtype): dtype for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}
# The entries of the header that hold labels.
_LABELLED = ("conditions", "neurons", "columns", "axes")


class Ending(NamedTuple):
    """How a fit ended."""

    method: str
    converged: bool
    steps: int
    message: str


class Contents(NamedTuple):
    """The arguments of ``PopulationPosterior``."""

    family: Family
    recording: Recording
    draws: dict[str, Tensor]
    ending: Ending


def to_plain(contents: Contents) -> dict[str, Any]:
    """The header, with the arrays under ``tensors``. A family of the user's own stays a class."""
    family, recording, draws, ending = contents
    basis, tensors = recording.basis, {"responses": recording.responses, "codes": recording.codes, **draws}
    if basis is not None:
        tensors |= {"products": basis.products, "projection": basis.projection}
    return {
        "version": _VERSION,
        "family": family.__name__ if _FAMILIES.get(family.__name__) is family else family,
        "conditions": recording.conditions,
        "neurons": recording.neurons,
        "columns": recording.columns,
        "normalize": recording.normalize,
        "tuning": basis and [kind and asdict(kind) for kind in basis.tuning],
        "axes": basis and basis.axes,
        "dtype": str(recording.dtype),
        "outcome": ending._asdict(),
        "tensors": tensors,
    }


def from_pickle(state: dict[str, Any]) -> Contents:
    """Read what ``to_plain`` made, or the attributes that a posterior was pickled with before it."""
    if "version" not in state:
        return Contents(state["family"], state["_recording"], state["draws"], state["_outcome"])
    if state["version"] > _VERSION:
        raise ValueError(
            f"This posterior has format version {state['version']}, which is newer than the version "
            f"{_VERSION} that this release reads. Upgrade pyro_projnormal."
        )
    return _assemble(state, state["tensors"])


def save_posterior(path: str | os.PathLike, contents: Contents) -> None:
    """Write an archive."""
    header = to_plain(contents)
    if not isinstance(header["family"], str):
        raise ValueError(
            f"Only the package's own families can be saved, not {contents.family.__name__}. Use pickle."
        )
    version, tensors = header.pop("version"), header.pop("tensors")
    write_archive(
        path, _KIND, version, header | {name: label_to_json(header[name]) for name in _LABELLED}, tensors
    )


def load_posterior(path: str | os.PathLike) -> Contents:
    """Read an archive of this version or an older one."""

    def build(header: dict[str, Any], tensors: dict[str, Tensor]) -> Contents:
        contents = _assemble(
            header | {name: label_from_json(header.get(name)) for name in _LABELLED}, tensors
        )
        _require_consistent(contents)
        return contents

    return read_archive(path, _KIND, _VERSION, build)


def _assemble(header: dict[str, Any], tensors: dict[str, Tensor]) -> Contents:
    draws, basis = dict(tensors), None
    if header.get("tuning"):
        tuning = tuple(
            None if kind is None else (Circular if "period" in kind else Continuous)(**kind)
            for kind in header["tuning"]
        )
        basis = Basis(tuning, header["axes"], draws.pop("products"), draws.pop("projection"))
    neurons, columns = (
        None if header.get(name) is None else list(header[name]) for name in ("neurons", "columns")
    )
    recording = Recording(
        draws.pop("responses"),
        draws.pop("codes"),
        list(header["conditions"]),
        neurons,
        _DTYPES[header["dtype"]],
        columns,
        header.get("normalize", False),
        basis,
    )
    family = _FAMILIES[header["family"]] if isinstance(header["family"], str) else header["family"]
    return Contents(family, recording, draws, Ending(**header["outcome"]))


def _require_consistent(contents: Contents) -> None:
    family, recording, draws, _ = contents
    basis, (trials, n) = recording.basis, recording.responses.shape
    count, size = len(draws["cov_diag"]), recording.drives
    shapes: dict[str, list[tuple[int, ...]]] = {
        "loc" if basis is None else "loc_weights": [(count, size, n)],
        "cov_diag": [(count, n)],
        "cov_factor": [(count, n, draws["cov_factor"].shape[-1])],
    }
    if is_counts(family):
        shapes |= {"log_gain": [(count, size)], "total_dispersion": [(count,)]}
    if getattr(family, "has_B", False):
        shapes["B"] = [(count, n, n), (1, n, n)]
    if getattr(family, "has_c", False):
        shapes["c"] = [(count,)]
    if shapes.keys() != draws.keys():
        raise ValueError(f"it has draws of {sorted(draws)}, not of {sorted(shapes)}")
    tensors = draws | {"responses": recording.responses, "codes": recording.codes}
    shapes |= {"responses": [(trials, len(recording.neurons or range(n)))], "codes": [(trials,)]}
    if basis is not None:
        tensors["projection"], shapes["projection"] = basis.projection, [(size, size)]
    for name, tensor in tensors.items():
        bad = tensor.isinf() if name == "responses" and is_counts(family) else ~tensor.isfinite()
        if tensor.shape not in shapes[name] or bad.any():
            raise ValueError(f"{name} has the wrong shape or is not finite")
