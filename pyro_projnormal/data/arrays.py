"""Reading numbers of any shape, from any container, as tensors."""

import operator
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from .carried_units import carried_unit, convert, is_quantity
from .containers import Data, column_items, in_memory, is_a, is_missing
from .names import aligned_columns, column_names

# The names of floating dtypes, widest first, and what results are returned in for each.
_FLOATS = {"float64": torch.float64, "double": torch.float64, "float128": torch.float64}
_FLOATS |= {"float32": torch.float32, "float": torch.float32, "float16": torch.float32}


def as_float(value: Data, name: str) -> Tensor:
    """A floating tensor, which is the caller's own if that was one. Missing and masked entries become NaN.

    Floating arrays keep their dtype. Integers and plain Python numbers take torch's default.
    """
    if not isinstance(value, Tensor):
        value = _stacked(value, name, "row")
        if not isinstance(value, Tensor):
            value = _as_tensor(value, name)
    if value.layout != torch.strided:
        value = value.to_dense()
    if value.is_floating_point():
        return value
    if value.is_complex():
        raise ValueError(f"{name} must be real, not {value.dtype}. Pass real coordinates.")
    return value.to(torch.get_default_dtype())


def _stacked(data: Data, name: str, row: str) -> Data:
    """A list of tensors as one tensor. All else is unchanged."""
    if not (isinstance(data, list | tuple) and data and all(isinstance(item, Tensor) for item in data)):
        return data
    _require_equal_lengths(data, name, row)
    return torch.stack(list(data))


def _as_tensor(value: Data, name: str) -> Tensor:
    """A new tensor from anything but a tensor. Plain numbers and lists of them take a short cut."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "__len__"):
        plain = isinstance(value[0], list | tuple)
    else:
        plain = isinstance(value, int | float | list | tuple)
    if plain:
        try:
            return torch.tensor(value)
        except (TypeError, ValueError, RuntimeError):
            pass  # It holds None, or something for which the general reader has a better message.
    try:
        array, dtype = _read_array(value, name, "row", "column")
    except ValueError as error:
        raise ValueError(f"{name} must be a tensor or a regular array of numbers: {error}") from None
    if dtype is not None and array.dtype.kind == "f" and array.dtype.itemsize <= 8:
        # The copy serves read-only, reversed and big-endian arrays, and keeps the caller's memory apart.
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    return torch.from_numpy(np.array(array, np.float64, order="C")).to(dtype or torch.get_default_dtype())


def require_count(name: str, value: Data, least: int = 1) -> int:
    """An integer of any type as an ``int``. A bool or a float is refused."""
    with suppress(TypeError):
        if not isinstance(value, bool) and operator.index(value) >= least:
            return int(value)
    raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that lacks it."""
    if device.type == "mps":
        return torch.float32
    return torch.float64


def widen(tensor: Tensor) -> Tensor:
    """Cast to float64, on every device that has it."""
    if tensor.dtype == torch.float64 or tensor.device.type == "mps":
        return tensor
    return tensor.double()


def read_numbers(
    data: Data, name: str, row: str = "row", column: str = "column"
) -> tuple[Tensor, torch.dtype]:
    """A float64 copy of any shape, and its floating dtype: torch's default for integers and plain lists."""
    default = torch.get_default_dtype()
    sequence = isinstance(data, list | tuple) and len(data) > 0
    data = _stacked(data, name, row)
    if isinstance(data, Tensor):
        if data.is_complex():
            raise _not_real(name)
        if data.is_floating_point():
            kind = torch.promote_types(data.dtype, torch.float32)
        else:
            kind = default
        return widen(data.detach().to_dense()).clone(memory_format=torch.contiguous_format), kind
    array, dtype = _read_array(data, name, row, column)
    if sequence and column_names(data) is None:
        dtype = None
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C")), dtype or default


def _read_array(data: Data, name: str, row: str, column: str) -> tuple[np.ndarray, torch.dtype | None]:
    """A real array that may share the caller's memory, and its floating dtype if it came with one."""
    data = in_memory(data)
    columns = aligned_columns(data, name)
    if columns is None:
        array = _unmasked(data, name, row, column)
        sources = [data]
        if isinstance(data, list | tuple) and data:
            sources = [data[0]]
    elif not columns:
        return np.empty((len(data), 0)), None
    else:
        names = [title for title, _ in columns]
        sources = [values for _, values in columns]
        parts = [
            _unmasked(values, name, row, column, repr(title))
            for title, values in zip(names, _in_one_unit(sources, names, name), strict=True)
        ]
        for title, part in zip(names, parts, strict=True):
            if part.ndim != 1:
                raise ValueError(f"{column} {title!r} of {name} holds arrays. Pass that {column} by itself.")
        array = np.stack(parts).T
    kinds = set(map(_dtype_name, sources))
    return array, next((dtype for kind, dtype in _FLOATS.items() if kind in kinds), None)


