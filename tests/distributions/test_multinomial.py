"""The projected normal multinomial, against enumeration, quadrature and Monte Carlo."""

import itertools
import math
import pickle
import warnings

import mpmath
import pyro
import pyro.distributions as dist
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer import Trace_ELBO, TraceGraph_ELBO

import pyro_projnormal as pn
from pyro_projnormal import ProjectedNormal
from pyro_projnormal.distributions.multinomial import ProjectedNormalMultinomial as Counts
from pyro_projnormal.maths.counts import share_covariance
from pyro_projnormal.maths.counts.integrand import EvenMoments

pytestmark = pytest.mark.usefixtures("float64")


def outcomes(n, total):
    return torch.tensor(
        [k for k in itertools.product(range(total + 1), repeat=n) if sum(k) == total]
    ).double()


def noise(n, rank, size=0.6):
    if not rank:
        return {"scale": 0.5 + torch.rand(n)}
    return {"cov_factor": size * torch.randn(n, rank), "cov_diag": 0.4 + torch.rand(n)}


@pytest.mark.parametrize("k", [1, 2, 7, 300, 10_000])
def test_the_even_moments_match_mpmath(k):
    squares = torch.tensor([0, 1e-6, 0.003, 0.7, 40, 1e5, 1e15])
    found = EvenMoments.of(torch.tensor([float(k)])).at((k * squares).log1p(), 0)[0]
    wanted = [float(mpmath.log(mpmath.laguerre(k, -0.5, -a / 2, maxterms=10**6))) for a in squares.tolist()]
    assert found.tolist() == pytest.approx(wanted, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(
    ("n", "total", "rank"), [(2, 1, 0), (3, 5, 0), (2, 30, 1), (3, 4, 1), (4, 3, 2), (3, 2, 3)]
)
@pytest.mark.parametrize("length", [0, 2])
def test_it_sums_to_one_and_has_its_moments(n, total, rank, length):
    parameters = noise(n, rank)
    d, k = Counts(length * torch.randn(n), total_count=total, **parameters), outcomes(n, total)
    p = d.log_prob(k).exp()
    assert abs(p.sum() - 1) < 1e-6
    torch.testing.assert_close(p @ k, d.mean, rtol=0, atol=1e-6 * total)
    covariance = (k - d.mean).T * p @ (k - d.mean)
    torch.testing.assert_close(covariance.diagonal(), d.variance, rtol=0, atol=1e-6 * total**2)
    if rank:
        mean, shared = share_covariance(d.loc, d.cov_diag, d.cov_factor)
        wanted = total * (mean.diag() - mean.outer(mean) + (total - 1) * shared)
        torch.testing.assert_close(covariance, wanted, rtol=0, atol=1e-6 * total**2)


@pytest.mark.parametrize("total", [3, 200, 10_000])
def test_two_neurons_match_an_integral_over_the_circle(total):
    d = Counts(torch.tensor([1.5, -0.5]), total_count=total, **noise(2, 1))
    angle = torch.arange(20_000) * math.tau / 20_000
    y, k = torch.stack([angle.cos(), angle.sin()], -1), d.sample((5,))
    terms = dist.Multinomial(total, y.square()).log_prob(k[:, None]) + d.direction.log_prob(y)
    torch.testing.assert_close(
        d.log_prob(k), terms.logsumexp(-1) + math.log(math.tau / 20_000), atol=2e-5, rtol=0
    )


def test_a_hundred_neurons_match_plain_monte_carlo():
    d = Counts(torch.randn(100), total_count=3, **noise(100, 3))
    k = d.sample((4,))
    p = (d.direction.sample((200_000,)).square().log() @ k.T).exp()
    estimate = p.mean(0).log() + math.log(6) - (k + 1).lgamma().sum(-1)
    error = p.std(0) / p.mean(0) / len(p) ** 0.5
    assert ((d.log_prob(k) - estimate).abs() < 4 * error + 0.002).all()  # A false alarm once in 4000 seeds.


@pytest.mark.parametrize("total", [60, 10_000])
def test_a_hundred_neurons_match_importance_sampling(total):
    """P(k) = N ∫ dt/t E ∏ Poisson(k; t x²), by a grid over each x √t, and Sobol points over log t and z."""
    loc, (factor, diag) = 2 * torch.randn(100), noise(100, 3, size=0.4).values()
    d = Counts(loc, total_count=total, cov_factor=factor, cov_diag=diag)
    k = d.sample()
    roots = 0.2 * torch.arange(-20, 21) + k.sqrt().div(0.2).round()[:, None] * 0.2 + 0.1
    poisson = dist.Poisson(roots.square()).log_prob(k[:, None]) + math.log(0.2) + (roots > 0).double().log()

    def log_integrand(points):
        z = points[..., 1:]  # The first coordinate is log t E‖x‖², which hardly depends on z.
        mean = loc + z @ factor.T
        root = (points[..., :1].exp() / (mean.square() + diag).sum(-1, keepdim=True)).sqrt()
        x = dist.Normal((root * mean)[..., None], (root * diag.sqrt())[..., None])
        neurons = torch.cat([poisson + x.log_prob(side * roots) for side in (1, -1)], -1).logsumexp(-1)
        return math.log(total) + neurons.sum(-1) + dist.Normal(0.0, 1.0).log_prob(z).sum(-1)

    def loss(point):
        point = torch.tensor(point, requires_grad=True)
        value = -log_integrand(point)
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    mean = torch.tensor(scipy.optimize.minimize(loss, [math.log(total), 0, 0, 0], jac=True).x)
    covariance = -2 * torch.autograd.functional.hessian(log_integrand, mean).inverse()
    for count in 512, 4096:  # The first round fits the proposal.
        proposal = dist.MultivariateNormal(mean, scale_tril=torch.linalg.cholesky(1.7 * covariance))
        uniform = torch.quasirandom.SobolEngine(4, scramble=True, seed=0).draw(count, dtype=torch.float64)
        points = mean + torch.special.ndtri(uniform) @ proposal.scale_tril.T
        weights = torch.cat([log_integrand(part) - proposal.log_prob(part) for part in points.split(16)])
        mean, covariance = weights.softmax(0) @ points, points.T.cov(aweights=weights.softmax(0))
    assert d.log_prob(k) == pytest.approx(float(weights.logsumexp(0)) - math.log(count), abs=0.005)


@pytest.mark.parametrize("length", [0.0, 3.0])
def test_huge_totals_tend_to_the_density_of_the_shares(length):
    """As N grows, N^(n−1) P(k) tends to the density of y² at k/N: that of y, over every choice of signs."""
    n, total = 12, 10**9
    d = Counts(length * torch.randn(n), total_count=total, **noise(n, 3, size=1.0))
    k = d.sample((20,))
    k = k[k.amin(-1).argsort()[-4:]]
    y, signs = (k / total).sqrt(), torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * n)
    density = d.direction.log_prob(signs[:, None] * y).logsumexp(0) - y.log().sum(-1)
    torch.testing.assert_close(d.log_prob(k), density - (n - 1) * math.log(2 * total), atol=0.01, rtol=0)


