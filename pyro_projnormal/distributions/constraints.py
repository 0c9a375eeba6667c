"""The four supports: ``sphere``, ``open_ball``, ``ellipsoid(B)`` and ``open_ellipsoid(B)``.

All are in ``transform_to``, and the open ones in ``biject_to``. The surfaces accept a radius
sqrt(y'By) within 1e-3 of 1, so that typed and upcast data pass. Half precision gets twice its epsilon.

Example:
    >>> pn.constraints.sphere.check(torch.tensor([[0.7071, 0.7071], [0.7, 0.7]]))
    tensor([ True, False])
"""

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..data import as_float, first_index, in_column_order, is_eager, name_row, widen
from ..maths import quadratic, slack

__all__ = ["ellipsoid", "open_ball", "open_ellipsoid", "sphere"]

# Unit vectors typed to three or four decimals pass, and rows that were never normalised do not.
_RADIUS_TOLERANCE = 1e-3


class _Support(Constraint):
    """A set defined by y'By, where ``B=None`` stands for the identity."""

    event_dim = 1
    # For error messages: the set in words, and the remedy for a row outside it. Each is without B, then with.
    _words: tuple[str, str]
    _remedies: tuple[str, str]

    def __init__(self, B: Tensor | None = None) -> None:
        if not isinstance(B, Tensor | None):
            B = in_column_order(B, None, "B", axes=2)
        if B is not None:
            B = as_float(B, "B")
            if is_eager() and (B.dim() < 2 or B.shape[-1] != B.shape[-2]):
                raise ValueError(f"B must have shape (..., n, n), not {tuple(B.shape)}.")
        self.B = B
        super().__init__()

    def _radius(self, value: Tensor) -> Tensor:
        """sqrt(y'By). With a B the terms of that sum can cancel, so it is taken in float64."""
        if self.B is None:
            return torch.linalg.vector_norm(
                value.detach().to(torch.promote_types(value.dtype, torch.float32)), dim=-1
            )
        return quadratic(widen(value.detach()), widen(self.B.detach())).sqrt()

    def require(self, value: Tensor, name: str, row: str = "row") -> None:
        """Raise a ``ValueError`` that names the first row of ``value`` outside this set."""
        outside = ~self.check(value)
        if not outside.any():
            return
        index = first_index(outside)
        point = value.detach().expand(*outside.shape, -1)[index]
        radius = float(self._radius(value)[index])
        has_B = self.B is not None
        remedy = self._remedies[has_B]
        if not point.isfinite().all():
            fault = "holds NaN or infinity"
            remedy = "Drop it, or mask it and pass validate_args=False."
        elif not point.any():
            fault = "is all zeros, so it has no direction and pn.normalize cannot give it one"
            remedy = "Drop it, or use a family with c > 0."
        else:
            fault = f"has radius {radius:.6g}, which differs from 1 by {abs(radius - 1):.3g}"
        raise ValueError(
            f"{name_row(name, index, row)} is not in the support, {self._words[has_B]}: it {fault} "
            f"({int(outside.sum())} of {outside.numel()} are outside). {remedy}"
        )


class ellipsoid(_Support):
    """The ellipsoid y'By = 1, for a symmetric positive definite ``B`` of shape ``(..., n, n)``."""

    _words = ("the unit sphere", "the ellipsoid y'By = 1")
    _remedies = ("Scale the rows with pn.normalize(x).", "Scale the rows with pn.normalize(x, B).")

    def check(self, value: Tensor) -> Tensor:
        """Whether each row's radius is 1, to within the tolerance."""
        if value.is_floating_point():
            rounding = 2 * torch.finfo(value.dtype).eps
        else:
            rounding = 0
        return (self._radius(value) - 1).abs() <= max(_RADIUS_TOLERANCE, rounding)

    def __repr__(self) -> str:
        if self.B is None:
            return "Sphere()"
        return f"Ellipsoid(B of shape {tuple(self.B.shape)})"


class open_ellipsoid(_Support):
    """The open set y'By < 1, for a symmetric positive definite ``B`` of shape ``(..., n, n)``."""

    _words = ("the open unit ball", "the inside of the ellipsoid y'By = 1")
    _remedies = (
        "Map raw rows inside with pn.normalize(x, c=c); for unit vectors use ProjectedNormal.",
        "Map raw rows inside with pn.normalize(x, B, c); if B is being inferred, declare it with pn.enclose.",
    )

    def check(self, value: Tensor) -> Tensor:
        """Whether each row lies strictly inside."""
        return slack(value.detach(), self.B) > 0

    def __repr__(self) -> str:
        if self.B is None:
            return "OpenBall()"
        return f"OpenEllipsoid(B of shape {tuple(self.B.shape)})"


sphere = ellipsoid()
open_ball = open_ellipsoid()
