"""Each refusal names its cause and a remedy."""

import pytest
import torch

import pyro_projnormal as pn

from .cases import INTERIOR, Case

LOC, EYE = torch.ones(2), torch.eye(2)
SKEW, INDEFINITE = torch.tensor([[1.0, 0.5], [0.0, 1.0]]), torch.tensor([[1.0, 2.0], [2.0, 1.0]])


def build(family, **params):
    n = torch.as_tensor(params.get("loc", LOC)).shape[-1:] or (2,)
    rest = ({"B": torch.eye(*n)} if family.has_B else {}) | ({"c": 1.0} if family.has_c else {})
    return family(**{"loc": LOC} | rest | params)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"covariance_matrix": EYE, "scale": 1.0}, "one form only.*covariance_matrix and scale"),
        ({"scale_tril": EYE, "precision_matrix": EYE}, "scale_tril and precision_matrix"),
        ({"scale": 1.0, "cov_diag": LOC}, "scale and cov_diag"),
        ({"cov_factor": EYE}, "cov_factor and cov_diag together"),
        ({"covariance_matrix": torch.eye(3)}, r"\(\.\.\., 2, 2\).*loc \(2,\), covariance_matrix \(3, 3\)"),
        ({"covariance_matrix": LOC}, r"covariance_matrix must have shape"),
        ({"scale": torch.ones(3)}, r"scale \(3,\)"),
        ({"cov_factor": LOC, "cov_diag": LOC}, r"cov_factor must have shape \(\.\.\., 2, k\)"),
        (
            {"loc": torch.ones(4, 2), "scale": torch.ones(5, 2)},
            r"do not broadcast.*loc \(4, 2\), scale \(5, 2\)",
        ),
        ({"loc": torch.ones(5, 1)}, "at least 2.*n = 1.*coordinates last"),
        ({"loc": torch.tensor(1.0)}, r"pn\.angles"),
        ({"loc": torch.tensor([[1, 1], [1, torch.nan]])}, "row 1 of loc holds NaN"),
        ({"loc": torch.ones(2, dtype=torch.cfloat)}, "loc must be real"),
        ({"scale": "wide"}, "scale must be a tensor or numbers"),
        ({"scale": 0.0}, "scale must be positive"),
        ({"cov_factor": EYE, "cov_diag": -LOC}, "cov_diag must be positive"),
        ({"covariance_matrix": SKEW}, "covariance_matrix.*not symmetric. Pass"),
        ({"covariance_matrix": torch.stack([EYE, INDEFINITE])}, "row 1 of covariance_matrix.*definite.*Add"),
        ({"precision_matrix": INDEFINITE}, "precision_matrix must be symmetric positive definite"),
        ({"scale_tril": SKEW}, "lower triangular"),
        ({"scale_tril": -EYE}, "positive diagonal"),
    ],
)
def test_bad_parameters(family, params, message):
    with pytest.raises(ValueError, match=message):
        build(family, **params)


def test_a_list_of_tensors_that_need_gradients():
    with pytest.raises(ValueError, match=r"loc is a list.*torch\.stack"):
        pn.ProjectedNormal([torch.ones((), requires_grad=True), torch.ones(())])


def test_half_precision():
    with pytest.raises(ValueError, match=r"float16.*\.float\(\)"):
        pn.ProjectedNormal(LOC.half())


@pytest.mark.parametrize("family", [pn.ProjectedNormalB, pn.ProjectedNormalBc])
@pytest.mark.parametrize(
    ("B", "message"),
    [
        (SKEW, "B.*not symmetric"),
        (INDEFINITE, "B.*positive definite"),
        (torch.eye(3), r"B \(3, 3\)"),
        (None, "needs B"),
    ],
)
def test_bad_B(family, B, message):
    with pytest.raises(ValueError, match=message):
        build(family, B=B)


@pytest.mark.parametrize(
    ("family", "instead"), [*zip(INTERIOR, ["ProjectedNormal", "ProjectedNormalB"], strict=True)]
)
@pytest.mark.parametrize("c", [0, -1.0, torch.nan, torch.inf, torch.tensor([1.0, 0.0])], ids=str)
def test_bad_c_names_the_family_to_use(family, instead, c):
    with pytest.raises(ValueError, match=rf"c must be positive.*use {instead}\.$"):
        build(family, c=c)


def test_a_row_off_the_support_is_named_with_its_distance(family):
    d = Case(family).make()
    y = d.sample((5,))
    y[3] = 1.25 * pn.normalize(y[3], d.B)
    with pytest.raises(ValueError, match=r"row 3 of value.*differs from 1 by 0\.25 \(1 of 5.*pn\.normalize"):
        d.log_prob(y)
    y[1, 0] = torch.nan
    with pytest.raises(ValueError, match=r"row 1 of value.*NaN.*validate_args=False"):
        d.log_prob(y)


def test_a_zero_row_on_the_sphere():
    with pytest.raises(ValueError, match=r"row \(0, 1\) of value.*all zeros"):
        pn.ProjectedNormal(LOC).log_prob(torch.tensor([[[1.0, 0.0], [0.0, 0.0]]]))


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("shape", [(), (4,), (4, 1), (5, 2)])
def test_a_value_of_the_wrong_shape(family, shape, validate):
    d = build(family, loc=torch.ones(4, 2), validate_args=validate)
    with pytest.raises(ValueError, match=r"value has shape.*batch_shape \(4,\) and event_shape \(2,\)"):
        d.log_prob(torch.ones(shape))


def test_other_mistakes():
    d = pn.ProjectedNormal(LOC, EYE)
    with pytest.raises(ValueError, match=r"torch\.as_tensor"):
        d.log_prob([1.0, 0.0])
    with pytest.raises(ValueError, match="'taylor' or 'exact'"):
        d.moments("sampled")
    with pytest.raises(AttributeError, match="covariance_matrix instead"):
        _ = d.cov_factor
    with pytest.raises(ValueError, match=r"B must have shape \(\.\.\., n, n\), not \(2,\)"):
        pn.constraints.ellipsoid(LOC)


@pytest.mark.parametrize("rows", [(8,), (4, 8)])
def test_one_scale_a_row_is_told_the_shape_that_works(rows):
    with pytest.raises(ValueError, match=rf"\({', '.join(map(str, rows))}, 1\).*unsqueeze"):
        pn.ProjectedNormal(torch.ones(*rows, 3), scale=torch.ones(rows))