@pytest.mark.parametrize("ratio", [20.0, 1e5])
def test_moments_do_not_depend_on_the_rest_of_the_batch(ratio):
    loc, parameters = torch.randn(6) * torch.tensor([[1], [ratio]]), noise(6, 2)
    batch = Counts(loc, total_count=50, **parameters)
    for row in range(2):
        alone = Counts(loc[row], total_count=50, **parameters)
        torch.testing.assert_close((batch.mean[row], batch.variance[row]), (alone.mean, alone.variance))


def test_large_factors_leave_the_shares_adding_up_to_one():
    factor = 1e3 * torch.randn(8, 2)
    d = Counts(30 * factor[:, 0], cov_factor=factor, cov_diag=torch.ones(8))
    assert d.mean.sum() == pytest.approx(1, abs=1e-6)


def test_the_warm_start_understands_it():
    truth = Counts(torch.tensor([5.0, 2.0, 0.5, 3.0]), total_count=40)
    counts = truth.sample((150,))

    def model():
        loc = pyro.sample("loc", dist.Normal(torch.zeros(4), 10).to_event(1))
        with pyro.plate("trials", len(counts)):
            pyro.sample("counts", Counts(loc, total_count=40), obs=counts)

    with warnings.catch_warnings():
        warnings.simplefilter("error", pn.WarmStartWarning)
        loc = pn.SVIGuide(model).median()["loc"]
    assert (Counts(loc, total_count=40).log_prob(counts) - truth.log_prob(counts)).mean() > -0.05


def test_draws_follow_log_prob():
    d, k = Counts(torch.tensor([1.0, -2.0, 0.3]), total_count=4, **noise(3, 1)), outcomes(3, 4)
    seen = (d.sample((20_000, 1)) == k).all(-1).sum(0)
    assert scipy.stats.chisquare(seen, 20_000 * d.log_prob(k).softmax(0)).pvalue > 1e-3


def test_the_fast_rule_is_close_where_loc_outweighs_the_factors():
    loc, parameters = 1 + 3 * torch.rand(50), noise(50, 2, size=0.4)
    exact = Counts(loc, total_count=torch.tensor([0, 1, 10, 100, 2000]), **parameters)
    narrow = {name: value.float() for name, value in parameters.items()}
    fast, k = Counts(loc.float(), total_count=2000, quadrature="fast", **narrow), exact.sample()
    torch.testing.assert_close(fast.log_prob(k), exact.log_prob(k).float(), atol=0.03, rtol=0)


