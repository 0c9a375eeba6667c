"""The rows of an observed site, and their lift back to x, where fitting is a Gaussian problem.

With c > 0 the lift is exact. On a surface, the radius of each row is drawn from the moment match.
"""

import warnings

import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import Categorical, Distribution

from ...angles import from_angle
from ...data import is_enumerated
from ...distributions import (
    Parts,
    ProjectedNormalBase,
    ProjectedNormalMultinomial,
    RoundedAngle,
    parts_of,
    require_shape,
)
from ...fitting import moment_match
from ...maths import Covariance, Diagonal, dot, from_interior, quadratic, typical_radius
from ...optimise import signs
from ..model import Run, Site, scored_elements, sites

# Above this dimension a match with a full Σ costs more than it saves.
_LARGEST_FULL_COVARIANCE = 16
# With fewer rows than this for each distinct loc, the match pools all the rows in one group.
_ROWS_PER_GROUP = 5


def projected_normal_in(fn: Distribution) -> ProjectedNormalBase | None:
    """The projected normal behind a site's rows or counts, if there is one."""
    fn = sites.emission(fn)[0]
    if isinstance(fn, RoundedAngle):
        fn = fn.base_dist
    if isinstance(fn, ProjectedNormalMultinomial):
        fn = fn.direction
    if isinstance(fn, ProjectedNormalBase):
        return fn
    return None


