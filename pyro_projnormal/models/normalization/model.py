"""The Pyro model: mean responses that are a rectified, squared drive over a denominator.

    response = gain · (added · baseline² + max(rest + drive, 0)² / denominator)

with rest = sqrt(1 − added) · baseline, so that the response to a blank is baseline². Tensors are
sessions x stimuli x neurons, and a stimulus has components in place of neurons.
"""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import torch
from torch import Tensor
from torch.nn.functional import softplus

from .hierarchy import Cells
from .likelihood import Observations
from .priors import HierarchicalPriors

# A drive counts as excitation once it is above about 1 / this, a tenth of the neuron's root mean response.
_SHARPNESS = 10
# This keeps the tuning of a neuron that nothing excites from being 0 / 0.
_LEAST_EXCITATION = 1e-6


def model(tuning: "TuningModel", priors: HierarchicalPriors, data: Observations) -> None:
    """Draw every neuron's tuning, and observe the root mean response in each condition."""
    mean = tuning(priors, data.cells).mean(data.intensity)
    misfit = priors.sample("misfit")
    pyro.sample("root_mean", data.distribution(mean, misfit).to_event(2), obs=data.rotated)


class Output(NamedTuple):
    """What turns a drive and a denominator into a response.

    Attributes:
        baseline: the root of the response to a blank.
        added: the share of that response which is added after the division.
        gain: the factor on the whole response at each level.
    """

    baseline: Tensor
    added: Tensor
    gain: Tensor | float

    def response(self, drive: Tensor, denominator: Tensor) -> Tensor:
        """The mean response, in units of the neuron's mean."""
        rest = (1 - self.added).sqrt() * self.baseline
        numerator = (rest + drive).relu().square()
        return self.gain * (self.added * self.baseline.square() + numerator / denominator)


def sample_output(priors: HierarchicalPriors, cells: Cells) -> Output:
    """Draw the baselines and the gains."""
    baseline = priors.mixed("log_baseline", within_only=True).at(cells).exp()
    return Output(baseline, priors.sample("added"), priors.gain(cells))


def sample_heights(priors: HierarchicalPriors, cells: Cells) -> Tensor:
    """Draw each component's drive as it is after the division: sessions x components x neurons.

    The data fix that height, whatever the denominator is. A negative one subtracts.
    """
    shape = (priors.hierarchy.num_neurons, priors.hierarchy.num_components)
    heights = priors.effects("height_neuron", *shape, mean=priors.sample("height"), sd="height_sd")
    return heights[cells.neuron[:, 0]].mT


class ContrastTuning(NamedTuple):
    """Responses to mixtures of components, such as gratings or odours, with denominator 1 + pool + own.

    Attributes:
        exponent: at low contrast, the response grows as this power of it.
        drives: of each neuron by each component at the highest contrast.
        is_shown: whether the recording had each component. Another's drives are only the prior's.
        weights: of each component in the pool.
        pool_shape: the shares of the pool that are a sum, a sum of squares, and the square of a sum.
        coupling: of each neuron to the pool.
        saturation: of each neuron by its own input.
    """

    output: Output
    exponent: Tensor
    drives: Tensor
    is_shown: Tensor
    weights: Tensor
    pool_shape: Tensor
    coupling: Tensor
    saturation: Tensor

    def mean(self, contrast: Tensor) -> Tensor:
        """The mean response to each stimulus."""
        inputs = power(contrast, self.exponent / 2)
        denominator = 1 + self.pool(inputs) + self.own(inputs)
        return self.output.response(inputs @ self.drives, denominator)

    def pool(self, inputs: Tensor) -> Tensor:
        """The part of the denominator that depends on the stimulus in the same way for all neurons.

        The energy of any population that is linear in the inputs is a quadratic in them.
        """
        linear = (self.weights * inputs).sum(-1, keepdim=True)
        squares = (self.weights * inputs.square()).sum(-1, keepdim=True)
        coherent = (self.weights.sqrt() * inputs).sum(-1, keepdim=True).square()
        terms = torch.cat([linear, squares, coherent], -1)
        return self.coupling * (terms * self.pool_shape).sum(-1, keepdim=True)

    def own(self, inputs: Tensor) -> Tensor:
        """The part of the denominator that follows the neuron's own excitation.

        It grows with contrast as the pool does. So only their tuning tells them apart, and one component
        cannot.
        """
        excitation = (softplus(self.drives, beta=_SHARPNESS) + _LEAST_EXCITATION) * self.is_shown
        preference = excitation / excitation.norm(dim=-2, keepdim=True)
        own = inputs @ preference
        linear = self.saturation * self.pool_shape[0]
        return own * (linear + (self.saturation - linear) * own)


