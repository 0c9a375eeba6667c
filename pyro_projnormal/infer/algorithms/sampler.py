"""The schedule of lockstep HMC: warm the chains up, and run them until their diagnostics pass.

The chains are short, so they are diagnosed in a few groups, which is the nested R-hat of Margossian et al.
(2024).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .diagnostics import Mixing, mixing
from .hmc import BatchPotential
from .lockstep import Lockstep

# The groups that the chains are diagnosed in, which is the number of chains that the limits are meant for.
_GROUPS = 4
# The chains go on to this effective size where the budget allows, which puts a 5% point within 0.07 sd.
_AIMED_ESS = 1000
# The most draws that are diagnosed. Longer runs are thinned.
DIAGNOSED = 4000
# The acceptance that the step size is tuned to: at first, and after each run that diverged too often.
_ACCEPTANCES = (0.85, 0.95, 0.99)
# Where the density jumps, most rejections are no error of the integrator, and bolder paths mix sooner.
_ACCEPTANCES_AMONG_WALLS = (0.5, 0.7, 0.9)
# The iterations in which each chain has a step size of its own.
_BURN_IN = 15
# The iterations and the draws that each window of the warm-up has at least. They grow, as Stan's do.
_WINDOWS = ((10, 100), (15, 200), (25, 400))
# A run that would have to be this many times as long was badly tuned.
_BADLY_TUNED = 8


class Limits(NamedTuple):
    """What chains must meet: the largest R-hat, the least effective size, and the share that may diverge."""

    r_hat: float
    ess: float
    divergent_share: float


# Those of Vehtari et al. (2021), and one divergence in 200 transitions.
LIMITS = Limits(r_hat=1.01, ess=400, divergent_share=0.005)


class Diagnosis(NamedTuple):
    """The evidence on whether chains have converged.

    Attributes:
        mixing: the diagnostics of the monitored quantities.
        apart: whether some quantity differs more between the chains than within them.
        divergences: how many of the ``transitions`` that made the draws diverged.
        warmed_up: False if the warm-up was cut short.
    """

    mixing: Mixing
    apart: bool
    divergences: int
    transitions: int
    warmed_up: bool
    limits: Limits = LIMITS

    def diverges(self) -> bool:
        """Whether the chains diverged so often that they may have missed part of the target."""
        return self.divergences > self.limits.divergent_share * self.transitions

    def shortfall(self, ess: float | None = None) -> float:
        """About how many times as long the chains must be to meet the limits, or this effective size."""
        varies = ~self.mixing.ess.isnan()
        if not varies.any():
            return math.inf
        least = float(torch.minimum(self.mixing.ess, self.mixing.ess_tail)[varies].min())
        r_hat = float(self.mixing.r_hat[varies].nan_to_num(math.inf).max())
        return max((ess or self.limits.ess) / least, (r_hat - 1) / (self.limits.r_hat - 1))


class Chains(NamedTuple):
    """The end of a run.

    Attributes:
        draws: ``(iterations, chains, size)``, thinned if there were many.
        statistics: ``(iterations, chains)`` by name, as ``Record`` has them.
        iterations: of each chain, warm-up included.
        is_out_of_budget: whether the gradients that are left allow fewer iterations than ``max_iterations``.
    """

    draws: Tensor
    statistics: dict[str, Tensor]
    iterations: int
    diagnosis: Diagnosis
    is_out_of_budget: bool


def sample(
    potential: BatchPotential,
    starts: Tensor,
    *,
    num_chains: int,
    generator: torch.Generator,
    num_samples: int = 1000,
    scouts: Tensor | None = None,
    monitor: Callable[[Tensor], Tensor] = lambda positions: positions,
    max_iterations: int = 5000,
    gradients_left: Callable[[], float] = lambda: math.inf,
    may_give_up: bool = False,
    has_walls: bool = False,
    tick: Callable[[], object] = lambda: None,
) -> Chains | None:
    """Warm the chains up, and sample until R-hat and the bulk and tail effective sizes pass, or cannot.

    Args:
        potential: is always called on ``num_chains`` rows.
        starts: rough draws from the target, a multiple of ``num_chains``. They also give the first metric.
        num_samples: the fewest draws to make, whatever the limits.
        scouts: ``num_chains`` far positions, from which other modes are looked for.
        monitor: maps positions, one to a row, to the quantities that must have mixed.
        max_iterations: of each chain, warm-up included.
        gradients_left: how many more calls of ``potential`` can be afforded.
        may_give_up: whether to return None if the warm-up shows that enough draws cannot be afforded.
        has_walls: whether the density is known to jump, or to end.
        tick: called at each iteration.
    """
    acceptances = _ACCEPTANCES
    if has_walls:
        acceptances = _ACCEPTANCES_AMONG_WALLS
    run = Lockstep(potential, starts, num_chains, acceptances[0], generator, gradients_left, has_walls, tick)
    schedule = _schedule(num_chains, num_samples, max_iterations)

    home = run.burn_in(schedule.burn_in)
    if scouts is not None and schedule.is_whole:
        run.scout(scouts, home, monitor)
    for window in schedule.windows:
        run.advance(window, schedule.keep, adapt=True)
        if not run.retune():  # The chains have moved to a better mode, so the window is run again there.
            run.advance(window, schedule.keep, adapt=True)
            run.retune()
        if may_give_up and run.iterations_left() < schedule.length:
            return None

    for retries in reversed(range(len(acceptances))):
        run.advance(schedule.windows[1], schedule.keep, adapt=True)
        run.forget()
        chains, is_badly_tuned = _sample_until_mixed(run, schedule, monitor, may_retune=retries > 0)
        if not is_badly_tuned:
            break
        if chains.diagnosis.diverges():
            run.target = acceptances[acceptances.index(run.target) + 1]
        run.retune()  # Its draws serve as one more window of the warm-up.
    return chains


class _Schedule(NamedTuple):
    """How many iterations each part of a run has.

    Attributes:
        length: the iterations of sampling before the first diagnosis.
        least: those that give as many draws as were asked for.
        most: the iterations in all.
        keep: how many draws to keep when a run is thinned.
        is_whole: False if the warm-up had to be shortened to fit in ``most``.
    """

    burn_in: int
    windows: list[int]
    length: int
    least: int
    most: int
    keep: int
    is_whole: bool


def _schedule(num_chains: int, num_samples: int, max_iterations: int) -> _Schedule:
    """The schedule, with a warm-up of at most about half of ``max_iterations``."""
    windows = [max(iterations, math.ceil(draws / num_chains)) for iterations, draws in _WINDOWS]
    least = max(math.ceil(num_samples / num_chains), 8)
    length = max(least, math.ceil(2 * _AIMED_ESS / num_chains), windows[-1])
    share = min(max_iterations / (2 * sum(windows)), 1.0)
    if share < 1:
        length = max(least, min(length, max_iterations // 2))
    return _Schedule(
        burn_in=math.ceil(share * _BURN_IN),
        windows=[max(round(share * window), 2) for window in windows],
        length=length,
        least=least,
        most=max_iterations,
        keep=max(num_samples, DIAGNOSED),
        is_whole=share == 1,
    )


def _sample_until_mixed(
    run: Lockstep, schedule: _Schedule, monitor: Callable[[Tensor], Tensor], may_retune: bool
) -> tuple[Chains, bool]:
    """Lengthen the run until it passes or cannot. Also returns whether to tune it again instead."""
    warmed_up = schedule.is_whole and not run.is_spent()
    iterations = schedule.length
    while True:
        run.advance(iterations, schedule.keep, least=schedule.least)
        chains = _diagnosed(run, schedule, monitor, warmed_up)
        diagnosis = chains.diagnosis
        shortfall = diagnosis.shortfall(_AIMED_ESS)
        if shortfall <= 1 and not (diagnosis.diverges() or diagnosis.apart):
            return chains, False

        room = min(schedule.most - run.iterations, run.iterations_left())
        is_long = run.length > 2 * schedule.length
        is_badly_tuned = diagnosis.diverges() or shortfall > _BADLY_TUNED or (diagnosis.apart and is_long)
        if may_retune and is_badly_tuned and room > 2 * schedule.length:
            return chains, True
        needed = run.length * (diagnosis.shortfall() - 1)
        is_hopeless = diagnosis.diverges() or needed > room
        if room < 1 or (is_hopeless and is_long):
            return chains, False
        # Aim a little past the shortfall, and grow the run by between a quarter and three times itself.
        growth = min(max(1.15 * shortfall - 1, 0.25), 3)
        iterations = math.ceil(min(run.length * growth, room))


def _diagnosed(
    run: Lockstep, schedule: _Schedule, monitor: Callable[[Tensor], Tensor], warmed_up: bool
) -> Chains:
    """The draws that a run has kept, with their diagnostics."""
    draws = torch.stack([record.state.position for record in run.kept])
    statistics = {}
    for name in run.kept[0].statistics:
        statistics[name] = torch.stack([record.statistics[name] for record in run.kept])
    values = monitor(draws.flatten(0, 1)).unflatten(0, draws.shape[:2])
    found = mixing(grouped(values, _GROUPS, DIAGNOSED).unflatten(0, (_GROUPS, -1)))
    variances, means = torch.var_mean(values.to(draws.dtype), 0)
    apart = bool(((means.var(0) > variances.mean(0)).cpu() & ~found.ess.isnan()).any())
    diagnosis = Diagnosis(found, apart, int(run.divergences.sum()), run.length * run.count, warmed_up)
    is_out_of_budget = run.iterations_left() < schedule.most - run.iterations
    return Chains(draws, statistics, run.iterations, diagnosis, is_out_of_budget)


def grouped(draws: Tensor, groups: int, most: int) -> Tensor:
    """At most so many of ``(iterations, chains, ...)``, evenly thinned, as groups of chains end to end.

    A group lists the first halves of its chains and then their second halves. So splitting it, as R-hat does,
    still sets early draws against late ones. The first groups are one draw longer if they cannot be equal.
    """
    length = len(draws)
    available = draws.shape[:2].numel()
    total = most
    if most > available:
        total = available // groups * groups
    chosen = torch.arange(total, device=draws.device) * available // max(total, 1)
    parts = []
    for part in chosen.tensor_split(groups):
        is_late = 2 * (part % length) >= length
        parts.append(part[is_late.argsort(stable=True)])
    chosen = torch.cat(parts)
    return draws[chosen % length, chosen // length]


def grouped_statistics(chains: Chains, groups: int, most: int) -> dict[str, Tensor]:
    """The statistics of the draws that ``grouped`` picks, by ArviZ's names.

    So that thinning hides no divergence, ``diverging`` marks a draw if one came between it and the last draw
    that was picked, with the chains laid end to end.
    """
    result = {name: grouped(values, groups, most) for name, values in chains.statistics.items()}
    del result["divergences"]
    counts = chains.statistics["divergences"]
    length, count = counts.shape
    # Number the draws chain by chain, and count the divergences up to each in that order.
    numbers = torch.arange(counts.numel(), device=counts.device).view(count, length).T
    picked, order = grouped(numbers, groups, most).sort()
    so_far = counts.diff(dim=0, prepend=torch.zeros_like(counts[:1])).T.flatten().cumsum(0)
    at_picked = so_far[picked]
    at_picked[-1] = so_far[-1]
    diverging = at_picked.diff(prepend=at_picked.new_zeros(1)) > 0
    return {"diverging": diverging[order.argsort()]} | result
