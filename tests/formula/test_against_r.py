"""Each formula of ``r_formulas.txt`` gives the columns that it does in R, as ``r_answers.R`` found."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from pyro_projnormal.formula import pack_design, parse_formula, read_design, unpack_design
from pyro_projnormal.results import label_from_json, label_to_json

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore:bs.. was fitted from", "ignore:The formula takes", "ignore:relevel"),
]
HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "r_answers.json").read_text())["answers"]
MIXED = [terms for terms, answer in ANSWERS.items() if "groups" in answer]
TABLE = pd.read_csv(HERE / "r_table.csv", parse_dates=["day"])
TABLE["o"] = pd.Categorical(TABLE.o, ["none", "low", "mid", "high"], ordered=True)


def design_of(terms, table=TABLE, **options):
    return read_design(parse_formula(f"y ~ {terms}"), table, **options)[0]


def matrix_at(design, table):
    return design.matrices(design.read(table)[0]).fixed


def reloaded(design):
    header, tensors = pack_design(design, label_to_json)
    return unpack_design(json.loads(json.dumps(header)), tensors, label_from_json, {})


def test_r_has_answered_every_formula():
    assert [*ANSWERS] == [
        line for line in (HERE / "r_formulas.txt").read_text().splitlines() if line[0] != "#"
    ]


@pytest.mark.parametrize("terms", [terms for terms in ANSWERS if terms not in MIXED])
def test_the_columns_are_those_of_r(terms):
    design, expected = design_of(terms), ANSWERS[terms]
    matrix = design.matrix.numpy()
    q, r = np.linalg.qr(matrix)
    coefficients = np.linalg.solve(r, q.T @ TABLE.y.to_numpy())
    assert matrix.shape == (expected["rows"], expected["rank"])
    assert np.square(TABLE.y - matrix @ coefficients).sum() == pytest.approx(expected["rss"], rel=1e-8)
    if "coefficients" in expected:  # Otherwise R has redundant columns, and we may leave out other ones.
        np.testing.assert_allclose(np.sort(coefficients), expected["coefficients"], rtol=1e-7)
    if "later" in expected:
        later = matrix_at(design, TABLE[:2].assign(x=[-0.5, 3.5], z=[4, -4])).numpy()
        np.testing.assert_allclose(later @ coefficients, expected["later"], rtol=1e-7)
    if "levels" in expected:
        assert next(iter(design.factors.values())) == [level.replace(" ", "") for level in expected["levels"]]
    # All that was learned is stored, and a row's columns depend on no other row, nor on the dtype.
    torch.testing.assert_close(matrix_at(reloaded(design), TABLE[3:5].astype({"o": str})), design.matrix[3:5])


@pytest.mark.parametrize("terms", MIXED)
def test_the_group_terms_are_those_of_lme4(terms):
    design, expected = reloaded(design_of(terms)), ANSWERS[terms]
    assert design.matrix.shape[1] == expected["rank"]
    assert sorted([len(term.levels), len(term.names)] for term in design.groupings) == sorted(
        expected["groups"]
    )
