"""Models of the three kinds that are hard to start: many latents, mixtures, and badly scaled covariates.

Each function simulates data from known latents. The warm-start benchmark and the tests share them.
"""

from collections.abc import Callable
from types import FunctionType
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

import pyro_projnormal as pn


class Case(NamedTuple):
    """A model, its arguments, how many rows it scores, and the latents that made them."""

    model: Callable
    args: tuple
    rows: int
    truth: dict[str, Tensor]


def free(name: str, *shape: int, sd: float = 1.0) -> Tensor:
    return pyro.sample(name, dist.Normal(0.0, sd).expand(shape).to_event())


def size(name: str, *shape: int) -> Tensor:
    return pyro.sample(name, dist.LogNormal(0.0, 1.0).expand(shape).to_event())


def shares(count: int) -> dist.Categorical:
    return dist.Categorical(pyro.sample("shares", dist.Dirichlet(torch.ones(count))))


def simulated(rows: int, law: Callable[[], dist.Distribution], **given: object) -> Case:
    """The case in which ``law`` scores the rows. Latents that are not given come from their priors."""

    def model(y: Tensor | None) -> None:
        fn = law()
        with pyro.plate("rows", rows):
            if isinstance(fn, FunctionType):  # It samples a latent for each row, and then gives the law.
                fn = fn()
            pyro.sample("y", fn, obs=y)

    truth = {name: torch.as_tensor(value) for name, value in given.items()}
    nodes = poutine.trace(poutine.condition(model, truth)).get_trace(None).nodes
    latents = (name for name, site in nodes.items() if site["type"] == "sample" and name not in ("y", "rows"))
    truth = {name: nodes[name]["value"] for name in latents if nodes[name]["value"].is_floating_point()}
    return Case(model, (nodes["y"]["value"],), rows, truth)


def spokes(count: int, n: int, length: float) -> Tensor:
    return length * pn.normalize(torch.randn(count, n))


def marked(categorical: dist.Categorical, name: str = "component") -> Tensor:
    return pyro.sample(name, categorical, infer={"enumerate": "parallel"})


# Many latents.


def autoregression(rows: int = 150) -> Case:
    lags = (torch.arange(rows)[:, None] - torch.arange(rows)).clamp(min=-1)

    def law() -> dist.Distribution:
        memory = pyro.sample("memory", dist.Uniform(0.0, 1.0))
        decay = torch.where(lags < 0, 0, (memory.log() * lags.clamp(min=0)).exp())
        return pn.ProjectedNormal(free("level", 2, sd=5) + size("pace") * decay @ free("shocks", rows, 2))

    return simulated(rows, law, memory=0.9, pace=0.8, level=[4.0, 1.0])


def walk_in_a_loop(rows: int = 25) -> Case:
    def law() -> dist.Distribution:
        pace = size("pace")
        path = [free("first", 2, sd=5)]
        for step in range(rows - 1):
            path.append(pyro.sample(f"place_{step}", dist.Normal(path[-1], pace).to_event(1)))
        return pn.ProjectedNormal(torch.stack(path))

    return simulated(rows, law, pace=0.7, first=[5.0, 0.0])


def centred_walk(rows: int = 200) -> Case:
    sums = torch.ones(rows, rows).tril()

    def law() -> dist.Distribution:
        walk = dist.MultivariateNormal(torch.zeros(3, rows), scale_tril=size("pace") * sums).to_event(1)
        return pn.ProjectedNormal(free("first", 3, sd=5) + pyro.sample("path", walk).T)

    return simulated(rows, law, pace=0.3, first=[0.0, 6.0, 0.0])


def walk_with_an_exponentiated_scale(rows: int = 200) -> Case:
    def law() -> dist.Distribution:
        path = free("log_pace", sd=2).exp() * free("steps", rows, 2).cumsum(0)
        return pn.ProjectedNormal(free("first", 2, sd=10) + path)

    return simulated(rows, law, log_pace=-2.0, first=[8.0, 3.0])


