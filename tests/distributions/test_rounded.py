"""RoundedAngle, against quadrature of the density, Monte Carlo, and sums written out by hand."""

import copy
import itertools
import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, TraceGraph_ELBO, config_enumerate

import pyro_projnormal as pn

pytestmark = pytest.mark.usefixtures("float64")
LOC = torch.tensor([1.5, -0.7], dtype=torch.float64)
LOWER = torch.tensor([[0.7, 0.0], [-0.9, 1.6]], dtype=torch.float64)
LOCS = torch.stack([LOC, -2 * LOC, LOC.flip(0)])
LAWS = {
    "identity": pn.ProjectedNormal(LOC),
    "isotropic": pn.ProjectedNormal(LOC, scale=0.6),
    "diagonal": pn.ProjectedNormal(LOC, scale=LOWER.diag()),
    "precision": pn.ProjectedNormal(LOC, precision_matrix=LOWER @ LOWER.T),
    "low rank": pn.ProjectedNormal(LOC, cov_factor=LOWER[:, :1], cov_diag=LOWER.diag()),
    "batch of Σ": pn.ProjectedNormal(LOC, scale_tril=torch.stack([LOWER, 2 * LOWER])),
    "mixture": dist.MixtureSameFamily(dist.Categorical(LOWER.diag()), pn.ProjectedNormal(LOCS[:2])),
}


def rounded(loc=LOC, resolution=45, **options):
    return pn.RoundedAngle(pn.ProjectedNormal(loc), resolution, **options)


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_a_mass_is_the_integral_of_the_density(law):
    wind = pn.RoundedAngle(law, 45, offset=10)
    centres = wind.enumerate_support()
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(40))
    angles = centres + 22.5 * nodes.view(-1, *[1] * centres.dim())
    densities = law.log_prob(pn.angles.from_angle(angles, unit="deg")).exp()
    expected = densities.movedim(0, -1) @ weights * math.radians(22.5)
    torch.testing.assert_close(wind.log_prob(centres).exp(), expected, atol=1e-10, rtol=0)
    # With more rows than sectors, the masses are looked up in a table.
    torch.testing.assert_close(wind.log_prob(torch.cat([centres, centres - 360]))[8:], expected.log())


@given(st.floats(-3, 5), st.floats(-4, 4), st.integers(2, 360), st.booleans())
def test_masses_are_finite_and_sum_to_one(log_length, angle, count, is_float32):
    loc = 10**log_length * torch.tensor([math.cos(angle), math.sin(angle)])
    loc = (loc.float() if is_float32 else loc).requires_grad_()
    wind = pn.RoundedAngle(pn.ProjectedNormal(loc, scale_tril=LOWER.to(loc)), 360 / count)
    masses = wind.log_prob(wind.enumerate_support())
    assert masses.dtype == loc.dtype and masses.isfinite().all()
    assert masses.detach().logsumexp(0) == pytest.approx(0, abs=1e-6 if is_float32 else 1e-9)
    assert torch.autograd.grad(masses.sum(), loc)[0].isfinite().all()


@pytest.mark.parametrize(
    "law", [LAWS["mixture"], pn.ProjectedNormalBc(LOC, scale_tril=LOWER, B=LOWER.T @ LOWER, c=2.0)]
)
def test_draws_have_those_masses(law):
    """Pearson's test, with a false-alarm rate of 1e-4."""
    hours = pn.RoundedAngle(law, 3, unit=24, offset=-0.5)
    values, counts = hours.sample((20_000,)).unique(return_counts=True)
    assert values.tolist() == hours.enumerate_support().tolist() == [2.5 + 3 * k for k in range(8)]
    assert scipy.stats.chisquare(counts, 20_000 * hours.log_prob(values).exp()).pvalue > 1e-4


def test_shapes_and_expand():
    wind = rounded(LOCS).expand((5, 3))
    assert (wind.batch_shape, wind.event_shape, wind.sample((2,)).shape) == ((5, 3), (), (2, 5, 3))
    assert wind.enumerate_support().shape == (8, 5, 3) and wind.enumerate_support(False).shape == (8, 1, 1)
    assert wind.log_prob(torch.tensor(90)).shape == (5, 3) and wind.support.is_discrete
    values = wind.sample((4,))
    each = torch.stack([rounded(loc).log_prob(values[..., j]) for j, loc in enumerate(LOCS)], -1)
    torch.testing.assert_close(wind.to_event(1).log_prob(values), each.sum(-1))
    assert rounded().log_prob(torch.zeros(0)).shape == (0,)


def test_angles_as_they_are_written():
    expected = rounded(resolution=22.5).log_prob(torch.tensor([22.5, 0, 315]))
    torch.testing.assert_close(rounded(resolution=22.5).log_prob(torch.tensor([23, 360, -45])), expected)
    typed = rounded(resolution=0.3927, unit="rad")
    torch.testing.assert_close(typed.log_prob(torch.tensor([0.39, 6.28, -0.79])), expected)


def test_gaps_and_masked_rows_add_nothing():
    loc = LOCS.clone().requires_grad_()
    wind = rounded(loc, validate_args=False)
    values = torch.tensor([45, math.nan, 999])
    assert wind.log_prob(values)[1:].tolist() == [0, -math.inf]
    (gradient,) = torch.autograd.grad(wind.mask(values != 999).log_prob(values).sum(), loc)
    assert gradient[0].all() and not gradient[1:].any()
    assert rounded().log_prob(torch.tensor(math.nan)) == 0


