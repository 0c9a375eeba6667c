"""The distribution under test, in the one form that the check needs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily

from ...distributions import Parts, ProjectedNormalBase, parts_of
from ...maths import dot, sector_mass, to_interior, to_surface

# The cdf's quadrature holds over a kilobyte for each row, so it takes this many at a time.
_CHUNK_ROWS = 1024
# Rows with laws of their own are each cut opposite their centre. Cuts at nearly flat laws would point
# anywhere, and scatter a cluster that the model lacks. So centres shorter than this are pulled one way.
_COMMON_PULL = 0.25


class Law(NamedTuple):
    """A mixture of projected normals in float64, which is the same for all rows or differs between them.

    float32 would not do: it cannot score concentrated rows, and its errors differ between rows and draws.

    Attributes:
        parts: the parameters. Any batch dimensions that one has end with the components.
        logits: the log proportions, of shape ``(components,)`` or ``(rows, components)``.
    """

    parts: Parts
    logits: Tensor

    @staticmethod
    def of(distribution: Distribution) -> "Law":
        """A projected normal is a mixture of one."""
        if isinstance(distribution, MixtureSameFamily):
            family = distribution.component_distribution
        else:
            family = distribution
        if not isinstance(family, ProjectedNormalBase):
            raise ValueError(
                "fit must be a Fit, a mixture or a projected normal distribution, not "
                f"{type(family).__name__}. For a regression, pass fit.distribution(fit.table) and "
                "fit.directions, with its weights if it has any."
            )
        parts = parts_of(family).map(Tensor.detach).widened()
        if isinstance(distribution, MixtureSameFamily):
            logits = distribution.mixture_distribution.logits.detach().to(parts.loc).log_softmax(-1)
        else:
            logits = parts.loc.new_zeros(1)
            parts = _rebuild(parts, _with_one_component)
        return Law(parts, logits.expand(*distribution.batch_shape, -1))

    @property
    def by_row(self) -> bool:
        """Whether each row has a law of its own."""
        return self.logits.dim() > 1

    @property
    def on_a_curve(self) -> bool:
        """Whether y is on a circle or an ellipse, so that its angle says everything."""
        return self.parts.loc.shape[-1] == 2 and self.parts.c is None

    def take(self, index: Tensor) -> "Law":
        """The laws of these rows, or of these groups."""
        if not self.by_row:
            return self

        def of_these_rows(parameter: Tensor, event_dims: int) -> Tensor:
            """Index a parameter that differs between the rows."""
            if parameter.dim() == event_dims + 2 and len(parameter) > 1:
                return parameter[index]
            return parameter

        parts = _rebuild(self.parts, of_these_rows)
        return Law(parts, self.logits[index])

    def project(self, rows: Tensor) -> Tensor:
        """Move rows that are within rounding of a surface onto it."""
        B = self.parts.B
        if B is not None and B.dim() > 2:
            B = B[..., 0, :, :]
        if self.parts.c is None:
            return to_surface(rows, B)
        return rows

    def sample(self, count: int) -> Tensor:
        """``count`` draws; or, with a law for each row, as many whole sets of rows as hold that many."""
        sets = -(-count // self.logits[..., 0].numel())
        loc = self.parts.loc
        shape = (sets, *self.logits.shape, loc.shape[-1])
        draws = self.parts.from_noise(torch.randn(shape, dtype=loc.dtype, device=loc.device))
        if shape[-2] == 1:
            return draws[..., 0, :]
        components = torch.distributions.Categorical(logits=self.logits).sample((sets,))
        return draws.take_along_dim(components[..., None, None], -2)[..., 0, :]

    def log_joint(self, y: Tensor) -> Tensor:
        """log p(y, component), with the components last."""
        return self.parts.log_density(y[..., None, :], y.dim()) + self.logits

    def centres(self) -> Tensor:
        """Roughly each component's E[y]. On a surface it shrinks to 0 as μ does, where μ points nowhere."""
        loc, covariance, B, c = self.parts
        if c is None:
            signal = dot(loc, loc)
            noise = covariance.products(loc)[1].sum(-1)
            centres = to_surface(loc + 1e-100, B) * (signal / (signal + noise)).sqrt()[..., None]
        else:
            centres = to_interior(loc, B, c)
        return centres.expand(*self.logits.shape, -1)

    def cdf(self, rows: Tensor) -> Tensor:
        """The mass from the angle opposite the largest component's μ, anticlockwise to each row."""
        chunks = torch.arange(len(rows), device=rows.device).split(_CHUNK_ROWS)
        return torch.cat([self.take(index)._cdf(rows[index]) for index in chunks])

    def _cdf(self, rows: Tensor) -> Tensor:
        """``cdf``, for a few rows."""
        largest = self.centres().take_along_dim(self.logits.argmax(-1)[..., None, None], -2)
        if self.by_row:
            largest = largest + largest.new_tensor([_COMMON_PULL, 0.0])
        start = torch.atan2(-largest[..., 1], -largest[..., 0])
        if not self.parts.loc.any():  # The density is then least along the minor axis of Σ.
            matrix = self.parts.covariance.dense().expand(*self.logits.shape, 2, 2)[..., :1, :, :]
            major = torch.atan2(2 * matrix[..., 0, 1], matrix[..., 0, 0] - matrix[..., 1, 1]) / 2
            start = major + torch.pi / 2
        width = (torch.atan2(rows[:, 1:], rows[:, :1]) - start).remainder(2 * torch.pi)
        masses = sector_mass(self.parts.loc, self.parts.covariance.cholesky(), start, width)
        return (masses * self.logits.exp()).sum(-1)


def _with_one_component(parameter: Tensor, event_dims: int) -> Tensor:
    """A batched parameter, with a last batch dimension of size 1 for the components."""
    if parameter.dim() > event_dims:
        return parameter.unsqueeze(-1 - event_dims)
    return parameter


def _rebuild(parts: Parts, function: Callable[[Tensor, int], Tensor]) -> Parts:
    """Replace each tensor by ``function(tensor, its number of event dimensions)``."""
    loc, covariance, B, c = parts
    if B is not None:
        B = function(B, 2)
    if c is not None:
        c = function(c, 0)
    return Parts(function(loc, 1), covariance.rebuild(function), B, c)
