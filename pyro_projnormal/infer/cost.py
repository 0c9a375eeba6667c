"""The one model of what inference costs, and the plan and the budget that follow from it.

Time is estimated by counting a gradient's operations, each weighed by its kind. Unlike a clock, that gives
the same figure on every run, so a seed gives the same draws on a busy machine. The unit is about a second of
one core of a 2 GHz Xeon. ``python -m benchmarks.budget`` sets the estimates beside measured times.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data import OperationWatcher, is_deterministic
from ..fitting import require_memory
from .algorithms import DIAGNOSED
from .model import FlatLoss, Program, tensors_in
from .settings import Settings
from .target import Target

# The default's budget, in seconds.
MINUTE = 60.0

# Seconds that an operation takes beyond its numbers: replayed, and through Pyro's handlers and autograd.
_REPLAYED = 3e-6
_INTERPRETED = 25e-6
# Seconds for each number, by the kind of operation. Any that is not listed is arithmetic.
_ARITHMETIC = 1e-9
_KINDS = {
    3e-9: "exp log log1p expm1 sqrt rsqrt sigmoid tanh sin cos erf erfc where masked_fill gather cumsum",
    1e-8: "index index_select take embedding index_put _index_put_impl index_add scatter scatter_add atan2 "
    "softplus softplus_backward logaddexp xlogy",
    2.5e-8: "logsumexp _log_softmax _softmax binary_cross_entropy_with_logits log_sigmoid_forward lgamma "
    "digamma polygamma special_erfcx special_log_ndtr special_ndtri i0 special_i0e special_i1e sort",
}
_SECONDS_A_NUMBER = {name: seconds for seconds, names in _KINDS.items() for name in names.split()}
# Seconds for each row of an operation that broadcasts or reduces, which is most of the cost of short rows.
_ROW = 1.5e-8
# Seconds for each multiplication in a product of matrices, or in a factorisation or a solve, and for each
# matrix that is factorised or solved with.
_PRODUCT = 1e-10
_FACTORISATION = 1.5e-10
_MATRIX = 1.2e-7
# These read only as many numbers as they return.
_LOOKUPS = ("gather", "index", "index_select", "take", "embedding")
# A gradient that torch.compile has fused is about this many times as fast as the estimate for a replay.
_COMPILED_GAIN = 3.0
# Seconds for each coordinate of each chain in a leapfrog step, and for each number that is diagnosed.
_LEAPFROG = 2e-8
_DIAGNOSIS = 4e-7

# The gradients that even a Gaussian target needs, and the leapfrog steps of each of its draws.
_FEWEST_GRADIENTS = 1000
_FEWEST_STEPS = 3
# Chains are in doubt if the budget is less than this many times that.
_SAFETY = 4
_FEWEST_CHAINS = 4
_MOST_CHAINS = 64
# All the draws take about as many gradients as the warm-up of this many chains. On the small models of
# the benchmarks it is 25 to 200.
_WARM_UPS = 64
# The copies of the draws that a fit holds at its peak: positions and gradients, before and after thinning.
_COPIES = 8


class Cost(NamedTuple):
    """What it costs to take a model's gradient on all of its rows.

    Attributes:
        operations: its primitive operations.
        arithmetic: the seconds that they spend on the numbers of one point.
        size: the coordinates of a point.
        vectorises: whether many points can share the operations.
    """

    operations: int
    arithmetic: float
    size: int
    vectorises: bool

    def interpreted(self, points: int) -> float:
        """The seconds for so many points, if the model is run each time."""
        overhead = self.operations * _INTERPRETED
        if not self.vectorises:
            overhead *= points
        return overhead + points * self.arithmetic

    def leapfrog(self, chains: int, is_replayed: bool, is_compiled: bool) -> float:
        """The seconds of one leapfrog step of so many chains."""
        gradient = self.interpreted(chains)
        if is_replayed:
            gradient = self.operations * _REPLAYED + chains * self.arithmetic
        if is_compiled:
            gradient /= _COMPILED_GAIN
        return gradient + chains * self.size * _LEAPFROG

    def chains(self) -> int:
        """The number of chains that ends soonest. Each must warm up, but they share draws and overhead."""
        if not self.vectorises:
            return _FEWEST_CHAINS
        best = math.sqrt(_WARM_UPS * self.operations * _REPLAYED / (self.arithmetic + self.size * _LEAPFROG))
        return min(max(_FEWEST_CHAINS * round(best / _FEWEST_CHAINS), _FEWEST_CHAINS), _MOST_CHAINS)

    def free_points(self) -> float:
        """How many points a run of the model can take before their numbers cost more than its overhead."""
        if not self.vectorises:
            return 1.0
        return self.operations * _INTERPRETED / self.arithmetic


def measure_cost(program: Program) -> Cost:
    """Count the work of one gradient, at the middle of the priors."""
    names = [name for name in program.coordinates if name not in program.missing] + program.trainable
    loss = FlatLoss(program, program.initial_state(), names, program.potential, program.batches[:1])
    x = loss.flatten()
    loss.values(x, x.new_zeros(2, loss.latents))  # This finds out whether it vectorises, and fills caches.
    operations, arithmetic = count_work(lambda: loss.around(x, x.new_zeros(1, 0)))
    if not program.vectorises:
        operations *= len(program.batches)
    return Cost(operations, arithmetic * len(program.batches), loss.latents, program.vectorises)


def count_work(function: Callable[[], object]) -> tuple[int, float]:
    """Call a function. Returns how many operations it made, and the seconds that their numbers take."""
    seconds = []

    def count(operation: Any, args: tuple, kwargs: dict, result: Any) -> None:
        """Add the time of one operation. A view costs nothing."""
        tensors = [*tensors_in([result, args])]
        if tensors and not operation.is_view:
            seconds.append(_seconds(operation.__name__.partition(".")[0].rstrip("_"), tensors))

    with OperationWatcher(count):
        function()
    return len(seconds), sum(seconds)


def _seconds(name: str, tensors: list[Tensor]) -> float:
    """The time that an operation spends on its numbers. The tensors are its results and its arguments."""
    if name in _LOOKUPS:
        tensors = tensors[:1]
    largest = max(tensors, key=torch.numel)
    seconds = largest.numel() * _SECONDS_A_NUMBER.get(name, _ARITHMETIC)
    if name.endswith("mm"):
        return seconds + tensors[0].numel() * tensors[-1].shape[-2] * _PRODUCT
    if largest.dim() < 2 or not largest.numel():
        return seconds
    if (
        "solve" in name
        or "cholesky" in name
        or (name.startswith(("linalg", "_linalg")) and "norm" not in name)
    ):
        matrices = largest.shape[:-2].numel()
        return seconds + tensors[0].numel() * max(largest.shape[-2:]) * _FACTORISATION + matrices * _MATRIX
    if any(1 < tensor.numel() < largest.numel() for tensor in tensors):
        return seconds + largest.squeeze().shape[:-1].numel() * _ROW
    return seconds


def diagnosis_seconds(draws: int, quantities: int) -> float:
    """The seconds that it takes to diagnose so many draws."""
    return min(draws, DIAGNOSED) * quantities * _DIAGNOSIS


class Budget:
    """The estimated seconds that chains may still spend."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._spent = 0.0

    def spend(self, seconds: float) -> None:
        """Charge for work that is estimated to take this long."""
        self._spent += seconds

    def left(self) -> float:
        """How much more work can be afforded, in estimated seconds."""
        return self._seconds - self._spent

    def is_out_of_time(self) -> bool:
        """Whether a deadline has passed. A count of operations has none."""
        return False


