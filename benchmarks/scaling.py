"""One process with all the rows against two with half each: ``python -m benchmarks.scaling``.

Each has one thread, and they talk by gloo over the loopback interface. "Apart" is the machine's own limit:
both fit their halves at once and send nothing. Bytes are those of the messages that rank 1 receives and
sends, without gloo's own framing.
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from torch import distributed

import pyro_projnormal as pn

from .draws import draw_pn
from .timing import milliseconds, print_setting, print_table

# The estimator, n and the rows.
CASES = [
    (pn.max_likelihood, 12, 10_000),
    (pn.max_likelihood, 12, 100_000),
    (pn.max_likelihood, 12, 1_000_000),
    (pn.max_likelihood, 48, 200_000),
    (pn.moment_match, 12, 1_000_000),
]


def _timed(work: Callable[[], pn.Fit | None]) -> tuple[pn.Fit | None, float]:
    """The faster of two runs, which the processes begin together."""
    times = []
    for _ in range(2):
        distributed.barrier()
        start = time.perf_counter()
        fit = work()
        times.append(time.perf_counter() - start)
    return fit, min(times)


def _traffic(work: Callable[[], pn.Fit]) -> tuple[int, int, int]:
    """The number of exchanges in the search, and the bytes of the commonest and of all."""
    with (
        mock.patch.object(
            distributed, "broadcast_object_list", wraps=distributed.broadcast_object_list
        ) as down,
        mock.patch.object(distributed, "gather_object", wraps=distributed.gather_object) as up,
    ):
        work()
    received = [len(call.args[0][0]) for call in down.call_args_list]
    sent = [len(call.args[0]) for call in up.call_args_list]
    return len(sent), statistics.mode(map(sum, zip(received, sent, strict=False))), sum(received + sent)


def _run(rank: int, store: str) -> None:
    """One of the two processes. Rank 1 also times the fit of all the rows, and prints the table."""
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", store, world_size=2, rank=rank)
    table = []
    for fitter, n, rows in CASES:
        torch.manual_seed(0)
        y = pn.ProjectedNormal(**draw_pn(n, 0.5, torch.Generator().manual_seed(0))).sample((rows,))
        fit = partial(fitter, progress=False)
        shared = partial(fit, y.chunk(2)[rank], process_group=distributed.group.WORLD)
        if rank:
            one, alone = _timed(partial(fit, y))
        else:  # This process only waits.
            one, alone = _timed(lambda: None)
        two, together = _timed(shared)
        apart = _timed(partial(fit, y.chunk(2)[rank]))[1]
        exchanges, step, total = _traffic(shared)
        if one and two:
            gap = max(float((one.params[name] - value).abs().max()) for name, value in two.params.items())
            times = [
                milliseconds(alone),
                milliseconds(together),
                milliseconds(apart),
                f"{alone / together:.2f}",
            ]
            per_step = "none"
            if fitter is pn.max_likelihood:
                per_step = f"{step:,}"
            traffic = [exchanges, per_step, f"{total:,}"]
            table.append([f"`{fitter.__name__}`", n, f"{rows:,}", *times, *traffic, f"{gap:.0e}"])
    if rank:
        print_setting()
        header = [
            "Estimator",
            "n",
            "Rows",
            "One, ms",
            "Two, ms",
            "Apart, ms",
            "Speed-up",
            "Exchanges",
            "Bytes a step",
        ]
        print_table("A full Σ, in float64:", [*header, "Bytes in all", "Largest gap in `params`"], table)
    distributed.destroy_process_group()


def main() -> None:
    if sys.platform == "darwin":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo0"
    else:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_run, ((Path(folder) / "store").as_uri(),), nprocs=2)


if __name__ == "__main__":
    main()
