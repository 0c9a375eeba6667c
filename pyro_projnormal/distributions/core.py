"""The one implementation behind the four families."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self, TypeVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints as torch_constraints

from ..data import first_index, is_eager, name_row, warn_caller
from ..maths import (
    LOG_2PI,
    Covariance,
    Dense,
    Diagonal,
    Identity,
    Isotropic,
    LowRank,
    Moments,
    exact_moments,
    expected_log_denominator,
    identity,
    log_sphere_area,
    mode_before_normalising,
    taylor_has_failed,
    taylor_mean,
    taylor_moments,
    taylor_variance,
    to_interior,
    to_surface,
    without_autocast,
)
from . import parameters
from .parts import Parts

_Form = TypeVar("_Form", bound=Covariance)

GAUSSIAN_CONSTRAINTS: dict[str, torch_constraints.Constraint] = {
    "loc": torch_constraints.real_vector,
    "covariance_matrix": torch_constraints.positive_definite,
    "scale_tril": torch_constraints.lower_cholesky,
    "precision_matrix": torch_constraints.positive_definite,
    "scale": torch_constraints.independent(torch_constraints.positive, 1),
    "cov_factor": torch_constraints.independent(torch_constraints.real, 2),
    "cov_diag": torch_constraints.independent(torch_constraints.positive, 1),
}


class ProjectedNormalBase(TorchDistribution):
    """The law of y = x / sqrt(x'Bx + c), for x ~ N(μ, Σ).

    Parameters keep the shapes they came in. ``expand`` changes only ``batch_shape``, and the properties
    return expanded views, so a plate of many rows shares one factorisation.
    """

    has_rsample = True
    has_B: ClassVar[bool] = False
    has_c: ClassVar[bool] = False
    arg_constraints = GAUSSIAN_CONSTRAINTS

    def __init__(
        self,
        gaussian: tuple[Tensor | float | None, ...],
        validate_args: bool | None,
        **denominator: Tensor | float,
    ) -> None:
        """``gaussian`` holds the parameters of x, in the order of ``GAUSSIAN_CONSTRAINTS``."""
        arguments = dict(zip(GAUSSIAN_CONSTRAINTS, gaussian, strict=True), **denominator)
        for name in ("loc", "B", "c"):
            if name in arguments and arguments[name] is None:
                raise ValueError(f"{type(self).__name__} needs {name}, but it is None.")
        tensors = parameters.read({name: value for name, value in arguments.items() if value is not None})
        batch_shape, event_shape = parameters.infer_shapes({name: t.shape for name, t in tensors.items()})
        if validate_args is None:
            validate = self._validate_args
        else:
            validate = validate_args
        if validate and is_eager():
            for name in tensors.keys() - {"c"}:
                parameters.require_valid(name, tensors[name])
        if self.has_c and (validate or not isinstance(arguments["c"], Tensor)) and is_eager():
            self._require_positive_c(tensors["c"].detach())

        self._loc = tensors["loc"]
        self._covariance = parameters.covariance_form(tensors)
        self._B = tensors.get("B")
        self._c = tensors.get("c")
        # An instance lists only the forms that it holds, so that looping over them builds no large matrix.
        held = list(tensors)
        if isinstance(self._covariance, Dense):
            held += parameters.DENSE_FORMS
        self.arg_constraints = {k: v for k, v in type(self).arg_constraints.items() if k in held}
        super().__init__(batch_shape, event_shape, validate_args=False)
        self._validate_args = validate

    def _require_positive_c(self, c: Tensor) -> None:
        """Raise unless every c is positive and finite, and name the family that has c = 0."""
        bad = ~((c > 0) & c.isfinite())
        if not bad.any():
            return
        index = first_index(bad)
        if self.has_B:
            on_surface = "ProjectedNormalB"
        else:
            on_surface = "ProjectedNormal"
        raise ValueError(
            f"{name_row('c', index)} must be positive and finite, but is {c[index]:.6g}. "
            f"For c = 0, use {on_surface}."
        )

    @classmethod
    def infer_shapes(  # type: ignore[override]
        cls,
        loc: tuple[int, ...],
        covariance_matrix: tuple[int, ...] | None = None,
        **shapes: tuple[int, ...] | None,
    ) -> tuple[torch.Size, torch.Size]:
        """Return ``(batch_shape, event_shape)`` from the shapes of the constructor's arguments."""
        shapes = {"loc": loc, "covariance_matrix": covariance_matrix, **shapes}
        return parameters.infer_shapes({name: shape for name, shape in shapes.items() if shape is not None})

    def expand(self, batch_shape: Sequence[int], _instance: Self | None = None) -> Self:
        """Return the same distribution with a larger ``batch_shape``. No parameter is copied."""
        batch_shape = torch.Size(batch_shape)
        old = self.batch_shape
        pairs = zip(reversed(old), reversed(batch_shape), strict=False)
        if len(batch_shape) < len(old) or any(size not in (1, wanted) for size, wanted in pairs):
            raise ValueError(f"Cannot expand batch shape {tuple(old)} to {tuple(batch_shape)}.")
        if _instance is None:
            new = self.__new__(type(self))
        else:
            new = _instance
        new.__dict__.update(self.__dict__, _batch_shape=batch_shape)
        return new

    def __getstate__(self) -> dict[str, Any]:
        """Plain state, in which Σ is given by the constructor's arguments."""
        plain = {"_covariance": parameters.form_to_state(self._covariance)}
        return vars(self) | plain | {"arg_constraints": list(self.arg_constraints)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.arg_constraints = {
            k: v for k, v in type(self).arg_constraints.items() if k in state["arg_constraints"]
        }
        self._covariance = parameters.form_from_state(state["_covariance"], self._loc)

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, n={self.event_shape[0]}"
        return f"{type(self).__name__}({shapes}, {type(self._covariance).__name__} covariance)"

    # The parameters of x.

    def _view(self, tensor: Tensor, event_dim: int) -> Tensor:
        """A parameter with ``event_dim`` dimensions of its own, expanded to the batch shape."""
        return tensor.expand(self.batch_shape + tensor.shape[tensor.dim() - event_dim :])

    def _form(self, kind: type[_Form], name: str) -> _Form:
        """The form that holds Σ, which must be of this kind to have the parameter ``name``."""
        if not isinstance(self._covariance, kind):
            raise AttributeError(f"This distribution was not given {name}. Read covariance_matrix instead.")
        return self._covariance

    @property
    def loc(self) -> Tensor:
        """μ, the mean of x."""
        return self._view(self._loc, 1)

    @property
    def covariance_matrix(self) -> Tensor:
        """Σ, the covariance of x, whichever form it was given in."""
        with without_autocast(self._loc):
            return self._view(self._covariance.dense(), 2)

    @property
    def scale_tril(self) -> Tensor:
        """The Cholesky factor of Σ."""
        with without_autocast(self._loc):
            return self._view(self._covariance.cholesky(), 2)

    @property
    def precision_matrix(self) -> Tensor:
        """The inverse of Σ."""
        with without_autocast(self._loc):
            return self._view(torch.cholesky_inverse(self._covariance.cholesky()), 2)

    @property
    def scale(self) -> Tensor:
        """The standard deviations of x, in the diagonal form."""
        return self._view(self._form(Diagonal, "scale").scale, 1)

    @property
    def cov_factor(self) -> Tensor:
        """W, in the form Σ = D + WW'."""
        return self._view(self._form(LowRank, "cov_factor").factor, 2)

    @property
    def cov_diag(self) -> Tensor:
        """The diagonal of D, in the form Σ = D + WW'."""
        return self._view(self._form(LowRank, "cov_diag").diag, 1)

    @property
    def B(self) -> Tensor:
        """The matrix in the denominator: the identity, in a family without one."""
        if self._B is None:
            return self._view(identity(self.event_shape[0], self._loc), 2)
        return self._view(self._B, 2)

    @property
    def c(self) -> Tensor:
        """The constant in the denominator: 0, in a family without one."""
        if self._c is None:
            return self._view(self._loc.new_zeros(()), 0)
        return self._view(self._c, 0)

    # Sampling and scoring.

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw y, differentiably in every parameter."""
        shape = (*sample_shape, *self._batch_shape, *self._event_shape)
        noise = torch.randn(shape, dtype=self._loc.dtype, device=self._loc.device)
        return parts_of(self).from_noise(noise).contiguous()

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, against surface area if c = 0 and against volume if c > 0.

        With validation off, a row outside an open support, a NaN row and a zero row on a surface score
        −inf and add nothing to any gradient. Any other row off a surface is scored at its projection.
        The result has the parameters' dtype, whatever the value's.
        """
        if self._validate_args:
            self._validate_sample(value)
        else:
            require_shape(self, value)
        parts = parts_of(self)
        dtype = self._loc.dtype
        if value.dtype != dtype:
            value = value.to(torch.promote_types(value.dtype, dtype))
            if value.dtype != dtype:
                parts = parts.widened()
        with without_autocast(value):
            result = parts.log_density(value, max(value.dim() - 1, len(self._batch_shape)))
        shape = self._batch_shape
        if shape and (result.dim() < len(shape) or result.shape[-len(shape) :] != shape):
            result = result + result.new_zeros(shape)
        # NUTS gives its latents the dtype of the log density, so float64 data must not promote it.
        if result.dtype == dtype:
            return result
        return result.to(dtype)

    def _validate_sample(self, value: Tensor) -> None:
        """Raise unless the rows have the right shape and lie in the support."""
        require_shape(self, value)
        if is_eager():
            self.support.require(value, "value")  # type: ignore[union-attr]

    # The moments of y. They are small differences when y is concentrated, so they are taken in float64.

    def _result(self, tensor: Tensor, event_dim: int) -> Tensor:
        """A result in the parameters' dtype, expanded to the batch shape."""
        return self._view(tensor.to(self._loc.dtype), event_dim)

    def _check_expansion(self) -> None:
        """With validation on, warn if the Taylor expansion has failed in any row."""
        if not (self._validate_args and is_eager()):
            return
        with torch.no_grad():
            failed = taylor_has_failed(*parts_of(self).widened())
        if failed.any():
            where = name_row("this distribution", first_index(failed.expand(self.batch_shape)))
            warn_caller(
                f"The Taylor expansion behind mean and variance has failed for {where}, since x varies too "
                'much along one axis. Use moments("exact"), or mode for a direction.'
            )

    @property
    def mean(self) -> Tensor:
        """The Taylor approximation to E[y], which lies inside the surface, not on it.

        The expansion fails where one variance of x is large beside the rest and beside ‖μ‖². With validation
        on, it then warns.
        """
        self._check_expansion()
        return self._result(taylor_mean(*parts_of(self).widened()), 1)

    @property
    def variance(self) -> Tensor:
        """The Taylor approximation to the variance of each coordinate of y, cut off at 0."""
        self._check_expansion()
        return self._result(taylor_variance(*parts_of(self).widened()).clamp(min=0), 1)

    @property
    def mode(self) -> Tensor:
        """The highest peak of the density, or one of them if several tie. ``ProjectedNormalB`` has none.

        On the sphere with one scale a row it is μ / ‖μ‖. Otherwise it takes a search in one variable, and
        for a Σ that is not diagonal, or with a B, an eigendecomposition.
        """
        parts = parts_of(self)
        loc, form, B, c = parts
        if c is None and B is not None:
            raise NotImplementedError(
                "No method is sure to find the highest peak on an ellipsoid. "
                "For a central point of the support, use pn.normalize(d.loc, d.B)."
            )
        if c is None and isinstance(form, (Isotropic, Identity)):
            x = loc
        else:
            x = mode_before_normalising(*parts.widened()).to(loc.dtype)
        with without_autocast(x):
            if c is None:
                return self._view(to_surface(x, None), 1)
            return self._view(to_interior(x, B, c), 1)

    def moments(self, method: Literal["taylor", "exact"] = "taylor") -> Moments:
        """The mean and covariance of y.

        Args:
            method: ``"taylor"`` for the second-order expansion, whose covariance need not be positive
                semi-definite at small n and large Σ; or ``"exact"``, by one-dimensional quadrature.
        """
        if method not in ("taylor", "exact"):
            raise ValueError(f"method must be 'taylor' or 'exact', not {method!r}.")
        loc, form, B, c = parts_of(self).widened()
        if method == "taylor":
            self._check_expansion()
            mean, covariance = taylor_moments(loc, form.dense(), B, c)
        else:
            mean, covariance = exact_moments(loc, form.dense(), B, c)
        return Moments(self._result(mean, 1), self._result(covariance, 2))

    def entropy(self) -> Tensor:
        """The differential entropy, for c > 0, and on the sphere with one scale a row.

        For c > 0 it is that of x plus the expected log-Jacobian of the map to y.
        """
        loc, form, B, c = parts_of(self).widened()
        if c is None:
            return self._result(log_sphere_area(loc.shape[-1]) - parts_of(self).divergence_from_uniform(), 0)
        n = self.event_shape[0]
        gaussian = n / 2 * (1 + LOG_2PI) + form.half_log_det()
        log_jacobian = c.log() - (n / 2 + 1) * expected_log_denominator(loc, form.dense(), B, c)
        return self._result(gaussian + log_jacobian, 0)


def parts_of(distribution: ProjectedNormalBase) -> Parts:
    """The parameters as the distribution holds them. For this library's other packages, not for users."""
    return Parts(distribution._loc, distribution._covariance, distribution._B, distribution._c)


def require_shape(distribution: ProjectedNormalBase, value: Tensor) -> None:
    """Raise unless ``value`` is a tensor of rows that broadcast against the distribution."""
    batch_shape = distribution.batch_shape
    event_shape = distribution.event_shape
    if not isinstance(value, Tensor):
        raise ValueError(f"value must be a tensor, not {type(value).__name__}. Use torch.as_tensor.")
    shape = value.shape
    if shape[-1:] != event_shape or (batch_shape and not parameters.broadcasts(shape[:-1], batch_shape)):
        raise ValueError(
            f"value has shape {tuple(value.shape)}, which does not broadcast against batch_shape "
            f"{tuple(batch_shape)} and event_shape {tuple(event_shape)}. "
            "Give one vector per row; pn.angles makes vectors from angles."
        )
