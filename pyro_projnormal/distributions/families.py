"""The four families and the uniform law: signatures and supports over one core."""

import math

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint, dependent_property, positive, positive_definite

from ..data import require_count
from ..maths import log_sphere_area
from . import constraints
from .core import GAUSSIAN_CONSTRAINTS, ProjectedNormalBase, require_shape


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


class SphericalUniform(ProjectedNormal):
    """The uniform law on the unit sphere in n dimensions: the ``ProjectedNormal`` with μ = 0 and Σ = I.

    It is the usual prior of a hyperspherical autoencoder. ``torch.distributions.kl_divergence`` gives the
    exact divergence to it from a ``ProjectedNormal`` with one scale a row.

    Args:
        n: the number of coordinates, at least 2. The circle has n = 2.
        dtype: of draws and log densities. The default is torch's.
        device: likewise.
        validate_args: whether to check the values scored.

    Example:
        >>> q = pn.ProjectedNormal(torch.tensor([2.0, 0.0, 0.0]), scale=0.5)
        >>> torch.distributions.kl_divergence(q, pn.SphericalUniform(3))
        tensor(2.4683)
    """

    arg_constraints: dict[str, Constraint] = {}  # noqa: RUF012

    def __init__(
        self,
        n: int,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not torch.compiler.is_compiling():  # There n may be symbolic.
            n = require_count("n", n, least=2)
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"dtype must be float32 or float64, not {dtype}.")
        super().__init__(torch.zeros(n, dtype=dtype, device=device), validate_args=validate_args)

    def __repr__(self) -> str:
        return f"SphericalUniform(batch_shape={tuple(self.batch_shape)}, n={self.event_shape[0]})"

    def log_prob(self, value: Tensor) -> Tensor:
        """Minus the log of the sphere's area. With validation off, a NaN row or a zero row scores −inf."""
        if self._validate_args:
            self._validate_sample(value)
        else:
            require_shape(self, value)
        size = value.detach().abs().amax(-1)
        result = self._loc.new_full(self.batch_shape, -log_sphere_area(value.shape[-1]))
        return torch.where((size > 0) & (size < math.inf), result, -math.inf)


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
