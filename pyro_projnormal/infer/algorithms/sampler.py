"""Many HMC chains in lockstep, tuned together and run until their diagnostics pass.

All chains take the same number of leapfrog steps, so one batched gradient serves them all (Hoffman, Radul and
Sountsov 2021). They are short, so they are diagnosed in a few groups, which is the nested R-hat of Margossian
et al. (2024).
"""

import math
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from .adaptation import adapted_step_size, estimate_metric, trajectory_length
from .diagnostics import Mixing, mixing
from .hmc import BatchPotential, State, hmc_step, random_like

# The limits of Vehtari et al. (2021), for four groups of chains.
_R_HAT, _LEAST_ESS, _GROUPS = 1.01, 400, 4
# The chains go on to this effective size where the limits allow, which puts a 5% point within 0.07 sd.
_AIMED_ESS = 1000
# The most draws that are diagnosed, unless more are asked for. Longer runs are thinned.
_DIAGNOSED = 4000
# The share of transitions that may diverge.
_DIVERGENT_SHARE = 0.005
# The acceptance that the step size is tuned to: at first, and after each run that diverged too often.
_ACCEPTANCES = (0.85, 0.95, 0.99)
# The iterations and the draws that each window of the warm-up has at least.
_WINDOWS = ((10, 100), (15, 200), (25, 400))
_BURN_IN, _MOST_LEAPFROG_STEPS = 15, 256


