"""Regression: the coverage of intervals, the default against NUTS, the pilot's start, and growth.

python -m benchmarks.regression coverage|rounded|predictions [--repeats 200] [--method svi]
python -m benchmarks.regression methods maps.csv
python -m benchmarks.regression start|growth
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import pyro_projnormal as pn

from .timing import print_setting, print_table

# Of the intercept, x and the second arm, on the two axes of loc. The mean direction is near 0°, the cut.
BETA = np.array([[2.0, -0.4], [0.2, 0.5], [-0.5, 0.8]])
SUBJECT_SD = 0.5
ITEM_SD = 0.3

# Whether each interval of a study held the truth, by kind.
Hits = dict[str, np.ndarray | bool]


class Study(NamedTuple):
    """Every subject meets every item once. The arm differs between subjects, and x from row to row."""

    subjects: int
    items: int
    slope_sd: float = 0.0

    @property
    def formula(self) -> str:
        if self.slope_sd:
            return "angle ~ x + arm + (1 + x | subject) + (1 | item)"
        return "angle ~ x + arm + (1 | subject) + (1 | item)"

    def simulate(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        subject, item = np.divmod(np.arange(self.subjects * self.items), self.items)
        x = rng.normal(size=len(item))
        arm = subject % 2
        x -= x.mean()
        loc = np.stack([np.ones_like(x), x, arm], 1) @ BETA
        loc += rng.normal(0, SUBJECT_SD, (self.subjects, 2))[subject]
        loc += rng.normal(0, ITEM_SD, (self.items, 2))[item]
        loc += rng.normal(0, self.slope_sd, (self.subjects, 2))[subject] * x[:, None]
        angle = degrees(loc + rng.normal(size=loc.shape)) % 360
        return pd.DataFrame({"angle": angle, "x": x, "arm": arm, "subject": subject, "item": item})


START_STUDIES = [Study(8, 6), Study(20, 15, 0.3), Study(200, 25)]
GROWTH_STUDIES = [Study(1000, items) for items in (25, 100, 400)]


def degrees(vectors: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(vectors[..., 1], vectors[..., 0]))


def between(frame: pd.DataFrame, name: str, truth: np.ndarray, turn: float | None = None) -> np.ndarray:
    """Whether each interval, in the columns ``name`` + low and high, holds the truth."""
    low = frame[f"{name}low"].to_numpy()
    high = frame[f"{name}high"].to_numpy()
    if turn is not None:
        truth = low + (truth - low) % turn
    return (low <= truth) & (truth <= high)


def quiet_fit(regression: pn.Regression, table: pd.DataFrame, method: str, seed: int) -> pn.RegressionFit:
    with warnings.catch_warnings(action="ignore", category=pn.FitWarning):
        return regression.fit(table, method, seed=seed, progress=False)


def print_coverage(title: str, cases: dict[str, Callable[[int], Hits]], repeats: int) -> None:
    """Run each case at every seed, and print the share of each kind of interval that held the truth.

    The intervals of one study are not independent, so a share's standard error is taken between studies.
    """
    rows = []
    for label, case in cases.items():
        start = time.process_time()
        runs = [case(seed) for seed in range(repeats)]
        hits = pd.DataFrame([{name: np.mean(held) for name, held in run.items()} for run in runs])
        shares = [f"{hits[name].mean():.1%} ± {100 * hits[name].sem():.1f}" for name in hits]
        rows.append([label, *shares, f"{(time.process_time() - start) / repeats:.1f}"])
        print(*rows[-1], file=sys.stderr)
    print_table(f"{title}, over {repeats} studies", ["", *runs[0], "CPU s a study"], rows)


def crossed_study(study: Study, method: str, seed: int) -> Hits:
    table = study.simulate(seed)
    fit = quiet_fit(pn.Regression(study.formula, unit="deg"), table, method, seed)
    locs = BETA[0] + np.outer([0, 1], BETA[2])
    effects = fit.effects("arm")
    before, after = degrees(locs[:, None] + np.outer(table.x, BETA[1]))
    turn = np.angle(np.exp(1j * np.radians(after - before)).mean(), deg=True)
    draws = np.concatenate([v for name, v in fit.samples.items() if name.startswith("sd of")], 1)
    if study.slope_sd:
        sds = [SUBJECT_SD, study.slope_sd, ITEM_SD]
    else:
        sds = [SUBJECT_SD, ITEM_SD]
    return {
        "coefficients": between(fit.coefficients(), "", BETA.ravel()),
        "directions": between(effects, "direction_", degrees(locs), 360),
        "turn": between(fit.differences("arm"), "turn_", turn, 360),
        "concentrations": between(effects, "concentration_", np.hypot(*locs.T)),
        "group sds": (np.quantile(draws, 0.05, 0) <= sds) & (np.quantile(draws, 0.95, 0) >= sds),
        "converged": fit.converged,
    }


def coverage(repeats: int, method: str) -> None:
    studies = {"20 x 15": Study(20, 15), "20 x 15, with slopes": Study(20, 15, 0.3), "8 x 6": Study(8, 6)}
    cases = {label: partial(crossed_study, study, method) for label, study in studies.items()}
    print_coverage("90% intervals, for subjects x items", cases, repeats)


def rounded_study(points: int, resolution: float | None, method: str, seed: int) -> Hits:
    """150 winds in each of 12 months, which have any direction and a concentration from 1 to 5."""
    rng = np.random.default_rng(seed)
    step = 360 / points
    direction = rng.uniform(0, 360, 12)
    length = rng.uniform(1, 5, 12)
    loc = length[:, None] * pn.angles.from_angle(direction, unit="deg").numpy()
    month = np.arange(12).repeat(150)
    wind = (degrees(loc[month] + rng.normal(size=(len(month), 2))) / step).round() * step % 360
    regression = pn.Regression("wind ~ factor(month)", "deg", resolution=resolution)
    fit = quiet_fit(regression, pd.DataFrame({"wind": wind, "month": month}), method, seed)
    effects = fit.effects("month")
    (first, second) = np.triu_indices(12, 1)
    return {
        "directions": between(effects, "direction_", direction, 360),
        "turns": between(fit.differences("month"), "turn_", direction[second] - direction[first], 360),
        "concentrations": between(effects, "concentration_", length),
        "converged": fit.converged,
    }


def rounded(repeats: int, method: str) -> None:
    cases = {f"{points} points": partial(rounded_study, points, 360 / points, method) for points in (8, 16)}
    cases |= {f"{k} points, no resolution, mode": partial(rounded_study, k, None, "map") for k in (8, 16)}
    print_coverage("90% intervals, for rounded winds", cases, repeats)


def prediction_study(n: int, levels: int, method: str, seed: int) -> Hits:
    """Fit 60 rows, and predict 500. If the rows have ``levels`` of a group, each new row has a new one."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=560)
    site = np.r_[np.arange(60) % max(levels, 1), 100 + np.arange(500)]
    loc = np.c_[np.ones_like(x), x] @ np.array([[2.5, -0.4, 1.0], [0.3, 0.8, -0.4]])[:, :n]
    loc += rng.normal(0, 0.6 * (levels > 0), (600, n))[site]
    y = pn.normalize(loc + rng.normal(size=loc.shape)).numpy()
    table = pd.DataFrame({"x": x, "site": site, "lon": degrees(y), "lat": np.degrees(np.arcsin(y[:, -1]))})
    formula = {2: "lon ~ x", 3: "lat_lon(lat, lon) ~ x"}[n]
    if levels:
        formula += " + (1 | site)"
    fit = quiet_fit(pn.Regression(formula, unit="deg"), table[:60], method, seed)
    new = table[60:]
    found = fit.prediction_intervals(table[60:])
    if n == 2:
        return {"new rows": between(found, "", new.lon.to_numpy(), 360), "converged": fit.converged}
    cosines = (pn.angles.from_lat_lon(found.lat, found.lon, unit="deg").numpy() * y[60:]).sum(-1)
    return {"new rows": cosines >= np.cos(np.radians(found.cone)), "converged": fit.converged}


