"""Fitting a mixture of projected normals."""

import itertools
import math
import numbers
import warnings
from collections.abc import Callable, Iterable

import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import Data, grid_step, read_rows, read_weights, require_count, warn_caller
from ...distributions import constraints, parts_of
from ...fitting import FittedRows, max_likelihood, progress_bar
from ...maths import to_surface
from ...results import FitWarning
from .em import IsotropicMixtures, WeightedRows, concentration_of
from .result import MixtureFit, Solution
from .search import Optimum, SwapSearch, refit_from
from .structured import Components, converge, fewest_rows, fit_structured, from_responsibilities

# The most numbers of components that one call compares.
_MOST_CANDIDATES = 1000


def fit_mixture(
    data: Data,
    components: int | Iterable[int],
    *,
    covariance: str | int = "isotropic",
    weights: Data = None,
    seed: int = 0,
    progress: bool | None = None,
) -> MixtureFit:
    """Fit a mixture of ``ProjectedNormal`` by maximum likelihood: EM from k-means, then random swaps.

        maximise Σ_i w_i log Σ_k π_k p(y_i; μ_k, Σ_k)

    A start in which a component collapses onto a few rows is set aside, whatever its likelihood.

    Args:
        data: unit vectors, of shape ``(N, n)``.
        components: how many; or several numbers, such as ``range(1, 6)``, among which BIC chooses.
        covariance: the structure of each component's own Σ, as in ``max_likelihood``.
        weights: a frequency per row. Fractions that sum to no more than the number of rows are taken as
            relative weights, and AIC and BIC then use their effective sample size, (Σw)² / Σw².
        seed: for the starts. The caller's random state is left alone.
        progress: whether to show a bar. By default, only on long work in a terminal or a notebook.

    Raises:
        ValueError: if every start collapses, at every number of components.

    Example:
        >>> y = pn.angles.from_angle([340, 350, 355, 0, 5, 10, 20, 165, 170, 180, 185, 190], unit="deg")
        >>> pn.fit_mixture(y, range(1, 3)).proportions
        tensor([0.5833, 0.4167])
    """
    counts = _read_counts(components)
    seed = require_count("seed", seed, 0)
    solutions: dict[int, Solution | None] = {}
    tied = {}
    with torch.inference_mode(False), torch.no_grad(), progress_bar("fit_mixture", progress) as tick:
        fitted, dtype = _read_data(data, weights, covariance)
        scale = min(float(fitted.weights.mean()), 1.0)  # Weights that are shares still count a row as a row.
        sample = _distinct_rows(fitted.rows, fitted.weights / scale)
        for count in counts:
            solution, tied[count] = _solve(sample, count, covariance, dtype, seed, tick)
            if solution is not None:
                solution = solution._replace(log_likelihood=solution.log_likelihood * scale)
            solutions[count] = solution

    rows = fitted.rows
    found = {count: solution for count, solution in solutions.items() if solution is not None}
    if not found:
        raise ValueError(
            f"With {' or '.join(map(str, counts))} component(s), every start collapsed: a component closed "
            f"in on tied rows, or on fewer than {fewest_rows(covariance, rows.shape[1])} of the {len(rows)}. "
            "Use fewer components or a simpler covariance, or jitter rounded data."
        )
    total = float(fitted.weights.sum())
    size, size_notes = _sample_size(fitted.weights)
    scores = {count: solution.criteria(total, size)[1] for count, solution in found.items()}
    bics = {count: scores.get(count) for count in counts}
    best = found[min(scores, key=lambda count: scores[count])]

    step = None
    if rows.shape[1] == 2:
        step = grid_step(torch.atan2(rows[:, 1], rows[:, 0]), math.tau)
    best.cautions.extend(_tie_cautions(sample, step, best, bics, tied))
    best.cautions.extend(_rounding_cautions(step, best))
    # The sample size is worth a warning only where BIC has made a choice with it.
    if len(counts) > 1:
        best.cautions.extend(size_notes)
    if best.cautions:
        warn_caller(" ".join(best.cautions), FitWarning)
    if len(counts) == 1:
        best.cautions.extend(size_notes)
    return MixtureFit(best, covariance, fitted, bics, size)


