"""A start for the fit, from linear statistics of the trials.

The trials are turned into rough values of x. Their means give the drives, their residuals give the noise by
factor analysis, and the scales of the tuning are those that make the means most likely.
"""

from collections.abc import Callable

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import CorrCholeskyTransform

from ...data import Labels
from ...distributions import ProjectedNormalBase
from ...maths import dot, from_interior, identity, slack
from ...optimise import minimise, objective_of
from .likelihood import at_stimuli, drive_at, noise_functions, noise_sizes, normalised
from .priors import (
    GAIN_VARIANCE_PRIOR,
    POOL_FRACTION_PRIOR,
    SATURATION_PRIOR,
    TUNING_SPREAD,
    Priors,
    before_pool,
    contrast_parameters,
    noise_weights,
    num_bends,
    num_modulations,
    per_contrast,
    pool_exponent,
)
from .recording import Recording, is_poisson

# The variance that counting adds to the square root of a count.
_COUNTING = 0.25
_FACTOR_STEPS = 40
_SMOOTHNESS = ("log_smoothness", "log_column_scale", "band_offset")


class _LeastSquares:
    """Least squares on the conditions or the basis, with contrast entering through its rank.

    Attributes:
        information: for each weight, the sum of squares of its column.
    """

    def __init__(self, recording: Recording) -> None:
        design, self._gram = recording.trial_design, None
        if recording.spectrum is None:
            self._columns, self.information = (
                design.stimulus,
                design.stimulus.bincount().to(recording.responses),
            )
            return
        functions = design.stimulus[:, : 1 + len(recording.spectrum.share)]
        if recording.contrast_axes:
            columns = (functions.unsqueeze(-1) * design.contrast_rank.unsqueeze(-2)).flatten(1)
            self._columns = columns - columns.mean(0)
            # These columns are not orthogonal, and may be collinear.
            self._gram = self._columns.T @ self._columns
            self._gram += (1e-3 * self._gram.diagonal() + 1e-9).diag()
        else:
            self._columns = functions[:, 1:]
        self.information = self._columns.square().sum(0) + 1e-9

    def fit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of the rows, and the weights that give their departures from it."""
        mean = x.mean(0)
        if self._gram is not None:
            return mean, torch.linalg.solve(self._gram, self._columns.T @ x)
        if self._columns.is_floating_point():
            return mean, self._columns.T @ x / self.information.unsqueeze(-1)
        sums = x.new_zeros(len(self.information), x.shape[1]).index_add_(0, self._columns, x)
        return mean, sums / self.information.unsqueeze(-1) - mean

    def departures(self, weights: Tensor) -> Tensor:
        """Each trial's fitted departure from the mean."""
        return at_stimuli(self._columns, weights)


