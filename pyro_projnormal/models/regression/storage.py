"""A fit as plain data: the formula's text, the fitted rows and the draws.

Loading parses the formula again, through the same list of allowed functions, and learns the design from the
rows again. The design's R is stored, to prove that it came out the same.
"""

from collections.abc import Callable, Hashable
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data import import_extra
from .design import Design
from .estimate import Findings, FitRecord
from .formula import read_formula
from .model import Parameters
from .noise import Noise
from .table import is_categorical, labels_of

KIND, VERSION = "RegressionFit", 1

Header = dict[str, Any]


def pack_estimate(
    estimate: Findings, encode: Callable[[Hashable], object]
) -> tuple[Header, dict[str, Tensor]]:
    design = estimate.design
    tensors, columns = {"root": design.root}, []
    for j, (name, values) in enumerate(design.table.items()):
        levels = None
        if is_categorical(values) or values.dtype.kind in "Mm":
            found, values = labels_of(values, str(name))
            levels = [encode(level) for level in found]
        columns.append({"name": name, "levels": levels, "categorical": is_categorical(design.table[name])})
        tensors[f"column {j}"] = torch.from_numpy(np.array(values))
    for stage, at in zip(("point", "draws"), estimate.stages, strict=False):
        tensors |= {f"{stage} coefficients": at.coefficients, f"{stage} free": at.free}
        for j, (factor, effects) in enumerate(zip(at.factors, at.effects, strict=True)):
            tensors |= {f"{stage} factor {j}": factor, f"{stage} effects {j}": effects}
    index = design.table.index
    if index.dtype.kind == "i":
        tensors["index"] = torch.from_numpy(np.array(index, dtype=np.int64))
    option = estimate.noise.option
    header = {
        "formula": design.formula.text,
        "unit": design.response.unit,
        "covariance": option if isinstance(option, str) else int(option),
        "columns": columns,
        "index": None if "index" in tensors else [encode(label) for label in index.tolist()],
        "column_units": design.table.attrs["units"],
        "record": asdict(estimate.record),
    }
    return header, tensors


def unpack_estimate(
    header: Header, tensors: dict[str, Tensor], decode: Callable[[Any], Hashable]
) -> Findings:
    formula = read_formula(header["formula"])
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
    design = Design(formula, header["unit"], table)
    root = tensors["root"]
    if root.shape != design.root.shape or ((root - design.root).norm(dim=0) > 1e-8 * root.norm(dim=0)).any():
        raise ValueError("its formula now gives other columns; another version of formulae may be installed")

    def stage(name: str) -> Parameters:
        count = range(len(design.groupings))
        groups = ([tensors[f"{name} {part} {j}"] for j in count] for part in ("factor", "effects"))
        return Parameters(tensors[f"{name} coefficients"], tensors[f"{name} free"], *groups)

    draws = stage("draws") if "draws free" in tensors else None
    noise = Noise(header["covariance"], design.y)
    return Findings(design, noise, stage("point"), draws, FitRecord(**header["record"]))