def _read_data(data: Data, weights: Data, covariance: str | int) -> tuple[FittedRows, torch.dtype]:
    """The rows of positive weight, as checked unit vectors in float64, and the dtype for the results."""
    table = read_rows(data, beside=weights, distinct=True)
    rows = table.values
    if weights is None:
        frequencies = torch.ones_like(rows[:, 0])
    else:
        frequencies = read_weights(weights, table).to(rows)
    kept = frequencies > 0
    if not kept.any():
        raise ValueError("weights are all 0. Give some rows a positive weight.")
    if kept.all():
        constraints.sphere.require(rows, "data")
    else:
        # A unit vector stands in for each row of weight 0, so that an error gives the user's row number.
        constraints.sphere.require(torch.where(kept[:, None], rows, rows.shape[1] ** -0.5), "data")
        rows = rows[kept]
        frequencies = frequencies[kept]
    rows.div_(rows.norm(dim=-1, keepdim=True))
    if not isinstance(covariance, str) or covariance != "isotropic":
        # This refuses an unknown structure, and rows that no component could fit, in the usual words.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            max_likelihood(rows.to(table.dtype), covariance=covariance, max_iterations=0, progress=False)
    one_group = torch.zeros_like(frequencies, dtype=torch.long)
    return FittedRows(rows, frequencies, one_group, table.columns), table.dtype


def _read_counts(components: object) -> list[int]:
    """The distinct numbers of components to try, in increasing order."""
    if hasattr(components, "tolist"):
        listed = components.tolist()
    else:
        listed = components
    if not isinstance(listed, Iterable):
        listed = [listed]
    counts: list[Data] = list(itertools.islice(listed, _MOST_CANDIDATES + 1))
    if len(counts) > _MOST_CANDIDATES:
        raise ValueError(f"components may list at most {_MOST_CANDIDATES} numbers. Try range(1, 6) first.")
    if not counts or not all(
        isinstance(k, numbers.Integral) and k is not True and int(k) > 0 for k in counts
    ):
        raise ValueError(
            f"components must be a positive integer, or several as in range(1, 6), not {components!r}."
        )
    return sorted({int(count) for count in counts})


def _sample_size(weights: Tensor) -> tuple[float, list[str]]:
    """The N of AIC and BIC, and a sentence on it if the weights are not counts."""
    total = float(weights.sum())
    if ((weights - weights.round()).abs() <= 1e-6 * weights).all():
        return total, []
    size = total
    if total <= len(weights) * (1 + 1e-6):  # Counts would be at least 1 each. This is Kish's formula.
        size = 1 / float((weights / total).square().sum())
    return size, [
        f"The weights are not whole numbers, and AIC and BIC take them to be worth {size:.4g} observations. "
        "If there were more or fewer, pass counts."
    ]


def _distinct_rows(rows: Tensor, weights: Tensor) -> WeightedRows:
    """Each distinct row once, so that rounded data cost no more than their table of frequencies."""
    # Sorting one number for each row is far quicker than sorting the rows.
    irrational = torch.arange(2, rows.shape[1] + 2, dtype=rows.dtype, device=rows.device).log()
    keys, index = (rows @ irrational).unique(return_inverse=True)
    if len(keys) < len(rows):
        distinct = rows.new_empty(len(keys), rows.shape[1]).index_copy_(0, index, rows)
        if (distinct[index] - rows).abs().max() < 1e-12:
            rows = distinct
            weights = torch.zeros_like(keys).index_add_(0, index, weights)
    return WeightedRows(rows, weights, weights)


def _tie_cautions(
    data: WeightedRows,
    step: float | None,
    best: Solution,
    bics: dict[int, float | None],
    tied: dict[int, float],
) -> list[str]:
    """A caution if identical rows hide a cluster from the chosen mixture, or ruled out the next larger one.

    The second counts only if the ties exceed, by three standard errors, what rounding to ``step`` radians
    would make of the chosen mixture.
    """
    chosen = len(best.proportions)
    larger = min((count for count in bics if count > chosen), default=chosen)
    if tied[chosen] > 0.5 / chosen:
        share = tied[chosen]
    elif bics[larger] is None and tied[larger] > 0.5 / larger:
        share = tied[larger]
        peak = best.distribution().log_prob(data.rows.to(best.proportions)).max()
        expected = (step or 0.0) * math.exp(peak)
        if not share > expected + 3 * math.sqrt(expected / data.counts.sum()):
            return []
    else:
        return []
    return [
        f"{share:.0%} of the rows are identical, and no component can describe them, so the fit may miss "
        "that cluster. Fit without them, or jitter rounded data."
    ]


def _rounding_cautions(step: float | None, solution: Solution) -> list[str]:
    """A caution if a component is narrower than the grid that the angles were rounded to.

    The likelihood treats angles as exact, and so favours such a component.
    """
    if step is None:
        return []
    loc, form, _, _ = parts_of(solution.distribution().component_distribution).widened()
    if concentration_of(loc, form.dense()).max() * step < 1:
        return []
    return [
        f"The angles are rounded to 1/{math.tau / step:.4g} of a turn, which is more than the spread of a "
        "component. Its concentration is then unreliable, and BIC may choose too many components."
    ]


