"""The radial integral M(α) = ∫₀^∞ r^(n−1) φ(r − α) dr, at the same cost for every n.

With s = sqrt(α² + 4n), τ = α/s and m = (α + s)/2, the peak of the integrand in log r,

    log M(α) = (n − ½) log m − ½ (n/m)² − ½ log s + R(τ).

That is Laplace's approximation plus a remainder R, which is small and smooth on all of [−1, 1]. R is
tabulated once per n as cubic pieces that share their values and slopes at the joins.
"""

import math
import operator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from torch import Tensor

from ..data import allows_custom_backward, constant_when_compiled, is_recording, outside_recording
from .linalg import extremes

# Enough for R to 1e-13 and its slope to 1e-9 at n = 2, where it is least smooth.
PIECES = 4096
_DEGREE = 80
# The range of ``radial_by_table``. Below it, the mean radius α + slope would cancel. Above it, y spreads over
# less than half a degree. The step leaves the value an error below 1e-13, and the slope one below 1e-10.
_LEAST_TABULATED, _GREATEST_TABULATED = -16, 112
_STEPS_PER_UNIT = 256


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
    build = _cached_constants if allows_custom_backward() else _constants
    n = operator.index(n)  # Under a tracer this fixes n, for which the table is built.
    table, size, twice_size, four_size, pieces = build(n, alpha.dtype, alpha.device)
    s_squared = torch.addcmul(four_size, alpha, alpha)
    inverse_s = s_squared.rsqrt()
    # m = max(α, 0) + 2n/(s + |α|). Taking |α| from the same relu keeps every derivative right at α = 0.
    excess = alpha.relu()
    m = torch.addcdiv(excess, twice_size, torch.addcmul(excess - alpha, s_squared, inverse_s).add_(excess))
    k = size / m
    share = m * inverse_s  # (1 + τ)/2

    t, (c0, c1, c2, c3) = look_up(table, share * pieces)
    inner = torch.addcmul(c2, c3, t)
    middle = torch.addcmul(c1, inner, t)
    remainder = torch.addcmul(c0, middle, t)
    remainder_slope = torch.addcmul(middle, torch.addcmul(inner, c3, t), t)

    log_integral = torch.addcmul(remainder, k, k, value=-0.5).add_(m.log(), alpha=n - 0.5)
    log_integral.add_(inverse_s.log(), alpha=0.5)
    # The slope is k + δ and the mean radius m + δ, with δ = (1 + τ)((1 − τ) R'(τ) − ½)/s.
    minus_delta = torch.addcdiv(inverse_s, remainder_slope * k, s_squared, value=-2 * PIECES) * share
    return Radial(log_integral, k - minus_delta, m - minus_delta)


def radial_by_table(alpha: Tensor, n: int) -> Radial:
    """``radial`` for a caller that needs no graph: where every α is moderate, from a table of its results.

    The table has one cubic piece per step in α, so it spares the roots, the divisions and the logarithms.
    """
    if is_recording():
        return radial(alpha, n)
    if alpha.dim() != 1:
        return Radial(*(part.view_as(alpha) for part in radial_by_table(alpha.flatten(), n)))
    low, high = extremes(alpha)
    if not _LEAST_TABULATED < low <= high < _GREATEST_TABULATED:
        return radial(alpha, n)
    origin, *columns = _results(n, alpha.dtype, alpha.device)
    piece = origin.add(alpha, alpha=_STEPS_PER_UNIT).int()
    knot, value, slope, square, cube = [column.index_select(0, piece) for column in columns]
    t = alpha - knot
    # Horner's rule, for the cubic and then for its derivative.
    value.addcmul_(slope.addcmul_(square.addcmul_(cube, t), t), t)
    slope.addcmul_(square.addcmul_(cube, t), t)
    return Radial(value, slope, alpha + slope)


