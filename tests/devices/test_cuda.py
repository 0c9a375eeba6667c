"""The numbers that a real GPU gives, which no imitation can check. These are skipped without CUDA.

The reference is a closed form, or the CPU in float64, which the rest of the suite holds against mpmath.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import distributed
from torch.testing import assert_close

import pyro_projnormal as pn
from pyro_projnormal.infer.model.replay import replayed

from . import entry_points

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")

CPU = torch.device("cpu")
GPU = torch.device("cuda", 0)
# The largest error, as a share of the largest number. Those of the speed benchmarks.
TOLERANCES = {torch.float32: 2e-3, torch.float64: 1e-7}

LAWS = {
    "isotropic": lambda loc, sigma: pn.ProjectedNormal(loc),
    "dense": lambda loc, sigma: pn.ProjectedNormal(loc, sigma),
    "low rank": lambda loc, sigma: pn.ProjectedNormal(
        loc, cov_factor=sigma[:, :1], cov_diag=sigma.diagonal()
    ),
    "ball": lambda loc, sigma: pn.ProjectedNormalC(loc, sigma, c=loc.detach().square().sum() + 1),
    "ellipsoid": lambda loc, sigma: pn.ProjectedNormalB(loc, sigma, B=sigma),
    "inside": lambda loc, sigma: pn.ProjectedNormalBc(loc, sigma, B=sigma, c=loc.detach().square().sum() + 1),
}


def gaussian(n, length):
    """A mean of this length and a covariance, in float64 on the CPU."""
    root = torch.randn(n, 2 * n, dtype=torch.float64)
    return length * pn.normalize(torch.randn(n, dtype=torch.float64)), root @ root.T / (2 * n)


def assert_same(found, expected):
    for ours, reference in zip(found, expected, strict=True):
        assert ours.is_cuda
        error = (ours.cpu() - reference).abs().max()
        assert error <= TOLERANCES[ours.dtype] * reference.abs().max()


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("length", [0.1, 3, 300])
@pytest.mark.parametrize("n", [2, 3, 12, 200])
@pytest.mark.parametrize("law", LAWS)
def test_densities_and_gradients_in_the_bulk_and_the_far_tail(law, n, length, dtype):
    loc, sigma = gaussian(n, length)
    y = LAWS[law](loc, sigma).sample((50,))

    def score(y, *like):
        leaf = loc.to(*like).requires_grad_()
        value = LAWS[law](leaf, sigma.to(*like)).log_prob(y.to(*like))
        return value, entry_points.gradient(value, leaf)

    for points in y, -y:
        assert_same(score(points, GPU, dtype), score(points, CPU, torch.float64))


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("method", ["taylor", "exact"])
@pytest.mark.parametrize("n", [2, 12])
@pytest.mark.parametrize("law", LAWS)
def test_moments(law, n, method, dtype):
    loc, sigma = gaussian(n, 8)
    found = LAWS[law](loc.to(GPU, dtype), sigma.to(GPU, dtype)).moments(method)
    assert_same(found[:2], LAWS[law](loc, sigma).moments(method)[:2])


@pytest.mark.parametrize("law", LAWS)
def test_draws_have_the_exact_mean(law):
    """Of 18 two-sided tests at 4.5 standard errors, one fails by chance in 8,000 runs."""
    loc, sigma = gaussian(3, 2)
    y = LAWS[law](loc.to(GPU), sigma.to(GPU)).sample((100_000,)).cpu()
    errors = y.mean(0) - LAWS[law](loc, sigma).moments("exact").mean
    assert (errors.abs() < 4.5 * y.std(0) / math.sqrt(len(y))).all()


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("quadrature", ["adaptive", "fast"])
def test_counts(quadrature, dtype):
    counts = torch.tensor(entry_points.COUNTS)

    def score(*like):
        loc = torch.tensor([3.0, 2.0, 2.5]).to(*like).requires_grad_()
        noise = {"cov_factor": 0.3 * loc.new_ones(3, 1), "cov_diag": 0.2 * loc.new_ones(3)}
        shares = pn.ProjectedNormalMultinomial(
            loc, total_count=counts.sum(1).to(*like), quadrature=quadrature, **noise
        )
        rates = pn.ProjectedNormalPoisson(loc, pool=0.05, gain_variance=0.1, quadrature=quadrature, **noise)
        values = [each.log_prob(counts.to(*like)) for each in (shares, rates)]
        return [*values, *(entry_points.gradient(value, loc) for value in values)]

    assert_same(score(GPU, dtype), score(CPU, torch.float64))


def test_autocast_leaves_a_density_in_float32():
    loc, sigma = gaussian(12, 30)
    y = pn.ProjectedNormal(loc, sigma).sample((50,))
    with torch.autocast("cuda", torch.float16):
        law = pn.ProjectedNormal(loc.to(GPU, torch.float32), sigma.to(GPU, torch.float32))
        found = law.log_prob(y.to(GPU, torch.float32))
    assert_same([found], [pn.ProjectedNormal(loc, sigma).log_prob(y)])


@pytest.mark.filterwarnings("ignore:The best fit has a singular")
@pytest.mark.parametrize("covariance", ["isotropic", "diagonal", 1, "full"])
@pytest.mark.parametrize("estimator", [pn.max_likelihood, pn.moment_match])
def test_estimators(estimator, covariance):
    y = pn.ProjectedNormal(*gaussian(5, 1.5)).sample((2000,))
    found = estimator(y.to(GPU), covariance=covariance)
    assert found.converged
    expected = estimator(y, covariance=covariance)
    assert_close(found.params["loc"].cpu(), expected.params["loc"], rtol=0, atol=1e-5)


def test_a_group_of_one_process_over_nccl(tmp_path):
    y = pn.ProjectedNormal(*gaussian(5, 1.5)).sample((2000,)).to(GPU)
    torch.cuda.set_device(GPU)
    distributed.init_process_group("nccl", f"file://{tmp_path / 'store'}", rank=0, world_size=1)
    try:
        found = pn.max_likelihood(y, process_group=distributed.group.WORLD)
        errors = found.standard_errors()
    finally:
        distributed.destroy_process_group()
    expected = pn.max_likelihood(y)
    assert_close(found.params, expected.params)
    assert_close(errors, expected.standard_errors())


def test_a_gradient_is_replayed():
    """Autograd runs a GPU's backward pass in another thread, which the record must see too."""

    def slope(x):
        x = x.detach().requires_grad_()
        return torch.autograd.grad(pn.ProjectedNormal(x).log_prob(y).sum(), x)

    y = pn.normalize(torch.randn(4, 3, device=GPU))
    example, other, new = torch.randn(3, 4, 3, device=GPU)
    assert_close(replayed(slope, example, other)(new), slope(new))


