"""A fit as plain data: the design, the draws and how the fit ended."""

from collections.abc import Callable, Hashable
from dataclasses import asdict
from typing import Any

from torch import Tensor

from ...formula import pack_design, unpack_design
from .estimate import Findings, FitRecord
from .model import Parameters
from .noise import Noise
from .response import FORMS, Response

KIND, VERSION = "RegressionFit", 1

Header = dict[str, Any]


def pack_estimate(
    estimate: Findings, encode: Callable[[Hashable], object]
) -> tuple[Header, dict[str, Tensor]]:
    header, tensors = pack_design(estimate.design, encode)
    for stage, at in zip(("point", "draws"), estimate.stages, strict=False):
        tensors |= {f"{stage} coefficients": at.coefficients, f"{stage} free": at.free}
        for j, (factor, effects) in enumerate(zip(at.factors, at.effects, strict=True)):
            tensors |= {f"{stage} factor {j}": factor, f"{stage} effects {j}": effects}
    option = estimate.noise.option
    header |= {
        "unit": estimate.response.unit,
        "covariance": option if isinstance(option, str) else int(option),
        "record": asdict(estimate.record),
    }
    return header, tensors


def unpack_estimate(
    header: Header, tensors: dict[str, Tensor], decode: Callable[[Any], Hashable]
) -> Findings:
    design = unpack_design(header, tensors, decode, FORMS)
    response = Response(design, header["unit"])

    def stage(name: str) -> Parameters:
        count = range(len(design.groupings))
        groups = ([tensors[f"{name} {part} {j}"] for j in count] for part in ("factor", "effects"))
        return Parameters(tensors[f"{name} coefficients"], tensors[f"{name} free"], *groups)

    draws = stage("draws") if "draws free" in tensors else None
    noise = Noise(header["covariance"], response.y)
    return Findings(design, response, noise, stage("point"), draws, FitRecord(**header["record"]))
