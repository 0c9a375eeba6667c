"""Angles, and latitudes and longitudes, to and from unit vectors.

Every function takes a required ``unit``, because a wrong default would misread data silently. It is
``"deg"``, ``"rad"`` or the length of one turn: 24 for clock hours, 365.25 for days of the year, or 180 for
axes on the circle, where 37° and 217° are one thing. Axes on the sphere take ``"deg"`` or ``"rad"``, and are
fitted by ``pn.max_likelihood(y, axial=True)``.

Inputs may be tensors, arrays, Series, lists or numbers; floating inputs keep their dtype. An astropy or neo
quantity is converted to ``"deg"`` or ``"rad"``. A NaN marks a missing value, and stays NaN.
"""

import math

import torch
from torch import Tensor

from .data import AngleUnit, Data, as_float, full_turn, paired, read_angles, refuse_rows, vectors_last
from .distributions import cdf

__all__ = ["cdf", "from_angle", "from_lat_lon", "to_angle", "to_lat_lon"]

# A whole turn in degrees, radians and gradians.
_WHOLE_TURNS = (360.0, math.tau, 400.0)
# Axes repeat twice in a turn, and the most symmetric crystals six times.
_FOLDS = range(2, 7)
# π may be typed as 3.14.
_TYPED = 1e-3


def from_angle(angle: Data, *, unit: AngleUnit) -> Tensor:
    """Turn angles θ into unit vectors (cos θ, sin θ), of shape ``(..., 2)``.

    Example:
        >>> pn.angles.from_angle([0.0, 420.0], unit="deg")
        tensor([[1.0000, 0.0000],
                [0.5000, 0.8660]])
        >>> pn.angles.from_angle(4.0, unit=24)
        tensor([0.5000, 0.8660])
    """
    radians = _radians(read_angles(angle, "angle", unit), unit)
    return torch.stack([radians.cos(), radians.sin()], dim=-1)


def to_angle(y: Data, *, unit: AngleUnit) -> Tensor:
    """Turn vectors of shape ``(..., 2)`` into angles from the first axis, within half a turn of 0.

    Example:
        >>> pn.angles.to_angle([[0.0, -1.0]], unit="deg")
        tensor([-90.])
    """
    first, second = _coordinates(y, 2)
    return torch.atan2(second, first) * (full_turn(unit) / math.tau)


def from_lat_lon(lat: Data, lon: Data, *, unit: AngleUnit) -> Tensor:
    """Turn latitudes φ and longitudes λ into unit vectors (cos φ cos λ, cos φ sin λ, sin φ).

    Example:
        >>> pn.angles.from_lat_lon(30.0, 0.0, unit="deg")
        tensor([0.8660, 0.0000, 0.5000])
    """
    require_whole_turn(unit)
    given_lat, given_lon = paired(lat, lon, "lon")
    lat = _read_beside(given_lat, "lat", given_lon, "lon", unit)
    lon = _read_beside(given_lon, "lon", given_lat, "lat", unit)
    quarter = full_turn(unit) / 4
    refuse_rows(
        lat.abs() > quarter * (1 + 1e-4),  # π/2 typed to four decimals is still the pole.
        "lat",
        f"is beyond the pole at {quarter:.6g}. Check `unit`, and that lat comes before lon.",
    )
    try:
        lat, lon = torch.broadcast_tensors(_radians(lat, unit), _radians(lon, unit))
    except RuntimeError:
        raise ValueError(
            f"lat {tuple(lat.shape)} and lon {tuple(lon.shape)} do not broadcast. Give one of each per point."
        ) from None
    return torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], dim=-1)


def to_lat_lon(y: Data, *, unit: AngleUnit) -> tuple[Tensor, Tensor]:
    """Turn vectors of shape ``(..., 3)`` into latitudes, and longitudes within half a turn of 0.

    Example:
        >>> pn.angles.to_lat_lon([0.0, 1.0, 0.0], unit="deg")
        (tensor(0.), tensor(90.))
    """
    require_whole_turn(unit)
    first, second, third = _coordinates(y, 3)
    scale = full_turn(unit) / math.tau
    lat = torch.atan2(third, torch.hypot(first, second)) * scale
    lon = torch.atan2(second, first) * scale
    return lat, lon


def is_axial_unit(unit: AngleUnit) -> bool:
    """Whether ``unit`` lays a part of a turn round the whole circle, as 180 or π does for axes."""
    turn = full_turn(unit)
    for whole in _WHOLE_TURNS:
        if any(math.isclose(turn * fold, whole, rel_tol=_TYPED) for fold in _FOLDS):
            return True
    return False


def require_whole_turn(unit: AngleUnit) -> None:
    """Refuse a unit for axes on the sphere. Doubling a latitude and a longitude does not join y to −y."""
    if is_axial_unit(unit):
        raise ValueError(
            f"unit={unit:g} reads angles as axes, which is right only on the circle: on the sphere it "
            "gives a wrong direction. Make unit vectors y with unit='deg' or 'rad', as "
            "pn.angles.from_lat_lon does, and fit them with pn.max_likelihood(y, axial=True), which takes "
            "y and −y as one axis and has groups=."
        )


def _read_beside(value: Data, name: str, partner: Data, partner_name: str, unit: AngleUnit) -> Tensor:
    """Read angles. A plain number takes the dtype of its partner, without rounding on the way."""
    if type(value) in (int, float) and type(partner) not in (int, float):
        value = read_angles(partner, partner_name, unit).new_full((), value)
    return read_angles(value, name, unit)


def _radians(angle: Tensor, unit: AngleUnit) -> Tensor:
    """Angles in radians. Any other unit is wrapped first, so that whole turns give the very same vector."""
    turn = full_turn(unit)
    if unit == "rad":
        return angle
    return angle.remainder(turn) * (math.tau / turn)


def _coordinates(y: Data, n: int) -> tuple[Tensor, ...]:
    """The n coordinates of vectors that have a direction, each as a tensor of its own."""
    y = as_float(vectors_last(y, width=n), "y")
    if y.shape[-1:] != (n,):
        raise ValueError(f"y must have shape (..., {n}), with one vector per row, not {tuple(y.shape)}.")
    refuse_rows(
        (y == 0).all(-1), "y", "is all zeros, so it has no direction. Drop it, or mark it missing with NaN."
    )
    return y.unbind(-1)
