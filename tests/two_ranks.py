"""Running a module as two processes of one gloo group, on the loopback interface."""

import os
import pickle
import subprocess
import sys
from pathlib import Path


def run_both(module, folder):
    """Run ``python -m module RANK FOLDER`` twice, and return what each rank pickled as ``FOLDER/RANK``."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command, root = [sys.executable, "-m", module], Path(__file__).parents[1]
    processes = [subprocess.Popen([*command, rank, folder], cwd=root, env=environment) for rank in "01"]
    try:
        assert [process.wait() for process in processes] == [0, 0]  # The group's timeout bounds the wait.
    finally:
        for process in processes:
            process.kill()
    return [pickle.loads((folder / rank).read_bytes()) for rank in "01"]
