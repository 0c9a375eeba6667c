"""Many short Hamiltonian chains at once, which carry a variational fit's draws towards the posterior.

They run in the noise behind the fit, where the posterior is a standard normal times the importance weight.
The normal part is integrated exactly (Shahbaba et al. 2014), so long steps are accepted where the fit is
good. How far they move the draws is also a check of the fit (Wang, Kasprzak and Huggins 2023).
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

# A log importance weight and its gradient, for each row of noise.
Weigh = Callable[[Tensor], tuple[Tensor, Tensor]]


class _Stage(NamedTuple):
    leaps: int
    longest_step: float
    warmup: int
    settled: float  # The share that may leave an earlier 90% interval, if the stage is to be the last.


# A quarter turn gives an independent draw where the weight is flat. The second stage takes it in finer steps,
# which reach further along a curved valley. In the funnels that were tried, longer warm-ups changed little.
_STAGES = (_Stage(3, 0.7, 8, 0.2), _Stage(10, 0.25, 6, 0.22))
# The share that may leave the fit's own interval in all. On a sharply curved ridge the chains slow down long
# before they have reached its ends, but they have gone further than this.
_FARTHEST = 0.42
# Each transition draws its step from this range below the longest, so that some fit into a funnel's neck.
_STEP_RANGE = 4.0
# The usual aim of Hamiltonian Monte Carlo.
_ACCEPTANCE = 0.75
# Fewer chains would leave the draws too alike, and more are no better.
_FEWEST_CHAINS, _MOST_CHAINS = 100, 250
# This many draws show the mass of an interval to about 0.015.
_COMPARED = 1000


def affordable_chains(count: int, gradients: float) -> int:
    """How many chains can give ``count`` draws for about this many gradients, or 0 if too few can."""
    spare = gradients / _STAGES[0].leaps - max(count, _COMPARED)
    chains = int(min(spare / _STAGES[0].warmup, _MOST_CHAINS))
    return chains if chains >= _FEWEST_CHAINS else 0


def corrected(
    weigh: Weigh,
    place: Callable[[Tensor], Tensor],
    noise: Tensor,
    count: int,
    generator: torch.Generator,
    must_settle: bool,
) -> tuple[Tensor, float, bool]:
    """``count`` draws, the largest share that the last stage took out of a 90% interval, and if it settled.

    Args:
        place: maps rows of noise to draws.
        noise: where each chain starts.
        must_settle: otherwise the first stage is taken as enough.
    """
    draws = fitted = place(random_like(torch.randn, (_COMPARED, noise.shape[1]), noise, generator))
    for stage in _STAGES:
        last = stage.warmup + math.ceil(max(count, _COMPARED) / len(noise))
        kept = list(islice(_transitions(weigh, noise, stage, generator), stage.warmup, last))
        before, draws, noise = draws, place(torch.cat(kept)), kept[-1]
        escaped = _escaped(before, draws)
        settled = not must_settle or (escaped <= stage.settled and _escaped(fitted, draws) <= _FARTHEST)
        if settled:
            break
    return draws[-count:], escaped, settled


def _escaped(before: Tensor, after: Tensor) -> float:
    """The largest share of a column's later draws that lie outside the 90% interval of its earlier ones."""
    ordered, tail = before.sort(0).values, len(before) // 20
    return float(((after < ordered[tail]) | (after > ordered[-1 - tail])).to(after).mean(0).max())


def random_like(draw: Callable, shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Drawn on the generator's device, and then moved to that of ``like``."""
    return draw(shape, generator=generator, dtype=like.dtype).to(like)


def _transitions(weigh: Weigh, noise: Tensor, stage: _Stage, generator: torch.Generator) -> Iterator[Tensor]:
    (value, gradient), longest, chains = weigh(noise), stage.longest_step, len(noise)
    while True:
        step = longest * _STEP_RANGE ** -random_like(torch.rand, (chains, 1), noise, generator).square()
        z, momentum, pull = noise, random_like(torch.randn, noise.shape, noise, generator), gradient
        before = value - (z.square() + momentum.square()).sum(-1) / 2
        for _ in range(stage.leaps):
            momentum = momentum + step / 2 * pull
            z, momentum = z * step.cos() + momentum * step.sin(), momentum * step.cos() - z * step.sin()
            reached, pull = weigh(z)
            momentum = momentum + step / 2 * pull
        gain = reached - (z.square() + momentum.square()).sum(-1) / 2 - before
        moved = (random_like(torch.rand, (chains,), noise, generator).log() < gain) & reached.isfinite()
        noise, gradient = z.where(moved[:, None], noise), pull.where(moved[:, None], gradient)
        value = reached.where(moved, value)
        longest = min(longest * math.exp(float(moved.double().mean()) - _ACCEPTANCE), stage.longest_step)
        yield noise
