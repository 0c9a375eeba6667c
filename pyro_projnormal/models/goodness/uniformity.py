"""Testing rows against the uniform law, or against one that so many rows could not tell from it.

Such a law has no centre and no tails, so the general statistics would mostly measure noise. A Sobolev test
(Giné 1975) adds up the departures of the rows' spherical harmonics. Its first term is Rayleigh's statistic,
which finds one cluster, and its second is Bingham's, which finds two opposite clusters or a girdle. Term k
has the weight 1 / k², so that on the circle the whole sum is Watson's U².
"""

import math
from collections.abc import Iterator

import torch
from scipy import special
from torch import Tensor

from .discrepancy import Discrepancy, against_unit_interval, kept_ranks
from .law import Law

# Every arrangement of up to 12 equal clusters that has the symmetry of a regular solid shows by this degree.
_HIGHEST_DEGREE = 6
# The terms after Bingham's cost a number for each pair of rows, so they see a random sample of this many.
_MOST_PAIRED = 200
# The draws from which the variance of the log density is estimated, to within about a tenth.
_DRAWS = 200
# A law is taken as uniform if its log-likelihood for all the rows has a standard deviation below this.
_INDISTINGUISHABLE = 0.5


def is_nearly_uniform(law: Law, count: int) -> bool:
    """Whether ``count`` rows could hardly tell this law from the uniform one on the sphere."""
    if law.parts.c is not None:
        return False
    log_densities = law.log_joint(law.sample(_DRAWS)).logsumexp(-1)
    return bool(math.sqrt(count) * log_densities.std() < _INDISTINGUISHABLE)


def against_uniform(law: Law, rows: Tensor, axial: bool) -> Discrepancy:
    """The Sobolev statistic. For axes the terms of odd degree mean nothing, and are left out."""
    if law.on_a_curve:
        if law.by_row:  # The laws' own cuts mean nothing, and the rows must share one.
            u = (torch.atan2(rows[:, 1], rows[:, 0]) / math.tau).remainder(1)
        else:
            u = law.cdf(rows)
        found = against_unit_interval(u, axial)
        return found._replace(statistics=found.statistics[:1])
    count, n = rows.shape
    rows = torch.nn.functional.normalize(rows, dim=-1)

    mean = rows.mean(0)
    rayleigh = _standardised(n * count * mean.square().sum(), 1, n)
    excess, axes = torch.linalg.eigh(rows.T @ rows / count)
    excess = excess - 1 / n
    bingham = _standardised(n * (n + 2) / 2 * count * excess.square().sum(), 2, n)
    paired = rows[torch.randperm(count, device=rows.device)[:_MOST_PAIRED]]
    crowding = _higher_terms(paired, axial)

    terms = {
        "the angle from the principal axis": (bingham / 4, axes[:, excess.abs().argmax()]),
        "the angle from the most crowded row": (crowding.sum(), paired[crowding.argmax()]),
    }
    if not axial:
        terms["the angle from the mean direction"] = (rayleigh, torch.nn.functional.normalize(mean, dim=0))
    values = torch.stack([value for value, _ in terms.values()])
    quantiles = torch.stack([_uniform_quantiles(rows @ pole, n) for _, pole in terms.values()])
    # The bootstrap takes the log of a statistic, and softplus makes it positive without changing its rank.
    statistic = torch.nn.functional.softplus(values.sum(0, keepdim=True))
    return Discrepancy(statistic, quantiles, tuple(terms), int(values.argmax()))


def _harmonics(degree: int, n: int) -> float:
    """The number of independent spherical harmonics of this degree."""
    return float(special.comb(n + degree - 1, degree) - special.comb(n + degree - 3, degree - 2))


def _standardised(statistic: Tensor, degree: int, n: int) -> Tensor:
    """A term that is χ² for uniform rows, with its mean taken off and divided by its standard deviation."""
    harmonics = _harmonics(degree, n)
    return (statistic - harmonics) / math.sqrt(2 * harmonics)


def _higher_terms(rows: Tensor, axial: bool) -> Tensor:
    """Each row's part of the standardised, weighted terms from degree 3 on."""
    count, n = rows.shape
    parts = rows.new_zeros(count)
    for degree, polynomial in _gegenbauer(rows @ rows.T, n):
        if degree < 3 or (axial and degree % 2):
            continue
        # A row paired with itself gives 1, and those pairs make up the mean of the term.
        with_others = polynomial.sum(1) - 1
        parts += with_others * math.sqrt(_harmonics(degree, n) / 2) / (count * degree**2)
    return parts


def _gegenbauer(cosines: Tensor, n: int) -> Iterator[tuple[int, Tensor]]:
    """The zonal harmonics of each degree from 2, scaled to 1 at cos = 1, by their three-term recurrence."""
    previous = torch.ones_like(cosines)
    current = cosines
    for k in range(1, _HIGHEST_DEGREE):
        following = ((2 * k + n - 2) * cosines * current - k * previous) / (k + n - 2)
        previous = current
        current = following
        yield k + 1, current


def _uniform_quantiles(cosines: Tensor, n: int) -> Tensor:
    """The uniform law's cdf at the kept ranks of these cosines from a pole. (1 + cos) / 2 is Beta."""
    kept = cosines.sort().values[kept_ranks(len(cosines))].clamp(-1, 1)
    half = (n - 1) / 2
    return torch.from_numpy(special.betainc(half, half, (1 + kept.cpu().numpy()) / 2)).to(cosines)
