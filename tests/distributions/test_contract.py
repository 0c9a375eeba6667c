"""What a user does with torch's ``MultivariateNormal``, for every family, covariance form and dtype."""

import copy
import pickle
import re

import pytest
import torch
import torch.distributions as td
from torch.func import grad, hessian, jacfwd, vmap

import pyro_projnormal as pn
from pyro_projnormal.distributions import parts_of

from .cases import Case, covariance_of


@pytest.mark.parametrize("batch", [(), (2, 1), (0,)])
def test_shapes_and_dtypes(case, batch):
    params = case.params(batch=batch)
    d = case.family(**params)
    assert (d.batch_shape, d.event_shape) == (batch, (3,))
    assert case.family.infer_shapes(**{name: value.shape for name, value in params.items()}) == (batch, (3,))
    for shape in [(), (4, 5), (0,)]:
        y = d.rsample(shape)
        assert (y.shape, y.dtype, y.is_contiguous()) == ((*shape, *batch, 3), case.dtype, True)
        assert (d.log_prob(y).shape, d.log_prob(y).dtype) == ((*shape, *batch), case.dtype)
        assert d.support.check(y).shape == (*shape, *batch)
    for vector in (d.mean, d.variance, d.stddev, d.moments().mean, d.moments("exact").covariance[..., 0]):
        assert (vector.shape, vector.dtype) == ((*batch, 3), case.dtype)


def test_parameters_read_back(case):
    params = case.params(batch=(2,))
    d, sigma = case.family(**params), covariance_of(params)
    for name, value in params.items():
        case.assert_close(getattr(d, name), value.expand(2, 3) if name == "scale" else value)
    case.assert_close(d.covariance_matrix, sigma)
    case.assert_close(d.scale_tril, torch.linalg.cholesky(sigma))
    case.assert_close(d.precision_matrix, sigma.inverse())
    case.assert_close(d.B, params.get("B", torch.eye(3, dtype=case.dtype).expand(2, 3, 3)))
    case.assert_close(d.c, params.get("c", torch.zeros(2, dtype=case.dtype)))
    assert params.keys() <= d.arg_constraints.keys() <= case.family.arg_constraints.keys()
    assert case.family.__name__ in repr(d)


def test_every_form_is_the_same_law_as_its_dense_matrix(case):
    params = case.params()
    rest = {name: params[name] for name in ("B", "c") if name in params}
    d, dense = case.family(**params), case.family(params["loc"], covariance_of(params), **rest)
    y = d.sample((6,))
    case.assert_close(d.log_prob(y), dense.log_prob(y))
    case.assert_close((d.mean, d.variance, d.moments()), (dense.mean, dense.variance, dense.moments()))
    case.assert_close(parts_of(d).from_noise(parts_of(d).to_noise(y)), y)


def test_each_parameter_broadcasts_alone(case):
    single, many = case.params(), case.params(batch=(2,))
    for name in single:
        d = case.family(**single | {name: many[name]})
        y = d.sample((4,))
        one = case.family(**single | {name: many[name][1]})
        case.assert_close(d.log_prob(y)[:, 1], one.log_prob(y[:, 1]))
        case.assert_close((d.mean[1], d.variance[1]), (one.mean, one.variance))
        case.assert_close(d.moments().covariance[1], one.moments().covariance)


def test_expand_to_event_and_mask(case):
    d = case.make(batch=(2, 1))
    big = d.expand((3, 2, 4))
    y = big.sample()
    assert type(big) is case.family and d.batch_shape == (2, 1)
    assert big.loc.shape == big.mean.shape == y.shape == (3, 2, 4, 3)
    assert not torch.equal(y[0], y[1])
    score = d.log_prob(y)
    case.assert_close(big.log_prob(y), score)
    one_row = big.log_prob(y[0, :, :1])
    case.assert_close(one_row.add_(0), score[0, :, :1].expand(3, 2, 4))
    case.assert_close(big.to_event(2).log_prob(y), score.sum((1, 2)))
    case.assert_close(td.Independent(big, 1).expand((5, 3, 2)).log_prob(y)[4], score.sum(2))
    mask = torch.tensor([True, False, True, True])
    case.assert_close(d.mask(mask).log_prob(y), score * mask)
    assert d.expand_by((7,)).sample().shape == (7, 2, 1, 3)
    with pytest.raises(ValueError, match=r"\(2, 1\) to \(3, 1\)"):
        d.expand((3, 1))


