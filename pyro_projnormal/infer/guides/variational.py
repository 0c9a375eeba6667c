"""The guide that is a Gaussian posterior."""

from collections.abc import Callable, Mapping, Set
from functools import cached_property, reduce

import pyro
import torch
from torch import Tensor

from ...data import require_count
from ...maths import LOG_2PI, Dense, quadratic, surface_log_density
from ...results import State
from ..algorithms import Gaussian
from ..init import COLD_WIDTH, Start, elbo_tolerance, fit_gaussian, gaussian_start
from ..model import Coordinates, FlatLoss, LatentSite, Program, sites
from .base import SiteDensity, WarmGuide, module_of, stored_under
from .gaussian import TrainableGaussian, parameters_from, strides_for

# This many draws put a 5% quantile within about 0.03 standard deviations.
_QUANTILE_DRAWS = 4000


class SVIGuide(WarmGuide):
    """A Gaussian posterior over a model's unconstrained latents, started at the moment match.

    Its start is never worse, in the ELBO, than that of Pyro's ``AutoNormal``, and holds the posterior's
    correlations from the first step. A latent direction gets a projected normal posterior, and needs no
    reparameteriser. Its parameters are in units of the starting spread, so a learning rate of 0.01 to 0.1
    suits any model.

    Args:
        model: a Pyro model.
        rank: the rank of the covariance beyond its diagonal. 0 is mean field. None takes a dense covariance
            for up to 2,500 coordinates. For more, for many separate groups, or where the data make that too
            slow, it takes rank 10 and the correlations within each vector of up to 8 entries.
        create_plates: as for Pyro's autoguides.

    Example:
        >>> def model(y):
        ...     loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 5).to_event(1))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", pn.ProjectedNormal(loc), obs=y)
        >>> y = pn.ProjectedNormal(torch.tensor([3.0, 1.0])).sample((2000,))
        >>> pn.SVIGuide(model)(y)["loc"].round().tolist()
        [3.0, 1.0]
    """

    def __init__(
        self, model: Callable, *, rank: int | None = None, create_plates: Callable | None = None
    ) -> None:
        super().__init__(model, create_plates)
        if rank is None:
            self._rank = None
        else:
            self._rank = require_count("rank", rank, 0)

    def _start(self, program: Program, own: Set[str]) -> Start:
        """The warm start's Gaussian."""
        return gaussian_start(program, self._rank, auxiliary=True)

    def _prepare(self, state: Coordinates, start: Start | None, is_partial: bool) -> None:
        """Make the Gaussian's parameters."""
        if not state:
            return
        self._dtypes = {name: value.dtype for name, value in state.items()}
        if start is None:
            self.gaussian = module_of(stored_under(f"{self._pyro_name}.gaussian."))
            return
        potential = start.potential
        gaussian = start.gaussian
        names = [name for name in potential.names if name in state]
        if len(names) < len(start.roles.order):  # Other guides have the rest, so the spread is given those.
            potential = FlatLoss(start.program, dict(start.state), names, start.program.potential)
            gaussian = Gaussian.independent(potential.flatten(), COLD_WIDTH, potential.latents)
            if not start.is_cold:
                tolerance = elbo_tolerance(start.program)
                gaussian = fit_gaussian(potential, start.roles, self._rank, tolerance, rough=True)[0]
        assert gaussian is not None
        indices = dict(
            zip(names, torch.arange(potential.latents).split(potential.sizes[: len(names)]), strict=True)
        )
        order = torch.cat([indices[name] for name in state]).to(gaussian.loc.device)
        dtype = reduce(torch.promote_types, self._dtypes.values())
        parameters = parameters_from(gaussian, order, self._rank, start.is_cold)
        if is_partial:
            parameters["stride"] = strides_for(parameters, start.program.rows)
        self.gaussian = module_of({name: x.to(dtype).contiguous() for name, x in parameters.items()})

    @cached_property
    def _gaussian(self) -> TrainableGaussian:
        """The Gaussian over the flat coordinates."""
        return TrainableGaussian(self.gaussian, self._locs)

    def _to_state(self) -> State:
        """What a pickle holds, which is not the cached Gaussian."""
        return {key: value for key, value in super()._to_state().items() if key != "_gaussian"}

    def _coordinates(self, flat: Tensor) -> Coordinates:
        """The coordinates by site that draws of the auxiliary site stand for."""
        return self._typed(self._split(self._gaussian.correlate(flat)))

    def _split(self, flat: Tensor) -> Coordinates:
        """Coordinates by site. Any batch dimensions of ``flat`` are plates, to the left of the sites' own."""
        parts = flat.split([shape.numel() for shape in self._shapes.values()], dim=-1)
        result = {}
        for (name, shape), part in zip(self._shapes.items(), parts, strict=True):
            batch = flat.shape[:-1] + (1,) * self._event_dims[name]
            if flat.dim() > 1:
                shape = torch.broadcast_shapes(shape, batch)
            result[name] = part.reshape(shape)
        return result

    def _typed(self, coordinates: Coordinates) -> Coordinates:
        """The coordinates, each in its own site's dtype."""
        return {name: value.to(self._dtypes[name]) for name, value in coordinates.items()}

    def _centre(self) -> Coordinates:
        """The Gaussian's mean, by site."""
        if self._shapes:
            return self._coordinates(self._gaussian.distribution().mean)
        return {}

    def _draw(self) -> tuple[Coordinates, SiteDensity]:
        """A draw of the Gaussian, as an auxiliary site, and the density that each site adds to it."""
        if not self._shapes:
            return {}, lambda *_: 0.0
        posterior = self._gaussian.distribution()
        flat = pyro.sample(f"_{self._pyro_name}_latent", posterior, infer={"is_auxiliary": True})

        def log_density(latent: LatentSite, indices: Mapping[str, Tensor]) -> Tensor:
            """What turns the Gaussian's density into that of a site's value."""
            name = latent.site["name"]
            terms = latent.log_jacobians
            if terms is None:
                index = self._split(torch.arange(flat.shape[-1], device=flat.device))[name]
                index = sites.take_subsample(index, latent.site, latent.event_dim, indices)
                terms = _log_radial_density(latent, *self._gaussian.marginals(posterior, index))
            return -latent.total(terms, self._flat.get(name), indices)

        return self._coordinates(flat), log_density

    def _quantiles(self, levels: Tensor, values: Callable[[Coordinates], Coordinates]) -> dict[str, Tensor]:
        """The quantiles at these levels: exact where each element has a map of its own, or from draws."""
        if not self._shapes:
            return {}
        posterior = self._gaussian.distribution()

        def stacked(points: Tensor) -> dict[str, Tensor]:
            """The sites' values at each row of coordinates."""

            def one(flat: Tensor) -> Coordinates:
                """The sites' values at one row."""
                return values(self._typed(self._split(flat)))

            if not self._varies:
                return torch.func.vmap(one)(points)
            results = [one(point) for point in points]
            return {name: torch.stack([result[name] for result in results]) for name in results[0]}

        # A map that takes each coordinate alone carries its quantiles along. The others need draws.
        plain = [
            name
            for name in self._shapes
            if sites.is_elementwise(self._sites[name]["fn"].support) and not self._varies
        ]
        result = {}
        if len(plain) < len(self._sites):
            draws = stacked(self._gaussian.correlate(posterior.sample(torch.Size([_QUANTILE_DRAWS]))))
            ranks = (levels * _QUANTILE_DRAWS).long()
            result = {name: x.sort(0).values[ranks.to(x.device)] for name, x in draws.items()}
        if plain:
            mean = self._gaussian.correlate(posterior.mean)
            normal = torch.special.ndtri(levels).to(mean).unsqueeze(-1) * self._gaussian.stddev(posterior)
            ends = [stacked(mean + sign * normal) for sign in (1, -1)]
            for name in plain:  # A map may fall, as onto the negative numbers.
                is_upper = (levels >= 0.5).to(normal.device).view(-1, *[1] * len(self._shapes[name]))
                rising = (ends[0][name] >= ends[1][name]) == is_upper
                result[name] = ends[0][name].where(rising, ends[1][name])
        return result


def _log_radial_density(latent: LatentSite, mean: Tensor, covariance: Tensor) -> Tensor:
    """log q(x) − log q(y), for Gaussian coordinates x and their projection y.

    Taking this from the guide's density integrates out the length of x, on which the model does not depend.
    """
    form = Dense(torch.linalg.cholesky(covariance))
    B = getattr(sites.base_support(latent.site["fn"].support), "B", None)
    (z,), half_log_det = form.whiten(latent.coordinate - mean)
    gaussian = -0.5 * (quadratic(z, None) + z.shape[-1] * LOG_2PI) - half_log_det
    return gaussian - surface_log_density(latent.value, mean, form, B)