def walk_in_the_ball(rows: int = 150) -> Case:
    def law() -> dist.Distribution:
        path = size("pace") * free("steps", rows, 2).cumsum(0)
        return pn.ProjectedNormalC(path, scale=size("noise"), c=4.0)

    return simulated(rows, law, pace=0.15, noise=0.3)


def more_features_than_rows(rows: int = 50, features: int = 80) -> Case:
    table = torch.randn(rows, features)

    def law() -> dist.Distribution:
        return pn.ProjectedNormal(
            free("level", 2, sd=5) + size("ridge") * table @ free("slopes", features, 2)
        )

    return simulated(rows, law, ridge=0.3, level=[3.0, 0.0])


def lasso(rows: int = 60, features: int = 80) -> Case:
    table = torch.randn(rows, features)

    def law() -> dist.Distribution:
        slopes = dist.Laplace(0.0, size("penalty")).expand([features, 2]).to_event()
        return pn.ProjectedNormal(table @ pyro.sample("slopes", slopes))

    return simulated(rows, law, penalty=0.4)


def horseshoe(rows: int = 60, features: int = 40) -> Case:
    table = torch.randn(rows, features)

    def law() -> dist.Distribution:
        local = pyro.sample("local", dist.HalfCauchy(1.0).expand([features, 1]).to_event())
        slopes = pyro.sample("overall", dist.HalfCauchy(0.2)) * local * free("slopes", features, 2)
        return pn.ProjectedNormal(table @ slopes)

    return simulated(
        rows, law, overall=0.1, local=torch.where(torch.arange(features) < 3, 25.0, 0.7)[:, None]
    )


def rough_field(rows: int = 100) -> Case:
    """A Gaussian process whose scales are far from their priors' middles."""
    places = torch.rand(rows, 1)
    gaps = places - places.T

    def law() -> dist.Distribution:
        kernel = (-((gaps / size("length")) ** 2) / 2).exp() + 1e-4 * torch.eye(rows)
        return pn.ProjectedNormal(size("height") * torch.linalg.cholesky(kernel) @ free("white", rows, 3))

    return simulated(rows, law, length=0.08, height=12.0)


def many_small_groups(groups: int = 80) -> Case:
    def law() -> dist.Distribution:
        spread = pyro.sample("spread", dist.HalfNormal(3.0))
        effects = dist.Normal(free("centre", 2, sd=5), spread).expand([groups, 2]).to_event()
        return pn.ProjectedNormal(pyro.sample("effects", effects).repeat(2, 1))

    return simulated(2 * groups, law, spread=1.5, centre=[3.0, 2.0])


def latent_factors(rows: int = 100) -> Case:
    def law() -> dist.Distribution:
        return pn.ProjectedNormal(
            free("level", 8, sd=5) + free("scores", rows, 2) @ free("loadings", 2, 8, sd=2)
        )

    return simulated(rows, law)


def drifting_concentration(rows: int = 200) -> Case:
    def law() -> dist.Distribution:
        length = (size("pace") * free("steps", rows, 1).cumsum(0)).exp()
        return pn.ProjectedNormal(length * free("loc", 3, sd=5))

    return simulated(rows, law, pace=0.1, loc=[3.0, 1.0, 0.0])


# Mixtures.


def mixture_of_regressions(rows: int = 450, count: int = 3) -> Case:
    table = torch.cat([torch.ones(rows, 1), torch.randn(rows, 2)], 1)

    def law() -> dist.Distribution:
        locs = (table @ free("slopes", count, 3, 2, sd=4)).transpose(0, 1)
        return dist.MixtureSameFamily(shares(count), pn.ProjectedNormal(locs))

    return simulated(rows, law, shares=torch.ones(count) / count)


def enumerated_regressions(rows: int = 300) -> Case:
    x = torch.randn(rows, 1)

    def law() -> Callable:
        levels = free("levels", 2, 3, sd=4)
        slopes = free("slopes", 2, 3, sd=4)
        choice = shares(2)

        def of_rows() -> dist.Distribution:
            k = marked(choice)
            return pn.ProjectedNormal(levels[k] + slopes[k] * x)

        return of_rows

    return simulated(rows, law, shares=[0.6, 0.4], levels=torch.tensor([4.0, 0, 0]).repeat(2, 1))


