"""Log densities on the surface y'By = 1 and inside it. ``B=None`` stands for the identity.

A row that has no density (NaN, infinite, the origin for a surface, or outside an open support) scores
−inf. It is swapped for a harmless row before any parameter meets it, so it sends no NaN to a gradient.
"""

import math

import torch
from torch import Tensor

from ..data import is_eager, widen
from .covariance import Covariance, Identity
from .linalg import dot, extremes, quadratic_and_normal, squared_length
from .minibatch import minibatch_log_density
from .normalize import slack, slack_and_clearance
from .passes import log_gaussian, log_ray_integral
from .ray import ray

LOG_2PI = math.log(2 * math.pi)


def surface_log_density(y: Tensor, loc: Tensor, covariance: Covariance, B: Tensor | None) -> Tensor:
    """The log density against surface area, at the point where the ray through y meets the surface."""
    if B is None:
        result = minibatch_log_density(y, loc, covariance, _on_any_surface)
        if result is not None:
            return result
    return _on_any_surface(y, loc, covariance, B)


def _on_any_surface(y: Tensor, loc: Tensor, covariance: Covariance, B: Tensor | None = None) -> Tensor:
    """``surface_log_density`` in torch, for any batch, device and B."""
    q, normal = _quadratic_and_normal(y, B)
    valid = _positive_unless_all(q)
    if valid is not None:
        y = torch.where(valid.unsqueeze(-1), y, 1.0)
        q, normal = _quadratic_and_normal(y, B)

    if _needs_float64(y, loc, covariance):
        wide = widen(y)
        if B is None:
            wide_q = squared_length(wide)
        else:
            wide_q = widen(q)
        result = log_ray_integral(wide, widen(loc), covariance.map(widen), wide_q, B is None).to(y.dtype)
    else:
        result = log_ray_integral(y, loc, covariance, q, B is None)
    if B is not None:
        result = result.sub((dot(normal, normal) / q).log(), alpha=0.5)
    if valid is None:
        return result
    return torch.where(valid, result, -math.inf)


def _quadratic_and_normal(y: Tensor, B: Tensor | None) -> tuple[Tensor, Tensor]:
    """y'By and By, by the quicker sum of squares where B is the identity."""
    if B is None:
        return squared_length(y), y
    return quadratic_and_normal(y, B)


def _needs_float64(y: Tensor, loc: Tensor, covariance: Covariance) -> bool:
    """Whether float32 is too coarse: below n = 8, its error nears 1e-4 of the value once μ/σ passes 50."""
    if y.dtype != torch.float32 or int(y.shape[-1]) >= 8:
        return False
    if not is_eager():
        return True
    if isinstance(covariance, Identity):
        ratios = loc.detach()
    else:
        ratios = loc.detach() / covariance.scales().detach()
    low, high = extremes(ratios)
    return low < -50 or high > 50


def interior_log_density(
    y: Tensor, loc: Tensor, covariance: Covariance, B: Tensor | None, c: Tensor
) -> Tensor:
    """The log density against volume: the Gaussian's at x = y sqrt(c/s), with s = 1 − y'By."""
    n = int(y.shape[-1])
    s, well_inside = slack_and_clearance(y, B)
    if well_inside:
        valid = None
    else:
        valid = _positive_unless_all(s)
    if valid is not None:
        y = torch.where(valid.unsqueeze(-1), y, 0.0)
        s = slack(y, B)

    # x − μ cancels when μ is long, so it takes the float64 of s.
    gaussian = log_gaussian(y, (s / c).rsqrt().unsqueeze(-1), loc, covariance)
    result = gaussian + ((c.log() - LOG_2PI) * (n / 2)).sub(s.log(), alpha=n / 2 + 1).to(y.dtype)
    if valid is None:
        return result
    return torch.where(valid, result, -math.inf)


def typical_radius(y: Tensor, loc: Tensor, covariance: Covariance) -> Tensor:
    """E[t | x = ty]: how far along the ray through y the Gaussian tends to lie."""
    u, w = covariance.whiten(y, loc)[0]
    terms = ray(u, w, squared_length(u), lengths_cancel=True)[1]
    return terms.mean_radius * terms.inverse_length


def _positive_unless_all(values: Tensor) -> Tensor | None:
    """Which are positive and finite, or None where all are known to be and masking can be saved."""
    if is_eager():
        low, high = extremes(values)
        if low > 0 and high < math.inf:
            return None
    return (values > 0) & (values < math.inf)
