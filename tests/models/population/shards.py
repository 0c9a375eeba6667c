"""What each of two processes does for ``test_processes``."""

import pickle
import warnings
from datetime import timedelta

import pandas as pd
import torch
from pyro.distributions import Normal
from torch import distributed

import pyro_projnormal as pn
from benchmarks.population_truths import normalised

COUNTS = pn.ProjectedNormalMultinomial
# Rank 0 has the first 11 trials, and so one condition of the three.
CUT, CODES = 11, torch.arange(3).repeat_interleave(20)
# The model, the options of the fit, and how many trials rank 0 has.
FITS = {
    "patterns": ({"normalize": True, "rank": 0}, {"max_steps": 30, "num_samples": 300}, CUT),
    "mode": ({"family": pn.ProjectedNormalBc, "rank": 0}, {"method": "map", "max_steps": 5}, 0),
    "counts": (
        {"family": pn.ProjectedNormalPoisson, "rank": 1, "tuning": pn.Circular(3, 1)},
        {"max_steps": 10, "num_samples": 300, "batch_size": 25},
        CUT,
    ),
}


def recording():
    torch.manual_seed(0)
    counts = normalised(4, 9, 3).record(CODES).double()
    return pd.DataFrame(counts.numpy(), columns=list("abcd"))


def fit_case(name, rank=None, **more):
    (model, options, cut), frame = FITS[name], recording()
    part = {None: slice(None), 0: slice(cut), 1: slice(cut, None)}[rank]
    frame = frame[part].iloc[:, ::-1] if rank and cut else frame[part]
    if name == "counts":
        trial = pd.Series(range(len(CODES)))[part].to_numpy()
        more |= {"exposure": 1 + trial % 2 / 10, "covariates": {"day": ["ab"[i // 30] for i in trial]}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pn.FitWarning)
        posterior = pn.PopulationModel(**model).fit(frame, CODES[part], **options, **more)
    return posterior, [str(warning.message) for warning in caught if warning.category is pn.FitWarning]


def bad_calls():
    """The arguments of a rank whose input is bad, and what both must then say."""
    frame = recording()
    return {
        "negative": ({"responses": -frame}, "not a count"),
        "another width": ({"responses": frame[["a", "b"]]}, "same neurons on every process"),
        "other names": ({"responses": frame.add_prefix("n")}, "lacks"),
        "too few labels": ({"conditions": CODES[1:]}, "one label per trial"),
        "no labels": ({"conditions": None}, "conditions must"),
        "not a stimulus": ({"conditions": CODES / 0}, "conditions"),
        "unknown method": ({"method": "em"}, "method must be"),
        "another seed": ({"seed": 1}, "same options"),
    }


def main(rank, folder):
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", store, timedelta(seconds=300), world_size=2, rank=rank)
    group, results = distributed.group.WORLD, {}

    def refusal(model, **changes):
        try:
            model.fit(**{"responses": recording(), "conditions": CODES, "process_group": group} | changes)
        except ValueError as error:
            return str(error)

    for name, (bad, _) in bad_calls().items():
        for culprit in (0, 1):
            model = pn.PopulationModel(COUNTS, tuning=pn.Continuous())
            results[name, culprit] = refusal(model, **bad if rank == culprit else {})
    # This one is found only by the process that runs the inference.
    results["prior"] = refusal(pn.PopulationModel(COUNTS, priors={"baseline": Normal(torch.ones(7), 1)}))
    for name in FITS:
        results[name] = fit_case(name, rank, process_group=group)
    (folder / str(rank)).write_bytes(pickle.dumps(results))
    distributed.destroy_process_group()
