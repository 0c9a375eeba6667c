"""Partitions of rows by k-means, which all mixtures start from."""

import math

import torch
from torch import Tensor

# Lloyd's steps use a weighted sample of this many rows per cluster. That places a centre to 3% of its
# cluster's spread, which is ample for a start.
_ROWS_PER_CLUSTER = 1000
# Lloyd's steps stop once they gain less than this part of the sum of squares, or at this many.
_GAIN = 1e-4
_STEPS = 50
_EM_STEPS = 15


def clusters(
    rows: Tensor, count: int, *, weights: Tensor | None = None, generator: torch.Generator | None = None
) -> Tensor:
    """Label each row with its cluster, by Euclidean k-means from greedy k-means++ seeds.

        minimise Σ_i w_i ‖x_i − centre[label_i]‖²

    Each call draws new seeds. No cluster is empty unless fewer than ``count`` distinct rows have weight, and
    then it is the last labels that go unused.

    Args:
        rows: finite features, of shape ``(N, d)``.
        count: how many clusters to make.
        weights: a frequency per row. A row of weight 0 gets the label of the nearest centre.
        generator: the source of the seeds. By default, torch's global one.

    Returns:
        Integers from 0 to ``count - 1``, of shape ``(N,)``.
    """
    if rows.dim() != 2 or not len(rows) or count < 1:
        raise ValueError(f"Cannot make {count} clusters of rows of shape {tuple(rows.shape)}.")
    rows = rows.detach().to(torch.promote_types(rows.dtype, torch.float32))
    if weights is None:
        weights = rows.new_ones(len(rows))
    else:
        weights = weights.detach().to(rows)
    if weights.shape != rows.shape[:1] or not (weights.min() >= 0 and 0 < weights.sum() < math.inf):
        raise ValueError(f"weights must be {len(rows)} finite numbers, none negative and not all 0.")
    # Distances are taken from products, which lose the digits that the rows have in common.
    rows = rows - (weights / weights.sum()) @ rows
    if not rows.sum().isfinite():
        raise ValueError("Cannot cluster rows that hold NaN or infinite values.")

    seeds = None
    if len(rows) > 2 * count * _ROWS_PER_CLUSTER:
        chosen = _draw(weights, count * _ROWS_PER_CLUSTER, generator)
        even = weights.new_ones(len(chosen))
        seeds = chosen[_seeds(rows[chosen], even, count, generator)]
    if seeds is None or len(seeds) < count:  # A sample can miss a rare kind of row.
        seeds = _seeds(rows, weights, count, generator)
        centres = _lloyd(rows, weights, rows[seeds])
    else:
        centres = _lloyd(rows[chosen], even, rows[seeds])
    labels = _nearest(rows, centres)[1]
    if not weights.new_zeros(len(seeds)).index_add_(0, labels, weights).all():
        labels[seeds] = torch.arange(len(seeds), device=labels.device)
    return labels


def _draw(masses: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Indices in proportion to ``masses``. Unlike ``torch.multinomial``, it takes any number of them."""
    if generator is None:
        device = masses.device
    else:
        device = generator.device
    edges = masses.double().cumsum(0)
    uniform = torch.rand(count, dtype=edges.dtype, device=device, generator=generator).to(edges.device)
    return torch.searchsorted(edges, (1 - uniform) * edges[-1])


def _seeds(rows: Tensor, weights: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """The indices of up to ``count`` distinct rows. Each is the best of a few drawn by squared distance."""
    seeds = []
    gaps = torch.full_like(weights, math.inf)
    candidates = _draw(weights, 1, generator)
    for _ in range(count):
        # By differences, so that a copy of a seed is at exactly 0 and is never drawn.
        distances = torch.cdist(rows[candidates], rows, compute_mode="donot_use_mm_for_euclid_dist")
        options = torch.minimum(distances.square(), gaps)
        best = (options @ weights).argmin()
        seeds.append(candidates[best])
        gaps = options[best]
        if not gaps @ weights > 0:
            break
        candidates = _draw(gaps * weights, 2 + int(math.log(count)), generator)
    return torch.stack(seeds)


def _nearest(rows: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's squared distance to its nearest centre, less its own squared length, and that centre."""
    gaps, labels = torch.addmm(centres.square().sum(-1), rows, centres.T, alpha=-2).min(-1)
    return gaps, labels


def _lloyd(rows: Tensor, weights: Tensor, centres: Tensor) -> Tensor:
    """Move the centres to the means of their rows. Stop short of a step that leaves one with none."""
    weighted = rows * weights[:, None]
    squares = rows.square().sum(-1)
    previous = centres
    cost = math.inf
    for _ in range(_STEPS):
        gaps, labels = _nearest(rows, centres)
        masses = weights.new_zeros(len(centres)).index_add_(0, labels, weights)
        before = cost
        cost = float((gaps + squares) @ weights)
        full = bool(masses.all())
        if not full or before - cost <= _GAIN * cost:
            if full:
                return centres
            return previous
        previous = centres
        centres = torch.zeros_like(centres).index_add_(0, labels, weighted) / masses[:, None]
    return previous


def ranked_partitions(
    rows: Tensor, weights: Tensor, count: int, tries: int = 6, generator: torch.Generator | None = None
) -> Tensor:
    """Distinct labellings of the rows to start a mixture from, the best first, of shape ``(starts, N)``.

    Each is k-means followed by EM for spherical Gaussians, since k-means alone would split a large cluster
    and merge two small ones. It misses a small cluster about half the time, and rarely in six ``tries``.
    """
    labels = torch.stack([clusters(rows, count, weights=weights, generator=generator) for _ in range(tries)])
    rows = (rows - rows.mean(0)).double()
    weights = (weights / weights.sum()).double()
    lengths = rows.square().sum(-1)
    n = rows.shape[-1]
    # Every component has two rows' worth of the pooled variance, so that none collapses.
    prior = 2 / len(rows)
    shares = torch.nn.functional.one_hot(labels, count).mT * weights
    for _ in range(_EM_STEPS):
        sizes = shares.sum(-1, keepdim=True) + 1e-12
        means = shares @ rows / sizes
        squares = (lengths - 2 * means @ rows.T + means.square().sum(-1, keepdim=True)).clamp(min=0)
        scatter = (shares * squares).sum(-1, keepdim=True)
        variances = (scatter + prior * scatter.sum(-2, keepdim=True)) / (n * (sizes + prior)) + 1e-30
        joint = sizes.log() - n / 2 * variances.log() - squares / (2 * variances)
        # Without the floor, exp takes a slow path on each number that underflows.
        shares = (joint - joint.amax(-2, keepdim=True)).clamp_(min=-300).softmax(-2) * weights
    scores, order = (joint.logsumexp(-2) @ weights).sort(descending=True)
    return joint.argmax(-2)[order[torch.cat([scores.new_ones(1), -scores.diff()]) > 1e-3]]