def starting_values(model: Priors, recording: Recording) -> dict[str, Tensor]:
    """Values for the latent sites of the built-in priors. Those left out start in the middle of theirs."""
    y, linear, poisson = recording.responses, _LeastSquares(recording), is_poisson(model.family)
    zero, start, x = y.new_zeros(()), {}, y
    if not issubclass(model.family, ProjectedNormalBase):
        x, dispersion = _roots_of_rates(recording, linear, divide_gain=not poisson)
    elif model.family.has_c:
        start = {"log_c": zero} | _pool(model, y, linear)  # The scale of the noise sets c below.
        pool = _denominator(model, y, start)
        x = from_interior(y, pool.get("B"), pool["c"])
    mean, weights = linear.fit(x)
    residuals = x - mean - linear.departures(weights)
    if recording.covariates is not None:
        covariates = recording.covariates.values.to(x)
        gram = covariates.T @ covariates + identity(covariates.shape[1], x)
        slopes = torch.linalg.solve(gram, covariates.T @ residuals)
        start |= _covariate_effects(slopes, recording.rate.sqrt(), recording.covariates.source)
        x, residuals = x - covariates @ slopes, residuals - covariates @ slopes
    if recording.contrast_axes:
        sites, mean, weights, residuals = _saturation(recording, linear, x, poisson and model.pool)
        start |= sites

    if issubclass(model.family, ProjectedNormalBase):
        diag, factor = _factor_analysis(residuals, x.var(0), len(weights), model.rank)
        unit = diag.mean().sqrt()
        mean, weights, diag, factor = mean / unit, weights / unit, diag / unit**2, factor / unit
        if model.family.has_c:
            start["log_c"] = start["log_c"] - 2 * unit.log()
        diag = diag.clamp(min=2 * model.noise_floor)
        start["log_noise"] = _centred((diag - model.noise_floor).log())
        variance, trend, loading_unit = diag + factor.square().sum(-1), diag.log() / 2, diag.sqrt()
    else:
        rate, recorded = recording.rate, (~y.isnan()).to(y).mean(0)
        counting = _COUNTING * float(recording.trial_design.exposure.reciprocal().mean())
        if poisson:
            c = _constants(x - residuals, start)
            sites, residuals = _noise_by_stimulus(recording, x - residuals, residuals, c)
            start |= sites
        diag, factor = _factor_analysis(
            residuals / recorded.sqrt(), x.var(0) + counting, len(weights), model.rank
        )
        variance = (diag + factor.square().sum(-1)).clamp(min=counting) / recorded
        diag = torch.maximum(diag - counting, 0.1 * rate.clamp(max=_COUNTING)).minimum(rate / 3)
        factor = factor * (rate / 3 / factor.square().sum(-1)).clamp(max=1).sqrt().unsqueeze(-1)
        kept = (1 - (diag + factor.square().sum(-1)) / rate).sqrt()
        mean, level, relative = mean * kept, rate.log().mean(), _centred(rate.log())
        start |= {
            "log_noise": _centred(diag.log()),
            "log_noise_scale": diag.mean().log() / 2,
            "log_baseline_scale": (0.62 * (mean.square() / rate).mean().sqrt()).log(),  # Its likeliest value.
        }
        if poisson:
            sites, weights = _common_gain(recording, weights, linear.information, variance)
            start |= sites
            if model.rank:
                start["log_common_input"], factor = _common_input(factor, rate, c.mean())
        else:
            start["log_total_dispersion"] = dispersion.log()
        trend, loading_unit = level / 2 - 1 + 0.4 * relative, (level / 4 - 1 + relative / 4).exp()
    if model.rank:
        loadings = factor / loading_unit.unsqueeze(-1)
        size = loadings.square().mean(0).sqrt().clamp(min=0.05)
        start |= {"log_factor_scale": size.log(), "loadings": loadings / size}
    scales, prior_sd = _tuning_scales(recording, weights, variance / linear.information.unsqueeze(-1), trend)
    start |= scales
    if "gain" in start and recording.spectrum is not None:
        start["gain"] = start["gain"] / _spectrum(recording, *(scales.get(name) for name in _SMOOTHNESS))
    if recording.spectrum is None:
        mean, start["offset"] = mean + start["offset"].mean(0), start["offset"] - start["offset"].mean(0)
    if model._standard_offsets:
        start["offset"] = start["offset"] / prior_sd
    return start | {"baseline": mean, "log_shift_scale": zero - 0.5}


def _saturation(
    recording: Recording, linear: _LeastSquares, x: Tensor, has_pool: bool
) -> tuple[dict[str, Tensor], Tensor, Tensor, Tensor]:
    """Fit the contrast response, without bends, to the mean x of each condition.

    Returns the sites of its saturation, the mean, the weights and the residuals.
    """
    (mean, weights), codes, zero = linear.fit(x), recording.codes, x.new_zeros(())
    sd = ((x - mean - linear.departures(weights)).square().mean(0) + 1e-3 * x.var(0).mean()).sqrt()
    trials = codes.bincount().to(x).unsqueeze(-1)
    means = x.new_zeros(len(trials), x.shape[1]).index_add_(0, codes, x) / trials
    design = recording.design(Labels(recording.conditions, torch.arange(len(trials)), recording.columns))
    first = torch.cat([mean.unsqueeze(0), weights])
    error = sd / torch.cat([trials.sum(0), linear.information]).clamp(min=1).sqrt().unsqueeze(-1)
    priors = {"saturation": SATURATION_PRIOR} | ({"pool_fraction": POOL_FRACTION_PRIOR} if has_pool else {})

    def unpack(z: Tensor) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        """The sites, the weights and the fitted means."""
        sites = {name: centre + z[i] for i, (name, (centre, _)) in enumerate(priors.items())}
        weights = first + error * z[len(priors) :].view_as(first)
        parameters = contrast_parameters(
            recording, weights, zero, sites["saturation"], sites.get("pool_fraction")
        )
        return sites, weights, normalised(drive_at(parameters, design), parameters.get("pool", zero), zero)[0]

    def loss(z: Tensor) -> Tensor:
        standard = z[: len(priors)] / z.new_tensor([spread for _, spread in priors.values()])
        return ((trials * ((unpack(z)[2] - means) / sd).square()).sum() + standard.square().sum()) / 2

    sites, weights, fitted = unpack(_minimum(loss, x.new_zeros(len(priors) + first.numel()), 1e-3))
    return sites, weights[0], weights[1:], x - fitted[codes]


