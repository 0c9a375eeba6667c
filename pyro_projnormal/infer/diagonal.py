"""A variational fit from a given point and the diagonal of the Fisher information there.

The warm start measures a Hessian. With a dear likelihood, such as a quadrature, that takes several times as
long as the training. This start takes one evaluation. It suits a ready-made model, which knows a good point
and can keep its priors apart from its likelihood.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal

from ..data import is_deterministic
from ..maths import random_normal, random_permutation, random_uniform
from ..optimise import Root
from ..results import Verdict
from .algorithms import ConditionalGaussian, Gaussian
from .cost import open_budget
from .model import FlatLoss, Program, Run, replayed_with_gradient, site_values, sites, vectorised
from .settings import require_seconds
from .variational import FEWEST_REPLAYED_STEPS, Approximation, Potentials, TrainingObjective, train
from .verdict import judge_unchecked

LikelihoodParameters = dict[str, Tensor]
# The log probability of each of some rows, or with None of all, given the parameters.
Score = Callable[[LikelihoodParameters, Tensor | None], Tensor]

# Random sums of the scores. So many give each standard deviation to within about a fifth.
_SKETCHES = 16
# The steps that are averaged, between checks of the progress.
_WINDOW = 50
# A scale that may shrink to nothing has a spread, given the other sites, far below its marginal one. So it
# learns up to this many times faster. Otherwise the fit ends before it has fallen.
_FASTEST_PACE = 4.0


class DiagonalFit(NamedTuple):
    """The result of ``fit_from_diagonal``.

    Attributes:
        prior: the potential of the priors, whose vector is the one that the approximation draws.
    """

    approximation: Approximation
    verdict: Verdict
    prior: FlatLoss

    def marks(self, names: Collection[str]) -> Tensor:
        """Which coordinates belong to these sites."""
        return self.prior.marks(names)

    def site_values(self, x: Tensor) -> dict[str, Tensor]:
        """Every latent and deterministic site at rows of coordinates, draws first."""
        program = self.prior.program
        names = [name for name, site in program.first.sites.items() if is_deterministic(site)]
        return site_values(program, self.prior.unflatten(x), len(x), [*program.coordinates, *names])


def fit_from_diagonal(
    prior: Callable[[], LikelihoodParameters],
    score: Score,
    *,
    init: Mapping[str, Tensor],
    rows: int,
    batch_size: int,
    particles: int,
    conditioning: Sequence[str] = (),
    shrinking: Collection[str] = (),
    max_steps: int,
    generator: torch.Generator,
    tick: Callable[[], object] = lambda: None,
    max_seconds: float | None = None,
) -> DiagonalFit:
    """Fit variationally from ``init``. Call it within ``isolated``.

    Args:
        prior: a Pyro program that samples the latent sites, and returns the likelihood's parameters.
        init: values of sites by name. The others start in the middle of their priors.
        rows: how many rows ``score`` has, of which a step takes about ``batch_size``.
        particles: the draws in each step, an even number.
        conditioning: the sites that all the others may follow along a ridge. They go last, in this order.
        shrinking: the scales that may shrink to nothing.
        tick: called at every step.
    """
    require_seconds(max_seconds)
    budget = open_budget("svi", max_seconds)
    priors = _Priors(prior, init, conditioning)
    loss = priors.loss
    start = loss.flatten()

    precision = _prior_precision(loss)
    widths = (precision + _squared_scores(priors, score, start, generator)).rsqrt()
    gaussian = Gaussian(start, Root.of_diagonal(widths), start.new_zeros(0, len(start)))
    pace = (precision.rsqrt() / (2 * widths)).clamp(1, _FASTEST_PACE).where(loss.marks(shrinking), 1.0)
    family = ConditionalGaussian(loss.sizes, int(loss.marks(conditioning).sum()), gaussian.factor, pace)

    examples = start + widths * random_normal((2, particles, len(start)), start, generator)
    objective = _objective(priors, score, examples, rows, math.ceil(rows / batch_size), max_steps)
    approximation = train(objective, gaussian, family, generator, max_steps, budget, tick)
    return DiagonalFit(approximation, judge_unchecked(approximation), loss)


class _Priors:
    """A program of priors that returns parameters, as a function of one unconstrained vector."""

    def __init__(
        self, prior: Callable[[], LikelihoodParameters], init: Mapping[str, Tensor], last: Sequence[str]
    ) -> None:
        self._returned: LikelihoodParameters = {}

        def model() -> None:
            """The priors, with what they return kept for ``run``."""
            self._returned = prior()

        program = Program(model, (), {}, values=init)
        self._like = {name: value.detach() for name, value in self._returned.items()}
        # The family trains the correlations of its last coordinates, so the small sites go there.
        sizes = {name: x.numel() for name, x in program.coordinates.items()}
        names = sorted((name for name in sizes if name not in last), key=lambda name: -sizes[name])
        names += [name for name in last if name in sizes]
        self.loss = FlatLoss(program, program.initial_state(), names, program.potential)

    def run(self, x: Tensor) -> tuple[Run, LikelihoodParameters]:
        """The run at x, and the parameters that it returns."""
        run = self.loss.program.run(self.loss.unflatten(x))
        return run, self._returned

    def packed(self, x: Tensor) -> Tensor:
        """The potential at x and then the parameters, as one vector."""
        run, parameters = self.run(x)
        parts = [self.loss.program.potential(run), *parameters.values()]
        return torch.cat([part.to(x).flatten() for part in parts])

    def packed_rows(self, points: Tensor) -> Tensor:
        """``packed`` at each row: all at once if the program allows that, and otherwise one by one."""
        return vectorised(
            self.loss.program,
            lambda: torch.func.vmap(self.packed)(points),
            lambda: torch.stack([self.packed(x) for x in points]),
        )

    def unpacked(self, row: Tensor) -> tuple[Tensor, LikelihoodParameters]:
        """The potential and the parameters in a result of ``packed``."""
        parts = row[1:].split([like.numel() for like in self._like.values()])
        parameters = {}
        for (name, like), part in zip(self._like.items(), parts, strict=True):
            parameters[name] = part.to(like).view(like.shape)
        return row[0], parameters


def _prior_precision(loss: FlatLoss) -> Tensor:
    """The curvature that each site's own prior gives its coordinates. Any but a normal counts as 1."""
    precisions = {}
    for name in loss.names:
        base = sites.unwrap(loss.program.first.sites[name]["fn"])[0]
        precisions[name] = torch.ones_like(loss.program.coordinates[name])
        if isinstance(base, Normal):
            precisions[name] = precisions[name] / base.scale.square()
    return loss.flatten(precisions)


