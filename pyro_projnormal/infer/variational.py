"""The third step of ``posterior``: an approximation, and the one driver that trains a variational one."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..optimise import Minimum
from .algorithms import ConditionalGaussian, Gaussian, fit_variational, pareto_k, random_like
from .cost import Budget, Cost, InferencePlan
from .init import Start, find_mode
from .model import FlatLoss, replayed_if_possible
from .settings import Settings
from .target import Target

# The most pairs of opposite draws in a step. More lower its noise too little to pay.
_MOST_PAIRS = 8
# The steps that are averaged between checks of the progress. It is twice this with few draws in a step.
_WINDOW = 25
# A record takes as long as some ten steps, so a fit that may take fewer than these is not replayed.
FEWEST_REPLAYED_STEPS = 15
# The importance weights take about this many seconds, but there are at least so many of them.
_CHECK_SECONDS = 0.3
_FEWEST_WEIGHTS = 100
# Draws are made about this many numbers at a time, to keep the temporaries small.
_CHUNK = 1_000_000


class Approximation(NamedTuple):
    """A law over the latent coordinates that stands in for the posterior.

    Attributes:
        kind: "map" for all mass at the mode, "start" for the warm start's Gaussian, or "svi" if trained.
        size: the number of coordinates.
        draw: gives so many draws, one to a row, and their log densities up to a constant.
        problem: why its optimiser did not converge, or "" if it did.
        refit: for a trained one, ``refit(tilt, generator, max_steps)`` trains on from its optimum, with
            ``tilt @ x`` added to the log density.
    """

    kind: str
    size: int
    draw: Callable[[int], tuple[Tensor, Tensor]]
    steps: int = 0
    problem: str = ""
    refit: "Callable[[Tensor, torch.Generator, int], Approximation] | None" = None

    def in_chunks(self, count: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The results of ``draw`` for so many draws in all, a few at a time."""
        step = max(_CHUNK // max(self.size, 1), 1)
        for first in range(0, count, step):
            yield self.draw(min(step, count - first))

    def sample(self, count: int) -> Tensor:
        """Draws, one to a row."""
        return torch.cat([draws for draws, _ in self.in_chunks(count)])


def approximate(
    target: Target,
    start: Start,
    plan: InferencePlan,
    settings: Settings,
    generator: torch.Generator,
    tick: Callable[[], object],
) -> Approximation:
    """The approximation that the plan calls for. It also fits the model's params."""
    if not (plan.sampler or plan.is_variational):
        return _mode(start, settings, tick)
    assert start.gaussian is not None
    if not (plan.is_variational or (plan.sampler == "hmc" and start.program.trainable)):
        return _untrained(start.gaussian, start.potential.latents, generator)
    family = ConditionalGaussian(
        [start.state[name].numel() for name in start.roles.order],
        sum(start.state[name].numel() for name in start.roles.hyperparameters),
        start.gaussian.wide_directions()[0],
    )
    objective = _objective(start.potential, plan.cost, target.is_fixed)
    return train(objective, start.gaussian, family, generator, settings.max_steps, plan.budget, tick)


def _mode(start: Start, settings: Settings, tick: Callable[[], object]) -> Approximation:
    """All mass at the joint mode."""
    end = find_mode(start, settings.max_steps, tick, watch_scales=settings.init is None)
    size = start.potential.latents

    def draw(count: int) -> tuple[Tensor, Tensor]:
        """Copies of the mode, with the log joint density there."""
        return end.x[:size].expand(count, -1), end.x.new_full((count,), -end.value)

    if end.converged:
        return Approximation("map", size, draw, end.iterations)
    return Approximation("map", size, draw, end.iterations, end.message)


def _untrained(gaussian: Gaussian, size: int, generator: torch.Generator) -> Approximation:
    """The warm start's own Gaussian, which is enough for chains to start from."""
    mean = gaussian.loc[:size]
    offsets = gaussian.whitening()

    def draw(count: int) -> tuple[Tensor, Tensor]:
        """Gaussian draws, and their log densities up to a constant."""
        noise = random_like(torch.randn, mean.expand(count, -1), generator)
        return mean + offsets(noise), -noise.square().sum(1) / 2

    return Approximation("start", size, draw)


# From a vector x of latents and then params, and rows of offsets to its latents, to the potential at each.
Potentials = Callable[[Tensor, Tensor], Tensor]


class TrainingObjective(NamedTuple):
    """The potential that a variational fit is trained on.

    Attributes:
        exact: on all the rows. It is not differentiated.
        estimator: given a generator, makes an unbiased and differentiable estimate, as from minibatches.
        particles: the draws in each step, an even number.
        window: the steps that are averaged, between checks of the progress.
        commit: called with the x at which the fit ends.
        is_worth_replaying: whether the estimate makes the same operations at every step, and takes more time
            in their overhead than in their arithmetic.
    """

    exact: Potentials
    estimator: Callable[[torch.Generator], Potentials]
    particles: int
    window: int
    commit: Callable[[Tensor], None] = lambda x: None
    is_worth_replaying: bool = False


def train(
    objective: TrainingObjective,
    gaussian: Gaussian,
    family: ConditionalGaussian,
    generator: torch.Generator,
    max_steps: int,
    budget: Budget,
    tick: Callable[[], object],
) -> Approximation:
    """Train the family, and any params, by stochastic gradients of the ELBO.

    Args:
        gaussian: where it starts, and the units that it moves in. A diagonal is enough.
    """
    size = family.size
    offsets = gaussian.whitening()

    def centre(params: Tensor) -> Tensor:
        """The Gaussian's mean, followed by the params at these whitened values."""
        return gaussian.loc + gaussian.root.matvec(pad(params, (size, 0)))

    def fit(first: Tensor | None, tilt: Tensor, generator: torch.Generator, max_steps: int) -> Approximation:
        """Train from the family's parameters ``first``, with ``tilt @ x`` added to the log density."""
        from_minibatch = objective.estimator(generator)

        def tilted(potentials: Potentials, z: Tensor, params: Tensor) -> Tensor:
            """The tilted potential at whitened draws."""
            moves = offsets(z)
            return potentials(centre(params), moves) - moves @ tilt

        speed_up = None
        if objective.is_worth_replaying and max_steps >= FEWEST_REPLAYED_STEPS:
            speed_up = replayed_if_possible
        end = fit_variational(
            partial(tilted, objective.exact),
            family,
            torch.zeros_like(gaussian.loc[size:]),
            generator=generator,
            estimate=partial(tilted, from_minibatch),
            particles=objective.particles,
            window=objective.window,
            max_steps=max_steps,
            start=first,
            stop=budget.is_out_of_time,
            tick=tick,
            speed_up=speed_up,
        )
        fitted = family.unpack(end.x[: family.num_parameters])
        x = centre(end.x[family.num_parameters :])
        objective.commit(x)

        def draw(count: int) -> tuple[Tensor, Tensor]:
            """Draws from the fitted family, and their log densities up to a constant."""
            z = family.transform(fitted, random_like(torch.randn, x[:size].expand(count, -1), generator))
            return x[:size] + offsets(z), family.log_prob(fitted, z)

        return Approximation("svi", size, draw, end.iterations, _problem(end), partial(fit, end.x))

    return fit(None, torch.zeros_like(gaussian.loc[:size]), generator, max_steps)


def _problem(end: Minimum) -> str:
    """Why training did not converge and what to do, or "" if it did."""
    if end.converged:
        return ""
    if end.message == "reached max_iterations":
        return f"The fit had not converged in {end.iterations} steps. Raise max_steps."
    if end.message == "was stopped":
        return f"The fit had not converged in {end.iterations} steps, when time ran out. Raise max_seconds."
    return f"The fit {end.message}. Make every support hold the data wherever the latents are."


def _objective(loss: FlatLoss, cost: Cost, is_fixed: bool) -> TrainingObjective:
    """A program's potential, with as many minibatches and draws in a step as its overhead leaves free.

    Args:
        is_fixed: whether the model draws no random numbers of its own.
    """
    batches = len(loss.batches)
    free_pairs = cost.free_points() * batches / 2
    together = int(min(max(free_pairs, 1), batches))
    pairs = int(min(max(free_pairs / together, 1), _MOST_PAIRS))
    if not loss.program.vectorises:
        together = 1
        pairs = 1
    window = _WINDOW
    if 2 * pairs < _MOST_PAIRS:
        window *= 2

    def estimator(generator: torch.Generator) -> Potentials:
        """The potentials on new minibatches at each call."""
        minibatches = _minibatches(loss, together, generator)

        def estimate(x: Tensor, moves: Tensor) -> Tensor:
            """The potentials on the next minibatches, with gradients that autograd can follow."""
            values, by_move, by_centre = next(minibatches).around(x.detach(), moves.detach())
            # These terms are 0, and carry the gradients.
            through_moves = ((moves - moves.detach()) * by_move).sum(1)
            through_centre = (x - x.detach()) @ by_centre / len(moves)
            return values + through_moves + through_centre

        return estimate

    # A step changes the params in place, which a replay would not follow.
    is_same_each_step = is_fixed and batches == 1 and not loss.program.trainable
    return TrainingObjective(
        exact=loss.values,
        estimator=estimator,
        particles=2 * pairs,
        window=max(window, math.ceil(batches / together)),
        commit=loss.commit,
        is_worth_replaying=is_same_each_step and loss.program.vectorises and free_pairs >= 1,
    )


def _minibatches(loss: FlatLoss, together: int, generator: torch.Generator) -> Iterator[FlatLoss]:
    """The loss on a few minibatches at a time, each once in an epoch. A random model gets new seeds."""
    batches = loss.batches
    seeds = itertools.count(len(batches))
    while True:
        order = torch.randperm(len(batches), generator=generator, device=generator.device)
        for chunk in order.tensor_split(math.ceil(len(batches) / together)):
            chosen = [batches[index] for index in chunk.tolist()]
            if chosen[0].seed is not None:
                chosen = [batch._replace(seed=next(seeds)) for batch in chosen]
            yield loss.over(chosen)


def importance_check(approximation: Approximation, loss: FlatLoss, cost: Cost, most: int) -> dict[str, float]:
    """Pareto k and a low estimate of the KL divergence from the posterior, by at most so many draws."""
    each = cost.interpreted(2) - cost.interpreted(1)
    count = int(min(max(_CHECK_SECONDS / each, _FEWEST_WEIGHTS), most))
    x = loss.flatten()
    parts = []
    for draws, log_densities in approximation.in_chunks(count):
        parts.append(-loss.values(x, draws - x[: loss.latents]) - log_densities)
    log_weights = torch.cat(parts)
    kl = float(log_weights.logsumexp(0) - log_weights.mean()) - math.log(count)
    return {"pareto_k": pareto_k(log_weights), "kl": kl}
