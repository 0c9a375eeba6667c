"""Running SVI, MAP or NUTS on a population model, and collecting draws of its parameters."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.reparam import LocScaleReparam
from pyro.ops.stats import split_gelman_rubin
from pyro.optim import PyroOptim
from torch import Tensor
from tqdm.auto import tqdm

from ...fitting import FitWarning
from ...infer import MLEGuide, SVIGuide, init_to_moment_match, rehearsal
from .recording import Recording

PARAMETERS = ("loc", "cov_diag", "cov_factor", "B", "c")

# The learning rate moves to the next of these whenever a window of steps gains too little.
_RATES = {"svi": (0.1, 0.03, 0.01, 0.003), "map": (0.03, 0.01, 0.003)}
_WINDOW = 100
_GAIN_PER_TRIAL = 0.002
_LEAST_GAIN = 0.25
_R_HAT = 1.1
_STORED_NUMBERS = 12_000_000


class Outcome(NamedTuple):
    """How a fit ended."""

    method: str
    converged: bool
    steps: int
    message: str


def infer(
    model: Any, recording: Recording, method: str, seed: int, progress: bool | None, **options: int | None
) -> tuple[dict[str, Tensor], Outcome]:
    """Draws of the parameters, draws first, and how the fit ended. A known B has a single draw."""
    if method not in ("svi", "map", "nuts"):
        raise ValueError(f"method must be 'svi', 'map' or 'nuts', not {method!r}.")
    for name, value in options.items():
        least = 4 if (name, method) == ("num_samples", "nuts") else 1
        if value is not None and not (hasattr(value, "__index__") and value >= least):
            raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    data = (recording.responses, recording.codes)
    trials, n = recording.responses.shape
    size = n * (len(recording.conditions) + model.rank + 1 + n * isinstance(model.B, str))
    count = options["num_samples"] or max(50, min(1000, _STORED_NUMBERS // size))
    hidden = None if progress is None else not progress

    known = {"B"} if isinstance(model.B, Tensor) else set()
    if method != "svi" and "offset" not in model.priors:
        # The offsets and their scale form a funnel, whose neck would trap MAP and NUTS. SVI keeps clear
        # of it, and its intervals come out too narrow if the offsets are standardised.
        model = poutine.reparam(model, {"offset": LocScaleReparam(centered=0.0)})

    with _isolated(seed), tqdm(desc=method.upper(), unit=" steps", disable=hidden) as bar:
        if method == "nuts":
            draws, outcome = _sample(model, data, count, options["max_steps"] or 300, bar, known)
        else:
            guide = SVIGuide(model) if method == "svi" else MLEGuide(model, use_prior=True)
            batch_size = min(options["batch_size"] or (trials if trials <= 1000 else 500), trials)
            outcome = _optimise(model, guide, data, method, batch_size, options["max_steps"] or 5000, bar)
            draws = _collect(model, data, 1 if method == "map" else count, lambda _: guide(*data), known)
    if not outcome.converged:
        warnings.warn(outcome.message, FitWarning, stacklevel=3)
    return draws, outcome


@contextmanager
def _isolated(seed: int) -> Iterator[None]:
    """A seed and a parameter store of the fit's own. Validation is off: the recording has been checked."""
    with rehearsal(), poutine.block(), pyro.get_param_store().scope():
        torch.default_generator.manual_seed(seed)
        yield


def _optimise(
    model: Any, guide: Any, data: tuple, method: str, batch_size: int, most: int, bar: tqdm
) -> Outcome:
    def monitored_loss() -> float:
        """On every trial, and with the same noise each time, so that small gains show."""
        with rehearsal(), torch.no_grad():
            loss = Trace_ELBO(num_particles=4 if method == "svi" else 1).loss(model, guide, *data)
        if not math.isfinite(loss):
            raise ValueError("The loss is not finite. Check that any priors given allow these responses.")
        bar.set_postfix(loss=f"{loss:.1f}")
        return loss

    enough = max(_LEAST_GAIN, _GAIN_PER_TRIAL * len(data[0]))
    loss, steps = monitored_loss(), 0
    for rate in _RATES[method]:
        svi = SVI(model, guide, PyroOptim(torch.optim.Adam, {"lr": rate, "betas": (0.9, 0.99)}), Trace_ELBO())
        gain = math.inf
        while gain > enough:
            window = min(_WINDOW, most - steps)
            for _ in range(window):
                svi.step(*data, batch_size)
                bar.update()
            steps += window
            gain = loss - (loss := monitored_loss())
            if window < _WINDOW:
                return Outcome(
                    method, False, steps, f"The fit had not converged in {steps} steps. Raise max_steps."
                )
    return Outcome(method, True, steps, f"Converged in {steps} steps.")


def _sample(
    model: Any, data: tuple, count: int, warmup: int, bar: tqdm, known: set[str]
) -> tuple[dict[str, Tensor], Outcome]:
    bar.reset(total=warmup + count)
    kernel = NUTS(model, init_strategy=init_to_moment_match(model, *data), max_tree_depth=7)
    mcmc = MCMC(kernel, count, warmup, disable_progbar=True, hook_fn=lambda *_: bar.update())
    mcmc.run(*data)
    samples = mcmc.get_samples()
    draws = _collect(model, data, count, lambda i: {name: value[i] for name, value in samples.items()}, known)
    # The factors can turn and change sign, so they are judged by the variances that they give.
    variance = draws["cov_diag"] + draws["cov_factor"].square().sum(-1)
    r_hat = max(
        float(split_gelman_rubin(x.unsqueeze(0)).nan_to_num(math.inf).max()) for x in (draws["loc"], variance)
    )
    divergences = len(mcmc.diagnostics()["divergences"]["chain 0"])
    facts = f"the largest split R-hat is {r_hat:.3f}, and {divergences} of {count} draws diverged"
    if r_hat < _R_HAT and divergences <= count / 100:
        return draws, Outcome("nuts", True, warmup + count, f"Converged: {facts}.")
    message = f"NUTS has not converged: {facts}. Raise num_samples and max_steps, or lower the rank."
    return draws, Outcome("nuts", False, warmup + count, message)


def _collect(
    model: Any, data: tuple, count: int, latents: Callable[[int], dict], known: set[str]
) -> dict[str, Tensor]:
    draws: dict[str, Tensor] = {}
    with torch.no_grad():
        for index in range(count):
            nodes = poutine.trace(poutine.condition(model, latents(index))).get_trace(*data, 1).nodes
            for name in nodes.keys() & PARAMETERS:
                value: Any = nodes[name]["value"]
                if name not in draws:
                    draws[name] = value.new_empty(1 if name in known else count, *value.shape)
                draws[name][index % len(draws[name])] = value
    return {name: draws[name] for name in PARAMETERS if name in draws}
