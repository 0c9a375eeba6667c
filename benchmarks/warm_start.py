"""Steps and seconds for SVI to come within 0.05 nats a row of the optimum, from warm and cold starts.

Each guide runs under Adam at every learning rate, and is reported at the rate that gets there in the least
time. A time includes the guide's set-up, and so the warm start. Figures are medians over simulated data sets.
"""

import argparse
import math
import time
from collections.abc import Callable
from itertools import product
from statistics import median

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoMultivariateNormal
from pyro.optim import Adam

import pyro_projnormal as pn

from .models import Problem, log_likelihood, optimum, simulate
from .timing import print_table

RATES = (0.1, 0.03, 0.3, 0.01)
TARGET = 0.05
MOST_STEPS = 2000
PAIRS: dict[str, tuple[Callable, Callable]] = {
    "MLEGuide against AutoDelta": (pn.MLEGuide, AutoDelta),
    "SVIGuide against AutoMultivariateNormal": (pn.SVIGuide, AutoMultivariateNormal),
}


def race(make_guide: Callable, problem: Problem, best: float) -> tuple[float, float, float]:
    """The seconds and steps at the best rate, and the shortfall at step 0 in nats a row."""
    model, args = problem
    result = (math.inf, math.inf, math.nan)
    for rate in RATES:
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        clock = time.perf_counter()
        guide = make_guide(model)
        guide(*args)
        svi = SVI(model, guide, Adam({"lr": rate}), Trace_ELBO())
        seconds = time.perf_counter() - clock
        for step in range(MOST_STEPS):
            values = guide.median(*args)
            if not all(value.isfinite().all() for value in values.values()):  # This rate diverged.
                break
            shortfall = (best - log_likelihood(model, values, *args)) / len(args[0])
            if step == 0:
                result = (*result[:2], shortfall)
            if shortfall < TARGET:
                result = min(result, (seconds, step, result[2]))
            if shortfall < TARGET or seconds > result[0]:
                break
            clock = time.perf_counter()
            try:
                svi.step(*args)
            except ValueError:
                break
            seconds += time.perf_counter() - clock
        if result[1] == 0:
            break
    return result


def row(guides: tuple[Callable, Callable], name: str, n: int, draws: int) -> list[object]:
    results = []
    for seed in range(draws):
        pyro.set_rng_seed(seed)
        problem = simulate(name, n)
        best = optimum(problem)
        results.append([race(guide, problem, best) for guide in guides])
    warm, cold = ([median(column) for column in zip(*side)] for side in zip(*results))  # noqa: B905
    short, steps = f"{warm[2]:.3f}, {cold[2]:.1f}", f"{warm[1]:.0f}, {cold[1]:.0f}"
    return [name, n, short, steps, f"{warm[0]:.2f}, {cold[0]:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=3)
    draws = parser.parse_args().draws
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    race(pn.SVIGuide, simulate("plain", 3), -math.inf)  # Pays for imports and tables before any timing.
    header = ["Model", "n", "Short at step 0: warm, cold", "Steps: warm, cold", "Seconds: warm, cold"]
    for title, guides in PAIRS.items():
        cells = product(("plain", "hierarchical", "regression"), (3, 12))
        print_table(title, header, (row(guides, name, n, draws) for name, n in cells))


if __name__ == "__main__":
    main()
