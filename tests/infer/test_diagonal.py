"""The variational fit from a diagonal, against a conjugate posterior."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_projnormal import infer

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(("batch_size", "branches"), [(50, False), (200, True)])
def test_it_finds_a_conjugate_posterior_and_its_linear_response(batch_size, branches):
    x = torch.stack([torch.ones(200), 1 + torch.randn(200)], 1)
    y = x @ torch.tensor([1.0, -2.0]) + torch.randn(200)
    covariance = (x.T @ x + torch.eye(2) / 9).inverse()
    mean = covariance @ x.T @ y
    sd = covariance.diagonal().sqrt()

    def prior():
        slopes = [pyro.sample(name, dist.Normal(0.0, 3.0)) for name in "ab"]
        if branches and slopes[0] > 100:
            slopes.reverse()
        return {"slopes": pyro.deterministic("slopes", torch.stack(slopes))}

    def score(parameters, index):
        terms = dist.Normal(x @ parameters["slopes"], 1.0).log_prob(y)
        return terms if index is None else terms[index]

    generator = torch.Generator().manual_seed(0)
    with infer.isolated():
        fit = infer.fit_from_diagonal(
            prior,
            score,
            init={"a": mean[0] + 0.2, "b": mean[1]},
            rows=200,
            batch_size=batch_size,
            particles=4,
            conditioning=["a"],
            max_steps=2000,
            generator=generator,
        )
        slopes = fit.site_values(fit.approximation.sample(3000))["slopes"]
        tilted = fit.approximation.refit(fit.marks(["a"]) / sd[0], generator, 2000)
        moved = fit.site_values(tilted.sample(3000))["slopes"]
    assert fit.verdict.converged and not fit.verdict.exact and fit.marks(["a"]).tolist() == [False, True]
    # Training stops at a gain of 0.03 nats, which is a quarter of a standard deviation.
    assert ((slopes.mean(0) - mean).abs() < 0.25 * sd).all()
    torch.testing.assert_close(slopes.T.cov(), covariance, rtol=0.12, atol=0)
    # A tilt of εθ moves a Gaussian's mean by ε times its covariance with θ.
    assert ((moved.mean(0) - mean - covariance[0] / sd[0]).abs() < 0.25 * sd).all()
