"""The noise in a regression: the covariance of x as a function of free parameters.

The scale of x is not identified, so each structure has its variance fixed: the mean across the main axis of
the data is 1. The rows determine that variance well, where they say little about the one along the axis.
"""

import numbers

import torch
from scipy.linalg import helmert
from torch import Tensor

from ...distributions import ProjectedNormal
from ...maths import outer, to_surface

_NAMED = ("identity", "isotropic", "diagonal", "full", "esag")
# A search toward a singular Σ slows down near this ratio of variances, as the likelihood levels off.
_SINGULAR = 1e-5


def require_covariance(option: object) -> None:
    """Refuse an option that is neither the name of a structure nor a rank."""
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
        n = y.shape[1]
        self.option = option
        self._rank = 0
        if not isinstance(option, str):
            self._rank = int(option)
        self.size = self._count_parameters(n)
        # On the circle, this leaves room for standard deviations ten times apart. Entries add up as n grows.
        self.prior_sd = (2 / n) ** 0.5
        if self.size:
            axes = torch.linalg.eigh(y.T * weights @ y).eigenvectors.T
            self._axis = axes[-1]
            self._pole = _choose_pole(y, weights, axes)
            self._tangent = torch.linalg.qr(self._pole[:, None], mode="complete").Q[:, 1:]
            self._sum_to_zero = torch.from_numpy(helmert(n))

    def _count_parameters(self, n: int) -> int:
        """How many free parameters this structure has in n dimensions, once its scale is fixed."""
        full = n * (n + 1) // 2 - 1
        if self.option in ("identity", "isotropic"):
            return 0
        if self.option == "full":
            return full
        if self.option == "esag":
            return full - n
        # The diagonal and the factors, less the rotations of the factors and the scale.
        rank = self._rank
        size = n * (rank + 1) - rank * (rank - 1) // 2 - 1
        if rank >= n or size > full:
            raise ValueError(
                f"covariance={rank} is not identified in {n} dimensions, where it has more entries than a "
                "full covariance. Use a lower rank, or covariance='full'."
            )
        return size

    @property
    def keeps_direction(self) -> bool:
        """Whether E[y] always points along loc."""
        return not self.size or self.option == "esag"

    def is_singular(self, loc: Tensor, free: Tensor) -> bool:
        """Whether Σ, or the diagonal beside its factors, has all but lost a dimension."""
        law = self.distribution(loc, free)
        if self._rank:
            variances = law.cov_diag
        else:
            variances = torch.linalg.eigvalsh(law.covariance_matrix)
        return bool(variances.min() < _SINGULAR * variances.max())

    def start(self) -> Tensor:
        """Free parameters that give nearly the identity. A factor of 0 would be a saddle."""
        if not self._rank:
            return torch.zeros(self.size, dtype=torch.float64)
        return 0.1 * torch.arange(self.size, dtype=torch.float64).cos()

    def distribution(self, loc: Tensor, free: Tensor, extra: Tensor | None = None) -> ProjectedNormal:
        """The law of y. ``free`` broadcasts against ``loc``, and ``extra`` is added to each variance of x."""
        form = self._form(free, loc)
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

    def _form(self, free: Tensor, loc: Tensor) -> dict[str, Tensor]:
        """Σ, as keyword arguments of ``ProjectedNormal``."""
        if not self.size:
            return {}
        if self.option == "full":
            return self._full(free, loc)
        if self.option == "esag":
            return self._esag(free, loc)
        return self._factors(free, loc)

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


def _choose_pole(y: Tensor, weights: Tensor, axes: Tensor) -> Tensor:
    """The direction from which ESAG's ellipse is carried to each row. That fails at the pole's antipode.

    So among the mean direction and the ends of the principal ``axes``, it is the one whose farthest rows
    are nearest: the one with the greatest 5th percentile of its cosines with the rows.
    """
    mean = weights @ y / weights.sum()
    candidates = torch.cat([to_surface(mean[None] + 1e-9, None), axes, -axes])  # The mean may be exactly 0.
    cosines, order = (candidates @ y.T).sort()
    percentile_rank = (weights[order].cumsum(1) <= weights.sum() // 20).sum(1, keepdim=True)
    return candidates[cosines.gather(1, percentile_rank).argmax()]


def _trapezoid(entries: Tensor, rows: int, columns: int, offset: int) -> Tensor:
    """The matrices with these entries on and below the diagonal at ``offset``, and 0 above it."""
    mask = torch.ones(rows, columns, dtype=torch.long, device=entries.device).tril(offset)
    # Each cell's position among the entries, from 1. Position 0 is a zero that is put before them.
    positions = mask.flatten().cumsum(0).view_as(mask) * mask
    return torch.nn.functional.pad(entries, (1, 0))[..., positions]
