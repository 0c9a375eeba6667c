"""How far rows lie from a distribution: by its cdf on a curve, and by its draws elsewhere."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...maths import dot, identity
from .law import Law

# The model is represented by this many draws for each row, which adds a quarter to a statistic's variance;
# but by at least this many, and by no more than this many numbers unless there are more rows.
_DRAWS_PER_ROW = 4
_FEWEST_DRAWS = 1000
_MOST_NUMBERS = 2**22
# The quantiles that are kept for a picture.
_LEVELS = 200
# The cdf cannot tell tail probabilities apart below this.
_ROUNDING = 1e-12
# A log density that varies by less than this is flat, and the rows' ranks would be ties or rounding error.
# Noise of this size then breaks the ties at random.
_FLAT = 1e-9

_FEATURES = (
    "the log density",
    "the direction in which the means differ",
    "the direction of most excess variance",
    "the direction of most missing variance",
    "the direction of most skewness",
    "the direction of lightest tails",
    "the direction of heaviest tails",
)


class Discrepancy(NamedTuple):
    """How badly one set of rows fits.

    Attributes:
        statistics: positive numbers that are large for a poor fit.
        quantiles: for each feature, the sorted model cdf at the rows.
        features: their names.
        worst: the feature that departs most. If None, the first statistics are those of the features.
    """

    statistics: Tensor
    quantiles: Tensor
    features: tuple[str, ...]
    worst: int | None = None


def kept_ranks(count: int) -> Tensor:
    """The ranks, among ``count`` rows, of the quantiles that are kept."""
    return torch.linspace(0, count - 1, min(count, _LEVELS), dtype=torch.float64, device="cpu").round().long()


def against_cdf(law: Law, rows: Tensor, axial: bool = False) -> Discrepancy:
    """Watson's U² for u = F(angle), and Anderson and Darling's A² for |2u − 1|, which stresses the tails.

    The circle is cut opposite loc. That lines up rows that have laws of their own, and puts the tails at the
    two ends. For axes, u runs from 0 to 1 in each half turn.
    """
    return against_unit_interval(law.cdf(rows), axial)


def against_unit_interval(u: Tensor, axial: bool) -> Discrepancy:
    """The statistics of ``against_cdf``, from the cdf at each row."""
    count = len(u)
    if axial:
        u = (2 * u).remainder(1)
    u = u.sort().values
    gaps = u - (torch.arange(count, dtype=u.dtype, device=u.device) + 0.5) / count
    watson = (gaps - gaps.mean()).square().sum() + 1 / (12 * count)
    folded = (2 * u - 1).abs().sort().values.clamp(_ROUNDING, 1 - _ROUNDING)
    statistics = torch.stack([watson, _anderson_darling(folded)])
    return Discrepancy(statistics, u[None, kept_ranks(count)], ("the angle",))


def _anderson_darling(u: Tensor) -> Tensor:
    """A², for sorted values along the last dimension."""
    count = u.shape[-1]
    odd_numbers = 2 * torch.arange(count, dtype=u.dtype, device=u.device) + 1
    return -count - (u.log() + (1 - u).flip(-1).log()) @ odd_numbers / count


def against_draws(law: Law, rows: Tensor) -> Discrepancy:
    """Anderson and Darling's A² for each feature, and the squared error of the whitened covariance.

    The rows choose the directions. That inflates the statistics, and does so as much in the bootstrap.
    """
    count, n = rows.shape
    wanted = max(min(_DRAWS_PER_ROW * count, _MOST_NUMBERS // n), _FEWEST_DRAWS, count, 10 * n)
    draws = law.sample(wanted)
    scores, offsets = _residuals(law, rows)
    model_scores, model_offsets = _residuals(law, draws)
    draws = draws.reshape(-1, n)
    if model_scores.std() < _FLAT:
        scores = scores + _FLAT * torch.randn_like(scores)
        model_scores = model_scores + _FLAT * torch.randn_like(model_scores)

    values, basis = torch.linalg.eigh(model_offsets.T.cov())
    whitening = basis * values.clamp(min=1e-14 * float(values[-1])).rsqrt()
    centre = model_offsets.mean(0)
    z = (offsets - centre) @ whitening
    model_z = (model_offsets - centre) @ whitening
    second = z.T @ z / count
    directions = _telling_directions(z, model_z, second)
    # The means are compared before a component's own is taken off, so that wrong proportions show.
    shift = torch.linalg.pinv(draws.T.cov(), hermitian=True) @ (rows.mean(0) - draws.mean(0))[:, None]
    seen = torch.cat([scores[:, None], rows @ shift, z @ directions], 1).T.sort().values
    expected = torch.cat([model_scores[:, None], draws @ shift, model_z @ directions], 1).T.sort().values

    u = (torch.searchsorted(expected.contiguous(), seen.contiguous()) + 0.5).to(rows) / (len(draws) + 1)
    excess = (second - identity(n, second)).square().sum() * count
    statistics = torch.cat([_anderson_darling(u), excess[None]])
    if seen.isnan().any() or expected.isnan().any():  # Sorting would hide these in a finite statistic.
        statistics = torch.full_like(statistics, torch.nan)
    return Discrepancy(statistics, u[:, kept_ranks(count)], _FEATURES)


def _telling_directions(z: Tensor, model_z: Tensor, second: Tensor) -> Tensor:
    """As columns, the directions in which whitened rows depart most in their second to fourth moments."""
    squares = dot(z, z)[:, None]
    model_squares = dot(model_z, model_z)[:, None]
    skew = (z * squares).mean(0) - (model_z * model_squares).mean(0)
    fourth = z.T @ (z * squares) / len(z) - model_z.T @ (model_z * model_squares) / len(model_z)
    by_variance = torch.linalg.eigh(second).eigenvectors
    by_tails = torch.linalg.eigh(fourth - (z.shape[1] + 4) * second).eigenvectors
    return torch.stack([by_variance[:, -1], by_variance[:, 0], skew, by_tails[:, 0], by_tails[:, -1]], 1)


def _residuals(law: Law, y: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's log density, and its offset from the centre of its likeliest component."""
    joint = law.log_joint(y)
    likeliest = torch.nn.functional.one_hot(joint.argmax(-1), joint.shape[-1]).to(y)
    centres = torch.einsum("...k,...kn->...n", likeliest, law.centres())
    return joint.logsumexp(-1).flatten(), (y - centres).reshape(-1, y.shape[-1])
