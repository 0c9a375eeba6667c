"""The two fitters against projnormal's, each with its defaults, over draws of the paper's parameters.

projnormal runs once a draw, between two runs of ours, of which the faster counts. Both start from the data
alone: the rows for ``max_likelihood``, and their moments for ``moment_match``. Its first fit in a process is
not timed, since torch then spends a second or two importing what its optimisers need.
"""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial

import torch
from projnormal.classes import ProjNormal
from torch import Tensor

import pyro_projnormal as pn

from .draws import draw_pn, error_percent
from .timing import milliseconds, print_table

# By n. At 48 a fit of projnormal's takes up to ten seconds.
DRAWS = {3: 8, 12: 8, 48: 2}
SCALE = 0.5
ROWS = 5000

Fitted = tuple[Tensor, Tensor]
# Our score and theirs, then our time and theirs.
Result = tuple[float, float, float, float]


def cases(n: int) -> Iterator[tuple[pn.ProjectedNormal, Tensor, pn.Moments]]:
    """For each seed: a true distribution, rows from it, and their moments."""
    for seed in range(DRAWS[n]):
        params = draw_pn(n, SCALE, torch.Generator().manual_seed(seed))
        truth = pn.ProjectedNormal(**{k: v.to(torch.get_default_dtype()) for k, v in params.items()})
        torch.manual_seed(seed)
        y = truth.sample((ROWS,))
        yield truth, y, pn.Moments(y.mean(0), y.T.cov(correction=0))


def _fit_peer(moments: pn.Moments, rows: Tensor | None = None) -> Fitted | None:
    """projnormal's μ and Σ, by maximum likelihood if it is given rows. None if its fit fails."""
    model = ProjNormal(n_dim=len(moments.mean))
    observed = moments._asdict()
    model.moment_init(observed)
    if rows is None:
        model.moment_match(observed, show_progress=False)
    else:
        try:
            model.max_likelihood(rows, show_progress=False)
        except ValueError:  # Its parameters have become NaN.
            return None
    return model.mean_x.detach(), model.covariance_x.detach()


@cache
def _warm_up() -> None:
    """Run one fit of projnormal's, so that its imports are not timed."""
    _, y, moments = next(cases(3))
    _fit_peer(moments, y[:100])


def _contest(
    ours: Callable[[], pn.Fit], theirs: Callable[[], Fitted | None], score: Callable[[Tensor, Tensor], float]
) -> Result | None:
    """Time and score both fits. None if theirs fails."""
    _warm_up()
    results = []
    times = []
    with warnings.catch_warnings(action="ignore", category=pn.FitWarning):  # A singular Σ is an answer too.
        for work in (ours, theirs, ours):
            start = time.perf_counter()
            results.append(work())
            times.append(time.perf_counter() - start)
    if results[1] is None:
        return None
    return score(*results[0].params.values()), score(*results[1]), min(times[0], times[2]), times[1]


def _report(title: str, quality: str, results: dict[int, list[Result | None]]) -> None:
    """Print the median times and scores for each n."""
    table = []
    for n, attempts in results.items():
        done = [result for result in attempts if result]
        if len(done) < len(attempts):
            print(f"projnormal's fit ends in NaN in {len(attempts) - len(done)} draws at n = {n}.\n")
        if done:
            *scores, ours, theirs = map(statistics.median, zip(*done, strict=True))
            ratios = [result[3] / result[2] for result in done]
            spread = f"{statistics.geometric_mean(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})"
            cells = [milliseconds(ours), milliseconds(theirs), spread, *(f"{x:.3g}" for x in scores)]
            table.append([n, len(done), *cells])
    header = [
        "n",
        "draws",
        "ours, ms",
        "projnormal, ms",
        "projnormal / ours",
        f"{quality}: ours",
        "projnormal",
    ]
    print_table(
        f"{title} The ratio is a geometric mean, with its range; the rest are medians.", header, table
    )


def _error(truth: pn.ProjectedNormal, loc: Tensor, covariance: Tensor) -> float:
    """The error of a fitted Σ, in per cent."""
    return error_percent(covariance, truth.covariance_matrix)


def _gain(truth: pn.ProjectedNormal, y: Tensor, loc: Tensor, covariance: Tensor) -> float:
    """The log-likelihood of a fit less that of the truth, by our density in float64 for either fit."""
    fitted = pn.ProjectedNormal(loc.double(), covariance.double(), validate_args=False)
    return float((fitted.log_prob(y.double()) - truth.log_prob(y.double())).sum())


def moment_match(dtype: str, seconds: float) -> None:
    """Time both libraries' moment match."""
    results = {
        n: [
            _contest(partial(pn.moment_match, moments), partial(_fit_peer, moments), partial(_error, truth))
            for truth, _, moments in cases(n)
        ]
        for n in DRAWS
    }
    _report(f"`moment_match` to the moments of {ROWS:,} rows, {dtype}.", "error in Σ, %", results)


def max_likelihood(dtype: str, seconds: float) -> None:
    """Time both libraries' maximum likelihood."""
    results = {
        n: [
            _contest(partial(pn.max_likelihood, y), partial(_fit_peer, moments, y), partial(_gain, truth, y))
            for truth, y, moments in cases(n)
        ]
        for n in DRAWS
    }
    _report(f"`max_likelihood` of {ROWS:,} rows, {dtype}.", "log-likelihood above the truth's", results)