class Chains(NamedTuple):
    """The end of a run.

    Attributes:
        draws: ``(iterations, chains, size)``, thinned if there were many.
        mixing: the diagnostics of the monitored quantities.
        apart: whether they are far from passing, and some quantity differs more between chains than within.
        divergences: how many of the ``transitions`` that made the draws diverged.
        iterations: of each chain, warm-up included.
        warmed_up: False if ``max_iterations`` cut the warm-up short.
    """

    draws: Tensor
    mixing: Mixing
    apart: bool
    divergences: int
    transitions: int
    iterations: int
    warmed_up: bool

    @property
    def diverges(self) -> bool:
        """Whether the chains diverged so often that they may have missed part of the target."""
        return self.divergences > _DIVERGENT_SHARE * self.transitions

    @property
    def converged(self) -> bool:
        """Whether the chains were warmed up, have mixed, and seldom diverged."""
        return self.warmed_up and not self.diverges and _shortfall(self.mixing, _LEAST_ESS) <= 1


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
    max_gradients: float = math.inf,
    tick: Callable[[], object] = lambda: None,
) -> Chains | None:
    """Warm the chains up, and sample until R-hat and the bulk and tail effective sizes pass, or cannot.

    Args:
        potential: is always called on ``num_chains`` rows.
        starts: rough draws from the target, a multiple of ``num_chains``. They also give the first metric.
        num_samples: the fewest draws to make, whatever the limits.
        scouts: far starts for the last chains. One that finds another mode stays there, and R-hat shows it.
        monitor: maps positions, one to a row, to the quantities that must have mixed.
        max_iterations: of each chain, warm-up included.
        max_gradients: the most calls of ``potential``.
        tick: called at each iteration.

    Returns:
        None if the warm-up shows that ``max_gradients`` cannot give enough draws.
    """
    run = _Lockstep(potential, starts, num_chains, scouts, generator, tick)
    windows = [max(iterations, math.ceil(draws / num_chains)) for iterations, draws in _WINDOWS]
    share = min(max_iterations / (2 * sum(windows)), 1.0)
    length = max(math.ceil(max(num_samples, 2 * _AIMED_ESS) / num_chains), windows[-1])
    if share < 1:
        length = max(math.ceil(num_samples / num_chains), min(length, max_iterations // 2), 8)

    def room() -> float:
        """The iterations that the limits still allow."""
        return min(max_iterations - run.iterations, (max_gradients - run.gradients) / run.mean_steps())

    def extend(iterations: float) -> Chains:
        run.advance(math.ceil(iterations), keep=max(num_samples, _DIAGNOSED))
        draws = torch.stack([state.position for state in run.kept])
        values = monitor(draws.flatten(0, 1)).unflatten(0, draws.shape[:2])
        found = mixing(grouped(values, _GROUPS, _DIAGNOSED).unflatten(0, (_GROUPS, -1)))
        variances, means = torch.var_mean(values.to(draws.dtype), 0)
        apart = bool((means.var(0) > variances.mean(0)).any()) and _shortfall(found, _LEAST_ESS) > 4
        return Chains(
            draws, found, apart, run.divergences, run.length * num_chains, run.iterations, share == 1
        )

    run.burn_in(math.ceil(share * _BURN_IN))
    for window in windows:
        run.advance(max(round(share * window), 2), adapt=True)
        run.retune()
        if run.gradients + length * run.mean_steps() > max_gradients:
            return None

    def sample_until_mixed(may_retune: bool) -> tuple[Chains, bool]:
        """Lengthen the run until it passes or cannot. Also returns whether to tune it again instead."""
        chains = extend(length)
        while (shortfall := _shortfall(chains.mixing, _AIMED_ESS)) > 1 or chains.diverges:
            # A run that diverges, or that would have to be many times as long, was badly tuned.
            if may_retune and room() > 2 * length and (chains.diverges or shortfall > 8):
                return chains, True
            needed = run.length * (_shortfall(chains.mixing, _LEAST_ESS) - 1)
            is_hopeless = chains.diverges or chains.apart or needed > room()
            if room() < 1 or (is_hopeless and run.length > 2 * length):
                break
            # Aim a little past the shortfall, and grow the run by between a quarter and three times itself.
            chains = extend(min(run.length * min(max(1.15 * shortfall - 1, 0.25), 3), room()))
        return chains, False

    for retries in reversed(range(len(_ACCEPTANCES))):
        run.advance(math.ceil(share * windows[1]), adapt=True)
        run.forget()
        chains, is_badly_tuned = sample_until_mixed(may_retune=retries > 0)
        if not is_badly_tuned:
            break
        run.target = _ACCEPTANCES[_ACCEPTANCES.index(run.target) + chains.diverges]
        run.retune()  # Its draws serve as one more window of the warm-up.
    return chains


def grouped(draws: Tensor, groups: int, most: int) -> Tensor:
    """At most so many of ``(iterations, chains, ...)``, evenly thinned, as groups of chains end to end.

    A group lists the first halves of its chains and then their second halves. So splitting it, as R-hat does,
    still sets early draws against late ones. The first groups are one draw longer if they cannot be equal.
    """
    length, available = len(draws), draws.shape[:2].numel()
    total = most if most <= available else available // groups * groups
    chosen = torch.arange(total, device=draws.device) * available // max(total, 1)
    parts = chosen.tensor_split(groups)
    chosen = torch.cat([part[(2 * (part % length) >= length).argsort(stable=True)] for part in parts])
    return draws[chosen % length, chosen // length]


def _shortfall(found: Mixing, ess: float) -> float:
    """About how many times as long the chains must be to pass. It is at most 1 if they do."""
    varies = ~found.ess.isnan()
    if not varies.any():
        return math.inf
    least = torch.minimum(found.ess, found.ess_tail)[varies].min()
    return max(ess / float(least), (float(found.r_hat[varies].nan_to_num(math.inf).max()) - 1) / (_R_HAT - 1))


class _Lockstep:
    """The chains' state and tuning, and the states that they have passed through since ``forget``."""

    def __init__(
        self,
        potential: BatchPotential,
        starts: Tensor,
        count: int,
        scouts: Tensor | None,
        generator: torch.Generator,
        tick: Callable[[], object],
    ) -> None:
        self._potential, self._generator, self._tick = potential, generator, tick
        values, gradients = map(torch.cat, zip(*map(potential, starts.split(count)), strict=True))
        sizes = (values + gradients.square().sum(1)).nan_to_num(math.inf)
        usable = sizes.isfinite().nonzero()[:, 0]
        if len(usable) < 2:
            raise ValueError("The log density or its gradient is not finite at the chains' starts.")
        self.metric = estimate_metric(starts[usable], gradients[usable])
        position = starts[usable[torch.arange(count) % len(usable)]]
        if scouts is not None:
            position = torch.cat([position[: count - len(scouts)], scouts])
        self.state = State(position, *potential(position))
        self.step_size, self.trajectory, self.target = 0.5, math.pi / 2, _ACCEPTANCES[0]
        self.iterations = self.gradients = 0
        self.forget()

    def forget(self) -> None:
        """Drop the draws so far."""
        self.kept: list[State] = []
        self.length, self.divergences, self._stride = 0, 0, 1

    def mean_steps(self) -> float:
        """The leapfrog steps of an average iteration."""
        return min(max(self.trajectory / self.step_size, 1), _MOST_LEAPFROG_STEPS)

    def _step(self, step_sizes: Tensor, num_steps: int) -> tuple[Tensor, Tensor]:
        self.state, info = hmc_step(
            self._potential, self.state, self.metric, step_sizes, num_steps, self._generator
        )
        self.iterations, self.gradients = self.iterations + 1, self.gradients + num_steps
        self._tick()
        return info

    def burn_in(self, iterations: int) -> None:
        """Let each chain find its way in with a step size of its own, and then take their median."""
        step_sizes = torch.full_like(self.state.potential, self.step_size)
        for _ in range(iterations):
            acceptance, _ = self._step(step_sizes, 4)
            step_sizes = step_sizes * 4 ** (acceptance - 0.65)
            self.kept.append(self.state)
        self.step_size = float(step_sizes.median())
        self.kept = self.kept[-3:]
        self._restart_outliers()
        self.forget()

    def advance(self, iterations: int, adapt: bool = False, keep: int = _DIAGNOSED) -> None:
        """Run the chains, keeping at least ``keep`` of their draws and at most twice that.

        With ``adapt``, tune the step size, and end on its average over the second half.
        """
        log_step_sizes = []
        for iteration in range(1, iterations + 1):
            jitter = random_like(torch.rand, self.state.potential, self._generator)
            num_steps = round(self.mean_steps() * (0.5 + float(torch.rand((), generator=self._generator))))
            # A few chains at a time take much shorter steps, with which they can enter and leave a neck.
            acceptance, divergent = self._step(self.step_size * (1 - 0.9 * jitter**4), max(num_steps, 1))
            if adapt:
                self.step_size = adapted_step_size(
                    self.step_size, float(acceptance.mean()), self.target, iteration
                )
                log_step_sizes.append(math.log(self.step_size))
            self.length, self.divergences = self.length + 1, self.divergences + int(divergent.sum())
            if self.length % self._stride == 0:
                self.kept.append(self.state)
            if len(self.kept) % 2 == 0 and len(self.kept) * len(jitter) >= 2 * keep and len(self.kept) > 16:
                self.kept, self._stride = self.kept[1::2], 2 * self._stride
        if adapt:
            self.step_size = math.exp(fmean(log_step_sizes[iterations // 2 :]))

    def retune(self) -> None:
        """End a window of the warm-up: fit the metric and the trajectory to its draws."""
        inliers = self._restart_outliers()
        positions, _, gradients = (torch.stack(part)[:, inliers] for part in zip(*self.kept, strict=True))
        self.metric = estimate_metric(positions.flatten(0, 1), gradients.flatten(0, 1))
        self.trajectory = trajectory_length(positions, self.metric)
        self.forget()

    def _restart_outliers(self) -> Tensor:
        """Move each chain whose density has stayed far below the median's onto one of the others.

        Such a chain is still on its way in, or is caught in a mode with little mass (Vrugt et al. 2009).
        Returns which chains stay.
        """
        potentials = torch.stack([state.potential for state in self.kept]).nan_to_num(math.inf)
        means = potentials.mean(0)
        # Three nats, which is 5% of the mass, and three errors of a mean with 1 draw in 4 effective.
        spread = potentials.std(0, correction=min(len(potentials) - 1, 1)).nanmedian()
        error = spread * math.sqrt(min(4 / len(potentials), 1))
        # A mode that is low may still be wide, which small gradients show.
        squares = torch.stack([state.gradient for state in self.kept]).square().mean(0)
        free_energies = (means + squares.clamp(min=1e-30).log().sum(1) / 2).nan_to_num(math.inf)
        excess = torch.minimum(means - means.median(), free_energies - free_energies.median())
        inliers = ~(excess > 3 + 3 * error) & free_energies.isfinite()
        own = torch.arange(len(means), device=means.device)
        source = own.where(inliers, own[inliers][own % int(inliers.sum())])
        self.state = State(*(part[source] for part in self.state))
        return inliers
