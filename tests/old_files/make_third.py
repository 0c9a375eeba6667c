"""Write third_release.pkl.xz with a3697b2, and record what that release answers about each object.

mkdir ../third && git archive a3697b2 pyro_projnormal | tar -xC ../third
PYTHONPATH=../third:. python -P -m tests.old_files.make_third
"""

import io
import lzma
import pickle
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyro_projnormal as pn

from . import make_second
from . import second_answers as second
from . import third_answers as ask
from .make_first import LOC, B, rows
from .make_second import latents

HERE = Path(__file__).parent
SCRATCH = HERE / "scratch"
# Of the objects that the earlier releases stored too, these are stored again: one for each kind of state.
AGAIN = [
    *(f"ProjectedNormal {form}" for form in ("identity", "isotropic", "low rank", "precision", "support")),
    *("ProjectedNormalC diagonal", "ProjectedNormalB tril", "ProjectedNormalBc covariance"),
    *("ProjectedNormalBc used", "ProjectedNormalBc support", "ProjectedNormalB transform", "Moments"),
    *("max_likelihood labelled", "max_likelihood B rank1", "max_likelihood known c", "max_likelihood 1"),
    *("moment_match shrunk", "moment_match known B", "fit with its errors", "fit at an edge"),
    *("fit to Moments", "fit of a subclass", "empty accumulator", "accumulator"),
    *("counts scale", "counts factor", "Circular", "Continuous", "FitWarning", "WarmStartWarning"),
]


def core():
    for name, *rest in make_second.core():
        if name in AGAIN:
            yield name, *rest
    for name, options in (
        ("plain", {}),
        ("pooled", {"scale": 0.5, "pool": 0.05, "gain_variance": 0.1, "exposure": 0.5}),
        ("fast", {"cov_factor": B[:, :1].clone() / 3, "cov_diag": B.diagonal(), "quadrature": "fast"}),
    ):
        d = pn.ProjectedNormalPoisson(LOC, **options)
        counts = d.sample((2,))
        ask.of_poisson(d, counts)
        yield f"Poisson {name}", d, ask.of_poisson, counts
    yield "SphericalUniform", pn.SphericalUniform(3), ask.of_uniform, torch.eye(3)
    yield "Contrast", pn.Contrast(), second.of_value, None


def inference():
    yield from make_second.inference()
    y = rows(pn.ProjectedNormal, 20)
    posterior = pn.posterior(second.loc_model, y, method="hmc", num_samples=8, max_steps=30)
    yield "Posterior hmc", posterior, second.of_posterior, (y,)


def populations():
    angles = [0.0, 45.0, 90.0, 135.0] * 6
    sides = [("left", 1), ("right", 2)] * 12
    contrasts = np.repeat([0.0, 0.25, 0.5, 1.0], 6)
    stimuli = pd.DataFrame({"angle": angles, "speed": np.repeat([1.0, 2, 4], 8), "eye": list("lllrrr") * 4})
    gratings = pd.DataFrame({"angle": angles, "contrast": contrasts})
    plaids = pd.DataFrame({"first": contrasts, "second": [0.0, 0.5, 1.0] * 8})
    counts = torch.poisson(torch.tensor([[9.0, 3, 5], [4, 8, 5]], dtype=torch.float64).repeat(12, 1))
    gaps = pd.DataFrame(counts.numpy().copy(), columns=list("abc"))
    gaps.iloc[1, 2] = np.nan
    covariates = pd.DataFrame({"running": torch.rand(24).numpy(), "day": ["one"] * 12 + ["two"] * 12})
    known = {"exposure": 0.5 + torch.rand(24).double(), "covariates": covariates}
    circular = pn.Circular(180, 2)
    three = (circular, pn.Continuous(3), None)
    scaled = (circular, pn.Contrast())
    priors = {"loadings": dist.Normal(0.0, 0.5)}
    model = pn.PopulationModel
    multinomial = partial(model, pn.ProjectedNormalMultinomial)
    poisson = partial(model, pn.ProjectedNormalPoisson)
    rates = partial(model, pn.ProjectedNormalBc)
    subclass = second.OwnPopulation(second.OwnFamily, rank=1, priors=priors)
    directions = rows(pn.ProjectedNormal, 24)
    for name, population, responses, conditions, method in (
        ("sphere", model(rank=1), directions, sides, "svi"),
        ("normalized", model(rank=0, normalize=True, tuning=circular), counts + 1, angles, "map"),
        ("ball", model(pn.ProjectedNormalC, rank=0), rows(pn.ProjectedNormalC, 24).float(), angles, "map"),
        ("known B", model(pn.ProjectedNormalB, rank=0, B=B), rows(pn.ProjectedNormalB, 24), sides, "map"),
        ("rates", rates(rank=1, B="diagonal"), counts + 1, sides, "svi"),
        ("rates by contrast", rates(rank=0, tuning=scaled), counts + 1, gratings, "map"),
        ("rates with a rank1 B", rates(rank=0, B="rank1"), counts + 1, sides, "map"),
        ("rates with a full B", rates(rank=0, B="full"), counts + 1, sides, "map"),
        ("multinomial", multinomial(rank=1), gaps, sides, "svi"),
        ("tuned multinomial", multinomial(rank=0, tuning=three), counts, stimuli, "svi"),
        ("Poisson", poisson(rank=1), gaps, sides, "svi"),
        ("Poisson without a pool", poisson(rank=0, pool=False), counts, sides, "map"),
        ("tuned Poisson", poisson(rank=0, tuning=three), counts, stimuli, "svi"),
        ("Poisson with covariates", poisson(rank=1, tuning=scaled), gaps, gratings, "svi"),
        ("Poisson plaids", poisson(rank=0, tuning=(pn.Contrast(), pn.Contrast())), counts, plaids, "map"),
        ("subclass", subclass, directions, sides, "map"),
    ):
        given = {}
        if "covariates" in name:
            given = known
        posterior = population.fit(responses, conditions, method=method, num_samples=3, max_steps=30, **given)
        first_trials = (responses[:2], conditions[:2], {key: value[:2] for key, value in given.items()})
        yield f"population {name}", posterior, ask.of_population_posterior, first_trials
        population.prepare(responses, conditions, **given)
        _, values = latents(partial(population, responses, conditions, **given))
        yield (
            f"PopulationModel {name}",
            population,
            ask.of_population_model,
            ((responses, conditions, given), values),
        )
        if name in ("sphere", "Poisson with covariates"):
            yield f"NoiseCheck {name}", posterior.check(), ask.of_noise_check, None
    overdispersed = counts * torch.tensor([0, 0, 6, 6]).repeat(6)[:, None]
    posterior = poisson(rank=0).fit(counts, sides, method="map", max_steps=30)
    posterior.responses = overdispersed
    yield "NoiseCheck with misses", posterior.check(), ask.of_noise_check, None
    decoder = pn.PopulationDecoder(poisson(rank=0), class_prior="empirical", method="map", max_steps=30)
    yield (
        "PopulationDecoder",
        decoder.fit(counts.numpy(), list("abb") * 8),
        ask.of_decoder,
        counts[:2].numpy(),
    )


