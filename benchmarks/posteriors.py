"""``pn.posterior`` beside NumPyro's NUTS: the time to an equal effective sample size, and the error.

    python -m benchmarks.posteriors [--seeds 3] [--careful] [--method hmc] [--compile] [model ...]

NumPyro runs at its defaults: four chains of 1,000 warm-up and 1,000 kept draws. Its time is that of compiling
and warming up, plus that of as much sampling as would give our least bulk effective sample size over all the
latents. Times are CPU seconds in float64. The error is the largest miss among the 5%, 50% and 95% points of a
model's quantities, as a share of the reference's 90% interval. Up to 0.15 is right. The reference is
NumPyro's own run, or with --careful one that is non-centred, with four times the draws at an acceptance of
0.95.
"""

import argparse
import contextlib
import io
import time
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch

import pyro_projnormal as pn
from pyro_projnormal.infer.algorithms import mixing

from .twin_models import MODELS, Array, Model, numpyro_back_end, pyro_back_end

LEVELS = [0.05, 0.5, 0.95]


class PeerRun(NamedTuple):
    """What NumPyro found, and the seconds of its two phases."""

    quantiles: Array
    least_ess: float
    warm_up: float
    sampling: float

    def seconds_for(self, ess: float) -> float:
        """The time that it would take to reach this least effective sample size."""
        return self.warm_up + self.sampling * ess / self.least_ess


def recording(model: Model, b: SimpleNamespace) -> Callable:
    """The model on one back end, with its quantities as a site."""
    return lambda: b.deterministic("quantities", b.xp.stack(model(b)))


def run_numpyro(model: Model, careful: bool = False) -> PeerRun:
    """Four chains of NUTS, at NumPyro's defaults or as a reference."""
    import jax
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    acceptance = 0.8
    draws = 1000
    if careful:
        acceptance = 0.95
        draws = 4000
    kernel = NUTS(recording(model, numpyro_back_end(careful)), target_accept_prob=acceptance)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, num_chains=4)
    began = time.process_time()
    with contextlib.redirect_stderr(io.StringIO()):  # Without its bar it compiles once for each chain.
        mcmc.warmup(jax.random.PRNGKey(0))
        jax.block_until_ready(mcmc.post_warmup_state)
        warmed = time.process_time()
        mcmc.run(jax.random.PRNGKey(1))
        samples = {name: np.array(x) for name, x in mcmc.get_samples(group_by_chain=True).items()}
    ended = time.process_time()
    quantiles = np.quantile(samples.pop("quantities"), LEVELS, (0, 1))
    latents = np.concatenate([x.reshape(4, draws, -1) for x in samples.values()], -1)
    least_ess = float(np.nanmin(mixing(torch.from_numpy(latents)).ess))
    return PeerRun(quantiles, least_ess, warmed - began, ended - warmed)


def error(found: Array, reference: Array) -> float:
    """The largest miss among the quantiles, as a share of the reference's 90% interval."""
    return float((np.abs(found - reference) / (reference[2] - reference[0])).max())


def compare(name: str, model: Model, options: argparse.Namespace) -> float:
    """Print a model's row, and return how many times as fast we are."""
    peer = run_numpyro(model)
    reference = peer.quantiles
    if options.careful:
        reference = run_numpyro(model, careful=True).quantiles
    ours = recording(model, pyro_back_end())
    began = time.process_time()
    fits = []
    for seed in range(options.seeds):
        fits.append(
            pn.posterior(ours, method=options.method, seed=seed, progress=False, compile=options.compile)
        )
    seconds = (time.process_time() - began) / options.seeds
    ess = float(np.mean([fit.diagnostics.get("ess", np.nan) for fit in fits]))
    worst = max(error(np.quantile(fit.samples["quantities"], LEVELS, 0), reference) for fit in fits)
    ratio = peer.seconds_for(ess) / seconds
    print(
        f"| {name} | {seconds:.1f} | {ess:.0f} | {peer.warm_up + peer.sampling:.0f} | {peer.least_ess:.0f} "
        f"| {peer.seconds_for(ess):.0f} | {ratio:.1f} | {worst:.2f} "
        f"| {sum(fit.exact for fit in fits)} of {len(fits)} |",
        flush=True,
    )
    return ratio


def main() -> None:
    """Run the comparison that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--method", default="svi")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--careful", action="store_true")
    parser.add_argument("--compile", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    print(
        "| Model | Ours, s | ESS | NumPyro, s | ESS | NumPyro at our ESS, s | Times faster | Error | Exact |"
    )
    ratios = []
    for make in MODELS:
        if make.__name__ in options.names or not options.names:
            ratios.append(compare(make.__name__, make(np.random.default_rng(0)), options))
    print(f"Geometric mean {np.exp(np.log(ratios).mean()):.2f}, least {np.min(ratios):.2f}.")


if __name__ == "__main__":
    main()
