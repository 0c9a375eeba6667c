"""Mixtures: the optimum at every seed, and the time beside scikit-learn's spherical ``GaussianMixture``.

python -m benchmarks.mixtures optima mcmurdo.csv [--seeds 50]
python -m benchmarks.mixtures shapes [--seeds 50]
python -m benchmarks.mixtures speed
"""

import argparse
import math
import time
import warnings
from collections.abc import Iterator

import pandas as pd
import torch
from pycircstat2 import load_data
from sklearn.mixture import GaussianMixture

import pyro_projnormal as pn

from .timing import print_setting, print_table, race

ROWS = 100_000
DIMENSIONS = 64
COMPONENTS = 10


def optima(path: str, seeds: int) -> None:
    """The worst and the best fit over seeds, beside the known optimum, on two real data sets."""
    turtles = pn.angles.from_angle(load_data("B3", source="fisher")["θ"].astype(float), unit="deg")
    sites = pd.read_csv(path)[["x", "y", "z"]]
    # Each known value is the best of 60 starts of an independent SciPy fit.
    known = [("turtles", turtles, 2, -105.2120)]
    known += [("McMurdo", sites, k, best) for k, best in ((1, -324.3122), (2, -113.4840), (3, -85.4635))]
    rows = []
    for name, data, count, best in known:
        found = [pn.fit_mixture(data, count, seed=seed).log_likelihood for seed in range(seeds)]
        rows.append([name, count, f"{best:.4f}", f"{min(found):.4f}", f"{max(found):.4f}"])
    print_table(f"Log-likelihoods over {seeds} seeds", ["data", "components", "known", "worst", "best"], rows)


def long_clusters() -> Iterator[tuple[str, str | int, list[torch.Tensor]]]:
    """Clusters that k-means cuts across: a name, a structure that suits them, and the rows of each."""

    def band(n: int, offset: float, size: int, turn: float = 0.0) -> torch.Tensor:
        """25 times as long as it is wide, and ``offset`` widths to the side of the first axis."""
        x = 0.012 * torch.randn(size, n)
        x[:, 0] = 1
        x[:, 2] += 0.012 * offset
        x[:, 1:3] += 0.3 * torch.randn(size, 1) * torch.tensor([math.cos(turn), math.sin(turn)])
        return pn.normalize(x)

    yield "2 bands, 30 rows each", "esag", [band(3, 8 * k, 30) for k in range(2)]
    yield "5 unequal bands", "esag", [band(3, 8 * k, 50 + 40 * k) for k in range(5)]
    yield "3 arcs that cross", "esag", [band(3, 0, 120, k) for k in range(3)]
    yield "3 bands in 6 dimensions", "esag", [band(6, 8 * k, 150) for k in range(3)]
    yield "3 bands in 20 dimensions", 1, [band(20, 8 * k, 150) for k in range(3)]


def shapes(seeds: int) -> None:
    """How often the fit is as likely as the mixture of fits to the true clusters, to within a nat."""
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pn.FitWarning)
    results: dict[str, list[tuple[float, float]]] = {}
    for seed in range(seeds):
        torch.manual_seed(seed)
        for name, covariance, clusters in long_clusters():
            n = clusters[0].shape[1]
            rotation = torch.linalg.qr(torch.randn(n, n)).Q
            clusters = [rows @ rotation for rows in clusters]
            y = torch.cat(clusters)
            joint = [
                pn.max_likelihood(rows, covariance=covariance).distribution.log_prob(y)
                + math.log(len(rows) / len(y))
                for rows in clusters
            ]
            start = time.process_time()
            found = pn.fit_mixture(y, len(clusters), covariance=covariance, seed=seed).log_likelihood
            gain = found - float(torch.stack(joint).logsumexp(0).sum())
            results.setdefault(name, []).append((gain, time.process_time() - start))
    rows = [
        [
            name,
            sum(gain > -1 for gain, _ in runs),
            f"{min(runs)[0]:.1f}",
            f"{sum(t for _, t in runs) / seeds:.1f}",
        ]
        for name, runs in results.items()
    ]
    print_table(
        f"Long clusters, {seeds} seeds", ["clusters", "found", "worst gain, nats", "mean time, s"], rows
    )


def round_clusters(length: float, dtype: torch.dtype) -> tuple[torch.Tensor, torch.Tensor]:
    """The locs of isotropic clusters, with ‖loc‖ = ``length``, and rows from them."""
    torch.manual_seed(0)
    loc = length * pn.normalize(torch.randn(COMPONENTS, DIMENSIONS, dtype=dtype))
    return loc, pn.ProjectedNormal(loc[torch.randint(COMPONENTS, (ROWS,))]).sample()


def timed(length: float, dtype: torch.dtype) -> list[object]:
    """Our time and scikit-learn's on ``round_clusters``, as the cells of a table."""
    loc, y = round_clusters(length, dtype)
    by_component = torch.stack([pn.ProjectedNormal(one).log_prob(y) for one in loc])
    truth = by_component.logsumexp(0) - math.log(COMPONENTS)
    gain = pn.fit_mixture(y, COMPONENTS).log_likelihood - float(truth.sum())
    peer = GaussianMixture(COMPONENTS, covariance_type="spherical", random_state=0)
    ours, theirs = race(
        {"ours": lambda: pn.fit_mixture(y, COMPONENTS), "theirs": lambda: peer.fit(y.numpy())}, 1
    ).values()
    return [
        length,
        str(dtype).removeprefix("torch."),
        f"{ours:.2f}",
        f"{theirs:.2f}",
        f"{ours / theirs:.2f}",
        f"{gain:.0f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["optima", "shapes", "speed"])
    parser.add_argument("path", nargs="?", help="PmagPy's McMurdo sites, as a CSV file with x, y and z")
    parser.add_argument("--seeds", type=int, default=50)
    options = parser.parse_args()
    print_setting()
    if options.what == "optima":
        optima(options.path or parser.error("optima needs the path of mcmurdo.csv"), options.seeds)
    elif options.what == "shapes":
        shapes(options.seeds)
    else:
        header = ["‖loc‖", "dtype", "ours, s", "scikit-learn, s", "ratio", "log-likelihood above the truth's"]
        print_table(
            f"{ROWS:,} x {DIMENSIONS}, {COMPONENTS} components",
            header,
            (timed(length, dtype) for length in (12, 3) for dtype in (torch.float64, torch.float32)),
        )
