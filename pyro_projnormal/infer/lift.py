"""Lifting the rows of an observed site back to x, where fitting is a Gaussian problem.

With c > 0 the lift is exact. On a surface, the radius of each row is drawn from the moment match.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ..distributions import ProjectedNormal, ProjectedNormalBc
from ..fitting import max_likelihood, moment_match
from ..maths import Covariance, Diagonal, diagonal, dot, from_interior, quadratic, typical_radius
from . import sites
from .curvature import signs
from .sites import Site

# Above these dimensions a fit with a full matrix costs more than it saves.
_LARGEST_FULL_COVARIANCE = 16
_LARGEST_FITTED_B = 12
_ROWS_PER_GROUP = 5


class Observed:
    """The rows of one observed projected normal site, broadcast to its batch shape.

    Attributes:
        weights: what each row counts for, which is 0 where it is masked.
        rows: the data, with each masked row replaced by a counted one.
        x: the lifted rows, in no particular gauge, once ``lift`` has run.
        goal: the log-likelihood of the match, where it gave each loc its own value; and otherwise infinity.
    """

    x: Tensor
    goal = math.inf
    _pooled = False

    def __init__(self, site: Site) -> None:
        self.name = site["name"]
        fn = self.distribution({self.name: site})
        weights = sites.weights(site)
        value = site["value"].detach().to(fn.loc.dtype)
        fn._require_shape(value)
        shape = torch.broadcast_shapes(fn.batch_shape, value.shape[:-1], weights.shape)
        self.weights = weights.to(value.dtype).expand(shape)
        self.counted = self.weights > 0
        self.total = float(self.weights.sum())
        self.rows = value.expand(*shape, -1)
        if self.total and not self.counted.all():
            self.rows = torch.where(self.counted.unsqueeze(-1), self.rows, self.rows[self.counted][0])

    def distribution(self, run: dict[str, Site]) -> Any:
        """This site's distribution in one run of the model."""
        return sites.unwrap(run[self.name]["fn"])[0]

    def require_support(self, fn: Any) -> None:
        """Raise if a counted row is outside the support."""
        inside = fn._from_noise(torch.zeros_like(fn.loc)).detach()
        rows = torch.where(self.counted.unsqueeze(-1), self.rows, inside)
        fn.support.require(rows, f"the observed site {self.name!r}")

    def reach(self, fn: Any) -> Tensor:
        """A good y'By for each row, for a site whose B is not known."""
        if not fn.has_c:
            return torch.ones_like(self.weights)
        B = fn._B.detach()
        rows, n = self.rows[self.counted], self.rows.shape[-1]
        if n <= _LARGEST_FITTED_B and len(rows) >= 4 * n * n:
            entries = diagonal(B)
            structure = "full" if (entries.diag_embed() != B).any() else "diagonal"
            if structure == "diagonal" and (entries == entries[..., :1]).all():
                structure = "isotropic"
            options = {"B": structure, "groups": self._groups(fn), "weights": self.weights[self.counted]}
            fit = _quietly(max_likelihood, rows, ProjectedNormalBc, **options, max_iterations=30)
            if fit is not None:
                return quadratic(self.rows, fit.params["B"])
        reach = quadratic(self.rows, B)
        return 0.9 * reach / reach.max()

    def lift(self, fn: Any) -> None:
        """Set ``x``, given the site's distribution at a generic point."""
        with torch.no_grad():
            if fn.has_c:
                self.x = from_interior(self.rows, fn._B, 1.0)
                return
            # The direction of y does not depend on B, so a surface is matched as the sphere.
            directions = torch.nn.functional.normalize(self.rows, dim=-1)
            radii = torch.ones_like(self.weights).clone(memory_format=torch.contiguous_format)
            rows, groups, weights = directions[self.counted], self._groups(fn), self.weights[self.counted]
            match = _full_match(rows, groups, weights)
            self._pooled = fn._loc[..., 0].numel() > 1 and not groups.any()
            if match is not None and not self._pooled and not fn.has_B:
                self.goal = float(weights @ match.log_prob(rows))
            match = match or _first_order_match(rows, groups, weights)
            radii[self.counted] = _draw_radii(rows, match._loc, match._covariance)
            self.x = directions * radii.unsqueeze(-1)

    def misalignment(self, fn: Any) -> float:
        """How much less the lifted rows lie along their locs than along one best direction, from −1 to 1."""
        x = (self.weights.unsqueeze(-1) * self.x).reshape(-1, self.x.shape[-1])
        along = self.weights * dot(self.x, torch.nn.functional.normalize(fn._loc.detach(), dim=-1))
        return float((x.sum(0).norm() - along.sum()) / x.norm(dim=-1).sum())

    def relift(self, fn: Any) -> None:
        """In a regression, draw the radii again about each row's own loc, now that the model has found it."""
        if self._pooled:
            with torch.no_grad():
                self.x = self.rows * _draw_radii(self.rows, fn._loc, _isotropic(fn)).unsqueeze(-1)

    def _groups(self, fn: Any) -> Tensor:
        """Number the counted rows by the loc they share. In a regression few do, and all are pooled."""
        loc = fn._loc.detach()
        keys = dot(loc, torch.randn(loc.shape[-1]).to(loc)).expand(self.weights.shape)[self.counted]
        distinct, groups = keys.unique(return_inverse=True)
        return groups if len(groups) >= _ROWS_PER_GROUP * len(distinct) else torch.zeros_like(groups)

    def gaussian_loss(self, fn: Any, isotropic: bool) -> Tensor:
        """The negative log-likelihood of the lifted rows under N(μ, Σ), in the gauge that suits the model."""
        n, form = self.x.shape[-1], _isotropic(fn) if isotropic else fn._covariance
        (u, w), half_log_det = form.whiten(self.x, fn._loc)
        if isotropic:  # Nothing else would hold the shape of Σ, so charge for its distance from isotropy.
            half_log_det = 2 * half_log_det - fn._covariance.half_log_det()
        if fn.has_c:
            gauge = fn._c.sqrt()
        else:
            with torch.no_grad():  # The loss is stationary in the gauge, so no gradient flows through it.
                a, b = (sites.total(self.weights * dot(u, v)) / self.total for v in (u, w))
                root = (b * b + 4 * a * n).sqrt()
                gauge = ((b + root) / (2 * a) if b > 0 else 2 * n / (root - b)).to(u.dtype)
        squares = quadratic(gauge.unsqueeze(-1) * u - w, None)
        return sites.total(self.weights * (squares / 2 + half_log_det - n * gauge.log()))


