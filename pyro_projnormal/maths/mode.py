"""The highest peak of the density, on the sphere and inside an ellipsoid.

Whiten with Σ = LL', so that u = L⁻¹x, w = L⁻¹μ and x'Bx = u'Au. The log density is a convex function of two
quadratics in u, so its highest point also maximises their tangent combination. That is a trust-region
subproblem (Moré and Sorensen 1983), whose global solution satisfies

    (I − λA) u = w,  with 0 ≤ λ ≤ 1 / (the largest eigenvalue of A).

One more equation fixes λ. It rises along this curve, so bisection finds its only root, and no lesser peak.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .covariance import Covariance, Diagonal
from .linalg import invert_lower, matvec
from .radial import radial

# Each halves the bracket, so this many reach the precision of float64.
_BISECTIONS = 60


def mode_before_normalising(loc: Tensor, form: Covariance, B: Tensor | None, c: Tensor | None) -> Tensor:
    """An x whose y is the mode, twice differentiable. ``B`` must be None if ``c`` is."""
    if isinstance(form, Diagonal) and B is None:
        variances = form.scale.square()
        return form.scale * _solve(loc / form.scale, variances.detach(), partial(torch.mul, variances), c)
    lower = form.cholesky()
    if B is None:
        matrix = lower.mT @ lower
    else:
        matrix = lower.mT @ B @ lower
    # The eigenbasis is held constant, since it has no derivative at tied eigenvalues.
    values, basis = torch.linalg.eigh(matrix.detach())
    w = matvec(basis.mT, matvec(invert_lower(lower), loc))
    return matvec(lower @ basis, _solve(w, values, partial(matvec, basis.mT @ matrix @ basis), c))


def _solve(w: Tensor, values: Tensor, times_A: Callable[[Tensor], Tensor], c: Tensor | None) -> Tensor:
    """u, in a basis where A is diagonal with these ``values``. A is scaled so that the largest is 1."""
    n = w.shape[-1]
    info = torch.finfo(w.dtype)
    largest, axis = values.max(-1, keepdim=True)
    values = values / largest
    fixed_c = None
    if c is not None:
        c = c.unsqueeze(-1) / largest
        fixed_c = c.detach()
    # If w has no part along the widest axis, two peaks can tie (the "hard case"). A tiny part picks one.
    tiny = info.tiny**0.2
    widest = torch.arange(n, device=w.device) == axis
    w = torch.where(widest & (w.abs() < tiny), w + 2 * tiny, w)
    fixed_w = w.detach()

    # Bisect in log δ, where δ = 1 − λ. The bracket follows from ‖u‖ ≤ ‖w‖ + sqrt(n + 2).
    low = (_inner(fixed_w.abs(), widest) / (_inner(fixed_w, fixed_w).sqrt() + math.sqrt(n + 2))).log()
    high = torch.zeros_like(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        multiplier = -middle.expm1()
        pivots = (1 - values) + middle.exp() * values
        u = fixed_w / pivots
        beyond = _residual(u, fixed_w, values * u, multiplier, fixed_c) > 0
        low = torch.where(beyond, middle, low)
        high = torch.where(beyond, high, middle)

    # Newton steps on both equations leave the value alone, and each makes one more derivative exact.
    pivots = pivots.clamp(min=math.sqrt(info.eps))
    tangent = values * u / pivots  # du/dλ
    slope = _residual_slope(u, fixed_w, values * u, multiplier, fixed_c, tangent)
    for _ in range(2):
        error = u - multiplier * times_A(u) / largest - w
        u = u - (error - error.detach()) / pivots
        error = _residual(u, w, times_A(u) / largest, multiplier, c)
        step = (error - error.detach()) / slope
        u = u - step * tangent
        multiplier = multiplier - step
    return u


def _residual(u: Tensor, w: Tensor, Au: Tensor, multiplier: Tensor, c: Tensor | None) -> Tensor:
    """The equation for λ. On the sphere ‖u‖ is E[r²]/E[r] along its ray, the mean radius for n + 1."""
    n = u.shape[-1]
    if c is not None:
        return multiplier * (_inner(u, Au) + c) - (n + 2)
    length = _inner(u, u).sqrt()
    return length - radial(_inner(u, w) / length, n + 1).mean_radius


def _residual_slope(
    u: Tensor, w: Tensor, Au: Tensor, multiplier: Tensor, c: Tensor | None, tangent: Tensor
) -> Tensor:
    """The derivative of ``_residual`` in λ, as u moves along the curve."""
    if c is not None:
        return _inner(u, Au) + c + 2 * multiplier * _inner(Au, tangent)
    n = u.shape[-1]
    length = _inner(u, u).sqrt()
    alpha = _inner(u, w) / length
    of_length = _inner(u, tangent) / length
    _, slope, mean_radius = radial(alpha, n + 1)
    variance = n + 1 - mean_radius * slope  # of the radius, which is the derivative of its mean in α
    return of_length - variance * (_inner(w, tangent) - alpha * of_length) / length


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """The inner product over the last dimension, which is kept with size 1."""
    return (a * b).sum(-1, keepdim=True)
