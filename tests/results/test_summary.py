import math

import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal import results


def test_a_summary_cannot_hide_that_a_fit_failed():
    verdict = results.Verdict("svi", False, 10, "Raise max_steps.")
    text = results.format_summary("Title", verdict, ["3 rows", ""], [], ["note"])
    assert text == "Title\nFitted by SVI, and NOT CONVERGED. Raise max_steps.\n3 rows\n\nnote"
    with pytest.warns(pn.FitWarning, match="max_steps"):
        verdict.warn_unless_converged()


def test_each_element_is_listed_under_its_own_labels():
    matrix = torch.arange(9.0).reshape(3, 3)
    statistics = {
        "S": {"value": matrix, "sd": matrix.where(matrix > 0, math.nan)},
        "c": {"value": matrix[2, 2]},
    }
    lines = results.parameter_table(
        "name", {"S": (3, 3), "c": ()}, statistics, 4, {"S": ["abc", None]}, ["S"]
    )
    assert [" ".join(line.split()) for line in lines] == [
        "name value sd",
        *("S[a, 0] 0", "S[a, 1] 1 1", "S[a, 2] 2 2", "S[b, 1] 4 4"),
        "c 8",
        "S has 2 more elements.",
    ]


def test_intervals_are_central():
    draws = torch.linspace(0, 100, 101)[:, None]
    assert results.format_intervals(draws, 0.8) == [" 50 (10, 90)"]
    columns = results.describe_draws(draws, 0.5)
    assert [float(columns[title]) for title in ("mean", "25.0%", "75.0%")] == [50, 25, 75]
    with pytest.raises(ValueError, match="prob must"):
        results.describe_draws(draws, 90)
