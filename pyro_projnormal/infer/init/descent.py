"""Fitting a point or a Gaussian to a loss, with as much of its Hessian as the model's cost allows."""

import math
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Laplace

from ...optimise import Probe, Root, Round, is_block_diagonal, minimise_in_rounds, remeasure
from ..algorithms import Gaussian, fit_laplace, probe_at, with_low_rank
from ..model import FlatLoss, sites
from .edges import PinnedLoss
from .roles import SMALL_SITE, Roles

# The rank of the covariance beyond its blocks, where the whole Hessian is too dear.
DEFAULT_RANK = 10
# A dense Hessian takes a gradient per coordinate, and memory and time as their square and their cube.
_LARGEST_DENSE = 2500
# Work is counted as in ``Program.cost``. This much takes about as long as a call's overhead in Python.
_CHEAP_WORK = 5e5
# This much takes some seconds.
_MOST_WORK = 2e8
# Without vmap, a run costs about as much in overhead as this many numbers do.
_OVERHEAD = 50_000
# Without a dense Hessian, the vectors of a site that are no longer than this get a block each.
_LONGEST_BLOCK = 8
# A flat direction is given this many times its prior's width. That leaves a normal prior right to 0.1%.
_FLAT_WIDTH = 30
# Past this many steps of L-BFGS, a fresh curvature is the better buy.
_STEPS = 20


class Descent(NamedTuple):
    """Where a descent ended, and the curvature that was last measured on the way."""

    x: Tensor
    value: float
    root: Root
    converged: bool
    steps: int


def gradient_cost(loss: FlatLoss, moving: list[str] | None = None) -> float:
    """The cost of each gradient in a batch of points that differ in the ``moving`` sites, or in all."""
    program = loss.program
    if not program.vectorises:
        return (program.cost + _OVERHEAD) * len(loss.batches)
    if moving is None:
        return program.cost * len(loss.batches)
    return program.cost_in(moving) * len(loss.batches)


def descend(
    loss: FlatLoss,
    roles: Roles,
    tolerance: float,
    *,
    with_priors: bool = True,
    root: Root | None = None,
    confirm: bool = False,
    max_steps: int = 10 * _STEPS,
) -> Descent:
    """Descend to a nearby minimum by preconditioned L-BFGS, and commit it.

    Args:
        tolerance: in nats.
        with_priors: whether the loss holds the priors, which then bound how flat a direction can be.
        root: the curvature for the first round, if an earlier descent knows it.
        confirm: check the end with a fresh curvature, since a flat direction can pass for convergence.
    """
    x = loss.flatten()
    widest = _max_widths(loss, with_priors)
    known = root is not None
    if root is None and _hessian_is_cheap(loss):
        root = Root.of_diagonal(_first_widths(x), [])  # No runs of blocks, so it is all dense.
    elif root is None:
        root = Root.of_diagonal(_first_widths(x))
    if not math.isfinite(loss(x)[0]):
        return Descent(x, math.inf, root, False, 0)

    def curvature(x: Tensor, number: int) -> Root:
        """The curvature for the round of this number, measured at x unless it is known."""
        nonlocal root
        assert root is not None
        if number and not len(root.dense):  # A diagonal was not enough.
            root = Root.of_diagonal(root.diagonal(), _block_layout(loss, _affords_dense(loss, roles), 1))
        if number or not known:
            root = remeasure(probe_at(loss, x, widest, _cheap_prefix(loss, roles)), root)
        return root

    def settled(last: Round) -> bool:
        """Whether the last round ends the descent."""
        return last.gain < tolerance or (last.end.converged and not confirm)

    end = minimise_in_rounds(
        loss,
        x,
        curvature=curvature,
        steps=_STEPS,
        settled=settled,
        tolerance=tolerance / 5,
        max_iterations=max_steps,
        first_step=math.sqrt(loss.program.rows),
    )
    loss.commit(end.x)
    return Descent(end.x, end.value, root, end.converged, end.iterations)


