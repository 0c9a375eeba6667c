"""Moments as the data of a fit: gathering them in chunks, and checking those that a caller gives."""

from collections.abc import Hashable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..data import (
    Data,
    column_names,
    column_order,
    in_column_order,
    in_row_order,
    read_numbers,
    read_rows,
    read_weights,
    row_index,
    vectors_last,
)
from ..maths import Moments, diagonal, quadratic
from ..results import Picklable, State
from .model import Model
from .processes import Processes
from .sample import Scatter, make_sample
from .structures import IdentityPlusRankOne

# Published tables have three decimals, so moments are always allowed that error.
_TABLE_ERROR = 5e-4
# How far off, relative to its size, a covariance may be: one that divides by N − 1, and a Taylor one.
_DIVISOR_ERROR = 0.15
_TAYLOR_ERROR = 0.5


class MomentAccumulator(Picklable):
    """The mean and covariance of rows that arrive in chunks, kept in float64 without cancellation.

        merging N₁ and N₂ rows:  Ψ = p₁Ψ₁ + p₂Ψ₂ + p₁p₂ (γ₁ − γ₂)(γ₁ − γ₂)',  p_i = N_i / (N₁ + N₂)

    It can be pickled, so that processes can each fill one and have them merged.

    Attributes:
        count: N, the number of rows so far, or the sum of their weights.
        columns: the names of the first chunk that had any, or None. Later chunks are matched to them by name.

    Example:
        >>> first, second = pn.MomentAccumulator().update([[1, 0]]), pn.MomentAccumulator().update([[0, 1]])
        >>> first.merge(second).moments().mean
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    def __init__(self) -> None:
        self.count = 0.0
        self._moments: Moments | None = None
        self.columns: list[Hashable] | None = None

    def update(self, data: Data, weights: Data = None) -> Self:
        """Add rows of shape ``(N, n)``, with an optional frequency each. Returns this accumulator."""
        if len(getattr(data, "shape", ())) == 2 and not data.shape[0]:
            return self
        table = read_rows(vectors_last(data, self.columns, weights))
        if weights is not None:
            weights = read_weights(weights, table)
            if not weights.any():
                return self
        sample = make_sample(table, None, weights, Processes())
        mean, covariance = Scatter.of(sample).moments()
        return self._add(sample.total, mean[0], covariance[0], table.columns)

    def merge(self, other: "MomentAccumulator") -> Self:
        """Add the rows of ``other``, which is left as it is. Returns this accumulator."""
        if not isinstance(other, MomentAccumulator):
            raise ValueError(
                f"other must be a MomentAccumulator, not {type(other).__name__}. Use update for rows."
            )
        if other._moments is None:
            return self
        return self._add(other.count, *other._moments, other.columns)

    def moments(self) -> Moments:
        """The moments so far, in float64. The covariance divides by N."""
        if self._moments is None:
            raise ValueError("The accumulator has no rows yet. Call update(rows) first.")
        return Moments(*map(torch.clone, self._moments))

    def _add(self, count: float, mean: Tensor, covariance: Tensor, columns: list[Hashable] | None) -> Self:
        """Merge in the moments of more rows, by the pairwise update of a mean and a covariance."""
        if self._moments is not None:
            old_mean, old_covariance = self._moments
            if len(mean) != len(old_mean):
                raise ValueError(f"These rows have {len(mean)} columns, but the earlier had {len(old_mean)}.")
            order = column_order(columns, self.columns, "This chunk")
            if order is not None:
                mean = mean[order]
                covariance = covariance[order][:, order]
            share = count / (self.count + count)
            shift = mean.to(old_mean) - old_mean
            mean = old_mean + share * shift
            between = share * (1 - share) * torch.outer(shift, shift)
            covariance = torch.lerp(old_covariance, covariance.to(old_mean), share) + between
        self._moments = Moments(mean, covariance)
        self.columns = self.columns or columns
        self.count += count
        return self

    def _to_state(self) -> State:
        """The attributes, with the moments as a plain tuple."""
        return vars(self) | {"_moments": self._moments and tuple(self._moments)}

    def _from_state(self, state: State, version: int) -> None:
        """Rebuild the accumulator from a pickle of any release."""
        if version == 0:
            state["columns"] = state.pop("_columns")
        vars(self).update(state, _moments=state["_moments"] and Moments(*state["_moments"]))


class TargetMoments(NamedTuple):
    """Moments of shape ``(groups, ...)``, each group's share, and the error that an entry may have."""

    moments: Moments
    shares: Tensor
    error: float = 0.0
    eps: float = torch.finfo(torch.float64).eps


