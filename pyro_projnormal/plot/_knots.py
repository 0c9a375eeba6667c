"""Where to evaluate a density so that a picture misses no peak, and its value there."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily

from ._charts import Projection

# Enough draws to find a component that holds a thousandth of the mass.
DRAWS = 4000


def knots(low: float, high: float, count: int, draws: Tensor) -> Tensor:
    """An even grid, refined where the draws lie, so that no peak falls between two knots."""
    quantiles = draws.quantile(torch.linspace(0, 1, count // 2, dtype=draws.dtype))
    span = quantiles[-1] - quantiles[0]
    near = quantiles[0] + span * torch.linspace(-0.5, 1.5, count, dtype=draws.dtype)
    even = torch.linspace(low, high, count, dtype=draws.dtype)
    return torch.cat([even, quantiles, near]).clamp(low, high).unique()


def turn_knots(chart: Projection, draws: Tensor, count: int) -> Tensor:
    """Knots around one full turn, cut opposite the mean direction of the draws."""
    angle = chart.polar(draws)[1]
    start = float(torch.atan2(angle.sin().mean(), angle.cos().mean())) - math.pi
    return knots(start, start + math.tau, count, (angle - start) % math.tau + start)


def component_densities(distribution: Distribution, points: Tensor) -> Tensor:
    """Each component's part of the density, along a last dimension. All but a mixture have one."""
    points = points.to(distribution.sample().device)
    if not isinstance(distribution, MixtureSameFamily):
        return distribution.log_prob(points).exp().cpu()[..., None]
    each = distribution.component_distribution.log_prob(points[..., None, :])
    return (each + distribution.mixture_distribution.logits).exp().cpu()
