"""Ways to share rows among the components of a mixture, most promising first."""

import itertools
from collections.abc import Iterator

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ...fitting import clusters, ranked_partitions

# Enough rows to set a few slopes, and few enough that the components come out different.
_SEED_ROWS = 10


def partitions(points: Tensor, weights: Tensor, count: int, regression: bool) -> Iterator[Tensor]:
    """A label for each row, without end. −1 leaves a row out.

    The components of a regression cross, so that clusters need not be theirs. Every other partition then
    gives each component a few random rows instead.
    """
    if len(points) <= count:
        yield from (torch.randperm(count, device=points.device)[: len(points)] for _ in itertools.count())
    fresh = (clusters(points, count, weights=weights) for _ in itertools.count())
    for labels in itertools.chain(ranked_partitions(points, weights, count), fresh):
        yield labels
        for _ in range(2 * regression):
            position = torch.randperm(len(points), device=points.device)
            yield torch.where(position < _SEED_ROWS * count, position % count, -1)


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
