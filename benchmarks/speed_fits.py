"""The two fitters against projnormal's, each with its defaults, on one of the paper's draws per n.

projnormal runs once, between two runs of ours, of which the faster counts. Both start from the data alone.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from projnormal.classes import ProjNormal
from torch import Tensor

import pyro_projnormal as pn

from .draws import draw_pn, error_percent
from .timing import milliseconds, print_table, with_ratios

DIMENSIONS = (3, 12, 48)
SCALE = 0.5
ROWS = 2000


def _truth(n: int) -> pn.ProjectedNormal:
    params = draw_pn(n, SCALE, torch.Generator().manual_seed(n))
    return pn.ProjectedNormal(
        *(params[k].to(torch.get_default_dtype()) for k in ("loc", "covariance_matrix"))
    )


def _fit_peer(moments: pn.Moments, rows: Tensor | None = None) -> tuple[Tensor, Tensor] | None:
    model, observed = ProjNormal(n_dim=len(moments.mean)), moments._asdict()
    model.moment_init(observed)
    if rows is None:
        model.moment_match(observed, show_progress=False)
    else:
        try:
            model.max_likelihood(rows, show_progress=False)
        except ValueError:  # Its parameters have become NaN.
            return None
    return model.mean_x.detach(), model.covariance_x.detach()


def _contest(ours: Callable[[], pn.Fit], theirs: Callable[[], Any]) -> tuple[list[Any], list[float]]:
    """Our μ and Σ and theirs, and the two times."""
    results, times = [], []
    with warnings.catch_warnings(action="ignore", category=pn.FitWarning):  # A singular Σ is an answer too.
        for work in (ours, theirs, ours):
            start = time.perf_counter()
            results.append(work())
            times.append(time.perf_counter() - start)
    fitted = results[0].distribution
    return [(fitted.loc, fitted.covariance_matrix), results[1]], [min(times[0], times[2]), times[1]]


def _report(title: str, quality: str, rows: list[tuple[int, list[float], list[str]]]) -> None:
    header = ["n", f"our {quality}", f"their {quality}", "ours, ms", "projnormal, ms", "projnormal / ours"]
    table = [([n, *scores, *map(milliseconds, times)], [times[1] / times[0]]) for n, times, scores in rows]
    print_table(title, header, with_ratios(table))


def moment_match(dtype: str, seconds: float) -> None:
    rows = []
    for n in DIMENSIONS:
        truth = _truth(n)
        moments = truth.moments("exact")
        fits, times = _contest(partial(pn.moment_match, moments), partial(_fit_peer, moments))
        errors = [error_percent(covariance, truth.covariance_matrix) for _, covariance in fits]
        rows.append((n, times, [f"{error:.2g}" for error in errors]))
    _report(f"`moment_match` to the true moments, {dtype}:", "error in Σ, %", rows)


def max_likelihood(dtype: str, seconds: float) -> None:
    rows = []
    for n in DIMENSIONS:
        y = _truth(n).sample((ROWS,))
        moments = pn.Moments(y.mean(0), y.T.cov())
        fits, times = _contest(partial(pn.max_likelihood, y), partial(_fit_peer, moments, y))
        if fits[1] is None:
            print(f"projnormal's fit ends in NaN at n = {n}, in {dtype}.\n")
            continue
        # One density, in float64, judges both.
        judged = (pn.ProjectedNormal(loc.double(), cov.double(), validate_args=False) for loc, cov in fits)
        rows.append((n, times, [f"{d.log_prob(y).sum():.2f}" for d in judged]))
    _report(f"`max_likelihood` of {ROWS:,} rows, {dtype}:", "log-likelihood", rows)
