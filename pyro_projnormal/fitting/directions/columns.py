"""Tables of estimates with intervals, as a fit and a regression both give them.

An estimate called ``lat`` has its interval in the columns ``lat_low`` and ``lat_high``.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ...data import Data, decoded, import_extra
from ...results import format_interval, format_table

if TYPE_CHECKING:
    from pandas import DataFrame

TableColumns = dict[str, Tensor]


def interval_columns(name: str, estimate: Data, low: Data, high: Data) -> dict[str, Data]:
    """An estimate and the ends of its interval, under their names."""
    return {name: estimate, f"{name}_low": low, f"{name}_high": high}


def estimate_names(columns: Collection[str]) -> list[str]:
    """The columns that are not the end of an interval. A user's own coordinate may be called ``p_low``."""
    kinds = ("_low", "_high", "_predictive_low", "_predictive_high")
    ends = {name + kind for name in columns for kind in kinds}
    return [name for name in columns if name not in ends]


def as_frame(columns: Mapping[str, Data], index: Mapping[str, Sequence]) -> "DataFrame":
    """A DataFrame of these columns, with a level of its index for each list of labels in ``index``."""
    pandas = import_extra("pandas", "pandas", "A table of estimates")
    frame = pandas.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    if not index:
        return frame
    keys = [pandas.Index(labels, name=name, tupleize_cols=False) for name, labels in index.items()]
    return frame.set_index(keys)


def format_level(level: object) -> str:
    """A level, or a covariate's value, as text. A whole number keeps every digit, since it may be a tag."""
    if not isinstance(level, float):
        return str(decoded(level))
    if level.is_integer() and abs(level) <= 2**53:
        return f"{level:.0f}"
    return f"{level:.6g}"


def format_columns(columns: Mapping[str, Data], index: Mapping[str, Sequence], max_rows: int) -> list[str]:
    """The lines of a table for a summary, with each interval in brackets after its estimate."""
    cells: dict[str, Sequence[object]] = {}
    # The spaces keep a level's title apart from an estimate's of the same name.
    for name, labels in index.items():
        cells[f"{name} "] = [format_level(label) for label in labels]
    for name in estimate_names(list(columns)):
        title = f" {name.replace('_', ' ')}"
        if f"{name}_low" in columns:
            intervals = zip(columns[name], columns[f"{name}_low"], columns[f"{name}_high"], strict=True)
            cells[title] = [format_interval(*interval) for interval in intervals]
        else:
            cells[title] = [f"{value: .4g}" for value in columns[name]]
    return format_table(cells, max_rows)
