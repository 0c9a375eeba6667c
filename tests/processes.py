"""Running functions in new processes. They fork from one server, so the slow imports are paid for once."""

import gc
import multiprocessing
import os
import pickle
import sys

import pytest

# The tests that have this mark run in one worker, and so share its server.
uses_processes = pytest.mark.xdist_group("processes")

_CONTEXT = multiprocessing.get_context("forkserver")
# The last is what torch imports at its first broadcast of shapes.
_CONTEXT.set_forkserver_preload(["pyro_projnormal", "pandas", "torch.fx.experimental.symbolic_shapes"])


def exit_codes(function, *arguments):
    """Call the function in a process for each tuple of arguments, all at once, and wait for them."""
    processes = [_CONTEXT.Process(target=function, args=each) for each in arguments]
    try:
        for process in processes:
            process.start()
        for process in processes:
            process.join()
    finally:
        for process in processes:
            if process.is_alive():
                process.kill()
    return [process.exitcode for process in processes]


def run_both(main, folder):
    """Call ``main(rank, folder)`` as ranks 0 and 1, and return what each pickled as ``folder / rank``."""
    assert exit_codes(_on_loopback, (main, 0, folder), (main, 1, folder)) == [0, 0]
    return [pickle.loads((folder / rank).read_bytes()) for rank in "01"]


def _on_loopback(main, rank, folder):
    """Be one rank of a gloo group, whose timeout bounds the wait for the other."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    gc.freeze()
    main(rank, folder)
