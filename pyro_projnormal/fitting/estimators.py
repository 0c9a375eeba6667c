"""The two estimators, and the progress bar that they run under."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Literal

import torch
from tqdm.auto import tqdm

from ..data import Data, Rows
from ..distributions import ProjectedNormal, ProjectedNormalBase
from ..maths import Moments
from ..results import FitWarning
from .axial import estimate_from_axes
from .descent import Tick
from .estimate import estimate_from_moments, estimate_from_rows
from .fit import Fit
from .model import Options, read_options
from .moments import read_moments
from .processes import Processes, ProcessGroup, read_own_labels, read_own_rows
from .sample import make_sample
from .starts import read_init

# Seconds before a bar that was not asked for appears, so that quick fits print nothing.
_DELAY = 2


def moment_match(
    data: Data,
    family: type[ProjectedNormalBase] = ProjectedNormal,
    *,
    method: Literal["exact", "taylor"] = "exact",
    covariance: str | int = "full",
    B: Data = None,
    c: float | None = None,
    groups: Data = None,
    weights: Data = None,
    shrinkage: float = 0.0,
    covariance_weight: float | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 3000,
    progress: bool | None = None,
    process_group: ProcessGroup = ...,
) -> Fit:
    """Find the parameters whose mean γ and covariance Ψ of y are closest to the observed ones.

        minimise ‖W Δγ‖² + ½‖W ΔΨ W'‖²,  where W whitens a first estimate of Ψ

    Args:
        data: rows of shape ``(N, n)``, or ``Moments``. Batched ``Moments`` are groups.
        family: one of the four classes.
        method: ``"exact"`` moments, or the paper's ``"taylor"`` approximation.
        covariance: the structure of Σ: ``"full"``, ``"diagonal"``, ``"isotropic"``, ``"esag"`` (the
            elliptically symmetric angular Gaussian), or an int k for diagonal plus rank k.
        B: for the families with one: a known matrix, or ``"full"``, ``"diagonal"``, ``"isotropic"`` or
            ``"rank1"`` (I + bvv', for a number b and a unit vector v).
        c: a number fixes c, and with it the scale of x. By default the scale is set by ‖μ‖ = 1.
        groups: a label per row. Each group gets its own μ, in sorted order or that of ordered
            categories, and they share the rest.
        weights: a frequency per row, or per group of batched ``Moments``.
        shrinkage: from 0 to 1, how far Σ is pulled toward isotropy.
        covariance_weight: λ between 0 and 1, to minimise the paper's (1 − λ)‖Δγ‖² + λ‖ΔΨ‖² instead.
        tolerance: stop when a step gains less than this fraction of the loss.
        max_iterations: the most steps from any one start.
        progress: whether to show a bar. By default, only on long work in a terminal or a notebook.
        process_group: a ``torch.distributed`` group. Each of its processes passes its own rows, and all get
            the fit to all the rows. Leave it out to fit in this process alone.

    Example:
        >>> moments = pn.ProjectedNormal(torch.tensor([0.6, 0.8]), scale=0.5).moments("exact")
        >>> pn.moment_match(moments, covariance="isotropic").params
        {'loc': tensor([0.6000, 0.8000]), 'scale': tensor(0.5000)}
    """
    processes = Processes(process_group)
    with processes.raise_on_all():
        if method not in ("exact", "taylor"):
            raise ValueError(f"method must be 'exact' or 'taylor', not {method!r}.")
        if isinstance(data, Moments) and processes.size > 1:
            raise ValueError(
                "With a process_group, data must be each process's rows, not Moments. Or merge each one's "
                "MomentAccumulator, and leave process_group out."
            )
    options = Options(
        family, covariance, B, c, shrinkage, tolerance, max_iterations, method, covariance_weight
    )
    with progress_bar("moment_match", progress, processes) as tick:
        if isinstance(data, Moments):
            target, dtype, columns, grouped = read_moments(data, groups, weights)
            model = read_options(options, Rows(target.moments.mean, dtype, columns))
            fit = Fit(estimate_from_moments(model, target, grouped, tick), None, columns)
        else:
            fit = _fit_rows(data, groups, weights, options, None, processes, tick)
    return _warn_of_cautions(fit)


def max_likelihood(
    data: Data,
    family: type[ProjectedNormalBase] = ProjectedNormal,
    *,
    init: Fit | ProjectedNormalBase | Mapping[str, Data] | None = None,
    axial: bool = False,
    covariance: str | int = "full",
    B: Data = None,
    c: float | None = None,
    groups: Data = None,
    weights: Data = None,
    shrinkage: float = 0.0,
    tolerance: float = 1e-10,
    max_iterations: int = 3000,
    progress: bool | None = None,
    process_group: ProcessGroup = ...,
) -> Fit:
    """Find the parameters under which the rows are most likely, in closed form where there is one.

        maximise Σ_i w_i log p(y_i),  less the penalty of any ``shrinkage``

    The search starts from an estimate by moments. Unless the rows are many and it ends close to that start,
    it also tries the structures nested in the one asked for, and goes on from any that does better.

    Args:
        data: rows, of shape ``(N, n)``.
        init: where to start instead: a ``Fit``, a distribution, or a dict like ``Fit.params``.
        axial: whether y and −y are one axis, so that it cannot matter which end was recorded. μ is then 0,
            which gives the angular central Gaussian, and each group has a Σ of its own.
        tolerance: stop when a step gains less than this in log-likelihood per row.

    The other arguments are those of ``moment_match``.

    Example:
        >>> y = pn.ProjectedNormal(torch.tensor([0.6, 0.8]), scale=0.5).sample((20_000,))
        >>> pn.max_likelihood(y, covariance="isotropic").params["scale"].round(decimals=1)
        tensor(0.5000)
    """
    processes = Processes(process_group)
    with processes.raise_on_all():
        if isinstance(data, Moments):
            raise ValueError("max_likelihood needs rows, but data is Moments. Use moment_match.")
    options = Options(family, covariance, B, c, shrinkage, tolerance, max_iterations, axial=axial)
    with progress_bar("max_likelihood", progress, processes) as tick:
        fit = _fit_rows(data, groups, weights, options, init, processes, tick)
    return _warn_of_cautions(fit)


def _fit_rows(
    data: Data,
    groups: Data,
    weights: Data,
    options: Options,
    init: Fit | ProjectedNormalBase | Mapping[str, Data] | None,
    processes: Processes,
    tick: Tick,
) -> Fit:
    """Read the rows, the options and any start, and run the estimator."""
    beside = groups
    if groups is None:
        beside = weights
    table = read_own_rows(processes, data, beside=beside)
    with processes.raise_on_all():
        model = read_options(options, table)
    if model.known_B is not None:  # It is compared as numbers, whatever held them.
        options = options._replace(B=model.known_B)
    processes.require_same(**options._asdict())
    sample = make_sample(table, read_own_labels(processes, groups, table), weights, processes)
    start = None
    with processes.raise_on_all():
        if isinstance(init, Fit):
            start = read_init(init.distribution, model, sample, init.columns, init.groups)
        elif init is not None:
            start = read_init(init, model, sample)
    if model.axial:
        return Fit(estimate_from_axes(model, sample, tick, start), sample, table.columns)
    return Fit(sample.run(lambda: estimate_from_rows(model, sample, tick, start)), sample, table.columns)


def _warn_of_cautions(fit: Fit) -> Fit:
    """Give the fit's cautions as one warning, and return the fit."""
    if fit.cautions:
        warnings.warn(" ".join(fit.cautions), FitWarning, stacklevel=3)
    return fit


@contextmanager
def progress_bar(name: str, progress: bool | None, processes: Processes | None = None) -> Iterator[Tick]:
    """Yield what advances a bar, on rank 0. Meanwhile gradients and inference mode are off."""
    processes = processes or Processes()
    with processes.raise_on_all():
        if progress not in (None, True, False):
            raise ValueError(f"progress must be None, True or False, not {progress!r}.")
    # With None, tqdm looks for a terminal or a notebook.
    if processes.rank:
        hidden = True
    elif progress is None:
        hidden = None
    else:
        hidden = not progress
    delay = _DELAY
    if progress:
        delay = 0
    bar = tqdm(desc=name, unit=" evaluations", disable=hidden, delay=delay, leave=bool(progress))
    with bar, torch.inference_mode(False), torch.no_grad():
        yield bar.update
