"""EM for mixtures of projected normals, from many starts at once.

The missing data are each row's component and the length r of its x = r y. A batch of mixtures is a named
tuple whose tensors lead with ``(starts, components)``. There are two kinds, with the same methods.
"""

import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ...maths import dot, identity, matvec, outer, radial_by_table
from ...optimise import minimise

# The largest concentration: a spread of 0.02 arc seconds. Only a component on tied rows gets there.
MAX_CONCENTRATION = 1e7
# Beyond this concentration, a component has collapsed onto such rows.
COLLAPSED = MAX_CONCENTRATION / 10
# A component is flat if one variance across its mean is this part of another.
_FLAT = 1e-8
# So many numbers at a time stay in the processor's cache, which halves the time of a pass.
_CHUNK = 2**15
# The most steps that finish a start: by L-BFGS for an isotropic mixture, and by EM for an elliptical one.
_LBFGS_STEPS = 1000
_FINAL_EM_STEPS = 100


class WeightedRows(NamedTuple):
    """Unit vectors and their weights. ``counts`` is how many observed rows each is, even in a subsample."""

    rows: Tensor
    weights: Tensor
    counts: Tensor

    @property
    def row_weight(self) -> float:
        """The weight of one observed row, which is more than 1 in a subsample."""
        return float(self.weights.sum() / self.counts.sum())

    @property
    def tolerance(self) -> float:
        """In nats: far below what any comparison of fits notices, and above the rounding of the sum."""
        return 1e-7 * float(self.weights.sum())


class SufficientStatistics(NamedTuple):
    """The E step's sums over rows, by start and component. w is a row's weight times its responsibility."""

    log_likelihood: Tensor
    mass: Tensor  # Σ w
    counts: Tensor  # The same, of observed rows.
    first: Tensor  # Σ w E[x | y]
    second: Tensor  # What the spread is estimated from, which depends on the kind.