class ObservedSite:
    """The rows of one observed projected normal site, in one minibatch.

    Attributes:
        components: the shape of a mixture's components, aligned with the batch, and with one element if none.
        weights: what each row counts for, which is 0 where it is masked. It has size 1 along the components.
        rows: the data, with each masked row replaced by a counted one.
        is_counts: whether the rows are roots of counts, which only approximate y and say little of Σ.
        variables: the enumerated latents that the site depends on, as ``enumerated_dims`` gives them.
        shares: ``weights`` by component: 0 in all but the one that the row's label names.
        x: the lifted rows, in no particular gauge, once ``lift`` has run.
    """

    x: Tensor
    shares: Tensor

    def __init__(self, site: Site, scale: float) -> None:
        self.name = site["name"]
        site_law, event_dims, _ = sites.unwrap(site["fn"])
        row_law, dim = sites.emission(site_law)
        fn = projected_normal_in(site_law)
        assert fn is not None
        value = site["value"].detach().to(parts_of(fn).loc.dtype)
        weights = sites.element_weights(site) / scale
        if isinstance(row_law, RoundedAngle):
            # Each angle is spread over its sector, since rows that are tied would have no spread to match.
            value = value.where(value.isfinite(), torch.nan)
            value = value + (torch.rand_like(value) - 0.5) * row_law.resolution
            value = from_angle(value, unit=row_law.unit)
        if dim is not None:  # Align both with the batch of the components.
            if value.dim() >= -dim:
                value = value.unsqueeze(dim - 1)
            inner_dims = len(site_law.event_shape) - len(row_law.event_shape) + 1
            weights = weights.reshape(weights.shape + (1,) * inner_dims)
            event_dims += inner_dims
            scored = scored_elements(site)  # The components may have masks of their own.
            if isinstance(scored, Tensor):
                weights = weights * (sum_rightmost(scored, len(row_law.event_shape)) > 0).unsqueeze(dim)
        require_shape(fn, value)
        if isinstance(row_law, RoundedAngle):
            weights = weights * ~value[..., 0].isnan()
        self.is_counts = isinstance(row_law, ProjectedNormalMultinomial)
        if self.is_counts:  # Their roots are near y. The 3/8 is Anscombe's, and evens out their noise.
            weights = weights * (value.nansum(-1) > 0)
            value = value.where(~value.isnan(), value.nanmean(-1, keepdim=True))
            value = torch.nn.functional.normalize((value + 3 / 8).sqrt(), dim=-1)
        self.variables = sites.enumerated_dims(site)
        component_dims = [axis - event_dims for axis in self.variables]
        if dim is not None:
            component_dims.append(dim)
        shape = list(torch.broadcast_shapes(fn.batch_shape, value.shape[:-1], weights.shape))
        components = [1] * len(shape)
        for axis in component_dims:
            components[axis] = shape[axis]
            shape[axis] = 1
        self.components = torch.Size(components)
        self.weights = weights.to(value.dtype).expand(shape)
        self.counted = self.weights > 0
        self.total = float(self.weights.sum())
        self.rows = value.expand(*shape, -1)
        if self.total and not self.counted.all():
            self.rows = torch.where(self.counted.unsqueeze(-1), self.rows, self.rows[self.counted][0])

    def distribution(self, run: Run) -> ProjectedNormalBase:
        """This site's projected normal in one run of the model."""
        fn = projected_normal_in(run.sites[self.name]["fn"])
        assert fn is not None
        return fn

    def parts(self, run: Run) -> Parts:
        """The parameters of ``distribution``."""
        return parts_of(self.distribution(run))

    def log_weights(self, run: Run) -> Tensor | float:
        """The mean prior log probability of each component, in the shape ``components``, or 0 if unknown."""
        count = self.components.numel()
        ids = set(self.variables.values())
        choices = [getattr(sites.unwrap(run.sites[self.name]["fn"])[0], "mixture_distribution", None)]
        for site in filter(is_enumerated, run.sites.values()):
            if set(sites.enumerated_dims(site, site["value"].shape).values()) & ids:
                choices.append(site["fn"])
        for fn in choices:
            if isinstance(fn, Categorical) and fn.logits.shape[-1] == count:
                return fn.logits.reshape(-1, count).mean(0).view(self.components)
        return 0.0

    def is_regression(self, parts: Parts) -> bool:
        """Whether loc differs from row to row, within a component."""
        shape = torch.broadcast_shapes(parts.loc.shape[:-1], self.components)
        if shape.numel() == self.components.numel():
            return False
        return len(self._keys(parts).unique()) > 1

    def _keys(self, parts: Parts) -> Tensor:
        """For each counted row, a number that rows with the same loc share."""
        keys = dot(parts.loc.detach(), torch.randn(parts.loc.shape[-1]).to(parts.loc))
        keys = keys.expand(torch.broadcast_shapes(keys.shape, self.weights.shape))
        return keys[tuple(slice(size) for size in self.weights.shape)][self.counted]

    def _groups(self, parts: Parts) -> Tensor:
        """Number the counted rows by the loc they share. In a regression few do, and all are pooled."""
        distinct, groups = self._keys(parts).unique(return_inverse=True)
        if len(groups) >= _ROWS_PER_GROUP * len(distinct):
            return groups
        return torch.zeros_like(groups)

    def target_quadratic(self, parts: Parts) -> Tensor:
        """The y'By to aim for at each row, for a site whose B is not known: on the surface, or inside it."""
        if parts.c is None or parts.B is None:
            return torch.ones_like(self.weights)
        form = quadratic(self.rows, parts.B.detach())
        return 0.9 * form / form.max()

    def points(self, parts: Parts) -> Tensor:
        """The rows as directions, since those do not depend on B, or as x itself where c > 0."""
        if parts.c is None:
            return torch.nn.functional.normalize(self.rows, dim=-1)
        if parts.B is None:
            return from_interior(self.rows, None, 1.0)
        return from_interior(self.rows, parts.B.detach(), 1.0)

    @torch.no_grad()
    def lift(self, parts: Parts, fits_covariance: bool, labels: Tensor | None = None) -> None:
        """Set ``x`` and ``shares``, given the site's parameters at a generic point.

        Args:
            fits_covariance: whether the model can fit the shape of Σ, so that the match should find one.
            labels: for a mixture, the component of each counted row.
        """
        self.shares = self.weights
        self.x = self.points(parts)
        if labels is not None:
            whole = labels.new_full(self.weights.shape, -1).masked_scatter(self.counted, labels)
            numbers = torch.arange(self.components.numel(), device=labels.device).view(self.components)
            self.shares = self.weights * (whole == numbers)
        if parts.c is None:
            rows = self.x[self.counted]
            weights = self.weights[self.counted]
            if labels is None:
                groups = self._groups(parts)
            else:
                groups = labels.unique(return_inverse=True)[1]
            if fits_covariance:
                found = _full_match(rows, groups, weights)
            else:
                found = None
            loc, form = found or _isotropic_match(rows, groups, weights)
            radii = torch.ones_like(self.weights).masked_scatter(self.counted, _draw_radii(rows, loc, form))
            self.x = self.x * (radii / radii[self.counted].mean()).unsqueeze(-1)

    def shortfall(self, parts: Parts) -> float:
        """How much worse the locs fit the lifted rows than their one mean direction does, in rows.

        A row's fit is the cosine of its angle, and it is weighted by its length.
        """
        x = (self.shares.unsqueeze(-1) * self.x).reshape(-1, self.x.shape[-1])
        along = self.shares * dot(self.x, torch.nn.functional.normalize(parts.loc.detach(), dim=-1))
        return float((x.sum(0).norm() - along.sum()) / x.norm(dim=-1).sum().clamp(min=1e-30)) * self.total

    def gaussian_loss(self, parts: Parts, isotropic: bool) -> Tensor:
        """The negative log-likelihood of the lifted rows under N(μ, Σ).

        They are first multiplied by a gauge: sqrt(c), or on a surface the factor that fits best.
        """
        n = self.x.shape[-1]
        if isotropic:
            form = _isotropic(parts)
        else:
            form = parts.covariance
        (u, w), half_log_det = form.whiten(self.x, parts.loc)
        if isotropic:  # Nothing else would hold the shape of Σ, so charge for its distance from isotropy.
            half_log_det = 2 * half_log_det - parts.covariance.half_log_det()
        if parts.c is not None:
            gauge = parts.c.sqrt()
        else:
            # The loss is stationary in the gauge, so no gradient flows through it.
            shares = self.shares / self.shares.sum().clamp(min=1e-30)
            a, b = (sites.wide_sum(shares * dot(u.detach(), v.detach())) for v in (u, w))
            root = (b * b + 4 * a * n).sqrt() + 1e-30
            gauge = torch.where(b > 0, (b + root) / (2 * a), 2 * n / (root - b)).to(u.dtype)
        squares = quadratic(gauge.unsqueeze(-1) * u - w, None)
        return sites.wide_sum(self.shares * (squares / 2 + half_log_det - n * gauge.log()))