def _solve(
    data: WeightedRows,
    count: int,
    covariance: str | int,
    dtype: torch.dtype,
    seed: int,
    tick: Callable[[], object],
) -> tuple[Solution | None, float]:
    """The best mixture of ``count`` components, or None if every start collapses.

    It also returns the largest share of the rows that are identical and drew a component onto them.
    """
    needed = count * fewest_rows(covariance, data.rows.shape[1])
    if count > 1 and (needed > round(float(data.counts.sum())) or count > len(data.rows)):
        return None, 0.0
    generator = torch.Generator().manual_seed(seed)
    search = SwapSearch(IsotropicMixtures, data, count, generator, tick)
    optimum = search.run()
    if covariance == "isotropic":
        solution = _isotropic_solution(optimum, dtype)
    else:
        end = fit_structured(data, search, optimum.mixture, covariance, dtype, generator, tick)
        solution = _structured_solution(end, dtype)
    if solution is not None:
        solution = solution._replace(set_aside=search.any_collapsed)
    return solution, search.tied


def _isotropic_solution(optimum: Optimum[IsotropicMixtures], dtype: torch.dtype) -> Solution | None:
    """An optimum of isotropic components as a ``Solution``, or None if one has collapsed."""
    if not optimum.sound:
        return None
    loc = optimum.mixture.loc[0]
    logits = optimum.mixture.logits[0]
    each = [{"loc": to_surface(one, None), "scale": 1 / one.norm()} for one in loc]
    return _solution(each, logits, loc.numel(), optimum, dtype)


def _structured_solution(end: Components | None, dtype: torch.dtype) -> Solution | None:
    """An optimum of structured components as a ``Solution``, or None if one has collapsed."""
    if end is None or not end.sound:
        return None
    parameters = sum(fit.num_parameters for fit in end.fits)
    solution = _solution([fit.params for fit in end.fits], end.logits, parameters, end, dtype)
    order = end.logits.argsort(descending=True, stable=True).tolist()
    singular = [position for position, k in enumerate(order) if end.fits[k].edges]
    if singular:
        solution.cautions.append(
            f"The components {singular} have a singular covariance, as is common for concentrated rows. "
            "For a fit clear of that edge, use covariance='esag' or 'isotropic'."
        )
    return solution


def _solution(
    each: list[dict[str, Tensor]],
    logits: Tensor,
    parameters: int,
    end: Optimum | Components,
    dtype: torch.dtype,
) -> Solution:
    """Stack the arguments of ``each`` component, the largest first. They have ``parameters`` in all."""
    order = logits.argsort(descending=True, stable=True)
    params = {
        name: torch.stack([torch.atleast_1d(one[name]) for one in each])[order].to(dtype) for name in each[0]
    }
    proportions = logits.softmax(-1)[order].to(dtype)
    cautions = []
    if not end.converged:
        cautions.append("The mixture did not converge. Use fewer components, or a simpler covariance.")
    return Solution(
        params, proportions, end.log_likelihood, parameters + len(each) - 1, end.converged, cautions
    )


def mixture_refitter(mixture: MixtureFit) -> Callable[[Tensor], dist.MixtureSameFamily]:
    """A function that fits other unit vectors, from ``mixture``. A collapse raises a ``ValueError``."""
    covariance = mixture.covariance
    rows = mixture.fitted.rows
    dtype = mixture.proportions.dtype
    if covariance == "isotropic":
        loc = mixture.params["loc"].to(rows) / mixture.params["scale"]
        isotropic = IsotropicMixtures(loc[None], mixture.proportions.to(rows).log()[None])
    else:
        fitted = _distinct_rows(rows, mixture.fitted.weights)
        start = from_responsibilities(
            fitted, mixture.predict_proba(fitted.rows).T.to(rows), covariance, dtype
        )

    def refit_to(rows: Tensor) -> dist.MixtureSameFamily:
        """The mixture that is fitted to these unit vectors."""
        data = _distinct_rows(rows, torch.ones_like(rows[:, 0]))
        if covariance == "isotropic":
            solution = _isotropic_solution(refit_from(data, isotropic), dtype)
        else:
            solution = _structured_solution(converge(data, start, covariance, 0.05), dtype)
        if solution is None:
            raise ValueError("a component collapsed")
        return solution.distribution()

    return refit_to
