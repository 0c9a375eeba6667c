"""The distribution function of the angle, in two dimensions."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily

from ..data import AngleUnit, Data, full_turn, read_angles, widen
from ..maths import sector_mass
from .core import ProjectedNormalBase, parts_of


def cdf(distribution: Distribution, angle: Data, *, unit: AngleUnit) -> Tensor:
    """The probability that the angle of y lies between 0 and θ, anticlockwise.

        F(θ) = P(0 ≤ atan2(y₂, y₁) mod 2π ≤ θ)

    It is right to 1e-10 in absolute terms for any covariance, and differentiable. Other angles wrap, so
    −90° means 270°; a positive number of whole turns gives 1. A NaN stays NaN.

    Args:
        distribution: any family with n = 2, or a ``MixtureSameFamily`` of one. B and c change no angle.
        angle: θ, which broadcasts against the batch shape.
        unit: ``"deg"``, ``"rad"`` or the length of one turn, such as 24 for hours.

    Example:
        >>> pn.angles.cdf(pn.ProjectedNormal(torch.tensor([1.0, 0.0])), [90, 180, 360], unit="deg")
        tensor([0.4207, 0.5000, 1.0000])
    """
    family = circular_family(distribution, "cdf")
    # Python's numbers have the precision of float64, whatever torch's default is.
    is_plain = _is_plain(angle)
    if is_plain:
        angle = np.array(angle, dtype=float)
    angles = read_angles(angle, "angle", unit)
    try:
        shape = torch.broadcast_shapes(angles.shape, distribution.batch_shape)
    except RuntimeError:
        raise ValueError(
            f"angle has shape {tuple(angles.shape)}, which does not broadcast against batch_shape "
            f"{tuple(distribution.batch_shape)}. For every pair, give angle a last dimension of size 1."
        ) from None
    loc, covariance, _, _ = parts_of(family).widened()
    lower = torch.linalg.cholesky(covariance.dense())
    radians = _within_a_turn(angles.to(loc.device), full_turn(unit))
    if isinstance(distribution, MixtureSameFamily):
        shares = widen(distribution.mixture_distribution.probs)
        by_component = sector_mass(loc, lower, 0.0, radians[..., None])
        mass = (by_component * shares).sum(-1) / shares.sum(-1)
    else:
        mass = sector_mass(loc, lower, 0.0, radians)
    dtype = family.loc.dtype
    if not is_plain:
        dtype = torch.promote_types(dtype, angles.dtype)
    return mass.expand(shape).to(dtype).contiguous()


def circular_family(distribution: Distribution, caller: str) -> ProjectedNormalBase:
    """The projected normal itself, or a mixture's components. It must have n = 2, as ``caller`` needs."""
    family = distribution
    if isinstance(distribution, MixtureSameFamily):
        family = distribution.component_distribution
    if not isinstance(family, ProjectedNormalBase):
        raise ValueError(
            f"distribution must be a projected normal or a mixture of them, not {type(family).__name__}. "
            "For a fit, pass fit.distribution."
        )
    n = family.event_shape[0]
    if n != 2:
        raise ValueError(f"{caller} needs a distribution with n = 2, but this has n = {n}.")
    return family


def _is_plain(angle: Data) -> bool:
    """Whether this is one of Python's own numbers, or a list or tuple of them."""
    if isinstance(angle, list | tuple):
        return all(type(item) in (int, float) for item in angle)
    return type(angle) in (int, float)


def _within_a_turn(angles: Tensor, turn: float) -> Tensor:
    """Radians from 0 to 2π. In float32, 2π rounds up, and must still be the end of the turn."""
    wide = widen(angles)
    wrapped = wide.remainder(turn)
    whole = (wide > turn / 2) & (wrapped <= torch.finfo(angles.dtype).eps * wide)
    wrapped = wrapped + (whole * (turn - wrapped)).detach()
    return wrapped / turn * math.tau
