"""The coverage of cones, and the size and power of tests: ``python -m benchmarks.cones [TABLE ...]``.

``Fit.direction`` and ``Fit.differences`` depend on the rows alone, so the first two tables call the functions
behind them and make no fit. ``tests/fitting/test_directions.py`` holds that the two agree.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

import pyro_projnormal as pn
from pyro_projnormal.fitting.directions.comparison import compare
from pyro_projnormal.fitting.directions.means import MeanDirection, Weights, mean_direction, principal_axis

from .timing import print_table

PROB = 0.95


class Cluster(NamedTuple):
    """Rows whose true direction, axis or pole is the last coordinate axis.

    Attributes:
        length: that of the Gaussian's mean.
        scales: its standard deviations.
        kind: "direction", "axis" or "girdle".
        strays: the share of the rows that are uniform instead.
        opposite: the share that are turned about.
    """

    length: float
    scales: tuple[float, ...]
    kind: str = "direction"
    strays: float = 0.0
    opposite: float = 0.0

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """That many unit vectors."""
        x = rng.normal(size=(count, len(self.scales))) * self.scales
        x[:, -1] += self.length
        is_stray = rng.random(count) < self.strays
        x[is_stray] = rng.normal(size=x[is_stray].shape)
        x[rng.random(count) < self.opposite] *= -1
        return x / np.linalg.norm(x, axis=1, keepdims=True)

    def estimate(self, rows: np.ndarray) -> MeanDirection:
        """The direction, the axis or the pole of these rows."""
        weights = Weights.of(np.ones(len(rows)), are_counts=True)
        if self.kind == "direction":
            return mean_direction(rows, weights)
        return principal_axis(rows, weights, girdle=self.kind == "girdle")


CLUSTERS = {
    "circle": Cluster(3, (1, 1)),
    "circle, diffuse": Cluster(1, (1, 1)),
    "circle, a fifth opposite": Cluster(3, (1, 1), opposite=0.2),
    "round": Cluster(6, (1, 1, 1)),
    "round, diffuse": Cluster(1.2, (1, 1, 1)),
    "round, a tenth strays": Cluster(6, (1, 1, 1), strays=0.1),
    "elongated 2:1": Cluster(6, (1.4, 0.7, 1)),
    "elongated 6:1": Cluster(6, (2.4, 0.4, 1)),
    "10 dimensions, elongated": Cluster(8, (3, 2, 1, 1, 1, 1, 1, 1, 1, 1)),
    "axes on the circle": Cluster(2, (1, 1), "axis"),
    "axes, round": Cluster(5, (1, 1, 1), "axis"),
    "axes, elongated 4:1": Cluster(5, (2, 0.5, 1), "axis"),
    "axes, angular central Gaussian": Cluster(0, (1, 1, 5), "axis"),
    "the same, elongated": Cluster(0, (2, 0.7, 6), "axis"),
    "axes in 6 dimensions": Cluster(5, (1.5, 1, 1, 1, 1, 1), "axis"),
    "pole of a girdle": Cluster(0, (1, 1, 0.15), "girdle"),
    "pole of an uneven girdle": Cluster(0, (2, 1, 0.15), "girdle"),
}

TIGHT = Cluster(10, (1, 1, 1))
WIDE = Cluster(3, (1, 1, 1))
PAIRS = {
    "alike": (WIDE, 20, WIDE, 20),
    "the smaller is wider": (WIDE, 20, TIGHT, 200),
    "the smaller is tighter": (TIGHT, 20, WIDE, 200),
    "8 wide rows": (WIDE, 8, TIGHT, 60),
    "4 wide rows": (WIDE, 4, TIGHT, 60),
    "5 rows each": (WIDE, 5, TIGHT, 5),
    "diffuse": (CLUSTERS["round, diffuse"], 20, WIDE, 60),
    "elongated, crossed": (CLUSTERS["elongated 6:1"], 20, Cluster(6, (0.4, 2.4, 1)), 50),
    "strays": (CLUSTERS["round, a tenth strays"], 20, TIGHT, 50),
    "circle": (CLUSTERS["circle, diffuse"], 20, CLUSTERS["circle"], 100),
    "10 dimensions": (CLUSTERS["10 dimensions, elongated"], 20, Cluster(20, (1,) * 10), 60),
    "axes": (CLUSTERS["axes, elongated 4:1"], 20, Cluster(10, (1, 1, 1), "axis"), 100),
    "axes, angular central Gaussian": (Cluster(0, (1, 1, 5), "axis"), 20, Cluster(0, (1, 1, 15), "axis"), 60),
    "axes on the circle": (CLUSTERS["axes on the circle"], 20, Cluster(5, (1, 1), "axis"), 60),
}


def coverage(cluster: Cluster, count: int, repeats: int) -> float:
    """How often the cone holds the truth."""
    rng = np.random.default_rng(count)
    covered = 0
    for _ in range(repeats):
        estimate = cluster.estimate(cluster.draw(count, rng))
        # An axis is given by its upper end, so for it too the last coordinate is the cosine of the error.
        covered += math.acos(min(estimate.vector[-1], 1.0)) <= estimate.cone(PROB)
    return covered / repeats


def cones(repeats: int) -> None:
    """Print the coverage for each cluster."""
    counts = (3, 10, 20, 50, 200)
    lines = []
    for name, cluster in CLUSTERS.items():
        lines.append([name, *(f"{coverage(cluster, count, repeats):.1%}" for count in counts)])
    print_table(f"Coverage of 95% cones, in {repeats} studies", ["rows", *map(str, counts)], lines)


def comparisons(pair: tuple[Cluster, int, Cluster, int], angle: float, repeats: int) -> Iterator:
    """The comparison in each study, with the second group turned by ``angle`` radians."""
    first, first_count, second, second_count = pair
    rng = np.random.default_rng(0)
    rotation = np.eye(len(first.scales))
    rotation[-2:, -2:] = [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
    for _ in range(repeats):
        one = first.estimate(first.draw(first_count, rng))
        other = second.estimate(second.draw(second_count, rng) @ rotation)
        yield compare(one, other, PROB)


def common_direction(repeats: int) -> None:
    """Print the size of the test, and at 20° its power and the coverage of the angle's interval."""
    angle = math.radians(20)
    lines = []
    for name, pair in PAIRS.items():
        size = np.mean([found.pvalue <= 0.05 for found in comparisons(pair, 0.0, repeats)])
        apart = list(comparisons(pair, angle, repeats))
        power = np.mean([found.pvalue <= 0.05 for found in apart])
        covered = np.mean([found.low <= angle <= found.high for found in apart])
        lines.append([name, f"{pair[1]}, {pair[3]}", f"{size:.1%}", f"{power:.0%}", f"{covered:.1%}"])
    titles = ["groups", "rows", "rejected if the same", "if 20° apart", "20° is in the interval"]
    print_table(f"The test of a common direction at 5%, in {repeats} studies", titles, lines)


