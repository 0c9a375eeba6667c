"""The closed-form moments of the projected normal with Σ = σ²I."""

import torch
from torch import Tensor

from ..data import Data, as_float, in_one_order, refuse_rows, widen
from .laplace import root_weights, rule
from .linalg import dot, identity, outer
from .moments import Moments


def isotropic_moments(loc: Data, scale: Data) -> Moments:
    """The exact moments of y = x / ‖x‖ for x ~ N(μ, σ²I), differentiable to any order.

        E[y] = aμ,  Cov[y] = bμμ' + cI,  with z = −‖μ‖² / 2σ² and
        a = Γ((n + 1)/2) / (√2 σ Γ(n/2 + 1)) ₁F₁(½; n/2 + 1; z)
        b = ₁F₁(1; n/2 + 2; z) / (σ² (n + 2)) − a²
        c = ₁F₁(1; n/2 + 1; z) / n

    Each ₁F₁ is evaluated by its integral representation, arranged so that b does not cancel as σ → 0.

    Args:
        loc: μ, of shape ``(..., n)``.
        scale: σ > 0: a number, or one per ``loc``, of shape ``(...)`` or ``(..., 1)``.

    Example:
        >>> pn.isotropic_moments(torch.tensor([1.0, 0.0, 0.0]), 0.5).mean
        tensor([0.7699, 0.0000, 0.0000])
    """
    loc, scale = in_one_order({"loc": loc, "scale": scale}, {"loc": "n", "scale": ""}).values()
    loc = as_float(loc, "loc")
    dtype, loc = loc.dtype, widen(loc)
    variance = _read_scale(scale, loc).square()
    n, square = loc.shape[-1], dot(loc, loc)
    mean_q = square + n * variance
    t, weights = rule(mean_q)
    rate, square = 2 * t * variance.unsqueeze(-1), square.unsqueeze(-1)
    log_k = -rate.log1p()
    k = log_k.exp()
    mass = weights * (n / 2 * log_k - t * k * square).exp()
    # Only the departure from the limit σ → 0 is integrated. ``lost`` is 1 − exp(−t E[q]) / Z.
    lost = -torch.expm1(-n / 2 * (rate + log_k) - t * rate * k * square)
    limit = mean_q.rsqrt()
    departure = dot(mass * root_weights(t), lost - rate * k)
    b = dot(mass * t, lost + torch.expm1(2 * log_k)) - departure * (2 * limit + departure)
    c = dot(mass * t, k) * variance
    covariance = b[..., None, None] * outer(loc, loc) + c[..., None, None] * identity(n, loc)
    return Moments(((limit + departure).unsqueeze(-1) * loc).to(dtype), covariance.to(dtype))


def _read_scale(scale: Data, loc: Tensor) -> Tensor:
    """σ, with the batch shape of ``loc``."""
    if loc.dim() == 0 or loc.shape[-1] < 2:
        raise ValueError(f"loc must have shape (..., n) with n ≥ 2, not {tuple(loc.shape)}.")
    sigma = loc.new_tensor(scale) if isinstance(scale, int | float) else as_float(scale, "scale").to(loc)
    shape = tuple(sigma.shape)
    per_coordinate = sigma.dim() >= loc.dim() and shape[-1] == loc.shape[-1]
    if sigma.dim() >= loc.dim() and shape[-1] == 1:
        sigma = sigma.squeeze(-1)
    pairs = zip(reversed(sigma.shape), reversed(loc.shape[:-1]), strict=False)
    if per_coordinate or any(a != b and 1 not in (a, b) for a, b in pairs):
        raise ValueError(
            f"scale must be one number per loc, but has shape {shape} and loc has {tuple(loc.shape)}. "
            "For a scale per coordinate, use ProjectedNormal(loc, scale=scale).moments('exact')."
        )
    refuse_rows(~((sigma > 0) & sigma.isfinite()), "scale", "must be positive and finite.")
    refuse_rows(~loc.isfinite().all(-1), "loc", "must be finite.")
    return sigma
