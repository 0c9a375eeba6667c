"""Mixtures: the optimum at every seed, and the time beside scikit-learn's spherical ``GaussianMixture``.

python -m benchmarks.mixtures optima mcmurdo.csv [--seeds 50]
python -m benchmarks.mixtures speed
"""

import argparse
import math

import pandas as pd
import torch
from pycircstat2 import load_data
from sklearn.mixture import GaussianMixture

import pyro_projnormal as pn

from .timing import print_setting, print_table, race

ROWS, DIMENSIONS, COMPONENTS = 100_000, 64, 10


def optima(path: str, seeds: int) -> None:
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


def timed(length: float, dtype: torch.dtype) -> list[object]:
    torch.manual_seed(0)
    loc = length * pn.normalize(torch.randn(COMPONENTS, DIMENSIONS, dtype=dtype))
    y = pn.ProjectedNormal(loc[torch.randint(COMPONENTS, (ROWS,))]).sample()
    truth = torch.stack([pn.ProjectedNormal(one).log_prob(y) for one in loc]).logsumexp(0) - math.log(
        len(loc)
    )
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
    parser.add_argument("what", choices=["optima", "speed"])
    parser.add_argument("path", nargs="?", help="PmagPy's McMurdo sites, as a CSV file with x, y and z")
    parser.add_argument("--seeds", type=int, default=50)
    options = parser.parse_args()
    print_setting()
    if options.what == "optima":
        optima(options.path or parser.error("optima needs the path of mcmurdo.csv"), options.seeds)
    else:
        header = ["‖loc‖", "dtype", "ours, s", "scikit-learn, s", "ratio", "log-likelihood above the truth's"]
        print_table(
            f"{ROWS:,} x {DIMENSIONS}, {COMPONENTS} components",
            header,
            (timed(length, dtype) for length in (12, 3) for dtype in (torch.float64, torch.float32)),
        )
