"""A population fitted by two processes, over gloo on the loopback interface, against one alone."""

import torch

from ...processes import run_both, uses_processes
from . import shards


@uses_processes
def test_two_processes_do_as_one(tmp_path):
    ranks = run_both(shards.main, tmp_path)
    for name in shards.FITS:
        (whole, _), (first, warned), (second, warned_too) = shards.fit_case(name), *(r[name] for r in ranks)
        torch.testing.assert_close(first.draws, second.draws, rtol=0, atol=0)
        assert first.conditions == second.conditions == whole.conditions
        assert first.neurons == second.neurons == whole.neurons and torch.equal(
            second.responses, whole.responses
        )
        assert warned == warned_too == [first.message] * (not whole.converged)
        means, wanted = first.mean_response(), whole.mean_response()
        if name == "mode":
            torch.testing.assert_close(means, wanted, rtol=1e-4, atol=0)
        else:
            assert ((means.mean(0) - wanted.mean(0)).abs() < 0.5 * wanted.std(0)).all(), name
            assert (means.std(0) / wanted.std(0)).log().abs().max() < 0.3, name

    for results in ranks:
        for name, (_, message) in shards.bad_calls().items():
            assert message in results[name, 0] and message in results[name, 1], name
        assert "does not broadcast" in results["prior"]
    assert ranks[0]["negative", 1].startswith("On rank 1: ")
