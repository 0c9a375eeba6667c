"""Formulas through ``pn.Regression``: Python's spellings, odd names, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal.formula import parse_formula, read_design, reference_grid

from ..models.regression.cases import BIRDS, mle, scipy_fit

pytestmark = pytest.mark.filterwarnings("error")
W, ONE = BIRDS.wind.to_numpy(), np.ones(len(BIRDS))
SPECIES = [BIRDS.species == name for name in ("robin", "tit", "wren")]
SEXES = [BIRDS.sex == name for name in "FM"]
CELLS = [a & b for a in SPECIES for b in SEXES]
CUBIC = [W**k for k in range(4)]


def hinge(knot):
    return np.maximum(W - knot, 0) ** 3


def natural(*inner):
    """The basis of Hastie, Tibshirani and Friedman's equation 5.4."""
    d = [(hinge(knot) - hinge(W.max())) / (W.max() - knot) for knot in (W.min(), *inner)]
    return [ONE, W, *(column - d[-1] for column in d[:-1])]


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("species:sex", CELLS),
        ("wind + I(wind^2) + {wind**3}", CUBIC),
        ("0 + bs(wind, knots=[4, 8], intercept=T)", [*CUBIC, hinge(4), hinge(8)]),
        ("cr(wind, knots=c(4, 8))", natural(4, 8)),
        ("np.log(wind + 1e-1) + center(wind)", [ONE, np.log(W + 0.1), W]),
    ],
)
def test_the_likelihood_is_that_of_columns_built_by_hand(terms, columns):
    fit = mle(f"heading ~ {terms}")
    assert fit.log_likelihood == pytest.approx(scipy_fit(columns, BIRDS.heading)[1], abs=1e-5)
    assert fit.aic == pytest.approx(4 * len(columns) - 2 * fit.log_likelihood)
    # What a transform learned is kept, so a row's answer does not depend on the others.
    torch.testing.assert_close(fit.log_prob(BIRDS[3:5]), fit.log_prob(BIRDS)[3:5])


@pytest.mark.parametrize(
    "term",
    [
        "relevel(factor(species), ref='wren')",
        "C(species, Treatment('wren'))",
        "factor(species, levels=c('wren', 'owl', 'robin', 'tit'))",
    ],
)
def test_a_chosen_reference_comes_first(term):
    fit = mle(f"heading ~ {term}")
    expected = scipy_fit([ONE, *SPECIES[:2]], BIRDS.heading)[0]
    np.testing.assert_allclose(fit.coefficients()["estimate"], expected.ravel(), atol=1e-4)
    assert (
        fit.effects("species").index.tolist() == fit.effects(term).index.tolist() == ["wren", "robin", "tit"]
    )


@pytest.mark.parametrize(
    ("name", "written"),
    [(name, name) for name in ("wind.speed", "wind speed", "2nd", ".w", "_w", "Größe", "class", "T", "log")]
    + [("wind (m/s)", "`wind (m/s)`"), ("a~b|c", "`a~b|c`"), ("w-1", "Q('w-1')"), ("pi", "`pi`")],
)
def test_odd_column_names(name, written):
    table = BIRDS.rename(columns={"wind": name, "heading": "the heading.deg"})
    design, _ = read_design(parse_formula(f"the heading.deg ~ {written} + sqrt({written})"), table)
    np.testing.assert_allclose(design.matrix, np.c_[ONE, W, W**0.5])
    assert reference_grid(design, [name], None)[1] == [name]


def test_a_response_may_be_computed_and_keeps_what_it_learned():
    fit = mle("I(90 - heading - 0 * wind) ~ species")
    turned = (90 - fit.predict(BIRDS) - mle("heading ~ species").predict(BIRDS) + 180) % 360 - 180
    assert turned.abs().max() < 1e-3
    fit = mle("direction(center(x), y) ~ 1")
    torch.testing.assert_close(fit.log_prob(BIRDS[:2]), fit.log_prob(BIRDS)[:2])


@pytest.mark.parametrize(
    ("formula", "groups"),
    [
        ("(1 | plot/bird)", ["1 | plot", "1 | plot:bird"]),
        ("(wind || bird)", ["1 | bird", "wind | bird"]),
        ("(1 | bird) + (wind | bird)", ["1 | bird", "wind | bird"]),
        ("(wind | bird) + (0 + sex | plot)", ["1 + wind | bird", "sex | plot"]),
    ],
)
def test_group_terms_expand_as_in_lme4(formula, groups):
    assert [group.name for group in pn.Regression(f"heading ~ {formula}").model(BIRDS).groups] == groups


