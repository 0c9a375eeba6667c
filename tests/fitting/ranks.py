"""What each of two processes does for ``test_processes``."""

import pickle
import warnings
from datetime import timedelta
from functools import partial

import pandas as pd
import torch
from torch import distributed

import pyro_projnormal as pn

from .cases import FAMILIES, B, known, rows

PN, C, ON, IN = FAMILIES
ML, MM = pn.max_likelihood, pn.moment_match
COUNT = 240
LABELS = ["b"] * 80 + ["c", "a"] * 80
ORDERED = pd.Categorical(LABELS, ["c", "b", "a"], ordered=True)
WEIGHTS = torch.arange(COUNT) % 4

# The estimator, the family, its options, and how many rows rank 0 has. With 70 it lacks two groups.
FITS = {
    f"{fitter.__name__}-{name}": (fitter, *case)
    for fitter in (ML, MM)
    for name, case in {
        "full": (PN, {}, 70),
        "no rows on rank 0": (PN, {"covariance": "isotropic", "groups": LABELS}, 0),
        "no rows on rank 1": (C, {"covariance": "esag"}, COUNT),
        "one row": (PN, {"covariance": 1, "shrinkage": 0.1}, 1),
        "groups": (C, {"covariance": "diagonal", "groups": ORDERED, "weights": WEIGHTS}, 70),
        "no weight on rank 0": (ON, {"covariance": "esag", "B": B, "weights": WEIGHTS}, 1),
        "surface": (ON, {"covariance": "isotropic", "B": "full"}, 70),
        "inside": (IN, {"covariance": "isotropic", "B": "rank1", "groups": LABELS}, 70),
    }.items()
} | {
    "inside, shrunk": (ML, IN, {"B": "diagonal", "shrinkage": 0.2}, 70),
    "wide": (ML, PN, {"covariance": 2, "groups": LABELS}, 70),
    "axes": (ML, PN, {"axial": True, "groups": LABELS}, 70),
}
WITH_ERRORS = ["axes", "max_likelihood-full", "max_likelihood-groups", "moment_match-groups"]


def fit_case(name, rank=None, **more):
    fitter, family, options, cut = FITS[name]
    torch.manual_seed(0)
    y = rows(COUNT, family)
    if name == "wide":
        y = PN(torch.ones(30).double(), cov_factor=torch.randn(30, 2).double(), cov_diag=1.0).sample((COUNT,))
    part = {None: slice(None), 0: slice(cut), 1: slice(cut, None)}[rank]
    own = {key: value[part] if key in ("groups", "weights") else value for key, value in options.items()}
    table = pd.DataFrame(y[part].numpy())
    return fitter(table.iloc[:, ::-1] if rank and cut else table, family, **known(family) | own, **more)


def bad_calls(y):
    """The arguments of a rank whose input is bad, and what both must then say."""
    return {
        "NaN": ({"data": y * torch.nan}, "row 0 of data holds NaN"),
        "off the sphere": ({"data": 2 * y}, "row 0 of data is not in the support"),
        "another width": ({"data": y[:, :2]}, "same columns on every process"),
        "text": ({"data": "rows.csv"}, "data must be"),
        "moments": ({"data": pn.Moments(y[0], y[:3])}, "Moments"),
        "weights": ({"weights": [1, 2]}, "weights has shape"),
        "groups on one": ({"groups": [0] * len(y)}, "of one kind on every process"),
        "unknown option": ({"covariance": "banded"}, "covariance must be"),
        "another option": ({"covariance": "esag"}, "Give every process the same options"),
        "progress": ({"progress": "yes"}, "progress must be"),
        "init": ({"init": {"loc": torch.ones(4)}}, "init has"),
    }


def refusal(call):
    try:
        call()
    except ValueError as error:
        return str(error)


def main(rank, folder):
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    group, results = distributed.group.WORLD, {}
    torch.manual_seed(0)
    y = rows(20)
    for name, (bad, _) in bad_calls(y).items():
        for culprit in (0, 1):
            arguments = {"data": y, "process_group": group} | (bad if rank == culprit else {})
            results[name, culprit] = refusal(partial(ML, **arguments))
    results["too few"] = refusal(partial(ML, y[rank : rank + 1], process_group=group))
    results["none"] = refusal(partial(MM, [], process_group=group))
    for name in FITS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pn.FitWarning)
            fit = fit_case(name, rank, process_group=group)
        summary = fit.summary() if rank == 0 else None  # It must not wait for the other.
        if name in WITH_ERRORS:
            fit.standard_errors()
        results[name] = fit, summary, [str(warning.message) for warning in caught]
    (folder / str(rank)).write_bytes(pickle.dumps(results))
    distributed.destroy_process_group()
