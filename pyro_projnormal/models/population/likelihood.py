"""From a population's parameters and a design to the law of its responses.

Parameters come by name. Those in ``BY_DRIVE`` have an axis of conditions or functions. The others have an
axis of size 1 in its place, if they have any batch dimension, so that they broadcast against the trials.

x has the mean ``loc``, the drive, and the covariance D + WW': D is ``cov_diag``, and W ``cov_factor``.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import widen
from ...distributions import ProjectedNormalBase, ProjectedNormalMultinomial, ProjectedNormalPoisson
from ...maths import diagonal, dot, identity, matvec, radial, share_covariance, share_mean, share_moments
from .recording import Family, is_poisson
from .tuning import Design

Parameters: TypeAlias = Mapping[str, Tensor]

# The names of each parameter's own axes.
AXES = {
    "loc": ("condition", "neuron"),
    "loc_weights": ("function", "neuron"),
    "own_saturation": (),
    "own_offset": (),
    "bends": ("contrast", "bend", "neuron"),
    "cov_diag": ("neuron",),
    "cov_factor": ("neuron", "factor"),
    "B": ("neuron", "other_neuron"),
    "c": (),
    "log_gain": ("gain_function",),
    "total_dispersion": (),
    "pool": (),
    "typical_c": (),  # The mean c over the stimuli, where the mean denominator is 1.
    "noise_power": (),  # The trace of the covariance of x on that scale.
    "typical_rate": ("neuron",),  # Each neuron's mean count, at which its noise has the size D.
    "drive_exponents": ("private_shared",),
    "gain_variance": (),  # At a typical stimulus.
    "noise_weights": ("noise_function", "private_gain"),
    "covariate_weights": ("covariate", "neuron"),
    "covariate_gain": ("covariate",),
}
BY_DRIVE = ("loc", "loc_weights", "log_gain", "noise_weights")
# The noise follows a power of the squared drive plus this share of the neuron's rate, so it never vanishes.
_DRIVE_FLOOR = 0.1
# At a new stimulus a smooth curve can pass the most that the pool lets through. The constant stops here.
_LEAST_C = 1e-4


def at_stimuli(stimulus: Tensor, values: Tensor) -> Tensor:
    """Values of shape ``(..., conditions or functions, n)`` at each row of ``Design.stimulus``."""
    if not stimulus.is_floating_point():
        return values.index_select(-2, stimulus)
    return stimulus[:, : values.shape[-2]].to(values.dtype) @ values


def drive_at(parameters: Parameters, design: Design) -> Tensor:
    """``loc`` at each row. With contrast columns c it is

        baseline + Σ φ(c) (1 + Σ_q bend_q sin(qπ rank of c)) tuning

    φ rises from 0 to 1 as x / sqrt(1 − σ + σx²) does, while x goes from ``own_offset`` to 1. σ is
    ``own_saturation``. That is the very curve that a pool would give, so a pool cannot claim it by default.
    """
    weights = parameters["loc" if "loc" in parameters else "loc_weights"]
    contrast, columns = design.contrast.to(weights.dtype), design.contrast.shape[1]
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
    return x * (1 - saturation + saturation * x.square()).clamp(min=1e-12).rsqrt()


def _phases(design: Design, count: int) -> Tensor:
    """qπ times the rank of each contrast, for q = 1 to ``count``, as rows x columns x count."""
    rank = design.contrast_rank
    return math.pi * rank.unsqueeze(-1) * torch.arange(1, count + 1, device=rank.device)


def visible_functions(design: Design) -> Tensor:
    """``Design.stimulus``, with all functions but the constant fading out as the contrast goes to 0."""
    if not design.contrast.shape[1]:
        return design.stimulus
    visibility = design.contrast.amax(-1, keepdim=True).clamp(0, 1).sqrt()
    return torch.cat([design.stimulus[:, :1], visibility * design.stimulus[:, 1:]], 1)


def noise_functions(design: Design, waves: int) -> Tensor:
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
    def of(cls, parameters: Parameters, design: Design, factor: Tensor) -> "PoissonLaw":
        """The law at each row.

        Before the pool, the variance of a neuron's noise is a power of its squared drive, and the private
        part has a size that the stimulus sets. Rescaling x by √c scales both the drive and the noise.
        """
        loc, pool, power = drive_at(parameters, design), parameters["pool"], parameters["noise_power"]
        design, has_contrast = design.to(loc), bool(design.contrast.shape[1])
        exposure = design.exposure
        if not has_contrast:  # Then the parameters give the normalised drive, which the counts pin down.
            c = constant_for(loc, pool, power)
            loc = loc * c.rsqrt().unsqueeze(-1)
        if design.covariates.shape[1]:
            loc = loc + torch.einsum("...k,...kn->...n", design.covariates, parameters["covariate_weights"])
            exposure = exposure * dot(design.covariates, parameters["covariate_gain"]).exp()
        loc, c = normalised(loc, pool, power)

        waves = parameters["bends"].shape[-2] + 1 if "bends" in parameters else 1
        size, gain_size = noise_sizes(noise_functions(design, waves), parameters["noise_weights"])
        log_drive = ((loc.square() / parameters["typical_rate"] + _DRIVE_FLOOR) / (1 + _DRIVE_FLOOR)).log()
        private, shared = parameters["drive_exponents"].split(1, -1)
        log_c = (c / parameters["typical_c"]).log().unsqueeze(-1)
        growth = log_drive - log_c
        diag = parameters["cov_diag"] * size.unsqueeze(-1) * (log_c + private * growth).exp()
        if factor.shape[-1]:
            factor = factor * ((log_c + shared * growth) / 2).exp().unsqueeze(-1)
        return cls(loc, diag, factor, pool, c, parameters["gain_variance"] * gain_size, exposure)

    def distribution(self, fast: bool = True) -> ProjectedNormalPoisson:
        """With the fast quadrature, or the adaptive one."""
        return ProjectedNormalPoisson(
            self.loc,
            cov_factor=self.factor,
            cov_diag=self.diag,
            pool=self.pool,
            c=self.c,
            gain_variance=self.gain_variance,
            exposure=self.exposure,
            validate_args=False,
            quadrature="fast" if fast else "adaptive",
        )

    def log_prob(self, counts: Tensor, fast: bool, has_gaps: bool) -> Tensor:
        """The log probability of each trial's recorded counts."""
        return self.distribution(fast).log_prob(counts)

    def sample(self) -> Tensor:
        """One trial for each row of the parameters."""
        return self.distribution().sample()

    def moments(self, order: int) -> tuple[Tensor, ...]:
        """The mean of the counts and, by ``order``, their variance (1) or covariance (2)."""
        counts = self.distribution()
        if order == 0:
            return (counts.mean,)
        return counts.mean, counts.variance if order == 1 else counts.covariance_matrix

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

    def pattern(self, total: Tensor, fast: bool) -> ProjectedNormalMultinomial:
        """The law of the recorded counts, given their total."""
        return ProjectedNormalMultinomial(
            self.loc,
            total_count=total,
            cov_factor=self.factor,
            cov_diag=self.diag,
            validate_args=False,
            quadrature="fast" if fast else "adaptive",
        )

    def totals(self, recorded: Tensor | None = None) -> dist.NegativeBinomial:
        """The law of the total over the neurons that were ``recorded``, or over all.

        The recorded neurons take a share f of the whole, which varies with x. A negative binomial thinned by
        a fixed f is another, and the variance of f, to first order, adds to its dispersion.
        """
        mean, dispersion = self.total, self.dispersion
        if recorded is not None:
            share, variance = self._share(recorded.to(mean.dtype))
            mean, dispersion = mean * share, dispersion + (1 + dispersion) * variance / share.square()
        mean, dispersion = widen(mean), widen(dispersion)  # Its log gammas cancel.
        return dist.NegativeBinomial(1 / dispersion, logits=(mean * dispersion).log(), validate_args=False)

    def _share(self, recorded: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of x'Rx / x'x, for R = diag(recorded), expanded about their means."""
        loc, diag, factor = self[:3]
        power = loc.square() + diag + factor.square().sum(-1)
        whole = power.sum(-1)
        share = dot(recorded, power) / whole
        excess = (recorded - share.unsqueeze(-1)) / whole.unsqueeze(-1)
        private = diag * (4 * power - 2 * diag)
        along, across = matvec(factor.mT, excess * loc), (factor.mT * excess.unsqueeze(-2)) @ factor
        variance = dot(excess.square(), private) + 4 * dot(along, along) + 2 * across.square().sum((-2, -1))
        covariance = (
            dot(excess, private)
            + 4 * dot(along, matvec(factor.mT, loc))
            + 2 * (across * (factor.mT @ factor)).sum((-2, -1))
        )
        # The second-order term, applied to the odds so that the share stays within (0, 1].
        odds = (-covariance / whole / (share * (1 - share)).clamp(min=1e-12)).clamp(-1, 1).exp()
        return (share * odds / (1 - share + share * odds)).clamp(min=1e-12), variance

    def log_prob(self, counts: Tensor, fast: bool, has_gaps: bool) -> Tensor:
        """The log probability of each trial's recorded counts."""
        total, recorded = counts.nansum(-1), ~counts.isnan() if has_gaps else None
        return self.totals(recorded).log_prob(widen(total)) + self.pattern(total, fast).log_prob(counts)

    def sample(self) -> Tensor:
        """One trial for each row of the parameters."""
        return self.pattern(self.totals().sample(), fast=True).sample()

    def moments(self, order: int) -> tuple[Tensor, ...]:
        """The mean of the counts and, by ``order``, their variance (1) or covariance (2)."""
        total, dispersion = self.total.unsqueeze(-1), self.dispersion.unsqueeze(-1)
        if order == 0:
            return (total * share_mean(*self[:3]),)
        share, spread = (share_moments if order == 1 else share_covariance)(*self[:3])
        mean, weight = total * share, total.square() * (1 + dispersion)
        if order == 1:
            return mean, mean + weight * spread + dispersion * mean.square()
        by_total = (dispersion * mean).unsqueeze(-1) * mean.unsqueeze(-2)
        return mean, mean.diag_embed() + weight.unsqueeze(-1) * spread + by_total

    def averaged(self, factor: Tensor, rest: Tensor) -> "MultinomialLaw":
        """One law for each row, from draws x rows of them. E[WW'] is factor factor' + diag(rest)."""
        weight = 1 / _mean_square(*self[:3])  # The scale of x in a draw means nothing.
        loc = self.loc * weight.sqrt().unsqueeze(-1)
        scale, total = weight.mean(0).unsqueeze(-1), self.total.mean(0)
        diag = weight.T @ self.diag[:, 0] / len(loc) + scale * rest + loc.var(0, correction=0)
        dispersion = ((1 + self.dispersion) * self.total.square()).mean(0) / total.square() - 1
        return MultinomialLaw(loc.mean(0), diag, scale.sqrt().unsqueeze(-1) * factor, total, dispersion)


def _mean_square(loc: Tensor, diag: Tensor, factor: Tensor) -> Tensor:
    return dot(loc, loc) + (diag.sum(-1) + factor.square().sum((-2, -1)))


def count_law(
    family: Family, parameters: Parameters, design: Design, has_factors: bool
) -> PoissonLaw | MultinomialLaw:
    """The law of the counts at each row. The zeros that stand for W at rank 0 would slow the quadrature."""
    factor = parameters["cov_factor"] if has_factors else parameters["cov_factor"][..., :0]
    if is_poisson(family):
        return PoissonLaw.of(parameters, design, factor)
    gain = at_stimuli(visible_functions(design), parameters["log_gain"].unsqueeze(-1))[..., 0]
    loc = drive_at(parameters, design)
    return MultinomialLaw.of(loc, parameters["cov_diag"], factor, gain, parameters["total_dispersion"])


def density_law(
    family: Family, parameters: Parameters, loc: Tensor, validate: bool | None = False
) -> ProjectedNormalBase:
    """The law of the responses of a family that has a density."""
    assert issubclass(family, ProjectedNormalBase)
    shared = {name: value for name, value in parameters.items() if name in family.arg_constraints}
    return family(**shared | {"loc": loc}, validate_args=validate)  # type: ignore[arg-type]


class TrialLikelihood(NamedTuple):
    """The likelihood of rows of responses, each at its row of a design.

    Attributes:
        has_factors: False where W is the column of zeros that stands for rank 0.
        has_gaps: whether any count is NaN.
    """

    family: Family
    has_factors: bool
    has_gaps: bool

    def observe(self, parameters: Parameters, rows: Tensor, design: Design) -> Tensor:
        """The sample statements: ``responses``, and for the multinomial ``totals`` before it."""
        if issubclass(self.family, ProjectedNormalBase):
            density = density_law(self.family, parameters, drive_at(parameters, design), validate=None)
            return pyro.sample("responses", density, obs=rows)
        law = count_law(self.family, parameters, design, self.has_factors)
        if isinstance(law, PoissonLaw):
            return pyro.sample("responses", law.distribution(), obs=rows)
        total = pyro.sample(
            "totals", law.totals(~rows.isnan() if self.has_gaps else None), obs=rows.nansum(-1)
        )
        return pyro.sample("responses", law.pattern(total, fast=True), obs=rows)

    def log_prob(self, parameters: Parameters, rows: Tensor, *parts: Tensor) -> Tensor:
        """What ``observe`` scores, given the parts of the design."""
        design = Design(*parts)
        if issubclass(self.family, ProjectedNormalBase):
            return density_law(self.family, parameters, drive_at(parameters, design)).log_prob(rows)
        return count_law(self.family, parameters, design, self.has_factors).log_prob(
            rows, True, self.has_gaps
        )


def sphere_log_prob(parameters: Parameters, y: Tensor, squares: Tensor, stimulus: Tensor) -> Tensor:
    """``ProjectedNormal.log_prob`` of trials that share a covariance and a few drives, given their squares.

    It depends on a trial through y'Σ⁻¹y and y'Σ⁻¹μ alone. Both come from matrix products with the data, so
    neither it nor its gradient needs an array of trials x neurons, which is where the general density spends
    its time. In float64 the difference μ'Σ⁻¹μ − α² loses nothing that matters. For rows on an ellipsoid it
    differs from that family's density by a constant.
    """
    drives = parameters["loc" if "loc" in parameters else "loc_weights"]
    diag, factor = parameters["cov_diag"], parameters["cov_factor"]
    (n, rank), inverse = factor.shape, diag.reciprocal()
    scaled = factor.T * inverse
    lower = torch.linalg.cholesky(identity(rank, diag) + scaled @ factor)
    shared = torch.linalg.solve_triangular(lower, scaled, upper=False)  # Σ⁻¹ = D⁻¹ − shared' shared
    solved = drives * inverse - (drives @ shared.T) @ shared
    by_factor, by_drive = (torch.cat([shared, solved]) @ y.T).split([rank, len(drives)])
    length = (inverse.unsqueeze(0) @ squares.T)[0] - by_factor.square().sum(0)
    if stimulus.is_floating_point():
        stimulus = stimulus[:, : len(drives)]
        cross, power = (by_drive * stimulus.T).sum(0), dot(stimulus @ (solved @ drives.T), stimulus)
    else:
        cross, power = by_drive.gather(0, stimulus.unsqueeze(0))[0], dot(solved, drives)[stimulus]
    alpha = cross * length.rsqrt()
    log_det = diag.log().sum() + 2 * diagonal(lower).log().sum()
    return radial(alpha, n).log_integral - (power - alpha.square() + n * length.log() + log_det) / 2