def test_mixture_and_transformed_distribution(case):
    params = case.params()
    d = case.family(**params | {"loc": torch.randn(2, 3, dtype=case.dtype)})
    weights = torch.tensor([0.3, 0.7], dtype=case.dtype)
    mixture = td.MixtureSameFamily(td.Categorical(weights), d)
    y = mixture.sample((5,))
    case.assert_close(mixture.log_prob(y), (d.log_prob(y[:, None]).exp() @ weights).log())
    case.assert_close(mixture.mean, weights @ d.mean)
    shifted = td.TransformedDistribution(d, td.AffineTransform(2.0, 1.0))
    y = shifted.rsample((5,))
    case.assert_close(shifted.log_prob(y), d.log_prob(y - 2))


def test_copies_score_alike_and_nothing_passed_in_changes(case):
    params = case.params()
    before = copy.deepcopy(params)
    d = case.family(**params).expand((2,))
    y = d.sample()
    kept = y.clone()
    for clone in (pickle.loads(pickle.dumps(d)), copy.deepcopy(d), copy.copy(d)):
        assert torch.equal(clone.log_prob(y), d.log_prob(y))
    named = re.findall(rb"c(pyro_projnormal\S*)\n(\w+)", pickle.dumps((d, d.support), protocol=0))
    assert all(name.decode() in (*pn.__all__, *pn.constraints.__all__) for _, name in named) and named
    assert pickle.loads(pickle.dumps(d.support)).check(y).all()
    torch.testing.assert_close((params, y), (before, kept), rtol=0, atol=0)


def test_a_value_of_the_other_dtype_is_scored_in_the_parameters(case):
    d = case.make()
    y = d.sample((4,))
    other = d.log_prob(y.double() if case.dtype == torch.float32 else y.float())
    torch.testing.assert_close(other, d.log_prob(y), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("validate", [False, True])
def test_vmap_over_grad(case, validate):
    params = case.params(grad=True)
    y = case.family(**params).sample((3,))

    def score(params, y):
        return case.family(**params, validate_args=validate).log_prob(y)

    per_row = vmap(grad(score), in_dims=(None, 0))(params, y)
    case.assert_close(
        tuple(g[2] for g in per_row.values()), torch.autograd.grad(score(params, y[2]), [*params.values()])
    )


@pytest.mark.filterwarnings("error:There is a performance drop")
def test_vmap_over_each_parameter(case):
    single, many = case.params(), case.params(batch=(2,))
    y = 0.4 * pn.normalize(torch.randn(3, dtype=case.dtype))
    for name in single:

        def member(value, name=name):
            return case.family(**single | {name: value}, validate_args=False)

        whole = member(many[name])
        case.assert_close(vmap(lambda v: member(v).log_prob(y))(many[name]), whole.log_prob(y))
        case.assert_close(vmap(lambda v: member(v).variance)(many[name]), whole.variance)
        assert whole.support.check(
            vmap(lambda v: member(v).rsample(), randomness="different")(many[name])
        ).all()


def test_hessian_and_jacfwd(case):
    params = case.params()
    y = case.family(**params).sample((4,))

    def score(loc):
        return case.family(**params | {"loc": loc}).log_prob(y).sum()

    case.assert_close(jacfwd(score)(params["loc"]), torch.autograd.functional.jacobian(score, params["loc"]))
    case.assert_close(
        hessian(score)(params["loc"]), torch.autograd.functional.hessian(score, params["loc"], vectorize=True)
    )


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_serves_other_values(case):
    first, second = case.params(), case.params()
    y = case.family(**second).sample((4,))
    y[0] = torch.nan

    def score(y, *values):
        return case.rebuild(first, values).log_prob(y)

    traced = torch.jit.trace(score, (case.family(**first).sample((4,)), *first.values()), check_trace=False)
    with torch.jit.optimized_execution(False):
        case.assert_close(traced(y, *second.values()), score(y, *second.values()))


def test_inference_mode_leaves_later_gradients_working(family):
    case = Case(family)
    with torch.inference_mode():
        d = case.make(n=37)  # No other test builds the table for this n.
        assert d.log_prob(d.sample((2,))).isfinite().all()
    params = case.params(n=37, grad=True)
    d = family(**params)
    (first,) = torch.autograd.grad(d.log_prob(d.sample()), params["loc"], create_graph=True)
    assert torch.autograd.grad(first.sum(), params["loc"])[0].isfinite().all()