@lru_cache(maxsize=16)
def _results(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The index of α = 0, then each piece's knot and coefficients. They take 1.3 MB and a few milliseconds.

    A piece's slope is the parabola through ``radial``'s at its ends and its middle. No values are subtracted,
    so their rounding, which grows with n, does not reach it.
    """
    with torch.inference_mode(False), torch.no_grad():
        rate = _STEPS_PER_UNIT
        halves = torch.arange(2 * rate * _LEAST_TABULATED, 2 * rate * _GREATEST_TABULATED + 3, device="cpu")
        alpha = halves.double() / (2 * rate)
        value, slope, _ = radial(alpha, n)
        first, middle, last = slope[:-1:2], slope[1::2], slope[2::2]
        square, cube = (
            (4 * middle - 3 * first - last) * rate / 2,
            (first - 2 * middle + last) * rate**2 * 2 / 3,
        )
        parts = (alpha.new_tensor(-_LEAST_TABULATED * rate), alpha[:-1:2], value[:-1:2], first, square, cube)
        return tuple(part.contiguous().to(device, dtype) for part in parts)


def look_up(table: Tensor, position: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The offset of each position within its piece of ``cubic_pieces``, and that piece's coefficients."""
    piece = position.detach().long().clamp(0, PIECES)  # NaN casts to an arbitrary integer.
    columns = table.gather(1, piece.reshape(1, -1).expand(4, -1))
    return position - piece, columns.view(4, *piece.shape).unbind()


@constant_when_compiled
def _remainder_table(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.as_tensor(_coefficients(n), dtype=dtype, device=device)


def _constants(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The table, then n, 2n, 4n and the count of pieces: torch is slower with Python numbers."""
    numbers = (torch.full((), value, dtype=dtype, device=device) for value in (n, 2 * n, 4 * n, PIECES))
    return _remainder_table(n, dtype, device), *numbers


@lru_cache(maxsize=64)
def _cached_constants(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    with torch.inference_mode(False), outside_recording():
        return _constants(n, dtype, device)


@lru_cache(maxsize=64)
def _coefficients(n: int) -> np.ndarray:
    return cubic_pieces(_remainder_series(n) - (n - 1) / 2 * math.log(math.tau))


def cubic_pieces(series: Chebyshev) -> np.ndarray:
    """One column of Hermite coefficients per piece of the domain, and a last column that serves its end."""
    low, high = series.domain
    knots = np.linspace(low, high, PIECES + 1)
    value, slope = series(knots), series.deriv()(knots) * (high - low) / PIECES
    rise = np.diff(value)
    square = np.append(3 * rise - 2 * slope[:-1] - slope[1:], 0)
    cube = np.append(slope[:-1] + slope[1:] - 2 * rise, 0)
    return np.stack([value, slope, square, cube])


def log_radial_in_numpy(alpha: np.ndarray, n: int) -> np.ndarray:
    """``radial(alpha, n).log_integral``, for building other tables where no tracer sees it."""
    s = np.sqrt(alpha**2 + 4 * n)
    m = np.maximum(alpha, 0) + 2 * n / (s + np.abs(alpha))
    laplace = (n - 0.5) * np.log(m) - 0.5 * (n / m) ** 2 - 0.5 * np.log(s)
    return laplace + _remainder_series(n)(alpha / s) - (n - 1) / 2 * math.log(math.tau)


@lru_cache(maxsize=64)
def _remainder_series(n: int) -> Chebyshev:
    return Chebyshev.interpolate(_remainder, _DEGREE, args=(n,))


def _remainder(tau: np.ndarray, n: int) -> np.ndarray:
    """R(τ) by the trapezoid rule in v = log(r/m), on a grid scaled to the width of the peak."""
    m_squared = (n * (1 + tau) / (1 - tau))[:, None]
    step = 0.125
    v = np.arange(-80, 12, step) / np.sqrt(m_squared + n)
    growth = np.expm1(v)
    exponent = n * (v - growth) - 0.5 * m_squared * growth**2
    return np.log(np.exp(exponent).sum(-1) * step / math.sqrt(2 * math.pi))
