"""Write second_release.pkl.xz with 068ae5b, and record what that release answers about each object.

mkdir ../second && git archive 068ae5b pyro_projnormal | tar -xC ../second
PYTHONPATH=../second:. python -P -m tests.old_files.make_second
"""

import io
import lzma
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample

import pyro_projnormal as pn

from . import answers as first
from . import second_answers as ask
from .make_first import LOC, B, distributions, fits, rows

HERE = Path(__file__).parent
SCRATCH = HERE / "scratch"
RIGHT_SIDES = [
    "1",
    "x * f + I(x^2)",
    "(x - 1)",
    "0 + f + f:x",
    "bs(x, df=4):f",
    "0 + ns(x, df=3)",
    "poly(x, 2) + cc(hour, period=24, df=3) + scale(`wind (m/s)`)",
    "cr(x, df=3) + tp(hour, df=3)",
    "relevel(f, 'b') + factor(k) + I(x > 0) + ifelse(x > 0, x, 0) + log(hour + 1)",
    "day + flag + size + I(x - mean(x))",
    "I(f == g)",
]


def latents(model, *args):
    nodes = poutine.trace(model).get_trace(*args).nodes
    drawn = [site for site in nodes.values() if site["type"] == "sample" and not site["is_observed"]]
    return args, {site["name"]: site["value"].detach() for site in drawn if not site_is_subsample(site)}


def core():
    for name, thing, y in (*distributions(), *fits()):
        yield name, thing, ask.of_fit if isinstance(thing, pn.Fit) else ask.of_first_kinds, y
    y = rows(pn.ProjectedNormal)
    yield "fit of a subclass", pn.max_likelihood(y, ask.OwnFamily, covariance="esag"), ask.of_fit, y[:2]
    forms = {"scale": {"scale": 0.5}, "factor": {"cov_factor": B[:, :1].clone(), "cov_diag": B.diagonal()}}
    for name, form in forms.items():
        d = pn.ProjectedNormalMultinomial(LOC, total_count=9, **form)
        counts = d.sample((2,))
        ask.of_counts(d, counts)
        yield f"counts {name}", d, ask.of_counts, counts
    for thing in pn.Circular(180, 3), pn.Continuous(5), pn.FitWarning("a"), pn.WarmStartWarning("b"):
        yield type(thing).__name__, thing, ask.of_value, None


def mixtures():
    y = pn.ProjectedNormal(torch.stack([2 * LOC, -2 * LOC.roll(1)])).sample((30,)).flatten(0, 1)
    for covariance in "isotropic", "esag", "diagonal", "full", 1:
        yield f"mixture {covariance}", pn.fit_mixture(y, 2, covariance=covariance), ask.of_mixture, y[:2]
    table = pd.DataFrame(y.float().numpy(), columns=list("abc"))
    chosen = pn.fit_mixture(table, range(1, 4), weights=[0, 1, 2] * 20)
    yield "mixture chosen", chosen, ask.of_mixture, y[:2].float()
    circle = pn.normalize(y[:, :2])
    for name, fit, data in (
        ("law", pn.ProjectedNormal(LOC[:2].clone()), circle),
        ("fit", pn.max_likelihood(y, covariance="isotropic"), y),
    ):
        yield f"check of a {name}", pn.goodness_of_fit(fit, data, replicates=19), ask.of_check, None


def inference():
    y = rows(pn.ProjectedNormal, 20)
    for name, model, options in (
        ("svi", ask.loc_model, {}),
        ("uncorrected", first.model, {"correct": False, "max_steps": 50}),
        ("map", ask.direction_model, {"method": "map"}),
        ("nuts", ask.loc_model, {"method": "nuts", "num_chains": 2, "max_steps": 20}),
        ("without its model", lambda y: ask.loc_model(y), {"method": "map"}),
    ):
        yield f"Posterior {name}", pn.posterior(model, y, num_samples=9, **options), ask.of_posterior, (y,)
    for kind, make in first.GUIDES.items():
        yield f"new guide {kind}", make(), ask.of_new_guide, y
        guide = make()
        svi = pyro.infer.SVI(first.model, guide, pyro.optim.Adam({"lr": 0.05}), pyro.infer.Trace_ELBO())
        for _ in range(5):
            svi.step(y)
        state = pyro.get_param_store().get_state()
        yield f"guide {kind}", guide, ask.of_guide, y
        yield f"store {kind}", state, ask.of_store, (kind, y)
    yield "strategy", pn.init_to_moment_match(ask.direction_model, y), ask.of_strategy, y
    yield "dispersed", pn.init_to_moment_match(ask.loc_model, y).dispersed, ask.of_dispersed, y
    local = pn.init_to_moment_match(lambda y: ask.direction_model(y), y)
    yield "strategy without its model", local, ask.of_strategy, y
    yield "ProjectedNormalReparam", pn.ProjectedNormalReparam(), ask.of_reparam, y
    yield "reparam", pn.reparam(ask.direction_model), ask.of_reparameterised, y


