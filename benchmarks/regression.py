"""Regression: the coverage of intervals, SVI against NUTS, and growth with the rows.

python -m benchmarks.regression coverage [--repeats 200]
python -m benchmarks.regression methods maps.csv
python -m benchmarks.regression growth
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

import pyro_projnormal as pn

from .timing import print_setting, print_table

# Of the intercept, x and the second arm, on the two axes of loc. The mean direction is near 0°, the cut.
BETA = np.array([[2.0, -0.4], [0.2, 0.5], [-0.5, 0.8]])
SUBJECT_SD, ITEM_SD = 0.5, 0.3


class Study(NamedTuple):
    """Every subject meets every item once. The arm differs between subjects, and x from row to row."""

    subjects: int
    items: int
    slope_sd: float = 0.0

    @property
    def formula(self) -> str:
        return f"angle ~ x + arm + ({'1 + x' if self.slope_sd else '1'} | subject) + (1 | item)"

    def simulate(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        subject, item = np.divmod(np.arange(self.subjects * self.items), self.items)
        x, arm = rng.normal(size=len(item)), subject % 2
        x -= x.mean()
        loc = np.stack([np.ones_like(x), x, arm], 1) @ BETA
        loc += rng.normal(0, SUBJECT_SD, (self.subjects, 2))[subject]
        loc += rng.normal(0, ITEM_SD, (self.items, 2))[item]
        loc += rng.normal(0, self.slope_sd, (self.subjects, 2))[subject] * x[:, None]
        angle = degrees(loc + rng.normal(size=loc.shape)) % 360
        return pd.DataFrame({"angle": angle, "x": x, "arm": arm, "subject": subject, "item": item})


def degrees(vectors: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(vectors[..., 1], vectors[..., 0]))


def covered(fit: pn.RegressionFit, study: Study) -> dict[str, np.ndarray]:
    """Whether each 90% interval holds the truth."""
    locs = BETA[0] + np.outer([0, 1], BETA[2])
    table, effects, turn = fit.coefficients(), fit.effects("arm"), fit.differences("arm")
    draws = np.concatenate([v for name, v in fit.samples.items() if name.startswith("sd of")], 1)
    sds = [SUBJECT_SD, study.slope_sd, ITEM_SD] if study.slope_sd else [SUBJECT_SD, ITEM_SD]

    def between(low: object, truth: object, high: object) -> np.ndarray:
        return (np.asarray(low) <= truth) & (np.asarray(high) >= truth)

    def on_arc(frame: pd.DataFrame, name: str, truth: np.ndarray) -> np.ndarray:
        low, high = frame[f"{name}_low"], frame[f"{name}_high"]
        return between(low, low + (truth - low) % 360, high)

    return {
        "coefficients": between(table["low"], BETA.ravel(), table["high"]),
        "directions": on_arc(effects, "direction", degrees(locs)),
        "turn": on_arc(turn, "turn", np.diff(degrees(locs))),
        "concentrations": between(
            effects["concentration_low"], np.hypot(*locs.T), effects["concentration_high"]
        ),
        "group sds": between(np.quantile(draws, 0.05, 0), sds, np.quantile(draws, 0.95, 0)),
    }


def coverage(repeats: int) -> None:
    rows = []
    for study in (Study(20, 15), Study(8, 6), Study(20, 15, 0.3)):
        hits, failures = defaultdict(list), 0
        for seed in range(repeats):
            with warnings.catch_warnings(action="ignore", category=pn.FitWarning):
                fit = pn.Regression(study.formula, unit="deg").fit(study.simulate(seed), seed=seed)
            failures += not fit.converged
            for name, values in covered(fit, study).items():
                hits[name].append(values)
        shares = [f"{np.mean(values):.1%}" for values in hits.values()]
        label = f"{study.subjects} x {study.items}" + ", with slopes" * bool(study.slope_sd)
        rows.append([label, *shares, failures])
    title = f"Coverage of 90% intervals by SVI, over {repeats} studies"
    print_table(title, ["subjects x items", *hits, "not converged"], rows)


def methods(path: str) -> None:
    regression = pn.Regression("Error.rad ~ Maze + Trial.type + (1 | Subject)", unit="rad")
    tables = {}
    for method in ("svi", "nuts"):
        start = time.process_time()
        fit = regression.fit(pd.read_csv(path), method)
        print(f"{method}: {time.process_time() - start:.1f} s. {fit.message}\n")
        tables[method] = fit.coefficients()[["low", "high"]]
    gaps = (tables["svi"] - tables["nuts"]).abs().max(axis=1) / (tables["nuts"].high - tables["nuts"].low)
    rows = [
        [*key, *("{:.2f} to {:.2f}".format(*table.loc[key]) for table in tables.values()), f"{gap:.2f}"]
        for key, gap in gaps.items()
    ]
    print_table("90% intervals", ["term", "axis", *tables, "larger gap / width"], rows)


def cost(study: Study) -> list[object]:
    """In a process of its own, since the peak of memory never falls."""
    regression = pn.Regression("angle ~ x + arm + (1 | subject) + (1 | item)", unit="deg")
    regression.fit(Study(20, 5).simulate(0))
    table = study.simulate(0)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    fit = regression.fit(table)
    seconds = time.process_time() - start
    fit.summary()
    fit.predict(table)
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    dense = len(table) * study.subjects * 8 / 2**20
    return [
        f"{len(table):,}",
        study.subjects,
        f"{seconds:.1f}",
        f"{grown:.0f}",
        f"{dense:.0f}",
        fit.converged,
    ]


def growth() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(cost, [Study(1000, items) for items in (25, 100, 400)], chunksize=1)
    header = ["rows", "subjects", "CPU seconds", "added peak MB", "MB of a dense group matrix", "converged"]
    print_table("SVI with crossed intercepts, then summary and predict", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["coverage", "methods", "growth"])
    parser.add_argument("path", nargs="?", help="bpnreg's Maps, as a CSV file")
    parser.add_argument("--repeats", type=int, default=200)
    options = parser.parse_args()
    print_setting()
    if options.what == "coverage":
        coverage(options.repeats)
    elif options.what == "methods":
        methods(options.path or parser.error("methods needs the path of maps.csv"))
    else:
        growth()
