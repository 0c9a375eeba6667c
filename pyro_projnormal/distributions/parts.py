"""What a projected normal is made of: the view of it that the other packages work with."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..data import call_outside_vmap, in_vmap, widen
from ..maths import (
    Covariance,
    divergence_from_uniform,
    from_interior,
    interior_log_density,
    surface_log_density,
    to_interior,
    to_surface,
    typical_radius,
    without_autocast,
)


class Parts(NamedTuple):
    """The parameters of y = x / sqrt(x'Bx + c), each in the shape it came in, not expanded over the batch.

    The order is that of the arguments of the functions in ``maths``, so ``taylor_mean(*parts)`` works.

    Attributes:
        loc: μ.
        covariance: Σ, in the form it was given in.
        B: None in a family where it is the identity.
        c: None in a family on a surface.
    """

    loc: Tensor
    covariance: Covariance
    B: Tensor | None
    c: Tensor | None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Parts":
        """Apply a cast, or ``detach``, to every tensor."""
        loc, covariance, B, c = self
        if B is not None:
            B = function(B)
        if c is not None:
            c = function(c)
        return Parts(function(loc), covariance.map(function), B, c)

    def widened(self) -> "Parts":
        """The same in float64, on every device that has it."""
        if self.loc.dtype == torch.float64:
            return self
        return self.map(widen)

    def log_density(self, y: Tensor, batch_dim: int) -> Tensor:
        """The log density at y. ``batch_dim`` is the most batch dimensions that y or any parameter has.

        Under ``vmap`` the mapped dimension is made one more of them, so that the written gradients serve.
        """
        loc, covariance, B, c = self
        if not in_vmap():
            if c is None:
                return surface_log_density(y, loc, covariance, B)
            return interior_log_density(y, loc, covariance, B, c)

        def on_plain_tensors(unwrap: Callable[[Tensor, int], Tensor]) -> Tensor:
            """The log density, with the mapped dimension of each tensor moved in front of its batch."""
            parts = Parts(
                unwrap(loc, batch_dim + 1),
                covariance.rebuild(lambda tensor, event_dim: unwrap(tensor, batch_dim + event_dim)),
                None,
                None,
            )
            if B is not None:
                parts = parts._replace(B=unwrap(B, batch_dim + 2))
            if c is not None:
                parts = parts._replace(c=unwrap(c, batch_dim))
            return parts.log_density(unwrap(y, batch_dim + 1), batch_dim + 1)

        return call_outside_vmap(on_plain_tensors, batch_dim)

    def divergence_from_uniform(self) -> Tensor:
        """KL(y ‖ uniform) on a surface, in float64."""
        loc, covariance, B, _ = self.widened()
        standardised = covariance.standardise(loc)
        if B is not None or standardised is None:
            # TraceMeanField_ELBO takes this error as its cue to estimate the divergence by sampling.
            raise NotImplementedError(
                "On a surface, the entropy and the KL divergence to the uniform are exact only for a "
                "ProjectedNormal with one scale a row: a number, or a tensor of shape (..., 1). "
                "Estimate it from -d.log_prob(d.rsample((1000,))).mean(0), which is the entropy."
            )
        return divergence_from_uniform(standardised)

    def from_noise(self, noise: Tensor) -> Tensor:
        """The y that standard normal noise, of shape ``(..., n)``, gives."""
        with without_autocast(noise):
            x = self.covariance.draw(noise, self.loc)
            if self.c is None:
                return to_surface(x, self.B)
            return to_interior(x, self.B, self.c)

    def to_noise(self, y: Tensor) -> Tensor:
        """Noise that gives y. On a surface a whole ray does, and this is a typical point of it."""
        y = y.to(self.loc.dtype)
        with without_autocast(y):
            if self.c is None:
                x = y * typical_radius(y, self.loc, self.covariance).unsqueeze(-1)
            else:
                x = from_interior(y, self.B, self.c)
            (noise,), _ = self.covariance.whiten(x - self.loc)
            return noise
