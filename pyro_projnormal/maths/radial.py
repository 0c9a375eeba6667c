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


class _Grid(NamedTuple):
    """Evenly spaced knots: how many pieces there are to a unit, and the two ends."""

    rate: int
    start: int
    stop: int


# The two grids of ``radial_by_table``. Either leaves the slope an error below 1e-9 of itself.
# This one is in α. Below its start, the mean radius α + slope would cancel in float32.
_LINEAR_GRID = _Grid(rate=256, start=-16, stop=112)
# This one is in sign(α) log(1 + |α|). It runs from α = −1e9, past which log M is a parabola to rounding, to
# 2e17, past which y spreads less than float64 can resolve.
_LOG_GRID = _Grid(rate=1024, start=-21, stop=40)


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
    n = operator.index(n)  # Under a tracer this fixes n, for which the table is built.
    if allows_custom_backward():
        constants = _cached_constants(n, alpha.dtype, alpha.device)
    else:
        constants = _constants(n, alpha.dtype, alpha.device)
    table, size, twice_size, four_size, pieces = constants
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
    """``radial`` for a caller that needs no graph, from a table of its results, in half the steps.

    The table is for moderate α, and the formula serves if any lies outside it. A recording cannot
    check, so it takes a table for the whole line, which costs a logarithm.
    """
    if is_recording():
        origin, table = _results(n, _LOG_GRID, alpha.dtype, alpha.device)
        position = origin.add(alpha.abs().add_(1).log_().copysign_(alpha), alpha=_LOG_GRID.rate)
        piece = position.long().clamp_(0, table.shape[1] - 1)  # NaN casts to an arbitrary integer.
        knot, value, slope, square, cube = _columns(table, piece, 5)
    else:
        low, high = extremes(alpha)
        if not _LINEAR_GRID.start < low <= high < _LINEAR_GRID.stop:
            return radial(alpha, n)
        origin, table = _results(n, _LINEAR_GRID, alpha.dtype, alpha.device)
        piece = origin.add(alpha.flatten(), alpha=_LINEAR_GRID.rate).int()
        columns = [row.index_select(0, piece) for row in table]  # More steps than one gather, but quicker.
        if alpha.dim() == 1:
            knot, value, slope, square, cube = columns
        else:
            knot, value, slope, square, cube = [c.view_as(alpha) for c in columns]
    t = alpha - knot
    # Horner's rule, for the cubic and then for its derivative.
    value = value.addcmul(slope.addcmul_(square.addcmul_(cube, t), t), t)
    slope = slope.addcmul(square.addcmul_(cube, t), t)
    return Radial(value, slope, alpha + slope)


def radial_by_table_in_numpy(alpha: np.ndarray, n: int) -> tuple[np.ndarray, ...]:
    """``radial_by_table`` on the grid for the whole line. The value is NaN where any digit would be lost."""
    rate, start, _ = _LOG_GRID
    table = _results(n, _LOG_GRID, torch.float64, torch.device("cpu"))[1].numpy()
    piece = ((np.copysign(np.log1p(np.abs(alpha)), alpha) - start) * rate).astype(np.intp)
    knot, value, slope, square, cube = table.take(piece, axis=1, mode="clip")
    value[(alpha < -1e3) | (alpha > 1e17)] = math.nan
    t = alpha - knot
    cube = cube * t
    square = square + cube
    inner = slope + square * t
    slope = inner + (square + cube) * t
    return value + inner * t, slope, alpha + slope


@lru_cache(maxsize=16)
def _results(n: int, grid: _Grid, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The index of α = 0, and each piece's knot and coefficients. They take up to 2.5 MB and 20 ms.

    A piece's slope is the parabola through ``radial``'s at its ends and its middle. No values are subtracted,
    so their rounding, which grows with n, does not reach it.
    """
    with torch.inference_mode(False), torch.no_grad(), outside_recording():
        rate, start, stop = grid
        knots = torch.arange(start * rate, stop * rate + 2, device="cpu").double() / rate
        if grid is _LOG_GRID:
            knots = knots.abs().expm1().copysign(knots).float().double()  # Exact in either dtype.
        value, slope, _ = radial(knots, n)
        width = knots.diff()
        first = slope[:-1]
        middle = radial(knots[:-1] + width / 2, n).slope
        last = slope[1:]
        square = (4 * middle - 3 * first - last) / (2 * width)
        cube = (first - 2 * middle + last) * 2 / (3 * width**2)
        table = torch.stack([knots[:-1], value[:-1], first, square, cube])
        if grid is _LOG_GRID:  # Its two ends serve every α beyond them.
            table[3, 0] = -0.5
            table[4, 0] = 0
            table[2:, -1] = 0
        return torch.tensor(-start * rate, dtype=dtype, device=device), table.to(device, dtype)


def _columns(table: Tensor, index: Tensor, rows: int) -> tuple[Tensor, ...]:
    """Each of the table's ``rows`` at ``index``, contiguous."""
    if index.dim() == 1:
        return table.gather(1, index.expand(rows, -1)).unbind()
    return table.gather(1, index.reshape(1, -1).expand(rows, -1)).view(rows, *index.shape).unbind()


def look_up(table: Tensor, position: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The offset of each position within its piece of ``cubic_pieces``, and that piece's coefficients."""
    piece = position.detach().long().clamp(0, PIECES)  # NaN casts to an arbitrary integer.
    return position - piece, _columns(table, piece, 4)


@constant_when_compiled
def _remainder_table(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The cubic pieces of R for this n, as a tensor."""
    return torch.as_tensor(_coefficients(n), dtype=dtype, device=device)


def _constants(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The table, then n, 2n, 4n and the count of pieces: torch is slower with Python numbers."""
    numbers = (torch.full((), value, dtype=dtype, device=device) for value in (n, 2 * n, 4 * n, PIECES))
    return _remainder_table(n, dtype, device), *numbers


@lru_cache(maxsize=64)
def _cached_constants(n: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """``_constants``, made once, as ordinary tensors that no recording or inference mode has touched."""
    with torch.inference_mode(False), outside_recording():
        return _constants(n, dtype, device)


@lru_cache(maxsize=64)
def _coefficients(n: int) -> np.ndarray:
    """The cubic pieces of R, with the Gaussian's normalising constant included."""
    return cubic_pieces(_remainder_series(n) - (n - 1) / 2 * math.log(math.tau))


def cubic_pieces(series: Chebyshev) -> np.ndarray:
    """One column of Hermite coefficients per piece of the domain, and a last column that serves its end."""
    low, high = series.domain
    knots = np.linspace(low, high, PIECES + 1)
    value = series(knots)
    slope = series.deriv()(knots) * (high - low) / PIECES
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
    """R(τ) as a Chebyshev series."""
    return Chebyshev.interpolate(_remainder, _DEGREE, args=(n,))


def _remainder(tau: np.ndarray, n: int) -> np.ndarray:
    """R(τ) by the trapezoid rule in v = log(r/m), on a grid scaled to the width of the peak."""
    m_squared = (n * (1 + tau) / (1 - tau))[:, None]
    step = 0.125
    v = np.arange(-80, 12, step) / np.sqrt(m_squared + n)
    growth = np.expm1(v)
    exponent = n * (v - growth) - 0.5 * m_squared * growth**2
    return np.log(np.exp(exponent).sum(-1) * step / math.sqrt(2 * math.pi))