def uniformity_rejections(cluster: Cluster, count: int, repeats: int) -> tuple[float, float]:
    """How often ``goodness_of_fit`` and Rayleigh's test reject the same rows at 5%."""
    rng = np.random.default_rng(0)
    n = len(cluster.scales)
    uniform = pn.SphericalUniform(n, dtype=torch.float64)
    ours = 0
    rayleigh = 0
    for seed in range(repeats):
        rows = cluster.draw(count, rng)
        ours += pn.goodness_of_fit(uniform, rows, seed=seed, replicates=99).pvalue <= 0.05
        rayleigh += stats.chi2.sf(n * count * np.square(rows.mean(0)).sum(), n) <= 0.05
    return ours / repeats, rayleigh / repeats


def uniformity(repeats: int) -> None:
    """Print the size and the power of the test. It simulates, so it gets 30% of the studies."""
    repeats = 3 * repeats // 10
    count = 30
    lines = []
    # The lengths give Rayleigh's test about an even chance against one cluster.
    for n, length in ((2, 0.47), (3, 0.5), (10, 0.6)):
        line = [str(n)]
        for cluster in (Cluster(0, (1,) * n), Cluster(length, (1,) * n), Cluster(3, (1,) * n, opposite=0.5)):
            ours, rayleigh = uniformity_rejections(cluster, count, repeats)
            line.append(f"{ours:.1%} ({rayleigh:.1%})")
        lines.append(line)
    title = f"{count} rows rejected as uniform at 5% (and by Rayleigh's test), in {repeats} studies"
    print_table(title, ["n", "uniform", "one weak cluster", "two opposite clusters"], lines)


TABLES: dict[str, Callable[[int], None]] = {
    "cones": cones,
    "common-direction": common_direction,
    "uniformity": uniformity,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--repeats", type=int, default=1000)
    options = parser.parse_args()
    for name in options.names or TABLES:
        TABLES[name](options.repeats)
