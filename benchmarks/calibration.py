"""Simulation-based calibration of ``pn.posterior``, planted faults, and the memory of a large start.

Each data set's latents come from the model's own priors, so their ranks among exact draws are uniform (Talts
et al. 2018).
"""

import argparse
import resource
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from unittest import mock

import pyro
import pyro.distributions as dist
import torch
from scipy import stats

import pyro_projnormal as pn
from pyro_projnormal.infer import space

from .kinds import Case, free, simulated
from .timing import print_setting, print_table

# The sizes at which the warm start's memory is measured.
LATENTS = (5_000, 50_000, 100_000)


def scale(name: str, *shape: int, median: float = 1.0, sd: float = 0.7) -> torch.Tensor:
    return pyro.sample(name, dist.LogNormal(torch.tensor(median).log(), sd).expand(shape).to_event())


def centred_groups(groups: int = 8, rows: int = 5) -> Case:
    """A half-normal scale, so that many of the posteriors are funnels."""

    def law() -> dist.Distribution:
        spread = pyro.sample("spread", dist.HalfNormal(0.7))
        effects = dist.Normal(free("centre", 3, sd=1.5), spread).expand([groups, 3])
        return pn.ProjectedNormal(pyro.sample("effects", effects.to_event()).repeat(rows, 1))

    return simulated(groups * rows, law)


def student_slopes(groups: int = 10, rows: int = 6) -> Case:
    x = torch.randn(groups * rows, 1)

    def law() -> dist.Distribution:
        prior = dist.StudentT(4.0, free("slope", 2), scale("spread", median=0.3)).expand([groups, 2])
        slopes = pyro.sample("slopes", prior.to_event()).repeat(rows, 1)
        return pn.ProjectedNormal(free("intercept", 2, sd=2) + x * slopes)

    return simulated(groups * rows, law)


def correlated_in_ball(groups: int = 6, rows: int = 4) -> Case:
    def law() -> dist.Distribution:
        tril = scale("spread", 2, median=0.4)[:, None] * pyro.sample("tril", dist.LKJCholesky(2, 2.0))
        prior = dist.MultivariateNormal(free("centre", 2), scale_tril=tril).expand([groups])
        effects = pyro.sample("effects", prior.to_event()).repeat(rows, 1)
        return pn.ProjectedNormalC(effects, scale=scale("noise", median=0.5, sd=0.4), c=1.0)

    return simulated(groups * rows, law)


def calibration(make: Callable[[], Case], count: int) -> list[object]:
    """The ranks of each site's last coordinate, tested by Kolmogorov-Smirnov."""
    ranks = defaultdict(list)
    converged = 0
    for seed in range(count):
        pyro.set_rng_seed(seed)
        case = make()
        posterior = pn.posterior(case.model, *case.args, seed=seed, progress=False)
        converged += posterior.converged
        for name, true in case.truth.items():
            ranks[name].append(float((posterior.samples[name] < true).double().mean(0).flatten()[-1]))
    p_values = ", ".join(
        f"{name} {stats.kstest(found, 'uniform').pvalue:.2f}" for name, found in ranks.items()
    )
    covered = (torch.tensor([*ranks.values()]) - 0.5).abs().lt(0.45).double().mean()
    return [make.__name__, p_values, f"{covered:.0%}", f"{converged} of {count}"]


def planted(fault: str, count: int) -> list[object]:
    """How often a crippled sampler passes on groups that do not differ, whose posterior is a funnel."""
    converged = 0
    for seed in range(count):
        pyro.set_rng_seed(seed)
        model = centred_groups().model
        y = pn.ProjectedNormal(torch.ones(3)).sample((40,))
        steps = 400
        patch: AbstractContextManager = nullcontext()
        if fault == "chains cut short":
            steps = 40
        elif fault == "no non-centring":
            patch = mock.patch.object(space, "scale_of", lambda site: None)
        with patch:
            converged += pn.posterior(
                model, y, method="hmc", max_steps=steps, seed=seed, progress=False
            ).converged
    return [fault, f"{converged} of {count}"]


def many_effects(latents: int) -> Case:
    """A latent vector for every three rows, whose spread is 1.5."""

    def law() -> dist.Distribution:
        effects = scale("spread") * free("effects", latents // 2, 2)
        return pn.ProjectedNormal(free("centre", 2, sd=5) + effects.repeat(3, 1))

    return simulated(3 * latents // 2, law, centre=[3.0, 1.0], spread=1.5)


def growth(latents: int) -> list[object]:
    """The peak memory of a process never falls, so call this with rising sizes."""
    pyro.clear_param_store()
    case = many_effects(latents)
    clock = time.perf_counter()
    spread = pn.SVIGuide(case.model).median(*case.args)["spread"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [latents, f"{time.perf_counter() - clock:.1f}", f"{peak:.0f}", f"{spread:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["ranks", "faults", "memory"])
    parser.add_argument("--sets", type=int, default=100)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pn.FitWarning)
    print_setting()
    if options.part == "memory":
        header = ["Latents", "Seconds", "Peak MB", "Spread (truth 1.5)"]
        print_table("The warm start", header, map(growth, LATENTS))
    elif options.part == "faults":
        rows = (planted(fault, options.sets) for fault in ("none", "chains cut short", "no non-centring"))
        print_table("Planted faults", ["Fault", "Converged"], rows)
    else:
        rows = (
            calibration(make, options.sets) for make in (centred_groups, student_slopes, correlated_in_ball)
        )
        print_table("Ranks", ["Model", "p of uniformity", "In 90% intervals", "Converged"], rows)


if __name__ == "__main__":
    main()