def read_moments(
    data: Moments, groups: Data, weights: Data
) -> tuple[TargetMoments, torch.dtype, list[Hashable] | None, bool]:
    """The moments, the dtype to return, the names of the columns, and whether they came as a batch."""
    if groups is not None:
        raise ValueError("groups labels rows, and Moments have none. Stack the groups' moments in a batch.")
    columns = column_names(data.mean)
    if columns is None or columns == list(range(len(columns))):
        columns = column_names(data.covariance) or columns
    mean, dtype = read_numbers(in_column_order(data.mean, columns, "data.mean"), "data.mean")
    covariance, other = read_numbers(
        in_column_order(data.covariance, columns, "data.covariance", axes=2), "data.covariance"
    )
    if mean.dim() not in (1, 2) or mean.shape[-1] < 2 or not len(mean):
        raise ValueError(
            f"data.mean must have shape (n,) or (groups, n), with n ≥ 2, not {tuple(mean.shape)}."
        )
    batched = mean.dim() == 2
    n = mean.shape[-1]
    if covariance.shape != (*mean.shape, n):
        raise ValueError(
            f"data.covariance must have shape {(*mean.shape, n)} to go with data.mean, "
            f"not {tuple(covariance.shape)}."
        )
    for name, values in (("mean", mean), ("covariance", covariance)):
        if not values.isfinite().all():
            index = (~values.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"data.{name}{index} is NaN or infinite. Recompute it from finite rows.")
    mean = mean.reshape(-1, n)
    covariance = covariance.reshape(-1, n, n).to(mean.device)
    if batched:
        weights = in_row_order(weights, row_index(data.mean), "weights")
    if weights is None:
        counts = torch.ones_like(mean[:, 0])
    else:
        counts = read_weights(weights, len(mean), "group")
    if not counts.all():
        raise ValueError(f"group {int(counts.argmin())} has weight 0. Drop it from the moments.")
    eps = max(torch.finfo(dtype).eps, torch.finfo(other).eps)
    shares = (counts / counts.sum()).to(mean.device)
    target = TargetMoments(
        Moments(mean, covariance), shares, max(_rounding(covariance), _rounding(mean) ** 2), eps
    )
    return target, torch.promote_types(dtype, other), columns, batched


def _rounding(values: Tensor) -> float:
    """Half the last place, if the values stop at 3 to 6 decimals."""
    for places in range(3, 7):
        shifted = values * 10**places
        if shifted.round().any() and ((shifted - shifted.round()).abs() <= 2e-7 * shifted.abs()).all():
            return 0.5 * 10.0**-places
    return 0.0


def require_possible(model: Model, target: TargetMoments, method: str) -> TargetMoments:
    """Refuse moments that no member of the family has, and repair those that are only slightly off."""
    mean, covariance = target.moments
    n = model.n
    if method == "taylor":
        slop = _TAYLOR_ERROR
    else:
        slop = 0.0

    def require(good: Tensor, fault: str, figure: Tensor, remedy: str) -> None:
        """Refuse the first group that is not good, and put its figure in the message."""
        if not good.all():
            group = int((~good).nonzero()[0])
            if len(mean) > 1:
                where = f" of group {group}"
            else:
                where = ""
            raise ValueError(
                f"No {model.family.__name__} has the moments{where} in data: "
                f"{fault.format(f'{figure[group]:.6g}')}. {remedy}"
            )

    size = covariance.abs().amax((-2, -1))
    skew = (covariance - covariance.mT).abs().amax((-2, -1))
    symmetric = skew <= 1e-4 * size + 2.1 * target.error
    require(symmetric, "the covariance is not symmetric, by {}", skew, "Fill in both triangles.")
    covariance = (covariance + covariance.mT) / 2
    values = torch.linalg.eigvalsh(covariance)
    least = values[:, 0]
    top = values[:, -1]
    definite = least >= -(n * target.error + (0.01 + slop) * top)
    remedy = "Check its entries; for Taylor moments, pass method='taylor'."
    require(definite, "the covariance is not positive semi-definite, with an eigenvalue of {}", least, remedy)
    trace = values.sum(-1)
    require(trace > 0, "the covariance has trace {}", trace, "Give more decimals, or rows that differ.")
    target = target._replace(error=max(target.error, -float(least.min()) / n**0.5))
    if model.B_structure not in (None, IdentityPlusRankOne()):
        return target._replace(moments=Moments(mean, covariance))

    B = model.known_B
    if B is None:
        square = "E[y'y]"
        spread = diagonal(covariance).sum(-1)
        table = _TABLE_ERROR * (n + 2 * mean.abs().sum(-1))
    else:
        square = "E[y'By]"
        spread = diagonal(covariance @ B).sum(-1)
        table = _TABLE_ERROR * (B.abs().sum() + 2 * (mean @ B).abs().sum(-1))
    total = quadratic(mean, B) + spread
    allowed = table + max(slop, _DIVISOR_ERROR) * spread
    remedy = "Pass the covariance of y, not its second moment or the covariance of x"
    if model.family.has_c:
        limit = 1 + table * bool(target.error) + slop * spread - 100 * target.eps
        remedy += "; for rows on the surface, use a family without c."
        require(total < limit, square + " is {}, and must be below 1", total, remedy)
    elif model.B_structure is not None:
        require(total <= 1 + allowed, square + " is {}, and B='rank1' keeps it below 1", total, remedy + ".")
    else:
        remedy += "; for rows inside the surface, use a family with c."
        require((total - 1).abs() <= allowed, square + " is {}, and must be 1", total, remedy)
        excess = (total - 1) / spread
        if method == "exact" and not target.error:  # This undoes a division by N − 1.
            clear = ((total - 1).abs() > 1000 * target.eps) & (excess.abs() < _DIVISOR_ERROR)
            covariance = covariance * (1 - excess * clear)[:, None, None]
    return target._replace(moments=Moments(mean, covariance))
