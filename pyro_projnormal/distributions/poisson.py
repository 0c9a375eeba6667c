"""Poisson counts whose rates are divisively normalised."""

import reprlib
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from ..data import as_float, refuse_rows, widen
from ..maths import dot, matvec, share_covariance, share_mean, share_moments
from .counts import DRIVE_CONSTRAINTS, CountDistribution, Quadrature
from .families import ProjectedNormal


class ProjectedNormalPoisson(CountDistribution):
    """Spike counts from a divisively normalised circuit.

        k ~ Poisson(exposure · g · y²),  y = x / sqrt(pool · ‖x‖² + c),  x ~ N(μ, Σ)

    y is ``ProjectedNormalBc`` with B = pool · I, and g is a gamma gain of mean 1 that all the neurons share.
    Only x² is seen, so the sign of each entry of μ is not identified. Σ is the identity, diagonal, or
    D + WW' with a rank of at most 5.

    Args:
        loc: μ, of shape ``(..., n)`` with n ≥ 2.
        scale: the standard deviations in Σ = diag(scale²). It broadcasts against ``loc``.
        cov_factor: W in Σ = D + WW', of shape ``(..., n, rank)``.
        cov_diag: the diagonal of D.
        pool: the weight of the normalisation pool. At 0 there is no normalisation. This and the next three
            are numbers, or tensors of shape ``(...)``.
        c: the constant. It may be 0 where the pool is not.
        gain_variance: the variance of g. At 0 the gain is fixed.
        exposure: the duration of the trial, in the unit that the rates are per.
        validate_args: whether to check the parameters, and the values scored.
        quadrature: ``"adaptive"`` refines each row until it is within about 0.002 nats. ``"fast"`` uses
            2 + 2 · rank nodes around one peak: for fitting, where loc outweighs W.

    Example:
        >>> d = pn.ProjectedNormalPoisson(torch.tensor([4.0, 2.0, 0.0]), pool=0.05, gain_variance=0.1)
        >>> d.mean
        tensor([7.5630, 2.2389, 0.4642])
        >>> d.log_prob(torch.tensor([7.0, 2.0, torch.nan])).round(decimals=2)  # One was not recorded.
        tensor(-4.2100)
    """

    arg_constraints = {  # noqa: RUF012
        **DRIVE_CONSTRAINTS,
        "pool": constraints.nonnegative,
        "c": constraints.nonnegative,
        "gain_variance": constraints.nonnegative,
        "exposure": constraints.positive,
    }
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(
        self,
        loc: Tensor,
        *,
        scale: Tensor | float | None = None,
        cov_factor: Tensor | None = None,
        cov_diag: Tensor | None = None,
        pool: Tensor | float = 0.0,
        c: Tensor | float = 1.0,
        gain_variance: Tensor | float = 0.0,
        exposure: Tensor | float = 1.0,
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
        given = {"pool": pool, "c": c, "gain_variance": gain_variance, "exposure": exposure}
        like = direction.loc
        self._scalars = {name: _read(value, name, like, validate) for name, value in given.items()}
        super().__init__(direction, self._scalars, quadrature)
        if validate or (not isinstance(pool, Tensor) and not isinstance(c, Tensor)):
            fault = "is 0 where pool is too, so the rates are infinite. Make one of them positive."
            refuse_rows((self._scalars["pool"] == 0) & (self._scalars["c"] == 0), "c", fault)

    @property
    def pool(self) -> Tensor:
        """The weight of ‖x‖² in the denominator."""
        return self._scalars["pool"].expand(self.batch_shape)

    @property
    def c(self) -> Tensor:
        """The constant in the denominator."""
        return self._scalars["c"].expand(self.batch_shape)

    @property
    def gain_variance(self) -> Tensor:
        """The variance of the shared gain."""
        return self._scalars["gain_variance"].expand(self.batch_shape)

    @property
    def exposure(self) -> Tensor:
        """The factor on every rate."""
        return self._scalars["exposure"].expand(self.batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw counts."""
        with torch.no_grad():
            loc, diag, factor = self._gaussian()
            shape = self._extended_shape(tuple(sample_shape))
            x = loc + diag.sqrt() * loc.new_empty(shape).normal_()
            x = widen(x + matvec(factor, loc.new_empty(*shape[:-1], factor.shape[-1]).normal_()))
            variance = widen(self.gain_variance).expand(shape[:-1])
            concentration = 1 / variance.clamp(min=1e-30)
            gain = torch.distributions.Gamma(concentration, concentration, validate_args=False).sample()
            scale = self.exposure * gain / (self.pool * dot(x, x) + self.c)
            return torch.poisson(scale.unsqueeze(-1) * x.square()).to(loc.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log probability of each row. The cost is linear in n.

        NaN marks a neuron that was not recorded. It still feeds the pool, and its count is summed out, at a
        cost that grows with that count where the neuron is a large part of the pool. With validation off, a
        row with a negative or fractional count scores −inf.
        """
        pool, c, gain_variance, exposure = self._scalars.values()
        return self._score(value, pool / exposure, c / exposure, gain_variance)

    def _validate_sample(self, value: Tensor) -> None:
        """Raise unless every entry is a count, or NaN for one that was not recorded."""
        super()._validate_sample(value.masked_fill(value.isnan(), 0))

    def _circuit(self) -> list[Tensor]:
        """The arguments of the functions that give the moments of y², in float64."""
        return [widen(tensor) for tensor in (*self._gaussian(), self._scalars["pool"], self._scalars["c"])]

    @property
    def pool_share(self) -> Tensor:
        """E[pool · ‖y‖²], the pool's part of the denominator: 0 is no normalisation, and 1 is full."""
        return self.pool * share_mean(*self._circuit()).sum(-1).to(self.pool.dtype)

    @property
    def mean(self) -> Tensor:
        """exposure · E[y²], exactly."""
        return self.exposure.unsqueeze(-1) * share_mean(*self._circuit()).to(self.exposure.dtype)

    @property
    def variance(self) -> Tensor:
        """The variance of each count, exactly: its mean, plus the variance of its rate."""
        mean, variance = share_moments(*self._circuit())
        exposure = self.exposure.unsqueeze(-1)
        gain = self.gain_variance.unsqueeze(-1)
        of_rate = variance + gain * (variance + mean.square())
        return (exposure * (mean + exposure * of_rate)).to(exposure.dtype)

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance of the counts, exactly. It is not Σ."""
        mean, covariance = share_covariance(*self._circuit())
        exposure = self.exposure[..., None, None]
        gain = self.gain_variance[..., None, None]
        of_rates = covariance + gain * (covariance + mean.unsqueeze(-1) * mean.unsqueeze(-2))
        return (exposure * (mean.diag_embed() + exposure * of_rates)).to(exposure.dtype)


def _read(value: Tensor | float, name: str, like: Tensor, validate: bool) -> Tensor:
    """One value for each row, as a tensor of ``like``'s dtype. Plain numbers are always checked."""
    if isinstance(value, Tensor):
        tensor = value.to(like.dtype)
    elif hasattr(value, "shape"):
        tensor = as_float(value, name).to(like)
    else:
        try:
            tensor = torch.tensor(value, dtype=like.dtype, device=like.device)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"{name} must be a tensor or numbers, not {reprlib.repr(value)}.") from None
    if validate or not isinstance(value, Tensor):
        good = ProjectedNormalPoisson.arg_constraints[name].check(tensor) & tensor.isfinite()
        if name == "exposure":
            refuse_rows(~good, name, "must be finite and above 0.")
        else:
            refuse_rows(~good, name, "must be finite and at least 0.")
    return tensor
