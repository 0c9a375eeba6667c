import pytest
import torch
import torch.distributions as td
from torch.autograd.functional import jacobian

import pyro_projnormal as pn

from .cases import DTYPES, INTERIOR, Case, spd


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("size", [0.0, 1e-30, 1.0, 1e6, 1e30])
def test_every_vector_lands_in_the_support_along_its_own_ray(family, size, dtype):
    support = Case(family, dtype=dtype).make().support
    direction = pn.normalize(torch.randn(100, 3, dtype=dtype))
    x = (size * direction).requires_grad_()
    y = td.transform_to(support)(x)
    assert support.check(y).all() and torch.autograd.grad(y.sum(), x)[0].isfinite().all()
    if size:
        torch.testing.assert_close(pn.normalize(y.detach()), direction)


def test_the_inverse_gives_a_preimage(family):
    d = Case(family).make(batch=(2,))
    transform, y = td.transform_to(d.support), d.sample((4,))
    torch.testing.assert_close(transform(transform.inv(y)), y)
    assert transform.codomain.check(y).all() and transform.bijective == family.has_c
    assert transform.forward_shape((3,)) == transform(torch.ones(3, dtype=y.dtype)).shape
    assert transform == td.transform_to(d.support) == transform.with_cache()
    assert transform != td.transform_to(pn.constraints.open_ellipsoid(spd(3)))


@pytest.mark.parametrize("family", INTERIOR)
@pytest.mark.parametrize("n", [2, 5])
def test_the_jacobian_is_exact(family, n):
    transform, x = td.biject_to(Case(family).make(n).support), 2 * torch.randn(n, dtype=torch.float64)
    expected = jacobian(transform, x).slogdet().logabsdet
    torch.testing.assert_close(transform.log_abs_det_jacobian(x, transform(x)), expected)
    torch.testing.assert_close(transform.inv(transform(x)), x)


@pytest.mark.parametrize("family", INTERIOR)
def test_a_gaussian_through_the_bijection_is_the_family_with_unit_c(family):
    d = family(**Case(family).params() | {"c": 1.0})
    pushed = td.TransformedDistribution(
        td.MultivariateNormal(d.loc, d.covariance_matrix), td.biject_to(d.support)
    )
    y = pushed.sample((10,))
    torch.testing.assert_close(pushed.log_prob(y), d.log_prob(y))


@pytest.mark.parametrize("support", [pn.constraints.sphere, pn.constraints.ellipsoid(torch.eye(2))], ids=repr)
def test_a_surface_has_no_bijection_and_says_what_to_do(support):
    with pytest.raises(ValueError, match=r"pn\.reparam"):
        td.biject_to(support)


def test_the_edges_of_the_supports():
    radii = torch.tensor([0.0, 0.9989, 0.9991, 1.0, 1.0009, 1.0011, torch.nan])
    rows = radii[:, None] * torch.tensor([1.0, 0.0])
    on, inside = [False, False, True, True, True, False, False], [True] * 3 + [False] * 4
    assert pn.constraints.sphere.check(rows).tolist() == on
    assert pn.constraints.ellipsoid(4 * torch.eye(2)).check(rows / 2).tolist() == on
    assert pn.constraints.open_ball.check(rows).tolist() == inside
    assert pn.constraints.open_ellipsoid(4 * torch.eye(2)).check(rows / 2).tolist() == inside