def _constants(fitted: Tensor, start: dict[str, Tensor]) -> Tensor:
    """Each trial's c, which is 1 less the pool's share, from its fitted drive. Without contrast it is 1."""
    power = dot(fitted, fitted)
    if "pool_fraction" not in start:
        return torch.ones_like(power)
    return 1 + torch.expm1(-pool_exponent(start["saturation"], start["pool_fraction"])) * power / power.max()


def _noise_by_stimulus(
    recording: Recording, fitted: Tensor, residuals: Tensor, c: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """The sites of the gain and of the noise's change with the stimulus, from the residuals' variances.

    Each residual is split into its part along the fitted drive and the rest. The rest is counting and private
    noise. The first also holds the shared noise, and the gain. A pool scales the noise by its c, and along
    the drive by c² more. Also returns the residuals without the gain.
    """
    design, (trials, n), form = recording.trial_design, fitted.shape, recording.spectrum
    length = fitted.norm(dim=-1).clamp(min=1e-6)
    along = dot(fitted, residuals) / length
    across = (dot(residuals, residuals) - along.square()) / (n - 1)
    # Neurons differ, so it is rescaled to what the first part's variance would be if they were independent.
    independent = (fitted.square() @ residuals.square().mean(0) / length.square()).mean()
    across = across * independent / across.mean().clamp(min=1e-12)
    functions, counting = noise_functions(design, num_bends(recording) + 1), _COUNTING / design.exposure
    spectrum = None if form is None else form.share.new_zeros(0).to(fitted)
    if form is not None and len(form.column):
        sizes = len(form.column.unique()), len(form.column.unique()), len(form.column)
        spectrum = form(*map(fitted.new_zeros, sizes))[: len(form.share)]
    priors = [GAIN_VARIANCE_PRIOR, (-2.0, 2.0), (-1.0, 3.0)]
    priors += [(0.0, 0.5), (0.0, 1.0)] * num_modulations(recording)
    centre, spread = fitted.new_tensor(priors).T

    def variances(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Across the drive, along it, and the gain's part in that."""
        level, log_private, log_shared = values[:3]
        size, gain_size = noise_sizes(functions, noise_weights(recording, values[3:].view(-1, 2), spectrum))
        private, shared = size * log_private.exp() * c / c.mean(), log_shared.exp() * c / c.mean()
        gain = level.exp() * gain_size * length.square() / 4
        return counting + private, counting + c.square() * (private + shared) + gain, gain

    def loss(z: Tensor) -> Tensor:
        rest, whole, _ = variances(centre + spread * z)
        terms = (n - 1) * (rest.log() + across / rest) + whole.log() + along.square() / whole
        return (terms.sum() + z.square().sum()) / 2 / trials

    values = centre + spread * _minimum(loss, torch.zeros_like(centre), 1e-3 / trials)
    (_, whole, gain), modulation = variances(values), values[3:].view(-1, 2)
    scale = modulation.square().mean(0).sqrt().clamp(min=0.1)
    sites = {
        "log_gain_variance": values[0],
        "log_modulation_scale": scale.log(),
        "modulation": modulation / scale,
    }
    removed = along * (1 - (1 - gain / whole).sqrt()) / length
    return sites, residuals - removed.unsqueeze(-1) * fitted


def _common_input(factor: Tensor, rate: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """The log size of the input that all neurons share, and the rest of W, both after the pool.

    The factors are rotated so that only the first has a mean before the pool.
    """
    factor = before_pool(factor, rate, c)
    rotation, triangle = torch.linalg.qr(factor.mean(0).unsqueeze(-1), mode="complete")
    factor = factor @ rotation * (-1 if triangle[0, 0] < 0 else 1)
    return (c * triangle[0, 0].abs()).clamp(min=0.02).log(), before_pool(factor - factor.mean(0), rate, 1 / c)


def _common_gain(
    recording: Recording, weights: Tensor, information: Tensor, variance: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """The part of each weight that follows the neurons' root rates, as sites; and the weights without it."""
    root = recording.rate.sqrt()
    precision = (root.square() / variance).sum()
    gain, error = weights @ (root / variance) / precision, 1 / (precision * information)
    gain = gain * (1 - error / gain.square().clamp(min=1e-12)).clamp(min=0)
    size = (gain.square() * information).sum() / len(recording.codes)
    scale = (size if recording.spectrum is None else size.maximum(gain[0].square())).sqrt().clamp(min=0.02)
    return {"log_gain_scale": scale.log(), "gain": gain / scale}, weights - gain.unsqueeze(-1) * root


def _covariate_effects(slopes: Tensor, root: Tensor, source: list[int]) -> dict[str, Tensor]:
    """The sites that give these covariates x neurons of slopes, for neurons of these root rates."""
    total, slopes = 2 * slopes @ root / dot(root, root), slopes / root
    mean, index = slopes.mean(-1), torch.tensor(source, device=slopes.device)
    variance = slopes.new_zeros(source[-1] + 1).index_add_(0, index, slopes.var(-1)) / index.bincount()
    scale = variance.sqrt().clamp(min=0.01)
    offset = (slopes - mean.unsqueeze(-1)) / scale[index, None]
    return {
        "covariate_mean": mean,
        "log_covariate_scale": scale.log(),
        "covariate_offset": offset,
        "covariate_total": total,
    }


def _centred(values: Tensor) -> Tensor:
    return values - values.mean()


def _denominator(model: Priors, y: Tensor, values: dict[str, Tensor]) -> dict[str, Tensor]:
    with poutine.block(), poutine.condition(data=values):
        return model.denominator(y)


def _pool(model: Priors, y: Tensor, linear: _LeastSquares) -> dict[str, Tensor]:
    """The sites of a latent B under which the trials, taken back to x, are likeliest as a linear model."""
    if not isinstance(model.B, str):
        return {}
    trials, n = y.shape
    num_means = min(len(linear.information), trials)
    sizes = {
        "log_pool": 1,
        "log_pool_weights": n * (model.B in ("diagonal", "full")),
        "pool_direction": n * (model.B == "rank1"),
        "pool_correlation": n * (n - 1) // 2 * (model.B == "full"),
    }

    def values(z: Tensor) -> dict[str, Tensor]:
        """z is about standard normal under the default priors."""
        parts = {name: x for name, x in zip(sizes, z.split(list(sizes.values())), strict=True) if len(x)}
        parts["log_pool"] = 3 * z[0]
        if model.B == "rank1":
            # v = 0 has no gradient, and the commonest pool weighs the sum of the responses.
            parts["pool_direction"] = parts["pool_direction"] + 0.5 / n**0.5
        if model.B == "full":
            parts["pool_correlation"] = CorrCholeskyTransform()(parts["pool_correlation"] / n**0.5)
        return parts

    def loss(z: Tensor) -> Tensor:
        room = slack(y, _denominator(model, y, values(z) | {"log_c": y.new_zeros(())})["B"])
        x = y * room.rsqrt().unsqueeze(-1)
        mean, weights = linear.fit(x)
        residuals, total = x - mean - linear.departures(weights), x.var(0, correction=0)
        within, total = residuals.T @ residuals / trials, total + 1e-3 * total.mean()
        within = within + (within.diagonal() * n / trials + 1e-6 * total).diag()
        # The variance of the means counts too, or the lone trial of a condition could go to the edge at no
        # cost.
        spread = (trials - num_means) * within.logdet() + num_means * total.log().sum()
        return (spread + (n + 2) * room.log().sum() + z.square().sum()) / 2 / trials

    return values(_minimum(loss, y.new_zeros(sum(sizes.values())), 0.01 / trials))


def _minimum(loss: Callable[[Tensor], Tensor], start: Tensor, tolerance: float) -> Tensor:
    return minimise(objective_of(loss), start, tolerance=tolerance, max_iterations=200).x.detach()


def _roots_of_rates(recording: Recording, linear: _LeastSquares, divide_gain: bool) -> tuple[Tensor, Tensor]:
    """Fit the root of the rate by reweighted least squares, with or without each trial's gain.

    Returns the working responses, and the dispersion of the total.
    """
    counts, rate = recording.responses, recording.rate
    exposure, missing = recording.trial_design.exposure.unsqueeze(-1), counts.isnan()

    def working(fitted: Tensor) -> tuple[Tensor, Tensor]:
        root = fitted.maximum(0.3 * rate.sqrt())
        total, expected = counts.nansum(-1), (exposure * root.square() * ~missing).sum(-1)
        gain = ((total + 5) / (expected + 5)).unsqueeze(-1) if divide_gain else exposure
        excess = ((total - expected).square() - expected).sum() / expected.square().sum()
        x = torch.where(missing, fitted, (root + counts / gain / root) / 2)
        return x, excess.clamp(min=0.1 / (1 + expected.mean()))

    # Plain square roots run low for small counts, but they are a safe place to begin.
    departures = linear.departures(linear.fit(torch.where(missing, rate, counts / exposure).sqrt())[1])
    mean = (rate - departures.square().mean(0)).maximum(rate / 10).sqrt()
    x = working(mean + departures)[0]
    if recording.contrast_axes:  # A line misses the response to contrast, and the miss would read as noise.
        return working(x - _saturation(recording, linear, x, has_pool=False)[-1])
    mean, weights = linear.fit(x)
    return working(mean + linear.departures(weights))


def _factor_analysis(residuals: Tensor, fallback: Tensor, num_means: int, rank: int) -> tuple[Tensor, Tensor]:
    """D and W by EM, on the residuals from so many means, with one more trial of variance ``fallback``."""
    count, n = residuals.shape
    freedom = max(count - num_means, 0) + 1
    variance = (residuals.square().sum(0) + fallback + 1e-3 * fallback.mean()) / freedom
    covariance = residuals.T @ residuals / freedom
    generator = torch.Generator().manual_seed(0)
    factor = 0.3 * variance.sqrt().unsqueeze(-1) * torch.randn(n, rank, generator=generator).to(variance)
    diag = variance
    for _ in range(_FACTOR_STEPS if rank else 0):
        scaled = factor / diag.unsqueeze(-1)
        posterior_covariance = torch.linalg.inv(identity(rank, diag) + factor.T @ scaled)
        projection = scaled @ posterior_covariance
        cross = covariance @ projection
        factor = torch.linalg.solve(posterior_covariance + projection.T @ cross, cross.T).T
        # A factor that is one neuron's own would take its variance to 0.
        diag = (variance - (factor * cross).sum(-1)).maximum(0.2 * variance)
    scaled = factor / diag.sqrt().unsqueeze(-1)
    return diag, factor @ torch.linalg.eigh(scaled.T @ scaled).eigenvectors.flip(1)


def _spectrum(recording: Recording, *smoothness: Tensor | None) -> Tensor:
    """The prior scale of each weight, given the sites of the smoothness, where there are any."""
    form = recording.spectrum
    assert form is not None
    given = [site for site in smoothness if site is not None and len(site)]
    spectrum = form(*given)[: len(form.share)] if given else recording.responses.new_zeros(0)
    return per_contrast(spectrum, len(recording.contrast_axes))


def _tuning_scales(
    recording: Recording, weights: Tensor, error: Tensor, trend: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """Empirical Bayes: the likeliest scales for weights of this error variance, and the weights shrunk.

    Returns those sites, and the prior standard deviation of each weight.
    """
    form = recording.spectrum
    columns, bands = (0, 0) if form is None else (len(form.column.unique()), len(form.column))
    sizes = {
        "log_tuning_scale": 1,
        "log_tuning": len(trend),
        "log_smoothness": columns,
        "log_column_scale": columns,
        "band_offset": bands,
    }

    def prior_variance(x: Tensor) -> Tensor:
        scale, own, *smoothness = x.split(list(sizes.values()))
        variance = (2 * (1.5 * scale + trend + TUNING_SPREAD * own)).exp()
        return (
            variance if form is None else variance * _spectrum(recording, *smoothness).square().unsqueeze(-1)
        )

    def loss(x: Tensor) -> Tensor:
        total = prior_variance(x) + error
        return ((total.log() + weights.square() / total).sum() + x.square().sum()) / 2

    x = _minimum(loss, trend.new_zeros(sum(sizes.values())), 0.01)
    start = {name: part for name, part in zip(sizes, x.split(list(sizes.values())), strict=True) if len(part)}
    start["log_tuning_scale"] = 1.5 * x[0]
    start["log_tuning"] = 1.5 * x[0] + trend + TUNING_SPREAD * start["log_tuning"]
    return start | {"offset": weights / (1 + error / prior_variance(x))}, prior_variance(x).sqrt()
