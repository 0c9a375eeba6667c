"""Speaking of a user's data: in error messages, in printed tables and on the axes of ArviZ."""

import os
import sys
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence

from torch import Tensor

from .internals import is_eager


def first_index(mask: Tensor) -> tuple[int, ...]:
    """The index of the first true element."""
    return tuple(mask.nonzero()[0].tolist())


def place(name: str, index: tuple[int, ...], word: str = "row") -> str:
    """'row 3 of name', or just the name where there are no batch dimensions."""
    if not index:
        return name
    return f"{word} {index[0] if len(index) == 1 else index} of {name}"


def refuse_rows(bad: Tensor, name: str, fault: str) -> None:
    """Raise a ``ValueError`` that names the first bad row, wherever values can be read."""
    if is_eager() and bad.any():
        raise ValueError(f"{place(name, first_index(bad))} {fault}")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the package the call is."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def few(items: Iterable[object], limit: int = 10) -> str:
    """A list for a message, cut short if it is long."""
    items = list(items)
    if len(items) <= limit:
        return repr(items)
    return f"{repr(items[:limit])[:-1]}, and {len(items) - limit} more]"


def format_table(
    columns: Mapping[str, Sequence[object]], max_rows: int | None = None, right: Collection[str] = ()
) -> list[str]:
    """The lines of a table, from its columns by title. Those named in ``right`` are set flush right.

    The first column's length is the number of rows. The others need only reach ``max_rows``.
    """
    padded = []
    for title, values in columns.items():
        cells = [title, *map(str, values[:max_rows])]
        width = max(map(len, cells))
        padded.append([cell.rjust(width) if title in right else cell.ljust(width) for cell in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    more = len(next(iter(columns.values()))) - (len(lines) - 1)
    return [*lines, f"... and {more} more"] if more else lines


def as_coordinates(labels: Sequence[Hashable]) -> list[Hashable]:
    """Labels for an axis of ArviZ: as they are if they are all of one simple type, and as text otherwise."""
    kinds = {type(label) for label in labels}
    simple = len(kinds) == 1 and kinds <= {str, int, float, bool}
    return [label if simple else str(label) for label in labels]