def mixture_in_the_ball(rows: int = 500) -> Case:
    def law() -> Callable:
        locs = free("locs", 4, 3, sd=3)
        scales = size("scales", 4, 1)
        choice = shares(4)

        def of_rows() -> dist.Distribution:
            k = marked(choice)
            return pn.ProjectedNormalC(locs[k], scale=scales[k], c=2.0)

        return of_rows

    return simulated(rows, law, shares=[0.5, 0.3, 0.12, 0.08], scales=[[0.8], [0.3], [0.5], [0.2]])


def mixture_on_an_ellipsoid(rows: int = 500) -> Case:
    def law() -> dist.Distribution:
        B = torch.tensor([9.0, 1.0, 0.2]).diag()
        return dist.MixtureSameFamily(shares(5), pn.ProjectedNormalB(free("locs", 5, 3, sd=5), B=B))

    return simulated(rows, law, shares=torch.ones(5) / 5, locs=spokes(5, 3, 8))


def mixture_with_fixed_shares(rows: int = 400) -> Case:
    def law() -> dist.Distribution:
        choice = dist.Categorical(torch.tensor([0.7, 0.22, 0.08]))
        return dist.MixtureSameFamily(choice, pn.ProjectedNormal(free("locs", 3, 3, sd=5)))

    return simulated(rows, law, locs=spokes(3, 3, 7))


def mixture_of_many(rows: int = 800) -> Case:
    def law() -> dist.Distribution:
        return dist.MixtureSameFamily(shares(10), pn.ProjectedNormal(free("locs", 10, 3, sd=10)))

    return simulated(rows, law, shares=torch.arange(1.0, 11) / 55, locs=spokes(10, 3, 12))


def mixture_of_shapes(rows: int = 400) -> Case:
    def law() -> dist.Distribution:
        components = pn.ProjectedNormal(free("locs", 3, 4, sd=5), scale=size("scales", 3, 4))
        return dist.MixtureSameFamily(shares(3), components)

    return simulated(rows, law, shares=[0.5, 0.3, 0.2], locs=spokes(3, 4, 8))


def mixture_with_outliers(rows: int = 400) -> Case:
    def law() -> dist.Distribution:
        loc = free("loc", 2, sd=10)
        return dist.MixtureSameFamily(shares(2), pn.ProjectedNormal(torch.stack([loc, 0 * loc])))

    return simulated(rows, law, shares=[0.8, 0.2], loc=[9.0, 3.0])


