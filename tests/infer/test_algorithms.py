"""The algorithms on targets with known answers, with no Pyro in sight."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pyro_projnormal.infer.algorithms import (
    Chains,
    ConditionalGaussian,
    fit_rescaling,
    fit_variational,
    grouped,
    grouped_statistics,
    mixing,
    pareto_k,
    sample,
)
from pyro_projnormal.infer.algorithms.adaptation import PathLength, estimate_metric
from pyro_projnormal.infer.algorithms.hmc import ChainState, Metric, hmc_step
from pyro_projnormal.infer.algorithms.modes import Explorer

pytestmark = pytest.mark.usefixtures("float64")


def with_gradient(values):
    def potential(x):
        found = values(x := x.detach().requires_grad_())
        return found.detach(), torch.autograd.grad(found.sum(), x)[0]

    return potential


def run(values, size, **options):
    generator = torch.Generator().manual_seed(0)
    return sample(
        with_gradient(values), torch.randn(128, size), num_chains=64, generator=generator, **options
    )


def passes(chains):
    diagnosis = chains.diagnosis
    return (
        diagnosis.warmed_up and diagnosis.shortfall() <= 1 and not (diagnosis.diverges() or diagnosis.apart)
    )


def assert_uniform(levels):
    """The draws' true distribution function, at three levels, within 4.4 errors of 1,000 effective draws.

    That gives a false alarm once in 30,000 quantities.
    """
    for level in 0.05, 0.5, 0.95:
        error = (np.asarray(levels) < level).mean(0) - level
        assert np.abs(error).max() < 4.4 * math.sqrt(level * (1 - level) / 1000)


def funnel(x, sd):
    v = x[:, 0]
    return (v / sd).square() / 2 + (x[:, 1:].square().sum(1) * (-v).exp() + (x.shape[1] - 1) * v) / 2


def test_a_badly_conditioned_gaussian():
    whitening = torch.linalg.qr(torch.randn(20, 20)).Q * torch.logspace(-2, 2, 20)
    chains = run(lambda x: ((x - 3) @ whitening).square().sum(1) / 2, 20)
    assert passes(chains) and chains.iterations < 300
    assert_uniform(stats.norm.cdf((chains.draws.flatten(0, 1) - 3) @ whitening))


def test_a_mild_funnel():
    chains = run(lambda x: funnel(x, 1.0), 5)
    x = chains.draws.flatten(0, 1)
    assert passes(chains)
    assert_uniform(stats.norm.cdf(torch.cat([x[:, :1], x[:, 1:] / (x[:, :1] / 2).exp()], 1)))


def test_a_deep_funnel_is_not_passed():
    assert not passes(run(lambda x: funnel(x, 3.0), 10, max_iterations=110))


def test_a_banana():
    def straight(x):
        return torch.stack([x[:, 0], (x[:, 1] - x[:, 0].square() / 2) / 0.5], 1)

    chains = run(lambda x: straight(x).square().sum(1) / 2, 2)
    assert passes(chains)
    assert_uniform(stats.norm.cdf(straight(chains.draws.flatten(0, 1))))


def test_heavy_tails():
    chains = run(lambda x: 2 * (x.square() / 3).log1p().sum(1), 4)
    assert passes(chains)
    assert_uniform(stats.t(3).cdf(chains.draws.flatten(0, 1)))


@pytest.mark.parametrize(("handicap", "is_seen"), [(0.0, True), (30.0, False)])
def test_scouts_report_a_second_mode_only_if_it_has_mass(handicap, is_seen):
    def values(x):
        return -torch.logaddexp(-x.square().sum(1) / 2, -(x - 40).square().sum(1) / 2 - handicap)

    chains = run(values, 2, scouts=40 + torch.randn(64, 2), max_iterations=150)
    assert passes(chains) != is_seen


def test_chains_leave_a_mode_for_a_plainly_better_one():
    def values(x):
        return -torch.logaddexp(-x.square().sum(1) / 2 - 40, -(x - 30).square().sum(1) / 2)

    scouts = torch.randn(64, 2)
    scouts[0] = 50.0
    chains = run(values, 2, scouts=scouts)
    assert passes(chains)
    assert_uniform(stats.norm(30).cdf(chains.draws.flatten(0, 1)))


def test_the_far_end_of_a_curved_ridge_is_no_other_mode():
    def values(x):
        return (x[:, 0].square() / 9 + (x[:, 1] - x[:, 0].square()).square()) / 2

    potential = with_gradient(values)
    ends = torch.tensor([[-3.0, 9.0]]).repeat(8, 1), torch.tensor([[3.0, 9.0]]).repeat(8, 1)
    left, right = (ChainState(x, *potential(x)) for x in ends)
    explorer = Explorer(potential, unit_metric(2), torch.Generator().manual_seed(0), lambda: False)
    assert values(torch.tensor([[0.0, 9.0]])) > 40
    assert not explorer.beyond_a_pass(left, right, torch.ones(8, dtype=torch.bool), torch.ones(2), 3.0).any()


def unit_metric(size):
    return Metric(torch.ones(size), torch.zeros(0, size), torch.zeros(0))


@pytest.mark.parametrize("first", [0.2, 2.5])
def test_snaper_finds_the_best_path_for_a_gaussian(first):
    """Its criterion is then sin²(t) / t, which is largest where tan t = 2t."""
    x = torch.randn(500, 1)
    state = ChainState(x, x[:, 0].square() / 2, x)
    path = PathLength(x[None], unit_metric(1))
    path.length = first
    for _ in range(60):
        before = state.position
        steps = torch.full((500,), path.length / 8)
        state, transition = hmc_step(
            lambda x: (x[:, 0].square() / 2, x), state, unit_metric(1), steps, 8, torch.default_generator
        )
        path.update(before, transition, 8 * steps)
    assert path.length == pytest.approx(1.1656, rel=0.2)


@given(st.integers(0, 19), st.integers(0, 7), st.integers(8, 160))
def test_thinning_hides_no_divergence(iteration, chain, most):
    counts = torch.zeros(20, 8, dtype=torch.long)
    counts[iteration:, chain] = 1
    index = torch.arange(160).view(20, 8)
    found = grouped_statistics(Chains(index, {"divergences": counts, "lp": index}, 20, None, False), 4, most)
    assert found["diverging"].sum() == 1 and torch.equal(found["lp"], grouped(index, 4, most))
    assert found["diverging"][found["lp"] == index[iteration, chain]].all()


def test_limits_are_kept():
    def values(x):
        return x.square().sum(1) / 2

    cut = run(values, 3, max_iterations=10, num_samples=640)
    assert not cut.diagnosis.warmed_up and not passes(cut) and cut.draws.shape[:2].numel() >= 640
    assert run(values, 3, gradients_left=lambda: 20, may_give_up=True) is None


def test_the_metric_of_a_gaussian_is_exact_from_any_draws():
    precision = torch.tensor([[4.0, 5.9, 0.0], [5.9, 9.0, 0.0], [0.0, 0.0, 0.01]])
    x = torch.rand(10, 3)
    inverse_root = estimate_metric(x, x @ precision).whiten(torch.eye(3))
    ratios = torch.linalg.eigvals(inverse_root @ inverse_root.T @ precision.inverse()).real
    assert ratios.min() >= 0.5 and ratios.max() <= 2  # What is nearer to 1 than that is left uncorrected.


@given(st.integers(2, 9), st.integers(4, 30), st.integers(1, 5), st.integers(4, 300))
def test_groups_hold_distinct_draws_and_keep_time_in_order(chains, length, groups, most):
    index = torch.arange(length * chains).view(length, chains)
    found = grouped(index, groups, most)
    assert (
        len(found.unique())
        == len(found)
        == (most if most <= index.numel() else index.numel() // groups * groups)
    )
    for group in found.tensor_split(groups):
        assert (group >= (length + 1) // 2 * chains).int().diff().ge(0).all()


@given(st.integers(2, 5), st.integers(8, 120), st.floats(-0.9, 0.99), st.integers(0, 1000))
def test_the_diagnostics_are_those_of_arviz(chains, length, memory, seed):
    arviz = pytest.importorskip("arviz")
    x = np.random.default_rng(seed).standard_normal((chains, length))
    for step in range(1, length):
        x[:, step] += memory * x[:, step - 1]
    for values in x, x.round(), x.clip(min=np.median(x)), 1.0 * (x > np.median(x)):
        with np.errstate(all="ignore"):
            theirs = (
                arviz.rhat(values),
                arviz.ess(values),
                arviz.ess(values, method="tail", prob=(0.05, 0.95)),
            )
        assert [float(x) for x in mixing(torch.tensor(values)[..., None])] == pytest.approx(theirs, rel=1e-9)


def test_a_constant_has_no_diagnostics():
    assert all(
        x.isnan().tolist() == [True, False] for x in mixing(torch.randn(2, 10, 2) * torch.tensor([0, 1]))
    )


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_finds_the_shape_of_a_tail(shape):
    """Its standard error is (1 + k) / sqrt(3,000), and this allows four."""
    assert pareto_k(-shape * torch.rand(1_000_000).log()) == pytest.approx(shape, abs=0.073 * (1 + shape))


def test_the_variational_fit_follows_a_funnel_and_fits_a_parameter():
    def target(z, params):
        return funnel(z.flip(1), 1.0) + (params - 1.5).square().sum()

    family = ConditionalGaussian([6, 1], 1, torch.zeros(0, 7))
    end = fit_variational(target, family, torch.zeros(1), generator=torch.Generator().manual_seed(0))
    draws = family.transform(family.unpack(end.x[:-1]), torch.randn(20_000, 7))
    # The best plain Gaussian has a standard deviation of 0.5 here.
    assert end.converged and draws[:, -1].std() == pytest.approx(1, abs=0.05)
    assert end.x[-1] == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize("is_product", [True, False])
def test_a_product_is_straightened_and_a_sum_is_not(is_product):
    def values(x):
        ridge = x[:, 1:].exp() if is_product else 1 + x[:, 1:]
        return (x[:, 1].square() / 0.25 + ((x[:, :1] - ridge) / 0.05).square().sum(1)) / 2

    t = 0.2 * torch.randn(128)
    draws, first = torch.stack([1 + t + 0.05 * torch.randn(128), t], 1), torch.tensor([True, False])
    rescaling = fit_rescaling(values, draws, [first], ~first)
    assert rescaling.slopes.sum() == pytest.approx(float(is_product), abs=0.1)

    def by_autograd(u):
        jacobians = torch.func.vmap(torch.func.jacrev(lambda row: rescaling(row[None])[0]))(u)
        return values(rescaling(u)) - jacobians.logdet()

    torch.testing.assert_close(
        rescaling.pull_back(with_gradient(values))(draws), with_gradient(by_autograd)(draws)
    )
