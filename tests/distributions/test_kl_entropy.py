"""KL and entropy, against Monte Carlo within 4.5 standard errors: a false alarm in 1 of 150,000."""

import math
from itertools import product

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mp
from pyro.infer import TraceMeanField_ELBO
from torch.distributions import kl_divergence

import pyro_projnormal as pn

from .cases import FORMS, INTERIOR, Case, covariance_of, spd


def assert_is_mean(value, draws):
    assert ((draws.mean(0) - value).abs() < 4.5 * draws.std(0) / len(draws) ** 0.5).all()


@pytest.mark.parametrize("family", INTERIOR)
@pytest.mark.parametrize("forms", [*product(["scale_tril", "scale", "cov_factor"], repeat=2)], ids="-".join)
def test_kl(family, forms):
    first, second = Case(family, forms[0]).params(), Case(family, forms[1]).params(batch=(2,))
    p, q = family(**first), family(**second | ({"B": first["B"].clone()} if family.has_B else {}))
    y = p.sample((20_000, 1))
    assert_is_mean(kl_divergence(p, q), p.log_prob(y) - q.log_prob(y))
    assert kl_divergence(p.expand((5, 1)), q).shape == (5, 2)


@pytest.mark.parametrize("batches", [((), ()), ((2,), ()), ((), (2,)), ((3, 1), (2,))], ids=str)
def test_kl_is_that_of_torchs_gaussians_for_every_pair_of_forms(batches):
    def gaussian(params):
        c = params["c"][..., None]
        return torch.distributions.MultivariateNormal(
            params["loc"] / c.sqrt(), covariance_of(params) / c[..., None]
        )

    for forms in product(FORMS, repeat=2):
        pair = [Case(pn.ProjectedNormalC, f).params(batch=b) for f, b in zip(forms, batches, strict=True)]
        found = kl_divergence(*(pn.ProjectedNormalC(**params) for params in pair))
        torch.testing.assert_close(found, kl_divergence(*map(gaussian, pair)))


def test_a_small_kl_keeps_its_digits_in_float32_at_large_n():
    ratio, loc = 1 + 2.0**-10, torch.ones(4096)
    found = kl_divergence(pn.ProjectedNormalC(loc, scale=ratio, c=3.0), pn.ProjectedNormalC(loc, c=3.0))
    assert found.dtype == torch.float32
    assert found.item() == pytest.approx(4096 * ((ratio**2 - 1) / 2 - math.log(ratio)), rel=1e-6)


def test_kl_is_zero_across_a_change_of_gauge_and_of_class():
    loc, eye = torch.randn(3, dtype=torch.float64), torch.eye(3, dtype=torch.float64)
    p, q = pn.ProjectedNormalC(loc, c=2.0), pn.ProjectedNormalBc(3 * loc, 9 * eye, B=eye, c=18.0)
    assert abs(kl_divergence(p, q)) < 1e-12 and abs(kl_divergence(q, p)) < 1e-12
    assert kl_divergence(p.expand((0,)), q).shape == (0,)


def test_no_kl_is_claimed_where_the_gaussians_is_wrong():
    params = Case(pn.ProjectedNormalBc).params()
    with pytest.raises(NotImplementedError, match="same B"):
        kl_divergence(pn.ProjectedNormalBc(**params), pn.ProjectedNormalBc(**params | {"B": spd(3)}))
    for family in (pn.ProjectedNormal, pn.ProjectedNormalB):
        d = Case(family).make()
        with pytest.raises(NotImplementedError):
            kl_divergence(d, d)
        with pytest.raises(NotImplementedError, match="Estimate it"):
            d.entropy()
    with pytest.raises(ValueError, match="equal dimensions, not 2 and 3"):
        kl_divergence(Case(pn.ProjectedNormalC).make(2), Case(pn.ProjectedNormalC).make(3))


@pytest.mark.parametrize("family", INTERIOR)
@pytest.mark.parametrize("form", FORMS)
def test_entropy(family, form):
    d = Case(family, form).make(batch=(2,))
    assert_is_mean(d.entropy(), -d.log_prob(d.sample((20_000,))))
    assert d.expand((4, 2)).entropy().shape == (4, 2)


@pytest.mark.parametrize("family", INTERIOR)
def test_gradients_of_both(family):
    case = Case(family)
    params = case.params(grad=True)

    def both(*values):
        p = case.rebuild(params, values)
        q = family(p.loc.flip(0), scale=p.c, c=1.0, **({"B": p.B} if family.has_B else {}))
        return p.entropy(), kl_divergence(p, q)

    assert torch.autograd.gradcheck(both, tuple(params.values()), fast_mode=True)


def to_uniform(loc, scale=None):
    return kl_divergence(pn.ProjectedNormal(loc, scale=scale), pn.SphericalUniform(loc.shape[-1]))


