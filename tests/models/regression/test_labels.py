"""A level is the same level however it is stored: in float32 or float64, as bytes or as text."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal.data import match_levels, read_labels
from pyro_projnormal.formula import parse_formula, read_design, reference_grid

pytestmark = pytest.mark.filterwarnings("error")
CODES = np.arange(48) % 4
PLAIN = pd.DataFrame(
    {
        "y": 40 + 25 * CODES + np.random.default_rng(0).normal(0, 8, 48),
        "dose": np.array([0.1, 0.2, 1 / 3, 0.7])[CODES],
        "site": np.array(["a", "b", "é"])[np.arange(48) % 3],
    }
)
STORED = PLAIN.assign(dose=PLAIN.dose.astype("f4"), site=[site.encode() for site in PLAIN.site])
TABLES = [PLAIN, STORED, STORED.astype({"dose": "category", "site": "category"})]


@pytest.mark.parametrize(
    "right",
    [
        "(1 | dose) + (1 | site)",
        "(1 | dose:site)",
        "factor(dose) + site",
        "relevel(factor(dose), ref='0.2') + relevel(site, 'b')",
        "factor(dose, levels=c(0.7, 0.2, 1/3, 0.1))",
        "interaction(dose, site)",
        "(1 | paste(dose, site))",
        "I(dose == 0.1) + I(site %in% c('a', 'é'))",
    ],
)
def test_every_way_of_storing_gives_one_design(right):
    formula = parse_formula(f"y ~ {right}")
    plain = read_design(formula, PLAIN)[0]
    for fitted in TABLES:
        design = read_design(formula, fitted)[0]
        for new in TABLES:
            found = design.matrices(design.read(new)[0])
            torch.testing.assert_close(found.fixed, plain.matrix)
            torch.testing.assert_close(found.groups, design.matrices(design.table).groups)


@pytest.mark.parametrize("table", TABLES)
def test_a_grid_finds_its_levels(table):
    design = read_design(parse_formula("y ~ I(dose == 0.1) + factor(dose > 0.5) + (1 | dose:site)"), table)[0]
    for at in {"dose": 0.1, "site": "a"}, {"dose": np.float32(0.1), "site": b"a"}:
        found = design.matrices(reference_grid(design, [], at)[0])
        assert found.fixed.tolist() == [[1, 1, 0]] and found.groups[0][1].tolist() == [0]


def test_a_saved_fit_predicts_the_level_that_is_asked_for(tmp_path):
    pn.Regression("y ~ site + (1 | dose)", unit="deg").fit(STORED, "map").save(tmp_path / "fit")
    fit = pn.Regression.load(tmp_path / "fit")
    found = fit.predict({"dose": [0.1, 0.7, 0.15, None], "site": ["a"] * 4})
    assert found[:2].tolist() == pytest.approx([40, 115], abs=8) and found[2] == found[3]
    assert fit.effects(at={"dose": 0.1, "site": "a"})["direction"].item() == pytest.approx(found[0].item())


def test_only_another_storage_of_the_same_label_matches():
    single = float(np.float32(123456.7))
    levels = [0.1, 2459000.51, 123456.7, 1e-50, "é", (0.3, "a")]
    labels = [np.float32(0.1), 2459000.52, single, 0.0, "é".encode("latin-1"), (0.1 + 0.2, b"a"), 0.1001]
    assert match_levels(labels, levels) == [0, None, 2, None, 4, 5, None]
    assert match_levels([float(np.float32(0.3))], [0.3, 0.1 + 0.2]) == [None]


def test_a_column_that_mixes_the_two_precisions_is_reported():
    with pytest.warns(UserWarning, match="like one number in float32 and in float64"):
        read_labels(pd.concat([PLAIN.dose, STORED.dose], ignore_index=True))
