"""The noise in a regression: the covariance of x as a function of free parameters.

The scale of x is not identified, so each structure has its variance fixed: the mean across the main axis of
the data is 1. The rows determine that variance well, where they say little about the one along the axis.
"""

import numbers
from collections.abc import Callable

import torch
from scipy.linalg import helmert
from torch import Tensor

from ...distributions import ProjectedNormal
from ...maths import outer, to_surface

_NAMED = ("identity", "isotropic", "diagonal", "full", "esag")
# A search toward a singular Σ slows down near this ratio of variances, as the likelihood levels off.
_SINGULAR = 1e-5


def require_covariance(option: object) -> None:
    whole = isinstance(option, numbers.Integral) and not isinstance(option, bool) and int(option) >= 0
    if not whole and not (isinstance(option, str) and option in _NAMED):
        raise ValueError(f"covariance must be one of {_NAMED} or a rank such as 1, not {option!r}.")


class Noise:
    """One structure of Σ, for the unit vectors y with these frequencies.

    Attributes:
        size: how many free parameters it has. With none, Σ = I.
        prior_sd: the standard deviation of their prior.
    """

    def __init__(self, option: str | int, y: Tensor, weights: Tensor) -> None:
        require_covariance(option)
        self.option, n = option, y.shape[1]
        self._rank = rank = 0 if isinstance(option, str) else int(option)
        full = n * (n + 1) // 2 - 1
        kinds: dict[str | int, tuple[int, Callable[[Tensor, Tensor], dict[str, Tensor]]]] = {
            "identity": (0, self._factors),
            "isotropic": (0, self._factors),
            "full": (full, self._full),
            "esag": (full - n, self._esag),
        }
        self.size, self._build = kinds.get(
            option, (n * (rank + 1) - rank * (rank - 1) // 2 - 1, self._factors)
        )
        if rank >= n or self.size > full:
            raise ValueError(
                f"covariance={rank} is not identified in {n} dimensions, where it has more entries than a "
                "full covariance. Use a lower rank, or covariance='full'."
            )
        # On the circle, this leaves room for standard deviations ten times apart. Entries add up as n grows.
        self.prior_sd = (2 / n) ** 0.5
        if self.size:
            axes = torch.linalg.eigh(y.T * weights @ y).eigenvectors.T
            self._axis = axes[-1]
            # ESAG's ellipse is carried from a pole, which fails at its antipode. Keep that far from the rows.
            poles = torch.cat([to_surface((weights @ y / weights.sum())[None] + 1e-9, None), axes, -axes])
            cosines, order = (poles @ y.T).sort()
            beyond = (weights[order].cumsum(1) <= weights.sum() // 20).sum(1, keepdim=True)
            self._pole = poles[cosines.gather(1, beyond).argmax()]
            self._tangent = torch.linalg.qr(self._pole[:, None], mode="complete").Q[:, 1:]
            self._sum_to_zero = torch.from_numpy(helmert(n))

    @property
    def keeps_direction(self) -> bool:
        """Whether E[y] always points along loc."""
        return not self.size or self.option == "esag"

    def is_singular(self, loc: Tensor, free: Tensor) -> bool:
        """Whether Σ, or the diagonal beside its factors, has all but lost a dimension."""
        law = self.distribution(loc, free)
        variances = law.cov_diag if self._rank else torch.linalg.eigvalsh(law.covariance_matrix)
        return bool(variances.min() < _SINGULAR * variances.max())

    def start(self) -> Tensor:
        """Free parameters that give nearly the identity. A factor of 0 would be a saddle."""
        return torch.arange(self.size, dtype=torch.float64).cos() * (0.1 if self._rank else 0.0)

    def distribution(self, loc: Tensor, free: Tensor, extra: Tensor | None = None) -> ProjectedNormal:
        """The law of y. ``free`` broadcasts against ``loc``, and ``extra`` is added to each variance of x."""
        form = self._build(free, loc) if self.size else {}
        if extra is not None:
            extra = extra[..., None]
            if "scale_tril" in form:
                lower = form["scale_tril"]
                form = {"covariance_matrix": lower @ lower.mT + torch.diag_embed(extra.expand_as(loc))}
            elif "cov_diag" in form:
                form["cov_diag"] = form["cov_diag"] + extra
            else:
                form["scale"] = (form.get("scale", 1.0) ** 2 + extra).sqrt()
        return ProjectedNormal(loc, validate_args=False, **form)

    def _across(self, variances: Tensor, factor: Tensor) -> Tensor:
        """The mean variance at right angles to the axis, of diag(variances) + factor factor'."""
        total = variances @ (1 - self._axis.square()) + factor.square().sum((-2, -1))
        return (total - (self._axis @ factor).square().sum(-1))[..., None] / (len(self._axis) - 1)

    def _factors(self, free: Tensor, loc: Tensor) -> dict[str, Tensor]:
        """A diagonal plus a low rank, which may be 0."""
        n = loc.shape[-1]
        variances = (2 * free[..., : n - 1] @ self._sum_to_zero).exp()
        factor = _trapezoid(free[..., n - 1 :], n, self._rank, 0)
        unit = self._across(variances, factor)
        if not self._rank:
            return {"scale": (variances / unit).sqrt()}
        return {"cov_factor": factor * unit.rsqrt()[..., None], "cov_diag": variances / unit}

    def _unit_volume(self, free: Tensor, n: int) -> Tensor:
        """A Cholesky factor with determinant 1."""
        scales = (free[..., : n - 1] @ self._sum_to_zero[: n - 1, :n]).exp()
        return torch.diag_embed(scales) + _trapezoid(free[..., n - 1 :], n, n, -1) * scales[..., None, :]

    def _full(self, free: Tensor, loc: Tensor) -> dict[str, Tensor]:
        """Any covariance."""
        lower = self._unit_volume(free, loc.shape[-1])
        return {"scale_tril": lower * self._across(torch.zeros_like(self._axis), lower).rsqrt()[..., None]}

    def _esag(self, free: Tensor, loc: Tensor) -> dict[str, Tensor]:
        """One ellipse about the pole, turned to each row's direction by the least rotation."""
        direction = to_surface(loc, None)
        across = self._tangent @ self._unit_volume(free, loc.shape[-1] - 1)
        bisector = (direction + self._pole) / (1 + direction @ self._pole)[..., None].clamp(min=1e-12)
        across = across - bisector[..., None] * (direction[..., None, :] @ across)
        return {"scale_tril": torch.linalg.cholesky_ex(across @ across.mT + outer(direction, direction)).L}


def _trapezoid(entries: Tensor, rows: int, columns: int, offset: int) -> Tensor:
    """The matrices with these entries on and below the diagonal at ``offset``, and 0 above it."""
    mask = torch.ones(rows, columns, dtype=torch.long).tril(offset)
    return torch.nn.functional.pad(entries, (1, 0))[..., mask.flatten().cumsum(0).view_as(mask) * mask]
