"""Poisson counts with a pool, against enumeration, direct integrals over x, and Monte Carlo."""

import itertools
import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.func import grad, hessian, jacfwd, jacrev, vmap

import pyro_projnormal as pn
from benchmarks.counts import (
    by_importance_sampling,
    by_monte_carlo,
    by_polar_coordinates,
    log_likelihood,
    random_case,
    sobol,
)

pytestmark = pytest.mark.usefixtures("float64")
Counts = pn.ProjectedNormalPoisson
LIMITS = [(0, 1, 0), (0, 1, 0.3), (1e-9, 1, 1e-9), (0.03, 1, 0), (0.03, 1, 0.1), (0.05, 0, 0.1), (1, 1, 2)]


def circuit(n, pool=0.05, c=1.0, gain_variance=0.1, **others):
    drive = {
        "loc": 2 + torch.rand(n),
        "cov_factor": 0.3 * torch.randn(n, 1),
        "cov_diag": 0.1 + 0.1 * torch.rand(n),
    }
    return drive | {"pool": pool, "c": c, "gain_variance": gain_variance} | others


@pytest.mark.parametrize(("pool", "c", "gain_variance"), [(0, 8, 0), (0, 8, 0.1), (0.3, 3, 0), (0.5, 0, 0.2)])
def test_it_sums_to_one_and_has_its_moments(pool, c, gain_variance):
    d = Counts(**circuit(2, pool, c, gain_variance, exposure=0.8))
    k = torch.tensor([k for k in itertools.product(range(19), repeat=2) if sum(k) < 19]).double()
    p = d.log_prob(k).exp()
    assert abs(p.sum() - 1) < 1e-3
    covariance = (k - d.mean).T * p @ (k - d.mean)
    found, wanted = (p @ k, covariance, covariance.diagonal()), (d.mean, d.covariance_matrix, d.variance)
    torch.testing.assert_close(found, wanted, rtol=0, atol=2e-3)


