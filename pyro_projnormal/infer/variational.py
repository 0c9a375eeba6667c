"""The variational fit of a model from its warm start, and how far it can be trusted."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .algorithms import ConditionalGaussian, fit_variational, pareto_k, random_like
from .init import Start, gradient_cost
from .model import FlatLoss

# The numbers that a step may handle before they cost more than Python's overhead does, and that the
# diagnostics may handle.
_STEP_WORK, _CHECK_WORK = 300_000, 6e7
# Above this, importance weights have no usable mean (Vehtari et al. 2024).
_PARETO_K = 0.7
# Nats that a usable fit may miss by. The first is a spread some 30% off. The second is what a Gaussian loses
# on the length of a latent direction, which nothing depends on.
_KL_A_COORDINATE, _KL_A_DIRECTION = 0.1, 0.4


class Approximation(NamedTuple):
    """A variational posterior over a start's latent coordinates.

    Attributes:
        draw: gives so many draws, one to a row, and their log densities up to a constant.
        problem: why its training did not converge, or "" if it did.
    """

    start: Start
    draw: Callable[[int], tuple[Tensor, Tensor]]
    steps: int = 0
    problem: str = ""

    def diagnostics(self, most: int) -> dict[str, float]:
        """Pareto k and a low estimate of the KL divergence from the posterior, by at most so many draws."""
        loss = self.start.potential
        x, count = loss.flatten(), int(min(max(_CHECK_WORK / gradient_cost(loss), 100), most))
        parts = (self.draw(rows) for rows in _in_chunks(count, loss.latents))
        weights = torch.cat([-loss.values(x, draws - x[: loss.latents]) - own for draws, own in parts])
        kl = float(weights.logsumexp(0) - weights.mean()) - math.log(count)
        return {"pareto_k": pareto_k(weights), "kl": kl}

    def sample(self, count: int) -> Tensor:
        """Draws, one to a row."""
        return torch.cat([self.draw(rows)[0] for rows in _in_chunks(count, self.start.potential.latents)])

    def verdict(self, diagnostics: dict[str, float], directions: int, is_fixed: bool) -> tuple[bool, str]:
        """Whether it is usable, and a message.

        Args:
            directions: how many latent vectors count only by their angle.
            is_fixed: whether the model has one fixed density, as chains need.
        """
        k, kl, size = diagnostics["pareto_k"], diagnostics["kl"], self.start.potential.latents
        if self.problem:
            return False, self.problem
        # k grows with the number of coordinates even where each is fitted well, and can miss a curved valley.
        usable = kl <= _KL_A_COORDINATE * size + _KL_A_DIRECTION * directions
        if not usable:
            trust = (
                f"It is poor, about {kl:.2g} nats from the posterior, so its intervals may be far too narrow"
            )
        elif k > _PARETO_K:
            trust = (
                "Its centres should hold, but its intervals may be too narrow, those of scales most of all"
            )
        else:
            trust = "Its centres and intervals should be close to the posterior's"
        remedy = "Use method='hmc' for the exact posterior"
        if not is_fixed:
            remedy += ", once the model draws no random numbers of its own"
        return usable, f"This is a variational approximation. {trust} (Pareto k is {k:.2f}). {remedy}."


def gaussian_approximation(start: Start, generator: torch.Generator) -> Approximation:
    """The warm start's own variational Gaussian."""
    assert start.gaussian is not None
    mean, offsets = start.gaussian.loc[: start.potential.latents], start.gaussian.whitening()

    def draw(count: int) -> tuple[Tensor, Tensor]:
        noise = random_like(torch.randn, mean.expand(count, -1), generator)
        return mean + offsets(noise), -noise.square().sum(1) / 2

    return Approximation(start, draw)


def train_approximation(
    start: Start, max_steps: int, generator: torch.Generator, tick: Callable[[], object]
) -> Approximation:
    """Refine the warm start's Gaussian, and the model's params, by stochastic gradients of the ELBO."""
    loss, gaussian = start.potential, start.gaussian
    assert gaussian is not None
    size, offsets = loss.latents, gaussian.whitening()
    family = ConditionalGaussian(
        [start.state[name].numel() for name in start.roles.order],
        sum(start.state[name].numel() for name in start.roles.hyperparameters),
        gaussian.wide_directions()[0],
    )
    each = gradient_cost(loss) / len(loss.batches)
    together = int(min(max(_STEP_WORK / (2 * each), 1), len(loss.batches)))
    particles = 2 * int(min(max(_STEP_WORK / (2 * each * together), 1), 8)) if loss.program.vectorises else 2
    minibatches = _minibatches(loss, together, generator)

    def centre(params: Tensor) -> Tensor:
        return gaussian.loc + gaussian.root.matvec(pad(params, (size, 0)))

    def estimate(z: Tensor, params: Tensor) -> Tensor:
        tick()
        x, moves = centre(params), offsets(z)
        values, by_move, by_centre = next(minibatches).around(x.detach(), moves.detach())
        return values + ((moves - moves.detach()) * by_move).sum(1) + (x - x.detach()) @ by_centre / len(z)

    end = fit_variational(
        lambda z, params: loss.values(centre(params), offsets(z)),
        family,
        torch.zeros_like(gaussian.loc[size:]),
        generator=generator,
        estimate=estimate,
        particles=particles,
        window=max(50 if particles < 8 else 25, math.ceil(len(loss.batches) / together)),
        max_steps=max_steps,
    )
    fitted, x = family.unpack(end.x[: family.num_parameters]), centre(end.x[family.num_parameters :])
    loss.commit(x)

    def draw(count: int) -> tuple[Tensor, Tensor]:
        z = family.transform(fitted, random_like(torch.randn, x[:size].expand(count, -1), generator))
        return x[:size] + offsets(z), family.log_prob(fitted, z)

    problem = f"The fit {end.message}. Make every support hold the data wherever the latents are."
    if end.message == "reached max_iterations":
        problem = f"The fit had not converged in {end.iterations} steps. Raise max_steps."
    return Approximation(start, draw, end.iterations, "" if end.converged else problem)


def _in_chunks(count: int, size: int) -> list[int]:
    """Counts of rows that add up to ``count``, few enough at a time to keep the temporaries small."""
    step = max(1_000_000 // max(size, 1), 1)
    return [min(step, count - first) for first in range(0, count, step)]


def _minibatches(loss: FlatLoss, together: int, generator: torch.Generator) -> Iterator[FlatLoss]:
    """The loss on a few minibatches at a time, each once in an epoch. A random model gets new seeds."""
    batches, seeds = loss.batches, itertools.count(len(loss.batches))
    while True:
        order = torch.randperm(len(batches), generator=generator)
        for chunk in order.tensor_split(math.ceil(len(batches) / together)):
            chosen = [batches[index] for index in chunk.tolist()]
            yield loss.over([b if b.seed is None else b._replace(seed=next(seeds)) for b in chosen])
