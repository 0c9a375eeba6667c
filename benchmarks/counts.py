"""The accuracy and speed of Poisson counts: ``python -m benchmarks.counts [accuracy] [speed] [--cases N]``.

The references integrate the definition over x, with the gain summed out in closed form. They share nothing
with the library's integral over t and the factors.
"""

import argparse
import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.special
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

import pyro_projnormal as pn

from .timing import milliseconds, print_setting, print_table, race

Poisson = pn.ProjectedNormalPoisson
# The trials and the neurons of each timing.
SIZES = [(100, 20), (1200, 12), (450, 73), (2000, 200)]


def sobol(count: int, size: int, seed: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed)
    return engine.draw(count, dtype=torch.float64).clamp(1e-12, 1 - 1e-12)


def log_total(d: Poisson, total: Tensor, recorded: Tensor, unrecorded: Tensor) -> Tensor:
    """log E_g ρᴺ exp(−ρ recorded), for ρ = exposure · g / (pool ‖x‖² + c) and the two parts of ‖x‖²."""
    rate = d.exposure / (d.pool * (recorded + unrecorded) + d.c)
    v = d.gain_variance
    if v == 0:
        return total * rate.log() - rate * recorded
    moment = (v * torch.arange(int(total))).log1p().sum()
    return moment + total * rate.log() - (total + 1 / v) * (v * rate * recorded).log1p()


def log_likelihood(d: Poisson, k: Tensor, x: Tensor) -> Tensor:
    """log P(k | x)."""
    seen = (~k.isnan()).double()
    counts = k.nan_to_num()
    squares = x.square()
    total = log_total(d, counts.sum(), squares @ seen, squares @ (1 - seen))
    return squares.log() @ counts - (counts + 1).lgamma().sum() + total


def sigma(d: Poisson) -> Tensor:
    return d.cov_diag.diag() + d.cov_factor @ d.cov_factor.T


def by_polar_coordinates(d: Poisson, k: Tensor, points: int = 1024, seed: int = 0) -> float:
    """For a few neurons: Dirichlet points for the recorded shares, all signs, and a grid in log ‖x‖²."""
    seen = ~k.isnan()
    covariance = sigma(d)
    counts = k[seen]
    r = int(seen.sum())
    u = sobol(points, len(k), seed)
    gammas = torch.from_numpy(scipy.special.gammaincinv(counts.numpy() + 0.5, u[:, :r].numpy()))
    signs = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * r).reshape(-1, 1, r)
    others = u.new_zeros(points, 0)
    mean = d.loc[seen].expand(points, r)
    inner = covariance[seen][:, seen]
    if r < len(k):  # The unrecorded drives are drawn, and the recorded ones are conditioned on them.
        lower = torch.linalg.cholesky(covariance[~seen][:, ~seen])
        noise = torch.special.ndtri(u[:, r:])
        cross = torch.linalg.solve(lower, covariance[~seen][:, seen])
        others = d.loc[~seen] + noise @ lower.T
        mean = mean + noise @ cross
        inner = inner - cross.T @ cross
    whiten = torch.linalg.cholesky(inner).inverse()
    y = (signs * (gammas / gammas.sum(-1, keepdim=True)).sqrt()) @ whiten.T
    m = mean @ whiten.T
    quadratic = [v.sum(-1, keepdim=True) for v in (y * y, y * m, (m * m).expand_as(y))]

    def integrand(grid: Tensor, count: int) -> Tensor:
        a, b, c = (v[:, :count] for v in quadratic)
        gaussian = (-(a * grid.exp() - 2 * b * (grid / 2).exp() + c) / 2).logsumexp(0)
        rest = log_total(d, counts.sum(), grid.exp(), others[:count].square().sum(-1, keepdim=True))
        return (gaussian + rest).logsumexp(0) + (counts.sum() + r / 2) * grid

    grid = (d.loc.square() + covariance.diagonal())[seen].sum().log() + torch.arange(-50, 6, 0.02)
    coarse = integrand(grid, 32)
    low, high = grid[coarse > coarse.max() - 22].aminmax()
    grid = torch.linspace(low - 0.1, high + 0.1, 160)
    dirichlet = ((counts + 0.5).lgamma() - (counts + 1).lgamma()).sum() - (counts + 0.5).sum().lgamma()
    constant = whiten.logdet() - r * math.log(2 * math.sqrt(math.tau)) + ((grid[1] - grid[0]) / points).log()
    return float(integrand(grid, points).logsumexp(0) + dirichlet + constant)


def by_monte_carlo(d: Poisson, k: Tensor, points: int = 32768, seed: int = 0) -> float:
    """For few spikes: Sobol points from the law of x."""
    x = d.loc + torch.special.ndtri(sobol(points, len(k), seed)) @ torch.linalg.cholesky(sigma(d)).T
    return float(log_likelihood(d, k, x).logsumexp(0)) - math.log(points)


def by_importance_sampling(d: Poisson, k: Tensor, points: int = 8192, seed: int = 0) -> float:
    """For many neurons whose drives keep their signs: Sobol points from a Gaussian fitted to x given k."""
    prior = MultivariateNormal(d.loc, sigma(d))

    def joint(x: Tensor) -> Tensor:
        return prior.log_prob(x) + log_likelihood(d, k, x)

    mean = d.loc
    for _ in range(8):
        covariance = -torch.autograd.functional.hessian(joint, mean, vectorize=True).inverse()
        mean = mean + covariance @ torch.autograd.functional.jacobian(joint, mean)
    proposal = MultivariateNormal(mean, scale_tril=torch.linalg.cholesky(covariance))
    x = mean + torch.special.ndtri(sobol(points, len(k), seed)) @ proposal.scale_tril.T
    return float((joint(x) - proposal.log_prob(x)).logsumexp(0)) - math.log(points)


