"""G = log E(α + Z)^(2k) − log(2ᵏ k!) for a standard normal Z, at the same cost for every count k.

G is a constant plus k terms log(1 + α²/r²), over the roots r of a Hermite polynomial, and the least r² is
about 1/k. So in ξ = log(1 + kα²) it is equally smooth for every k, and one grid of cubic pieces serves all.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# Pieces per unit of ξ. The error is then about 1e-9 of G.
_DENSITY = 16
# Beyond ξ = 40, G is a straight line.
_PIECES = 40 * _DENSITY
# Counts below this share one table, which spares a search for the distinct ones.
_COMMON = 256


class EvenMoments(NamedTuple):
    """Tables of G for an array of counts.

    Attributes:
        table: the four coefficients of every piece, one count after another.
        offsets: where each element's count starts in the table.
    """

    table: Tensor
    offsets: Tensor

    @classmethod
    def of(cls, counts: Tensor) -> "EvenMoments":
        """The tables for these whole numbers."""
        largest = int(counts.max())
        if largest < _COMMON:
            distinct, rows = tuple(range(1 << largest.bit_length())), counts
        else:
            values, rows = counts.long().unique(return_inverse=True)
            distinct = tuple(values.tolist())
        table = torch.as_tensor(_joined_pieces(distinct, counts.element_size()), device=counts.device)
        return cls(table, rows.int() * (_PIECES + 1))

    def at(self, xi: Tensor, order: int) -> list[Tensor]:
        """G and its first ``order`` derivatives in ξ. ``xi`` broadcasts the offsets, and is overwritten."""
        position = xi.mul_(_DENSITY)
        piece = position.int().clamp_(0, _PIECES)  # NaN casts to an arbitrary integer.
        t = position.sub_(piece)
        index = piece.add_(self.offsets).flatten()
        c0, c1, c2, c3 = (row.index_select(0, index).view_as(t) for row in self.table)
        inner = c2.addcmul_(c3, t)
        middle = c1.addcmul_(inner, t)
        results = [c0.addcmul_(middle, t)]
        if order >= 1:
            results.append(middle.addcmul_(inner.addcmul_(c3, t), t).mul_(_DENSITY))
        if order >= 2:
            results.append(inner.addcmul_(c3, t).mul_(2 * _DENSITY**2))
        return results


@lru_cache(maxsize=8)
def _joined_pieces(counts: tuple[int, ...], width: int) -> np.ndarray:
    return np.concatenate([_pieces(k) for k in counts], axis=1, dtype=f"f{width}")


@lru_cache(maxsize=4096)
def _pieces(k: int) -> np.ndarray:
    """Cubics that match G and its slope at the knots, and a last straight piece."""
    if k == 0:
        return np.zeros((4, _PIECES + 1))
    growth = np.expm1(np.arange(_PIECES + 1) / _DENSITY)
    alpha = np.sqrt(growth / k)[:, None]
    # The trapezoid rule over |x| = |α + Z|. The peak is 0.7 to 1 wide, so these steps reach rounding error.
    x = (np.round(alpha + np.sqrt(alpha**2 + 8 * k)) + np.arange(-16, 17)) / 2
    positive, x = x > 0, np.maximum(x, 0.5)
    exponent = 2 * k * np.log(x) - (x - alpha) ** 2 / 2
    weights = np.exp(exponent - exponent[:, 16:17]) * (1 + np.exp(-2 * alpha * x)) * positive
    value = exponent[:, 16] + np.log(weights.sum(1))
    # By Stein's identity dG/dα = 2k E[tanh(αx)/x], which does not cancel at large α.
    product = np.maximum(alpha * x, 1e-100)
    slope = (1 + growth) * (weights * np.tanh(product) / product).sum(1) / weights.sum(1) / _DENSITY
    rise = np.diff(value)
    square = np.append(3 * rise - 2 * slope[:-1] - slope[1:], 0)
    cube = np.append(slope[:-1] + slope[1:] - 2 * rise, 0)
    at_zero = math.lgamma(k + 0.5) - math.lgamma(k + 1) - math.lgamma(0.5)
    return np.stack([value - value[0] + at_zero, slope, square, cube])
