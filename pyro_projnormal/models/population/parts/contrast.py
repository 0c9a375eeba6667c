"""How the drive rises with contrast: a saturation that the neurons share with the pool, and their own bends.

The pool's share ρ at full contrast, and the neurons' own saturation σ, bend the responses alike. So the sites
are their total, T = −log(1 − ρ) − log(1 − σ), and the pool's part in it, which the data determine almost
independently: ``saturation`` is the logit of 1 − exp(−T), and ``pool_fraction`` the logit of that part.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ....data import Labels
from ....maths import dot
from ..laws import drive_at, normalised
from ..recording import Recording
from .part import Priors, Values, normal
from .rough import RoughFit, minimum

# It is wide, so that a straight line and a response that is flat at every contrast are both plausible.
SATURATION_PRIOR = normal(-1, 2.5)
CONTRAST_PRIORS = {
    "saturation": SATURATION_PRIOR,
    "log_bend_scale": normal(-2.5, 1.5),
    "bend": normal(0, 1),
}
# Where contrast hardly raises the drive, its saturating curve still needs a range to rise over.
_MOST_BLANK_POWER = 0.9
# The most sine waves in a neuron's bend. Real contrast responses are smooth, and each wave costs time.
_MOST_BENDS = 4


def num_bends(recording: Recording) -> int:
    """How many waves a neuron's bend has: one for each contrast between the lowest and the highest."""
    return min(max(map(len, recording.contrast_axes), default=2) - 2, _MOST_BENDS)


def sample_bends(priors: Priors, recording: Recording) -> Values:
    """Sample the weights of each neuron's waves, which fall with their frequency."""
    count = num_bends(recording)
    if not count:
        return {}
    scale = priors.sample("log_bend_scale").exp()[..., None, None, None]
    bend = priors.sample("bend", len(recording.contrast_axes), count, recording.responses.shape[1])
    frequency = torch.arange(1, count + 1).to(priors.zero).unsqueeze(-1)
    return {"bends": scale * bend / frequency**1.5}


def pool_exponent(saturation: Tensor, pool_fraction: Tensor) -> Tensor:
    """−log(1 − ρ), for the pool's share ρ at full contrast."""
    return softplus(saturation) * pool_fraction.sigmoid()


def contrast_parameters(
    recording: Recording,
    weights: Tensor,
    noise_power: Tensor,
    saturation: Tensor,
    pool_fraction: Tensor | None,
) -> Values:
    """The parameters of ``drive_at`` and, with a ``pool_fraction``, the pool.

    A curve through the two ends of the regression line bulges as it saturates, and its own regression line
    then differs. One step of correction moves the ends, so that ``weights`` hardly depends on the saturation.

    Args:
        weights: about those of a regression of the normalised drive on the rank of the contrast.
        noise_power: the trace of the covariance of x.
    """
    design, columns, projection = recording.contrast_regression
    parameters = _through_ends(recording, weights, noise_power, saturation, pool_fraction)
    pool = parameters.get("pool", 0 * saturation)
    drive, _ = normalised(drive_at(parameters, design), pool, noise_power)
    corrected = weights - projection.to(weights) @ (drive - columns.to(weights) @ weights)
    return _through_ends(recording, corrected, noise_power, saturation, pool_fraction)