@pytest.mark.parametrize("length", [0.3, 2.0, 6.0, 40.0])
def test_kl_to_the_uniform_on_the_circle_matches_mpmath(length):
    def integrand(angle):
        along, across = length * mp.cos(angle), length * mp.sin(angle)
        density = mp.npdf(across) * (mp.npdf(along) + along * mp.ncdf(along))
        return 2 * density * mp.log(2 * mp.pi * density)

    with mp.workdps(20):
        expected = float(mp.quad(integrand, [0, 0.05, 0.2, 1, 2, mp.pi]))
    assert to_uniform(torch.tensor([0, length], dtype=torch.float64)).item() == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize(("n", "length"), [(3, 2.0), (64, 8.0), (4096, 100.0)])
def test_kl_to_the_uniform_and_the_entropy_are_means_of_log_prob(n, length):
    d = pn.ProjectedNormal(0.5 * length * pn.normalize(torch.randn(n, dtype=torch.float64)), scale=0.5)
    uniform, y = pn.SphericalUniform(n, dtype=torch.float64), d.sample((min(20_000, 2_000_000 // n),))
    assert_is_mean(d.entropy(), -d.log_prob(y))
    assert_is_mean(kl_divergence(d, uniform), d.log_prob(y) - uniform.log_prob(y))


@pytest.mark.parametrize("n", [2, 3, 512, 4096])
def test_kl_to_the_uniform_keeps_its_digits_in_float32_at_both_limits(n):
    lengths = torch.tensor([0.0, 1e-4, 1e8, 1e30])
    loc = (lengths[:, None] * torch.eye(1, n)).requires_grad_()
    found = to_uniform(loc)
    weak = math.exp(2 * math.lgamma((n + 1) / 2) - 2 * math.lgamma(n / 2)) / n  # (E‖noise‖)² / 2n
    area = math.log(2) + n / 2 * math.log(math.pi) - math.lgamma(n / 2)
    sharp = (n - 1) * (lengths[2:].log() - math.log(2 * math.pi * math.e) / 2) + area
    torch.testing.assert_close(found, torch.cat([weak * lengths[:2] ** 2, sharp]), rtol=1e-6, atol=0)
    slopes = torch.cat([2 * weak * lengths[:2], (n - 1) / lengths[2:]])
    torch.testing.assert_close(torch.autograd.grad(found.sum(), loc)[0][:, 0], slopes, rtol=1e-6, atol=0)


@given(st.sampled_from([2, 5, 64]), st.floats(-6, 12), st.floats(-8, 8))
def test_kl_to_the_uniform_rises_with_loc_over_scale_and_is_below_the_gaussians(n, log_length, log_scale):
    lengths = math.exp(log_length) * torch.tensor([1.0, 1.01], dtype=torch.float64)
    loc, scale = lengths[:, None] * torch.ones(n) / n**0.5, math.exp(log_scale)
    found = to_uniform(loc * scale, scale)
    torch.testing.assert_close(found, to_uniform(loc))
    assert 0 < found[0] < found[1] < lengths[1] ** 2 / 2


def test_two_derivatives_of_the_kl_to_the_uniform_also_at_zero():
    loc = torch.tensor([[0.0, 0, 0], [0.3, -1, 2], [40, 0, 5]], dtype=torch.float64, requires_grad=True)
    scale = torch.tensor([[0.5], [1.0], [2.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(to_uniform, (loc, scale), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(to_uniform, (loc, scale))


@pytest.mark.parametrize("width", [1, 3])
def test_the_mean_field_elbo_is_exact_for_one_scale_and_samples_other_forms(width):
    q = pn.ProjectedNormal(torch.randn(4, 3), scale=torch.full((4, width), 0.5))

    def program(law):
        with pyro.plate("rows", 4):
            pyro.sample("z", law)

    elbo = TraceMeanField_ELBO(max_plate_nesting=1)
    losses = torch.tensor(
        [elbo.loss(lambda: program(pn.SphericalUniform(3)), lambda: program(q)) for _ in range(60)]
    )
    expected = to_uniform(q.loc, 0.5).sum()
    if width == 1:
        torch.testing.assert_close(losses, expected.expand(60))
    else:
        assert_is_mean(expected, losses)


def test_the_uniform_law():
    d = pn.SphericalUniform(3, dtype=torch.float64).expand((2,))
    y = d.sample((20_000,))
    assert isinstance(d, pn.SphericalUniform) and y.dtype == torch.float64
    assert_is_mean(0.25, (y[..., 2] > 0.5).double())  # Archimedes: each coordinate is uniform.
    area = torch.full((2,), math.log(4 * math.pi), dtype=torch.float64)
    torch.testing.assert_close(
        (d.log_prob(y[0, 0]), d.entropy(), d.variance[:, 0]), (-area, area, area * 0 + 1 / 3)
    )
    assert kl_divergence(d, pn.SphericalUniform(3)).tolist() == [0, 0] and not d.mean.any()
    unchecked = pn.SphericalUniform(2, validate_args=False)
    assert unchecked.log_prob(torch.tensor([[0, 0], [math.nan, 1]])).tolist() == [-math.inf] * 2
    with pytest.raises(ValueError, match="not in the support"):
        d.log_prob(2 * y[0])
    with pytest.raises(ValueError, match="n must be an integer of at least 2"):
        pn.SphericalUniform(1)
    with pytest.raises(ValueError, match="equal dimensions"):
        kl_divergence(pn.ProjectedNormal(torch.ones(2)), d)
