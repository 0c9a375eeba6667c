"""Labels as JSON, so that a saved fit can be read without running code from the file.

Strings, finite numbers, booleans and None stand for themselves, and a list for a tuple. Any other label is
``{"kind": ..., "parts": [...]}``, whose parts are labels in turn.
"""

import datetime as dt
import math
import sys
from collections.abc import Callable, Hashable
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from pathlib import Path, PurePath
from typing import TypeAlias
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np

from ..data import Data, import_extra, is_a, plain_label

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"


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
        return "timestamp" if is_a(label, "pandas", "Timestamp") else "datetime", label.isoformat(), zone
    if isinstance(label, dt.date | dt.time):
        return "date" if isinstance(label, dt.date) else "time", label.isoformat()
    if isinstance(label, dt.timedelta):
        return "timedelta", label.days, label.seconds, label.microseconds
    if isinstance(label, bytes):
        return "bytes", label.hex()
    if isinstance(label, frozenset):
        return "frozenset", *label
    if isinstance(label, Enum):
        return "enum", type(label).__module__, type(label).__qualname__, label.name
    for kind, cls in _FROM_TEXT.items():
        if isinstance(label, PurePath if cls is Path else cls):
            return kind, str(label)
    raise ValueError(
        f"The label {label!r} is a {type(label).__name__}, which cannot be read back without running its "
        "code. Use pickle, or fit with labels that are strings, numbers, dates, intervals or tuples of those."
    )


def _pandas() -> Data:
    return import_extra("pandas", "pandas", "Reading a file whose labels are pandas objects")


def _datetime(text: str, zone: str | None) -> dt.datetime:
    moment = dt.datetime.fromisoformat(text)
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))


def _timestamp(text: str, zone: str | None) -> Hashable:
    moment = _pandas().Timestamp(text)
    return moment if zone is None else moment.tz_convert(zone)


def _member(module: str, qualified_name: str, member: str) -> Enum:
    """Only a class that is already loaded is looked up: a file never causes an import."""
    found: Data = sys.modules.get(module)
    for part in qualified_name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    if not (isinstance(found, type) and issubclass(found, Enum)):
        raise ImportError(f"The labels in this file belong to {module}.{qualified_name}. Import that first.")
    return found[member]


_FROM_TEXT: dict[str, type] = {"float": float, "complex": complex, "decimal": Decimal, "fraction": Fraction}
_FROM_TEXT |= {"uuid": UUID, "path": Path}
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