def reference(d: Poisson, k: Tensor, many: bool) -> tuple[float, float]:
    """log P(k) by whichever method agrees best with itself over three runs, and half their range."""
    if many:
        methods = [by_importance_sampling]
    else:
        methods = [by_monte_carlo, by_polar_coordinates]
    best = math.nan, math.inf
    for method in methods:
        runs = [method(d, k, seed=seed) for seed in range(3)]
        best = min(best, (sum(runs) / 3, (max(runs) - min(runs)) / 2), key=lambda pair: pair[1])
        if best[1] < 5e-4:
            break
    return best


def random_case(seed: int, many: bool) -> tuple[dict, Tensor]:
    """Parameters across the whole range, and a row of counts. Some rows are off the rate by a factor."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    if many:
        n = int(rng.integers(20, 80))
        rank = int(rng.integers(0, 4))
        loc = between(6, 15) * (1 + torch.rand(n))
        exposures = (3, 3000)
    else:
        n = int(rng.integers(2, 5))
        rank = int(rng.integers(0, 3))
        loc = between(0.3, 10) * torch.randn(n)
        exposures = (0.3, 1000)
    factor = between(0.1, 1) * torch.randn(n, rank)
    diag = 0.5 + torch.rand(n)
    share = rng.choice([0, 1e-6, *rng.uniform(size=4), 0.999, 1])
    mean_square = (loc.square() + diag).sum()
    parameters = {
        "loc": loc,
        "cov_factor": factor,
        "cov_diag": diag,
        "pool": share,
        "c": (1 - share) * float(mean_square),
        "gain_variance": rng.choice([0, between(1e-3, 0.3), between(0.03, 3)]),
        "exposure": between(*exposures),
    }
    if rng.uniform() < 0.25 and not many:
        mismatch = between(1 / 3, 3)
    else:
        mismatch = 1
    k = Poisson(**parameters | {"exposure": mismatch * parameters["exposure"]}).sample()
    k[: rng.integers(1, n) * rng.integers(2)] = math.nan
    return parameters, k


def accuracy(cases: int) -> None:
    errors = defaultdict(list)
    for many, neurons, count in (False, "2 to 4", cases), (True, "20 to 79", cases // 4):
        for seed in range(count):
            parameters, k = random_case(seed, many)
            truth, doubt = reference(Poisson(**parameters), k, many)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = [float(Poisson(**parameters, quadrature=q).log_prob(k)) for q in ("adaptive", "fast")]
            unrecorded = "none"
            if k.isnan().any():
                unrecorded = "some"
            errors[neurons, unrecorded].append([*(abs(x - truth) for x in found), doubt, len(caught)])
    rows = []
    for kind, values in sorted(errors.items()):
        adaptive, fast, doubt, warned = np.array(values).T
        cells = np.median(adaptive), adaptive.max(), np.median(fast), fast.max(), doubt.max()
        rows.append([*kind, len(values), *(f"{x:.1g}" for x in cells), int(warned.sum())])
    header = [
        "neurons",
        "unrecorded",
        "cases",
        "median",
        "worst",
        "fast: median",
        "worst",
        "reference",
        "warned",
    ]
    print_table("Error of log_prob, in nats. The reference's is half the range of three runs.", header, rows)


def fast_gradients(trials: int, n: int) -> dict[str, Callable[[], None]]:
    """Calls that take the fast rule's gradient: for each law, and for Poisson counts with gaps."""
    loc = (1 + 2 * torch.rand(trials, n, dtype=torch.float32)).requires_grad_()
    options = {
        "cov_factor": 0.15 * torch.randn(trials, n, 2).to(loc),
        "cov_diag": torch.full_like(loc, 0.15),
        "validate_args": False,
        "quadrature": "fast",
    }
    poisson = partial(Poisson, loc, pool=0.1 / n, gain_variance=0.02, **options)
    k = poisson().sample()
    multinomial = partial(pn.ProjectedNormalMultinomial, loc, total_count=k.sum(-1), **options)
    gaps = k.masked_fill(torch.rand(trials, n) < 0.1, math.nan)

    def step(law: partial, counts: Tensor) -> None:
        """Build the law, and differentiate its log probability."""
        law().log_prob(counts).sum().backward()

    return {
        "multinomial": partial(step, multinomial, k),
        "Poisson": partial(step, poisson, k),
        "Poisson with gaps": partial(step, poisson, gaps),
    }


def speed() -> None:
    """Time the fast rule for Poisson counts beside that for multinomial ones."""
    rows = []
    for trials, n in SIZES:
        base, *times = race(fast_gradients(trials, n), 1).values()
        rows.append([f"{trials} x {n}", milliseconds(base), *(f"{time / base:.2f}" for time in times)])
    header = ["trials x neurons", "multinomial, ms", "Poisson, times that", "with 10% unrecorded"]
    print_table("The fast rule with its gradient, at rank 2 in float32.", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "speed"])
    parser.add_argument("--cases", type=int, default=400)
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    print_setting()
    if "accuracy" in arguments.parts:
        accuracy(arguments.cases)
    if "speed" in arguments.parts:
        speed()
