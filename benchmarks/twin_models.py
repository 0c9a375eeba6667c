"""Small models of the kinds that users write, each of which runs in both Pyro and NumPyro.

A model takes a back end, ``b``, which holds the library's ``sample``, ``plate`` and ``dist``, its array
module ``xp``, and ``observe`` for directions. It returns the quantities on which posteriors are compared.
Each function here simulates data and returns such a model.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.random import Generator

# A tensor of either library.
Array = Any
Model = Callable[[SimpleNamespace], list[Array]]


def pyro_back_end() -> SimpleNamespace:
    import pyro
    import pyro.distributions as dist
    import torch

    import pyro_projnormal as pn

    def observe(y: Array, loc: Array, cov: Array = None, weights: Array = None) -> None:
        fn = pn.ProjectedNormal(loc, cov)
        with pyro.plate("rows", len(y)):
            if weights is not None:
                fn = dist.MixtureSameFamily(dist.Categorical(weights), fn)
            pyro.sample("y", fn, obs=torch.as_tensor(y))

    return SimpleNamespace(
        sample=pyro.sample, plate=pyro.plate, deterministic=pyro.deterministic, dist=dist, xp=torch,
        observe=observe,
    )  # fmt: skip


def numpyro_back_end(noncentred: bool = False) -> SimpleNamespace:
    """With ``noncentred``, effects are written as NUTS needs them to be if it is to enter a funnel."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from jax.scipy.special import logsumexp, ndtr

    def log_prob(y: Array, loc: Array, cov: Array) -> Array:
        """The closed forms on the circle and the sphere."""
        n = y.shape[-1]
        log_det = 0.0
        py = y
        ploc = loc
        if cov is not None:
            precision = jnp.linalg.inv(cov)
            log_det = jnp.linalg.slogdet(cov)[1]
            py = y @ precision
            ploc = loc @ precision
        square = (y * py).sum(-1)
        a = (loc * py).sum(-1) / jnp.sqrt(square)
        pdf = jnp.exp(-a * a / 2) / math.sqrt(2 * math.pi)
        cdf = ndtr(a)
        if n == 2:
            moment = a * cdf + pdf
        else:
            moment = (1 + a * a) * cdf + a * pdf
        return jnp.log(moment) + (a * a - (loc * ploc).sum(-1) - n * jnp.log(square) - log_det) / 2

    def sample(name: str, fn: Any, **options: Any) -> Array:
        if isinstance(fn, dist.Independent):
            base = fn.base_dist
        else:
            base = fn
        if not noncentred or not isinstance(
            base, dist.Normal | dist.StudentT | dist.Laplace | dist.MultivariateNormal
        ):
            return numpyro.sample(name, fn, **options)
        zeros = jnp.zeros(fn.shape())
        if isinstance(base, dist.Laplace):
            standard = dist.Laplace(zeros)
        else:
            standard = dist.Normal(zeros)
        if isinstance(base, dist.StudentT):
            standard = dist.StudentT(base.df, zeros)
        z = numpyro.sample(name, standard.to_event(fn.event_dim))
        if base.event_shape:
            return base.loc + (base.scale_tril @ z[..., None])[..., 0]
        return base.loc + base.scale * z

    def observe(y: Array, loc: Array, cov: Array = None, weights: Array = None) -> None:
        if weights is None:
            numpyro.factor("y", log_prob(y, loc, cov).sum())
        else:
            numpyro.factor("y", logsumexp(jnp.log(weights) + log_prob(y[:, None], loc, cov), -1).sum())

    return SimpleNamespace(
        sample=sample, plate=numpyro.plate, deterministic=numpyro.deterministic,
        dist=dist, xp=jnp, observe=observe,
    )  # fmt: skip


def _directions(rng: Generator, loc: Array, root: Array = None) -> Array:
    noise = rng.standard_normal(loc.shape)
    if root is not None:
        noise = noise @ root.T
    x = loc + noise
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def _normal(b: SimpleNamespace, name: str, sd: float, *shape: int) -> Array:
    return b.sample(name, b.dist.Normal(b.xp.zeros(shape), sd).to_event(len(shape)))


