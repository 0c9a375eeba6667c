"""From a population's parameters and a design to the law of its responses.

Parameters come by name. Those in ``BY_DRIVE`` have an axis of conditions or functions. The others have an
axis of size 1 in its place, if they have any batch dimension, so that they broadcast against the trials.

x has the mean ``loc``, the drive, and the covariance D + WW': D is ``cov_diag``, and W ``cov_factor``.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import widen
from ...distributions import ProjectedNormalMultinomial, ProjectedNormalPoisson, Quadrature
from ...maths import diagonal, dot, identity, matvec, radial, share_covariance, share_mean, share_moments
from .tuning import TrialDesign

Parameters: TypeAlias = Mapping[str, Tensor]

# The parameters whose first axis runs over the conditions, or over functions of the stimulus.
BY_DRIVE = ("loc", "loc_weights", "log_gain", "noise_weights")
# The noise follows a power of the squared drive plus this share of the neuron's rate, so it never vanishes.
_DRIVE_FLOOR = 0.1
# At a new stimulus a smooth curve can pass the most that the pool lets through. The constant stops here.
_LEAST_C = 1e-4


def at_stimuli(stimulus: Tensor, values: Tensor) -> Tensor:
    """Values of shape ``(..., conditions or functions, n)`` at each row of ``TrialDesign.stimulus``."""
    if not stimulus.is_floating_point():
        return values.index_select(-2, stimulus)
    return stimulus[:, : values.shape[-2]].to(values.dtype) @ values


def drive_weights(parameters: Parameters) -> Tensor:
    """The drive of each condition or, with tuning, the weight of each function in it."""
    if "loc" in parameters:
        return parameters["loc"]
    return parameters["loc_weights"]


def drive_at(parameters: Parameters, design: TrialDesign) -> Tensor:
    """``loc`` at each row. With contrast columns c it is

        baseline + Σ φ(c) (1 + Σ_q bend_q sin(qπ rank of c)) tuning

    φ rises from 0 to 1 as x / sqrt(1 − σ + σx²) does, while x goes from ``own_offset`` to 1. σ is
    ``own_saturation``. That is the very curve that a pool would give, so a pool cannot claim it by default.
    """
    weights = drive_weights(parameters)
    contrast = design.contrast.to(weights.dtype)
    columns = design.contrast.shape[1]
    if not columns:
        return at_stimuli(design.stimulus, weights)
    by_function = weights[..., 1:, :].unflatten(-2, (-1, columns)).flatten(-2)
    tuning = at_stimuli(design.stimulus, by_function).unflatten(-1, (columns, -1))
    saturation, offset = (parameters[name].unsqueeze(-1) for name in ("own_saturation", "own_offset"))
    floor = _saturate(offset, saturation)
    level = (_saturate(offset + (1 - offset) * contrast, saturation) - floor) / (1 - floor)
    if "bends" in parameters:
        waves = _phases(design, parameters["bends"].shape[-2]).sin().to(weights.dtype)
        tuning = tuning * (1 + torch.einsum("...jq,...jqn->...jn", waves, parameters["bends"]))
    return weights[..., :1, :] + (level.unsqueeze(-1) * tuning).sum(-2)


def _saturate(x: Tensor, saturation: Tensor) -> Tensor:
    """x / sqrt(1 − σ + σx²), which passes through 0 and 1, and is straight at σ = 0."""
    return x * (1 - saturation + saturation * x.square()).clamp(min=1e-12).rsqrt()


def _phases(design: TrialDesign, count: int) -> Tensor:
    """qπ times the rank of each contrast, for q = 1 to ``count``, as rows x columns x count."""
    rank = design.contrast_rank
    return math.pi * rank.unsqueeze(-1) * torch.arange(1, count + 1, device=rank.device)


def visible_functions(design: TrialDesign) -> Tensor:
    """``TrialDesign.stimulus``, with all functions but the constant fading out as the contrast goes to 0."""
    if not design.contrast.shape[1]:
        return design.stimulus
    visibility = design.contrast.amax(-1, keepdim=True).clamp(0, 1).sqrt()
    return torch.cat([design.stimulus[:, :1], visibility * design.stimulus[:, 1:]], 1)


def noise_functions(design: TrialDesign, waves: int) -> Tensor:
    """The functions of the stimulus that the noise follows: waves in each contrast, then the basis."""
    functions = visible_functions(design)
    if not design.contrast.shape[1]:
        return functions
    return torch.cat([functions[:, :1], _phases(design, waves).cos().flatten(1), functions[:, 1:]], 1)


def noise_sizes(functions: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """The factors by which each row's stimulus multiplies the private variance, and the gain's variance.

    The link is a squared softplus, scaled to follow exp near 0. Under exp itself, weights with an uncertain
    scale would give the variances tails so heavy that one draw decides their mean.
    """
    return torch.nn.functional.softplus(at_stimuli(functions, weights), beta=math.log(2)).square().unbind(-1)


def constant_for(drive: Tensor, pool: Tensor, noise_power: Tensor) -> Tensor:
    """The c that brings the mean denominator to 1, for a drive that has already been normalised."""
    return (1 - pool * (dot(drive, drive) + noise_power)).clamp(min=_LEAST_C)


def normalised(drive: Tensor, pool: Tensor, noise_power: Tensor) -> tuple[Tensor, Tensor]:
    """A drive whose c is 1, rescaled so that its mean denominator is 1; and its c on that scale."""
    c = (1 - pool * noise_power) / (1 + pool * dot(drive, drive))
    return drive * c.sqrt().unsqueeze(-1), c


class PoissonLaw(NamedTuple):
    """The arguments of ``ProjectedNormalPoisson``, with x scaled so that the mean denominator is about 1."""

    loc: Tensor
    diag: Tensor
    factor: Tensor
    pool: Tensor
    c: Tensor
    gain_variance: Tensor
    exposure: Tensor

    @classmethod
    def of(cls, parameters: Parameters, design: TrialDesign, factor: Tensor) -> "PoissonLaw":
        """The law at each row.

        Before the pool, the variance of a neuron's noise is a power of its squared drive, and the private
        part has a size that the stimulus sets. Rescaling x by √c scales both the drive and the noise.
        """
        loc = drive_at(parameters, design)
        pool = parameters["pool"]
        power = parameters["noise_power"]
        design = design.to(loc)
        exposure = design.exposure
        # Without contrast the parameters give the normalised drive, which the counts pin down.
        if not design.contrast.shape[1]:
            c = constant_for(loc, pool, power)
            loc = loc * c.rsqrt().unsqueeze(-1)
        if design.covariates.shape[1]:
            loc = loc + torch.einsum("...k,...kn->...n", design.covariates, parameters["covariate_weights"])
            exposure = exposure * dot(design.covariates, parameters["covariate_gain"]).exp()
        loc, c = normalised(loc, pool, power)

        waves = 1
        if "bends" in parameters:
            waves += parameters["bends"].shape[-2]
        size, gain_size = noise_sizes(noise_functions(design, waves), parameters["noise_weights"])
        log_drive = ((loc.square() / parameters["typical_rate"] + _DRIVE_FLOOR) / (1 + _DRIVE_FLOOR)).log()
        private, shared = parameters["drive_exponents"].split(1, -1)
        log_c = (c / parameters["typical_c"]).log().unsqueeze(-1)
        growth = log_drive - log_c
        diag = parameters["cov_diag"] * size.unsqueeze(-1) * (log_c + private * growth).exp()
        if factor.shape[-1]:
            factor = factor * ((log_c + shared * growth) / 2).exp().unsqueeze(-1)
        return cls(loc, diag, factor, pool, c, parameters["gain_variance"] * gain_size, exposure)

    def distribution(self, quadrature: Quadrature = "fast") -> ProjectedNormalPoisson:
        """The distribution of the counts."""
        return ProjectedNormalPoisson(
            self.loc,
            cov_factor=self.factor,
            cov_diag=self.diag,
            pool=self.pool,
            c=self.c,
            gain_variance=self.gain_variance,
            exposure=self.exposure,
            validate_args=False,
            quadrature=quadrature,
        )

    def log_prob(self, counts: Tensor, quadrature: Quadrature, has_gaps: bool) -> Tensor:
        """The log probability of each trial's recorded counts."""
        return self.distribution(quadrature).log_prob(counts)

    def sample(self) -> Tensor:
        """One trial for each row of the parameters."""
        return self.distribution().sample()

    def moments(self, order: int) -> tuple[Tensor, ...]:
        """The mean of the counts and, by ``order``, their variance (1) or covariance (2)."""
        counts = self.distribution()
        if order == 0:
            return (counts.mean,)
        if order == 1:
            return counts.mean, counts.variance
        return counts.mean, counts.covariance_matrix

    def with_exposure(self, exposure: Tensor) -> "PoissonLaw":
        """The law of trials that last so many times as long."""
        return self._replace(exposure=self.exposure * exposure)

    def averaged(self, factor: Tensor, rest: Tensor) -> "PoissonLaw":
        """One law for each row, from draws x rows of them. Up to each row's scaling, E[WW'] is as given."""
        unscaled = (factor.square().sum(-1) + rest).clamp(min=1e-300)
        scale = (self.factor.square().sum(-1).mean(0) / unscaled).expand_as(self.loc[0])
        diag = self.diag.mean(0) + scale * rest + self.loc.var(0, correction=0)
        scalars = (part.expand_as(self.c).mean(0) for part in self[3:])
        return PoissonLaw(self.loc.mean(0), diag, scale.sqrt().unsqueeze(-1) * factor, *scalars)


