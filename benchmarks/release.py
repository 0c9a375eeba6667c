"""Each timed benchmark in this checkout and in another, side by side.

    python -m benchmarks.release CHECKOUT [SECTION ...] [--only PATTERN] [--seeds 3] [--recordings CSV ...]

The two run the work in ``workloads.py`` at the same moment, each in a process of its own with one thread. On
a shared machine one core can be a third slower than another for seconds on end, so on Linux they also keep
swapping cores. A ratio is of times that are averaged over the seeds.
"""

import argparse
import importlib
import multiprocessing
import os
import re
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any

import torch

from .timing import milliseconds, print_setting, print_table

# A ratio above this is marked.
SLOWER = 1.1
# The seconds between swaps of the cores.
TURN = 0.04


class Worker:
    """What one process holds: a checkout's package, and its place in a section's workloads."""

    workloads: Iterator[tuple[str, Callable[[int], float]]]
    workload: Callable[[int], float]

    @staticmethod
    def load(checkout: Path) -> None:
        """Import the checkout's package, before the benchmarks import any other."""
        sys.path.insert(0, str(checkout))
        package = importlib.import_module("pyro_projnormal")
        sys.path.pop(0)
        if Path(package.__path__[0]).parent != checkout:
            raise SystemExit(f"{checkout} is not a checkout of pyro_projnormal.")
        torch.set_num_threads(1)
        warnings.simplefilter("ignore")

    @staticmethod
    def sections() -> list[str]:
        """The names of all the sections."""
        from .workloads import SECTIONS

        return list(SECTIONS)

    @classmethod
    def begin(cls, section: str, recordings: list[Path]) -> None:
        """Go to the start of a section."""
        from .workloads import workloads_of

        cls.workloads = workloads_of(section, recordings)

    @classmethod
    def advance(cls) -> str | None:
        """Prepare the next workload and return its name, or None after the last."""
        torch.manual_seed(0)
        for name, workload in cls.workloads:
            cls.workload = workload
            return name
        return None

    @classmethod
    def measure(cls, seed: int) -> float:
        """The seconds of the present workload."""
        return cls.workload(seed)


def in_both(processes: list[ProcessPoolExecutor], function: Callable, *arguments: object) -> list[Any]:
    """Call a function in both processes at once, and return both results."""
    calls = [process.submit(function, *arguments) for process in processes]
    while wait(calls, TURN).not_done:
        swap_cores()
    return [call.result() for call in calls]


def swap_cores() -> None:
    """Move each process to the other of two cores, where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        return
    cores = sorted(os.sched_getaffinity(0))[:2]
    pids = sorted(child.pid for child in multiprocessing.active_children() if child.pid)
    if os.sched_getaffinity(pids[0]) == {cores[0]}:
        cores.reverse()
    for pid, core in zip(pids, cores, strict=False):
        os.sched_setaffinity(pid, {core})


def compare(processes: list[ProcessPoolExecutor], only: str, seeds: int) -> Iterator[list[object]]:
    """A row for each workload of the present section that ``only`` finds, and the ratios' geometric mean."""
    ratios = []
    while True:
        name, _ = in_both(processes, Worker.advance)
        if name is None:
            break
        if not re.search(only, name):
            continue
        pairs = [in_both(processes, Worker.measure, seed) for seed in range(seeds)]
        here = statistics.mean(ours for ours, _ in pairs)
        there = statistics.mean(theirs for _, theirs in pairs)
        by_seed = [ours / theirs for ours, theirs in pairs]
        ratios.append(here / there)
        ratio = f"{ratios[-1]:.2f}"
        if ratios[-1] > SLOWER:
            ratio = f"**{ratio}**"
        yield [
            name,
            milliseconds(here),
            milliseconds(there),
            ratio,
            f"{min(by_seed):.2f} to {max(by_seed):.2f}",
        ]
    if ratios:
        yield ["geometric mean", "", "", f"{statistics.geometric_mean(ratios):.2f}", ""]


def main() -> None:
    """Compare the sections that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checkout", type=Path, help="a checkout of another release")
    parser.add_argument("sections", nargs="*", help="any in workloads.py; all by default")
    parser.add_argument("--only", default="", help="a regular expression for the names of the workloads")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--recordings", nargs="*", type=Path, default=[], help="CSV files of spike counts")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print_setting()
    # Whether glibc hands a large array back to the system depends on all that a process did before, and can
    # double a time. The workers inherit these, under which it never does.
    for variable in "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_":
        os.environ[variable] = str(2**30)
    context = multiprocessing.get_context("spawn")
    checkouts = [Path(__file__).resolve().parents[1], options.checkout.resolve()]
    processes = [ProcessPoolExecutor(1, context, Worker.load, (checkout,)) for checkout in checkouts]
    known, _ = in_both(processes, Worker.sections)
    unknown = set(options.sections) - set(known)
    if unknown:
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(known)}")
    for section in options.sections or known:
        in_both(processes, Worker.begin, section, options.recordings)
        header = ["Work", "Here, ms", "There, ms", "Here / there", "By seed"]
        print_table(f"`{section}`:", header, compare(processes, options.only, options.seeds))
    for process in processes:
        process.shutdown()


if __name__ == "__main__":
    main()