def _full_match(rows: Tensor, groups: Tensor, weights: Tensor) -> ProjectedNormal | None:
    """Each unit row's distribution under the moment match, if the rows allow one."""
    count, n = rows.shape
    if n > _LARGEST_FULL_COVARIANCE or count <= int(groups.max()) + 4 * n:
        return None
    options = {"groups": groups, "weights": weights / weights.mean(), "shrinkage": min(2 * n / count, 0.5)}
    fit = _quietly(moment_match, rows, **options, max_iterations=3)
    return fit and ProjectedNormal(**fit.params | {"loc": fit.params["loc"][groups]})


def _first_order_match(rows: Tensor, groups: Tensor, weights: Tensor) -> ProjectedNormal:
    """The isotropic match in which E[x] = E[y], and the scatter is spread over n − 1 directions."""
    (count, n), size = rows.shape, int(groups.max()) + 1
    sums = rows.new_zeros(size, n).index_add(0, groups, rows * weights.unsqueeze(-1))
    means = (sums / weights.new_zeros(size).index_add(0, groups, weights).unsqueeze(-1))[groups]
    scatter = dot(weights, quadratic(rows - means, None)) / weights.sum() if count > size else 0.1
    return ProjectedNormal(means, scale=max(float(scatter / (n - 1)) ** 0.5, 1e-6))


def _draw_radii(rows: Tensor, loc: Tensor, form: Covariance) -> Tensor:
    """A radius for each row, from about the law that N(loc, Σ) gives it."""
    mean = typical_radius(rows, loc, form)
    precision = quadratic(form.whiten(rows)[0][0], None) + rows.shape[-1] / mean.square()
    return mean + signs(mean) * precision.rsqrt()


def _isotropic(fn: Any) -> Covariance:
    """The mean variance of Σ, times I."""
    variances = fn._covariance.products(fn._loc.new_zeros(fn.event_shape))[1]
    return Diagonal(variances.mean(-1, keepdim=True).sqrt().expand_as(variances))


def _quietly(fitter: Any, *args: Any, **options: Any) -> Any:
    """A rough fit, or None if the rows do not allow one. It is only a first step, so it need not converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return fitter(*args, **options, tolerance=1e-3, progress=False)
        except ValueError:
            return None
