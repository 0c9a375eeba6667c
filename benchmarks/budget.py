"""What the default's minute takes on models with a latent in each row, and what ``compile=True`` gains.

python -m benchmarks.budget minute [--rows 2000]
python -m benchmarks.budget compile
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import pyro
import pyro.distributions as dist
import torch

import pyro_projnormal as pn
from pyro_projnormal.infer import cost, space
from pyro_projnormal.infer.model import compiled, isolated, replayed

from .cortices import PlaidCortex
from .normalization import CONTRASTS
from .timing import print_setting, print_table, race


def overdispersed_counts(rows: int) -> Callable[[], None]:
    """Negative binomial counts about log-normal rates, whose gradient is mostly special functions."""
    counts = dist.NegativeBinomial(5.0, logits=0.7 * torch.randn(rows)).sample()

    def model() -> None:
        """A rate for each row."""
        shape = pyro.sample("shape", dist.LogNormal(1.5, 0.5))
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("rows", rows):
            logits = pyro.sample("logits", dist.Normal(0.0, spread))
            pyro.sample("counts", dist.NegativeBinomial(shape, logits=logits), obs=counts)

    return model


def drifting_heading(rows: int) -> Callable[[], None]:
    """Directions about a random walk, whose posterior mixes slowly."""
    y = pn.ProjectedNormal(torch.tensor([3.0, 0]) + 0.1 * torch.randn(rows, 2).cumsum(0)).sample()

    def model() -> None:
        """A move for each row."""
        first = pyro.sample("first", dist.Normal(torch.zeros(2), 5).to_event(1))
        step = pyro.sample("step", dist.HalfNormal(0.5))
        with pyro.plate("rows", rows):
            moves = pyro.sample("moves", dist.Normal(torch.zeros(2), 1).to_event(1))
            pyro.sample("y", pn.ProjectedNormal(first + step * moves.cumsum(0)), obs=y)

    return model


def minutes(rows: int) -> Iterator[list[object]]:
    """For each model, the seconds that the default charged to its budget and those that the call took."""
    for make in overdispersed_counts, drifting_heading:
        torch.manual_seed(0)
        model = make(rows)
        began = time.process_time()
        with mock.patch.object(cost.Budget, "spend", autospec=True, side_effect=cost.Budget.spend) as spend:
            posterior = pn.posterior(model, progress=False)
        seconds = time.process_time() - began
        charged = sum(call.args[1] for call in spend.call_args_list)
        yield [make.__name__, f"{charged:.0f}", f"{seconds:.0f}", posterior.ran, posterior.converged]


def compilation() -> list[object]:
    """The gradient of ``pn.Normalization`` on 20 neurons, replayed and compiled, and when compiling pays."""
    counts, trials = PlaidCortex("feedforward", 0).record(25)
    with mock.patch.object(space, "replayed", side_effect=replayed) as recorded:
        pn.Normalization(CONTRASTS).fit(counts, trials, progress=False, max_steps=4)
    function, example, other = recorded.call_args.args
    with isolated():
        replay = replayed(function, example, other)
        assert replay is not None
        began = time.perf_counter()
        fused = compiled(function, example, other)
        compiling = time.perf_counter() - began
        seconds = race({"replayed": partial(replay, other), "compiled": partial(fused, other)}, 2.0)
    gain = seconds["replayed"] / seconds["compiled"]
    rates = [f"{1 / each:.0f}" for each in seconds.values()]
    return [*rates, f"{gain:.1f}", f"{compiling:.0f}", f"{compiling / (1 - 1 / gain):.0f}"]


def main() -> None:
    """Run the part that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["minute", "compile"])
    parser.add_argument("--rows", type=int, default=2000)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pn.FitWarning)
    print_setting()
    if options.part == "minute":
        header = ["Model", "Charged, s", "CPU, s", "Ran", "Converged"]
        print_table("The default's minute", header, minutes(options.rows))
    else:
        header = ["Replayed, a second", "Compiled", "Gain", "Compiling, s", "Pays beyond, s"]
        print_table("Gradients of pn.Normalization", header, [compilation()])


if __name__ == "__main__":
    main()
