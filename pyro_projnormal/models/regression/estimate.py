"""What a fit has learned, and the law that it gives to rows."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...distributions import ProjectedNormal, parts_of
from ...formula import Design, Matrices
from ...maths import NODE_COUNT, exact_mean
from .model import Parameters
from .noise import Noise
from .response import Response

# The most numbers in one working tensor: 32 MB.
_CHUNK = 2**22


@dataclass(frozen=True)
class FitRecord:
    """How a fit was made and how it ended, as plain data."""

    method: str
    converged: bool
    message: str
    dropped: int
    chains: int
    prior_scale: float | None
    own_priors: list[str]
    log_likelihood: float | None
    corrected: bool


@dataclass(frozen=True)
class Findings:
    """``point`` is the mode or the posterior mean, as one draw. A mode may come with no ``draws``."""

    design: Design
    response: Response
    noise: Noise
    point: Parameters
    draws: Parameters | None
    record: FitRecord

    @property
    def is_mode(self) -> bool:
        return self.record.method in ("map", "mle")

    @property
    def stages(self) -> list[Parameters]:
        """The point, then the draws if there are any."""
        return [self.point] if self.draws is None else [self.point, self.draws]

    def named(self, at: Parameters) -> dict[str, tuple[Tensor, dict[str, list]]]:
        """Each quantity by the name that users see, with the labels along its dimensions after the draws."""
        axis = {"axis": self.response.axes}
        named: dict[str, tuple[Tensor, dict[str, list]]] = {}
        named["coefficients"] = at.coefficients, {"term": self.design.fixed.names} | axis
        for grouping, factor, effects in zip(self.design.groupings, at.factors, at.effects, strict=True):
            name, sd = grouping.name, factor.norm(dim=-1)
            terms: dict[str, list] = {f"term of {name}": grouping.names}
            named[f"sd of {name}"] = sd, terms
            if len(grouping.names) > 1:
                first, second = torch.triu_indices(sd.shape[-1], sd.shape[-1], 1)
                pairs = [", ".join(pair) for pair in itertools.combinations(grouping.names, 2)]
                rows = factor / sd[..., None]
                named[f"correlation of {name}"] = (
                    (rows @ rows.mT)[:, first, second],
                    {f"pair of {name}": pairs},
                )
            named[f"effects of {name}"] = (
                effects.mT,
                {f"level of {grouping.group}": grouping.levels} | terms | axis,
            )
        if self.noise.size:
            typical = (self.design.matrix.mean(0) @ at.coefficients)[:, None]
            matrix = self.noise.distribution(typical, at.free[:, None]).covariance_matrix[:, 0]
            named["covariance"] = matrix, axis | {"other axis": axis["axis"]}
        return named

    def distribution(self, rows: Matrices, at: Parameters, averaged: bool = True) -> ProjectedNormal:
        """The law of each row at each draw. A new level has no effect, or else is ``averaged`` over.

        Its effects are Gaussian and the same in every direction, so the average only widens x.
        """
        loc, extra = rows.fixed @ at.coefficients, None
        for (columns, codes), factor, effects in zip(rows.groups, at.factors, at.effects, strict=True):
            new = codes < 0
            if not new.all():
                loc = loc + (effects[..., codes, :, :] * (columns * ~new[:, None])[:, None]).sum(-1)
            if averaged and new.any():
                variance = (columns @ factor).square().sum(-1) * new
                extra = variance if extra is None else extra + variance
        return self.noise.distribution(loc, at.free[..., None, :], extra)

    def pieces(self, rows: Matrices, at: Parameters, cost: int = 1) -> Iterator[slice]:
        """Runs of rows that are small enough, if each coordinate at each draw costs this many numbers."""
        n = self.response.n
        width = max([cost, n if self.noise.size else 1, *(columns.shape[1] for columns, _ in rows.groups)])
        size = max(1, _CHUNK // (len(at.coefficients) * n * width))
        return (slice(start, start + size) for start in range(0, len(rows.fixed), size))

    def log_densities(self, rows: Matrices, y: Tensor, at: Parameters) -> Iterator[Tensor]:
        """Of shape ``(draws, rows)``, for one run of rows after another."""
        return (self.distribution(rows.part(run), at).log_prob(y[run]) for run in self.pieces(rows, at, 4))

    def log_prob(self, rows: Matrices, y: Tensor) -> Tensor:
        """At the mode, or averaged over the posterior."""
        at = self.point if self.is_mode or self.draws is None else self.draws
        return torch.cat(
            [part.logsumexp(0) - math.log(len(part)) for part in self.log_densities(rows, y, at)]
        )

    def means(self, rows: Matrices, at: Parameters, averaged: bool) -> tuple[Tensor, Tensor]:
        """E[y] and ‖loc‖, for each draw and row."""
        means, lengths = [], []
        for run in self.pieces(rows, at, NODE_COUNT):
            loc, covariance, _, _ = parts_of(self.distribution(rows.part(run), at, averaged))
            means.append(exact_mean(loc, covariance.dense()))
            lengths.append(loc.norm(dim=-1))
        return torch.cat(means, 1), torch.cat(lengths, 1)

    def directions(self, rows: Matrices) -> Tensor:
        """A vector along E[y] for each row, at the point estimate."""
        if not self.noise.keeps_direction:
            return self.means(rows, self.point, True)[0][0]
        runs = self.pieces(rows, self.point)
        return torch.cat([self.distribution(rows.part(run), self.point, False).loc[0] for run in runs])


def posterior_mean(draws: Parameters) -> Parameters:
    def mean(values: Tensor) -> Tensor:
        return values.mean(0, keepdim=True)

    factors = [_root(mean(factor @ factor.mT)) for factor in draws.factors]
    return Parameters(mean(draws.coefficients), mean(draws.free), factors, [mean(u) for u in draws.effects])


def _root(covariance: Tensor) -> Tensor:
    """A Cholesky factor, by way of the correlations, since the columns may be in any units."""
    scales = covariance.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
    return scales * torch.linalg.cholesky(covariance / scales / scales.mT)
