"""EM for components of any covariance structure, whose M step is the weighted ``max_likelihood``."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...distributions import parts_of
from ...fitting import Fit, FitWarning, coordinates_about, max_likelihood, refit
from ...maths import identity, outer, to_surface
from ...optimise import minimise, objective_of
from .collapse import collapsed, fewest_rows
from .isotropic import LONGEST, Weighted

# A row with less than this share in a component is left out of its M step.
_NEGLIGIBLE = 1e-12
# Steps in an M step, and in the joint descent between two of them; then the most rounds of both.
_M_STEPS = 30
_JOINT_STEPS = 60
_ROUNDS = 30
# A component is flat if one variance across its mean is this part of another. A fit's floor is below it.
_FLAT = 1e-8


class Components(NamedTuple):
    """Where one start ended."""

    fits: list[Fit]
    logits: Tensor
    log_likelihood: float
    sound: bool
    converged: bool


def joint_of(distributions: Sequence[Distribution], logits: Tensor, rows: Tensor) -> Tensor:
    """log p(y, component), of shape ``(rows, components)``."""
    return torch.stack([d.log_prob(rows) for d in distributions], -1) + logits.log_softmax(-1)


def from_shares(
    data: Weighted, shares: Tensor, covariance: str | int, dtype: torch.dtype, steps: int = _M_STEPS
) -> Components:
    """A rough fit to each column of shares. Raises a ``ValueError`` if one has too few rows."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        rows = data.rows.to(dtype)
        fits = [
            max_likelihood(rows, covariance=covariance, weights=weights, max_iterations=steps, progress=False)
            for weights in _weights(data, shares)
        ]
    return Components(fits, (data.weights @ shares).log(), -torch.inf, True, False)


def alternate(
    data: Weighted, start: Components, covariance: str | int, tolerance: float, rival: float
) -> Components:
    """Rounds of a joint descent, which is quick where components overlap, and an EM step.

    A start stops early if it collapses, or cannot catch its ``rival``.
    """
    fits, logits, score = start.fits, start.logits, -torch.inf
    fewest = fewest_rows(covariance, data.rows.shape[1])
    for _ in range(_ROUNDS):
        shares = _descend_jointly(data, fits, logits, tolerance)
        if not (data.counts @ shares).min() > fewest - 0.1 and len(fits) > 1:
            return Components(fits, logits, score, False, False)
        try:
            fits = [
                refit(fit, data.rows, weights=weights, max_iterations=10 * _M_STEPS)
                for fit, weights in zip(fits, _weights(data, shares), strict=True)
            ]
        except ValueError:  # The rows that a component keeps are tied, or do not span its dimensions.
            return Components(fits, logits, score, False, False)
        logits, exact = (
            (data.weights @ shares).log(),
            [at(origin) for origin, at in map(coordinates_about, fits)],
        )
        joint = joint_of(exact, logits, data.rows)
        before, score = score, float(data.weights @ joint.logsumexp(-1))
        sharpness = torch.stack([_sharpness(d, data.rows) for d in exact])
        sound = not collapsed(data.counts @ joint.softmax(-1), sharpness, fewest).any()
        if not sound or abs(score - before) < tolerance or score + _ROUNDS * abs(score - before) < rival:
            return Components(fits, logits, score, sound, abs(score - before) < tolerance)
    return Components(fits, logits, score, True, False)


def _weights(data: Weighted, shares: Tensor) -> Tensor:
    return (shares * (shares > _NEGLIGIBLE)).T * data.weights


def _descend_jointly(data: Weighted, fits: list[Fit], logits: Tensor, tolerance: float) -> Tensor:
    """Each row's shares after L-BFGS on the likelihood of the mixture, in the coordinates of the fits."""
    origins, charts = zip(*map(coordinates_about, fits), strict=True)
    sizes = [*map(len, origins), len(fits)]
    units = (data.weights.sum() * logits.softmax(-1)).rsqrt()

    def joint(x: Tensor) -> Tensor:
        *parts, shift = x.split(sizes)
        return joint_of([at(part) for at, part in zip(charts, parts, strict=True)], logits + shift, data.rows)

    objective = objective_of(lambda x: -data.weights @ joint(x).logsumexp(-1), torch.linalg.LinAlgError)
    stretch = torch.cat([*(unit.expand(size) for unit, size in zip(units, sizes, strict=False)), units])
    start = torch.cat([*origins, torch.zeros_like(logits)])
    end = minimise(objective, start, tolerance=tolerance / 10, max_iterations=_JOINT_STEPS, stretch=stretch)
    return joint(end.x).softmax(-1)


def _sharpness(distribution: Distribution, rows: Tensor) -> Tensor:
    """‖μ‖ over the least standard deviation of x across μ; or the limit, for a component that is flat."""
    loc, form, _, _ = parts_of(distribution)  # type: ignore[arg-type]
    direction = to_surface(loc + 1e-100, None)
    across = identity(len(loc), rows) - outer(direction, direction)
    variances = torch.linalg.eigvalsh(across @ form.dense() @ across)[1:]
    return (
        loc.norm() / variances[0].sqrt() if variances[0] > _FLAT * variances[-1] else loc.new_tensor(LONGEST)
    )
