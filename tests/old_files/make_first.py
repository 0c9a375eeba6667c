"""Write first_release.pkl.xz with the first release, and record what it answers about them.

mkdir ../first && git archive 180294c pyro_projnormal | tar -xC ../first
PYTHONPATH=../first:. python -P -m tests.old_files.make_first
"""

import copy
import io
import lzma
import pickle
import warnings
from pathlib import Path

import pandas as pd
import pyro
import torch
from torch.distributions import transform_to

import pyro_projnormal as pn

from .answers import GUIDES, answers, model, of_store

HERE = Path(__file__).parent
LOC = torch.tensor([3.0, 1.0, -1.0], dtype=torch.float64)
SIGMA = LOC.new_tensor([[1.0, 0.3, 0.0], [0.3, 0.6, -0.2], [0.0, -0.2, 0.8]])
B = LOC.new_tensor([[1.5, 0.2, 0.0], [0.2, 1.0, 0.0], [0.0, 0.0, 0.7]])
POOL = torch.eye(3) + LOC.outer(LOC) / 5
FAMILIES = {
    pn.ProjectedNormal: {},
    pn.ProjectedNormalC: {"c": 2.0},
    pn.ProjectedNormalB: {"B": B},
    pn.ProjectedNormalBc: {"B": B, "c": 2.0},
}
FORMS = {
    "identity": {},
    "isotropic": {"scale": 0.5},
    "diagonal": {"scale": SIGMA.diagonal()},
    "low rank": {"cov_factor": SIGMA[:, :1].clone(), "cov_diag": SIGMA.diagonal()},
    "covariance": {"covariance_matrix": SIGMA},
    "tril": {"scale_tril": torch.linalg.cholesky(SIGMA)},
    "precision": {"precision_matrix": SIGMA},
}


def rows(family, count=60):
    loc = torch.stack([LOC, LOC.roll(1) / 2 + LOC]).repeat(count // 2, 1)
    return family(loc, SIGMA, **FAMILIES[family]).sample()


def distributions():
    for family, denominator in FAMILIES.items():
        y = rows(family, 2)
        for form, covariance in FORMS.items():
            yield f"{family.__name__} {form}", family(LOC, **covariance, **denominator), y
        used = family(
            LOC.float(), SIGMA.float(), **{k: torch.as_tensor(v).float() for k, v in denominator.items()}
        )
        used = used.expand((2,))
        answers(used, y.float())  # It is stored with whatever it has cached.
        yield f"{family.__name__} used", used, y.float()
        yield f"{family.__name__} support", used.support, y.float()
        yield f"{family.__name__} transform", transform_to(used.support), y.float()
    yield "Moments", used.moments(), None


def fits():
    for estimator in pn.max_likelihood, pn.moment_match:
        name, y = estimator.__name__, rows(pn.ProjectedNormal)
        for covariance in "full", "esag", "diagonal", "isotropic", 1:
            yield f"{name} {covariance}", estimator(y, covariance=covariance), y[:2]
        table, groups = pd.DataFrame(y.numpy(), columns=list("abc")), [("left", 1), ("right", 2)] * 30
        yield f"{name} labelled", estimator(table, groups=groups, weights=[0, 1, 2] * 20), y[:2]
        yield f"{name} shrunk", estimator(y.float(), shrinkage=0.2), y[:2].float()
        yield f"{name} unconverged", estimator(y, max_iterations=1), y[:2]
        y = rows(pn.ProjectedNormalB)
        yield f"{name} known B", estimator(y, pn.ProjectedNormalB, B=B, covariance="isotropic"), y[:2]
        y = pn.normalize(y, POOL)
        fit = estimator(y, pn.ProjectedNormalB, B="rank1", covariance="isotropic")
        yield f"{name} surface rank1", fit, fit.distribution.sample((2,))
        y = rows(pn.ProjectedNormalC)
        yield f"{name} c", estimator(y, pn.ProjectedNormalC), y[:2]
        yield f"{name} known c", estimator(y, pn.ProjectedNormalC, c=2.0, covariance="diagonal"), y[:2]
        x = torch.stack([LOC, LOC.roll(1)]).repeat(30, 1) / 2 + torch.randn(60, 3)
        for structure in "full", "diagonal", "isotropic", "rank1":
            y = pn.normalize(x, 1.5 * torch.eye(3) if structure == "isotropic" else POOL, 2.0)
            fit = estimator(y, pn.ProjectedNormalBc, B=structure, covariance="isotropic", groups=[0, 1] * 30)
            yield f"{name} B {structure}", fit, y[:2] / 2
    y = rows(pn.ProjectedNormal)
    yield "weighted match", pn.moment_match(y, covariance_weight=0.7, method="taylor"), y[:2]
    used = pn.max_likelihood(y, covariance="esag")
    used.standard_errors()
    yield "fit with its errors", used, y[:2]
    yield "fit at an edge", pn.max_likelihood(y[:4]), y[:2]
    yield "fit to Moments", pn.moment_match(pn.ProjectedNormal(LOC, SIGMA).moments("exact")), y[:2]
    yield "empty accumulator", pn.MomentAccumulator(), y[:2]
    yield "accumulator", pn.MomentAccumulator().update(pd.DataFrame(y.numpy(), columns=list("abc"))), y[:2]


def posteriors():
    for family, options, method in (
        (pn.ProjectedNormal, {"rank": 1}, "svi"),
        (pn.ProjectedNormalC, {"rank": 0}, "map"),
        (pn.ProjectedNormalB, {"rank": 1, "B": B}, "svi"),
        (pn.ProjectedNormalBc, {"rank": 1, "B": "diagonal"}, "svi"),
    ):
        y, population = rows(family, 20), pn.PopulationModel(family, **options)
        responses, conditions = pd.DataFrame(y.numpy(), columns=list("abc")), [("left", 1), ("right", 2)] * 10
        if method == "map":
            responses, conditions = y, [0, 45] * 10
        posterior = population.fit(responses, conditions, method=method, num_samples=4, progress=False)
        yield f"posterior {family.__name__}", posterior, y[:2]
    yield "PopulationModel", population, None


def main():
    assert "fitting.inputs" in pn.fitting.sample.read_labels.__module__, "Run this with the first release."
    warnings.simplefilter("ignore")
    pyro.set_rng_seed(0)
    entries, scratch = {}, HERE / "scratch"
    for name, thing, y in (*distributions(), *fits(), *posteriors()):
        torch.save(thing, saved := io.BytesIO())
        files = {"pickle": pickle.dumps(thing), "torch": saved.getvalue()}
        if isinstance(thing, pn.PopulationPosterior):
            thing.save(scratch)
            files["npz"] = scratch.read_bytes()
        y = None if y is None else y.clone()
        entries[name] = {"files": files, "y": y, "answers": answers(copy.deepcopy(thing), y)}
    y = rows(pn.ProjectedNormal, 20)
    for kind, guide in GUIDES.items():
        pyro.clear_param_store()
        svi = pyro.infer.SVI(model, guide(), pyro.optim.Adam({"lr": 0.05}), pyro.infer.Trace_ELBO())
        for _ in range(10):
            svi.step(y)
        pyro.get_param_store().save(scratch)
        pyro.clear_param_store()
        pyro.get_param_store().set_state(torch.load(scratch, weights_only=False))
        entries[kind] = {"files": {"store": scratch.read_bytes()}, "y": y, "answers": of_store(kind, y)}
    scratch.unlink()
    (HERE / "first_release.pkl.xz").write_bytes(lzma.compress(pickle.dumps(entries)))


if __name__ == "__main__":
    main()
