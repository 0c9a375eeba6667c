"""What the fitters refuse, and what they say."""

import pandas as pd
import pytest
import torch

import pyro_projnormal as pn

from .cases import LOC, SIGMA, both_fitters, rows, truth

Bc = pn.ProjectedNormalBc


def spoiled(index, value):
    y = rows(20)
    y[index] = value
    return y


BAD = {
    "NaN": (lambda: spoiled((7, 1), torch.nan), {}, "row 7 .*NaN in column 1.*Drop"),
    "infinity": (lambda: spoiled((7, 1), torch.inf), {}, "row 7 .*infinite"),
    "off the sphere": (lambda: spoiled(4, 1.0), {}, "row 4 .*normalize"),
    "off the sphere, after a dropped row": (lambda: spoiled(4, 1.0), {"weights": [0] + [1] * 19}, "row 4 "),
    "outside the ball": (lambda: 0.5 * spoiled(4, 2.0), {"family": pn.ProjectedNormalC}, "row 4 "),
    "text": (lambda: pd.DataFrame(rows(20).numpy()).assign(site="a"), {}, "column 'site' .*Drop"),
    "angles": (lambda: torch.rand(20), {}, "from_angle"),
    "a column of angles": (lambda: torch.rand(20, 1), {}, "from_angle"),
    "empty": (lambda: torch.zeros(0, 3), {}, "empty"),
    "ragged": (lambda: [[1, 0], [0, 1, 0]], {}, "row 1 "),
    "three rows": (
        lambda: pn.normalize(torch.randn(3, 10)),
        {},
        "11 rows, but data has 3. Use covariance='diagonal'",
    ),
    "identical": (lambda: LOC.expand(20, 3), {}, "20 rows .*identical"),
    "an empty column": (lambda: pn.normalize(spoiled((..., 2), 0.0)), {}, "column 2 .*shrinkage"),
    "a lone row": (rows, {"groups": [0] * 299 + [1]}, "Group 1 .*2 distinct rows"),
    "labels": (rows, {"groups": [0, 1]}, "2 labels for 300 rows"),
    "a missing label": (rows, {"groups": ["a"] * 299 + [None]}, "row 299 of groups"),
    "weights": (rows, {"weights": [1, 2]}, r"weights has shape \(2,\) for 300"),
    "a negative weight": (rows, {"weights": [1] * 299 + [-1]}, "row 299 of weights"),
    "structure": (rows, {"covariance": "banded"}, "covariance must be"),
    "rank": (rows, {"covariance": 3}, "rank from 0 to n − 1 = 2"),
    "family": (rows, {"family": "sphere"}, "family must be"),
    "no B": (rows, {"family": Bc}, "needs B"),
    "needless B": (rows, {"B": "full"}, "family=pn.ProjectedNormalB"),
    "needless c": (rows, {"c": 1}, "family=pn.ProjectedNormalC"),
    "indefinite B": (rows, {"family": Bc, "B": -torch.eye(3)}, "positive definite"),
    "shrinkage": (rows, {"shrinkage": 2}, "shrinkage must be"),
    "no ellipsoid": (
        lambda: torch.randn(50, 3),
        {"family": pn.ProjectedNormalB, "B": "full"},
        "no ellipsoid",
    ),
    "memory": (lambda: pn.normalize(torch.randn(4, 200_000)), {}, "GiB.*low rank"),
}


@both_fitters
@pytest.mark.parametrize("case", BAD)
def test_bad_rows_and_options(fitter, case):
    data, options, message = BAD[case]
    with pytest.raises(ValueError, match=message):
        fitter(data(), **options)


MEAN, COVARIANCE = truth().moments("exact")


@pytest.mark.parametrize(
    ("moments", "family", "message"),
    [
        ((LOC, SIGMA), pn.ProjectedNormal, r"E\[y'y\] is 2.9, and must be 1"),
        ((MEAN, COVARIANCE + MEAN.outer(MEAN)), pn.ProjectedNormal, "not its second moment"),
        ((MEAN, COVARIANCE), pn.ProjectedNormalC, "must be below 1"),
        ((MEAN, COVARIANCE.tril()), pn.ProjectedNormal, "not symmetric"),
        ((MEAN, -COVARIANCE), pn.ProjectedNormal, "not positive semi-definite"),
        ((MEAN, COVARIANCE[:2]), pn.ProjectedNormal, r"shape \(3, 3\)"),
        ((MEAN * torch.nan, COVARIANCE), pn.ProjectedNormal, r"data.mean\[0\] is NaN"),
    ],
)
def test_impossible_moments(moments, family, message):
    with pytest.raises(ValueError, match=message):
        pn.moment_match(pn.Moments(*moments), family)


def test_more_unknowns_than_moments():
    with pytest.raises(ValueError, match=r"15 unknowns.*9 numbers. Use covariance="):
        pn.moment_match(truth(Bc).moments("exact"), Bc, B="full")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (lambda: truth().moments(), {}, "Use moment_match"),
        (lambda: rows(8, Bc), {"family": Bc, "B": "full"}, "Too few rows: B='full'"),
        (lambda: rows(100, pn.ProjectedNormalB), {"family": Bc, "B": "full"}, "use ProjectedNormalB"),
        (rows, {"init": {"loc": torch.ones(4)}}, "init has"),
        (rows, {"init": truth(Bc)}, "init must be"),
    ],
)
def test_a_likelihood_that_cannot_be_maximised(data, options, message):
    with pytest.raises(ValueError, match=message):
        pn.max_likelihood(data(), **options)


def test_an_accumulator_keeps_to_one_shape():
    with pytest.raises(ValueError, match="no rows yet"):
        pn.MomentAccumulator().moments()
    with pytest.raises(ValueError, match="2 columns, but the earlier had 3"):
        pn.MomentAccumulator().update(rows()).update([[1, 0]])
