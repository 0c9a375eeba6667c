"""What the draws of a population's parameters say about responses at any stimuli."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ...distributions import ProjectedNormalBase, Quadrature, parts_of
from ...maths import (
    NODE_COUNT,
    dot,
    exact_mean,
    exact_moments,
    expected_log_denominator,
    from_interior,
    radial,
)
from .laws import BY_DRIVE, CountLaw, Parameters, PoissonLaw, drive_at
from .tuning import TrialDesign

AnyLaw = TypeVar("AnyLaw", ProjectedNormalBase, CountLaw)

# The exact mean needs an eigendecomposition per draw. Above this many neurons, Taylor's is used.
_LARGEST_EXACT = 256
# How many numbers a temporary array may hold.
_BLOCK = 2_000_000
# These many draws fix the mean and variance of each drive well enough to score counts by. With covariates
# every trial and candidate has a drive of its own, and fewer must do.
_AVERAGED_DRAWS = 400
_AVERAGED_WITH_COVARIATES = 50
# In decoding counts, the best few candidates within these nats of the best get the adaptive quadrature.
_REFINED = 8
_CLOSE = 10.0
# The step in log c of a central difference, whose error is then about 1e-9.
_LOG_C_STEP = 1e-4


class Predictive(ABC, Generic[AnyLaw]):
    """The distribution of the responses under each draw of the parameters, and under their average.

    ``which`` is a tensor of indices of draws, and results then have an axis of draws. An int drops that axis.

    Args:
        law_of: gives the law of the responses, from parameters and a design.
        draws: the parameters by name, draws first.
    """

    # Whether a variance or a pool's share needs a neurons x neurons matrix for each draw and row.
    needs_matrices: bool

    def __init__(self, law_of: Callable[[Parameters, TrialDesign], AnyLaw], draws: dict[str, Tensor]) -> None:
        self.law_of: Callable[[Parameters, TrialDesign], AnyLaw] = law_of
        self.draws = draws
        self.count, self.n = draws["cov_diag"].shape
        self._like = draws["cov_diag"]

    def evenly(self, count: int) -> Tensor:
        """The indices of so many draws, evenly spaced."""
        return torch.arange(count, device=self._like.device) * self.count // count

    def parameters(self, which: Tensor | int) -> dict[str, Tensor]:
        """One draw, or several that broadcast against the rows of a design. A known B is stored once."""
        taken = {name: value[which % len(value)] for name, value in self.draws.items()}
        if isinstance(which, int):
            return taken
        for name in taken.keys() - BY_DRIVE:
            taken[name] = taken[name].unsqueeze(1)
        return taken

    def law(self, design: TrialDesign, which: Tensor | int) -> AnyLaw:
        """The law of the responses at each of these draws and each row."""
        return self.law_of(self.parameters(which), design)

    @abstractmethod
    def log_likelihoods(self, values: Tensor, design: TrialDesign, which: Tensor) -> Iterator[Tensor]:
        """For each of these draws, the log density of each trial at its row of the design."""

    @abstractmethod
    def log_prob(self, values: Tensor, design: TrialDesign) -> Tensor:
        """The posterior predictive log density of each trial at its row of the design."""

    @abstractmethod
    def scores(self, values: Tensor, candidates: TrialDesign, circumstances: dict[str, Tensor]) -> Tensor:
        """``log_prob`` of every trial at every candidate, with the trial's own exposure and covariates.

        For counts, only each trial's best few candidates get the adaptive quadrature, and the rest the fast.
        """

    @abstractmethod
    def moments(self, design: TrialDesign, which: Tensor, order: int) -> tuple[Tensor, ...]:
        """The mean and, by ``order``, the variance (1) or the covariance (2), as draws x rows x ..."""

    @abstractmethod
    def _pool_share(self, design: TrialDesign, which: Tensor) -> Tensor:
        """``pool_share`` for one block."""

    def pool_share(self, design: TrialDesign, which: Tensor) -> Tensor:
        """E[y'By], as draws x rows."""
        return self.in_blocks(self._pool_share, design, which, self.needs_matrices)

    def sample(self, design: TrialDesign, chosen: Tensor) -> Tensor:
        """One trial at each row, from the draw chosen for it."""
        trials = self._like.new_empty(len(chosen), self.n)
        for draw in chosen.unique().tolist():
            trials[chosen == draw] = self.law(design.select(chosen == draw), draw).sample().to(trials)
        return trials

    def blocks(self, draws: int, rows: int, matrices: bool) -> Iterator[tuple[slice, slice]]:
        """Slices of draws and of rows whose moments fit in memory. ``matrices`` says that they are n x n."""
        size = max(_BLOCK // (self.n * (NODE_COUNT + self.n * matrices)), 1)
        step = max(size // rows, 1)
        for first in range(0, draws, step):
            for start in range(0, rows, size):
                yield slice(first, first + step), slice(start, start + size)

    def in_blocks(
        self,
        function: Callable[[TrialDesign, Tensor], Tensor],
        design: TrialDesign,
        which: Tensor,
        matrices: bool = False,
    ) -> Tensor:
        """A function that gives draws x rows x ..., a block at a time, once for each draw."""
        distinct, repeats = which.unique(return_inverse=True)
        count = len(design.stimulus)
        result = None
        for draws, rows in self.blocks(len(distinct), count, matrices):
            block = function(design.select(rows), distinct[draws])
            if result is None:
                result = block.new_empty(len(distinct), count, *block.shape[2:])
            result[draws, rows] = block
        assert result is not None
        if len(distinct) == len(which):
            return result
        return result[repeats]

    def mean(self, design: TrialDesign, which: Tensor) -> Tensor:
        """The mean responses, as draws x rows x neurons."""
        return self.in_blocks(lambda rows, draws: self.moments(rows, draws, 0)[0], design, which)

    def fano_factors(self, design: TrialDesign, which: Tensor) -> Tensor:
        """Each variance over its mean, likewise."""

        def ratio(rows: TrialDesign, draws: Tensor) -> Tensor:
            """The Fano factors of one block."""
            mean, variance = self.moments(rows, draws, 1)
            return variance / mean

        return self.in_blocks(ratio, design, which, self.needs_matrices)


class DensityPredictive(Predictive[ProjectedNormalBase]):
    """For a family with a density, which is averaged over the draws."""

    needs_matrices = True

    def _average(self, log_densities: Iterable[Tensor]) -> Tensor:
        """The log of the mean density, from the log density under each draw."""
        result = self._like.new_tensor(-math.inf)
        for log_density in log_densities:
            result = torch.logaddexp(result, log_density)
        return result - math.log(self.count)

    def log_likelihoods(self, values: Tensor, design: TrialDesign, which: Tensor) -> Iterator[Tensor]:
        """For each of these draws, the log density of each trial."""
        size = values.numel()
        if "B" in self.draws:
            size += self.n**2
        for draws in which.split(max(_BLOCK // 8 // max(size, 1), 1)):
            yield from self.law(design, draws).log_prob(values)

    def log_prob(self, values: Tensor, design: TrialDesign) -> Tensor:
        """The log of each trial's mean density over the draws."""
        return self._average(self.log_likelihoods(values, design, self.evenly(self.count)))

    def scores(self, values: Tensor, candidates: TrialDesign, circumstances: dict[str, Tensor]) -> Tensor:
        """``log_prob`` of every trial at every candidate."""
        return self._average(self._all_pairs(values, candidates, draw) for draw in range(self.count))

    def _all_pairs(self, values: Tensor, design: TrialDesign, draw: int) -> Tensor:
        """The log density of every trial at every row, without an array of trials x rows x neurons.

        It is the density at loc = 0, times a ratio that depends on loc through one inner product.
        """
        parameters = self.parameters(draw)
        loc = drive_at(parameters, design)
        first_condition = TrialDesign.of(torch.zeros(1, dtype=torch.long, device=loc.device))
        centred = self.law_of(parameters | {"loc": loc.new_zeros(1, self.n)}, first_condition)
        _, covariance, B, c = parts_of(centred)
        base = centred.log_prob(values).unsqueeze(-1)
        x = values
        if c is not None:
            x = from_interior(values, B, c)
        (u, w), _ = covariance.whiten(x, loc)
        ratio = u @ w.T
        if c is None:
            alpha = ratio / u.norm(dim=-1, keepdim=True)
            ratio = (
                radial(alpha, self.n).log_integral
                - radial(loc.new_zeros(1), self.n).log_integral
                + alpha**2 / 2
            )
        return torch.where(base.isneginf(), base, base + ratio - dot(w, w) / 2)

    def moments(self, design: TrialDesign, which: Tensor, order: int) -> tuple[Tensor, ...]:
        """The exact moments, except that many neurons get Taylor's mean."""
        distribution = self.law(design, which)
        if not order and self.n > _LARGEST_EXACT:
            return (distribution.mean,)
        loc, form, B, c = parts_of(distribution)
        if not order:
            return (exact_mean(loc, form.dense(), B, c),)
        mean, covariance = exact_moments(loc, form.dense(), B, c)
        if order == 1:
            return mean, covariance.diagonal(dim1=-2, dim2=-1)
        return mean, covariance

    def _pool_share(self, design: TrialDesign, which: Tensor) -> Tensor:
        """It is 1 − E[c / q] for the denominator q, and E[c / q] is the slope of E[log q] in log c."""
        loc, form, B, c = parts_of(self.law(design, which))
        assert c is not None
        steps = loc.new_tensor([_LOG_C_STEP, -_LOG_C_STEP]).exp()[:, None, None]
        above, below = expected_log_denominator(loc.expand(2, *loc.shape), form.dense(), B, c * steps)
        return (1 - (above - below) / (2 * _LOG_C_STEP)).clamp(0, 1)


class CountPredictive(Predictive[CountLaw]):
    """For spike counts.

    New trials are scored under one law for each stimulus, in which the posterior variance of the drives is
    added to ``cov_diag``: x is Gaussian, and so nearly is that posterior. With so many neurons, an average of
    the probabilities under each draw would need thousands of draws.
    """

    needs_matrices = False

    @cached_property
    def _mean_factor(self) -> tuple[Tensor, Tensor]:
        """The leading factors of the posterior mean of WW', and the diagonal of what they leave."""
        factors = self.draws["cov_factor"][self.evenly(min(self.count, _AVERAGED_DRAWS))]
        columns = factors.mT.reshape(-1, self.n) / len(factors) ** 0.5
        rank = factors.shape[-1] * bool(factors.any())
        _, lengths, directions = torch.linalg.svd(columns, full_matrices=False)
        factor = directions[:rank].T * lengths[:rank]
        return factor, (columns.square().sum(0) - factor.square().sum(-1)).clamp(min=0)

    def _averaged_law(self, design: TrialDesign) -> CountLaw:
        """The posterior predictive law of each row."""
        most = _AVERAGED_DRAWS
        if design.covariates.shape[1]:
            most = _AVERAGED_WITH_COVARIATES
        which = self.evenly(min(self.count, most))
        exposure = design.exposure
        design = design._replace(exposure=torch.ones_like(exposure))
        keys = torch.column_stack([design.stimulus.to(design.exposure), design.contrast, design.covariates])
        distinct, index = keys.unique(dim=0, return_inverse=True)
        examples = index.new_empty(len(distinct)).scatter_(0, index, torch.arange(len(index)).to(index))
        parts = [
            self.law(design.select(rows), which).averaged(*self._mean_factor)
            for rows in examples.split(max(_BLOCK // (len(which) * self.n), 1))
        ]
        law = type(parts[0])(*(torch.cat(tensors)[index] for tensors in zip(*parts, strict=True)))
        return law.with_exposure(exposure)

    def log_likelihoods(self, values: Tensor, design: TrialDesign, which: Tensor) -> Iterator[Tensor]:
        """For each of these draws, the log probability of each trial, by the fast quadrature."""
        for draws in which.split(max(_BLOCK // 8 // values.numel(), 1)):
            yield from _score(self.law(design, draws), values, "fast")

    def log_prob(self, values: Tensor, design: TrialDesign) -> Tensor:
        """The log probability of each trial under the averaged law, by the adaptive quadrature."""
        return _score(self._averaged_law(design), values, "adaptive")

    def scores(self, values: Tensor, candidates: TrialDesign, circumstances: dict[str, Tensor]) -> Tensor:
        """``log_prob`` of every trial at every candidate, a block of trials at a time."""
        count = len(candidates.stimulus)
        covariates = circumstances["covariates"]
        parts = []
        candidates = candidates._replace(exposure=torch.ones_like(candidates.exposure))
        common = None
        if not covariates.shape[1]:
            common = self._averaged_law(candidates)
        size = max(_BLOCK // 4 // (count * self.n), 1)
        for trials, own, exposure in zip(
            *(x.split(size) for x in (values, covariates, circumstances["exposure"])), strict=True
        ):
            if common is None:
                trial, candidate = (
                    torch.cartesian_prod(torch.arange(len(trials)), torch.arange(count)).to(values.device).T
                )
                law = self._averaged_law(candidates.select(candidate)._replace(covariates=own[trial]))
                law = _apply(lambda x: x.unflatten(0, (-1, count)), law)
            else:
                law = _apply(lambda x: x.unsqueeze(0), common)
            parts.append(_score_candidates(law.with_exposure(exposure.unsqueeze(-1)), trials))
        return torch.cat(parts)

    def moments(self, design: TrialDesign, which: Tensor, order: int) -> tuple[Tensor, ...]:
        """The exact moments of the counts."""
        return self.law(design, which).moments(order)

    def _pool_share(self, design: TrialDesign, which: Tensor) -> Tensor:
        """The distribution's own ``pool_share``."""
        law = self.law(design, which)
        assert isinstance(law, PoissonLaw)
        return law.distribution().pool_share


def _apply(function: Callable[[Tensor], Tensor], law: CountLaw) -> CountLaw:
    """The law with a function applied to each of its tensors."""
    return type(law)(*map(function, law))


def _score_candidates(law: CountLaw, trials: Tensor) -> Tensor:
    """Scores under trials x candidates of laws: by the fast rule, then the adaptive for the best few."""
    scores = _score(_apply(Tensor.float, law), trials.unsqueeze(1).float(), "fast").to(trials)
    best = scores.topk(min(_REFINED, scores.shape[1]))
    trial, rank = (best.values > best.values[:, :1] - _CLOSE).nonzero().T
    candidate = best.indices[trial, rank]
    chosen = _apply(lambda x: x[trial % len(x), candidate], law)
    scores[trial, candidate] = _score(chosen, trials[trial], "adaptive")
    return scores


def _score(law: CountLaw, counts: Tensor, quadrature: Quadrature) -> Tensor:
    """The log probability of each trial's recorded counts."""
    return law.log_prob(counts, quadrature, bool(counts.isnan().any()))
