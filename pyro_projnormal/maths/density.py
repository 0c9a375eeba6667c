"""Log densities on the surface y'By = 1 and inside it. ``B=None`` stands for the identity.

A row that has no density (NaN, infinite, the origin for a surface, or outside an open support) scores
−inf. It is swapped for a harmless row before any parameter meets it, so it sends no NaN to a gradient.
"""

import math

import torch
from torch import Tensor

from ..data import is_eager, widen
from .covariance import Covariance
from .linalg import dot, matvec, squared_length
from .normalize import slack
from .ray import ray
from .ray_passes import log_ray_integral

LOG_2PI = math.log(2 * math.pi)


def surface_log_density(y: Tensor, loc: Tensor, covariance: Covariance, B: Tensor | None) -> Tensor:
    """The log density against surface area, at the point where the ray through y meets the surface."""

    def measure(y: Tensor) -> tuple[Tensor, Tensor]:
        normal = y if B is None else matvec(B, y)
        return normal, (squared_length(y) if B is None else dot(y, normal)).log()

    normal, log_square = measure(y)
    valid = _finite_unless_all(log_square)
    if valid is not None:
        y = torch.where(valid.unsqueeze(-1), y, 1.0)
        normal, log_square = measure(y)

    # The integral scales as ‖y‖⁻ⁿ, so the log of y'By moves it to the surface.
    result = _accurate_ray_integral(y, loc, covariance).add(log_square, alpha=int(y.shape[-1]) / 2)
    if B is not None:
        result = result.sub(dot(normal, normal).log() - log_square, alpha=0.5)
    return result if valid is None else torch.where(valid, result, -math.inf)


def _accurate_ray_integral(y: Tensor, loc: Tensor, covariance: Covariance) -> Tensor:
    """In float32 the error grows with ‖μ‖/σ, and at small n it reaches 1e-4 of the value, so use float64."""
    if y.dtype == torch.float32 and int(y.shape[-1]) < 8:
        with torch.no_grad():
            diffuse = is_eager() and not (loc.abs() > 50 * covariance.scales()).any()
        if not diffuse:
            return log_ray_integral(widen(y), widen(loc), covariance.map(widen)).to(y.dtype)
    return log_ray_integral(y, loc, covariance)


def interior_log_density(
    y: Tensor, loc: Tensor, covariance: Covariance, B: Tensor | None, c: Tensor
) -> Tensor:
    """The log density against volume: the Gaussian's at x = y sqrt(c/s), with s = 1 − y'By."""
    n = int(y.shape[-1])
    s = slack(y, B)
    log_s = s.log()
    valid = _finite_unless_all(log_s)
    if valid is not None:
        y = torch.where(valid.unsqueeze(-1), y, 0.0)
        s = slack(y, B)
        log_s = s.log()

    # x − μ cancels when μ is long, so it takes the float64 of s.
    residual = torch.addcmul(loc, y, (s / c).rsqrt().unsqueeze(-1), value=-1).to(y.dtype)
    (z,), half_log_det = covariance.whiten(residual)
    jacobian = ((c.log() - LOG_2PI) * (n / 2)).sub(log_s, alpha=n / 2 + 1).to(y.dtype)
    result = (jacobian - half_log_det).sub(dot(z, z), alpha=0.5)
    return result if valid is None else torch.where(valid, result, -math.inf)


def typical_radius(y: Tensor, loc: Tensor, covariance: Covariance) -> Tensor:
    """E[t | x = ty]: how far along the ray through y the Gaussian tends to lie."""
    terms = ray(*covariance.whiten(y, loc)[0])[1]
    return terms.mean_radius * terms.inverse_length


def _finite_unless_all(logs: Tensor) -> Tensor | None:
    """Which are finite, or None where all are known to be and the work of masking can be saved."""
    return None if is_eager() and math.isfinite(logs.detach().sum()) else logs.isfinite()