def _dtype_name(values: Data) -> str:
    """The name of an array's dtype, such as "float32", in any library. Empty if it has none."""
    dtype = getattr(values, "dtype", getattr(values, "type", ""))
    dtype = getattr(dtype, "inner", dtype)  # A polars column of vectors.
    return str(getattr(dtype, "name", dtype)).lower().removesuffix("[pyarrow]").removeprefix("torch.")


def _in_one_unit(parts: Sequence[Data], names: Sequence[Hashable], name: str) -> Sequence[Data]:
    """Coordinates that carry units, such as km and m, all in the unit of the first."""
    quantities = [_as_quantity(part) for part in parts]
    if not any(is_quantity(part) and carried_unit(part) for part in quantities):
        return parts
    units = [carried_unit(part) for part in quantities]
    converted = []
    for title, part, unit in zip(names, quantities, units, strict=True):
        mixed = ValueError(
            f"{name} mixes units: {names[0]!r} has {units[0] or 'none'} and {title!r} has "
            f"{unit or 'none'}. Give all the coordinates one unit."
        )
        if not is_quantity(part) or unit is None or units[0] is None:
            raise mixed
        try:
            converted.append(convert(part, units[0], name))
        except ValueError:
            raise mixed from None
    return converted


def _as_quantity(part: Data) -> Data:
    """An astropy column that has a unit as a quantity, with NaN where it is masked. All else is unchanged."""
    if not is_a(part, "astropy.table", "Column") or part.unit is None:
        return part
    if np.ma.is_masked(part):
        return part.astype(float).filled(np.nan).quantity
    return part.quantity


def _unmasked(data: Data, name: str, row: str, column: str, title: str | None = None) -> np.ndarray:
    """One array or column as numbers, with NaN where it is masked. A table's column has a ``title``."""
    data = in_memory(data)
    if is_a(data, "scipy.sparse", "sparray", "spmatrix"):
        data = data.toarray()
    nested = is_a(getattr(data, "dtype", None), "polars", "List")
    if title is None and (nested or (is_a(data, "pandas", "Series") and data.dtype == object)):
        data = data.to_list()  # It may hold a vector in each row.
    if isinstance(data, list | tuple) and any(_has_mask_or_unit(item) for item in data):
        _require_equal_lengths(data, name, row)
        data = np.ma.stack(_in_one_unit(data, range(len(data)), name))
    if isinstance(data, Tensor):
        data = data.detach().cpu()
    try:
        array = np.asarray(data)
    except ValueError:
        _require_equal_lengths(data, name, row)
        raise ValueError(f"{name} must be a regular table of numbers.") from None
    if array.dtype.kind == "c":
        raise _not_real(name)
    if array.dtype.kind not in "biuf":
        if array.ndim == 0:
            raise ValueError(
                f"{name} must be a tensor, an array, a DataFrame or lists, not {type(data).__name__}."
            )
        if array.dtype.kind in "Mm":
            items = column_items(array)
        else:
            items = data
        array = _from_objects(np.asarray(items, dtype=object), name, row, column, title)
    if np.ma.isMaskedArray(data) or is_a(data, "astropy.utils.masked", "Masked"):
        array = np.where(data.mask, np.nan, array)
    return array


def _has_mask_or_unit(item: object) -> bool:
    """Whether this is an array with a mask or a unit, which ``np.asarray`` of a list would drop."""
    return isinstance(item, np.ndarray) and type(item) is not np.ndarray


def _not_real(name: str) -> ValueError:
    """The error for complex numbers."""
    return ValueError(f"{name} is complex. Pass the real and imaginary parts as two columns.")


def _require_equal_lengths(data: Data, name: str, row: str) -> None:
    """Refuse a list whose rows differ in shape."""
    lengths = [tuple(np.shape(item)) for item in data]
    for i, length in enumerate(lengths):
        if length != lengths[0]:
            raise ValueError(
                f"{row} {i} of {name} has shape {length}, but {row} 0 has {lengths[0]}. Make them equal."
            )


def _from_objects(objects: np.ndarray, name: str, row: str, column: str, title: str | None) -> np.ndarray:
    """Numbers from an array of Python objects, with NaN for the missing ones."""
    values = np.empty(objects.shape)
    for index, item in np.ndenumerate(objects):
        scalar = not getattr(item, "shape", ())
        if scalar and is_missing(item):
            values[index] = np.nan
        elif (
            scalar
            and hasattr(item, "__float__")
            and not isinstance(item, str | bytes | np.datetime64)
            and not is_quantity(item)
        ):
            values[index] = float(item)
        elif len(index) == 1 and title is None:
            raise ValueError(f"{row} {index[0]} of {name} is {item!r}, which is not a number. Convert it.")
        else:
            raise ValueError(
                f"{column} {title or index[1]} of {name} is not numeric: {row} {index[0]} holds {item!r}. "
                "Drop it or convert it; labels go in an argument of their own."
            )
    return values
