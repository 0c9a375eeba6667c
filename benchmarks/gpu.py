"""Where a GPU pays: the same work on it and on the CPU, with the gap between their answers.

python -m benchmarks.gpu
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import pyro_projnormal as pn

from . import population_truths
from .draws import draw_pn
from .timing import difference, milliseconds, print_table

# From the data, on either device, to an answer that the two should share.
Work = Callable[..., Tensor]
# Work is repeated until it has taken this many seconds, and the fastest time counts.
SECONDS = 5.0
# The threads of the CPU that are tried.
THREADS = (1, 8)


def density_gradient(loc: Tensor, covariance: Tensor, y: Tensor) -> Tensor:
    """The gradient of the log-likelihood in μ."""
    loc = loc.detach().requires_grad_()
    law = pn.ProjectedNormal(loc, covariance, validate_args=False)
    return torch.autograd.grad(law.log_prob(y).sum(), loc)[0]


def estimate(y: Tensor) -> Tensor:
    """The maximum-likelihood μ."""
    return pn.max_likelihood(y, progress=False).params["loc"]


def directions(y: Tensor) -> None:
    """A model of directions with one unknown μ."""
    loc = pyro.sample("loc", dist.Normal(y.new_zeros(y.shape[1]), 5).to_event(1))
    with pyro.plate("rows", len(y), device=y.device):
        pyro.sample("y", pn.ProjectedNormal(loc), obs=y)


def posterior_mean(y: Tensor) -> Tensor:
    """The posterior mean of μ, by chains."""
    return pn.posterior(directions, y, method="hmc", progress=False).samples["loc"].mean(0)


def mean_counts(counts: Tensor, labels: Tensor) -> Tensor:
    """The expected counts of a fitted population."""
    posterior = pn.PopulationModel(pn.ProjectedNormalPoisson).fit(counts, labels, progress=False)
    return posterior.mean_response(50).mean(0)


def cases() -> Iterator[tuple[str, Work, tuple[Tensor, ...]]]:
    """Each kind of work, small and large, with its data on the CPU."""
    generator = torch.Generator().manual_seed(0)
    for rows, n in (100, 12), (10**6, 12), (10**5, 128):
        law = pn.ProjectedNormal(**draw_pn(n, 0.5, generator))
        y = law.sample((rows,))
        data = (law.loc, torch.eye(n) + 0.1, y)
        yield f"`log_prob` and its gradient, {rows:,} x {n}", density_gradient, data
        if n < 100:
            yield f"`max_likelihood`, {rows:,} x {n}", estimate, (y,)
    for rows in 100, 50_000:
        y = pn.ProjectedNormal(torch.tensor([2.0, 1.0, 0.5])).sample((rows,))
        yield f"`posterior` by HMC, {rows:,} x 3", posterior_mean, (y,)
    for trials, neurons in (240, 20), (1000, 100):
        labels = torch.arange(trials) % 8
        counts = population_truths.normalised(neurons, 5.0, 8).record(labels)
        yield f"`PopulationModel`, {trials:,} x {neurons} counts", mean_counts, (counts, labels)


def timed(call: Callable[[], Tensor]) -> tuple[float, Tensor]:
    """The least seconds that a call takes, with its answer brought to the CPU, and that answer."""
    times: list[float] = []
    while sum(times) < SECONDS:
        began = time.perf_counter()
        answer = call().cpu()
        times.append(time.perf_counter() - began)
    return min(times), answer


def rows() -> Iterator[list[str]]:
    """The times of each case on both devices, and the gap between their answers."""
    for name, work, data in cases():
        on_cpu = []
        for threads in THREADS:
            torch.set_num_threads(threads)
            seconds, expected = timed(partial(work, *data))
            on_cpu.append(seconds)
        torch.set_num_threads(1)
        on_gpu, found = timed(partial(work, *(tensor.cuda() for tensor in data)))
        gap = difference([found], [expected])
        yield [name, *map(milliseconds, [*on_cpu, on_gpu]), f"{min(on_cpu) / on_gpu:.2g}", f"{gap:.0e}"]


def main() -> None:
    """Print the table."""
    if not torch.cuda.is_available():
        raise SystemExit("There is no CUDA device.")
    warnings.simplefilter("ignore", pn.WarmStartWarning)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    header = ["Work", *(f"{count} thread(s), ms" for count in THREADS), "GPU, ms", "Best CPU / GPU", "Gap"]
    print_table(f"{torch.cuda.get_device_name()}, torch {torch.__version__}, float64:", header, rows())


if __name__ == "__main__":
    main()
