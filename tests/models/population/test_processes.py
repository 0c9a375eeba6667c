"""A population fitted by two processes, over gloo on the loopback interface, against one alone."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import torch

from . import shards


def run_both(folder):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command, root = [sys.executable, "-m", shards.__name__], Path(__file__).parents[3]
    processes = [subprocess.Popen([*command, rank, folder], cwd=root, env=environment) for rank in "01"]
    try:
        assert [process.wait() for process in processes] == [0, 0]  # The group's timeout bounds the wait.
    finally:
        for process in processes:
            process.kill()
    return [pickle.loads((folder / rank).read_bytes()) for rank in "01"]


def test_two_processes_do_as_one(tmp_path):
    ranks = run_both(tmp_path)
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
