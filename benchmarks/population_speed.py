"""One timed fit in a process of its own, so that its peak memory shows and another release can run it.

It imports nothing from the benchmarks: ``python population_speed.py JOB RESULT``, which are both pickles.
"""

import resource
import sys
import time

import torch

import pyro_projnormal as pn

if __name__ == "__main__":
    torch.set_num_threads(1)
    family, responses, labels, held, held_labels = torch.load(sys.argv[1])
    clock = time.perf_counter()
    posterior = pn.PopulationModel(getattr(pn, family)).fit(responses, labels, progress=False)
    seconds = time.perf_counter() - clock
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    if sys.platform == "darwin":  # It counts bytes, where Linux counts kilobytes.
        gigabytes /= 1e3
    score = float(posterior.log_prob(held, held_labels).mean())
    torch.save((seconds, gigabytes, score, posterior.converged), sys.argv[2])
