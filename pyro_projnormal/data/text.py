"""Errors and warnings that point to a row of the user's data, or to their line of code."""

import contextlib
import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Sequence

from torch import Tensor

from .internals import is_eager


def first_index(mask: Tensor) -> tuple[int, ...]:
    """The index of the first true element."""
    return tuple(mask.nonzero()[0].tolist())


def name_row(name: str, index: tuple[int, ...], word: str = "row") -> str:
    """'row 3 of name', or just the name where there are no batch dimensions."""
    if not index:
        return name
    if len(index) == 1:
        return f"{word} {index[0]} of {name}"
    return f"{word} {index} of {name}"


def column_name(names: Sequence[Hashable] | None, position: int) -> str:
    """What a message calls a column: its name if it has one, and otherwise its position."""
    if names is None:
        return str(position)
    return repr(names[position])


def refuse_rows(bad: Tensor, name: str, fault: str) -> None:
    """Raise a ``ValueError`` that names the first bad row, wherever values can be read."""
    if is_eager() and bad.any():
        raise ValueError(f"{name_row(name, first_index(bad))} {fault}")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the package the call is."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe()
    level = 1
    # The package's context managers and decorators run under frames of contextlib.
    while frame.f_back is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def few(items: Iterable[object], limit: int = 10) -> str:
    """A list for a message, cut short if it is long."""
    items = list(items)
    if len(items) <= limit:
        return repr(items)
    return f"{repr(items[:limit])[:-1]}, and {len(items) - limit} more]"
