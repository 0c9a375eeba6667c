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

from ..data import is_eager

_PIECES = 4096
_DEGREE = 80


class Radial(NamedTuple):
    """The integral, and what its gradient needs.

    Attributes:
        log_integral: log M(α) − (n − 1)/2 · log 2π, which is the integral of r^(n−1) N(r e₁; α e₁, I).
        slope: its derivative in α.
        mean_radius: the mean of r under the integrand, which is α plus that slope.
    """

    log_integral: Tensor
    slope: Tensor
    mean_radius: Tensor


def radial(alpha: Tensor, n: int) -> Radial:
    """Evaluate the radial integral in n dimensions, with no cancellation at either sign of α."""
    build = _cached_constants if is_eager() else _constants
    table, size, twice_size, four_size, pieces = build(n, alpha.dtype, alpha.device)
    s_squared = torch.addcmul(four_size, alpha, alpha)
    inverse_s = s_squared.rsqrt()
    # m = max(α, 0) + 2n/(s + |α|). Taking |α| from the same relu keeps every derivative right at α = 0.
    excess = alpha.relu()
    m = torch.addcdiv(excess, twice_size, torch.addcmul(excess - alpha, s_squared, inverse_s).add_(excess))
    k = size / m
    share = m * inverse_s  # (1 + τ)/2

    position = share * pieces
    piece = position.detach().long().clamp(0, _PIECES)  # NaN casts to an arbitrary integer.
    t = position - piece
    c0, c1, c2, c3 = _look_up(table, piece)
    inner = torch.addcmul(c2, c3, t)
    middle = torch.addcmul(c1, inner, t)
    remainder = torch.addcmul(c0, middle, t)
    remainder_slope = torch.addcmul(middle, torch.addcmul(inner, c3, t), t)

    log_integral = torch.addcmul(remainder, k, k, value=-0.5).add_(m.log(), alpha=n - 0.5)
    log_integral.add_(inverse_s.log(), alpha=0.5)
    # The slope is k + δ and the mean radius m + δ, with δ = (1 + τ)((1 − τ) R'(τ) − ½)/s.
    minus_delta = torch.addcdiv(inverse_s, remainder_slope * k, s_squared, value=-2 * _PIECES) * share
    return Radial(log_integral, k - minus_delta, m - minus_delta)


def _look_up(table: Tensor, piece: Tensor) -> tuple[Tensor, ...]:
    """The four coefficients of each piece, each contiguous."""
    if piece.dim() == 1:
        return table.gather(1, piece.expand(4, -1)).unbind()
    return tuple(row.view_as(piece) for row in _look_up(table, piece.flatten()))


def _table(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.as_tensor(_coefficients(n), dtype=dtype, device=device)


# What torch.compiler.assume_constant_result does, without the second that it takes to import the compiler.
_table._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _constants(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The table, then n, 2n, 4n and the count of pieces: torch is slower with Python numbers."""
    numbers = (torch.full((), value, dtype=dtype, device=device) for value in (n, 2 * n, 4 * n, _PIECES))
    return _table(n, dtype, device), *numbers


@lru_cache(maxsize=64)
def _cached_constants(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    with torch.inference_mode(False):
        return _constants(n, dtype, device)


@lru_cache(maxsize=64)
def _coefficients(n: int) -> np.ndarray:
    """One column of cubic coefficients per piece, and a last column that serves τ = 1 exactly."""
    series = Chebyshev.interpolate(_remainder, _DEGREE, args=(n,))
    knots = np.linspace(-1, 1, _PIECES + 1)
    value, slope = series(knots), series.deriv()(knots) * 2 / _PIECES
    rise = np.diff(value)
    square = np.append(3 * rise - 2 * slope[:-1] - slope[1:], 0)
    cube = np.append(slope[:-1] + slope[1:] - 2 * rise, 0)
    return np.stack([value - (n - 1) / 2 * math.log(math.tau), slope, square, cube])


def _remainder(tau: np.ndarray, n: int) -> np.ndarray:
    """R(τ) by the trapezoid rule in v = log(r/m), on a grid scaled to the width of the peak."""
    m_squared = (n * (1 + tau) / (1 - tau))[:, None]
    step = 0.125
    v = np.arange(-80, 12, step) / np.sqrt(m_squared + n)
    growth = np.expm1(v)
    exponent = n * (v - growth) - 0.5 * m_squared * growth**2
    return np.log(np.exp(exponent).sum(-1) * step / math.sqrt(2 * math.pi))
