"""A population's parts, composed: the order in which they are sampled and started."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .laws import BY_DRIVE
from .parts import (
    COVARIANCE_AXES,
    Axes,
    Drive,
    Family,
    Observation,
    Pool,
    PopulationNoise,
    Priors,
    RoughFit,
    Values,
    classes_of,
    per_contrast,
)
from .recording import Recording


@dataclass(frozen=True)
class Circuit:
    """y = x / sqrt(x'Bx + c). The drive is the mean of x, the noise its covariance, and the pool B and c.

    Attributes:
        replaced: the priors that the user gave, by site name.
        hooks: a subclass's methods by name, which are called in place of the parts' own.
    """

    drive: Drive
    noise: PopulationNoise
    pool: Pool
    observation: Observation
    replaced: Mapping[str, dist.TorchDistribution] = field(default_factory=dict)
    hooks: Mapping[str, Callable] = field(default_factory=dict)

    @classmethod
    def of_draws(cls, family: Family, draws: Values) -> "Circuit":
        """A family's parts for reading its draws, which do not depend on how the model was set up."""
        classes = classes_of(family)
        observation = classes.observation(family, has_factors=bool(draws["cov_factor"].any()))
        return cls(classes.drive(noncentred=False), PopulationNoise(), classes.pool(None, True), observation)

    @property
    def parts(self) -> tuple[Drive, PopulationNoise, Observation, Pool]:
        """The four parts. The pool is last, as its sites go last in a variational fit."""
        return self.drive, self.noise, self.observation, self.pool

    def priors(self, like: Tensor) -> Priors:
        """The priors of all the parts, for values with this tensor's dtype and device."""
        defaults = {name: prior for part in self.parts for name, prior in part.priors.items()}
        return Priors(defaults, self.replaced, like)

    def saved(self, recording: Recording) -> Axes:
        """The parameters that a posterior keeps, each with the names of its axes."""
        axes = dict(COVARIANCE_AXES)
        for part in self.parts:
            axes |= part.saved_for(recording)
        return axes

    def sample(self, recording: Recording, dtype: torch.dtype) -> Values:
        """Sample the parameters, and record each as a deterministic site."""
        reference = self.observation.reference(recording).to(dtype)
        priors = self.priors(reference)
        sample_noise = self.hooks.get("noise", partial(self.noise.sample, priors))
        sample_conditions = self.hooks.get("drive", partial(self.drive.sample_conditions, priors))
        sample_curves = self.hooks.get("curves", partial(self.drive.sample_curves, priors))
        sample_denominator = self.hooks.get("denominator", partial(self.pool.sample_denominator, priors))

        parameters = dict(sample_noise(reference))
        given = parameters | self.observation.known_to_drive(reference)
        spectrum = self.drive.sample_spectrum(priors, recording)
        if spectrum is None:
            parameters["loc"] = sample_conditions(len(recording.conditions), given)
        else:
            parameters["loc_weights"] = sample_curves(per_contrast(spectrum, recording), given)
        parameters |= sample_denominator(reference)
        if recording.contrast_axes:
            parameters |= self.drive.sample_contrast(
                priors, recording, parameters, self.pool.sample_fraction(priors)
            )
        parameters |= self.pool.sample_given_drives(priors, recording, parameters)
        parameters |= self.observation.sample(priors, recording, parameters, spectrum)
        parameters |= self.noise.sample_given_pool(priors, parameters)
        parameters |= self.drive.sample_covariates(priors, recording, parameters)

        for name, axes in self.saved(recording).items():
            _record(name, parameters[name], len(axes))
        return parameters

    def start(self, recording: Recording, rank: int, noise_floor: float) -> Values:
        """Values of the sites to start a fit from. Those left out start in the middle of their priors.

        The trials are turned into rough values of x. Their regression on the stimuli gives the drives, and
        its residuals give the noise, by a factor analysis of this rank.
        """
        rough = RoughFit(recording, self.observation.reference(recording), self.priors(recording.responses))
        self.observation.estimate_x(rough)
        self.pool.invert(rough)
        self.drive.regress(rough, self.pool.saturation_sites)
        self.observation.estimate_noise(rough, rank, noise_floor)
        return rough.sites | self.noise.start(rough) | self.drive.start(rough) | self.pool.start(rough)


def _record(name: str, value: Tensor, event_dim: int) -> None:
    """Make a parameter a deterministic site. An axis of conditions or functions is a plate."""
    if name not in BY_DRIVE:
        pyro.deterministic(name, value, event_dim=event_dim)
        return
    with pyro.plate(f"{name}_rows", value.shape[-event_dim], dim=-1):
        pyro.deterministic(name, value, event_dim=event_dim - 1)
