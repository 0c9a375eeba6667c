"""Writing a file safely, and the archive that fits are saved in.

An archive is a NumPy ``.npz`` file of plain arrays. The one called ``header`` holds UTF-8 JSON, with the
``format``'s name and its ``version``. Reading one runs no code from the file.
"""

import errno
import json
import os
import stat
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
import torch
from torch import Tensor

from .pickling import newer_format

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
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"the folder {target.parent} does not exist. Create it.")
    old = target.stat() if os.path.lexists(target) else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        error = IsADirectoryError if target.is_dir() else OSError
        raise error("it is not an ordinary file. Give the name of a file.")
    # A rename asks nothing of the file that it replaces, and root is allowed to write to any file.
    if old is not None and not (old.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "the file is read-only. Make it writable, or use another name.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    mode = 0o666 if old is None else 0o600  # What replaces a private file is private from its first byte.
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
                with suppress(OSError):  # Only root may give a file away; others can still keep its group.
                    os.chown(partial, owner, old.st_gid)
            os.chmod(partial, stat.S_IMODE(old.st_mode))
        os.replace(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()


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