def test_its_moments_match_those_of_the_normalised_drive():
    d = Counts(**circuit(3, exposure=2.5))
    noise = torch.special.ndtri(sobol(1 << 15, 4, 0))
    x = d.loc + d.cov_diag.sqrt() * noise[:, :3] + noise[:, 3:] @ d.cov_factor.T
    squares = pn.normalize(x, 0.05 * torch.eye(3), 1.0).square()
    torch.testing.assert_close(d.mean, 2.5 * squares.mean(0), rtol=1e-4, atol=0)
    torch.testing.assert_close(d.pool_share, 0.05 * squares.mean(0).sum(), rtol=1e-4, atol=0)
    torch.testing.assert_close(
        d.variance, d.mean + 6.25 * 1.1 * squares.square().mean(0) - d.mean**2, rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("seed", [0, 9, 43, 72, 97, 100, 197])
def test_hard_rows_of_few_neurons_match_an_integral_in_polar_coordinates(seed):
    """Weak drives, unrecorded neurons that the total pins down, and a total that only a tiny x explains."""
    parameters, k = random_case(seed, many=False)
    d = Counts(**parameters)
    assert float(d.log_prob(k)) == pytest.approx(by_polar_coordinates(d, k), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_many_neurons_match_importance_sampling(seed):
    parameters, k = random_case(seed, many=True)
    d, truth = Counts(**parameters), by_importance_sampling(Counts(**parameters), k)
    assert float(d.log_prob(k)) == pytest.approx(truth, abs=0.005)
    narrow = {name: torch.as_tensor(value).float() for name, value in parameters.items()}
    assert float(Counts(**narrow, quadrature="fast").log_prob(k)) == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize(("pool", "c", "gain_variance"), LIMITS)
def test_values_and_gradients_hold_at_every_limit(pool, c, gain_variance):
    parameters = {k: torch.as_tensor(v).double() for k, v in circuit(3, pool, c, gain_variance).items()}
    k = Counts(**parameters).sample((3,))
    k[0, 0] = math.nan
    k[1] *= pool < 1  # A row without a spike, where those are common.
    inputs = [value.requires_grad_() for value in parameters.values()]
    found = Counts(**parameters).log_prob(k)

    # The reference has no derivative at a gain variance of 0.
    d, noise = (
        Counts(**parameters | {"gain_variance": inputs[5] + 1e-6}),
        torch.special.ndtri(sobol(1 << 15, 4, 0)),
    )
    x = d.loc + d.cov_diag.sqrt() * noise[:, :3] + noise[:, 3:] @ d.cov_factor.T
    wanted = torch.stack([log_likelihood(d, row, x).logsumexp(0) for row in k]) - math.log(len(x))
    torch.testing.assert_close(found, wanted, rtol=0, atol=2e-3)
    for a, b in zip(*(torch.autograd.grad(value.sum(), inputs) for value in (found, wanted)), strict=True):
        torch.testing.assert_close(a, b, rtol=0.03, atol=0.03 * float(b.abs().max()) + 0.02)


@pytest.mark.parametrize(
    ("others", "silent"),
    [
        ({"exposure": 1e5, "gain_variance": 0.0}, False),
        ({"cov_diag": torch.full((4,), 1e-10)}, False),
        ({"pool": 0.0, "gain_variance": 50.0}, True),
    ],
)
def test_it_holds_at_the_extremes(others, silent):
    parameters = {name: torch.as_tensor(value).double() for name, value in circuit(4, **others).items()}
    d, narrow = Counts(**parameters), {name: value.float() for name, value in parameters.items()}
    k, locs = d.sample() * (not silent), [given["loc"].requires_grad_() for given in (parameters, narrow)]
    scores = Counts(**parameters).log_prob(k), Counts(**narrow, quadrature="fast").log_prob(k)
    if silent:
        assert scores[0].item() == pytest.approx(by_monte_carlo(d, k), abs=0.01)
    else:
        assert scores[1].item() == pytest.approx(scores[0].item(), abs=0.02)
        wide, narrow = torch.autograd.grad(scores, locs)
        torch.testing.assert_close(narrow.double(), wide, rtol=0.05, atol=0.1)


def test_without_a_constant_it_is_the_multinomial_with_a_negative_binomial_total():
    parameters = circuit(5, 0.02, 0.0, 0.25)
    d, drive = Counts(**parameters), {name: parameters[name] for name in ("loc", "cov_factor", "cov_diag")}
    k = torch.cat([d.sample((4,)), torch.zeros(1, 5)])
    pattern = pn.ProjectedNormalMultinomial(**drive, total_count=k.sum(-1)).log_prob(k)
    wanted = pattern + torch.from_numpy(scipy.stats.nbinom.logpmf(k.sum(-1), 4, 4 / 54))
    torch.testing.assert_close(d.log_prob(k), wanted, rtol=0, atol=1e-3)


def test_an_unrecorded_neuron_is_summed_out_and_still_feeds_the_pool():
    parameters = circuit(3, pool=0.1, gain_variance=0.0)
    d, k = Counts(**parameters), torch.tensor([3.0, 1, math.nan])
    completed = torch.cat([k[:2].expand(30, 2), torch.arange(30.0)[:, None]], 1)
    assert float(d.log_prob(k)) == pytest.approx(float(d.log_prob(completed).logsumexp(0)), abs=1e-3)
    without = Counts(**{name: v[:2] if torch.is_tensor(v) else v for name, v in parameters.items()})
    assert abs(without.log_prob(k[:2]) - d.log_prob(k)) > 0.1
    assert d.log_prob(torch.full((3,), math.nan)) == 0


def test_draws_follow_log_prob():
    d = Counts(**circuit(2, 0.2, 2.0, 0.5))
    k = torch.cartesian_prod(torch.arange(5.0), torch.arange(5.0))
    seen, p = (d.sample((20_000, 1)) == k).all(-1).sum(0), d.log_prob(k).exp()
    seen, p = np.append(seen, 20_000 - seen.sum()), np.append(p, 1 - p.sum())
    assert scipy.stats.chisquare(seen, 20_000 * p).pvalue > 1e-3


@pytest.mark.parametrize("family", [Counts, pn.ProjectedNormalMultinomial])
def test_second_derivatives_agree_in_every_mode_and_a_third_is_refused(family):
    parameters, k = circuit(2), torch.tensor([6.0, 3.0])

    def score(x):
        others = {"pool": x[2], "gain_variance": x[3]} if family is Counts else {"total_count": 9}
        return family(x[:2], scale=x[4], **others).log_prob(k)

    x = torch.cat([parameters["loc"], torch.tensor([0.05, 0.1, 0.4])])
    steps = 1e-4 * torch.eye(5)
    differences = (vmap(grad(score))(x + steps) - vmap(grad(score))(x - steps)) / 2e-4
    assert differences[0, 0].abs() > 0.1
    for second in hessian(score), jacfwd(jacfwd(score)), jacrev(jacfwd(score)):
        torch.testing.assert_close(second(x), differences, rtol=0.02, atol=0.02)
    for third in jacfwd(jacfwd(jacfwd(score))), jacrev(hessian(score)):
        with pytest.raises(NotImplementedError, match="first and second derivatives only"):
            third(x)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(-8, 8), st.floats(-2, 4))
def test_the_gauge_signs_and_exposure_change_nothing(seed, log_scale, log_exposure):
    torch.manual_seed(seed)
    d, exposure = Counts(**circuit(8, exposure=math.exp(log_exposure))), math.exp(log_exposure)
    k, gain = d.sample(), math.exp(log_scale) * torch.randn(8).sign()
    other = Counts(
        gain * d.loc,
        cov_factor=gain[:, None] * d.cov_factor,
        cov_diag=gain**2 * d.cov_diag,
        pool=0.05 / exposure,
        c=math.exp(2 * log_scale) / exposure,
        gain_variance=0.1,
    )
    torch.testing.assert_close((other.log_prob(k), other.mean), (d.log_prob(k), d.mean), rtol=1e-6, atol=1e-6)


def test_batches_expansion_and_pickles():
    pool, seconds = torch.tensor([[0.0], [0.1], [0.2]]), np.array([0.5, 2.0])
    d = Counts(torch.randn(2, 5).float() + 3, scale=0.5, pool=pool, exposure=seconds).expand((4, 3, 2))
    k = d.sample((2,))
    assert k.shape == (2, 4, 3, 2, 5) and d.support.check(k).all()
    scores = d.log_prob(k.long())
    assert scores.shape == (2, 4, 3, 2) and scores.dtype == d.mean.dtype == torch.float32
    assert d.mean.shape == d.variance.shape == (4, 3, 2, 5) and d.covariance_matrix.shape == (4, 3, 2, 5, 5)
    assert d.pool_share.shape == d.c.shape == (4, 3, 2) and not d.pool_share[:, 0].any()
    alone = Counts(d.loc[0, 0, 1], scale=0.5, pool=0.2, exposure=2.0)
    torch.testing.assert_close(
        (scores[1, 3, 2, 1], d.mean[3, 2, 1]), (alone.log_prob(k[1, 3, 2, 1]), alone.mean)
    )
    assert d.log_prob(k[:0]).shape == (0, 4, 3, 2)
    assert torch.equal(pickle.loads(pickle.dumps(d)).log_prob(k[0, 0]), d.log_prob(k[0, 0]))
    assert Counts.infer_shapes((2, 5), pool=(3, 1), scale=()) == ((3, 2), (5,))


def test_without_validation_what_is_no_count_scores_minus_infinity():
    d = Counts(**circuit(2), validate_args=False)
    assert d.log_prob(torch.tensor([[2, -1], [0.5, 1], [math.inf, 1]])).isneginf().all()


def test_a_pyro_model_recovers_the_pool():
    loc = torch.tensor([0.3, 1, 3]).repeat_interleave(40)[:, None] * torch.tensor([4.0, 3, 2, 5])
    counts = Counts(loc, scale=0.3, pool=0.01).sample()

    def model():
        pool = pyro.sample("pool", dist.LogNormal(-3.0, 2.0))
        with pyro.plate("trials", len(counts)):
            pyro.sample("counts", Counts(loc, scale=0.3, pool=pool, quadrature="fast"), obs=counts)

    assert float(pn.MLEGuide(model).median()["pool"]) == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Counts(torch.ones(2), pool=-1.0), "pool must be finite and at least 0"),
        (lambda: Counts(torch.ones(2), gain_variance=math.nan), "gain_variance must be finite"),
        (lambda: Counts(torch.ones(2), exposure=torch.tensor([1.0, 0.0])), "row 1 of exposure .* above 0"),
        (lambda: Counts(torch.ones(2), c=0), "c is 0 where pool is too"),
        (lambda: Counts(torch.ones(2), pool="high"), "pool must be a tensor or numbers"),
        (lambda: Counts(torch.ones(2, 2), c=torch.ones(3)), r"c has shape \(3,\)"),
        (lambda: Counts(torch.ones(2)).log_prob(torch.tensor([[1, 0], [0, -1]])), "row 1 of value holds -1"),
        (lambda: Counts(torch.ones(2)).log_prob(torch.ones(3)), "shape"),
        (
            lambda: hessian(lambda b: Counts(torch.ones(2), pool=b).log_prob(torch.ones(2)))(
                torch.tensor(0.0)
            ),
            "both are 0",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        call()


def test_the_fast_rule_does_not_cross_to_the_mirror_image_of_a_low_trials_peak():
    d = {"cov_factor": torch.full((12, 1), 0.7), "cov_diag": torch.full((12,), 0.14), "pool": 0.01, "c": 0.39}
    loc, k = torch.linspace(2, 2.5, 12), torch.tensor([2.0, 6, 0, 7, 0, 0, 0, 4, 2, 0, 2, 3])
    for counts in k, k // 2, k.flip(0):
        truth = float(Counts(loc, **d).log_prob(counts))  # The adaptive rule finds both peaks.
        assert float(Counts(loc, **d, quadrature="fast").log_prob(counts)) == pytest.approx(truth, abs=0.1)
