"""Maps from unconstrained vectors onto the four supports, registered with torch."""

import torch
from pyro.distributions import is_validation_enabled
from torch import Tensor
from torch.distributions import Transform, biject_to, transform_to
from torch.distributions.constraints import real_vector

from ..data import is_eager
from ..maths import from_interior, quadratic, to_interior, to_surface, without_autocast
from .constraints import ellipsoid, open_ellipsoid


class _OntoSupport(Transform):
    """A map from real vectors onto one of the supports. Two are equal if their B is."""

    domain = real_vector

    def __init__(self, support: ellipsoid | open_ellipsoid, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self.codomain = support
        self._support = support

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return False
        mine = self._support.B
        theirs = other._support.B
        return mine is theirs or (mine is not None and theirs is not None and torch.equal(mine, theirs))

    def with_cache(self, cache_size: int = 1) -> "_OntoSupport":
        """The same map, which remembers its last input and output."""
        return type(self)(self._support, cache_size)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        """The shape of the result, which broadcasts the input against the batch of B."""
        B = self._support.B
        if B is None:
            return torch.Size(shape)
        return torch.broadcast_shapes(shape, B.shape[:-1])

    inverse_shape = forward_shape


class SurfaceTransform(_OntoSupport):
    """y = x / sqrt(x'Bx). It is many-to-one, and a point of the surface is its own preimage."""

    def _call(self, x: Tensor) -> Tensor:
        """Scale x onto the surface."""
        with without_autocast(x):
            return to_surface(x, self._support.B)

    def _inverse(self, y: Tensor) -> Tensor:
        """A copy of y, which is one of the points that map to it."""
        return y.expand(self.inverse_shape(y.shape)).clone()  # A parameter made from it is trained in place.


class InteriorTransform(_OntoSupport):
    """The bijection y = x / sqrt(x'Bx + 1)."""

    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        """Map x inside the ellipsoid."""
        with without_autocast(x):
            return to_interior(x, self._support.B, 1.0)

    def _inverse(self, y: Tensor) -> Tensor:
        """x = y / sqrt(1 − y'By)."""
        if is_validation_enabled() and is_eager():  # A row outside has no preimage. A NaN row stays NaN.
            self._support.require(y.nan_to_num(0.0), "the value to unconstrain")
        return from_interior(y, self._support.B, 1.0)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """log |det dy/dx| = −(n/2 + 1) log(1 + x'Bx)."""
        with without_autocast(x):
            return -(x.shape[-1] / 2 + 1) * quadratic(x, self._support.B).log1p()


def _no_bijection(support: ellipsoid) -> Transform:
    """What ``biject_to`` does for a surface: raise an error that says what to use instead."""
    # Not a NotImplementedError, which Pyro would answer by recommending its own isotropic reparameteriser.
    raise ValueError(
        f"No bijection maps real vectors onto {support}, so NUTS and Pyro's autoguides cannot take a latent "
        "site on it as it is. Wrap the model as pn.reparam(model), which applies pn.ProjectedNormalReparam, "
        "or use pn.SVIGuide or pn.MLEGuide."
    )


transform_to.register(ellipsoid, SurfaceTransform)
transform_to.register(open_ellipsoid, InteriorTransform)
biject_to.register(ellipsoid, _no_bijection)
biject_to.register(open_ellipsoid, InteriorTransform)
