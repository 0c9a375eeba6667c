"""Reading rows, labels and weights from tensors, arrays, DataFrames and lists."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import widen

_FLOATS = {"float64": torch.float64, "float32": torch.float32, "float16": torch.float32}


class Rows(NamedTuple):
    """A float64 copy of the rows, the dtype that results should have, and a DataFrame's column names."""

    values: Tensor
    dtype: torch.dtype
    columns: list[Any] | None


def read_rows(data: Any, name: str = "data", *, row: str = "row", column: str = "column") -> Rows:
    """Read a table of finite numbers with at least one row and two columns."""
    if isinstance(data, list | tuple) and data and all(hasattr(item, "to_frame") for item in data):
        data = type(data[0].to_frame())(list(data))  # Rows of a DataFrame keep their names.
    columns = list(data.columns) if hasattr(data, "columns") else None
    values, dtype = read_numbers(data, name, row=row, column=column)
    shape = tuple(values.shape)
    if values.dim() and not len(values):
        raise ValueError(f"{name} is empty: it has shape {shape}. Give at least one {row}.")
    if values.dim() < 2 or shape[1:] == (1,):
        raise ValueError(
            f"{name} must have one {row} per observation and at least 2 {column}s, but has shape {shape}. "
            f"If these are angles, make unit vectors with pn.angles.from_angle({name}, unit='rad' or 'deg'). "
            f"If this is one {row}, pass [{name}]."
        )
    if values.dim() > 2 or not shape[1]:
        raise ValueError(
            f"{name} must have shape ({row}s, n), not {shape}. Reshape it to (-1, n), and label the {row}s."
        )
    if not values.sum().isfinite() and (bad := ~values.isfinite()).any():
        i, j = bad.nonzero()[0].tolist()
        raise ValueError(
            f"{row} {i} of {name} holds {'NaN' if values[i, j].isnan() else 'an infinite value'} in "
            f"{column} {j if columns is None else repr(columns[j])} "
            f"({int(bad.any(-1).sum())} of {len(values)} are not finite). Drop those {row}s or fill them in."
        )
    return Rows(values, dtype, columns)


def read_numbers(
    data: Any, name: str, row: str = "row", column: str = "column"
) -> tuple[Tensor, torch.dtype]:
    """A float64 copy of any shape, and its floating dtype: torch's default for integers and plain lists."""
    default = torch.get_default_dtype()
    if isinstance(data, list | tuple) and data and all(isinstance(item, Tensor) for item in data):
        _require_equal_lengths(data, name, row)
        data = torch.stack(list(data))
    if isinstance(data, Tensor):
        if data.is_complex():
            raise _not_real(name)
        dtype = torch.promote_types(data.dtype, torch.float32) if data.is_floating_point() else default
        return widen(data.detach().to_dense()).clone(memory_format=torch.contiguous_format), dtype
    try:
        array = np.asarray(data)
    except ValueError:
        _require_equal_lengths(data, name, row)
        raise ValueError(f"{name} must be a regular table of numbers.") from None
    if array.dtype.kind == "c":
        raise _not_real(name)
    kinds = {array.dtype.name} if hasattr(data, "__array__") else set()
    if hasattr(data, "columns"):
        kinds = {str(kind).lower() for kind in data.dtypes}
    dtype = next((dtype for kind, dtype in _FLOATS.items() if kind in kinds), default)
    if array.dtype.kind not in "biuf":
        array = _from_objects(data, name, row, column)
    values = np.array(array, dtype=np.float64, order="C")
    if np.ma.isMaskedArray(data):
        values[np.ma.getmaskarray(data)] = np.nan
    return torch.from_numpy(values), dtype


def _not_real(name: str) -> ValueError:
    return ValueError(f"{name} is complex. Pass the real and imaginary parts as two columns.")


def _require_equal_lengths(data: Any, name: str, row: str) -> None:
    lengths = [np.shape(item) if not isinstance(item, Tensor) else tuple(item.shape) for item in data]
    for i, length in enumerate(lengths):
        if length != lengths[0]:
            raise ValueError(
                f"{row} {i} of {name} has shape {length}, but {row} 0 has {lengths[0]}. Make them equal."
            )


