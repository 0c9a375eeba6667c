"""Log densities on the surface y'By = 1 and inside it. ``B=None`` stands for the identity.

A row that has no density (NaN, infinite, the origin for a surface, or outside an open support) scores
−inf. It is swapped for a harmless row before any parameter meets it, so it sends no NaN to a gradient.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .covariance import Covariance
from .eager import is_eager
from .linalg import dot, matvec, quadratic
from .normalize import slack
from .radial import Radial, radial

LOG_2PI = math.log(2 * math.pi)


def surface_log_density(y: Tensor, loc: Tensor, covariance: Covariance, B: Tensor | None) -> Tensor:
    """The log density against surface area, at the point where the ray through y meets the surface."""
    n = y.shape[-1]
    normal = y if B is None else matvec(B, y)
    square = dot(y, normal)
    valid = _unless_all(square.log().isfinite())
    if valid is not None:
        y = torch.where(valid.unsqueeze(-1), y, 1.0)
        normal = y if B is None else matvec(B, y)
        square = dot(y, normal)

    (u, w), half_log_det = covariance.whiten(y, loc)
    along_ray = _RayIntegral.apply(u, w) if is_eager() else _ray(u, w).log_integral
    # The integral scales as ‖y‖⁻ⁿ, so the log of y'By moves it to the surface.
    result = along_ray.add(square.log(), alpha=n / 2) - (half_log_det + (n - 1) / 2 * LOG_2PI)
    if B is not None:
        result = result - 0.5 * (dot(normal, normal) / square).log()
    return result if valid is None else torch.where(valid, result, -math.inf)


def interior_log_density(
    y: Tensor, loc: Tensor, covariance: Covariance, B: Tensor | None, c: Tensor
) -> Tensor:
    """The log density against volume: the Gaussian's at x = y sqrt(c/s), with s = 1 − y'By."""
    n = y.shape[-1]
    s = slack(y, B)
    valid = _unless_all(s > 0)
    if valid is not None:
        y = torch.where(valid.unsqueeze(-1), y, 0.0)
        s = slack(y, B)
    s = s.to(y.dtype)

    stretch = c / s
    (z,), half_log_det = covariance.whiten(y * stretch.sqrt().unsqueeze(-1) - loc)
    result = stretch.log().mul(n / 2).sub(quadratic(z, None), alpha=0.5) - s.log()
    result = result - (half_log_det + n / 2 * LOG_2PI)
    return result if valid is None else torch.where(valid, result, -math.inf)


def typical_radius(y: Tensor, loc: Tensor, covariance: Covariance) -> Tensor:
    """E[t | x = ty]: how far along the ray through y the Gaussian tends to lie."""
    ray = _ray(*covariance.whiten(y, loc)[0])
    return ray.radial.mean_radius * ray.inverse_length


def _unless_all(valid: Tensor) -> Tensor | None:
    """The mask, or None where it is known to be all true and the work of applying it can be saved."""
    return None if is_eager() and valid.all() else valid


class _Ray(NamedTuple):
    """The integral along the ray through whitened u, and the terms that its gradient is made of."""

    log_integral: Tensor
    direction: Tensor
    miss: Tensor
    inverse_length: Tensor
    radial: Radial


def _ray(u: Tensor, w: Tensor) -> _Ray:
    """log of (2π)^(−1/2) ∫₀^∞ t^(n−1) exp(−½‖tu − w‖²) dt."""
    n = u.shape[-1]
    inverse_length = dot(u, u).rsqrt()
    direction = u * inverse_length.unsqueeze(-1)
    alpha = dot(direction, w)
    # The ray misses w by this vector. Its squared length is ‖w‖² − α², without the cancellation.
    miss = direction * alpha.unsqueeze(-1) - w
    terms = radial(alpha, n)
    value = terms.log_integral.sub(dot(miss, miss), alpha=0.5).add(inverse_length.log(), alpha=n)
    return _Ray(value, direction, miss, inverse_length, terms)


class _RayIntegral(torch.autograd.Function):
    """``_ray`` with its gradient written out, which spares autograd some fifty small steps."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, w: Tensor) -> Tensor:
        ray = _ray(u, w)
        ctx.save_for_backward(u, w, *ray[1:4], *ray.radial[1:])
        return ray.log_integral

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        u, w, direction, miss, inverse_length, slope, mean_radius = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative is wanted, so the terms need their own graph.
            _, direction, miss, inverse_length, (_, slope, mean_radius) = _ray(u, w)

        def combine(of_direction: Tensor, of_miss: Tensor) -> Tensor:
            return torch.addcmul(direction * of_direction.unsqueeze(-1), miss, of_miss.unsqueeze(-1))

        grad_u = grad_w = None
        if ctx.needs_input_grad[0]:
            weight = -grad * inverse_length
            grad_u = combine(weight * u.shape[-1], weight * mean_radius)
        if ctx.needs_input_grad[1]:
            grad_w = combine(grad * slope, grad)
        return grad_u, grad_w