def _full_match(rows: Tensor, groups: Tensor, weights: Tensor) -> tuple[Tensor, Covariance] | None:
    """Each unit row's loc, and Σ, under the moment match, if the rows allow one."""
    count, n = rows.shape
    if n > _LARGEST_FULL_COVARIANCE or count <= int(groups.max()) + 4 * n:
        return None
    weights = weights / weights.mean()
    shrinkage = min(2 * n / count, 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It is only a first step, so it need not converge.
        try:
            fit = moment_match(
                rows,
                groups=groups,
                weights=weights,
                shrinkage=shrinkage,
                max_iterations=3,
                tolerance=1e-3,
                progress=False,
            )
        except ValueError:
            return None
    return fit.params["loc"][groups], parts_of(fit.distribution).covariance


def _isotropic_match(rows: Tensor, groups: Tensor, weights: Tensor) -> tuple[Tensor, Covariance]:
    """The isotropic match in which E[x] = E[y], and the scatter is spread over n − 1 directions."""
    count, n = rows.shape
    size = int(groups.max()) + 1
    sums = rows.new_zeros(size, n).index_add(0, groups, rows * weights.unsqueeze(-1))
    means = (sums / weights.new_zeros(size).index_add(0, groups, weights).unsqueeze(-1))[groups]
    scatter = 0.1  # With one row in each group there is none to measure.
    if count > size:
        scatter = float(dot(weights, quadratic(rows - means, None)) / weights.sum())
    return means, Diagonal(rows.new_full((n,), max((scatter / (n - 1)) ** 0.5, 1e-6)))


def _draw_radii(rows: Tensor, loc: Tensor, form: Covariance) -> Tensor:
    """A radius for each row, from about the law that N(loc, Σ) gives it."""
    mean = typical_radius(rows, loc, form)
    precision = quadratic(form.whiten(rows)[0][0], None) + rows.shape[-1] / mean.square()
    return mean + signs(*mean.shape, like=mean) * precision.rsqrt()


def _isotropic(parts: Parts) -> Covariance:
    """The mean variance of Σ, times I."""
    variances = parts.covariance.products(parts.loc.new_zeros(parts.loc.shape[-1]))[1]
    return Diagonal(variances.mean(-1, keepdim=True).sqrt().expand_as(variances))
