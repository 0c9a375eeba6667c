"""The priors of a population model: its noise, its drives, its denominator and its totals."""

from collections.abc import Mapping

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...distributions import ProjectedNormalBase, enclose
from ...maths import dot
from .likelihood import AXES, BY_DRIVE, at_stimuli, constant_for, drive_at, normalised
from .recording import Family, Recording, is_counts, is_poisson
from .tuning import Spectrum

SITES = (
    *("log_noise", "log_factor_scale", "loadings", "log_noise_scale", "noise_exponent"),
    *("baseline", "log_tuning_scale", "log_tuning", "log_shift_scale", "offset", "shift", "tuning_exponent"),
    *("log_smoothness", "log_column_scale", "band_offset"),
    *("log_pool", "log_pool_weights", "pool_direction", "pool_correlation", "log_c"),
    *("log_baseline_scale", "log_gain_scale", "gain", "log_total_dispersion"),
    *("saturation", "pool_fraction", "log_bend_scale", "bend"),
    *("log_noise_spread", "log_common_input", "private_exponent", "shared_exponent"),
    *("log_gain_variance", "log_modulation_scale", "modulation"),
    *("covariate_mean", "log_covariate_scale", "covariate_offset", "covariate_total"),
)
# How far the log of each neuron's tuning departs from the population's.
TUNING_SPREAD = 0.5
# The mean and sd of two logits. They are wide, so that no pool and nothing but a pool are both plausible.
SATURATION_PRIOR, POOL_FRACTION_PRIOR = (-1.0, 2.5), (0.0, 4.0)
# The same for the log variance of the gain.
GAIN_VARIANCE_PRIOR = -5.0, 2.5
# Where contrast hardly raises the drive, its saturating curve still needs a range to rise over.
_MOST_BLANK_POWER = 0.9
# The most waves in a neuron's bend over contrast, and the most functions of the basis that noise follows.
_MOST_BENDS, _MOST_NOISE_FUNCTIONS = 4, 12


