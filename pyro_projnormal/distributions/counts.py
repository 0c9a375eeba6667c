"""What the two laws of counts share: the Gaussian drive, and scoring by quadrature."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import torch
from pyro.distributions import TorchDistribution
from pyro.ops.provenance import detach_provenance, get_provenance, track_provenance
from torch import Tensor
from torch.distributions import constraints

from ..data import first_index, is_eager, name_row
from ..maths import Diagonal, LowRank, counts_log_prob
from .core import parts_of, require_shape
from .families import ProjectedNormal

Quadrature = Literal["adaptive", "fast"]
DRIVE_CONSTRAINTS = {
    name: ProjectedNormal.arg_constraints[name] for name in ("loc", "scale", "cov_factor", "cov_diag")
}


class CountDistribution(TorchDistribution):
    """Counts whose rates are the normalised squares of x ~ N(μ, Σ), with Σ diagonal or D + WW'.

    Args:
        direction: a distribution that holds and has checked μ and Σ.
        others: the subclass's own parameters by name, each with one value for a row.
    """

    max_rank: ClassVar[int] = 5
    arg_constraints = DRIVE_CONSTRAINTS

    def __init__(
        self, direction: ProjectedNormal, others: Mapping[str, Tensor], quadrature: Quadrature
    ) -> None:
        if quadrature not in ("adaptive", "fast"):
            raise ValueError(f"quadrature must be 'adaptive' or 'fast', not {quadrature!r}.")
        self._direction = direction
        self.quadrature = quadrature
        _, _, factor = self._gaussian()
        rank = factor.shape[-1]
        if rank > self.max_rank:
            raise ValueError(
                f"cov_factor has rank {rank}, but the largest rank supported is {self.max_rank}: "
                "the cost of log_prob grows exponentially with it. Use fewer columns."
            )
        batch_shape = direction.batch_shape
        for name, value in others.items():
            try:
                if value.dim() and value.shape != batch_shape:
                    batch_shape = torch.broadcast_shapes(batch_shape, value.shape)
            except RuntimeError:
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}, which does not broadcast against the batch "
                    f"shape {tuple(batch_shape)} of the other parameters. Give one value per row."
                ) from None
        self._hold({*direction.arg_constraints, *others})
        super().__init__(batch_shape, direction.event_shape, validate_args=False)
        self._validate_args = direction._validate_args

    def _hold(self, names: Collection[str]) -> None:
        """List the constraints of only those parameters that this instance was given."""
        self.arg_constraints = {k: v for k, v in type(self).arg_constraints.items() if k in names}

    @classmethod
    def infer_shapes(  # type: ignore[override]
        cls, loc: tuple[int, ...], **shapes: tuple[int, ...]
    ) -> tuple[torch.Size, torch.Size]:
        """Return ``(batch_shape, event_shape)`` from the shapes of the constructor's arguments."""
        drive = {name: shapes.pop(name) for name in DRIVE_CONSTRAINTS if name in shapes}
        batch_shape, event_shape = ProjectedNormal.infer_shapes(loc, **drive)
        return torch.broadcast_shapes(batch_shape, *shapes.values()), event_shape

    def expand(self, batch_shape: Sequence[int], _instance: Self | None = None) -> Self:
        """Return the same distribution with a larger ``batch_shape``. No parameter is copied."""
        if _instance is None:
            new = self.__new__(type(self))
        else:
            new = _instance
        new.__dict__.update(self.__dict__, _batch_shape=self._drive.expand(batch_shape).batch_shape)
        return new

    def __getstate__(self) -> dict[str, Any]:
        """Plain state, with the names of the constraints in place of torch's objects."""
        return vars(self) | {"arg_constraints": list(self.arg_constraints)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._hold(state["arg_constraints"])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)}, n={self.event_shape[0]})"

    @property
    def _drive(self) -> ProjectedNormal:
        """The holder of μ and Σ, with this batch shape."""
        return self._direction.expand(self.batch_shape)

    @property
    def loc(self) -> Tensor:
        """μ, the mean of x."""
        return self._drive.loc

    @property
    def scale(self) -> Tensor:
        """The standard deviations of x, in the diagonal form."""
        return self._drive.scale

    @property
    def cov_factor(self) -> Tensor:
        """W, in the form Σ = D + WW'."""
        return self._drive.cov_factor

    @property
    def cov_diag(self) -> Tensor:
        """The diagonal of D, in the form Σ = D + WW'."""
        return self._drive.cov_diag

    def _gaussian(self) -> tuple[Tensor, Tensor, Tensor]:
        """μ, the diagonal of D, and W, which may have no columns."""
        loc, form = parts_of(self._direction)[:2]
        if isinstance(form, LowRank):
            return loc, form.diag, form.factor
        assert isinstance(form, Diagonal)
        return loc, form.scale.square(), loc.new_zeros(loc.shape[-1], 0)

    def _score(self, value: Tensor, *poisson: Tensor) -> Tensor:
        """The log probability of each row. ``poisson`` is empty, or holds pool, c and the gain's variance."""
        require_shape(self, value)
        if self._validate_args and is_eager():
            self._validate_sample(value)
        # TraceGraph_ELBO wraps tensors to see what depends on what, and a custom gradient cannot see inside.
        tensors = [value, *self._gaussian(), *poisson]
        counts, loc, diag, factor, *others = map(detach_provenance, tensors)
        result = counts_log_prob(counts, loc, diag, factor, self.quadrature == "fast", others)
        result = track_provenance(result, get_provenance(tensors))
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def _validate_sample(self, value: Tensor) -> None:
        """Raise unless every entry is a whole number of at least 0."""
        bad = ~constraints.nonnegative_integer.check(value)
        if bad.any():
            index = first_index(bad)
            raise ValueError(
                f"{name_row('value', index[:-1])} holds {value[index]:.6g} in column {index[-1]}, which is "
                "not a count. Pass raw counts: whole numbers of at least 0."
            )
