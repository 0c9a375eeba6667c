"""Writes ``format1.pkl.xz``: fits in format 1 of formulas that are now read otherwise, or computed anew.

Run it from a checkout of 068ae5b, with formulae 0.9.0, as ``PYTHONPATH=. python path/to/make_format1.py``.
"""

import lzma
import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pyro_projnormal as pn

ARCHIVE = Path(__file__).with_name("format1.pkl.xz")
FORMULAS = [
    "(x - 1)",
    "(0 + x):f + z",
    "0 + (1 + x)",
    "(1 + x):f",
    "x + z + -z - -hour",
    "x:z + x:f",
    "f:x + f:g",
    "(x + f:g + z)^2",
    "z + x %in% (f + g)",
    "bs(x, df=4):f",
    "0 + bs(x, knots=[1, 2], degree=2, intercept=T) + bs(z, Boundary.knots=c(-4, 4))",
    "0 + ns(x, 3) + ns(z, df=2, Boundary.knots=c(-1, 1))",
    "cr(x, df=3) + cc(hour, period=24, df=3) + tp(z, df=4)",
    "tp(hour, df=5) + poly(x, 2) + poly(z, 2, raw=TRUE)",
    "I(scale(x) > 1) + scale(z, center=FALSE) + standardize(hour)",
    "as.numeric(factor(k)) + as.numeric(dose)",
    "relevel(factor(k), 2) + as.character(hour %% 3 * 5)",
    "factor(f, levels=c('c', 'd', 'a', 'b')) + C(k, Treatment(10))",
    "I(f == g)",
    "I(f != g):x + I(dose == k)",
    "ifelse(k == '2', x, z) + I(f %in% c('a', 'b')) + ifelse(k %in% c('2'), z, x)",
    "I(digits > 3) + I(dose > 1) + I(1 < x < 2 == (z > 0))",
    "I(log(z) > 0) + ifelse(sqrt(z), x, 1) + floor(log(10^(k %% 7 + 1), base=10))",
    "I(time - day) + I(day - min(day))",
    "factor(tag)",
    "x + (bs(z, df=3) | k) + ((x - 1) | f)",
    "x + (x + z || f:g)",
]


def study(rows, seed):
    """The later table is wider than the fitted one, so the splines must go on beyond their knots."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(0, 3 + seed, rows), "z": rng.normal(0, 1 + seed, rows)}).round(2)
    return table.assign(
        y=(40 + 30 * table.x + rng.normal(0, 40, rows)).round(1),
        f=rng.choice(list("abc"), rows),
        g=rng.choice(list("ab"), rows),
        k=rng.choice([0, 2, 10], rows),
        hour=np.arange(rows) % 24,
        dose=pd.Categorical(rng.choice([1, 2, 8], rows), [8, 1, 2], ordered=True),
        digits=rng.choice(["1", "5", "10"], rows),
        day=pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.integers(0, 60, rows), "D"),
        time=pd.Timestamp("2024-03-30", tz="Europe/Oslo") + pd.to_timedelta(rng.integers(0, 99, rows), "h"),
        tag=pd.array([None, *(900_118_000_000_000_001 + 1000 * (i % 3) for i in range(1, rows))], "Int64"),
    )


def answers(fit):
    new = study(12, 1)
    table = fit.coefficients()
    return {
        "names": table.index.tolist(),
        "coefficients": table["estimate"].tolist(),
        "predict": fit.predict(new).tolist(),
        "log_prob": fit.log_prob(new).tolist(),
    }


def main():
    entries = {}
    with tempfile.TemporaryDirectory() as folder:
        for terms in FORMULAS:
            fit = pn.Regression(f"y ~ {terms}", unit="deg").fit(study(72, 0), "map", num_samples=4)
            fit.save(path := Path(folder, "fit.npz"))
            entries[terms] = {"npz": path.read_bytes(), "pickle": pickle.dumps(fit), "answers": answers(fit)}
    ARCHIVE.write_bytes(lzma.compress(pickle.dumps(entries)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