class MultinomialLaw(NamedTuple):
    """A negative binomial total, shared out by a projected normal. The parameters broadcast.

    Attributes:
        loc, diag, factor: μ, the diagonal of D, and W.
        total: the mean of the total over all the neurons.
        dispersion: its variance is total + dispersion · total².
    """

    loc: Tensor
    diag: Tensor
    factor: Tensor
    total: Tensor
    dispersion: Tensor

    @classmethod
    def of(
        cls, loc: Tensor, diag: Tensor, factor: Tensor, log_gain: Tensor, dispersion: Tensor
    ) -> "MultinomialLaw":
        """The law whose mean total is exp(log_gain) E‖x‖²."""
        return cls(loc, diag, factor, log_gain.exp() * _mean_square(loc, diag, factor), dispersion)

    def pattern(self, total: Tensor, quadrature: Quadrature) -> ProjectedNormalMultinomial:
        """The law of the recorded counts, given their total."""
        return ProjectedNormalMultinomial(
            self.loc,
            total_count=total,
            cov_factor=self.factor,
            cov_diag=self.diag,
            validate_args=False,
            quadrature=quadrature,
        )

    def totals(self, recorded: Tensor | None = None) -> dist.NegativeBinomial:
        """The law of the total over the neurons that were ``recorded``, or over all.

        The recorded neurons take a share f of the whole, which varies with x. A negative binomial thinned by
        a fixed f is another, and the variance of f, to first order, adds to its dispersion.
        """
        mean = self.total
        dispersion = self.dispersion
        if recorded is not None:
            share, variance = self._share(recorded.to(mean.dtype))
            mean = mean * share
            dispersion = dispersion + (1 + dispersion) * variance / share.square()
        # The log gammas of a negative binomial cancel, so it needs float64.
        mean = widen(mean)
        dispersion = widen(dispersion)
        return dist.NegativeBinomial(1 / dispersion, logits=(mean * dispersion).log(), validate_args=False)

    def totals_of(self, counts: Tensor, has_gaps: bool) -> dist.NegativeBinomial:
        """The law of the total of each trial's recorded counts."""
        if has_gaps:
            return self.totals(~counts.isnan())
        return self.totals()

    def _share(self, recorded: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of x'Rx / x'x, for R = diag(recorded), expanded about their means."""
        loc, diag, factor = self[:3]
        power = loc.square() + diag + factor.square().sum(-1)
        whole = power.sum(-1)
        share = dot(recorded, power) / whole
        excess = (recorded - share.unsqueeze(-1)) / whole.unsqueeze(-1)
        private = diag * (4 * power - 2 * diag)
        along = matvec(factor.mT, excess * loc)
        across = (factor.mT * excess.unsqueeze(-2)) @ factor
        variance = dot(excess.square(), private) + 4 * dot(along, along) + 2 * across.square().sum((-2, -1))
        covariance = (
            dot(excess, private)
            + 4 * dot(along, matvec(factor.mT, loc))
            + 2 * (across * (factor.mT @ factor)).sum((-2, -1))
        )
        # The second-order term, applied to the odds so that the share stays within (0, 1].
        odds = (-covariance / whole / (share * (1 - share)).clamp(min=1e-12)).clamp(-1, 1).exp()
        return (share * odds / (1 - share + share * odds)).clamp(min=1e-12), variance

    def log_prob(self, counts: Tensor, quadrature: Quadrature, has_gaps: bool) -> Tensor:
        """The log probability of each trial's recorded counts."""
        total = counts.nansum(-1)
        return self.totals_of(counts, has_gaps).log_prob(widen(total)) + self.pattern(
            total, quadrature
        ).log_prob(counts)

    def sample(self) -> Tensor:
        """One trial for each row of the parameters."""
        return self.pattern(self.totals().sample(), "fast").sample()

    def moments(self, order: int) -> tuple[Tensor, ...]:
        """The mean of the counts and, by ``order``, their variance (1) or covariance (2)."""
        total = self.total.unsqueeze(-1)
        dispersion = self.dispersion.unsqueeze(-1)
        if order == 0:
            return (total * share_mean(*self[:3]),)
        weight = total.square() * (1 + dispersion)
        if order == 1:
            share, spread = share_moments(*self[:3])
            mean = total * share
            return mean, mean + weight * spread + dispersion * mean.square()
        share, spread = share_covariance(*self[:3])
        mean = total * share
        by_total = (dispersion * mean).unsqueeze(-1) * mean.unsqueeze(-2)
        return mean, mean.diag_embed() + weight.unsqueeze(-1) * spread + by_total

    def with_exposure(self, exposure: Tensor) -> "MultinomialLaw":
        """The same law, since this family's trials all have an exposure of 1."""
        return self

    def averaged(self, factor: Tensor, rest: Tensor) -> "MultinomialLaw":
        """One law for each row, from draws x rows of them. E[WW'] is factor factor' + diag(rest)."""
        weight = 1 / _mean_square(*self[:3])  # The scale of x in a draw means nothing.
        loc = self.loc * weight.sqrt().unsqueeze(-1)
        scale = weight.mean(0).unsqueeze(-1)
        total = self.total.mean(0)
        diag = weight.T @ self.diag[:, 0] / len(loc) + scale * rest + loc.var(0, correction=0)
        dispersion = ((1 + self.dispersion) * self.total.square()).mean(0) / total.square() - 1
        return MultinomialLaw(loc.mean(0), diag, scale.sqrt().unsqueeze(-1) * factor, total, dispersion)


CountLaw: TypeAlias = PoissonLaw | MultinomialLaw


def _mean_square(loc: Tensor, diag: Tensor, factor: Tensor) -> Tensor:
    """E‖x‖²."""
    return dot(loc, loc) + (diag.sum(-1) + factor.square().sum((-2, -1)))


def sphere_log_prob(parameters: Parameters, y: Tensor, squares: Tensor, stimulus: Tensor) -> Tensor:
    """``ProjectedNormal.log_prob`` of trials that share a covariance and a few drives, given their squares.

    It depends on a trial through y'Σ⁻¹y and y'Σ⁻¹μ alone. Both come from matrix products with the data, so
    neither it nor its gradient needs an array of trials x neurons, which is where the general density spends
    its time. In float64 the difference μ'Σ⁻¹μ − α² loses nothing that matters. For rows on an ellipsoid it
    differs from that family's density by a constant.
    """
    drives = drive_weights(parameters)
    diag = parameters["cov_diag"]
    factor = parameters["cov_factor"]
    (n, rank) = factor.shape
    inverse = diag.reciprocal()
    scaled = factor.T * inverse
    lower = torch.linalg.cholesky(identity(rank, diag) + scaled @ factor)
    shared = torch.linalg.solve_triangular(lower, scaled, upper=False)  # Σ⁻¹ = D⁻¹ − shared' shared
    solved = drives * inverse - (drives @ shared.T) @ shared
    by_factor, by_drive = (torch.cat([shared, solved]) @ y.T).split([rank, len(drives)])
    length = (inverse.unsqueeze(0) @ squares.T)[0] - by_factor.square().sum(0)
    if stimulus.is_floating_point():
        stimulus = stimulus[:, : len(drives)]
        cross = (by_drive * stimulus.T).sum(0)
        power = dot(stimulus @ (solved @ drives.T), stimulus)
    else:
        cross = by_drive.gather(0, stimulus.unsqueeze(0))[0]
        power = dot(solved, drives)[stimulus]
    alpha = cross * length.rsqrt()
    log_det = diag.log().sum() + 2 * diagonal(lower).log().sum()
    return radial(alpha, n).log_integral - (power - alpha.square() + n * length.log() + log_det) / 2
