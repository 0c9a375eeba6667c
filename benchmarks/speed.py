"""Our speed beside projnormal, Pyro and torch's Gaussian: ``python -m benchmarks.speed [SECTION ...]``.

The contenders take turns in one process, and their answers are checked before they are timed. Set
``OMP_NUM_THREADS`` to choose the number of threads.
"""

import argparse

import torch

from . import networks, speed_densities, speed_fits, speed_moments
from .timing import print_setting

SECTIONS = {
    "log_prob": speed_densities.log_prob,
    "rsample": speed_densities.rsample,
    "pyro": speed_densities.identity_covariance,
    "low_rank": speed_densities.low_rank,
    "autoencoder": networks.step_time,
    "moments": speed_moments.moments,
    "moment_match": speed_fits.moment_match,
    "max_likelihood": speed_fits.max_likelihood,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--dtype", choices=["float64", "float32"], help="both by default")
    parser.add_argument("--seconds", type=float, default=0.3, help="per contender and cell")
    options = parser.parse_args()
    unknown = set(options.sections) - SECTIONS.keys()
    if unknown:
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    print_setting()
    dtypes = ["float64", "float32"]
    if options.dtype:
        dtypes = [options.dtype]
    for dtype in dtypes:
        torch.set_default_dtype(getattr(torch, dtype))  # projnormal makes its tensors in the default dtype.
        for section in options.sections or SECTIONS:
            torch.manual_seed(0)
            SECTIONS[section](dtype, options.seconds)


if __name__ == "__main__":
    main()