def regressions():
    random = np.random.default_rng(0)
    size = 36
    table = pd.DataFrame({"x": random.normal(size=size), "hour": random.uniform(0, 24, size)})
    table["f"] = list("abc") * 12
    table["bird"] = np.repeat(np.arange(6), 6)
    table["seen"] = random.integers(1, 4, size)
    table["heading"] = (40 + 25 * table["x"] + 30 * (table["f"] == "b") + random.normal(0, 30, size)) % 360
    table["compass"] = (table["heading"] / 22.5).round() * 22.5 % 360
    table["lat"] = random.normal(30, 12, size)
    table["lon"] = random.normal(10 * table["x"], 15)
    new = table.iloc[[3, 10, 20]].assign(x=[0.1, -0.4, 0.7], bird=[0, 1, 99])
    for formula, options, method, weights in (
        ("heading ~ f + bs(x, df=4) + cc(hour, period=24, df=3)", {"unit": "deg"}, "mle", None),
        ("compass ~ f + x", {"resolution": 22.5}, "mle", "seen"),
        ("compass ~ poly(x, 2)", {"resolution": 22.5, "covariance": "full"}, "svi", None),
        ("heading ~ x + (1 + x | bird)", {"priors": {"x": dist.Normal(0.0, 0.5), "bird": 0.5}}, "svi", None),
        ("lat_lon(lat, lon) ~ x", {"unit": "deg", "covariance": "esag"}, "map", None),
    ):
        regression = pn.Regression(formula, **options)
        steps = {"svi": 30}.get(method)
        fit = regression.fit(table, method, weights=weights, num_samples=8, num_chains=2, max_steps=steps)
        yield f"RegressionFit {formula}", fit, ask.of_regression_fit, new
        if method == "svi":
            yield f"Regression {formula}", regression, ask.of_regression, table
            yield f"RegressionModel {formula}", fit.model, second.of_regression_model, latents(fit.model)
            yield f"Posterior of {formula}", fit.posterior, second.of_posterior, ()


def stored(name, thing, question, given):
    """The files of one object, the keys in them, and the answers that it gives once it is opened again."""
    files = {"pickle": pickle.dumps(thing)}
    keys = {"pickle": ask.pickled_keys(pickle.loads(files["pickle"]))}
    torch.save(thing, saved := io.BytesIO())
    files["torch"] = saved.getvalue()
    if hasattr(thing, "save") and "subclass" not in name:
        thing.save(SCRATCH)
        files["npz"] = SCRATCH.read_bytes()
        keys["npz"] = ask.archived_keys(files["npz"])
        SCRATCH.unlink()
    pyro.clear_param_store()
    answers = pickle.loads(pickle.dumps(question(pickle.loads(files["pickle"]), given)))
    pyro.clear_param_store()
    return {"files": files, "keys": keys, "ask": question.__name__, "given": given, "answers": answers}


def main():
    assert hasattr(pn, "NoiseCheck") and not hasattr(pn, "Normalization"), "Run this with a3697b2."
    warnings.simplefilter("ignore")
    pyro.set_rng_seed(0)
    entries = {}
    for group in core, make_second.mixtures, inference, populations, regressions:
        for name, *rest in group():
            entries[name] = stored(name, *rest)
    assert entries.keys() >= set(AGAIN)
    (HERE / "third_release.pkl.xz").write_bytes(lzma.compress(pickle.dumps(entries)))


if __name__ == "__main__":
    main()
