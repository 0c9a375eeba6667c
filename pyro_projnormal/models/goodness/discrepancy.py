"""How far rows lie from a distribution: by its cdf on a curve, and by its draws elsewhere."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...maths import dot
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

FEATURES = (
    "the log density",
    "the direction in which the means differ",
    "the direction of most excess variance",
    "the direction of most missing variance",
    "the direction of most skewness",
    "the direction of lightest tails",
    "the direction of heaviest tails",
)


class Discrepancy(NamedTuple):
    """Statistics that are large for a poor fit, and the sorted model cdf of each feature at the rows."""

    statistics: Tensor
    quantiles: Tensor


def kept_ranks(count: int) -> Tensor:
    """The ranks, among ``count`` rows, of the quantiles that are kept."""
    return torch.linspace(0, count - 1, min(count, _LEVELS), dtype=torch.float64).round().long()


def against_cdf(law: Law, rows: Tensor) -> Discrepancy:
    """Watson's U² for u = F(angle), and Anderson and Darling's A² for |2u − 1|, which stresses the tails.

    The circle is cut opposite loc. That lines up rows that have laws of their own, and puts the tails at the
    two ends.
    """
    u, count = law.cdf(rows).sort().values, len(rows)
    gaps = u - (torch.arange(count).to(u) + 0.5) / count
    watson = (gaps - gaps.mean()).square().sum() + 1 / (12 * count)
    folded = (2 * u - 1).abs().sort().values.clamp(_ROUNDING, 1 - _ROUNDING)
    return Discrepancy(torch.stack([watson, _anderson_darling(folded)]), u[None, kept_ranks(count)])


def _anderson_darling(u: Tensor) -> Tensor:
    """A², for sorted values along the last dimension."""
    count = u.shape[-1]
    return -count - (u.log() + (1 - u).flip(-1).log()) @ (2 * torch.arange(count).to(u) + 1) / count


def against_draws(law: Law, rows: Tensor) -> Discrepancy:
    """Anderson and Darling's A² for each of ``FEATURES``, and the squared error of the whitened covariance.

    The rows choose the directions. That inflates the statistics, and does so as much in the bootstrap.
    """
    count, n = rows.shape
    wanted = max(min(_DRAWS_PER_ROW * count, _MOST_NUMBERS // n), _FEWEST_DRAWS, count, 10 * n)
    draws = law.sample(wanted)
    (scores, offsets), (model_scores, model_offsets) = (_residuals(law, y) for y in (rows, draws))
    draws = draws.reshape(-1, n)

    values, basis = torch.linalg.eigh(model_offsets.T.cov())
    root, centre = basis * values.clamp(min=1e-14 * float(values[-1])).rsqrt(), model_offsets.mean(0)
    z, model_z = (offsets - centre) @ root, (model_offsets - centre) @ root
    squares, model_squares = dot(z, z)[:, None], dot(model_z, model_z)[:, None]
    second = z.T @ z / count
    skew = (z * squares).mean(0) - (model_z * model_squares).mean(0)
    fourth = z.T @ (z * squares) / count - model_z.T @ (model_z * model_squares) / len(draws)
    axes = [torch.linalg.eigh(matrix).eigenvectors for matrix in (second, fourth - (n + 4) * second)]
    directions = torch.stack([axes[0][:, -1], axes[0][:, 0], skew, axes[1][:, 0], axes[1][:, -1]], 1)
    # The means are compared before a component's own is taken off, so that wrong proportions show.
    shift = torch.linalg.lstsq(draws.T.cov(), (rows.mean(0) - draws.mean(0))[:, None]).solution
    seen = torch.cat([scores[:, None], rows @ shift, z @ directions], 1).T.sort().values
    expected = torch.cat([model_scores[:, None], draws @ shift, model_z @ directions], 1).T.sort().values

    u = (torch.searchsorted(expected.contiguous(), seen.contiguous()) + 0.5).to(rows) / (len(draws) + 1)
    excess = (second - torch.eye(n).to(second)).square().sum() * count
    return Discrepancy(torch.cat([_anderson_darling(u), excess[None]]), u[:, kept_ranks(count)])


def _residuals(law: Law, y: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's log density, and its offset from the centre of its likeliest component."""
    joint = law.log_joint(y)
    likeliest = torch.nn.functional.one_hot(joint.argmax(-1), joint.shape[-1]).to(y)
    centres = torch.einsum("...k,...kn->...n", likeliest, law.centres())
    return joint.logsumexp(-1).flatten(), (y - centres).reshape(-1, y.shape[-1])
