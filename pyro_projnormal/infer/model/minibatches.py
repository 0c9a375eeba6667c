"""Fixed minibatches that between them cover a model's subsampled plates."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

# Nested plates multiply their counts of minibatches. Beyond this many, a random choice of them stands in.
_MOST = 4096


class Minibatch(NamedTuple):
    """What makes one run of a model repeatable.

    A plate's last minibatch is filled up with rows that were already seen, since Pyro fixes its size.

    Attributes:
        indices: by plate.
        shares: by plate, the factor on each row's log density that makes the mean over all minibatches
            exact. It is 0 for a filler. A plate that needs none has no entry.
        seed: for a model that draws random numbers of its own.
    """

    indices: Mapping[str, Tensor]
    shares: Mapping[str, Tensor]
    seed: int | None = None


def cover(plates: Mapping[str, tuple[int, Tensor]]) -> list[Minibatch]:
    """Minibatches for plates that are given as their full size and one draw of their indices."""
    chunks = []
    for name, (size, drawn) in plates.items():
        count = math.ceil(size / len(drawn))
        position = torch.arange(count * len(drawn), device=drawn.device).view(count, -1)
        indices = torch.randperm(size, device=drawn.device)[position % size]
        shares = (position < size).double() * (position.numel() / size) if size % len(drawn) else None
        chunks.append([(name, indices[i], None if shares is None else shares[i]) for i in range(count)])
    if math.prod(map(len, chunks)) <= max([_MOST, *map(len, chunks)]):
        choices = list(itertools.product(*chunks))
    else:
        choices = [tuple(chunk[int(torch.randint(len(chunk), ()))] for chunk in chunks) for _ in range(_MOST)]
    return [
        Minibatch(
            {name: indices for name, indices, _ in choice},
            {name: shares for name, _, shares in choice if shares is not None},
        )
        for choice in choices
    ]


def stack(batches: list[Minibatch]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The indices and the shares of several minibatches, along a new first dimension."""
    indices = {name: torch.stack([batch.indices[name] for batch in batches]) for name in batches[0].indices}
    shares = {name: torch.stack([batch.shares[name] for batch in batches]) for name in batches[0].shares}
    return indices, shares
