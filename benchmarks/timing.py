"""Timing contenders in turn, and printing Markdown tables."""

import math
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import torch


def race(contenders: Mapping[str, Callable[[], object]], seconds: float) -> dict[str, float]:
    """The time of one call of each contender: the fastest of its bursts.

    The contenders take turns for about ``seconds`` each, and at least five times, so that a busy spell on
    the machine meets all alike. A burst is as many calls as fill 2 ms.
    """
    calls = {}
    for name, work in contenders.items():
        work()
        calls[name] = math.ceil(2e-3 / _burst(work, 1))
    best = dict.fromkeys(contenders, math.inf)
    deadline = time.perf_counter() + seconds * len(contenders)
    rounds = 0
    while rounds < 5 or time.perf_counter() < deadline:
        for name, work in contenders.items():
            best[name] = min(best[name], _burst(work, calls[name]))
        rounds += 1
    return best


def _burst(work: Callable[[], object], calls: int) -> float:
    """The mean time of this many calls in a row."""
    start = time.perf_counter()
    for _ in range(calls):
        work()
    return (time.perf_counter() - start) / calls


def difference(first: Sequence[torch.Tensor], second: Sequence[torch.Tensor]) -> float:
    """The largest gap between two lists of answers, each relative to its largest entry. NaN counts as inf."""
    gaps = [(a - b).abs().max() / b.abs().max() for a, b in zip(first, second, strict=True)]
    return float(torch.stack(gaps).detach().nan_to_num(math.inf, math.inf).max())


def tolerance() -> float:
    """How far answers in the default dtype may differ."""
    if torch.get_default_dtype() == torch.float64:
        return 1e-7
    return 2e-3


def require_close(what: str, first: Sequence[torch.Tensor], second: Sequence[torch.Tensor]) -> None:
    """Stop the benchmark unless two lists of answers agree."""
    gap = difference(first, second)
    if gap > tolerance():
        raise SystemExit(f"{what}: the answers differ by {gap:.2g}, more than {tolerance():g}.")


def milliseconds(seconds: float) -> str:
    """A time in ms, to three figures."""
    if seconds < 1:
        return f"{seconds * 1e3:.3g}"
    return f"{seconds * 1e3:.0f}"


def with_ratios(rows: Sequence[tuple[Sequence[object], Sequence[float]]]) -> list[list[object]]:
    """Each row's cells followed by its ratios, and a last row of the ratios' geometric means."""
    columns = zip(*(ratios for _, ratios in rows), strict=True)
    means = [f"**{statistics.geometric_mean(column):.2f}**" for column in columns]
    last: list[object] = ["geometric mean", *[""] * (len(rows[0][0]) - 1), *means]
    return [*([*cells, *(f"{ratio:.2f}" for ratio in ratios)] for cells, ratios in rows), last]


def print_setting() -> None:
    """Say what the figures were measured with."""
    print(f"torch {torch.__version__}, {torch.get_num_threads()} thread(s), {platform.machine()}\n")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print one Markdown table under a line that says what it holds."""
    print(f"{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
