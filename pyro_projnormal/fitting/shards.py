"""Reading one process's part of a table, so that all agree on the columns, the dtype and the labels."""

from dataclasses import replace
from functools import reduce

import torch

from ..data import Data, Labels, Rows, column_order, merge_levels, read_labels, read_rows
from .processes import Processes


def read_own_rows(
    processes: Processes,
    data: Data,
    name: str = "data",
    *,
    row: str = "row",
    column: str = "column",
    beside: Data = None,
    missing: bool = False,
    distinct: bool = False,
) -> Rows:
    """``read_rows``, with the columns in the order of the first process that names them.

    A process may have no rows, so long as one has some.
    """
    rows = None
    with processes.together():
        if processes.size == 1 or not _is_empty(data):
            rows = read_rows(
                data, name, row=row, column=column, beside=beside, missing=missing, distinct=distinct
            )
    if rows is not None and processes.size == 1:
        return rows
    heads = processes.gather(None if rows is None else (rows.values.shape[1], rows.dtype, rows.columns))
    widths = {rank: head[0] for rank, head in enumerate(heads) if head}
    if not widths:
        raise ValueError(f"{name} is empty on every process. Give at least one {row}.")
    if len(set(widths.values())) > 1:
        raise ValueError(f"{name} must have the same {column}s on every process, but by rank has {widths}.")
    dtype = reduce(torch.promote_types, (head[1] for head in heads if head))
    columns = next((head[2] for head in heads if head and head[2] is not None), None)
    if rows is None:
        values = torch.zeros(0, max(widths.values()), dtype=torch.float64)
        rows = Rows(values.to(data.device) if isinstance(data, torch.Tensor) else values, dtype, columns)
    with processes.together():
        order = column_order(rows.columns, columns, name, column)
    return Rows(rows.values if order is None else rows.values[:, order], dtype, columns, rows.index)


def read_own_labels(
    processes: Processes, labels: Data, rows: Rows, name: str = "groups", *, row: str = "row"
) -> Labels | None:
    """``read_labels``, with the levels of every process. None if those that have rows all gave None."""
    own, count = None, len(rows.values)
    with processes.together():
        if labels is not None and (count or not _is_empty(labels)):
            own = read_labels(labels, rows, name, row=row)
    if processes.size == 1:
        return own
    heads = [head for has_rows, head in processes.gather((count, _without_codes(own))) if has_rows]
    named = [head for head in heads if head is not None]
    if not named:
        return None
    if len(named) < len(heads) or len({head.columns is None for head in named}) > 1:
        raise ValueError(f"{name} must be of one kind on every process: None, a column, or a table.")
    with processes.together():
        if own is not None and own.columns != named[0].columns:
            own = read_labels(labels, rows, name, row=row, columns=named[0].columns)
    levels = merge_levels([head for head in processes.gather(_without_codes(own)) if head is not None], name)
    return replace(named[0], levels=levels, codes=named[0].codes if own is None else own.among(levels))


def _is_empty(data: Data) -> bool:
    return (isinstance(data, list | tuple) and not data) or tuple(getattr(data, "shape", ()))[:1] == (0,)


def _without_codes(labels: Labels | None) -> Labels | None:
    """All but the codes, which stay with their rows."""
    return None if labels is None else replace(labels, codes=labels.codes[:0])
