"""The file format of a population posterior.

A file is a NumPy ``.npz`` archive of plain arrays. ``header`` holds UTF-8 JSON, with the format's name and
version, the family, the labels and the outcome. ``responses`` and ``codes`` hold the fitted trials, and
each parameter has an array of its draws. Any change needs a new version, and a reader for the old.
"""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...distributions import (
    ProjectedNormal,
    ProjectedNormalB,
    ProjectedNormalBase,
    ProjectedNormalBc,
    ProjectedNormalC,
)
from .inference import Outcome
from .recording import Recording

_FORMAT = "pyro_projnormal.PopulationPosterior"
_VERSION = 1
_FAMILIES = {f.__name__: f for f in (ProjectedNormal, ProjectedNormalC, ProjectedNormalB, ProjectedNormalBc)}
_DTYPES = {str(dtype): dtype for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}


def write(
    path: str | os.PathLike, family: type, recording: Recording, draws: dict[str, Tensor], outcome: Outcome
) -> None:
    """Write beside the target, then rename over it."""
    if _FAMILIES.get(family.__name__) is not family:
        raise ValueError(
            f"Only the four families can be saved, not {family.__name__}. Store posterior.draws."
        )
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "family": family.__name__,
        "conditions": recording.conditions,
        "neurons": recording.neurons,
        "dtype": str(recording.dtype),
        "outcome": outcome._asdict(),
    }
    tensors = {"responses": recording.responses, "codes": recording.codes, **draws}
    arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    arrays["header"] = np.frombuffer(json.dumps(header, default=_plain).encode(), dtype=np.uint8)

    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist. Create it."
        )
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _plain(label: Any) -> Any:
    if isinstance(label, np.number | np.bool_):
        return label.item()
    raise ValueError(
        f"The label {label!r} is a {type(label).__name__}, which cannot be saved. "
        "Fit with labels and column names that are strings, numbers or tuples of those."
    )


def read(path: str | os.PathLike) -> tuple[type[ProjectedNormalBase], Recording, dict[str, Tensor], Outcome]:
    """The arguments of ``PopulationPosterior``."""
    with open(path, "rb") as file:
        try:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            if archive.zip is None or archive.zip.testzip() is not None:
                raise ValueError("a checksum does not match")
            header = json.loads(archive["header"].tobytes())
            if header["format"] != _FORMAT:
                raise ValueError("it holds another format")
            if header["version"] <= _VERSION:
                return _contents(header, archive)
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and json have a dozen ways to say the same thing.
            raise ValueError(
                f"{path} is damaged, or is not a saved PopulationPosterior ({error}). "
                "Restore it from a copy, or fit and save again."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than the version {_VERSION} that "
        "this release reads. Upgrade pyro_projnormal."
    )


def _contents(
    header: dict, archive: Any
) -> tuple[type[ProjectedNormalBase], Recording, dict[str, Tensor], Outcome]:
    family = _FAMILIES[header["family"]]
    names = ["loc", "cov_diag", "cov_factor", *["B"] * family.has_B, *["c"] * family.has_c]
    tensors = {name: torch.from_numpy(archive[name]) for name in ("responses", "codes", *names)}
    conditions = list(_tuples(header["conditions"]))
    neurons = None if header["neurons"] is None else list(_tuples(header["neurons"]))

    count, (trials, n) = len(tensors["loc"]), tensors["responses"].shape
    shapes: dict[str, list[tuple[int, ...]]] = {
        "responses": [(trials, len(neurons or range(n)))],
        "codes": [(trials,)],
        "loc": [(count, len(conditions), n)],
        "cov_diag": [(count, n)],
        "cov_factor": [(count, n, tensors["cov_factor"].shape[-1])],
        "B": [(count, n, n), (1, n, n)],
        "c": [(count,)],
    }
    for name, tensor in tensors.items():
        if tensor.shape not in shapes[name] or not tensor.isfinite().all():
            raise ValueError(f"{name} has the wrong shape or is not finite")
    recording = Recording(
        tensors["responses"], tensors["codes"], conditions, neurons, _DTYPES[header["dtype"]]
    )
    return family, recording, {name: tensors[name] for name in names}, Outcome(**header["outcome"])


def _tuples(value: Any) -> Any:
    """JSON wrote tuples as lists, and a label is never a list."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
