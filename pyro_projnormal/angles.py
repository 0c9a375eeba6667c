"""Angles, and latitudes and longitudes, to and from unit vectors.

Every function takes a required ``unit``, ``"deg"`` or ``"rad"``, because a wrong default would misread
data silently. Inputs may be tensors, arrays, Series, lists or numbers; floating inputs keep their dtype.
A NaN marks a missing value, and stays NaN.
"""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from .data import as_float, refuse_rows

__all__ = ["from_angle", "from_lat_lon", "to_angle", "to_lat_lon"]

_Unit = Literal["deg", "rad"]


def from_angle(angle: Any, *, unit: _Unit) -> Tensor:
    """Turn angles θ into unit vectors (cos θ, sin θ), of shape ``(..., 2)``.

    Example:
        >>> pn.angles.from_angle([0.0, 420.0], unit="deg")
        tensor([[1.0000, 0.0000],
                [0.5000, 0.8660]])
    """
    radians = _radians(_angles(angle, "angle"), unit)
    return torch.stack([radians.cos(), radians.sin()], dim=-1)


def to_angle(y: Any, *, unit: _Unit) -> Tensor:
    """Turn vectors of shape ``(..., 2)`` into angles from the first axis, within half a turn of 0.

    Example:
        >>> pn.angles.to_angle([[0.0, -1.0]], unit="deg")
        tensor([-90.])
    """
    first, second = _coordinates(y, 2)
    return torch.atan2(second, first) * (_turn(unit) / math.tau)


def from_lat_lon(lat: Any, lon: Any, *, unit: _Unit) -> Tensor:
    """Turn latitudes φ and longitudes λ into unit vectors (cos φ cos λ, cos φ sin λ, sin φ).

    Example:
        >>> pn.angles.from_lat_lon(30.0, 0.0, unit="deg")
        tensor([0.8660, 0.0000, 0.5000])
    """
    lat, lon = _angles(lat, "lat", like=lon), _angles(lon, "lon", like=lat)
    quarter = _turn(unit) / 4
    refuse_rows(
        lat.abs() > quarter * (1 + 1e-4),  # π/2 typed to four decimals is still the pole.
        "lat",
        f"is beyond the pole at {quarter:.6g} {unit}. Check `unit`, and that lat comes before lon.",
    )
    try:
        lat, lon = torch.broadcast_tensors(_radians(lat, unit), _radians(lon, unit))
    except RuntimeError:
        raise ValueError(
            f"lat {tuple(lat.shape)} and lon {tuple(lon.shape)} do not broadcast. Give one of each per point."
        ) from None
    return torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], dim=-1)


def to_lat_lon(y: Any, *, unit: _Unit) -> tuple[Tensor, Tensor]:
    """Turn vectors of shape ``(..., 3)`` into latitudes, and longitudes within half a turn of 0.

    Example:
        >>> pn.angles.to_lat_lon([0.0, 1.0, 0.0], unit="deg")
        (tensor(0.), tensor(90.))
    """
    first, second, third = _coordinates(y, 3)
    scale = _turn(unit) / math.tau
    return torch.atan2(third, torch.hypot(first, second)) * scale, torch.atan2(second, first) * scale


def _turn(unit: _Unit) -> float:
    if unit not in ("deg", "rad"):
        raise ValueError(f"unit must be 'deg' or 'rad', not {unit!r}.")
    return 360.0 if unit == "deg" else math.tau


def _angles(value: Any, name: str, like: Any = None) -> Tensor:
    """Read angles. A plain number takes the dtype of its partner, without rounding on the way."""
    if type(value) in (int, float) and like is not None and type(like) not in (int, float):
        value = as_float(like, "lat or lon").new_tensor(value)
    angles = as_float(value, name)
    refuse_rows(angles.isinf(), name, "is infinite. Drop it, or mark it missing with NaN.")
    return angles


def _radians(angle: Tensor, unit: _Unit) -> Tensor:
    """Degrees are wrapped first, which is exact, so whole turns give the very same vector."""
    turn = _turn(unit)
    return angle if unit == "rad" else angle.remainder(turn) * (math.tau / turn)


def _coordinates(y: Any, n: int) -> tuple[Tensor, ...]:
    y = as_float(y, "y")
    if y.shape[-1:] != (n,):
        raise ValueError(f"y must have shape (..., {n}), with one vector per row, not {tuple(y.shape)}.")
    refuse_rows(
        (y == 0).all(-1), "y", "is all zeros, so it has no direction. Drop it, or mark it missing with NaN."
    )
    return y.unbind(-1)
