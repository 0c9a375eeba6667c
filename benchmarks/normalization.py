"""``pn.Normalization`` on cortices that do not share its form, and what it costs.

python -m benchmarks.normalization [coverage] [size] [groups] [nulls] [speed] [scaling] [--compile]
"""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from pyro import poutine, validation_enabled
from torch.profiler import ProfilerActivity, profile

import pyro_projnormal as pn
from pyro_projnormal.models.normalization import columns, experiment, hierarchy, likelihood, model, moments
from pyro_projnormal.models.normalization.priors import HierarchicalPriors

from .cortices import CONTRASTS, POOLED, SURROUNDS, UNPOOLED, PlaidCortex, SizeCortex, two_groups
from .timing import print_setting, print_table, race


def interval(row: pd.Series, name: str) -> str:
    """A read-out's median and its interval."""
    return f"{row[name]:.2f} ({row[f'{name}_low']:.2f} to {row[f'{name}_high']:.2f})"


def covers(row: pd.Series, name: str, truth: float) -> bool:
    """Whether a read-out's interval holds the truth."""
    return bool(row[f"{name}_low"] <= truth <= row[f"{name}_high"])


def coverage(seeds: range, **options: object) -> None:
    """The 90% intervals of the suppression at the full plaid, with the kinds of pool in turn."""

    def row(seed: int) -> list:
        kind = POOLED[seed % len(POOLED)]
        cortex = PlaidCortex(kind, seed)
        fit = pn.Normalization(CONTRASTS).fit(*cortex.record(25), **options)
        found = fit.suppression().iloc[0]
        truth = cortex.suppression()
        cells = [interval(found, "shared"), covers(found, "shared", truth)]
        cells += [interval(found, "total"), covers(found, "total", truth)]
        return [seed, kind, f"{truth:.2f}", *cells, fit.converged, fit.check().passed]

    header = ["seed", "cortex", "truth", "shared", "covered", "total", "covered", "converged", "check"]
    print_table("20 neurons, 16 plaids, 25 repeats", header, map(row, seeds))


def size(seeds: range, **options: object) -> None:
    """The 90% intervals of the suppression index, for the population and for each neuron."""

    def row(seed: int) -> list:
        kind = SURROUNDS[seed % len(SURROUNDS)]
        cortex = SizeCortex(kind, seed)
        fit = pn.Normalization(size="diameter").fit(*cortex.record(12), **options)
        found = fit.suppression().iloc[0]
        truth = cortex.index()
        neurons = fit.suppression(per="neuron")
        share = np.mean((neurons["index_low"] <= truth) & (truth <= neurons["index_high"]))
        cells = [interval(found, "index"), covers(found, "index", truth.mean()), f"{share:.0%}"]
        return [seed, kind, f"{truth.mean():.2f}", *cells, fit.converged, fit.check().passed]

    header = ["seed", "cortex", "truth", "index", "covered", "neurons covered", "converged", "check"]
    print_table("20 neurons, 9 sizes, 12 repeats", header, map(row, seeds))


def groups(seeds: range, **options: object) -> None:
    """How often two groups of animals that do not differ are called different."""

    def row(seed: int) -> list:
        fit = pn.Normalization(CONTRASTS, by="genotype").fit(*two_groups(seed, effect=0.0), **options)
        found = fit.differences().iloc[0]
        cells = [interval(found, "shared"), not covers(found, "shared", 0.0)]
        cells += [interval(found, "total"), not covers(found, "total", 0.0)]
        return [seed, *cells, fit.converged]

    header = ["seed", "shared", "different", "total", "different", "converged"]
    print_table("Three animals a group, six neurons each, 15 repeats", header, map(row, seeds))


def nulls(seeds: range, **options: object) -> None:
    """The read-outs of cortices with no pool."""

    def row(kind: str) -> list:
        fit = pn.Normalization(CONTRASTS).fit(*PlaidCortex(kind, seeds[0]).record(25), **options)
        found = fit.suppression().iloc[0]
        return [kind, interval(found, "shared"), interval(found, "total"), fit.converged, fit.check().passed]

    print_table("No pool", ["cortex", "shared", "total", "converged", "check"], map(row, UNPOOLED))


def speed(seeds: range, **options: object) -> None:
    """The exact posterior against ``PopulationModel``'s variational fit of the same counts."""
    counts, trials = PlaidCortex("feedforward", seeds[0]).record(25)
    population = pn.PopulationModel(pn.ProjectedNormalPoisson, tuning=(pn.Contrast(), pn.Contrast()))
    start = time.perf_counter()
    population.fit(counts, trials, progress=False)
    between = time.perf_counter()
    pn.Normalization(CONTRASTS).fit(counts, trials, **options)
    variational = between - start
    exact = time.perf_counter() - between
    row = [f"{exact:.1f}", f"{variational:.1f}", f"{exact / variational:.2f}"]
    print_table("20 neurons x 16 stimuli, in seconds", ["Normalization", "PopulationModel", "ratio"], [row])


def scaling(seeds: range, **options: object) -> None:
    """The time and the memory of one gradient for 16 chains, by the numbers of recordings and of trials."""
    designs = [(5, 10), (5, 1000), (50, 10)]
    gradients = {design: _gradient(*design) for design in designs}
    seconds = race({str(design): gradient for design, gradient in gradients.items()}, 1.0)
    rows = []
    for design, gradient in gradients.items():
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiled:
            gradient()
        allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profiled.events())
        rows.append([*design, f"{1e3 * seconds[str(design)]:.1f}", f"{allocated / 1e6:.1f}"])
    print_table("20 neurons in each recording", ["recordings", "repeats", "ms", "MB allocated"], rows)


def _gradient(recordings: int, repeats: int) -> Callable[[], object]:
    """A function that computes the gradient of the model's log density at 16 draws from its prior."""
    counts = {}
    trials = {}
    for seed in range(recordings):
        counts[seed], trials[seed] = PlaidCortex("feedforward", seed).record(repeats)
    names = columns.read_columns(CONTRASTS, None, None, None, None)
    read, device = experiment.read_experiment(names, counts, trials, None)
    layout = hierarchy.Hierarchy(read, device)
    means = [moments.condition_means(read, recording) for recording in read.recordings]
    arguments = (
        model.contrast_tuning,
        HierarchicalPriors(layout, False, {}),
        likelihood.observations(read, means, layout),
    )
    traces = [poutine.trace(model.model).get_trace(*arguments) for _ in range(16)]
    draws = {}
    for name in traces[0].stochastic_nodes:
        draws[name] = torch.stack([trace.nodes[name]["value"] for trace in traces])

    def log_density(draw: dict[str, torch.Tensor]) -> torch.Tensor:
        nodes = poutine.trace(poutine.condition(model.model, draw)).get_trace(*arguments).nodes.values()
        return sum(site["fn"].log_prob(site["value"]) for site in nodes if site["type"] == "sample")

    def gradient() -> object:
        with validation_enabled(False):
            return torch.vmap(torch.func.grad(log_density))(draws)

    return gradient


PARTS = {part.__name__: part for part in (coverage, size, groups, nulls, speed, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 20], metavar=("FIRST", "END"))
    parser.add_argument("--compile", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print_setting()
    for name in arguments.parts:
        PARTS[name](range(*arguments.seeds), progress=False, compile=arguments.compile)
