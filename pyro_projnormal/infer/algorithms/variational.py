"""Variational inference with a conditionally Gaussian family (Tan, Bhaskaran and Nott 2020).

A Gaussian is too narrow for a weakly determined scale, because it cannot widen the effects as the scale
grows. So here the mean and the spread of every coordinate may depend on the last few, which hold the scales.
The target should be whitened, since the fit starts from a standard normal.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...optimise import Minimum, minimise_noisily
from .hmc import random_like

# From positions, one to a row, and the model's own parameters, to the negative log density at each.
NegativeLogDensity = Callable[[Tensor, Tensor], Tensor]
# From a function of a tensor and two inputs for it, to a faster equal of that function.
SpeedUp = Callable[[Callable, Tensor, Tensor], Callable]

# The most coordinates that the others are conditioned on, and the most whose correlations are all trained.
_MOST_CONDITIONING = 6
_MOST_DENSE = 48
# The mean of sqrt(1 + ε²).
_MEAN_HINGE = 1.355
# A faster gradient is checked this far from the start in every parameter, where none of them is 0.
_NUDGE = 0.01


class _Parameters(NamedTuple):
    """The parameters of a ``ConditionalGaussian``."""

    shift: Tensor
    log_width: Tensor
    width_slopes: Tensor  # Features of the conditioning coordinates x all coordinates.
    mean_slopes: Tensor
    triangle: Tensor  # Mixes the last coordinates.
    low_rank: Tensor  # V in I + V'V.


class ConditionalGaussian:
    """An invertible map from standard normal noise, whose parameters are one flat vector.

    At 0 the map is near the identity. A step of 1 in every parameter changes it by about 1.

    Args:
        blocks: the sizes of consecutive groups of coordinates. The spreads in a group change together.
        conditioning: how many of the last coordinates the others may depend on.
        wide: orthonormal rows, along which the spread may be trained to grow.
        pace: for each coordinate, a factor on the learning rate of its mean. Its log width takes the root.
    """

    def __init__(
        self, blocks: Sequence[int], conditioning: int, wide: Tensor, pace: Tensor | float = 1.0
    ) -> None:
        self.size = sum(blocks)
        self._wide = wide
        self._pace = pace
        self._conditioning = min(conditioning, _MOST_CONDITIONING)
        self._dense = min(self.size, _MOST_DENSE)
        self._dependent = self.size - self._conditioning
        self._block = torch.repeat_interleave(torch.tensor(blocks, device=wide.device))[: self._dependent]
        self._shapes = [
            *[(self.size,)] * 2,
            (2 * self._conditioning, len(blocks)),
            (2 * self._conditioning, self._dependent),
            (self._dense, self._dense),
            tuple(wide.shape),
        ]
        self.num_parameters = sum(map(math.prod, self._shapes))

    def unpack(self, flat: Tensor) -> _Parameters:
        """The parameters, each scaled down by the number that add up in one coordinate."""
        parts = zip(flat.split([*map(math.prod, self._shapes)]), self._shapes, strict=True)
        shift, log_width, by_block, mean_slopes, triangle, low_rank = (x.view(shape) for x, shape in parts)
        share = 0.5 / math.sqrt(max(self._conditioning, 1))
        return _Parameters(
            shift * self._pace,
            log_width * self._pace**0.5,
            pad(share * by_block[:, self._block], (0, self._conditioning)),
            pad(share * mean_slopes, (0, self._conditioning)),
            triangle.tril(-1) / math.sqrt(self._dense) + torch.eye(self._dense).to(flat),
            0.2 * self._wide + low_rank / math.sqrt(self.size),
        )

    def _conditional(self, q: _Parameters, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The log widths and the means, given the noise of the conditioning coordinates."""
        # With these an effect can follow its scale on one side, and level off on the other.
        features = torch.cat([noise, 2 * ((1 + noise * noise).sqrt() - _MEAN_HINGE)], -1)
        return q.log_width + features @ q.width_slopes, features @ q.mean_slopes

    def transform(self, q: _Parameters, noise: Tensor) -> Tensor:
        """The draws for rows of noise."""
        log_widths, means = self._conditional(q, noise[:, self._dependent :])
        z = noise * log_widths.exp() + means
        split = self.size - self._dense
        z = torch.cat([z[:, :split], z[:, split:] @ q.triangle], -1)
        return q.shift + z + (z @ q.low_rank.T) @ q.low_rank

    def log_prob(self, q: _Parameters, z: Tensor) -> Tensor:
        """The log density of draws, up to a constant."""
        z = z - q.shift
        split = self.size - self._dense
        last = slice(self._dependent, None)
        inner = torch.eye(len(q.low_rank)).to(z) + q.low_rank @ q.low_rank.T
        z = z - (z @ q.low_rank.T) @ torch.linalg.solve(inner, q.low_rank)
        unmixed = torch.linalg.solve_triangular(q.triangle, z[:, split:], upper=False, left=False)
        z = torch.cat([z[:, :split], unmixed], -1)
        log_widths, means = self._conditional(q, z[:, last] / q.log_width[last].exp())
        return -(((z - means) / log_widths.exp()).square() / 2 + log_widths).sum(-1) - inner.logdet()


