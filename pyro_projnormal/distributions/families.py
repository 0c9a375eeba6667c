"""The four families: signatures and supports over one core."""

from torch import Tensor
from torch.distributions.constraints import Constraint, dependent_property, positive, positive_definite

from . import constraints
from .core import GAUSSIAN_CONSTRAINTS, ProjectedNormalBase


class ProjectedNormal(ProjectedNormalBase):
    """A Gaussian projected onto the unit sphere, with its density against surface area.

        y = x / ‖x‖,  x ~ N(μ, Σ)

    Give Σ in at most one form; with none it is the identity. Every parameter batches and broadcasts.

    Args:
        loc: μ, of shape ``(..., n)`` with n ≥ 2.
        covariance_matrix: Σ, of shape ``(..., n, n)``.
        scale_tril: the lower-triangular L in Σ = LL'.
        precision_matrix: Σ⁻¹.
        scale: the standard deviations in Σ = diag(scale²). It broadcasts against ``loc``.
        cov_factor: W in Σ = D + WW', of shape ``(..., n, k)``.
        cov_diag: the diagonal of D.
        validate_args: whether to check the parameters, and the values scored.

    Example:
        >>> d = pn.ProjectedNormal(torch.tensor([3.0, 0.0]), scale=torch.tensor([1.0, 2.0]))
        >>> d.log_prob(torch.tensor([1.0, 0.0]))
        tensor(-0.5133)
    """

    support = constraints.sphere

    def __init__(
        self,
        loc: Tensor,
        covariance_matrix: Tensor | None = None,
        *,
        scale_tril: Tensor | None = None,
        precision_matrix: Tensor | None = None,
        scale: Tensor | float | None = None,
        cov_factor: Tensor | None = None,
        cov_diag: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        gaussian = (loc, covariance_matrix, scale_tril, precision_matrix, scale, cov_factor, cov_diag)
        super().__init__(gaussian, validate_args)


class ProjectedNormalC(ProjectedNormalBase):
    """A Gaussian squeezed into the open unit ball, with its density against volume.

        y = x / sqrt(x'x + c),  x ~ N(μ, Σ)

    Args:
        c: a positive constant, of shape ``(...)``. The other arguments are those of ``ProjectedNormal``.

    Example:
        >>> d = pn.ProjectedNormalC(torch.tensor([1.0, 0.0]), scale=0.5, c=2.0)
        >>> bool(d.sample().norm() < 1)
        True
    """

    has_c = True
    arg_constraints = GAUSSIAN_CONSTRAINTS | {"c": positive}
    support = constraints.open_ball

    def __init__(
        self,
        loc: Tensor,
        covariance_matrix: Tensor | None = None,
        *,
        scale_tril: Tensor | None = None,
        precision_matrix: Tensor | None = None,
        scale: Tensor | float | None = None,
        cov_factor: Tensor | None = None,
        cov_diag: Tensor | None = None,
        c: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        gaussian = (loc, covariance_matrix, scale_tril, precision_matrix, scale, cov_factor, cov_diag)
        super().__init__(gaussian, validate_args, c=c)


class ProjectedNormalB(ProjectedNormalBase):
    """A Gaussian projected onto the ellipsoid y'By = 1, with its density against surface area.

        y = x / sqrt(x'Bx),  x ~ N(μ, Σ)

    Args:
        B: symmetric positive definite, ``(..., n, n)``. The other arguments are those of ``ProjectedNormal``.

    Example:
        >>> d = pn.ProjectedNormalB(torch.tensor([1.0, 0.0]), B=4 * torch.eye(2))
        >>> d.sample().norm()
        tensor(0.5000)
    """

    has_B = True
    arg_constraints = GAUSSIAN_CONSTRAINTS | {"B": positive_definite}

    def __init__(
        self,
        loc: Tensor,
        covariance_matrix: Tensor | None = None,
        *,
        scale_tril: Tensor | None = None,
        precision_matrix: Tensor | None = None,
        scale: Tensor | float | None = None,
        cov_factor: Tensor | None = None,
        cov_diag: Tensor | None = None,
        B: Tensor,
        validate_args: bool | None = None,
    ) -> None:
        gaussian = (loc, covariance_matrix, scale_tril, precision_matrix, scale, cov_factor, cov_diag)
        super().__init__(gaussian, validate_args, B=B)

    @dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Constraint:
        """The ellipsoid y'By = 1."""
        return constraints.ellipsoid(self._B)


class ProjectedNormalBc(ProjectedNormalBase):
    """Divisive normalisation of a Gaussian, inside the ellipsoid y'By = 1, with its density against volume.

        y = x / sqrt(x'Bx + c),  x ~ N(μ, Σ)

    Args:
        B: symmetric positive definite, of shape ``(..., n, n)``.
        c: a positive constant, of shape ``(...)``. The other arguments are those of ``ProjectedNormal``.

    Example:
        >>> d = pn.ProjectedNormalBc(torch.ones(3), scale=0.5, B=2 * torch.eye(3), c=1.0)
        >>> d.moments("exact").covariance.shape
        torch.Size([3, 3])
    """

    has_B = True
    has_c = True
    arg_constraints = GAUSSIAN_CONSTRAINTS | {"B": positive_definite, "c": positive}

    def __init__(
        self,
        loc: Tensor,
        covariance_matrix: Tensor | None = None,
        *,
        scale_tril: Tensor | None = None,
        precision_matrix: Tensor | None = None,
        scale: Tensor | float | None = None,
        cov_factor: Tensor | None = None,
        cov_diag: Tensor | None = None,
        B: Tensor,
        c: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        gaussian = (loc, covariance_matrix, scale_tril, precision_matrix, scale, cov_factor, cov_diag)
        super().__init__(gaussian, validate_args, B=B, c=c)

    @dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Constraint:
        """The open set y'By < 1."""
        return constraints.open_ellipsoid(self._B)
