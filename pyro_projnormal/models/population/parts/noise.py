"""The noise of a population: the covariance D + WW' of the drive x from trial to trial."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger, init_to_median
from torch import Tensor

from ....maths import seeded_torch
from .part import Part, Priors, PriorTable, Values, normal
from .rough import RoughFit, centred

# What every noise gives, with the names of the axes.
COVARIANCE_AXES = {"cov_diag": ("neuron",), "cov_factor": ("neuron", "factor")}
# For counts, the expected log of the root mean of D, less a quarter of the log count. With five spikes a
# trial it gives a Fano factor of about 2.
_LOG_NOISE_SCALE = -1.0


class PopulationNoise(Part):
    """The base of a noise part of one's own, for ``PopulationModel(noise=...)``.

    A subclass sets ``priors``, and writes ``sample``. The posterior keeps the draws of ``cov_diag`` and
    ``cov_factor``, and of any other parameter that is named in ``saved``. Its file opens without the class.

    Attributes:
        priors: a default distribution for each site. ``PopulationModel(priors=...)`` replaces them by name.
        saved: the other parameters that ``sample`` returns, each with a name for each of its axes.

    Example:
        >>> class EqualNoise(pn.PopulationNoise):
        ...     priors = {"log_shared": dist.Normal(-1.0, 1.0)}
        ...
        ...     def sample(self, priors, responses):
        ...         ones = responses.new_ones(responses.shape[-1])
        ...         shared = priors.sample("log_shared", 1, 1).exp()
        ...         return {"cov_diag": ones, "cov_factor": shared * ones.unsqueeze(-1)}
        >>> model = pn.PopulationModel(noise=EqualNoise())
    """

    def sample(self, priors: Priors, responses: Tensor) -> Values:
        """Sample ``cov_diag``, which is D, and ``cov_factor``, which is W, as neurons x factors.

        Args:
            priors: ``priors.sample(name, *shape)`` samples a site of that shape.
            responses: trials x neurons or, for counts, one row that holds each neuron's mean count.
        """
        raise NotImplementedError(f"{type(self).__name__} must define sample(self, priors, responses).")

    def start(self, rough: RoughFit) -> Values:
        """Values of the sites to start a fit from. Any that is left out starts in the middle of its prior.

        ``rough.cov_diag`` and ``rough.cov_factor`` are estimates of D and W, from a factor analysis.

        By default each site starts at the median of a few draws from its prior. That is near the middle but
        not at it, since loadings that are all exactly 0 have no gradient.
        """
        with poutine.block(), seeded_torch(0):
            program = poutine.trace(InitMessenger(init_to_median)(self.sample))
            trace: Any = program.get_trace(rough.priors, rough.reference)
        return {name: site["value"] for name, site in trace.iter_stochastic_nodes() if name in self.priors}

    def sample_given_pool(self, priors: Priors, parameters: Mapping[str, Tensor]) -> Values:
        """Parameters to replace once the other parts have been sampled. Most noises have none."""
        return {}


class FactorNoise(PopulationNoise):
    """Private noise, and ``rank`` factors with free loadings. D has a mean of 1, which sets the unit of x.

    Args:
        floor: the least that an entry of D can be, over their mean.
    """

    priors: ClassVar[PriorTable] = {
        "log_noise": normal(0, 1),
        "log_factor_scale": normal(-1, 1),
        "loadings": normal(0, 1),
    }

    def __init__(self, rank: int, floor: float) -> None:
        self.rank = rank
        self.floor = floor

    def sample(self, priors: Priors, responses: Tensor) -> Values:
        """Sample D, and W in units of each neuron's private standard deviation."""
        variance = self._relative_variance(priors.sample("log_noise", responses.shape[-1]))
        return {"cov_diag": variance, "cov_factor": self._sample_factor(priors, variance.sqrt())}

    def _relative_variance(self, log_noise: Tensor) -> Tensor:
        """Variances that have a mean of 1, and are all above the floor."""
        return self.floor + (1 - self.floor) * log_noise.shape[-1] * log_noise.softmax(-1)

    def _sample_factor(self, priors: Priors, unit: Tensor) -> Tensor:
        """Sample W, with a unit for each neuron's loadings. At rank 0 it is one column of zeros."""
        n = unit.shape[-1]
        if not self.rank:
            return priors.zero.new_zeros(n, 1)
        size = priors.sample("log_factor_scale", self.rank).exp()
        loadings = priors.sample("loadings", n, self.rank)
        return unit.unsqueeze(-1) * loadings * size.unsqueeze(-2)

    def start(self, rough: RoughFit) -> Values:
        """The sites that give the rough D and W."""
        log_noise = centred((rough.cov_diag - self.floor).log())
        return {"log_noise": log_noise} | self._start_factor(rough.cov_factor, rough.cov_diag.sqrt())

    def _start_factor(self, factor: Tensor, unit: Tensor) -> Values:
        """The sites from which ``_sample_factor`` gives this W."""
        if not self.rank:
            return {}
        loadings = factor / unit.unsqueeze(-1)
        size = loadings.square().mean(0).sqrt().clamp(min=0.05)
        return {"log_factor_scale": size.log(), "loadings": loadings / size}


