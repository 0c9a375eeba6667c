"""Counts whose rates are divisively normalised."""

from collections.abc import Sequence
from typing import ClassVar, Literal, Self

import torch
from pyro.distributions import TorchDistribution
from pyro.ops.provenance import detach_provenance, get_provenance, track_provenance
from torch import Tensor
from torch.distributions import constraints

from ..data import first_index, is_eager, place, refuse_rows, widen
from ..maths import Diagonal, LowRank, counts_log_prob, share_mean, share_moments
from .core import parts_of, require_shape
from .families import ProjectedNormal


class ProjectedNormalMultinomial(TorchDistribution):
    """Counts that share out a total by the squares of a projected normal.

        k ~ Multinomial(N, y²),  y = x / ‖x‖,  x ~ N(μ, Σ)

    Each rate is a squared drive over the summed squares of the pool. Only x² is seen, so the sign of each
    entry of μ is not identified. Σ is the identity, diagonal, or D + WW' with a rank of at most 5.

    As in Pyro's ``DirichletMultinomial``, ``log_prob`` scores each row at its own total, and ``total_count``
    bounds the support and sets the size of a draw.

    Args:
        loc: μ, of shape ``(..., n)`` with n ≥ 2.
        total_count: N, a whole number or a tensor of shape ``(...)``.
        scale: the standard deviations in Σ = diag(scale²). It broadcasts against ``loc``.
        cov_factor: W in Σ = D + WW', of shape ``(..., n, rank)``.
        cov_diag: the diagonal of D.
        validate_args: whether to check the parameters, and the values scored.
        quadrature: ``"adaptive"`` refines each row until it is within about 0.002 nats, or 1e-6 in small
            cases. ``"fast"`` uses 2 + 2 · rank nodes around one peak: for fitting, where loc outweighs W.

    Example:
        >>> d = pn.ProjectedNormalMultinomial(torch.tensor([2.0, 1.0, 0.0]), total_count=10)
        >>> d.log_prob(torch.tensor([7.0, 2.0, 1.0]))
        tensor(-3.8022)
        >>> d.sample().sum()
        tensor(10.)
    """

    max_rank: ClassVar[int] = 5
    arg_constraints = {  # noqa: RUF012
        **{
            name: ProjectedNormal.arg_constraints[name] for name in ("loc", "scale", "cov_factor", "cov_diag")
        },
        "total_count": constraints.nonnegative_integer,
    }

    def __init__(
        self,
        loc: Tensor,
        *,
        total_count: Tensor | int = 1,
        scale: Tensor | float | None = None,
        cov_factor: Tensor | None = None,
        cov_diag: Tensor | None = None,
        validate_args: bool | None = None,
        quadrature: Literal["adaptive", "fast"] = "adaptive",
    ) -> None:
        if quadrature not in ("adaptive", "fast"):
            raise ValueError(f"quadrature must be 'adaptive' or 'fast', not {quadrature!r}.")
        validate = self._validate_args if validate_args is None else validate_args
        direction = ProjectedNormal(
            loc, scale=scale, cov_factor=cov_factor, cov_diag=cov_diag, validate_args=validate
        )
        loc, form = parts_of(direction)[:2]
        if isinstance(form, LowRank) and form.factor.shape[-1] > self.max_rank:
            raise ValueError(
                f"cov_factor has rank {form.factor.shape[-1]}, but the largest rank supported is "
                f"{self.max_rank}: the cost of log_prob grows exponentially with it. Use fewer columns."
            )
        total = torch.as_tensor(total_count, device=loc.device)
        if validate or not isinstance(total_count, Tensor):
            refuse_rows(
                ~constraints.nonnegative_integer.check(total),
                "total_count",
                "must be a whole number of at least 0.",
            )
        try:
            batch_shape = torch.broadcast_shapes(direction.batch_shape, total.shape)
        except RuntimeError:
            raise ValueError(
                f"total_count has shape {tuple(total.shape)}, which does not broadcast against the batch "
                f"shape {tuple(direction.batch_shape)} of the other parameters. Give one total per row."
            ) from None
        self._direction, self._total, self.quadrature = direction, total, quadrature
        held = {*direction.arg_constraints, "total_count"}
        self.arg_constraints = {k: v for k, v in type(self).arg_constraints.items() if k in held}
        super().__init__(batch_shape, direction.event_shape, validate_args=False)
        self._validate_args = validate

    @classmethod
    def infer_shapes(  # type: ignore[override]
        cls, loc: tuple[int, ...], total_count: tuple[int, ...] = (), **shapes: tuple[int, ...]
    ) -> tuple[torch.Size, torch.Size]:
        """Return ``(batch_shape, event_shape)`` from the shapes of the constructor's arguments."""
        batch_shape, event_shape = ProjectedNormal.infer_shapes(loc, **shapes)
        return torch.broadcast_shapes(batch_shape, total_count), event_shape

    def expand(self, batch_shape: Sequence[int], _instance: Self | None = None) -> Self:
        """Return the same distribution with a larger ``batch_shape``. No parameter is copied."""
        new = self.__new__(type(self)) if _instance is None else _instance
        new.__dict__.update(self.__dict__, _batch_shape=self.direction.expand(batch_shape).batch_shape)
        return new

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)}, n={self.event_shape[0]})"

    @property
    def direction(self) -> ProjectedNormal:
        """The law of y, with this batch shape."""
        return self._direction.expand(self.batch_shape)

    @property
    def total_count(self) -> Tensor:
        """N."""
        return self._total.to(self._direction.loc.dtype).expand(self.batch_shape)

    @property
    def loc(self) -> Tensor:
        """μ, the mean of x."""
        return self.direction.loc

    @property
    def scale(self) -> Tensor:
        """The standard deviations of x, in the diagonal form."""
        return self.direction.scale

    @property
    def cov_factor(self) -> Tensor:
        """W, in the form Σ = D + WW'."""
        return self.direction.cov_factor

    @property
    def cov_diag(self) -> Tensor:
        """The diagonal of D, in the form Σ = D + WW'."""
        return self.direction.cov_diag

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        """Counts that add up to at most ``total_count``, as for torch's ``Multinomial``."""
        return constraints.multinomial(self.total_count)

    def _gaussian(self) -> tuple[Tensor, Tensor, Tensor]:
        """μ, the diagonal of D, and W, which may have no columns."""
        loc, form = parts_of(self._direction)[:2]
        if isinstance(form, LowRank):
            return loc, form.diag, form.factor
        assert isinstance(form, Diagonal)
        return loc, form.scale.square(), loc.new_zeros(loc.shape[-1], 0)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw counts. The totals may differ from row to row, and their size costs nothing."""
        y = self.direction.sample(tuple(sample_shape))
        n = y.shape[-1]
        # Halve the neurons again and again, and divide each group's count binomially between its halves.
        levels = [torch.nn.functional.pad(widen(y).square(), (0, (1 << (n - 1).bit_length()) - n))]
        while levels[-1].shape[-1] > 1:
            levels.append(levels[-1].unflatten(-1, (-1, 2)).sum(-1))
        whole = levels.pop()
        counts = self._total.to(whole).unsqueeze(-1).expand_as(whole)
        for halves in reversed(levels):
            left = torch.binomial(counts, (halves[..., ::2] / whole).nan_to_num())
            counts, whole = torch.stack([left, counts - left], -1).flatten(-2), halves
        return counts[..., :n].to(y.dtype).contiguous()

    def log_prob(self, value: Tensor) -> Tensor:
        """The log probability of each row, given its total. The cost is linear in n, whatever the total.

        With validation off, NaN marks a count that was not recorded, and the others are scored given their
        own total. A row with a negative or fractional count then scores −inf.
        """
        require_shape(self, value)
        if self._validate_args:
            self._validate_sample(value)
        # TraceGraph_ELBO wraps tensors to see what depends on what, and a custom gradient cannot see inside.
        tensors = [value, *self._gaussian()]
        counts, loc, diag, factor = map(detach_provenance, tensors)
        result = counts_log_prob(counts, loc, diag, factor, fast=self.quadrature == "fast")
        result = track_provenance(result, get_provenance(tensors))
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def _validate_sample(self, value: Tensor) -> None:
        if not is_eager():
            return
        bad = ~constraints.nonnegative_integer.check(value)
        if bad.any():
            index = first_index(bad)
            raise ValueError(
                f"{place('value', index[:-1])} holds {value[index]:.6g} in column {index[-1]}, which is not "
                "a count. Pass raw counts: whole numbers of at least 0."
            )
        fault = "adds up to more than total_count. Pass total_count=counts.sum(-1)."
        refuse_rows(widen(value).sum(-1) > self._total, "value", fault)

    @property
    def mean(self) -> Tensor:
        """N E[y²], exactly."""
        total = self.total_count.unsqueeze(-1)
        return total * share_mean(*map(widen, self._gaussian())).to(total.dtype)

    @property
    def variance(self) -> Tensor:
        """The variance of each count, exactly: the multinomial's, plus N(N − 1) var(y²)."""
        total = self.total_count.unsqueeze(-1)
        mean, variance = share_moments(*map(widen, self._gaussian()))
        return (total * (mean * (1 - mean) + (total - 1) * variance)).to(total.dtype)
