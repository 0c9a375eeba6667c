"""``pn.posterior`` beside NumPyro's NUTS: the time, and the error against a long and careful NumPyro run.

    python -m benchmarks.posteriors [--method hmc] [--seeds 3] [--cache FILE] [model ...]

NumPyro runs at its defaults: four chains of 1,000 warm-up and 1,000 kept draws, compilation included. Times
are CPU seconds in float64. The error is the largest miss among the 5%, 50% and 95% points of a model's
quantities, as a share of the reference's 90% interval. Up to 0.15 is right. The reference is non-centred, and
has four times the draws at an acceptance of 0.95.
"""

import argparse
import contextlib
import io
import json
import pathlib
import time
import warnings
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import torch

import pyro_projnormal as pn

from .twin_models import MODELS, Array, Model, numpyro_back_end, pyro_back_end

LEVELS = [0.05, 0.5, 0.95]
TOLERANCE = 0.15


def recording(model: Model, b: SimpleNamespace) -> Callable:
    return lambda: b.deterministic("quantities", b.xp.stack(model(b)))


def run_numpyro(model: Model, careful: bool = False) -> tuple[list, float]:
    """The quantiles, and the seconds."""
    import jax
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    kernel = NUTS(recording(model, numpyro_back_end(careful)), target_accept_prob=0.95 if careful else 0.8)
    began = time.process_time()
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=4000 if careful else 1000, num_chains=4)
    with contextlib.redirect_stderr(io.StringIO()):  # Without its bar it compiles once for each chain.
        mcmc.run(jax.random.PRNGKey(0))
    quantities = np.asarray(mcmc.get_samples()["quantities"])
    return np.quantile(quantities, LEVELS, 0).tolist(), time.process_time() - began


def error(found: Array, reference: Array) -> float:
    points = np.array(reference)
    return float((np.abs(found - points) / (points[2] - points[0])).max())


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--method", default="svi")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cache", type=pathlib.Path, help="a JSON file that keeps the references")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    references = json.loads(options.cache.read_text()) if options.cache and options.cache.exists() else {}
    ratios = []
    print("model                NumPyro: s, error   ours: s, worst error, converged   ratio")
    for make in MODELS:
        name, model = make.__name__, make(np.random.default_rng(0))
        if options.names and name not in options.names:
            continue
        theirs, their_seconds = run_numpyro(model)
        if name not in references:
            references[name] = run_numpyro(model, careful=True)[0]
            if options.cache:
                options.cache.write_text(json.dumps(references))
        began = time.process_time()
        fits = [
            pn.posterior(recording(model, pyro_back_end()), method=options.method, seed=seed, progress=False)
            for seed in range(options.seeds)
        ]
        seconds = (time.process_time() - began) / options.seeds
        ours = max(error(np.quantile(fit.samples["quantities"], LEVELS, 0), references[name]) for fit in fits)
        ratios.append(their_seconds / seconds)
        print(
            f"{name:20} {their_seconds:10.1f} {error(theirs, references[name]):6.2f} {seconds:9.1f}"
            f" {ours:12.2f} {sum(fit.converged for fit in fits):7} of {len(fits)} {ratios[-1]:6.2f}",
            flush=True,
        )
    print(f"Geometric mean {np.exp(np.log(ratios).mean()):.2f} (target 2.5), least {min(ratios):.2f} (0.67).")


if __name__ == "__main__":
    main()
