"""KL and entropy, against Monte Carlo within 4.5 standard errors: a false alarm in 1 of 150,000."""

from itertools import product

import pytest
import torch
from torch.distributions import kl_divergence

import pyro_projnormal as pn

from .cases import FORMS, INTERIOR, Case, spd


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