def _groups(rng: Generator, count: int, rows: int, centre: Array, effects: Array, prior: Callable) -> Model:
    """Centred group effects with one scale, under ``prior(dist, centre, spread)``."""
    group = np.arange(count).repeat(rows)
    y = _directions(rng, (np.array(centre) + effects)[group])

    def model(b: SimpleNamespace) -> list[Array]:
        mean = _normal(b, "mean", 5.0, len(centre))
        spread = b.sample("spread", b.dist.HalfNormal(2.0))
        with b.plate("groups", count):
            loc = b.sample("loc", prior(b.dist, mean, spread).to_event(1))
        b.observe(y, loc[b.xp.asarray(group)])
        return [spread, mean[0], loc[1, 1]]

    return model


def funnel(rng: Generator) -> Model:
    """Ten groups on the sphere that hardly differ."""
    return _groups(rng, 10, 4, [1.5, -1, 1], 0.15 * rng.standard_normal((10, 3)), lambda d, *a: d.Normal(*a))


def small_groups(rng: Generator) -> Model:
    """250 groups of three rows."""
    return _groups(rng, 250, 3, [1.0, 1.2], 0.7 * rng.standard_normal((250, 2)), lambda d, *a: d.Normal(*a))


def student_effects(rng: Generator) -> Model:
    """Heavy-tailed effects."""
    effects = 0.3 * rng.standard_t(3, (20, 2))
    return _groups(rng, 20, 8, [2.0, 0.5], effects, lambda d, *a: d.StudentT(4.0, *a))


def laplace_effects(rng: Generator) -> Model:
    """Effects under a prior with a kink."""
    return _groups(rng, 15, 6, [0.5, 2.0], rng.laplace(0, 0.2, (15, 2)), lambda d, *a: d.Laplace(*a))


def correlated_effects(rng: Generator) -> Model:
    """Centred multivariate normal effects, with an LKJ prior."""
    group = np.arange(15).repeat(6)
    y = _directions(rng, (np.array([2.0, 1]) + rng.standard_normal((15, 2)) @ [[0.5, 0.3], [0, 0.2]])[group])

    def model(b: SimpleNamespace) -> list[Array]:
        mean = _normal(b, "mean", 5.0, 2)
        tril = b.sample("tril", b.dist.LKJCholesky(2, 2.0))
        spread = b.sample("spread", b.dist.HalfNormal(b.xp.ones(2)).to_event(1))
        with b.plate("groups", 15):
            loc = b.sample("loc", b.dist.MultivariateNormal(mean, scale_tril=spread[:, None] * tril))
        b.observe(y, loc[b.xp.asarray(group)])
        return [spread[0], spread[1], tril[1, 0], loc[2, 0]]

    return model


def nested_groups(rng: Generator) -> Model:
    """Four nests in each of six colonies, all centred."""
    colony = np.arange(6).repeat(4)
    nest = np.arange(24).repeat(5)
    truth = (
        np.array([2.0, 0]) + 0.6 * rng.standard_normal((6, 2))[colony] + 0.2 * rng.standard_normal((24, 2))
    )
    y = _directions(rng, truth[nest])

    def model(b: SimpleNamespace) -> list[Array]:
        mean = _normal(b, "mean", 5.0, 2)
        between, within = (b.sample(name, b.dist.HalfNormal(1.0)) for name in ("between", "within"))
        with b.plate("colonies", 6):
            upper = b.sample("upper", b.dist.Normal(mean, between).to_event(1))
        with b.plate("nests", 24):
            lower = b.sample("lower", b.dist.Normal(upper[b.xp.asarray(colony)], within).to_event(1))
        b.observe(y, lower[b.xp.asarray(nest)])
        return [between, within, mean[1], lower[0, 1]]

    return model


def random_walk(rng: Generator) -> Model:
    """A heading that drifts, written non-centred."""
    y = _directions(rng, np.array([0, 2.5]) + np.cumsum(0.25 * rng.standard_normal((100, 2)), 0))

    def model(b: SimpleNamespace) -> list[Array]:
        step = b.sample("step", b.dist.HalfNormal(0.5))
        path = _normal(b, "first", 5.0, 2) + step * _normal(b, "moves", 1.0, 100, 2).cumsum(0)
        b.observe(y, path)
        return [step, path[50, 0], path[-1, 1]]

    return model