def fit_gaussian(
    potential: FlatLoss, roles: Roles, rank: int | None, tolerance: float, *, rough: bool = False
) -> tuple[Gaussian, bool]:
    """Fit a Gaussian from the present point, and commit its mean. Also returns whether it converged.

    Args:
        rank: the most that the covariance may have beyond its diagonal.
        tolerance: in nats.
        rough: stop once the mean is near enough for the curvature to be about the posterior's.
    """
    pinned = [name for name in roles.with_edges if name in potential.names]
    if pinned:
        potential = PinnedLoss(potential, pinned)
    x = potential.flatten()
    size = potential.latents
    if not size:
        end = descend(potential, roles, tolerance / 10, confirm=True)
        return Gaussian(end.x, end.root, x.new_zeros(0, 0)), end.converged
    widest = _max_widths(potential, True)
    stop = _cheap_prefix(potential, roles)
    split = _count_effects(potential, roles)
    # A scale for each effect, as in a horseshoe, gives the Hessian saddles. Their priors bound their widths.
    local_scales = roles.scales.intersection(roles.order).difference(roles.hyperparameters)
    widest = widest.where(~potential.marks(local_scales), widest / _FLAT_WIDTH)

    def probe(x: Tensor) -> Probe:
        """The means to measure the Hessian at x."""
        return probe_at(potential, x, _with_laplace_priors(potential, x, widest), stop)

    longest_block = 1
    if rank is None:
        longest_block = _LONGEST_BLOCK
    root = Root.of_diagonal(_first_widths(x), _block_layout(potential, False, longest_block))
    is_dense = rank is not None and size <= rank <= _LARGEST_DENSE
    if not is_dense and _affords_dense(potential, roles) and not (rough and rank is not None):
        is_dense = _hessian_is_cheap(potential) or not is_block_diagonal(probe(x), root)
    if is_dense:
        root = Root.of_diagonal(_first_widths(x), [])
    # Coordinates that may be far from Gaussian each learn a width. The others share one with their site.
    own_widths = min(size - split, SMALL_SITE)
    if size <= SMALL_SITE or (is_dense and local_scales):
        own_widths = size
    # With no scale, the Hessian changes little as the mean moves, so a large gain may be the last.
    enough = -math.inf
    if rough or not roles.scales:
        enough = 10 * tolerance + 0.3 * size * rough
    gaussian, converged = fit_laplace(
        potential,
        x,
        root,
        probe=probe,
        groups=_width_groups(potential, own_widths).to(x.device),
        scales=potential.marks(roles.scales) & (torch.arange(len(x), device=x.device) >= split),
        split=split,
        pairs=_pairs_of_draws(potential, roles, bool(local_scales)),
        tolerance=tolerance,
        enough=enough,
        steps=_STEPS,
        first_step=math.sqrt(potential.program.rows),
    )
    if gaussian.root.blocks and rank != 0:
        gaussian = with_low_rank(gaussian, potential, probe(gaussian.loc), rank or DEFAULT_RANK)
    potential.commit(gaussian.loc)
    if rank is None or (is_dense and rank >= size):
        return gaussian, converged
    return gaussian.low_rank(rank), converged


def _width_groups(loss: FlatLoss, own_widths: int) -> Tensor:
    """Number the coordinates by their site, except that each of the last few has a number of its own."""
    groups = torch.arange(len(loss.sizes)).repeat_interleave(torch.tensor(loss.sizes))[: loss.latents]
    groups[loss.latents - own_widths :] = len(loss.sizes) + torch.arange(own_widths)
    return groups.unique(return_inverse=True)[1]


def _pairs_of_draws(loss: FlatLoss, roles: Roles, has_local_scales: bool) -> int:
    """How many opposite pairs of draws estimate the ELBO: as many as are cheap, within a range.

    The ELBO's gradient in a hyperparameter comes from the spread of the draws, so it needs more of them.
    """
    affordable = int(_CHEAP_WORK / gradient_cost(loss))
    if has_local_scales:
        return min(max(affordable, 2), 32)
    if roles.hyperparameters or roles.scales:
        return min(max(affordable, 2), 12)
    return min(max(affordable, 1), 2)


def marginal_loss(loss: FlatLoss, roles: Roles, root: Root, tolerance: float, noise: Tensor) -> float:
    """Minus the log marginal likelihood, as the ELBO of Laplace's approximation. It commits the mode."""
    end = descend(loss, roles, tolerance, root=root, max_steps=_STEPS)
    if not math.isfinite(end.value):
        return math.inf
    root = remeasure(probe_at(loss, end.x, _max_widths(loss, True)), root)
    return Gaussian(end.x, root, noise[:0]).loss(loss, noise)