class CountNoise(FactorNoise):
    """Factor noise for counts, where x is in units of √count. Its size follows each neuron's mean count."""

    priors: ClassVar[PriorTable] = {
        **FactorNoise.priors,
        "noise_exponent": normal(0.5, 0.3),  # The power of the mean count that a neuron's variance follows.
        "log_noise_scale": normal(_LOG_NOISE_SCALE, 1),
    }

    def sample(self, priors: Priors, responses: Tensor) -> Values:
        """Sample D and W. Counting noise hides much of D, so W takes its unit from the mean counts."""
        rate = responses[0]
        exponent = priors.sample("noise_exponent").unsqueeze(-1)
        trend = exponent * centred(rate.log())
        log_noise = priors.sample("log_noise", len(rate), shift=trend, stretch=self._sample_spread(priors))
        log_scale = priors.sample("log_noise_scale", shift=rate.log().mean() / 4)
        return {
            "cov_diag": self._relative_variance(log_noise) * (2 * log_scale).exp().unsqueeze(-1),
            "cov_factor": self._sample_factor(priors, _loading_unit(rate, exponent)),
        }

    def _sample_spread(self, priors: Priors) -> Tensor | None:
        """A factor on the standard deviation of ``log_noise``, or None for 1."""
        return None

    def start(self, rough: RoughFit) -> Values:
        """The sites that give the rough D and W."""
        return self._start_at(rough, rough.cov_factor)

    def _start_at(self, rough: RoughFit, factor: Tensor) -> Values:
        """The sites that give the rough D, and this W."""
        unit = _loading_unit(rough.recording.rate, rough.priors.mean("noise_exponent"))
        return {
            "log_noise": centred(rough.cov_diag.log()),
            "log_noise_scale": rough.cov_diag.mean().log() / 2,
            **self._start_factor(factor, unit),
        }


def _loading_unit(rate: Tensor, exponent: Tensor | float) -> Tensor:
    """Each neuron's private standard deviation, where its default priors are centred."""
    log_rate = rate.log()
    log_scale = _LOG_NOISE_SCALE + log_rate.mean() / 4
    return (log_scale + exponent * centred(log_rate) / 2).exp()


class SpikeNoise(CountNoise):
    """Count noise in which a few neurons may be bursty, and all may share one common input.

    Without that input only the gain could correlate all the neurons by one parameter, and would take it all.
    """

    priors: ClassVar[PriorTable] = {
        **CountNoise.priors,
        "log_factor_scale": normal(-2.5, 2),  # There may be no shared noise at all.
        "log_noise_spread": normal(-0.5, 1),
        "log_common_input": normal(-4, 2),  # Less a quarter of the log count, like log_noise_scale.
    }
    conditioning = ("log_factor_scale", "log_common_input")
    shrinking = ("log_factor_scale", "log_common_input", "log_noise_spread")
    held_at_mode = ("log_noise_spread",)

    def _sample_spread(self, priors: Priors) -> Tensor:
        """Sample how far the neurons' private variances spread about their trend."""
        return priors.sample("log_noise_spread").exp().unsqueeze(-1)

    def sample_given_pool(self, priors: Priors, parameters: Mapping[str, Tensor]) -> Values:
        """Sample the common input, and add it to the first column of W."""
        if not self.rank:
            return {}
        factor = parameters["cov_factor"]
        log_size = priors.sample("log_common_input", shift=parameters["typical_rate"].log().mean() / 4)
        common = log_size.exp() / parameters["typical_c"]
        return {
            "cov_factor": factor + torch.nn.functional.pad(common[..., None, None], (0, factor.shape[-1] - 1))
        }

    def start(self, rough: RoughFit) -> Values:
        """Rotate the factors so that only the first has a mean before the pool, and call that mean common."""
        spread = {"log_noise_spread": rough.priors.zero + rough.priors.mean("log_noise_spread")}
        if not self.rank:
            return super().start(rough) | spread
        rate = rough.recording.rate
        factor = factor_before_pool(rough.cov_factor, rate, rough.typical_c)
        rotation, triangle = torch.linalg.qr(factor.mean(0).unsqueeze(-1), mode="complete")
        factor = factor @ rotation
        if triangle[0, 0] < 0:
            factor = -factor
        common = (rough.typical_c * triangle[0, 0].abs()).clamp(min=0.02)
        rest = factor_before_pool(factor - factor.mean(0), rate, 1 / rough.typical_c)
        return self._start_at(rough, rest) | spread | {"log_common_input": common.log()}


def noise_power(parameters: Mapping[str, Tensor]) -> Tensor:
    """The trace of D + WW'."""
    return parameters["cov_diag"].sum(-1) + parameters["cov_factor"].square().sum((-2, -1))


def factor_before_pool(factor: Tensor, rate: Tensor, c: Tensor) -> Tensor:
    """The W that a pool turns into this one: along the mean drive, the pool shrinks it by c.

    The data pin down the shared noise after the pool. With the prior on W before it, the two would form a
    ridge, across which a variational fit makes the pool's interval far too narrow.
    """
    direction = (rate / rate.sum()).sqrt().unsqueeze(-1)
    return factor + (1 / c - 1)[..., None, None] * direction * (direction * factor).sum(-2, keepdim=True)