def _process(rng: Generator, count: int, centred: bool) -> Model:
    x = np.sort(rng.uniform(0, 8, count))
    y = _directions(rng, np.stack([2 * np.cos(x), 1 + 1.5 * np.sin(0.8 * x)], 1))

    def model(b: SimpleNamespace) -> list[Array]:
        height = b.sample("height", b.dist.HalfNormal(3.0))
        reach = b.sample("reach", b.dist.LogNormal(0.5, 0.6))
        kernel = b.xp.exp(-0.5 * b.xp.asarray((x[:, None] - x) ** 2) / reach**2) + 1e-4 * b.xp.eye(count)
        if centred:
            prior = b.dist.MultivariateNormal(b.xp.zeros((2, count)), height**2 * kernel)
            field = b.sample("field", prior.to_event(1)).T
        else:
            field = height * (b.xp.linalg.cholesky(kernel) @ _normal(b, "z", 1.0, count, 2))
        b.observe(y, field)
        return [height, reach, field[count // 2, 0]]

    return model


def gaussian_process(rng: Generator) -> Model:
    """A smooth field at 50 places, whitened by hand."""
    return _process(rng, 50, centred=False)


def centred_process(rng: Generator) -> Model:
    """A smooth field at 25 places, drawn from its multivariate normal."""
    return _process(rng, 25, centred=True)


def general_covariance(rng: Generator) -> Model:
    """One distribution on the circle, with the second variance held at 1."""
    y = _directions(rng, np.tile([1.0, 2.0], (70, 1)), np.array([[1.4, 0], [-0.4, 0.9]]))

    def model(b: SimpleNamespace) -> list[Array]:
        loc = _normal(b, "loc", 5.0, 2)
        sd = b.sample("sd", b.dist.LogNormal(0.0, 1.0))
        rho = b.sample("rho", b.dist.Uniform(-1.0, 1.0))
        b.observe(y, loc, b.xp.stack([sd * sd, rho * sd, rho * sd, b.xp.ones_like(sd)]).reshape(2, 2))
        return [loc[0], loc[1], sd, rho]

    return model


def horseshoe(rng: Generator) -> Model:
    """Two of fifteen covariates matter."""
    X = rng.standard_normal((90, 15))
    y = _directions(rng, np.array([0, 1.5]) + X[:, :2] @ np.array([[1.0, 0], [0.3, 0.6]]))

    def model(b: SimpleNamespace) -> list[Array]:
        overall = b.sample("overall", b.dist.HalfCauchy(0.1))
        local = b.sample("local", b.dist.HalfCauchy(b.xp.ones((15, 1))).to_event(2))
        beta = overall * local * _normal(b, "z", 1.0, 15, 2)
        b.observe(y, _normal(b, "intercept", 5.0, 2) + b.xp.asarray(X) @ beta)
        return [b.xp.log(overall), beta[0, 0], beta[1, 1], beta[7, 0]]

    return model


def mixture(rng: Generator) -> Model:
    """Three components, two of which overlap."""
    y = _directions(
        rng, np.array([[3.5, 0], [1.5, 2.5], [-3.0, -1]])[rng.choice(3, 200, p=[0.45, 0.3, 0.25])]
    )

    def model(b: SimpleNamespace) -> list[Array]:
        weights = b.sample("weights", b.dist.Dirichlet(5 * b.xp.ones(3)))
        loc = _normal(b, "loc", 3.0, 3, 2)
        b.observe(y, loc, weights=weights)
        return [(weights * loc[:, 1]).sum(), loc[:, 1].max(), loc[:, 0].min()]

    return model


def crossed_counts(rng: Generator) -> Model:
    """A Poisson regression with crossed effects, and no direction in it."""
    site = np.arange(12).repeat(8)
    year = np.tile(np.arange(8), 12)
    counts = rng.poisson(
        np.exp(1 + 0.8 * rng.standard_normal(12)[site] + 0.05 * rng.standard_normal(8)[year])
    )

    def model(b: SimpleNamespace) -> list[Array]:
        mean = b.sample("mean", b.dist.Normal(0.0, 3.0))
        rate = mean
        spreads = []
        for name, index in ("site", site), ("year", year):
            spreads.append(b.sample(f"{name}_spread", b.dist.HalfNormal(1.0)))
            with b.plate(f"{name}s", int(index.max()) + 1):
                rate = rate + b.sample(name, b.dist.Normal(0.0, spreads[-1]))[b.xp.asarray(index)]
        with b.plate("rows", len(counts)):
            b.sample("counts", b.dist.Poisson(b.xp.exp(rate)), obs=b.xp.asarray(1.0 * counts))
        return [mean, *spreads]

    return model


def _autoregression(xp: Any, memory: Array, shocks: Array) -> Array:
    """x[t] = memory x[t − 1] + shocks[t], by a scan that doubles its reach at each pass."""
    path = shocks
    lag = 1
    while lag < len(shocks):
        path = path + memory**lag * xp.concatenate([xp.zeros(lag), path[:-lag]])
        lag *= 2
    return path


def stochastic_volatility(rng: Generator) -> Model:
    """200 returns whose log variance is a first-order autoregression, written non-centred."""
    count = 200
    log_variance = -1 + 0.25 * _autoregression(np, 0.95, rng.standard_normal(count))
    returns = np.exp(log_variance / 2) * rng.standard_normal(count)

    def model(b: SimpleNamespace) -> list[Array]:
        level = b.sample("level", b.dist.Normal(0.0, 5.0))
        memory = 2 * b.sample("memory", b.dist.Beta(20.0, 1.5)) - 1
        step = b.sample("step", b.dist.HalfNormal(1.0))
        path = level + step * _autoregression(b.xp, memory, _normal(b, "shocks", 1.0, count))
        with b.plate("days", count):
            b.sample("returns", b.dist.Normal(0.0, b.xp.exp(path / 2)), obs=b.xp.asarray(returns))
        return [level, memory, step, path[count // 2]]

    return model


def noisy_covariate(rng: Generator) -> Model:
    """A regression of 150 directions on a covariate that is measured with error: a latent in each row."""
    count = 150
    truth = rng.standard_normal(count)
    measured = truth + 0.6 * rng.standard_normal(count)
    y = _directions(rng, np.array([2.5, 0.5]) + np.outer(truth, [-0.5, 2.0]))

    def model(b: SimpleNamespace) -> list[Array]:
        intercept = _normal(b, "intercept", 5.0, 2)
        slope = _normal(b, "slope", 5.0, 2)
        centre = b.sample("centre", b.dist.Normal(0.0, 3.0))
        spread = b.sample("spread", b.dist.HalfNormal(2.0))
        with b.plate("units", count):
            x = b.sample("x", b.dist.Normal(centre, spread))
            b.sample("measured", b.dist.Normal(x, 0.6), obs=b.xp.asarray(measured))
        b.observe(y, intercept + x[:, None] * slope)
        return [intercept[0], slope[0], slope[1], spread, x[3]]

    return model


def spatial_process(rng: Generator) -> Model:
    """Counts at 60 sites in a plane, whose log rate is a Gaussian process with a Matérn 3/2 kernel."""
    count = 60
    places = rng.uniform(0, 5, (count, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    counts = rng.poisson(np.exp(1.5 + np.sin(places[:, 0]) + 0.7 * np.cos(1.3 * places[:, 1])))

    def model(b: SimpleNamespace) -> list[Array]:
        mean = b.sample("mean", b.dist.Normal(0.0, 3.0))
        height = b.sample("height", b.dist.HalfNormal(2.0))
        reach = b.sample("reach", b.dist.LogNormal(0.5, 0.6))
        scaled = math.sqrt(3) * b.xp.asarray(distances) / reach
        kernel = (1 + scaled) * b.xp.exp(-scaled) + 1e-6 * b.xp.eye(count)
        field = mean + height * (b.xp.linalg.cholesky(kernel) @ _normal(b, "z", 1.0, count))
        with b.plate("sites", count):
            b.sample("counts", b.dist.Poisson(b.xp.exp(field)), obs=b.xp.asarray(1.0 * counts))
        return [mean, height, reach, field[0]]

    return model


MODELS = [
    funnel, small_groups, student_effects, laplace_effects, correlated_effects, nested_groups, random_walk,
    gaussian_process, centred_process, general_covariance, horseshoe, mixture, crossed_counts,
    stochastic_volatility, noisy_covariate, spatial_process,
]  # fmt: skip
