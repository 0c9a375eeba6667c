"""Small calls of every public entry point, with their data on a given device.

Each function returns the tensors that must lie on that device. None may draw from torch's random state,
unless it is listed in ``DRAWING``. The fits are cut short, as only their placement is looked at.
"""

import pickle
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch.distributions import biject_to, kl_divergence

import pyro_projnormal as pn

LOC = np.array([3.0, 1.0, -1.0])
SIGMA = np.array([[1.0, 0.3, 0.0], [0.3, 0.6, -0.2], [0.0, -0.2, 0.8]])
DRIVES = np.random.default_rng(0).multivariate_normal(LOC, SIGMA, 24)
COUNTS = np.random.default_rng(0).poisson([[9.0, 3, 5], [4, 8, 5]] * 8).astype(float)
SIDES = ["left", "right"] * 8
GRATINGS = np.column_stack([[0.0, 45, 90, 135] * 4, np.repeat([0, 0.25, 0.5, 1], 4)])
TABLE = {
    "heading": 22.5 * np.round(2 + np.sin(np.arange(18.0)) + np.arange(18.0) / 9),
    "x": np.arange(18.0),
    "bird": list("abc") * 6,
}


def on(device, array):
    return torch.tensor(array, device=device)


def directions(device, n=3):
    return pn.normalize(on(device, DRIVES[:, :n]))


def reopened(thing):
    """The object after a trip through its own kind of file."""
    with tempfile.TemporaryDirectory() as folder:
        thing.save(Path(folder) / "fit.npz")
        return type(thing).load(Path(folder) / "fit.npz")


def gradient(value, leaf):
    return torch.autograd.grad(value.sum(), leaf)[0]


def model(y):
    direction = pyro.sample("direction", pn.ProjectedNormal(y.new_ones(3)))
    length = pyro.sample("length", dist.LogNormal(y.new_ones(()), 1.0))
    with pyro.plate("rows", len(y), device=y.device):
        pyro.sample("y", pn.ProjectedNormal(length * direction), obs=y)


def loc_model(y):
    loc = pyro.sample("loc", dist.Normal(y.new_zeros(3), 5.0).to_event(1))
    with pyro.plate("rows", len(y), device=y.device):
        pyro.sample("y", pn.ProjectedNormal(loc), obs=y)


def distributions(device):
    loc = on(device, LOC).requires_grad_()
    sigma = on(device, SIGMA)
    results = []
    for d in (
        pn.ProjectedNormal(loc, scale=0.5),
        pn.ProjectedNormal(loc, cov_factor=sigma[:, :1], cov_diag=sigma.diagonal()),
        pn.ProjectedNormalC(loc, scale=sigma.diagonal(), c=2.0),
        pn.ProjectedNormalB(loc, precision_matrix=sigma, B=sigma),
        pn.ProjectedNormalBc(loc, sigma, B=sigma, c=2.0),
    ):
        y = d.rsample((2,))
        results += [y, gradient(d.log_prob(y), loc), d.mean, d.variance, d.covariance_matrix]
        results += [*d.moments("taylor"), d.support.check(y), d.expand((2,)).log_prob(y)]
    ball = pn.ProjectedNormalBc(loc, sigma, B=sigma, c=2.0)
    sphere = pn.ProjectedNormal(loc, scale=0.5)
    uniform = pn.SphericalUniform(3, dtype=loc.dtype, device=device)
    results += [ball.entropy(), kl_divergence(ball, ball), biject_to(ball.support)(loc), sphere.mode]
    results += [sphere.entropy(), kl_divergence(sphere, uniform), uniform.log_prob(uniform.sample())]
    return [*results, uniform.entropy(), uniform.mean, pickle.loads(pickle.dumps(sphere)).loc]


def count_distributions(device):
    loc = on(device, LOC).requires_grad_()
    noise = {"cov_factor": on(device, SIGMA[:, :1] / 3), "cov_diag": on(device, SIGMA.diagonal())}
    counts = on(device, np.array([[7.0, 2, 1], [3, np.nan, 0]]))
    results = []
    for quadrature in "adaptive", "fast":
        options = noise | {"quadrature": quadrature, "validate_args": False}
        for d in (
            pn.ProjectedNormalMultinomial(loc, total_count=10, **options),
            pn.ProjectedNormalPoisson(loc, pool=0.05, gain_variance=0.1, **options),
        ):
            results += [gradient(d.log_prob(counts), loc), d.sample((2,)), d.mean, d.variance]
    return [*results, d.pool_share, d.covariance_matrix]


