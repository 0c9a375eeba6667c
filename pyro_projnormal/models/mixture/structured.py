"""Components of any covariance structure: EM whose M step is the weighted ``max_likelihood``.

That is too slow to search with, so it starts from what the search finds with quicker kinds of component.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...distributions import ProjectedNormalBase, parts_of
from ...fitting import Fit, FitWarning, coordinates_about, max_likelihood, read_structure, refit
from ...optimise import minimise, objective_of
from .em import EllipticalMixtures, IsotropicMixtures, WeightedRows, concentration_of
from .search import SwapSearch, collapsed, kmeans_starts

# How many optima of each kind serve as starts, and how many tries of k-means.
_OPTIMA = 3
_PARTITIONS = 6
# Elliptical components are searched for in at most this many principal axes, with this many rows for each.
_AXES = 8
_ROWS_PER_AXIS = 4
# A row with less than this share in a component is left out of its M step.
_NEGLIGIBLE = 1e-12
# Steps in an M step, and in the joint descent between two of them; then the most rounds of both.
_M_STEPS = 30
_JOINT_STEPS = 60
_ROUNDS = 30


class Components(NamedTuple):
    """Where one start ended. It is ``sound`` if no component has collapsed."""

    fits: list[Fit]
    logits: Tensor
    log_likelihood: float
    sound: bool
    converged: bool


def fewest_rows(covariance: str | int, n: int) -> int:
    """At least five, and three more than a component of this structure can fit exactly."""
    return max(5, read_structure(covariance, n).least_rows(n) + 3)


def log_joint(distributions: Sequence[Distribution], logits: Tensor, rows: Tensor) -> Tensor:
    """log p(y, component), of shape ``(components, rows)``."""
    return torch.stack([d.log_prob(rows) for d in distributions]) + logits.log_softmax(-1)[:, None]


def fit_structured(
    data: WeightedRows,
    search: SwapSearch[IsotropicMixtures],
    best: IsotropicMixtures,
    covariance: str | int,
    dtype: torch.dtype,
    generator: torch.Generator,
    tick: Callable[[], object],
) -> Components | None:
    """The best sound fit from the starts that follow an isotropic ``search``, which found ``best``."""
    sample = search.sample
    ends: list[Components] = []
    for responsibilities in _starts(search, best, generator, tick):
        tick()
        try:
            start = from_responsibilities(sample, responsibilities, covariance, dtype)
        except ValueError:  # A cluster has too few rows for this structure.
            continue
        rival = max((end.log_likelihood for end in ends if end.sound), default=-math.inf)
        ends.append(converge(sample, start, covariance, 100 * sample.tolerance, rival))
    for end in sorted(ends, key=lambda end: end.log_likelihood, reverse=True):
        if end.sound:
            finished = converge(data, end, covariance, 10 * data.tolerance)
            if finished.sound:
                return finished
    return None


def _starts(
    search: SwapSearch[IsotropicMixtures],
    best: IsotropicMixtures,
    generator: torch.Generator,
    tick: Callable[[], object],
) -> list[Tensor]:
    """Distinct responsibilities for the rows of the search, the most promising first."""
    sample = search.sample
    count = best.logits.numel()
    mixtures = [best, *(optimum.mixture for optimum in search.optima[:_OPTIMA])]
    starts = [mixture.log_joint(sample.rows)[0].softmax(0) for mixture in mixtures]
    axes = min(sample.rows.shape[1], _AXES, len(sample.rows) // (_ROWS_PER_AXIS * count))
    found = []
    if axes > 2 and count > 1:
        # Projected onto a subspace and normalised, a mixture of projected normals is still one.
        basis = torch.linalg.svd(sample.rows * sample.weights.sqrt()[:, None], full_matrices=False).Vh[:axes]
        rows = torch.nn.functional.normalize(sample.rows @ basis.T + 1e-100, dim=-1, eps=1e-300)
        elliptical = SwapSearch(
            EllipticalMixtures, sample._replace(rows=rows), count, generator, tick, gain=0.2
        )
        elliptical.run(starts)
        found = [optimum.mixture for optimum in elliptical.optima[:_OPTIMA] if optimum.sound]
        starts = [mixture.log_joint(rows)[0].softmax(0) for mixture in found] + starts
    if not found:  # Otherwise that search has already tried such starts, and far more cheaply.
        starts += kmeans_starts(sample, count, _PARTITIONS, generator).unbind()
    distinct: list[Tensor] = []
    for start in starts:
        # Two starts are the same if each component of one has nearly the same rows as one of the other.
        if all(torch.cdist(start, other, p=1).amin(1).sum() >= 0.02 * start.shape[1] for other in distinct):
            distinct.append(start)
    return distinct


def from_responsibilities(
    data: WeightedRows, responsibilities: Tensor, covariance: str | int, dtype: torch.dtype
) -> Components:
    """A rough fit of each component to its rows. Raises a ``ValueError`` if one has too few."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        rows = data.rows.to(dtype)
        fits = [
            max_likelihood(rows, covariance=covariance, weights=w, max_iterations=_M_STEPS, progress=False)
            for w in _weights(data, responsibilities)
        ]
    return Components(fits, (responsibilities @ data.weights).log(), -math.inf, True, False)


