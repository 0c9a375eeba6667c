"""One fit on several processes: each brings some trials, and then scores an equal part of every batch."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...data import Data, Labels, Rows
from ...fitting import Processes, read_own_labels, read_own_rows


def read_own_trials(
    processes: Processes, responses: Data, conditions: Data, missing: bool
) -> tuple[Rows, Labels]:
    """This process's trials, with the columns and levels of all. A fault on one raises on every one."""
    rows = read_own_rows(
        processes,
        responses,
        "responses",
        row="trial",
        column="neuron",
        beside=conditions,
        missing=missing,
        distinct=True,
    )
    labels = read_own_labels(processes, conditions, rows, "conditions", row="trial")
    if labels is None:
        raise ValueError("conditions must hold one label per trial, not None. Pass the column itself.")
    return rows, labels


def joined(processes: Processes, rows: Rows, labels: Labels) -> tuple[Rows, Labels]:
    """The trials of every process, in order of rank."""
    if processes.size == 1:
        return rows, labels
    values, codes = map(torch.cat, zip(*processes.gather((rows.values, labels.codes)), strict=True))
    return replace(rows, values=values.to(rows.values.device)), replace(labels, codes=codes)


def divided_log_prob(
    processes: Processes, score: Callable[..., Tensor], parameters: dict[str, Tensor], batch: list[Tensor]
) -> Tensor:
    """``score(parameters, *batch)`` and its gradient on every process, each of which computes some rows.

    The parts are filled up to one size, since the inference chooses its settings by the work that it sees.
    """
    if processes.size == 1:
        return score(parameters, *batch)
    count = len(batch[0])
    size = math.ceil(count / processes.size)
    before, after = processes.rank * size, (processes.size - 1 - processes.rank) * size
    own = torch.arange(before, before + size, device=batch[0].device) % count
    shared = dict(zip(parameters, processes.share(*parameters.values()), strict=True))
    part = score(shared, *(tensor[own] for tensor in batch))
    return processes.sum(torch.nn.functional.pad(part, (before, after)))[:count]
