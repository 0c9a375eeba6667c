"""How time and memory grow with the rows and with n: ``python -m benchmarks.growth``.

The work is construction, ``rsample``, ``log_prob`` and the gradient in every parameter, in float64. Memory
is the peak that torch's profiler records. Growth is linear where the figures per number stay level.
"""

import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import pyro_projnormal as pn

from .timing import milliseconds, print_setting, print_table, race

# The form of Σ, n and the rows.
IN_THE_ROWS = [("full", 12, 10**power) for power in (3, 4, 5, 6)]
IN_N = [(form, 10**power, 1000) for form in ("diagonal", "rank 5") for power in (2, 3, 4)]


def parameters(form: str, n: int) -> dict[str, Tensor]:
    """Random arguments of ``ProjectedNormal`` in n dimensions, with Σ in this form."""
    loc = torch.randn(n)
    factor = torch.randn(n, 5) / n**0.5
    diag = 0.5 + torch.rand(n)
    if form == "full":
        covariance = {"covariance_matrix": factor @ factor.T + diag.diag()}
    elif form == "diagonal":
        covariance = {"scale": diag}
    else:
        covariance = {"cov_factor": factor, "cov_diag": diag}
    return {name: value.requires_grad_() for name, value in {"loc": loc, **covariance}.items()}


def draw_and_score(params: dict[str, Any], rows: int) -> None:
    """Draw rows, score them, and take the gradient."""
    d = pn.ProjectedNormal(**params, validate_args=False)
    gradients = torch.autograd.grad(d.log_prob(d.rsample((rows,))).sum(), list(params.values()))
    if not all(gradient.isfinite().all() for gradient in gradients):
        raise SystemExit(f"A gradient is not finite for {d} with {rows} rows.")


def peak_bytes(work: Callable[[], object]) -> int:
    """The most memory that tensors made by ``work`` hold at once."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as run:
        work()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.json")
        run.export_chrome_trace(str(path))
        events = [
            event for event in json.loads(path.read_text())["traceEvents"] if event["name"] == "[memory]"
        ]
    changes = [event["args"]["Bytes"] for event in sorted(events, key=lambda event: event["ts"])]
    return int(torch.tensor(changes).cumsum(0).max())


def _row(form: str, n: int, rows: int) -> list[object]:
    """The time and the peak memory of one size, as the cells of a table."""
    work = partial(draw_and_score, parameters(form, n), rows)
    seconds = race({form: work}, 0.2)[form]
    peak = peak_bytes(work)
    numbers = rows * n
    cells = [
        milliseconds(seconds),
        f"{seconds / numbers * 1e9:.0f}",
        f"{peak / 1e6:.3g}",
        f"{peak / numbers:.0f}",
    ]
    return [form, f"{n:,}", f"{rows:,}", *cells]


def main() -> None:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    print_setting()
    header = ["Σ", "n", "rows", "ms", "ns per number", "peak MB", "bytes per number"]
    print_table("In the rows:", header, (_row(*size) for size in IN_THE_ROWS))
    print_table("In n:", header, (_row(*size) for size in IN_N))


if __name__ == "__main__":
    main()
