"""The population model: held-out scores on two recordings, coverage and pooling in simulation, and growth.

python -m benchmarks.populations recordings monkey_reach.csv mouse_contrast.csv
python -m benchmarks.populations simulation
python -m benchmarks.populations growth
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

import pyro_projnormal as pn

from .timing import print_table

FOLDS = 5


def recordings(paths: list[Path]) -> Iterator[list[object]]:
    """The i-th trial of each condition is held out in fold i mod 5."""
    for path in paths:
        table = pd.read_csv(path)
        keys = [name for name in table if name == "condition" or name.startswith("contrast")]
        labels = list(table[keys].itertuples(index=False, name=None))
        rows = pn.normalize(table.filter(regex=r"^(n\d|VIS)").astype(float))
        folds = torch.tensor(table.groupby(keys).cumcount().to_numpy()) % FOLDS
        density, correct, slowest, converged = 0.0, 0, 0.0, 0
        for fold in range(FOLDS):
            held = folds == fold
            train, test = ([labels[i] for i in mask.nonzero().flatten().tolist()] for mask in (~held, held))
            clock = time.perf_counter()
            posterior = pn.PopulationModel().fit(rows[~held], train, progress=False)
            slowest, converged = max(slowest, time.perf_counter() - clock), converged + posterior.converged
            density += float(posterior.log_prob(rows[held], test).sum())
            correct += sum(a == b for a, b in zip(posterior.predict(rows[held]), test, strict=True))
        scores = [f"{density / len(rows):.2f}", f"{correct / len(rows):.3f}"]
        yield [path.name, *scores, f"{slowest:.0f}", f"{converged} of {FOLDS}"]


def population(neurons: int, conditions: int, tuning: float = 0.7) -> pn.ProjectedNormal:
    """A truth that is not drawn from the model's priors. ``tuning`` is in units of the noise."""
    sd = 0.6 + 0.8 * torch.rand(neurons)
    loc = sd * (1 + 3 * torch.rand(neurons) + tuning * torch.randn(conditions, neurons))
    return pn.ProjectedNormal(loc, cov_factor=0.4 * sd[:, None] * torch.randn(neurons, 2), cov_diag=sd**2)


def trials(truth: pn.ProjectedNormal, each: int) -> tuple[Tensor, Tensor]:
    """Responses and labels, with the same number of trials in every condition."""
    return truth.sample((each,)).flatten(0, 1), torch.arange(len(truth.loc)).repeat(each)


def simulation(draws: int = 4) -> Iterator[list[object]]:
    """Separate fits are stood for by each condition's own sample mean, which is unbiased."""
    for neurons, conditions, each, tuning in [
        (30, 8, 5, 0.7),
        (30, 8, 5, 0.2),
        (30, 8, 30, 0.7),
        (8, 4, 40, 2.0),
        (80, 12, 10, 0.5),
    ]:
        covered, pooled, separate = 0.0, 0.0, 0.0
        for seed in range(draws):
            torch.manual_seed(seed)
            truth = population(neurons, conditions, tuning)
            responses, labels = trials(truth, each)
            mean = truth.moments("exact").mean
            means = pn.PopulationModel().fit(responses, labels, progress=False).mean_response(400)
            low, high = means.quantile(torch.tensor([0.05, 0.95]), dim=0)
            covered += float(((low < mean) & (mean < high)).double().mean()) / draws
            pooled += float((means.mean(0) - mean).square().sum())
            separate += float((responses.unflatten(0, (each, -1)).mean(0) - mean).square().sum())
        yield [neurons, conditions, each, tuning, f"{covered:.1%}", f"{pooled / separate:.2f}"]


def timed_fit(neurons: int, count: int) -> tuple[float, float, int, bool]:
    """Seconds, peak gigabytes of this process, steps and convergence, with 50 conditions."""
    torch.manual_seed(0)
    responses, labels = trials(population(neurons, 50), count // 50)
    clock = time.perf_counter()
    posterior = pn.PopulationModel().fit(responses, labels, progress=False)
    seconds = time.perf_counter() - clock
    return (
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        posterior.steps,
        posterior.converged,
    )


def growth() -> Iterator[list[object]]:
    largest = None
    for neurons, count in [(500, 10_000), (500, 1000), (50, 10_000)]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, peak, steps, converged = process.submit(timed_fit, neurons, count).result()
        largest = largest or seconds
        yield [neurons, count, f"{seconds:.0f}", f"{largest / seconds:.1f}", f"{peak:.2f}", steps, converged]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["recordings", "simulation", "growth"])
    parser.add_argument("paths", nargs="*", type=Path, help="the CSV files, for `recordings`")
    arguments = parser.parse_args()
    if arguments.part == "recordings":
        paths = arguments.paths or parser.error("recordings needs the paths of the CSV files")
        header = ["Recording", "Log density per trial", "Decoding", "Seconds, slowest fold", "Converged"]
        print_table("Held-out scores:", header, recordings(paths))
    elif arguments.part == "simulation":
        header = ["Neurons", "Conditions", "Trials each", "Tuning", "Covered", "Error, pooled / separate"]
        print_table("90% intervals and squared error of the mean response:", header, simulation())
    else:
        header = ["Neurons", "Trials", "Seconds", "First row's time / this", "Peak GB", "Steps", "Converged"]
        print_table("With 50 conditions:", header, growth())