class Clock(Budget):
    """A budget that ends so many seconds from now. It learns how the estimates compare with real time."""

    def __init__(self, seconds: float) -> None:
        super().__init__(seconds)
        self._deadline = time.monotonic() + seconds
        self._first_charge: float | None = None

    def spend(self, seconds: float) -> None:
        """Charge for work that has just been done. The first charge only starts the comparison."""
        if self._first_charge is None:
            self._first_charge = time.monotonic()
        else:
            super().spend(seconds)

    def left(self) -> float:
        """The work that fits in the time that is left, at the pace so far."""
        now = time.monotonic()
        pace = 1.0
        if self._spent and self._first_charge is not None and now > self._first_charge:
            pace = self._spent / (now - self._first_charge)
        return (self._deadline - now) * pace

    def is_out_of_time(self) -> bool:
        """Whether the deadline has passed."""
        return time.monotonic() >= self._deadline


def open_budget(method: str, max_seconds: float | None) -> Budget:
    """The user's clock, or else a minute for the default method and no limit for any other."""
    if max_seconds is not None:
        return Clock(max_seconds)
    if method == "svi":
        return Budget(MINUTE)
    return Budget(math.inf)


class InferencePlan(NamedTuple):
    """What a fit will run, decided before it starts.

    Attributes:
        sampler: "hmc" or "nuts", or "" for no chains.
        is_variational: whether the variational fit may be the result. If there is a sampler too, its chains
            are in doubt, and give up if their warm-up shows that they cannot be afforded.
    """

    sampler: str
    is_variational: bool
    cost: Cost
    budget: Budget


def make_plan(target: Target, settings: Settings, budget: Budget) -> InferencePlan:
    """Choose what to run within the budget. It refuses draws that would not fit in memory."""
    cost = measure_cost(target.program)
    if settings.method == "map":
        return InferencePlan("", False, cost, budget)
    _require_room(target.program, settings.num_samples)
    if settings.method != "svi":
        return InferencePlan(settings.method, False, cost, budget)
    if not cost.size:  # A model with only params has a mode, and no posterior.
        return InferencePlan("", False, cost, budget)
    if not (settings.correct and target.is_fixed):
        return InferencePlan("", True, cost, budget)

    chains = cost.chains()
    gradients = max(_FEWEST_GRADIENTS, _FEWEST_STEPS * settings.num_samples / chains)
    step = cost.leapfrog(chains, cost.vectorises, cost.vectorises and settings.compile)
    least = gradients * step + diagnosis_seconds(DIAGNOSED, cost.size)
    if least > budget.left():
        return InferencePlan("", True, cost, budget)
    return InferencePlan("hmc", _SAFETY * least > budget.left(), cost, budget)


def _require_room(program: Program, num_samples: int) -> None:
    """Refuse more draws than the memory holds."""
    latents = [*program.coordinates.values()]
    derived = [site["value"] for site in program.first.sites.values() if is_deterministic(site)]
    each = _COPIES * sum(x.numel() for x in latents) + sum(x.numel() for x in derived)
    for tensor in (latents + derived)[:1]:
        work = f"A posterior of {num_samples:,} draws"
        require_memory(num_samples * each, tensor.device, work, "Lower num_samples.")
