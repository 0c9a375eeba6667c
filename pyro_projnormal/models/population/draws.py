"""What the draws of a population's parameters say about responses at any stimuli."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ...distributions import ProjectedNormalBase, parts_of
from ...maths import NODE_COUNT, dot, exact_mean, exact_moments, from_interior, radial
from .counts import CountLaw
from .recording import spread_over

# The exact mean needs an eigendecomposition per draw. Above this many neurons, Taylor's is used.
_LARGEST_EXACT = 256
# How many numbers a temporary array may hold.
_ROOM = 2_000_000
# These many draws fix the mean and variance of each drive well enough to score counts by.
_POOLED_DRAWS = 400
# In decoding counts, the best few candidates within these nats of the best get the adaptive quadrature.
_REFINED, _CLOSE = 8, 10.0


class Draws(ABC):
    """The draws by name. A ``design`` has a row per stimulus, as ``Recording.design`` makes it."""

    def __init__(self, draws: dict[str, Tensor]) -> None:
        self.draws = draws
        self.drives = draws["loc" if "loc" in draws else "loc_weights"]
        self.count, _, self.n = self.drives.shape

    def evenly(self, count: int) -> Tensor:
        """The indices of so many draws, evenly spaced."""
        return torch.arange(count, device=self.drives.device) * self.count // count

    @abstractmethod
    def log_likelihoods(self, values: Tensor, design: Tensor, which: Tensor) -> Iterator[Tensor]:
        """For each of these draws, the log density of each trial at its row of the design."""

    @abstractmethod
    def log_prob(self, values: Tensor, design: Tensor) -> Tensor:
        """The posterior predictive log density of each trial at its row of the design."""

    @abstractmethod
    def scores(self, values: Tensor, design: Tensor) -> Tensor:
        """``log_prob`` of every trial at every row."""

    @abstractmethod
    def sample(self, design: Tensor, chosen: Tensor) -> Tensor:
        """One trial at each row, from the draw chosen for it."""

    @abstractmethod
    def _moments(self, design: Tensor, which: Tensor, order: int) -> tuple[Tensor, ...]: ...

    def moments(
        self, design: Tensor, which: Tensor, order: int
    ) -> Iterator[tuple[slice, slice, tuple[Tensor, ...]]]:
        """Blocks of draws and rows, with the mean and, by ``order``, the variance (1) or covariance (2)."""
        room = max(_ROOM // (self.n * (NODE_COUNT + self.n * bool(order))), 1)
        step = max(room // len(design), 1)
        for first in range(0, len(which), step):
            for start in range(0, len(design), room):
                draws, rows = slice(first, first + step), slice(start, start + room)
                yield draws, rows, self._moments(design[rows], which[draws], order)


class DensityDraws(Draws):
    """Draws for a family with a density."""

    def __init__(self, draws: dict[str, Tensor], family: type[ProjectedNormalBase]) -> None:
        super().__init__(draws)
        self._family = family

    def _distribution(self, draw: int | Tensor, loc: Tensor) -> ProjectedNormalBase:
        shared = {
            name: value[draw % len(value)] for name, value in self.draws.items() if value is not self.drives
        }
        return self._family(loc, **shared, validate_args=False)  # type: ignore[arg-type]

    def _average(self, log_densities: Iterable[Tensor]) -> Tensor:
        result = self.drives.new_tensor(-math.inf)
        for log_density in log_densities:
            result = torch.logaddexp(result, log_density)
        return result - math.log(self.count)

    def log_likelihoods(self, values: Tensor, design: Tensor, which: Tensor) -> Iterator[Tensor]:
        for draw in which.tolist():
            yield self._distribution(draw, spread_over(design, self.drives[draw])).log_prob(values)

    def log_prob(self, values: Tensor, design: Tensor) -> Tensor:
        return self._average(self.log_likelihoods(values, design, self.evenly(self.count)))

    def scores(self, values: Tensor, design: Tensor) -> Tensor:
        return self._average(self._crossed(values, design, draw) for draw in range(self.count))

    def _crossed(self, values: Tensor, design: Tensor, draw: int) -> Tensor:
        """The density at loc = 0, times a ratio that depends on loc through one inner product.

        So a matrix product serves in place of a trials x conditions x neurons array.
        """
        loc = spread_over(design, self.drives[draw])
        centred = self._distribution(draw, loc.new_zeros(self.n))
        _, covariance, B, c = parts_of(centred)
        base = centred.log_prob(values).unsqueeze(-1)
        (u, w), _ = covariance.whiten(values if c is None else from_interior(values, B, c), loc)
        ratio = u @ w.T
        if c is None:
            alpha = ratio / u.norm(dim=-1, keepdim=True)
            ratio = (
                radial(alpha, self.n).log_integral
                - radial(loc.new_zeros(1), self.n).log_integral
                + alpha**2 / 2
            )
        return torch.where(base.isneginf(), base, base + ratio - dot(w, w) / 2)

    def sample(self, design: Tensor, chosen: Tensor) -> Tensor:
        trials = self.drives.new_empty(len(design), self.n)
        for draw in chosen.unique().tolist():
            loc = spread_over(design[chosen == draw], self.drives[draw])
            trials[chosen == draw] = self._distribution(draw, loc).sample()
        return trials

    def _moments(self, design: Tensor, which: Tensor, order: int) -> tuple[Tensor, ...]:
        distribution = self._distribution(which.unsqueeze(-1), spread_over(design, self.drives[which]))
        if not order and self.n > _LARGEST_EXACT:
            return (distribution.mean,)
        loc, form, B, c = parts_of(distribution)
        if not order:
            return (exact_mean(loc, form.dense(), B, c),)
        mean, covariance = exact_moments(loc, form.dense(), B, c)
        return mean, covariance if order == 2 else covariance.diagonal(dim1=-2, dim2=-1)


class CountDraws(Draws):
    """Draws for spike counts."""

    def _law(self, design: Tensor, which: Tensor) -> CountLaw:
        """The law at each draw and each row."""
        diag, factor, dispersion = (
            self.draws[name][which, None] for name in ("cov_diag", "cov_factor", "total_dispersion")
        )
        gain = spread_over(design, self.draws["log_gain"][which, :, None])[..., 0]
        # A model of rank 0 keeps one column of zeros, which would cost a dimension of quadrature.
        factor = factor if factor.any() else factor[..., :0]
        return CountLaw.of(spread_over(design, self.drives[which]), diag, factor, gain, dispersion)

    def _predictive(self, design: Tensor) -> CountLaw:
        which = self.evenly(min(self.count, _POOLED_DRAWS))
        distinct, index = design.unique(dim=0, return_inverse=True)
        parts = [
            self._law(rows, which).pooled()
            for rows in distinct.split(max(4 * _ROOM // (len(which) * self.n), 1))
        ]
        return CountLaw(*(torch.cat(tensors)[index] for tensors in zip(*parts, strict=True)))

    def log_likelihoods(self, values: Tensor, design: Tensor, which: Tensor) -> Iterator[Tensor]:
        for draws in which.split(max(_ROOM // 8 // values.numel(), 1)):
            yield from _score(self._law(design, draws), values, fast=True)

    def log_prob(self, values: Tensor, design: Tensor) -> Tensor:
        return _score(self._predictive(design), values, fast=False)

    def scores(self, values: Tensor, design: Tensor) -> Tensor:
        law, parts = self._predictive(design), []
        narrow = CountLaw(*(tensor.float() for tensor in law))
        for trials in values.split(max(_ROOM // 4 // law.loc.numel(), 1)):
            scores = _score(narrow, trials.unsqueeze(1).float(), fast=True)
            best = scores.topk(min(_REFINED, len(design)))
            trial, place = (best.values > best.values[:, :1] - _CLOSE).nonzero().T
            row = best.indices[trial, place]
            scores[trial, row] = _score(CountLaw(*(tensor[row] for tensor in law)), trials[trial], fast=False)
            parts.append(scores)
        return torch.cat(parts)

    def sample(self, design: Tensor, chosen: Tensor) -> Tensor:
        def own(values: Tensor) -> Tensor:
            if not design.is_floating_point():
                return values[chosen, design]
            result = values.new_empty(len(design), values.shape[-1])
            for draw in chosen.unique().tolist():
                result[chosen == draw] = design[chosen == draw] @ values[draw]
            return result

        diag, factor, dispersion = (
            self.draws[name][chosen] for name in ("cov_diag", "cov_factor", "total_dispersion")
        )
        gain = own(self.draws["log_gain"].unsqueeze(-1))[:, 0]
        return CountLaw.of(own(self.drives), diag, factor, gain, dispersion).sample()

    def _moments(self, design: Tensor, which: Tensor, order: int) -> tuple[Tensor, ...]:
        law = self._law(design, which)
        return (
            law.mean_and_covariance() if order == 2 else law.mean_and_variance() if order else (law.mean(),)
        )


def _score(law: CountLaw, counts: Tensor, fast: bool) -> Tensor:
    missing = counts.isnan()
    return law.log_prob(counts, ~missing if missing.any() else None, fast)
