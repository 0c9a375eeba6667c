"""k-means."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_projnormal.fitting import clusters


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("rows", [300, 12_000])
def test_separate_blobs_are_found_far_from_the_origin(rows):
    truth = torch.arange(rows) % 5
    x = (1e5 + 30 * torch.eye(5)[truth] + torch.randn(rows, 5)).float()
    labels = clusters(x, 5, generator=seeded())
    assert len(torch.stack([truth, labels]).unique(dim=1).T) == len(labels.unique()) == 5


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 2)), min_size=1, max_size=20), st.integers(1, 8))
def test_as_many_clusters_have_weight_as_the_distinct_rows_allow(pairs, count):
    x, weights = torch.tensor([*pairs, (0, 1)]).T
    labels = clusters(x[:, None] ** 3, count, weights=weights, generator=seeded())
    assert labels[weights > 0].unique().tolist() == list(range(min(count, len(x[weights > 0].unique()))))


def test_a_rare_row_among_many_copies_gets_its_cluster():
    x = torch.zeros(200_000, 1)
    x[77] = 1
    assert clusters(x, 2, generator=seeded()).bincount().sort().values.tolist() == [1, 199_999]


def test_a_generator_gives_new_starts_and_repeats_them_without_the_global_one():
    x, generator, state = torch.randn(200, 6), seeded(), torch.get_rng_state()
    first, second = (clusters(x, 4, generator=generator) for _ in range(2))
    assert not first.equal(second) and first.equal(clusters(x, 4, generator=seeded()))
    assert state.equal(torch.get_rng_state())
