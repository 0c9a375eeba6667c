"""The radial integral M(α) = ∫₀^∞ r^(n−1) φ(r − α) dr, at the same cost for every n.

With s = sqrt(α² + 4n), τ = α/s and m = (α + s)/2, the peak of the integrand in log r,

    log M(α) = (n − ½) log m − ½ (n/m)² − ½ log s + R(τ).

That is Laplace's approximation plus a remainder R, which is small and smooth on all of [−1, 1]. R is
tabulated once per n as cubic pieces that share their values and slopes at the joins.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from torch import Tensor

from .eager import is_eager

_PIECES = 4096
_DEGREE = 80


class Radial(NamedTuple):
    """log M(α), its derivative in α, and the mean of r under the integrand, which is α plus that slope."""

    log_integral: Tensor
    slope: Tensor
    mean_radius: Tensor


def radial(alpha: Tensor, n: int) -> Radial:
    """Evaluate the radial integral in n dimensions, with no cancellation at either sign of α."""
    s = (alpha * alpha + 4 * n).sqrt()
    tau = alpha / s
    # m and k = n/m are (s ± α)/2. Take the larger directly, and the smaller from their product.
    positive = alpha > 0
    larger = (s + torch.where(positive, alpha, -alpha)) * 0.5
    smaller = n * larger.reciprocal()
    m = torch.where(positive, larger, smaller)
    k = torch.where(positive, smaller, larger)

    position = (tau + 1) * (_PIECES / 2)
    piece = position.detach().nan_to_num(0.0).long()
    t = position - piece
    build = _cached_table if is_eager() else _table
    table = build(int(n), alpha.dtype, alpha.device)
    c0, c1, c2, c3 = torch.nn.functional.embedding(piece, table).unbind(-1)
    inner = torch.addcmul(c2, c3, t)
    middle = torch.addcmul(c1, inner, t)
    remainder = torch.addcmul(c0, middle, t)
    remainder_slope = torch.addcmul(middle, torch.addcmul(inner, c3, t), t)

    log_integral = (
        torch.addcmul(remainder, k, k, value=-0.5).add(m.log(), alpha=n - 0.5).sub(s.log(), alpha=0.5)
    )
    # The slope is k + δ and the mean radius m + δ, with δ = (1 + τ)((1 − τ) R'(τ) − ½)/s.
    delta = (remainder_slope * k * (2 * _PIECES) - s) * m / s.pow(3)
    return Radial(log_integral, k + delta, m + delta)


def _table(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.as_tensor(_coefficients(n), dtype=dtype, device=device)


@lru_cache(maxsize=64)
def _cached_table(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return _table(n, dtype, device)


@lru_cache(maxsize=64)
def _coefficients(n: int) -> np.ndarray:
    """One row of cubic coefficients per piece, and a last row that serves τ = 1 exactly."""
    series = Chebyshev.interpolate(_remainder, _DEGREE, args=(n,))
    knots = np.linspace(-1, 1, _PIECES + 1)
    value, slope = series(knots), series.deriv()(knots) * 2 / _PIECES
    rise = np.diff(value)
    square = np.append(3 * rise - 2 * slope[:-1] - slope[1:], 0)
    cube = np.append(slope[:-1] + slope[1:] - 2 * rise, 0)
    return np.stack([value, slope, square, cube], axis=-1)


def _remainder(tau: np.ndarray, n: int) -> np.ndarray:
    """R(τ) by the trapezoid rule in v = log(r/m), on a grid scaled to the width of the peak."""
    m_squared = (n * (1 + tau) / (1 - tau))[:, None]
    step = 0.125
    v = np.arange(-80, 12, step) / np.sqrt(m_squared + n)
    growth = np.expm1(v)
    exponent = n * (v - growth) - 0.5 * m_squared * growth**2
    return np.log(np.exp(exponent).sum(-1) * step / math.sqrt(2 * math.pi))
