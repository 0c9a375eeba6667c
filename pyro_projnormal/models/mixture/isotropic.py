"""EM for isotropic components, for many starts at once.

With Σ = I and a unit vector y, log p = log M(α) − ½(‖μ‖² − α²) for α = μ'y. So a step over all components
is two matrix products and one pass of the radial integral, with no tensor of rows by components by n.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...maths import dot, radial_by_table
from ...optimise import minimise

# A spread of 0.02 arc seconds. Only a component on tied rows gets there, and in a few steps.
LONGEST = 1e7
# So many numbers at a time stay in the processor's cache, which halves the time of a pass.
_CHUNK = 2**15
_POLISH_STEPS = 1000


class Weighted(NamedTuple):
    """Unit vectors and their weights. In a subsample, ``counts`` keeps how many observed rows each is."""

    rows: Tensor
    weights: Tensor
    counts: Tensor


class Blend(NamedTuple):
    """Mixtures with Σ = I, of shapes ``(starts, components, n)`` and ``(starts, components)``."""

    loc: Tensor
    logits: Tensor

    def pick(self, starts: Tensor | slice) -> "Blend":
        return Blend(self.loc[starts], self.logits[starts])


class Tally(NamedTuple):
    """The E step's sums over rows, by start and component. With c = cos(y, μ), they are Σ w and so on."""

    log_likelihood: Tensor
    mass: Tensor  # Σ w
    rows: Tensor  # The same, of ``counts``.
    pull: Tensor  # Σ w E[r | y] y, which is that of x itself
    outward: Tensor  # Σ w c d log M / dα
    scatter: Tensor  # Σ w (1 − c²)


def _joint(rows: Tensor, blend: Blend) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """log p(y, component), α, d log M / dα and ‖μ‖² − α², each of shape ``(starts, components, rows)``."""
    alpha = blend.loc @ rows.T
    log_integral, slope, _ = radial_by_table(alpha, rows.shape[1])
    miss = torch.addcmul(dot(blend.loc, blend.loc)[..., None], alpha, alpha, value=-1)
    return (
        log_integral.add_(blend.logits.log_softmax(-1)[..., None]).sub_(miss, alpha=0.5),
        alpha,
        slope,
        miss,
    )


def _run_length(blend: Blend) -> int:
    return max(_CHUNK // blend.logits.numel(), 256)


def joint_log_density(rows: Tensor, blend: Blend) -> Tensor:
    """log p(y, component) under the first start, of shape ``(rows, components)``."""
    blend = blend.pick(slice(1))
    return torch.cat([_joint(part, blend)[0][0].T for part in rows.split(_run_length(blend))])


def tally(data: Weighted, blend: Blend) -> Tally:
    parts = []
    for rows, weights, counts in zip(*(part.split(_run_length(blend)) for part in data), strict=True):
        joint, alpha, slope, miss = _joint(rows, blend)
        top = joint.amax(1, keepdim=True)
        # Without the floor, exp takes a slow path on each number that underflows.
        shares = joint.sub_(top).clamp_(min=-300).exp_()
        total = shares.sum(1, keepdim=True)
        shares /= total
        score, count = (top + total.log())[:, 0] @ weights, shares @ counts
        shares *= weights
        slope = slope * shares
        pull = torch.addcmul(slope, shares, alpha) @ rows
        parts.append((score, shares.sum(-1), count, pull, (slope * alpha).sum(-1), (miss * shares).sum(-1)))
    score, mass, count, pull, outward, scatter = (
        sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)
    )
    length = blend.loc.norm(dim=-1)
    return Tally(score, mass, count, pull, outward / length, scatter / length.square())


def maximise(blend: Blend, sums: Tally) -> Blend:
    """The M step. The length of μ moves to the geometric mean of itself and the root of its score.

    That is exact in one step for a concentrated component, where taking the mean of x would need thousands.
    """
    square = blend.loc.norm(dim=-1) * sums.outward / sums.scatter.clamp(min=1e-300)
    length = square.clamp(1e-6, LONGEST**2).sqrt()
    return Blend(
        torch.nn.functional.normalize(sums.pull, dim=-1, eps=1e-300) * length[..., None], sums.mass.log()
    )


def climb(data: Weighted, blend: Blend, steps: int, tolerance: float, floor: float) -> tuple[Blend, Tally]:
    """EM from each start, until a step changes its log-likelihood by less than ``tolerance``.

    A start also stops if, at its present pace, that many ``steps`` would leave it below ``floor``.
    """
    blend, sums = Blend(blend.loc.clone(), blend.logits.clone()), tally(data, blend)
    moving = torch.arange(len(blend.loc), device=blend.loc.device)
    for _ in range(steps):
        step = maximise(blend.pick(moving), Tally(*(part[moving] for part in sums)))
        new = tally(data, step)
        change = (new.log_likelihood - sums.log_likelihood[moving]).abs()
        for whole, part in zip((*blend, *sums), (*step, *new), strict=True):
            whole[moving] = part
        hopeful = new.log_likelihood + steps * change > floor
        moving = moving[(change > tolerance) & hopeful & (step.loc.norm(dim=-1).amax(-1) < LONGEST / 2)]
        if not len(moving):
            break
    return blend, sums


def polish(data: Weighted, blend: Blend, tolerance: float) -> tuple[Blend, Tally, bool]:
    """Finish one start by L-BFGS in EM's own metric, since EM alone crawls where components overlap."""
    n, total = data.rows.shape[1], float(data.weights.sum())
    length = blend.loc.norm(dim=-1, keepdim=True)
    direction = blend.loc / length
    across = (total * blend.logits.softmax(-1)[..., None]).clamp(min=1e-3).rsqrt()
    along = across * (1 + length.square() / (2 * (n - 1))).sqrt()
    latest: dict[bytes, Tally] = {}

    def stretch(z: Tensor) -> Tensor:
        step = across * z[..., :n] + (along - across) * dot(z[..., :n], direction)[..., None] * direction
        return torch.cat([step, across * z[..., n:]], -1)

    def at(z: Tensor) -> Blend:
        step = stretch(z.view(1, -1, n + 1))
        return Blend(blend.loc + step[..., :n], blend.logits + step[..., n])

    def tally_at(z: Tensor) -> Tally:
        if (key := z.cpu().numpy().tobytes()) not in latest:
            latest.clear()
            latest[key] = tally(data, at(z))
        return latest[key]

    def objective(z: Tensor) -> tuple[float, Tensor]:
        here = at(z)
        sums, size = tally_at(z), here.loc.norm(dim=-1)
        if size.max() > LONGEST:
            return torch.inf, z
        unit = here.loc / size[..., None]
        # The part along μ comes from its own sums, where the mean of x less μ would cancel.
        radial_part = sums.outward - size * sums.scatter - dot(sums.pull, unit)
        shares = sums.mass - total * here.logits.softmax(-1)
        gradient = torch.cat([sums.pull + radial_part[..., None] * unit, shares[..., None]], -1)
        return -float(sums.log_likelihood), -stretch(gradient).flatten()

    start = blend.loc.new_zeros(blend.logits.numel() * (n + 1))
    # The first step of L-BFGS has length 1 at most. In these units that is a whole step of EM.
    units = objective(start)[1].norm().nan_to_num(1.0, 1.0).clamp(min=1).expand_as(start)
    end = minimise(objective, start, tolerance=tolerance, max_iterations=_POLISH_STEPS, stretch=units)
    return at(end.x), tally_at(end.x), end.converged