def _through_ends(
    recording: Recording,
    weights: Tensor,
    noise_power: Tensor,
    saturation: Tensor,
    pool_fraction: Tensor | None,
) -> Values:
    """The parameters whose normalised drive meets the line of ``weights`` at no contrast and at full."""
    assert recording.spectrum is not None
    rank = recording.trial_design.contrast_rank.to(weights)
    columns = rank.shape[1]
    blank = weights[..., :1, :] - rank.mean(0, keepdim=True) @ weights[..., 1 : 1 + columns, :]
    full = torch.cat([blank + weights[..., 1 : 1 + columns, :], weights[..., 1 + columns :, :]], -2)

    # The squared length of the drive at no contrast, and its mean over the stimuli at full contrast.
    mean_square = pad(recording.spectrum.share, (1, 0), value=1.0).to(weights).repeat_interleave(columns)
    full_power = (dot(full, full) * mean_square).sum(-1, keepdim=True) / columns
    power = torch.cat([dot(blank, blank), full_power], -1)

    result = {}
    own_exponent = softplus(saturation)
    if pool_fraction is not None:
        exponent = pool_exponent(saturation, pool_fraction)
        largest = power.amax(-1, keepdim=True)
        pool = -torch.expm1(-exponent) / (largest + noise_power)
        c = (-exponent).exp() + pool * (largest - power)
        blank = blank * c[..., :1, None].rsqrt()
        full = full * c[..., 1:, None].rsqrt()
        power = power / c
        own_exponent = own_exponent - exponent
        result["pool"] = _as_parameter(pool)
        result["typical_c"] = _as_parameter(c.mean(-1, keepdim=True))

    # The offset is where the saturating curve has the ratio of the two powers.
    own_saturation = -torch.expm1(-own_exponent)
    ratio = (power[..., :1] / power[..., 1:]).clamp(1e-12, _MOST_BLANK_POWER)
    offset = (ratio * (-own_exponent).exp() / (1 - own_saturation * ratio)).sqrt()
    result["loc_weights"] = torch.cat([blank, full[..., :columns, :] - blank, full[..., columns:, :]], -2)
    result["own_saturation"] = own_saturation
    result["own_offset"] = _as_parameter(offset)
    return result


def _as_parameter(value: Tensor) -> Tensor:
    """A number that has a last axis of size 1. It keeps that axis, for the trials, only in a batch."""
    if value.dim() > 1:
        return value
    return value[0]


class ContrastFit(NamedTuple):
    """A contrast response without bends.

    Attributes:
        sites: the values of the sites of its saturation.
        weights: the baseline, and then the weights of ``contrast_parameters``.
        fitted: the normalised drive of each condition.
    """

    sites: Values
    weights: Tensor
    fitted: Tensor


def fit_contrast(rough: RoughFit, x: Tensor, sites: Sequence[str]) -> ContrastFit:
    """Fit the contrast response to each condition's mean x, by penalised least squares in these sites."""
    recording = rough.recording
    linear = rough.least_squares
    zero = x.new_zeros(())
    mean, slopes = linear.fit(x)
    sd = ((x - mean - linear.departures(slopes)).square().mean(0) + 1e-3 * x.var(0).mean()).sqrt()
    trials = recording.codes.bincount().to(x).unsqueeze(-1)
    means = x.new_zeros(len(trials), x.shape[1]).index_add_(0, recording.codes, x) / trials
    codes = torch.arange(len(trials), device=x.device)
    design = recording.design(Labels(recording.conditions, codes, recording.columns))
    line = torch.cat([mean.unsqueeze(0), slopes])
    error = sd / torch.cat([trials.sum(0), linear.information]).clamp(min=1).sqrt().unsqueeze(-1)
    prior_mean, prior_sd = x.new_tensor([rough.priors.mean_and_sd(name) for name in sites]).T

    def unpack(z: Tensor) -> ContrastFit:
        """The fit at z, which holds the sites less their prior means, then the weights in standard errors."""
        values = dict(zip(sites, prior_mean + z[: len(sites)], strict=True))
        weights = line + error * z[len(sites) :].view_as(line)
        parameters = contrast_parameters(
            recording, weights, zero, values["saturation"], values.get("pool_fraction")
        )
        fitted, _ = normalised(drive_at(parameters, design), parameters.get("pool", zero), zero)
        return ContrastFit(values, weights, fitted)

    def loss(z: Tensor) -> Tensor:
        """The negative log posterior, with normal errors and normal priors."""
        misfit = (trials * ((unpack(z).fitted - means) / sd).square()).sum()
        return (misfit + (z[: len(sites)] / prior_sd).square().sum()) / 2

    return unpack(minimum(loss, x.new_zeros(len(sites) + line.numel()), 1e-3))
