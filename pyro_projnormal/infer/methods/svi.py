"""Variational inference from the warm start, with no setting left to the user."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ...optimise import Minimum, minimise_noisily
from ..init import Start, gradient_cost, has_free_gauge
from ..model import FlatLoss
from .correction import affordable_chains, corrected, random_like
from .flow import Flow
from .result import Inference

# A step may handle about this many numbers before they cost more than Python's overhead does.
_STEP_WORK = 300_000
_MOST_PARTICLES = 16
# Particles x steps in a window, for its average to be right to about a tenth of a standard deviation.
_WINDOW_DRAWS, _SHORTEST_WINDOW, _LONGEST_WINDOW = 200, 25, 50
# The work allowed for Pareto k, and the fewest and the most draws for it.
_CHECK_WORK, _FEWEST_CHECKED, _MOST_CHECKED = 6e7, 100, 2000
# Above this, importance weights have no usable mean (Vehtari et al. 2024).
_PARETO_K = 0.7
# Nats that a good fit may miss by. The first is a spread some 30% off. The second is what a Gaussian loses on
# the length of a latent direction, which nothing depends on.
_KL_A_COORDINATE, _KL_A_DIRECTION = 0.1, 0.4
# The same for a free gauge, which is a long curved ridge that no prediction depends on; and the draws that
# show one.
_KL_OF_GAUGE, _GAUGE_DRAWS = 2.0, 12
# A fit that misses by fewer nats has every spread right to a tenth, and is not corrected.
_EXACT_KL = 0.01
# The work allowed for a correction, which is a second or two, and the flow's own work for each coordinate.
_CORRECTION_WORK, _FLOW_WORK = 1.5e8, 40
# A slope that only a diverging chain meets.
_STEEPEST = 100.0


def fit_svi(
    start: Start, count: int, max_steps: int, tick: Callable[[], object], directions: int, correct: bool
) -> Inference:
    """Train a flow, and draw from it. ``directions`` of the latent vectors count only by where they point."""
    energy, spread = start.potential, start.gaussian
    assert spread is not None
    size, like = energy.latents, spread.loc
    # A model may draw from the global generator, and processes that share one must stay in step.
    generator = torch.Generator().manual_seed(int(torch.initial_seed()))

    def normal(rows: int) -> Tensor:
        return random_like(torch.randn, (rows, size), like, generator)

    def paired(rows: int) -> Tensor:
        half = normal((rows + 1) // 2)
        return torch.cat([half, -half])[:rows]

    shapes, offsets = [start.state[name].shape for name in start.roles.order], spread.whitening()
    outer = sum(start.state[name].numel() for name in start.roles.hyperparameters)
    flow = Flow(shapes, outer, spread.soft_directions()[0], 0)

    def centre(flat: Tensor) -> Tensor:
        return like + spread.root.push(torch.nn.functional.pad(flat[flow.count :], (size, 0)))

    each = gradient_cost(energy) / len(energy.batches)
    together = int(min(max(_STEP_WORK / (2 * each), 1), len(energy.batches)))
    # In pairs, since opposite draws cancel most of each other's noise.
    particles = int(min(max(_STEP_WORK / (each * together), 1), _MOST_PARTICLES))
    particles = max(particles - particles % 2, 2) if energy.program.vectorises else 2
    window = min(max(_WINDOW_DRAWS // particles, _SHORTEST_WINDOW), _LONGEST_WINDOW)
    parts = _minibatches(energy, together, generator)

    def gradient(flat: Tensor) -> Tensor:
        tick()
        flat = flat.detach().requires_grad_()
        x, z = centre(flat), flow.push(flow.pieces(flat[: flow.count]), paired(particles))
        moves = offsets(z)
        values, by_move, by_centre = next(parts).around(x.detach(), moves.detach())
        # The flow's own parameters are held in its density. That term has mean 0, and only adds noise.
        own = flow.log_prob(flow.pieces(flat.detach()[: flow.count]), z)
        total = (moves * by_move).sum() + x @ by_centre + own.sum()
        return torch.autograd.grad(total / particles, flat)[0] + 0 * values.sum()

    def log_weights(flat: Tensor, noise: Tensor) -> Tensor:
        pieces = flow.pieces(flat[: flow.count])
        z = flow.push(pieces, noise)
        return -energy.values(centre(flat), offsets(z)) - flow.log_prob(pieces, z)

    fixed = paired(4 if each * len(energy.batches) > 10 * _STEP_WORK else max(8 * particles, 16))
    end = minimise_noisily(
        gradient,
        lambda flat: -float(log_weights(flat, fixed).mean()),
        like.new_zeros(flow.count + len(like) - size),
        window=max(window, math.ceil(len(energy.batches) / together)),
        gain=0.03 + size / 500,  # Nats: every coordinate may be some 0.06 standard deviations off.
        max_iterations=max_steps,
        # As the shears are learned the scales follow, along a valley that is nearly level.
        watched=slice(size - outer if flow.is_sheared else size, size),
    )
    affordable = _CHECK_WORK / gradient_cost(energy) / (1 if energy.program.vectorises else 8)
    checked = int(min(max(affordable, _FEWEST_CHECKED), _MOST_CHECKED))
    weights = torch.cat([log_weights(end.x, normal(rows)) for rows in _in_chunks(checked, size)])
    pieces, x = flow.pieces(end.x[: flow.count]), centre(end.x)
    energy.commit(x)
    diagnostics = {
        "pareto_k": pareto_k(weights),
        "kl": float(weights.logsumexp(0) - weights.mean()) - math.log(checked),
    }

    def place(noise: Tensor) -> Tensor:
        return x[:size] + offsets(flow.push(pieces, noise))

    def weigh(noise: Tensor) -> tuple[Tensor, Tensor]:
        z = flow.push(pieces, noise := noise.detach().requires_grad_())
        moves, own = offsets(z), flow.log_prob(pieces, z)
        values, by_move, _ = energy.around(x, moves.detach())
        (slope,) = torch.autograd.grad([moves, own], noise, [by_move, torch.ones_like(own)])
        # Any field of the position alone keeps the chains exact. A bounded one keeps them out of overflow.
        return -values - own.detach(), -slope.nan_to_num().clamp(-_STEEPEST, _STEEPEST)

    needed = end.converged and (diagnostics["kl"] > _EXACT_KL or diagnostics["pareto_k"] > _PARETO_K)
    possible = correct and energy.program.vectorises and energy.batches[0].seed is None
    chains = affordable_chains(count, _CORRECTION_WORK / (gradient_cost(energy) + _FLOW_WORK * size))
    gauge = needed and correct and has_free_gauge(start, place(normal(_GAUGE_DRAWS)))
    if needed and possible and chains:
        draws, diagnostics["escaped"], settled = corrected(
            weigh, place, normal(chains), count, generator, not gauge
        )
    else:
        draws, settled = torch.cat([place(normal(rows)) for rows in _in_chunks(count, size)]), True
    allowance = _KL_A_COORDINATE * size + _KL_A_DIRECTION * directions + _KL_OF_GAUGE * gauge
    converged, message = _verdict(end, settled, size, allowance, diagnostics)
    if gauge:
        message += " Only the priors set the common scale of loc and Σ, so read directions and ratios."
    return Inference(draws, converged, message, end.iterations, diagnostics)


def _in_chunks(count: int, size: int) -> list[int]:
    """Counts of rows that add up to ``count``, few enough at a time to keep the flow's temporaries small."""
    step = max(1_000_000 // max(size, 1), 1)
    return [min(step, count - first) for first in range(0, count, step)]


def _minibatches(energy: FlatLoss, together: int, generator: torch.Generator) -> Iterator[FlatLoss]:
    """The energy on a few minibatches at a time, each once in an epoch. A random model gets new seeds."""
    batches, seeds = energy.batches, itertools.count(len(energy.batches))
    while True:
        order = torch.randperm(len(batches), generator=generator)
        for chunk in order.tensor_split(math.ceil(len(batches) / together)):
            chosen = [batches[index] for index in chunk.tolist()]
            yield energy.over([b if b.seed is None else b._replace(seed=next(seeds)) for b in chosen])


def pareto_k(log_weights: Tensor) -> float:
    """The shape of the tail of the importance weights, as in Pareto smoothed importance sampling."""
    weights = (log_weights - log_weights.max()).exp().sort().values
    tail = math.ceil(min(0.2 * len(weights), 3 * math.sqrt(len(weights))))
    excess = weights[-tail:] - weights[-tail - 1]
    if not excess[tail // 4] > 0:  # The weights are all equal, or a few dwarf the rest.
        return 0.0 if weights[-tail] > 0.5 else math.inf
    return float(fit_generalized_pareto(excess.cpu())[0])


def _verdict(
    end: Minimum, settled: bool, size: int, allowance: float, diagnostics: dict[str, float]
) -> tuple[bool, str]:
    k, kl, escaped = diagnostics["pareto_k"], diagnostics["kl"], diagnostics.get("escaped")
    if not end.converged:
        if end.message == "reached max_iterations":
            return False, f"The fit had not converged in {end.iterations} steps. Raise max_steps."
        return False, f"The fit {end.message}. Make every support hold the data wherever the latents are."
    # k grows with the number of coordinates even where each is fitted well, and can miss a curved valley.
    if not kl <= allowance and (escaped is None or k > _PARETO_K):
        return False, (
            f"The fit is poor: Pareto k is {k:.2f}, and it is about {kl:.2g} nats from the posterior. "
            "Its intervals may be too narrow. Use method='nuts'."
        )
    if not settled:
        return False, (
            "The fit is poor: the chains that correct it went far, and may not have settled. The posterior "
            "has a funnel or a curved ridge. Use method='nuts'."
        )
    opening = f"Converged in {end.iterations} steps. Pareto k is {k:.2f}"
    if escaped is not None:
        return True, f"{opening}, and short chains then corrected the draws."
    if k <= _PARETO_K:
        return True, f"{opening}."
    return True, (
        f"{opening}, so the far tails are not to be trusted, but the fit is within about {kl / size:.1g} "
        "nats a coordinate."
    )
