"""What the fitters recover beyond the paper's experiments.

python -m benchmarks.recovery rows        Σ from 10⁶ rows
python -m benchmarks.recovery conditions  full B and Σ from the moments of 8 conditions
python -m benchmarks.recovery likelihood  full B and Σ from 10⁴ rows
python -m benchmarks.recovery coverage    how often 95% intervals hold the truth
python -m benchmarks.recovery real anoia_water.csv mcmurdo.csv
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
import torch
from pycircstat2 import load_data

import pyro_projnormal as pn

from .draws import DIMENSIONS, SCALES, draw_direction, draw_pn, draw_pn_bc, error_percent, sample_moments
from .timing import print_table


def from_rows(draws: int) -> None:
    """The error in Σ of a moment match to 10⁶ rows."""
    generator = torch.Generator().manual_seed(0)

    def error(n: int, s: float) -> float:
        truth = pn.ProjectedNormal(**draw_pn(n, s, generator))
        fitted = pn.moment_match(sample_moments(truth, 10**6)).distribution
        return error_percent(fitted.covariance_matrix, truth.covariance_matrix)

    rows = (
        [n, *(f"{median(error(n, s) for _ in range(draws)):.2g}" for s in SCALES[1:])] for n in DIMENSIONS
    )
    print_table("Median error in Σ, in %:", ["n", *(f"s = {s:g}" for s in SCALES[1:])], rows)


def _full_B(cells: list[tuple[int, float]], draws: int, groups: int, fit: Callable[[Any], pn.Fit]) -> None:
    """Tabulate the error in B of ``fit``, which is given the true distribution, at each n and s."""
    generator = torch.Generator().manual_seed(0)

    def row(n: int, s: float) -> list[object]:
        errors = []
        seconds = []
        for _ in range(draws):
            params = draw_pn_bc(n, s, generator)
            if groups > 1:
                params["loc"] = torch.stack([draw_direction(n, generator) for _ in range(groups)])
            clock = time.perf_counter()
            errors.append(error_percent(fit(pn.ProjectedNormalBc(**params)).params["B"], params["B"]))
            seconds.append(time.perf_counter() - clock)
        return [n, f"{s:g}", f"{median(errors):.2g}", f"{max(errors):.2g}", f"{median(seconds):.1f}"]

    header = ["n", "s", "median", "worst", "median seconds"]
    print_table("Error in B, in %:", header, (row(*cell) for cell in cells))


def from_conditions(draws: int) -> None:
    """The error in B of a moment match to the exact moments of 8 conditions."""
    cells = list(product((3, 6, 12), (0.125, 0.5, 1.0)))
    _full_B(cells, draws, 8, lambda truth: pn.moment_match(truth.moments("exact"), type(truth), B="full"))


def by_likelihood(draws: int) -> None:
    """The error in B of maximum likelihood on 10⁴ rows.

    It spans four orders of magnitude with the draw of c, so its median needs many draws.
    """
    cells = [(3, 1.0), (6, 1.0)]
    _full_B(
        cells, 9 * draws, 1, lambda truth: pn.max_likelihood(truth.sample((10**4,)), type(truth), B="full")
    )


def coverage(draws: int) -> None:
    """The share of 95% intervals that hold the truth, over every free entry of the interior fits."""
    loc = torch.tensor([0.6, 0.64, 0.48])
    scale = torch.tensor([0.5, 0.8, 1.1])
    full = 0.5 * torch.eye(3) + 0.2 - 0.1 * torch.eye(3).flip(0)
    B = torch.tensor([0.5, 1.0, 2.0]).diag()
    cases: list[tuple[type, dict[str, Any], dict[str, Any]]] = [
        (pn.ProjectedNormal, {"scale": torch.tensor(0.5)}, {"covariance": "isotropic"}),
        (pn.ProjectedNormal, {"covariance_matrix": full}, {}),
        (pn.ProjectedNormalC, {"covariance_matrix": full, "c": torch.tensor(2.0)}, {}),
        (pn.ProjectedNormalB, {"scale": scale, "B": B}, {"covariance": "diagonal", "B": B}),
        (
            pn.ProjectedNormalBc,
            {"scale": scale, "B": B, "c": torch.tensor(1.0)},
            {"covariance": "diagonal", "B": "diagonal"},
        ),
    ]

    def rows() -> Iterator[list[object]]:
        for family, shared, options in cases:
            params = {"loc": loc, **shared}
            hits = []
            for _ in range(30 * draws):
                fit = pn.max_likelihood(family(**params).sample((2000,)), family, **options)
                try:
                    errors = fit.standard_errors()
                except ValueError:
                    continue
                z = [((fit.params[name] - params[name]) / se)[se > 0] for name, se in errors.items()]
                hits.append((torch.cat(z).abs() < 1.96).double().mean())
            cells = [f"{len(hits)} of {30 * draws}", f"{torch.stack(hits).mean():.1%}"]
            yield [family.__name__, options.get("covariance", "full"), *cells]

    print_table("2,000 rows in 3 dimensions:", ["Family", "Σ", "Interior fits", "Covered"], rows())


def real(anoia: Path, mcmurdo: Path) -> None:
    """The maximum log-likelihood on real data, beside that of an independent fit with SciPy."""
    turtles = pn.angles.from_angle(load_data("B3", source="fisher")["θ"], unit="deg")
    sites = pd.read_csv(mcmurdo).query("dir_polarity == 'n'")[["x", "y", "z"]]
    cases = [
        ("Turtles", turtles, "isotropic", -117.2655),
        ("Turtles", turtles, "full", -109.4747),
        ("Anoia river water", pd.read_csv(anoia)[["y1", "y2", "y3", "y4"]], "esag", 200.2059),
        ("McMurdo, normal polarity", sites, "esag", 34.1032),
    ]
    rows = (
        [name, structure, f"{pn.max_likelihood(y, covariance=structure).log_likelihood:.4f}", known]
        for name, y, structure, known in cases
    )
    print_table("Log-likelihoods:", ["Data", "Σ", "max_likelihood", "Known"], rows)


def main() -> None:
    parts = {
        "rows": from_rows,
        "conditions": from_conditions,
        "likelihood": by_likelihood,
        "coverage": coverage,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=[*parts, "real"])
    parser.add_argument("paths", nargs="*", type=Path, help="the two CSV files, for `real`")
    parser.add_argument(
        "--draws", type=int, default=11, help="per cell; 9 times this for `likelihood`, 30 for `coverage`"
    )
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", pn.FitWarning)  # A fit at an edge counts like any other.
    if options.part != "real":
        parts[options.part](options.draws)
    elif len(options.paths) == 2:
        real(*options.paths)
    else:
        parser.error("real needs the paths of anoia_water.csv and mcmurdo.csv")


if __name__ == "__main__":
    main()
