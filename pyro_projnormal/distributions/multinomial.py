"""Counts that share out a given total by divisively normalised rates."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from ..data import refuse_rows, widen
from ..maths import share_mean, share_moments
from .counts import DRIVE_CONSTRAINTS, CountDistribution, Quadrature
from .families import ProjectedNormal


class ProjectedNormalMultinomial(CountDistribution):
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

    arg_constraints = {**DRIVE_CONSTRAINTS, "total_count": constraints.nonnegative_integer}  # noqa: RUF012

    def __init__(
        self,
        loc: Tensor,
        *,
        total_count: Tensor | int = 1,
        scale: Tensor | float | None = None,
        cov_factor: Tensor | None = None,
        cov_diag: Tensor | None = None,
        validate_args: bool | None = None,
        quadrature: Quadrature = "adaptive",
    ) -> None:
        if validate_args is None:
            validate = self._validate_args
        else:
            validate = validate_args
        direction = ProjectedNormal(
            loc, scale=scale, cov_factor=cov_factor, cov_diag=cov_diag, validate_args=validate
        )
        total = torch.as_tensor(total_count, device=direction.loc.device)
        if validate or not isinstance(total_count, Tensor):
            refuse_rows(
                ~constraints.nonnegative_integer.check(total),
                "total_count",
                "must be a whole number of at least 0.",
            )
        self._total = total
        super().__init__(direction, {"total_count": total}, quadrature)

    @classmethod
    def infer_shapes(  # type: ignore[override]
        cls, loc: tuple[int, ...], total_count: tuple[int, ...] = (), **shapes: tuple[int, ...]
    ) -> tuple[torch.Size, torch.Size]:
        """Return ``(batch_shape, event_shape)`` from the shapes of the constructor's arguments."""
        return super().infer_shapes(loc, total_count=total_count, **shapes)

    @property
    def direction(self) -> ProjectedNormal:
        """The law of y, with this batch shape."""
        return self._drive

    @property
    def total_count(self) -> Tensor:
        """N."""
        return self._total.to(self._direction.loc.dtype).expand(self.batch_shape)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        """Counts that add up to at most ``total_count``, as for torch's ``Multinomial``."""
        return constraints.multinomial(self.total_count)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw counts. The totals may differ from row to row, and their size costs nothing."""
        y = self.direction.sample(tuple(sample_shape))
        n = y.shape[-1]
        # Halve the neurons again and again, and divide each group's count binomially between its halves.
        power_of_two = 2 ** (n - 1).bit_length()
        levels = [torch.nn.functional.pad(widen(y).square(), (0, power_of_two - n))]
        while levels[-1].shape[-1] > 1:
            levels.append(levels[-1].unflatten(-1, (-1, 2)).sum(-1))
        whole = levels.pop()
        counts = self._total.to(whole).unsqueeze(-1).expand_as(whole)
        for halves in reversed(levels):
            left = torch.binomial(counts, (halves[..., ::2] / whole).nan_to_num())
            counts = torch.stack([left, counts - left], -1).flatten(-2)
            whole = halves
        return counts[..., :n].to(y.dtype).contiguous()

    def log_prob(self, value: Tensor) -> Tensor:
        """The log probability of each row, given its total. The cost is linear in n, whatever the total.

        With validation off, NaN marks a count that was not recorded, and the others are scored given their
        own total. A row with a negative or fractional count then scores −inf.
        """
        return self._score(value)

    def _validate_sample(self, value: Tensor) -> None:
        """Raise unless each row holds counts that add up to at most ``total_count``."""
        super()._validate_sample(value)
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