def populations():
    angles, sides = [0.0, 45.0, 90.0, 135.0] * 6, [("left", 1), ("right", 2)] * 12
    stimuli = pd.DataFrame({"angle": angles, "speed": np.repeat([1.0, 2, 4], 8), "eye": list("lllrrr") * 4})
    counts = torch.poisson(torch.tensor([[9.0, 3, 5], [4, 8, 5]], dtype=torch.float64).repeat(12, 1))
    gaps = pd.DataFrame(counts.numpy().copy(), columns=list("abc"))
    gaps.iloc[1, 2] = np.nan
    tunings = (pn.Circular(180, 2), pn.Continuous(3), None)
    priors = {"loadings": dist.Normal(0.0, 0.5)}
    Counts, model = pn.ProjectedNormalMultinomial, pn.PopulationModel
    for name, population, responses, conditions, method in (
        ("sphere", model(rank=1), rows(pn.ProjectedNormal, 24), sides, "svi"),
        ("normalized", model(rank=0, normalize=True, tuning=tunings[0]), counts + 1, angles, "map"),
        ("ball", model(pn.ProjectedNormalC, rank=0), rows(pn.ProjectedNormalC, 24).float(), angles, "map"),
        ("known B", model(pn.ProjectedNormalB, rank=0, B=B), rows(pn.ProjectedNormalB, 24), sides, "map"),
        ("rates", model(pn.ProjectedNormalBc, rank=1, B="diagonal"), counts + 1, sides, "svi"),
        ("counts", model(Counts, rank=1), gaps, sides, "svi"),
        ("tuned counts", model(Counts, rank=0, tuning=tunings), counts, stimuli, "svi"),
        ("subclass", ask.OwnPopulation(ask.OwnFamily, rank=1, priors=priors), None, sides, "map"),
    ):
        responses = rows(pn.ProjectedNormal, 24) if responses is None else responses
        posterior = population.fit(responses, conditions, method=method, num_samples=4, max_steps=60)
        yield f"population {name}", posterior, ask.of_population_posterior, (responses[:3], conditions[:3])
        given = latents(population.prepare(responses, conditions), responses, conditions)
        yield f"PopulationModel {name}", population, ask.of_population_model, given


def regressions():
    random, size = np.random.default_rng(0), 48
    table = pd.DataFrame({"x": random.normal(size=size), "hour": random.uniform(0, 24, size)})
    table["f"], table["g"] = list("abc") * 16, list("aabb") * 12
    table["k"], table["flag"] = random.integers(1, 4, size), random.random(size) < 0.5
    table["wind (m/s)"], table["bird"] = random.gamma(2, size=size), np.repeat(np.arange(6), 8)
    table["day"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(random.integers(0, 90, size), unit="D")
    table["size"] = pd.Categorical(random.choice(["small", "large"], size), ["small", "large"], ordered=True)
    table["heading"] = (40 + 25 * table["x"] + 30 * (table["f"] == "b") + random.normal(0, 30, size)) % 360
    table["turn"] = np.radians(table["heading"]) - 3
    table["lat"], table["lon"] = random.normal(30, 12, size), random.normal(10 * table["x"], 15)
    for j, name in enumerate("uvwz"):
        table[name] = random.normal(j - 1 + table["x"] / 2, 1)
    new = table.iloc[[3, 10, 20]].assign(x=[0.1, -0.4, 0.7], bird=[0, 1, 99])
    named = table.set_axis([f"row {i}" for i in range(size)])
    priors = {"x": dist.Normal(0.0, 0.5), "bird": 0.5}
    for formula, options, data, method in (
        *((f"heading ~ {side}", {"unit": "deg"}, table, "mle") for side in RIGHT_SIDES),
        ("turn ~ x", {"unit": "rad", "covariance": "full"}, named, "svi"),
        ("I(heading - 10) ~ .", {}, table[["heading", "x", "f"]], "map"),
        ("heading ~ f", {"covariance": "diagonal"}, table, "nuts"),
        ("heading ~ x + (1 + x | bird)", {"priors": priors}, table, "svi"),
        ("heading ~ x + (x || bird) + (1 | f/g)", {}, table, "map"),
        ("lat_lon(lat, lon) ~ x", {"unit": "deg", "covariance": "esag"}, table, "mle"),
        ("direction(u, v, w, z) ~ x + (1 | bird)", {"covariance": 1}, table, "svi"),
    ):
        regression = pn.Regression(formula, **options)
        steps = {"svi": 60, "nuts": 20}.get(method)
        fit = regression.fit(data, method, num_samples=8, num_chains=2, max_steps=steps)
        yield f"RegressionFit {formula}", fit, ask.of_regression_fit, new
        if "bird" in formula or "bs(" in formula or "esag" in options.values():
            yield f"Regression {formula}", regression, ask.of_regression, data
            yield f"RegressionModel {formula}", fit.model, ask.of_regression_model, latents(fit.model)
            yield f"Posterior of {formula}", fit.posterior, ask.of_posterior, ()


def main():
    assert hasattr(pn.infer, "tracing") and hasattr(pn.infer.tracing, "rehearsal"), "Run this with 068ae5b."
    warnings.simplefilter("ignore")
    pyro.set_rng_seed(0)
    entries = {}
    for group in core, mixtures, inference, populations, regressions:
        for name, thing, question, given in group():
            try:
                files = {"pickle": pickle.dumps(thing)}
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                print(f"That release cannot pickle {name}: {error}")
                continue
            if group is not core:  # torch.save differs only in how it holds tensors.
                torch.save(thing, saved := io.BytesIO())
                files["torch"] = saved.getvalue()
            if hasattr(thing, "save") and "subclass" not in name:
                thing.save(SCRATCH)
                files["npz"] = SCRATCH.read_bytes()
            pyro.clear_param_store()
            # That release could store a fit of I(f == g), but not open it.
            opened = thing if "==" in name else pickle.loads(files["pickle"])
            found = pickle.dumps(question(opened, given))
            entries[name] = {"files": files, "ask": question.__name__, "given": given}
            entries[name]["answers"] = pickle.loads(found)
            pyro.clear_param_store()
    SCRATCH.unlink()
    (HERE / "second_release.pkl.xz").write_bytes(lzma.compress(pickle.dumps(entries)))


if __name__ == "__main__":
    main()
