"""Ways to share rows among the components of a mixture, most promising first."""

import itertools
from collections.abc import Iterator

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ...fitting import clusters

# k-means misses a small cluster beside a large one about half the time, and rarely six times running.
_CLUSTERINGS = 6
_EM_STEPS = 15
# Enough rows to set a few slopes, and few enough that the components come out different.
_SEED_ROWS = 10


def partitions(points: Tensor, weights: Tensor, count: int, regression: bool) -> Iterator[Tensor]:
    """A label for each row, without end. −1 leaves a row out.

    The components of a regression cross, so that clusters need not be theirs. Every other partition then
    gives each component a few random rows instead.
    """
    if len(points) <= count:
        yield from (torch.randperm(count, device=points.device)[: len(points)] for _ in itertools.count())
    tries = torch.stack([clusters(points, count, weights=weights) for _ in range(_CLUSTERINGS)])
    scores, refined = _refine(points, weights, tries, count)
    scores, order = scores.sort(descending=True)
    distinct = order[torch.cat([scores.new_ones(1), -scores.diff()]) > 1e-3]
    fresh = (clusters(points, count, weights=weights) for _ in itertools.count())
    for labels in itertools.chain(refined[distinct], fresh):
        yield labels
        for _ in range(2 * regression):
            position = torch.randperm(len(points), device=points.device)
            yield torch.where(position < _SEED_ROWS * count, position % count, -1)


def _refine(points: Tensor, weights: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """EM for round Gaussians from each labelling, since k-means splits a large cluster to merge small ones.

    Returns the log-likelihoods per row, and the new labels.
    """
    points, weights = (points - points.mean(0)).double(), (weights / weights.sum()).double()
    lengths, n = points.square().sum(-1), points.shape[-1]
    # Every component starts with two rows' worth of the pooled variance, so that none collapses.
    prior = 2 / len(points)
    shares = torch.nn.functional.one_hot(labels, count).mT * weights
    for _ in range(_EM_STEPS):
        sizes = shares.sum(-1, keepdim=True) + 1e-12
        means = shares @ points / sizes
        squares = (lengths - 2 * means @ points.T + means.square().sum(-1, keepdim=True)).clamp(min=0)
        scatter = (shares * squares).sum(-1, keepdim=True)
        variances = (scatter + prior * scatter.sum(-2, keepdim=True)) / (n * (sizes + prior)) + 1e-30
        joint = sizes.log() - n / 2 * variances.log() - squares / (2 * variances)
        shares = joint.softmax(-2) * weights
    return joint.logsumexp(-2) @ weights, joint.argmax(-2)


def to_nearest_components(labels: Tensor, log_densities: Tensor) -> Tensor:
    """Renumber clusters so that each goes to the component that already suits it, if the priors differ.

    Args:
        log_densities: components x rows.
    """
    count = len(log_densities)
    members = torch.nn.functional.one_hot(labels + 1, count + 1)[:, 1:].to(log_densities)
    suits = (log_densities.nan_to_num(neginf=-1e6) @ members).T
    component = torch.as_tensor(linear_sum_assignment(suits.cpu().numpy(), maximize=True)[1]).to(labels)
    return torch.where(labels < 0, labels, component[labels])
