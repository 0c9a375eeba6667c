"""CPU-seconds for SVI to come within 0.05 nats a row of a reference ELBO, from a warm start and a cold one.

The reference is Pyro's AutoNormal, started at the truth and trained for 500 steps. ``SVIGuide`` runs at one
learning rate, and the cold AutoNormal at its best of four. Each time includes the guide's set-up, and leaves
out the checks of the ELBO. A run that never arrives counts as the time of 2,000 steps.
"""

import argparse
import math
import runpy
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import pyro
import torch
from pyro import poutine
from pyro.infer import ELBO, SVI, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.optim import Adam, ClippedAdam

import pyro_projnormal as pn

from . import kinds, models
from .kinds import Case
from .timing import print_setting, print_table, with_ratios

WARM_RATE = 0.03
COLD_RATES = (0.01, 0.03, 0.1, 0.3)
TARGET = 0.05
MOST_STEPS = 2000
# Draws, and the nats a row that they may miss by. The few spare the many while a run is far off.
CHECKS = ((2, 0.5), (20, 0.0))
# The models of kinds.py that run by default: one of each kind that is hard to start.
HARDER = (
    kinds.mixture_with_fixed_shares,
    kinds.hidden_chain,
    kinds.walk_with_an_exponentiated_scale,
    kinds.many_small_groups,
    kinds.early_change_among_subjects,
)


class Course:
    """A case, and the means to train guides on it and to score them."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.free = pn.reparam(case.model)
        nodes = poutine.trace(case.model).get_trace(*case.args).nodes
        self.discrete = [name for name, site in nodes.items() if site.get("infer", {}).get("enumerate")]

    def elbo(self) -> ELBO:
        if self.discrete:
            return TraceEnum_ELBO(max_plate_nesting=1)
        return Trace_ELBO()

    def auto_normal(self, **options: object) -> AutoNormal:
        return AutoNormal(poutine.block(self.free, hide=self.discrete), **options)

    def loss(self, model: Callable, guide: Callable, draws: int) -> float:
        """The negative ELBO, in nats a row."""
        elbo = self.elbo()
        return sum(elbo.loss(model, guide, *self.case.args) for _ in range(draws)) / draws / self.case.rows

    def reference(self) -> float:
        """The loss of an AutoNormal that starts at the truth."""
        pyro.clear_param_store()
        truth = {name: value.clone() for name, value in self.case.truth.items()}
        guide = self.auto_normal(init_loc_fn=init_to_value(values=truth))
        optimiser = ClippedAdam({"lr": 0.05, "lrd": 0.1 ** (1 / 500), "clip_norm": 1e9})
        svi = SVI(self.free, guide, optimiser, self.elbo())
        for _ in range(500):
            svi.step(*self.case.args)
        return self.loss(self.free, guide, 30)

    def run(self, model: Callable, make: Callable, rate: float, goal: float) -> Iterator[tuple[float, bool]]:
        """Train with a parameter store of its own. Yields the seconds so far, and whether it has arrived."""
        store = pyro.get_param_store()
        args = self.case.args
        steps = 0
        clock = time.process_time()
        with store.scope() as state:
            guide = make()
            guide(*args)
        svi = SVI(model, guide, Adam({"lr": rate}), self.elbo())
        seconds = time.process_time() - clock
        while True:
            with store.scope(state) as state:
                try:
                    arrived = all(self.loss(model, guide, draws) <= goal + margin for draws, margin in CHECKS)
                except (ValueError, torch.linalg.LinAlgError):
                    return
            yield seconds, arrived
            if steps == MOST_STEPS:
                return
            count = min(max(steps // 8, 3), MOST_STEPS - steps)
            clock = time.process_time()
            with store.scope(state) as state:
                try:
                    for _ in range(count):
                        svi.step(*args)
                except (ValueError, torch.linalg.LinAlgError):  # This rate diverged.
                    return
            steps = steps + count
            seconds = seconds + time.process_time() - clock

    def first_to_arrive(
        self, model: Callable, make: Callable, rates: tuple, goal: float
    ) -> tuple[float, bool]:
        """The seconds at the best rate. The run that has used the least time always goes next."""
        runs = {self.run(model, make, rate, goal): (0.0, False) for rate in rates}
        longest = 0.0
        while runs:
            run = min(runs, key=runs.__getitem__)
            if runs[run][1]:
                return runs[run]
            longest = max(longest, runs[run][0])
            runs[run] = next(run, (math.inf, False))
            runs = {run: end for run, end in runs.items() if end[0] < math.inf}
        return longest, False


def row(name: str, make: Callable[[], tuple], seed: int) -> tuple[list[object], list[float]]:
    pyro.set_rng_seed(seed)
    course = Course(Case(*make()))
    model = course.case.model
    goal = course.reference() + TARGET
    warm = course.first_to_arrive(model, partial(pn.SVIGuide, model), (WARM_RATE,), goal)
    cold = course.first_to_arrive(course.free, course.auto_normal, COLD_RATES, goal)
    cells = [name, *(f"{seconds:.2f}" + " (never)" * (not arrived) for seconds, arrived in (warm, cold))]
    print(*cells, flush=True)
    return cells, [cold[0] / warm[0]]


def default_cases() -> dict[str, Callable[[], tuple]]:
    """By name, the models that run unless others are asked for."""
    cases = {f"{name}_{n}": partial(models.simulate, name, n) for name in models.NAMES for n in (3, 12)}
    return cases | {case.__name__: case for case in HARDER}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to run, if not all")
    parser.add_argument("--kinds", action="store_true", help="run all the models of kinds.py")
    parser.add_argument("--file", help="run a file's CASES, functions that return what a Case holds")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pn.WarmStartWarning)
    if options.file or options.kinds:
        if options.file:
            listed = runpy.run_path(options.file)["CASES"]
        else:
            listed = kinds.ALL
        cases = {case.__name__: case for case in listed}
    else:
        cases = default_cases()
    row("warm-up", partial(models.simulate, "plain", 2), 0)  # Pays for imports and tables before any timing.
    rows = [row(name, make, options.seed) for name, make in cases.items() if name in (options.names or cases)]
    print_setting()
    print_table("Seconds to arrive", ["Model", "Warm", "Cold", "Times faster"], with_ratios(rows))


if __name__ == "__main__":
    main()
