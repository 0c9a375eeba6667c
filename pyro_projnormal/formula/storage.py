"""A design as plain data, for files and pickles."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data import import_extra
from .design import Design
from .table import is_categorical, labels_of
from .terms import parse_formula

Header = dict[str, Any]


def pack_design(design: Design, encode: Callable[[Hashable], object]) -> tuple[Header, dict[str, Tensor]]:
    """A header and tensors, to which a model may add its own. ``encode`` is applied to every label."""
    tensors, columns = {"root": design.root}, []
    for j, (name, values) in enumerate(design.table.items()):
        levels = None
        if is_categorical(values) or values.dtype.kind in "Mm":
            found, values = labels_of(values, str(name))
            levels = [encode(level) for level in found]
        columns.append({"name": name, "levels": levels, "categorical": is_categorical(design.table[name])})
        tensors[f"column {j}"] = torch.from_numpy(np.array(values))
    index = design.table.index
    if index.dtype.kind == "i":
        tensors["index"] = torch.from_numpy(np.array(index, dtype=np.int64))
    if design.weights is not None:
        tensors["weights"] = design.weights
    header = {
        "formula": design.formula.text,
        "columns": columns,
        "index": None if "index" in tensors else [encode(label) for label in index.tolist()],
        "column_units": design.table.attrs["units"],
    }
    return header, tensors


def unpack_design(
    header: Header,
    tensors: dict[str, Tensor],
    decode: Callable[[Any], Hashable],
    response_functions: Mapping[str, str],
) -> Design:
    """The design that ``pack_design`` took apart."""
    formula = parse_formula(header["formula"], response_functions)
    pandas = import_extra("pandas", "regression", "pn.Regression")
    table = pandas.DataFrame()
    for j, column in enumerate(header["columns"]):
        values = tensors[f"column {j}"].numpy()
        if column["levels"] is not None:
            levels = pandas.Index([decode(level) for level in column["levels"]], tupleize_cols=False)
            values = (
                pandas.Categorical.from_codes(values, levels) if column["categorical"] else levels[values]
            )
        table[column["name"]] = values
    labels = tensors["index"].numpy() if header["index"] is None else [*map(decode, header["index"])]
    table.index = pandas.Index(labels, tupleize_cols=False)
    table.attrs["units"] = header["column_units"]
    design = Design(formula, table, tensors.get("weights"))
    root = tensors["root"]
    if root.shape != design.root.shape or ((root - design.root).norm(dim=0) > 1e-8 * root.norm(dim=0)).any():
        raise ValueError("its formula now gives other columns; another version of formulae may be installed")

    return design