def contrast_tuning(priors: HierarchicalPriors, cells: Cells) -> ContrastTuning:
    """Draw the tuning of these cells to contrast."""
    log_strength = priors.mixed("log_strength")
    logit_pooled = priors.mixed("logit_pooled")

    def split(cells: Cells) -> tuple[Tensor, Tensor]:
        """The coupling and the saturation. The data fix their sum, the strength, better than either."""
        strength = log_strength.at(cells).exp()
        coupling = strength * logit_pooled.at(cells).sigmoid()
        return coupling, strength - coupling

    # The weight is about 1 for what drives a recording most, so that the data fix the strength by itself.
    recording = cells.recording[:, 0]
    log_weights = priors.sample("log_weight", *priors.hierarchy.is_shown.shape)[recording]
    average = (log_weights * priors.hierarchy.prominence[recording]).sum(-1, keepdim=True)
    weights = (log_weights - average).exp()

    # A level leaves the drives' tuning alone, so their heights are those at the recording's first level.
    coupling, saturation = split(cells.at_first_level or cells)
    drives = sample_heights(priors, cells) * (1 + coupling * weights.mT + saturation).sqrt()
    if cells.at_first_level is not None:
        # At another level they grow with the denominator, so that the data fix the gain by itself.
        first_denominator = 1 + coupling + saturation
        coupling, saturation = split(cells)
        drives = drives * ((1 + coupling + saturation) / first_denominator).sqrt()
    return ContrastTuning(
        output=sample_output(priors, cells),
        exponent=priors.sample("exponent"),
        drives=drives,
        is_shown=priors.hierarchy.is_shown[recording].mT,
        weights=weights,
        pool_shape=priors.sample("pool_shape"),
        coupling=coupling,
        saturation=saturation,
    )


class SizeTuning(NamedTuple):
    """The ratio of Gaussians of Cavanaugh, Bair and Movshon (2002), with a free exponent.

    Attributes:
        exponent: for small stimuli, the response grows as this power of their size.
        drive: of each neuron by a stimulus that covers its centre.
        centre, surround: the widths of the two Gaussians.
        coupling: the denominator less 1, for a stimulus that covers the surround.
    """

    output: Output
    exponent: Tensor
    drive: Tensor
    centre: Tensor
    surround: Tensor
    coupling: Tensor

    def mean(self, size: Tensor) -> Tensor:
        """The mean response to each size."""
        drive = self.drive * power(torch.erf(size / self.centre), self.exponent / 2)
        denominator = 1 + self.coupling * power(torch.erf(size / self.surround), self.exponent)
        return self.output.response(drive, denominator)


def size_tuning(priors: HierarchicalPriors, cells: Cells) -> SizeTuning:
    """Draw the tuning of these cells to size.

    The drive, the coupling and the two widths lie along a ridge. So it draws what the data show instead: the
    width of the response's rise, and the denominator, which is 1 + near at the centre's width and 1 + far
    times that for an endless stimulus.
    """
    exponent = priors.sample("exponent")
    width = priors.mixed("log_width").at(cells).exp()
    near = priors.mixed("log_near").at(cells).exp()
    far = priors.mixed("log_far").at(cells).exp()
    centre = width * (1 + near) ** (1 / exponent)
    coupling = near + far * (1 + near)
    covered = (near / coupling) ** (1 / exponent)  # The erf of the centre's width over the surround's.
    return SizeTuning(
        output=sample_output(priors, cells),
        exponent=exponent,
        drive=sample_heights(priors, cells) * (1 + near).sqrt(),
        centre=centre,
        surround=centre / torch.erfinv(covered),
        coupling=coupling,
    )


TuningModel = Callable[[HierarchicalPriors, Cells], ContrastTuning | SizeTuning]


def tuning_for(is_size: bool) -> TuningModel:
    """The function that draws tuning to size, or to contrast."""
    if is_size:
        return size_tuning
    return contrast_tuning


def power(base: Tensor, exponent: Tensor) -> Tensor:
    """A power of a base that may be 0, where it is 0 and has a gradient of 0."""
    is_positive = base > 0
    return (exponent * base.where(is_positive, 1.0).log()).exp() * is_positive
