"""What a fit has found, before it is judged: draws of a program's coordinates, and the evidence on them."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..results import by_chain
from .algorithms import Diagnosis, Mixing, mixing
from .model import Coordinates, Program, site_values
from .settings import SHORTEST_CHAIN


class ChainReport(NamedTuple):
    """The evidence on a run of chains.

    Attributes:
        labels: the site of each quantity in the diagnosis.
        num_run: how many chains ran.
        iterations: of each, warm-up included.
        is_relabelled: whether a mixture's components were put in one order.
        is_out_of_budget: whether the budget left them fewer iterations than ``max_steps`` did.
    """

    diagnosis: Diagnosis
    labels: list[str]
    num_run: int
    iterations: int
    is_relabelled: bool = False
    is_out_of_budget: bool = False


class Inference(NamedTuple):
    """The draws, however they were made.

    Attributes:
        ran: what made them: "hmc", "nuts", "svi" or "map".
        draws: the coordinates of ``program`` by site, draws first and chains end to end.
        sample_stats: for each draw of a chain, the statistics of its transition.
        chains: None unless chains made the draws.
    """

    ran: str
    program: Program
    draws: Coordinates
    num_samples: int
    num_chains: int
    steps: int
    diagnostics: dict[str, float]
    sample_stats: dict[str, Tensor]
    chains: ChainReport | None = None


def as_columns(values: Mapping[str, Tensor]) -> tuple[Tensor, list[str]]:
    """Sites' draws as one matrix, draws first, with the site of each column."""
    parts = []
    labels = []
    for name, value in values.items():
        parts.append(value.reshape(len(value), -1))
        labels += [name] * parts[-1].shape[1]
    return torch.cat(parts, 1), labels


def worst(found: Mixing) -> dict[str, float]:
    """The largest R-hat and the least effective sizes. If nothing moved, they are as bad as can be."""
    moved = ~found.ess.isnan()
    if not moved.any():
        return {"r_hat": math.inf, "ess": 0.0, "ess_tail": 0.0}
    return {
        "r_hat": float(found.r_hat[moved].max()),
        "ess": float(found.ess[moved].min()),
        "ess_tail": float(found.ess_tail[moved].min()),
    }


def kept_diagnostics(
    program: Program, draws: Coordinates, count: int, num_chains: int, watched: Collection[str]
) -> dict[str, float]:
    """``worst`` of the watched sites, over the draws that are returned. It is NaN if they are too few."""
    columns, _ = as_columns(site_values(program, draws, count, watched))
    figures = worst(mixing(by_chain(columns, num_chains)))
    if count < SHORTEST_CHAIN:
        return dict.fromkeys(figures, math.nan)
    return figures