def rounded_angles(device):
    loc = on(device, LOC[:2]).requires_grad_()
    d = pn.RoundedAngle(pn.ProjectedNormal(loc), 90, unit="deg")
    return [d.sample((2,)), gradient(d.log_prob(d.enumerate_support()), loc)]


def functions(device):
    x = on(device, DRIVES)
    sigma = on(device, SIGMA)
    angles = x[:, 0] * 20
    moments = pn.Moments(*pn.isotropic_moments(x[0], 0.5))
    return [
        moments.second_moment,
        pn.normalize(x, sigma, 2.0),
        pn.enclose(sigma, x),
        pn.constraints.ellipsoid(sigma).check(x),
        pn.angles.to_angle(pn.angles.from_angle(angles, unit="deg"), unit="rad"),
        *pn.angles.to_lat_lon(pn.angles.from_lat_lon(x[:, 1], angles, unit="deg"), unit="deg"),
        pn.angles.cdf(pn.ProjectedNormal(x[0, :2]), angles[:3], unit="deg"),
    ]


def estimators(device):
    y = directions(device)
    inside = pn.normalize(on(device, DRIVES), c=2.0)
    short = {"max_iterations": 2}
    accumulator = pn.MomentAccumulator().update(y).merge(pn.MomentAccumulator().update(y, [1, 2] * 12))
    fits = [
        pn.max_likelihood(y, groups=["a", "b"] * 12, weights=[1, 2, 3] * 8, covariance="esag"),
        pn.max_likelihood(inside, pn.ProjectedNormalBc, B="diagonal", covariance=1, **short),
        pn.moment_match(accumulator.moments(), covariance="diagonal", max_iterations=1),
        pn.moment_match(y, method="taylor", shrinkage=0.1, **short),
    ]
    fits[0].summary()
    return [*fits[0].standard_errors().values(), *(x for fit in fits for x in fit.params.values())]


def mean_directions(device):
    y = directions(device)
    groups = ["a", "b"] * 12
    results = []
    for options in {"covariance": "isotropic"}, {"axial": True}:
        fit = pn.max_likelihood(y, groups=groups, **options)
        fit.direction()
        fit.differences()
        results += fit.params.values()
    pn.plot.density(fit, y, hemisphere="lower")
    return results


def mixtures(device):
    y = pn.normalize(on(device, DRIVES[:, :2] + [9, 0]))
    y = torch.cat([y[:12], -y[12:]])
    fit = pn.fit_mixture(y, 2, covariance="diagonal")
    fit.summary()
    return [fit.proportions, *fit.params.values(), fit.predict(y), fit.predict_proba(y), fit.log_prob(y)]


def goodness_of_fit(device):
    for n in 2, 3:
        y = directions(device, n)
        pn.goodness_of_fit(pn.ProjectedNormal(on(device, LOC[:n])), y, replicates=19)
    return []


def posteriors(device):
    y = directions(device)
    results = []
    for method in "svi", "map", "nuts":
        posterior = pn.posterior(loc_model, y, method=method, max_steps=2, num_samples=8, num_chains=2)
        posterior.summary()
        results += posterior.samples.values()
    return results


def predictions(device):
    y = directions(device)
    posterior = pn.posterior(model, y, method="map", max_steps=2)
    posterior.to_arviz()
    return [*posterior.samples.values(), *posterior.predict(y).values()]


def guides(device):
    y = directions(device)
    results = []
    for guide in (
        pn.SVIGuide(model),
        pn.MLEGuide(loc_model),
        pyro.infer.autoguide.AutoNormal(loc_model, init_loc_fn=pn.init_to_moment_match(loc_model, y)),
    ):
        pyro.clear_param_store()
        pyro.infer.Trace_ELBO().differentiable_loss(guide.model, guide, y).backward()
        results += [*guide(y).values(), *guide.median(y).values()]
    for program in pn.reparam(model), pyro.poutine.reparam(model, {"direction": pn.ProjectedNormalReparam()}):
        results.append(pyro.poutine.trace(program).get_trace(y).log_prob_sum())
    return results


def read_outs(posterior, responses, conditions, **known):
    posterior.summary()
    posterior.check()
    posterior.predict(responses[:2], conditions[:2], **{key: value[:2] for key, value in known.items()})
    reopened(posterior).mean_response()
    return [
        *posterior.draws.values(),
        posterior.log_prob(responses, conditions, **known),
        posterior.fitted_values(),
        posterior.mean_response(),
        posterior.fano_factors(),
        posterior.noise_correlations(),
    ]


