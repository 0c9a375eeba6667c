"""How often ``goodness_of_fit`` rejects at 5%: ``python -m benchmarks.checks [CASE ...] [--repeats 1000]``.

Each study draws rows, fits them and checks the fit. With 19 replicates the test at 5% is as exact as with
more, and only less powerful.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily

import pyro_projnormal as pn

from .timing import print_setting, print_table


class Case(NamedTuple):
    truth: Distribution
    rows: int
    fit: Callable[[Tensor], pn.Fit | pn.MixtureFit]
    rounding: float = 0.0

    def draw(self) -> Tensor:
        y = self.truth.sample((self.rows,))
        if not self.rounding:
            return y
        steps = (pn.angles.to_angle(y, unit="deg") / self.rounding).round()
        return pn.angles.from_angle(steps * self.rounding, unit="deg")


def cases() -> dict[str, Case]:
    """The first seven fit the right model, and the rest a wrong one."""

    def one(covariance: str | int) -> Callable[[Tensor], pn.Fit]:
        return partial(pn.max_likelihood, covariance=covariance)

    circle = pn.ProjectedNormal(torch.tensor([1.5, 0.5]))
    skewed = pn.ProjectedNormal(torch.tensor([1.0, 0.5]), torch.tensor([[1.0, -0.4], [-0.4, 0.6]]))
    oval = pn.ProjectedNormal(torch.tensor([0.0, 0, 4]), scale=torch.tensor([1.4, 0.7, 1]))
    modes = pn.ProjectedNormal(torch.tensor([[1.0, 2], [-1.5, -2.5]]))
    two = MixtureSameFamily(Categorical(torch.tensor([0.75, 0.25])), modes)
    wide = pn.ProjectedNormal(torch.ones(20), cov_factor=torch.eye(20)[:, :1], cov_diag=torch.ones(20))
    return {
        "circle": Case(circle, 60, one("isotropic")),
        "circle-full": Case(skewed, 100, one("full")),
        "rounded-to-20": Case(circle, 500, one("isotropic"), 20.0),
        "sphere-esag": Case(oval, 80, one("esag")),
        "20-dimensions": Case(pn.ProjectedNormal(torch.ones(20)), 100, one("isotropic")),
        "float32": Case(pn.ProjectedNormal(torch.tensor([1e4, 2e4, 2e4]).float()), 200, one("isotropic")),
        "mixture": Case(two, 100, partial(pn.fit_mixture, components=2)),
        "two-modes-as-one": Case(two, 60, one("isotropic")),
        "oval-as-round": Case(oval, 80, one("isotropic")),
        "one-wide-axis-in-20": Case(wide, 200, one("isotropic")),
    }


def rejections(case: Case, repeats: int) -> float:
    count = 0
    for seed in range(repeats):
        torch.manual_seed(seed)
        y = case.draw()
        with warnings.catch_warnings(action="ignore", category=pn.FitWarning):
            count += pn.goodness_of_fit(case.fit(y), y, seed=seed, replicates=19).pvalue <= 0.05
    return count / repeats


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(cases()))
    parser.add_argument("--repeats", type=int, default=1000)
    options = parser.parse_args()
    print_setting()
    chosen = {name: cases()[name] for name in options.names or cases()}
    rows = ([name, case.rows, f"{rejections(case, options.repeats):.1%}"] for name, case in chosen.items())
    print_table(f"Rejections at 5%, in {options.repeats} studies", ["case", "rows", "rejected"], rows)