@pytest.mark.parametrize("rows", [3, 30])
def test_derivatives_and_vmap(rows):
    values = rounded().sample((rows,))

    def score(loc, lower, values=values):
        return pn.RoundedAngle(pn.ProjectedNormal(loc, scale_tril=lower.tril()), 45).log_prob(values).sum()

    inputs = LOC.clone().requires_grad_(), LOWER.clone().requires_grad_()
    assert torch.autograd.gradcheck(score, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(score, inputs)
    many = torch.stack([values, values + 45, values - 90])
    found = torch.func.vmap(torch.func.grad(score), (0, None, 0))(LOCS, LOWER, many)
    for loc, row, gradient in zip(LOCS, many, found, strict=True):
        torch.testing.assert_close(gradient, torch.func.grad(score)(loc, LOWER, row))


def test_pickles_and_copies():
    wind = pn.RoundedAngle(LAWS["low rank"], 2, unit=24, offset=1).expand((3,))
    for other in pickle.loads(pickle.dumps(wind)), copy.deepcopy(wind):
        assert repr(other) == repr(wind)
        assert torch.equal(other.log_prob(torch.tensor(5)), wind.log_prob(torch.tensor(5)))


def test_a_hidden_markov_model_with_a_gap():
    start, moves = torch.tensor([0.3, 0.7]), torch.tensor([[0.9, 0.1], [0.4, 0.6]])
    winds = torch.tensor([0, math.nan, 135])
    masses = rounded(LOCS[:2]).log_prob(torch.tensor([[0], [135]])).exp()
    expected = sum(
        (start @ moves)[a] * masses[0, a] * moves[a, b] * moves[b, c] * masses[1, c]
        for a, b, c in itertools.product(range(2), repeat=3)
    )
    chain = dist.DiscreteHMM(start.log(), moves.log(), rounded(LOCS[:2]))
    assert chain.log_prob(winds) == pytest.approx(expected.log())


def test_a_latent_angle_is_summed_out():
    @config_enumerate
    def model():
        wind = pyro.sample("wind", rounded(resolution=90))
        pyro.sample("drift", dist.Normal(wind, 50), obs=torch.tensor(100.0))

    centres = torch.tensor([0.0, 90, 180, 270])
    joint = rounded(resolution=90).log_prob(centres) + dist.Normal(centres, 50).log_prob(torch.tensor(100.0))
    assert TraceEnum_ELBO(max_plate_nesting=0).loss(model, lambda: None) == pytest.approx(-joint.logsumexp(0))


def test_the_gradient_survives_the_tracking_of_discrete_sites():
    def model():
        k = pyro.sample("k", dist.Bernoulli(0.5))
        pyro.sample("wind", rounded(pyro.param("loc", LOC.clone()) * (1 + k)), obs=torch.tensor(90.0))

    gradients = []
    for elbo in Trace_ELBO(), TraceGraph_ELBO():
        pyro.clear_param_store()
        elbo.loss_and_grads(model, poutine.seed(lambda: pyro.sample("k", dist.Bernoulli(0.5)), 0))
        gradients.append(pyro.param("loc").unconstrained().grad)
    torch.testing.assert_close(*gradients)


def test_a_model_of_ones_own_agrees_with_regression():
    winds = rounded(LOC).sample((300,))
    fit = pn.Regression("wind ~ 1", unit="deg", resolution=45).fit({"wind": winds}, "mle", num_samples=4)
    winds = torch.cat([winds, torch.full((9,), math.nan)])

    def model():
        loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 1000).to_event(1))
        with pyro.plate("hours", len(winds)):
            pyro.sample("wind", rounded(loc), obs=winds)

    loc = pn.posterior(model, method="map").samples["loc"][0]
    np.testing.assert_allclose(loc, fit.coefficients()["estimate"], atol=0.01)
    assert rounded(loc).log_prob(winds).sum() == pytest.approx(fit.log_likelihood, abs=1e-3)


@pytest.mark.filterwarnings("error::pyro_projnormal.WarmStartWarning")
def test_a_guide_starts_from_the_rounded_rows():
    winds = rounded().sample((300,))
    winds[::7] = math.nan

    def model():
        loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 5).to_event(1))
        with pyro.plate("hours", len(winds)):
            pyro.sample("wind", rounded(loc), obs=winds)

    guide = pn.SVIGuide(model)
    guide()
    # Each coordinate has a standard error of about 0.1.
    torch.testing.assert_close(guide.median()["loc"], LOC, atol=0.4, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rounded(resolution=7), "must divide one turn"),
        (lambda: rounded(resolution=math.pi / 4), "Check `unit`"),
        (lambda: rounded(resolution=0), "must divide one turn"),
        (lambda: rounded(resolution=360), "two or more"),
        (lambda: rounded(resolution=torch.tensor([10, 20])), "one fixed, finite number"),
        (lambda: rounded(unit="degrees"), "unit must be"),
        (lambda: rounded(torch.ones(3)), "n = 2"),
        (lambda: pn.RoundedAngle(dist.VonMises(0.0, 1.0), 45), "not VonMises"),
        (lambda: rounded().log_prob(torch.tensor([0, 45, 999])), "row 2 of value is 999"),
        (lambda: rounded().log_prob(torch.tensor([0.785, 1.571])), "row 0 of value is 0.785"),
        (lambda: rounded().log_prob(torch.tensor(math.inf)), "value is inf"),
        (lambda: rounded().log_prob([45]), "must be a tensor"),
        (lambda: rounded(LOCS).log_prob(torch.zeros(3, 2)), "one angle for each row"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