def conditional_widths(loss: FlatLoss, roles: Roles, x: Tensor) -> Tensor:
    """About each entry's standard deviation given the others, from the curvature at x."""
    probe = probe_at(loss, x, _max_widths(loss, False), _cheap_prefix(loss, roles))
    return remeasure(probe, Root.of_diagonal(_first_widths(x))).diagonal()


def _first_widths(x: Tensor) -> Tensor:
    """A guess at the standard deviations, small enough to be a safe step for the first Hessian."""
    return torch.full_like(x, 0.03)


def _count_effects(loss: FlatLoss, roles: Roles) -> int:
    """How many entries come before the hyperparameters."""
    effects = set(roles.order).difference(roles.hyperparameters)
    return sum(size for name, size in zip(loss.names, loss.sizes, strict=True) if name in effects)


def _cheap_prefix(loss: FlatLoss, roles: Roles) -> int:
    """How many leading entries the Hessian should vary with the hyperparameters fixed, or 0 if they are few.

    Work that depends on the hyperparameters alone, such as factorising a kernel, is then done once.
    """
    effects = _count_effects(loss, roles)
    if effects > 2 * SMALL_SITE:
        return effects
    return 0


def _hessian_is_cheap(loss: FlatLoss) -> bool:
    """Whether the whole Hessian costs no more than a few gradients."""
    size = sum(loss.sizes)
    return size <= SMALL_SITE or (size == loss.latents and size * gradient_cost(loss) <= 2 * _CHEAP_WORK)


def _affords_dense(loss: FlatLoss, roles: Roles) -> bool:
    """Whether the whole Hessian can be measured. Each entry of a param costs a run of its own."""
    size = sum(loss.sizes)
    if size <= 2 * SMALL_SITE or size > _LARGEST_DENSE or size - loss.latents > 8 * SMALL_SITE:
        return size <= 2 * SMALL_SITE
    effects = [name for name in roles.order if name in loss.names and name not in roles.hyperparameters]
    return size * gradient_cost(loss) <= _MOST_WORK or size * gradient_cost(loss, effects) <= _MOST_WORK


def _block_layout(loss: FlatLoss, dense: bool, longest: int) -> list[tuple[int, int]]:
    """The ``runs`` of ``Root.of_diagonal``: a block for each vector up to ``longest``, or else each entry.

    The last few sites, which hold any fixed effects, are left to the dense block. With ``dense``, all are.
    """
    left = sum(loss.sizes)
    blocks = []
    for name, size in zip(loss.names, loss.sizes, strict=True):
        if dense or left <= 2 * SMALL_SITE:
            break
        block = 1
        coordinate = loss.program.coordinates.get(name)
        if coordinate is not None and coordinate.dim() and 0 < coordinate.shape[-1] <= longest:
            block = coordinate.shape[-1]
        blocks.append((size, block))
        left -= size
    return [(sum(size for size, _ in run) // k, k) for k, run in groupby(blocks, lambda block: block[1])]


def _max_widths(loss: FlatLoss, with_priors: bool) -> Tensor:
    """For each entry, the standard deviation that it is given if the loss is flat along it."""
    ranges = loss.program.ranges
    widths = {name: _FLAT_WIDTH * ranges[name].width.clamp(min=1) for name in loss.names if name in ranges}
    return loss.flatten(widths).where(loss.marks(widths) & with_priors, 1e6)


@torch.no_grad()
def _with_laplace_priors(loss: FlatLoss, x: Tensor, widest: Tensor) -> Tensor:
    """``widest``, narrowed to the prior's width at any site with a Laplace prior.

    That prior's curvature is all at its kink, where finite differences miss it.
    """
    program = loss.program
    names = [
        name
        for name, latent in program.first.latents.items()
        if name in loss.names and isinstance(sites.unwrap(latent.site["fn"])[0], Laplace)
        if latent.value.shape == program.coordinates[name].shape
    ]
    if not names:
        return widest
    found = program.run(program.coordinates | loss.unflatten(x)).sites
    # The Gaussian nearest to a Laplace distribution is sqrt(π/2) of its scales wide.
    scales = {
        name: sites.unwrap(found[name]["fn"])[0].scale.expand_as(found[name]["value"]) for name in names
    }
    return (math.sqrt(math.pi / 2) * loss.flatten(scales)).where(loss.marks(names), widest)
