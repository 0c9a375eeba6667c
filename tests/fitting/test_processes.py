"""Two processes, over gloo on the loopback interface, against one with all the rows."""

import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal.fitting import rows_of

from ..processes import run_both, uses_processes
from .cases import assert_same, rows
from .ranks import FITS, WITH_ERRORS, bad_calls, fit_case, main


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_both(main, tmp_path_factory.mktemp("ranks"))


def agrees_with_one_process(name, results):
    whole, ((first, summary, warned), (second, _, warned_too)) = fit_case(name), results
    assert_same(first, second, 0)
    # Matching a B takes differences, which magnify rounding: reordering the rows moves it by 1e-6 too.
    assert_same(first, whole, 1e-5 if name == "moment_match-inside" else 1e-8)
    assert first.log_likelihood == second.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)
    for fit in first, second:
        assert (fit.groups, fit.columns, fit.cautions) == (whole.groups, whole.columns, whole.cautions)
        if name in WITH_ERRORS:
            torch.testing.assert_close(fit.standard_errors(), whole.standard_errors(), rtol=1e-6, atol=1e-9)
    assert warned == warned_too == [" ".join(whole.cautions)] * bool(whole.cautions)
    assert f"BIC {whole.bic:.2f}" in summary


# One test, so that a parallel run starts the processes once.
@uses_processes
@pytest.mark.filterwarnings("ignore::pyro_projnormal.FitWarning")
def test_two_processes_do_as_one(ranks):
    for name in FITS:
        print(name)
        agrees_with_one_process(name, [results[name] for results in ranks])

    torch.manual_seed(0)
    y = rows(20)
    for results in ranks:
        for name, (_, message) in bad_calls(y).items():
            assert message in results[name, 0] and message in results[name, 1], name
        assert "but data has 2" in results["too few"] and "empty on every process" in results["none"]
    assert ranks[0]["NaN", 1].startswith("On rank 1: ")

    copy = ranks[1]["max_likelihood-surface"][0]
    assert rows_of(copy) is None
    with pytest.raises(ValueError, match="rows of every process"):
        copy.standard_errors()


def test_what_is_not_a_group_is_refused():
    with pytest.raises(ValueError, match="process_group must be"):
        pn.moment_match(rows(), process_group="gloo")
