"""Writing a file safely, and the archive that fits are saved in.

An archive is a NumPy ``.npz`` file of plain arrays. The one called ``header`` holds UTF-8 JSON, with the
``format``'s name and its ``version``. Reading one runs no code from the file.

In that JSON a label that is a string, a finite number, a boolean or None stands for itself, and a list for a
tuple. Any other is ``{"kind": ..., "parts": [...]}``, whose parts are labels in turn.
"""

import datetime as dt
import errno
import json
import math
import os
import stat
import sys
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from pathlib import Path, PurePath
from typing import Any, BinaryIO, TypeAlias, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import torch
from torch import Tensor

from ..data import Data, import_extra, is_a, plain_label
from .pickling import newer_format

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
_Result = TypeVar("_Result")


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """Write beside ``path``, then rename over it, so that a failure leaves an older file as it was.

    The new file has the permissions and the group of the old. A symbolic link stays, and its target changes.
    A read-only file is refused, and every ``OSError`` names ``path``.
    """
    try:
        with _replacing(Path(os.path.realpath(path))) as file:
            yield file
    except OSError as error:  # The system's own message would name the temporary file.
        failure = type(error)(f"Cannot save to {os.fspath(path)}: {error.strerror or error}")
        failure.errno = error.errno
        raise failure from error


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    """``replacing`` for a resolved path, with errors that do not yet name it."""
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"the folder {target.parent} does not exist. Create it.")
    old = None
    mode = 0o666
    if os.path.lexists(target):
        old = target.stat()
        _require_replaceable(target, old)
        mode = 0o600  # The old file may be private, so the new one is until it takes the old permissions.
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None and hasattr(os, "chown"):
            for owner in (old.st_uid, -1):
                with suppress(OSError):  # Only root may give a file away; others can still keep its group.
                    os.chown(partial, owner, old.st_gid)
        if old is not None:
            os.chmod(partial, stat.S_IMODE(old.st_mode))
        os.replace(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()


def _require_replaceable(target: Path, status: os.stat_result) -> None:
    """Refuse to replace anything but an ordinary file that may be written to."""
    not_a_file = "it is not an ordinary file. Give the name of a file."
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(not_a_file)
    if not stat.S_ISREG(status.st_mode):
        raise OSError(not_a_file)
    # A rename asks nothing of the file that it replaces, and root is allowed to write to any file.
    if not (status.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "the file is read-only. Make it writable, or use another name.")


def write_archive(
    path: str | os.PathLike, kind: str, version: int, header: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> None:
    """Save an object of the class named ``kind``. Labels in ``header`` go through ``label_to_json`` first."""
    text = json.dumps({"format": f"pyro_projnormal.{kind}", "version": version, **header})
    arrays: dict[str, Any] = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def read_archive(
    path: str | os.PathLike,
    kind: str,
    version: int,
    build: Callable[[dict[str, Any], dict[str, Tensor]], _Result],
) -> _Result:
    """``build(header, tensors)``, for a file of at most this version. If it raises, the file is damaged."""
    with open(path, "rb") as file:
        try:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            if archive.zip is None or archive.zip.testzip() is not None:
                raise ValueError("a checksum does not match")
            header = json.loads(archive["header"].tobytes())
            if header["format"] != f"pyro_projnormal.{kind}":
                raise ValueError(f"it holds another format, {header['format']}")
            if header["version"] <= version:
                return build(header, {n: torch.from_numpy(archive[n]) for n in archive if n != "header"})
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # zipfile, NumPy and json have a dozen ways to say the same thing.
            raise ValueError(
                f"{path} is damaged, or is not a saved {kind} ({error}). "
                "Restore it from a copy, or fit and save again."
            ) from error
    raise newer_format(str(path), header["version"], version)


def label_to_json(label: object) -> Json:
    """A label, or a list of labels, in the types that ``json.dumps`` takes."""
    label = plain_label(label)
    if isinstance(label, Enum) and isinstance(label, int | str | float):
        label = label.value  # The two are equal, and the value needs no class to be read back.
    if label is None or isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    kind, *parts = _take_apart(label)
    return {"kind": kind, "parts": label_to_json(parts)}


def label_from_json(value: Json) -> Hashable:
    """The label that ``label_to_json`` wrote. A list comes back as a tuple."""
    if isinstance(value, list):
        return tuple(map(label_from_json, value))
    if isinstance(value, dict):
        parts: Data = label_from_json(value["parts"])
        return _BUILDERS[str(value["kind"])](*parts)
    return value


def _take_apart(label: Data) -> tuple:
    """The name of a label's kind, then the arguments of that kind's entry in ``_BUILDERS``."""
    if is_a(label, "pandas", "Interval"):
        return "interval", label.left, label.right, label.closed
    if is_a(label, "pandas", "Period"):
        return "period", label.ordinal, label.freqstr
    if is_a(label, "pandas", "Timedelta"):
        return "pandas timedelta", int(label.asm8.view("i8")), label.unit
    if isinstance(label, dt.datetime):
        zone = getattr(label.tzinfo, "key", None)
        if is_a(label, "pandas", "Timestamp"):
            return "timestamp", label.isoformat(), zone
        return "datetime", label.isoformat(), zone
    if isinstance(label, dt.date):
        return "date", label.isoformat()
    if isinstance(label, dt.time):
        return "time", label.isoformat()
    if isinstance(label, dt.timedelta):
        return "timedelta", label.days, label.seconds, label.microseconds
    if isinstance(label, bytes):
        return "bytes", label.hex()
    if isinstance(label, frozenset):
        return "frozenset", *label
    if isinstance(label, Enum):
        return "enum", type(label).__module__, type(label).__qualname__, label.name
    if isinstance(label, PurePath):
        return "path", str(label)
    for kind, cls in _FROM_TEXT.items():
        if isinstance(label, cls):
            return kind, str(label)
    raise ValueError(
        f"The label {label!r} is a {type(label).__name__}, which cannot be read back without running its "
        "code. Use pickle, or fit with labels that are strings, numbers, dates, intervals or tuples of those."
    )


def _pandas() -> Data:
    """The pandas module, or an error that says how to install it."""
    return import_extra("pandas", "pandas", "Reading a file whose labels are pandas objects")


def _datetime(text: str, zone: str | None) -> dt.datetime:
    """A datetime from its ISO text, in the named time zone if it had one."""
    moment = dt.datetime.fromisoformat(text)
    if zone is None:
        return moment
    return moment.astimezone(ZoneInfo(zone))


def _timestamp(text: str, zone: str | None) -> Hashable:
    """A pandas ``Timestamp`` from its ISO text, in the named time zone if it had one."""
    moment = _pandas().Timestamp(text)
    if zone is None:
        return moment
    return moment.tz_convert(zone)


def _member(module: str, qualified_name: str, member: str) -> Enum:
    """A member of an enumeration whose class is already loaded. A file never causes an import."""
    found: Data = sys.modules.get(module)
    for part in qualified_name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    if not (isinstance(found, type) and issubclass(found, Enum)):
        raise ImportError(f"The labels in this file belong to {module}.{qualified_name}. Import that first.")
    return found[member]


# The kinds of label that are stored as their ``str``.
_FROM_TEXT: dict[str, type] = {
    "float": float,
    "complex": complex,
    "decimal": Decimal,
    "fraction": Fraction,
    "uuid": uuid.UUID,
    "path": Path,
}
# For each kind of label, what makes it from its parts.
_BUILDERS: dict[str, Callable[..., Hashable]] = {
    **_FROM_TEXT,
    "interval": lambda left, right, closed: _pandas().Interval(left, right, closed),
    "period": lambda ordinal, frequency: _pandas().Period(ordinal=ordinal, freq=frequency),
    "pandas timedelta": lambda count, unit: _pandas().Timedelta(np.timedelta64(count, unit)),
    "timestamp": _timestamp,
    "datetime": _datetime,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "timedelta": dt.timedelta,
    "bytes": bytes.fromhex,
    "frozenset": lambda *parts: frozenset(parts),
    "enum": _member,
}
