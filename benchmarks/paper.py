"""The four experiments of Herrera-Esposito and Burge on their grid, by Taylor and by exact moments.

    python -m benchmarks.paper [--draws 10] [--figure docs/images/paper.png]

Accuracy is judged against the moments of a sample, as in the paper, so the exact column shows the sample's
own error. Recovery starts from the true moments; the Taylor side uses the paper's loss, with λ = 0.9.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Generator, Tensor

import pyro_projnormal as pn

from .draws import DIMENSIONS, SCALES, draw_pn, draw_pn_bc, draw_pn_bc_rank1, error_percent, sample_moments
from .timing import print_table

METHODS = {"taylor": {"covariance_weight": 0.9}, "exact": {}}
# The error in each quantity, by method.
Errors = dict[tuple[str, str], float]


def accuracy(family: type, draw: Callable, n: int, s: float, generator: Generator) -> Errors:
    """The error of each method's moments against those of a sample, for one draw of the parameters."""
    truth = family(**draw(n, s, generator))
    sampled = sample_moments(truth, 10**6)
    return {
        (name, method): error_percent(estimate, reference)
        for method in METHODS
        for name, estimate, reference in zip(
            ("mean", "covariance"), truth.moments(method), sampled, strict=True
        )
    }


def recovery(
    family: type, draw: Callable, options: dict, names: dict[str, str], n: int, s: float, generator: Generator
) -> Errors:
    """The error of the parameters that each method fits to the true moments, for one draw of them."""
    params = draw(n, s, generator)
    moments = family(**params).moments("exact")
    errors = {}
    for method, loss in METHODS.items():
        fitted = pn.moment_match(
            moments, family, method=method, **loss, **options, progress=False
        ).distribution
        errors |= {
            (name, method): error_percent(getattr(fitted, key), params[key]) for name, key in names.items()
        }
    return errors


EXPERIMENTS: dict[str, Callable[[int, float, Generator], Errors]] = {
    "PN moments": partial(accuracy, pn.ProjectedNormal, draw_pn),
    "PN_Bc moments": partial(accuracy, pn.ProjectedNormalBc, draw_pn_bc),
    "PN recovery": partial(recovery, pn.ProjectedNormal, draw_pn, {}, {"μ": "loc", "Σ": "covariance_matrix"}),
    "PN_Bc recovery": partial(
        recovery,
        pn.ProjectedNormalBc,
        draw_pn_bc_rank1,
        {"covariance": "isotropic", "B": "rank1"},
        {"B": "B", "c": "c"},
    ),
}


def run(experiment: Callable[[int, float, Generator], Errors], draws: int) -> dict[tuple[str, str], Tensor]:
    """The errors of each quantity and method, as dimensions x scales x draws."""
    generator = torch.Generator().manual_seed(0)
    results = [experiment(n, s, generator) for n, s, _ in product(DIMENSIONS, SCALES, range(draws))]
    shape = (len(DIMENSIONS), len(SCALES), draws)
    return {key: torch.tensor([errors[key] for errors in results]).reshape(shape) for key in results[0]}


def draw_figure(medians: dict[tuple[str, str], dict[str, Tensor]], path: Path) -> None:
    """Plot the median errors against n, with a panel for each experiment and quantity."""
    figure, axes = plt.subplots(2, 4, figsize=(12, 6), sharex=True, layout="constrained")
    ax: Any
    for ax, ((experiment, name), by_method) in zip(axes.T.flat, medians.items(), strict=True):
        for (method, errors), style in zip(by_method.items(), ("--", "-"), strict=True):
            for colour, (s, column) in enumerate(zip(SCALES, errors.T, strict=True)):
                label = f"{method.capitalize()}, s = {s:g}"
                ax.loglog(
                    DIMENSIONS, column.clamp(min=1e-30), f"C{colour}{style}o", markersize=3, label=label
                )
        ax.set(title=f"{experiment}: {name}", xticks=DIMENSIONS, xticklabels=DIMENSIONS)
        ax.tick_params(which="minor", bottom=False, labelbottom=False)
    figure.supxlabel("n")
    figure.supylabel("median error, %")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=85)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=10, help="per cell of the grid")
    parser.add_argument("--figure", type=Path, default=Path("output/paper.png"))
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", pn.FitWarning)  # A Taylor match often ends at a singular Σ.

    medians: dict[tuple[str, str], dict[str, Tensor]] = {}
    for title, experiment in EXPERIMENTS.items():
        errors = run(experiment, options.draws)
        for (name, method), values in errors.items():
            medians.setdefault((title, name), {})[method] = values.quantile(0.5, dim=-1)
        if ("c", "exact") in errors:
            close = (errors["c", "exact"] < 1).double()
            print(f"c is within 1% in {close.mean():.1%} of draws, and {close.mean(-1).min():.0%} at worst\n")
    rows = (
        [*key, *(f"{x:.1g}" for e in by_method.values() for x in (e.min(), e.quantile(0.5), e.max()))]
        for key, by_method in medians.items()
    )
    header = [
        f"{method}: {cell} cell" for method in ("Taylor", "Exact") for cell in ("best", "middle", "worst")
    ]
    print_table("Median error in a cell of the grid, in %:", ["Experiment", "Of", *header], rows)
    draw_figure(medians, options.figure)


if __name__ == "__main__":
    main()
