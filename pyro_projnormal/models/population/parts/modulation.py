"""For Poisson counts: how the noise grows with a neuron's drive, and how the stimulus changes its size."""

import pyro
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....maths import dot
from ..laws import noise_functions, noise_sizes
from ..recording import Recording
from .contrast import num_bends, pool_exponent
from .drive import spectrum_at
from .part import Priors, Values, normal
from .rough import COUNTING_VARIANCE, RoughFit, minimum

MODULATION_PRIORS = {
    # The power of its squared drive that a neuron's private variance follows.
    "private_exponent": normal(0.4, 0.5),
    # The logit of the same for the shared variance, which runs from additive to multiplicative. A power below
    # 0 could pass for a quenched gain or for a pool.
    "shared_exponent": normal(0, 2),
    "log_gain_variance": normal(-5, 2.5),
    # Two of each: for the size of the private noise, and for the variance of the gain.
    "log_modulation_scale": normal(-1.5, 1),
    "modulation": normal(0, 1),
}
# The most functions of the basis that the noise follows. Variances are known too poorly to resolve more.
_MOST_NOISE_FUNCTIONS = 12
# The start's own regression of variances has terms that are no sites of the model. These are the mean and the
# standard deviation of a weak prior on each: the log of the private and of the shared variance, and the
# weights in the size of the private noise and in the gain's variance.
_ROUGH_LOG_VARIANCES = [(-2.0, 2.0), (-1.0, 3.0)]
_ROUGH_WEIGHTS = [(0.0, 0.5), (0.0, 1.0)]


def sample_modulation(priors: Priors, recording: Recording, spectrum: Tensor | None) -> Values:
    """Sample the two powers of the drive, the gain's variance, and the weights of ``noise_functions``."""
    private = priors.sample("private_exponent")
    shared = priors.sample("shared_exponent").sigmoid()
    gain_variance = priors.sample("log_gain_variance").exp()
    scale = priors.sample("log_modulation_scale", 2).exp()
    with pyro.plate("modulations", _num_modulations(recording), dim=-1):
        modulation = scale * priors.sample("modulation", 2)
    return {
        "drive_exponents": torch.stack([private, shared], -1),
        "gain_variance": gain_variance,
        "noise_weights": _noise_weights(recording, modulation, spectrum),
    }


def _num_modulations(recording: Recording) -> int:
    """How many conditions, or functions after the constant, the size of the noise follows."""
    if recording.spectrum is None:
        return len(recording.conditions)
    waves = len(recording.contrast_axes) * (num_bends(recording) + 1)
    return waves + min(len(recording.spectrum.share), _MOST_NOISE_FUNCTIONS)


def _noise_weights(recording: Recording, modulation: Tensor, spectrum: Tensor | None) -> Tensor:
    """The weights of ``noise_functions``, for the private noise and for the gain. They have no constant."""
    if spectrum is None:
        return modulation - modulation.mean(-2, keepdim=True)
    waves = torch.arange(1, num_bends(recording) + 2).to(modulation).reciprocal()
    waves = waves.repeat(len(recording.contrast_axes)).expand(*spectrum.shape[:-1], -1)
    weights = modulation * torch.cat([waves, spectrum[..., :_MOST_NOISE_FUNCTIONS]], -1).unsqueeze(-1)
    return pad(weights, (0, 0, 1, 0))


def start_modulation(rough: RoughFit) -> None:
    """Start the gain and the noise's change with the stimulus, and take the gain out of the residuals.

    Each residual is split into its part along the fitted drive and the rest. The rest is counting and private
    noise. The first also holds the shared noise, and the gain. A pool scales the noise by its c, and along
    the drive by c² more. Both variances are fitted by maximum a posteriori, as if the residuals were normal.
    """
    recording = rough.recording
    residuals = rough.residuals
    fitted = rough.x - residuals
    trials, n = fitted.shape
    c = _constants(fitted, rough.sites)
    length = fitted.norm(dim=-1).clamp(min=1e-6)
    along = dot(fitted, residuals) / length
    across = (dot(residuals, residuals) - along.square()) / (n - 1)
    # Neurons differ, so it is rescaled to what the first part's variance would be if they were independent.
    independent = (fitted.square() @ residuals.square().mean(0) / length.square()).mean()
    across = across * independent / across.mean().clamp(min=1e-12)

    functions = noise_functions(recording.trial_design, num_bends(recording) + 1)
    counting = COUNTING_VARIANCE / recording.trial_design.exposure
    spectrum = spectrum_at(recording, {})
    moments = [rough.priors.mean_and_sd("log_gain_variance"), *_ROUGH_LOG_VARIANCES]
    moments += _ROUGH_WEIGHTS * _num_modulations(recording)
    prior_mean, prior_sd = fitted.new_tensor(moments).T

    def variances(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each trial's variance across the drive, that along it, and the gain's part in the second."""
        log_gain_variance, log_private, log_shared = values[:3]
        size, gain_size = noise_sizes(functions, _noise_weights(recording, values[3:].view(-1, 2), spectrum))
        private = size * log_private.exp() * c / c.mean()
        shared = log_shared.exp() * c / c.mean()
        gain = log_gain_variance.exp() * gain_size * length.square() / 4
        return counting + private, counting + c.square() * (private + shared) + gain, gain

    def loss(z: Tensor) -> Tensor:
        """The negative log posterior for each trial, in coordinates that are standard normal a priori."""
        rest, whole, _ = variances(prior_mean + prior_sd * z)
        terms = (n - 1) * (rest.log() + across / rest) + whole.log() + along.square() / whole
        return (terms.sum() + z.square().sum()) / 2 / trials

    values = prior_mean + prior_sd * minimum(loss, torch.zeros_like(prior_mean), 1e-3 / trials)
    modulation = values[3:].view(-1, 2)
    scale = modulation.square().mean(0).sqrt().clamp(min=0.1)
    rough.sites["log_gain_variance"] = values[0]
    rough.sites["log_modulation_scale"] = scale.log()
    rough.sites["modulation"] = modulation / scale
    rough.typical_c = c.mean()

    _, whole, gain = variances(values)
    removed = along * (1 - (1 - gain / whole).sqrt()) / length
    rough.residuals = residuals - removed.unsqueeze(-1) * fitted


def _constants(fitted: Tensor, sites: Values) -> Tensor:
    """Each trial's c, which is 1 less the pool's share, from its fitted drive. Without contrast it is 1."""
    power = dot(fitted, fitted)
    if "pool_fraction" not in sites:
        return torch.ones_like(power)
    return 1 + torch.expm1(-pool_exponent(sites["saturation"], sites["pool_fraction"])) * power / power.max()
