"""What a fit has learned: its draws, what they say of any rows, and the same as plain data to store."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from ...distributions import parts_of
from ...formula import Design, Matrices, pack_design, unpack_design
from ...maths import NODE_COUNT, exact_mean
from ...results import Verdict
from .model import RegressionParameters
from .noise import Noise
from .response import FORMS, Response
from .rounding import as_recorded

if TYPE_CHECKING:
    from pandas import DataFrame

# The most numbers in one working tensor: 32 MB.
_CHUNK = 2**22
# The numbers that one coordinate of one row takes at one draw: in a density or a draw, and in a sector's
# mass, whose quadrature has 16 nodes on each of two edges.
_DENSITY_COST = 4
_SECTOR_COST = 32
# The quasi-random points behind a quantile: enough for 50 in each tail, within these limits. The least gives
# a 90% interval's probability to about 0.002.
_LEAST_POINTS = 4096
_MOST_POINTS = 2**17
# A stored fit names each of the sampler's statistics by this, and then by its own name.
_STATISTIC = "sample_stats "


@dataclass(frozen=True)
class FitRecord:
    """How a fit was made and how it ended, as plain data. ``corrected`` is whether chains were run."""

    method: str
    converged: bool
    message: str
    dropped: int
    chains: int
    prior_scale: float | None
    own_priors: list[str]
    log_likelihood: float | None
    corrected: bool

    @property
    def verdict(self) -> Verdict:
        """The method that was asked for, what really made the result, and whether to trust it."""
        if self.method in ("map", "mle", "nuts"):
            ran = self.method
        elif self.corrected:
            ran = "hmc"
        else:
            ran = "svi"
        return Verdict(self.method, self.converged, 0, self.message, ran)


@dataclass(frozen=True)
class FittedRegression:
    """A fitted regression.

    Attributes:
        point: the mode or the posterior mean, as one draw.
        draws: of the posterior, or of the normal approximation at a mode. Some modes have none.
        sample_stats: the sampler's record of each draw, if chains made them.
    """

    design: Design
    response: Response
    noise: Noise
    point: RegressionParameters
    draws: RegressionParameters | None
    record: FitRecord
    sample_stats: dict[str, Tensor] = field(default_factory=dict)

    @property
    def is_mode(self) -> bool:
        """Whether the point estimate is a maximum, as against a posterior mean."""
        return self.record.method in ("map", "mle")

    @property
    def point_and_draws(self) -> list[RegressionParameters]:
        """The point, then the draws if there are any."""
        if self.draws is None:
            return [self.point]
        return [self.point, self.draws]

    def named(self, at: RegressionParameters) -> dict[str, tuple[Tensor, dict[str, list]]]:
        """Each quantity by the name that users see, with the labels along its dimensions after the draws."""
        axis = {"axis": self.response.axes}
        named: dict[str, tuple[Tensor, dict[str, list]]] = {}
        named["coefficients"] = (at.coefficients, {"term": self.design.fixed.names} | axis)
        for grouping, factor, effects in zip(self.design.groupings, at.factors, at.effects, strict=True):
            name = grouping.name
            sd = factor.norm(dim=-1)
            terms: dict[str, list] = {f"term of {name}": grouping.names}
            named[f"sd of {name}"] = (sd, terms)
            if len(grouping.names) > 1:
                rows = factor / sd[..., None]
                first, second = torch.triu_indices(sd.shape[-1], sd.shape[-1], 1)
                correlations = (rows @ rows.mT)[:, first, second]
                pairs = [", ".join(pair) for pair in itertools.combinations(grouping.names, 2)]
                named[f"correlation of {name}"] = (correlations, {f"pair of {name}": pairs})
            levels = {f"level of {grouping.group}": grouping.levels}
            named[f"effects of {name}"] = (effects.mT, levels | terms | axis)
        if self.noise.size:
            typical = (self.response.shares @ self.design.matrix @ at.coefficients)[:, None]
            matrix = self.noise.distribution(typical, at.free[:, None]).covariance_matrix[:, 0]
            named["covariance"] = (matrix, axis | {"other axis": axis["axis"]})
        return named

    def chunks(self, rows: Matrices, at: RegressionParameters, cost: int = 1) -> Iterator[slice]:
        """Slices of rows that fit in memory, if each coordinate at each draw costs this many numbers."""
        n = self.response.n
        width = max([cost, *(columns.shape[1] for columns, _ in rows.groups)])
        if self.noise.size:  # Each row may have a Σ of its own.
            width = max(width, n)
        size = max(1, _CHUNK // (len(at.coefficients) * n * width))
        return (slice(start, start + size) for start in range(0, len(rows.fixed), size))

    def log_likelihoods(self, rows: Matrices, y: Tensor, at: RegressionParameters) -> Iterator[Tensor]:
        """The log-likelihoods, of shape ``(draws, rows)``, for one chunk of rows after another."""
        sector = self.response.sector
        cost = _DENSITY_COST
        if sector is not None:
            cost = _SECTOR_COST
        for chunk in self.chunks(rows, at, cost):
            yield as_recorded(at.distribution(rows.part(chunk), self.noise), sector).log_prob(y[chunk])

    def log_prob(self, rows: Matrices, y: Tensor) -> Tensor:
        """Each row's log-likelihood at the mode, or the log of its mean likelihood over the posterior."""
        if self.is_mode or self.draws is None:
            at = self.point
        else:
            at = self.draws
        parts = self.log_likelihoods(rows, y, at)
        return torch.cat([part.logsumexp(0) - math.log(len(part)) for part in parts])

    def means(
        self, rows: Matrices, at: RegressionParameters, integrate: bool = False
    ) -> tuple[Tensor, Tensor]:
        """E[y] and ‖loc‖, for each draw and row. ``integrate`` is as in their ``distribution``."""
        is_identity = not (self.noise.size or integrate)
        cost = NODE_COUNT
        if is_identity:
            cost = _DENSITY_COST
        means = []
        lengths = []
        for chunk in self.chunks(rows, at, cost):
            loc, covariance, _, _ = parts_of(at.distribution(rows.part(chunk), self.noise, integrate))
            if is_identity:
                means.append(_isotropic_mean(loc))
            else:
                means.append(exact_mean(loc, covariance.dense()))
            lengths.append(loc.norm(dim=-1))
        return torch.cat(means, 1), torch.cat(lengths, 1)

    def directions(self, rows: Matrices) -> Tensor:
        """A vector along E[y] for each row, at the point estimate."""
        if not self.noise.keeps_direction:
            return self.means(rows, self.point, integrate=True)[0][0]
        parts = map(rows.part, self.chunks(rows, self.point))
        return torch.cat([self.point.distribution(part, self.noise, False).loc[0] for part in parts])

    def sample(self, table: "DataFrame", count: int) -> Tensor:
        """Joint draws of the rows' unit vectors, of shape ``(count, rows, n)``, from torch's random state.

        Rows with the same new level of a group share its effect. Each row without a label has one of its own.
        """
        draws = self.point_and_draws[-1]
        rows = self.design.matrices(table)
        size = len(draws.coefficients)
        # No posterior draw is used again before all have been used.
        shuffles = [torch.randperm(size) for _ in range(math.ceil(count / size))]
        at = draws.take(torch.cat(shuffles)[:count])
        for j, (grouping, (_, codes)) in enumerate(zip(self.design.groupings, rows.groups, strict=True)):
            labels = table[grouping.label_columns]
            new = (codes < 0) & torch.tensor(labels.notna().all(axis=1).to_numpy())
            if new.any():
                # Draw an effect for each new level, and list it after those of the fitted levels.
                found = labels[new.numpy()].groupby(list(labels), observed=True, sort=False).ngroup()
                codes[new] = len(grouping.levels) + torch.tensor(found.to_numpy())
                noise = torch.randn(count, found.max() + 1, *at.effects[j].shape[2:], dtype=rows.fixed.dtype)
                at.effects[j] = torch.cat([at.effects[j], noise @ at.factors[j][:, None].mT], 1)
        parts = map(rows.part, self.chunks(rows, at, _DENSITY_COST))
        return torch.cat([at.distribution(part, self.noise).sample() for part in parts], 1)

    def quantile_points(self, rows: Matrices, prob: float, pooled: int = 1) -> Iterator[Tensor]:
        """Unit vectors whose quantiles are those of the predictive distribution, for chunks of rows in turn.

        Each has the shape ``(points, rows, n)``, and treats every ``pooled`` consecutive rows as one mixture.
        All rows use the same Sobol points, so an interval depends on no other row and on no random state.
        """
        n = self.response.n
        draws = self.point_and_draws[-1]
        wanted = math.ceil(min(max(_LEAST_POINTS, 100 / (1 - prob)), _MOST_POINTS))
        thinning = max(1, len(draws.coefficients) * pooled // (4 * wanted))
        at = draws.take(slice(None, None, thinning))
        size = len(at.coefficients)
        repeats = math.ceil(wanted / (size * pooled))
        sobol = torch.quasirandom.SobolEngine(n, scramble=True, seed=0)
        uniform = sobol.draw(size * pooled * repeats, dtype=torch.float64).clamp(1e-12, 1 - 1e-12)
        # Consecutive points, which are evenly spread, go to one draw and one row.
        noise = torch.special.ndtri(uniform).view(size, pooled, repeats, n).permute(2, 0, 1, 3)
        chunk = next(self.chunks(rows, at, _DENSITY_COST * repeats))
        step = max(1, chunk.stop // pooled) * pooled
        for start in range(0, len(rows.fixed), step):
            part = rows.part(slice(start, start + step))
            count = len(part.fixed) // pooled
            y = parts_of(at.distribution(part, self.noise)).from_noise(noise.repeat(1, 1, count, 1))
            yield y.unflatten(2, (count, pooled)).transpose(2, 3).flatten(0, 2)

    def pack(self, encode: Callable[[Hashable], object]) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A header and tensors. ``encode`` is applied to every label."""
        header, tensors = pack_design(self.design, encode)
        for stage, at in zip(("point", "draws"), self.point_and_draws, strict=False):
            tensors |= {f"{stage} coefficients": at.coefficients, f"{stage} free": at.free}
            for j, (factor, effects) in enumerate(zip(at.factors, at.effects, strict=True)):
                tensors |= {f"{stage} factor {j}": factor, f"{stage} effects {j}": effects}
        for name, values in self.sample_stats.items():
            tensors[_STATISTIC + name] = values
        option = self.noise.option
        if not isinstance(option, str):
            option = int(option)
        header |= {
            "unit": self.response.unit,
            "resolution": self.response.resolution,
            "covariance": option,
            "record": asdict(self.record),
        }
        return header, tensors

    @classmethod
    def unpack(
        cls, header: dict[str, Any], tensors: dict[str, Tensor], decode: Callable[[Any], Hashable]
    ) -> "FittedRegression":
        """The inverse of ``pack``. Format 1 had no resolution."""
        design = unpack_design(header, tensors, decode, FORMS)
        response = Response(design, header["unit"], header.get("resolution"))
        noise = Noise(header["covariance"], response.y, response.weights)
        point = _unpack_parameters(tensors, "point", len(design.groupings))
        draws = None
        if "draws free" in tensors:
            draws = _unpack_parameters(tensors, "draws", len(design.groupings))
        sample_stats = {}
        for name, values in tensors.items():
            if name.startswith(_STATISTIC):
                sample_stats[name.removeprefix(_STATISTIC)] = values
        return cls(design, response, noise, point, draws, FitRecord(**header["record"]), sample_stats)


def _unpack_parameters(tensors: dict[str, Tensor], stage: str, num_groups: int) -> RegressionParameters:
    """The parameters that ``pack`` stored for one ``stage``: "point" or "draws"."""
    factors = [tensors[f"{stage} factor {j}"] for j in range(num_groups)]
    effects = [tensors[f"{stage} effects {j}"] for j in range(num_groups)]
    return RegressionParameters(tensors[f"{stage} coefficients"], tensors[f"{stage} free"], factors, effects)


def _isotropic_mean(loc: Tensor) -> Tensor:
    """E[y] for Σ = I, from a spline in place of a quadrature at each of millions of locs."""
    length = loc.norm(dim=-1, keepdim=True)
    root = (length.square() + loc.shape[-1]).sqrt()
    return loc / root * torch.from_numpy(_mean_spline(loc.shape[-1])((length / root).numpy()))


@lru_cache
def _mean_spline(n: int) -> CubicSpline:
    """‖E[y]‖/u against u = ‖loc‖/sqrt(‖loc‖² + n), which is smooth from 0 to 1. It is right to 1e-10."""
    u = torch.linspace(1e-8, 1 - 1e-15, 1025, dtype=torch.float64)
    identity = torch.eye(n, dtype=u.dtype)
    loc = (u * (n / ((1 - u) * (1 + u))).sqrt())[:, None] * identity[0]
    lengths = torch.cat([exact_mean(part, identity)[:, 0] for part in loc.split(64)])
    return CubicSpline(u.numpy(), (lengths / u).numpy())
