"""What every part of a population has: priors by site name, and the names of the parameters that it saves."""

from collections.abc import Mapping
from typing import ClassVar, TypeAlias

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..recording import Recording

# Tensors by name: the values of latent sites, or the parameters that are computed from them.
Values: TypeAlias = dict[str, Tensor]
# For each parameter, the names of its own axes.
Axes: TypeAlias = Mapping[str, tuple[str, ...]]
# For each site, its default prior. None stands for one that needs the data's size, and is built when sampled.
PriorTable: TypeAlias = Mapping[str, dist.TorchDistribution | None]


def exact(number: float) -> Tensor:
    """A number in float64 on the CPU, whatever torch's defaults are."""
    return torch.tensor(number, dtype=torch.float64, device="cpu")


def normal(mean: float, sd: float) -> dist.Normal:
    """A normal prior for a part's table."""
    return dist.Normal(exact(mean), exact(sd))


class Part:
    """A piece of a population model.

    Attributes:
        priors: the default prior of each site that it may sample.
        saved: the parameters whose draws a posterior keeps, each with the names of its axes.
        conditioning: sites that many others follow along a ridge. A variational fit lets all depend on them.
        shrinking: sites that say whether an effect is there at all. They may have far to fall, so a
            variational fit moves them faster.
        held_at_mode: scales whose joint mode with their effects is degenerate, as it is in a funnel.
            A point estimate holds them at their start.
    """

    priors: ClassVar[PriorTable] = {}
    saved: ClassVar[Axes] = {}
    conditioning: tuple[str, ...] = ()
    shrinking: tuple[str, ...] = ()
    held_at_mode: tuple[str, ...] = ()

    def saved_for(self, recording: Recording) -> Axes:
        """Those of ``saved`` that a fit of this recording has. By default it has all."""
        return self.saved


class Priors:
    """The priors of a model's sites. A prior that the user gave takes the place of the part's default.

    Args:
        defaults: the parts' tables, merged.
        replaced: the user's priors.
        like: a tensor with the dtype and the device that values are to have.
    """

    def __init__(
        self, defaults: PriorTable, replaced: Mapping[str, dist.TorchDistribution], like: Tensor
    ) -> None:
        self._defaults = defaults
        self._replaced = replaced
        self.zero = like.new_zeros(())

    def sample(
        self, name: str, *shape: int, shift: Tensor | None = None, stretch: Tensor | None = None
    ) -> Tensor:
        """Sample a site of this event shape.

        Args:
            shift: is added to the location of the default prior, which must be normal or Cauchy.
            stretch: multiplies its scale. Neither changes a prior that the user gave.
        """
        default = self._default(name)
        if type(default) in (dist.Normal, dist.Cauchy):
            # Copies, since a table that was made in inference mode cannot meet a gradient.
            loc = default.loc.to(self.zero, copy=True)
            scale = default.scale.to(self.zero, copy=True)
            if shift is not None:
                loc = loc + shift
            if stretch is not None:
                scale = scale * stretch
            default = type(default)(loc, scale)
        elif shift is not None or stretch is not None:
            raise ValueError(
                f"The prior of {name!r} is not normal or Cauchy, so it takes no shift or stretch."
            )
        return self._sample(name, default, shape, element_dim=0)

    def sample_correlation(self, name: str, default: dist.LKJCholesky) -> Tensor:
        """Sample the Cholesky factor of a correlation matrix."""
        return self._sample(name, default, (), element_dim=2)

    def _sample(
        self, name: str, default: dist.TorchDistribution, shape: tuple[int, ...], element_dim: int
    ) -> Tensor:
        """The sample statement, with the prior broadcast to ``shape`` elements of so many dimensions."""
        prior = self._replaced.get(name, default)
        missing = shape[: len(shape) - (prior.event_dim - element_dim)]
        if missing:
            try:  # NumPy's rule, since torch's takes a second to import.
                prior = prior.expand(np.broadcast_shapes(prior.batch_shape, missing)).to_event(len(missing))
            except ValueError:
                raise ValueError(
                    f"priors[{name!r}] has shape {tuple(prior.shape())}, which does not broadcast to {shape}."
                ) from None
        return pyro.sample(name, prior).to(self.zero)

    def _default(self, name: str) -> dist.TorchDistribution:
        """The prior in the parts' tables."""
        default = self._defaults.get(name)
        if default is None:
            raise ValueError(f"The site {name!r} has no prior. Add one to the priors of its part.")
        return default

    def mean_and_sd(self, name: str) -> tuple[float, float]:
        """The mean and standard deviation of a site's prior, averaged over its elements, for a start.

        The default's stand in where the user's prior has none.
        """
        prior = self._replaced.get(name)
        if prior is not None and _has_moments(prior):
            return float(prior.mean.mean()), float(prior.stddev.mean())
        default = self._default(name)
        return float(default.mean), float(default.stddev)

    def mean(self, name: str) -> float:
        """The first of ``mean_and_sd``."""
        return self.mean_and_sd(name)[0]

    def is_replaced(self, name: str) -> bool:
        """Whether the user gave this site a prior."""
        return name in self._replaced


def _has_moments(prior: dist.TorchDistribution) -> bool:
    """Whether a distribution has a finite mean, and a finite standard deviation above 0."""
    try:
        return bool((prior.mean.isfinite() & prior.stddev.isfinite() & (prior.stddev > 0)).all())
    except NotImplementedError:
        return False