def converge(
    data: WeightedRows, start: Components, covariance: str | int, tolerance: float, rival: float = -math.inf
) -> Components:
    """Rounds of L-BFGS on the whole mixture, which is quick where components overlap, and an EM step.

    A start stops early if it collapses, or cannot reach the log-likelihood ``rival``.
    """
    fits = start.fits
    logits = start.logits
    score = -math.inf
    fewest = fewest_rows(covariance, data.rows.shape[1])
    for _ in range(_ROUNDS):
        distributions, logits = _descend_jointly(data, fits, logits, tolerance)
        if _any_collapsed(data, distributions, logits, fewest):
            return Components(fits, logits, score, False, False)
        responsibilities = log_joint(distributions, logits, data.rows).softmax(0)
        try:
            fits = [
                refit(fit, data.rows, weights=weights, max_iterations=10 * _M_STEPS)
                for fit, weights in zip(fits, _weights(data, responsibilities), strict=True)
            ]
        except ValueError:  # The rows that a component keeps are tied, or do not span its dimensions.
            return Components(fits, logits, score, False, False)
        logits = (responsibilities @ data.weights).log()
        distributions = [at(origin) for origin, at in map(coordinates_about, fits)]
        before = score
        score = float(log_joint(distributions, logits, data.rows).logsumexp(0) @ data.weights)
        sound = not _any_collapsed(data, distributions, logits, fewest)
        change = abs(score - before)
        if not sound or change < tolerance or score + _ROUNDS * change < rival:
            return Components(fits, logits, score, sound, change < tolerance)
    return Components(fits, logits, score, True, False)


def _weights(data: WeightedRows, responsibilities: Tensor) -> Tensor:
    """The weight of each row in each component's M step."""
    return responsibilities * (responsibilities > _NEGLIGIBLE) * data.weights


def _descend_jointly(
    data: WeightedRows, fits: list[Fit], logits: Tensor, tolerance: float
) -> tuple[list[ProjectedNormalBase], Tensor]:
    """The components and logits after L-BFGS on the mixture's likelihood, in the coordinates of the fits."""
    origins, charts = zip(*map(coordinates_about, fits), strict=True)
    sizes = [*map(len, origins), len(fits)]
    units = (data.weights.sum() * logits.softmax(-1)).rsqrt()

    def mixture_at(x: Tensor) -> tuple[list[ProjectedNormalBase], Tensor]:
        """The components and the logits that a flat vector stands for."""
        *parts, shift = x.split(sizes)
        return [at(part) for at, part in zip(charts, parts, strict=True)], logits + shift

    def loss(x: Tensor) -> Tensor:
        """The negative log-likelihood of the mixture."""
        return -log_joint(*mixture_at(x), data.rows).logsumexp(0) @ data.weights

    objective = objective_of(loss, torch.linalg.LinAlgError)
    scaling = torch.cat([*(unit.expand(size) for unit, size in zip(units, sizes, strict=False)), units])
    start = torch.cat([*origins, torch.zeros_like(logits)])
    end = minimise(
        objective, start, tolerance=tolerance / 10, max_iterations=_JOINT_STEPS, preconditioner=scaling
    )
    return mixture_at(end.x)


def _any_collapsed(
    data: WeightedRows, distributions: list[ProjectedNormalBase], logits: Tensor, fewest: int
) -> bool:
    """Whether a component has ``collapsed``, or its Σ has put a spike on tied rows while μ stays short.

    A spike holds a tenth of a component's rows in one point, five standard deviations from any other.
    """
    n = data.rows.shape[1]
    joint = log_joint(distributions, logits, data.rows)
    counts = joint.softmax(0) * data.counts
    concentration = [concentration_of(loc, form.dense()) for loc, form, *_ in map(parts_of, distributions)]
    heights, peaks = (joint - logits.log_softmax(-1)[:, None]).max(1)
    sd = (-heights / (n - 1)).exp() / math.sqrt(math.tau)  # Of a Gaussian whose peak is as high.
    distances = torch.cdist(data.rows[peaks], data.rows, compute_mode="donot_use_mm_for_euclid_dist")
    isolated = distances.topk(2, largest=False).values[:, 1] > 5 * math.sqrt(n - 1) * sd
    spikes = isolated & (counts.gather(1, peaks[:, None])[:, 0] > 0.1 * counts.sum(1))
    return bool((spikes | collapsed(counts.sum(1), torch.stack(concentration), fewest)).any())
