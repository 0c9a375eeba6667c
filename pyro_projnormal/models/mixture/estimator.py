"""Fitting a mixture of projected normals."""

import numbers
from collections.abc import Callable, Iterable

import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import Data, read_rows, read_weights, require_count, warn_caller
from ...distributions import ProjectedNormal, constraints
from ...fitting import FittedRows, FitWarning, clusters, progress_bar
from ...maths import to_surface
from .collapse import fewest_rows
from .isotropic import Blend, Weighted, joint_log_density
from .result import MixtureFit, Solution, stack_components
from .search import IsotropicSearch, Optimum, step_and_finish, tolerance_for
from .structured import Components, alternate, from_shares

# Other structures start from this many of the best isotropic optima, and from up to this many partitions.
_OPTIMA = 4
_PARTITIONS = 6


def fit_mixture(
    data: Data,
    components: int | Iterable[int],
    *,
    covariance: str | int = "isotropic",
    weights: Data = None,
    seed: int = 0,
    progress: bool | None = None,
) -> MixtureFit:
    """Fit a mixture of ``ProjectedNormal`` by maximum likelihood: EM from many starts, the first by k-means.

        maximise Σ_i w_i log Σ_k π_k p(y_i; μ_k, Σ_k)

    A start in which a component collapses onto a few rows is set aside, whatever its likelihood.

    Args:
        data: unit vectors, of shape ``(N, n)``.
        components: how many; or several numbers, such as ``range(1, 6)``, among which BIC chooses.
        covariance: the structure of each component's own Σ, as in ``max_likelihood``.
        weights: a frequency per row.
        seed: for the starts. The caller's random state is left alone.
        progress: whether to show a bar. By default, only on long work in a terminal or a notebook.

    Raises:
        ValueError: if every start collapses, at every number of components.

    Example:
        >>> y = pn.angles.from_angle([340, 350, 355, 0, 5, 10, 20, 165, 170, 180, 185, 190], unit="deg")
        >>> pn.fit_mixture(y, range(1, 3)).proportions
        tensor([0.5833, 0.4167])
    """
    counts, seed = _read_counts(components), require_count("seed", seed, 0)
    with torch.inference_mode(False), torch.no_grad(), progress_bar("fit_mixture", progress) as tick:
        table = read_rows(data, beside=weights, distinct=True)
        frequencies = torch.ones_like(table.values[:, 0]) if weights is None else read_weights(weights, table)
        rows, frequencies = table.values, frequencies.to(table.values)
        if not (kept := frequencies > 0).any():
            raise ValueError("weights are all 0. Give some rows a positive weight.")
        constraints.sphere.require(
            rows if kept.all() else torch.where(kept[:, None], rows, rows.shape[1] ** -0.5), "data"
        )
        if not kept.all():
            rows, frequencies = rows[kept], frequencies[kept]
        sample = _weighted(rows.div_(rows.norm(dim=-1, keepdim=True)), frequencies)
        if not isinstance(covariance, str) or covariance != "isotropic":
            # This refuses an unknown structure, and rows that no component could fit, in the usual words.
            from_shares(sample, torch.ones_like(rows[:, :1]), covariance, table.dtype, steps=0)
        solutions = {count: _solve(sample, count, covariance, table.dtype, seed, tick) for count in counts}
    total = float(frequencies.sum())
    found = [solution for solution in solutions.values() if solution is not None]
    if not found:
        raise ValueError(
            f"With {' or '.join(map(str, counts))} component(s), every start collapsed: a component closed "
            f"in on tied rows, or on fewer than {fewest_rows(covariance, rows.shape[1])} of the {len(rows)}. "
            "Use fewer components or a simpler covariance, or jitter rounded data."
        )
    best = min(found, key=lambda solution: solution.bic(total))
    if best.cautions:
        warn_caller(" ".join(best.cautions), FitWarning)
    bics = {count: solution and solution.bic(total) for count, solution in solutions.items()}
    fitted = FittedRows(
        sample.rows, frequencies, torch.zeros_like(frequencies, dtype=torch.long), table.columns
    )
    return MixtureFit(best, covariance, fitted, bics)


def _read_counts(components: object) -> list[int]:
    listed = components.tolist() if hasattr(components, "tolist") else components
    counts: list[Data] = list(listed) if isinstance(listed, Iterable) else [listed]
    if not counts or not all(
        isinstance(k, numbers.Integral) and k is not True and int(k) > 0 for k in counts
    ):
        raise ValueError(
            f"components must be a positive integer, or several as in range(1, 6), not {components!r}."
        )
    return sorted({int(count) for count in counts})


def _weighted(rows: Tensor, weights: Tensor) -> Weighted:
    """Weights that average less than 1, as shares do, still count a row as a row."""
    return Weighted(rows, weights, weights / weights.mean().clamp(max=1))


