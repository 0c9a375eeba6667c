"""How often the 90% intervals of ``pn.posterior`` hold the truth, and the memory of a large start.

Each data set's latents come from the model's own priors, so the exact posterior covers 90% of them.
"""

import argparse
import resource
import time
import warnings
from collections import defaultdict
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch

import pyro_projnormal as pn

from .kinds import Case, free, simulated
from .timing import print_setting, print_table


def scale(name: str, *shape: int, median: float = 1.0, sd: float = 0.7) -> torch.Tensor:
    return pyro.sample(name, dist.LogNormal(torch.tensor(median).log(), sd).expand(shape).to_event())


def regression(rows: int = 60) -> Case:
    table = torch.stack([torch.ones(rows), torch.randn(rows)], 1)

    def law() -> dist.Distribution:
        scales = torch.cat([torch.ones(1), scale("scale", 1)])
        return pn.ProjectedNormal(table @ free("slopes", 2, 2, sd=2), scale=scales)

    return simulated(rows, law)


def hierarchy(groups: int = 8, rows: int = 5) -> Case:
    def law() -> dist.Distribution:
        effects = dist.Normal(free("centre", 3, sd=2), scale("spread", median=0.5)).expand([groups, 3])
        return pn.ProjectedNormal(pyro.sample("effects", effects.to_event()).repeat(rows, 1))

    return simulated(groups * rows, law)


def ball(rows: int = 30) -> Case:
    def law() -> dist.Distribution:
        return pn.ProjectedNormalC(free("loc", 3), scale=scale("scale", 3, median=0.5), c=scale("c"))

    return simulated(rows, law)


def coverage(make: Callable[[], Case], count: int) -> list[object]:
    covered, converged = defaultdict(list), 0
    for seed in range(count):
        pyro.set_rng_seed(seed)
        case = make()
        posterior = pn.posterior(case.model, *case.args, seed=seed, progress=False)
        converged += posterior.converged
        for name, true in case.truth.items():
            low, high = posterior.samples[name].quantile(torch.tensor([0.05, 0.95]), 0)
            covered[name].append(((low < true) & (true < high)).double().mean())
    sites = ", ".join(f"{name} {torch.stack(hits).mean():.0%}" for name, hits in covered.items())
    return [make.__name__, sites, f"{converged} of {count}"]


def growth(latents: int) -> list[object]:
    """The peak memory of a process never falls, so call this with rising sizes."""

    def law() -> dist.Distribution:
        effects = scale("spread") * free("effects", latents // 2, 2)
        return pn.ProjectedNormal(free("centre", 2, sd=5) + effects.repeat(3, 1))

    pyro.clear_param_store()
    case, clock = simulated(3 * latents // 2, law, centre=[3.0, 1.0], spread=1.5), time.perf_counter()
    spread = pn.SVIGuide(case.model).median(*case.args)["spread"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [latents, f"{time.perf_counter() - clock:.1f}", f"{peak:.0f}", f"{spread:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "memory"])
    parser.add_argument("--sets", type=int, default=100)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pn.FitWarning)
    print_setting()
    if options.part == "memory":
        header = ["Latents", "Seconds", "Peak MB", "Spread (truth 1.5)"]
        print_table("The warm start", header, map(growth, (5_000, 50_000, 100_000)))
    else:
        rows = (coverage(make, options.sets) for make in (regression, hierarchy, ball))
        print_table("90% intervals", ["Model", "Covered", "Converged"], rows)


if __name__ == "__main__":
    main()