ODD = BIRDS.assign(
    knots=2 * W,
    pi=W**2,
    text=W.round(2).astype(str),
    same="a",
    lone=np.where(BIRDS.index == 7, "b", "a"),
    nothing=np.nan,
    bearing=20 * W,
    coded=BIRDS.heading.where(BIRDS.index > 0, -999),
    radians=np.radians(BIRDS.heading),
)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("heading ~ wnid", "'wnid', which is not a column.*Did you mean 'wind'"),
        ("Heading ~ wind", "Did you mean 'heading'"),
        ("heading ~ wind + knots", r"collinear: knots is a linear function of \['wind'\]"),
        ("heading ~ species + I(species == 'tit')", r"collinear.*species\[tit\]"),
        ("heading ~ species * lone", "collinear.*no row has that combination"),
        ("heading ~ sex + (1 | sex)", "both a fixed effect and the group"),
        ("heading ~ (1 | same)", "1 level"),
        ("heading ~ same", "'a' in every row"),
        ("heading ~ text", "numbers as text"),
        ("heading ~ C(wind)", "Too few rows"),
        ("heading ~ nothing", "No row is complete"),
        ("heading ~ log(plot)", r"log\(plot\) is -inf in row"),
        ("heading ~ ns(wind, dff=3)", "unexpected keyword argument 'dff'"),
        ("heading ~ relevel(sex, 'X')", r"not among its levels, \['F', 'M'\]"),
        ("heading ~ factor(sex, levels=c('F'))", r"levels lacks \['M'\]"),
        ("heading ~ I(pi * wind)", "column called pi"),
        ("heading ~ wind-speed", "takes away speed.*hyphen"),
        ("heading ~ wind^2", r"write I\(x\*\*2\)"),
        ("heading ~ s(wind)", r"write ns\("),
        ("heading ~ heading", "both sides"),
        ("heading ~ wind + 1 | bird", "Cannot read the formula"),
        ("heading ~ `wind", "backquote is not closed"),
        ("wind + sex", "no response"),
        ("cbind(x, y) ~ 1", r"direction\(x, y"),
        ("species ~ wind", "'species' must hold numbers"),
        ("lat_lon(heading, lat) ~ 1", "latitude comes first"),
        ("direction(plot, plot) ~ 1", "no direction"),
        ("radians ~ 1", "may be radians or degrees"),
        ("heading ~ __import__('os')", "may not call|Cannot read"),
        ("heading ~ np.load('wind.npy')", "may not call load"),
    ],
)
def test_a_fault_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        pn.Regression(formula).model(ODD)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mle("heading ~ wind", unit="rad"), "looks like degrees, but unit='rad'"),
        (lambda: mle("heading ~ wind", unit="degrees"), "unit must be"),
        (lambda: mle("heading ~ (1 | bird)"), "cannot fit the group term"),
        (lambda: mle("heading ~ lone", ODD), r"Rows \[7\].*no maximum"),
        (lambda: mle("heading ~ wind", covariance="spherical"), "covariance must be"),
        (lambda: mle("heading ~ wind", covariance=1), "not identified in 2 dimensions"),
        (lambda: mle("heading ~ wind", priors={"wnid": 1}), "not a term"),
        (lambda: mle("heading ~ wind", BIRDS.to_numpy()), "must be a table"),
        (lambda: mle("heading ~ wind", BIRDS.assign(heading=45)), "same direction"),
        (lambda: pn.Regression("heading ~ wind").fit(BIRDS, "mcmc"), "method must be"),
        (lambda: mle("heading ~ sex").predict({"sex": ["F", "X"]}), "new level 'X' in row 1"),
        (
            lambda: mle("heading ~ wind").predict({"wind": pd.date_range("2020", periods=2)}),
            "now holds dates",
        ),
        (lambda: mle("heading ~ wind").effects("wnid"), "Did you mean 'wind'"),
    ],
)
def test_other_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mle("radians ~ wind", ODD), "look like radians"),
        (lambda: mle("coded ~ wind", ODD), "999.*code for a missing value"),
        (lambda: mle("heading ~ sin(bearing)", ODD), r"write sin\(radians\(bearing\)\)"),
        (lambda: mle("heading ~ bs(wind)").predict({"wind": [3, 99]}), "1 of 2 rows lie outside"),
    ],
)
def test_warnings(make, message):
    with pytest.warns(UserWarning, match=message):
        make()
