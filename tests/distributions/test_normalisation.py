"""Each density integrates to 1, and fits its own sampler."""

import math
from functools import cache

import numpy as np
import pytest
import scipy.stats
import torch

import pyro_projnormal as pn

from .cases import Case

# 48 tests of fit share a false-alarm rate of 1%.
LEVEL = 0.01 / 48
NODES = 20  # Per cell and coordinate.


def gauss(count, low, high, cells):
    """Nodes and weights of shape (cells, count)."""
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(count))
    width = (high - low) / cells
    return low + width * (torch.arange(cells)[:, None] + (nodes + 1) / 2), weights.expand(
        cells, -1
    ) * width / 2


@cache
def polar_grid(n, inside):
    """Cell ranges, and nodes, tangent vectors and weights, on the unit sphere or inside it."""
    ranges = [(-math.pi, math.pi, 8)] + [(0.0, math.pi, 4)] * (n - 2) + [(0.0, 1.0, 4)] * inside
    rules = [gauss(NODES, *spec) for spec in ranges]
    grid = torch.stack(torch.meshgrid(*(nodes.flatten() for nodes, _ in rules), indexing="ij"), -1)
    weight = math.prod(torch.meshgrid(*(weights.flatten() for _, weights in rules), indexing="ij"))

    def point(at):
        z = torch.stack([at[..., 0].cos(), at[..., 0].sin()], -1)
        if n == 3:
            z = torch.cat([z * at[..., 1:2].sin(), at[..., 1:2].cos()], -1)
        # The radius is r(2 − r), which crowds the nodes toward the edge.
        return z * at[..., -1:] * (2 - at[..., -1:]) if inside else z

    steps = 1e-6 * torch.eye(len(ranges), dtype=torch.float64)
    tangents = torch.stack([(point(grid + step) - point(grid - step)) / 2e-6 for step in steps], -2)
    return ranges, point(grid), tangents, weight * tangents.det().abs() if inside else weight


def cell_masses(d):
    """The probability of each cell of a polar grid on z = L'y, with B = LL', and its count of draws."""
    n, lower = d.event_shape[0], torch.linalg.cholesky(d.B)
    ranges, points, tangents, weight = polar_grid(n, d.has_c)
    stretch = (
        1 / lower.det() if d.has_c else (tangents @ (lower.T @ lower).inverse() @ tangents.mT).det().sqrt()
    )
    mass = d.log_prob(points @ lower.inverse()).exp() * stretch * weight
    mass = mass.reshape([size for *_, cells in ranges for size in (cells, NODES)])
    mass = mass.sum(tuple(range(1, mass.dim(), 2)))

    z = d.sample((20_000,)) @ lower
    radius = z.norm(dim=-1)
    at = (
        [z[:, 1].atan2(z[:, 0])]
        + [(z[:, -1] / radius).acos()] * (n - 2)
        + [1 - (1 - radius).sqrt()] * d.has_c
    )
    counts = np.histogramdd(torch.stack(at, -1).numpy(), [np.linspace(a, b, k + 1) for a, b, k in ranges])[0]
    return mass.flatten().numpy(), counts.flatten()


def p_value(mass, counts):
    expected = mass / mass.sum() * counts.sum()
    order = expected.argsort()
    rare = max(int((expected < 10).sum()), int(np.searchsorted(expected[order].cumsum(), 10)) + 1)
    pooled = ([*values[order[rare:]], values[order[:rare]].sum()] for values in (counts, expected))
    return scipy.stats.chisquare(*pooled).pvalue


@pytest.mark.parametrize("n", [2, 3])
def test_density_integrates_to_one_and_fits_its_draws(case64, n):
    mass, counts = cell_masses(case64.make(n))
    assert mass.sum() == pytest.approx(1, abs=1e-5)
    assert p_value(mass, counts) > LEVEL


def test_the_test_of_fit_notices_a_sampler_that_is_ten_percent_off(family):
    params = Case(family).params(2)
    mass, _ = cell_masses(family(**params))
    _, counts = cell_masses(family(**params | {"covariance_matrix": 1.1**2 * params["covariance_matrix"]}))
    assert p_value(mass, counts) < LEVEL


def test_importance_weights_average_one_in_higher_dimensions(family):
    """E_p[q/p] = 1 ties the sampler to the density, and the constant of q to that of p."""
    params = Case(family, "cov_factor").params(24)
    p, q = (
        family(**params),
        family(**params | {"loc": params["loc"] + 0.05, "cov_diag": 0.9 * params["cov_diag"]}),
    )
    y = p.sample((20_000,))
    ratio = (q.log_prob(y) - p.log_prob(y)).exp()
    assert abs(ratio.mean() - 1) < 4.5 * ratio.std() / len(y) ** 0.5 < 0.03


@pytest.mark.parametrize("n", [2, 7, 4096])
def test_zero_mean_is_uniform(n):
    log_area = math.log(2) + n / 2 * math.log(math.pi) - math.lgamma(n / 2)
    d = pn.ProjectedNormal(torch.zeros(n, dtype=torch.float64))
    assert d.log_prob(d.sample()).item() == pytest.approx(-log_area, rel=1e-12)
