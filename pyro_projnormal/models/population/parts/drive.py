"""The drive of a population: ``loc``, the mean of x, at each condition or as a function of the stimulus."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....maths import dot, identity
from ..recording import Recording
from .contrast import (
    CONTRAST_PRIORS,
    contrast_parameters,
    fit_contrast,
    num_bends,
    pool_exponent,
    sample_bends,
)
from .noise import noise_power
from .part import Axes, Part, Priors, PriorTable, Values, exact, normal
from .rough import RoughFit, centred, minimum
from .unseen import Unseen

# The sites of the smoothness, in the order that ``Spectrum`` takes them.
_SMOOTHNESS = ("log_smoothness", "log_column_scale", "band_offset")
# The shifts start at 0, so their scale starts below its prior's mean, by this many standard deviations.
_SHIFT_SCALE_START = 0.5
# Baselines b ~ N(s, s) that are all equal are likeliest at s = b (√5 − 1) / 2.
_LIKELIEST_BASELINE_SCALE = 0.62


class Drive(Part):
    """Drives that are partially pooled, in units of the noise.

    A condition, or a function of the basis, departs from the baseline neuron by neuron (``offset``) and along
    the noise factors (``shift``).

    Args:
        noncentred: whether the site ``offset`` holds the offsets over their scale.
    """

    priors: ClassVar[PriorTable] = {
        "baseline": dist.Cauchy(exact(0), exact(3)),
        "log_tuning_scale": normal(0, 1.5),
        "log_tuning": normal(0, 0.5),  # About log_tuning_scale, and the neuron's trend.
        "offset": normal(0, 1),  # Times exp(log_tuning).
        "log_shift_scale": normal(0, 1),
        "shift": normal(0, 1),
        **dict.fromkeys(_SMOOTHNESS, normal(0, 1)),
        **CONTRAST_PRIORS,
    }
    saved: ClassVar[Axes] = {
        "loc": ("condition", "neuron"),
        "loc_weights": ("function", "neuron"),
        "own_saturation": (),
        "own_offset": (),
        "bends": ("contrast", "bend", "neuron"),
    }
    shrinking = ("log_bend_scale",)
    # They start at the maximum of their marginal likelihood.
    held_at_mode: tuple[str, ...] = (
        "log_tuning_scale",
        "log_tuning",
        *_SMOOTHNESS,
        "log_shift_scale",
        "log_gain_scale",
    )

    def __init__(self, noncentred: bool) -> None:
        self.noncentred = noncentred

    def saved_for(self, recording: Recording) -> Axes:
        """The drives or their weights and, with contrast, the shape of the response to it."""
        if recording.basis is None:
            return {"loc": self.saved["loc"]}
        names = ["loc_weights"]
        if recording.contrast_axes:
            names += ["own_saturation", "own_offset"]
        if num_bends(recording):
            names.append("bends")
        return {name: self.saved[name] for name in names}

    # The priors.

    def sample_conditions(self, priors: Priors, count: int, noise: Mapping[str, Tensor]) -> Tensor:
        """Sample ``loc``, as conditions x neurons."""
        baseline, trend = self._sample_baseline(priors, noise)
        departure = self._sample_departures(priors, count, noise, trend, None)
        # Centring leaves the baseline as the only thing that moves all the conditions together.
        return baseline + (departure - departure.mean(-2, keepdim=True))

    def sample_curves(self, priors: Priors, spectrum: Tensor, noise: Mapping[str, Tensor]) -> Tensor:
        """Sample the weights of the basis, as functions x neurons. The constant's is the baseline."""
        baseline, trend = self._sample_baseline(priors, noise)
        departure = self._sample_departures(priors, spectrum.shape[-1], noise, trend, spectrum)
        return torch.cat([baseline.expand(*departure.shape[:-2], 1, -1), departure], -2)

    def _sample_baseline(self, priors: Priors, noise: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Sample each neuron's mean drive. Also return the trend that the log of its tuning follows."""
        variance = noise["cov_diag"]
        return priors.sample("baseline", variance.shape[-1]), variance.log() / 2

    def _sample_departures(
        self, priors: Priors, count: int, noise: Mapping[str, Tensor], trend: Tensor, spectrum: Tensor | None
    ) -> Tensor:
        """Sample how each of ``count`` conditions or functions departs from the baseline."""
        factor = noise["cov_factor"]
        if factor.dim() > 2:
            factor = factor.squeeze(-3)
        n, rank = factor.shape[-2:]
        log_scale = priors.sample("log_tuning_scale").unsqueeze(-1)
        offset_scale = priors.sample("log_tuning", n, shift=log_scale + trend).exp()
        shift_scale = priors.sample("log_shift_scale").exp()
        if spectrum is not None:
            offset_scale = offset_scale * spectrum.unsqueeze(-1)
            shift_scale = shift_scale * spectrum
        with pyro.plate("conditions", count, dim=-1):
            if self.noncentred:
                offset = offset_scale * priors.sample("offset", n)
            else:
                offset = priors.sample("offset", n, stretch=offset_scale)
            shift = priors.sample("shift", rank)
        return offset + (shift_scale.unsqueeze(-1) * shift) @ factor.mT

    def sample_spectrum(self, priors: Priors, recording: Recording) -> Tensor | None:
        """Sample the smoothness, which all neurons share. Without tuning there is none.

        Returns the prior scale of each function after the constant that the fitted trials see.
        """
        form = recording.spectrum
        if form is None:
            return None
        if not len(form.column):
            return priors.zero.new_zeros(0)
        sizes = _smoothness_sizes(recording)
        spectrum = form(*(priors.sample(name, sizes[name]) for name in _SMOOTHNESS))
        pyro.deterministic("spectrum", spectrum, event_dim=1)
        if spectrum.dim() > 1:
            spectrum = spectrum.squeeze(-2)
        return spectrum[..., : len(form.share)]

    def sample_contrast(
        self,
        priors: Priors,
        recording: Recording,
        parameters: Mapping[str, Tensor],
        pool_fraction: Tensor | None,
    ) -> Values:
        """Sample how the response saturates and bends with contrast, given the pool's part in that."""
        saturation = priors.sample("saturation")
        weights = parameters["loc_weights"]
        response = contrast_parameters(recording, weights, noise_power(parameters), saturation, pool_fraction)
        return response | sample_bends(priors, recording)

    def sample_covariates(
        self, priors: Priors, recording: Recording, parameters: Mapping[str, Tensor]
    ) -> Values:
        """Sample the effects of the covariates, which this drive does not take."""
        return {}

    def sample_unseen(self, unseen: Unseen, draws: Mapping[str, Tensor]) -> Values:
        """Extend the fitted weights by draws from the prior, for the functions that no trial sees."""
        weights = draws["loc_weights"]
        factor = draws["cov_factor"]
        columns = max(len(unseen.recording.contrast_axes), 1)
        offsets = unseen.sample("log_tuning", weights.shape[-1], repeats=columns)
        shifts = unseen.sample("log_shift_scale", factor.shape[-1], repeats=columns)
        added = offsets + shifts @ factor.mT
        if (
            "pool_fraction" in unseen.sites
        ):  # The prior is on the drive after the pool, and these are before it.
            exponent = pool_exponent(unseen.sites["saturation"], unseen.sites["pool_fraction"])
            added = added * (exponent / 2).exp().to(weights).view(-1, 1, 1)
        return {"loc_weights": torch.cat([weights, added], 1)}

    # The start.

    def regress(self, rough: RoughFit, pool_sites: Sequence[str]) -> None:
        """Fill in the rough fit's mean, weights and residuals. ``pool_sites`` share in the saturation."""
        rough.mean, rough.weights = rough.least_squares.fit(rough.x)
        rough.residuals = rough.x - rough.mean - rough.least_squares.departures(rough.weights)
        self._regress_covariates(rough)
        if rough.recording.contrast_axes:
            response = fit_contrast(rough, rough.x, ["saturation", *pool_sites])
            rough.sites |= response.sites
            rough.mean = response.weights[0]
            rough.weights = response.weights[1:]
            rough.residuals = rough.x - response.fitted[rough.recording.codes]

    def _regress_covariates(self, rough: RoughFit) -> None:
        """Take the effects of the covariates out of the rough fit, if this drive has any."""

    def start(self, rough: RoughFit) -> Values:
        """The sites that give the rough fit's mean, and its weights shrunk by empirical Bayes."""
        return self._start_at(rough, rough.weights, rough.cov_diag.log() / 2)

    def _start_at(self, rough: RoughFit, weights: Tensor, trend: Tensor) -> Values:
        """The start for these weights, in neurons whose log tuning follows ``trend``."""
        error = rough.variance / rough.least_squares.information.unsqueeze(-1)
        sites, prior_variance = _likeliest_scales(rough, weights, error, trend)
        baseline = rough.mean
        offset = weights / (1 + error / prior_variance)
        if rough.recording.spectrum is None:
            baseline = baseline + offset.mean(0)
            offset = offset - offset.mean(0)
        if self.noncentred:
            offset = offset / prior_variance.sqrt()
        mean, sd = rough.priors.mean_and_sd("log_shift_scale")
        log_shift_scale = baseline.new_tensor(mean - _SHIFT_SCALE_START * sd)
        return sites | {"baseline": baseline, "offset": offset, "log_shift_scale": log_shift_scale}


class CountDrive(Drive):
    """Drives for counts, in units of √count. Their priors follow each neuron's mean count."""

    priors: ClassVar[PriorTable] = {
        **Drive.priors,
        "log_baseline_scale": normal(-0.5, 1),
        "baseline": normal(0, 1),  # Shifted and stretched by exp(log_baseline_scale) √count.
        "tuning_exponent": normal(0.8, 0.4),  # The power of √count that a neuron's tuning follows.
    }
    held_at_mode = (*Drive.held_at_mode, "log_baseline_scale")

    def _sample_baseline(self, priors: Priors, noise: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Sample each neuron's mean drive, and the trend that the log of its tuning follows."""
        root = noise["rate"].sqrt()
        # With a fixed scale, the volume of so many baselines would pull every expected count upward.
        size = priors.sample("log_baseline_scale").exp().unsqueeze(-1) * root
        baseline = priors.sample("baseline", len(root), shift=size, stretch=size)
        return baseline, _tuning_trend(root, priors.sample("tuning_exponent").unsqueeze(-1))

    def start(self, rough: RoughFit) -> Values:
        """The sites that give the rough fit's mean, and its weights shrunk by empirical Bayes."""
        return self._start_with(rough, rough.weights)

    def _start_with(self, rough: RoughFit, weights: Tensor) -> Values:
        """The start for these weights."""
        rate = rough.recording.rate
        trend = _tuning_trend(rate.sqrt(), rough.priors.mean("tuning_exponent"))
        scale = _LIKELIEST_BASELINE_SCALE * (rough.mean.square() / rate).mean().sqrt()
        return self._start_at(rough, weights, trend) | {"log_baseline_scale": scale.log()}


def _tuning_trend(root: Tensor, exponent: Tensor | float) -> Tensor:
    """The log of the tuning that is expected of neurons with these root counts: typically 1/e of the root."""
    return root.log().mean() - 1 + exponent * centred(root.log())


GAIN_PRIORS = {"log_gain_scale": normal(-2.5, 1), "gain": normal(0, 1)}


def sample_gains(priors: Priors, count: int, spectrum: Tensor | None) -> Tensor:
    """Sample a change that all neurons share, for each condition or each function after the constant."""
    scale = priors.sample("log_gain_scale").exp()
    with pyro.plate("gains", count, dim=-1):
        gain = priors.sample("gain")
    if spectrum is None:
        return scale * (gain - gain.mean(-1, keepdim=True))
    return scale * (spectrum * gain)


class SpikeDrive(CountDrive):
    """Count drives in which a stimulus may raise every neuron at once, and covariates may move each."""

    priors: ClassVar[PriorTable] = {
        **CountDrive.priors,
        **GAIN_PRIORS,
        "covariate_mean": normal(0, 0.3),
        "log_covariate_scale": normal(-2.5, 1.5),
        "covariate_offset": normal(0, 1),
        "covariate_total": normal(0, 0.5),  # The slope of the log of the total count.
    }
    saved: ClassVar[Axes] = {
        **Drive.saved,
        "covariate_weights": ("covariate", "neuron"),
        "covariate_gain": ("covariate",),
    }

    def saved_for(self, recording: Recording) -> Axes:
        """Those of any drive, and the effects of the covariates if there are any."""
        axes = dict(super().saved_for(recording))
        if recording.covariates is not None:
            axes |= {name: self.saved[name] for name in ("covariate_weights", "covariate_gain")}
        return axes

    def _sample_departures(
        self, priors: Priors, count: int, noise: Mapping[str, Tensor], trend: Tensor, spectrum: Tensor | None
    ) -> Tensor:
        """Sample each neuron's own departures, and add those that all share."""
        own = super()._sample_departures(priors, count, noise, trend, spectrum)
        return own + sample_gains(priors, count, spectrum).unsqueeze(-1) * noise["rate"].sqrt()

    def sample_covariates(
        self, priors: Priors, recording: Recording, parameters: Mapping[str, Tensor]
    ) -> Values:
        """Sample the slopes of the drives, pooled over the neurons, and those of the log gain.

        A pool would cancel a covariate that raises every drive. So without the gain, running that raises
        every rate would count against a pool.
        """
        if recording.covariates is None:
            return {}
        source = recording.covariates.source
        root = parameters["typical_rate"].sqrt()
        mean = priors.sample("covariate_mean", len(source))
        scale = priors.sample("log_covariate_scale", source[-1] + 1).exp()
        offset = priors.sample("covariate_offset", len(source), len(root))
        total = priors.sample("covariate_total", len(source))
        slopes = root * (mean.unsqueeze(-1) + scale[..., source, None] * offset)
        c = parameters["typical_c"].unsqueeze(-1)
        through_drive = 2 * c * dot(slopes, root) / dot(root, root)
        return {
            "covariate_weights": slopes * c.rsqrt().unsqueeze(-1),
            "covariate_gain": total - through_drive,
        }

    def _regress_covariates(self, rough: RoughFit) -> None:
        """Take the covariates out of x and the residuals by ridge regression, and start their sites."""
        coded = rough.recording.covariates
        if coded is None:
            return
        values = coded.values.to(rough.x)
        gram = values.T @ values + identity(values.shape[1], values)
        slopes = torch.linalg.solve(gram, values.T @ rough.residuals)
        rough.x = rough.x - values @ slopes
        rough.residuals = rough.residuals - values @ slopes

        root = rough.recording.rate.sqrt()
        relative = slopes / root
        source = torch.tensor(coded.source, device=slopes.device)
        variance = slopes.new_zeros(coded.source[-1] + 1).index_add_(0, source, relative.var(-1))
        scale = (variance / source.bincount()).sqrt().clamp(min=0.01)
        rough.sites["covariate_mean"] = relative.mean(-1)
        rough.sites["log_covariate_scale"] = scale.log()
        rough.sites["covariate_offset"] = (relative - relative.mean(-1, keepdim=True)) / scale[source, None]
        rough.sites["covariate_total"] = 2 * slopes @ root / dot(root, root)

    def start(self, rough: RoughFit) -> Values:
        """The part of each weight that follows the neurons' root counts starts as a gain that they share."""
        recording = rough.recording
        information = rough.least_squares.information
        root = recording.rate.sqrt()
        precision = (root.square() / rough.variance).sum()
        gain = rough.weights @ (root / rough.variance) / precision
        # James-Stein shrinkage, which takes a gain within its error of 0 to 0.
        gain = gain * (1 - 1 / (precision * information) / gain.square().clamp(min=1e-12)).clamp(min=0)
        mean_square = (gain.square() * information).sum() / len(recording.codes)
        if recording.spectrum is not None:
            mean_square = mean_square.maximum(gain[0].square())
        scale = mean_square.sqrt().clamp(min=0.02)
        sites = self._start_with(rough, rough.weights - gain.unsqueeze(-1) * root)
        return sites | {
            "log_gain_scale": scale.log(),
            "gain": gain / scale / _weight_scales(recording, sites),
        }


def per_contrast(spectrum: Tensor, recording: Recording) -> Tensor:
    """The prior scale of each drive after the baseline. Contrast multiplies the constant function too."""
    if not recording.contrast_axes:
        return spectrum
    return pad(spectrum, (1, 0), value=1.0).repeat_interleave(len(recording.contrast_axes), -1)


def _smoothness_sizes(recording: Recording) -> dict[str, int]:
    """How many elements each site of the smoothness has. It is empty if there are no such sites."""
    form = recording.spectrum
    if form is None or not len(form.column):
        return {}
    columns = int(form.column[-1]) + 1
    return dict(zip(_SMOOTHNESS, (columns, columns, len(form.column)), strict=True))


def spectrum_at(recording: Recording, sites: Mapping[str, Tensor]) -> Tensor | None:
    """What ``sample_spectrum`` gives at these values of its sites. One that is left out is 0."""
    form = recording.spectrum
    if form is None:
        return None
    sizes = _smoothness_sizes(recording)
    if not sizes:
        return recording.responses.new_zeros(0)
    smoothness = [sites.get(name, recording.responses.new_zeros(sizes[name])) for name in _SMOOTHNESS]
    return form(*smoothness)[: len(form.share)]


def _weight_scales(recording: Recording, sites: Mapping[str, Tensor]) -> Tensor:
    """The factor that the smoothness puts on the prior scale of each weight. Without tuning it is 1."""
    spectrum = spectrum_at(recording, sites)
    if spectrum is None:
        return recording.responses.new_ones(1)
    return per_contrast(spectrum, recording)


def _likeliest_scales(
    rough: RoughFit, weights: Tensor, error: Tensor, trend: Tensor
) -> tuple[Values, Tensor]:
    """Empirical Bayes: the likeliest scales of the tuning, given weights with this error variance.

    Returns those sites, and the prior variance of each weight.
    """
    sizes = {"log_tuning_scale": 1, "log_tuning": len(trend), **_smoothness_sizes(rough.recording)}
    moments = {name: rough.priors.mean_and_sd(name) for name in sizes}

    def sites_at(z: Tensor) -> Values:
        """The sites, from coordinates that are standard normal under their priors."""
        sites = {}
        for name, standard in zip(sizes, z.split(list(sizes.values())), strict=True):
            mean, sd = moments[name]
            sites[name] = mean + sd * standard
        sites["log_tuning_scale"] = sites["log_tuning_scale"][0]
        if not rough.priors.is_replaced("log_tuning"):
            sites["log_tuning"] = sites["log_tuning"] + sites["log_tuning_scale"] + trend
        return sites

    def prior_variance(sites: Values) -> Tensor:
        """The variance of each weight under these sites."""
        return (2 * sites["log_tuning"]).exp() * _weight_scales(rough.recording, sites).square().unsqueeze(-1)

    def loss(z: Tensor) -> Tensor:
        """The negative log posterior of the scales, with the true weights integrated out."""
        total = prior_variance(sites_at(z)) + error
        return ((total.log() + weights.square() / total).sum() + z.square().sum()) / 2

    sites = sites_at(minimum(loss, trend.new_zeros(sum(sizes.values())), 0.01))
    return sites, prior_variance(sites)