def predictions(repeats: int, method: str) -> None:
    cases = {}
    for name, n in ("circle", 2), ("sphere", 3):
        cases[name] = partial(prediction_study, n, 0, method)
        if method != "mle":
            cases[f"{name}, new levels"] = partial(prediction_study, n, 12, method)
    print_coverage("90% prediction intervals", cases, repeats)


def general_mode(model: pn.RegressionModel, values: dict[str, Tensor], tolerance: float) -> dict[str, Tensor]:
    """What the pilot's own search would be replaced by. ``pn.posterior`` takes no tolerance."""
    with torch.enable_grad():
        samples = pn.posterior(model, method="map", init=values, progress=False).samples
    return {name: samples[name][0] for name in values}


def start() -> None:
    """The pilot and the variational fit, as they are and with either part of the pilot made general.

    The first alternative finds the pilot's modes by ``pn.posterior``. The second keeps the pilot only for the
    scale of the priors, and starts from the general warm start.
    """
    rows = []
    pn.Regression("angle ~ x", unit="deg").fit(Study(8, 6).simulate(0), correct=False)
    for study in START_STUDIES:
        regression = pn.Regression(study.formula, unit="deg")
        table = study.simulate(0)
        times = [time.process_time()]
        regression.fit(table, correct=False)
        times.append(time.process_time())
        with mock.patch("pyro_projnormal.models.regression.pilot._find_mode", general_mode):
            regression.fit(table, correct=False)
        times.append(time.process_time())
        pn.posterior(regression.model(table), correct=False)
        times.append(time.process_time())
        rows.append([len(table), *(f"{seconds:.1f}" for seconds in np.diff(times))])
    header = ["rows", "as it is", "modes by pn.posterior", "from the warm start"]
    print_table("CPU seconds of the pilot and the variational fit", header, rows)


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
    regression.fit(Study(20, 5).simulate(0), correct=False)
    table = study.simulate(0)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    fit = regression.fit(table, correct=False)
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


def pairs_cost(levels: int) -> list[object]:
    """Of ``differences`` between all levels, with a covariate to average over."""
    table = Study(levels, 10).simulate(0)
    fit = pn.Regression("angle ~ x + factor(subject)", unit="deg").fit(table, "map")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.process_time()
    pairs = len(fit.differences("subject"))
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return [levels, f"{pairs:,}", f"{time.process_time() - start:.1f}", f"{grown:.0f}"]


def growth() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(cost, GROWTH_STUDIES, chunksize=1)
        pairs = pool.map(pairs_cost, [300])
    print_table("differences", ["levels", "pairs", "CPU seconds", "added peak MB"], pairs)
    header = ["rows", "subjects", "CPU seconds", "added peak MB", "MB of a dense group matrix", "converged"]
    print_table("SVI with crossed intercepts, then summary and predict", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    simulations = {"coverage": coverage, "rounded": rounded, "predictions": predictions}
    parser.add_argument("what", choices=[*simulations, "methods", "start", "growth"])
    parser.add_argument("path", nargs="?", help="bpnreg's Maps, as a CSV file")
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--method", default="svi")
    options = parser.parse_args()
    print_setting()
    if options.what in simulations:
        simulations[options.what](options.repeats, options.method)
    elif options.what == "methods":
        methods(options.path or parser.error("methods needs the path of maps.csv"))
    else:
        {"start": start, "growth": growth}[options.what]()
