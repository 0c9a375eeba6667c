"""The projected normal with Σ = σ²I: its moments, and its divergence from the uniform law."""

import math
import operator
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from scipy.special import softmax
from torch import Tensor

from ..data import Data, as_float, constant_when_compiled, in_one_order, refuse_rows, widen
from .context import at_least_float32
from .exact import root_weights, rule
from .linalg import dot, identity, outer
from .moments import Moments
from .radial import PIECES, cubic_pieces, log_radial_in_numpy, look_up

# Enough for the divergence to 1e-12 at n = 2, where it is least smooth.
_DEGREE = 128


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
    loc = at_least_float32(as_float(loc, "loc"))
    dtype = loc.dtype
    loc = widen(loc)
    variance = _read_scale(scale, loc).square()
    n = loc.shape[-1]
    square = dot(loc, loc)
    mean_q = square + n * variance
    t, weights = rule(mean_q)
    rate = 2 * t * variance.unsqueeze(-1)
    square = square.unsqueeze(-1)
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
    if isinstance(scale, int | float):
        sigma = loc.new_tensor(scale)
    else:
        sigma = as_float(scale, "scale").to(loc)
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


def log_sphere_area(n: int) -> float:
    """The log of the area of the unit sphere in n dimensions."""
    n = operator.index(n)
    return math.log(2) + n / 2 * math.log(math.pi) - math.lgamma(n / 2)


def divergence_from_uniform(loc: Tensor) -> Tensor:
    """KL(y ‖ uniform) for y = x / ‖x‖ and x ~ N(μ, I). It depends on n and z = ‖μ‖² alone:

        KL = (n − 1)/2 · log(1 + z/n) + R(v),  v = z / (z + n)

    R is smooth on all of [0, 1], so it is found by quadrature once for each n, and tabulated.
    """
    n = operator.index(loc.shape[-1])
    ratio = dot(loc, loc) / n
    table = _divergence_table(n, loc.dtype, loc.device)
    t, (c0, c1, c2, c3) = look_up(table, ratio / (1 + ratio) * PIECES)
    return c0.addcmul(c1.addcmul(c2.addcmul(c3, t), t), t).add(ratio.log1p(), alpha=(n - 1) / 2)


@constant_when_compiled
def _divergence_table(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The cubic pieces of R for this n, as a tensor."""
    return torch.as_tensor(_divergence_coefficients(n), dtype=dtype, device=device)


@lru_cache(maxsize=64)
def _divergence_coefficients(n: int) -> np.ndarray:
    """The cubic pieces of R. It is interpolated as R(v)/v, so that a small divergence keeps its digits."""

    def quotient(v: np.ndarray) -> np.ndarray:
        """R(v) / v."""
        return (_divergence(np.sqrt(n * v / (1 - v)), n) + (n - 1) / 2 * np.log1p(-v)) / v

    domain = [0, 1]
    table = cubic_pieces(Chebyshev.interpolate(quotient, _DEGREE, domain) * Chebyshev.identity(domain))
    table[0, 0] = 0
    return table


def _divergence(length: np.ndarray, n: int) -> np.ndarray:
    """The divergence at ‖μ‖ = ``length``, as an integral over the angle θ between y and μ.

    It is the trapezoid rule in s = log tan(θ/2), on a grid centred on the typical θ and scaled to its spread.
    """
    length = length[:, None]
    s = np.log(np.tan(np.arctan2(math.sqrt(n), length) / 2)) + np.arange(-40, 40, 0.125) / math.sqrt(n - 1)
    sine = 1 / np.cosh(s)
    cosine = -np.tanh(s)
    log_density = log_radial_in_numpy(length * cosine, n) - (length * sine) ** 2 / 2
    weights = softmax(log_density + (n - 1) * np.log(sine), axis=-1)
    return (weights * (log_density + log_sphere_area(n))).sum(-1)