@pytest.mark.filterwarnings("error:compile=True was not used")
@pytest.mark.parametrize(
    "options", [{}, {"compile": True}, {"method": "nuts", "num_samples": 1000}, {"correct": False}], ids=str
)
def test_a_conjugate_posterior(options):
    """With 400 effective draws, these bounds are 5 standard errors of a mean and 4 of a deviation."""

    def model(y):
        mean = pyro.sample("mean", dist.Normal(y.new_zeros(3), 1).to_event(1))
        with pyro.plate("rows", len(y), device=y.device):
            pyro.sample("y", dist.Normal(mean, 1).to_event(1), obs=y)

    y = torch.tensor(entry_points.DRIVES, device=GPU)
    posterior = pn.posterior(model, y, **options)
    deviation = 1 / math.sqrt(len(y) + 1)
    scores = (posterior.samples["mean"] - y.sum(0) * deviation**2) / deviation
    assert posterior.converged
    assert scores.mean(0).abs().max() < 0.25
    assert (scores.std(0) - 1).abs().max() < 0.15


@pytest.mark.parametrize("family", [pn.ProjectedNormal, pn.ProjectedNormalPoisson])
def test_a_population_has_the_mean_responses_that_it_has_on_the_cpu(family):
    rates = np.random.default_rng(0).uniform(3, 12, (3, 6))
    labels = np.arange(90) % 3
    counts = torch.tensor(np.random.default_rng(1).poisson(rates[labels]), dtype=torch.float64)
    model = pn.PopulationModel(family, rank=1, normalize=family is pn.ProjectedNormal)
    found = model.fit(counts.to(GPU), labels, num_samples=200)
    expected = model.fit(counts, labels, num_samples=200).mean_response()
    assert found.converged
    gaps = found.mean_response().cpu().mean(0) - expected.mean(0)
    assert (gaps.abs() < expected.std(0)).all()
