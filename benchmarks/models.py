"""Ordinary Pyro models with simulated data, for the warm-start benchmark and the tests."""

import warnings
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

import pyro_projnormal as pn

from .kinds import Case

NAMES = ("plain", "hierarchical", "regression")
ROWS_PER_GROUP = 300
GROUPS = 5


def scale_tril(n: int) -> Tensor:
    scale = pyro.sample("scale", dist.LogNormal(-torch.ones(n), 1).to_event(1))
    return scale.unsqueeze(-1) * pyro.sample("correlation", dist.LKJCholesky(n, torch.tensor(1.0)))


def plain(y: Tensor) -> None:
    n = y.shape[-1]
    loc = pyro.sample("loc", dist.Normal(torch.zeros(n), 1).to_event(1))
    lower = scale_tril(n)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pn.ProjectedNormal(loc, scale_tril=lower), obs=y)


def hierarchical(y: Tensor, group: Tensor) -> None:
    n = y.shape[-1]
    centre = pyro.sample("centre", dist.Normal(torch.zeros(n), 1).to_event(1))
    spread = pyro.sample("spread", dist.LogNormal(-1.0, 1.0))
    lower = scale_tril(n)
    with pyro.plate("groups", GROUPS):
        loc = pyro.sample("loc", dist.Normal(centre, spread.unsqueeze(-1)).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pn.ProjectedNormal(loc[..., group, :], scale_tril=lower), obs=y)


def regression(y: Tensor, covariates: Tensor) -> None:
    n = y.shape[-1]
    slopes = pyro.sample("slopes", dist.Normal(torch.zeros(covariates.shape[-1], n), 1).to_event(2))
    lower = scale_tril(n)
    with pyro.plate("rows", len(y)):
        loc = (covariates.unsqueeze(-1) * slopes).sum(-2)
        pyro.sample("y", pn.ProjectedNormal(loc, scale_tril=lower), obs=y)


def simulate(name: str, n: int, spread: float = 0.5) -> Case:
    """Draw data for one of the three models, with noise of about ``spread`` times the length of loc."""
    basis = torch.linalg.qr(torch.randn(n, n)).Q
    variances = (torch.empty(n).exponential_() + 0.01) * spread**2 / n
    covariance = (basis * variances) @ basis.T
    centre = pn.normalize(torch.randn(n))
    rows = ROWS_PER_GROUP
    scale = covariance.diagonal().sqrt()
    truth = {"scale": scale, "correlation": torch.linalg.cholesky(covariance / scale.outer(scale))}
    if name == "plain":
        model = plain
        loc = centre.expand(rows, n)
        rest = ()
        truth["loc"] = centre
    elif name == "hierarchical":
        group = torch.arange(GROUPS).repeat_interleave(rows)
        truth |= {"centre": centre, "spread": torch.tensor(0.5 / n**0.5)}
        truth["loc"] = centre + 0.5 * torch.randn(GROUPS, n) / n**0.5
        model = hierarchical
        loc = truth["loc"][group]
        rest = (group,)
    else:
        covariates = torch.cat([torch.ones(rows, 1), torch.randn(rows, 2)], dim=1)
        slopes = torch.cat([centre[None], 0.4 * torch.randn(2, n) / n**0.5])
        model = regression
        loc = covariates @ slopes
        rest = (covariates,)
        truth["slopes"] = slopes
    return Case(model, (pn.ProjectedNormal(loc, covariance).sample(), *rest), len(loc), truth)


def log_likelihood(model: Callable, values: dict[str, Tensor], *args: object) -> float:
    """The log density of the observed sites, with the latents at these values."""
    trace = poutine.trace(poutine.condition(model, values)).get_trace(*args)
    with torch.no_grad():
        return float(trace.log_prob_sum(lambda name, _: name not in values))


def optimum(problem: Case) -> float:
    """The greatest log-likelihood, without Pyro: by ``max_likelihood``, or for a regression by L-BFGS."""
    y, *rest = problem.args
    if problem.model is not regression:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pn.FitWarning)  # The best Σ is often singular.
            groups = next(iter(rest), None)
            return float(pn.max_likelihood(y, groups=groups).log_likelihood)
    y = y.double()
    covariates = rest[0].double()
    slopes = torch.linalg.pinv(covariates) @ y
    root = torch.linalg.cholesky((y - covariates @ slopes).T.cov()).contiguous()
    shift = torch.zeros_like(slopes, requires_grad=True)
    lower = torch.zeros_like(root, requires_grad=True)
    optimiser = torch.optim.LBFGS([shift, lower], max_iter=1000, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        tril = root @ (lower.tril(-1) + lower.diagonal().exp().diag())
        value = (
            -pn.ProjectedNormal(covariates @ (slopes + shift @ root.T), scale_tril=tril).log_prob(y).mean()
        )
        value.backward()
        return value.detach()

    optimiser.step(loss)
    return -float(loss()) * len(y)