class IsotropicMixtures(NamedTuple):
    """Mixtures with Σ = I, where log p = log M(α) − ½(‖μ‖² − α²) for α = μ'y and the radial integral M.

    So a step is two matrix products, with no tensor of rows by components by n.
    """

    loc: Tensor
    logits: Tensor

    @classmethod
    def from_responsibilities(cls, data: WeightedRows, responsibilities: Tensor) -> Self:
        """Match each component's mean resultant length ρ: ‖μ‖² ≈ (n − 1) ρ² / (1 − ρ²)."""
        shares, mean = _shares_and_means(data, responsibilities)
        mass = shares.sum(-1)
        variance = (1 - dot(mean, mean)).clamp(min=MAX_CONCENTRATION**-2)
        # One row's worth of the pooled variance keeps a cluster of one row from starting as a point.
        pooled = (mass * variance).sum(-1, keepdim=True) / mass.sum(-1, keepdim=True)
        variance = variance + pooled / (1 + responsibilities.sum(-1))
        return cls((mean + 1e-9) * ((mean.shape[-1] - 1) / variance).sqrt()[..., None], mass.log())

    @classmethod
    def around(
        cls, data: WeightedRows, cosines: Tensor, concentration: Tensor, uniform: Callable[[], Tensor]
    ) -> Self:
        """A random component about one row for each start, given that row's cosines with all the rows.

        It is from nearly uniform to four times the ``concentration`` of the row's present component, and
        most often like that one.
        """
        n = data.rows.shape[1]
        broad = (4 * concentration) ** uniform() * (n**0.5 / 4) ** (1 - uniform())
        length = torch.where(uniform() < 0.5, broad, concentration * (0.5 + uniform()))
        # In many dimensions a row is far from every other, so lean toward its neighbours.
        near = cosines.topk(min(cls.fewest_rows(n), len(data.rows))).indices
        return cls((data.rows[near].mean(1) + 1e-9) * length[:, None], torch.zeros_like(length))

    @staticmethod
    def fewest_rows(n: int) -> int:
        """A component with fewer rows than this has collapsed."""
        return 5

    def concentration(self) -> Tensor:
        """The inverse of each component's narrowest angular spread."""
        return self.loc.norm(dim=-1)

    def broadened(self) -> Self:
        """The same directions, with a concentration of 1."""
        return self._replace(loc=self.loc / self.concentration()[..., None])

    def log_joint(self, rows: Tensor) -> Tensor:
        """log p(y, component), of shape ``(starts, components, rows)``."""
        return torch.cat([self._terms(part)[0] for part in rows.split(_chunk_rows(self))], -1)

    def _terms(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """log p(y, component), α, d log M / dα and ‖μ‖² − α²."""
        alpha = self.loc @ rows.T
        log_integral, slope, _ = radial_by_table(alpha, rows.shape[1])
        across = torch.addcmul(dot(self.loc, self.loc)[..., None], alpha, alpha, value=-1)
        joint = log_integral.add_(self.logits.log_softmax(-1)[..., None]).sub_(across, alpha=0.5)
        return joint, alpha, slope, across

    def statistics(self, data: WeightedRows) -> SufficientStatistics:
        """The E step. ``second`` holds Σ w c d log M / dα and Σ w (1 − c²), for c = cos(y, μ)."""
        joint, alpha, slope, across = self._terms(data.rows)
        score, counts, shares = _normalise(joint, data)
        slope = slope * shares
        length = self.concentration()
        first = torch.addcmul(slope, shares, alpha) @ data.rows
        second = [(slope * alpha).sum(-1) / length, (across * shares).sum(-1) / length.square()]
        return SufficientStatistics(score, shares.sum(-1), counts, first, torch.stack(second, -1))

    def m_step(self, sums: SufficientStatistics) -> Self:
        """The M step. The length of μ moves to the geometric mean of itself and its score equation's root.

        That is exact in one step for a concentrated component, where the mean of x would need thousands.
        """
        outward, scatter = sums.second.unbind(-1)
        square = self.concentration() * outward / scatter.clamp(min=1e-300)
        length = square.clamp(1e-6, MAX_CONCENTRATION**2).sqrt()
        direction = torch.nn.functional.normalize(sums.first, dim=-1, eps=1e-300)
        return type(self)(direction * length[..., None], sums.mass.log())

    def converge(self, data: WeightedRows) -> tuple["IsotropicMixtures", SufficientStatistics, bool]:
        """Finish one start by L-BFGS, since EM alone is slow where components overlap.

        The preconditioner is the information of the complete data, in which a gradient step is an EM step.
        It returns the mixture, its statistics, and whether it converged.
        """
        n = data.rows.shape[1]
        total = float(data.weights.sum())
        length = self.loc.norm(dim=-1, keepdim=True)
        direction = self.loc / length
        across = (total * self.logits.softmax(-1)[..., None]).clamp(min=1e-3).rsqrt()
        along = across * (1 + length.square() / (2 * (n - 1))).sqrt()
        latest: dict[bytes, SufficientStatistics] = {}

        def precondition(z: Tensor) -> Tensor:
            """Scale a step in (μ, logit) by the standard errors along each μ and across it."""
            step = across * z[..., :n] + (along - across) * dot(z[..., :n], direction)[..., None] * direction
            return torch.cat([step, across * z[..., n:]], -1)

        def at(z: Tensor) -> IsotropicMixtures:
            """The mixture at a preconditioned step from the start."""
            step = precondition(z.view(1, -1, n + 1))
            return IsotropicMixtures(self.loc + step[..., :n], self.logits + step[..., n])

        def sums_at(z: Tensor) -> SufficientStatistics:
            """The E step there. The last one is kept, as the start and the end are each asked for twice."""
            key = z.cpu().numpy().tobytes()
            if key not in latest:
                latest.clear()
                latest[key] = e_step(data, at(z))
            return latest[key]

        def objective(z: Tensor) -> tuple[float, Tensor]:
            """The negative log-likelihood, and its gradient by Fisher's identity."""
            here = at(z)
            sums = sums_at(z)
            size = here.concentration()
            if size.max() > MAX_CONCENTRATION:
                return torch.inf, z
            if size.max() > COLLAPSED:  # The start is lost, and a gradient of 0 ends its search at once.
                return -float(sums.log_likelihood), torch.zeros_like(z)
            axis = here.loc / size[..., None]
            outward, scatter = sums.second.unbind(-1)
            # The part along μ comes from its own sums, where the mean of x less μ would cancel.
            radial = outward - size * scatter - dot(sums.first, axis)
            of_logits = sums.mass - total * here.logits.softmax(-1)
            gradient = torch.cat([sums.first + radial[..., None] * axis, of_logits[..., None]], -1)
            return -float(sums.log_likelihood), -precondition(gradient).flatten()

        start = self.loc.new_zeros(self.logits.numel() * (n + 1))
        # The first step of L-BFGS has length 1 at most. In these units that is a whole step of EM.
        units = objective(start)[1].norm().nan_to_num(1.0, 1.0).clamp(min=1).expand_as(start)
        end = minimise(
            objective, start, tolerance=data.tolerance, max_iterations=_LBFGS_STEPS, preconditioner=units
        )
        return at(end.x), sums_at(end.x), end.converged


class EllipticalMixtures(NamedTuple):
    """Mixtures with a full Σ, whose M step is the mean and covariance of x. They find long clusters."""

    loc: Tensor
    logits: Tensor
    covariance: Tensor

    @classmethod
    def from_responsibilities(cls, data: WeightedRows, responsibilities: Tensor) -> Self:
        """The moments of y, with an average variance put along the mean, and one row's worth everywhere."""
        shares, mean = _shares_and_means(data, responsibilities)
        mass = shares.sum(-1)
        n = mean.shape[-1]
        second = (shares @ outer(data.rows, data.rows).flatten(1) / mass[..., None]).unflatten(-1, (n, n))
        level = ((1 - dot(mean, mean)).clamp(min=MAX_CONCENTRATION**-2) / (n - 1))[..., None, None]
        ridge = level * identity(n, mean) / (1 + responsibilities.sum(-1))[..., None, None]
        return cls(mean + 1e-9, mass.log(), second - (1 - level) * outer(mean, mean) + ridge)

    @classmethod
    def around(
        cls, data: WeightedRows, cosines: Tensor, concentration: Tensor, uniform: Callable[[], Tensor]
    ) -> Self:
        """A component for each start, fitted to a random number of one row's nearest neighbours."""
        least = 2 * cls.fewest_rows(data.rows.shape[1])
        sizes = least * (len(data.rows) / 2 / least) ** uniform()
        near = cosines.argsort(descending=True).argsort() < sizes[:, None]
        return select(cls.from_responsibilities(data, near.to(cosines)[None]), 0)

    @staticmethod
    def fewest_rows(n: int) -> int:
        """A component with fewer rows than this has collapsed."""
        return n + 3

    def concentration(self) -> Tensor:
        """The inverse of each component's narrowest angular spread."""
        return concentration_of(self.loc, self.covariance)

    def broadened(self) -> Self:
        """The same directions, with a concentration of 1."""
        covariance = identity(self.loc.shape[-1], self.loc).expand_as(self.covariance)
        return type(self)(torch.nn.functional.normalize(self.loc, dim=-1), self.logits, covariance)

    def log_joint(self, rows: Tensor) -> Tensor:
        """log p(y, component), of shape ``(starts, components, rows)``."""
        return self._terms(rows, outer(rows, rows).flatten(1))[0]

    def _terms(self, rows: Tensor, products: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log p(y, component), E[r | y] and E[r² | y], given each row's flattened yy'."""
        n = rows.shape[1]
        eye = identity(rows.shape[1], rows)
        lower, failed = torch.linalg.cholesky_ex(self.covariance)
        lower = torch.where(failed[..., None, None] > 0, eye, lower)
        precision = torch.cholesky_inverse(lower)
        pulled = matvec(precision, self.loc)
        inverse_length = (precision.flatten(-2) @ products.T).clamp_(min=1e-300).rsqrt_()
        alpha = (pulled @ rows.T).mul_(inverse_length)
        log_integral, _, mean = radial_by_table(alpha, n)
        half_log_det = lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        constant = self.logits.log_softmax(-1) - dot(pulled, self.loc) / 2 - half_log_det
        joint = log_integral.add_(constant[..., None]).addcmul_(alpha, alpha, value=0.5)
        joint.add_(inverse_length.log(), alpha=n)
        return joint, mean * inverse_length, (alpha * mean).add_(n).mul_(inverse_length.square())

    def statistics(self, data: WeightedRows) -> SufficientStatistics:
        """The E step. ``second`` holds Σ w E[xx' | y], flattened."""
        products = outer(data.rows, data.rows).flatten(1)
        joint, length, square = self._terms(data.rows, products)
        score, counts, shares = _normalise(joint, data)
        first = length.mul_(shares) @ data.rows
        second = square.mul_(shares) @ products
        return SufficientStatistics(score, shares.sum(-1), counts, first, second)

    def m_step(self, sums: SufficientStatistics) -> Self:
        """The M step: each component's share of the rows, and the mean and covariance of its x."""
        mass = sums.mass[..., None]
        n = self.loc.shape[-1]
        loc = sums.first / mass
        second = (sums.second / mass).unflatten(-1, (n, n))
        ridge = 1e-14 * dot(loc, loc)[..., None, None] * identity(n, loc)  # Above the rounding of μμ'.
        return type(self)(loc, sums.mass.log(), second - outer(loc, loc) + ridge)

    def converge(self, data: WeightedRows) -> tuple["EllipticalMixtures", SufficientStatistics, bool]:
        """More EM. These mixtures serve only as starts, so they need not reach the optimum."""
        mixtures, sums = run_em(data, self, _FINAL_EM_STEPS, 100 * data.tolerance, -math.inf)
        return mixtures, sums, False


Mixtures = TypeVar("Mixtures", IsotropicMixtures, EllipticalMixtures)
_Batch = TypeVar("_Batch", bound=tuple)


def select(batch: _Batch, starts: Tensor | slice | int) -> _Batch:
    """Some of the starts, of mixtures or of their statistics."""
    return type(batch)(*(part[starts] for part in batch))


def e_step(data: WeightedRows, mixtures: Mixtures) -> SufficientStatistics:
    """The statistics of all the rows, a chunk at a time."""
    chunks: Iterable = zip(*(part.split(_chunk_rows(mixtures)) for part in data), strict=True)
    parts = [mixtures.statistics(WeightedRows(*chunk)) for chunk in chunks]
    return SufficientStatistics(*(sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)))


def run_em(
    data: WeightedRows, mixtures: Mixtures, steps: int, tolerance: float, floor: float
) -> tuple[Mixtures, SufficientStatistics]:
    """EM from each start, until a step changes its log-likelihood by less than ``tolerance``.

    A start also stops if it collapses, or if at its present pace that many ``steps`` would leave it below
    ``floor``.
    """
    moving = torch.arange(len(mixtures.loc), device=mixtures.loc.device)
    sums = e_step(data, mixtures)
    mixtures = select(mixtures, moving)  # This copies them, as the loop writes in place.
    for _ in range(steps):
        step = select(mixtures, moving).m_step(select(sums, moving))
        new = e_step(data, step)
        change = (new.log_likelihood - sums.log_likelihood[moving]).abs()
        for whole, part in zip(chain(mixtures, sums), chain(step, new), strict=True):
            whole[moving] = part
        hopeful = new.log_likelihood + steps * change > floor
        bounded = step.concentration().amax(-1) < MAX_CONCENTRATION / 2
        moving = moving[(change > tolerance) & hopeful & bounded]
        if not len(moving):
            break
    return mixtures, sums


def concentration_of(loc: Tensor, covariance: Tensor) -> Tensor:
    """‖μ‖ over the least standard deviation of x across μ; or the largest, for a component that is flat."""
    direction = torch.nn.functional.normalize(loc + 1e-100, dim=-1, eps=1e-300)
    across = identity(loc.shape[-1], loc) - outer(direction, direction)
    variances = torch.linalg.eigvalsh((across @ covariance @ across).nan_to_num(0.0, 0.0, 0.0))
    least = variances[..., 1]
    most = variances[..., -1]
    return torch.where(least > _FLAT * most.abs(), loc.norm(dim=-1) / least.sqrt(), MAX_CONCENTRATION)


def _chunk_rows(mixtures: Mixtures) -> int:
    """How many rows to take at a time, for this many starts and components."""
    return max(_CHUNK // mixtures.logits.numel(), 256)


def _normalise(joint: Tensor, data: WeightedRows) -> tuple[Tensor, Tensor, Tensor]:
    """The log-likelihood, each component's count of rows, and the weighted responsibilities, in place."""
    top = joint.amax(1, keepdim=True)
    # Without the floor, exp takes a slow path on each number that underflows.
    shares = joint.sub_(top).clamp_(min=-300).exp_()
    total = shares.sum(1, keepdim=True)
    shares /= total
    return (top + total.log())[:, 0] @ data.weights, shares @ data.counts, shares.mul_(data.weights)


def _shares_and_means(data: WeightedRows, responsibilities: Tensor) -> tuple[Tensor, Tensor]:
    """Weighted responsibilities, with a little of every row so that none is empty, and the mean rows."""
    shares = (responsibilities + 1e-12) * data.weights
    return shares, shares @ data.rows / shares.sum(-1, keepdim=True)
