"""The arguments of a call: those that count something, and those that must share one order."""

import operator
from collections.abc import Mapping
from contextlib import suppress
from numbers import Number

from torch import Tensor

from .containers import Data, is_a
from .names import column_names, in_column_order, in_row_order, row_index, vectors_last


def require_count(name: str, value: Data, least: int = 1) -> int:
    """An integer of any type as an ``int``. A bool or a float is refused."""
    with suppress(TypeError):
        if not isinstance(value, bool) and operator.index(value) >= least:
            return int(value)
    raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def in_one_order(arguments: Mapping[str, Data], events: Mapping[str, str]) -> Mapping[str, Data]:
    """The arguments, with their names in the order of the first that has any. The first holds vectors.

    ``events`` gives the last axes of each: "n" for a vector, "nn" or "nk" for a matrix, "" for a number.
    """
    if all(isinstance(value, Tensor | Number | None) for value in arguments.values()):
        return arguments
    first, *others = arguments
    # A factor has its coordinates down the rows. Turned, it is a table of vectors like any other.
    turned = {name for name in others if events[name] == "nk" and _is_labelled_matrix(arguments[name])}
    values = {name: value.T if name in turned else value for name, value in arguments.items()}
    named = [name for name in others if events[name] in ("n", "nn") or name in turned]
    named = [name for name in named if len(column_names(values[name]) or ()) > 1]  # One column broadcasts.
    columns = next(filter(None, (column_names(values[name]) for name in named)), None)
    vectors = values[first] = vectors_last(values[first], columns)
    columns = column_names(vectors) or columns
    index = row_index(vectors) if getattr(vectors, "ndim", 2) == 2 else None
    for name in others:
        value, event = values[name], events[name]
        if name in named:
            value = vectors_last(value, columns) if event == "n" else value
            value = in_column_order(value, columns, name, axes=event.count("n"))
        if getattr(value, "ndim", 0) > len(event):
            value = in_row_order(value, index, name)
        values[name] = value.T if name in turned else value
    return values


def _is_labelled_matrix(value: Data) -> bool:
    return (is_a(value, "pandas", "DataFrame") or is_a(value, "xarray", "DataArray")) and value.ndim == 2
