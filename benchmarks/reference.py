"""The log densities at 30 digits, straight from their definitions. The tests use them too.

Σ and B are each a diagonal plus one outer product, so that any dimension is affordable.
"""

import math
from collections.abc import Iterable
from decimal import Decimal, localcontext
from operator import mul, truediv
from typing import Any, NamedTuple

import torch
from mpmath import mp
from torch import Tensor

_DIGITS = 30


class RankOne(NamedTuple):
    """The matrix diag(``diag``) + vv'."""

    diag: Tensor
    v: Tensor

    def dense(self) -> Tensor:
        """The matrix itself."""
        matrix = torch.outer(self.v, self.v)
        matrix.diagonal().add_(self.diag)
        return matrix


def log_radial(alpha: Any, n: int, power: int = 0) -> Any:
    """log ∫₀^∞ r^(n−1+power) φ(r − α) dr, by quadrature on panels around the peak."""
    with mp.workdps(_DIGITS):
        alpha = mp.mpf(alpha)
        k = n - 1 + power
        peak = (alpha + mp.sqrt(alpha**2 + 4 * k)) / 2
        width = 1 / mp.sqrt(1 + k / peak**2)
        panels = sorted({max(peak + step * width, 0) for step in (-12, -3, 3, 12, 60)})

        def relative(r: Any) -> Any:
            return (r / peak) ** k * mp.exp((peak - r) * (r + peak - 2 * alpha) / 2)

        with mp.workdps(20):
            area = mp.quad(relative, panels, method="gauss-legendre")
        return mp.log(area) + k * mp.log(peak) - (peak - alpha) ** 2 / 2 - mp.log(2 * mp.pi) / 2


def log_density(y: Tensor, loc: Tensor, cov: RankOne, B: RankOne | None = None, c: float = 0.0) -> float:
    """The log density at one row, taking every floating-point input as exact."""
    with mp.workdps(_DIGITS):
        n = len(y)
        q1, q2, q3, det, square, normal = (mp.mpf(str(value)) for value in _long_sums(y, loc, cov, B))
        log_det = mp.log(det)
        if c:
            t = mp.sqrt(c / (1 - square))
            gaussian = -(q1 - 2 * t * q2 + t * t * q3 + log_det + n * mp.log(2 * mp.pi)) / 2
            return float(gaussian + n * mp.log(t) - mp.log(1 - square))
        ray = log_radial(q2 / mp.sqrt(q3), n) - (q1 - q2**2 / q3 + log_det + (n - 1) * mp.log(2 * mp.pi)) / 2
        return float(ray - n * mp.log(q3 / square) / 2 - mp.log(normal / square) / 2)


def _long_sums(y: Tensor, loc: Tensor, cov: RankOne, B: RankOne | None) -> tuple[Decimal, ...]:
    """μ'Σ⁻¹μ, μ'Σ⁻¹y, y'Σ⁻¹y, det Σ, y'By and ‖By‖², in ``decimal``, which is far faster than mpmath."""
    with localcontext(prec=_DIGITS + 10):
        point, mean, diag, v = (_exact(tensor) for tensor in (y, loc, *cov))
        scaled_v = list(map(truediv, v, diag))
        capacitance = 1 + _dot(v, scaled_v)

        def inner(a: list[Decimal], b: list[Decimal]) -> Decimal:
            """a'Σ⁻¹b, by Sherman and Morrison's formula."""
            return _dot(map(truediv, a, diag), b) - _dot(a, scaled_v) * _dot(b, scaled_v) / capacitance

        normal = point
        if B is not None:
            pool = _exact(B.v)
            along = _dot(pool, point)
            normal = [d * x + along * p for d, x, p in zip(_exact(B.diag), point, pool, strict=True)]
        forms = inner(mean, mean), inner(mean, point), inner(point, point)
        return *forms, math.prod(diag) * capacitance, _dot(point, normal), _dot(normal, normal)


def _exact(vector: Tensor) -> list[Decimal]:
    return list(map(Decimal, vector.tolist()))


def _dot(a: Iterable[Decimal], b: Iterable[Decimal]) -> Decimal:
    return sum(map(mul, a, b), Decimal(0))