def _solve(
    data: Weighted,
    count: int,
    covariance: str | int,
    dtype: torch.dtype,
    seed: int,
    tick: Callable[[], object],
) -> Solution | None:
    if count > 1 and (
        count * fewest_rows(covariance, data.rows.shape[1]) > round(float(data.counts.sum()))
        or count > len(data.rows)
    ):
        return None
    generator = torch.Generator().manual_seed(seed)
    search = IsotropicSearch(data, count, generator, tick)
    optimum = search.run()
    if covariance == "isotropic":
        solution = _isotropic_solution(optimum, dtype)
    else:
        solution = _search_structure(data, search, optimum, covariance, dtype, generator, tick)
    if solution is not None and search.tied > 0.5 / count:
        solution.cautions.append(
            f"{search.tied:.0%} of the rows are identical, and no component can describe them, so the fit "
            "may miss that cluster. Fit without them, or jitter rounded data."
        )
    return solution and solution._replace(set_aside=search.set_aside)


def _search_structure(
    data: Weighted,
    search: IsotropicSearch,
    optimum: Optimum,
    covariance: str | int,
    dtype: torch.dtype,
    generator: torch.Generator,
    tick: Callable[[], object],
) -> Solution | None:
    sample, count = search.sample, optimum.blend.logits.numel()
    starts = [
        joint_log_density(sample.rows, one.blend).softmax(-1) for one in [optimum, *search.found][:_OPTIMA]
    ]
    for _ in range(_PARTITIONS if count > 1 else 0):
        labels = clusters(sample.rows, count, weights=sample.weights, generator=generator)
        starts.append(torch.nn.functional.one_hot(labels, count).to(sample.rows))
    ends: list[Components] = []
    for i, shares in enumerate(starts):
        # Two starts are the same if each component of one has nearly the same rows as one of the other.
        if any(
            torch.cdist(shares.T, other.T, p=1).amin(1).sum() < 0.02 * len(shares) for other in starts[:i]
        ):
            continue
        tick()
        try:
            start = from_shares(sample, shares, covariance, dtype)
        except ValueError:  # A cluster has too few rows for this structure.
            continue
        rival = max((end.log_likelihood for end in ends if end.sound), default=-torch.inf)
        ends.append(alternate(sample, start, covariance, 100 * tolerance_for(sample), rival))
    for end in sorted(ends, key=lambda end: end.log_likelihood, reverse=True):
        if (
            end.sound
            and (end := alternate(data, end, covariance, 10 * tolerance_for(data), -torch.inf)).sound
        ):
            return _structured_solution(end, dtype)
    return None


def _unconverged(converged: bool) -> list[str]:
    return (
        [] if converged else ["The mixture did not converge. Use fewer components, or a simpler covariance."]
    )


def _isotropic_solution(optimum: Optimum, dtype: torch.dtype) -> Solution | None:
    if not optimum.sound:
        return None
    loc, logits = optimum.blend.loc[0], optimum.blend.logits[0]
    each = [{"loc": to_surface(one, None), "scale": 1 / one.norm()} for one in loc]
    count = loc.numel() + len(loc) - 1
    ending = optimum.converged, _unconverged(optimum.converged)
    return Solution(*stack_components(each, logits, dtype), optimum.log_likelihood, count, *ending)


def _structured_solution(end: Components, dtype: torch.dtype) -> Solution:
    cautions = _unconverged(end.converged)
    order = end.logits.argsort(descending=True, stable=True).tolist()
    if singular := [place for place, k in enumerate(order) if end.fits[k].edges]:
        cautions.append(
            f"The components {singular} have a singular covariance, as is common for concentrated rows. "
            "For a fit clear of that edge, use covariance='esag' or 'isotropic'."
        )
    count = sum(fit.num_parameters + 1 for fit in end.fits) - 1
    stacked = stack_components([fit.params for fit in end.fits], end.logits, dtype)
    return Solution(*stacked, end.log_likelihood, count, end.converged, cautions)


def mixture_refitter(mixture: MixtureFit) -> Callable[[Tensor], dist.MixtureSameFamily]:
    """A function that fits other unit vectors, from ``mixture``. A collapse raises a ``ValueError``."""
    covariance, rows, dtype = mixture.covariance, mixture.fitted.rows, mixture.proportions.dtype
    if covariance == "isotropic":
        loc = mixture.params["loc"].to(rows) / mixture.params["scale"]
        blend = Blend(loc[None], mixture.proportions.to(rows).log()[None])
    else:
        shares = mixture.predict_proba(rows).to(rows)
        start = from_shares(_weighted(rows, mixture.fitted.weights), shares, covariance, dtype)

    def refit_to(rows: Tensor) -> dist.MixtureSameFamily:
        data = _weighted(rows, torch.ones_like(rows[:, 0]))
        if covariance == "isotropic":
            solution = _isotropic_solution(step_and_finish(data, blend), rows.dtype)
        else:
            end = alternate(data, start, covariance, 0.05, -torch.inf)
            solution = _structured_solution(end, rows.dtype) if end.sound else None
        if solution is None:
            raise ValueError("a component collapsed")
        arguments: dict[str, Data] = solution.params
        return dist.MixtureSameFamily(dist.Categorical(solution.proportions), ProjectedNormal(**arguments))

    return refit_to