def _squared_scores(priors: _Priors, score: Score, start: Tensor, generator: torch.Generator) -> Tensor:
    """About the sum of the squared gradients of the log density's terms, which estimates the information."""
    x = start.clone().requires_grad_()
    run, parameters = priors.run(x)
    parts = [score(parameters, None)]
    for latent in run.latents.values():
        parts.append(sites.unwrap(latent.site["fn"])[0].log_prob(latent.value))
    terms = torch.cat([part.to(x).flatten() for part in parts])
    signs = (random_uniform((_SKETCHES, len(terms)), terms, generator) - 0.5).sign()
    sums = [torch.autograd.grad(terms, x, row, retain_graph=True)[0] for row in signs]
    return torch.stack(sums).square().mean(0)


def _objective(
    priors: _Priors, score: Score, examples: Tensor, rows: int, batches: int, max_steps: int
) -> TrainingObjective:
    """The potential, with the many small operations of the priors replayed.

    Without minibatches, ``train`` can replay the whole of a step.

    Args:
        examples: two sets of points, each with as many rows as a step has draws.
    """
    particles = examples.shape[1]
    evaluate_priors: Callable[[Tensor], Tensor] = priors.packed_rows
    if max_steps >= FEWEST_REPLAYED_STEPS:
        evaluate_priors = replayed_with_gradient(priors.packed_rows, *examples)

    def potentials(points: Tensor, index: Tensor | None) -> Tensor:
        """The potential at each point, with these rows standing for all."""

        def potential(row: Tensor) -> Tensor:
            """The potential at one result of ``packed``."""
            of_priors, parameters = priors.unpacked(row)
            return of_priors - rows * score(parameters, index).to(row).mean()

        return torch.func.vmap(potential)(evaluate_priors(points))

    def exact(x: Tensor, moves: Tensor) -> Tensor:
        """The potentials on all the rows, a few points at a time to bound the memory."""
        parts = (x + moves).split(max(4 * particles // batches, 1))
        return torch.cat([potentials(points, None) for points in parts])

    def estimator(generator: torch.Generator) -> Potentials:
        """The potentials on a new minibatch at each call."""
        indices = _minibatches(rows, batches, examples, generator)
        return lambda x, moves: potentials(x + moves, next(indices))

    # Whole epochs in a window cancel the noise of the minibatches.
    window = batches * math.ceil(_WINDOW / batches)
    is_same_each_step = batches == 1 and priors.loss.program.vectorises
    return TrainingObjective(exact, estimator, particles, window, is_worth_replaying=is_same_each_step)


def _minibatches(
    rows: int, batches: int, like: Tensor, generator: torch.Generator
) -> Iterator[Tensor | None]:
    """The indices of each minibatch in turn, epoch after epoch. One that holds every row is None."""
    while True:
        if batches == 1:
            yield None
        else:
            yield from random_permutation(rows, like, generator).tensor_split(batches)