def _from_objects(data: Any, name: str, row: str, column: str) -> np.ndarray:
    """Numbers from an array of Python objects, with NaN for the missing ones."""
    objects = np.asarray(data, dtype=object)
    if objects.ndim == 0:
        raise ValueError(
            f"{name} must be a tensor, an array, a DataFrame or lists, not {type(data).__name__}."
        )
    values = np.empty(objects.shape)
    for index, item in np.ndenumerate(objects):
        if _is_missing(item):
            values[index] = np.nan
        elif hasattr(item, "__float__") and not isinstance(item, str | bytes | np.datetime64):
            values[index] = float(item)
        elif len(index) == 1:
            raise ValueError(f"{row} {index[0]} of {name} is {item!r}, which is not a number. Convert it.")
        else:
            label = list(data.columns)[index[1]] if hasattr(data, "columns") else index[1]
            raise ValueError(
                f"{column} {label!r} of {name} is not numeric: {row} {index[0]} holds {item!r}. "
                f"Drop that {column} or convert it; labels go in an argument of their own."
            )
    return values


def _is_missing(item: Any) -> bool:
    if isinstance(item, tuple):
        return any(map(_is_missing, item))
    try:
        return item is None or bool(item != item)
    except TypeError:  # pandas.NA is neither equal nor unequal to itself.
        return True


def _plain(label: Any) -> Any:
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]")
    if isinstance(label, Tensor | np.ndarray | np.generic):
        label = label.tolist()
    return tuple(map(_plain, label)) if isinstance(label, list | tuple) else label


def read_labels(
    labels: Any, count: int, name: str = "groups", *, row: str = "row"
) -> tuple[list[Any], Tensor]:
    """The distinct labels in sorted order, and each row's index into them.

    Several columns of labels make one tuple per row.
    """
    if hasattr(labels, "columns"):
        labels = list(zip(*(labels.iloc[:, j].tolist() for j in range(labels.shape[1])), strict=True))
    elif isinstance(labels, np.ndarray) and labels.dtype.kind == "M":
        labels = labels.astype("datetime64[us]")
    items = labels.tolist() if hasattr(labels, "tolist") else labels
    if isinstance(items, str | bytes | dict | set) or not hasattr(items, "__iter__"):
        raise ValueError(f"{name} must hold one label per {row}, not {labels!r}. Pass the column itself.")
    items = [item if type(item) in (int, str) else _plain(item) for item in items]
    if len(items) != count:
        raise ValueError(f"{name} has {len(items)} labels for {count} {row}s. Give one label per {row}.")
    try:
        distinct = set(items)
        if any(map(_is_missing, distinct)):
            i = next(i for i, item in enumerate(items) if _is_missing(item))
            raise ValueError(f"{row} {i} of {name} has a missing label, {items[i]!r}. Drop it or label it.")
        ordered = sorted(distinct)
    except TypeError:
        kinds = ", ".join(sorted({type(item).__name__ for item in items}))
        raise ValueError(f"The labels in {name} ({kinds}) cannot be sorted. Make them all strings.") from None
    codes = {label: code for code, label in enumerate(ordered)}
    return ordered, torch.tensor([codes[item] for item in items], dtype=torch.long)


def read_weights(weights: Any, count: int, row: str = "row") -> Tensor:
    """One finite weight of at least 0 per row."""
    values, _ = read_numbers(weights, "weights", row)
    if values.shape != (count,):
        raise ValueError(
            f"weights has shape {tuple(values.shape)} for {count} {row}s. Give one weight per {row}."
        )
    bad = ~((values >= 0) & values.isfinite())
    if bad.any():
        i = int(bad.nonzero()[0])
        raise ValueError(
            f"{row} {i} of weights is {values[i]:.6g}. Weights count how often a {row} was seen, "
            "so make them finite and at least 0."
        )
    return values