def hidden_chain(rows: int = 300) -> Case:
    def model(y: Tensor) -> None:
        moves = pyro.sample("moves", dist.Dirichlet(torch.ones(4, 4)).to_event(1))
        emission = pn.ProjectedNormalC(free("locs", 4, 3, sd=5), c=3.0)
        pyro.sample("y", dist.DiscreteHMM(torch.zeros(4), moves.log(), emission), obs=y)

    truth = {"locs": spokes(4, 3, 5), "moves": 0.025 + 0.9 * torch.eye(4)}
    states = torch.randint(4, (rows // 10,)).repeat_interleave(10)
    return Case(model, (pn.ProjectedNormalC(truth["locs"][states], c=3.0).sample(),), rows, truth)


def chain_in_a_loop(rows: int = 20) -> Case:
    def model(y: Tensor) -> None:
        locs = free("locs", 2, 2, sd=5)
        state = torch.tensor(0)
        moves = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1))
        for step in pyro.markov(range(rows)):
            state = marked(dist.Categorical(moves[state]), f"state_{step}")
            pyro.sample(f"y_{step}", pn.ProjectedNormal(locs[state]), obs=y[step])

    truth = {"locs": torch.tensor([[5.0, 0], [0, 5]]), "moves": 0.2 + 0.6 * torch.eye(2)}
    return Case(
        model, (pn.ProjectedNormal(truth["locs"][torch.arange(rows) // 5 % 2]).sample(),), rows, truth
    )


# Badly scaled covariates.


def timestamps(rows: int = 300, span: float = 3e7) -> Case:
    seconds = 1.7e9 + span * torch.rand(rows, 1)
    slope = torch.tensor([-4.0, 6.0]) / span

    def law() -> dist.Distribution:
        return pn.ProjectedNormal(free("level", 2, sd=1e6) + seconds * free("slope", 2))

    return simulated(rows, law, slope=slope, level=torch.tensor([4.0, -2.0]) - 1.7e9 * slope)


def timestamps_within_a_day() -> Case:
    return timestamps(span=86_400.0)


def years_and_a_free_covariance(rows: int = 300) -> Case:
    years = 1990 + 30 * torch.rand(rows, 1)
    table = years ** torch.arange(3)
    centred = torch.tensor([[4.0, 0, 1], [0, 0.2, -0.1], [-0.01, 0, 0.01]])
    shift = torch.tensor([[1, -2005.0, 2005.0**2], [0, 1, -4010], [0, 0, 1]])

    def law() -> dist.Distribution:
        scale = torch.cat([torch.ones(1), size("scales", 2)])
        return pn.ProjectedNormal(table @ free("slopes", 3, 3, sd=1e5), scale=scale)

    return simulated(rows, law, slopes=shift @ centred, scales=[0.4, 1.5])


def pressure_and_subjects(rows: int = 400) -> Case:
    pascals = 101_300 + 600 * torch.randn(rows, 1)
    slope = torch.tensor([0.002, -0.003])

    def law() -> dist.Distribution:
        effects = size("spread") * free("effects", 40, 2).repeat(rows // 40, 1)
        return pn.ProjectedNormal(free("level", 2, sd=1e3) + pascals * free("slope", 2) + effects)

    return simulated(rows, law, spread=0.7, slope=slope, level=torch.tensor([3.0, 1]) - 101_300 * slope)


def seasons_of_unknown_length(rows: int = 300) -> Case:
    days = 100 * torch.rand(rows, 1)

    def law() -> dist.Distribution:
        phase = days * torch.tensor(6.2832) / pyro.sample("period", dist.Uniform(5.0, 50.0))
        return pn.ProjectedNormal(
            free("level", 2, sd=5) + torch.cat([phase.sin(), phase.cos()], 1) @ free("swing", 2, 2, sd=3)
        )

    return simulated(rows, law, period=13.0, level=[3.0, 0.0], swing=[[0.0, 3.0], [2.0, 0.0]])


def early_change_among_subjects(rows: int = 300) -> Case:
    days = torch.arange(float(rows))[:, None]

    def law() -> dist.Distribution:
        after = (days - pyro.sample("day", dist.Uniform(0.0, float(rows)))).sigmoid()
        effects = size("spread") * free("effects", 30, 2).repeat(rows // 30, 1)
        return pn.ProjectedNormal(free("level", 2, sd=3) + after * free("change", 2, sd=3) + effects)

    return simulated(rows, law, day=30.0, spread=0.5, level=[3.0, 0.0], change=[-2.0, 2.0])


MANY_LATENTS = [
    autoregression,
    walk_in_a_loop,
    centred_walk,
    walk_with_an_exponentiated_scale,
    walk_in_the_ball,
    more_features_than_rows,
    lasso,
    horseshoe,
    rough_field,
    many_small_groups,
    latent_factors,
    drifting_concentration,
]
MIXTURES = [
    mixture_of_regressions,
    enumerated_regressions,
    mixture_in_the_ball,
    mixture_on_an_ellipsoid,
    mixture_with_fixed_shares,
    mixture_of_many,
    mixture_of_shapes,
    mixture_with_outliers,
    hidden_chain,
    chain_in_a_loop,
]
COVARIATES = [
    timestamps,
    timestamps_within_a_day,
    years_and_a_free_covariance,
    pressure_and_subjects,
    seasons_of_unknown_length,
    early_change_among_subjects,
]
ALL = MANY_LATENTS + MIXTURES + COVARIATES
