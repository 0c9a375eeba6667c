"""The two guides that start from the moment match: a point estimate and a Gaussian posterior."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import sum_rightmost
from torch import Tensor

from ..maths import LOG_2PI, Dense, quadratic, surface_log_density
from . import sites
from .base_guide import WarmGuide, log_prior
from .curvature import Spread
from .gaussians import Gaussian, marginals
from .posterior_density import potential
from .program import Coordinates, Objective, Program
from .spread import find_spread
from .substitute import Placed

# With rank=None: a dense covariance up to this many coordinates, and this rank above.
_LARGEST_DENSE = 300
_DEFAULT_RANK = 10


class MLEGuide(WarmGuide):
    """A point estimate of a model's latent sites, started at the moment match.

    Under ``SVI`` the loss is the negative log-likelihood: the guide cancels the priors, which then only
    bound the supports. Latent directions need no reparameteriser.

    Args:
        model: a Pyro model.
        use_prior: keep the priors, and find the maximum a posteriori instead.
        create_plates: as for Pyro's autoguides.

    Example:
        >>> def model(y):
        ...     loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 1).to_event(1))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", pn.ProjectedNormal(loc), obs=y)
        >>> y = pn.ProjectedNormal(torch.tensor([3.0, 1.0])).sample((2000,))
        >>> pn.MLEGuide(model).median(y)["loc"].round()
        tensor([3., 1.])
    """

    def __init__(
        self, model: Callable, *, use_prior: bool = False, create_plates: Callable | None = None
    ) -> None:
        super().__init__(model, create_plates)
        self._needs_priors = not use_prior
        self._prior_weight = 1.0 if use_prior else 0.0

    def _centre(self) -> Coordinates:
        return self._locs()

    def _draw(self) -> tuple[Coordinates, Callable]:
        return (
            self._locs(),
            lambda placed, _: log_prior(placed.site | {"value": placed.value}) if self._needs_priors else 0.0,
        )


class SVIGuide(WarmGuide):
    """A Gaussian posterior over a model's unconstrained latents, started at the moment match.

    Its starting spread comes from the curvature there, so it holds from the first step the correlations that
    the gauge creates. A latent direction gets a projected normal posterior, and needs no reparameteriser.
    Its parameters are in units of that spread, so a learning rate of 0.01 to 0.1 suits any model.

    Args:
        model: a Pyro model.
        rank: the rank of the covariance beyond its diagonal. 0 is mean field. None takes a dense covariance
            for up to 300 coordinates, and rank 10 for more.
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
        if rank is not None and (isinstance(rank, bool) or not hasattr(rank, "__index__") or rank < 0):
            raise ValueError(f"rank must be None or an integer of at least 0, not {rank!r}.")
        super().__init__(model, create_plates)
        self._rank = rank

    def _prepare(self, program: Program, state: Coordinates, restored: bool) -> None:
        if not state:
            return
        dtype = torch.cat([value.detach().reshape(-1)[:1] for value in state.values()]).dtype
        self._dtypes = {name: value.dtype for name, value in state.items()}
        if restored:
            stored = self._stored("gaussian")
            self.gaussian = Gaussian(stored["unit"], stored["shape"])
            return
        objective = Objective(program, state, list(state), potential)
        size = len(objective.start)
        rank = self._rank if self._rank is not None else size if size <= _LARGEST_DENSE else _DEFAULT_RANK
        start, rank = objective.start, min(rank, size)
        if (
            program.discrete
        ):  # The potential holds each at one draw, so it misleads. Start as Pyro's guides do.
            ones = torch.ones_like(start)
            spread, narrowing = Spread(start, ones, torch.eye(size, rank).to(start), ones[:rank]), 0.1
        else:
            spread, narrowing = find_spread(objective, rank), 1.0
        objective.commit(spread.mean)
        unit, shape = (tensor.to(dtype).contiguous() for tensor in Gaussian.arguments(spread))
        self.gaussian = Gaussian(unit, shape, narrowing)

    def _posterior(self) -> Any:
        with poutine.block():  # The starts are stored to be saved, not to be trained.
            start = torch.cat([loc.detach().reshape(-1) for loc in self._locs().values()])
        return self.gaussian(start)

    def _split(self, flat: Tensor) -> Coordinates:
        """Coordinates by site. Any batch dimensions of ``flat`` are plates, to the left of the sites' own."""
        parts = flat.split([shape.numel() for shape in self._shapes.values()], dim=-1)
        result = {}
        for (name, shape), part in zip(self._shapes.items(), parts, strict=True):
            batch = flat.shape[:-1] + (1,) * self._event_dims[name]
            result[name] = part.reshape(torch.broadcast_shapes(shape, batch) if flat.dim() > 1 else shape)
        return result

    def _typed(self, coordinates: Coordinates) -> Coordinates:
        return {name: value.to(self._dtypes[name]) for name, value in coordinates.items()}

    def _centre(self) -> Coordinates:
        return self._typed(self._split(self._posterior().mean)) if self._shapes else {}

    def _draw(self) -> tuple[Coordinates, Callable]:
        if not self._shapes:
            return {}, lambda *_: 0.0
        posterior = self._posterior()
        flat = pyro.sample(f"_{self._pyro_name}_latent", posterior, infer={"is_auxiliary": True})

        def log_density(placed: Placed, indices: dict[str, Tensor]) -> Tensor:
            term = placed.log_jacobian
            if term is None:
                index = self._split(torch.arange(flat.shape[-1], device=flat.device))[placed.site["name"]]
                index = sites.take_subsample(index, placed.site, placed.event_dim, indices)
                term = _log_radial_density(placed, *marginals(posterior, index))
            return -placed.where_counted(term)

        return self._typed(self._split(flat)), log_density


def _log_radial_density(placed: Placed, mean: Tensor, covariance: Tensor) -> Tensor:
    """log q(x) − log q(y), for Gaussian coordinates x and their projection y.

    Taking this from the guide's density integrates out the length of x, on which the model does not depend.
    """
    form = Dense(torch.linalg.cholesky(covariance))
    B = getattr(sites.base_support(placed.site["fn"].support), "B", None)
    (z,), half_log_det = form.whiten(placed.coordinate - mean)
    gaussian = -0.5 * (quadratic(z, None) + z.shape[-1] * LOG_2PI) - half_log_det
    return sum_rightmost(gaussian - surface_log_density(placed.value, mean, form, B), placed.event_dim - 1)