def population_of_rates(device):
    rates = on(device, COUNTS + 1)
    population = pn.PopulationModel(pn.ProjectedNormalBc, rank=1, B="diagonal", tuning=pn.Continuous(2))
    posterior = population.fit(rates, GRATINGS[:, 0], max_steps=2, num_samples=2)
    return [*read_outs(posterior, rates, GRATINGS[:, 0]), posterior.fisher_information()]


def population_of_counts(device):
    counts = on(device, COUNTS)
    known = {"exposure": on(device, np.linspace(1, 2, 16)), "covariates": np.sin(np.arange(16.0))}
    tuning = (pn.Circular(180, 1), pn.Contrast())
    population = pn.PopulationModel(pn.ProjectedNormalPoisson, rank=1, tuning=tuning)
    posterior = population.fit(counts, GRATINGS, max_steps=1, num_samples=2, **known)
    pn.plot.tuning_curves(posterior, [0])
    pn.plot.contrast_response(posterior, [0])
    pn.plot.noise(posterior)
    return [*read_outs(posterior, counts, GRATINGS, **known), posterior.pool_share()]


def populations_without_tuning(device):
    counts = on(device, COUNTS)
    short = {"method": "map", "max_steps": 1}
    decoder = pn.PopulationDecoder(pn.PopulationModel(pn.ProjectedNormalPoisson, rank=0), **short)
    decoder.fit(counts, SIDES).score(counts, SIDES)
    shares = pn.PopulationModel(pn.ProjectedNormalMultinomial, rank=0).fit(counts, SIDES, **short)
    shares.to_arviz()
    pn.compare({"sphere": pn.PopulationModel(rank=0, normalize=True)}, counts, SIDES, folds=2, **short)
    return [*decoder.posterior_.draws.values(), *shares.draws.values(), shares.predict_proba(counts)]


def population_draws(device):
    counts = on(device, COUNTS)
    population = pn.PopulationModel(pn.ProjectedNormalPoisson, rank=0)
    posterior = population.fit(counts, SIDES, method="map", max_steps=1)
    trace = pyro.poutine.trace(population).get_trace(counts, SIDES)
    trace = pyro.poutine.util.prune_subsample_sites(trace)  # As Pyro's inference does. They score 0.
    return [posterior.sample(SIDES), posterior.replicate(2), trace.log_prob_sum()]


def normalizations(device):
    """The fit runs on the device, and its draws are brought back to the CPU."""
    trials = pd.DataFrame({"contrast": GRATINGS[:, 1], "state": SIDES})
    short = {"method": "svi", "correct": False, "max_steps": 1, "num_samples": 8, "init": {}}
    fit = pn.Normalization(contrast="contrast", by="state").fit(on(device, COUNTS[:, :2]), trials, **short)
    fit.summary()
    fit.check()
    fit.differences()
    fit.mean_response(trials[:2])
    fit.to_arviz()
    pn.plot.normalization(fit, [0])
    return []


def regressions(device):
    """A table is on no device, and so the results may be on any."""
    table = TABLE | {"x": on(device, TABLE["x"])}
    fit = pn.Regression("heading ~ x", unit="deg", resolution=22.5).fit(table, "mle")
    pn.plot.effects(fit, "x")
    fit = pn.Regression("heading ~ x + (1 | bird)", unit="deg").fit(table, max_steps=2, num_samples=8)
    fit.summary()
    fit.to_arviz()
    fit.prediction_intervals(table)
    fit.log_prob(table)
    reopened(fit).predict(table)
    return []


def pictures(device):
    for n in 2, 3:
        pn.plot.density(pn.ProjectedNormal(on(device, LOC[:n])), directions(device, n))
    circle = pn.ProjectedNormal(on(device, LOC[:2]))
    y = directions(device, 2)
    pn.plot.polar(circle, y)
    pn.plot.moments(circle, y)
    pn.plot.quantiles(pn.goodness_of_fit(circle, y, replicates=19))
    plt.close("all")
    return []


def recordings(device):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "recording.csv"
        path.write_text("side,a,b\nleft,3,1\nright,0,4\n")
        pn.read_recording(path, "side")
    return []


DRAWING = [distributions, count_distributions, rounded_angles, predictions, guides, population_draws]
CALLS = [
    *DRAWING,
    functions,
    estimators,
    mean_directions,
    mixtures,
    goodness_of_fit,
    posteriors,
    population_of_rates,
    population_of_counts,
    populations_without_tuning,
    normalizations,
    regressions,
    pictures,
    recordings,
]
