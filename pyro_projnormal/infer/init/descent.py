"""Lowering an energy by rounds, at a point or averaged over a Gaussian.

Both are one loop: measure the curvature, then run L-BFGS in the coordinates that it whitens.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ...optimise import Minimum, Probe, Root, Round, minimise_in_rounds, remeasure
from ..model import FlatLoss
from .roles import Roles

# A dense Hessian takes a gradient per coordinate, and memory and time as their square and their cube.
LARGEST_DENSE = 2500
# Coordinates times the cost of a gradient, for a Hessian of a hundredth of a second, and of some seconds.
_CHEAP_WORK, _MOST_WORK = 1e6, 2e8
# Without vmap, a run costs about as much in overhead as this many numbers do.
_OVERHEAD = 50_000
# Without a dense Hessian, the last coordinates still get a block of this size: they hold any fixed effects.
BLOCK = 64
# Past this many steps of L-BFGS, a fresh curvature is the better buy.
STEPS = 20


class Descent(NamedTuple):
    """Where an energy was brought, and the curvature that was last measured on the way."""

    x: Tensor
    value: float
    root: Root
    converged: bool
    steps: int


def gradient_cost(energy: FlatLoss, moving: list[str] | None = None) -> float:
    """The cost of one of many gradients, at points that differ in these sites."""
    program = energy.program
    if not program.vectorises:
        return (program.cost + _OVERHEAD) * len(energy.batches)
    return (program.cost if moving is None else program.cost_in(moving)) * len(energy.batches)


def affords_dense(energy: FlatLoss, roles: Roles) -> bool:
    """Whether the whole Hessian can be measured."""
    size = sum(energy.sizes)
    if size <= BLOCK or size > LARGEST_DENSE or size - energy.latents > 4 * BLOCK:
        return size <= BLOCK
    inner = [name for name in roles.order if name in energy.names and name not in roles.hyperparameters]
    return size * gradient_cost(energy) <= _MOST_WORK or size * gradient_cost(energy, inner) <= _MOST_WORK


def block_size(energy: FlatLoss, dense: bool) -> int:
    """How many of the last coordinates have their correlations measured."""
    size = sum(energy.sizes)
    return size if dense else min(BLOCK, size) if size - energy.latents <= BLOCK else 0


def first_root(x: Tensor, block: int) -> Root:
    """Steps short enough for a first measurement."""
    return Root.of_diagonal(torch.full_like(x, 0.03), block)


def probe_at(energy: FlatLoss, x: Tensor, loosest: Tensor) -> Probe:
    """The means to measure an energy's curvature at x."""

    def gradients(offsets: Tensor) -> Tensor:
        values, result, _ = energy.around(x, offsets)
        return result.where(values.isfinite()[:, None], math.nan)

    return Probe(gradients, energy.coarse, loosest.to(x))


def stops(energy: FlatLoss, roles: Roles) -> tuple[int, list[int]]:
    """Where the outer coordinates begin, and the places where a batch of offsets is worth cutting short."""
    ends = dict(zip(energy.names, accumulate(energy.sizes), strict=True))
    inner = max(
        (ends[name] for name in roles.order if name in ends and name not in roles.hyperparameters), default=0
    )
    return inner, sorted({inner if inner > BLOCK else 0, energy.latents, sum(energy.sizes)} - {0})


def in_rounds(
    objective: Callable[[Tensor], tuple[float, Tensor]],
    size: int,
    move: Callable[[Tensor], None],
    settled: Callable[[Round], bool],
    reach: float,
    tolerance: float,
    like: Tensor,
    max_steps: int = 10_000,
) -> Minimum:
    """Run the driver on an objective in whitened coordinates, which ``move`` renews about a point.

    The first step of each round may be ``reach`` standard deviations long.
    """

    def scaled(z: Tensor) -> tuple[float, Tensor]:
        value, gradient = objective(reach * z)
        return value / reach**2, gradient / reach

    def recentre(z: Tensor) -> Tensor:
        move(reach * z)
        return torch.zeros_like(z)

    def rule(done: Round) -> bool:
        end = done.end._replace(x=done.end.x * reach, value=done.end.value * reach**2)
        return settled(done._replace(end=end, gain=done.gain * reach**2))

    end = minimise_in_rounds(
        scaled,
        like.new_zeros(size),
        curvature=lambda z, number: None,
        steps=STEPS,
        settled=rule,
        tolerance=tolerance / reach**2,
        max_iterations=max_steps,
        recentre=recentre,
    )
    return end._replace(x=end.x * reach, value=end.value * reach**2)


class PointDescent:
    """Descends energies to a nearby minimum, and commits it.

    Args:
        with_priors: whether the energies hold the priors, which then bound how flat a direction can be.
    """

    def __init__(self, roles: Roles, with_priors: bool) -> None:
        self._roles, self._with_priors = roles, with_priors

    def __call__(
        self,
        energy: FlatLoss,
        gain: float,
        *,
        root: Root | None = None,
        sure: bool = False,
        max_steps: int = 10 * STEPS,
    ) -> Descent:
        """Go on while steps gain more than ``gain`` nats in all.

        Args:
            root: the curvature for the first round, if an earlier descent knows it.
            sure: confirm the end with a fresh curvature, since a soft direction can pass for convergence.
        """
        x, loosest = energy.flatten(), self._roles.loosest(energy.names, self._with_priors)
        before, ends, converged = energy(x)[0], stops(energy, self._roles)[1], False
        fresh, cheap = root is None, len(x) * gradient_cost(energy) <= _CHEAP_WORK or len(x) <= BLOCK / 2
        metric = root or first_root(x, len(x) if cheap else 0)
        if not math.isfinite(before):
            return Descent(x, before, metric, False, 0)
        if fresh:
            metric = remeasure(probe_at(energy, x, loosest), metric, ends)

        def objective(z: Tensor) -> tuple[float, Tensor]:
            value, gradient = energy(x + metric.push(z))
            return value, metric.pull(gradient)

        def move(z: Tensor) -> None:
            nonlocal x, metric, fresh
            x = x + metric.push(z)
            if not len(metric.block):
                metric = Root.of_diagonal(metric.unit, block_size(energy, affords_dense(energy, self._roles)))
            metric, fresh = remeasure(probe_at(energy, x, loosest), metric, ends), True

        def settled(done: Round) -> bool:
            nonlocal before, converged
            stalled, before = before - done.end.value < gain, done.end.value
            trusted = fresh and (done.number > 0 or not len(metric.unit))
            converged = (stalled and trusted) or (done.end.converged and not sure)
            return converged or (done.number + 1) * STEPS >= 2 * max_steps

        reach = math.sqrt(energy.program.rows)
        end = in_rounds(
            objective, len(x), move, settled, reach=reach, tolerance=gain / 5, like=x, max_steps=max_steps
        )
        x = x + metric.push(end.x)
        energy.commit(x)
        return Descent(x, end.value, metric, converged, end.iterations)
