"""A start for the fit, from linear statistics of the trials.

The trials are turned into rough values of x. Their means give the drives, their residuals give the noise by
factor analysis, and the scales of the tuning are those that make the means most likely.
"""

from collections.abc import Callable

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import CorrCholeskyTransform

from ...distributions import ProjectedNormalBase
from ...maths import from_interior, identity, slack
from ...optimise import minimise, objective_of
from .basis import Spectrum
from .hierarchy import TUNING_SPREAD, Hierarchy
from .recording import Recording, spread_over

# The variance that counting adds to the square root of a count.
_COUNTING = 0.25
_FACTOR_STEPS = 40


class _Linear:
    """Least squares on a design whose columns are orthogonal over the trials: labels, or the basis."""

    def __init__(self, recording: Recording, spectrum: Spectrum | None) -> None:
        self.design = recording.design(recording.labels)
        if spectrum is None:
            self.information = self.design.bincount().to(recording.responses)
        else:
            self.design = self.design[:, 1 : 1 + len(spectrum.share)]
            self.information = len(self.design) * spectrum.share.to(self.design)

    def fit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of the rows, and the weights that give their departures from it."""
        mean = x.mean(0)
        if self.design.is_floating_point():
            return mean, self.design.T @ x / self.information.unsqueeze(-1)
        sums = x.new_zeros(len(self.information), x.shape[1]).index_add_(0, self.design, x)
        return mean, sums / self.information.unsqueeze(-1) - mean


def starting_values(model: Hierarchy, recording: Recording, spectrum: Spectrum | None) -> dict[str, Tensor]:
    """A value for every latent site of the model's own priors."""
    y, linear = recording.responses, _Linear(recording, spectrum)
    zero = y.new_zeros(())
    if issubclass(model.family, ProjectedNormalBase):
        start, x = {}, y
        if model.family.has_c:
            start = {"log_c": zero} | _pool(model, y, linear)  # The scale of the noise sets c below.
            pool = _denominator(model, y, start)
            x = from_interior(y, pool.get("B"), pool["c"])
        mean, weights = linear.fit(x)
        diag, factor = _factor_analysis(
            x - mean - spread_over(linear.design, weights), x.var(0), len(weights), model.rank
        )
        unit = diag.mean().sqrt()
        mean, weights, diag, factor = mean / unit, weights / unit, diag / unit**2, factor / unit
        if model.family.has_c:
            start["log_c"] = start["log_c"] - 2 * unit.log()
        diag = diag.clamp(min=2 * model.noise_floor)
        start["log_noise"] = _centred((diag - model.noise_floor).log())
        variance, trend, loading_unit = diag + factor.square().sum(-1), diag.log() / 2, diag.sqrt()
    else:
        rate = recording.rate
        mean, weights, x, dispersion = _roots_of_rates(y, rate, linear)
        recorded = (~y.isnan()).to(y).mean(0)
        residuals = (x - mean - spread_over(linear.design, weights)) / recorded.sqrt()
        diag, factor = _factor_analysis(residuals, x.var(0) + _COUNTING, len(weights), model.rank)
        variance = (diag + factor.square().sum(-1)).clamp(min=_COUNTING) / recorded
        diag = torch.maximum(diag - _COUNTING, 0.1 * rate.clamp(max=_COUNTING)).minimum(rate / 3)
        factor = factor * (rate / 3 / factor.square().sum(-1)).clamp(max=1).sqrt().unsqueeze(-1)
        kept = (1 - (diag + factor.square().sum(-1)) / rate).sqrt()
        mean, level, relative = mean * kept, rate.log().mean(), _centred(rate.log())
        start = {
            "noise_exponent": zero + 0.5,
            "log_noise": _centred(diag.log()),
            "log_noise_scale": diag.mean().log() / 2,
            "log_baseline_scale": (0.62 * (mean.square() / rate).mean().sqrt()).log(),  # Its likeliest value.
            "tuning_exponent": zero + 0.8,
            "log_gain_scale": zero - 2.5,
            "gain": y.new_zeros(len(weights)),
            "log_total_dispersion": dispersion.log(),
        }
        trend, loading_unit = level / 2 - 1 + 0.4 * relative, (level / 4 - 1 + relative / 4).exp()
    if model.rank:
        loadings = factor / loading_unit.unsqueeze(-1)
        size = loadings.square().mean(0).sqrt().clamp(min=0.05)
        start |= {"log_factor_scale": size.log(), "loadings": loadings / size}
    scales, prior_sd = _tuning_scales(weights, variance / linear.information.unsqueeze(-1), trend, spectrum)
    start |= scales
    if spectrum is None:
        mean, start["offset"] = mean + start["offset"].mean(0), start["offset"] - start["offset"].mean(0)
    if model._standard_offsets:
        start["offset"] = start["offset"] / prior_sd
    shift = y.new_zeros(len(weights), max(model.rank, 1))
    return start | {"baseline": mean, "log_shift_scale": zero - 0.5, "shift": shift}


def _centred(values: Tensor) -> Tensor:
    return values - values.mean()