def fit_variational(
    target: NegativeLogDensity,
    family: ConditionalGaussian,
    params: Tensor,
    *,
    generator: torch.Generator,
    estimate: NegativeLogDensity | None = None,
    particles: int = 16,
    window: int = 25,
    max_steps: int = 10_000,
    start: Tensor | None = None,
    stop: Callable[[], bool] = lambda: False,
    tick: Callable[[], object] = lambda: None,
    speed_up: SpeedUp | None = None,
) -> Minimum:
    """Maximise the ELBO. The result's ``x`` holds the family's parameters, and then the model's.

    Args:
        params: where the model's own parameters start. They should be whitened too.
        estimate: an unbiased estimate of ``target``, as from a minibatch. Only this is differentiated.
        particles: the draws for each gradient. They come in opposite pairs, whose noise mostly cancels.
        window: the steps that are averaged, between checks of the progress.
        start: the ``x`` of an earlier fit, to go on from.
        stop: asked before each step whether to end there.
        tick: called at each step.
        speed_up: is applied to the gradient. ``estimate`` must then be the same function at every step.
    """
    sizes = [family.num_parameters, len(params)]
    first = pad(params, (family.num_parameters, 0))
    if start is not None:
        first = start

    def paired(count: int) -> Tensor:
        """At least so many rows of standard normal noise, in opposite pairs."""
        half = random_like(torch.randn, params.new_empty((count + 1) // 2, family.size), generator)
        return torch.cat([half, -half])

    def loss(x: Tensor, noise: Tensor, density: NegativeLogDensity) -> Tensor:
        """The negative ELBO up to a constant, over these rows of noise."""
        own, theirs = x.split(sizes)
        z = family.transform(family.unpack(own), noise)
        # The parameters are held in the family's density: that term is only noise (Roeder et al. 2017).
        return (density(z, theirs) + family.log_prob(family.unpack(own.detach()), z)).mean()

    def joined(x: Tensor, noise: Tensor) -> Tensor:
        """x and the noise of one step, as a single row."""
        return torch.cat([x, noise.flatten()])[None]

    def differentiate(row: Tensor) -> tuple[Tensor, ...]:
        """The gradient of the negative ELBO at such a row, as a row. It is NaN if the loss is not finite."""
        x = row[0, : len(first)].detach().requires_grad_()
        noise = row[0, len(first) :].view(-1, family.size)
        value = loss(x, noise, estimate or target)
        return (torch.autograd.grad(value, x)[0][None] + 0 * value.detach(),)

    fixed = paired(particles**2 // 2 + 2)
    gradient_at: Callable = differentiate
    if speed_up is not None:
        examples = joined(first, fixed[:particles]), joined(first + _NUDGE, fixed[-particles:])
        gradient_at = speed_up(differentiate, *examples)

    def gradient(x: Tensor) -> Tensor:
        """The gradient of the negative ELBO, from fresh noise."""
        tick()
        return gradient_at(joined(x, paired(particles)))[0][0]

    return minimise_noisily(
        gradient,
        lambda x: float(loss(x, fixed, target)),
        first,
        window=window,
        gain=0.03 + family.size / 500,  # Nats: every coordinate may be some 0.06 standard deviations off.
        max_iterations=max_steps,
        stop=stop,
    )