class Priors:
    """The part of ``PopulationModel`` that samples its parameters."""

    family: Family
    rank: int
    B: Tensor | str | None
    priors: dict[str, dist.TorchDistribution]
    noise_floor: float
    pool = True
    _standard_offsets = False  # Whether the site holds the offsets over their scale.

    def noise(self, responses: Tensor) -> dict[str, Tensor]:
        """Sample the covariance of x: ``cov_diag``, which is D, and ``cov_factor``, which is W.

        For counts, ``responses`` is one row that holds each neuron's mean count.
        """
        n, zero = responses.shape[-1], responses.new_zeros(())
        trend, log_size = zero, zero
        if is_counts(self.family):
            log_rate = responses[0].log()
            exponent = self._sample("noise_exponent", dist.Normal(zero + 0.5, 0.3))
            trend, log_size = exponent.unsqueeze(-1) * (log_rate - log_rate.mean()), log_rate.mean() / 4 - 1
        spread, factor_prior = zero + 1, dist.Normal(zero - 1, 1.0)
        if is_poisson(self.family):
            # A few neurons may be far burstier than the rest, and there may be no shared noise at all.
            spread = self._sample("log_noise_spread", dist.Normal(zero - 0.5, 1.0)).exp().unsqueeze(-1)
            factor_prior = dist.Normal(zero - 2.5, 2.0)
        share = self._sample("log_noise", dist.Normal(trend, spread), n).softmax(-1)
        variance = self.noise_floor + (1 - self.noise_floor) * n * share
        if is_counts(self.family):
            # Counting noise hides much of D, so W takes its scale from the rates.
            variance = variance * (
                2 * self._sample("log_noise_scale", dist.Normal(log_size, 1.0))
            ).exp().unsqueeze(-1)
            unit = (log_size + trend / 2).exp()
        else:
            unit = variance.sqrt()
        if not self.rank:
            return {"cov_diag": variance, "cov_factor": responses.new_zeros(n, 1)}
        size = self._sample("log_factor_scale", factor_prior, self.rank).exp()
        loadings = self._sample("loadings", dist.Normal(zero, 1.0), n, self.rank)
        return {"cov_diag": variance, "cov_factor": unit.unsqueeze(-1) * loadings * size.unsqueeze(-2)}

    def drive(self, count: int, noise: Mapping[str, Tensor]) -> Tensor:
        """Sample ``loc``, as conditions x neurons. For counts, ``noise`` also holds each neuron's ``rate``.

        A condition departs from the baseline neuron by neuron, and along the noise factors.
        """
        baseline, departure = self._departures(count, noise, None)
        # Centring leaves the baseline as the only thing that moves all the conditions together.
        return baseline + (departure - departure.mean(-2, keepdim=True))

    def curves(self, spectrum: Tensor, noise: Mapping[str, Tensor]) -> Tensor:
        """With tuning, sample the weights of the basis in ``loc``, as functions x neurons.

        The first function is the constant. ``spectrum`` has the prior scale of each of the others.
        """
        baseline, departure = self._departures(spectrum.shape[-1], noise, spectrum)
        return torch.cat([baseline.expand(*departure.shape[:-2], 1, -1), departure], -2)

    def _departures(
        self, count: int, noise: Mapping[str, Tensor], spectrum: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        factor = noise["cov_factor"]
        n, zero = factor.shape[-2], factor.new_zeros(())
        if "rate" in noise:
            root = noise["rate"].sqrt()
            # With a fixed scale, the volume of so many baselines would pull every expected count upward.
            size = self._sample("log_baseline_scale", dist.Normal(zero - 0.5, 1.0)).exp().unsqueeze(-1) * root
            baseline = self._sample("baseline", dist.Normal(size, size), n)
            exponent = self._sample("tuning_exponent", dist.Normal(zero + 0.8, 0.4))
            level = root.log().mean()
            trend = level - 1 + exponent.unsqueeze(-1) * (root.log() - level)
        else:
            baseline = self._sample("baseline", dist.Cauchy(zero, 3.0), n)
            trend = noise["cov_diag"].log() / 2
        log_scale = self._sample("log_tuning_scale", dist.Normal(zero, 1.5))
        tuning = self._sample(
            "log_tuning", dist.Normal(log_scale.unsqueeze(-1) + trend, TUNING_SPREAD), n
        ).exp()
        shift_scale = self._sample("log_shift_scale", dist.Normal(zero, 1.0)).exp()
        scale = tuning if spectrum is None else tuning * spectrum.unsqueeze(-1)
        with pyro.plate("conditions", count, dim=-1):
            if self._standard_offsets:
                offset = scale * self._sample("offset", dist.Normal(zero, 1.0), n)
            else:
                offset = self._sample("offset", dist.Normal(zero, scale), n)
            shift = self._sample("shift", dist.Normal(zero, 1.0), factor.shape[-1])
        weight = shift_scale if spectrum is None else shift_scale * spectrum
        offset = (
            offset + (weight.unsqueeze(-1) * shift) @ (factor if factor.dim() == 2 else factor.squeeze(-3)).mT
        )
        if is_poisson(self.family):  # A stimulus may raise every neuron at once.
            offset = offset + self._gains(count, spectrum, zero).unsqueeze(-1) * root
        return baseline, offset

    def _sample_parameters(self, recording: Recording, dtype: torch.dtype) -> dict[str, Tensor]:
        """Sample the parameters, and record each as a deterministic site."""
        counts, form = is_counts(self.family), recording.spectrum
        reference = (recording.rate.unsqueeze(0) if counts else recording.responses).to(dtype)
        zero, contrasts = reference.new_zeros(()), len(recording.contrast_axes)
        noise = self.noise(reference)
        given = noise | {"rate": reference[0]} if counts else noise
        if form is None:
            spectrum, result = None, {"loc": self.drive(len(recording.conditions), given)}
        else:
            spectrum = self._spectrum(form, zero)[..., : len(form.share)]
            result = {"loc_weights": self.curves(per_contrast(spectrum, contrasts), given)}
        result |= noise | self.denominator(reference)
        if contrasts:
            result |= self._contrast_response(recording, result, zero)
        elif is_poisson(self.family):
            result |= self._pool_of_free_drives(recording, result, zero)
        if is_poisson(self.family):
            result |= self._noise_by_stimulus(recording, spectrum, zero)
            result |= {"typical_rate": reference[0], "noise_power": _noise_power(noise)}
            result["cov_factor"] = self._shared_noise(noise["cov_factor"], reference[0], result["typical_c"])
            if recording.covariates is not None:
                result |= self._covariate_effects(recording, result, zero)
        elif counts:
            result |= self._totals(len(recording.conditions), spectrum, zero)

        for name, value in result.items():
            event_dim = len(AXES[name]) if name in AXES else self.family.arg_constraints[name].event_dim
            if name in BY_DRIVE:
                with pyro.plate(f"{name}_rows", value.shape[-event_dim], dim=-1):
                    pyro.deterministic(name, value, event_dim=event_dim - 1)
            else:
                pyro.deterministic(name, value, event_dim=event_dim)
        return result

    def _spectrum(self, form: Spectrum, zero: Tensor) -> Tensor:
        """Sample the smoothness, which all neurons share. The result has the prior scale of each function."""
        if not len(form.column):
            return zero.new_zeros(0)
        standard, columns = dist.Normal(zero, 1.0), int(form.column[-1]) + 1
        result = form(
            self._sample("log_smoothness", standard, columns),
            self._sample("log_column_scale", standard, columns),
            self._sample("band_offset", standard, len(form.column)),
        )
        pyro.deterministic("spectrum", result, event_dim=1)
        return result if result.dim() == 1 else result.squeeze(-2)

    def _gains(self, count: int, spectrum: Tensor | None, zero: Tensor) -> Tensor:
        """Sample a change that all neurons share, for each condition, or each function after the constant."""
        scale = self._sample("log_gain_scale", dist.Normal(zero - 2.5, 1.0)).exp()
        with pyro.plate("gains", count, dim=-1):
            gain = self._sample("gain", dist.Normal(zero, 1.0))
        return scale * (gain - gain.mean(-1, keepdim=True) if spectrum is None else spectrum * gain)

    def _totals(self, conditions: int, spectrum: Tensor | None, zero: Tensor) -> dict[str, Tensor]:
        """Sample the multinomial's log of E[total] / E‖x‖², and the dispersion of its total."""
        if spectrum is None:
            gain = self._gains(conditions, None, zero)
        else:
            count = spectrum.shape[-1]
            gain = torch.nn.functional.pad(self._gains(count, spectrum, zero) if count else spectrum, (1, 0))
        dispersion = self._sample("log_total_dispersion", dist.Normal(zero - 3, 2.0)).exp()
        return {"log_gain": gain, "total_dispersion": dispersion}

    def _saturation(self, zero: Tensor) -> Tensor:
        return self._sample("saturation", dist.Normal(zero + SATURATION_PRIOR[0], SATURATION_PRIOR[1]))

    def _pool_of_free_drives(
        self, recording: Recording, parameters: Mapping[str, Tensor], zero: Tensor
    ) -> dict[str, Tensor]:
        """Sample the pool, through its share of the denominator at the strongest stimulus."""
        if not self.pool:
            return {"pool": zero, "typical_c": zero + 1}
        drives = parameters["loc" if recording.basis is None else "loc_weights"]
        drives, power = (
            at_stimuli(recording.representative_design.stimulus, drives),
            _noise_power(parameters),
        )
        largest = (dot(drives, drives) + power).amax(-1, keepdim=drives.dim() > 2)
        pool = self._saturation(zero).sigmoid() / largest
        return {
            "pool": pool,
            "typical_c": constant_for(drives, pool, power).mean(-1, keepdim=drives.dim() > 2),
        }

    def _contrast_response(
        self, recording: Recording, parameters: Mapping[str, Tensor], zero: Tensor
    ) -> dict[str, Tensor]:
        """Sample how the response saturates with contrast, how much of that is the pool, and the bends."""
        saturation, fraction = self._saturation(zero), None
        if is_poisson(self.family) and self.pool:
            prior = dist.Normal(zero + POOL_FRACTION_PRIOR[0], POOL_FRACTION_PRIOR[1])
            fraction = self._sample("pool_fraction", prior)
        weights, power = parameters["loc_weights"], _noise_power(parameters)
        result = contrast_parameters(recording, weights, power, saturation, fraction)
        if is_poisson(self.family) and not self.pool:
            result |= {"pool": zero, "typical_c": zero + 1}
        if count := num_bends(recording):
            scale = self._sample("log_bend_scale", dist.Normal(zero - 2.5, 1.5)).exp()[..., None, None, None]
            shape = len(recording.contrast_axes), count, weights.shape[-1]
            frequency = torch.arange(1, count + 1).to(zero).unsqueeze(-1)
            result["bends"] = scale * self._sample("bend", dist.Normal(zero, 1.0), *shape) / frequency**1.5
        return result

    def _noise_by_stimulus(
        self, recording: Recording, spectrum: Tensor | None, zero: Tensor
    ) -> dict[str, Tensor]:
        """Sample how noise grows with the drive, and how the stimulus moves private noise and the gain's."""
        private = self._sample("private_exponent", dist.Normal(zero + 0.4, 0.5))
        # From additive to multiplicative. Below 0, it could pass for a quenched gain or for a pool.
        shared = self._sample("shared_exponent", dist.Normal(zero, 2.0)).sigmoid()
        level = self._sample(
            "log_gain_variance", dist.Normal(zero + GAIN_VARIANCE_PRIOR[0], GAIN_VARIANCE_PRIOR[1])
        )
        scale = self._sample("log_modulation_scale", dist.Normal(zero - 1.5, 1.0), 2).exp()
        with pyro.plate("modulations", num_modulations(recording), dim=-1):
            weights = scale * self._sample("modulation", dist.Normal(zero, 1.0), 2)
        return {
            "drive_exponents": torch.stack([private, shared], -1),
            "gain_variance": level.exp(),
            "noise_weights": noise_weights(recording, weights, spectrum),
        }

    def _shared_noise(self, factor: Tensor, rate: Tensor, c: Tensor) -> Tensor:
        """W before the pool, with an input that is common to all neurons added to its first column.

        Without that input, only the gain could correlate all neurons by one parameter, and would take it all.
        """
        factor = before_pool(factor, rate, c)
        if not self.rank:
            return factor
        common = self._sample("log_common_input", dist.Normal(rate.log().mean() / 4 - 4, 2.0)).exp() / c
        return factor + torch.nn.functional.pad(common[..., None, None], (0, factor.shape[-1] - 1))

    def _covariate_effects(
        self, recording: Recording, parameters: Mapping[str, Tensor], zero: Tensor
    ) -> dict[str, Tensor]:
        """Sample the slopes of the drives, pooled over the neurons, and those of the log gain.

        A pool would cancel a covariate that raises every drive. So without the gain, running that raises
        every rate would count against a pool.
        """
        assert recording.covariates is not None
        source, n = recording.covariates.source, recording.responses.shape[1]
        mean = self._sample("covariate_mean", dist.Normal(zero, 0.3), len(source))
        scale = self._sample("log_covariate_scale", dist.Normal(zero - 2.5, 1.5), source[-1] + 1).exp()
        offset = self._sample("covariate_offset", dist.Normal(zero, 1.0), len(source), n)
        root = parameters["typical_rate"].sqrt()
        slopes = root * (mean.unsqueeze(-1) + scale[..., source, None] * offset)
        total = self._sample("covariate_total", dist.Normal(zero, 0.5), len(source))  # On the log total.
        c = parameters["typical_c"].unsqueeze(-1)
        through_drive = 2 * c * dot(slopes, root) / dot(root, root)
        return {
            "covariate_weights": slopes * c.rsqrt().unsqueeze(-1),
            "covariate_gain": total - through_drive,
        }

    def denominator(self, responses: Tensor) -> dict[str, Tensor]:
        """Sample ``B`` and ``c``, where the family has them, in units set by the mean squared response."""
        result = {"B": self.B.to(responses)} if isinstance(self.B, Tensor) else {}
        if not (issubclass(self.family, ProjectedNormalBase) and self.family.has_c):
            return result
        n, zero = responses.shape[-1], responses.new_zeros(())
        power = torch.linalg.vector_norm(responses).square() / responses.numel()
        result["c"] = self._sample("log_c", dist.Normal(zero, 3.0)).exp() / power
        if isinstance(self.B, str):
            pool = torch.eye(n).to(responses)
            if self.B == "rank1":
                direction = self._sample("pool_direction", dist.Normal(zero, 1.0), n)
                pool = pool + direction.unsqueeze(-1) * direction.unsqueeze(-2)
            if self.B == "full":
                lower = self._sample("pool_correlation", dist.LKJCholesky(n, zero + 2))
                pool = lower @ lower.mT
            if self.B in ("diagonal", "full"):
                root = (self._sample("log_pool_weights", dist.Normal(zero, 1.0), n) / 2).exp()
                pool = pool * root.unsqueeze(-1) * root.unsqueeze(-2)
            strength = self._sample("log_pool", dist.Normal(zero, 3.0)).exp() / (n * power)
            result["B"] = enclose(strength[..., None, None] * pool, responses)
        return result

    def _sample(
        self, name: str, default: dist.Normal | dist.Cauchy | dist.LKJCholesky, *shape: int
    ) -> Tensor:
        """Sample a site of this event shape, from the user's prior if there is one."""
        prior = self.priors.get(name, default)
        missing = shape[: len(shape) - (prior.event_dim - default.event_dim)]
        try:
            if missing:  # NumPy's rule, since torch's takes a second to import.
                prior = prior.expand(np.broadcast_shapes(prior.batch_shape, missing)).to_event(len(missing))
        except ValueError:
            raise ValueError(
                f"priors[{name!r}] has shape {tuple(prior.shape())}, which does not broadcast to {shape}."
            ) from None
        return pyro.sample(name, prior).to(default.concentration if default.event_dim else default.loc)


def _noise_power(noise: Mapping[str, Tensor]) -> Tensor:
    """The trace of D + WW'."""
    return noise["cov_diag"].sum(-1) + noise["cov_factor"].square().sum((-2, -1))


def before_pool(factor: Tensor, rate: Tensor, c: Tensor) -> Tensor:
    """The W that a pool turns into this one: along the mean drive, the pool shrinks it by c.

    The data pin down the shared noise after the pool. With the prior on W before it, the two would form a
    ridge, across which a variational fit makes the pool's interval far too narrow.
    """
    direction = (rate / rate.sum()).sqrt().unsqueeze(-1)
    return factor + (1 / c - 1)[..., None, None] * direction * (direction * factor).sum(-2, keepdim=True)


def per_contrast(spectrum: Tensor, contrasts: int) -> Tensor:
    """The prior scale of each drive after the baseline. Contrast multiplies the constant function too."""
    if not contrasts:
        return spectrum
    return torch.nn.functional.pad(spectrum, (1, 0), value=1.0).repeat_interleave(contrasts, -1)


def num_bends(recording: Recording) -> int:
    """How many waves a neuron's bend has: one for each contrast between the lowest and the highest."""
    return min(max(map(len, recording.contrast_axes), default=2) - 2, _MOST_BENDS)


def num_modulations(recording: Recording) -> int:
    """How many conditions, or functions after the constant, the size of the noise follows."""
    if recording.spectrum is None:
        return len(recording.conditions)
    waves = len(recording.contrast_axes) * (num_bends(recording) + 1)
    return waves + min(len(recording.spectrum.share), _MOST_NOISE_FUNCTIONS)


def noise_weights(recording: Recording, modulation: Tensor, spectrum: Tensor | None) -> Tensor:
    """The weights of ``noise_functions``, for the private noise and for the gain. They have no constant."""
    if spectrum is None:
        return modulation - modulation.mean(-2, keepdim=True)
    waves = torch.arange(1, num_bends(recording) + 2).to(modulation).reciprocal()
    waves = waves.repeat(len(recording.contrast_axes)).expand(*spectrum.shape[:-1], -1)
    weights = modulation * torch.cat([waves, spectrum[..., :_MOST_NOISE_FUNCTIONS]], -1).unsqueeze(-1)
    return torch.nn.functional.pad(weights, (0, 0, 1, 0))


def pool_exponent(saturation: Tensor, fraction: Tensor) -> Tensor:
    """−log(1 − ρ), for the pool's share ρ at full contrast. The arguments are those of the next function."""
    return torch.nn.functional.softplus(saturation) * fraction.sigmoid()


def contrast_parameters(
    recording: Recording, weights: Tensor, noise_power: Tensor, saturation: Tensor, fraction: Tensor | None
) -> dict[str, Tensor]:
    """The drive and the pool, from coordinates that the data determine almost independently.

    The pool's share ρ at full contrast, and the neurons' own saturation σ, bend the responses alike. So they
    are given by their total, −log(1 − ρ) − log(1 − σ), and the pool's part in it.

    Args:
        weights: about those of a regression of the normalised drive on the rank of the contrast.
        noise_power: the trace of the covariance of x.
        saturation: the logit of 1 − (1 − ρ)(1 − σ).
        fraction: the logit of the pool's part, or None where there is no pool.
    """
    # Through the two ends, the curve would move the regression as it saturates. So they make up for that.
    design, columns, projection = recording.contrast_regression
    parameters = _through_ends(recording, weights, noise_power, saturation, fraction)
    drive = normalised(drive_at(parameters, design), parameters.get("pool", 0 * saturation), noise_power)[0]
    ends = weights - projection.to(weights) @ (drive - columns.to(weights) @ weights)
    return _through_ends(recording, ends, noise_power, saturation, fraction)


def _through_ends(
    recording: Recording, weights: Tensor, noise_power: Tensor, saturation: Tensor, fraction: Tensor | None
) -> dict[str, Tensor]:
    """The parameters whose normalised drive meets the line of ``weights`` at no contrast and at full."""
    assert recording.spectrum is not None
    total, rank = torch.nn.functional.softplus(saturation), recording.trial_design.contrast_rank.to(weights)
    columns, batched = rank.shape[1], weights.dim() > 2
    mean_square = torch.nn.functional.pad(recording.spectrum.share, (1, 0), value=1.0).to(weights)
    blank = weights[..., :1, :] - rank.mean(0, keepdim=True) @ weights[..., 1 : 1 + columns, :]
    full = torch.cat([blank + weights[..., 1 : 1 + columns, :], weights[..., 1 + columns :, :]], -2)
    full_power = (dot(full, full) * mean_square.repeat_interleave(columns)).sum(-1, keepdim=True) / columns
    power, result = torch.cat([dot(blank, blank), full_power], -1), {}  # At no contrast, and at full.
    if fraction is not None:
        exponent, largest = pool_exponent(saturation, fraction), power.amax(-1, keepdim=True)
        pool = -torch.expm1(-exponent) / (largest + noise_power)
        c = (-exponent).exp() + pool * (largest - power)
        blank, full = blank * c[..., :1, None].rsqrt(), full * c[..., 1:, None].rsqrt()
        power, total = power / c, total - exponent
        result = {"pool": pool if batched else pool[0], "typical_c": c.mean(-1, keepdim=batched)}
    own = -torch.expm1(-total)
    ratio = (power[..., :1] / power[..., 1:]).clamp(1e-12, _MOST_BLANK_POWER)
    offset = (ratio * (-total).exp() / (1 - own * ratio)).sqrt()  # Where the saturating curve has that ratio.
    return result | {
        "loc_weights": torch.cat([blank, full[..., :columns, :] - blank, full[..., columns:, :]], -2),
        "own_saturation": own,
        "own_offset": offset if batched else offset[0],
    }