def test_two_derivatives_are_right_under_autograd_and_torch_func():
    k = torch.tensor([[3.0, 0, 2], [0, 0, 0]])
    inputs = [v.requires_grad_() for v in (1 + torch.rand(3), *noise(3, 1).values())]

    def score(loc, factor=inputs[1], diag=inputs[2]):
        return Counts(loc, total_count=5, cov_factor=factor, cov_diag=diag).log_prob(k).sum()

    assert torch.autograd.gradcheck(score, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(score, inputs, atol=1e-3)
    locs = torch.randn(2, 3, requires_grad=True)
    looped = torch.autograd.grad(score(locs[0]) + score(locs[1]), locs)[0]
    torch.testing.assert_close(torch.autograd.grad(torch.func.vmap(score)(locs).sum(), locs)[0], looped)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(score))(locs), looped)
    torch.testing.assert_close(
        torch.func.hessian(score)(locs[0]), torch.autograd.functional.hessian(score, locs[0])
    )


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(-8, 8), st.integers(0, 3000))
def test_scale_signs_and_order_change_nothing(seed, log_scale, total):
    torch.manual_seed(seed)
    loc, (factor, diag) = 2 * torch.randn(15), noise(15, 2).values()
    d = Counts(loc, total_count=total, cov_factor=factor, cov_diag=diag)
    k, order, gain = d.sample(), torch.randperm(15), math.exp(log_scale) * torch.randn(15).sign()
    other = Counts(
        (gain * loc)[order],
        total_count=total,
        cov_factor=(gain[:, None] * factor)[order],
        cov_diag=(gain**2 * diag)[order],
    )
    assert other.log_prob(k[order]) == pytest.approx(float(d.log_prob(k)), abs=1e-6)


def test_batches_expansion_and_totals_that_differ():
    totals = torch.tensor([[0], [3], [10**6]])
    d = Counts(torch.randn(2, 5).float(), total_count=totals, scale=0.5).expand((4, 3, 2))
    k = d.sample((7,))
    assert k.shape == (7, 4, 3, 2, 5) and (k.sum(-1) == totals).all() and d.support.check(k).all()
    scores = d.log_prob(k.long())
    assert scores.shape == (7, 4, 3, 2) and scores.dtype == torch.float32 and not scores[:, :, 0].any()
    assert d.mean.shape == d.variance.shape == d.loc.shape == (4, 3, 2, 5)
    assert d.log_prob(torch.zeros(5)).shape == d.total_count.shape == (4, 3, 2)
    assert d.log_prob(k[:0]).shape == (0, 4, 3, 2)
    assert torch.equal(pickle.loads(pickle.dumps(d)).log_prob(k[0]), scores[0])
    assert Counts.infer_shapes((2, 5), total_count=(3, 1)) == ((3, 2), (5,))
    assert isinstance(d.direction, ProjectedNormal)


def test_without_validation_nan_is_summed_out():
    d = Counts(torch.tensor([1.0, 2.0, 0.5]), total_count=9, validate_args=False, **noise(3, 1))
    others = Counts(d.loc[:2], total_count=9, cov_factor=d.cov_factor[:2], cov_diag=d.cov_diag[:2])
    scores = d.log_prob(torch.tensor([[2, 3, math.nan], [2, -1, 0], [0.5, 1, 1]]))
    assert scores[0] == pytest.approx(float(others.log_prob(torch.tensor([2, 3]))), abs=1e-5)
    assert scores[1:].isneginf().all()


def test_its_gradient_survives_tracegraph_elbo():
    def model():
        flip = pyro.sample("flip", dist.Bernoulli(0.5))
        loc = pyro.param("loc", torch.tensor([1.0, 2.0])) + 0 * flip
        pyro.sample("k", Counts(loc, total_count=5), obs=torch.tensor([4.0, 1.0]))

    gradients = []
    for elbo in (Trace_ELBO(), TraceGraph_ELBO()):
        pyro.clear_param_store()
        elbo.loss_and_grads(model, lambda: pyro.sample("flip", dist.Bernoulli(0.5)))
        gradients.append(pyro.param("loc").grad)
    assert gradients[0].abs().min() > 0.01
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Counts(torch.ones(9), **noise(9, 6)), "largest rank supported is 5"),
        (lambda: Counts(torch.ones(2), total_count=2.5), "total_count must be a whole number"),
        (lambda: Counts(torch.ones(2, 2), total_count=torch.ones(3)), r"total_count has shape \(3,\)"),
        (lambda: Counts(torch.ones(2), quadrature="exact"), "quadrature must be"),
        (lambda: Counts(torch.ones(2)).log_prob(torch.tensor([[1, 0], [0, -1]])), "row 1 of value holds -1"),
        (lambda: Counts(torch.ones(2)).log_prob(torch.tensor([0.5, 0.5])), "not a count"),
        (lambda: Counts(torch.ones(2)).log_prob(torch.tensor([2, 1])), r"total_count=counts\.sum"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