def _denominator(model: Hierarchy, y: Tensor, values: dict[str, Tensor]) -> dict[str, Tensor]:
    with poutine.block(), poutine.condition(data=values):
        return model.denominator(y)


def _pool(model: Hierarchy, y: Tensor, linear: _Linear) -> dict[str, Tensor]:
    """The sites of a latent B under which the trials, taken back to x, are likeliest as a linear model."""
    if not isinstance(model.B, str):
        return {}
    trials, n = y.shape
    spent = min(len(linear.information), trials)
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
        residuals, total = x - mean - spread_over(linear.design, weights), x.var(0, correction=0)
        within, total = residuals.T @ residuals / trials, total + 1e-3 * total.mean()
        within = within + (within.diagonal() * n / trials + 1e-6 * total).diag()
        # The means pay for their own spread, or a lone trial of a condition could go to the edge for free.
        spread = (trials - spent) * within.logdet() + spent * total.log().sum()
        return (spread + (n + 2) * room.log().sum() + z.square().sum()) / 2 / trials

    return values(_lowest(loss, y.new_zeros(sum(sizes.values())), 0.01 / trials))


def _lowest(loss: Callable[[Tensor], Tensor], start: Tensor, tolerance: float) -> Tensor:
    return minimise(objective_of(loss), start, tolerance=tolerance, max_iterations=200).x.detach()


def _roots_of_rates(counts: Tensor, rate: Tensor, linear: _Linear) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Fit the square root of the rate by reweighted least squares, with each trial's gain divided out.

    Returns the mean, the weights, the working responses, and the dispersion of the total.
    """
    missing, floor = counts.isnan(), 0.3 * rate.sqrt()
    # Plain square roots run low for small counts, but they are a safe place to begin.
    mean, weights = linear.fit(torch.where(missing, rate, counts).sqrt())
    mean = (rate - spread_over(linear.design, weights).square().mean(0)).maximum(rate / 10).sqrt()
    for _ in range(2):
        fitted = mean + spread_over(linear.design, weights)
        root = fitted.maximum(floor)
        total, expected = counts.nansum(-1), (root.square() * ~missing).sum(-1)
        gain = ((total + 5) / (expected + 5)).unsqueeze(-1)
        x = torch.where(missing, fitted, (root + counts / gain / root) / 2)
        mean, weights = linear.fit(x)
    excess = ((total - expected).square() - expected).sum() / expected.square().sum()
    return mean, weights, x, excess.clamp(min=0.1 / (1 + expected.mean()))


def _factor_analysis(residuals: Tensor, fallback: Tensor, spent: int, rank: int) -> tuple[Tensor, Tensor]:
    """D and W by EM. The means took ``spent`` degrees of freedom, and one trial of ``fallback`` is added."""
    count, n = residuals.shape
    freedom = max(count - spent, 0) + 1
    variance = (residuals.square().sum(0) + fallback + 1e-3 * fallback.mean()) / freedom
    covariance = residuals.T @ residuals / freedom
    generator = torch.Generator().manual_seed(0)
    factor = 0.3 * variance.sqrt().unsqueeze(-1) * torch.randn(n, rank, generator=generator).to(variance)
    diag = variance
    for _ in range(_FACTOR_STEPS if rank else 0):
        scaled = factor / diag.unsqueeze(-1)
        unsure = torch.linalg.inv(identity(rank, diag) + factor.T @ scaled)
        projection = scaled @ unsure
        cross = covariance @ projection
        factor = torch.linalg.solve(unsure + projection.T @ cross, cross.T).T
        # A factor that is one neuron's own would take its variance to 0.
        diag = (variance - (factor * cross).sum(-1)).maximum(0.2 * variance)
    scaled = factor / diag.sqrt().unsqueeze(-1)
    return diag, factor @ torch.linalg.eigh(scaled.T @ scaled).eigenvectors.flip(1)


def _tuning_scales(
    weights: Tensor, error: Tensor, trend: Tensor, form: Spectrum | None
) -> tuple[dict[str, Tensor], Tensor]:
    """Empirical Bayes: the likeliest scales for weights of this error variance, and the weights shrunk.

    Returns those sites, and the prior standard deviation of each weight.
    """
    columns, bands = (0, 0) if form is None else (int(form.column[-1]) + 1, len(form.column))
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
        return variance if form is None else variance * form(*smoothness)[: len(weights), None].square()

    def loss(x: Tensor) -> Tensor:
        total = prior_variance(x) + error
        return ((total.log() + weights.square() / total).sum() + x.square().sum()) / 2

    x = _lowest(loss, trend.new_zeros(sum(sizes.values())), 0.01)
    start = {name: part for name, part in zip(sizes, x.split(list(sizes.values())), strict=True) if len(part)}
    start["log_tuning_scale"] = 1.5 * x[0]
    start["log_tuning"] = 1.5 * x[0] + trend + TUNING_SPREAD * start["log_tuning"]
    return start | {"offset": weights / (1 + error / prior_variance(x))}, prior_variance(x).sqrt()
